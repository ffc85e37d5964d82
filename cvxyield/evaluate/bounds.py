"""The paper's guarantees for the static policy, and its test of whether targeting is feasible."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from cvxyield.arrays import Floats, offsets
from cvxyield.errors import InputError
from cvxyield.limits import MAX_HORIZON, finite_number, whole_number
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.contracts import SHARE_ROUNDING
from cvxyield.market.targeting import Targeting, targeting_flow
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.passes.sample import Sample

__all__ = ["guaranteed_share", "left_over_bound", "left_over_chance", "loss_constant", "targeting"]


def loss_constant(shares: ArrayLike) -> float:
    """The paper's K(rho) = sqrt(A / (A + 1) * sum((1 - rho) / rho)), over the A contracts and the
    remnant.

    Parameters
    ----------
    shares : array
        By contract, its share of all impressions.

    Returns
    -------
    float
        Infinite for a publisher that is sold out.
    """
    rates = _with_remnant(shares)
    with np.errstate(divide="ignore"):
        return float(np.sqrt((len(rates) - 1) / len(rates) * ((1 - rates) / rates).sum()))


def guaranteed_share(shares: ArrayLike, impressions: int) -> float:
    """1 - K(rho) / sqrt(N): the least part of the bound that the static policy earns, if no yield
    is negative.

    Parameters
    ----------
    shares : array
        By contract, its share of all impressions.
    impressions : int
        The horizon N.

    Returns
    -------
    float
        A part of the upper bound.
    """
    constant = loss_constant(shares)
    impressions = whole_number("impressions", impressions, 1, MAX_HORIZON)
    return 1 - constant / impressions**0.5


def left_over_bound(shares: ArrayLike, impressions: int, fraction: float) -> float:
    """The paper's bound on the chance that more than `fraction` of the horizon is left over.

    It is sum_a exp(-2 fraction^2 rho_a N), as printed. For shares under about three quarters that
    can be below the true chance; `left_over_chance` always holds.

    Parameters
    ----------
    shares : array
        By contract, its share of all impressions.
    impressions : int
        The horizon N.
    fraction : float
        A part of the horizon.

    Returns
    -------
    float
        A bound on a probability.
    """
    fraction = finite_number("the fraction", fraction, 0, 1)
    impressions = whole_number("impressions", impressions, 1, MAX_HORIZON)
    exponent = 2 * fraction**2 * impressions
    return min(float(np.exp(-exponent * _with_remnant(shares)).sum()), 1.0)


def left_over_chance(shares: ArrayLike, impressions: int, fraction: float) -> float:
    """The union bound of `left_over_bound`, with exact binomial tails in place of the printed
    exponentials.

    Parameters
    ----------
    shares : array
        By contract, its share of all impressions.
    impressions : int
        The horizon N.
    fraction : float
        A part of the horizon.

    Returns
    -------
    float
        A bound on a probability.
    """
    from scipy.stats import binom

    impressions = whole_number("impressions", impressions, 1, MAX_HORIZON)
    rates = _with_remnant(shares)
    early = np.floor((1 - finite_number("the fraction", fraction, 0, 1)) * impressions + 1e-9)
    return min(float(binom.sf(np.rint(rates * impressions) - 1, early, rates).sum()), 1.0)


def targeting(publisher: Publisher, scenarios: Scenarios | None = None) -> Targeting:
    """Whether the targeting can fill the contracts, by the paper's flow.

    Parameters
    ----------
    publisher : Publisher
        Its user types or its log are the supply.
    scenarios : Scenarios, optional
        Another supply.

    Returns
    -------
    Targeting
        Whether it is `feasible`, the `shortfall` as a share of all impressions, and by name who is
        `short`.

    Raises
    ------
    InputError
        If there is no supply.
    """
    if scenarios is None and publisher.supply and publisher.book.is_plain:
        members = publisher.supply.members
        starts = offsets([len(contracts) for contracts in members])
        return targeting_flow(
            publisher.names,
            publisher.shares,
            starts,
            np.concatenate(members),
            publisher.supply.probabilities,
        )
    rows = scenarios or publisher.log or (publisher.sample(100_000) if publisher.supply else None)
    if rows is None:
        raise InputError("the publisher has no user types; give scenarios")
    sample = Sample.of(publisher.without_exchange(), publisher.placed(rows))
    return sample.targeting(publisher.names, publisher.shares)


def _with_remnant(shares: ArrayLike) -> Floats:
    """Return the positive shares, followed by the remnant's share rho_0."""
    rates = np.atleast_1d(np.asarray(shares, dtype=float))
    if not ((rates >= 0).all() and rates.sum() <= 1 + SHARE_ROUNDING):
        raise InputError("shares must be at least 0 and sum to at most 1")
    return np.r_[rates[rates > 0], max(1 - rates.sum(), 0.0)]
