"""The stretch that a model plans: so many impressions, or the time between two dates.

A counted horizon is the calendar's limiting case. It has no edges, so every flight covers it, and
no time passes in it, so all of its impressions come at the instant 0. Code that is written for a
calendar then serves it too.

Progress through a horizon is measured in *slots*: hours since 1970, or hundredths of the count.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from cvxyield.arrays import Bools, Floats, run_bounds
from cvxyield.errors import InputError, located
from cvxyield.market.labels import column_labels
from cvxyield.market.times import DAY, HOUR, TIME_PARTS, in_words, moment, time_columns

if TYPE_CHECKING:
    from cvxyield.market.traffic.groups import Grouping
    from cvxyield.market.traffic.scenarios import Scenarios

COUNTED_SLOTS = 100
# The time of every impression of a counted horizon.
NO_TIME = 0.0


@dataclass(frozen=True)
class Horizon(ABC):
    """The stretch from `start` up to `end`, in seconds on the model's clock."""

    start: float
    end: float
    is_dated: ClassVar[bool]
    # The columns that the clock gives. They replace any of those names in a log.
    clock_columns: ClassVar[tuple[str, ...]]

    @staticmethod
    def of(start: Any, end: Any, zone: str | None) -> Horizon:
        """Return the horizon for a model's dates as they were written."""
        if (start is None) != (end is None):
            raise InputError("a dated model needs both `start` and `end`")
        if start is None:
            return COUNTED
        return Calendar(*read_dates(start, end, zone, "the model"))

    def holds(self, times: Floats) -> Bools:
        return (times >= self.start) & (times < self.end)

    def check_times(self, rows: Scenarios) -> None:
        """Refuse rows that lack the times which the horizon needs."""
        self.times_of(rows)

    def nearest(self, times: Any) -> Any:
        """Return each time, or the horizon's nearest second if the time lies outside."""
        return np.clip(times, self.start, self.end - 1)

    def why_outside(self, first: float, last: float) -> str | None:
        """Return why the flight from `first` up to `last` misses the horizon, or else None."""
        if last <= self.start:
            return "over"
        if first >= self.end:
            return "not begun"
        return None

    @abstractmethod
    def flight(self, start: Any, end: Any, zone: str | None, whose: str) -> tuple[float, float]:
        """Return a contract's dates, as far as they count here. An open side is infinite."""

    @abstractmethod
    def time_of(self, stated: float | None) -> float:
        """Return the time that counts for one impression."""

    @abstractmethod
    def times_of(self, rows: Scenarios) -> Floats:
        """Return the time that counts for each row."""

    @abstractmethod
    def slot_at(self, time: Any, part_seen: Any) -> Any:
        """Return the place in slots at `time`, when `part_seen` of the impressions have come."""

    @property
    @abstractmethod
    def slots(self) -> tuple[float, float]:
        """Return the places in slots at which the horizon starts and ends."""

    @abstractmethod
    def hours(self) -> Floats:
        """Return a time in each hour."""

    @abstractmethod
    def day_edges(self) -> Floats:
        """Return the start, each midnight and the end."""

    @abstractmethod
    def periods(self, grouping: Grouping) -> tuple[Floats, Floats] | None:
        """Return when each group opens and closes, or None unless each is an unbroken stretch."""

    @abstractmethod
    def in_words(self) -> str: ...

    @property
    @abstractmethod
    def recorded_as(self) -> tuple[float, float] | None:
        """Return the horizon as fingerprints and digests record it."""


@dataclass(frozen=True)
class Counted(Horizon):
    """A horizon that ends when its impressions have come. Contracts' dates do not count in it."""

    is_dated: ClassVar[bool] = False
    clock_columns: ClassVar[tuple[str, ...]] = ()

    def flight(self, start: Any, end: Any, zone: str | None, whose: str) -> tuple[float, float]:
        return self.start, self.end

    def time_of(self, stated: float | None) -> float:
        return NO_TIME

    def times_of(self, rows: Scenarios) -> Floats:
        return np.broadcast_to(NO_TIME, len(rows))

    def slot_at(self, time: Any, part_seen: Any) -> Any:
        # Impressions beyond the count belong to the last slot.
        return np.minimum(part_seen, 1 - 1e-9) * COUNTED_SLOTS

    @property
    def slots(self) -> tuple[float, float]:
        return 0, COUNTED_SLOTS

    def hours(self) -> Floats:
        return np.array([NO_TIME])

    def day_edges(self) -> Floats:
        return np.zeros(0)

    def periods(self, grouping: Grouping) -> None:
        return None

    def in_words(self) -> str:
        return "without dates"

    @property
    def recorded_as(self) -> None:
        return None


@dataclass(frozen=True)
class Calendar(Horizon):
    """A horizon that ends by the clock, however many impressions have come."""

    is_dated: ClassVar[bool] = True
    clock_columns: ClassVar[tuple[str, ...]] = (*TIME_PARTS, "time")

    def flight(self, start: Any, end: Any, zone: str | None, whose: str) -> tuple[float, float]:
        return read_dates(start, end, zone, whose)

    def time_of(self, stated: float | None) -> float:
        if stated is None:
            raise InputError("the plan is dated, so it needs each impression's time")
        return stated

    def times_of(self, rows: Scenarios) -> Floats:
        if rows.times is None:
            raise InputError(
                "a dated model needs each impression's time; give a log with a column `time`"
            )
        return rows.times

    def slot_at(self, time: Any, part_seen: Any) -> Any:
        return np.maximum(time, self.start) / HOUR

    @property
    def slots(self) -> tuple[float, float]:
        return self.start / HOUR, self.end / HOUR

    def hours(self) -> Floats:
        return np.arange(self.start // HOUR * HOUR, self.end, HOUR).clip(self.start)

    def day_edges(self) -> Floats:
        first_midnight = self.start // DAY * DAY + DAY
        return np.r_[self.start, np.arange(first_midnight, self.end, DAY), self.end]

    def periods(self, grouping: Grouping) -> tuple[Floats, Floats] | None:
        """Return when each group opens and closes, or None unless each is an unbroken stretch.

        Days are unbroken in any calendar, and weekdays in a calendar of up to a week.
        """
        hours = self.hours()
        column = time_columns(hours).get(grouping.column)
        if column is None:
            return None
        codes, labels = column_labels(column)
        bounds = run_bounds(codes)
        runs = {labels[code]: run for run, code in enumerate(codes[bounds[:-1]])}
        is_unbroken = len(runs) == len(bounds) - 1
        if not (is_unbroken and runs.keys() >= set(grouping.labels)):
            return None
        edges = np.r_[hours, self.end][bounds]
        own_runs = np.array([runs[label] for label in grouping.labels])
        return edges[own_runs], edges[own_runs + 1]

    def in_words(self) -> str:
        return f"from {in_words(self.start)} to {in_words(self.end, is_end=True)}"

    @property
    def recorded_as(self) -> tuple[float, float]:
        return self.start, self.end


COUNTED = Counted(-math.inf, math.inf)


def read_dates(start: Any, end: Any, zone: str | None, whose: str) -> tuple[float, float]:
    """Return a start and an end in seconds on the model's clock. A missing side is infinite."""
    with located(f"the dates of {whose}"):
        first = -math.inf if start is None else moment(start, zone)
        last = math.inf if end is None else moment(end, zone, is_end=True)
        if last <= first:
            raise InputError(
                f"the end, {in_words(last, is_end=True)}, is not after the start, {in_words(first)}"
            )
    return first, last
