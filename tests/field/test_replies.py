"""Replies that are late, spoilt, wrapped in junk, in pieces, or echoed."""

import pytest
from support.plant import LINES, PROTOCOLS, device, holding, on, running, site, until

import kisanbus
from kisanbus import Device
from kisanbus.simulator import Simulator

pytestmark = pytest.mark.anyio


@on(*PROTOCOLS, "rtu-tcp", "rtu-udp")
@pytest.mark.parametrize("delay", [0.09, 0.5])
async def test_a_late_reply_is_never_taken_for_the_next_request(line, delay):
    async with running(site(line, timeout="60ms")) as plant:
        await plant.good()
        plant.sim.device("d1").misbehave("late", times=1, delay=delay)
        await plant.caused(plant.sim.device("d1"), "late")
        await until(lambda: plant.bus_stats.faults)
        await plant.good(5)


@on("nudam")
async def test_a_late_reply_with_no_address_is_not_taken_for_another_units(line):
    def prepare(sim):
        sim.device("d1")["di0"] = sim.device("d2")["di7"] = True

    modules = [device(line, unit, model="KM6052") for unit in (1, 2)]
    async with running(site(line, *modules, timeout="60ms"), prepare) as plant:
        await plant.good()
        for delay in (0.08, 0.14, 0.2):
            plant.sim.device("d1").misbehave("late", times=1, delay=delay)
            await plant.good(10)
            await plant.good(10, "d2")
        assert plant.sim.device("d1").caused["late"] == 3


@on(*PROTOCOLS)
@pytest.mark.parametrize("kind", ["junk_before", "junk_after"])
async def test_a_reply_is_found_among_stray_bytes_which_are_counted(line, kind):
    async with running(
        site(line, retries=0, timeout="2s"), lambda sim: sim.bus("line").misbehave(kind)
    ) as plant:
        await plant.good(5)
        assert not plant.faults
        assert plant.bus_stats.junk_bytes >= 3 * 8


@on("rtu", "ascii", "pclink", "mbap")
async def test_an_exception_is_found_among_stray_bytes(line):
    def prepare(sim):
        for kind in ("junk_before", "junk_after", "exception"):
            sim.bus("line").misbehave(kind)

    async with running(site(line, retries=0, timeout="2s"), prepare) as plant:
        for _ in range(3):
            await plant.fault("exception:4")
        assert plant.faults == {"exception:4"}


@on("mbap", "rtu-tcp")
@pytest.mark.parametrize("data", [b"\x00", b"keep-alive"])
async def test_keep_alive_bytes_between_frames_are_passed_over(line, data):
    def prepare(sim):
        sim.bus("line").misbehave("keepalive", data=data, every=0.003)

    async with running(site(line, retries=0, timeout="2s"), prepare) as plant:
        await plant.good(10)
        assert not plant.faults
        assert plant.bus_stats.junk_bytes and not plant.bus_stats.reconnects


@on(*PROTOCOLS)
async def test_a_reply_in_pieces_is_read_whole(line):
    def prepare(sim):
        sim.bus("line").misbehave("pieces", gap=0.018)

    async with running(site(line, retries=0, timeout="2s"), prepare) as plant:
        await plant.good(2)
        assert not plant.faults
        assert plant.bus_stats.junk_bytes == 0


@on(*PROTOCOLS)
async def test_a_declared_echo_is_stripped(line):
    async with running(site(line, echo=True, timeout="2s")) as plant:
        await plant.good(3)
        assert (plant.faults, plant.bus_stats.junk_bytes) == (set(), 0)


@on("rtu", "ascii")
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("table", ["holding", "coil"])
async def test_an_echo_does_not_confirm_a_write(line, declared, table):
    target = Device(name="d1", unit=1, points=[kisanbus.Point(name="out", table=table, address=3)])
    async with running(
        site(line, target, echo=declared), lambda sim: sim.bus("line").misbehave("echo")
    ) as plant:
        await plant.good()
        await plant.engine.device("d1").write(out=1)
        assert plant.sim.device("d1")["out"] == 1
        plant.sim.device("d1").misbehave("dead", only="writes")
        with pytest.raises(kisanbus.OutcomeUnknown):
            await plant.engine.device("d1").write(out=0)


