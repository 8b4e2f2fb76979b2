"""The outputs that write lines of text, to standard output or to the end of a file."""

import contextlib
import errno
import os
import re
import select
import stat
import sys
from abc import abstractmethod
from pathlib import Path

from kisanbus import _core
from kisanbus._engine.engine import Engine, plan_of
from kisanbus._errors import OutputError
from kisanbus._recording.batch import Batch
from kisanbus._recording.line_protocol import LineProtocol
from kisanbus._recording.text import CSV_HEADER
from kisanbus._site.plans import SitePlan
from kisanbus.outputs._open_file import is_at, warn_of_loss
from kisanbus.outputs._output import RawOutput, ReaderGone, TerminalGone
from kisanbus.outputs._point_types import point_types
from kisanbus.outputs._target import Target, flag, printable_text

_BOM = b"\xef\xbb\xbf"
# So many bytes at the end of a file of line protocol are read for the types of its fields.
_TAIL = 1 << 20


class _Lines(RawOutput):
    """Unbuffered, so that a reader sees each sample at once. A file holds whole lines only."""

    _header = b""
    _beginning: re.Pattern[bytes]  # of a file that this output may add to

    def __init__(self, target: Target) -> None:
        # Absolute, or a change of the working folder would look like the loss of the file.
        self._path = target.place and str(Path(target.place).absolute())
        self.linger = 0.04 if self._path else 0.01
        self._descriptor: int | None = None
        self._regular = False
        self._terminal = False
        self._first = self._header  # goes before the next write

    def open(self, engine: Engine) -> None:
        if not self._path:
            sys.stdout.flush()
            # In a notebook or under a test runner, standard output may have no descriptor.
            with contextlib.suppress(OSError, ValueError):
                self._descriptor = os.dup(sys.stdout.fileno())
                self._terminal = os.isatty(self._descriptor)
        else:
            self._open_file()

    def _open_file(self) -> None:
        self._first = self._header
        if os.path.isfile(self._path) and os.path.getsize(self._path):
            self._first = self._to_continue()
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
        try:
            self._descriptor = os.open(self._path, flags, 0o666)
        except FileNotFoundError:
            raise OutputError(f"{self.name}: its folder does not exist; create it first") from None
        self._regular = stat.S_ISREG(os.fstat(self._descriptor).st_mode)

    def _to_continue(self) -> bytes:
        with open(self._path, "rb") as file:
            if not self._beginning.match(file.read(4096).removeprefix(_BOM)):
                raise OutputError(
                    f"{self.name}: the file holds something else, and is unchanged; name another"
                )
            file.seek(-1, os.SEEK_END)
            # A run that was killed may have left half a line.
            return b"" if file.read(1) == b"\n" else b"\n"

    @abstractmethod
    def _encode(self, batch: Batch, file: int | None = None) -> memoryview:
        """The lines, but for any first ones that it has written to `file`."""

    def _write_batch(self, batch: Batch) -> None:
        self._release_if_lost("writing to its path anew")
        if self._path and self._descriptor is None:
            self._open_file()
        if self._descriptor is None:
            print((self._first + self._encode(batch)).decode(), end="", flush=True)
        elif self._regular:
            self._append(self._descriptor, batch)
        else:
            for part in (self._first, self._encode(batch)):
                self._send(self._descriptor, part)
        self._first = b""

    def _release_if_lost(self, consequence: str) -> None:
        old = self._descriptor
        if self._regular and old is not None and not is_at(self._path, os.fstat(old)):
            warn_of_loss(self.name, consequence)
            self._descriptor = None
            os.close(old)

    def _append(self, descriptor: int, batch: Batch) -> None:
        size = os.fstat(descriptor).st_size
        try:
            if size:
                self._send(descriptor, self._first)
            rest = self._encode(batch, descriptor)
            # Rotating a log by truncation empties the file, header and all.
            if not os.fstat(descriptor).st_size:
                size = 0
                self._send(descriptor, self._header)
            self._send(descriptor, rest)
        except Exception as error:
            os.ftruncate(descriptor, size)
            if getattr(error, "errno", None) == errno.ENOSPC:
                raise OutputError(f"{self.name}: the disk is full; free some space") from None
            raise

    def _send(self, descriptor: int, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[os.write(descriptor, rest) :]
            except BlockingIOError:
                if sys.platform == "win32":
                    raise
                waiter = select.poll()
                waiter.register(descriptor, select.POLLOUT)
                waiter.poll()
            except OSError as error:
                # Windows reports a closed pipe as an invalid argument.
                closed = errno.EINVAL if sys.platform == "win32" else errno.ECONNRESET
                if not self._path and error.errno in (errno.EPIPE, closed):
                    raise ReaderGone from None
                if self._terminal and error.errno in (errno.EIO, errno.ENXIO):
                    raise TerminalGone from None
                raise

    def close(self) -> None:
        self._release_if_lost("its samples went with it")
        if self._descriptor is not None:
            os.close(self._descriptor)


class JsonLines(_Lines):
    _beginning = re.compile(rb"\s*(\{|$)")

    def _encode(self, batch: Batch, file: int | None = None) -> memoryview:
        return memoryview(_core.json_lines(batch, file))


class Csv(_Lines):
    _beginning = re.compile(re.escape(CSV_HEADER.rstrip()) + rb"\r?(\n|$)")

    def __init__(self, target: Target) -> None:
        self._header = (_BOM if target.option("bom", flag, False) else b"") + CSV_HEADER
        super().__init__(target)

    def _encode(self, batch: Batch, file: int | None = None) -> memoryview:
        return memoryview(_core.csv_rows(batch, file))


class Influx(_Lines):
    _beginning = re.compile(rb"(\s*#.*\n)*[^\n\0]+,bus=|\s*$")

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        measurement = target.option("measurement", printable_text, None)
        self._protocol = LineProtocol(measurement, target.option("floats", flag, False))
        self._shares_measurement = bool(measurement)

    def open(self, engine: Engine) -> None:
        super().open(engine)
        self._follow_site(plan_of(engine))

    def _encode(self, batch: Batch, file: int | None = None) -> memoryview:
        return self._protocol.lines(batch, file)

    def _follow_site(self, site: SitePlan) -> None:
        self._protocol.expect(point_types(site, shared=self._shares_measurement))

    def _forget_removed(self, site: SitePlan) -> None:
        self._protocol.keep_only(site.homes)

    def _to_continue(self) -> bytes:
        first = super()._to_continue()
        with open(self._path, "rb") as file:
            cut = file.seek(max(0, os.path.getsize(self._path) - _TAIL)) > 0
            self._protocol.resume(file.read().decode(errors="replace").split("\n")[cut:-1])
        return first
