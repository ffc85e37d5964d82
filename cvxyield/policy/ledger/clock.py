"""What time a policy takes it to be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats


class Clock(NamedTuple):
    """`now` is the median of the last three times, so that one wrong time never moves it."""

    now: float
    last_times: tuple[float, float]

    @classmethod
    def at(cls, before: float, last: float) -> Clock:
        """Return the clock after impressions at these two times. The earlier is the safer guess."""
        return cls(min(before, last), (before, last))

    def after(self, time: float) -> Clock:
        before, last = self.last_times
        return Clock(sorted((before, last, time))[1], (last, time))

    def readings(self, times: Floats) -> Floats:
        """Return what `now` will be at each impression of a stream."""
        known = np.r_[self.last_times, times]
        before = known[:-2]
        last = known[1:-1]
        return times.clip(np.minimum(before, last), np.maximum(before, last))
