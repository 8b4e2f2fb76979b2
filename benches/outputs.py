"""How many samples and values a second each output takes, and SQLite's memory over time.

    python benches/outputs.py [--quick]

Made-up samples go through `Outputs` as fast as the output takes them, so none is dropped. The time
runs from the first sample until the last is written, or acknowledged by the broker. The brokers
run on loopback, on the same cores.
"""

import argparse
import itertools
import os
import platform
import random
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import anyio

from kisanbus import Bus, Device, Engine, Point, Sample, Site
from kisanbus.outputs import Outputs

BUSES, UNITS = 64, 16
# The title, the values in a sample, and how to make them.
SHAPES = [
    ("1 point", 1, lambda r: {"flow": round(r.uniform(0, 100), 2)}),
    ("16 points", 16, lambda r: {f"ai{n}": round(r.uniform(0, 10), 4) for n in range(16)}),
    ("a list of 125", 125, lambda r: {"raw": [r.randrange(65536) for _ in range(125)]}),
]
SQLITE_TARGET = 200_000


class Source(Engine):
    """Gives scans of 1,024 devices for some seconds, pausing while the output has enough."""

    def __init__(self, shape, seconds):
        _, self.width, make = shape
        chance = random.Random(1)
        # Enough different values that Parquet's dictionaries do not flatter it.
        self.values = itertools.cycle([make(chance) for _ in range(8191)])
        points = [
            Point(name=name, table="input", address=address, units="V")
            for address, name in enumerate(make(chance))
        ]
        buses = [
            Bus(
                name=f"line{bus}",
                port=f"tcp://127.0.0.1:{20000 + bus}",  # never opened
                devices=[
                    Device(name=f"meter{bus}-{unit}", unit=unit + 1, points=points)
                    for unit in range(UNITS)
                ],
            )
            for bus in range(BUSES)
        ]
        super().__init__(Site(buses=buses))
        self.names = [(bus.name, device.name) for bus in buses for device in bus.devices]
        self.seconds = seconds
        self.backlog = None
        self.memory = []

    async def batches(self):
        started = time.perf_counter()
        most = max(2048, 150_000 // (self.width + 8))
        offsets = [timedelta(microseconds=n) for n in range(len(self.names))]
        while (elapsed := time.perf_counter() - started) < self.seconds:
            if elapsed >= self.seconds * len(self.memory) / 5:
                self.memory.append((elapsed, resident_megabytes()))
            now = datetime.now(UTC)
            yield [
                Sample(now + offset, bus, device, values, {})
                for (bus, device), offset, values in zip(
                    self.names, offsets, self.values, strict=False
                )
            ]
            while self.backlog() > most:
                await anyio.sleep(0.002)
        self.memory.append((elapsed, resident_megabytes()))


def resident_megabytes():
    status = Path("/proc/self/statm")
    if status.exists():
        return int(status.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())])) * 1024 / 1e6


async def measure(target, shape, seconds):
    """Samples a second, samples in all, and the memory over time."""
    source = Source(shape, seconds)
    outputs = Outputs(source, [target])

    def stats():
        return next(iter(outputs.stats().values()))

    # What Parquet counts as waiting includes its open file, which needs no pause.
    worker = outputs._workers[0]
    parquet = target.startswith("parquet")
    source.backlog = lambda: worker._queued if parquet else stats().waiting
    async with outputs:
        started = time.perf_counter()
        await outputs.run()
    elapsed = time.perf_counter() - started
    if stats().dropped or stats().waiting:
        sys.exit(f"{target} did not take every sample: {stats()}")
    return stats().offered / elapsed, stats().offered, source.memory


@contextmanager
def broker(name, folder):
    """The port of a broker on loopback, or None if it is not installed."""
    program = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if not program:
        print(f"{name} is not installed, so its output is left out", file=sys.stderr)
        yield None
        return
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    config = folder / f"{name}.conf"
    if name == "mosquitto":
        config.write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        )
    else:
        config.write_text(f'listen: "127.0.0.1:{port}"\njetstream {{ store_dir: "{folder}" }}\n')
    with subprocess.Popen([program, "-c", config], stderr=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.02)
            yield port
        finally:
            process.kill()


def run(target, shape, seconds):
    """As `measure`, in a folder of its own, and with the bytes that it left there."""
    with tempfile.TemporaryDirectory() as folder:
        result = anyio.run(measure, target.format(folder), shape, seconds)
        return *result, sum(p.stat().st_size for p in Path(folder).rglob("*") if p.is_file())


def print_rates(targets, seconds, rounds):
    print("| Output | Sample | Samples/s | Values/s | Spread | Against `jsonl` | Bytes a value |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for shape in SHAPES:
        title, width, _ = shape
        results = {name: [] for name in targets}
        for _, (name, target) in itertools.product(range(rounds), targets.items()):
            results[name].append(run(target, shape, seconds))
        medians = {name: statistics.median(r[0] for r in runs) for name, runs in results.items()}
        for name, runs in results.items():
            rate, rates = medians[name], [r[0] for r in runs]
            spread = f"±{(max(rates) - min(rates)) / 2 / rate:.0%}" if rounds > 1 else ""
            size = "" if "://" in targets[name] else f"{runs[0][3] / runs[0][1] / width:.1f}"
            print(
                f"| `{name}` | {title} | {rate:,.0f} | {rate * width:,.0f} | {spread} "
                f"| {rate / medians['jsonl']:.2f} | {size} |",
                flush=True,
            )


def print_memory(seconds):
    rate, samples, memory, size = run("sqlite:{}/out.db", SHAPES[1], seconds)
    values = rate * SHAPES[1][1]
    print(
        f"SQLite for {seconds:g} s: {samples * SHAPES[1][1]:,} values in {size / 1e6:,.0f} MB, at "
        f"{values:,.0f} a second, {values / SQLITE_TARGET:.1f} times the target of "
        f"{SQLITE_TARGET:,}.\n"
    )
    print("| After |", " | ".join(f"{elapsed:.0f} s" for elapsed, _ in memory), "|")
    print("|---|" + "--:|" * len(memory))
    print("| Resident memory |", " | ".join(f"{mb:.0f} MB" for _, mb in memory), "|\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one short round")
    quick = parser.parse_args().quick
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print_memory(5 if quick else 30)  # first, before other outputs' libraries take memory

    targets = {name: f"{name}:{{}}/out" for name in ("jsonl", "csv", "influx", "sqlite", "parquet")}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if port := stack.enter_context(broker("mosquitto", folder)):
            targets["mqtt"] = f"mqtt://127.0.0.1:{port}"
        if port := stack.enter_context(broker("nats-server", folder)):
            targets["nats"] = f"nats://127.0.0.1:{port}?spool={{}}/spool"
        print_rates(targets, *((0.4, 1) if quick else (1.5, 3)))


if __name__ == "__main__":
    main()
