"""One-off requests on a bus that has no site."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Unpack

from kisanbus._bus.connection import Connection, Trace
from kisanbus._bus.master import Master
from kisanbus._bus.settings import Policy
from kisanbus._bus.unit import Unit as Unit
from kisanbus._bus.unit_base import UnitSettings
from kisanbus._devices.profile import Profile
from kisanbus._errors import PortError, UsageError, quote, suggest
from kisanbus._plan.channel import Transact
from kisanbus._protocols.modbus_pdus import CommEventCounter as CommEventCounter
from kisanbus._protocols.modbus_pdus import CommEventLog as CommEventLog
from kisanbus._protocols.modbus_pdus import VendorFunction
from kisanbus._protocols.port import check_bus, likely_mistakes
from kisanbus._schema.site import Bus

log = logging.getLogger("kisanbus")

_SETTINGS = [key for key in Bus.__struct_fields__ if key not in ("port", "devices")]


@asynccontextmanager
async def open_bus(
    port: str, *, trace: Trace | None = None, **settings: Any
) -> AsyncIterator["Client"]:
    """Open `port` for one-off requests. `settings` are those of `Bus`.

    Raises PortError if the port cannot be opened. One that is lost later is reopened.
    """
    for key in settings.keys() - _SETTINGS:
        raise UsageError(f"open_bus: no setting {quote(key)}{suggest(key, _SETTINGS)}")
    bus = Bus(**{"name": str(port), **settings}, port=str(port))
    master = Master(trace)
    try:
        connection = master.connect(bus, check_bus(bus))
    except ValueError as error:
        raise UsageError(f"{bus.port}: {error}") from None
    connection.is_awaited_only = True
    for mistake in likely_mistakes(bus, connection.port):
        log.warning("%s", mistake)
    async with master.run():
        await connection.first_attempt()
        if connection.failure:
            raise PortError(connection.failure)
        yield Client(connection)


class Client:
    """An open bus. Any number of tasks may use it at once: their requests go out in turn."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._units: dict[object, Unit] = {}
        self._functions: dict[int, VendorFunction] = {}

    def unit(
        self, number: int, *, dialect: str | None = None, **settings: Unpack[UnitSettings]
    ) -> Unit:
        """The unit with this address. On Modbus RTU and ASCII, 0 broadcasts writes.

        `settings` are those keys of a `Device` that bear on single requests, such as its quirks.
        """
        key = (number, dialect, repr(sorted(settings.items()))) if settings else (number, dialect)
        unit = self._units.get(key)
        if unit is None:
            keys = {**settings, "dialect": dialect}
            unit = self._units[key] = Unit(self._connection, number, keys, self._functions)
        return unit

    def register_function(
        self,
        code: int,
        *,
        reply_length: int | None = None,
        count_at: int | None = None,
        count_bytes: int = 1,
        read_only: bool = False,
    ) -> None:
        """Tell `Unit.request` how long the reply to a vendor's function is, for all of the bus.

        It has `reply_length` bytes after its function code. Or else, `count_at` bytes after the
        code, it has a count of the bytes that follow that. With `read_only`, a request is retried
        like any read.
        """
        try:
            function = VendorFunction.of(code, reply_length, count_at, count_bytes, read_only)
        except ValueError as error:
            raise UsageError(f"{self._connection.bus.port}: {error}") from None
        self._functions[code] = function

    def _transact_for(self, unit: int, profile: Profile | None = None) -> Transact:
        connection, id = self._connection, unit
        if profile is not None:
            id = profile.protocol.unit_id(unit)
            connection.line.set_policy(id, Policy.of(connection.bus, profile, polled=False))
        exceptions = (profile or connection.port.protocol).exceptions
        return partial(connection.transact, f"{connection.bus.port}: unit {unit}", id, exceptions)
