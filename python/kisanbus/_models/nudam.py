"""The driver of a model over NuDAM."""

import re
from collections.abc import Sequence

from kisanbus import _core
from kisanbus._devices.channel import Ask, Channel
from kisanbus._devices.writes import Write
from kisanbus._errors import BadReply, DeviceError, OutcomeUnknown, quote
from kisanbus._models.commands import LEADING_CODES, Command, Field, version, with_value
from kisanbus._models.driver import Change, ModelDriver
from kisanbus._models.layout import State
from kisanbus._models.model import ModelPoint
from kisanbus._models.requests import Addressee
from kisanbus._models.schema import WriteSpec
from kisanbus._results import Value

# The data and the mask that are to be put into each field.
_Edits = dict[Field, tuple[int, int]]


def check_leading_codes(codes: str) -> str:
    """Raises ValueError."""
    if not re.fullmatch(r"[!-~]{6}", codes) or len(set(codes)) < 6 or set(codes) & set("!>?"):
        raise ValueError(
            f"leading_codes {quote(codes)} is not six different characters such as "
            f"{quote(LEADING_CODES)}; those that begin a reply, !>?, cannot be among them"
        )
    return codes


class NudamDriver(ModelDriver):
    _mask_written: int | None = None

    def _addressee(self) -> Addressee:
        codes = self.device.leading_codes
        codes = LEADING_CODES if codes is None else check_leading_codes(codes)
        return Addressee("nudam", self.device.unit, self.device.checksum, codes)

    def _set_habits(self) -> None:
        commands, roles = self.section.commands, self.section.roles
        self.fences = [
            self.addressee.nudam(commands[name].send, commands[name].pattern())
            for name in self.section.spec.fences
            if isinstance(name, str)
        ]
        self.busy_codes = ()
        if self.layout.latches:
            self.latch = self._own_write(roles["latch"], b"")
        if self.device.watchdog is not None:
            self.feed = self._own_write(roles["feed"], b"")

    async def _find_commands(self, ask: Ask, state: State) -> State:
        """Settle on the best command of each choice, and on the channels that its reply holds."""
        section = self.section
        missing = set(await self._too_new(ask))
        counts: dict[str, int | None] = {}
        for names in section.choices:
            for name in names:
                command = section.commands[name]
                if name in missing:
                    continue
                if command.channels and name not in counts:
                    counts[name] = await self._count_channels(ask, command)
                if not command.channels or counts[name] is not None:
                    break
                missing.add(name)
        mask: int | None = -1
        used = {name: count for name, count in counts.items() if count is not None}
        if counts and not used and "mask" not in section.roles:
            raise self._no_readings()
        if counts and not (used and all(section.commands[n].channels == used[n] for n in used)):
            channels = max(section.commands[name].channels for name in counts)
            mask = await self._read_mask(ask, channels)
            if not used and mask != 0:
                raise self._no_readings()
            if mask is not None and any(mask.bit_count() != count for count in used.values()):
                mask = None
        if mask is None:
            missing.update(name for name, command in section.commands.items() if command.channels)
        return state._replace(missing=frozenset(missing), mask=mask)

    async def _too_new(self, ask: Ask) -> list[str]:
        needs = {
            name: needed
            for name, command in self.section.commands.items()
            if (needed := version(command.spec.since or ""))
        }
        if not needs:
            return []
        try:
            firmware = version(str(await self._role_value(ask, "firmware")))
        except DeviceError:
            firmware = None
        return [name for name, needed in needs.items() if firmware is None or firmware < needed]

    async def _count_channels(self, ask: Ask, command: Command) -> int | None:
        start = command.pattern()[0]
        try:
            text = await ask(self.addressee.nudam(command.send, start + "{t}"))
        except DeviceError:
            return None
        return command.count_channels(start + text.decode(), self.device.unit)

    async def _read_mask(self, ask: Ask, channels: int) -> int | None:
        if "mask" not in self.section.roles:
            return None
        try:
            mask = int(await self._role_value(ask, "mask"))
        except DeviceError:
            # The KM6054's manual has no command that reads the mask.
            if self._mask_written is None:
                return None
            mask = self._mask_written
        return mask & ((1 << channels) - 1)

    async def _role_value(self, ask: Ask, role: str) -> Value:
        name = self.section.roles[role].name
        return (await self.values_of(ask, [self.layout.reads[name]]))[name]

    def _no_readings(self) -> BadReply:
        return BadReply(
            f"device {quote(self.device.name)}: its readings are not in the form "
            f"of a {self.model.name}'s; --trace shows them",
            "bad_reply",
        )

    def checked(self, source: ModelPoint, channel: Channel, value: Value) -> Change:
        change = super().checked(source, channel, value)
        try:
            if source.spec.role == "leading_codes":
                check_leading_codes(value)
            elif channel.format.type == "string" and not re.fullmatch(r"[ -~]{0,100}", value):
                raise ValueError("NuDAM carries only ASCII text, of at most 100 characters")
        except ValueError as error:
            raise self._refusal(channel.name, str(error)) from None
        return change

    async def send(self, ask: Ask, changes: Sequence[Change], *, relock: bool = True) -> None:
        """Fields of one command are written together, at the place of the first of them."""
        steps: list[Command | _core.Request] = []
        edits: dict[Command, _Edits] = {}
        for point, write in changes:
            assert point is not None
            if isinstance(point.spec.write, WriteSpec) and point.spec.write.send is not None:
                steps.append(self._own_write(point, write.data))
                continue
            command = self.section.commands[self.section.commands_of(point)[0]]
            if command not in edits:
                steps.append(command)
            _add_edit(
                edits.setdefault(command, {}), command.field(point.spec.field, point.name), write
            )
        for step in steps:
            if isinstance(step, Command):
                await self._edit(ask, step, edits[step])
            else:
                await ask(step)
        for point, write in changes:
            if point is not None and point.spec.role == "mask":
                self._mask_written = int.from_bytes(write.data)

    def _own_write(self, point: ModelPoint, data: bytes) -> _core.Request:
        target = point.spec.write
        assert isinstance(target, WriteSpec) and target.send is not None
        return self.addressee.nudam(with_value(target.send, data), target.reply, write=True)

    async def _edit(self, ask: Ask, command: Command, edits: _Edits) -> None:
        """Send back what the device holds, but for the edits."""
        unit = self.device.unit
        writes = [write for write in command.writes if not edits.keys().isdisjoint(write.fields)]
        fields = {field for write in writes for field in write.fields}
        held = b""
        if not all(_covers(edits.get(field, (0, 0))[1], field) for field in fields):
            payload = await ask(self.addressee.nudam(command.send, command.pattern()))
            held = command.pad(payload, unit)
        values = {}
        for field in fields:
            start, size = 2 * command.address(field), 2 * field.registers
            data, mask = edits.get(field, (0, 0))
            values[field] = (int.from_bytes(held[start : start + size]) & ~mask | data).to_bytes(
                size
            )
        address = command.fields.get("unit")
        moved = int.from_bytes(values[address]) if address and address in edits else None
        for write in writes:
            if moved is None:
                await ask(
                    self.addressee.nudam(write.render(values), command.spec.written, write=True)
                )
                continue
            # Kisan's modules answer from the old address, and other vendors' from the new one.
            reply = command.spec.written.replace("{a}", "{h2}", 1)
            payload = await ask(self.addressee.nudam(write.render(values), reply, write=True))
            if reply != command.spec.written and int.from_bytes(payload[:2]) not in (unit, moved):
                raise OutcomeUnknown(
                    f"device {quote(self.device.name)}: another unit answered the change of "
                    "address, so its outcome is unknown",
                    "bad_reply",
                )


def _add_edit(edits: _Edits, field: Field, write: Write) -> None:
    data, mask = edits.get(field, (0, 0))
    new_data, new_mask = int.from_bytes(write.data), int.from_bytes(write.mask)
    edits[field] = data & ~new_mask | new_data & new_mask, mask | new_mask


def _covers(mask: int, field: Field) -> bool:
    whole = (1 << field.bits) - 1
    return mask & whole == whole
