"""From values to the requests that write them, and nothing beside them."""

import struct
from collections.abc import Iterable, Sequence
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from kisanbus._core import Request
from kisanbus._errors import DeviceError, UsageError, quote
from kisanbus._plan.channel import Channel, Transact
from kisanbus._plan.enron import read_request, wide_writes
from kisanbus._plan.limits import Limits
from kisanbus._protocols.base import Protocol
from kisanbus._protocols.modbus import Function
from kisanbus._results import Value

_MAX_COILS = 1968
_ILLEGAL_FUNCTION = 1


class Write(Struct, frozen=True):
    """A checked value. `mask` marks its bits in `data`, which for coils is a byte each."""

    channel: Channel
    data: bytes
    mask: bytes

    @classmethod
    def of(cls, channel: Channel, value: Value) -> Self:
        """Raises ValueError with the cause."""
        if not channel.writable:
            raise ValueError("it is computed" if channel.expr else "it is read-only")
        if channel.count is None:
            items = [value]
        elif isinstance(value, str) or not isinstance(value, Iterable):
            raise ValueError(f"a list of {channel.count} values is needed")
        elif len(items := list(value)) != channel.count:
            raise ValueError(f"a list of {channel.count} values is needed, not {len(items)}")
        try:
            for item in items:
                if item is not None and not isinstance(item, str):
                    check_range(channel, item)
            data, mask = zip(*map(channel.format.codec.pack, items), strict=True)
        except (TypeError, OverflowError) as error:
            raise ValueError(str(error)) from None
        return cls(channel, b"".join(data), b"".join(mask))


def check_range(channel: Channel, number: float) -> None:
    units = f" {channel.units}" if channel.units else ""
    if channel.min is not None and number < channel.min:
        raise ValueError(f"{number} is below the minimum, {channel.min:g}{units}")
    if channel.max is not None and number > channel.max:
        raise ValueError(f"{number} is above the maximum, {channel.max:g}{units}")


class _Run(Struct):
    """Coils or registers at consecutive addresses. `mask` is set where bits of one are kept.

    With `masks`, the registers are read, and written back together with only those bits changed.
    """

    coils: bool
    address: int
    words: list[int]
    mask: int | None = None
    masks: Sequence[int] = ()
    register_bytes: int = 2

    @property
    def is_whole(self) -> bool:
        return self.mask is None and not self.masks

    def requests(self, limits: Limits, protocol: Protocol) -> list[Request]:
        if self.register_bytes == 4:
            return wide_writes(self.address, self.words, limits.write_functions)
        table = "coil" if self.coils else "holding"
        return protocol.write(table, self.address, self.words, limits.write_functions)


def only_request(write: Write, limits: Limits, protocol: Protocol) -> Request | None:
    """The request that carries out the write, if one does, whatever the device holds."""
    run, *more = _runs([write], limits)
    requests = run.requests(limits, protocol) if run.is_whole and not more else []
    return requests[0] if len(requests) == 1 else None


async def write_channels(
    transact: Transact, writes: Sequence[Write], limits: Limits, protocol: Protocol
) -> Limits:
    """Send `writes` in their order. Gives `limits` less any function that the device lacks."""
    runs = _runs(writes, limits)
    pairs = [pair for run in runs for pair in enumerate(run.words, run.address)]
    is_plain = len(runs) > 1 and len(pairs) <= limits.max_write and all(r.is_whole for r in runs)
    if is_plain and limits.batch and (request := protocol.write_scattered(pairs)):
        await transact(request)
        return limits
    for run in runs:
        if run.mask is not None:
            keep, functions = run.mask ^ 0xFFFF, limits.write_functions
            request = protocol.write_bits(run.address, keep, run.words[0])
            if request and Function.MASK_WRITE_REGISTER in functions:
                try:
                    await transact(request)
                    continue
                except DeviceError as error:
                    if error.code != _ILLEGAL_FUNCTION:
                        raise
                    functions -= {Function.MASK_WRITE_REGISTER}
                    limits = replace(limits, write_functions=functions)
            present = int.from_bytes(await transact(protocol.read("holding", run.address, 1)))
            run.words[0] |= present & keep
        if run.masks:
            size = run.register_bytes
            read = read_request(protocol, "holding", run.address, len(run.words), size)
            for n, word in enumerate(_words(await transact(read), size)):
                run.words[n] |= word & ~run.masks[n]
        for request in run.requests(limits, protocol):
            await transact(request)
    return limits


def _runs(writes: Sequence[Write], limits: Limits) -> list[_Run]:
    runs: list[_Run] = []
    for write in writes:
        for number, piece in enumerate(_pieces(write, limits)):
            last = runs[-1] if runs and runs[-1].coils == piece.coils else None
            if last is None:
                runs.append(piece)
            elif last.mask and piece.mask and last.address == piece.address:
                last.words[0] = last.words[0] & ~piece.mask | piece.words[0]
                last.mask = None if last.mask | piece.mask == 0xFFFF else last.mask | piece.mask
            elif (
                (last.is_whole and piece.is_whole and (limits.batch or number > 0))
                and last.register_bytes == piece.register_bytes
                and last.address + len(last.words) == piece.address
                and len(last.words) + len(piece.words)
                <= (min(_MAX_COILS, limits.max_bits) if piece.coils else limits.max_write)
            ):
                last.words += piece.words
            else:
                runs.append(piece)
    return runs


def _pieces(write: Write, limits: Limits) -> Iterable[_Run]:
    """One run for each value, or for each register of a value that shares its registers."""
    channel = write.channel
    if channel.table == "coil":
        yield from (_Run(True, channel.address + n, [bit]) for n, bit in enumerate(write.data))
        return
    size, is_part = channel.format.register_bytes, bool(write.mask.strip(b"\xff"))
    words, masks = _words(write.data, size), _words(write.mask, size) if is_part else []
    # Function 22 has 16 bits, and a 24-bit number must not be seen half written.
    if is_part and size == 2 and channel.format.type not in ("u24", "i24"):
        for n, (word, mask) in enumerate(zip(words, masks, strict=True)):
            if mask:
                yield _Run(False, channel.address + n, [word], None if mask == 0xFFFF else mask)
        return
    step = len(words) // (channel.count or 1)
    if step > limits.max_write:
        raise UsageError(
            f"{quote(channel.name)} takes {step} registers, and max_write is {limits.max_write}"
        )
    for n in range(0, len(words), step):
        own = slice(n, n + step)
        yield _Run(False, channel.address + n, words[own], None, masks[own], size)


def _words(data: bytes, size: int) -> list[int]:
    return list(struct.unpack(f">{len(data) // size}{'H' if size == 2 else 'I'}", data))
