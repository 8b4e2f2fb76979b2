"""`kisanbus simulate` as a user runs it."""

import json
import os
import shlex
import signal
import subprocess
import sys

import pytest

from kisanbus import load

SITE = """
[[bus]]
name = "line"
port = "/dev/ttyUSB0"
baud = 115200
timeout = "10s"
device = [{ name = "tank", unit = 1, model = "KM6015" }]

[[bus]]
name = "plant"
port = "tcp://plc.invalid"
timeout = "10s"
device = [{ name = "meter", unit = 7, points = "meter.csv" }]
"""
KISANBUS = [sys.executable, "-m", "kisanbus"]


@pytest.fixture
def site(tmp_path):
    (tmp_path / "meter.csv").write_text("name,table,address,type\nflow,input,0,f32\n")
    (tmp_path / "site.toml").write_text(SITE)
    return tmp_path / "site.toml"


def kisanbus(*arguments):
    return subprocess.run([*KISANBUS, *arguments], capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_its_site_polls_unedited_and_a_signal_ends_it_cleanly(site, stop):
    with subprocess.Popen(
        [*KISANBUS, "simulate", site],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as simulator:
        try:
            lines = [simulator.stdout.readline() for _ in range(3)]
            written = shlex.split(lines[2])[-1]
            polled = kisanbus("poll", written, "--scans", "1")
        finally:
            simulator.send_signal(stop)
        assert simulator.communicate(timeout=60) == ("", "")
    assert simulator.returncode == 0
    samples = [json.loads(line) for line in polled.stdout.splitlines()]
    assert {s["device"]: s.get("faults", {}) for s in samples} == {"tank": {}, "meter": {}}
    assert lines[1].startswith('bus "plant": 1 device on tcp://127.0.0.1:')
    for path in (written, lines[0].split()[-1]):
        assert not os.path.exists(os.path.dirname(path))


def test_it_replaces_its_own_file_and_no_other(site):
    target = site.with_name("simulated.toml")
    for _ in range(2):
        ended = kisanbus("simulate", site, "--write", target, "--duration", "0s", "--unpaced")
        assert ended.returncode == 0
        assert load(target).buses[1].port.startswith("tcp://127.0.0.1:")
    refused = kisanbus("simulate", site, "--write", site, "--duration", "0s")
    assert refused.returncode == 2
    assert "name another file" in refused.stderr
    assert site.read_text() == SITE
