"""The K50's manual, in each of its protocols."""

import contextlib

import pytest
from support.raw_master import playing, rtu


@contextlib.contextmanager
def controller(dialect="hstd"):
    with playing("pclink", model="K50", dialect=dialect) as (_, device, master):

        def ask(command, reply):
            master.send(b"\x02" + command.encode() + b"\r\n")
            assert master.line(b"\r\n").decode() == "\x02" + reply

        ask.master = master
        yield device, ask


@pytest.mark.parametrize("dialect", ["hsum", "htl", None])
def test_the_manuals_read_gets_the_manuals_checksum(dialect):
    with controller(dialect) as (device, ask):
        device["pv"], device["sv"] = 123.4, 234.5
        ask("01DRS,02,0001C5", "01DRS,OK,04D2,092916")
        ask("01DRS,02,0001C6", "01DRS,NG106C")


def test_scattered_registers_of_a_voltage_input():
    with controller() as (device, ask):
        device["inp"] = 30
        ask("01DRR,04,0612,0613,0615,0616", "01DRR,OK,1388,03E8,03E8,0000")


def test_the_manuals_writes_set_the_settings():
    with controller() as (device, ask):
        ask("01DWS,04,0300,0001,03E8,07D0,0BB8", "01DWS,OK")
        ask("01DWR,04,0410,0007,0413,0014,0416,04B0,0422,0005", "01DWR,OK")
        names = ("sv", "sv2", "sv3", "a1ty", "a1db", "al1", "a1dy")
        assert [device[name] for name in names] == [100, 200, 300, 7, 2, 120, 5]
        ask("01DWR,02,0300,0003,0118,0001", "01DWR,OK")
        ask("01DRR,02,0002,0018", "01DRR,OK,0BB8,0002")


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("XYZ,01,0001", "01"),
        ("DRS,01,0700", "02"),
        ("DWS,01,0001,0000", "02"),
        ("DRS,33,0001", "03"),
        ("DWS,01,0301,7FFF", "03"),
        ("DWS,01,0301,00G0", "04"),
        ("DRR,02,0001", "08"),
    ],
)
def test_errors_have_the_manuals_codes(command, code):
    with controller() as (_, ask):
        ask("01" + command, f"01{command[:3]},NG{code}")


def test_h_tl_gives_a_temperature_one_decimal_whatever_the_input():
    with controller() as (device, ask):
        device["inp"], device["pv"] = 1, -12
        ask("01DRR,02,0001,0004", "01DRR,OK,FFF4,0000")
        ask("01DWS,01,0510,0002", "01DWS,OK")
        assert device.get_raw("holding", 1) == [-120 & 0xFFFF]


def test_a_burnt_out_sensor_sets_its_status_bit():
    with controller() as (device, ask):
        device["pv"] = "open"
        ask("01DRS,01,0017", "01DRS,OK,0001")
        device["pv"] = 20
        ask("01DRS,01,0017", "01DRS,OK,0000")


def test_it_can_be_moved_to_another_unit_and_protocol():
    with controller() as (_, ask):
        ask("01DWR,02,0515,000C,0510,0004", "01DWR,OK")
        ask.master.expect(rtu("0C 03 0001 0001"), rtu("0C 03 02 00FA"))


def test_modbus_exceptions_are_its_own():
    with playing("modbus-rtu", model="K50") as (_, device, master):
        master.expect(rtu("01 04 0001 0001"), rtu("01 84 01"))
        master.expect(rtu("01 03 02BC 0001"), rtu("01 83 02"))
        master.expect(rtu("01 03 0000 0021"), rtu("01 83 08"))
        master.expect(bytes.fromhex("01 03 0001 0001 0000"), rtu("01 83 10"))
        device.misbehave("busy", times=1)
        master.expect(rtu("01 03 0001 0001"), rtu("01 83 14"))
        master.send(rtu("00 06 012D 0001"))
        master.expect(rtu("01 03 012D 0001"), rtu("01 03 02 012C"))


def test_it_speaks_modbus_ascii():
    with playing("modbus-ascii", model="K50") as (_, device, master):
        device["pv"] = 123.4
        master.expect(b":010300010001FA\r\n", b":01030204D224\r\n")
        master.expect(b":010300010001FB\r\n", b":0183106C\r\n")
