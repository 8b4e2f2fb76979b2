"""How long to wait before asking a device again for what it has not answered."""

_FIRST, _LONGEST = 0.25, 60.0
# The wait is this many times what a try costs the bus. That is the less of the last two, since a
# blocked event loop makes a try seem long.
_SPACING = 20


class Backoff:
    """`wait` is in seconds, and None while nothing is missing."""

    def __init__(self) -> None:
        self.wait: float | None = None
        self._lost_time = 0.0

    def failed(self, lost_time: float) -> None:
        """The first wait is short, since one reply may simply have been lost."""
        if self.wait is None:
            self.wait = _FIRST
        else:
            cost = min(lost_time, self._lost_time)
            self.wait = max(min(2 * self.wait, _LONGEST), _SPACING * cost)
        self._lost_time = lost_time

    def succeeded(self) -> None:
        self.wait = None
