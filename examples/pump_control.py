"""A small application: keep a tank filled. test_pump_control.py tests it with no hardware.

python pump_control.py site.toml
"""

import logging
import sys

import anyio

import kisanbus

LOW, HIGH = 1.0, 3.0  # metres


async def control(site: kisanbus.Site) -> None:
    async with kisanbus.Engine(site) as engine:
        async for sample in engine.samples():
            if sample.device != "tank":
                continue
            level = sample.values["level"]  # None where the sample has a fault
            if level is not None and LOW <= level <= HIGH:
                continue
            try:
                await engine.device("relays").write(pump=level is not None and level < LOW)
            except kisanbus.BusError as error:
                logging.warning("the next scan tries again: %s", error)


if __name__ == "__main__":
    anyio.run(control, kisanbus.load(sys.argv[1]))
