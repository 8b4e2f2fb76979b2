"""The Python peers, each through its own asyncio client, with a task for each bus."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import cycle

from contenders.job import Job
from contenders.tally import FAILED, GOOD, STARTED, WRONG

HOST = "127.0.0.1"
UNITS = range(1, 17)

# One for each unit of a bus: a call that reads its registers.
Reads = list[Callable[[], Awaitable]]


async def open_pymodbus(job: Job, port: str) -> Reads:
    from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient

    if job.baud:
        client = AsyncModbusSerialClient(port, baudrate=job.baud, stopbits=2)
    else:
        client = AsyncModbusTcpClient(HOST, port=int(port))
    if not await client.connect():
        raise ConnectionError(f"cannot open {port}")
    read = client.read_holding_registers
    return [partial(read, 0, count=job.registers, device_id=unit) for unit in UNITS]


async def open_tmodbus(job: Job, port: str) -> Reads:
    """On the plain transports, which are faster than the reconnecting one and can pipeline."""
    from serialx import StopBits
    from tmodbus import AsyncModbusClient, AsyncRtuTransport, AsyncTcpTransport

    if job.baud:
        transport = AsyncRtuTransport(port, baudrate=job.baud, stopbits=StopBits.TWO)
    else:
        transport = AsyncTcpTransport(HOST, int(port))
    await transport.open()
    clients = [AsyncModbusClient(transport, unit_id=unit) for unit in UNITS]
    return [partial(client.read_holding_registers, 0, job.registers) for client in clients]


async def open_modbus_rs(job: Job, port: str) -> Reads:
    from modbus_rs import AsyncRtuTransport, AsyncTcpTransport

    if job.baud:
        transport = await AsyncRtuTransport.open(port, baud_rate=job.baud, stop_bits=2)
    else:
        transport = await AsyncTcpTransport.connect(HOST, int(port))
    clients = [transport.create_client(unit_id=unit) for unit in UNITS]
    return [partial(client.read_holding_registers, 0, job.registers) for client in clients]


OPENERS = {"pymodbus": open_pymodbus, "tmodbus": open_tmodbus, "modbus-rs": open_modbus_rs}


async def poll_units(job: Job, tally: memoryview, units: list, due: float) -> None:
    """Read the units in turn: flat out, or spread evenly over the period from `due` on."""
    wrapped = job.contender == "pymodbus"
    step = job.every / len(units)
    for read, expected in cycle(units):
        if step:
            await asyncio.sleep(due - time.monotonic())
            due += step
        try:
            reply = await read()
        except Exception:
            if not tally[GOOD]:
                raise
            tally[FAILED] += 1
        else:
            tally[GOOD if sum(reply.registers if wrapped else reply) == expected else WRONG] += 1


async def poll(job: Job, tally: memoryview) -> None:
    buses = await asyncio.gather(*(OPENERS[job.contender](job, port) for port in job.ports))
    tally[STARTED] = 1
    start, stagger = time.monotonic(), job.every / len(UNITS) / len(buses)
    # The pymodbus client sends one request at a time, so more tasks would only queue for its lock.
    lanes = 1 if job.contender == "pymodbus" else job.pipeline
    tasks = []
    for index, reads in enumerate(buses):
        units = list(zip(reads, job.expected[index], strict=True))
        due = start + index * stagger
        tasks += [poll_units(job, tally, units[lane::lanes], due) for lane in range(lanes)]
    await asyncio.gather(*tasks)
