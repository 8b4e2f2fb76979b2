"""A device's channels under the site's names, and the checking of values that are written."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property

from msgspec.structs import replace

from kisanbus._devices.inputs import OF_MODEL, Linker
from kisanbus._devices.models.channels import Configuration, channels_of
from kisanbus._devices.models.model import ModelPoint, Section
from kisanbus._devices.points import adapt, channel_at, is_own
from kisanbus._errors import quote
from kisanbus._plan.channel import Channel
from kisanbus._plan.writes import Write
from kisanbus._protocols.nudam import check_leading_codes
from kisanbus._protocols.port import BAUD_RATES, nearest_baud
from kisanbus._results import PointInfo, Value
from kisanbus._schema.site import Point

# A checked value, and the model's point that it is for. A site's own point has none.
Change = tuple[ModelPoint | None, Write]


class SitePoints:
    """The points that a site lists: its `own`, and its `picks` from the model.

    Those of its own that are `derived` name others, and a view links them.
    """

    def __init__(
        self, points: Sequence[Point | str], section: Section, configuration: Configuration
    ) -> None:
        protocol, model = configuration.protocol, channels_of(section, configuration)
        table = protocol.tables[0] if len(protocol.tables) == 1 else None
        self.names = [point if isinstance(point, str) else point.name for point in points]
        self.own: dict[str, Channel] = {}
        self.derived: list[str] = []
        self.picks: dict[str, tuple[str, Point]] = {}
        for name, given in zip(self.names, points, strict=True):
            point = Point(name=name) if isinstance(given, str) else given
            try:
                if not section.points and (point is not given or point.source is not None):
                    what = "source" if point is given else "a name alone"
                    raise ValueError(f"{what} needs a model to pick from")
                if is_own(point) or not section.points:
                    own = self.own[name] = channel_at(point, table, configuration.register_bytes)
                    if own.expr or own.exponent is not None:
                        self.derived.append(name)
                    if not own.expr:
                        protocol.check_run(own.table, own.address, own.width)
                    continue
                source = section.point(name if point.source is None else point.source)
                if point.poll is not False and not source.is_readable:
                    raise ValueError("it is only written, and can be without being listed here")
                if point.poll is not False and source.name in model.unpollable:
                    raise ValueError("it cannot be polled; read it by name, as `kisanbus get` does")
                adapt(model.reads[source.name], point)
                self.picks[name] = source.name, point
            except ValueError as error:
                raise ValueError(f"point {quote(name)}: {error}") from None


class View:
    """`channels` has the site's names, and `model` the model's. Like devices share one view."""

    def __init__(self, points: SitePoints, section: Section, configuration: Configuration) -> None:
        self.points, self.section, self.configuration = points, section, configuration
        self.model = channels_of(section, configuration)
        reads = self.model.reads
        listed = {name: points.own.get(name) or self._picked(reads, name) for name in points.names}
        if any(listed[name].polled for name in points.picks):
            rest = (channel for name, channel in reads.items() if name not in listed)
            self.channels = listed | {c.name: replace(c, polled=False) for c in rest}
        else:
            self.channels = reads | listed
        if points.derived:
            self.channels |= self._linked(self.channels, points.derived)

    @cached_property
    def polled(self) -> list[Channel]:
        return [channel for channel in self.channels.values() if channel.polled]

    @cached_property
    def texts(self) -> list[str]:
        return [channel.name for channel in self.polled if channel.format.type == "string"]

    @cached_property
    def latched(self) -> list[Channel]:
        """The channels that read the latch, under the names of the points that it holds."""
        latches = self.model.latches
        names = [c.name for c in self.polled if (p := self.source(c.name)) and p.name in latches]
        latched = {name: replace(self._picked(latches, name), polled=True) for name in names}
        # A point that is computed from latched ones alone is of the same instant.
        derived = [self.channels[name] for name in self.points.derived]
        unpolled = {
            name: replace(self._picked(latches, name), polled=False)
            for name in {need for channel in derived for need in channel.needs} - latched.keys()
            if (point := self.source(name)) and point.name in latches
        }
        known, own = {*latched, *unpolled}, self.points.own
        for channel in sorted(derived, key=lambda channel: len(channel.inputs)):
            if channel.expr and known.issuperset(channel.needs):
                known.add(channel.name)
        names = [channel.name for channel in derived if channel.polled and channel.name in known]
        return [*latched.values(), *self._linked(own | unpolled | latched, names).values()]

    @cached_property
    def info(self) -> dict[str, PointInfo]:
        return {
            name: PointInfo(
                name=name, units=c.units, about=c.about, polled=c.polled, writable=c.writable
            )
            for name, c in self.channels.items()
        }

    def source(self, name: str) -> ModelPoint | None:
        """The model's point behind one of the site's names."""
        if name in self.points.own:
            return None
        return self.section.points[self.points.picks.get(name, (name,))[0]]

    def sources(self, name: str) -> list[ModelPoint]:
        """The model's points that one of the site's names is read from, its inputs too."""
        names = [name, *(one.name for one in self.channels[name].inputs)]
        points = (
            self.section.points[one[1:]] if one.startswith(OF_MODEL) else self.source(one)
            for one in names
        )
        return [point for point in points if point is not None]

    def change(self, name: str, value: Value, exponent: float | None = None) -> Change:
        """Check and pack a value for one of the site's names. Raises ValueError."""
        source, channel = self.source(name), self.channels[name]
        if source is not None and source.is_writable:
            channel = self._picked(self.model.writes, name)
        try:
            if exponent is not None:
                channel = replace(channel, format=channel.format.with_exponent(exponent))
            if source is None or not source.is_writable:
                return source, Write.of(channel, _as_label(channel, value))
        except ValueError as error:
            raise ValueError(f"{quote(name)}: {error}") from None
        return self.change_of(source, channel, value)

    def change_of(self, source: ModelPoint, channel: Channel, value: Value) -> Change:
        """As `change`, for one of `model.writes`, which the site may have adapted."""
        spec = source.spec
        try:
            if channel.fault is not None:
                raise ValueError(f"it cannot be written while it is {channel.fault}")
            for setting, fault in self.configuration.failed:
                if setting in source.conditions:
                    raise ValueError(f"it depends on {quote(setting)}, which is {fault}")
            if spec.action is not None:
                if not (isinstance(value, int) and value == 1):
                    raise ValueError("it is an action; write true to carry it out")
                value = spec.action
            write = Write.of(channel, value := _as_label(channel, value))
            if spec.role == "baud" and not spec.labels and value not in BAUD_RATES:
                raise ValueError(f"{value} is not a baud rate; did you mean {nearest_baud(value)}?")
            if spec.role == "leading_codes":
                check_leading_codes(value)
            is_text = self.section.by_command and channel.format.type == "string"
            if is_text and not re.fullmatch(r"[ -~]{0,100}", value):
                raise ValueError("a command carries only ASCII text, of at most 100 characters")
        except ValueError as error:
            raise ValueError(f"{quote(channel.name)}: {error}") from None
        return source, write

    def _linked(self, channels: Mapping[str, Channel], names: list[str]) -> dict[str, Channel]:
        def objection(name: str) -> str | None:
            return (source := self.source(name)) and self.model.objection(source.name)

        points = self.section.points if names else {}
        varying = {n for n in channels if points and (p := self.source(n)) and p.cases}
        return Linker(channels, objection, varying).link(names)

    def _picked(self, channels: Mapping[str, Channel], name: str) -> Channel:
        if name not in self.points.picks:
            return channels[name]
        source, point = self.points.picks[name]
        try:
            return adapt(channels[source], point)
        except ValueError:
            # The site's limits suited the point as it loaded, and not the range that it now has.
            bare = Point(name=name, every=point.every, poll=point.poll, units=point.units)
            return replace(adapt(channels[source], bare), fault="wrong_range")


def _as_label(channel: Channel, value: Value) -> Value:
    """A number is a label, as 9600 is, or else a label's code."""
    labels = channel.format.labels
    if not labels or not isinstance(value, int | float) or isinstance(value, bool):
        return value
    text = f"{value:g}" if isinstance(value, float) else str(value)
    if any(label == text for _, label in labels):
        return text
    return next((label for code, label in labels if code == value), text)
