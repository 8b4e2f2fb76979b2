"""The KM60xx and the KL-W8000 over Modbus RTU. Frames with their checksums are the manuals' own."""

import contextlib
import time

import pytest
from support.raw_master import playing, rtu, until

UNLOCK = "06 0004 4321"


@contextlib.contextmanager
def module(model, **settings):
    with playing("modbus-rtu", model=model, **settings) as (_, device, master):

        def ask(request, reply=None, unit="01"):
            master.expect(rtu(unit + request), rtu(unit + (reply or request)))

        ask.master = master
        yield device, ask


def ones(prefix, numbers):
    return {f"{prefix}{n}": True for n in numbers}


@pytest.mark.parametrize(
    ("model", "values", "request_", "reply"),
    [
        ("KM6050", {}, "01 04 05 00 00 01 31 06", "01 04 02 00 00 B9 30"),
        ("KM6052", {}, "01 04 05 20 00 01 30 CC", "01 04 02 00 00 B9 30"),
        ("KM6053", ones("di", range(16)), "01 04 05 30 00 01 31 09", "01 04 02 FF FF B8 80"),
        ("KM6060", ones("di", range(4)), "01 04 06 00 00 01 31 42", "01 04 02 00 0F F9 34"),
        ("KM6080", {"count0": 2, "count1": 23}, "01 04 08 00 00 04 F3 A9",
         "01 04 08 00 00 00 02 00 00 00 17 1D C3"),
        ("KM6015",
         {f"ai{n}": raw * 5 / 0xFFFF for n, raw in enumerate(b"\x2c\x17\x28\x28\x2a\x2b\x2a\x2d")},
         "01 04 01 50 00 08 F0 21",
         "01 04 10 00 2C 00 17 00 28 00 28 00 2A 00 2B 00 2A 00 2D 7D 56"),
        ("KL-W8441B", ones("di", (1, 2, 3)), "01 02 00 01 00 03 69 CB", "01 02 01 07 E0 4A"),
        ("KL-W8441B", ones("di", range(1, 17)), "01 02 00 00 00 30 78 1E", "01 02 02 FF FF B8 08"),
        ("KL-W8442", ones("do", (2, 4)), "01 01 00 01 00 05 AD C9", "01 01 01 0A D1 8F"),
        ("KL-W8821", {"ai1": 0.018, "ai2": 0.018}, "01 04 00 01 00 02 20 0B",
         "01 04 04 00 12 00 12 DB 8C"),
        ("kl-w8281", {}, "FF", "08 03 01 01"),
    ],
)  # fmt: skip
def test_reads_answer_as_in_the_manual(model, values, request_, reply):
    with module(model) as (device, ask):
        for name, value in values.items():
            device[name] = value
        ask.master.expect(bytes.fromhex(request_), bytes.fromhex(reply))


@pytest.mark.parametrize(
    ("model", "request_", "reply", "on"),
    [
        ("KM6050", "01 06 05 00 00 07 C8 C4", None, range(3)),
        ("KM6056", "01 06 05 60 00 07 C8 DA", None, range(3)),
        ("KM6063", "01 06 06 30 00 1F C8 85", None, range(5)),
        ("KM6080", "01 06 08 03 00 03 3B AB", None, range(2)),
        ("KL-W8442", "01 05 00 01 FF 00 DD FA", None, [1]),
        ("KL-W8442", "01 0F 00 01 00 04 01 0F 43 52", "01 0F 00 01 00 04 05 C8", range(1, 5)),
    ],
)
def test_writes_answer_as_in_the_manual_and_reach_the_terminals(model, request_, reply, on):
    with module(model) as (device, ask):
        ask.master.expect(bytes.fromhex(request_), bytes.fromhex(reply or request_))
        assert {k: v for k, v in device.values.items() if k[:2] == "do" and v} == ones("do", on)


def test_one_request_reads_all_of_a_kl_w8000():
    with module("KL-W8441BA") as (device, ask):
        for n in range(1, 17):
            device[f"ai{n}"] = 20 if n == 16 else 4
        device["di1"] = device["di16"] = device["do2"] = True
        ask("06 138A 2EE0")
        data = "0180 0000 0000 0200" + "0FA0" * 15 + "4E20" + "0000" * 32 + "0FA0 2EE0"
        ask.master.expect(bytes.fromhex("01 04 07 D0 00 36 70 91"), rtu("01 04 6C" + data))
        assert device["ao2"] == 12


@pytest.mark.parametrize(("model", "code"), [("KM6050", "0500"), ("KM6021", "0210")])
def test_a_module_names_itself(model, code):
    with module(model) as (_, ask):
        ask("04 0000 0002", f"04 04 {code} 4B53")


