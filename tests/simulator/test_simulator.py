"""Values, lines and the simulator's life."""

import contextlib
import os
import random
import resource
import threading
import time

import pytest
from support.raw_master import RawMaster, playing, rtu, until

from kisanbus import Bus, Device, Point, Site, SiteError, UsageError
from kisanbus.simulator import Simulator

X = [Point(name="x", table="holding", address=0)]
READ, REPLY = rtu("01 03 0000 0001"), rtu("01 03 02 0065")
PORTS = ["/dev/ttyUSB0", "tcp://plc.invalid", "udp://plc.invalid", "socket://plc.invalid:1"]
MODELS = {
    "modbus-rtu": "KM6013 KM6015 KM6021 KM6023 KM6024 KM6026 KM6050 KM6052 KM6053 KM6056 KM6060 "
    "KM6063 KM6070 KM6073 KM6080 K50 KL-W8442 KL-W8821 KL-W8281 KL-W8441B KL-W8441BA",
    "nudam": "KM6050 KM6052 KM6053 KM6054 KM6056 KM6060 KM6063 KM6070 KM6073 KM6011 KM6412 "
    "KM6413 KM6419 KM6014 KM6015",
    "pclink": "K50",
}


def site_on(*ports, points=X, **settings):
    return Site(
        buses=[
            Bus(
                name=f"b{n}",
                port=port,
                protocol="modbus-rtu",
                devices=[Device(name=f"d{n}", unit=1, points=points)],
                **settings,
            )
            for n, port in enumerate(ports)
        ]
    )


def every_model():
    buses = [
        Bus(
            name=protocol,
            port="/dev/ttyUSB0",
            protocol=protocol,
            devices=[
                Device(name=f"{protocol} {model}", unit=unit, model=model)
                for unit, model in enumerate(models.split(), 1)
            ],
        )
        for protocol, models in MODELS.items()
    ]
    return Site(buses=buses)


@pytest.mark.parametrize(
    ("layout", "value", "registers"),
    [
        ({"type": "f32"}, 77.5, [0x429B, 0]),
        ({"type": "u32", "order": "DCBA"}, 0x01020304, [0x0403, 0x0201]),
        ({"type": "i16", "scale": 0.1}, -123.4, [0xFB2E]),
        ({"type": "i16", "invalid": [0x8000]}, "invalid", [0x8000]),
        ({"type": "bcd16"}, 1234, [0x1234]),
        ({"type": "string", "length": 3}, "abc", [0x6162, 0x6300]),
        ({"bit": 4, "bits": 3}, 5, [0x50]),
        ({"bit": 15}, True, [0x8000]),
        ({"count": 2}, [1, 2], [1, 2]),
    ],
)
def test_a_value_and_its_registers_go_together(layout, value, registers):
    points = [Point(name="x", table="input", address=5, **layout)]
    device = Simulator(site_on("/dev/x", points=points)).device("d0")
    device["x"] = value
    assert device.get_raw("input", 5, len(registers)) == registers
    device.set_raw("input", 5, [0] * len(registers))
    assert device["x"] != value
    device.set_raw("input", 5, registers)
    assert device.values == {"x": value}


def test_first_values_are_distinct_and_within_their_limits():
    points = [
        Point(name="plain", table="input", address=7),
        Point(name="limited", table="holding", address=0, min=0, max=10),
        Point(name="sensor", table="input", address=0, invalid=[101]),
    ]
    values = Simulator(site_on("/dev/x", points=points)).device("d0").values
    assert values == {"plain": 108, "limited": 5, "sensor": 0}


def test_a_bad_value_is_refused_and_changes_nothing():
    device = Simulator(site_on("/dev/x")).device("d0")
    with pytest.raises(UsageError, match='device "d0": "x": 70000 is not between 0 and 65535'):
        device["x"] = 70000
    with pytest.raises(UsageError, match='no point "xx"; did you mean "x"'):
        device["xx"] = 1
    assert device["x"] == 101


