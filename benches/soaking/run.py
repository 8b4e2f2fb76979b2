"""One engine against one simulator, and the checks on all that passes between them."""

import itertools
import logging
import random
import struct
import sys
import time
from collections import Counter, deque
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path

import anyio

import kisanbus
from kisanbus.simulator import Received, Simulator
from soaking import lasting, mixed
from soaking.traffic import Traffic
from soaking.usage import Usage

OUTAGE = 0.4
# Seconds for the engine to learn which devices are bad, before scans are counted.
LEARNING = 20
# However few the transactions, a run lasts this long, so that there are scans to count.
SHORTEST_RUN = 40
# A sound device beside a lasting trouble keeps this share of the scans of one with no trouble.
LEAST_SHARE = 0.9
# The most seconds that a device with passing faults may go without a good sample.
LONGEST_GAP = 30
# A sync round's write to a member's latch: 1 to holding register 5.
LATCH = bytes.fromhex("06 0005 0001")


@dataclass
class Report:
    transactions: int = 0
    seconds: float = 0
    caused: Counter[str] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    seen: Counter[str] = field(default_factory=Counter)
    # How often each device failed each check.
    failures: Counter[tuple[str, str]] = field(default_factory=Counter)


class Soak:
    def __init__(self, half: int, seed: int, folder: Path) -> None:
        seed = 2 * seed + half
        self.half, self.chance, self.report = half, random.Random(seed), Report()
        self.mixed = mixed.make_buses(half)
        self.troubles = lasting.Troubles(("native", "pyserial")[half])
        self.traffic = Traffic(folder, self.mixed)
        self.site = self.troubles.site_with(self.mixed)
        self.sim = sim = Simulator(self.site, paced=False)
        self.devices = {device.name: device for bus in self.site.buses for device in bus.devices}
        self.bus_of = {device.name: bus.name for bus in self.site.buses for device in bus.devices}
        self.busy = [device.name for bus in self.mixed for device in bus.devices]
        for name in self.devices:
            # A fault that never strikes, whose filter sees every request as it comes.
            sim.device(name).misbehave("dead", only=partial(self.check_request, name))
        for number, bus in enumerate(self.mixed):
            mixed.set_faults(sim, bus, 100 * seed + number)
        for step in self.troubles.steps:
            step(sim)
        sim.device(lasting.CONTROLLER)["pv"] = 123
        self.right = {name: sim.device(name).values for name in self.devices}
        # By device: the register and value of each write that the application asked for, and that
        # may still come. They are how a request ends.
        self.asked = {name: deque[bytes](maxlen=8) for name in self.devices}
        self.good = Counter[str]()
        self.good_at = dict.fromkeys(self.busy, time.monotonic())

    def fail(self, check: str, device: str, what: object, time: datetime | None = None) -> None:
        self.traffic.note(self.bus_of.get(device, ""), f"FAILED: {check}: {device}: {what}", time)
        device += f" (process {self.half + 1})"
        self.report.failures[check, device] += 1
        if self.report.failures[check, device] == 1:
            print(f"{check}: {device}: {what}", file=sys.stderr, flush=True)

    def check_request(self, name: str, request: Received) -> bool:
        if request.is_write:
            is_latch = request.data == LATCH and name in self.troubles.group.devices
            if not (is_latch or request.data.endswith(tuple(self.asked[name]))):
                self.fail("unrequested write", name, request)
        return False

    async def check_samples(self) -> None:
        report = self.report
        async for batch in self.engine.batches():
            now = time.monotonic()
            for sample in batch:
                right, faults = self.right[sample.device], sample.faults
                self.traffic.note_sample(sample)
                if faults:
                    report.faults.update(faults.values())
                else:
                    self.good[sample.device] += 1
                    self.good_at[sample.device] = now
                report.seen["points checked"] += len(sample.values)
                for name, value in sample.values.items():
                    expected = None if name in faults else right.get(name, value)
                    if value != expected:
                        what = f"{name} is {value}, not {expected}"
                        self.fail("wrong value", sample.device, what, sample.time)
            # Larger batches leave more of the processor to the simulator.
            await anyio.sleep(0.05)

    async def write(self, name: str, protocol: str) -> None:
        """A write that is confirmed was carried out, and one that is known to fail was not."""
        handle, simulated = self.engine.device(name), self.sim.device(name)
        for value in itertools.cycle(range(10_000, 60_000)):
            await anyio.sleep(0.5)
            ending = (
                b"2000,%04X" % value if protocol == "pclink" else struct.pack(">HH", 2000, value)
            )
            self.asked[name].append(ending)
            try:
                await handle.write(scratch=value)
            except kisanbus.OutcomeUnknown:
                self.report.seen["writes of unknown outcome"] += 1
                continue
            except kisanbus.BusError as error:
                self.report.seen["writes refused or not sent"] += 1
                if simulated["scratch"] == value:
                    self.fail("wrong outcome", name, f"{value} was written, yet: {error}")
            else:
                self.report.seen["writes confirmed"] += 1
                if simulated["scratch"] != value:
                    self.fail("wrong outcome", name, f"{value} was confirmed and not written")
            self.asked[name].pop()

    async def change_scale(self) -> None:
        """Moves a controller's decimal point at its panel, and then reads and writes by name."""
        name = lasting.CONTROLLER
        handle, panel = self.engine.device(name), self.sim.device(name)
        for turn in itertools.count():
            await anyio.sleep(3)
            panel["inp"], panel["sv2"] = 1 + turn % 2, 0
            self.report.seen["scales changed"] += 1
            try:
                if turn % 4 < 2:
                    wanted, got = 123, (await handle.read("pv"))["pv"]
                else:
                    self.asked[name].append(b"0302,%04X" % (100 * 10 ** (turn % 2)))
                    await handle.write(sv2=100)
                    wanted, got = 100, panel["sv2"]
            except kisanbus.BusError:
                self.report.seen["requests by name that failed"] += 1
            else:
                if got != wanted:
                    self.fail("wrong value", name, f"{got} for {wanted} after a change of scale")

    async def disturb(self) -> None:
        """Outages, cancelled requests and a blocked loop, in turn."""
        choice = self.chance.choice
        while True:
            bus = choice(self.mixed)
            self.sim.bus(bus.name).misbehave(choice(mixed.outages(bus)), duration=OUTAGE)
            self.sim.device(choice(self.busy)).misbehave("dead", duration=2 * OUTAGE)
            with anyio.move_on_after(self.chance.uniform(0, 0.005)):
                try:
                    await self.engine.device(choice(self.busy)).read()
                except kisanbus.BusError:
                    self.report.seen["requests by name that failed"] += 1
            if self.chance.random() < 0.03:
                time.sleep(2 * OUTAGE)
            await anyio.sleep(2 * OUTAGE)

    def transactions(self) -> int:
        return sum(bus.transactions for bus in self.engine.stats().buses.values())

    async def watch(self, total: int) -> None:
        """Runs until `total` transactions are done, and looks for growth and starvation."""
        fifths, learnt, start = [], None, time.monotonic()
        for fifth in range(1, 6):
            seen = [Usage.now()]
            end = start + SHORTEST_RUN * fifth / 5
            while (done := self.transactions()) < total * fifth / 5 or time.monotonic() < end:
                await anyio.sleep(1)
                # The simulator's own record of requests is not the engine's memory.
                for name in self.devices:
                    self.sim.device(name).clear_requests()
                seen.append(Usage.now())
                now = time.monotonic()
                if learnt is None and now > start + LEARNING:
                    learnt = self.good.copy()
                for name in self.busy:
                    if now > self.good_at[name] + LONGEST_GAP:
                        self.good_at[name] = now
                        self.fail("starved", name, f"no good sample for {LONGEST_GAP} s")
            fifths.append(usage := Usage.settled(seen))
            row = f"{done:12,} {usage[0]:6.1f} {usage[1]:12} {usage[2]:8} {usage[3]:6}"
            print(f"{self.half + 1:7} {row}", flush=True)
        for growth in fifths[-1].grown_since(fifths[0]):
            self.fail("growth", "the process", growth)
        self.check_shares(Counter() if learnt is None else self.good - learnt)

    def check_shares(self, good: Counter[str]) -> None:
        controls = lasting.CONTROL, lasting.SPLIT_CONTROL
        for name in (*controls, lasting.CONTROLLER, *self.troubles.group.devices):
            if not good[name]:
                self.fail("starved", name, "no good sample")
        for name in self.troubles.sound:
            control = self.troubles.controls.get(name, lasting.CONTROL)
            due = good[control] * lasting.EVERY / self.devices[name].every
            if good[name] + 1 < LEAST_SHARE * due:
                self.fail("starved", name, f"{good[name]} good samples of {due:.0f}")

    async def check_recovery(self) -> None:
        for bus in self.mixed:
            self.sim.bus(bus.name).behave()
        ended = time.monotonic()
        with anyio.move_on_after(LONGEST_GAP):
            while any(self.good_at[name] < ended for name in self.busy):
                await anyio.sleep(0.1)
        for name in self.busy:
            if self.good_at[name] < ended:
                self.fail("stuck", name, self.engine.device(name).latest)

    async def run(self, total: int) -> Report:
        with self.traffic, self.sim as sim:
            async with kisanbus.Engine(sim.site) as engine, anyio.create_task_group() as tasks:
                self.engine = engine
                self.traffic.trace(engine)
                tasks.start_soon(self.check_samples)
                async with anyio.create_task_group() as troubles:
                    troubles.start_soon(self.disturb)
                    troubles.start_soon(self.change_scale)
                    for bus in self.mixed:
                        if bus.protocol != "nudam":
                            troubles.start_soon(self.write, bus.devices[0].name, bus.protocol)
                    await self.watch(total)
                    troubles.cancel_scope.cancel()
                await self.check_recovery()
                engine.stop()
        report, stats = self.report, engine.stats()
        for bus in self.site.buses:
            report.caused += sim.bus(bus.name).caused
        for name in self.devices:
            report.caused += sim.device(name).caused
        report.transactions, report.seconds = self.transactions(), stats.uptime
        report.seen["samples dropped"] = stats.dropped
        return report


def soak(half: int, total: int, seed: int, traces: Path) -> Report:
    folder = traces / f"process-{half + 1}"
    folder.mkdir()
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(filename=folder / "log.txt", format="%(asctime)s %(message)s", level="INFO")
    return anyio.run(Soak(half, seed, folder).run, total)
