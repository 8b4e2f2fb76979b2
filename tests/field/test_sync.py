"""Broadcast sync sampling."""

import anyio
import pytest
from support.plant import LINES, on, running, site, until

import kisanbus
from kisanbus import Device, Site, Sync

pytestmark = pytest.mark.anyio


def module(name, unit, **settings):
    return Device(name=name, unit=unit, model="KM6052", **settings)


def two_buses(line, *syncs, **settings):
    """d1 and d2 on `line`, and d3 on a Modbus bus of its own."""
    mixed = {"checksum": True} if line["protocol"] == "nudam" else {}
    settings = {"timeout": "2s", **settings}
    first = site(line, module("d1", 1), module("d2", 2, **mixed), **settings)
    second = site(
        {**line, **LINES["rtu"], "port": "/dev/ttyUSB1"},
        module("d3", 1),
        name="other",
        timeout="2s",
    )
    return Site(buses=first.buses + second.buses, syncs=list(syncs))


ALL = Sync(name="all", devices=["d1", "d2", "d3"], every="80ms")


async def snapshot_where(snapshots, wanted):
    with anyio.fail_after(20):
        async for snapshot in snapshots:
            if wanted(
                {name: set(sample.faults.values()) for name, sample in snapshot.samples.items()}
            ):
                return snapshot
    raise AssertionError("the stream has ended")


def whole(faults):
    return not any(faults.values())


@on("rtu", "nudam")
async def test_a_round_has_the_inputs_of_the_broadcasts_moment(line):
    async with running(
        two_buses(line, Sync(name="all", devices=ALL.devices, every="1h"), broadcast_delay="300ms")
    ) as plant:
        snapshots = plant.engine.snapshots()
        await anext(snapshots)
        for name in ALL.devices:
            plant.sim.device(name)["di5"] = True
            plant.sim.device(name).clear_requests()

        async def drop_the_inputs():
            await until(
                lambda: all(
                    any(r.is_broadcast for r in plant.sim.device(n).requests) for n in ALL.devices
                )
            )
            for name in ALL.devices:
                plant.sim.device(name)["di5"] = False

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(drop_the_inputs)
            snapshot = await plant.engine.sync("all")
        assert await plant.engine.device("d1").read("di5") == {"di5": False}
    assert (snapshot.name, snapshot.round, list(snapshot.samples)) == ("all", 2, ALL.devices)
    assert snapshot.skew > 0 and snapshot == await anext(snapshots)
    for sample in snapshot.samples.values():
        assert (sample.time, sample.sync, sample.values["di5"]) == (snapshot.time, 2, True)


@on("rtu", "nudam")
async def test_members_are_sampled_by_their_group_alone(line):
    async with running(two_buses(line, ALL), scans=3) as plant:
        samples = [sample async for sample in plant.samples]
    assert sorted((s.sync, s.device) for s in samples) == [
        (n, d) for n in (1, 2, 3) for d in ALL.devices
    ]


@on("nudam")
async def test_a_missed_latch_is_stale(line):
    async with running(two_buses(line, ALL)) as plant:
        snapshots = plant.engine.snapshots()
        await snapshot_where(snapshots, whole)
        plant.sim.device("d1").misbehave("dead", only="broadcasts")
        await snapshot_where(
            snapshots, lambda faults: faults == {"d1": {"stale"}, "d2": set(), "d3": set()}
        )


@on("rtu", "nudam")
async def test_a_dead_module_holds_up_no_other_bus(line):
    async with running(two_buses(line, ALL, timeout="1min")) as plant:
        await snapshot_where(plant.engine.snapshots(), whole)
        plant.sim.device("d1").misbehave("dead")
        await plant.caused(plant.sim.device("d1"), "dead", 2)
        await plant.good(5, "d3")


@on("rtu", "nudam")
async def test_the_rest_are_sampled_while_a_module_or_a_bus_is_dead(line):
    async with running(two_buses(line, ALL, timeout="80ms")) as plant:
        snapshots = plant.engine.snapshots()
        plant.sim.device("d1").misbehave("dead")
        await snapshot_where(
            snapshots, lambda faults: faults == {"d1": {"offline"}, "d2": set(), "d3": set()}
        )
        plant.sim.bus("line").misbehave("unplugged")
        await snapshot_where(
            snapshots, lambda faults: faults == {"d1": {"offline"}, "d2": {"offline"}, "d3": set()}
        )
        plant.sim.device("d1").behave()
        plant.sim.bus("line").behave()
        await snapshot_where(snapshots, whole)


@pytest.mark.parametrize("anyio_backend", ["asyncio", "trio"])
async def test_rounds_on_demand_may_overlap_and_be_cancelled():
    snapshots = []

    async def sync(*names):
        snapshots.append(await plant.engine.sync(names))

    async with running(two_buses(LINES["nudam"])) as plant:
        for name in ALL.devices:
            await plant.engine.device(name).read()
        for delay in (0, 0.001, 0.01):
            with anyio.move_on_after(delay):
                await plant.engine.sync(["d1", "d3"])
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(sync, "d1", "d3")
            tasks.start_soon(sync, "d3", "d2")
        with pytest.raises(kisanbus.UsageError, match='no sync group "d1"'):
            await plant.engine.sync("d1")
    assert [[s.faults for s in snapshot.samples.values()] for snapshot in snapshots] == [
        [{}, {}]
    ] * 2


async def test_the_first_round_waits_for_first_contact_on_a_slow_bus():
    modules = [module(f"d{unit}", unit) for unit in range(1, 9)]
    buses = site(LINES["rtu"], *modules, baud=1200, timeout="2s").buses
    group = Sync(name="all", devices=[device.name for device in modules], every="1h")
    async with running(Site(buses=buses, syncs=[group]), paced=True, scans=1) as plant:
        assert [sample.faults async for sample in plant.samples] == [{}] * 8
