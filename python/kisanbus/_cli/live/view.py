"""One frame of the view: totals, buses, and a page of devices."""

import math
from typing import TYPE_CHECKING

from rich.text import Text

from kisanbus._cli.live.buses import BusTable
from kisanbus._cli.live.grid import DeviceState, Grid
from kisanbus._cli.live.marks import Marks

if TYPE_CHECKING:
    from kisanbus._engine.engine import Engine


class View:
    """`page` counts from 0, and wraps around."""

    def __init__(self, engine: "Engine", marks: Marks) -> None:
        self.page = 0
        self._engine = engine
        self._marks = marks
        self._buses = BusTable(engine.site.buses, marks)
        self._devices = {
            device.name: DeviceState(device.name, engine.device(device.name).points)
            for bus in engine.site.buses
            for device in bus.devices
        }
        self._grid: Grid | None = None

    def frame(self, width: int, height: int, hints: bool = False) -> list[Text]:
        """At most `height` lines. With `hints`, the last one names the keys."""
        stats = self._engine.stats()
        self._buses.update(stats)
        for name, sample in self._engine.latest().items():
            device = self._devices[name]
            if not device.shapes:
                # A model may learn its units from the device.
                device.points = self._engine.device(name).points
            device.take(sample)
        lines = [
            self._totals(stats.uptime, stats.dropped),
            *self._buses.lines(width, max(2, height // 4)),
            Text(),
        ]
        rows, pages = self._page(width, max(1, height - len(lines) - 1))
        lines += rows
        footer = [f"page {self.page + 1:,} of {pages:,}, faults first"] if pages > 1 else []
        if hints:
            footer += ["arrows turn pages"] * (pages > 1) + ["q ends"]
        if footer:
            lines.append(Text("   ".join(footer), style="dim"))
        for line in lines:
            line.rstrip()
            line.truncate(width, overflow="crop")
        return lines[:height]

    def _totals(self, uptime: float, dropped: int) -> Text:
        faulty = sum(bool(device.faults) for device in self._devices.values())
        count = len(self._devices)
        minutes, seconds = divmod(int(uptime), 60)
        line = Text.assemble(
            ("kisanbus", "bold"), f"  {minutes // 60}:{minutes % 60:02}:{seconds:02}"
        )
        line.append(f"  {count:,} device{'' if count == 1 else 's'}, ")
        line.append(
            *((f"{faulty:,} with faults", "bold red") if faulty else ("no faults", "green"))
        )
        line.append(f"  {self._buses.scan_rate:,.0f} scans/s")
        return line.append(f"  {dropped:,} dropped" if dropped else "", "bold red")

    def _page(self, width: int, room: int) -> tuple[list[Text], int]:
        devices = list(self._devices.values())
        if self._grid is None or self._grid.width != width:
            self._grid = Grid(devices, width, self._marks)
        grid = self._grid
        heights = {device: grid.height(device) for device in devices}
        pages = max(1, math.ceil(sum(heights.values()) / room))
        self.page %= pages
        # Where everything is in sight, a device keeps its place when it fails.
        if pages > 1:
            devices.sort(key=lambda device: (not device.faults, not device.down))
        lines: list[Text] = []
        skip = self.page * room
        for device in devices:
            if skip < heights[device]:
                lines += grid.lines(device, skip, skip + room - len(lines), pages > 1)
                if len(lines) >= room:
                    break
            skip = max(0, skip - heights[device])
        grid.end_frame()
        if pages > 1:
            lines += [Text()] * (room - len(lines))
        return lines, pages