@pytest.mark.parametrize(
    ("model", "request_", "reply"),
    [
        ("KM6050", "04 0500 0002", "84 02"),
        ("KM6050", "0F 0500 0001 01 01", "8F 01"),
        ("KM6050", "06 0500 0100", "86 03"),
        ("KM6070", "01 0700 0001", "81 02"),
        ("KM6015", "06 0150 0005", "86 04"),
        ("KM6021", "06 0210 4E21", "86 03"),
    ],
)
def test_what_a_module_lacks_is_refused(model, request_, reply):
    with module(model) as (_, ask):
        ask(request_, reply)


def test_the_unit_is_locked_and_changes_at_once():
    with module("KM6050") as (_, ask):
        ask("06 0000 0007", "86 04")
        ask(UNLOCK)
        ask("06 0000 0007")
        ask("03 0000 0001", "03 02 0007", unit="07")


def test_the_baud_rate_changes_at_the_restart_which_locks_again():
    with module("KM6050") as (device, ask):
        ask(UNLOCK)
        ask("06 0001 000A")
        assert device["baud"] == 9600
        ask("06 0007 0001")
        ask.master.handle.baudrate = 115200
        ask("03 0001 0004", "03 08 000A 0000 0064 0000")


def test_reading_clears_the_reset_flag():
    with module("KM6050") as (device, ask):
        for _ in range(2):
            assert device.get_raw("holding", 6) == [1]
            ask("03 0005 0003", "03 06 0000 0001 0000")
            ask("03 0006 0001", "03 02 0000")
            device.power_off()
            device.power_on()


def test_a_broadcast_latches_unless_it_is_missed():
    with module("KM6024") as (device, ask):
        device["di6"] = True
        ask.master.send(rtu("00 06 0005 0001"))
        ask("04 1240 0001", "04 02 0040")
        device["di0"] = True
        device.misbehave("dead", only="broadcasts")
        ask.master.send(rtu("00 06 0005 0001"))
        ask("04 1240 0001", "04 02 0040")
        ask("04 0244 0001", "04 02 0041")


def test_outputs_take_their_safe_values_when_the_host_falls_silent():
    with module("KM6063") as (device, ask):
        ask("10 0630 0002 04 00F0 0003", "10 0630 0002")
        ask("06 0003 0001")
        assert not device.watchdog_trips
        ask("06 0002 0001")
        until(lambda: device.watchdog_trips)
        ask("03 0630 0001", "03 02 0003")


@pytest.mark.parametrize(
    ("model", "options", "write", "point", "value"),
    [
        ("KM6021", {}, "0210 4E20", "ao0", 20),
        ("KM6021", {}, "0211 1388", "ao1", 5),
        ("KM6023", {}, "0233 0FFF", "ao3", 20),
        ("KM6024", {}, "0240 0000", "ao0", -10),
        ("KM6024", {}, "0240 0800", "ao0", 0),
        ("KM6024", {}, "0240 0FFF", "ao0", 10),
        ("KM6026", {}, "0267 0FFF", "ao7", 10),
        ("KM6026", {"full_scale": 5}, "0267 0FFF", "ao7", 5),
    ],
)
def test_analog_outputs_scale_as_in_the_manual(model, options, write, point, value):
    with module(model, options=options) as (device, ask):
        ask("06" + write)
        assert device[point] == value
        ask(f"04 {write[:4]} 0001", f"04 02 {write[5:]}")


def test_an_output_slews_no_faster_than_its_code_allows():
    with module("KM6021") as (device, ask):
        ask("06 0216 0004")
        start = time.monotonic()
        ask("06 0210 4E20")
        until(lambda: device["ao0"] > 0.02)
        assert device["ao0"] <= 1.0 * (time.monotonic() - start)
        ask("06 0216 000B")
        until(lambda: device["ao0"] == 20)


def test_the_km6015_follows_its_range():
    with module("KM6015", options={"current": ["ai3"]}) as (device, ask):
        device["ai0"], device["ai1"], device["ai2"], device["ai3"] = -5, 0, 5, 20
        ask("04 0150 0004", "04 08 0000 0000 FFFF FFFF")
        ask(UNLOCK)
        ask("06 0150 0006")
        ask("04 0150 0004", "04 08 0000 8000 FFFF FFFF")


@pytest.mark.parametrize(("value", "raw"), [("open", "270F"), (700, "D8F1"), (-100, "FC18")])
def test_the_km6013_gives_the_manuals_raw_values(value, raw):
    with module("KM6013") as (device, ask):
        device["ai1"] = value
        ask("04 0131 0001", "04 02" + raw)


def test_a_counter_counts_only_while_it_runs_and_trips_its_alarm():
    with module("KM6080") as (device, ask):
        device["frequency0"] = device["frequency1"] = 1000
        ask("10 0808 0004 08 0001 0000 0005 0001", "10 0808 0004")
        ask("06 0800 0001")
        until(lambda: device["do0"])
        assert device["count0"] > 5
        assert device["count1"] == 0
        ask("06 0800 0000")
        ask("06 0802 0001")
        assert device["count0"] == 0
        ask("06 0804 0000")
        ask("04 0802 0002", "04 04 0000 03E8")
