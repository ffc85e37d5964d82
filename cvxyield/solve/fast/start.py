"""Prices to begin a descent from: a guess, or the last plan's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cvxyield.arrays import Floats
from cvxyield.pricing.layout import DELIVERY, QUALITY
from cvxyield.pricing.plan import Plan
from cvxyield.solve.fast.tuning import Tuning
from cvxyield.solve.incumbent import Incumbent

# The standard deviation of log quality that a first guess assumes.
_LOG_SPREAD = 0.35


@dataclass(frozen=True)
class Start:
    """Prices to begin from, and roughly how far their scores are from the answer."""

    prices: Floats
    temperature: float


def cold_start(incumbent: Incumbent, linear_prices: Floats, tuning: Tuning) -> Start:
    """Guess prices at which each contract bids as if it were alone.

    The guess takes the qualities to be log-normal, with a common spread.
    """
    program = incumbent.program
    prices = linear_prices.copy()
    supply = program.sample.qualities.supply
    mean = program.sample.qualities.mean
    taken = np.clip(program.shares / supply.clip(1e-300), 1e-4, 0.77)
    rows = program.sample.layout.rows(prices)
    layout = program.sample.layout
    # The cost of shortfall caps a price, but is no guess at it.
    prices[layout.goal_places] -= np.nan_to_num(program.shortfalls) * layout.book.is_measured
    rows[DELIVERY, ~np.isnan(program.shortfalls) & ~layout.book.is_measured] = 0.0
    thresholds = rows[QUALITY] * mean * np.exp(-_LOG_SPREAD * ndtri(taken))
    # A goal on the quality itself has no threshold, since its price only scales the scores.
    thresholds[layout.goal_rows == QUALITY] = 0.0
    prices[layout.goal_places] -= thresholds / program.sample.usual_amounts
    return Start(prices, incumbent.scale / max(program.shares.sum(), 0.1) * tuning.cold)


def warm_start(incumbent: Incumbent, last: Plan | None, tuning: Tuning) -> Start | None:
    """Return the last plan's prices adjusted to the new gammas, or None if no plan fits."""
    program = incumbent.program
    if last is None or last.layout != program.sample.layout:
        return None
    prices = last.prices.copy()
    mean = program.sample.qualities.mean
    greatest = program.sample.qualities.greatest
    rows = last.layout.rows(prices)
    # A new gamma moves each bid price by about the change in the worth of the marginal impression.
    change = program.gammas - last.gammas
    marginal = np.divide(
        -last.layout.rows(last.prices)[DELIVERY],
        last.quality_weights,
        out=np.zeros(len(mean)),
        where=last.quality_weights > 0,
    )
    marginal = np.where((marginal > 0) & (marginal < greatest), marginal, mean)
    rows[QUALITY] += change
    rows[DELIVERY] -= change * marginal
    shares = last.shares / last.usual_amounts
    moved = np.abs(change) @ (shares * marginal) / (shares.sum() or 1.0)
    return Start(prices, max(tuning.warm * incumbent.scale, 0.05 * float(moved)))
