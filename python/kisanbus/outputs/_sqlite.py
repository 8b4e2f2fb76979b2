"""`sqlite:FILE`: adds samples to a recording, each write in one transaction."""

import sqlite3
import time
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from hashlib import sha256
from typing import TYPE_CHECKING, Any

import msgspec

from kisanbus._errors import UsageError
from kisanbus._results import Sample
from kisanbus.outputs._database import explained, open_to_write, transaction
from kisanbus.outputs._formats import stamp, stamps
from kisanbus.outputs._output import Output
from kisanbus.outputs._recording import RECORDING
from kisanbus.outputs._target import Target, period

if TYPE_CHECKING:
    from kisanbus._engine.engine import Engine

_json = msgspec.json.Encoder()

# Binding None is several times slower than binding a string or a number.
_SAMPLES = (
    "INSERT INTO samples (time, layout, data, faults, sync) "
    "SELECT column1, column2, column3, nullif(column4, ''), nullif(column5, '')"
)
_LAYOUTS = "INSERT OR IGNORE INTO layouts SELECT *"
_POINTS = "INSERT OR IGNORE INTO points SELECT *"
_EXPIRE = "DELETE FROM samples WHERE id IN (SELECT id FROM samples WHERE time < ? LIMIT ?)"

# Units may follow a setting of the device, so they are looked up again this often, in seconds.
_UNITS_LAST = 10.0
# Old rows that one tick deletes at the least; few enough to leave new samples well under a second.
_EXPIRE_ROWS = 10_000


class Sqlite(Output):
    linger = 0.2

    def __init__(self, target: Target) -> None:
        self._path = target.place
        self._keep = target.option("keep", period, None)
        self._layouts: dict[tuple[Any, ...], int] = {}  # by what a sample shows of its layout
        self._stored: set[int] = set()
        self._looked_up = time.monotonic()

    def open(self, engine: "Engine") -> None:
        self._engine = engine
        self._database = open_to_write(self._path, RECORDING, self.name)
        # Outwait a user's long UPDATE or VACUUM. The queue takes up the slack.
        self._database.execute("PRAGMA busy_timeout = 600000")
        self._most_variables = self._database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)

    def write(self, samples: list[Sample]) -> None:
        layouts = list(map(self._layouts.get, _keys(samples)))
        found: dict[tuple[Any, ...], int] = {}
        new: dict[int, tuple[str, str, list[tuple[str, str]]]] = {}
        if None in layouts:
            keys = list(_keys(samples))
            found = {key: self._identify(key, new) for key in set(keys) if key not in self._layouts}
            layouts = list(map(found.get, keys, layouts))

        cells: list[Any] = [""] * (5 * len(samples))
        cells[0::5] = stamps(samples)
        cells[1::5] = layouts
        data = _json.encode_lines([*s.values.values()] for s in samples)
        cells[2::5] = data.decode().split("\n")[:-1]
        cells[3::5] = [_json.encode(s.faults).decode() if s.faults else "" for s in samples]
        cells[4::5] = ["" if s.sync is None else s.sync for s in samples]

        with explained(self.name), transaction(self._database):
            if new:
                self._store_layouts(new)
            self._expire(2 * len(samples))
            self._insert(_SAMPLES, 5, cells)
        self._layouts.update(found)
        self._stored.update(new)

    def tick(self) -> None:
        with explained(self.name):
            self._expire(_EXPIRE_ROWS)
        if time.monotonic() - self._looked_up > _UNITS_LAST:
            self._looked_up = time.monotonic()
            self._layouts.clear()

    def close(self) -> None:
        with explained(self.name):
            self._database.close()

    def _identify(self, key: tuple[Any, ...], new: dict[int, Any]) -> int:
        """A layout's id is a hash, on which collectors that share a file agree without asking."""
        bus, device, _, *names = key
        try:
            known = self._engine.device(device).points
        except UsageError:
            known = {}
        layout = bus, device, [(name, known[name].units if name in known else "") for name in names]
        id = int.from_bytes(sha256(_json.encode(layout)).digest()[:8], signed=True)
        if id not in self._stored:
            new[id] = layout
        return id

    def _store_layouts(self, new: dict[int, tuple[str, str, list[tuple[str, str]]]]) -> None:
        layouts: list[Any] = []
        points: list[Any] = []
        for id, (bus, device, named) in new.items():
            layouts += id, bus, device
            for position, (name, units) in enumerate(named):
                points += id, position, name, units
        self._insert(_LAYOUTS, 3, layouts)
        self._insert(_POINTS, 4, points)

    def _insert(self, head: str, width: int, cells: Sequence[Any]) -> None:
        """Many rows a statement. `executemany` gives up the GIL at each row, and while the event
        loop is busy it takes 5 ms to come back."""
        most = min(2048, 1 << ((self._most_variables - 1) // width).bit_length() - 1) * width
        for start in range(0, len(cells), most):
            part = cells[start : start + most]
            rows = len(part) // width
            # Padded to a power of two, so that a few prepared statements serve every size.
            room = 1 << (rows - 1).bit_length()
            padding = [0] * ((room - rows) * width)
            self._database.execute(_statement(head, width, room), [*part, *padding, rows])

    def _expire(self, rows: int) -> None:
        if self._keep is not None:
            oldest = datetime.now(UTC) - timedelta(seconds=self._keep)
            self._database.execute(_EXPIRE, (stamp(oldest), rows))


def _keys(samples: list[Sample]) -> Iterator[tuple[Any, ...]]:
    """One at a time: thousands of tuples alive at once would set the garbage collector going."""
    # A device that has not answered yet may not know its units, hence the faults in the key.
    return ((s.bus, s.device, not s.faults, *s.values) for s in samples)


@lru_cache(maxsize=64)
def _statement(head: str, width: int, rows: int) -> str:
    row = f"({','.join('?' * width)})"
    return f"{head} FROM (VALUES {','.join([row] * rows)}) LIMIT ?"
