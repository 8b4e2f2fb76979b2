"""The driver of a device: verifying it, and reading and writing its points by name.

It holds no connection: each call is given a `Transact`. One call is made at a time.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

from msgspec.structs import replace

from kisanbus._core import Request
from kisanbus._devices.access import Access
from kisanbus._devices.backoff import Backoff
from kisanbus._devices.by_address import AddressAccess
from kisanbus._devices.by_command import CommandAccess
from kisanbus._devices.identity import identify
from kisanbus._devices.models.channels import WRITE_ONLY
from kisanbus._devices.models.model import ModelPoint
from kisanbus._devices.models.schema import LINK_ROLES
from kisanbus._devices.profile import Profile
from kisanbus._devices.reader import Reader, Readings
from kisanbus._devices.scaling import read_settings
from kisanbus._devices.view import Change, View
from kisanbus._devices.watchdog import HostWatchdog
from kisanbus._errors import BadReply, BusError, OutcomeUnknown, PortError, quote
from kisanbus._plan.channel import Channel, Transact, is_exponent
from kisanbus._plan.limits import with_learnt
from kisanbus._results import Value

log = logging.getLogger("kisanbus")

_MOST_READS = 3


class DeviceRemoved(PortError):
    """The request was not sent, because the engine no longer has the device there."""


class Driver:
    # Whether the device is known to have the watchdog settings of the profile.
    has_set_watchdog = False

    def __init__(self, name: str, unit: int, profile: Profile) -> None:
        self.profile = profile
        kind = CommandAccess if profile.section.by_command else AddressAccess
        self.access: Access = kind(profile, name, unit)
        has_watchdog = "watchdog_time" in profile.section.roles
        self.watchdog = HostWatchdog(self.access) if has_watchdog else None
        # Whether the access's view is known to fit the device.
        self._is_verified = not profile.needs_verification
        # While it has a `wait`, the last verification left something unanswered.
        self.backoff = Backoff()

    @property
    def channels(self) -> dict[str, Channel]:
        return self.access.view.channels

    def adopt(self, profile: Profile) -> bool:
        """Take another profile, if all that has been found out of the device holds for it too."""
        access, before = self.access, self.profile
        if (profile.section, profile.watchdog, profile.first_view.configuration) != (
            before.section,
            before.watchdog,
            before.first_view.configuration,
        ):
            return False
        view = profile.view(access.view.configuration)
        # Only `verify` arranges for another look at such points.
        if self._is_verified and self.backoff.wait is None and _has_unreadable_points(view):
            return False
        access.limits = with_learnt(profile.limits, before.limits, access.limits)
        access.view, access.costs = view, profile.costs
        access.profile = self.profile = profile
        return True

    def keep_learnt(self, earlier: "Driver") -> None:
        """Take over what the device's refusals have taught a driver of the same model."""
        mine, its = self.profile, earlier.profile
        if (mine.model_name, mine.protocol.name) == (its.model_name, its.protocol.name):
            self.access.limits = with_learnt(mine.limits, its.limits, earlier.access.limits)

    async def verify(self, transact: Transact) -> None:
        """Check the device's identity, read what scaling depends on, and set the watchdog up.

        Raises BusError only where the device is absent, or is another.
        """
        access = self.access
        reader, warned = Reader(access, transact), access.unanswered
        self._is_verified, access.unanswered = False, {}
        await identify(access, reader)
        values, errors, checks = await read_settings(
            access, reader, self.profile.section.scaling_settings
        )
        access.unanswered |= errors
        configuration = access.view.configuration._replace(
            settings=tuple(values.items()),
            failed=tuple((name, error.fault) for name, error in errors.items()),
            checks=tuple(checks),
        )
        access.view = self.profile.view(await access.find_commands(reader, configuration))
        access.last_answered = reader.first_answered
        is_settled = self.watchdog is None or await self.watchdog.verify(reader)
        self._is_verified, self.has_set_watchdog = True, is_settled
        for name, error in access.unanswered.items():
            if access.supervisor is not None and name not in warned:
                log.info("%s (reading %s); it will be asked again", error, quote(name))
        if access.unanswered or not is_settled or _has_unreadable_points(access.view):
            self.backoff.failed(reader.lost_time)
        else:
            self.backoff.succeeded()

    async def read(self, transact: Transact, names: Sequence[str]) -> dict[str, Value]:
        """Read by name. A point that has a fault raises BusError."""
        reader = Reader(self.access, transact, patient=False)
        values, faults, errors = await self.read_each(reader, names)
        for error in errors.values():
            raise error
        for name, fault in faults.items():
            raise self.access.bad_value(name, fault)
        return values

    async def read_each(self, reader: Reader, names: Sequence[str]) -> Readings:
        """What the values' scales depend on is read after them, so that no change slips between."""
        access = self.access
        for name in names:
            if access.channel(name).fault == WRITE_ONLY:
                raise access.usage_error(name, "it can only be written")
        if not self._is_verified:
            await self.verify(reader.plain_transact)
        points = {name: point for name in names if (point := access.source(name))}
        sources = {name: access.view.sources(name) for name in names}
        needs = {name: {n for p in own for n in p.selectors} for name, own in sources.items()}
        is_masked = self.profile.section.is_masked
        masked = {name: p for name, own in sources.items() for p in own if is_masked(p)}
        for _ in range(_MOST_READS):
            found = await reader.read([self._unwatched(access.channel(name)) for name in names])
            has_changed, errors = await self._check_scaling(reader, set().union(*needs.values()))
            if has_changed or await access.has_other_channels(reader, masked, found):
                await self._rescale(reader.plain_transact)
                continue
            # A point that needs one of those that were already missing has its fault.
            for setting in errors.keys() - dict(access.view.configuration.failed):
                for name in needs:
                    if setting in needs[name]:
                        found.fail(name, errors[setting])
            # A baud rate is a number, though the device keeps it as a code.
            for name, point in points.items():
                if point.spec.role == "baud" and str(found.values[name]).isdecimal():
                    found.values[name] = int(found.values[name])
            return found
        raise BadReply(
            f"{access.place}: the settings that its scaling depends on keep changing; "
            "is another master on the bus?",
            "unknown_range",
        )

    async def write(self, transact: Transact, values: Mapping[str, Value]) -> None:
        """Write by name, in engineering units. Every value is checked before any is sent."""
        access, settings = self.access, self.profile.section.scaling_settings
        points = {name: point for name in values if (point := access.source(name))}
        rescaling = {name: point for name, point in points.items() if self._is_rescaling(point)}
        scaled = {
            n for n, point in points.items() if settings and point.conditions.intersection(settings)
        }
        for name, point in points.items():
            if point.spec.role in LINK_ROLES and point.is_writable:
                cause = "it changes how the device is reached; stop polling, and use `kisanbus set`"
                raise access.usage_error(name, cause)
            for other, setting in rescaling.items() if name in scaled else ():
                if other != name and (setting.spec.rescales or setting.name in point.conditions):
                    cause = f"its scale depends on {quote(other)}; write that first, by itself"
                    raise access.usage_error(name, cause)
        powered, view, checked = self._with_exponents(values), access.view, {}
        for name in values if points or powered or not self._is_verified else ():
            if (name not in scaled and name not in powered) or not access.channel(name).writable:
                checked[name] = access.change(name, values[name])
        sources = (point for name in values for point in access.view.sources(name))
        needs = {one for point in sources for one in point.conditions} if settings else set()
        if self._is_verified:
            reader = Reader(access, transact, patient=False)
            has_changed, errors = await self._check_scaling(reader, needs)
            for error in errors.values():
                raise error
            if has_changed:
                await self._rescale(transact)
        else:
            await self.verify(transact)
        for name in sorted(needs & access.unanswered.keys()):
            raise access.unanswered[name]
        exponents = await self._exponents_of(transact, powered) if powered else {}
        if access.view is not view:
            checked = {}
        changes = [
            checked.get(name) or access.change(name, value, exponents.get(name))
            for name, value in values.items()
        ]
        if self.watchdog is not None:
            changes = await self.watchdog.checked(transact, changes, list(values.values()))
        self._is_verified = not rescaling
        await self._send(transact, changes)
        if rescaling:
            with suppress(DeviceRemoved):
                await self.verify(transact)

    def _with_exponents(self, written: Collection[str]) -> list[str]:
        """Those of these points that have an exponent, which must not be among them."""
        channels = list(map(self.access.channel, written))
        places = {(one.request, one.table, one.address): one.name for one in channels}
        powered = [one for one in channels if one.exponent is not None and one.writable]
        for channel in powered:
            power = channel.inputs[0]
            other = places.get((power.request, power.table, power.address))
            if other not in (None, channel.name):
                cause = f"its scale depends on {quote(other)}; write that first, by itself"
                raise self.access.usage_error(channel.name, cause)
        return [channel.name for channel in powered]

    async def _exponents_of(self, transact: Transact, names: Sequence[str]) -> dict[str, Value]:
        """As the device has them now. Raises BusError for one that is faulty or absurd."""
        access = self.access
        powers = [replace(access.channel(name).inputs[0], name=name) for name in names]
        values, faults, errors = await Reader(access, transact, patient=False).read(powers)
        for error in errors.values():
            raise error
        for name, value in values.items():
            if name in faults or not is_exponent(value):
                cause = f"its exponent is {faults.get(name, value)}, so nothing was written"
                raise BadReply(
                    f"{access.place}: {quote(name)}: {cause}", faults.get(name, "invalid")
                )
        return values

    async def _send(self, transact: Transact, changes: Sequence[Change]) -> None:
        has_written = False

        async def noting(request: Request) -> bytes:
            nonlocal has_written
            payload = await transact(request)
            has_written |= request.is_write
            return payload

        try:
            await self.access.send(noting, changes)
        except DeviceRemoved as error:
            if has_written:
                raise OutcomeUnknown(f"{error}; only part of the write was sent") from None
            raise

    def may_unlock(self, written: Collection[str]) -> bool:
        """Whether a call that writes these, and sets the watchdog up if need be, may unlock."""
        if self.profile.section.spec.unlock is None:
            return False
        points = [*map(self.access.source, written), *(one[0] for one in self.profile.watchdog)]
        return any(point and point.spec.locked for point in points)

    def rescales(self, names: Collection[str]) -> bool:
        """Whether writing these may change how the device's values are to be unpacked."""
        points = filter(None, map(self.access.source, names))
        return not self._is_verified or any(map(self._is_rescaling, points))

    def _is_rescaling(self, point: ModelPoint) -> bool:
        is_setting = point.name in self.profile.section.scaling_settings
        return is_setting or point.spec.rescales or point.spec.role == "mask"

    def _unwatched(self, channel: Channel) -> Channel:
        watched = self.access.view.model.watched
        return replace(channel, guards=tuple(one for one in channel.guards if one not in watched))

    async def _check_scaling(
        self, reader: Reader, names: set[str]
    ) -> tuple[bool, dict[str, BusError]]:
        """Whether any of these settings has changed, and the errors of those that are not read."""
        wanted = [name for name in self.profile.section.scaling_settings if name in names]
        if not wanted:
            return False, {}
        values, errors, _ = await read_settings(self.access, reader, wanted)
        known = dict(self.access.view.configuration.settings or ())
        return any(known.get(name) != value for name, value in values.items()), errors

    async def _rescale(self, transact: Transact) -> None:
        if self.access.supervisor is not None:
            self.access.supervisor.verify_again()
        await self.verify(transact)


def _has_unreadable_points(view: View) -> bool:
    """No scan reads a point that is switched off, so none checks its setting either."""
    return any(
        channel.fault != "disabled" or not view.model.watched.isdisjoint(channel.guards)
        for channel in view.polled
        if channel.fault is not None
    )