def test_a_bad_site_is_refused():
    with pytest.raises(SiteError, match="nothing to read"):
        Simulator(site_on("/dev/x", points=[]))


def test_a_renamed_point_keeps_its_terminals_name():
    points = [Point(name="pressure", source="ai0", scale=2)]
    with playing("modbus-rtu", model="KM6015", points=points) as (_, device, master):
        device["ai0"] = 5
        master.expect(rtu("01 04 0150 0001"), rtu("01 04 02 FFFF"))


def test_a_value_is_computed_for_each_request():
    with playing("modbus-rtu", points=X) as (_, device, master):
        numbers = iter(range(1, 10))
        device["x"] = lambda _: next(numbers)
        master.expect(READ * 2, rtu("01 03 02 0001") + rtu("01 03 02 0002"))


def test_a_computed_value_may_follow_another_point():
    with playing("modbus-rtu", model="KM6060") as (_, device, master):
        device["di2"] = lambda _: device["do0"]
        master.expect(rtu("01 05 0600 FF00"), rtu("01 05 0600 FF00"))
        master.expect(rtu("01 04 0600 0001"), rtu("01 04 02 0004"))


def test_what_a_computed_value_raises_ends_the_block(caplog):
    with pytest.raises(ZeroDivisionError), playing("modbus-rtu", points=X) as (_, device, master):
        device["x"] = lambda _: 1 // 0
        master.send(READ)
        until(lambda: caplog.records)


def test_animation_moves_a_point_until_it_is_written():
    points = [Point(name=n, table="holding", address=2 * i, type="f32") for i, n in enumerate("xy")]
    with Simulator(site_on("/dev/x", points=points), paced=False, animate=True) as sim:
        device = sim.device("d0")
        with RawMaster(sim.port("b0")) as master:
            master.expect(rtu("01 10 0000 0002 04 429B 0000"), rtu("01 10 0000 0002"))
        first = device["y"]
        until(lambda: device["y"] != first)
        assert device["x"] == 77.5


def test_every_model_with_analog_inputs_moves_when_animated():
    sim = Simulator(every_model(), animate=True)
    devices = [sim.device(f"{p} {m}") for p, models in MODELS.items() for m in models.split()]
    first = {device: device.values for device in devices}
    moving = [d for d in devices if first[d].keys() & {"ai1", "pv", "temp0", "count0"}]
    assert len(moving) == 17
    until(lambda: all(device.values != first[device] for device in moving))


def test_the_record_of_requests_is_bounded():
    with playing("modbus-rtu", points=X) as (_, device, master):
        for _ in range(11):
            master.expect(READ * 100, REPLY * 100)
        master.expect(rtu("01 06 0009 0001"), rtu("01 06 0009 0001"))
        assert len(device.requests) == 1000
        assert device.requests[-1][1:] == (bytes.fromhex("06 0009 0001"), True, False, 6, 9, 1)


def test_a_device_without_power_is_silent():
    with playing("modbus-rtu", points=X) as (sim, device, master):
        device.power_off()
        master.send(rtu("01 06 0000 0001"))
        until(lambda: sim.bus("b").frames)
        device.power_on()
        master.expect(READ, REPLY)


@pytest.mark.parametrize("baud", [19200, 250_000])
def test_a_device_hears_only_its_own_baud_rate(baud):
    with playing("modbus-rtu", points=X, baud=baud) as (sim, _, master):
        master.handle.baudrate = baud + 1000
        master.send(rtu("01 06 0000 0001"))
        until(lambda: sim.bus("b").frames)
        master.handle.baudrate = baud
        master.expect(READ, REPLY)


def test_a_paced_reply_takes_no_less_than_the_wire_would():
    with playing("modbus-rtu", points=X, baud=2400, paced=True) as (_, device, master):
        device["response_time"] = 0.02
        start = time.monotonic()
        master.expect(READ, REPLY)
        assert time.monotonic() - start >= (8 + 3.5 + 7) * 11 / 2400 + 0.02


