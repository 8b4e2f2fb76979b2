"""`mqtt://` and `mqtts://`: a topic for each device. It subscribes to nothing."""

import asyncio
import contextlib
import logging
import math
import socket
import ssl
import threading
from collections import deque
from functools import lru_cache
from hashlib import sha256
from typing import TYPE_CHECKING
from urllib.parse import unquote

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from kisanbus._errors import OutputError, quote, suggest
from kisanbus._results import Sample
from kisanbus.outputs._access import Credentials, percent_encoded, servers_and_path
from kisanbus.outputs._broker import Broker, Refused
from kisanbus.outputs._deadband import Band, Deadband, band
from kisanbus.outputs._formats import json_lines
from kisanbus.outputs._output import counted
from kisanbus.outputs._target import Target, flag, period, size, whole, words

if TYPE_CHECKING:
    from kisanbus._engine.engine import Engine

_WINDOW = 64  # messages sent before their acknowledgements are awaited
_OVERHEAD = 100  # about the bytes that Python adds to a message in the buffer
_LONGEST_TOPIC = 65535
# "Bad user name or password" and "Not authorized", as paho numbers them for any version.
_NOT_LET_IN = (134, 135)

# paho's log of every packet is no use to our users, and this logger is outside the tree.
_silent = logging.Logger("kisanbus.outputs.paho", logging.CRITICAL + 1)


