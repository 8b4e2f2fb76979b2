"""Connecting TCP and UDP sockets."""

import errno
import os
import socket
from contextlib import suppress
from functools import partial

import anyio

from kisanbus._bus.backend import Backend
from kisanbus._site.ports import Port

_CONNECT_TIME = 3.0
# A peer that has vanished is noticed after about 20 s, whether or not anything is being sent.
_TCP_OPTIONS = {
    "TCP_NODELAY": 1,
    "TCP_KEEPIDLE": 10,
    "TCP_KEEPINTVL": 3,
    "TCP_KEEPCNT": 3,
    "TCP_USER_TIMEOUT": 20_000,
}


async def connect(backend: Backend, port: Port) -> socket.socket:
    """A connected, non-blocking socket. Raises OSError."""
    kind = socket.SOCK_STREAM if port.kind == "tcp" else socket.SOCK_DGRAM
    resolve = partial(socket.getaddrinfo, port.address, port.number, type=kind)
    try:
        try:
            addresses = resolve(flags=socket.AI_NUMERICHOST)
        except socket.gaierror:
            addresses = await backend.off_loop(resolve, abandon=True)
    except UnicodeError:
        raise OSError("that is not a host name") from None
    failure = OSError("the host has no address")
    # IPv4 first: field devices seldom have more, and a UDP connect cannot tell.
    for family, _, _, _, address in sorted(addresses, key=lambda a: a[0] != socket.AF_INET):
        try:
            return await _connect(socket.socket(family, kind), address)
        except OSError as error:
            failure = error
    raise failure


async def _connect(sock: socket.socket, address: tuple[object, ...]) -> socket.socket:
    try:
        sock.setblocking(False)
        try:
            sock.connect(address)
        except (BlockingIOError, InterruptedError):
            with anyio.move_on_after(_CONNECT_TIME):
                await anyio.wait_writable(sock)
            if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, os.strerror(code)) from None
            # Asked of the socket, since the time may have run out while the loop was blocked.
            try:
                sock.getpeername()
            except OSError:
                raise OSError(errno.ETIMEDOUT, "no answer") from None
        if sock.getsockname() == sock.getpeername():
            # With nothing listening on a local port, the kernel may pick that very port for us.
            raise OSError(errno.ECONNREFUSED, "refused")
        if sock.type == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _TCP_OPTIONS.items():
                with suppress(AttributeError, OSError):
                    sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    except BaseException:
        sock.close()
        raise
    return sock
