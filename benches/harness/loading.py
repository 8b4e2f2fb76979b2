"""Loading and planning large sites of scattered points."""

import json
import random
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness.processes import TrialFailed, last_line
from harness.setup import PYTHON, Setup

TITLE = "Loading and planning scattered points"
SIZES = (10_000, 100_000)
# The file format, and the points a device; None puts all on one device.
SHAPES = {
    "TOML, 100 points a device": ("toml", 100),
    "CSV, 100 points a device": ("csv", 100),
    "TOML, one device": ("toml", None),
    "CSV, one device": ("csv", None),
}
_TABLES = ("holding", "input", "coil", "discrete")
_KEYS = ("name", "table", "address", "type", "scale", "units")


def row_name(shape: str, size: int) -> str:
    return f"{shape}, {size:,} points"


def write_site(folder: Path, shape: str, size: int) -> Path:
    form, share = SHAPES[shape]
    chance = random.Random(size)
    folder.mkdir()
    lines = []
    for device in range(size // (share or size)):
        bus, unit = divmod(device, 16)
        if not unit:
            lines += ["[[bus]]", f'name = "bus{bus}"', f'port = "/dev/ttyUSB{bus}"']
        lines += ["[[bus.device]]", f'name = "device{device}"', f"unit = {unit + 1}"]
        points = _points(chance, share or size)
        if form == "csv":
            rows = [_KEYS, *([str(point.get(key, "")) for key in _KEYS] for point in points)]
            (folder / f"{device}.csv").write_text("".join(",".join(row) + "\n" for row in rows))
            lines.append(f'points = "{device}.csv"')
        else:
            lines += ["points = [", *(f"  {{ {_inline(point)} }}," for point in points), "]"]
    (folder / "site.toml").write_text("\n".join(lines) + "\n")
    return folder / "site.toml"


def time_loading(site: Path, size: int, setup: Setup) -> dict[str, float]:
    figures = run_on_site("loading", site, setup)
    if figures["points"] != size:
        raise TrialFailed(f"loaded {figures['points']} of {size} points")
    return figures


def run_on_site(module: str, site: Path, setup: Setup) -> Any:
    """What a module of contenders/ prints, in a fresh process."""
    command = [PYTHON, "-P", "-m", f"contenders.{module}", site]
    done = subprocess.run(command, env=setup.environment, capture_output=True, text=True)
    if done.returncode:
        raise TrialFailed(last_line(done.stderr))
    return json.loads(done.stdout)


def _points(chance: random.Random, count: int) -> Iterator[dict[str, Any]]:
    """At random even addresses of all four tables, with about 20 addresses a point if they fit."""
    pairs = min(count * 10 // len(_TABLES), 0x8000)
    for number, place in enumerate(chance.sample(range(pairs * len(_TABLES)), count)):
        table, pair = divmod(place, pairs)
        point = {"name": f"point{number}", "table": _TABLES[table], "address": 2 * pair}
        if table < 2:
            point["type"] = chance.choice(("u16", "i16", "u32", "f32"))
            point["scale"] = chance.choice((1, 0.1, 0.01))
            point["units"] = chance.choice(("V", "A", "kW", "bar"))
        yield point


def _inline(point: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {json.dumps(value)}" for key, value in point.items())
