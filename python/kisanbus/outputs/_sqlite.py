"""`sqlite:FILE`: adds samples to a recording, those of each write in one transaction."""

import contextlib
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import msgspec

from kisanbus import _core
from kisanbus._devices.view import View
from kisanbus._engine.engine import Engine, plan_of
from kisanbus._errors import UsageError
from kisanbus._recording.batch import Batch, names, points, views
from kisanbus._recording.database import is_locked, open_to_write, sqlite_errors, transaction
from kisanbus._recording.recording import RECORDING
from kisanbus._site.plans import SitePlan
from kisanbus.outputs._open_file import DatabaseFiles, warn_of_loss
from kisanbus.outputs._output import RawOutput, is_current, log
from kisanbus.outputs._retention import Retention
from kisanbus.outputs._target import Target, period

_json = msgspec.json.Encoder()

# A bus, a device, its view, and the names of a sample's points as a JSON array.
_Key = tuple[str, str, View | None, bytes]

# By the number of cells in a row. Binding None is several times slower than binding a string.
_SAMPLES = {
    3: "INSERT INTO samples (time, layout, data) SELECT *",
    5: "INSERT INTO samples (time, layout, data, faults, sync) "
    "SELECT column1, column2, column3, nullif(column4, ''), nullif(column5, '')",
}
_LAYOUTS = "INSERT OR IGNORE INTO layouts SELECT *"
_POINTS = (
    "INSERT OR IGNORE INTO points SELECT ids.column1, each.* FROM ({}) AS ids "
    "CROSS JOIN ({}) AS each WHERE ids.column1 NOT IN (SELECT id FROM layouts)"
)
# Layouts and points in one such statement. Together they fit an old SQLite's 999 variables.
_MOST_IDS, _MOST_POINTS = 256, 240
# Rows in one statement. Making and binding their cells holds the GIL.
_MOST_ROWS = 512
# While a batch is under so many nanoseconds old, statements are short, and other threads get the
# core between them.
_MOST_LAG, _FEW_ROWS = 200_000_000, 128

# Old rows that one tick deletes at the least; few enough to leave new samples well under a second.
_EXPIRE_ROWS = 10_000
# Seconds of another program's lock: until it is logged; until samples are dropped, which outlasts
# a user's long UPDATE or VACUUM; and the same once the run has been told to end.
_LOCK_LOGGED, _LOCK_WAIT, _STOPPING_LOCK_WAIT = 2.0, 600.0, 5.0


