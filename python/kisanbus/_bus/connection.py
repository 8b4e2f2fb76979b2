"""One bus at run time: carries requests to the core, and hands it each port that is opened."""

import logging
import socket
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import anyio

from kisanbus import _core, _events
from kisanbus._bus import explain, forks, network
from kisanbus._bus.backend import shielded
from kisanbus._bus.loop_reader import LoopReader
from kisanbus._bus.opener import Master, Opener
from kisanbus._bus.opener import Trace as Trace
from kisanbus._bus.resume import resume
from kisanbus._errors import UsageError, quote
from kisanbus._protocols.port import PortSettings
from kisanbus._schema.site import Bus

log = logging.getLogger("kisanbus")

_LAST_REPLY = _LAST_BYTES = 0.5


class Waiter(Protocol):
    """Is given a request's payload, its Failure, or None if the bus is closed first."""

    def done(self) -> bool: ...
    def set_result(self, result: Any, /) -> None: ...


class Connection(Opener):
    """A bus on the native transport."""

    # Whether it is never polled, so that every reply has a task that awaits it.
    is_awaited_only = False
    _loop_reader: LoopReader | None = None

    def __init__(self, master: Master, line: _core.Line, bus: Bus, port: PortSettings) -> None:
        super().__init__(master, line, bus, port)
        # Told of the core's events about units.
        self.on_unit: Callable[[_events.UnitEvent], None] = self._log_symptom
        # Told of all that crosses the port, while the line traces.
        self.tracers: list[Callable[[_events.Traced], None]] = []
        self._requests: dict[int, Waiter] = {}
        # The tickets of those that are writes.
        self._writes: set[int] = set()
        self.is_closing = False
        # The ticket of the last write, until its unit has answered it.
        self._unanswered_write: int | None = None

    def prepare(self) -> None:
        super().prepare()
        self.closed, self._open = anyio.Event(), anyio.CancelScope()

    async def serve(self) -> None:
        """Keep the port open until `close` is called."""
        with self._open:
            await self.run()
        self.line.abandon()
        self.master.deliver()
        self.master.owners.release(self)
        self.give_up_requests()
        self.closed.set()

    def close(self) -> None:
        """Send nothing more. The port is closed once a reply that is awaited has come."""
        self.is_closing = True
        self.on_change, self.on_unit = lambda: None, lambda event: None
        self.line.retire()
        self._open.cancel()
        self.tried.set()

    def give_up_requests(self) -> None:
        for future in self._requests.values():
            if not future.done():
                future.set_result(None)
        self._requests.clear()

    def serve_now(self) -> None:
        """Called when the line cannot wait for its turn on the loop."""

    async def transact(
        self,
        place: str,
        unit: int,
        exceptions: Mapping[int, str],
        request: _core.Request,
        forwarded: tuple[int, bool] | None = None,
    ) -> bytes:
        """Send `request` ahead of the polls, and give its reply's payload.

        Another master's request is `forwarded`: see `forward`.
        """
        master = self.master
        if not master.running:
            raise UsageError(f"{place}: the bus is not open; use it inside its `async with` block")
        if self._loop_reader is not None:
            self._loop_reader.before_request(len(self._requests))
        ticket, future = next(master.tickets), master.backend.future()
        self._requests[ticket] = future
        if request.is_write:
            self._writes.add(ticket)
            self._unanswered_write = None if request.is_broadcast else ticket
        if forwarded is None:
            self.line.request(ticket, unit, request)
        else:
            self.line.forward(ticket, unit, request, *forwarded)
        self.wake()
        try:
            result: bytes | _events.Failure | None = await future
        except BaseException:
            self.withdraw(ticket)
            raise
        finally:
            self._writes.discard(ticket)
        if result is None:
            cause = "the bus has been closed"
            raise explain.request_error(place, _events.Failure("offline", request.is_write), cause)
        if ticket == self._unanswered_write and (
            isinstance(result, bytes) or (result.fault, result.in_doubt) != ("timeout", True)
        ):
            self._unanswered_write = None
        if isinstance(result, bytes):
            return result
        cause = explain.fault_in_words(result.fault, exceptions, result.symptom)
        if result.fault == "offline":
            cause = self.failure or self._cause or cause
        raise explain.request_error(place, result, cause)

    def forward(self, unit: int, read: _core.Request, expires: int, future: Waiter) -> int:
        """Send another master's read between the polls, with no task. Gives its ticket."""
        ticket = next(self.master.tickets)
        self._requests[ticket] = future
        self.line.forward(ticket, unit, read, expires, False)
        self.wake()
        return ticket

    def withdraw(self, ticket: int) -> None:
        self._requests.pop(ticket, None)
        self.line.cancel(ticket)

    def finish(self, event: _events.Done) -> None:
        """As `handle`, but the request's task goes on at once. See `resume`."""
        future = self._requests.pop(event.ticket, None)
        if future is not None and not future.done():
            resume(future, event.result)

    def handle(self, event: _events.LineEvent) -> None:
        match event:
            case _events.Done():
                future = self._requests.pop(event.ticket, None)
                if future is not None and not future.done():
                    future.set_result(event.result)
            case _events.UnitEvent():
                self.on_unit(event)
            case _events.EchoMismatch():
                heard = "the adapter echoes requests; set echo = true"
                missing = "the request's echo did not come; is echo = true right?"
                log.warning("bus %s: %s", quote(self.bus.name), heard if event.heard else missing)
            case _events.Traced():
                if self.master.trace:
                    self.master.trace(event.time, self.bus.name, event.sent, event.data)
                for tracer in self.tracers:
                    tracer(event)
            case _:
                self._handle_port_event(event)

    def _log_symptom(self, event: _events.UnitEvent) -> None:
        """Where no engine reports it. An error may be raised before its cause has been seen."""
        if isinstance(event, _events.Observed):
            seen = explain.symptom_in_words(event.symptom)
            log.info("%s: unit %d: %s", self.bus.port, event.unit & 0xFF, seen)

    async def _serve(self, sock: socket.socket | None) -> None:
        backend = self.master.backend
        if sock is None:
            from kisanbus._bus.serial_port import close_descriptor, open_descriptor

            opening = partial(open_descriptor, self.bus, self.port)
            descriptor = await backend.off_loop_in_turn(opening)
        else:
            descriptor = sock.fileno()

        async def close(patience: float) -> None:
            if sock:
                await network.end(sock, patience)
            else:
                await backend.off_loop(partial(close_descriptor, descriptor, patience))

        try:
            self.line.attach(descriptor)
        except OSError:
            # The core has closed it.
            forks.forget(sock.detach() if sock else descriptor)
            raise
        try:
            self._loop_reader = self._loop_reader_of(descriptor)
            await self._until_lost()
        finally:
            try:
                if reader := self._loop_reader:
                    self._loop_reader = None
                    reader.stop()
                await self._let_reply_pass()
            finally:
                # A shield does not stop asyncio's own cancellation, as at the end of `asyncio.run`.
                self.line.detach()
                await shielded(close(self._closing_patience()))

    def _loop_reader_of(self, descriptor: int) -> LoopReader | None:
        """Only where nothing depends on the time at which bytes come."""
        master, port = self.master, self.port
        has_ids = port.kind == "tcp" and port.protocol.has_transaction_ids and not self.bus.lax_ids
        if self.is_awaited_only and has_ids and master.backend.loop and not master.trace:
            return LoopReader(master.backend.loop, self.line, descriptor, master.deliver_at_once)
        return None

    def _closing_patience(self) -> float:
        """How long unsent bytes, such as a last broadcast, may take to leave a port that closes.

        A port that is given up, or has a write of unknown outcome, must deliver nothing more.
        """
        abandoned = self._lost.is_set() or self._unanswered_write is not None
        if self._unanswered_write not in self._requests:
            self._unanswered_write = None
        # One that is released has ended, in order or not, before the next is made.
        return 0 if abandoned and not self._is_released else _LAST_BYTES

    async def _let_reply_pass(self) -> None:
        """At the end, so that whoever opens the port next neither meets a reply nor takes it."""
        has_ids = self.port.protocol.has_transaction_ids and self.port.kind != "serial"
        if not self.is_closing and (self.master.running or has_ids):
            return
        deadline = anyio.current_time() + _LAST_REPLY
        with anyio.CancelScope(shield=True):
            # A caller that still waits for its write gets the true outcome, however long it takes.
            while self.line.is_listening() and (
                self._writes & self._requests.keys() or anyio.current_time() < deadline
            ):
                await anyio.sleep(0.005)
                self.serve_now()
