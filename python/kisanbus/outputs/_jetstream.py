"""One connection to one NATS server, for publishing to one JetStream stream.

nats-py spends far longer on a message than the server does. So messages are written here, many at
a time, and their plain acknowledgements never reach its parser. That takes private names, which the
tests against a real server cover.
"""

import asyncio
import contextlib
import re
from collections import Counter
from typing import Any, cast

import msgspec
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import NoRespondersError
from nats.js.errors import APIError, NotFoundError
from nats.protocol.parser import AWAITING_CONTROL_LINE

from kisanbus.outputs._broker import Rejected
from kisanbus.outputs._spool import Message

_TIMEOUT = 3.0  # seconds without any answer
_WRITTEN_TOGETHER = 256
_ID = "Nats-Msg-Id"
_STREAM = "Nats-Expected-Stream"
# A run of plain acknowledgements to an inbox, with the sequence of the last.
_ACKNOWLEDGEMENTS = (
    rb"(?:MSG %b \d+ +\d+\r\n"
    rb'\{"stream":"[^"\r]*",(?: ?"domain":"[^"\r]*",)? ?"seq": ?(\d+)\}\r\n)+'
)
# JetStream's error codes.
_TOO_LARGE = 10054
_SUBJECTS_OVERLAP = 10065
_NOT_CLUSTERED = 10074