class Sqlite(RawOutput):
    linger = 0.2
    _write_values = 250_000

    def __init__(self, target: Target) -> None:
        self._path = str(Path(target.place).absolute())
        self._keep = target.option("keep", period, None)
        self._layouts: dict[_Key, int] = {}  # the ids of those that are in the file
        self._files: DatabaseFiles | None = None  # None while no file is open
        self._retention: Retention | None = None
        self._locked_since: float | None = None
        self._lock_logged = False

    def open(self, engine: Engine) -> None:
        self._engine = engine
        self._open_file()

    def _open_file(self) -> None:
        devices = len(plan_of(self._engine).homes)
        self._database = open_to_write(self._path, RECORDING, self.name, devices=devices)
        with sqlite_errors(self.name), contextlib.ExitStack() as on_error:
            on_error.callback(self._database.close)
            if self._keep is not None:
                with transaction(self._database):
                    self._retention = Retention(self._database, self._keep)
            # Short, since SQLite's own wait can be neither logged nor cut short.
            self._database.execute("PRAGMA busy_timeout = 50")
            self._files = DatabaseFiles(self._path)
            on_error.pop_all()
        self._most_variables = self._database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)
        self._layouts.clear()

    def _follow_path(self) -> None:
        self._release_if_lost("recording to its path anew")
        if not self._files:
            self._open_file()

    def _release_if_lost(self, consequence: str) -> None:
        if self._files and not self._files.are_all_in_place():
            warn_of_loss(self.name, consequence)
            files, self._files = self._files, None
            files.release_log(self._database)
            self._database.close()

    def _forget_removed(self, site: SitePlan) -> None:
        self._layouts = {key: id for key, id in self._layouts.items() if is_current(site, *key[:3])}

    def _write_batch(self, batch: Batch) -> None:
        with sqlite_errors(self.name):
            while True:
                self._follow_path()
                try:
                    self._store(batch)
                    break
                except sqlite3.OperationalError as error:
                    if not (is_locked(error) and self._keeps_waiting()):
                        raise
        if self._lock_logged:
            log.info("%s: the lock is gone", self.name)
        self._locked_since, self._lock_logged = None, False

    def _keeps_waiting(self) -> bool:
        self._locked_since = self._locked_since or time.monotonic()
        waited = time.monotonic() - self._locked_since
        if waited >= _LOCK_LOGGED and not self._lock_logged:
            self._lock_logged = True
            log.warning("%s: another program holds the file locked; samples wait", self.name)
        return waited < (_STOPPING_LOCK_WAIT if self._stop_requested else _LOCK_WAIT)

    def _reachable(self) -> bool:
        return not self._lock_logged

    def _store(self, batch: Batch) -> None:
        added: dict[_Key, int] = {}
        with transaction(self._database):
            if self._retention:
                self._retention.expire(2 * len(batch))
            for part in _parts(batch):
                ids = list(map(self._layouts.get, _keys(part)))
                if None in ids:
                    new = (key for key, id in zip(_keys(part), ids, strict=True) if id is None)
                    added |= self._store_layouts({key for key in new if key not in added})
                    ids = list(map(added.get, _keys(part), ids))
                cells = _core.recording_rows(part, ids)
                width = len(cells) // len(part)
                self._insert(_SAMPLES[width], width, cells)
        self._layouts |= added

    def tick(self) -> None:
        self._follow_path()
        if retention := self._retention:
            self._unless_locked(lambda: retention.expire(_EXPIRE_ROWS))

    def close(self) -> None:
        self._release_if_lost("its samples went with it")
        if self._files:
            with sqlite_errors(self.name), contextlib.closing(self._database):
                if self._retention:
                    self._unless_locked(self._retention.save)

    def _unless_locked(self, step: Callable[[], None]) -> None:
        with sqlite_errors(self.name):
            try:
                with transaction(self._database):
                    step()
            except sqlite3.OperationalError as error:
                if not is_locked(error):
                    raise

    def _store_layouts(self, keys: Iterable[_Key]) -> dict[_Key, int]:
        """A layout's id is a hash, on which collectors that share a file agree without asking."""
        alike: dict[tuple[View | str, bytes], list[_Key]] = defaultdict(list)
        for key in keys:
            alike[key[2] or key[1], key[3]].append(key)
        ids = {}
        for group in alike.values():
            named = self._with_units(group[0])
            encoded = msgspec.Raw(_json.encode(named))
            for key in group:
                digest = sha256(_json.encode((key[0], key[1], encoded))).digest()
                ids[key] = int.from_bytes(digest[:8], signed=True)
            self._store_points(sorted(ids[key] for key in group), named)
        self._insert(_LAYOUTS, 3, [cell for key, id in ids.items() for cell in (id, *key[:2])])
        return ids

    def _with_units(self, key: _Key) -> list[tuple[str, str]]:
        _, device, view, points = key
        try:
            known = view.info if view else self._engine.device(device).points
        except UsageError:
            known = {}
        return [(n, known[n].units if n in known else "") for n in msgspec.json.decode(points)]

    def _store_points(self, ids: list[int], named: list[tuple[str, str]]) -> None:
        """SQLite pairs each layout with each point, without the GIL."""
        cells = [cell for position, point in enumerate(named) for cell in (position, *point)]
        for first in range(0, len(ids), _MOST_IDS):
            for start in range(0, len(cells), 3 * _MOST_POINTS):
                some, part = ids[first : first + _MOST_IDS], cells[start : start + 3 * _MOST_POINTS]
                statement = _POINTS.format(_values(1, len(some)), _values(3, len(part) // 3))
                self._database.execute(statement, [*some, *part])

    def _insert(self, head: str, width: int, cells: Sequence[Any]) -> None:
        """Many rows a statement. `executemany` gives up the GIL at each row, and while the event
        loop is busy it takes 5 ms to come back."""
        most = min(_MOST_ROWS, 1 << ((self._most_variables - 1) // width).bit_length() - 1) * width
        for start in range(0, len(cells), most):
            part = cells[start : start + most]
            rows = len(part) // width
            # Padded to a power of two, so that a few prepared statements serve every size.
            room = 1 << (rows - 1).bit_length()
            padding = [0] * ((room - rows) * width)
            self._database.execute(_statement(head, width, room), [*part, *padding, rows])


def _parts(batch: Batch) -> Iterator[Batch]:
    start = 0
    while start < len(batch):
        keeps_up = start > 0 and not isinstance(batch, list) and batch.offer_core(_MOST_LAG)
        end = start + (_FEW_ROWS if keeps_up or not start else _MOST_ROWS)
        yield batch[start:end]
        start = end


def _keys(batch: Batch) -> Iterator[_Key]:
    """One at a time: thousands of tuples alive at once would set the garbage collector going."""
    return zip(*names(batch), views(batch), points(batch), strict=True)


@lru_cache(maxsize=64)
def _statement(head: str, width: int, rows: int) -> str:
    return f"{head} FROM ({_values(width, rows)}) LIMIT ?"


def _values(width: int, rows: int) -> str:
    row = f"({','.join('?' * width)})"
    return f"VALUES {','.join([row] * rows)}"
