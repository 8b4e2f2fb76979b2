import json

import pytest

from kisanbus import Device, Point, Watchdog
from kisanbus._commission import link


@pytest.fixture
def one(line):
    def play(model, protocol="modbus-rtu", others=(), **keys):
        device = Device(name="it", unit=1, model=model, **keys)
        played = line({"protocol": protocol, "devices": [device, *others]})
        played.it = played.device("it")
        return played

    return play


def writes(device):
    return [request.data.hex() for request in device.requests if request.is_write]


def test_get_prints_the_polled_points_with_units(command, one):
    pressure = Point(name="pressure", source="ai0", rescale=(4, 20, 0, 10), units="bar")
    played = one("KM6015", options={"current": True}, points=[pressure, "ai1"])
    played.it["ai0"], played.it["ai1"] = 12, 20
    assert command("get", played.path, "it").out == "pressure = 5.0 bar\nai1 = 20.0 mA\n"


def test_get_by_name_as_json_with_a_fault(command, one):
    played = one("KM6419", "nudam")
    played.it["ai0"] = "open"
    result = command("get", played.path, "it", "ai0", "baud", "--json")
    expected = {"values": {"ai0": None, "baud": 9600}, "faults": {"ai0": "open_sensor"}}
    assert (result.status, json.loads(result.out)) == (1, expected)


@pytest.mark.parametrize("protocol", ["modbus-rtu", "nudam"])
def test_get_all_changes_nothing_and_arms_no_watchdog(command, one, protocol):
    played = one("KM6050", protocol, watchdog=Watchdog(time="5s"))
    result = command("get", played.path, "it", "--all")
    assert result.status == 0 and "watchdog = false\n" in result.out
    assert writes(played.it) == []
    assert command("get", played.path, "it", "was_reset").out == "was_reset = true\n"


def test_a_setting_that_the_device_refuses_does_not_hide_the_rest(command, one):
    played = one("K50")
    played.it.misbehave("absent", address=37)
    result = command("get", played.path, "it", "svno", "sys", "unit")
    assert (result.status, result.out) == (1, "svno = 1\nsys: exception:2\nunit = 1\n")


@pytest.mark.parametrize("model", [["--model", "km6060", "--checksum"], []])
def test_a_device_is_reached_with_no_site_file(command, one, model):
    played = one("KM6060", "nudam", checksum=True)
    where = [played.port, "--unit", 1, "--protocol", "nudam", *model]
    assert command("set", *where, "do2=on").out == "do2 = true\n"
    assert command("get", *where, "outputs").out == "outputs = 4\n"


def test_a_port_is_not_read_as_a_site_file(command, one):
    result = command("get", one("KM6060").port, "do0")
    assert result.status == 2 and "--unit" in result.err


def test_set_takes_numbers_labels_lists_and_actions(command, one):
    played = one("KL-W8441BA")
    result = command(
        "set",
        played.path,
        "it",
        "ao1=12.5",
        "ip_address=10.0.0.7",
        "server_port=0x1F6",
        "restart=1",
    )
    assert result.status == 0 and "restart: done" in result.out
    assert played.it.get_raw("holding", 6074, 4) == [10, 0, 0, 7]
    assert played.it.get_raw("holding", 6085) == [502]


def test_set_works_on_a_device_with_points_and_no_model(command, one):
    played = one(None, points=[Point(name="a=b", table="holding", address=3, scale=0.1, units="s")])
    assert command("set", played.path, "it", "a=b=1.5").out == "a=b = 1.5 s\n"
    assert played.it.get_raw("holding", 3) == [15]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["set", "it", "ao0=21"], "above the maximum, 20 mA"),
        (["set", "it", "ao0=4,5"], "a number is needed"),
        (["set", "it", "ao0"], "NAME=VALUE"),
        (["set", "it"], "nothing to write"),
        (["set", "it", "ao0=1", "ao0=2"], "twice"),
        (["set", "it", "ao0=4", "unit=248"], "above the maximum"),
        (["set", "it", "ao0=40", "unit=9"], "above the maximum"),
        (["set", "it", "baud=14400"], "not one of 1200"),
        (["set", "it", "unit=2"], 'device "other"'),
        (["set", "it", "firmware=2"], "read-only"),
        (["get", "it", "ao9"], "did you mean"),
        (["get", "it", "restart"], "only be written"),
        (["get", "that"], 'no device "that"'),
        (["get"], "name a device"),
        (["get", "it", "--model", "K50"], "--unit"),
    ],
)
def test_bad_usage_writes_nothing(command, one, words, message):
    played = one("KM6021", others=[Device(name="other", unit=2, model="KM6050")])
    result = command(words[0], played.path, *words[1:])
    assert result.status == 2 and message in result.err
    assert writes(played.it) == []


