"""Devices that refuse, are busy, die and come back, or leave a write unconfirmed."""

import logging
import time
from itertools import pairwise

import anyio
import pytest
from support.plant import LINES, PROTOCOLS, device, holding, on, running, site, until

import kisanbus
from kisanbus import Block, Device, Point

pytestmark = pytest.mark.anyio


def meter(*points, **settings):
    return Device(name="d1", unit=1, every="10ms", points=list(points), **settings)


async def requests_of_a_scan(plant):
    """How many transactions each scan takes, once the plan has settled."""
    before = plant.engine.stats().devices["d1"]
    await until(lambda: plant.engine.stats().devices["d1"].scans >= before.scans + 12)
    after = plant.engine.stats().devices["d1"]
    return round((after.transactions - before.transactions) / (after.scans - before.scans))


@on("rtu", "ascii", "mbap")
async def test_a_hole_between_points_is_learnt_and_kept(line):
    target = meter(holding("a", 0), holding("b", 1), holding("c", 4), holding("d", 5))
    async with running(
        site(line, target), lambda sim: sim.device("d1").misbehave("absent", address=3)
    ) as plant:
        await plant.good()
        refusals = plant.sim.device("d1").caused["absent"]
        assert await requests_of_a_scan(plant) == 2
        assert (plant.faults, plant.sim.device("d1").caused["absent"]) == (set(), refusals)
        event = await anext(plant.engine.events())
        assert (event.kind, event.device) == ("replanned", "d1")


@on("rtu", "pclink", "mbap")
@pytest.mark.parametrize("step", [1, 40])
async def test_only_the_points_that_do_not_exist_are_faults(line, step):
    target = meter(*(holding(f"p{n}", n * step) for n in range(8)))

    def prepare(sim):
        for n in (2, 6):
            sim.device("d1").misbehave("absent", address=n * step)

    async with running(site(line, target), prepare) as plant:
        for _ in range(3):
            sample = await plant.until(lambda sample: True)
            assert sample.faults == {"p2": "exception:2", "p6": "exception:2"}
        plant.sim.device("d1").behave()
        await plant.good()


@on("rtu", "pclink", "mbap")
@pytest.mark.parametrize("code", [2, 3])
@pytest.mark.parametrize("as_list", [False, True])
async def test_a_size_limit_is_learnt_and_kept(line, code, as_list):
    points = [holding("all", 0, count=30)] if as_list else [holding(f"p{n}", n) for n in range(30)]

    def prepare(sim):
        sim.device("d1").misbehave("size_limit", registers=10, code=code)

    async with running(site(line, meter(*points)), prepare) as plant:
        await plant.good()
        assert await requests_of_a_scan(plant) == 3
        assert not plant.faults


@on("rtu", "mbap")
async def test_a_size_limit_is_learnt_from_silence_too(line):
    def prepare(sim):
        sim.device("d1").misbehave("size_limit", registers=4, code=None)

    target = meter(*(holding(f"p{n}", n) for n in range(8)))
    async with running(site(line, target, timeout="40ms"), prepare) as plant:
        await plant.good(3)
        assert "timeout" in plant.faults


async def test_a_value_that_holds_a_missing_register_spares_the_one_inside_it():
    target = meter(holding("wide", 4, type="u32"), holding("half", 4), holding("other", 0))
    async with running(
        site(LINES["rtu"], target), lambda sim: sim.device("d1").misbehave("absent", address=5)
    ) as plant:
        assert (await plant.until(lambda sample: True)).faults == {"wide": "exception:2"}


@on("rtu", "ascii", "pclink", "mbap")
async def test_busy_is_retried_and_is_a_fault_if_it_lasts(line):
    async with running(site(line, timeout="2s")) as plant:
        plant.sim.device("d1").misbehave("busy", times=1)
        await plant.caused(plant.sim.device("d1"), "busy")
        await plant.good(2)
        assert not plant.faults
        plant.sim.device("d1").misbehave("busy")
        await plant.fault("exception:20" if line["protocol"] == "pclink" else "exception:6")
        assert plant.engine.stats().devices["d1"].online


@on("nudam")
async def test_a_nudam_refusal_is_a_named_fault(line):
    async with running(site(line)) as plant:
        await plant.good()
        plant.sim.device("d1").misbehave("busy", times=1)
        await plant.fault("refused")
        await plant.good()


@on("mbap", "rtu-tcp")
@pytest.mark.parametrize("code", [0x0A, 0x0B])
async def test_a_gateways_exception_counts_against_the_device_and_the_connection_stays(line, code):
    async with running(site(line, device(line), device(line, 2))) as plant:
        plant.sim.device("d1").misbehave("exception", code=code)
        await plant.fault(f"exception:{code}")
        await plant.fault("offline")
        await plant.good(2, "d2")
        plant.sim.device("d1").behave()
        await plant.good()
        assert plant.sim.bus("line").connections == 1


@on(*PROTOCOLS)
@pytest.mark.parametrize("from_the_start", [False, True])
async def test_a_dead_unit_backs_off_is_logged_once_and_recovers(line, from_the_start, caplog):
    caplog.set_level(logging.INFO, "kisanbus")
    prepare = (lambda sim: sim.device("d1").misbehave("dead")) if from_the_start else None
    async with running(site(line, device(line), device(line, 2), timeout="60ms"), prepare) as plant:
        await plant.good(1, "d2")
        plant.sim.device("d1").misbehave("dead")
        await plant.fault("offline")
        assert "timeout" in plant.faults
        before = plant.engine.stats().devices
        await plant.good(30, "d2")
        after = plant.engine.stats().devices
        assert not after["d1"].online
        assert after["d1"].transactions - before["d1"].transactions < 10
        assert after["d1"].scans > before["d1"].scans
        plant.sim.device("d1").behave()
        await plant.good()
    assert caplog.text.count('"d1": offline') == caplog.text.count('"d1": online') == 1