@on(*PROTOCOLS)
async def test_an_undeclared_echo_is_pointed_out_once(line, caplog):
    async with running(site(line), lambda sim: sim.bus("line").misbehave("echo")) as plant:
        await plant.good(3)
    assert caplog.text.count("set echo = true") == 1


async def test_a_declared_echo_that_does_not_come_is_pointed_out(caplog):
    with Simulator(site(LINES["rtu"])) as sim:
        async with kisanbus.open_bus(sim.port("line"), baud=115200, echo=True, retries=0) as bus:
            with pytest.raises(kisanbus.BadReply):
                await bus.unit(1).read_holding_registers(0)
    assert "is echo = true right?" in caplog.text


SPOILT = [
    (kind, fault, protocol)
    for kind, fault in [
        ("bad_checksum", "checksum"),
        ("too_short", "bad_reply"),
        ("too_long", "bad_reply"),
        ("other_unit", "bad_reply"),
    ]
    for protocol in PROTOCOLS
    if (kind, protocol) != ("bad_checksum", "mbap")
] + [(kind, "bad_reply", "mbap") for kind in ("stale_id", "bare_header", "wrong_length")]


@pytest.mark.parametrize("transport", ["native", "pyserial"])
@pytest.mark.parametrize(("kind", "fault", "protocol"), SPOILT)
async def test_a_spoilt_reply_is_a_named_fault_and_the_next_request_works(
    kind, fault, protocol, transport
):
    line = {**LINES[protocol], "transport": transport}
    target = device(line, model="KM6015") if protocol == "nudam" else device(line)
    async with running(site(line, target, retries=0)) as plant:
        await plant.good()
        plant.sim.device("d1").misbehave(kind, times=1)
        await plant.fault(fault)
        await plant.good(2)
        assert plant.bus_stats.reconnects == 0


@on(*PROTOCOLS)
async def test_a_spoilt_reply_is_retried(line):
    async with running(site(line, timeout="2s")) as plant:
        await plant.good()
        plant.sim.device("d1").misbehave(
            "too_short" if line["protocol"] == "modbus-tcp" else "bad_checksum", times=1
        )
        await until(lambda: plant.bus_stats.faults)
        await plant.good(2)
        assert not plant.faults


@on("mbap")
@pytest.mark.parametrize(
    "details", [{"kind": "wrong_length", "by": -1}, {"kind": "bare_header", "length": 1}]
)
async def test_a_header_that_is_too_short_is_a_bad_reply(line, details):
    async with running(site(line, retries=0)) as plant:
        plant.sim.device("d1").misbehave(**details, times=1)
        await plant.fault("bad_reply")
        await plant.good(2)


@on("mbap")
async def test_wrong_transaction_ids_are_accepted_on_request(line):
    async with running(
        site(line, lax_ids=True), lambda sim: sim.bus("line").misbehave("stale_id")
    ) as plant:
        await plant.good(3)


@on("mbap-udp", "rtu-udp")
@pytest.mark.parametrize("kind", ["doubled", "no_reply"])
async def test_datagrams_that_are_lost_or_doubled_change_no_value(line, kind):
    def prepare(sim):
        sim.bus("line").misbehave(kind, probability=0.3 if kind == "doubled" else 0.1, seed=1)

    async with running(site(line, device(line, every="0s"), timeout="40ms"), prepare) as plant:
        await plant.caused(plant.sim.bus("line"), kind, 5)
        await plant.good(10)


@on("rtu")
async def test_a_pause_inside_a_frame_is_counted_and_rejected_only_on_request(line):
    target = Device(name="d1", unit=1, every="10ms", points=[holding("all", 0, count=8)])
    for strict in (False, True):
        async with running(site(line, target, strict_timing=strict, timeout="1s")) as plant:
            plant.sim.bus("line").misbehave("pieces", gap=0.03)
            await until(lambda: plant.bus_stats.gap_violations)
            await (plant.fault("bad_reply") if strict else plant.good(2))
            assert bool(plant.faults) == strict
