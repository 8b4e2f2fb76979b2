"""Samples as text: JSON Lines, CSV and InfluxDB's line protocol."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import msgspec

from kisanbus._results import Sample, Value

CSV_HEADER = b"time,bus,device,point,index,value,fault,sync\r\n"

_json = msgspec.json.Encoder()
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_QUOTED_STAMP = len('"2026-01-05T10:00:00.250113Z",')

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
# Where a cell may begin, also for a spreadsheet that splits at semicolons or tabs.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[ \t\r\n"]{0,64}[-=+@＝＋－＠])""")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
# Readers of the line protocol disagree about a backslash before a separator or at a name's end.
_RISKY_BACKSLASH = re.compile(r'\\(?=[\\,= "]|$)')


def stamp(time: datetime) -> str:
    """A time as the samples give it: UTC, six decimals and Z."""
    return time.astimezone(UTC).isoformat(timespec="microseconds")[:-6] + "Z"


def stamps(samples: Sequence[Sample]) -> list[str]:
    if regular := _regular_stamps(samples):
        return regular[2:-2].decode().split('","')
    return [stamp(sample.time) for sample in samples]


def _regular_stamps(samples: Sequence[Sample]) -> bytes | None:
    """The times as a JSON array, unless msgspec writes one its own way, as on a whole second."""
    text = _json.encode([sample.time for sample in samples])
    regular = len(text) == _QUOTED_STAMP * len(samples) + 1 and text.count(b"Z") == len(samples)
    return text if regular else None


def json_lines(samples: Sequence[Sample]) -> bytes:
    if _regular_stamps(samples):
        return _json.encode_lines(samples)
    replace = msgspec.structs.replace
    return _json.encode_lines([replace(sample, time=stamp(sample.time)) for sample in samples])


def csv_rows(samples: Sequence[Sample]) -> bytes:
    """One row a value, after RFC 4180."""
    rows = []
    for time, sample in zip(stamps(samples), samples, strict=True):
        head = f"{time},{_cell(sample.bus)},{_cell(sample.device)},"
        tail = ",\r\n" if sample.sync is None else f",{sample.sync}\r\n"
        for name, value in sample.values.items():
            kind = type(value)
            if kind is float or kind is int:
                rows.append(f"{head}{_cell(name)},,{value},{tail}")
            elif kind is list:
                start = head + _cell(name)
                rows += [f"{start},{i},{_csv_value(item)},{tail}" for i, item in enumerate(value)]
            else:
                fault = _cell(sample.faults.get(name, ""))
                rows.append(f"{head}{_cell(name)},,{_csv_value(value)},{fault}{tail}")
    return "".join(rows).encode()


def _csv_value(value: Value) -> str:
    if isinstance(value, str):
        return _cell(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    return "" if value is None else repr(value)


@lru_cache(maxsize=1 << 16)
def _cell(text: str) -> str:
    text = _FORMULA.sub(r"\1'", _visible(text))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _visible(text: str) -> str:
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


def influx_lines(
    samples: Sequence[Sample], measurement: str | None = None, floats: bool = False
) -> bytes:
    """A line for each sample's good values, and one in `kisanbus_faults` for its faults."""
    lines = []
    for sample in samples:
        fields = []
        for name, value in sample.values.items():
            if type(value) is list:
                key = _name(name)
                fields += [
                    f"{key}[{i}]={_field(item, floats)}"
                    for i, item in enumerate(value)
                    if item is not None
                ]
            elif value is not None:
                fields.append(f"{_key(name)}={_field(value, floats)}")
        tags = f",bus={_name(sample.bus)},device={_name(sample.device)} "
        sync = "" if sample.sync is None else f",kisanbus_sync={sample.sync}i"
        end = f"{sync} {(sample.time - _EPOCH) // _MICROSECOND * 1000}\n"
        if fields:
            lines.append(_measurement(measurement or sample.device) + tags + ",".join(fields) + end)
        if sample.faults:
            faults = [f"{_key(name)}={_field(f, floats)}" for name, f in sample.faults.items()]
            lines.append("kisanbus_faults" + tags + ",".join(faults) + end)
    return "".join(lines).encode()


def _field(value: Value, floats: bool) -> str:
    kind = type(value)
    if kind is int:
        return f"{value}" if floats else f"{value}i" if value < 1 << 63 else f"{value}u"
    if kind is bool:
        return "true" if value else "false"
    if kind is str:
        return '"' + _one_line(value).replace("\\", "\\\\").replace('"', '\\"') + '"'
    return repr(value)


def _one_line(text: str) -> str:
    return _visible(text).replace("\n", "\\n").replace("\r", "\\r").replace("\t", "\\t")


def _escaped(name: str, separators: str) -> str:
    return re.sub(f"[{separators}]", r"\\\g<0>", _RISKY_BACKSLASH.sub("%5C", _one_line(name)))


@lru_cache(maxsize=1 << 16)
def _name(name: str) -> str:
    return _escaped(name, ",= ")


def _key(name: str) -> str:
    # InfluxDB refuses a field of this name.
    return "time_" if name == "time" else _name(name)


@lru_cache(maxsize=1 << 16)
def _measurement(name: str) -> str:
    # A line that begins with a hash is a comment.
    return re.sub("^#", "%23", _escaped(name, ", "))
