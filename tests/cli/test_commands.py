"""`read`, `write`, `plan`, and what all commands share."""

import subprocess
import sys

import pytest
from support.plant import LINES, site

from kisanbus._cli.main import _COMMANDS
from kisanbus.simulator import Simulator

SITE = """
[[bus]]
name = "line1"
port = "/dev/ttyUSB0"
baud = 9600

[[bus.device]]
name = "meter"
unit = 7
every = "{every}"
points = [
  {{ name = "flow", table = "holding", address = 0, type = "f32" }},
  {{ name = "temp", table = "holding", address = 8 }},
  {{ name = "raw", table = "input", address = 100, count = 16 }},
]
"""


def kisanbus(*arguments, python=()):
    command = [sys.executable, *python, "-m", "kisanbus", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.fixture
def sim():
    with Simulator(site(LINES["rtu"], baud=9600)) as sim:
        yield sim


def test_what_is_written_is_read_back(sim):
    port, typed = sim.port("line"), ["--type", "f32", "--order", "CDAB"]
    assert kisanbus("write", port, "holding", "0x10", "77.5", "-2", *typed).returncode == 0
    assert sim.device("d1").get_raw("holding", 16, 4) == [0, 0x429B, 0, 0xC000]
    assert kisanbus("read", port, "holding", 16, 2, *typed).stdout == "16\t77.5\n18\t-2.0\n"
    assert kisanbus("write", port, "coil", 3, "on", "0").returncode == 0
    assert kisanbus("read", port, "coil", 3, 2).stdout == "3\ttrue\n4\tfalse\n"


def test_a_port_in_the_place_of_a_site_file_is_refused(sim):
    result = kisanbus("poll", sim.port("line"))
    assert result.returncode == 2 and "it is a port or a terminal" in result.stderr


def test_trace_shows_the_frames_in_hex(sim):
    result = kisanbus("read", sim.port("line"), "input", "0x500", "--trace")
    assert "> 01 04 05 00 00 01 31 06" in result.stderr
    assert "< 01 04 02 00 00 B9 30" in result.stderr


def test_a_failed_request_is_status_1_and_a_bad_one_is_2(sim):
    silent = kisanbus("read", sim.port("line"), "holding", 0, "--unit", 9, "--timeout", "20ms")
    assert (silent.returncode, silent.stdout) == (1, "")
    assert "unit 9: no reply" in silent.stderr
    frames = sim.bus("line").frames
    bad = kisanbus("write", sim.port("line"), "holding", 0, 70000)
    assert (bad.returncode, sim.bus("line").frames) == (2, frames)
    assert "70000 is not between 0 and 65535" in bad.stderr


@pytest.mark.parametrize(
    ("every", "load", "warns"), [("1s", "11.3%", False), ("100ms", "113.1%", True)]
)
def test_plan_shows_requests_wire_time_and_load(tmp_path, every, load, warns):
    # 31 and 45 characters of 11 bits, each with two silences of 3.5 and 5 ms of turnaround.
    (tmp_path / "site.toml").write_text(SITE.format(every=every))
    result = kisanbus("plan", tmp_path / "site.toml")
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert lines[2:] == ["holding 0-8 (9) 48.5 ms", "input 100-115 (16) 64.6 ms", f"load {load}"]
    assert (result.returncode, "the periods cannot be met" in result.stderr) == (0, warns)


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_loads_neither_the_engine_nor_a_heavy_library(command):
    result = kisanbus(command, "--help", python=["-X", "importtime"])
    assert result.returncode == 0 and result.stdout.startswith(f"usage: kisanbus {command}")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert not imported & {
        "anyio",
        "rich",
        "serial",
        "sqlite3",
        "pyarrow",
        "kisanbus._engine.engine",
    }
