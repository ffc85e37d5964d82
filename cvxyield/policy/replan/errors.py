"""What `replan` assumes about a forecast's errors, and what follows from the errors that it has
seen.

A *series* is the level of traffic, the part of it that matches one contract, or one contract's mean
quality. Its relative error is taken to be a Gaussian process, seen through the known noise of
counting:

    error(t) = size * (a * lasting + b * slow(t) + c * fast(t) + d * fleeting(t))
               + daily(t) - reversion * swing(t)

`lasting` is one number for the whole horizon. `slow`, `fast` and `fleeting` fade exponentially, and
`daily` repeats with a mean of 0. `swing` is how far the forecast of a part lies from its own
average; being a record of one past week, some of that will not come again. The size, the weights
and the reversion are not known. Each series gets a posterior over a grid of them, under a prior
that is fitted to all series together. The mean of the errors to come corrects the forecast, and
their standard deviation sets the margins.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats

# From a forecast that is right to one that is little use, in steps of about 2.5.
_SIZES = (0.02, 0.06, 0.15, 0.3, 0.6)
# The parts of the variance that are lasting, slow, fast and fleeting.
_BLENDS = ((0.9, 0.09, 0.01, 0.0), (0.15, 0.5, 0.3, 0.05), (0.1, 0.15, 0.65, 0.1))
# In slots. Nothing can be learnt of the future from what fades so soon.
_FLEETING = 0.5
_REVERSIONS = np.array([0.0, 0.5, 1.0])
# The prior counts as this many series when it is fitted to them, which takes this many rounds of
# EM.
_PRIOR_SERIES, _ROUNDS = 1.0, 8
# The daily shape has this many harmonics, each with half the standard deviation of the last.
_HARMONICS = 4
_HOURS_A_DAY = 24


class ErrorModel(NamedTuple):
    """In slots, how long the `slow` and the `fast` errors take to fade.

    A forecast `is_right` with this chance.
    """

    slow: float
    fast: float
    is_right: float


# Slots are hours. News lasts a day or two, and a story some hours.
DATED = ErrorModel(slow=48.0, fast=5.0, is_right=0.2)
# Slots are hundredths of the horizon, over which the paper takes the forecast to be right.
UNDATED = ErrorModel(slow=60.0, fast=8.0, is_right=0.9)


class Posterior(NamedTuple):
    """By interval to come and series: the relative error to expect, and its standard deviation."""

    mean: Floats
    deviation: Floats


def predicted(
    intervals: Floats,
    errors: Floats,
    noise: Floats,
    model: ErrorModel,
    swings: Floats | None = None,
    daily_sizes: tuple[float, ...] = (0.0,),
) -> Posterior:
    """The errors over the last `intervals`, from the `errors` seen in the first ones.

    `intervals` are pairs of slots. `errors` and the variances of their `noise`, which is infinite
    where nothing was seen, are by interval and series. `swings` cover all intervals.
    """
    seen, series = errors.shape
    covariances, prior = _hypotheses(intervals, model, daily_sizes)
    reversions = _REVERSIONS[: 1 if swings is None else None]
    swings = np.zeros((len(intervals), series)) if swings is None else swings
    # Dividing by the noise's deviation leaves (I + K), in which what was not seen drops out.
    scales = (1 / np.sqrt(noise)).T
    residuals = scales[:, :, None] * (
        errors.T[:, :, None] + swings[:seen].T[:, :, None] * reversions
    )
    inner = np.eye(seen) + covariances[:, None, :seen, :seen] * (
        scales[:, :, None] * scales[:, None, :]
    )
    cross = covariances[:, None, :seen, seen:] * scales[:, :, None]
    right = np.concatenate(
        [np.broadcast_to(residuals, (len(prior), *residuals.shape)), cross], axis=-1
    )
    solved = np.linalg.solve(inner, right)
    fitted, gains = solved[..., : len(reversions)], solved[..., len(reversions) :]

    # By hypothesis, series and reversion; and then by interval.
    evidence = -0.5 * ((residuals * fitted).sum(axis=2) + np.linalg.slogdet(inner)[1][:, :, None])
    means = (
        np.einsum("hstr,hstf->hsrf", fitted, cross)
        - reversions[:, None] * swings[seen:].T[:, None, :]
    )
    variances = np.diagonal(covariances, axis1=1, axis2=2)[:, None, seen:] - (gains * cross).sum(
        axis=2
    )
    # A forecast that is right has nothing to revert from.
    chances = prior[:, None] * np.where(
        np.arange(len(prior))[:, None] == 0, reversions == 0, 1 / len(reversions)
    )
    weights = _posterior(evidence, chances)
    mean = np.einsum("hsr,hsrf->fs", weights, means)
    square = np.einsum("hsr,hsrf->fs", weights, means**2 + variances[:, :, None])
    return Posterior(mean, np.sqrt((square - mean**2).clip(0)))


def _hypotheses(
    intervals: Floats, model: ErrorModel, daily_sizes: tuple[float, ...]
) -> tuple[Floats, Floats]:
    """The covariances of the errors' averages over the intervals, and their prior.

    The first is that of no error.
    """
    parts = [
        np.ones((len(intervals),) * 2),
        *(_fading(intervals, time) for time in (model.slow, model.fast, _FLEETING)),
    ]
    blends = np.tensordot(_BLENDS, parts, 1)
    shapes = [0 * parts[0], *(size**2 * blend for size, blend in product(_SIZES, blends))]
    chances = np.r_[
        model.is_right, np.full(len(shapes) - 1, (1 - model.is_right) / (len(shapes) - 1))
    ]
    daily = _daily(intervals) if any(daily_sizes) else 0.0
    covariances = [shape + size**2 * daily for size, shape in product(daily_sizes, shapes)]
    return np.array(covariances), np.tile(chances, len(daily_sizes)) / len(daily_sizes)


def _fading(intervals: Floats, time: float) -> Floats:
    """exp(-|s - t| / time), averaged over s in one interval and t in another."""
    firsts, stops = intervals.T

    def twice_integrated(one: Floats, other: Floats) -> Floats:
        apart = np.abs(one[:, None] - other) / time
        return time**2 * (np.expm1(-apart) + apart)

    across = twice_integrated(stops, firsts)
    integral = across + across.T - twice_integrated(firsts, firsts) - twice_integrated(stops, stops)
    return integral / np.outer(stops - firsts, stops - firsts)


def _daily(intervals: Floats) -> Floats:
    """Averaged over the intervals likewise. At any one time its variance is 1."""
    orders, turns = np.arange(1, _HARMONICS + 1), intervals / _HOURS_A_DAY
    sizes = 0.5**orders / np.linalg.norm(0.5**orders)
    waves = (
        sizes
        * np.sinc(np.diff(turns) * orders)
        * np.exp(2j * np.pi * turns.mean(axis=1, keepdims=True) * orders)
    )
    return np.asarray((waves @ waves.conj().T).real)


def _posterior(evidence: Floats, prior: Floats) -> Floats:
    """By hypothesis, series and reversion. `evidence` is the log-likelihood."""
    likelihood = np.exp(evidence - evidence.max(axis=(0, 2), keepdims=True))
    fitted = prior
    for _ in range(_ROUNDS if evidence.shape[1] > 1 else 1):
        weights = likelihood * fitted[:, None] + 1e-300 * prior[:, None]
        weights /= weights.sum(axis=(0, 2), keepdims=True)
        fitted = weights.sum(axis=1) + _PRIOR_SERIES * prior
    return weights