class _TlsSocket(ssl.SSLSocket):
    """Closes when its handshake fails, which paho leaves to the garbage collector."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            raise
        except OSError:
            self.close()
            raise


class Mqtt(Broker):
    _meanwhile = "keeping samples in memory"

    def __init__(self, target: Target) -> None:
        super().__init__()
        self._secure = target.kind == "mqtts"
        servers, path = servers_and_path(target, 8883 if self._secure else 1883)
        if len(servers) > 1:
            raise target.refusal("it takes one broker; give --out for each")
        self._host, self._port = servers[0]
        try:
            self._prefix = _topic(unquote(path) or "kisanbus")
        except ValueError as error:
            raise target.refusal(f"the prefix: {error}") from None
        status = f"status-{_level(target.collector)}" if target.collector else "status"
        self._status = target.option("status", _topic, f"{self._prefix}/{status}")
        self._client_id = target.option("client_id", words, "")
        self._qos = target.option("qos", whole(0, 2), 1)
        self._retain = target.option("retain", flag, False)
        self._keepalive = min(65535, round(target.option("keepalive", period, 30.0)))
        self._room = target.option("buffer", size, 64_000_000)

        default = target.option("deadband", band, None)
        self._bands = target.options_under("deadband.", band)
        heartbeat = target.option("heartbeat", period, None)
        self._deadband = None
        if default or self._bands or heartbeat:
            self._deadband = Deadband(default or Band(0), self._bands, heartbeat or 300.0)

        self._credentials = Credentials(target, "KISANBUS_MQTT", ("username", "password"))
        if self._credentials.has_tls_files and not self._secure:
            raise target.refusal("TLS files are given, and mqtt:// is not encrypted; use mqtts://")
        self._target = target
        self._lock = threading.Lock()
        self._buffer: deque[tuple[str, bytes]] = deque()
        self._bytes = 0
        self._sending: list[tuple[str, bytes]] = []  # and not yet acknowledged

    def open(self, engine: "Engine") -> None:
        self._check_names(engine)
        self._username = self._credentials.secret("username")
        self._password = self._credentials.secret("password")
        if self._password and not self._username:
            raise self._target.refusal("a password needs a user; set KISANBUS_MQTT_USERNAME")
        self._tls = self._credentials.tls() if self._secure else None
        if self._tls:
            self._tls.sslsocket_class = _TlsSocket
        # The same id after a restart makes the broker end the old connection first, so that its
        # will cannot follow our "online". Every broker must take 23 letters and digits.
        buses = sorted((bus.name, bus.port) for bus in engine.site.buses)
        digest = sha256(repr((socket.gethostname(), self._status, buses)).encode()).hexdigest()
        self._client_id = self._client_id or f"kisanbus{digest[:15]}"
        self._start()

    def _check_names(self, engine: "Engine") -> None:
        points: set[str] = set()
        for bus in engine.site.buses:
            for device in bus.devices:
                if (
                    len(_device_topic(self._prefix, bus.name, device.name).encode())
                    > _LONGEST_TOPIC
                ):
                    raise self._target.refusal(f"{quote(device.name)} is too long for a topic")
                if self._bands:
                    points.update(engine.device(device.name).points)
        # A shard may well lack a point that the others have.
        for name in () if self._target.collector else self._bands.keys() - points:
            raise self._target.refusal(f"deadband: no point {quote(name)}{suggest(name, points)}")

    def write(self, samples: list[Sample]) -> None:
        if self._deadband and not (samples := self._deadband.select(samples)):
            return
        payloads = json_lines(samples).splitlines()
        topics = [_device_topic(self._prefix, sample.bus, sample.device) for sample in samples]
        lost = 0
        with self._lock:
            self._buffer.extend(zip(topics, payloads, strict=True))
            self._bytes += sum(map(len, payloads)) + _OVERHEAD * len(payloads)
            while self._bytes > self._room and len(self._buffer) > 1:
                self._pop()
                lost += 1
        self._wake()
        if lost:
            self.drop(lost, "the broker is away or slow, and the buffer is full")
            if self._deadband:
                self._deadband.forget()

    def close(self) -> None:
        self._finish()
        with self._lock:
            lost = len(self._buffer) + len(self._sending)
            self._buffer.clear()
            self._sending = []
        if lost:
            self.drop(lost, "the run is ending, and the broker has not taken them")
            why = self._trouble or "no answer in time"
            raise OutputError(f"{self.name}: {counted(lost)} did not reach the broker: {why}")

    def _backlog(self) -> int:
        with self._lock:
            return len(self._buffer) + len(self._sending)

    def _pop(self) -> tuple[str, bytes]:
        message = self._buffer.popleft()
        self._bytes -= len(message[1]) + _OVERHEAD
        return message

    async def _converse(self) -> None:
        client = aiomqtt.Client(
            self._host,
            self._port,
            username=self._username,
            password=self._password,
            identifier=self._client_id,
            will=aiomqtt.Will(self._status, b"offline", qos=1, retain=True),
            keepalive=self._keepalive,
            timeout=max(10, self._keepalive),
            tls_context=self._tls,
            logger=_silent,
            max_inflight_messages=_WINDOW,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        try:
            async with client:
                try:
                    async with asyncio.TaskGroup() as tasks:
                        watch = tasks.create_task(_until_cut_off(client))
                        await self._send(client)
                        watch.cancel()
                except BaseException:
                    # Leaving the block disconnects in good order, which cancels the will.
                    with contextlib.suppress(aiomqtt.MqttError):
                        await client.publish(self._status, b"offline", retain=True, timeout=0.5)
                    raise
        except MqttConnectError as error:
            if getattr(error.rc, "value", error.rc) not in _NOT_LET_IN:
                raise
            raise Refused(
                "the broker does not let us in; "
                "check KISANBUS_MQTT_USERNAME and KISANBUS_MQTT_PASSWORD"
            ) from None

    async def _send(self, client: aiomqtt.Client) -> None:
        await client.publish(self._status, b"online", qos=1, retain=True)
        if self._deadband and self._was_online:
            self._deadband.forget()
        self._connected()
        while await self._has_work():
            with self._lock:
                if not self._sending:
                    self._sending = [self._pop() for _ in range(min(_WINDOW, len(self._buffer)))]
                window = self._sending
            # Tasks start in order, so the messages keep theirs. One timer serves the window.
            async with asyncio.timeout(client.timeout), asyncio.TaskGroup() as tasks:
                for topic, payload in window:
                    tasks.create_task(
                        client.publish(topic, payload, self._qos, self._retain, timeout=math.inf)
                    )
            self._sending = []
        # The broker sends the will only when a connection breaks.
        await client.publish(self._status, b"offline", qos=1, retain=True)


async def _until_cut_off(client: aiomqtt.Client) -> None:
    """Waiting for messages, of which none can come, is how aiomqtt reports a lost connection."""
    try:
        async for _ in client.messages:
            pass
    except aiomqtt.MqttError:
        raise ConnectionError("the connection was lost") from None


def _topic(text: str) -> str:
    if "+" in words(text) or "#" in text or text.startswith("$") or len(text) > 1000:
        raise ValueError("a topic has no + or #, no $ at its start, and at most 1000 characters")
    return text


def _level(name: str) -> str:
    return percent_encoded(name, "/+#")


@lru_cache(maxsize=1 << 16)
def _device_topic(prefix: str, bus: str, device: str) -> str:
    return f"{prefix}/{_level(bus)}/{_level(device)}"
