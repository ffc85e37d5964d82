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


@dataclass(frozen=True)
class Start:
    """Prices to begin from, and roughly how far their scores are from the answer."""

    prices: Floats
    temperature: float


def cold_start(incumbent: Incumbent, linear_prices: Floats, tuning: Tuning) -> Start:
    """Each contract bids as if it were alone, with log-normal qualities of a common spread."""
    program, prices = incumbent.program, linear_prices.copy()
    supply, mean = program.sample.qualities.supply, program.sample.qualities.mean
    taken = np.clip(program.shares / supply.clip(1e-300), 1e-4, 0.77)
    rows = program.sample.layout.rows(prices)
    # The cost of shortfall caps a price, but is no guess at it.
    rows[DELIVERY, ~np.isnan(program.shortfalls)] = 0.0
    rows[DELIVERY] -= rows[QUALITY] * mean * np.exp(-0.35 * ndtri(taken))
    return Start(prices, incumbent.scale / max(program.shares.sum(), 0.1) * tuning.cold)


def warm_start(incumbent: Incumbent, last: Plan | None, tuning: Tuning) -> Start | None:
    program = incumbent.program
    if last is None or last.layout != program.sample.layout:
        return None
    prices, (_, mean, _, greatest) = last.prices.copy(), program.sample.qualities
    rows = last.layout.rows(prices)
    # A new gamma moves each bid price by about the change in the worth of the marginal impression.
    change = program.gammas - last.gammas
    marginal = np.divide(
        last.bid_prices,
        last.quality_weights,
        out=np.zeros(len(mean)),
        where=last.quality_weights > 0,
    )
    marginal = np.where((marginal > 0) & (marginal < greatest), marginal, mean)
    rows[QUALITY] += change
    rows[DELIVERY] -= change * marginal
    moved = np.abs(change) @ (last.shares * marginal) / (last.shares.sum() or 1.0)
    return Start(prices, max(tuning.warm * incumbent.scale, 0.05 * float(moved)))
