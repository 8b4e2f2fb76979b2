"""Polls devices whose values are known while the simulator mixes every fault that it can cause.

Exits with status 1 on a wrong value, a bus that does not recover, or growth in memory,
descriptors, threads or tasks. Linux only: it reads /proc.
"""

import argparse
import logging
import os
import random
import sys
import time
from collections import Counter
from typing import Any, NamedTuple

import anyio

import kisanbus
from kisanbus import Bus, Device, Point, Site
from kisanbus.simulator import Simulator

LINES = [
    ("serial", "modbus-rtu"),
    ("serial", "modbus-ascii"),
    ("serial", "nudam"),
    ("serial", "pclink"),
    ("tcp", "modbus-tcp"),
    ("tcp", "modbus-rtu"),
    ("udp", "modbus-tcp"),
    ("udp", "modbus-rtu"),
]
# "other_unit" forges a sound frame from the next unit. If that unit existed and were being asked
# just then, the forgery would be its reply in every respect, to any master.
UNITS = (1, 3, 5)
TIMEOUT = 0.04
CHANCE = 0.002
OUTAGE = 0.4
# What memory may grow by, in MB, between the first fifth of the run and its end.
SLACK = 5


class Usage(NamedTuple):
    megabytes: float
    descriptors: int
    threads: int
    tasks: int

    @classmethod
    def now(cls) -> "Usage":
        with open("/proc/self/statm") as statm:
            resident = int(statm.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        descriptors, threads = (len(os.listdir(f"/proc/self/{of}")) for of in ("fd", "task"))
        return cls(resident / 1e6, descriptors, threads, len(anyio.get_running_tasks()))


def make_site() -> Site:
    buses = []
    variants = [(transport, echo) for transport in ("native", "pyserial") for echo in (False, True)]
    for number, (kind, protocol, transport, echo) in enumerate(
        (*line, *variant) for line in LINES for variant in variants
    ):
        serial = kind == "serial"
        buses.append(
            Bus(
                name=f"{number}-{kind}-{protocol}-{transport}",
                port=f"/dev/ttyUSB{number}" if serial else f"{kind}://localhost:{5000 + number}",
                protocol=protocol,
                baud=115200 if serial else None,
                transport=transport,
                echo=echo and serial,
                pipeline=4 if echo and protocol == "modbus-tcp" else 1,
                timeout=TIMEOUT,
                devices=[make_device(f"{number}.{unit}", unit, protocol) for unit in UNITS],
            )
        )
    return Site(buses=buses)


def make_device(name: str, unit: int, protocol: str) -> Device:
    """Several requests whose replies have one shape, so that a swap would not be noticed."""
    if protocol == "nudam":
        return Device(name=name, unit=unit, every="0s", model="KM6412", checksum=True)
    points = [
        *(Point(name=f"run{at}", table="holding", address=at, count=20) for at in (0, 500)),
        *(Point(name=f"one{at}", table="holding", address=at) for at in (1000, 1004, 1500)),
        Point(name="scratch", table="holding", address=2000, poll=False),
    ]
    return Device(name=name, unit=unit, every="0s", points=points)


def set_faults(sim: Simulator, bus: Bus, seed: int) -> None:
    faults: list[tuple[str, dict[str, Any]]] = [
        *(("late", {"delay": TIMEOUT * times}) for times in (1.2, 2, 5)),
        *((kind, {}) for kind in ("no_reply", "dead", "junk_before", "junk_after", "busy")),
        *((kind, {}) for kind in ("bad_checksum", "too_short", "too_long", "other_unit")),
        ("pieces", {"gap": 0.017}),
    ]
    if bus.protocol == "modbus-tcp":
        faults += [(kind, {}) for kind in ("stale_id", "bare_header", "wrong_length")]
    if bus.port.startswith("tcp"):
        faults += [("exception", {"code": code}) for code in (0x0A, 0x0B)]
        faults += [
            ("dropped", {"probability": CHANCE / 4}),
            ("half_open", {"probability": CHANCE / 20}),
        ]
        sim.bus(bus.name).misbehave("keepalive", every=0.25)
    if bus.port.startswith("udp"):
        faults += [("doubled", {"probability": 10 * CHANCE})]
    for number, (kind, details) in enumerate(faults):
        sim.bus(bus.name).misbehave(
            kind, **{"probability": CHANCE, **details}, seed=100 * seed + number
        )
    if bus.protocol != "nudam":
        sim.device(bus.devices[1].name).misbehave("absent", address=1002)
        sim.device(bus.devices[2].name).misbehave("size_limit", registers=12)


class Soak:
    def __init__(self, sim: Simulator, engine: kisanbus.Engine, seed: int) -> None:
        self.sim, self.engine, self.chance = sim, engine, random.Random(seed)
        self.devices = [device for bus in sim.site.buses for device in bus.devices]
        self.right = {device.name: sim.device(device.name).values for device in self.devices}
        self.counts = Counter[str]()
        self.faults = Counter[str]()

    def wrong(self, what: object) -> None:
        self.counts["wrong values"] += 1
        print("WRONG:", what, file=sys.stderr)

    def transactions(self) -> int:
        return sum(bus.transactions for bus in self.engine.stats().buses.values())

    async def check_samples(self) -> None:
        async for sample in self.engine.samples():
            self.faults.update(sample.faults.values())
            for name, value in sample.values.items():
                if (value is None) != (name in sample.faults):
                    self.wrong(sample)
                elif value is not None:
                    self.counts["values checked"] += len(value) if isinstance(value, list) else 1
                    if value != self.right[sample.device][name]:
                        self.wrong((name, sample))

    async def write(self, name: str) -> None:
        """A write that is confirmed was carried out, and one that is known to fail was not."""
        handle, simulated = self.engine.device(name), self.sim.device(name)
        for number in range(1, 1 << 62):
            await anyio.sleep(0.2)
            value = number % 60_000
            try:
                await handle.write(scratch=value)
            except kisanbus.OutcomeUnknown:
                self.counts["writes of unknown outcome"] += 1
            except kisanbus.BusError:
                self.counts["writes refused or not sent"] += 1
            else:
                self.counts["writes confirmed"] += 1
                if simulated["scratch"] != value:
                    self.wrong(f"{name}: {value} was confirmed and not written")

    async def disturb(self) -> None:
        """Outages, cancelled requests and a blocked loop, in turn."""
        while True:
            bus, device = self.chance.choice(self.sim.site.buses), self.chance.choice(self.devices)
            self.sim.bus(bus.name).misbehave(
                self.chance.choice(["unplugged", "babble"]), duration=OUTAGE
            )
            self.sim.device(device.name).misbehave("dead", duration=2 * OUTAGE)
            with anyio.move_on_after(self.chance.uniform(0, 0.005)):
                try:
                    await self.engine.device(self.chance.choice(self.devices).name).read()
                except kisanbus.BusError:
                    self.counts["reads that failed"] += 1
            if self.chance.random() < 0.1:
                time.sleep(2 * OUTAGE)
            await anyio.sleep(2 * OUTAGE)

    async def watch(self, total: int) -> list[Usage]:
        """The least usage in each fifth of the run: ports that are being reopened come and go."""
        fifths = []
        print("transactions     MB  descriptors  threads  tasks")
        for fifth in range(1, 6):
            seen = [Usage.now()]
            while (done := self.transactions()) < total * fifth / 5:
                await anyio.sleep(0.25)
                # The simulator's own record of requests is not the engine's memory.
                for device in self.devices:
                    self.sim.device(device.name).clear_requests()
                seen.append(Usage.now())
            usage = Usage(
                seen[-1].megabytes,
                *(min(column) for column in list(zip(*seen[len(seen) // 2 :], strict=True))[1:]),
            )
            print(f"{done:12,} {usage[0]:6.1f} {usage[1]:12} {usage[2]:8} {usage[3]:6}", flush=True)
            fifths.append(usage)
        return fifths

    async def stuck(self) -> list[str]:
        """The devices that do not recover once all faults have ended."""
        for bus in self.sim.site.buses:
            self.sim.bus(bus.name).behave()
        waiting, before = set(self.right), self.engine.latest()
        with anyio.move_on_after(60):
            while waiting:
                await anyio.sleep(0.1)
                latest = self.engine.latest().items()
                waiting -= {
                    name for name, s in latest if not s.faults and s.time > before[name].time
                }
        return sorted(waiting)


async def soak(total: int, seed: int) -> int:
    site = make_site()
    with Simulator(site, paced=False) as sim:
        for number, bus in enumerate(site.buses):
            set_faults(sim, bus, 100 * seed + number)
        async with kisanbus.Engine(sim.site) as engine, anyio.create_task_group() as tasks:
            run = Soak(sim, engine, seed)
            tasks.start_soon(run.check_samples)
            async with anyio.create_task_group() as troubles:
                troubles.start_soon(run.disturb)
                for bus in site.buses:
                    if bus.protocol != "nudam":
                        troubles.start_soon(run.write, bus.devices[0].name)
                first, *_, last = await run.watch(total)
                troubles.cancel_scope.cancel()
            stuck = await run.stuck()
            engine.stop()
        caused = sum((Counter(sim.bus(bus.name).caused) for bus in site.buses), Counter[str]())

    stats = engine.stats()
    # A port that is out, or a unit that is being probed, moves the counts by a few.
    grown = [
        field
        for field, before, after, slack in zip(
            Usage._fields, first, last, (SLACK, 6, 1, 6), strict=True
        )
        if after > before + slack
    ]
    print(
        f"\n{run.transactions():,} transactions on {len(site.buses)} buses in {stats.uptime:.0f} s"
    )
    for title, counts in (
        ("caused", caused),
        ("faults reported", run.faults),
        ("seen", run.counts),
    ):
        print(f"{title}:", ", ".join(f"{name} {count:,}" for name, count in counts.most_common()))
    print(f"wrong values: {run.counts['wrong values']}")
    print(
        f"samples dropped: {stats.dropped}; stuck: {stuck or 'none'}; grown: {grown or 'nothing'}"
    )
    return int(bool(run.counts["wrong values"] or stuck or grown))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--transactions", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    sys.exit(anyio.run(soak, args.transactions, args.seed))
