"""Cut an eager solve into slices of time, so that Ctrl-C can stop it. A running program ignores it."""

import time

_SLICE_SECONDS = 0.2
_FIRST_SLICE_WORK = 2e8  # operations, which take a core about that long or less
_MOST_GROWTH = 8  # from one slice to the next
_MOST_TRIPS = 2**24


class SliceLengths:
    """Chooses each slice's number of trips: at first from the estimated work, and then from the clock."""

    def __init__(self, work_per_trip: float) -> None:
        self._trips, self._began = _FIRST_SLICE_WORK / work_per_trip, None

    def next_length(self) -> int:
        """Return the length of a slice that begins now, just after the last one has ended."""
        now, growth = time.monotonic(), 1.0
        if self._began is not None:
            growth = min(_SLICE_SECONDS / max(now - self._began, 1e-6), _MOST_GROWTH)
        self._trips, self._began = min(max(self._trips * growth, 1), _MOST_TRIPS), now  # type: ignore[assignment]
        return int(self._trips)
