"""Polls devices whose values are known while the simulator mixes every fault that it can cause.

Exits with status 1 on a wrong value, a write that nobody asked for or whose outcome is misreported,
a starved or stuck device, or growth in memory, descriptors, threads or tasks. Two processes do half
of the transactions each. Linux only: it reads /proc.
"""

import argparse
import os
import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from soaking.run import soak

HALVES = (0, 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--transactions", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    print("process transactions     MB  descriptors  threads  tasks", flush=True)
    traces = Path(tempfile.mkdtemp(prefix="kisanbus-soak-"))
    each = partial(soak, total=args.transactions // len(HALVES), seed=args.seed, traces=traces)
    with ProcessPoolExecutor(len(HALVES)) as processes:
        reports = list(processes.map(each, HALVES))

    done, times = sum(report.transactions for report in reports), os.times()
    print(
        f"\n{done:,} transactions in {max(report.seconds for report in reports):.0f} s,"
        f" with {times.children_user + times.children_system:.0f} s of processor time"
    )
    for title in ("caused", "faults", "seen"):
        counts = sum((getattr(report, title) for report in reports), Counter[str]())
        print(f"{title}:", ", ".join(f"{name} {count:,}" for name, count in counts.most_common()))
    failures = sum((report.failures for report in reports), Counter[tuple[str, str]]())
    for (check, device), count in sorted(failures.items()):
        print(f"FAILED: {check}: {device}: {count:,}")
    if failures:
        print(f"each bus's frames are in {traces}; look for FAILED")
    else:
        shutil.rmtree(traces)
        print("passed: no wrong value, no unrequested write, no starved device, no growth")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
