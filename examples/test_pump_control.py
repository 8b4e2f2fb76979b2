"""Testing an application against the simulator.

python -m pytest test_pump_control.py
"""

from pathlib import Path

import anyio
import pytest
from pump_control import control

import kisanbus
from kisanbus.simulator import Simulator

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def plant():
    """The site's devices, with the application running against them."""
    site = kisanbus.load(Path(__file__).with_name("site.toml"))
    async with Simulator(site) as simulator, anyio.create_task_group() as tasks:
        simulator.device("tank")["ai0"] = 0.5  # volts at the terminal, which is 0.4 m
        tasks.start_soon(control, simulator.site)
        yield simulator
        tasks.cancel_scope.cancel()


async def pump_becomes(plant, on):
    with anyio.fail_after(30):
        while plant.device("relays")["do0"] != on:
            await anyio.sleep(0.02)


async def test_pump_runs_until_the_tank_is_full(plant):
    await pump_becomes(plant, True)
    plant.device("tank")["ai0"] = 4.5
    await pump_becomes(plant, False)


async def test_pump_stops_when_the_level_is_unknown(plant):
    await pump_becomes(plant, True)
    plant.device("tank").misbehave("dead")
    await pump_becomes(plant, False)