def test_a_new_unit_and_baud_rate_are_unlocked_restarted_verified_and_locked(command, one):
    played = one("KM6015")
    result = command("set", played.path, "it", "unit=12", "baud=115200")
    assert (result.status, played.it["unit"], played.it["baud"]) == (0, 12, 115200)
    assert "verified" in result.err and "give it the new settings" in result.err
    unlock, lock = "0600044321", "0600040000"
    steps = [unlock, "060001000a", unlock, "060000000c", unlock, "0600070001", lock]
    assert writes(played.it) == steps


@pytest.mark.parametrize(
    ("model", "protocol", "changes", "reached"),
    [
        ("KM6050", "modbus-rtu", ["parity=even"], ["--unit", 1, "--format", "8E1"]),
        ("KM6052", "nudam", ["checksum=on", "unit=0"], ["--unit", 0, "--checksum"]),
        ("KM6015", "nudam", ["baud=115200"], ["--unit", 1, "--baud", 115200]),
        ("KM6063", "nudam", ["leading_codes=ABCDEF"], ["--unit", 1, "--leading-codes", "ABCDEF"]),
        (
            "K50",
            "pclink",
            ["unit=99", "protocol=modbus-rtu"],
            ["--unit", 99, "--protocol", "modbus-rtu"],
        ),
        (
            "K50",
            "modbus-ascii",
            ["protocol=hstd", "baud=19200"],
            ["--unit", 1, "--protocol", "pclink", "--dialect", "hstd", "--baud", 19200],
        ),
        ("KL-W8442", "modbus-rtu", ["unit=40", "baud_c=38400"], ["--unit", 40, "--baud", 38400]),
    ],
)
def test_the_device_answers_at_its_new_settings(command, one, model, protocol, changes, reached):
    played = one(model, protocol)
    result = command("set", played.path, "it", *changes)
    assert result.status == 0, result.err
    assert (
        command("get", played.port, "--model", model, "--protocol", protocol, *reached).status == 0
    )


@pytest.mark.parametrize(("protocol", "keys"), [("modbus-rtu", {}), ("nudam", {"checksum": True})])
def test_a_unit_that_is_taken_is_refused(command, one, protocol, keys):
    played = one("KM6050", protocol, others=[Device(name="other", unit=2, model="KM6015", **keys)])
    result = command("set", played.port, "--unit", 1, "--protocol", protocol, "do0=on", "unit=2")
    assert result.status == 1 and "taken" in result.err
    assert writes(played.it) == []


def test_a_wrong_model_is_left_alone(command, one):
    played = one("KM6050")
    for change in ("unit=2", "do0=on"):
        result = command("set", played.port, "--unit", 1, "--model", "KM6060", change)
        assert result.status == 1 and "not a KM6060 but a KM6050" in result.err
    assert writes(played.it) == []


def is_unit_write(request):
    return request.is_write and request.address == 0


def test_a_lost_confirmation_does_not_lose_the_device(command, one):
    played = one("KM6050")
    played.it.misbehave("no_reply", only=is_unit_write)
    assert command("set", played.path, "it", "unit=5").status == 0
    assert (played.it["unit"], writes(played.it)[-1]) == (5, "0600040000")


def test_a_change_that_is_not_taken_says_where_the_device_is_and_locks_it(
    command, one, monkeypatch
):
    monkeypatch.setattr(link, "SETTLING", 0)
    played = one("KM6050")
    played.it.misbehave("no_reply", only=is_unit_write, carry_out=False)
    result = command("set", played.path, "it", "unit=5")
    assert result.status == 1 and "did not take unit, and answers at unit 1" in result.err
    assert writes(played.it)[-1] == "0600040000"


def test_a_protocol_with_no_frames_in_the_manual_is_refused(command, one):
    played = one("K50", "pclink")
    result = command("set", played.path, "it", "protocol=synm")
    assert result.status == 2 and "does not speak" in result.err
