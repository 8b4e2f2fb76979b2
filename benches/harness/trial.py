"""One contender polling one fresh responder: start, warm-up, window, and the checks."""

import json
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from contenders.job import Job
from contenders.tally import (
    DELAYS,
    DROPPED,
    FAILED,
    GOOD,
    SIZE,
    STARTED,
    WAITING,
    WRITE_TIME,
    WRITES,
    WRONG,
    map_tally,
)

from harness import timing
from harness.cases import NATIVE, STORING, UNITS, Case
from harness.processes import (
    Responder,
    TrialFailed,
    cpu_seconds,
    last_line,
    others_user_seconds,
    peak_megabytes,
    responding,
    running,
    stolen_seconds,
)
from harness.setup import BUILD, PYTHON, Setup
from harness.sites import write_site
from harness.values import expected_values

_START_LIMIT = 60
_DRAIN_LIMIT = 2

Figures = dict[str, float]


class _Reading(NamedTuple):
    time: float
    cpu: float
    responder_cpu: float
    other_cpu: float
    stolen: float
    tally: memoryview


def run_trial(case: Case, contender: str, setup: Setup, seconds: float, loop: str) -> Figures:
    """Raises TrialFailed. The contender's messages are left in benches/build/logs/."""
    log = BUILD / "logs" / f"{case.name}-{contender}.log"
    log.parent.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=BUILD) as name, responding(case) as responder, log.open("w") as out:
        folder = Path(name)
        (folder / "tally").write_bytes(bytes(SIZE))
        command = _command(case, contender, responder.ports, folder, loop)
        launched = time.monotonic()
        with running(command, env=setup.environment, stdout=out, stderr=out) as process:
            try:
                tally = map_tally(folder / "tally")
                if contender == "kisanbus-sqlite":
                    # A new recording first stores the names of every device's points.
                    case = case._replace(warm_up=case.warm_up + 8 / seconds)
                figures = _measure(case, process, responder, tally, launched, seconds)
                if contender in STORING:
                    figures |= _read_back(case, contender, process, folder, setup, figures)
                return figures
            except ProcessLookupError:
                cause = last_line(log.read_text(errors="replace"))
                raise TrialFailed(cause or f"exit status {process.wait()}") from None


def _command(case: Case, contender: str, ports: list[str], folder: Path, loop: str) -> list:
    if contender in NATIVE:
        return [BUILD / contender, folder / "tally", case.registers, case.baud, *ports]
    site = write_site(folder, case, ports, named=contender == "kisanbus-named")
    stores = contender in STORING
    # The peers read registers, and scale nothing.
    as_read = case if contender.startswith("kisanbus") else case._replace(points="list")
    job = Job(
        contender=contender,
        loop=loop,
        tally=str(folder / "tally"),
        site=str(site),
        ports=ports,
        baud=case.baud,
        registers=case.registers,
        pipeline=case.pipeline,
        every=case.every,
        awaited=case.awaited,
        watch_loop=case.watch_timing or (stores and not case.every),
        target=f"{contender.removeprefix('kisanbus-')}:{folder / 'stored'}" if stores else "",
        writes=case.writes,
        expected=[] if stores else expected_values(as_read),
    )
    (folder / "job.json").write_text(json.dumps(job._asdict()))
    return [PYTHON, "-P", "-m", "contenders", folder / "job.json"]


def _measure(
    case: Case,
    process: subprocess.Popen,
    responder: Responder,
    tally: memoryview,
    launched: float,
    seconds: float,
) -> Figures:
    def read() -> _Reading:
        clocks = time.monotonic(), cpu_seconds(process.pid), cpu_seconds(responder.pid)
        counts = memoryview(tally.tobytes()).cast("Q")
        others = others_user_seconds(process.pid, responder.pid)
        return _Reading(*clocks, others, stolen_seconds(), counts)

    polling_at = _await_polling(case, process, responder, tally)
    time.sleep(case.warm_up * seconds)
    responder.open_window()
    before = read()
    time.sleep(max(case.window * seconds, 3 * case.every * case.watch_timing))
    after = read()
    report = responder.close_window()
    memory = peak_megabytes(process.pid)

    # The responder now answers nothing, so every reply that it ever sent should become a sample.
    limit = time.monotonic() + _DRAIN_LIMIT

    def unmatched() -> int:
        return report["all_polls"] - tally[GOOD] - tally[WRONG] - tally[DROPPED]

    while unmatched() > 0 and time.monotonic() < limit:
        time.sleep(0.01)
    figures = _rates(case, before, after, report)
    figures |= {
        "memory_mb": memory,
        "all_polls": report["all_polls"],
        "unmatched": unmatched(),
        "dropped": tally[DROPPED],
        "backlog": after.tally[WAITING],
        "dropped_share": tally[DROPPED] / max(1, report["all_polls"]),
        "wrong": tally[WRONG],
        "failed": after.tally[FAILED],
    }
    if not case.idle:
        figures["start_s"] = polling_at - launched
    return figures | _timings(case, before, after, report)


