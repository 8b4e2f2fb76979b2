"""The master of any number of buses: runs their connections, and delivers the core's events."""

import itertools
from collections.abc import AsyncIterator, Callable, Hashable, Iterator
from contextlib import asynccontextmanager
from functools import partial

import anyio
from anyio.abc import TaskGroup

from kisanbus import _core, _events
from kisanbus._bulk import collector_paused
from kisanbus._bus import explain
from kisanbus._bus.backend import Backend
from kisanbus._bus.connection import Connection, Trace
from kisanbus._bus.listener import Listeners
from kisanbus._bus.portable import PortableConnection
from kisanbus._bus.settings import Settings
from kisanbus._errors import Error, PortError, UsageError, quote
from kisanbus._protocols.owners import Owners
from kisanbus._protocols.port import PortSettings, as_opened
from kisanbus._schema.site import Bus

_MOST_FORMER = 256


class Master:
    backend: Backend
    tasks: TaskGroup
    listeners: Listeners

    def __init__(self, trace: Trace | None) -> None:
        self.core, self.owners, self.trace = _core.Wire(), Owners(), trace
        self.running = self._failed = self._has_thread = False
        self.tickets: Iterator[int] = itertools.count(1)
        # By the index of their lines.
        self.connections: dict[int, Connection] = {}
        # By their ports' identities: those that are closing, or to which a reply may still come.
        self._former: dict[Hashable, Connection] = {}
        self.on_event: Callable[[_events.EngineEvent], None] = lambda event: None

    def check(self, bus: Bus, port: PortSettings) -> None:
        """Raises an Error if the running master cannot serve such a port."""
        if port.native and not self._has_thread:
            try:
                wake_pipe = self.core.start()
            except OSError as error:
                cause = explain.port_failure(error, port)
                raise PortError(f"cannot start the wire thread: {cause}") from None
            self._has_thread = True
            self.tasks.start_soon(
                self.backend.watch, wake_pipe, partial(self.deliver_at_once, True)
            )
        elif not port.native and as_opened(port).kind == "serial" and self.backend.loop is None:
            raise UsageError(
                f"bus {quote(bus.name)}: {bus.port} is reached through pyserial-asyncio, "
                "which needs asyncio; it cannot run under trio"
            )

    def connect(self, bus: Bus, port: PortSettings, identity: Hashable = None) -> Connection:
        """The port is opened once the master runs, and whoever had that `identity` has let go."""
        port = as_opened(port)
        line = self.core.add_line(Settings.of(bus, port, trace=bool(self.trace)), port.native)
        kind = Connection if port.native else PortableConnection
        connection = self.connections[line.index] = kind(self, line, bus, port)
        if self.running:
            connection.prepare()
            self.tasks.start_soon(self._serve, connection, self._former.pop(identity, None))
        return connection

    def configure(self, connection: Connection, bus: Bus) -> None:
        connection.bus = bus
        connection.line.configure(Settings.of(bus, connection.port, trace=bool(self.trace)))

    def disconnect(self, connection: Connection, identity: Hashable) -> None:
        if self.running:
            connection.close()
            self._former[identity] = connection
        else:
            del self.connections[connection.line.index]

    async def _serve(self, connection: Connection, former: Connection | None) -> None:
        if former is not None:
            await former.closed.wait()
            connection.line.inherit(former.line)
            del former
        await connection.serve()
        del self.connections[connection.line.index]
        for age, (identity, other) in enumerate(reversed(list(self._former.items()))):
            if other.closed.is_set() and (age >= _MOST_FORMER or not other.line.has_unanswered()):
                del self._former[identity]

    @asynccontextmanager
    async def run(self) -> AsyncIterator[None]:
        """Keep the ports open inside the block. What the block raises comes out as it is."""
        self.backend = Backend()
        raised: BaseException | None = None
        try:
            async with anyio.create_task_group() as self.tasks:
                self.listeners = Listeners(self.tasks)
                try:
                    with collector_paused():
                        for connection in self.connections.values():
                            self.check(connection.bus, connection.port)
                            connection.prepare()
                        self.running = True
                        for connection in self.connections.values():
                            self.tasks.start_soon(self._serve, connection, None)
                    yield
                except anyio.get_cancelled_exc_class():
                    raise
                except BaseException as error:
                    raised = error
                finally:
                    self._shut_down()
        except BaseExceptionGroup as group:
            raised = group.exceptions[0] if len(group.exceptions) == 1 else group
        finally:
            if self._has_thread:
                self.core.stop()
        if raised is not None:
            raise raised

    def deliver(self) -> None:
        self._handle(self.core.collect(False))

    def deliver_at_once(self, woken: bool = False) -> None:
        """From a callback of the loop, which the wire thread may have `woken`."""
        events = self.core.collect(woken)
        # With no other event to go first, a reply's task need not wait for the loop's next turn.
        if len(events) != 1 or not isinstance(done := events[0], _events.Done):
            self._handle(events)
        elif connection := self.connections.get(done.line):
            connection.finish(done)

    def _handle(self, events: "list[_events.CoreEvent]") -> None:
        for event in events:
            try:
                if isinstance(event, _events.LineEvent):
                    if connection := self.connections.get(event.line):
                        connection.handle(event)
                elif isinstance(event, _events.Crashed):
                    raise Error(f"the wire thread has stopped: {event.reason}")
                else:
                    self.on_event(event)
            except Exception as error:
                # This may be the loop's own callback, where an exception would go unseen.
                self._fail(error)

    def _shut_down(self) -> None:
        self.running = False
        for connection in self.connections.values():
            connection.line.retire()
            connection.give_up_requests()
            if connection.is_closing:
                connection.closed.set()
        self.tasks.cancel_scope.cancel()

    def _fail(self, error: Exception) -> None:
        async def throw() -> None:
            raise error

        if self.running and not self._failed:
            self._failed = True
            self.tasks.start_soon(throw)
