"""The portable transport: the same state machine, with its port and its time kept by the loop."""

import socket
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import anyio

from kisanbus import _core
from kisanbus._bus import explain
from kisanbus._bus.backend import shielded
from kisanbus._bus.connection import Connection
from kisanbus._bus.links import Link, SocketLink, serial_link
from kisanbus._bus.network import Address

if TYPE_CHECKING:
    from kisanbus._bus.tls import TlsClient

_REOPEN_PATIENCE = 1_000_000_000
# A port that gives this much work with no reply to show is left alone for a while.
_WORK_LIMIT, _READ_COST, _REST = 1 << 15, 1024, 0.02


class PortableConnection(Connection):
    _link: Link | None = None
    _woken: anyio.Event | None = None
    _tls: "TlsClient | None" = None
    _work = 0

    def wake(self) -> None:
        if self._woken is not None:
            self._woken.set()

    def serve_now(self) -> None:
        self._advance(self._read())
        self.wake()

    async def run(self) -> None:
        # So that a port is not closed while its settings are being changed.
        self._changing = anyio.Lock(fast_acquire=True)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self._keep_time)
            await super().run()

    async def _keep_time(self) -> None:
        while True:
            self._woken = anyio.Event()
            # Read first, so that a reply that came while the loop was blocked is no timeout.
            wake_at = self._advance(self._read())
            self.master.deliver()
            if (link := self._link) and link.serial and (change := self.line.port_change()):
                await self._change_settings(link, *change)
                continue
            if self._work > _WORK_LIMIT:
                self._work = 0
                await anyio.sleep(_REST)
                continue
            delay = None if wake_at is None else max((wake_at - _core.now()) / 1e9, 0.001)
            with anyio.move_on_after(delay):
                await self._woken.wait()

    async def _change_settings(self, link: Link, baud: int, shape: str) -> None:
        from kisanbus._bus.serial_port import change_settings

        async with self._changing:
            if link is self._link:
                change = partial(change_settings, link.serial, self.port, baud, shape)
                accepted = await self.master.backend.off_loop(change)
                if link is self._link:
                    self.line.port_changed(accepted)

    async def _close(self, link: Link, patience: float) -> None:
        async with self._changing:
            await link.close(patience)

    def _read(self) -> int:
        """Gives the time of the last read. Nothing is known of what has come since."""
        read_at = _core.now()
        try:
            while self._link and self._work <= _WORK_LIMIT and (data := self._link.read()):
                answered = self.line.receive(data, self._link.marks_errors)
                self._work = 0 if answered else self._work + len(data) + _READ_COST
                read_at = _core.now()
        except OSError as error:
            self._fail(error)
            return _core.now()
        return read_at

    def _advance(self, read_at: int) -> int | None:
        outgoing, wake_at = self.line.advance(read_at)
        if outgoing and self._link:
            try:
                self._link.write(outgoing)
            except OSError as error:
                self._fail(error)
                return 0
            self.line.sent()
        return wake_at

    def _fail(self, error: OSError) -> None:
        self._lose(explain.port_failure(error, self.port), idle=self._let_go())

    def _let_go(self) -> bool:
        """Stop using the link, and say whether the line was idle."""
        link, self._link = self._link, None
        self.wake()
        return link is None or self.line.closed(_REOPEN_PATIENCE)

    async def _connect(self, addresses: Sequence[Address]) -> socket.socket:
        if self.port.tls is not None:
            from kisanbus._bus.tls import TlsClient

            self._tls = self._tls or TlsClient(
                self.master.backend, self.port.tls, self.port.address
            )
            await self._tls.load()
        return await super()._connect(addresses)

    async def _serve(self, sock: socket.socket | None) -> None:
        if sock is None:
            link = await self.master.backend.off_loop(self._open_serial)
        else:
            link = await self._tls.secure(sock) if self._tls else SocketLink(sock)
        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(partial(link.listen, self.wake))
                self._link = link
                self.line.opened()
                self.wake()
                await self._until_lost()
                tasks.cancel_scope.cancel()
        finally:
            try:
                await self._let_reply_pass()
            finally:
                self._let_go()
                await shielded(self._close(link, self._closing_patience()))

    def _open_serial(self) -> Link:
        from kisanbus._bus.serial_port import open_serial

        return serial_link(self.master.backend, open_serial(self.bus, self.port))
