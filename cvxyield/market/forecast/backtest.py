"""A forecast tried on its own log: made again from the first days, and compared with the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.market.forecast.history import DailyCounts
from cvxyield.market.forecast.prediction import Prediction, average_counts

# The totals that are compared are of so many days.
SPANS = np.array([1, 3, 7, 14, 28])
# Trials begin so many days apart, which no weekday favours. The first has so many days to go by.
STRIDE = 4
_FEWEST_DAYS = 14
# Older trials say little of today's errors.
_MOST_TRIALS = 16

Forecaster = Callable[[DailyCounts, Ints, Bools], Floats]


def by_level(history: DailyCounts, days: Ints, is_holiday: Bools) -> Floats:
    return Prediction(history).counts(days, is_holiday)


def by_average(history: DailyCounts, days: Ints, is_holiday: Bools) -> Floats:
    return average_counts(history, history.series, history.is_covered, days)


@dataclass(frozen=True, eq=False)
class Backtest:
    """The totals that were `expected` and that `came`, by series, trial and span.

    They are NaN where the log ends before the span does. Spikes and outages count, since more will
    come, and `calm` is what came but for the spikes. Holidays and events do not count, since those
    are known ahead.
    """

    expected: Floats
    came: Floats
    calm: Floats

    @classmethod
    def of(cls, whole: Prediction, forecaster: Forecaster) -> Backtest:
        """The prediction from the `whole` log says which of its days were spikes."""
        history = whole.history
        levels = whole.levels
        without_spikes = np.minimum(
            history.series, np.where(levels.is_outlier, levels.expected, np.inf)
        )
        lengths = range(len(history) - STRIDE, _FEWEST_DAYS - 1, -STRIDE)[:_MOST_TRIALS]
        totals = np.full((3, len(history.series), len(lengths), len(SPANS)), np.nan)
        for trial, length in enumerate(lengths):
            later = np.arange(length, min(length + SPANS[-1], len(history)))
            days = history.first_day + later
            predicted = forecaster(history.up_to(length), days, history.is_holiday[later])
            is_counted = history.is_ordinary[:, later]
            spans = SPANS[len(later) >= SPANS]
            daily = np.array([predicted, history.series[:, later], without_spikes[:, later]])
            running = np.cumsum(daily * is_counted, axis=2)
            totals[:, :, trial, : len(spans)] = running[:, :, spans - 1]
        return cls(*totals)

    @property
    def errors(self) -> Floats:
        return self._errors(self.came)

    @property
    def calm_errors(self) -> Floats:
        return self._errors(self.calm)

    def _errors(self, actual: Floats) -> Floats:
        """log(actual / expected). It is NaN also where both are under one count."""
        errors = np.log(actual.clip(1) / self.expected.clip(1))
        return np.where(np.maximum(actual, self.expected) > 1, errors, np.nan)
