"""A model file of the user's own is played from what it describes."""

import pytest
from support.raw_master import playing, rtu

from kisanbus import Point

MODEL = """
format = 1
name = "Scale"

[modbus]
identity = { product = 0x5CA1 }

[modbus.commands]
all = { table = "input", address = 100, count = 2 }

[modbus.cases]
weight = [{ when = { fine = 0 }, scale = 1 }, { when = { fine = 1 }, scale = 0.1 }]

[modbus.points]
weight = { table = "input", address = 0, cases = ["weight"], faults = { open_sensor = 9999 } }
load = { command = "all", address = 1 }
pump = { table = "input", address = 5, bit = 3, write = { table = "coil", address = 7 } }

[modbus.settings]
product = { table = "input", address = 9 }
fine = { table = "holding", address = 2, min = 0, max = 1, write = true }
"""


@pytest.fixture
def scale(tmp_path):
    (tmp_path / "scale.toml").write_text(MODEL)
    points = [Point(name="grams", source="weight", scale=1000)]
    with playing("modbus-rtu", model=str(tmp_path / "scale.toml"), points=points) as played:
        yield played[1:]


def test_it_has_the_models_identity(scale):
    _, master = scale
    master.expect(rtu("01 04 0009 0001"), rtu("01 04 02 5CA1"))


def test_a_points_scale_follows_the_setting_that_a_master_writes(scale):
    device, master = scale
    device["weight"] = 12
    master.expect(rtu("01 04 0000 0001"), rtu("01 04 02 000C"))
    master.expect(rtu("01 06 0002 0001"), rtu("01 06 0002 0001"))
    device["weight"] = 12
    master.expect(rtu("01 04 0000 0001"), rtu("01 04 02 0078"))


def test_a_sensor_state_is_its_sentinel(scale):
    device, master = scale
    device["weight"] = "open"
    master.expect(rtu("01 04 0000 0001"), rtu("01 04 02 270F"))


def test_a_point_of_a_command_lies_in_its_block(scale):
    device, master = scale
    device["load"] = 7
    master.expect(rtu("01 04 0064 0002"), rtu("01 04 04 0000 0007"))


def test_a_write_shows_where_the_point_is_read_also_as_a_broadcast(scale):
    device, master = scale
    master.send(rtu("00 05 0007 FF00"))
    master.expect(rtu("01 04 0005 0001"), rtu("01 04 02 0008"))
    assert device["pump"] is True
