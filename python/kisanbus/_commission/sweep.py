"""A sweep of units over each combination of protocol, baud rate and format."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from kisanbus._commission.probes import Identity, find_unit, identify, lone_unit
from kisanbus._commission.target import Target, Trace, line_settings, open_line
from kisanbus._devices.channel import Ask
from kisanbus._errors import BadReply
from kisanbus._models.commands import LEADING_CODES
from kisanbus._site.ports import port_of
from kisanbus._site.schema import Bus, Device

UNITS = {"modbus": range(1, 248), "nudam": range(256), "pclink": range(1, 100)}


class Finding(NamedTuple):
    """A unit, and the settings of the line at which it answered."""

    bus: Bus
    identity: Identity

    @property
    def target(self) -> Target:
        identity, addressee = self.identity, self.identity.addressee
        name = (identity.model or "unit").lower().replace("-", "_")
        codes = addressee.leading_codes
        device = Device(
            name=f"{name}_{addressee.unit}",
            unit=addressee.unit,
            model=identity.model,
            points=[identity.point] if identity.point else [],
            checksum=addressee.checksum and addressee.family == "nudam",
            leading_codes=None if codes == LEADING_CODES else codes,
            dialect=identity.dialect,
        )
        return Target(self.bus, device)

    @property
    def remarks(self) -> str:
        firmware = self.identity.firmware and f"firmware {self.identity.firmware}"
        return "; ".join(filter(None, (firmware, self.identity.note)))

    def __str__(self) -> str:
        remarks = f" ({self.remarks})" if self.remarks else ""
        return f"{self.identity.model or 'a device'} at {self.target}{remarks}"


class Sweep:
    """`findings` grows as it runs, and is whole so far if it is cancelled."""

    def __init__(
        self, lines: Sequence[Bus], units: Sequence[int] | None, leading_codes: Sequence[str] = ()
    ) -> None:
        self._leading_codes = leading_codes
        self.passes = [(bus, _units_on(bus, units)) for bus in lines]
        self._found: dict[object, Finding] = {}

    @property
    def findings(self) -> list[Finding]:
        return list(self._found.values())

    async def run(
        self,
        trace: Trace,
        say: Callable[[str], None],
        advance: Callable[[Bus, int], None],
        *,
        lone: bool = False,
    ) -> None:
        """With `lone`, the unit is asked for with the KL-W8000's address query."""
        for bus, units in self.passes:
            async with open_line(bus, trace) as client:
                ask, family = client._ask, port_of(bus).family
                if lone:
                    answer = await lone_unit(ask)
                    units = [answer[0]] if answer and answer[0] else []
                    if answer:
                        say(f"serial number {answer[1]} is at unit {answer[0]}")
                elif units and family != "modbus":
                    # Devices that read up to a CR still hold what they made of the pass before.
                    with suppress(BadReply):
                        await find_unit(ask, family, units[-1], self._leading_codes)
                for unit in units:
                    await self._visit(ask, bus, unit, say)
                    advance(bus, unit)

    async def _visit(self, ask: Ask, bus: Bus, unit: int, say: Callable[[str], None]) -> None:
        port = port_of(bus)
        try:
            addressee = await find_unit(ask, port.family, unit, self._leading_codes)
        except BadReply:
            say(
                f"unit {unit}, {line_settings(bus)}: a garbled answer; two devices may share "
                "this unit, or the baud rate or format may be another"
            )
            return
        if addressee is None:
            return
        identity = await identify(ask, addressee)
        # A device may answer at several formats, and behind a gateway at any baud rate.
        key = port.protocol, unit, identity.model, identity.baud
        earlier = self._found.get(key)
        if earlier is None:
            self._found[key] = Finding(bus, identity)
            say(f"found {self._found[key]}")
        elif port.baud == identity.baud != port_of(earlier.bus).baud:
            self._found[key] = Finding(bus, identity)


def _units_on(bus: Bus, units: Sequence[int] | None) -> Sequence[int]:
    family = port_of(bus).family
    if units is None:
        return UNITS[family]
    # Unit 0 is the Modbus broadcast, and units above 247 are only tried when asked for.
    possible = range(1, 256) if family == "modbus" else UNITS[family]
    return [unit for unit in units if unit in possible]
