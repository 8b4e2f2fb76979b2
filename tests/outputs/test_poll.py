import json
import os
import pty
import re
import resource
import signal
import sqlite3
import subprocess
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import duckdb
import pytest
from support.brokers import mosquitto, subscription
from support.collector import collector, devices, poll, simulated, whole_lines
from support.scripted import wait_until

from kisanbus.outputs import read_recording

LINE = (
    r'\{"time":"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z","bus":"line\d","device":"meter\d",'
    r'"values":\{"flow":77.5,"raw":\[0,1\]\},"faults":\{\}\}'
)
linux_only = pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")


def test_a_pipe_gets_json_lines_and_scans_count_per_device():
    with simulated(buses=2):
        status, out, err = poll("--scans", "3", "--trace")
    assert status == 0
    assert all(re.fullmatch(LINE, line) for line in out.splitlines())
    assert sorted(devices(out)) == ["meter0"] * 3 + ["meter1"] * 3
    assert re.search(r"line0 > .* 01 03 00 00 00 04", err)


def test_failed_devices_are_no_failure_of_the_run():
    with simulated() as simulator:
        simulator.bus("line0").misbehave("refused")
        status, out, _ = poll("--scans", "1")
    assert status == 0
    assert json.loads(out)["faults"] == {"flow": "offline", "raw": "offline"}


def test_only_the_named_outputs_are_written_and_a_duration_ends_the_run():
    with simulated():
        status, out, _ = poll("--duration", "1s", "--out", "jsonl:a", "--out", "sqlite:plant.db")
    assert (status, out) == (0, "")
    assert len(whole_lines("a")) == len(list(read_recording("plant.db"))) > 0


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["--out", "sqlit:x"], 2),
        (["--out", "sqlite:site.toml"], 1),
        (["--metrics", "http"], 2),
        (["--shard", "3/2"], 2),
    ],
)
def test_a_bad_option_is_refused_before_any_port_opens(arguments, expected):
    with simulated() as simulator:
        status, out, err = poll(*arguments)
    assert (status, out, simulator.bus("line0").connections) == (expected, "", 0)
    assert "kisanbus" in err
    assert "Traceback" not in err


@pytest.mark.parametrize(("target", "live"), [("csv:a", True), ("csv", False)])
def test_a_terminal_gets_the_live_view_unless_an_output_takes_it(target, live, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    master, terminal = pty.openpty()
    shown = b""
    with simulated(), collector("--scans", "2", "--out", target, stdout=terminal) as process:
        os.close(terminal)
        with suppress(OSError):  # how Linux ends a terminal
            while chunk := os.read(master, 65536):
                shown += chunk
        assert process.wait() == 0
    os.close(master)
    assert b"77.5" in shown
    assert (b"L/min" in shown, b"time,bus" in shown) == (live, not live)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_sample_comes_at_once_and_a_signal_flushes_the_outputs(number):
    with simulated(every="1h"), collector("--out", "jsonl", "--out", "parquet:data") as process:
        assert re.fullmatch(LINE, process.stdout.readline().strip())
        process.send_signal(number)
        assert process.wait() == 0
        assert "Traceback" not in process.stderr.read()
    assert duckdb.sql("SELECT count(*) FROM 'data/*.parquet'").fetchall() == [(3,)]


def test_an_unread_pipe_holds_up_no_other_output_and_a_second_signal_gives_it_up():
    outputs = "--out", "jsonl", "--out", "jsonl:a"
    with simulated(every="0s", count=120), collector(*outputs) as process:
        wait_until(lambda: len(whole_lines("a")) > 3000)
        wait_until(lambda: process.terminate() or process.poll() is not None)
        # A third may come while the interpreter ends.
        assert process.returncode in (128 + signal.SIGTERM, -signal.SIGTERM)
        assert re.search(r"jsonl: dropped \d+ samples", process.stderr.read())


def test_a_closed_pipe_ends_the_run_quietly():
    with simulated(), collector("--out", "jsonl", "--out", "sqlite:plant.db") as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.wait() == 0
        assert not re.search("WARNING|ERROR|Error|pipe", process.stderr.read())
    assert list(read_recording("plant.db"))


def whole(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_after_kill_9_the_recording_is_whole_and_a_new_run_adds_to_it():
    outputs = "--out", "sqlite:plant.db", "--out", "jsonl:a", "--out", "parquet:data"
    with simulated(every="0s"), collector(*outputs) as process:
        wait_until(lambda: whole_lines("a") and list(Path("data").iterdir()))
        seen = datetime.now(UTC) + timedelta(seconds=0.5)
        wait_until(lambda: next(read_recording("plant.db", since=seen), None))
        process.kill()
    assert whole("plant.db")
    times = [sample.time for sample in read_recording("plant.db")]
    direct = [datetime.fromisoformat(json.loads(line)["time"]) for line in whole_lines("a")]
    assert times[-1] >= seen
    assert times[: len(direct)] == direct[: len(times)]
    assert not list(Path("data").glob("*.parquet"))

    with simulated(buses=2, count=3):
        status, _, err = poll("--scans", "2", *outputs)
    assert status == 0
    assert len(list(read_recording("plant.db"))) == len(times) + 4
    assert "a run was killed" in err
    assert [path.suffix for path in Path("data").iterdir()] == [".parquet"]


@linux_only
@pytest.mark.parametrize("target", ["sqlite:out", "jsonl:out", "parquet:out?rows=200000"])
def test_a_disk_that_takes_no_more_is_an_error_with_nothing_damaged(target):
    with simulated(every="0s", count=120):
        assert poll("--scans", "5", "--out", target)[0] == 0
        with collector("--out", target) as process:
            limit = 1000 if target.startswith("parquet") else 200_000
            resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (limit, limit))
            assert process.wait() == 1
            err = process.stderr.read()
    assert re.search("kisanbus: .*out: (File too large|.*may be full)", err)
    assert re.search(r"dropped \d+ sample", err)
    assert "Traceback" not in err
    if target.startswith("sqlite"):
        assert whole("out")
        assert len(list(read_recording("out"))) >= 5
    elif target.startswith("jsonl"):
        assert len(devices(Path("out").read_text())) >= 5
    else:
        assert duckdb.sql("SELECT count(*) FROM 'out/*.parquet'").fetchall() == [(5 * 121,)]
        assert len(list(Path("out").iterdir())) == 1


@linux_only
def test_a_full_disk_under_one_output_leaves_the_others_to_finish():
    with simulated():
        status, out, err = poll("--scans", "20", "--out", "csv:/dev/full", "--out", "jsonl")
    assert (status, len(devices(out))) == (1, 20)
    assert "kisanbus: csv:/dev/full: No space left on device" in err
    assert "dropped 20 samples" in err


def test_the_broker_announces_a_collector_that_was_killed(tmp_path):
    with simulated(), mosquitto(tmp_path) as broker, subscription(broker.port) as messages:
        with collector("--out", f"mqtt://127.0.0.1:{broker.port}", stdout=subprocess.DEVNULL):
            wait_until(lambda: len(messages) >= 2)
        wait_until(lambda: messages[-1] == ("kisanbus/status", b"offline"))
    assert messages[0] == ("kisanbus/status", b"online")
    assert re.fullmatch(LINE, messages[1][1].decode())


def test_a_shard_with_no_bus_says_so():
    with simulated():
        runs = sorted(poll("--scans", "1", "--shard", f"{k}/2") for k in (1, 2))
    assert [(status, devices(out)) for status, out, _ in runs] == [(0, []), (0, ["meter0"])]
    assert "none of the site's buses" in runs[0][2]
