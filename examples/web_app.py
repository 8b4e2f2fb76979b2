"""A FastAPI application that polls a site for as long as it runs.

    KISANBUS_SITE=site.toml uvicorn --factory web_app:create_app

Run one worker: a serial port has one owner. There is no authentication here, so add your own
before you listen on anything but loopback.
"""

import os
from contextlib import asynccontextmanager

import msgspec
from fastapi import FastAPI, HTTPException

import kisanbus


def create_app(site: kisanbus.Site | None = None) -> FastAPI:
    engine = kisanbus.Engine(site or kisanbus.load(os.environ["KISANBUS_SITE"]))

    @asynccontextmanager
    async def polling(app: FastAPI):
        async with engine:
            yield

    app = FastAPI(lifespan=polling)

    def device(name: str) -> kisanbus.DeviceHandle:
        try:
            return engine.device(name)
        except kisanbus.UsageError as error:
            raise HTTPException(404, str(error)) from None

    # The handlers are async, so that they run on the engine's event loop.
    @app.get("/devices/{name}")
    async def latest(name: str):
        sample = device(name).latest
        if sample is None:
            raise HTTPException(503, "not polled yet")
        return msgspec.to_builtins(sample)

    @app.put("/devices/{name}", status_code=204)
    async def write(name: str, values: dict[str, bool | int | float | str]):
        try:
            await device(name).write(values)
        except kisanbus.UsageError as error:
            raise HTTPException(422, str(error)) from None
        except kisanbus.BusError as error:
            raise HTTPException(502, str(error)) from None

    return app
