"""Daily series of counts, cleaned of their outliers and carried forward.

In logarithms, a series is

    log count = level + transient + weekday + noise

The level is a random walk with a damped trend, and the transient fades within days. How large each
part is beside the noise is not known. So a Kalman filter runs for each of a few hypotheses, and
their states are averaged by how well each predicted the series.

Arrays here are series by days. The settings were chosen on half of the segments of three real
sets of daily traffic; docs/benchmarks.md has the scores on the other half.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cvxyield.arrays import Bools, Floats

# A day is compared with the median of so many days on each side. A change that lasts for over half
# as many days at the end of the log is a new level, and no outlier.
_HALF_WINDOW = 10
# An outlier is off by so many of the series' own deviations, and by this much in logarithms.
_OUTLIER_DEVIATIONS = 4.0
_LEAST_OUTLIER = 0.25
# The median of the absolute values of a standard normal variable.
_NORMAL_MEDIAN = 0.6745
# A day without traffic counts as this part of one impression, so that it has a logarithm.
_FOR_NOTHING = 0.5

# The hypotheses, as deviations beside that of the noise: of a day's step in the level, of the
# transient, and of the trend for a day.
_HYPOTHESES = np.array(list(product((0.05, 0.3, 1.0), (0.3, 1.0, 3.0), (0.0, 0.07))))
# What a day leaves of the trend and of the transient.
_TREND_KEPT = 0.98
_TRANSIENT_KEPT = 0.75
# Ahead of the log the trend fades faster, since few trends last.
_TREND_KEPT_AHEAD = 0.96
# Real days are not normal, so a likelihood is trusted only to this power.
_TRUST = 0.6
# Older days add nothing to the level.
_DAYS_FILTERED = 91
# Beside the noise, this variance says that nothing is known of the level.
_UNKNOWN = 1e4
# A series has ended if it has had nothing for so many days, in which so much was to be expected.
_DAYS_TO_END = 6
_MISSED = 20

_STEP = np.array([[1, _TREND_KEPT, 0], [0, _TREND_KEPT, 0], [0, 0, _TRANSIENT_KEPT]])
_LEVEL, _TREND, _TRANSIENT = range(3)


@dataclass(frozen=True, eq=False)
class Levels:
    """What the days of a log say of each series.

    `expected` is by day what the days around it suggest, and `is_outlier` marks the days that are
    far from that. `states` are the level, the trend and the transient on the day after the log.
    `weekdays` are by the day's number modulo 7. A series that `has_ended` gets nothing.
    """

    expected: Floats
    is_outlier: Bools
    states: Floats
    weekdays: Floats
    has_ended: Bools

    def ahead(self, leads: Floats) -> Floats:
        """The counts so many days after the day that follows the log."""
        level, trend, transient = self.states[:, :, None]
        after = leads.clip(0)
        kept = _TREND_KEPT_AHEAD
        trend_days = kept * (1 - kept**after) / (1 - kept)
        logs = level + trend * trend_days + transient * _TRANSIENT_KEPT**after
        weekdays = (self.expected.shape[1] + leads).astype(np.int64) % 7
        return np.exp(logs + self.weekdays[:, weekdays]) * ~self.has_ended[:, None]


def fit_levels(counts: Floats, is_known: Bools) -> Levels:
    """Only the days that are known count. Counts are in units whose noise is at least Poisson's."""
    is_known = is_known & ~_is_before_start(counts, is_known)
    logs = np.where(is_known, np.log(counts.clip(_FOR_NOTHING)), np.nan)
    weekday = np.arange(counts.shape[1]) % 7
    weekdays = _by_weekday(logs - _running_median(logs, 3), _median)
    baseline = _running_median(logs - weekdays[:, weekday], _HALF_WINDOW)
    expected = np.exp(baseline + weekdays[:, weekday])

    residuals = logs - np.log(expected)
    deviations = _median(np.abs(residuals))[:, None] / _NORMAL_MEDIAN
    limits = np.maximum(_OUTLIER_DEVIATIONS * deviations, _LEAST_OUTLIER)
    # Twice the root of a count has the deviation 1, so this much is more than chance.
    is_beyond_chance = 2 * np.abs(np.sqrt(counts) - np.sqrt(expected)) > _OUTLIER_DEVIATIONS
    is_outlier = (np.abs(residuals) > limits) & is_beyond_chance
    logs[is_outlier] = np.nan
    residuals[is_outlier] = np.nan

    # Without the outliers, means are more exact than medians.
    corrections = _by_weekday(residuals, _mean)
    residuals -= corrections[:, weekday]
    weekdays += corrections - corrections.mean(axis=1, keepdims=True)
    has_stepped = np.abs(np.diff(baseline, append=baseline[:, -1:])) > limits
    recent = slice(-_DAYS_FILTERED, None)
    states = _filtered((logs - weekdays[:, weekday])[:, recent], has_stepped[:, recent])
    # The logarithm of a small count is too low on average, by half of its variance.
    of_counting = _mean(np.where(is_known, 1 / expected.clip(1), np.nan))
    states[_LEVEL] += np.minimum(_mean(residuals**2), of_counting) / 2
    has_ended = _has_ended(counts, is_known)
    return Levels(expected, is_outlier, states, weekdays, has_ended)


