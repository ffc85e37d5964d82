"""The one model of a forecast's errors. Futures are drawn from it, and `replan` updates it.

A *series* is the level of some traffic, the part of it that matches one contract, or one contract's
mean quality. Its relative error is a Gaussian process with five independent parts:

    error(t) = lasting + drift(t) + slow(t) + fast(t) + fleeting(t)

`lasting` is one number for the whole horizon. `drift` is a random walk from the end of the log.
The other three fade exponentially. How large each part is cannot be known, so the model is a list
of *hypotheses*, each with five variances and a chance.

Time is in slots: hours, or hundredths of an undated horizon.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from cvxyield.arrays import Floats

LASTING, DRIFT, SLOW, FAST, FLEETING = PARTS = range(5)
# In slots: the drift's variance is that of a week, and the fleeting part fades at once.
_DRIFT_TIME = 168.0
_FLEETING_TIME = 0.5

# The default hypotheses. Their sizes run from a forecast that is right to one that is little use,
# in steps of about 2.5. Their blends are the parts' shares of the variance.
_SIZES = (0.02, 0.06, 0.15, 0.3, 0.6)
_BLENDS = np.array([[0.9, 0, 0.09, 0.01, 0], [0.15, 0, 0.5, 0.3, 0.05], [0.1, 0, 0.15, 0.65, 0.1]])


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """`variances` are by hypothesis and part, and `chances` are by hypothesis.

    The slow and the fast parts fade in so many slots, and the drift begins at the slot `origin`.
    """

    slow: float
    fast: float
    variances: Floats
    chances: Floats
    origin: float = 0.0

    @classmethod
    def default(cls, slow: float, fast: float, is_right: float) -> ErrorModel:
        """With this chance, the forecast has no error at all."""
        wrong = [size**2 * blend for size, blend in product(_SIZES, _BLENDS)]
        chances = np.r_[is_right, np.full(len(wrong), (1 - is_right) / len(wrong))]
        return cls(slow, fast, np.array([np.zeros(len(PARTS)), *wrong]), chances)

    def seen_from(self, slot: float) -> ErrorModel:
        """For intervals that are counted from this slot."""
        return replace(self, origin=self.origin - slot)

    def mixed_with(self, other: ErrorModel, chance: float) -> ErrorModel:
        """The hypotheses of both, where those of the other have this chance in all."""
        variances = np.vstack([self.variances, other.variances])
        chances = np.r_[(1 - chance) * self.chances, chance * other.chances]
        return replace(self, variances=variances, chances=chances)

    def part_covariances(self, intervals: Floats) -> Floats:
        """By part, at a variance of 1, the covariances of its means over the intervals."""
        times = self.slow, self.fast, _FLEETING_TIME
        return np.array(
            [
                np.ones((len(intervals), len(intervals))),
                _random_walk(intervals - self.origin) / _DRIFT_TIME,
                *(_fading(intervals, time) for time in times),
            ]
        )

    def covariances(self, intervals: Floats) -> Floats:
        """By hypothesis, the covariances of the error's means over the intervals."""
        return np.tensordot(self.variances, self.part_covariances(intervals), 1)


# Slots are hours. News lasts a day or two, and a story some hours.
DATED = ErrorModel.default(slow=48.0, fast=5.0, is_right=0.2)
# Slots are hundredths of the horizon, over which the paper takes the forecast to be right.
UNDATED = ErrorModel.default(slow=60.0, fast=8.0, is_right=0.9)


def _fading(intervals: Floats, time: float) -> Floats:
    """The means of exp(-|s - t| / time)."""
    return _averaged(intervals, lambda apart: time**2 * (np.expm1(-apart / time) + apart / time))


def _random_walk(intervals: Floats) -> Floats:
    """The means of (|s| + |t| - |s - t|) / 2, which is min(s, t) after 0."""
    firsts, stops = intervals.T
    from_zero = (stops * np.abs(stops) - firsts * np.abs(firsts)) / (2 * (stops - firsts))
    apart = _averaged(intervals, lambda apart: apart**3 / 6)
    return np.asarray((from_zero[:, None] + from_zero - apart) / 2)


def _averaged(intervals: Floats, twice_integrated: Callable[[Floats], Floats]) -> Floats:
    """The mean of a function of |s - t|, over s in one interval and t in another."""
    firsts, stops = intervals.T

    def between(one: Floats, other: Floats) -> Floats:
        return twice_integrated(np.abs(one[:, None] - other))

    across = between(stops, firsts)
    integral = across + across.T - between(firsts, firsts) - between(stops, stops)
    return np.asarray(integral / np.outer(stops - firsts, stops - firsts))
