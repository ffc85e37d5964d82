"""The exchange's curves, corrected by the sales that have been seen."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from cvxyield.arrays import Floats, frozen, offsets
from cvxyield.market.demand.curves import Curve, upper_hull
from cvxyield.market.demand.exchange import Exchange

# A change counts only beyond this chi-squared, which chance passes one time in twenty with two
# parameters.
_CHANCE = 6.0
# What is believed beforehand of the changes in the level and the slope of the log-odds, as
# precisions.
_PRIOR = np.diag([1.0, 25.0])
# The variance of one payment, relative to the square of its mean.
_PAYMENT_VARIANCE = 0.5


def corrected_exchange(exchange: Exchange, auctions: Floats) -> Exchange:
    """Return the exchange with each curve corrected. The knots keep their reserves.

    `auctions` are the weighted offers, sales and net payments at each knot.
    """
    starts = offsets([len(curve.acceptance) for curve in exchange.curves])
    parts = (auctions[:, first + 1 : stop] for first, stop in pairwise(starts))
    kept = 1 - exchange.revenue_share
    return replace(
        exchange,
        curves=tuple(
            _curve(c, kept, *part) for c, part in zip(exchange.curves, parts, strict=True)
        ),
    )


def _curve(curve: Curve, kept: float, offers: Floats, sales: Floats, paid: Floats) -> Curve:
    """Return one curve, with its sale rates and payments corrected by its auctions."""
    if not offers.sum():
        return curve
    planned = curve.acceptance[1:]
    sold = _sale_rates(planned, offers, sales)
    payments = curve.revenue[1:] / planned
    expected = kept * float(sales @ payments)
    if expected > 0:
        change = paid.sum() / expected - 1
        payments = payments * (1 + change * _belief(change**2 * sales.sum() / _PAYMENT_VARIANCE))
    acceptance = np.r_[0.0, sold]
    revenue = np.r_[0.0, sold * payments]
    if (np.diff(acceptance) <= 0).any() or np.allclose(revenue, curve.revenue, rtol=1e-9, atol=0):
        return curve
    # A knot that falls under the hull is lifted onto it, where it is never the only best choice.
    hull = upper_hull(acceptance, revenue)
    return Curve(
        frozen(acceptance),
        curve.reserves,
        frozen(np.interp(acceptance, acceptance[hull], revenue[hull])),
    )


def _sale_rates(planned: Floats, offers: Floats, sales: Floats) -> Floats:
    """Return the sale rates from a logistic regression on the planned log-odds.

    The regression is fitted by Newton's method.
    """
    odds = logit(planned.clip(1e-9, 1 - 1e-9))
    design = np.column_stack([np.ones(len(odds)), odds - offers @ odds / offers.sum()])
    change = np.zeros(2)
    for _ in range(12):
        rates = expit(odds + design @ change)
        information = design.T @ ((offers * rates * (1 - rates))[:, None] * design) + _PRIOR
        gradient = design.T @ (sales - offers * rates) - _PRIOR @ change
        change += np.linalg.solve(information, gradient).clip(-1, 1)
        change[1] = np.clip(change[1], -0.5, 1.0)
    posterior = _belief(float(change @ information @ change))
    if posterior > 0:
        return expit(odds + design @ change * posterior)
    return planned


def _belief(chi_squared: float) -> float:
    """Return the part of a change to believe, as in the positive-part James-Stein estimate.

    belief = max(1 - _CHANCE / chi_squared, 0)
    """
    return max(1 - _CHANCE / (chi_squared or _CHANCE), 0.0)
