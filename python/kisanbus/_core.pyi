"""The Rust core. Times are nanoseconds on the clock of `now()`."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, final

from typing_extensions import Buffer

from kisanbus._events import CoreEvent, LineCounts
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
    def modbus(unit: int, pdu: bytes, *, raw: bool = False, register_bytes: int = 2) -> Request:
        """With `raw`, the reply may have any length, and the request counts as a write.

        In Enron Modbus, `register_bytes` is 4.
        """

    @staticmethod
    def vendor(unit: int, pdu: bytes, *, fixed: int, count_bytes: int, write: bool) -> Request:
        """A Modbus function whose reply has `fixed` bytes after its code, then a count of
        `count_bytes` (0 for none), and then as many bytes as that says.
        """

    @staticmethod
    def nudam_raw(unit: int, text: str, *, checksum: bool) -> Request:
        """Any command, which counts as a write. The payload is the whole reply's text."""

    @staticmethod
    def nudam(
        unit: int, text: str, reply: str | None, *, checksum: bool = False, write: bool = False
    ) -> Request:
        """`text` runs from the leading code to before the checksum, and `{a}` in it stands for
        the address. A broadcast has no `reply`.

        `reply` is a pattern of literal characters and these fields:
        `{a}` the unit's address, not captured; `{h1}` to `{h4}` that many hex digits, as one
        register; `{c}` one character, as one register; `{d}` a signed decimal number, as an i64
        of millionths in four registers; `{t}` the rest of the reply, as bytes; `{4?}` a
        character that may be left out.
        """

    @staticmethod
    def pclink(unit: int, text: str, *, checksum: bool, raw: bool = False) -> Request:
        """`text` is the command and its fields, as in "DRS,02,0001". With `raw` it is any
        command and counts as a write, and the payload is the reply's text after the address.
        """

    @staticmethod
    def bare(frame: bytes, reply_length: int) -> Request:
        """Sent as it is. The payload is the whole reply, which must have exactly this length."""

    def to(self, unit: int) -> Request:
        """The same request to another unit."""

    def to_all(self) -> Request:
        """The same request as a broadcast."""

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

    `type` is "coil" (a bit of a bit table) or a point's type.
    `bit` and `bits` pick a field of an integer. `sentinels`
    maps raw values to faults, and `labels` maps them to strings. Raw values under `below[0]`
    take the scale `below[1]`. Raises ValueError.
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
        below: tuple[int, tuple[int, int, int]] | None = None,
        sentinels: Sequence[tuple[int | float, str]] = (),
        labels: Sequence[tuple[int, str]] = (),
        has_exponent: bool = False,
        encoding: str | None = None,
        chars_per_register: int | None = None,
        register_bytes: int = 2,
    ) -> Codec: ...
    @property
    def yields(self) -> str:
        """The type of its values, before labels: "Bool", "Float", "Text", or a kind of integer."""

    @property
    def raw_limits(self) -> tuple[int, int]: ...
    @property
    def bit_size(self) -> int:
        """How many bits of a payload one value takes."""

    def pack(self, value: bool | int | float | str) -> tuple[bytes, bytes]:
        """The bytes of one value, and the mask of those bits that belong to it."""

# A run of values in a scan: the request's index, the first bit in its payload, how many values.
_Part = tuple[int, int, int]
# Name, codec, its count if it is a list, its parts, a fixed fault, and its guards.
_Field = tuple[str, Codec, int | None, Sequence[_Part], str | None, Sequence[tuple[Codec, _Part]]]
# ("input", its index, its item), ("number", numerator, denominator), or an operator, in postfix
# order. ("exponent", an input's index, 0) stands alone.
_Step = tuple[str, int, int]

@final
class Layout:
    """The requests of a plan, and the points that their replies hold.

    A scaling check is a request's index, a byte of its payload, a mask, and those bits' value.
    `inputs` are read only to make other fields from. A formula has its field's index among
    `fields` and `inputs` together.
    """

    def __new__(
        cls,
        requests: Sequence[Request],
        fields: Sequence[_Field],
        scaling_checks: Sequence[tuple[int, int, int, int]],
        inputs: Sequence[_Field] = (),
        formulas: Sequence[tuple[int, Sequence[_Step]]] = (),
    ) -> Layout: ...
    def unpack(self, payloads: Sequence[bytes]) -> tuple[dict[str, Any], dict[str, str]]:
        """The values and the faults."""

