"""When a bus's port is opened: again after each loss, whenever there is work, or at each call."""

import logging
import os
import socket
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from datetime import datetime
from functools import partial
from typing import Protocol

import anyio
from anyio.abc import TaskGroup

from kisanbus import _core, _events
from kisanbus._bus import explain, network
from kisanbus._bus.backend import Backend
from kisanbus._bus.listener import Calls, Listeners
from kisanbus._bus.network import Address
from kisanbus._bus.one_answer import OneAnswer
from kisanbus._errors import quote
from kisanbus._protocols.owners import Owners, socket_identity
from kisanbus._protocols.port import PortSettings, endpoint, hello_setting
from kisanbus._schema.site import Bus

log = logging.getLogger("kisanbus")

# Told of each frame: when, on which bus, whether it was sent, and its bytes.
Trace = Callable[[datetime, str, bool, bytes], None]

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.1, 2.0
# Shorter than the time for which work waits on a port that is being reopened.
_IDLE_BACKOFF = 0.5
# A port that stays open this long was good, even if nothing was asked of it.
_PROVEN_AFTER = 2.0
# These add up to 1.3 s, in which another program may finish with a device's only connection.
_FIRST_BUSY_BACKOFF, _LAST_BUSY_BACKOFF = 0.02, 0.64
# How long a converter that dials in may take before its bus is offline, or `open_bus` fails.
_CALL_WAIT, _FIRST_CALL_WAIT = 1.0, 30.0
# A peer that closes so soon after its first answer has not closed for being idle.
_AT_ONCE = 0.05


class Master(Protocol):
    """What a connection needs of the master that it belongs to."""

    backend: Backend
    core: _core.Wire
    listeners: Listeners
    owners: Owners
    running: bool
    tasks: TaskGroup
    tickets: Iterator[int]
    trace: Trace | None

    def deliver(self) -> None: ...
    def deliver_at_once(self, woken: bool = False) -> None: ...


