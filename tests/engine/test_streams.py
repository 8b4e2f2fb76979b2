"""Samples, batches, columns, latest values and statistics."""

import math
from datetime import UTC, datetime

import anyio
import pytest
from support.plant import LINES, device, holding, running, site, until

import kisanbus
from kisanbus import Device, Point
from kisanbus.simulator import Simulator

pytestmark = pytest.mark.anyio
LINE = {**LINES["mbap"], "timeout": "5s"}


async def test_every_stream_gets_every_sample_in_order():
    began = datetime.now(UTC)
    with Simulator(site(LINE, device(LINE, every="0s")), paced=False) as sim:
        engine = kisanbus.Engine(sim.site, scans=300)
        samples, batches = engine.samples(), engine.batches()
        async with engine:
            one = [sample async for sample in samples]
        two = [sample async for batch in batches for sample in batch]
    assert one == two and len(one) == 300
    times = [sample.time for sample in one]
    assert times == sorted(times) and began <= times[0] and times[-1] <= datetime.now(UTC)
    assert (one[0].bus, one[0].device, one[0].faults, one[0].sync) == ("line", "d1", {}, None)
    stats = engine.stats()
    assert (stats.devices["d1"].scans, stats.buses["line"].transactions, stats.dropped) == (
        300,
        600,
        0,
    )
    assert 0 < stats.devices["d1"].latency_total <= stats.buses["line"].busy <= stats.uptime


async def test_a_slow_consumer_loses_the_oldest_and_they_are_counted(caplog):
    def prepare(sim):
        numbers = iter(range(1, 9999))
        sim.device("d1")["n"] = lambda _: next(numbers)

    counter = Device(name="d1", unit=1, every="0s", points=[holding("n", 0)])
    async with running(site(LINE, counter), prepare, queue=10, scans=100) as plant:
        await until(lambda: plant.engine.stats().devices["d1"].scans == 100)
        kept = [sample.values["n"] async for sample in plant.samples]
        assert kept == list(range(kept[0], kept[0] + 10))
        assert kept[-1] == plant.engine.latest()["d1"].values["n"]
        assert plant.engine.stats().dropped == 90
    assert caplog.text.count("too slow") == 1


async def test_an_application_that_takes_no_stream_drops_nothing():
    with Simulator(site(LINE, device(LINE, every="0s")), paced=False) as sim:
        async with kisanbus.Engine(sim.site, queue=5) as engine:
            await until(lambda: engine.stats().devices["d1"].scans > 50)
            assert engine.stats().dropped == 0
            assert engine.device("d1").latest.values == sim.device("d1").values


async def test_cancelling_a_wait_loses_no_sample():
    async with running(site(LINE, device(LINE, every="2ms")), scans=60) as plant:
        count = 0
        with pytest.raises(StopAsyncIteration):
            while True:
                with anyio.move_on_after(0.0007):
                    await anext(plant.samples)
                    count += 1
    assert count == 60


async def test_stop_ends_the_streams_and_the_polling_but_not_writes():
    async with running(site(LINE)) as plant:
        await plant.good()
        plant.engine.stop()
        assert all([not sample.faults async for sample in plant.samples])
        assert [event async for event in plant.engine.events()] == []
        await plant.engine.device("d1").write(low=7)
        await anyio.sleep(0.05)
        frames = plant.sim.bus("line").frames
        await anyio.sleep(0.05)
        assert (plant.sim.device("d1")["low"], plant.sim.bus("line").frames) == (7, frames)


async def test_a_point_has_its_own_period_and_latest_has_every_point():
    points = [
        holding("fast", 0),
        holding("slow", 500, every="1h"),
        holding("setting", 9, poll=False),
    ]
    async with running(site(LINE, device(LINE, points=points)), scans=10) as plant:
        names = [list(sample.values) async for sample in plant.samples]
        assert (names.count(["fast"]), names.count(["slow"])) == (9, 1)
        assert plant.engine.device("d1").latest.values == {"fast": 101, "slow": 601}
        assert await plant.engine.device("d1").read("setting") == {"setting": 110}


async def test_columns_hold_the_same_values_as_samples():
    points = [
        holding("raw", 0, count=3),
        holding("temp", 3, type="i16", scale=0.1, invalid=[0x8000]),
        holding("signed", 4, type="i32"),
        holding("label", 6, type="string", length=6),
        Point(name="on", table="coil", address=0),
    ]

    def prepare(sim):
        sim.device("d1")["signed"], sim.device("d1")["on"] = -5, True
        sim.device("d2")["temp"] = "invalid"

    devices = [Device(name=f"d{n}", unit=n, every="0s", points=points) for n in (1, 2)]
    with Simulator(site(LINE, *devices, device(LINE, 3)), paced=False) as sim:
        prepare(sim)
        engine = kisanbus.Engine(sim.site, scans=5)
        samples, columns = engine.samples(), engine.columns()
        async with engine:
            expected = {(s.device, s.time): s async for s in samples}
    async for block in columns:
        for row, nanos in enumerate(block.time):
            time = datetime.fromtimestamp(nanos // 10**9, UTC).replace(
                microsecond=nanos // 1000 % 10**6
            )
            sample = expected.pop((block.devices[block.device[row]], time))
            assert list(block.values) == list(sample.values)
            for name, column in block.values.items():
                value = column.tolist()[row]
                assert block.fault_names[block.fault[name][row]] == sample.faults.get(name, "")
                if name in sample.faults:
                    assert math.isnan(value)
                elif name == "label":
                    assert bytes(value).rstrip(b"\0").decode() == sample.values[name]
                else:
                    assert value == sample.values[name]
    assert not expected


async def test_pipelined_requests_keep_their_own_values():
    devices = [device(LINE, unit, every="0s") for unit in range(1, 9)]

    def prepare(sim):
        sim.bus("line").misbehave("late", probability=0.2, delay=0.003, seed=2)

    async with running(site(LINE, *devices, pipeline=8), prepare) as plant:
        await plant.good(30)
        assert not plant.faults


async def test_trace_shows_the_frames_of_the_manual():
    frames = []
    module = Device(name="d1", unit=1, points=[Point(name="x", table="input", address=0x500)])
    with Simulator(site(LINES["rtu"], module)) as sim:
        sim.device("d1")["x"] = 0
        async with kisanbus.open_bus(
            sim.port("line"), baud=115200, timeout="5s", trace=lambda *f: frames.append(f[2:])
        ) as bus:
            await bus.unit(1).read_input_registers(0x500)
    assert frames == [
        (True, bytes.fromhex("01 04 05 00 00 01 31 06")),
        (False, bytes.fromhex("01 04 02 00 00 B9 30")),
    ]
