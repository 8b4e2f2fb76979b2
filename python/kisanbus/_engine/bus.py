"""One bus of a running site: its connection, and the pollers of its devices."""

from collections import Counter
from collections.abc import Collection
from itertools import repeat

import anyio

from kisanbus import _core
from kisanbus._bus.connection import Connection
from kisanbus._engine.poller import Poller
from kisanbus._events import LineCounts, UnitCounts
from kisanbus._results import BusStats, DeviceStats
from kisanbus._site.plans import BusPlan
from kisanbus._site.timetable import first_times

# How long a bus's scans wait for the first attempt to open its port.
_FIRST_OPEN = 5.0
_NO_COUNTS = UnitCounts(True, 0, 0, 0, 0, {}, 0, 0, 0)


class RunningBus:
    """Its counters outlast its connection and its devices."""

    def __init__(self, plan: BusPlan, connection: Connection) -> None:
        self.plan, self.connection = plan, connection
        # By the ids that the line knows their devices by.
        self.pollers: dict[int, Poller] = {}
        self.is_started = self._was_down = False
        self._feeds: dict[_core.Request, int] = {}
        self._earlier_units = _NO_COUNTS
        self._earlier_lines: tuple[int, ...] = (0,) * 6

    def reconnect(self, connection: Connection) -> None:
        """All its pollers have been removed."""
        self._earlier_lines = self._line_counts(self.connection.line.counts())
        self._was_down |= self.connection.failure is not None
        self.connection, self.is_started = connection, False

    def remove(self, pollers: Collection[Poller]) -> None:
        """Keeps what they have counted, for the bus and in each of them."""
        # First, or a scan could end that is not counted.
        for poller in pollers:
            self.connection.line.set_scans(poller.plan.id, [])
        units = self.connection.line.counts().units if pollers else {}
        for poller in pollers:
            counts = _own_counts(poller, units)
            self._earlier_units = _total([self._earlier_units, counts])
            poller.earlier_counts = _total([poller.earlier_counts or _NO_COUNTS, counts])
            del self.pollers[poller.plan.id]

    async def start_once_tried(self, site_scans: int, share: float) -> None:
        connection = self.connection
        with anyio.move_on_after(_FIRST_OPEN):
            await connection.tried.wait()
        if connection is self.connection:
            self.start(site_scans, share)

    def start(self, site_scans: int, share: float) -> None:
        """Start the scans of all its devices."""
        connection = self.connection
        if not self.is_started and not connection.is_closing:
            if not connection.tried.is_set():
                connection.line.closed(0)
            elif self._was_down and connection.failure is None:
                connection.on_change()
            self.is_started, self._was_down = True, False
            self.start_scans(self.pollers.values(), site_scans, share)

    def start_scans(self, pollers: Collection[Poller], site_scans: int, share: float) -> None:
        scans = [
            (period, plan.time) for p in pollers for period, plan in p.entries.scans.plans.items()
        ]
        now = _core.now()
        firsts = (
            repeat(now) if self.plan.bus.align else iter(first_times(scans, site_scans, share, now))
        )
        for poller in pollers:
            poller.start({period: next(firsts) for period in poller.entries.scans.plans})
        self._set_feeds()

    def update_feeds(self) -> None:
        if self.is_started and self._feeds != self.plan.feeds:
            self._set_feeds()

    def _set_feeds(self) -> None:
        """Until a watchdog has been set to a longer time, it is fed as often as before."""
        feeds, drivers = self.plan.feeds, (poller.driver for poller in self.pollers.values())
        if feeds and any(one.profile.feed and not one.has_set_watchdog for one in drivers):
            feeds = {feed: min(time, self._feeds.get(feed, time)) for feed, time in feeds.items()}
        self._feeds = feeds
        self.connection.line.set_feeds(list(feeds.items()))
        self.connection.wake()

    def stats(self, devices: dict[str, DeviceStats]) -> BusStats:
        """Adds the bus's devices to `devices`."""
        counts = self.connection.line.counts()
        online, units = counts.is_open and self.connection.failure is None, [self._earlier_units]
        for poller in self.pollers.values():
            units.append(unit := _own_counts(poller, counts.units))
            whole = _total([poller.earlier_counts, unit]) if poller.earlier_counts else unit
            devices[poller.name] = DeviceStats(
                bus=self.plan.bus.name,
                online=unit.online and online,
                scans=whole.scans,
                overruns=whole.overruns,
                transactions=whole.transactions,
                faults=whole.faults,
                replies=whole.replies,
                latency_total=whole.latency_total / 1e9,
                latency_max=whole.latency_max / 1e9,
            )
        total = _total(units)
        busy, broadcasts, junk, strays, gaps, reconnects = self._line_counts(counts)
        return BusStats(
            online=online,
            scans=total.scans,
            overruns=total.overruns,
            late_scans=total.late_scans,
            transactions=total.transactions + broadcasts,
            faults=total.faults,
            replies=total.replies,
            latency_total=total.latency_total / 1e9,
            latency_max=total.latency_max / 1e9,
            busy=busy / 1e9,
            junk_bytes=junk,
            stray_frames=strays,
            gap_violations=gaps,
            reconnects=reconnects,
        )

    def _line_counts(self, counts: LineCounts) -> tuple[int, ...]:
        own = counts.busy, counts.broadcasts, counts.junk_bytes, counts.stray_frames
        now = (*own, counts.gap_violations, self.connection.reconnects)
        return tuple(map(sum, zip(self._earlier_lines, now, strict=True)))


def _own_counts(poller: Poller, units: dict[int, UnitCounts]) -> UnitCounts:
    counts = units[poller.plan.id]
    counts.overruns += poller.skipped_rounds
    return counts


def _total(units: list[UnitCounts]) -> UnitCounts:
    faults = Counter[str]()
    for unit in units:
        if unit.faults:
            faults.update(unit.faults)
    return UnitCounts(
        online=True,
        scans=sum(unit.scans for unit in units),
        overruns=sum(unit.overruns for unit in units),
        late_scans=sum(unit.late_scans for unit in units),
        transactions=sum(unit.transactions for unit in units),
        faults=dict(faults),
        replies=sum(unit.replies for unit in units),
        latency_total=sum(unit.latency_total for unit in units),
        latency_max=max(unit.latency_max for unit in units),
    )
