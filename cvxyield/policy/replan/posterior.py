"""What `replan` expects of a forecast's errors, given the errors that it has seen.

A series has the error of the forecast's `ErrorModel`, seen through the known noise of counting,
and two more terms:

    error(t) + daily(t) - reversion * anomaly(t)

`daily` repeats with a mean of 0. `anomaly` is how far the forecast of a part lies from its own
average; being a record of one past week, some of that will not come again. Each series gets a
posterior over the model's hypotheses and the reversions, under a prior that is fitted to all series
together. The mean of the errors to come corrects the forecast, and their standard deviation sets
the margins.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.forecast.errors import ErrorModel

_REVERSIONS = np.array([0.0, 0.5, 1.0])
# The prior counts as this many series when it is fitted to the series.
_PRIOR_SERIES = 1.0
# The fit takes this many rounds of EM.
_ROUNDS = 8
# The daily shape has this many harmonics, each with half the standard deviation of the last.
_HARMONICS = 4
_HOURS_A_DAY = 24


class Posterior(NamedTuple):
    """By interval to come and series: the relative error to expect, and its standard deviation."""

    mean: Floats
    deviation: Floats


def predicted(
    intervals: Floats,
    errors: Floats,
    noise: Floats,
    model: ErrorModel,
    anomalies: Floats | None = None,
    daily_sizes: tuple[float, ...] = (0.0,),
) -> Posterior:
    """Predict the errors over the last `intervals` from the `errors` seen in the first ones.

    `intervals` are pairs of slots, as the model counts them. `errors` and the variances of their
    `noise`, which is infinite where nothing was seen, are by interval and series. `anomalies` cover
    all intervals.
    """
    seen, series = errors.shape
    covariances, prior = _hypotheses(intervals, model, daily_sizes)
    reversions = _REVERSIONS
    if anomalies is None:
        reversions = _REVERSIONS[:1]
        anomalies = np.zeros((len(intervals), series))
    # Dividing by the noise's deviation leaves (I + K), in which what was not seen drops out.
    scales = (1 / np.sqrt(noise)).T
    reverted = errors.T[:, :, None] + anomalies[:seen].T[:, :, None] * reversions
    residuals = scales[:, :, None] * reverted
    scale_products = scales[:, :, None] * scales[:, None, :]
    inner = np.eye(seen) + covariances[:, None, :seen, :seen] * scale_products
    cross = covariances[:, None, :seen, seen:] * scales[:, :, None]
    by_hypothesis = np.broadcast_to(residuals, (len(prior), *residuals.shape))
    right = np.concatenate([by_hypothesis, cross], axis=-1)
    solved = np.linalg.solve(inner, right)
    fitted = solved[..., : len(reversions)]
    gains = solved[..., len(reversions) :]

    # By hypothesis, series and reversion; and then by interval.
    misfits = (residuals * fitted).sum(axis=2)
    log_determinants = np.linalg.slogdet(inner)[1]
    evidence = -0.5 * (misfits + log_determinants[:, :, None])
    to_revert = reversions[:, None] * anomalies[seen:].T[:, None, :]
    means = np.einsum("hstr,hstf->hsrf", fitted, cross) - to_revert
    prior_variances = np.diagonal(covariances, axis1=1, axis2=2)[:, None, seen:]
    variances = prior_variances - (gains * cross).sum(axis=2)
    # A forecast that is right has nothing to revert from.
    is_right = np.abs(covariances).sum(axis=(1, 2)) == 0
    chances = prior[:, None] * np.where(is_right[:, None], reversions == 0, 1 / len(reversions))
    weights = _posterior(evidence, chances)
    mean = np.einsum("hsr,hsrf->fs", weights, means)
    square = np.einsum("hsr,hsrf->fs", weights, means**2 + variances[:, :, None])
    return Posterior(mean, np.sqrt((square - mean**2).clip(0)))


def _hypotheses(
    intervals: Floats, model: ErrorModel, daily_sizes: tuple[float, ...]
) -> tuple[Floats, Floats]:
    """Return each hypothesis's covariances of the errors' means by interval, and the prior."""
    daily = _daily(intervals) if any(daily_sizes) else 0.0
    covariances = [model.covariances(intervals) + size**2 * daily for size in daily_sizes]
    return np.concatenate(covariances), np.tile(model.chances, len(daily_sizes)) / len(daily_sizes)


def _daily(intervals: Floats) -> Floats:
    """Return the covariances of the daily shape's means over the intervals.

    At any one time, the shape's variance is 1.
    """
    orders = np.arange(1, _HARMONICS + 1)
    turns = intervals / _HOURS_A_DAY
    sizes = 0.5**orders / np.linalg.norm(0.5**orders)
    amplitudes = sizes * np.sinc(np.diff(turns) * orders)
    phases = np.exp(2j * np.pi * turns.mean(axis=1, keepdims=True) * orders)
    waves = amplitudes * phases
    return np.asarray((waves @ waves.conj().T).real)


def _posterior(evidence: Floats, prior: Floats) -> Floats:
    """Return the posterior weights by hypothesis, series and reversion.

    `evidence` is the log-likelihood. With several series, the prior is fitted to them by EM.
    """
    likelihood = np.exp(evidence - evidence.max(axis=(0, 2), keepdims=True))
    fitted = prior
    rounds = _ROUNDS if evidence.shape[1] > 1 else 1
    for _ in range(rounds):
        weights = likelihood * fitted[:, None] + 1e-300 * prior[:, None]
        weights /= weights.sum(axis=(0, 2), keepdims=True)
        fitted = weights.sum(axis=1) + _PRIOR_SERIES * prior
    return weights
