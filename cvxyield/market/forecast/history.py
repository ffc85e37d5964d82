"""A log as counts by segment and day, and the series that those add up to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.market.forecast.method import Method
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.cell_values import BETWEEN_LEVELS
from cvxyield.market.times import DAY, HOUR
from cvxyield.market.traffic.coverage import Coverage
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.segments import TrafficSegments, descriptive_columns

# Beyond so many segments the fit would take seconds, and with fewer rows each they are only noise.
_MOST_SEGMENTS = 5000
_ROWS_BY_SEGMENT = 7
# A day is known if the log covers the hours that usually have this part of its traffic.
_MOST_OF_DAY = 0.5
# A past event of up to so many days is left out altogether. A longer one is too much to lose, so
# it is only divided by its factor.
_SHORT_EVENT = 7 * DAY


@dataclass(frozen=True, eq=False)
class Family:
    """The segments' parents: all traffic, each value of a column, and the top of a value's path.

    A *series* is a segment or a parent, and the segments come first. Each of the `generations`
    gives, by segment, the series of one parent: all traffic first, and then a column's value.
    `members` is a sparse matrix of series by segments, and `names` are by series.
    """

    generations: list[Ints]
    members: Any
    names: list[str]

    @classmethod
    def of(cls, segments: TrafficSegments) -> Family:
        count = len(segments)
        names = list(map(segments.in_words, range(count)))
        by_column = [["all traffic"] * count]
        paths = []
        for place, column in enumerate(segments.columns):
            values = [*(each[place] for each in segments.values), ""]
            by_column.append([f"{column}={value}" for value in values])
            tops = [BETWEEN_LEVELS.split(value)[0].strip() for value in values]
            if len(set(tops)) < len(set(values)):
                paths.append([f"{column} under {top}" for top in tops])
        parents: list[Ints] = []
        for parent_names in [*by_column, *paths]:
            distinct, codes = np.unique(parent_names, return_inverse=True)
            parents.append(len(names) + codes)
            names += distinct.tolist()
        series = np.concatenate([np.arange(count), *parents])
        children = np.tile(np.arange(count), len(parents) + 1)
        members = sp.csr_array((np.ones(len(series)), (series, children)), (len(names), count))
        return cls(parents[: len(by_column)], members, names)

    @property
    def all_traffic(self) -> int:
        return int(self.generations[0][0])

    @cached_property
    def groupings(self) -> list[Ints]:
        """Each way in which the parents divide the segments, by the parent of each segment."""
        by_segment = self.members.T.tocsr()
        by_segment.sort_indices()
        return list(by_segment.indices.reshape(by_segment.shape[0], -1).T[1:])


@dataclass(frozen=True, eq=False)
class DailyCounts:
    """`counts` are by segment and day from the `first_day`, without what past events added.

    They are in a `unit` of impressions: those that one row of a sampled log stands for.
    `is_covered` marks the days that the log speaks for, and `had_event` the counts that a short
    event touched. `holidays` has the names of those among the days.
    """

    segments: TrafficSegments
    family: Family
    first_day: int
    counts: Floats
    unit: float
    is_covered: Bools
    had_event: Bools
    holidays: dict[int, str]

    @classmethod
    def of(cls, log: Scenarios, coverage: Coverage, book: Book, method: Method) -> DailyCounts:
        segments = segments_of(log, [*book.rules.columns, *method.event_book.rules.columns])
        parts = coverage.day_parts(np.sum(log.each(_by_slot, coverage), axis=0))
        is_covered = parts >= _MOST_OF_DAY
        length = np.flatnonzero(is_covered).max(initial=0) + 1
        counted = np.sum(log.each(_by_segment, coverage, segments, method), axis=0)
        masses, touched = counted[:, :, :length]
        unit = _unit(log)
        counts = masses * log.impressions / unit / parts[:length].clip(_MOST_OF_DAY)
        first_day = coverage.first_day
        holidays = method.holiday_names(first_day + np.arange(length))
        family = Family.of(segments)
        return cls(
            segments, family, first_day, counts, unit, is_covered[:length], touched > 0, holidays
        )

    def __len__(self) -> int:
        return len(self.is_covered)

    @property
    def next_day(self) -> int:
        return self.first_day + len(self)

    @cached_property
    def series(self) -> Floats:
        """The counts of each segment, and then of each parent."""
        return np.asarray(self.family.members @ self.counts)

    @property
    def is_holiday(self) -> Bools:
        return np.isin(self.first_day + np.arange(len(self)), list(self.holidays))

    @cached_property
    def is_ordinary(self) -> Bools:
        """By series and day, whether the count is known, and of no holiday or event."""
        had_event = self.family.members @ self.had_event.astype(float) > 0
        return np.asarray(self.is_covered & ~self.is_holiday & ~had_event)

    def up_to(self, length: int) -> DailyCounts:
        """Only so many of the first days."""
        return replace(
            self,
            counts=self.counts[:, :length],
            is_covered=self.is_covered[:length],
            had_event=self.had_event[:, :length],
        )


def segments_of(log: Scenarios, named: list[str]) -> TrafficSegments:
    """The columns that are `named` go first, if there is no room for all."""
    rows = log.at_hand
    most = min(max(len(rows) // _ROWS_BY_SEGMENT, 1), _MOST_SEGMENTS)
    return TrafficSegments.of(rows, descriptive_columns(rows, named), most)


def past_event_factors(log: Scenarios, method: Method, *, is_by_day: bool) -> Floats:
    """By row, the factor that events had on it. A day's row has the mean of its hours."""
    assert log.times is not None
    factors = np.ones(len(log))
    is_near = np.zeros(len(log), bool)
    for start, end in method.event_times():
        is_near |= (log.times + DAY > start) & (log.times < end)
    if len(rows := np.flatnonzero(is_near)):
        offsets = np.arange(HOUR / 2, DAY, HOUR) if is_by_day else [0.0]
        by_offset = [method.event_factors(log, rows, log.times[rows] + each) for each in offsets]
        factors[rows] = np.mean(by_offset, axis=0)
    # What came in spite of a factor of 0 cannot be scaled up.
    return np.where(factors > 0, factors, 1.0)


def _unit(log: Scenarios) -> float:
    """Rows of equal weight are a sample, and are as noisy as their number. Others are counts."""
    weights = log.at_hand.weights
    if len(weights) == len(log) and np.ptp(weights) > 1e-6 * weights.max():
        return 1.0
    return float(log.impressions / len(log))


def _by_slot(log: Scenarios, coverage: Coverage) -> Floats:
    slots = coverage.slots
    return np.bincount(slots.of(log), log.weights, len(slots.starts) + 1)[:-1].astype(float)


def _by_segment(
    log: Scenarios, coverage: Coverage, segments: TrafficSegments, method: Method
) -> Floats:
    """By segment and day, the weight without events, and the rows that a short event touched."""
    days, is_covered = coverage.days_of(log)
    weights = log.weights / past_event_factors(log, method, is_by_day=coverage.is_by_day)
    spans = zip(method.events, method.event_times(), strict=True)
    short = tuple(event for event, (start, end) in spans if end - start <= _SHORT_EVENT)
    factors = past_event_factors(log, replace(method, events=short), is_by_day=coverage.is_by_day)
    places = (segments.of_rows(log) * coverage.day_count + days)[is_covered]
    size = len(segments) * coverage.day_count
    sums = [np.bincount(places, each[is_covered], size) for each in (weights, factors != 1)]
    return np.reshape(sums, (2, len(segments), -1))
