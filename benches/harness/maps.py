"""The wire time of scattered register maps at 9600 baud: the planner beside simpler rules.

Nothing is sent. One formula, which is not the planner's, costs every plan.
"""

import random
from pathlib import Path
from statistics import mean

from harness.loading import run_on_site
from harness.processes import TrialFailed
from harness.setup import Setup

TITLE = "Wire time of scattered maps at 9600 baud"
GAPS = (0, 4, 16, 64)
ONE_BY_ONE = "one request a point"
# How many points, and the range of the gap before each, in registers, as (weight, least, most).
MAPS = {
    "Dense: 100 points, gaps of 0-6": (100, [(1, 0, 6)]),
    "Clustered: 100 points, in runs 20-300 apart": (100, [(7, 0, 3), (1, 20, 300)]),
    "Scattered: 100 points, gaps of 0-30": (100, [(1, 0, 30)]),
    "Sparse: 30 points, gaps of 0-120": (30, [(1, 0, 120)]),
}
_DRAWS = 50
_CHARACTER = 11 / 9600
_TURNAROUND = 0.005

# Address and count: of a point, or of a read.
Runs = list[tuple[int, int]]


def greedy_name(gap: int) -> str:
    return f"greedy, gap {gap}"


def wire_ms(reads: Runs) -> float:
    """Each read is 8 characters, t3.5, the device's turnaround, the reply and t3.5."""
    return 1e3 * sum((8 + 5 + 2 * count + 7) * _CHARACTER + _TURNAROUND for _, count in reads)


def merge_greedily(points: Runs, gap: int) -> Runs:
    reads = points[:1]
    for address, width in points[1:]:
        first, count = reads[-1]
        if address - first - count <= gap and address + width - first <= 125:
            reads[-1] = (first, address + width - first)
        else:
            reads.append((address, width))
    return reads


def cost_map(name: str, folder: Path, setup: Setup) -> dict[str, float]:
    """Milliseconds a scan for each rule, as the mean over random maps of one kind."""
    chance = random.Random(name)
    maps = [_draw(chance, *MAPS[name]) for _ in range(_DRAWS)]
    (folder / "maps.toml").write_text(_site_text(maps))
    plans = run_on_site("planning", folder / "maps.toml", setup)
    for points, reads in zip(maps, plans, strict=True):
        for address, width in points:
            if not any(at <= address <= at + size - width and size <= 125 for at, size in reads):
                raise TrialFailed(f"no lawful read covers address {address}")
    rules = {"kisanbus": plans, ONE_BY_ONE: maps}
    rules |= {greedy_name(gap): [merge_greedily(points, gap) for points in maps] for gap in GAPS}
    return {rule: mean(map(wire_ms, each)) for rule, each in rules.items()}


def _draw(chance: random.Random, count: int, gaps: list[tuple[int, int, int]]) -> Runs:
    points, end = [], 0
    for _, least, most in chance.choices(gaps, [weight for weight, _, _ in gaps], k=count):
        points.append((end + chance.randint(least, most), chance.choice((1, 2))))
        end = sum(points[-1])
    return points


def _site_text(maps: list[Runs]) -> str:
    lines = ["[[bus]]", 'name = "line"', 'port = "/dev/ttyUSB0"', "baud = 9600"]
    for unit, points in enumerate(maps, 1):
        lines += ["[[bus.device]]", f'name = "map{unit}"', f"unit = {unit}", "points = ["]
        lines += [
            f'{{ name = "r{at}", table = "holding", address = {at}, type = "u{16 * width}" }},'
            for at, width in points
        ]
        lines.append("]")
    return "\n".join(lines) + "\n"
