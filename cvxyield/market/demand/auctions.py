"""Revenue curves from a model of the bidders, or from a log of their bids."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, unknown
from cvxyield.identity import WHEN_SET
from cvxyield.limits import finite_number, whole_number
from cvxyield.market.alignment import by_row, row_labels
from cvxyield.market.demand.censoring import bid_tally
from cvxyield.market.demand.curves import Curve
from cvxyield.market.demand.exchange import RULES, check_shading
from cvxyield.market.demand.money import as_written, least_winning_bid
from cvxyield.market.demand.tally import Tally
from cvxyield.market.labels import Column

MAX_GRID = 100_000
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)


def auction_curve(
    valuation: Any, bidders: int = 1, *, grid: int = 200, reserve: float | None = None
) -> Curve:
    """The revenue curve of a second-price auction among like bidders.

    Parameters
    ----------
    valuation : frozen scipy.stats distribution
        Of each bidder's value, in money per impression.
    bidders : int
        How many bid on each impression.
    grid : int
        About how many reserves there are to choose from.
    reserve : float, optional
        The only reserve allowed, in money per impression.

    Returns
    -------
    Curve
        Per offered impression.

    Raises
    ------
    InputError
        If the valuation is no such distribution, or a number is out of range.

    Examples
    --------
    >>> from scipy.stats import uniform
    >>> round(float(cy.auction_curve(uniform(0, 1)).reserve(0)), 1)
    0.5
    """
    count = whole_number("bidders", bidders, 1, 10**6)
    grid = whole_number("the grid", grid, 2, MAX_GRID)
    if not hasattr(valuation, "isf") or not np.isfinite(valuation.mean()):
        raise InputError(
            "the valuation must be a scipy.stats distribution with valid "
            "parameters and a finite mean"
        )
    # Reserves are spaced evenly both in one bidder's chance to meet them and in the chance of a
    # sale.
    even = np.linspace(0, 1, max(grid // 2, 2))[1:]
    tails = np.r_[
        even, 1 - (1 - even[:-1]) ** (1 / count), even[0] / count * 0.5 ** np.arange(1, 7)
    ]
    prices: Any
    if reserve is None:
        prices = valuation.isf(tails.clip(0, 1 - 1e-15))
    else:
        prices = [finite_number("the reserve", reserve, 0)]
    prices = np.unique(np.clip(prices, 0, None))
    is_discrete = hasattr(valuation, "pmf")
    above = valuation.sf(prices) + (valuation.pmf(prices) if is_discrete else 0)
    sold = 1 - (1 - above) ** count
    return Curve.from_points(
        sold, prices, prices * sold + _second_bid_excess(valuation, count, prices, is_discrete)
    )


def _second_bid_excess(valuation: Any, bidders: int, prices: Floats, is_discrete: bool) -> Floats:
    """Return E[(second bid - p)+], the integral from p of the chance that two bids exceed x."""
    from scipy.stats import binom

    steps = valuation.isf(np.r_[np.linspace(1 - 1e-12, 0.01, 200), np.geomspace(0.01, 1e-12, 100)])
    if is_discrete and np.ptp(steps) < 10**6:
        steps = np.r_[steps, np.arange(steps.min(), steps.max())]
    edges = np.unique(np.r_[prices, steps[np.isfinite(steps)].clip(prices[0])])
    halves = np.diff(edges)[:, None] / 2
    two_above = binom.sf(1, bidders, valuation.sf(edges[:-1, None] + halves * (1 + _NODES)))
    from_edge = np.r_[np.cumsum((halves * two_above @ _NODE_WEIGHTS)[::-1])[::-1], 0.0]
    return from_edge[np.searchsorted(edges, prices)]


@dataclass(frozen=True, eq=False)
class BidLog:
    """Logged auctions of the exchange.

    Parameters
    ----------
    highest, second : array
        By auction, its two highest bids in money per impression. NaN means that there was none.
    columns : dict, optional
        Columns by auction, as `read_bids` gives them, by which curves can differ.
    answered : float
        The part of all requests that these auctions are. The rest drew no bid.
    rule : str, optional
        What the file's format says a winner pays: "first-price" or "second-price".
    is_net : bool
        Whether the exchange's share is already taken off the bids.
    floors : array, optional
        By auction, the floor that was in force, per impression. It hid any bid under it.

    Raises
    ------
    InputError
        If a bid is negative, or a second bid is above the highest.

    Examples
    --------
    >>> bids = cy.BidLog([1.0, 2.0, 4.0, 4.0], [0.0, 1.0, 1.0, 3.0])
    >>> float(bids.curve().reserve(0))
    4.0
    """

    highest: Floats
    second: Floats
    columns: Mapping[str, Column] = field(default_factory=dict)
    answered: float = 1.0
    rule: str | None = None
    is_net: bool = False
    floors: Floats | None = field(default=None, metadata=WHEN_SET)

    def __post_init__(self) -> None:
        highest = as_written(self.highest)
        second = as_written(by_row(self.second, row_labels(self.highest), "the second bids"))
        if highest.ndim != 1 or highest.shape != second.shape or not len(highest):
            raise InputError(
                "a bid log needs a highest and a second bid for each of at least one auction"
            )
        bad = np.isinf(highest) | (highest < 0) | (second < 0) | (second > np.nan_to_num(highest))
        if bad.any():
            at = int(bad.argmax())
            raise InputError(
                f"auction {at + 1} has the highest bid {highest[at]:g} and the "
                f"second {second[at]:g}; "
                "bids must be at least 0, with the highest first"
            )
        if self.floors is not None:
            floors = np.nan_to_num(
                as_written(by_row(self.floors, row_labels(self.highest), "the floors")), posinf=-1
            )
            if floors.shape != highest.shape or (floors < 0).any():
                raise InputError(
                    "the floors must be one finite number of at least 0 for each auction"
                )
            object.__setattr__(self, "floors", floors if floors.any() else None)
        object.__setattr__(self, "highest", highest)
        object.__setattr__(self, "second", np.nan_to_num(second))

    def __len__(self) -> int:
        return len(self.highest)

    def take(self, rows: Ints | slice) -> BidLog:
        floors = None if self.floors is None else self.floors[rows]
        return replace(
            self, highest=self.highest[rows], second=self.second[rows], columns={}, floors=floors
        )

    def priced(self, rule: str, shading: float | None = None) -> BidLog:
        """Return the auctions under this rule, or as buyers who shade their bids would run them.

        With `shading`, first-price buyers bid (1 - `shading`) of their value, and rise to a floor
        up to their value. That is a second-price auction with the value as the highest bid and the
        bid as the second. A bid that is at its floor may have risen, so it counts as the whole
        value.
        """
        if not shading:
            return replace(self, rule=rule)
        has_risen = self.floors is not None and least_winning_bid(self.highest) <= self.floors
        values = np.where(has_risen, self.highest, self.highest / (1 - shading))
        return replace(self, highest=values, second=self.highest, rule="second-price")

    def prices(self, grid: int, reserve: float | None = None) -> Floats:
        """Return the reserves to choose from.

        They are quantiles of the highest bids and of any floors, or else only the fixed `reserve`.
        """
        if reserve is not None:
            return np.array([finite_number("the reserve", reserve, 0)])
        levels = np.linspace(0, 1, whole_number("the grid", grid, 2, MAX_GRID), endpoint=False)
        floors = 0.0 if self.floors is None else self.floors
        amounts = [self.highest[self.highest >= least_winning_bid(floors)]]
        if self.floors is not None:
            amounts.append(self.floors)
        return np.unique(np.concatenate([_quantiles(each, levels) for each in amounts]))

    def tally(self, prices: Floats) -> Tally:
        floors = np.zeros(len(self)) if self.floors is None else self.floors
        return bid_tally(
            self.highest, self.second, floors, prices, self.rule or RULES[0], self.answered
        )

    def payments(self, reserves: Floats | float, rule: str) -> Floats:
        """Return what each auction pays at these reserves, and 0 where it does not sell."""
        paid = self.highest if rule == "first-price" else np.maximum(self.second, reserves)
        return np.where(self.highest >= least_winning_bid(reserves), paid, 0.0)

    def curve(
        self, rule: str | None = None, *, grid: int = 100, reserve: float | None = None
    ) -> Curve:
        """The paper's estimate of the revenue curve. Bids are taken not to react to reserves.

        Parameters
        ----------
        rule : str, optional
            "first-price" or "second-price". By default the log's own, or else the second.
        grid : int
            How many quantiles of the highest bid may be reserves.
        reserve : float, optional
            The only reserve allowed, in money per impression.

        Returns
        -------
        Curve
            In the bids' money, per request.

        Raises
        ------
        InputError
            If the rule is not known, or the fixed reserve is under every logged floor.
        """
        rule = rule or self.rule or RULES[0]
        if rule not in RULES:
            raise InputError(unknown("auction rule", rule, RULES))
        prices = self.prices(grid, reserve)
        if self.floors is not None:
            return replace(self, rule=rule)._curve_above_floors(prices, reserve)
        bidden = ~np.isnan(self.highest)
        highest = np.sort(self.highest[bidden])
        second = np.sort(self.second[bidden])
        sales, earned = _from_price(highest, prices)
        if rule == "second-price":
            contested, earned = _from_price(second, prices)
            earned = earned + prices * (sales - contested)
        requests = len(self) / self.answered
        return Curve.from_points(sales / requests, prices, earned / requests)

    def _curve_above_floors(self, prices: Floats, reserve: float | None) -> Curve:
        tally = self.tally(prices)
        sales = tally.sales(tally.total())
        known = sales.is_known
        if reserve is not None and not known.any():
            raise InputError(
                f"the fixed reserve {reserve:g} is under every floor, "
                "so no auction shows what it sells"
            )
        return Curve.from_points(sales.acceptance[known], prices[known], sales.revenue[known])


def exchange_terms(
    logs: Sequence[BidLog], rule: str | None, revenue_share: float, shading: float | None = None
) -> dict[str, Any]:
    """Return the rule, the revenue share and the shading for curves from these logs.

    A warning says where the user's terms differ from those of the logs.
    """
    theirs = next((log.rule for log in logs if log.rule), None)
    if rule and theirs and rule != theirs:
        warnings.warn(
            f"the bids are from a {theirs} auction, but are priced as {rule}, as stated",
            stacklevel=3,
        )
    if revenue_share and any(log.is_net for log in logs):
        message = (
            f"Ad Manager's bids are net already, so the revenue share of {revenue_share:g} is "
            "not taken off again"
        )
        warnings.warn(f"{message}; leave it out", stacklevel=3)
        revenue_share = 0.0
    rule = rule or theirs or ("first-price" if shading else RULES[0])
    check_shading(shading, rule)
    return {"rule": rule, "revenue_share": revenue_share, "shading": shading or None}


def _quantiles(values: Floats, levels: Floats) -> Floats:
    if len(values):
        return np.sort(values)[(levels * len(values)).astype(int)]
    return values


def _from_price(bids: Floats, prices: Floats) -> tuple[Ints, Floats]:
    """Return how many of the sorted bids reach each price, and the sum of those bids."""
    first = np.searchsorted(bids, least_winning_bid(prices), side="left")
    return len(bids) - first, np.r_[np.cumsum(bids[::-1])[::-1], 0.0][first]
