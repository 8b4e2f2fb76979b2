"""The Rust core. Times are nanoseconds on the clock of `now()`."""

from collections.abc import Sequence
from typing import Any, final

from kisanbus._results import Sample

def now() -> int: ...
def parse_toml(text: str) -> dict[str, Any]:
    """Raises ValueError, which names the line and column."""

def silences(baud: int, character_bits: int) -> tuple[int, int, int]:
    """One character's time, t1.5 and t3.5."""

@final
class Request:
    """A ready-made request that knows its reply. The constructors raise ValueError.

    A reply's *payload* is: for a Modbus read, the bytes after the byte count; for other Modbus
    functions, those after the function code; for PC-Link, the words as registers, or WHO's text;
    for NuDAM, what the reply's pattern captures.
    """

    @staticmethod
    def modbus(unit: int, pdu: bytes, *, raw: bool = False, broadcast: bool = False) -> Request:
        """With `raw`, the reply may have any length, and the request counts as a write."""

    @staticmethod
    def nudam(
        unit: int, text: str, reply: str | None, *, checksum: bool = False, write: bool = False
    ) -> Request:
        """`text` runs from the leading code to before the checksum. `reply` is None for a broadcast.

        `reply` is a pattern of literal characters and these fields:
        `{a}` the unit's address, not captured; `{h1}` to `{h4}` that many hex digits, as one
        register; `{c}` one character, as one register; `{d}` a signed decimal number, as an i64
        of millionths in four registers; `{t}` the rest of the reply, as bytes.
        """

    @staticmethod
    def pclink(unit: int, text: str, *, checksum: bool) -> Request:
        """`text` is the command and its fields, as in "DRS,02,0001"."""

    @staticmethod
    def bare(frame: bytes, reply_length: int) -> Request:
        """Sent as it is. The payload is the whole reply, which must have exactly this length."""

    @property
    def unit(self) -> int: ...
    @property
    def is_write(self) -> bool: ...
    @property
    def is_broadcast(self) -> bool: ...
    def frame(self, protocol: str) -> bytes: ...
    def reply_size(self, protocol: str) -> int:
        """The reply's length on the wire, or the most that is likely where it varies."""

    def accept(self, protocol: str, received: bytes) -> bytes | str:
        """The payload of the reply in `received`, or the name of the fault."""

    def __eq__(self, other: object) -> bool: ...
    def __hash__(self) -> int: ...

@final
class Codec:
    """How registers or bits become a value: `(raw * scale[0] + scale[1]) / scale[2]`.

    `type` is "coil" (a bit of a bit table), "bool", "u8" to "u64", "i8" to "i64", "f16" to "f64",
    "bcd16", "bcd32", "bcd64" or "string". `bit` and `bits` pick a field of an integer. `sentinels`
    maps raw values to faults, and `labels` maps them to strings. Raises ValueError.
    """

    def __new__(
        cls,
        type: str,
        *,
        order: str = "ABCD",
        bit: int | None = None,
        bits: int | None = None,
        length: int = 0,
        scale: tuple[int, int, int] | None = None,
        sentinels: Sequence[tuple[int | float, str]] = (),
        labels: Sequence[tuple[int, str]] = (),
    ) -> Codec: ...
    @property
    def bit_size(self) -> int:
        """How many bits of a payload one value takes."""

    def pack(self, value: bool | int | float | str) -> tuple[bytes, bytes]:
        """The bytes of one value, and the mask of those bits that belong to it."""

# A run of values in a scan: the request's index, the first bit in its payload, how many values.
_Part = tuple[int, int, int]
# Name, codec, whether it is a list, its parts, a fixed fault, and the guards' codecs and parts.
_Field = tuple[str, Codec, bool, Sequence[_Part], str | None, Sequence[tuple[Codec, _Part]]]

@final
class Scan:
    """The requests of one device, and the points that their replies hold."""

    def __new__(
        cls,
        bus: str,
        device: str,
        unit: int,
        requests: Sequence[Request],
        fields: Sequence[_Field],
        *,
        witnesses: Sequence[tuple[int, int, int]] = (),
        divisible: Sequence[tuple[int, int]] = (),
    ) -> Scan: ...
    def unpack(self, payloads: Sequence[bytes]) -> tuple[dict[str, Any], dict[str, str]]:
        """The values and the faults."""
