"""The buses and devices that an engine runs, and moving them from one plan to the next.

Start-up is the move from an empty plan. A bus whose plan is the very same object is not looked at.
"""

from collections.abc import Hashable, Iterator
from functools import cache, partial

import anyio

from kisanbus import _events
from kisanbus._bulk import collector_paused
from kisanbus._bus.connection import Connection
from kisanbus._bus.master import Master
from kisanbus._bus.settings import Policy
from kisanbus._engine.bus import RunningBus
from kisanbus._engine.poller import EngineCalls, Poller
from kisanbus._engine.quota import Quota
from kisanbus._engine.timekeeper import Timekeeper
from kisanbus._results import Sample
from kisanbus._schema.site import Site
from kisanbus._site.plans import BusPlan, DevicePlan, SitePlan
from kisanbus._site.timetable import share_of

# A port that takes longer than this to open, and this for each other, holds up no other bus.
_SLOW_OPEN, _SLOW_OPEN_EACH = 0.25, 0.001

_REMOVED = "it has been removed from the site"
_MOVED = "the site has moved it to another port or unit, or its port is being opened again"

# By name: a poller that has been closed, the identity of its port, and its last sample.
_Departed = dict[str, tuple[Poller, Hashable, Sample | None]]


class RunningSite:
    def __init__(self, master: Master, calls: EngineCalls, quota: Quota, stall_limit: int) -> None:
        self._master, self._calls, self._quota = master, calls, quota
        self._timekeeper = Timekeeper(lambda: self.buses.values(), calls.is_polling, stall_limit)
        self.plan = SitePlan(Site(), {}, {}, {})
        self.buses: dict[str, RunningBus] = {}
        self.pollers: dict[str, Poller] = {}
        # Each poller's name at its index, and "" at the indexes that are free.
        self._names: list[str] = []
        self._free: list[int] = []
        self._listed: tuple[str, ...] | None = None
        self._scans = 0

    def names(self) -> tuple[str, ...]:
        if self._listed is None:
            self._listed = tuple(self._names)
        return self._listed

    def departing(self, site: SitePlan) -> Iterator[Poller]:
        """The pollers that moving to `site` would close."""
        leaving, arriving = self._differences(site)
        successors = {bus: site.buses[n] for n, bus in _match(leaving, arriving, site).items()}
        for bus in leaving.values():
            yield from _departing(bus, successors.get(bus))

    def move_to(self, site: SitePlan) -> list[Connection]:
        """Gives the connections that are now closing. If this raises, nothing has changed."""
        leaving, arriving = self._differences(site)
        for plan in arriving if self._master.running else ():
            self._master.check(plan.bus, plan.port)
        hosts = _match(leaving, arriving, site)
        closing, departed = self._stop(leaving, hosts, site)
        # What the core has reported so far is of the devices as they were.
        self._master.deliver()
        self.plan, self._listed = site, None
        starting = [self._install(plan, hosts.get(plan.bus.name), departed) for plan in arriving]
        for poller, *_ in departed.values():
            self._names[poller.entries.index] = ""
            self._free.append(poller.entries.index)
            self._quota.forget(poller.name)
        self.buses = {name: self.buses[name] for name in site.buses}
        if self._master.running:
            self._start(starting)
        return closing

    def start(self) -> None:
        self._start([(bus, list(bus.pollers.values())) for bus in self.buses.values()])

    def stop(self) -> None:
        for bus in self.buses.values():
            bus.connection.line.poll_until(0)

    def _differences(self, site: SitePlan) -> tuple[dict[str, RunningBus], list[BusPlan]]:
        """The running buses whose plans `site` lacks, and its plans that are not running."""
        leaving = {n: bus for n, bus in self.buses.items() if site.buses.get(n) is not bus.plan}
        return leaving, [p for n, p in site.buses.items() if n in leaving or n not in self.buses]

    def _stop(
        self, leaving: dict[str, RunningBus], hosts: dict[str, RunningBus], site: SitePlan
    ) -> tuple[list[Connection], _Departed]:
        """Close the pollers that cannot stay as they are, and the connections that cannot."""
        closing, departed = [], _Departed()
        successors = {bus: site.buses[name] for name, bus in hosts.items()}
        for name, bus in leaving.items():
            plan = successors.get(bus)
            self._scans -= sum(len(one.entries.scans.plans) for one in bus.pollers.values())
            bus.remove(gone := _departing(bus, plan))
            for poller in gone:
                home = site.homes.get(poller.name)
                latest = poller.entries.latest() if home else None
                departed[poller.name] = poller, bus.plan.identity, latest
                poller.close(_MOVED if home else _REMOVED)
                del self.pollers[poller.name]
            if plan is None or _port_of(plan) != _port_of(bus.plan):
                self._master.disconnect(bus.connection, bus.plan.identity)
                closing.append(bus.connection)
            del self.buses[name]
        return closing, departed

    def _install(
        self, plan: BusPlan, bus: RunningBus | None, departed: _Departed
    ) -> tuple[RunningBus, list[Poller]]:
        """Gives the bus, and those of its pollers whose scans are to be started."""
        before = bus.plan if bus else None
        if bus is not None and _port_of(bus.plan) == _port_of(plan):
            self._master.configure(bus.connection, plan.bus)
        else:
            connection = self._master.connect(plan.bus, plan.port, plan.identity)
            bus = bus or RunningBus(plan, connection)
            if bus.connection is not connection:
                bus.reconnect(connection)
            connection.on_unit = partial(self._on_unit, bus)
            connection.on_change = partial(self._on_port_change, bus)
        bus.plan, self.buses[plan.bus.name], line = plan, bus, bus.connection.line
        policy, starting = cache(partial(Policy.of, plan.bus, polled=True)), []
        for device in plan.devices.values():
            if (poller := bus.pollers.get(unit := device.id)) is None:
                poller = bus.pollers[unit] = self._add_poller(device, bus, departed)
                starting.append(poller)
            elif device != poller.plan or (before and before.bus.name != plan.bus.name):
                poller.change(device.profile)
                starting.append(poller)
            line.set_policy(unit, policy(device.profile, quota=self._quota.expect(poller)))
            self._scans += len(poller.entries.scans.plans)
        return bus, starting

    def _add_poller(self, device: DevicePlan, bus: RunningBus, departed: _Departed) -> Poller:
        earlier, identity, latest = departed.pop(device.name, (None, None, None))
        if earlier is not None:
            index = earlier.entries.index
        elif self._free:
            index = self._free.pop()
        else:
            index = len(self._names)
            self._names.append("")
        poller = self.pollers[device.name] = Poller(device, bus.connection, index, self._calls)
        self._names[index] = poller.name
        if earlier is not None:
            poller.earlier_counts = earlier.earlier_counts
            poller.was_offline = earlier.is_reported_offline
            if (identity, earlier.unit) == (bus.plan.identity, device.unit):
                poller.take_over(earlier, latest)
        return poller

    def _start(self, starting: list[tuple[RunningBus, list[Poller]]]) -> None:
        opening = []
        for number, (bus, pollers) in enumerate(starting):
            self._timekeeper.start(bus)
            if bus.is_started:
                bus.start_scans(pollers, self._scans, share_of(number, len(starting)))
            else:
                opening.append(bus)
        if opening:
            self._master.tasks.start_soon(self._start_once_open, opening)
        self._quota.check()

    async def _start_once_open(self, buses: list[RunningBus]) -> None:
        """No bus is polled while serial ports are opening in quick succession.

        They are opened on threads, which would wait for the GIL at each of their system calls
        while the application is busy with samples.
        """
        for connection in [bus.connection for bus in buses if bus.plan.port.kind == "serial"]:
            if not connection.tried.is_set():
                with anyio.move_on_after(_SLOW_OPEN + _SLOW_OPEN_EACH * len(buses)) as wait:
                    await connection.tried.wait()
                if wait.cancelled_caught:
                    break
        with collector_paused():
            for number, bus in enumerate(buses):
                if bus.connection.tried.is_set():
                    bus.start(self._scans, share_of(number, len(buses)))
                else:
                    self._master.tasks.start_soon(
                        bus.start_once_tried, self._scans, share_of(number, len(buses))
                    )

    def _on_unit(self, bus: RunningBus, event: _events.UnitEvent) -> None:
        if poller := bus.pollers.get(event.unit):
            poller.handle(event)
            if isinstance(event, _events.QuotaReached):
                self._quota.reached(poller.name)

    def _on_port_change(self, bus: RunningBus) -> None:
        failure, settings = bus.connection.failure, bus.plan.bus
        message = failure or f"{settings.port} is open again"
        self._calls.report("offline" if failure else "online", settings.name, None, message)


