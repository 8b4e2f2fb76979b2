"""Requests that are made one at a time for long enough that the event loop reads their replies."""

import threading
import time
from contextlib import asynccontextmanager

import anyio
import pytest
from support.far_end import WRITE, mbap, server

import kisanbus

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@asynccontextmanager
async def after_lone_reads(script=lambda peer, request: mbap(request), **settings):
    """`script` answers the requests that follow."""
    scripts = [lambda peer, request: mbap(request)]
    with server(lambda peer, request: scripts[-1](peer, request)) as far_end:
        async with kisanbus.open_bus(far_end.url, **{"timeout": "20s", **settings}) as bus:
            unit = bus.unit(1)
            for _ in range(10):
                assert await unit.read_holding_registers(0) == [7]
                assert await unit.read_holding_registers(500) == [42]
            assert bus._connection._loop_reader._is_reading
            scripts.append(script)
            with anyio.fail_after(15):
                yield unit, far_end


async def test_a_reply_in_pieces_after_stray_bytes_is_found():
    def in_pieces(peer, request):
        peer.socket.sendall(bytes(3) + mbap(request)[:5])
        time.sleep(0.02)
        return mbap(request)[5:]

    async with after_lone_reads(in_pieces) as (unit, _):
        assert await unit.read_holding_registers(500) == [42]


async def test_a_request_times_out_and_its_late_reply_is_not_the_next_ones():
    held = []

    def one_behind(peer, request):
        held.append(mbap(request))
        return b"".join(held) if len(held) == 2 else None

    async with after_lone_reads(one_behind, timeout="1s", retries=0) as (unit, _):
        with pytest.raises(kisanbus.BusError) as caught:
            await unit.read_holding_registers(0)
        assert caught.value.fault == "timeout"
        assert await unit.read_holding_registers(500) == [42]


async def test_a_reply_that_comes_while_the_loop_is_blocked_is_no_timeout():
    async def block():
        time.sleep(1.3)

    reading = after_lone_reads(timeout="1s", retries=0)
    async with reading as (unit, _), anyio.create_task_group() as tasks:
        tasks.start_soon(block)
        assert await unit.read_holding_registers(500) == [42]


async def test_a_second_request_does_not_wait_for_a_blocked_loop():
    written = threading.Event()

    def answer(peer, request):
        time.sleep(0.05)
        if request[6:] == WRITE[:-2]:
            written.set()
        return mbap(request)

    async with after_lone_reads(answer) as (unit, _), anyio.create_task_group() as tasks:
        tasks.start_soon(unit.read_holding_registers, 0)
        tasks.start_soon(unit.write_register, 9, 5)
        await anyio.sleep(0.01)
        assert written.wait(10)


@pytest.mark.parametrize("is_blocked", [False, True])
async def test_a_write_after_the_server_has_closed_goes_out_once_on_a_new_connection(is_blocked):
    async with after_lone_reads() as (unit, far_end):
        far_end.peers[0].stop()
        if not is_blocked:
            await anyio.sleep(0.1)
        await unit.write_register(9, 5)
        assert [request[6:] for request in far_end.peers[1].requests] == [WRITE[:-2]]
        for _ in range(20):
            assert await unit.read_holding_registers(500) == [42]


async def test_a_flood_of_stray_bytes_is_left_to_the_wire_thread():
    async with after_lone_reads() as (unit, far_end):
        await anyio.to_thread.run_sync(far_end.peers[0].socket.sendall, b"\xff" * 100_000)
        await anyio.sleep(0.1)
        assert await unit.read_holding_registers(500) == [42]
