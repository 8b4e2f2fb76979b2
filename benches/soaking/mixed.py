"""Buses that are polled hard while every passing fault strikes at random."""

from typing import Any

from kisanbus import Bus, Device, Point
from kisanbus.simulator import Simulator

LINES = [
    ("serial", "modbus-rtu"),
    ("serial", "modbus-ascii"),
    ("serial", "nudam"),
    ("serial", "pclink"),
    ("tcp", "modbus-tcp"),
    ("tcp", "modbus-rtu"),
    ("udp", "modbus-tcp"),
    ("udp", "modbus-rtu"),
]
# "other_unit" forges a sound frame from the next unit. If that unit existed and were being asked
# just then, the forgery would be its reply in every respect, to any master.
UNITS = (1, 3, 5)
GATEWAYS = 2
TIMEOUT = 0.04
CHANCE = 0.0005
# MBAP headers: of an exception to request 3, and of unit 1's replies to requests 300 and 40,000.
HEADERS = [3, 0, 3, 230, 50, 300, 0, 5, 0x0103, 0x0200, 0, 40_000, 0, 5, 0x0103, 0x0212]
# In RTU, unit 1's reply with these at address 1024 begins with its own request.
ECHO = [0, 709]


def make_bus(name: str, kind: str, protocol: str, devices: list[Device], **settings: Any) -> Bus:
    """The simulator plays it on a port of its own, and never opens the one named here."""
    if kind == "serial":
        settings = {"baud": 115200, **settings}
    port = f"/dev/{name}" if kind == "serial" else f"{kind}://{name}.invalid:502"
    return Bus(name=name, port=port, protocol=protocol, devices=devices, **settings)


def make_buses(half: int) -> list[Bus]:
    """Each line on both transports, with and without an echo or a pipeline.

    The portable transport costs several times as much, so it has a period, and each of the two
    halves of the soak has only one of its variants.
    """
    buses = []
    for kind, protocol in LINES:
        for transport, variant in (("native", 0), ("native", 1), ("pyserial", half)):
            name = f"{kind}-{protocol}-{transport}-{variant}"
            every = 0 if transport == "native" else 0.5
            devices = [make_device(f"{name}.{unit}", unit, protocol, every) for unit in UNITS]
            settings = {
                "transport": transport,
                "timeout": TIMEOUT,
                "echo": variant == 1 and kind == "serial",
                "pipeline": 4 if variant == 1 and protocol == "modbus-tcp" else 1,
            }
            buses.append(make_bus(name, kind, protocol, devices, **settings))
    # A deep pipeline costs the least for each transaction, and goes through the ids fastest.
    for number in range(GATEWAYS):
        name = f"tcp-modbus-tcp-deep-{number}"
        devices = [
            make_device(f"{name}.{unit}", unit, "modbus-tcp", 0) for unit in range(1, 128, 2)
        ]
        buses.append(make_bus(name, "tcp", "modbus-tcp", devices, timeout=0.2, pipeline=64))
    return buses


def make_device(name: str, unit: int, protocol: str, every: float) -> Device:
    """Several requests whose replies have one shape, so that a swap would not be noticed."""
    if protocol == "nudam":
        return Device(name=name, unit=unit, every=every, model="KM6412", checksum=True)
    points = [
        *(Point(name=f"run{at}", table="holding", address=at, count=20) for at in (0, 500)),
        *(Point(name=f"one{at}", table="holding", address=at) for at in (1500, 1504, 2500, 3000)),
        Point(name="pair", table="holding", address=1024, count=2),
        Point(name="scratch", table="holding", address=2000, poll=False),
    ]
    return Device(name=name, unit=unit, every=every, points=points)


def outages(bus: Bus) -> list[str]:
    """No master can tell the stray bytes that fill up an MBAP frame from its data, so such a bus
    has either these, babble among them, or replies that are cut short."""
    return ["unplugged", "babble"] if bus.pipeline == 1 else ["unplugged"]


def set_faults(sim: Simulator, bus: Bus, seed: int) -> None:
    faults: list[tuple[str, dict[str, Any]]] = [
        *(("late", {"delay": TIMEOUT * times}) for times in (1.2, 2, 5)),
        *((kind, {}) for kind in ("no_reply", "dead", "busy")),
        *((kind, {}) for kind in ("too_short", "too_long", "other_unit")),
        ("pieces", {"gap": 0.017}),
        ("doubled", {"delay": 0.008}),
    ]
    # A frame with a spoilt header is stray bytes too.
    has_strays = "babble" in outages(bus)
    if has_strays:
        faults += [(kind, {}) for kind in ("junk_before", "junk_after", "bad_checksum")]
    if not has_strays or bus.protocol != "modbus-tcp":
        faults += [("cut_short", {"missing": missing}) for missing in (1, 2, 7)]
    if bus.protocol.startswith("modbus"):
        written = {"only": "writes", "carry_out": True, "probability": 0.05}
        faults += [("exception", {"code": code, **written}) for code in (4, 5)]
        faults += [("acknowledged", {})]
    if bus.protocol == "modbus-tcp":
        faults += [(kind, {}) for kind in ("bare_header", "wrong_length")]
        faults += [("stale_id", {})] if has_strays else []
    if bus.port.startswith("tcp"):
        faults += [("exception", {"code": code}) for code in (0x0A, 0x0B)]
        faults += [
            ("dropped", {"probability": CHANCE / 4}),
            ("dropped", {"only": "writes", "carry_out": True, "probability": 0.02}),
            ("half_open", {"probability": CHANCE / 20}),
        ]
    if bus.port.startswith("tcp") and has_strays:
        sim.bus(bus.name).misbehave("keepalive", every=0.25)
    if bus.port.startswith("udp"):
        faults += [("doubled", {"probability": 10 * CHANCE})]
    for number, (kind, details) in enumerate(faults):
        sim.bus(bus.name).misbehave(
            kind, **{"probability": CHANCE, **details}, seed=100 * seed + number
        )
    if bus.protocol != "nudam":
        first, second, third = (sim.device(device.name) for device in bus.devices[:3])
        first.set_raw("holding", 0, HEADERS)
        first["pair"] = ECHO
        second["run500"], second["one3000"] = second["run0"], second["one2500"]
        # The simulator checks every request against these, which slows the busiest lines.
        if bus.baud or bus.transport == "pyserial":
            second.misbehave("absent", address=1502)
            third.misbehave("size_limit", registers=12)