@final
class Scan:
    """A layout as one device uses it. `key` is the device's index and revision, and its number.

    `divisible_from` gives, for each request, the time from which its rejection is reported.
    """

    def __new__(
        cls,
        layout: Layout,
        view: object,
        bus: str,
        device: str,
        unit: int,
        key: tuple[int, int, int],
        divisible_from: Sequence[int | None],
    ) -> Scan: ...

@final
class Memory:
    """Read-only bytes, which Arrow arrays may share."""

    def __len__(self) -> int: ...
    def __buffer__(self, flags: int, /) -> memoryview: ...

# The names of devices that have since gone, then `Columns`' fault_names, time, device, values and
# fault.
_Block = tuple[
    list[str], tuple[str, ...], memoryview, memoryview, dict[str, memoryview], dict[str, memoryview]
]

@final
class ArrowBatch:
    def __arrow_c_schema__(self) -> object: ...
    def __arrow_c_array__(self, requested_schema: object = None) -> tuple[object, object]: ...
    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...

def columns_batch(
    time: memoryview,
    device: memoryview,
    devices: tuple[str, ...],
    points: Sequence[tuple[str, memoryview, memoryview]],
) -> ArrowBatch: ...

@final
class ValueRows:
    """Samples as the rows of the Parquet format. Times are microseconds since 1970."""

    @property
    def span(self) -> tuple[int, int] | None: ...
    def __len__(self) -> int: ...
    def add_records(self, records: Records) -> None: ...
    def add_sample(self, sample: Sample, micros: int) -> None: ...
    def take_arrow(self) -> ArrowBatch: ...
    def take_parquet(self) -> list[tuple[tuple[Memory, int] | None, Memory, int]]:
        """For each column: its dictionary page with its count, its data page, and its nulls."""

@final
class Samples(Iterator[Sample]):
    def __next__(self) -> Sample: ...

@final
class Records:
    """Raw records, in order. Iterating unpacks them. Each list has an item for each record."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Samples: ...
    def __getitem__(self, part: slice, /) -> Records: ...
    def offer_core(self, most_lag: int) -> bool:
        """To other threads, unless the newest record is older than that. Says whether it did."""

    def joined(self, others: Sequence[Records]) -> Records: ...
    def picked(self, indexes: Sequence[int]) -> Records: ...
    def values_each(self) -> int:
        """About how many values a record holds."""

    def buses(self) -> list[str]: ...
    def devices(self) -> list[str]: ...
    def views(self) -> list[Any]: ...
    def points(self) -> list[bytes]:
        """The names of each record's points, as a JSON array."""

_Batch = Records | Sequence[Sample]
# How far a number may move unreported, and whether that is a share of its last report.
_Band = tuple[float, bool]

class _Text(Buffer):
    """Lines. Where a file's descriptor was given, only those that were not written to it."""

    def __buffer__(self, flags: int, /) -> memoryview: ...

def json_lines(batch: _Batch, file: int | None = None) -> _Text: ...
def json_messages(batch: _Batch) -> list[bytes]: ...
def csv_rows(batch: _Batch, file: int | None = None) -> _Text: ...
def csv_cell(value: object) -> str: ...
def recording_rows(batch: _Batch, layouts: Sequence[int | None]) -> list[Any]:
    """Each row's time, layout and data. If any has faults or a round, also those two, or ""."""

@final
class LineEncoder:
    """Line protocol. A type is "float", "integer", "boolean" or "text"."""

    def __new__(cls, measurement: str | None, floats: bool) -> LineEncoder: ...
    def measurement(self, device: str) -> str: ...
    @staticmethod
    def key(point: str) -> str: ...
    def settle(self, measurement: str, fields: Sequence[tuple[str, str]]) -> None:
        """Give these keys these types, unless they have one. The names are as they are written."""

    def keep_only(self, devices: Sequence[str]) -> None: ...
    def lines(
        self, batch: _Batch, file: int | None
    ) -> tuple[_Text, list[tuple[str, str, str, str]]]:
        """Also each new misfit: its measurement, the field's type and key, and the key it got."""

@final
class Reports:
    """What was last reported of one device's points."""

@final
class Bands:
    def __new__(cls, default: _Band, by_point: dict[str, _Band], heartbeat: float) -> Bands: ...
    def report(self, batch: _Batch, reports: Sequence[Reports], now: float) -> list[int]:
        """The indexes of the samples that have changed, which their devices' reports then hold."""

@final
class Stream:
    """A bounded queue of records. A take gives about `budget` bytes' worth, and if that was all."""

    @property
    def id(self) -> int: ...
    @property
    def dropped(self) -> int: ...
    def samples(self, budget: int) -> tuple[Samples, bool]: ...
    def set_batch_time(self, time: int) -> None:
        """Under load, its records wake the application at most this often."""

    def records(self, budget: int) -> tuple[Records, bool]: ...
    def columns(self, budget: int, devices: tuple[str, ...]) -> tuple[list[_Block], bool]: ...