def _port_of(plan: BusPlan) -> Hashable:
    """The settings that cannot be changed without opening the port again."""
    bus = plan.bus
    return plan.port, bus.echo, bus.lax_ids, bus.rs485, bus.low_latency


def _departing(bus: RunningBus, plan: BusPlan | None) -> list[Poller]:
    """Those of its pollers whose devices do not keep their names, units and port under `plan`."""
    staying = plan.devices if plan and _port_of(plan) == _port_of(bus.plan) else {}
    return [
        poller
        for poller in bus.pollers.values()
        if not ((device := staying.get(poller.name)) and device.id == poller.plan.id)
    ]


def _match(
    leaving: dict[str, RunningBus], arriving: list[BusPlan], site: SitePlan
) -> dict[str, RunningBus]:
    """The running bus that each new plan continues: that of its name, or one that was renamed."""
    hosts = {name: bus for name, bus in leaving.items() if name in site.buses}
    renamed: dict[Hashable, list[RunningBus]] = {}
    for name, bus in leaving.items():
        if name not in hosts:
            renamed.setdefault(_port_of(bus.plan), []).append(bus)
    for plan in arriving:
        if plan.bus.name not in hosts and (same_port := renamed.get(_port_of(plan))):
            hosts[plan.bus.name] = same_port.pop(0)
    return hosts
