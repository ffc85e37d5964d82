"""The dual under the type model by numerical integration, and the paper's descent method on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.market.alignment import by_contract
from cvxyield.market.demand.curves import Curve
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.supply import UserType

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(6)
# Panels in standard deviations of log-quality, graded towards the lower limit, where rivals turn
# sharply.
_PANEL = 0.4
_REACH = 8.0
_GRADED = 0.4 * 0.5 ** np.arange(1, 10)


@dataclass(frozen=True, eq=False)
class DualPoint:
    """psi(v), with its derivatives along +1_a (`forward`) and along -1_a (`backward`)."""

    bid_prices: Floats
    value: float
    forward: Floats
    backward: Floats


def dual_by_quadrature(
    publisher: Publisher, bid_prices: ArrayLike, gamma: float | None = None
) -> DualPoint:
    """The paper's dual psi(v) under the user types, with no sampling.

    It conditions on each contract's quality in turn, and integrates the chance that it wins.

    Parameters
    ----------
    publisher : Publisher
        With user types, and no dates or terms.
    bid_prices : array or dict
        v by contract, in money per impression.
    gamma : float, optional
        Money per unit of quality. By default the publisher's.

    Returns
    -------
    DualPoint
        With the `bid_prices`, the `value` per impression, and its `forward` and `backward`
        derivatives by contract.

    Raises
    ------
    InputError
        If the publisher is not of the paper's kind.
    """
    gammas, curve = _checked(publisher, gamma)
    assert publisher.supply is not None
    prices = np.asarray(by_contract(bid_prices, publisher.names, "the bid prices"), dtype=float)
    if prices.shape != gammas.shape or not np.isfinite(prices).all():
        raise InputError(f"give {len(gammas)} finite bid prices, in contract order")
    value = float(prices @ publisher.shares)
    surely = np.zeros(len(prices))
    possibly = np.zeros(len(prices))
    for kind, members, probability in zip(
        publisher.types, publisher.supply.members, publisher.supply.probabilities, strict=True
    ):
        outside = np.r_[-gammas * publisher.penalties - prices, 0.0]
        outside[members] = -np.inf
        floor = float(outside.max())
        idle = 1.0
        for slot, contract in enumerate(members):
            chances, costs = _wins(kind, slot, gammas[members], prices[members], floor, curve)
            delivered = probability * chances @ (1 - curve.sale_probability(costs))
            surely[contract] += delivered
            possibly[contract] += delivered
            value = value + probability * chances @ curve.value(costs)
            idle = idle - chances.sum()
        value += probability * idle * curve.value(floor)
        # The pool is an atom, so both its ties and a kink of R at `floor` make the two sides
        # differ.
        tied = outside == floor
        nudge = 1e-12 * max(abs(floor), 1.0)
        sole_winner = tied[:-1] * (tied.sum() == 1)
        surely += sole_winner * probability * idle * (1 - curve.sale_probability(floor - nudge))
        possibly += tied[:-1] * probability * idle * (1 - curve.sale_probability(floor + nudge))
    return DualPoint(prices, float(value), publisher.shares - surely, possibly - publisher.shares)


def descend(
    publisher: Publisher, gamma: float | None = None, *, tolerance: float = 1e-5, steps: int = 300
) -> DualPoint:
    """The paper's gradient descent, with directions from the one-sided derivatives.

    It stops when no derivative is below `-tolerance` times its share, or no step descends. The
    second can happen short of the optimum where several prices must cross a tie together; read the
    derivatives.

    Parameters
    ----------
    publisher : Publisher
        With user types, and no dates or terms.
    gamma : float, optional
        Money per unit of quality. By default the publisher's.
    tolerance : float
        A part of each contract's share.
    steps : int
        The most to take.

    Returns
    -------
    DualPoint
        The last, as `dual_by_quadrature` gives it.

    Raises
    ------
    InputError
        If the publisher is not of the paper's kind.
    """
    gammas, _ = _checked(publisher, gamma)
    assert publisher.supply is not None
    sizes = np.ones(len(gammas))
    for kind, members in zip(publisher.types, publisher.supply.members, strict=True):
        sizes[members] = np.maximum(sizes[members], np.exp(kind.mean))
    sizes = sizes * gammas
    shares = publisher.shares.clip(1e-9)
    point = dual_by_quadrature(publisher, sizes, gamma)
    length = 0.1
    for _ in range(steps):
        slope = _slope(point)
        if (np.abs(slope) <= tolerance * shares).all():
            break
        direction = -slope * sizes / shares
        length = min(length, 1 / np.abs(direction / sizes).max())
        for _ in range(40):
            trial = dual_by_quadrature(publisher, point.bid_prices + length * direction, gamma)
            if trial.value <= point.value + 1e-4 * length * slope @ direction:
                break
            length /= 2
        else:
            break
        # Barzilai and Borwein's step length, which follows the curvature just seen.
        bend = (_slope(trial) - slope) @ direction
        growth = -slope @ direction / bend if bend > 0 else 4.0
        point = trial
        length = length * growth
    return point


def _slope(point: DualPoint) -> Floats:
    return np.minimum(point.forward, 0) - np.minimum(point.backward, 0)


def _checked(publisher: Publisher, gamma: float | None) -> tuple[Floats, Curve]:
    publisher.check_is_papers("quadrature")
    gammas = publisher.gammas(gamma)
    if publisher.supply is None or len(publisher.exchange.curves) > 1:
        raise InputError(
            "quadrature needs user types and a single exchange curve; solve on scenarios instead"
        )
    if not ((gammas > 0) & (gammas < np.inf)).all() or any(
        (kind.covariance.diagonal() <= 0).any() for kind in publisher.types
    ):
        raise InputError(
            "quadrature needs a positive, finite gamma and positive variances; "
            "solve on scenarios instead"
        )
    return gammas, publisher.exchange.net_curves[0]


def _wins(
    kind: UserType, slot: int, gammas: Floats, prices: Floats, floor: float, curve: Curve
) -> tuple[Floats, Floats]:
    """Return the chance that the contract in `slot` wins at each node, and its score there.

    The chance is that of having the node's quality and the best score.
    """
    spread = np.sqrt(kind.covariance[slot, slot])
    rivals = np.arange(len(prices)) != slot

    def standardised(costs: Floats) -> Floats:
        qualities = ((costs + prices[slot]) / gammas[slot]).clip(1e-300)
        return (np.log(qualities) - kind.mean[slot]) / spread

    lowest = max(float(standardised(np.array([floor]))[0]), -_REACH)
    highest = _REACH + spread
    edges = np.r_[
        lowest, lowest + _GRADED, np.arange(-_REACH, highest, _PANEL), standardised(curve.slopes)
    ]
    edges = np.unique(np.r_[edges, highest].clip(min(lowest, highest), highest))
    halves = np.diff(edges)[:, None] / 2
    normals = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
    chances = (halves * _NODE_WEIGHTS).ravel() * np.exp(-(normals**2) / 2) / np.sqrt(2 * np.pi)
    costs = gammas[slot] * np.exp(kind.mean[slot] + spread * normals) - prices[slot]
    link = kind.covariance[rivals, slot] / spread
    limits = np.log(((costs[:, None] + prices[rivals]) / gammas[rivals]).clip(1e-300))
    covariance = kind.covariance[np.ix_(rivals, rivals)] - np.outer(link, link)
    beats_rivals = _normal_cdf(limits - kind.mean[rivals] - normals[:, None] * link, covariance)
    return chances * beats_rivals, costs


def _normal_cdf(limits: Floats, covariance: Floats) -> Floats:
    """Return the multivariate normal CDF at each row of `limits`, by Genz's transform.

    It uses fixed points, for all rows at once. scipy's takes a row at a time, with random points.
    """
    size = len(covariance)
    if not size:
        return np.ones(len(limits))
    factor = np.linalg.cholesky(covariance + 1e-12 * np.eye(size))
    points = _points(size - 1)
    chance = np.ones((len(limits), len(points)))
    shifts = np.zeros((size, len(limits), len(points)))
    for index in range(size):
        below = ndtr((limits[:, index, None] - shifts[index]) / factor[index, index])
        chance *= below
        if index + 1 < size:
            shifts += factor[:, index, None, None] * ndtri((below * points[:, index]).clip(1e-300))
    return chance.mean(axis=1)


@cache
def _points(dimensions: int) -> Floats:
    if not dimensions:
        return np.zeros((1, 0))
    return qmc.Sobol(dimensions, scramble=False).random(256) + 1 / 512
