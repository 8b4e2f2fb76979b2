"""A module's host watchdog: setting it up, and noticing resets and trips. The engine feeds it."""

import math
from typing import TYPE_CHECKING

from msgspec.structs import replace

from kisanbus._devices.channel import Ask, Channel, exact
from kisanbus._devices.points import adapt
from kisanbus._errors import UsageError, quote, suggest
from kisanbus._models.model import ModelPoint
from kisanbus._results import EventKind, Value
from kisanbus._site.durations import seconds
from kisanbus._site.schema import Point, Watchdog

if TYPE_CHECKING:
    from kisanbus._models.driver import Change, ModelDriver

_EVENTS: dict[str, tuple[EventKind, str]] = {
    "reset": ("reset", "the module has restarted"),
    "tripped": ("watchdog", "the host watchdog has tripped; the outputs took their safe values"),
}


class HostWatchdog:
    """The constructor raises ValueError with the cause."""

    def __init__(self, driver: "ModelDriver", site: Watchdog) -> None:
        self._driver = driver
        roles = driver.section.roles
        if "watchdog_time" not in roles:
            raise ValueError(
                f"a {driver.model.name} has no host watchdog over {driver.port.protocol}"
            )
        # In the order of writing, so that it is never on with the old safe values.
        self._wanted = [self._safe_value(name, value) for name, value in site.safe.items()]
        timer = roles["watchdog_time"]
        # Rounded up: a module must not trip sooner than the site says.
        step = driver.layout.writes[timer.name].format.scale
        time = float(math.ceil(exact(round(seconds(site.time), 6)) / step) * step)
        self._wanted.append((timer, Point(name="time"), time))
        if "watchdog" in roles:
            self._wanted.append((roles["watchdog"], Point(name="watchdog"), True))
        try:
            for source, point, value in self._wanted:
                if source.conditions.isdisjoint(driver.section.facts):
                    self._change(source, point, value)
        except UsageError as error:
            raise ValueError(
                str(error).removeprefix(f"device {quote(driver.device.name)}: ")
            ) from None
        self._flags = {role: roles[role] for role in _EVENTS if role in roles}
        self._raised: dict[str, bool] = {}
        # Kept here, since reading a flag may clear it and the next read may fail.
        self._news: list[tuple[EventKind, str]] = []
        self._has_met = False

    def _safe_value(self, name: str, value: Value) -> tuple[ModelPoint, Point, Value]:
        driver = self._driver
        source = driver.source(name) if name in driver.channels else None
        if source is None or source.spec.safe is None:
            outputs = [
                output
                for output in driver.channels
                if (other := driver.source(output)) and other.spec.safe
            ]
            cure = suggest(name, outputs) if outputs else "; the model has none"
            raise ValueError(f"safe: no output {quote(name)}{cure}")
        point = replace(driver.pick(name) or Point(name=name), writable=None)
        return driver.section.points[source.spec.safe], point, value

    def _change(self, source: ModelPoint, point: Point, value: Value) -> "Change":
        channel = adapt(self._driver.layout.writes[source.name], point)
        return self._driver.checked(source, channel, value)

    async def arm(self, ask: Ask) -> None:
        """Write what differs. The settings are kept in memory that wears out."""
        driver = self._driver
        reads = [
            replace(adapt(driver.layout.reads[source.name], point), name=source.name)
            for source, point, _ in self._wanted
        ]
        held, _ = await driver.read_channels(ask, list({one.name: one for one in reads}.values()))
        changes = []
        for source, point, value in self._wanted:
            change = self._change(source, point, value)
            if _packed(change[1].channel, held[source.name]) != _packed(change[1].channel, value):
                changes.append(change)
        if changes:
            await driver.send(ask, changes)
        if not self._has_met and "reset" in self._flags:
            # The power-up before the first contact is no news.
            await self._has_risen(ask, "reset")
        self._has_met = True

    async def check(self, ask: Ask) -> list[tuple[EventKind, str]]:
        for role in self._flags:
            if await self._has_risen(ask, role):
                self._news.append(_EVENTS[role])
                if role == "tripped":
                    # No command clears the flag. Setting the watchdog again is the likeliest way.
                    await self._driver.send(ask, [self._change(*self._wanted[-1])])
        news, self._news = self._news, []
        return news

    async def _has_risen(self, ask: Ask, role: str) -> bool:
        point = self._flags[role]
        values = await self._driver.values_of(ask, [self._driver.layout.reads[point.name]])
        was_raised, self._raised[role] = self._raised.get(role), bool(values[point.name])
        return self._raised[role] and (point.spec.clears or not was_raised)


def _packed(channel: Channel, value: Value) -> bytes | None:
    try:
        return channel.format.codec.pack(value)[0]
    except (ValueError, TypeError):
        return None
