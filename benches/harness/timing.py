"""Lateness, skew and loop delay, from the times that were recorded."""

import math
from collections import defaultdict
from itertools import accumulate, pairwise

from contenders.tally import DELAY_STEP

from harness.processes import TrialFailed

ON_TIME = 0.005

# Nanoseconds, bus and unit.
Arrivals = list[tuple[int, int, int]]


def percentile(values: list[float], share: float) -> float:
    return sorted(values)[math.ceil(share * len(values)) - 1]


def lateness(arrivals: Arrivals, period: float, devices: int, window: float) -> dict[str, float]:
    """Each device's grid has exactly the period, and runs through its most punctual scan.

    A scan that never came counts as not on time.
    """
    times = defaultdict(list)
    for time, bus, unit in arrivals:
        times[bus, unit].append((time - arrivals[0][0]) / 1e9)
    late, due = [], (devices - len(times)) * int(window / period)
    for own in times.values():
        steps = (max(1, round((later - earlier) / period)) for earlier, later in pairwise(own))
        slots = list(accumulate(steps, initial=0))
        offsets = [time - slot * period for time, slot in zip(own, slots, strict=True)]
        origin = min(offsets)
        late += [offset - origin for offset in offsets]
        due += max(slots[-1] + 1, int(window / period - ON_TIME))
    return {
        "on_time": sum(delay <= ON_TIME for delay in late) / due,
        "late_p99_ms": percentile(late, 0.99) * 1e3,
        "late_max_ms": max(late) * 1e3,
    }


def loop_delay(histogram: list[int]) -> dict[str, float]:
    totals = list(accumulate(histogram))

    def delay_ms(share: float) -> float:
        step = next(step for step, total in enumerate(totals) if total >= share * totals[-1])
        return (step + 1) * DELAY_STEP * 1e3

    return {"loop_p99_ms": delay_ms(0.99), "loop_max_ms": delay_ms(1)}


def skew(arrivals: Arrivals, period: float, buses: int) -> dict[str, float]:
    """The time from the first bus's broadcast to the last one's, in each round of a sync group."""
    rounds: list[dict[int, int]] = []
    previous = -math.inf
    for time, bus, _ in sorted(arrivals):
        if time - previous > period / 2 * 1e9 or bus in rounds[-1]:
            rounds.append({})
        rounds[-1][bus] = previous = time
    # The window's edges may cut the first and the last.
    rounds = rounds[1:-1]
    skews = [(max(r.values()) - min(r.values())) / 1e6 for r in rounds if len(r) == buses]
    if not skews:
        raise TrialFailed("no broadcast reached all the buses")
    return {
        "broadcasts": len(rounds),
        "partial_broadcasts": len(rounds) - len(skews),
        "skew_median_ms": percentile(skews, 0.5),
        "skew_p95_ms": percentile(skews, 0.95),
        "skew_max_ms": max(skews),
    }
