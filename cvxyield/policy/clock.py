"""What time a policy takes it to be. An undated horizon is one period in which no time passes."""

from __future__ import annotations

import math

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.market.times import HOUR
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.market.traffic.scenarios import Scenarios


class Clock:
    """That of an undated horizon. `last_times` are what a state keeps of it."""

    def __init__(self) -> None:
        self.now = -math.inf
        self.last_times: list[float] = []

    @staticmethod
    def of(outlook: Outlook | None) -> Clock:
        return DatedClock(outlook) if outlook else Clock()

    @property
    def hour(self) -> float | None:
        return None

    def tick(self, time: float | None) -> tuple[float | None, int]:
        """Pass one impression. Returns the time that counts for it, and its period."""
        return None, 0

    def times(self, impressions: Scenarios) -> Floats | None:
        """The times that count for a stream."""
        return None

    def pass_stream(self, impressions: Scenarios) -> Floats:
        """What `now` is to be at each impression of a stream."""
        return np.broadcast_to(self.now, len(impressions))

    def periods(self, times: Floats) -> Ints:
        return np.broadcast_to(np.int64(0), len(times))


class DatedClock(Clock):
    """`now` is the median of the last three times, so that one wrong time never moves it."""

    def __init__(self, outlook: Outlook) -> None:
        super().__init__()
        self._outlook, self.last_times = outlook, [float(outlook.start)] * 2

    @property
    def hour(self) -> float | None:
        return self.now // HOUR

    def tick(self, time: float | None) -> tuple[float | None, int]:
        assert time is not None
        self.now = sorted([*self.last_times, time])[1]
        self.last_times = [self.last_times[1], time]
        return time, int(self._outlook.period(time))

    def times(self, impressions: Scenarios) -> Floats:
        assert impressions.times is not None
        return impressions.times

    def pass_stream(self, impressions: Scenarios) -> Floats:
        times = self.times(impressions)
        known = np.r_[self.last_times, times]
        self.last_times = known[-2:].tolist()
        before_last, last = known[:-2], known[1:-1]
        return times.clip(np.minimum(before_last, last), np.maximum(before_last, last))

    def periods(self, times: Floats) -> Ints:
        return self._outlook.period(times)
