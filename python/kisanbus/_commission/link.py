"""Changing how a device is reached: its unit, baud rate, format, checksum, codes or protocol.

One setting is changed at a time, and the device is found again before the next, so that whatever
happens we can say where it answers.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import anyio
from msgspec.structs import replace

from kisanbus._commission.probes import find_unit
from kisanbus._commission.target import Target, Trace, connect, open_line, probing
from kisanbus._devices.channel import Channel
from kisanbus._devices.driver import Driver
from kisanbus._errors import BadReply, BusError, Error, OutcomeUnknown, UsageError, quote
from kisanbus._models.commands import LEADING_CODES
from kisanbus._models.driver import ModelDriver
from kisanbus._models.model import ModelPoint
from kisanbus._models.schema import LINK_ROLES
from kisanbus._results import Value
from kisanbus._site.ports import DIALECTS, PROTOCOLS, port_of

# How long a device may take to answer at a new setting, and to come back from a restart.
SETTLING = 1.0
RESTARTING = 10.0

_PARITIES = {"none": "N", "even": "E", "odd": "O"}


class Step(NamedTuple):
    name: str
    point: ModelPoint
    value: Value


class LinkChange:
    """The constructor checks every value, and raises UsageError. It sends nothing."""

    def __init__(self, target: Target, values: Mapping[str, Value], trace: Trace) -> None:
        self._trace = trace
        self._driver = driver = _driver(target)
        self._steps = sorted((_step(driver, *item) for item in values.items()), key=_turn)
        # Where the device answered last, and where it should in the end.
        self.here = self.wanted = self._start = target
        for step in self._steps:
            self.wanted = self._moved(self.wanted, step)
            self.wanted.driver()

    @property
    def values(self) -> dict[str, Value]:
        """As the device gives them back."""
        return {step.name: step.value for step in self._steps}

    async def check(self) -> None:
        """Make sure that the device is the one that is meant, and that its new unit is free."""
        async with connect(self.here.bus, self._driver, self._trace) as ask:
            await self._driver.identify(ask)
            await self._driver.values_of(ask, self._channels(self._driver, self._steps))
        unit = self.wanted.device.unit
        if unit == self.here.device.unit:
            return
        neighbours = (self.here.device, *self.here.bus.devices)
        codes = sorted({one.leading_codes for one in neighbours if one.leading_codes})
        for bus in [self.here.bus, self.wanted.bus][: 1 + (self.here.bus != self.wanted.bus)]:
            async with open_line(bus, self._trace) as client:
                try:
                    family = port_of(bus).family
                    taken = bool(await find_unit(probing(client, bus, unit), family, unit, codes))
                except BadReply:
                    taken = True
            if taken:
                raise Error(
                    f"{self._place}: unit {unit} is taken by another device; nothing changed"
                )

    async def carry_out(self, say: Callable[[str], None]) -> None:
        """Raises an Error that says where the device now answers."""
        try:
            waiting = [step for step in self._steps if not await self._take(step, say)]
            if waiting:
                await self._restart(waiting, say)
        except BaseException:
            with anyio.move_on_after(RESTARTING, shield=True), suppress(Error):
                await self._lock()
            raise
        await self._lock()
        say(f"verified: the device answers at {self.here}")

    async def _take(self, step: Step, say: Callable[[str], None]) -> bool:
        """Write one setting. Returns whether it is in effect, and not only stored."""
        say(f"writing {step.name} = {_shown(step.value)}")
        await self._send(step.name, step.value)
        there = self._moved(self.here, step)
        if not step.point.spec.after_restart and await self._holds(there, [step], SETTLING):
            self.here = there
            return True
        held = await self._holds(self.here, [step], SETTLING)
        if held is None and await self._holds(there, [step], RESTARTING):
            self.here = there
            return True
        if held is None:
            raise self._lost(there)
        if not held:
            raise Error(f"{self._place}: it did not take {step.name}, and answers at {self.here}")
        return False

    async def _restart(self, waiting: list[Step], say: Callable[[str], None]) -> None:
        restart = self._driver.section.roles.get("restart")
        if restart is not None:
            say("restarting the device")
            await self._send(restart.name, True)
            if await self._holds(self.wanted, self._steps, RESTARTING):
                self.here = self.wanted
                return
            if await self._holds(self.here, waiting, SETTLING) is None:
                raise self._lost(self.wanted)
        names = " and ".join(step.name for step in waiting)
        raise Error(
            f"{self._place}: it has stored {names}, and still answers at {self.here}; "
            f"switch it off and on, and it should answer at {self.wanted}"
        )

    async def _send(self, name: str, value: Value) -> None:
        driver = _driver(self.here)
        async with connect(self.here.bus, driver, self._trace) as ask:
            # The reply may come at the new setting, or not at all. What it holds is read next.
            with suppress(OutcomeUnknown):
                await driver.send(ask, [driver.change(name, value)], relock=False)

    async def _holds(self, target: Target, steps: list[Step], patience: float) -> bool | None:
        """Whether the device at `target` holds these values. None if nothing answers there."""
        driver = _driver(target)
        deadline, tries = anyio.current_time() + patience, 0
        async with connect(target.bus, driver, self._trace) as ask:
            while (tries := tries + 1) <= 2 or anyio.current_time() < deadline:
                with suppress(BusError):
                    held = await driver.values_of(ask, self._channels(driver, steps))
                    return all(held[step.point.name] == step.value for step in steps)
                await anyio.sleep(0.1)
        return None

    async def _lock(self) -> None:
        if any(step.point.spec.locked for step in self._steps):
            driver = _driver(self.here)
            async with connect(self.here.bus, driver, self._trace) as ask:
                await driver.lock(ask)

    @staticmethod
    def _channels(driver: ModelDriver, steps: list[Step]) -> list[Channel]:
        return [driver.layout.reads[step.point.name] for step in steps]

    @property
    def _place(self) -> str:
        return f"device {quote(self._start.device.name)}"

    def _lost(self, there: Target) -> Error:
        if port_of(there.bus).baud is None and there.device == self.here.device:
            return Error(
                f"{self._place}: the change was sent, and the device no longer answers; "
                "give the gateway's serial port the same settings"
            )
        return Error(
            f"{self._place}: the change was sent, and it answers neither at {there} nor at "
            f"{self.here}; switch it off and on, or look for it with `kisanbus scan`"
        )

    def _moved(self, target: Target, step: Step) -> Target:
        """`target` once the step is in effect."""
        bus, device, port = target.bus, target.device, port_of(target.bus)
        role, value = step.point.spec.role, step.value
        data_bits, parity, stop_bits = port.data_bits, port.parity, port.stop_bits
        if role in ("unit", "checksum"):
            return Target(bus, replace(device, **{str(role): value}))
        if role == "leading_codes":
            codes = None if value == LEADING_CODES else value
            return Target(bus, replace(device, leading_codes=codes))
        if role == "protocol":
            if value not in (*DIALECTS, *PROTOCOLS):
                raise UsageError(f"{self._place}: kisanbus does not speak {quote(value)}")
            dialect = value if value in DIALECTS else None
            bus = replace(bus, protocol="pclink" if dialect else value)
            device = replace(device, dialect=dialect)
        elif role == "baud" and str(value).isdecimal():
            bus = bus if port.baud is None else replace(bus, baud=int(value))
        elif role == "parity" and value in _PARITIES:
            parity = _PARITIES[value]
            if "stop_bits" not in self._driver.section.roles:
                # Such a device keeps to Modbus's 11 bits a character.
                stop_bits = 2 if parity == "N" else 1
        elif role == "data_bits":
            data_bits = int(value)
        elif role == "stop_bits":
            stop_bits = int(value)
        else:
            raise UsageError(f"{self._place}: {quote(value)} is no {role} that a port can have")
        if port.baud is not None:
            bus = replace(bus, format=f"{data_bits}{parity}{stop_bits}")
        try:
            port_of(bus)
        except ValueError as error:
            raise UsageError(f"{self._place}: {quote(step.name)}: {error}") from None
        return Target(bus, device)


def link_names(driver: Driver, names: Iterable[str]) -> list[str]:
    """Those of `names` that change how the device is reached."""
    if not isinstance(driver, ModelDriver):
        return []
    return [name for name in names if (one := driver.source(name)) and one.spec.role in LINK_ROLES]


def _driver(target: Target) -> ModelDriver:
    driver = target.driver()
    assert isinstance(driver, ModelDriver)
    return driver


def _step(driver: ModelDriver, name: str, value: Value) -> Step:
    """The value is made the one that the device will give back: a label for a code, say."""
    point, write = driver.change(name, value)
    assert point is not None
    format = driver.layout.writes[point.name].format
    codes = {format.codec.pack(label)[0]: label for _, label in format.labels}
    if format.type == "bool":
        value = bool(value)
    elif format.type != "string":
        value = codes.get(write.data) or round(value)
    return Step(name, point, value)


def _turn(step: Step) -> int:
    if step.point.spec.after_restart:
        return -1
    # Modbus RTU needs 8 data bits first, and 7 need another protocol first.
    if step.value == "modbus-rtu":
        return len(LINK_ROLES)
    return LINK_ROLES.index(str(step.point.spec.role))


def _shown(value: Value) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