def test_a_bus_that_expects_an_echo_gets_one():
    with Simulator(site_on("/dev/x", echo=True)) as sim, RawMaster(sim.port("b0")) as master:
        master.expect(READ, READ + REPLY)


def test_protocols_share_a_line():
    with Simulator(every_model(), paced=False) as sim, RawMaster(sim.port("nudam")) as master:
        assert sim.port("pclink") == sim.port("nudam")
        for _ in range(2):
            master.expect(rtu("07 04 0000 0001"), rtu("07 04 02 0500"))
            master.expect(b"$02K\r", b"!026052\r")
            master.expect(b"\x0201WHO4F\r\n", b"\x0201WHO,OK,K50 V1.0")
            master.line(b"\r\n")


def test_no_request_makes_a_model_fail():
    """Leaving the block raises whatever went wrong on the simulator's thread."""
    rng = random.Random(1)
    addresses = [0, 1, 4, 7, 0x130, 0x150, 0x210, 0x240, 0x500, 0x800, 300, 610, 2000, 6060]
    with Simulator(every_model(), paced=False) as sim, RawMaster(sim.port("nudam")) as master:
        sim.bus("nudam").misbehave("no_reply")
        for sent in range(1, 3001):
            if sent % 2:
                address = rng.choice(addresses) + rng.randrange(8)
                value = rng.choice([0, 1, 2, 31, 0x4321, 0xFF00, rng.randrange(0x10000)])
                function = rng.randrange(1, 7)
                master.send(
                    rtu(f"{rng.randint(1, 21):02X} {function:02X} {address:04X} {value:04X}")
                )
            else:
                text = "".join(rng.choices("0001234568ACDFHLORTXx", k=rng.choice([1, 1, 3, 4, 6])))
                master.send(f"\r{rng.choice('$#~')}{rng.randint(1, 15):02X}{text}\r".encode())
        until(lambda: sim.bus("nudam").frames >= 3000)


def descriptors():
    return sorted(os.listdir("/dev/fd"))


def test_nothing_is_left_behind():
    before = descriptors(), threading.enumerate()
    with Simulator(site_on(*PORTS)) as sim, contextlib.ExitStack() as masters:
        for bus in sim.site.buses:
            assert bus.port not in PORTS
            masters.enter_context(RawMaster(bus.port)).expect(READ, REPLY)
            sim.bus(bus.name).misbehave("babble")
    assert (descriptors(), threading.enumerate()) == before
    assert not os.path.exists(os.path.dirname(sim.port("b0")))


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio", "trio"])
async def test_it_answers_while_the_loop_is_blocked(anyio_backend):
    async with Simulator(site_on("/dev/x")) as sim:
        with RawMaster(sim.port("b0")) as master:
            master.expect(READ, REPLY)


def test_on_windows_a_serial_bus_is_a_socket(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", "win32")
        sim = Simulator(site_on("COM3"))
    with sim, RawMaster(sim.port("b0")) as master:
        assert sim.port("b0").startswith("socket://127.0.0.1:")
        assert sim.site.buses[0].baud == 9600
        master.expect(READ, REPLY)


def test_descriptors_above_1024_work():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.ExitStack() as undo:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
        undo.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        for _ in range(1030):
            undo.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        sim = undo.enter_context(Simulator(site_on(*PORTS)))
        for bus in sim.site.buses:
            undo.enter_context(RawMaster(bus.port)).expect(READ, REPLY)


@pytest.mark.skipif(not hasattr(time, "pthread_getcpuclockid"), reason="no clock for one thread")
def test_it_uses_no_cpu_when_idle():
    with Simulator(site_on(*PORTS), animate=True) as sim:
        with RawMaster(sim.port("b0")) as master:
            master.expect(rtu("01 06 0000 0001"), rtu("01 06 0000 0001"))
        (thread,) = (t for t in threading.enumerate() if t.name == "kisanbus-simulator")
        clock = time.pthread_getcpuclockid(thread.ident)

        def asleep():
            used = time.clock_gettime_ns(clock)
            time.sleep(0.2)
            return time.clock_gettime_ns(clock) == used

        until(asleep)
