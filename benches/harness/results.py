"""The results file. A case's entry comes whole from one run, so its ratios are within that run."""

import json
from pathlib import Path
from statistics import median
from typing import Any

FORMAT = 1
# Cores that a virtual machine's host may take during a trial.
MOST_STOLEN = 0.1

# "title", "date", "machine", "versions", "loop", "seconds", and "rows". A row is a contender, or
# a variant of the case. It has "rounds", a list of figures, or "error", why it could not run.
Entry = dict[str, Any]


def read_results(path: Path) -> dict[str, Entry]:
    if not path.exists():
        return {}
    stored = json.loads(path.read_text())
    return stored["cases"] if stored.get("format") == FORMAT else {}


def store_case(path: Path, name: str, entry: Entry) -> None:
    cases = read_results(path) | {name: entry}
    draft = path.with_suffix(".part")
    draft.write_text(json.dumps({"format": FORMAT, "cases": cases}, indent=1) + "\n")
    draft.replace(path)


def series(entry: Entry, row: str, figure: str) -> list[float]:
    """A figure in each round; empty if the row did not run."""
    rounds = entry["rows"].get(row, {}).get("rounds", [])
    return [figures[figure] for figures in rounds if figure in figures]


def middle(entry: Entry, row: str, figure: str) -> float | None:
    values = series(entry, row, figure)
    return median(values) if values else None


def problems(entry: Entry, row: str) -> list[str]:
    """Where the row's samples were not exactly the responder's replies."""
    counts = {
        "wrong values": sum(series(entry, row, "wrong")),
        "replies without a sample": sum(map(abs, series(entry, row, "unmatched"))),
        "failed reads": 0 if series(entry, row, "unit_kept") else sum(series(entry, row, "failed")),
        "broadcasts that missed a bus": sum(series(entry, row, "partial_broadcasts")),
    }
    return [f"{count:,} {what}" for what, count in counts.items() if count]


def is_sound(case: str, entry: Entry) -> bool:
    """Whether kisanbus ran, kept t3.5, and gave exactly the right sample for every reply."""
    ours = [
        row
        for row in entry["rows"]
        if row.startswith("kisanbus") or case in ("fleet", "loading", "maps")
    ]
    return not any(
        "error" in entry["rows"][row]
        or problems(entry, row)
        or any(series(entry, row, "short_silences"))
        for row in ours
    )