def _is_before_start(counts: Floats, is_known: Bools) -> Bools:
    """The days before a series began, unless it is so small that they may be empty by chance."""
    is_before = np.cumsum(counts * is_known, axis=1) == 0
    daily = _mean(np.where(is_known & ~is_before, counts, np.nan))
    days_before = is_before.sum(axis=1)
    is_new = (days_before >= _DAYS_TO_END) & (daily * days_before >= _MISSED)
    return np.asarray(is_before & is_new[:, None])


def _has_ended(counts: Floats, is_known: Bools) -> Bools:
    is_after_end = _is_before_start(counts[:, ::-1], is_known[:, ::-1]) & is_known[:, ::-1]
    has_nothing = ~(counts * is_known).any(axis=1)
    # One that comes on a single weekday is silent for six days of each week.
    return np.asarray((is_after_end.sum(axis=1) > _DAYS_TO_END) | has_nothing)


def _filtered(logs: Floats, has_stepped: Bools) -> Floats:
    """The three states after the last day. After a step, the level is learnt anew."""
    step_size, transient_size, trend_size = _HYPOTHESES.T[:, :, None]
    shape = len(_HYPOTHESES), len(logs)
    states = np.zeros((3, *shape))
    states[_LEVEL] = _median(logs)
    covariance = np.zeros((3, 3, *shape))
    covariance[_LEVEL, _LEVEL] = _UNKNOWN
    covariance[_TREND, _TREND] = trend_size**2
    covariance[_TRANSIENT, _TRANSIENT] = transient_size**2
    squares = np.zeros(shape)
    log_variances = np.zeros(shape)

    for seen, steps in zip(logs.T, has_stepped.T, strict=True):
        is_seen = ~np.isnan(seen)
        surprise = np.nan_to_num(seen - states[_LEVEL] - states[_TRANSIENT])
        with_seen = covariance[_LEVEL] + covariance[_TRANSIENT]
        variance = with_seen[_LEVEL] + with_seen[_TRANSIENT] + 1
        is_telling = is_seen & (variance < _UNKNOWN)
        squares += is_telling * surprise**2 / variance
        log_variances += is_telling * np.log(variance)

        gain = is_seen * with_seen / variance
        states = np.tensordot(_STEP, states + gain * surprise, 1)
        covariance -= gain[:, None] * with_seen
        covariance = np.tensordot(_STEP, np.tensordot(_STEP, covariance, (1, 1)), (1, 1))
        covariance[_LEVEL, _LEVEL] += step_size**2 + _UNKNOWN * steps
        covariance[_TREND, _TREND] += trend_size**2 * (1 - _TREND_KEPT**2)
        covariance[_TRANSIENT, _TRANSIENT] += transient_size**2 * (1 - _TRANSIENT_KEPT**2)

    # The log-likelihood, at the size of the noise that fits best.
    days = (~np.isnan(logs)).sum(axis=1)
    likelihood = -0.5 * (log_variances + days * np.log(squares + 1e-18))
    weights = np.exp(_TRUST * (likelihood - likelihood.max(axis=0)))
    return np.asarray((states * weights).sum(axis=1) / weights.sum(axis=0))


def _running_median(values: Floats, half_window: int) -> Floats:
    padded = np.pad(values, ((0, 0), (half_window, half_window)), constant_values=np.nan)
    return _median(sliding_window_view(padded, 2 * half_window + 1, axis=1))


def _by_weekday(values: Floats, summary: Callable[[Floats], Floats]) -> Floats:
    return np.column_stack([summary(values[:, weekday::7]) for weekday in range(7)])


def _median(values: Floats) -> Floats:
    """Of the numbers along the last axis, or 0 if all are NaN. numpy's own would warn of that."""
    ordered = np.sort(values, axis=-1)
    count = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([(count - 1).clip(0) // 2, count // 2], axis=-1)
    return np.nan_to_num(np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1))


def _mean(values: Floats) -> Floats:
    """Of the numbers along the last axis, or 0 if all are NaN."""
    count = (~np.isnan(values)).sum(axis=-1)
    return np.asarray(np.nansum(values, axis=-1) / count.clip(1))
