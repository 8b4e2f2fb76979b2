"""Runs a case: every row once, then every row again, so that drift falls on all alike."""

import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import fleet, loading, maps
from harness.cases import POLLING
from harness.processes import TrialFailed
from harness.results import MOST_STOLEN, is_sound
from harness.setup import BUILD, Setup
from harness.trial import Figures, run_trial

TITLES = {case.name: case.title for case in POLLING} | {
    "fleet": fleet.TITLE,
    "loading": loading.TITLE,
    "maps": maps.TITLE,
}
_PROGRESS = ("rate", "cpu_us", "cores", "responder_cores", "other_cores", "total_s", "start_s")
_PROGRESS += ("stored", "memory_mb", "loop_p99_ms", "stolen_cores")
_TRIES = 3


def run_case(name: str, setup: Setup, args: Namespace) -> dict[str, dict]:
    """The case's rows; none if it has none of the chosen contenders."""
    for case in POLLING:
        if case.name == name:
            trials = {
                contender: partial(run_trial, case, contender, setup, args.seconds, args.loop)
                for contender in case.contenders
                if contender in args.contenders
            }
            rounds = min(args.rounds, case.most_rounds or args.rounds)
            return _alternate(name, trials, rounds, setup.missing)
    if "kisanbus" not in args.contenders:
        return {}
    with TemporaryDirectory(dir=BUILD) as folder:
        if name == "maps":
            trials = {kind: partial(maps.cost_map, kind, Path(folder), setup) for kind in maps.MAPS}
            return _alternate(name, trials, 1, {})
        if name == "fleet":
            trials = {
                row: partial(fleet.time_fleet, row, Path(folder), setup) for row in fleet.FORMS
            }
            return _alternate(name, trials, args.rounds, {})
        trials = {}
        for shape in loading.SHAPES:
            for size in loading.SIZES:
                site = loading.write_site(Path(folder, str(len(trials))), shape, size)
                row = loading.row_name(shape, size)
                trials[row] = partial(loading.time_loading, site, size, setup)
        return _alternate(name, trials, args.rounds, {})


def _undisturbed(case: str, row: str, trial: Callable[[], Figures]) -> Figures:
    """Repeats a trial while the host takes the cores away. One that we fail always counts."""
    tried = []
    for _ in range(_TRIES):
        tried.append(figures := trial())
        has_failed = not is_sound(case, {"rows": {row: {"rounds": [figures]}}})
        if has_failed or figures.get("stolen_cores", 0) <= MOST_STOLEN:
            return figures
    return min(tried, key=lambda figures: figures["stolen_cores"])


def _alternate(
    case: str, trials: dict[str, Callable[[], Figures]], rounds: int, missing: dict[str, str]
) -> dict[str, dict]:
    rows = {row: {"error": missing[row]} if row in missing else {"rounds": []} for row in trials}
    for number in range(rounds):
        for row in list(trials)[:: -1 if number % 2 else 1]:
            if "error" in rows[row]:
                continue
            try:
                figures = _undisturbed(case, row, trials[row])
            except TrialFailed as error:
                outcome = str(error)
                rows[row] = {"error": outcome}
            else:
                rows[row]["rounds"].append(figures)
                outcome = "  ".join(f"{k} {figures[k]:,.2f}" for k in _PROGRESS if k in figures)
            print(f"{case} {number + 1}/{rounds}  {row:<17} {outcome}", file=sys.stderr)
    return rows
