"""The engine and the client against a server that shares nothing with them."""

import socket

import anyio
import pytest
from support.plant import holding, until

import kisanbus
from kisanbus import Bus, Device, Point, Site

pytestmark = pytest.mark.anyio

POINTS = [
    holding("flow", 0, type="f32", order="CDAB"),
    holding("temp", 2, type="i16", scale=0.1),
    holding("gone", 3, type="i16", scale=0.1, invalid=[0x8000]),
    holding("label", 4, type="string", length=4),
    holding("flag", 10, bit=1),
    holding("beyond", 305),
    Point(name="raw", table="input", address=20, count=200),
    Point(name="first", reference=30001),
    Point(name="relays", table="coil", address=2, count=10),
    Point(name="door", table="discrete", address=4),
]


def expected(unit):
    return {
        **{
            "flow": 77.5,
            "temp": 123.4,
            "gone": None,
            "label": "KM60",
            "flag": True,
            "beyond": None,
        },
        **{"raw": [1000 * unit + n for n in range(20, 220)], "first": 1000 * unit},
        **{"relays": [n % 3 == 0 for n in range(2, 12)], "door": True},
    }


async def poll(**settings):
    devices = [Device(name=f"u{unit}", unit=unit, every="0s", points=POINTS) for unit in (1, 7)]
    site = Site(buses=[Bus(name="b", timeout="5s", devices=devices, **settings)])
    async with kisanbus.Engine(site, scans=2) as engine:
        samples = [sample async for sample in engine.samples()]
        assert sorted(sample.device for sample in samples) == ["u1", "u1", "u7", "u7"]
        for sample in samples:
            assert sample.values == expected(int(sample.device[1]))
            assert sample.faults == {"gone": "invalid", "beyond": "exception:2"}
        written = {"flow": -0.25, "temp": -1.1, "label": "ab", "flag": False, "relays": [True] * 10}
        await engine.device("u7").write(written)
        assert await engine.device("u7").read(*written) == written


async def use_every_function(port, **settings):
    async with kisanbus.open_bus(port, timeout="5s", **settings) as bus:
        unit = bus.unit(1)
        assert await unit.read_input_registers(5, 125) == list(range(1005, 1130))
        assert await unit.read_discrete_inputs(0, 4) == [False, True, True, False]
        await unit.write_coil(1, True)
        await unit.write_coils(2, [True, False, True])
        assert await unit.read_coils(0, 6) == [True, True, True, False, True, False]
        await unit.write_register(20, 0x12)
        await unit.mask_write_register(20, 0xF2, 0x25)
        await unit.write_registers(21, [65535, 2])
        assert await unit.read_holding_registers(19, 4) == [19, 0x17, 65535, 2]
        assert await unit.read_write_registers(29, 3, 30, [7, 8]) == [29, 7, 8]
        assert await unit.echo(b"\x12\x34") == b"\x12\x34"
        assert b"pymodbus" in (await unit.report_server_id()).lower()
        assert await unit.read_device_identification() == {0: b"pymodbus", 1: b"PM", 2: b"3"}
        assert await unit.request(bytes([4, 0, 1, 0, 1])) == bytes([4, 2]) + (1001).to_bytes(2)
        with pytest.raises(kisanbus.DeviceError, match="illegal data address") as refusal:
            await unit.read_holding_registers(5000)
        assert refusal.value.code == 2
        # The bit that was written by name left its neighbours alone.
        assert await bus.unit(7).read_holding_registers(10) == [8]


@pytest.mark.parametrize("transport", ["native", "pyserial"])
@pytest.mark.parametrize("protocol", ["modbus-rtu", "modbus-ascii", "modbus-tcp"])
@pytest.mark.parametrize("kind", ["tcp", "udp", "serial"])
async def test_every_framing_works_on_every_kind_of_port(pymodbus_port, kind, protocol, transport):
    settings = {"port": pymodbus_port(kind, protocol), "protocol": protocol, "transport": transport}
    if kind == "serial":
        settings["baud"] = 115200
    await poll(**settings)
    await use_every_function(**settings)


async def test_a_pyserial_socket_url_works(pymodbus_port):
    port = pymodbus_port("tcp", "modbus-rtu").replace("tcp://", "socket://")
    await poll(port=port)


@pytest.mark.filterwarnings("ignore:set(Daemon|Name):DeprecationWarning")
async def test_rfc2217_works_through_ser2net(pymodbus_port, program):
    terminal = pymodbus_port("serial", "modbus-rtu")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        number = probe.getsockname()[1]
    connection = (
        f"connection: &a#  accepter: telnet(rfc2217),tcp,127.0.0.1,{number}"
        f"#  connector: serialdev,{terminal},115200n82,local"
    )
    program("ser2net", "-n", "-u", "-Y", connection)

    def is_listening():
        with open("/proc/net/tcp") as table:
            return f"0100007F:{number:04X} 00000000:0000 0A" in table.read()

    await until(is_listening)
    await poll(port=f"rfc2217://127.0.0.1:{number}?ign_set_control", baud=115200)


async def test_many_tasks_share_one_bus(pymodbus_port):
    async def read(unit, address):
        for _ in range(5):
            assert await bus.unit(unit).read_input_registers(address) == [1000 * unit + address]

    port = pymodbus_port("tcp", "modbus-tcp")
    async with (
        kisanbus.open_bus(port, timeout="5s") as bus,
        anyio.create_task_group() as tasks,
    ):
        for address in range(50):
            tasks.start_soon(read, (1, 7)[address % 2], address)
