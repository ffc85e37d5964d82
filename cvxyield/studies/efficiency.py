"""How many times more data the sample quantile needs than maximum likelihood, for one contract."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from cvxyield.errors import InputError, unknown
from cvxyield.limits import finite_number, valid_seed, whole_number

__all__ = ["relative_efficiency", "simulated_efficiency"]

FAMILIES = ("exponential", "normal")


def relative_efficiency(share: float, family: str) -> float:
    """How many times more data the sample quantile needs than maximum likelihood, by formula.

    Parameters
    ----------
    share : float
        The one contract's share of all impressions.
    family : {"exponential", "normal"}
        Of its quality, with an unknown rate or an unknown mean.

    Returns
    -------
    float
        The ratio of the two bid prices' asymptotic variances.

    Raises
    ------
    InputError
        If the share is not between 0 and 1, or the family is not known.
    """
    share = _checked(share, family)
    if family == "exponential":
        return float((1 - share) / (share * np.log(share) ** 2))
    return float(2 * np.pi * share * (1 - share) * np.exp(ndtri(1 - share) ** 2))


def simulated_efficiency(
    share: float, family: str, size: int = 2000, replications: int = 4000, seed: int = 0
) -> float:
    """The ratio of `relative_efficiency`, over simulated training sets.

    Parameters
    ----------
    share : float
        The one contract's share of all impressions.
    family : {"exponential", "normal"}
        Of its quality.
    size : int
        The impressions in a training set.
    replications : int
        How many training sets.
    seed : int
        Of those.

    Returns
    -------
    float
        The ratio of the two bid prices' variances.

    Raises
    ------
    InputError
        If the share is not between 0 and 1, or the family is not known.
    """
    share = _checked(share, family)
    generator = np.random.default_rng(valid_seed(seed))
    size = whole_number("the training size", size, 2, 10**7)
    prices = []
    for _ in range(whole_number("replications", replications, 2, 10**6)):
        if family == "exponential":
            qualities = generator.exponential(size=size)
            fitted = -qualities.mean() * np.log(share)
        else:
            qualities = generator.normal(size=size)
            fitted = qualities.mean() + ndtri(1 - share)
        rank = min(int((1 - share) * size), size - 1)
        prices.append((np.partition(qualities, rank)[rank], fitted))
    by_quantile, by_likelihood = np.var(prices, axis=0)
    return float(by_quantile / by_likelihood)


def _checked(share: float, family: str) -> float:
    if family not in FAMILIES:
        raise InputError(unknown("family", family, FAMILIES))
    return finite_number("the share", share, 1e-9, 1 - 1e-9)
