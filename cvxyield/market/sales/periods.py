"""The periods that a cap counts in, such as a day, 30 minutes or the whole flight.

Periods are fixed stretches of the model's clock, and do not roll. They are numbered from the start
of 1970, so they stay the same when a model's dates move. Weeks begin on Monday.
"""

from __future__ import annotations

import datetime as dt
import math
import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.market.times import DAY, HOUR, WEEK

# From the shortest to the longest. A month counts as its longest.
_SECONDS = {"minute": 60, "hour": HOUR, "day": DAY, "week": WEEK, "month": 31 * DAY}
_SPELLINGS = {
    "minute": "m|mins?|minutes?",
    "hour": "h|hrs?|hours?|hourly",
    "day": "d|days?|daily",
    "week": "w|wks?|weeks?|weekly",
    "month": "mo|mos|mths?|months?|monthly",
    "flight": "flight|life ?time|life|total|campaign|line( item)?|ever",
}
# So many of one unit are one of the next.
_CARRIES = {"minute": (60, "hour"), "hour": (24, "day"), "day": (7, "week")}
_WRITTEN = re.compile(r"(?P<multiple>[1-9]\d{0,4})?\s*(?P<unit>[a-z ]+)")
# 1970 began on a Thursday.
_SINCE_MONDAY = 3 * DAY
FORMS = "hour, day, week, month or flight, or a multiple such as 3 days or 30 minutes"


class Period(NamedTuple):
    unit: str
    multiple: int = 1

    def __str__(self) -> str:
        if self.multiple == 1:
            return self.unit
        return f"{self.multiple} {self.unit}s"

    @property
    def seconds(self) -> float:
        """Return the longest that one period lasts."""
        return _SECONDS.get(self.unit, math.inf) * self.multiple

    @property
    def is_whole_days(self) -> bool:
        return self.unit not in ("minute", "hour")

    def number(self, time: float) -> int:
        """Return the number of the period that holds the time. A flight is one period."""
        if self.unit == "flight":
            return 0
        if self.unit == "month":
            return _month_of(int(time // DAY)) // self.multiple
        return int((time + self._lead) // self.seconds)

    def numbers(self, times: Floats) -> Ints:
        """Return `number` for many times."""
        if self.unit == "flight":
            return np.zeros(len(times), np.int64)
        if self.unit == "month":
            days = (times // DAY).astype("datetime64[D]")
            return days.astype("datetime64[M]").astype(np.int64) // self.multiple
        return ((times + self._lead) // self.seconds).astype(np.int64)

    def start(self, number: int) -> float:
        if self.unit == "flight":
            return math.inf if number > 0 else -math.inf
        if self.unit == "month":
            month = np.datetime64(number * self.multiple, "M")
            return float(month.astype("datetime64[s]").astype(np.int64))
        return number * self.seconds - self._lead

    def end(self, number: int) -> float:
        return self.start(number + 1)

    def ends(self, times: Floats) -> Floats:
        """Return the end of the period that holds each time."""
        numbers, places = np.unique(self.numbers(times), return_inverse=True)
        return np.array([self.end(number) for number in numbers.tolist()])[places]

    @property
    def _lead(self) -> int:
        return _SINCE_MONDAY if self.unit == "week" else 0


FLIGHT = Period("flight")
ONE_DAY = Period("day")


@lru_cache(maxsize=4096)
def parse_period(text: str) -> Period | None:
    """Read a period in the largest unit that holds it, so that 48 hours are 2 days.

    Returns None if the text is not a period.
    """
    written = _WRITTEN.fullmatch(" ".join(text.lower().replace("_", " ").split()))
    if written is None:
        return None
    units = (unit for unit, words in _SPELLINGS.items() if re.fullmatch(words, written["unit"]))
    unit = next(units, None)
    multiple = int(written["multiple"] or 1)
    if unit is None or (unit == "flight" and multiple > 1):
        return None
    while unit in _CARRIES and multiple % _CARRIES[unit][0] == 0:
        multiple //= _CARRIES[unit][0]
        unit = _CARRIES[unit][1]
    return Period(unit, multiple)


@lru_cache(maxsize=4096)
def _month_of(day: int) -> int:
    """Return the month that holds a day. Both are counted from 1970."""
    date = dt.date(1970, 1, 1) + dt.timedelta(day)
    return 12 * (date.year - 1970) + date.month - 1