def _read_back(
    case: Case,
    contender: str,
    process: subprocess.Popen,
    folder: Path,
    setup: Setup,
    figures: Figures,
) -> Figures:
    """End the contender, and compare what it has stored with what the responder sent."""
    process.terminate()
    if process.wait(_START_LIMIT):
        raise ProcessLookupError(process.pid)
    arguments = [contender.removeprefix("kisanbus-"), folder / "stored", case.name]
    command = [PYTHON, "-P", "-m", "harness.stored", *arguments]
    printed = subprocess.run(command, env=setup.environment, stdout=subprocess.PIPE, check=True)
    stored, wrong = map(int, printed.stdout.split())
    share = stored / figures["all_polls"]
    rate = figures["replies"] * min(1, share)
    return {
        "stored": share,
        "wrong": wrong,
        "unmatched": figures["all_polls"] - stored - figures["dropped"],
        "rate": rate,
        "cpu_us": figures["cores"] / rate * 1e6,
    }


def _await_polling(
    case: Case, process: subprocess.Popen, responder: Responder, tally: memoryview
) -> float:
    """When the last bus had its first poll."""
    limit = time.monotonic() + _START_LIMIT
    while process.poll() is None:
        status = responder.status()
        if tally[STARTED] and (
            case.idle or (status["all_polled_at"] and tally[GOOD] + tally[WRONG])
        ):
            return status["all_polled_at"] / 1e9
        if time.monotonic() > limit:
            raise TrialFailed(
                f"polled {status['polled_buses']} of {case.buses} buses in {_START_LIMIT} s"
            )
        time.sleep(0.05)
    raise ProcessLookupError(process.pid)


def _rates(case: Case, before: _Reading, after: _Reading, report: dict[str, Any]) -> Figures:
    elapsed = after.time - before.time
    counted = sum(report["polls"]) * 1e9 / (report["closed"] - report["opened"])
    seen = (after.tally[GOOD] - before.tally[GOOD]) / elapsed
    cores = (after.cpu - before.cpu) / elapsed
    figures = {
        "cores": cores,
        "responder_cores": (after.responder_cpu - before.responder_cpu) / elapsed,
        "other_cores": max(0, (after.other_cpu - before.other_cpu) / elapsed),
        "stolen_cores": (after.stolen - before.stolen) / elapsed,
        "replies": counted,
        "polls": sum(report["polls"]),
        "other_requests": report["others"],
    }
    if case.idle:
        return figures
    # Replies that pile up short of the application are not transactions done.
    rate = min(counted, seen)
    if not rate:
        raise TrialFailed("no good sample in the window")
    return figures | {"rate": rate, "cpu_us": cores / rate * 1e6}


def _timings(case: Case, before: _Reading, after: _Reading, report: dict[str, Any]) -> Figures:
    figures = {}
    if report["silences"]:
        figures |= {
            "line_use": report["line_time"] / (report["closed"] - report["opened"]) / case.buses,
            "silences": report["silences"],
            "short_silences": report["short_silences"],
            "shortest_silence_ms": report["shortest_silence"] / 1e6,
            "responder_lag_median_ms": report["lag_median"] / 1e6,
            "responder_lag_p99_ms": report["lag_p99"] / 1e6,
        }
    if case.watch_timing:
        window = (report["closed"] - report["opened"]) / 1e9
        figures |= timing.lateness(report["arrivals"], case.every, case.buses * len(UNITS), window)
    ticks = zip(before.tally[DELAYS:], after.tally[DELAYS:], strict=True)
    if any(delays := [late - early for early, late in ticks]):
        figures |= timing.loop_delay(delays)
    if writes := after.tally[WRITES] - before.tally[WRITES]:
        figures["write_ms"] = (after.tally[WRITE_TIME] - before.tally[WRITE_TIME]) / writes / 1e6
    if case.sync_every:
        figures |= timing.skew(report["arrivals"], case.sync_every, case.buses)
    if case.dead_quarter:
        healthy, stricken = report["polls"]
        figures |= {"bus_kept": stricken / healthy, "unit_kept": stricken / healthy / 0.75}
    return figures