class Opener:
    """`failure` says why the port is down, while it is. A transport supplies `_serve`."""

    def __init__(self, master: Master, line: _core.Line, bus: Bus, port: PortSettings) -> None:
        self.master, self.line, self.bus, self.port = master, line, bus, port
        self.failure: str | None = None
        self.reconnects = 0
        # Told of each change of `failure`.
        self.on_change: Callable[[], None] = lambda: None
        self._is_listening = False
        # How the last connection ended. It has no cause if we ended it.
        self._cause: str | None = None
        self._idle = self._is_released = False
        # When the first reply came on it.
        self._answered_at: float | None = None

    def prepare(self) -> None:
        """Called on the event loop, before `run`."""
        self.tried = anyio.Event()
        self._lost = anyio.Event()
        self._wanted, self._first_open = anyio.Event(), anyio.Event()
        self._wanted.set()

    async def first_attempt(self) -> None:
        """Wait until the port has been tried. A converter that dials in is given time to call."""
        await self.tried.wait()
        if self._is_listening:
            with anyio.move_on_after(_FIRST_CALL_WAIT):
                await self._first_open.wait()

    def wake(self) -> None:
        """Called after the core has been given work for this line."""

    def _handle_port_event(self, event: _events.LineEvent) -> None:
        match event:
            case _events.PortLost():
                self._lose(explain.port_loss(event.errno, self.port), idle=event.idle)
            case _events.Released():
                self._is_released = not self._lost.is_set()
                self._lose(None, idle=True)
            case _events.Wanted():
                self._wanted.set()
            # We cannot call a converter back. If its connection is dead, it calls again by itself.
            case _events.Unresponsive() if not self.port.listens:
                self._lose(None, idle=False)
            case _events.Answering():
                self._answered_at = time.monotonic()
                self._set_failure(None)

    async def run(self) -> None:
        if self.port.listens:
            await self._take_calls()
        elif self.port.connection == "keep":
            await self._keep_open()
        else:
            await self._connect_when_wanted()

    async def _keep_open(self) -> None:
        backoff, strikes, one_answer = 0.0, 0, OneAnswer(self.line, 2)
        while True:
            began = anyio.current_time()
            try:
                await self._claim_and_serve()
            except OSError as error:
                failure = self._cannot_open(error)
            else:
                self._count_reconnect()
                self._note_end(one_answer)
                # One that we closed ourselves, or that has served, is reopened at once.
                if self._answered_at or not self._cause:
                    backoff, strikes = 0.0, 0
                    continue
                # Servers close idle connections, now and then just as a request sets out.
                strikes += not self._idle
                if strikes < 2 and (self._idle or not self.failure):
                    backoff = min(max(2 * backoff, _FIRST_BACKOFF), _IDLE_BACKOFF)
                    await anyio.sleep_until(began + backoff * self._idle)
                    continue
                failure = f"lost {self.bus.port}: {self._cause}"
            backoff = await self._rest(failure, backoff)

    async def _connect_when_wanted(self) -> None:
        """The line says when. A device that turns us away may be serving another program."""
        backoff, is_per_scan = 0.0, self.port.connection == "scan"
        one_answer = OneAnswer(self.line, 4 * is_per_scan)
        while True:
            try:
                await self._claim_and_serve()
            except OSError as error:
                failure, is_busy = self._cannot_open(error), isinstance(error, ConnectionError)
            else:
                self._note_end(one_answer)
                if not self._idle and (is_per_scan or not self._answered_at):
                    self._count_reconnect()
                if self._answered_at or not self._cause or (self._idle and not self.failure):
                    self._set_failure(None)
                    backoff = 0.0
                    await self._wanted.wait()
                    continue
                failure, is_busy = f"lost {self.bus.port}: {self._cause}", True
            if is_busy and not self.failure and backoff < _LAST_BUSY_BACKOFF:
                await anyio.sleep(backoff := max(2 * backoff, _FIRST_BUSY_BACKOFF))
                await self._wanted.wait()
            else:
                backoff = await self._rest(failure, backoff)

    async def _take_calls(self) -> None:
        calls, backoff = Calls(self.bus.name, partial(self._lose, None, idle=False)), 0.0
        while True:
            try:
                address = (await self._claim())[0]
                async with self.master.listeners.expect(address, self.port.hello, calls):
                    self._is_listening = True
                    while True:
                        await self._take_call(calls)
            except OSError as error:
                self._is_listening = False
                backoff = await self._rest(self._cannot_open(error), backoff)

    async def _take_call(self, calls: Calls) -> None:
        with anyio.move_on_after(_CALL_WAIT):
            await calls.wait()
        while (sock := calls.take()) is None:
            if self.reconnects and self._cause:
                self._go_down(f"lost {self.bus.port}: {self._cause}; waiting for its next call")
            else:
                who = f" with hello = {hello_setting(self.port.hello)}" * bool(self.port.hello)
                self._go_down(f"no converter{who} has called {self.bus.port} yet")
            await calls.wait()
        calls.is_connected = True
        try:
            await self._serve_once(sock)
        finally:
            calls.is_connected = False
        self._count_reconnect()

    def _count_reconnect(self) -> None:
        self.reconnects += 1
        log.debug("bus %s: closed: %s", quote(self.bus.name), self._cause or "it is silent")

    def _note_end(self, one_answer: OneAnswer) -> None:
        if self.port.kind != "udp" and "://" in self.bus.port:
            closed, since = bool(self._cause), time.monotonic() - (self._answered_at or 0)
            at_once = closed and since < _AT_ONCE
            one_answer.note_end(self.bus.name, was_closed_at_once=at_once, was_closed=closed)

    def _cannot_open(self, error: OSError) -> str:
        self._cause = explain.port_failure(error, self.port)
        return f"cannot open {self.bus.port}: {self._cause}"

    def _go_down(self, failure: str) -> None:
        self._set_failure(failure)
        self.line.closed(0)
        self.wake()
        self.tried.set()

    async def _rest(self, failure: str, backoff: float) -> float:
        """Report the failure, and wait for longer than the last time. Gives how long."""
        self._go_down(failure)
        await anyio.sleep(backoff := min(max(2 * backoff, _FIRST_BACKOFF), _LONGEST_BACKOFF))
        return backoff

    async def _claim(self) -> list[Address]:
        """Raises OSError if another bus has the port under a name that the site check passed."""
        addresses, identities = list[Address](), list[Hashable]()
        if remote := endpoint(self.port):
            # Before connecting, since a converter may drop its first client for a second.
            addresses = await network.resolve(self.master.backend, *remote)
            for _, (host, number, *ipv6) in addresses:
                scope = f"%{ipv6[1]}" if ipv6 and ipv6[1] and "%" not in host else ""
                identities.append(socket_identity(self.port, host + scope, number))
        elif os.name == "posix" and (device := os.stat(self.port.address).st_rdev):
            identities.append(device)
        try:
            self.master.owners.claim(self, self.bus, self.port, identities)
        except ValueError as error:
            raise OSError(str(error)) from None
        return addresses

    async def _claim_and_serve(self) -> None:
        addresses = await self._claim()
        try:
            is_serial = self.port.kind == "serial"
            await self._serve_once(None if is_serial else await self._connect(addresses))
        finally:
            # An address is kept while we reconnect. A device's number may go to another adapter.
            if not addresses:
                self.master.owners.release(self)

    async def _connect(self, addresses: Sequence[Address]) -> socket.socket:
        return await network.connect(self.port, addresses)

    async def _serve_once(self, sock: socket.socket | None) -> None:
        self._lost, self._answered_at, self._is_released = anyio.Event(), None, False
        await self._serve(sock)
        # What is still to be heard of this connection must not be taken for the next one's.
        self.master.deliver()

    async def _serve(self, sock: socket.socket | None) -> None:
        """Use the socket, or else open the serial port, until it is lost. Raises OSError."""
        raise NotImplementedError

    async def _until_lost(self) -> None:
        self._wanted = anyio.Event()
        self.tried.set()
        if self.port.listens:
            self._set_failure(None)
            self._first_open.set()
        elif self.failure:
            # A socket that opens proves little: UDP always does. So wait for a reply, or a while.
            with anyio.move_on_after(0 if self.port.kind == "serial" else _PROVEN_AFTER):
                await self._lost.wait()
            if not self._lost.is_set():
                self._set_failure(None)
        await self._lost.wait()

    def _lose(self, cause: str | None, *, idle: bool) -> None:
        if not self._lost.is_set():
            self._cause, self._idle = cause, idle
            self._lost.set()

    def _set_failure(self, failure: str | None) -> None:
        changed = (failure is None) != (self.failure is None)
        self.failure = failure
        if changed:
            self.on_change()
