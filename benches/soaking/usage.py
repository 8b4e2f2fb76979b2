"""What the process holds. Linux only: it reads /proc."""

import os
from typing import NamedTuple

import anyio


class Usage(NamedTuple):
    megabytes: float
    descriptors: int
    threads: int
    tasks: int

    @classmethod
    def now(cls) -> "Usage":
        with open("/proc/self/statm") as statm:
            resident = int(statm.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        descriptors, threads = (len(os.listdir(f"/proc/self/{of}")) for of in ("fd", "task"))
        return cls(resident / 1e6, descriptors, threads, len(anyio.get_running_tasks()))

    @classmethod
    def settled(cls, seen: list["Usage"]) -> "Usage":
        """The least of the later half, since reopened ports and bursts of frames come and go."""
        return cls(*map(min, zip(*seen[len(seen) // 2 :], strict=True)))

    def grown_since(self, first: "Usage") -> list[str]:
        return [
            f"{field} from {before:.0f} to {after:.0f}"
            for field, before, after, slack in zip(self._fields, first, self, _SLACK, strict=True)
            if after > before + slack
        ]


# A port that is out, or a unit that is being probed, moves the counts by a few.
_SLACK = Usage(megabytes=5, descriptors=6, threads=1, tasks=6)
