"""The counts that each segment is expected to have, by its own level and those of its parents.

A segment's parents predict that it keeps its part of

    all traffic * product over the columns of (the traffic with its value / all traffic)

Its own prediction has the weight n / (n + k) beside that one, where n is its count in a week.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.market.forecast.history import DailyCounts
from cvxyield.market.forecast.levels import fit_levels

# The k of the formula. It says that a segment strays from its parents by about a tenth.
_PRIOR_COUNT = 100.0
# A holiday to come is taken to be like the log's own, among which this many more had no effect.
_PLAIN_HOLIDAYS = 1.0
# No holiday counts as further than this factor from an ordinary day.
_MOST_HOLIDAY = 4.0


class Prediction:
    """By the level of each series. Counts are in the history's unit."""

    def __init__(self, history: DailyCounts) -> None:
        self.history = history
        self.levels = fit_levels(history.series, history.is_ordinary)

    @cached_property
    def is_left_out(self) -> Bools:
        """By segment and day. A parent's outlier shows what a small segment's own count cannot."""
        history = self.history
        in_outlier = history.family.members.T @ self.levels.is_outlier.astype(float) > 0
        return np.asarray(in_outlier | ~history.is_ordinary[: len(history.segments)])

    def counts(self, days: Ints, is_holiday: Bools) -> Floats:
        """By series and each of these days since 1970. A parent's are those of its segments."""
        history = self.history
        own = self.levels.ahead((days - history.next_day).astype(float))
        own[:, is_holiday] *= self.holiday_factors[:, None]
        trust = reliability(history)[:, None]
        total = history.family.all_traffic
        # All traffic has no parent, but where it is thin the plain average is steadier.
        own[total] = trust[total] * own[total] + (1 - trust[total]) * self._average(total, days)
        borrowed = self._parts_of_parents(np.arange(len(own)), [np.full(len(own), total)], own)
        own = trust * own + (1 - trust) * borrowed

        segments = np.arange(len(history.segments))
        borrowed = self._parts_of_parents(segments, history.family.generations, own)
        by_segment = trust[segments] * own[segments] + (1 - trust[segments]) * borrowed
        by_segment[self.levels.has_ended[segments]] = 0.0
        return np.asarray(history.family.members @ by_segment)

    @cached_property
    def holiday_factors(self) -> Floats:
        """By series, a holiday's traffic over that of an ordinary day."""
        history = self.history
        seen = history.is_holiday & history.is_covered
        ratios = history.series[:, seen] / self.levels.expected[:, seen]
        logs = np.log(ratios.clip(1 / _MOST_HOLIDAY, _MOST_HOLIDAY))
        return np.asarray(np.exp(logs.sum(axis=1) / (seen.sum() + _PLAIN_HOLIDAYS)))

    def _average(self, series: int, days: Ints) -> Floats:
        history = self.history
        is_kept = history.is_ordinary[series] & ~self.levels.is_outlier[series]
        return average_counts(history, history.series[[series]], is_kept, days)[0]

    def _parts_of_parents(self, series: Ints, generations: list[Ints], ahead: Floats) -> Floats:
        """What each of the series gets if it keeps its part of its parents, which have `ahead`."""
        history = self.history
        past = _product_of_parents(history.series, generations)
        is_kept = history.is_ordinary[series] & ~self.levels.is_outlier[series]
        for parents in generations:
            is_kept &= ~self.levels.is_outlier[parents]
        counted = (history.series[series] * is_kept).sum(axis=1)
        parts = counted / (past * is_kept).sum(axis=1).clip(1e-300)
        return np.asarray(parts[:, None] * _product_of_parents(ahead, generations))


def _product_of_parents(counts: Floats, generations: list[Ints]) -> Floats:
    total = counts[generations[0]]
    product = total.copy()
    for parents in generations[1:]:
        product *= counts[parents] / total.clip(1e-300)
    return product


def reliability(history: DailyCounts) -> Floats:
    """By series, from 0 to 1, how far its own counts are large enough to go by."""
    days = history.is_ordinary.sum(axis=1).clip(1)
    weekly = 7 * (history.series * history.is_ordinary).sum(axis=1) / days
    return np.asarray(weekly / (weekly + _PRIOR_COUNT))


def average_counts(history: DailyCounts, counts: Floats, is_kept: Bools, days: Ints) -> Floats:
    """For each of the days since 1970, the mean of the kept counts on the same weekday."""
    is_alike = (history.first_day + np.arange(len(history))[:, None] - days) % 7 == 0
    is_alike = is_alike & is_kept[:, None]
    # A weekday that the log lacks has the mean of all its days.
    is_alike[:, ~is_alike.any(axis=0)] = is_kept[:, None]
    return np.asarray(counts @ (is_alike / is_alike.sum(axis=0).clip(1)))
