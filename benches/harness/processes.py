"""The processes of a trial, and what the operating system says that they use."""

import ctypes
import json
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harness.cases import Case
from harness.setup import BUILD

_LIBC = ctypes.CDLL(None)
_PR_SET_PDEATHSIG = 1
_FRAMINGS = {"modbus-rtu": "rtu", "modbus-tcp": "mbap", "nudam": "nudam", "pclink": "pclink"}


class TrialFailed(Exception):
    """The contender could not do the case."""


@contextmanager
def running(command: list, **options: Any) -> Iterator[subprocess.Popen]:
    """A child that outlives neither the block nor the harness."""
    with subprocess.Popen(
        [str(part) for part in command],
        preexec_fn=lambda: _LIBC.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)),
        **options,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def cpu_seconds(pid: int) -> float:
    """User and system time of all the process's threads."""
    clock = ctypes.c_int()
    if _LIBC.clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise ProcessLookupError(pid)
    return time.clock_gettime(clock.value)


def others_user_seconds(*pids: int) -> float:
    """User time of everything but these. Kernel threads, which carry their bytes, have none."""
    ticks = sum(map(int, Path("/proc/stat").read_text().split()[1:3]))
    for pid in pids:
        ticks -= int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11])
    return ticks / os.sysconf("SC_CLK_TCK")


def stolen_seconds() -> float:
    """Time in which a virtual machine had work, and its host ran something else."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def peak_megabytes(pid: int) -> float:
    peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    if not peak:
        raise ProcessLookupError(pid)
    return int(peak[1]) * 1024 / 1e6


def last_line(log: str) -> str:
    """The cause, from a traceback or a C program's complaint."""
    lines = [line.strip(" |") for line in log.splitlines() if re.search(r"[A-Za-z]", line)]
    return lines[-1][:200] if lines else ""


class Responder:
    """The harness's end of native/responder/main.c."""

    def __init__(self, process: subprocess.Popen) -> None:
        self._process = process
        self.pid = process.pid
        self.ports: list[str] = self._read()

    def status(self) -> dict[str, int]:
        return self._ask(b"s")

    def open_window(self) -> None:
        self._ask(b"o")

    def close_window(self) -> dict[str, Any]:
        return self._ask(b"c")

    def _ask(self, command: bytes) -> Any:
        self._process.stdin.write(command)
        self._process.stdin.flush()
        return self._read()

    def _read(self) -> Any:
        line = self._process.stdout.readline()
        if not line.endswith(b"\n"):
            raise TrialFailed("the responder stopped")
        return json.loads(line)


@contextmanager
def responding(case: Case) -> Iterator[Responder]:
    command = [BUILD / "responder", _FRAMINGS[case.protocol], case.buses, case.registers, case.baud]
    flags = {"dead": case.dead_quarter, "km6050": case.sync_every, "arrivals": case.watch_timing}
    flags["floats"] = case.points == "floats"
    command += [flag for flag, wanted in flags.items() if wanted]
    with running(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield Responder(process)
