import anyio
import pytest
from support.plant import LINES, holding, running, site, until

import kisanbus
from kisanbus import Device, Point
from kisanbus.simulator import Simulator

pytestmark = pytest.mark.anyio

POINTS = [
    holding("setpoint", 0, type="i16", scale=0.1, min=-20, max=50, units="°C"),
    holding("total", 1, type="u32"),
    *(holding(f"bit{n}", 10, bit=n) for n in range(8)),
    holding("table", 20, type="f32", count=5),
    holding("serial", 40, writable=False),
]


def plant_of(kind="mbap", points=POINTS, **settings):
    target = Device(**{"name": "d1", "unit": 1, "every": "1h", "points": points, **settings})
    return running(site(LINES[kind], target, timeout="5s"))


def writes(plant):
    return [request for request in plant.sim.device("d1").requests if request.is_write]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"setpoint": 50.1}, "above the maximum, 50 °C"),
        ({"setpoint": float("nan")}, "not a finite number"),
        ({"setpoint": "warm"}, "a number is needed"),
        ({"setpoint": None}, "is needed"),
        ({"total": -1}, "not between 0 and 4294967295"),
        ({"table": [1, 2]}, "a list of 5 values"),
        ({"serial": 1}, "read-only"),
        ({"setpiont": 1}, 'did you mean "setpoint"'),
    ],
)
async def test_one_bad_value_stops_the_whole_write(values, message):
    async with plant_of() as plant:
        with pytest.raises(kisanbus.UsageError, match=message):
            await plant.engine.device("d1").write({"bit0": True, **values})
        assert not writes(plant)


async def test_neighbours_share_a_request_and_no_value_is_split():
    async with plant_of(max_write=5) as plant:
        await plant.engine.device("d1").write(setpoint=-12.3, total=0x10002, table=[0.5] * 5)
        assert [(w.address, w.quantity) for w in writes(plant)] == [
            (0, 3),
            (20, 4),
            (24, 4),
            (28, 2),
        ]
        assert plant.sim.device("d1").get_raw("holding", 0, 3) == [0xFF85, 1, 2]


@pytest.mark.parametrize("way", ["mask", "refused", "forbidden", "pclink"])
async def test_bits_written_by_many_tasks_leave_each_other_alone(way):
    kind = "pclink" if way == "pclink" else "mbap"
    async with plant_of(kind, mask_write=way != "forbidden") as plant:
        simulated = plant.sim.device("d1")
        simulated.set_raw("holding", 10, [0xA500])
        if way == "refused":
            simulated.misbehave("exception", code=1, only=lambda request: request.function == 22)
        async with anyio.create_task_group() as tasks:
            for n in range(8):
                tasks.start_soon(plant.engine.device("d1").write, {f"bit{n}": True})
        assert simulated.get_raw("holding", 10) == [0xA5FF]
        masked = sum(write.function == 22 for write in writes(plant))
        assert masked == {"mask": 8, "refused": 1}.get(way, 0)


async def test_scattered_pc_link_writes_are_the_manuals_dwr():
    values = {410: 7, 413: 0x14, 416: 0x4B0, 422: 5}
    async with plant_of("pclink", [holding(str(at), at) for at in values]) as plant:
        await plant.engine.device("d1").write({str(at): value for at, value in values.items()})
        assert [w.data for w in writes(plant)] == [
            b"DWR,04,0410,0007,0413,0014,0416,04B0,0422,0005"
        ]


async def test_a_write_does_not_wait_for_a_long_scan():
    points = [holding(f"p{n}", 200 * n) for n in range(100)]
    target = Device(name="d1", unit=1, every="1h", points=points)
    async with running(site(LINES["rtu"], target, baud=9600, timeout="5s"), paced=True) as plant:
        await until(lambda: plant.sim.bus("line").frames)
        await plant.engine.device("d1").write(p0=1)
        assert plant.engine.device("d1").latest is None


async def test_no_sample_has_the_old_scale_after_the_range_is_changed():
    module = Device(name="d1", unit=1, model="KM6015", every="0s", points=["ai0"])
    async with running(
        site(LINES["rtu"], module, timeout="5s"),
        lambda sim: sim.device("d1").__setitem__("ai0", 1.0),
    ) as plant:
        for code in (0, 2, 5, 1):
            await plant.engine.device("d1").write(range=code)
            scans = plant.engine.stats().devices["d1"].scans
            await until(lambda scans=scans: plant.engine.stats().devices["d1"].scans > scans + 1)
        plant.engine.stop()
        values = [sample.values["ai0"] async for sample in plant.samples]
    assert values == pytest.approx([1.0] * len(values), abs=0.001)


async def test_a_broadcast_reaches_every_unit_and_cannot_read():
    units = [
        Device(name=f"d{n}", unit=n, points=[Point(name="on", table="coil", address=0)])
        for n in (1, 2)
    ]
    with Simulator(site(LINES["rtu"], *units)) as sim:
        async with kisanbus.open_bus(sim.port("line"), baud=115200, timeout="5s") as bus:
            await bus.unit(0).write_coil(0, True)
            assert [await bus.unit(n).read_coils(0) for n in (1, 2)] == [[True], [True]]
            for bad in (
                lambda: bus.unit(0).read_coils(0),
                lambda: bus.unit(1).read_holding_registers(0, 126),
                lambda: bus.unit(1).read_holding_registers(65535, 2),
                lambda: bus.unit(1).write_register(0, -1),
                lambda: bus.unit(1).write_registers(0, [0] * 124),
                lambda: bus.unit(1).write_coil(0, "off"),
                lambda: bus.unit(248).echo(),
            ):
                with pytest.raises(kisanbus.UsageError):
                    await bad()
        assert sim.bus("line").frames == 3
