"""Poll and set a device through a model file of one's own, on the simulator."""

from pathlib import Path

import anyio

import kisanbus
from kisanbus.simulator import Simulator


async def main() -> None:
    site = kisanbus.load(Path(__file__).with_name("site.toml"))
    # With a real meter, leave the simulator out and give `site` to the engine.
    async with Simulator(site) as simulator:
        simulator.device("meter").set_raw("holding", 10, [0])
        simulator.device("meter").set_raw("input", 0, [775])
        async with kisanbus.Engine(simulator.site) as engine:
            meter = engine.device("meter")
            print(await meter.read("flow", "resolution"))
            # The model says that this setting is locked, and that the flow's scale follows it.
            await meter.write(resolution="fine", relay1=True)
            print(await meter.read("flow", "resolution", "relay1"))


if __name__ == "__main__":
    anyio.run(main)
