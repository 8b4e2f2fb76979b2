"""What crossed each bus, kept in files so that a failure can be explained afterwards."""

from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Self, TextIO

from kisanbus import Bus, Engine, Sample
from kisanbus._events import Traced

# Tracing these would take more of the processor than polling them.
DEEPEST_TRACED = 4


class Traffic:
    """A file for each bus, with its frames, its samples' faults and its failed checks."""

    def __init__(self, folder: Path, buses: list[Bus]) -> None:
        self._folder, self._buses = folder, buses
        self._files: dict[str, TextIO] = {}
        self._faults: dict[str, set[str]] = {}

    def __enter__(self) -> Self:
        with ExitStack() as opened:
            for bus in self._buses:
                path = self._folder / f"{bus.name}.txt"
                self._files[bus.name] = opened.enter_context(path.open("w", encoding="utf-8"))
            self._opened = opened.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def trace(self, engine: Engine) -> None:
        for bus in self._buses:
            if bus.pipeline <= DEEPEST_TRACED:
                connection = engine._running.buses[bus.name].connection
                connection.tracers.append(partial(self._note_frame, bus))
                connection.line.set_trace(True)

    def note_sample(self, sample: Sample) -> None:
        """Only if its faults are not those of its device's last sample."""
        faults = set(sample.faults.values())
        if faults != self._faults.get(sample.device):
            self._faults[sample.device] = faults
            self.note(sample.bus, f"{sample.device}: {' '.join(faults) or 'good'}", sample.time)

    def note(self, bus: str, text: str, time: datetime | None = None) -> None:
        if file := self._files.get(bus):
            file.write(f"{(time or datetime.now(UTC)).time()} {text}\n")

    def _note_frame(self, bus: Bus, frame: Traced) -> None:
        is_binary = bus.protocol in ("modbus-rtu", "modbus-tcp")
        data = frame.data.hex(" ") if is_binary else repr(frame.data)[2:-1]
        self.note(bus.name, f"{'>' if frame.sent else '<'} {data}", frame.time)
