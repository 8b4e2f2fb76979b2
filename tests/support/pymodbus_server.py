"""A pymodbus server as a program: `python pymodbus_server.py tcp|udp|serial FRAMER PORT`."""

import asyncio
import struct
import sys

from pymodbus import FramerType, ModbusDeviceIdentification
from pymodbus.server import ModbusSerialServer, ModbusTcpServer, ModbusUdpServer
from pymodbus.simulator import DataType, SimData, SimDevice


def device(unit):
    high, low = struct.unpack(">HH", struct.pack(">f", 77.5))
    holding = [low, high, 1234, 0x8000, 0x4B4D, 0x3630, *range(6, 300)]
    bits = [n % 3 == 0 for n in range(32)]
    return SimDevice(
        id=unit,
        simdata=(
            [SimData(0, values=bits, datatype=DataType.BITS)],
            [SimData(0, values=[not bit for bit in bits], datatype=DataType.BITS)],
            [SimData(0, values=holding, datatype=DataType.REGISTERS)],
            [SimData(0, values=[1000 * unit + n for n in range(300)], datatype=DataType.REGISTERS)],
        ),
    )


async def serve(kind, framer, port):
    names = {"VendorName": "pymodbus", "ProductCode": "PM", "MajorMinorRevision": "3"}
    options = {
        "framer": FramerType(framer),
        "identity": ModbusDeviceIdentification(info_name=names),
    }
    devices = [device(1), device(7)]
    if kind == "serial":
        server = ModbusSerialServer(devices, port=port, baudrate=115200, **options)
    else:
        make = ModbusTcpServer if kind == "tcp" else ModbusUdpServer
        server = make(devices, address=("127.0.0.1", 0), **options)
    await server.serve_forever(background=True)
    if kind == "tcp":
        port = server.transport.sockets[0].getsockname()[1]
    elif kind == "udp":
        port = server.transport.get_extra_info("sockname")[1]
    print(port, flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(serve(*sys.argv[1:]))
