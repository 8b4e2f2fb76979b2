"""Samples in InfluxDB's line protocol, in which each field must keep one type.

The core encodes them and remembers the types. This tells it those that are known beforehand.
"""

import re
from collections import defaultdict
from collections.abc import Iterable

from kisanbus import _core
from kisanbus._errors import quote
from kisanbus._recording import log
from kisanbus._recording.batch import Batch

# A field that will have several types gets the first of them.
_TITLES = {float: "float", int: "integer", bool: "boolean", str: "text"}
_RANKS = list(_TITLES)

_HEAD = re.compile(r"((?:\\.|[^\\, ])++),bus=(?:\\.|[^\\ ])*+")
_FIELD = re.compile(r'[ ,]((?:\\.|[^\\,= ])++)=("(?:\\.|[^\\"])*+"|[^, ]+)')
_ITEM = re.compile(r"\[[0-9]+\]$")


class LineProtocol:
    """A field's type is that of its first value, unless `resume` or `expect` has settled it."""

    def __init__(self, measurement: str | None = None, floats: bool = False) -> None:
        self._encoder = _core.LineEncoder(measurement, floats)

    def resume(self, lines: Iterable[str]) -> None:
        """Keep the types of lines that were written before."""
        for line in lines:
            if not (found := _HEAD.match(line)):
                continue
            measurement, fields = found[1], []
            while found := _FIELD.match(line, found.end()):
                fields.append((_ITEM.sub("", found[1]), _TITLES[_type_written(found[2])]))
            self._encoder.settle(measurement, fields)

    def expect(self, points: Iterable[tuple[str, str, type]]) -> None:
        """Settle each field that will have several types, from devices, points and their types."""
        encoder = self._encoder
        kinds: dict[tuple[str, str], set[type]] = defaultdict(set)
        for device, point, kind in set(points):
            kinds[encoder.measurement(device), encoder.key(point)].add(kind)
        fields = defaultdict(list)
        for (measurement, key), several in kinds.items():
            if len(several) > 1:
                fields[measurement].append((key, _TITLES[min(several, key=_RANKS.index)]))
        for measurement, its_fields in fields.items():
            encoder.settle(measurement, its_fields)

    def keep_only(self, devices: Iterable[str]) -> None:
        """Let go of the names of all other devices."""
        self._encoder.keep_only(list(devices))

    def lines(self, samples: Batch, file: int | None = None) -> memoryview:
        """A line for each sample's good values, and one in `kisanbus_faults` for its faults.

        Given a file's descriptor, it writes most of them there, and returns the rest.
        """
        text, misfits = self._encoder.lines(samples, file)
        for measurement, title, key, own in misfits:
            log.warning(
                "line protocol: in %s, the %s field %s cannot hold every value; see also %s",
                *(quote(measurement), title, quote(key), quote(own)),
            )
        return memoryview(text)


def _type_written(literal: str) -> type:
    if literal in ("true", "false"):
        return bool
    return {'"': str, "i": int, "u": int}.get(literal[-1], float)
