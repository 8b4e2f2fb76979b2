"""A device that the site describes by its points, or by a model file of the user's own."""

import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from itertools import chain

from msgspec.structs import replace

from kisanbus import _core
from kisanbus._devices.channel import BIT_TABLES, TABLES, Channel, Format
from kisanbus._devices.driver import Driver
from kisanbus._devices.points import has_address
from kisanbus._devices.select import driver_for
from kisanbus._errors import quote
from kisanbus._results import Value
from kisanbus._site.schema import Bus
from kisanbus.simulator._motion import blink, usual, wander
from kisanbus.simulator._player import Motion, Terminal
from kisanbus.simulator._registers import RegisterPlayer


class GenericPlayer(RegisterPlayer):
    """Every address exists. Each table keeps two bytes an address, up to the last one in use."""

    def __init__(self, bus: Bus, driver: Driver) -> None:
        super().__init__(driver.port, driver.device)
        if driver.port.family == "nudam":
            raise ValueError("over NuDAM, the simulator plays only the bundled models")
        self._memory = {table: bytearray() for table in TABLES}
        self._channels = _by_terminal(bus, driver)
        for name, channel in self._channels.items():
            self.points[name] = Terminal(partial(self._get, name), partial(self._set, name))
            if channel.polled or driver.device.model is None:
                self._preset(channel)

    def animate(self) -> None:
        for name, channel in self._channels.items():
            if channel.polled and (motion := self._motion(channel)):
                self.motions[name] = motion

    def read(self, table: str, address: int, count: int) -> Sequence[int]:
        return struct.unpack(f">{count}H", self.read_packed(table, address, count))

    def read_packed(self, table: str, address: int, count: int) -> bytes:
        data = bytes(self._memory[table][2 * address : 2 * (address + count)])
        return data.ljust(2 * count, b"\0")

    def write(self, table: str, values: Mapping[int, int]) -> None:
        for address, value in values.items():
            self._put(table, address, value.to_bytes(2, "big"))
        # What has been written is an output or a setting, and stays as it is.
        for name in list(self.motions):
            channel = self._channels[name]
            taken = range(channel.address, channel.address + channel.width)
            if channel.table == table and any(address in taken for address in values):
                del self.motions[name]

    def peek(self, table: str, address: int, count: int) -> list[int]:
        return list(self.read(table, address, count))

    def poke(self, table: str, address: int, values: Sequence[int]) -> None:
        self.write(table, dict(enumerate(values, address)))

    def _put(self, table: str, address: int, data: bytes, mask: bytes = b"") -> None:
        if mask.strip(b"\xff"):
            old = self.read_packed(table, address, len(data) // 2)
            data = bytes(a & ~m | b & m for a, b, m in zip(old, data, mask, strict=True))
        memory, start = self._memory[table], 2 * address
        memory.extend(bytes(max(0, start + len(data) - len(memory))))
        memory[start : start + len(data)] = data

    def _get(self, name: str) -> Value:
        channel = self._channels[name]
        values = [self._get_one(channel, address) for address in _addresses(channel)]
        return values[0] if channel.count is None else values

    def _get_one(self, channel: Channel, address: int) -> Value:
        if channel.table in BIT_TABLES:
            return bool(self.read(channel.table, address, 1)[0])
        data = self.read_packed(channel.table, address, channel.format.codec.bit_size // 16)
        values, faults = _unpacker(channel.format).unpack([data])
        return faults.get("", values[""])

    def _set(self, name: str, value: Value) -> None:
        channel = self._channels[name]
        if channel.count is None:
            value = [value]
        elif not isinstance(value, list | tuple) or len(value) != channel.count:
            raise ValueError(f"give a list of {channel.count} values")
        packed = [_pack(channel.format, each) for each in value]
        for address, (data, mask) in zip(_addresses(channel), packed, strict=True):
            self._put(channel.table, address, data, mask)

    def _preset(self, channel: Channel) -> None:
        """Give each number a value of its own, so that two that change places are noticed."""
        format = channel.format
        if format.type in ("coil", "bool"):
            return
        for address in _addresses(channel):
            if format.type == "string":
                text = channel.name.encode()[: format.length].decode(errors="ignore")
                packed = _pack(format, text)
            else:
                packed = _pack_raw(format, _preset(channel, 100 * self.unit + address + 1))
            self._put(channel.table, address, *packed)

    def _motion(self, channel: Channel) -> Motion | None:
        format, key = channel.format, f"{self.unit} {channel.name}"
        if format.type == "string" or format.labels:
            return None
        keys = [f"{key} {index}" for index in range(channel.count or 1)]
        if format.type in ("coil", "bool"):
            if channel.writable:
                return None
            motions = [blink(key) for key in keys]
        else:
            motions = [_wandering(channel, key) for key in keys]
        if channel.count is None:
            return motions[0]
        return lambda time: [motion(time) for motion in motions]


def _by_terminal(bus: Bus, driver: Driver) -> dict[str, Channel]:
    """A model's points under their own names and scales, and those that the site adds."""
    device = driver.device
    if device.model is None:
        return driver.channels
    whole = driver_for(bus, driver.port, replace(device, points=[], watchdog=None)).channels
    added = [p.name for p in device.points if not isinstance(p, str) and has_address(p)]
    channels = whole | {name: driver.channels[name] for name in added}
    for name, channel in channels.items():
        if channel.request is not None:
            raise ValueError(f"point {quote(name)} has a request of its own, which is not played")
    return channels


def _addresses(channel: Channel) -> range:
    width = channel.width
    return range(channel.address, channel.address + width, width // (channel.count or 1))


@lru_cache(maxsize=1024)
def _unpacker(format: Format) -> _core.Scan:
    request = _core.Request.modbus(1, struct.pack(">BHH", 3, 0, format.codec.bit_size // 16))
    return _core.Scan("", "", 1, [request], [("", format.codec, False, [(0, 0, 1)], None, [])])


@lru_cache(maxsize=1024)
def _unscaled(format: Format) -> _core.Codec:
    plain = Format(type=format.type, order=format.order, bit=format.bit, bits=format.bits)
    return plain.codec


@lru_cache(maxsize=1024)
def _raw_limits(format: Format) -> tuple[int, int]:
    """The raw numbers that a format holds. For a float, whole ones that it holds exactly."""
    size = int(format.type.lstrip("uifbcd"))
    if format.type[0] == "f":
        limit = {16: 2048, 32: 1 << 24, 64: 1 << 53}[size]
        return -limit, limit
    if format.type[0] == "b":
        return 0, 10 ** (size // 4) - 1
    size = format.bits or (size if format.bit is None else 1)
    return (
        (-(1 << size - 1), (1 << size - 1) - 1) if format.type[0] == "i" else (0, (1 << size) - 1)
    )


def _pack_raw(format: Format, raw: float) -> tuple[bytes, bytes]:
    return _unscaled(format).pack(raw)


def _pack(format: Format, value: Value) -> tuple[bytes, bytes]:
    """As `Codec.pack`, with two bytes for a bit, and a fault's name standing for its sentinel."""
    if isinstance(value, str) and format.type != "string":
        for raw, fault in format.sentinels:
            if value in (fault, fault.removesuffix("_sensor")):
                low, high = _raw_limits(format)
                if format.type[0] != "f" and not low <= raw <= high:
                    # A sentinel may be written as a number or as its pattern of bits.
                    raw = (raw - low) % (high - low + 1) + low
                return _pack_raw(format, raw)
    data, mask = format.codec.pack(value)
    return (b"\0" + data, b"") if format.type == "coil" else (data, mask)


def _limits(channel: Channel) -> tuple[float, float]:
    """In engineering units: what both the format and the point's own limits allow."""
    format = channel.format
    low, high = sorted(float(raw * format.scale + format.offset) for raw in _raw_limits(format))
    allowed = (
        low if channel.min is None else max(low, channel.min),
        high if channel.max is None else min(high, channel.max),
    )
    return allowed if allowed[0] <= allowed[1] else (low, high)


def _preset(channel: Channel, wanted: int) -> float:
    format = channel.format
    if format.labels:
        return format.labels[0][0]
    low, high = _raw_limits(format)
    raw: float = wanted % (high + 1)
    if channel.min is not None or channel.max is not None:
        least, most = _limits(channel)
        if not least <= raw * format.scale + format.offset <= most:
            value = least if channel.max is None else most if channel.min is None else None
            raw = ((least + most) / 2 if value is None else value) - float(format.offset)
            raw /= float(format.scale)
            raw = raw if format.type[0] == "f" else max(low, min(high, round(raw)))
    if not format.sentinels:
        return raw
    taken = {(sentinel - low) % (high - low + 1) + low for sentinel, _ in format.sentinels}
    return next((r for r in chain([raw], range(high + 1)) if r not in taken), raw)


def _wandering(channel: Channel, key: str) -> Motion:
    format, (low, high) = channel.format, _limits(channel)
    middle, swing = usual(channel.units) or (0, 0)
    if not swing or not low <= middle - swing <= middle + swing <= high:
        if channel.min is None or channel.max is None:
            # Ordinary raw numbers: a few hundred, where there is room for them.
            top = min(1000, _raw_limits(format)[1])
            ends = sorted(float(raw * format.scale + format.offset) for raw in (0, top))
            if max(low, ends[0]) < min(high, ends[1]):
                low, high = max(low, ends[0]), min(high, ends[1])
        middle, swing = (low + high) / 2, (high - low) / 4
    wave = wander(key, middle, swing)
    if format.type[0] == "f":
        return lambda time: round(wave(time), 3)
    return (lambda time: round(wave(time))) if format.scale == 1 and not format.offset else wave
