"""A master of literal bytes, for talking to the simulator with none of the engine's code."""

import contextlib
import os
import selectors
import socket
import time
from urllib.parse import urlsplit

import serial
from pymodbus.framer import FramerRTU

from kisanbus import Bus, Device, Site
from kisanbus.simulator import Simulator

PATIENCE = 10


class RawMaster:
    def __init__(self, port, baud=9600):
        if "://" in port:
            url = urlsplit(port)
            kind = socket.SOCK_DGRAM if url.scheme == "udp" else socket.SOCK_STREAM
            self.handle = socket.socket(socket.AF_INET, kind)
            try:
                self.handle.connect((url.hostname, url.port))
            except OSError:
                self.handle.close()
                raise
        else:
            self.handle = serial.Serial(port, baud)
            os.set_blocking(self.handle.fileno(), True)
        self._held = b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.handle.close()

    def send(self, data):
        os.write(self.handle.fileno(), data)

    def chunk(self, timeout=PATIENCE):
        """What one read gives: None after the timeout, and no bytes at the end of the stream."""
        with selectors.DefaultSelector() as selector:
            selector.register(self.handle, selectors.EVENT_READ)
            return os.read(self.handle.fileno(), 4096) if selector.select(timeout) else None

    def receive(self, size):
        while len(self._held) < size:
            self._more()
        data, self._held = self._held[:size], self._held[size:]
        return data

    def line(self, end):
        while end not in self._held:
            self._more()
        data, _, self._held = self._held.partition(end)
        return data

    def expect(self, request, reply):
        """A reply of no bytes is checked by the next exchange, since replies come in order."""
        self.send(request)
        assert self.receive(len(reply)) == reply

    def _more(self):
        more = self.chunk()
        assert more, f"nothing came after {self._held!r}"
        self._held += more


def rtu(text):
    """A frame in hex, with pymodbus's CRC added."""
    data = bytes.fromhex(text)
    return data + FramerRTU.compute_CRC(data).to_bytes(2, "big")


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


@contextlib.contextmanager
def playing(protocol, port="/dev/ttyUSB0", *, paced=False, baud=None, unit=1, **device):
    """The simulator with one device "d" on bus "b", that device, and a master."""
    devices = [Device(name="d", unit=unit, **device)]
    site = Site(buses=[Bus(name="b", port=port, protocol=protocol, baud=baud, devices=devices)])
    with Simulator(site, paced=paced) as sim, RawMaster(sim.port("b"), baud or 9600) as master:
        yield sim, sim.device("d"), master
