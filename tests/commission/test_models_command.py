import json
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_list_has_every_model_and_the_docs_have_them_too(command):
    models = {
        model["name"]: model["protocols"] for model in json.loads(command("models", "--json").out)
    }
    assert len(models) == 27
    assert models["K50"] == ["modbus-rtu", "modbus-ascii", "modbus-tcp", "pclink"]
    page, table = (ROOT / "docs" / "devices.md").read_text(encoding="utf-8"), command("models").out
    assert all(name in page and name in table for name in models)


def test_a_model_shows_its_points_units_options_and_protocols(command):
    out = command("models", "km6015").out
    assert "Protocols: modbus-rtu, modbus-tcp, nudam" in out
    assert "Option current" in out
    assert re.search(r"^ai0 \.\. ai7 +V +read +analog input$", out, re.MULTILINE)
    assert re.search(r"^channel_mask .*read, write .*over nudam$", out, re.MULTILINE)


def test_json_has_each_point(command):
    points = json.loads(command("models", "KM6021", "--json").out)["points"]
    polled = [(point["name"], point["units"], point["max"]) for point in points if point["polled"]]
    assert polled == [("ao0", "mA", 20), ("ao1", "V", 10)]


def test_a_file_is_checked_and_its_text_cannot_drive_the_terminal(command, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(
        'format = 1\nname = "M"\n[modbus.points.x]\n'
        'table = "input"\naddress = 0\nabout = "\\u001b[2J"'
    )
    assert "\\x1b[2J" in command("models", path).out
    path.write_text("format = 1")
    assert command("models", path).status == 2


def test_an_unknown_model_gets_a_suggestion(command):
    result = command("models", "KM6105")
    assert result.status == 2 and 'did you mean "KM6015"' in result.err