class NatsConnection:
    """It never reconnects: after any exception, close it and make another."""

    def __init__(self, stream: str) -> None:
        self._stream = stream
        self._client = Client()
        self._error: Exception | None = None
        self._lost = asyncio.Event()
        self._answered = asyncio.Event()
        self._unanswered = 0
        self._last_sequence = 0
        self._other_replies: list[bytes] = []  # those that are not plain acknowledgements
        self._partial = b""  # the start of a message that has been received

    async def connect(self, server: str, login: dict[str, Any]) -> None:
        try:
            await self._client.connect(
                server,
                name="kisanbus",
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                connect_timeout=2,
                ping_interval=20,
                error_cb=self._on_error,
                closed_cb=self._on_closed,
                **login,
            )
        except Exception as error:
            if "authorization violation" in str(error).lower():
                raise Rejected(
                    "the server does not let us in; check KISANBUS_NATS_USERNAME and "
                    "KISANBUS_NATS_PASSWORD, or KISANBUS_NATS_TOKEN"
                ) from None
            raise self._error or error from None
        self._jetstream = self._client.jetstream(timeout=_TIMEOUT)
        self._inbox = self._client.new_inbox()
        await self._client.subscribe(self._inbox, cb=self._on_reply)
        self._acknowledgements = re.compile(_ACKNOWLEDGEMENTS % re.escape(self._inbox.encode()))
        self._parser = cast(Any, self._client._ps)
        self._parse, self._parser.parse = self._parser.parse, self._receive

    async def _receive(self, data: bytes) -> None:
        data, at = self._partial + data, 0
        while at < len(data):
            end = data.find(b"\n", at) + 1
            if self._parser.state == AWAITING_CONTROL_LINE and not self._parser.buf:
                if run := self._acknowledgements.match(data, at):
                    self._last_sequence = max(self._last_sequence, int(run[1]))
                    self._count_answers(data.count(b"\n", at, run.end()) // 2)
                    at = run.end()
                    continue
                if data.startswith(b"MSG ", at) and not (end and data.find(b"\n", end) >= 0):
                    break
            line, at = data[at : end or None], end or len(data)
            await self._parse(line)
        self._partial = data[at:]

    async def _on_reply(self, reply: Msg) -> None:
        self._other_replies.append(reply.data)
        self._count_answers(1)

    def _count_answers(self, count: int) -> None:
        self._unanswered -= count
        self._answered.set()

    async def _on_error(self, error: Exception) -> None:
        self._error = error
        if "permissions violation" in str(error).lower():
            self._lost.set()

    async def _on_closed(self) -> None:
        self._lost.set()

    async def until_lost(self) -> None:
        await self._lost.wait()
        if "permissions violation" in str(self._error).lower():
            raise Rejected(f"{self._error}; allow this user that subject")
        raise ConnectionError("the connection was lost")

    async def close(self) -> None:
        with contextlib.suppress(Exception):
            async with asyncio.timeout(1):
                await self._client.close()

    def other_servers(self) -> set[str]:
        found = self._client.discovered_servers
        return {server_url(url.hostname, url.port) for url in found if url.hostname and url.port}

    async def find_stream(self, subjects: str, replicas: int | None, keep: float | None) -> int:
        """The stream's last sequence. A stream that exists is used as it is."""
        config = {"name": self._stream, "subjects": [subjects], "max_age": keep}
        try:
            try:
                info = await self._jetstream.stream_info(self._stream)
            except NotFoundError:
                info = await self._jetstream.add_stream(None, num_replicas=replicas or 3, **config)
        except APIError as error:
            if error.err_code == _NOT_CLUSTERED and not replicas:
                return await self.find_stream(subjects, 1, keep)
            why = f"stream {self._stream}: {error.description or 'JetStream is off or silent'}"
            if error.err_code == _SUBJECTS_OVERLAP:
                raise Rejected(
                    f"{why}; name that one with ?stream=, or use another prefix"
                ) from None
            if error.err_code == _NOT_CLUSTERED:
                raise Rejected(f"{why}; leave replicas out") from None
            raise ConnectionError(why) from None
        return info.state.last_seq

    async def missing(self, messages: list[Message], after: int) -> list[Message]:
        """Those that are not among the stream's messages since `after`."""
        wanted = {message.id for message in messages}
        for subject, count in Counter(message.subject for message in messages).items():
            sequence = after
            # Bounded, in case another collector has had this device since.
            for _ in range(count + len(messages)):
                found = await self._next(subject, sequence + 1)
                if found is None:
                    break
                sequence, id = found
                count -= id in wanted
                wanted.discard(id)
                if not count:
                    break
        return [message for message in messages if message.id in wanted]

    async def _next(self, subject: str, sequence: int) -> tuple[int, str] | None:
        # nats-py's get_msg sends `next_by_subj` only as a direct get, which a stale replica may
        # answer. This request goes to the leader.
        request = msgspec.json.encode({"seq": sequence, "next_by_subj": subject})
        try:
            reply = await self._client.request(
                f"$JS.API.STREAM.MSG.GET.{self._stream}", request, _TIMEOUT
            )
        except NoRespondersError:
            raise ConnectionError(f"stream {self._stream} does not answer") from None
        answer = msgspec.json.decode(reply.data)
        if error := answer.get("error"):
            if error.get("code") == 404:
                return None
            raise ConnectionError(f"stream {self._stream}: {error.get('description')}")
        headers = msgspec.convert(answer["message"].get("hdrs", ""), bytes)
        id = re.search(rf"\n{_ID}: *(\S+)", headers.decode(errors="replace"))
        return answer["message"]["seq"], id[1] if id else ""

    async def publish(self, messages: list[Message]) -> tuple[int, int]:
        """The last sequence that they got, and how many can never be stored for their size."""
        self._unanswered = too_large = 0
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(_TIMEOUT) as timer:
            # In parts, so that the server has the first while the next is made.
            for start in range(0, len(messages), _WRITTEN_TOGETHER):
                part = messages[start : start + _WRITTEN_TOGETHER]
                packets = self._packets(part)
                self._unanswered += len(packets)
                too_large += len(part) - len(packets)
                await self._client._send_command(b"".join(packets))
                await self._client._flush_pending()
                await asyncio.sleep(0)
                timer.reschedule(loop.time() + 2 * _TIMEOUT)
            while self._unanswered > 0 or self._other_replies:
                if not self._other_replies:
                    timer.reschedule(loop.time() + _TIMEOUT)
                    self._answered.clear()
                    await self._answered.wait()
                replies, self._other_replies = self._other_replies, []
                too_large += sum(map(self._is_too_large, replies))
        return self._last_sequence, too_large

    def _packets(self, messages: list[Message]) -> list[bytes]:
        """Of those that the server's limit lets in."""
        headers = f"NATS/1.0\r\n{_ID}: %b\r\n{_STREAM}: {self._stream}\r\n\r\n".encode()
        packet = b"HPUB %%b %b %%d %%d\r\n%b%%b\r\n" % (self._inbox.encode(), headers)
        around_id, largest, packets = len(headers % b""), self._client.max_payload, []
        for message in messages:
            id, payload = message.id.encode(), message.payload
            head = around_id + len(id)
            # Headers count towards the size at which the server closes the connection.
            if (size := head + len(payload)) <= largest:
                packets.append(packet % (message.subject.encode(), head, size, id, payload))
        return packets

    def _is_too_large(self, reply: bytes) -> bool:
        """Raises if the stream has refused the message for any other reason."""
        if not reply:
            raise ConnectionError(
                f"stream {self._stream} has no leader, or does not take these subjects"
            )
        ack = msgspec.json.decode(reply)
        if not (error := ack.get("error")):
            self._last_sequence = max(self._last_sequence, ack.get("seq", 0))
        elif error.get("err_code") != _TOO_LARGE:
            raise ConnectionError(f"stream {self._stream}: {error.get('description')}")
        return bool(error)


def server_url(host: str, port: int) -> str:
    return f"nats://[{host}]:{port}" if ":" in host else f"nats://{host}:{port}"
