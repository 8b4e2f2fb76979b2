"""What a contender should read; native/values.h and native/responder/ say the same."""

from functools import cache

from harness.cases import UNITS, Case


def register_value(bus: int, unit: int, address: int) -> int:
    mixed = ((bus * 256 + unit) * 256 + address) * 2654435761 & 0xFFFFFFFF
    return ((mixed ^ mixed >> 15) * 2246822519 & 0xFFFFFFFF) >> 16


def model_of(case: Case, unit: int) -> str | None:
    if case.protocol == "nudam":
        return "KM6015" if unit % 2 else "KM6050"
    return "KM6050" if case.sync_every and unit == 1 else None


@cache
def expected_values(case: Case) -> list[list[int | dict]]:
    return [[_expected(case, bus, unit) for unit in UNITS] for bus in range(case.buses)]


def _expected(case: Case, bus: int, unit: int) -> int | dict:
    model = model_of(case, unit)
    if model is None:
        return sum(register_value(bus, unit, address) for address in range(case.registers))
    if model == "KM6015":
        return {f"ai{n}": (register_value(bus, unit, n) % 20001 - 10000) / 1000 for n in range(8)}
    pins = register_value(bus, unit, 0)
    inputs = {f"di{n}": bool(pins >> n & 1) for n in range(7)}
    outputs = {f"do{n}": bool(pins >> 8 + n & 1) for n in range(8)}
    return inputs | outputs if case.protocol == "nudam" else inputs
