"""The exchange's revenue curve r(s), and from it the paper's R(c), s*(c) and p*(c)."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxyield.arrays import Floats, frozen
from cvxyield.errors import InputError
from cvxyield.market.alignment import by_row, row_labels
from cvxyield.market.demand.money import as_written


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """A concave revenue curve r(s) of the exchange. Build one with `from_points`, which checks it.

    Parameters
    ----------
    acceptance : array
        By knot, the chance s of a sale, rising from 0.
    reserves : array
        By knot, the reserve in money per impression. That of knot 0 is infinite, and skips the
        exchange.
    revenue : array
        By knot, the money r that an offered impression earns on average.

    Examples
    --------
    >>> curve = cy.Curve.from_points(acceptance=[0.2, 0.8], reserves=[5.0, 2.0])
    >>> curve.reserve([0, 3, 6]).tolist()
    [2.0, 5.0, inf]
    """

    acceptance: Floats
    reserves: Floats
    revenue: Floats

    @classmethod
    def from_points(
        cls, acceptance: ArrayLike, reserves: ArrayLike, revenue: ArrayLike | None = None
    ) -> Curve:
        """The upper concave hull of (0, 0) and the points that can sell.

        Parameters
        ----------
        acceptance : array
            By point, the chance of a sale, from 0 to 1.
        reserves : array
            By point, the reserve in money per impression.
        revenue : array, optional
            By point, the money per offered impression. By default a sale pays the reserve.

        Returns
        -------
        Curve
            With only the points on the hull.

        Raises
        ------
        InputError
            If the lengths differ, or a number is out of range.
        """
        index = row_labels(acceptance, reserves, revenue)
        sold, price, earned = checked_points(
            *(by_row(c, index, "a curve") for c in (acceptance, reserves, revenue))
        )
        _warn_of_repeated_price(sold[sold > 0], price[sold > 0])
        order = np.lexsort((-earned, sold))
        order = order[sold[order] > 0]
        sold = np.r_[0, sold[order]]
        price = np.r_[np.inf, price[order]]
        earned = np.r_[0, earned[order]]
        hull = upper_hull(sold, earned)
        return cls(frozen(sold[hull]), frozen(price[hull]), frozen(earned[hull]))

    def __repr__(self) -> str:
        return f"Curve({len(self.acceptance)} knots, R(0)={self.revenue.max():.6g})"

    @property
    def slopes(self) -> Floats:
        """Return the falling opportunity costs at which the best reserve moves to the next knot."""
        return np.diff(self.revenue) / np.diff(self.acceptance)

    def best_knot(self, cost: ArrayLike) -> Any:
        return np.searchsorted(-self.slopes, -np.asarray(cost, dtype=float), side="left")

    def value(self, cost: ArrayLike) -> Any:
        """R(c) = max over s of r(s) + (1 - s) c: an impression's worth when it is offered at its
        best reserve.

        Parameters
        ----------
        cost : float or array
            The opportunity cost c, in money per impression.

        Returns
        -------
        float or array
            In money per impression.
        """
        knot = self.best_knot(cost)
        return self.revenue[knot] + (1 - self.acceptance[knot]) * np.asarray(cost, dtype=float)

    def sale_probability(self, cost: ArrayLike) -> Any:
        """s*(c), the least s at which R(c) is reached.

        Parameters
        ----------
        cost : float or array
            The opportunity cost c, in money per impression.

        Returns
        -------
        float or array
            From 0 to 1.
        """
        return self.acceptance[self.best_knot(cost)]

    def reserve(self, cost: ArrayLike) -> Any:
        """p*(c), the best reserve.

        Parameters
        ----------
        cost : float or array
            The opportunity cost c, in money per impression.

        Returns
        -------
        float or array
            In money per impression, and infinite where the exchange should be skipped.
        """
        return self.reserves[self.best_knot(cost)]

    def scaled(self, factor: float) -> Curve:
        """Return the curve with the same sales and `factor` times the revenue."""
        return Curve(self.acceptance, self.reserves, frozen(self.revenue * factor))

    def at_fixed_reserve(self, reserve: float) -> Curve:
        """The curve on which only one reserve, or skipping, can be chosen.

        Parameters
        ----------
        reserve : float
            In money per impression. Between knots its effect is interpolated.

        Returns
        -------
        Curve
            With two knots.

        Raises
        ------
        InputError
            If the reserve lies outside the curve's.
        """
        order = np.argsort(self.reserves[1:], kind="stable") + 1
        prices = self.reserves[order]
        if not len(order) or not prices[0] <= reserve <= prices[-1]:
            span = f"{prices[0]:g} to {prices[-1]:g}" if len(order) else "none"
            raise InputError(
                f"the fixed reserve {reserve:g} lies outside the curve's reserves ({span})"
            )
        sold, earned = (
            np.interp(reserve, prices, values[order]) for values in (self.acceptance, self.revenue)
        )
        return Curve.from_points([sold], [reserve], [earned])


def checked_points(acceptance: Any, reserves: Any, revenue: Any) -> tuple[Floats, Floats, Floats]:
    sold = as_written(acceptance)
    price = as_written(reserves)
    if (
        sold.ndim != 1
        or price.shape != sold.shape
        or np.shape(sold if revenue is None else revenue) != sold.shape
    ):
        raise InputError(
            "a curve needs the same number of acceptance probabilities, reserves and revenues"
        )
    earned = sold * price if revenue is None else as_written(revenue)
    for name, values, most in (
        ("acceptance", sold, 1),
        ("reserve", price, np.inf),
        ("revenue", earned, np.inf),
    ):
        bad = ~(np.isfinite(values) & (values >= 0) & (values <= most))
        if bad.any():
            allowed = "a probability from 0 to 1" if most == 1 else "a finite number of at least 0"
            raise InputError(
                f"point {bad.argmax() + 1} of the curve has {name} {values[bad][0]}; give {allowed}"
            )
    return sold, price, earned


def _warn_of_repeated_price(sold: Floats, price: Floats) -> None:
    order = np.lexsort((sold, price))
    repeats = np.flatnonzero((np.diff(price[order]) == 0) & (np.diff(sold[order]) > 0))
    if len(repeats):
        first = order[repeats[0]]
        second = order[repeats[0] + 1]
        warnings.warn(
            f"the exchange's curve sells at the one reserve {price[first]:g} with two "
            f"probabilities, {sold[first]:.4g} "
            f"and {sold[second]:.4g}. A real auction has only one, "
            "so sales there may differ from the plan's; "
            "keep one point for each reserve",
            stacklevel=3,
        )


def curve_points(curve: Curve) -> dict[str, list[float]]:
    """Return a curve's knots as lists, without the first knot, which every curve has."""
    columns = {"acceptance": curve.acceptance, "reserve": curve.reserves, "revenue": curve.revenue}
    return {key: column[1:].tolist() for key, column in columns.items()}


def upper_hull(sold: Floats, earned: Floats) -> list[int]:
    hull = [0]
    for point in range(1, len(sold)):
        if sold[point] == sold[hull[-1]]:
            continue
        while len(hull) > 1:
            before, last = hull[-2:]
            incoming = (earned[last] - earned[before]) / (sold[last] - sold[before])
            outgoing = (earned[point] - earned[last]) / (sold[point] - sold[last])
            if incoming - outgoing > 1e-12 * abs(incoming):
                break
            hull.pop()
        hull.append(point)
    return hull


NO_SALES = Curve.from_points([], [])
