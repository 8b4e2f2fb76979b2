"""When each scan runs: periods, the offsets that keep scans from meeting, and watchdog feeds."""

from msgspec.structs import replace

from kisanbus._core import Request, silences
from kisanbus._errors import quote
from kisanbus._plan.reads import plan_reads
from kisanbus._protocols.mixed import device_port
from kisanbus._protocols.port import DEFAULT_TIMEOUT
from kisanbus._schema.durations import nanoseconds
from kisanbus._schema.site import Sync
from kisanbus._site.plans import BusPlan

DEFAULT_PERIOD = "1s"
_WATCHDOG_TIMEOUTS = (0.4, 0.3, 0.2, 0.15, 0.1, 0.05)
# Between two scans of a bus, beside their wire time, and between any two scans of a site.
_BUS_SPACING = 5_000_000
_SITE_SPACING = 500_000
# Buses begin in step, about so many at a time, since one wake-up then serves them all.
_SCANS_TOGETHER = 16
# What a driver takes to change a port's settings, and what the line waits first after a broadcast.
_PORT_CHANGE, _ADAPTER_DELAY = 2_000_000, 20_000_000
# pyserial looks for each of two answers from an rfc2217:// converter every 50 ms.
_NEGOTIATION = 100_000_000


def sync_period(sync: Sync) -> int:
    return nanoseconds(DEFAULT_PERIOD if sync.every is None else sync.every)


def share_of(number: int, buses: int) -> float:
    """Where one of so many buses comes among them, from 0 to 1."""
    return (number - number % _SCANS_TOGETHER) / buses


def first_times(scans: list[tuple[int, int]], site_scans: int, share: float, now: int) -> list[int]:
    """When each of a bus's scans, given as (period, wire time), first runs.

    They follow each other closely, so that first values come soon, unless the site has so many
    that they must be spread out. `share`, from 0 to 1, shifts the bus against the others.
    """
    timed = [(period, time) for period, time in scans if period]
    if not timed:
        return [now] * len(scans)
    shortest = min(period for period, _ in timed)
    spread = min(shortest, site_scans * _SITE_SPACING) // len(timed)
    slots = [max(time + time // 4 + _BUS_SPACING, spread) for _, time in timed]
    squeeze = min(1.0, shortest / sum(slots))
    step = (
        min(shortest // max(site_scans, 1), _SITE_SPACING) * min(site_scans, _SCANS_TOGETHER) or 1
    )
    start = -(-(now + round(share * spread)) // step) * step
    firsts, at = [], 0.0
    slot = iter(slots)
    for period, _ in scans:
        firsts.append(start + round(at) if period else now)
        at += next(slot) * squeeze if period else 0
    return firsts


def port_change_time(plan: BusPlan, *, after_broadcast: bool = False) -> int:
    """The most that a change of baud rate or format adds to a request, or 0 where none is made."""
    profiles = {device.profile for device in plan.devices.values()}
    ports = [device_port(plan.bus, plan.port, profile.device) for profile in profiles]
    if len({(port.baud, port.format) for port in ports}) < 2:
        return 0
    silence = max(silences(port.baud, port.character_bits)[2] for port in ports if port.baud)
    change = _NEGOTIATION if "://" in plan.bus.port else _PORT_CHANGE
    return silence + change + _ADAPTER_DELAY * after_broadcast


def fit_watchdogs(plan: BusPlan) -> BusPlan:
    """The bus with its feeds, and with a shorter timeout if it needs one and none was given."""
    if not any(device.profile.feed for device in plan.devices.values()):
        return plan
    timeouts = [plan.bus.timeout] if plan.bus.timeout else [None, *_WATCHDOG_TIMEOUTS]
    while True:
        plan = plan._replace(bus=replace(plan.bus, timeout=timeouts.pop(0)))
        try:
            return plan._replace(feeds=_feed_periods(plan))
        except ValueError:
            if not timeouts:
                raise


def _feed_periods(plan: BusPlan) -> dict[Request, int]:
    """Raises ValueError where a watchdog cannot be kept fed.

    A feed goes ahead of everything, but cannot interrupt a transaction.
    """
    bus, longest = plan.bus, 0
    for profile in {device.profile for device in plan.devices.values()}:
        timeout = nanoseconds(profile.device.timeout or bus.timeout or DEFAULT_TIMEOUT)
        reads = plan_reads(profile.first_view.polled, profile.limits, profile.costs).reads
        wire = max((profile.costs.time(read.request) for read in reads), default=0)
        # After a timeout the line is left to drain, for longest where replies have no address.
        drain = timeout // 4 if profile.protocol.replies_name_unit else timeout + wire
        longest = max(longest, timeout + wire + drain)
    feeds = [(d, d.profile.feed.to(d.id)) for d in plan.devices.values() if d.profile.feed]
    longest += sum({feed: device.profile.costs.time(feed) for device, feed in feeds}.values())
    longest += (len({feed for _, feed in feeds}) + 1) * port_change_time(plan, after_broadcast=True)
    periods: dict[Request, int] = {}
    for device, feed in feeds:
        if watchdog := device.profile.device.watchdog:
            time = nanoseconds(watchdog.time)
            if longest > 0.85 * time:
                raise ValueError(
                    f"device {quote(device.name)}: watchdog: a silent unit can hold bus "
                    f"{quote(bus.name)} for {longest / 1e9:.2f} s, too long to keep a watchdog "
                    f"of {time / 1e9:g} s fed; lengthen its time, or shorten the bus's timeout"
                )
            period = min(time // 3, (time - longest) * 2 // 3)
            periods[feed] = min(period, periods.get(feed, period))
    return periods