@final
class Line:
    """`kisanbus_protocol::line::Line` documents what each call does."""

    @property
    def index(self) -> int: ...
    def counts(self) -> LineCounts: ...
    @staticmethod
    def unit_id(
        reply_unit: int | None,
        swap_crc: bool,
        lax_length: bool,
        lax_write_echo: bool,
        protocol: str | None,
        uart: tuple[int, str] | None,
    ) -> int:
        """The id of unit 0 with these options. A line knows each unit by its id."""

    def set_trace(self, on: bool) -> None: ...
    def set_policy(self, unit: int, policy: object) -> None: ...
    def configure(self, settings: object) -> None: ...
    def align(self, offset: int | None) -> None: ...
    def remove_unit(self, unit: int) -> None: ...
    def abandon(self) -> None: ...
    def has_unanswered(self) -> bool: ...
    def inherit(self, earlier: Line) -> None: ...
    def request(self, ticket: int, unit: int, request: Request) -> None: ...
    def forward(
        self, ticket: int, unit: int, request: Request, expires: int, rescales: bool
    ) -> None: ...
    def cancel(self, ticket: int) -> None: ...
    def set_scans(self, unit: int, scans: Sequence[tuple[Scan, int, int]]) -> None: ...
    def suspend(self, unit: int) -> None: ...
    def resume(self, unit: int, verified: int) -> None: ...
    def set_feeds(self, feeds: Sequence[tuple[Request, int]]) -> None: ...
    def set_heartbeat(self, unit: int, heartbeat: tuple[Request, int] | None) -> None: ...
    def heartbeats_until(self, until: int) -> None: ...
    def poll_until(self, until: int | None) -> None: ...
    def retire(self) -> None: ...
    def is_listening(self) -> bool: ...
    def closed(self, patience: int) -> bool: ...
    def join(
        self, ticket: int, number: int, latches: list[Request], scans: list[Scan], expires: int
    ) -> bool: ...

    # The native transport, which Windows lacks. `attach` takes the descriptor over.
    def attach(self, descriptor: int) -> None: ...
    def set_read_by_caller(self, by_caller: bool) -> None: ...
    def read_port(self) -> bool:
        """False if the wire thread must have the port back."""

    def detach(self) -> int | None: ...

    # The portable transport. `marked` bytes are from a terminal under PARMRK.
    def opened(self) -> None: ...
    def receive(self, data: bytes, marked: bool) -> bool: ...
    def advance(self, read_at: int) -> tuple[bytes, int | None]:
        """What to send, and when to call again. `read_at` is when the port last had nothing."""

    def sent(self) -> None: ...
    def port_change(self) -> tuple[int, str] | None:
        """The baud rate and format that the line waits for."""

    def port_changed(self, accepted: bool) -> None: ...

class Symptom:
    """What a line has seen of a unit. Times are in nanoseconds, and lengths in bytes of data."""

    class OtherUnit(Symptom):
        got: int
        asked: int

    class WrongFunction(Symptom):
        got: int
        asked: int

    class WrongLength(Symptom):
        got: int
        asked: int

    class WrongId(Symptom):
        got: int
        asked: int

    class Late(Symptom):
        by: int

    class SlowGateway(Symptom):
        by: int

    class Trickles(Symptom):
        took: int

    class WrongConfirmation(Symptom): ...
    class WrongForm(Symptom): ...
    class CutShort(Symptom): ...
    class Repeats(Symptom): ...
    class IgnoresFences(Symptom): ...
    class SwappedCrc(Symptom): ...
    class SpareBytes(Symptom): ...
    class IgnoresHighIds(Symptom): ...
    class PortRefuses(Symptom): ...

@final
class Wire:
    """Lines, and the thread that runs the native ones. Settings are those of `_bus.settings`."""

    def add_line(self, settings: object, native: bool) -> Line: ...
    def start(self) -> int:
        """Gives a descriptor that is readable when there are events."""

    def stop(self) -> None: ...
    def collect(self, woken: bool) -> list[CoreEvent]: ...
    def stream(self, capacity: int) -> Stream: ...
    def latest(self, device: int) -> list[Sample]:
        """The last sample of each of a device's scans, newest last."""

    def revise(self, device: int, revision: int) -> None:
        """Forget the device's latest samples, and pass on only those of this revision."""

    def begin_round(self, lines: Sequence[Line], ticket: int) -> datetime: ...
