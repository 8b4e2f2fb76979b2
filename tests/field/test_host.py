"""An application that blocks its loop or cancels its tasks, and a wall clock that steps."""

import json
import os
import random
import shutil
import subprocess
import sys
import time
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import anyio
import pytest
from support.plant import LINES, PROTOCOLS, device, on, running, site, until
from support.scripted import wait_until

import kisanbus
from kisanbus._site.dump import dump
from kisanbus.simulator import Simulator

pytestmark = pytest.mark.anyio


@on(*PROTOCOLS)
async def test_a_blocked_loop_causes_no_timeout_and_no_burst(line):
    period, block = 0.05, 0.6
    async with running(site(line, device(line, every=period), timeout="300ms")) as plant:
        simulated = plant.sim.device("d1")
        await plant.good()
        simulated.misbehave("late", times=1, delay=0.03)
        await plant.caused(simulated, "late")
        time.sleep(block)
        await plant.good(3)
        stats = plant.engine.stats()
        times = [request.time for request in simulated.requests]
    assert not plant.faults and not stats.buses["line"].faults
    # Two requests a scan: however late one scan is, the one after the next is a period later.
    assert all(
        later - earlier > period / 2 for earlier, later in zip(times[8:], times[13:], strict=False)
    )
    if line["transport"] == "pyserial":
        assert stats.devices["d1"].overruns >= block / period - 2


@on(*PROTOCOLS)
async def test_replies_that_a_blocked_loop_reads_late_are_not_taken_for_slow_ones(line, caplog):
    async with running(site(line, device(line), timeout="100ms")) as plant:
        simulated = plant.sim.device("d1")
        await plant.good()
        simulated.misbehave("late", delay=0.01)
        for _ in range(6):
            time.sleep(0.12)
            asked = len(simulated.requests)
            await until(lambda asked=asked: len(simulated.requests) > asked)
    assert "to arrive" not in caplog.text


async def test_the_native_transport_goes_on_polling_while_the_loop_is_blocked():
    async with running(site(LINES["rtu"])) as plant:
        await plant.good()
        before = plant.sim.bus("line").frames
        wait_until(lambda: plant.sim.bus("line").frames >= before + 20)


@on("rtu", "ascii", "pclink")
async def test_cancelling_at_any_moment_causes_no_collision_and_no_wrong_value(line):
    chance = random.Random(1)
    async with running(site(line, device(line, every="50ms"), timeout="2s"), paced=True) as plant:
        handle, simulated = plant.engine.device("d1"), plant.sim.device("d1")
        cancelled = 0
        for _ in range(40):
            name = chance.choice(["low", "high"])
            with anyio.move_on_after(chance.uniform(0, 0.008)) as scope:
                assert await handle.read(name) == {name: simulated[name]}
            cancelled += scope.cancelled_caught
        assert await handle.read() == simulated.values
        await plant.good()
        assert cancelled and not plant.bus_stats.faults
        assert plant.sim.bus("line").collisions == 0


@on("rtu")
async def test_a_reply_to_a_cancelled_block_is_not_left_for_the_next(line):
    with Simulator(site(line)) as sim:
        simulated, settings = sim.device("d1"), {**line, "port": sim.port("line"), "timeout": "5s"}
        simulated["response_time"] = 0.1
        async with kisanbus.open_bus(**settings) as bus, anyio.create_task_group() as tasks:
            tasks.start_soon(bus.unit(1).read_holding_registers, 0)
            await until(lambda: simulated.requests)
            tasks.cancel_scope.cancel()
        async with kisanbus.open_bus(**settings) as bus:
            assert await bus.unit(1).read_holding_registers(500) == [simulated["high"]]
        assert sim.bus("line").collisions == 0


@on("rtu")
async def test_no_silence_is_shorter_than_t35(line):
    async with running(site(line, device(line, every="0s"), baud=19200), paced=True) as plant:
        await until(lambda: plant.sim.bus("line").frames > 40)
        assert plant.sim.bus("line").shortest_silence >= 3.5 * 11 / 19200


@pytest.mark.parametrize("transport", ["native", "pyserial"])
@pytest.mark.parametrize("step", [3600, -3600])
def test_a_step_of_the_wall_clock_moves_the_labels_and_nothing_else(tmp_path, transport, step):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if not (library and shutil.which("faketime")):
        pytest.skip("faketime is not installed")
    clock, line = tmp_path / "clock", {**LINES["mbap"], "transport": transport}
    clock.write_text("+0")
    environment = {
        **os.environ,
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(clock),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    with Simulator(site(line, device(line, every="50ms"), timeout="5s")) as sim:
        (tmp_path / "site.toml").write_text(dump(sim.site))
        command = [
            sys.executable,
            "-m",
            "kisanbus",
            "poll",
            tmp_path / "site.toml",
            "--scans",
            "20",
        ]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
            lines = [process.stdout.readline()]
            (tmp_path / "next").write_text(f"{step:+}")
            (tmp_path / "next").replace(clock)
            lines += process.stdout.readlines()
        requests = [request.time for request in sim.device("d1").requests]
    samples = [json.loads(line) for line in lines]
    times = [datetime.fromisoformat(sample["time"]).timestamp() for sample in samples]
    assert len(samples) == 20 and not any(sample["faults"] for sample in samples)
    assert [round((b - a) / 3600) for a, b in pairwise(times) if abs(b - a) > 60] == [step / 3600]
    assert len(requests) == 40 and requests[-1] - requests[0] > 17 * 0.05