@on("rtu", "nudam")
@pytest.mark.parametrize("absence", ["timeout", "offline"])
async def test_scaling_is_read_again_after_an_absence(line, absence):
    module = Device(name="d1", unit=1, model="KM6015", every="200ms", points=["ai0"])
    async with running(site(line, module, timeout="60ms")) as plant:
        plant.exact = False
        simulated = plant.sim.device("d1")
        await plant.good()
        simulated.power_off()
        await plant.fault(absence)
        simulated["range"] = 0 if line["protocol"] == "modbus-rtu" else 1
        simulated["ai0"] = 7.5
        simulated.power_on()
        sample = await plant.until(lambda sample: not sample.faults)
        assert sample.values["ai0"] == pytest.approx(7.5, abs=0.001)


@on(*PROTOCOLS)
@pytest.mark.parametrize("asked", [False, True])
async def test_an_unconfirmed_write_is_repeated_only_if_asked(line, asked):
    point = "do1" if line["protocol"] == "nudam" else "high"
    async with running(site(line, device(line, retry_writes=asked))) as plant:
        simulated = plant.sim.device("d1")
        await plant.good()
        simulated.misbehave("no_reply", only="writes", times=1)
        if asked:
            await plant.engine.device("d1").write({point: 1})
        else:
            with pytest.raises(kisanbus.OutcomeUnknown, match="outcome is unknown"):
                await plant.engine.device("d1").write({point: 1})
        assert await plant.engine.device("d1").read(point) == {point: 1}
        assert sum(request.is_write for request in simulated.requests) == 1 + asked


@on("mbap")
async def test_a_write_that_loses_its_connection_is_not_sent_on_the_next(line):
    async with running(site(line)) as plant:
        await plant.good()
        plant.sim.device("d1").misbehave("dropped", only="writes")
        with pytest.raises(kisanbus.OutcomeUnknown):
            await plant.engine.device("d1").write(low=5)
        await plant.good(2)
        assert plant.sim.device("d1").caused["dropped"] == 1


@on("rtu")
async def test_a_pause_is_kept_between_a_devices_requests(line):
    async with running(site(line, device(line, every="0s", pause="30ms"))) as plant:
        await plant.good(3)
        times = [request.time for request in plant.sim.device("d1").requests]
    assert min(later - earlier for earlier, later in pairwise(times)) >= 0.03


@on("mbap")
async def test_the_first_request_waits_for_the_connect_pause(line):
    began = time.monotonic()
    async with running(site(line, connect_pause="200ms")) as plant:
        await plant.good()
        assert plant.sim.device("d1").requests[0].time - began >= 0.2
        assert not plant.faults


async def test_a_device_has_its_own_timeout():
    line = LINES["rtu"]
    slow = device(line, timeout="5s")

    def prepare(sim):
        sim.device("d1")["response_time"] = 0.1

    async with running(site(line, slow, timeout="10ms"), prepare, paced=True) as plant:
        await plant.good()
        assert not plant.bus_stats.faults


async def test_units_above_247_work_on_request():
    line = LINES["rtu"]
    async with running(site(line, device(line, 255), extended_units=True)) as plant:
        await plant.good(2, "d255")


async def test_single_writes_use_functions_15_and_16_on_request():
    target = meter(holding("a", 0), Point(name="b", table="coil", address=0), write_multiple=True)
    async with running(site(LINES["rtu"], target)) as plant:
        await plant.engine.device("d1").write(a=9, b=True)
        simulated = plant.sim.device("d1")
        assert [r.function for r in simulated.requests if r.is_write] == [16, 15]
        assert (simulated["a"], simulated["b"]) == (9, True)


async def test_no_request_touches_a_forbidden_address_even_to_recover():
    target = meter(holding("a", 5), holding("b", 7), forbidden=[Block(table="holding", address=6)])
    async with running(site(LINES["rtu"], target, timeout="20ms")) as plant:
        plant.sim.device("d1").misbehave("no_reply", times=5)
        await plant.caused(plant.sim.device("d1"), "no_reply", 5)
        await plant.good()
        reads = [r for r in plant.sim.device("d1").requests if r.function == 3]
        assert not any(r.address <= 6 < r.address + r.quantity for r in reads)


async def test_a_device_that_answers_nothing_but_its_poll_recovers_without_fences():
    target = meter(holding("a", 5), fence=False)
    async with running(site(LINES["rtu"], target, timeout="20ms")) as plant:
        plant.sim.device("d1").misbehave("dead", times=4)
        await plant.fault("offline")
        with anyio.fail_after(10):
            await plant.good()
        assert len({request.data for request in plant.sim.device("d1").requests}) == 1


async def test_one_odd_reply_at_first_contact_does_not_leave_a_device_dark():
    def prepare(sim):
        sim.device("d1").misbehave("too_short", times=1, only=lambda r: r.data.endswith(b"X"))

    line = LINES["nudam"]
    async with running(site(line, device(line, model="KM6412")), prepare) as plant:
        await plant.fault("unknown_channels")
        await plant.good()
