"""What the drivers of all models share: the site's view of the points, and first contact."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from kisanbus import _core
from kisanbus._devices.channel import Ask, Channel
from kisanbus._devices.driver import Driver
from kisanbus._devices.points import adapt, has_address
from kisanbus._devices.writes import Write
from kisanbus._errors import BadReply, DeviceError, UsageError, quote
from kisanbus._models.cases import options_given
from kisanbus._models.files import bundled_models
from kisanbus._models.formats import unscaled
from kisanbus._models.layout import WRITE_ONLY, State, lay_out
from kisanbus._models.model import Model, ModelPoint
from kisanbus._models.requests import Addressee
from kisanbus._models.schema import LINK_ROLES
from kisanbus._models.tables import place
from kisanbus._models.watchdog import HostWatchdog
from kisanbus._results import EventKind, Value
from kisanbus._site.ports import Port
from kisanbus._site.schema import Bus, Device, Point

# What a device answers when it does not have what was asked for.
ABSENT = ("refused", "exception:1", "exception:2", "exception:3")

# A checked value, and the model's point that it is for. A site's own point has none.
Change = tuple[ModelPoint | None, Write]


class ModelDriver(Driver, ABC):
    """`channels` has the site's names, and `layout` the model's."""

    def __init__(self, bus: Bus, port: Port, device: Device, model: Model) -> None:
        self.model = model
        self.section = model.section(port.family)
        super().__init__(bus, port, device)

    def _add_points(self) -> None:
        section, device = self.section, self.device
        if section.spec.max_unit is not None and device.unit > section.spec.max_unit:
            raise ValueError(f"a {self.model.name}'s unit is at most {section.spec.max_unit}")
        self.addressee = self._addressee()
        options = options_given(section, device.options)
        if self.port.family == "pclink":
            options["dialect"] = (device.dialect or "htl").strip().lower()
        # Without fixed requests, a layout serves every unit.
        addressed = section.commands or section.requests
        addressee = self.addressee if addressed else Addressee(self.port.family, 1)
        self._state = State(addressee, tuple(options.items()))
        self.layout = lay_out(section, self._state)
        self._picks: dict[str, tuple[str, Point]] = {}
        self._own: dict[str, Channel] = {}
        self._order = [self._add_point(point) for point in device.points]
        self.channels = self._site_channels()
        self._watchdog = None
        if device.watchdog is not None:
            with place("watchdog"):
                self._watchdog = HostWatchdog(self, device.watchdog)
        self._set_habits()
        spec = section.spec
        self.needs_refresh = bool(
            section.facts or section.choices or spec.identity or spec.signature or self._watchdog
        )
        # Whether `channels` is known to fit the device.
        self._is_known = not self.needs_refresh

    @abstractmethod
    def _addressee(self) -> Addressee: ...

    @abstractmethod
    def _set_habits(self) -> None:
        """Set the limits, fences, exception codes, latch and feed."""

    @abstractmethod
    async def send(self, ask: Ask, changes: Sequence[Change], *, relock: bool = True) -> None:
        """Carry out checked writes, unlocking the device where they need it."""

    async def lock(self, ask: Ask) -> None:
        """Lock the device, if it has a lock."""

    async def _find_commands(self, ask: Ask, state: State) -> State:
        return state

    def _add_point(self, point: Point | str) -> str:
        if isinstance(point, str):
            point = Point(name=point)
        if has_address(point):
            if self.port.family == "nudam":
                raise ValueError(f"point {quote(point.name)}: NuDAM has no tables or addresses")
            self._own[point.name] = self.own_channel(point)
            return point.name
        with place(f"point {quote(point.name)}"):
            source = self.section.point(point.name if point.source is None else point.source)
            if point.poll is not False and not source.is_readable:
                raise ValueError("it is only written, and can be without being listed here")
            if point.poll is not False and source.name in self.layout.unpollable:
                raise ValueError("it cannot be polled; read it by name, as `kisanbus get` does")
            adapt(self.layout.reads[source.name], point)
        self._picks[point.name] = source.name, point
        return point.name

    def _site_channels(self) -> dict[str, Channel]:
        reads = self.layout.reads
        if not self._order:
            return dict(reads)
        listed = {name: self._own.get(name) or self._picked(reads, name) for name in self._order}
        if not any(listed[name].polled for name in self._picks):
            return reads | listed
        return listed | {
            name: replace(channel, polled=False) if channel.polled else channel
            for name, channel in reads.items()
            if name not in listed
        }

    def _picked(self, channels: Mapping[str, Channel], name: str) -> Channel:
        source, point = self._picks[name]
        try:
            return adapt(channels[source], point)
        except ValueError:
            # The site's limits suited the point as it loaded, and not the range that it now has.
            bare = Point(name=name, every=point.every, poll=point.poll, units=point.units)
            return replace(adapt(channels[source], bare), fault="wrong_range")

    def source(self, name: str) -> ModelPoint | None:
        """The model's point behind one of the site's names. Raises UsageError."""
        self.channel(name)
        if name in self._own:
            return None
        return self.section.points[self._picks[name][0] if name in self._picks else name]

    def pick(self, name: str) -> Point | None:
        """How the site renames or rescales the model's point, if it does."""
        return self._picks[name][1] if name in self._picks else None

    def latched(self) -> list[Channel]:
        latches, latched = self.layout.latches, []
        for name, channel in self.channels.items():
            source = self.source(name)
            if channel.polled and source is not None and source.name in latches:
                picked = name in self._picks
                latched.append(self._picked(latches, name) if picked else latches[name])
        return [replace(channel, polled=True) for channel in latched]

    async def refresh(self, ask: Ask) -> None:
        await self.identify(ask)
        reads = [unscaled(self.layout.reads[name]) for name in self.section.facts]
        # A setting may itself have cases, whose faults say nothing about its raw value.
        reads = [replace(channel, fault=None) for channel in reads]
        facts = await self.values_of(ask, reads)
        state = await self._find_commands(ask, self._state._replace(facts=tuple(facts.items())))
        self._state, self.layout = state, lay_out(self.section, state)
        self.channels = self._site_channels()
        self.witnesses = [
            (replace(channel, format=replace(channel.format, type="u16")), raw & 0xFFFF)
            for channel in reads
            if channel.request is None
            and channel.format.type in ("u16", "i16")
            and channel.format.bit is None
            and isinstance(raw := facts[channel.name], int)
        ]
        self._is_known = True
        if self._watchdog is not None:
            await self._watchdog.arm(ask)

    async def identify(self, ask: Ask) -> None:
        """Raise BadReply if the device says that it is something else."""
        identity = self.section.spec.identity
        try:
            found = await self.values_of(ask, [self.layout.reads[name] for name in identity])
        except DeviceError as error:
            if error.fault not in ABSENT:
                raise
            return
        except BadReply as error:
            if error.fault != "invalid":
                raise
            raise self.wrong_model(None) from None
        if not _matches(identity, found):
            other = model_with(self.port.family, found)
            said = ", ".join(f"{name} {quote(value)}" for name, value in found.items())
            raise self.wrong_model(f"a {other.name}" if other else f"one with {said}")

    def wrong_model(self, found: str | None) -> BadReply:
        return BadReply(
            f"device {quote(self.device.name)}: unit {self.device.unit} is not a {self.model.name}"
            f"{f' but {found}' if found else ''}; correct its model or its unit",
            "wrong_model",
        )

    async def check(self, ask: Ask) -> list[tuple[EventKind, str]]:
        return [] if self._watchdog is None else await self._watchdog.check(ask)

    async def read(self, ask: Ask, names: Sequence[str]) -> dict[str, Value]:
        for name in names:
            if self.channel(name).fault == WRITE_ONLY:
                raise self._refusal(name, "it can only be written")
        if not self._is_known:
            await self.refresh(ask)
        values = await super().read(ask, names)
        return {name: self.presented(name, value) for name, value in values.items()}

    def presented(self, name: str, value: Value) -> Value:
        """A baud rate is a number, though the device keeps it as a code."""
        source = self.source(name)
        is_baud = source is not None and source.spec.role == "baud"
        return int(value) if is_baud and isinstance(value, str) and value.isdecimal() else value

    async def read_channels(
        self, ask: Ask, channels: Sequence[Channel]
    ) -> tuple[dict[str, Value], dict[str, str]]:
        detours, payloads = self.layout.detours, {}

        async def ask_once(request: _core.Request) -> bytes:
            sent, pad = detours.get(request, (request, bytes))
            if sent not in payloads:
                payloads[sent] = await ask(sent)
            return pad(payloads[sent])

        return await super().read_channels(ask_once, channels)

    async def write(self, ask: Ask, values: Mapping[str, Value]) -> None:
        sources = {name: self.source(name) for name in values}
        for name, source in sources.items():
            if source is not None and source.spec.role in LINK_ROLES and source.is_writable:
                raise self._refusal(
                    name,
                    "it changes how the device is reached; stop polling, and use `kisanbus set`",
                )
        rescaling = [name for name, source in sources.items() if self._is_rescaling(source)]
        scaled = [name for name, source in sources.items() if self._is_scaled(source)]
        for name in scaled:
            for other in rescaling:
                if other != name and self._changes_scale(sources[other], sources[name]):
                    cause = f"its scale depends on {quote(other)}; write that first, by itself"
                    raise self._refusal(name, cause)
        if not self._is_known:
            for name in values:
                if name not in scaled or not self.channels[name].writable:
                    self.change(name, values[name])
            await self.refresh(ask)
        changes = [self.change(name, value) for name, value in values.items()]
        self._is_known = not rescaling
        await self.send(ask, changes)
        if rescaling:
            await self.refresh(ask)

    def change(self, name: str, value: Value) -> Change:
        """Check and pack a value for one of the site's names. Raises UsageError."""
        source = self.source(name)
        if source is None or not source.is_writable:
            return source, self.prepare(self.channel(name), value)
        writes = self.layout.writes
        channel = self._picked(writes, name) if name in self._picks else writes[name]
        return self.checked(source, channel, value)

    def checked(self, source: ModelPoint, channel: Channel, value: Value) -> Change:
        """Check and pack a value for one of `layout.writes`, which the site may have adapted."""
        name = channel.name
        if channel.fault is not None:
            raise self._refusal(name, f"it cannot be written while it is {channel.fault}")
        if source.spec.action is not None:
            if not (isinstance(value, int) and value == 1):
                raise self._refusal(name, "it is an action; write true to carry it out")
            value = source.spec.action
        labels = source.spec.labels
        if labels and isinstance(value, int | float) and not isinstance(value, bool):
            # A number is a label, as 9600 is, or else a label's code.
            coded = [label for label, code in labels.items() if code == value]
            value = coded[0] if coded and f"{value:g}" not in labels else f"{value:g}"
        return source, self.prepare(channel, value)

    def rescales(self, names: Sequence[str]) -> bool:
        sources = (self.source(name) for name in names if name in self.channels)
        return not self._is_known or any(map(self._is_rescaling, sources))

    def _is_rescaling(self, point: ModelPoint | None) -> bool:
        return point is not None and (
            point.name in self.section.facts or point.spec.rescales or point.spec.role == "mask"
        )

    def _is_scaled(self, point: ModelPoint | None) -> bool:
        return point is not None and not point.conditions.isdisjoint(self.section.facts)

    @staticmethod
    def _changes_scale(setting: ModelPoint | None, point: ModelPoint | None) -> bool:
        if setting is None or point is None:
            return False
        return setting.spec.rescales or setting.name in point.conditions

    def _refusal(self, name: str, cause: str) -> UsageError:
        return UsageError(f"device {quote(self.device.name)}: {quote(name)}: {cause}")


def model_with(family: str, found: Mapping[str, Value]) -> Model | None:
    """The bundled model whose identity this is. A model's first value is the one that names it."""
    for model in bundled_models():
        if family in model.families and (identity := model.section(family).spec.identity):
            first = {key: one[0] if isinstance(one, list) else one for key, one in identity.items()}
            if first.keys() <= found.keys() and _matches(first, found):
                return model
    return None


def _matches(identity: Mapping[str, Value], found: Mapping[str, Value]) -> bool:
    return all(
        found[name] in (wanted if isinstance(wanted, list) else [wanted])
        for name, wanted in identity.items()
    )
