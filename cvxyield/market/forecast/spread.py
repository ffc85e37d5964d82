"""How far each segment may stray from its forecast, as a backtest shows or else by default.

An error of a segment is a blend of those of its parents and one of its own:

    error = size * sum over the groupings of sqrt(share) * (the error of its group)

Each group's error is drawn from the `ErrorModel`. The sizes, the shares and the model's variances
are fitted to the backtest by their moments, and drawn toward what is usual where trials are few.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxyield.arrays import Floats, Ints, numbered_together
from cvxyield.market.forecast.backtest import SPANS, STRIDE, Backtest
from cvxyield.market.forecast.errors import DATED, FAST, FLEETING, PARTS, ErrorModel
from cvxyield.market.forecast.history import DailyCounts, Family
from cvxyield.market.forecast.prediction import reliability

_HOURS = 24
# The standard deviation of a normal variable over its mean absolute value, which spikes sway less.
_OF_MEAN_ABSOLUTE = 1.2533
# A segment's size is its own errors over the usual ones to this power, since it has few trials.
_OWN_SIZE = 0.7
# No segment's errors count as over this many times the usual, or under that part of it.
_MOST_SIZE = 6.0
# The parts' usual variances on real daily traffic, but for the fleeting part, which no day shows.
_USUAL_BLEND = np.array([0.3, 0.3, 0.3, 0.3])
# The usual blend counts as so many independent trials.
_PRIOR_TRIALS = 2.0
# A log that was foreseen to the last digit still leaves this deviation of a day.
_LEAST_DEVIATION = 0.002
# The fitted size is itself uncertain: these multiples of it, with their chances.
_MULTIPLES = np.array([0.55, 0.95, 1.7])
_CHANCES = np.array([0.25, 0.55, 0.2])
# The usual shares of an error: of all traffic, of the columns' values together, and a segment's
# own. They count for this part beside the measured ones.
_USUAL_SHARES = (0.3, 0.4, 0.3)
_OF_USUAL_SHARES = 0.2
# An error counts in a share up to this many deviations, so that one spike does not set it.
_MOST_DEVIATIONS = 2.5
# A backtest of the days without spikes understates the errors below and above 0 by these factors.
_STRETCHES = (1.15, 1.3)
# A group has spikes in this part of the futures, and then so many times its spikiness.
_CHANCE_OF_SPIKES = 0.4
_SPIKE = 2.0


@dataclass(frozen=True, eq=False)
class Spread:
    """The sizes of the segments' errors, and how the segments share them.

    `sizes` are by segment. Each of the `groupings` has a group for each segment, and the last
    grouping is the segments themselves. `shares` are by part of the error and grouping, and sum to
    1.

    Errors below and above 0 are multiplied by the `stretches`. By segment, its past spikes added
    the part `spikiness` to its errors.
    A count of the `unit` has the noise of one event. Without a unit, counts have no noise.
    """

    errors: ErrorModel
    sizes: Floats
    groupings: list[Ints]
    shares: Floats
    stretches: tuple[float, float] = (1.0, 1.0)
    spikiness: Floats | float = 0.0
    unit: float | None = None

    @property
    def is_calibrated(self) -> bool:
        return self.unit is not None

    @classmethod
    def default(cls, family: Family, errors: ErrorModel) -> Spread:
        groupings = _groupings(family)
        shares = np.tile(_usual_shares(len(groupings)), (len(PARTS), 1))
        return cls(errors, np.ones(len(groupings[0])), groupings, shares)

    @classmethod
    def of(cls, history: DailyCounts, backtest: Backtest) -> Spread | None:
        """None if no series has counts enough to measure an error."""
        segments = slice(len(history.segments))
        trust = reliability(history)
        errors = backtest.calm_errors
        deviations, trials = _deviations(errors, backtest.expected)
        weights = trust[segments, None] * trials[segments]
        if not weights.any():
            return None
        sizes = _sizes(deviations[segments], weights)
        sizes = sizes ** trust[segments]
        usual = _weighted_mean(deviations[segments] / sizes[:, None], weights, axis=0)
        variances = _part_variances(usual, trials.max(axis=0))
        model = replace(
            DATED,
            variances=np.outer(_MULTIPLES**2, variances),
            chances=_CHANCES,
            origin=_HOURS * history.next_day,
        )

        groupings = _groupings(history.family)
        standard = errors[segments] / (sizes[:, None] * usual).clip(_LEAST_DEVIATION)[:, None]
        standard = standard.clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        shares = np.tile(_shares(standard[:, :, 2:], trust[segments], groupings), (len(PARTS), 1))
        shares[[FAST, FLEETING]] = _shares(standard[:, :, :1], trust[segments], groupings)

        with_spikes = _deviations(backtest.errors, backtest.expected)[0][segments]
        upward = _sizes(with_spikes, weights) ** trust[segments]
        usual_upward = _weighted_mean(with_spikes / upward[:, None], weights, axis=0)
        upward *= np.average(
            usual_upward / usual.clip(_LEAST_DEVIATION), weights=weights.sum(axis=0)
        )
        spikiness = (upward / sizes - 1).clip(0)
        return cls(model, sizes, groupings, shares, _STRETCHES, spikiness, history.unit)

    def upward_stretches(self, random: np.random.Generator) -> Floats:
        """By segment, for one future. Most futures have no spike, so the others have larger ones.

        A spike comes to a whole group of the grouping that shares most of a day's error.
        """
        groups = self.groupings[1 + int(self.shares[FAST, 1:].argmax())]
        has_spikes = random.random(groups.max() + 1) < _CHANCE_OF_SPIKES
        return np.asarray(self.stretches[1] * (1 + has_spikes[groups] * _SPIKE * self.spikiness))


def _groupings(family: Family) -> list[Ints]:
    parents = [np.unique(each, return_inverse=True)[1] for each in family.groupings]
    return [*parents, np.arange(len(parents[0]))]


def _usual_shares(count: int) -> Floats:
    common, by_columns, own = _USUAL_SHARES
    shares = np.r_[common, np.full(count - 2, by_columns / max(count - 2, 1)), own]
    return np.asarray(shares / shares.sum())


def _weighted_mean(values: Floats, weights: Floats, axis: int) -> Floats:
    """A NaN counts for nothing, and the mean of nothing is 0."""
    weights = weights * ~np.isnan(values)
    sums = (np.nan_to_num(values) * weights).sum(axis=axis)
    return np.asarray(sums / weights.sum(axis=axis).clip(1e-300))


def _deviations(errors: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """By series and span, find the errors' deviation and its number of independent trials.

    The noise of counting is taken out of the deviation.
    """
    is_tried = 1.0 * ~np.isnan(errors)
    whole = _OF_MEAN_ABSOLUTE * _weighted_mean(np.abs(errors), is_tried, axis=1)
    of_counting = _weighted_mean(1 / expected.clip(1), is_tried, axis=1)
    deviations = np.sqrt((whole**2 - of_counting).clip(_LEAST_DEVIATION**2))
    return deviations, is_tried.sum(axis=1) * np.minimum(STRIDE / SPANS, 1)


def _sizes(deviations: Floats, weights: Floats) -> Floats:
    """By segment, how many times the usual its errors are."""
    usual = _weighted_mean(deviations, weights, axis=0).clip(_LEAST_DEVIATION)
    ratios = _weighted_mean(deviations / usual, weights, axis=1)
    ratios[~weights.any(axis=1)] = 1.0
    return np.asarray(ratios.clip(1 / _MOST_SIZE, _MOST_SIZE) ** _OWN_SIZE)


def _part_variances(deviations: Floats, trials: Floats) -> Floats:
    """The parts' variances that best give these deviations of the spans' totals."""
    from scipy.optimize import nnls

    spans = _HOURS * np.column_stack([0 * SPANS, SPANS]).astype(float)
    by_part = np.diagonal(DATED.part_covariances(spans), axis1=1, axis2=2).T[:, :FLEETING]
    measured = 2 * np.log(deviations.clip(_LEAST_DEVIATION))
    usual = np.log(by_part @ _USUAL_BLEND)
    usual += np.average(measured - usual, weights=trials)
    blended = np.exp((trials * measured + _PRIOR_TRIALS * usual) / (trials + _PRIOR_TRIALS))
    return np.r_[nnls(by_part / blended[:, None], np.ones(len(SPANS)))[0], 0.0]


def _shares(errors: Floats, weights: Floats, groupings: list[Ints]) -> Floats:
    """By grouping. Two segments' errors correlate by the shares of the groups that hold both.

    So the mean product of the pairs within each grouping is linear in the shares.
    """
    from scipy.optimize import nnls

    by_trial = errors.reshape(len(errors), -1)
    weighted = weights[:, None] * np.nan_to_num(by_trial)
    present = weights[:, None] * ~np.isnan(by_trial)

    def of_pairs(values: Floats, groups: Ints) -> float:
        sums = np.zeros((groups.max() + 1, values.shape[1]))
        np.add.at(sums, groups, values)
        return float((sums**2).sum() - (values**2).sum())

    usual = _usual_shares(len(groupings))
    parents = groupings[:-1]
    pairs = np.array([of_pairs(present, groups) for groups in parents])
    variance = (weighted**2).sum() / max((present**2).sum(), 1e-300)
    if not (pairs[0] > 0 and variance > 0):
        return usual
    products = np.array([of_pairs(weighted, groups) for groups in parents]) / variance
    in_both = np.array(
        [[of_pairs(present, numbered_together(one, other)) for other in parents] for one in parents]
    )
    scale = 1 / pairs.clip(1e-9 * pairs[0])
    shares = nnls(in_both * scale[:, None], products * scale)[0]
    shares /= max(shares.sum(), 1.0)
    measured = np.r_[shares, 1 - shares.sum()].clip(0)
    return np.asarray((1 - _OF_USUAL_SHARES) * measured + _OF_USUAL_SHARES * usual)
