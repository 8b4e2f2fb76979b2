import hashlib
import sqlite3
import tracemalloc
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import duckdb
import pytest
from support.scripted import ODD, START, VARIED, counting, deliver, running, sample, wait_until

from kisanbus import OutputError, UsageError
from kisanbus._cli.main import run
from kisanbus.outputs import read_recording


def sql(query, *arguments, path="plant.db"):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(query, arguments).fetchall()


def test_the_view_answers_plain_sql_by_time_device_and_point():
    deliver("sqlite:plant.db", VARIED)
    assert sql("PRAGMA journal_mode") == [("wal",)]
    assert sql("PRAGMA user_version") == [(1,)]
    assert sql("SELECT * FROM readings WHERE time LIKE '%10:00:00.25%' ORDER BY point") == [
        ("2026-01-05T10:00:00.250113Z", "line1", "meter", "flow", 77.5, "L/min", None, None),
        ("2026-01-05T10:00:00.250113Z", "line1", "meter", "temp", None, "°C", "invalid", None),
    ]
    query = "SELECT value FROM readings WHERE device = ? AND point = ? AND time >= ? ORDER BY time"
    assert sql(query, "meter", "flow", "2026-01-05T10") == [(77.5,), (3,)]
    assert sql(query, "meter", "on", "2026") == [(1,)]
    assert sql(query, "meter", "raw", "2026") == [("[1,2,65535]",)]
    assert sql(query, ODD, "text", "2026") == [("007",)]
    assert sql("SELECT fault FROM readings WHERE point = ? AND sync = 8", ODD) == [("exception:2",)]
    assert "samples_by_time" in str(sql(f"EXPLAIN QUERY PLAN {query}", "a", "b", "c"))


@pytest.mark.parametrize("format", ["jsonl", "csv", "influx"])
def test_export_gives_the_very_bytes_that_were_written_at_the_time(format, capfdbinary):
    # Two runs, and a batch of every size around the powers of two that statements come in.
    for batches in ([VARIED, counting(2049)], [[sample({"flow": "high"})], counting(4097)]):
        deliver(["sqlite:plant.db", f"{format}:direct"], *batches)
    assert run(["export", "plant.db", "--format", format]) == 0
    assert capfdbinary.readouterr().out == Path("direct").read_bytes()
    assert run(["export", "plant.db", "-o", f"again.{format}"]) == 0
    assert Path(f"again.{format}").read_bytes() == Path("direct").read_bytes()
    assert not list(Path().glob("plant.db-*"))


def test_export_filters_by_time_and_device():
    deliver("sqlite:plant.db", counting(10), counting(10, device="tank"), counting(10, device="x"))
    since, until = "2026-01-05T19:00:03.250113+09:00", "2026-01-05 10:00:05.250113"
    filters = ["--since", since, "--until", until, "--device", "meter", "--device", "x"]
    assert run(["export", "plant.db", *filters, "-o", "part.parquet"]) == 0
    rows = duckdb.sql("SELECT device, value FROM 'part.parquet'").fetchall()
    assert rows == [("meter", 3), ("meter", 4), ("x", 3), ("x", 4)]


def test_an_empty_selection_is_still_a_whole_file():
    deliver("sqlite:plant.db", counting(3))
    assert run(["export", "plant.db", "--until", "2001-01-01", "-o", "none.parquet"]) == 0
    assert duckdb.sql("SELECT count(*) FROM 'none.parquet'").fetchall() == [(0,)]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["missing.db"], 1, "missing.db: no such file"),
        (["plant.db", "--device", "metre"], 2, 'did you mean "meter"'),
        (["plant.db", "--since", "1h", "--until", "2h"], 2, "not before"),
        (["plant.db", "-o", "plant.db"], 2, "is a database, and is unchanged"),
        (["plant.db", "-o", "nowhere/x.csv"], 1, "cannot write nowhere/x.csv"),
    ],
)
def test_export_refuses_with_the_cause(arguments, status, message, capfd):
    deliver("sqlite:plant.db", counting(3))
    assert run(["export", *arguments]) == status
    assert message in capfd.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["plant.db"]
    assert list(read_recording("plant.db")) == counting(3)


def test_a_failed_export_leaves_the_earlier_file(capfd):
    deliver("sqlite:plant.db", counting(3))
    sql("UPDATE samples SET data = '[' WHERE id = 2")
    Path("out.csv").write_text("earlier")
    assert run(["export", "plant.db", "-o", "out.csv"]) == 1
    assert "row 2 of the table samples" in capfd.readouterr().err
    assert Path("out.csv").read_text() == "earlier"


def test_reading_takes_no_more_memory_for_a_longer_recording():
    def peak():
        deliver("sqlite:plant.db", [sample({"text": "x" * 1000})] * 3000)
        tracemalloc.start()
        try:
            return sum(1 for _ in read_recording("plant.db")), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    (_, short), _, (count, long) = peak(), peak(), peak()
    assert count == 9000
    assert long < 1.2 * short


def test_python_reads_a_recording_back():
    deliver("sqlite:a b#%.db", VARIED)
    assert list(read_recording(Path("a b#%.db"))) == VARIED
    assert list(read_recording("a b#%.db", since=START, devices=[ODD])) == [VARIED[4]]
    with pytest.raises(UsageError, match="no device"):
        next(read_recording("a b#%.db", devices=["pump"]))


def test_two_collectors_share_a_file_that_is_read_meanwhile():
    with running("sqlite:plant.db") as one, running("sqlite:plant.db") as two:
        one.send(counting(100))
        two.send(counting(100, device="tank"))
        two.send(counting(100, 100))
        wait_until(lambda: sql("SELECT count(*) FROM readings") == [(300,)])
    assert sorted(s.values["n"] for s in read_recording("plant.db", devices=["meter"])) == [
        *range(200)
    ]


def test_retention_deletes_what_is_older_and_only_that():
    samples = counting(4)
    for old, hours in zip(samples, (50, 25, 23, 0), strict=True):
        old.time = datetime.now(UTC) - timedelta(hours=hours)
    deliver("sqlite:plant.db", samples)
    with running("sqlite:plant.db?keep=1d"):
        wait_until(lambda: len(list(read_recording("plant.db"))) < 4)
    assert list(read_recording("plant.db")) == samples[2:]


def others_database():
    sql("CREATE TABLE samples (secret)")
    sql("INSERT INTO samples VALUES (1)")


def others_database_in_wal_mode():
    sql("PRAGMA journal_mode = WAL")
    others_database()


def later_format():
    deliver("sqlite:plant.db", counting(1))
    sql("PRAGMA user_version = 2")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (others_database, "not a kisanbus recording"),
        (others_database_in_wal_mode, "not a kisanbus recording"),
        (later_format, "has format 2"),
        (lambda: Path("plant.db").write_text("[[bus]]\n" * 100), "not an SQLite database"),
        (lambda: Path("plant.db").write_text("x"), "not a kisanbus recording"),
    ],
)
def test_someone_elses_file_is_refused_and_unchanged(make, message):
    def folder():
        return {path: hashlib.sha256(path.read_bytes()).digest() for path in Path().iterdir()}

    make()
    before = folder()
    with pytest.raises(OutputError, match=message):
        deliver("sqlite:plant.db", counting(1))
    with pytest.raises(OutputError, match=message):
        next(read_recording("plant.db"))
    assert folder() == before
