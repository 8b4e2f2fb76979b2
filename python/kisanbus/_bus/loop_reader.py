"""Replies to one request at a time, read on the event loop, which saves waking the wire thread.

The thread still keeps the line's time, and reads the port before it declares a timeout. It has the
port back as soon as two requests are out, so that neither waits for the loop.
"""

from asyncio import AbstractEventLoop
from collections.abc import Callable

from kisanbus import _core

# Lone requests in a row before the loop takes the port. Each hand-over costs more than one saves.
_LONE_REQUESTS = 8


class LoopReader:
    def __init__(
        self,
        loop: AbstractEventLoop,
        line: _core.Line,
        descriptor: int,
        deliver: Callable[[], None],
    ) -> None:
        self._loop, self._line, self._descriptor, self._deliver = loop, line, descriptor, deliver
        self._lone_requests = 0
        self._is_reading = False

    def before_request(self, others: int) -> None:
        """`others` is the number of requests that are already out."""
        if others:
            self.stop()
        elif self._is_reading:
            # The peer may have closed the connection while the loop was blocked.
            if not self._line.read_port():
                self.stop()
        elif self._lone_requests < _LONE_REQUESTS:
            self._lone_requests += 1
        else:
            self._loop.add_reader(self._descriptor, self._read)
            self._is_reading = True
            self._line.set_read_by_caller(True)

    def stop(self) -> None:
        self._lone_requests = 0
        if self._is_reading:
            self._is_reading = False
            self._loop.remove_reader(self._descriptor)
            self._line.set_read_by_caller(False)

    def _read(self) -> None:
        if not self._line.read_port():
            self.stop()
        self._deliver()
