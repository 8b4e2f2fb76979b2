import csv
import io
import json
from datetime import timedelta, timezone
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import reference_encoders as reference
from support.scripted import ODD, VARIED, counting, deliver, sample

from kisanbus import OutputError, _core
from kisanbus._recording.text import CSV_HEADER, csv_rows


def written(kind, *samples, options=""):
    deliver(f"{kind}:out{options}", list(samples))
    return Path("out").read_bytes().decode()


def test_json_lines_are_as_the_manual_shows_them():
    assert written("jsonl", *VARIED[:2], sample({"di0": True}, sync=0)).splitlines() == [
        '{"time":"2026-01-05T10:00:00.250113Z","bus":"line1","device":"meter",'
        '"values":{"flow":77.5,"temp":null},"faults":{"temp":"invalid"}}',
        '{"time":"2026-01-05T10:00:01.000000Z","bus":"line1","device":"meter",'
        '"values":{"flow":3},"faults":{}}',
        '{"time":"2026-01-05T10:00:00.250113Z","bus":"line1","device":"meter",'
        '"values":{"di0":true},"faults":{},"sync":0}',
    ]


def test_json_lines_keep_every_value():
    lines = written("jsonl", *VARIED).splitlines()
    assert [repr(json.loads(line)["values"]) for line in lines] == [repr(s.values) for s in VARIED]


def test_a_time_in_another_zone_is_written_as_utc():
    seoul = sample({})
    seoul.time = seoul.time.astimezone(timezone(timedelta(hours=9)))
    assert json.loads(written("jsonl", seoul))["time"] == "2026-01-05T10:00:00.250113Z"


def test_csv_has_a_row_for_each_value():
    rows = csv.reader(io.StringIO(written("csv", VARIED[0], *VARIED[3:5]), newline=""))
    assert next(rows) == ["time", "bus", "device", "point", "index", "value", "fault", "sync"]
    assert next(rows) == [
        "2026-01-05T10:00:00.250113Z",
        "line1",
        "meter",
        "flow",
        "",
        "77.5",
        "",
        "",
    ]
    assert [row[3:] for row in rows] == [
        ["temp", "", "", "invalid", ""],
        ["raw", "0", "1", "", "0"],
        ["raw", "1", "2", "", "0"],
        ["raw", "2", "65535", "", "0"],
        ["bits", "0", "false", "", "0"],
        ["bits", "1", "true", "", "0"],
        ["zero", "", "-0.0", "", "0"],
        [ODD, "", "'=1+1\n\"\\", "", ""],
        ["text", "", "007", "", ""],
    ]


@given(st.text('=+-@ \t\r\n,;"a\0', max_size=8), st.sampled_from(",;\t"))
def test_no_text_becomes_a_formula_whatever_the_spreadsheet_splits_at(text, delimiter):
    data = csv_rows([sample({text: text, "list": [text]}, device=text, bus=text)]).decode()
    assert [len(row) for row in csv.reader(io.StringIO(data, newline=""))] == [8, 8]
    for row in csv.reader(io.StringIO(data, newline=""), delimiter=delimiter):
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in row)


@pytest.mark.parametrize("options", ["", "?bom=true"])
def test_a_second_run_adds_rows_and_no_second_header(options):
    written("csv", *counting(1), options=options)
    lines = written("csv", *counting(1, 1), options=options).splitlines()
    assert [line.split(",")[5] for line in lines] == ["value", "0", "1"]
    assert lines[0].startswith("\ufeff") == bool(options)


@pytest.mark.parametrize("kind", ["jsonl", "csv", "influx"])
def test_a_write_of_many_pieces_has_each_sample_once_and_in_order(kind):
    samples = counting(20_000)
    wanted = {
        "jsonl": reference.json_lines,
        "csv": lambda samples: CSV_HEADER + reference.csv_rows(samples),
        "influx": reference.LineProtocol().lines,
    }
    assert written(kind, *samples).encode() == wanted[kind](samples)


def test_a_file_that_is_emptied_during_a_write_of_many_pieces_begins_with_its_header(monkeypatch):
    written("csv", *counting(3))
    encode, samples = _core.csv_rows, counting(3000)

    def after_rotation(*arguments):
        Path("out").write_bytes(b"")
        monkeypatch.setattr(_core, "csv_rows", encode)
        return encode(*arguments)

    monkeypatch.setattr(_core, "csv_rows", after_rotation)
    assert written("csv", *samples).encode() == CSV_HEADER + reference.csv_rows(samples)


def test_half_a_line_from_a_killed_run_does_not_spoil_the_next():
    Path("out").write_text('{"time":"2026-')
    assert json.loads(written("jsonl", *counting(1)).splitlines()[1])["values"] == {"n": 0}


@pytest.mark.parametrize("kind", ["jsonl", "csv", "influx"])
def test_a_file_of_another_kind_is_not_added_to(kind):
    Path("out").write_text('[[bus]]\nname = "line1"\n')
    with pytest.raises(OutputError, match="holds something else"):
        written(kind, *counting(1))
    assert Path("out").read_text() == '[[bus]]\nname = "line1"\n'


def test_line_protocol_has_typed_fields_and_a_line_for_faults():
    written("influx", VARIED[0])
    assert written("influx", *VARIED[2:4], VARIED[6]).splitlines() == [
        "meter,bus=line1,device=meter flow=77.5 1767607200250113000",
        'kisanbus_faults,bus=line1,device=meter temp="invalid" 1767607200250113000',
        "meter,bus=line1,device=meter on=true,u64[float]=18446744073709551615,"
        'u64[exact]="18446744073709551615",'
        "i64=-9223372036854775808i,one=1.0,tiny=5e-324 1767607201250113000",
        "meter,bus=line1,device=meter raw[0]=1i,raw[1]=2i,raw[2]=65535i,bits[0]=false,"
        "bits[1]=true,zero=-0.0,kisanbus_sync=0i 1767607202250113000",
    ]


def test_line_protocol_escapes_names_and_strings():
    odd = sample({"a b,c=d": 'say "hi"\\\n', "time": 1}, device="#my tank,1=", bus="end\\")
    assert written("influx", odd) == (
        r"%23my\ tank\,1=,bus=end%5C,device=#my\ tank\,1\= "
        r'a\ b\,c\=d="say \"hi\"\\\\n",time_=1i 1767607200250113000' + "\n"
    )


def test_line_protocol_can_have_one_measurement_and_only_floats():
    text = written("influx", *counting(1), options="?measurement=plant&floats=true")
    assert text == "plant,bus=line1,device=meter n=0 1767607200250113000\n"
