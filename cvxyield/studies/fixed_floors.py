"""Fixed floors for cells of impressions, for a system that takes a table and cannot ask the policy.

A floor p gains r(p) - c s(p) from an impression with the opportunity cost c. That is linear in c,
so a set of impressions needs only two sums for each curve: their weight, and their weighted cost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints, rows_by_group
from cvxyield.errors import InputError
from cvxyield.market.demand.tally import ratio
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.sparse import number_tuples
from cvxyield.pricing.costs import offer_terms
from cvxyield.pricing.plan import Plan

# Floors are chosen among the best ones of this many of the largest cells, and this many quantiles
# of all reserves.
_OWN_FLOORS, _COMMON_FLOORS = 1500, 500
# Rules are judged against all floors so many at a time, which bounds the memory.
_PIECE = 2000

# The labels that a rule asks of the leading columns. It takes any label in the others.
Key = tuple[str, ...]


class FloorRule(NamedTuple):
    """One fixed floor, and the impressions that it is for.

    The `share` of all impressions meets the rule, with a mean `opportunity_cost`. The part
    `acceptance` of those impressions sells.
    """

    key: Key
    floor: float
    share: float
    opportunity_cost: float
    acceptance: float


@dataclass(frozen=True)
class FixedFloors:
    """An impression follows the rule with the longest key that it meets. Money is per impression.

    `gains` has what the exchange pays beyond the contracts' worth of what it buys, with the
    `single` best floor, this `table`, the `unmerged` table and the `policy`'s floor for each
    impression. `revenues` has what it pays.
    """

    rules: list[FloorRule]
    cells: int
    merged: int
    single_floor: float
    gains: dict[str, float]
    revenues: dict[str, float]


def cells_of(
    rows: int, codes: Sequence[Ints], labels: Sequence[Sequence[str]]
) -> tuple[Ints, list[Key]]:
    """Each row's cell and each cell's key, from the `codes` of some columns.

    A key ends before an empty label.
    """
    kinds = number_tuples(np.column_stack([np.zeros(rows, np.int32), *codes]))
    places: dict[Key, int] = {}
    cells = []
    for example in np.unique(kinds, return_index=True)[1].tolist():
        key = (names[column[example]] for names, column in zip(labels, codes, strict=True))
        cells.append(places.setdefault(tuple(takewhile(bool, key)), len(places)))
    return np.array(cells)[kinds], list(places)


def fixed_floors(
    plan: Plan,
    scenarios: Scenarios,
    cells: Ints,
    keys: Sequence[Key],
    most_rules: int,
    fits: Callable[[list[FloorRule]], bool] = lambda _: True,
    *,
    shortest: bool = False,
) -> FixedFloors:
    """The best floor for each key and each leading part of one.

    Row `m` has the key `keys[cells[m]]`.

    The rules that gain least are merged into shorter ones, until there are at most `most_rules` and
    the table `fits`. The `shortest` table, for a person to read, has no rule that changes no known
    impression's floor.
    """
    if not plan.exchange.is_open:
        raise InputError("the model has no exchange, so there are no floors; add an [exchange]")
    offers = _Offers(plan, scenarios, cells, len(keys))
    rules = _Rules(keys, offers)
    unmerged = rules.outcome()
    if shortest:
        rules.default_to_commonest()
        rules.drop_idle()
    while (excess := int(rules.kept.sum()) - most_rules) > 0 or (
        rules.kept.sum() > 1 and not fits(rules.listed())
    ):
        # A third at a time, so that the shorter rules' floors can follow the impressions that they
        # take over.
        rules.drop(excess // 3 + 1 if excess > 0 else int(rules.kept.sum()) // 100 + 1)
        if shortest:
            rules.drop_idle()
    everything = offers.summed(np.zeros(len(keys), np.int64), 1)
    single = offers.best(everything)
    outcomes = {
        "single": offers.outcome(everything, single),
        "table": rules.outcome(),
        "unmerged": unmerged,
        "policy": offers.policy,
    }
    gains, revenues = ({name: pair[at] for name, pair in outcomes.items()} for at in (0, 1))
    merged = int((~rules.kept[rules.of_cell]).sum())
    return FixedFloors(
        rules.listed(), len(keys), merged, float(offers.floors[single[0]]), gains, revenues
    )


class _Sums(NamedTuple):
    """Sparse sums by set of impressions and curve.

    They are the weight, and the weighted price of revenue and cost.
    """

    weight: Any
    price: Any
    cost: Any


class _Offers:
    """The floors to choose from, falling, and what each sells and earns on each curve."""

    def __init__(self, plan: Plan, scenarios: Scenarios, cells: Ints, count: int) -> None:
        exchange = plan.exchange
        weights = _open_weights(plan, scenarios)
        curves = exchange.net_curves
        indices = exchange.curve_indices(scenarios)
        prices, costs = offer_terms(plan, scenarios)
        if prices.min() <= 0:
            raise InputError(
                "the plan puts no worth on revenue, so no floor is best; "
                "solve it with a finite gamma"
            )
        self._by_cell = _Sums(
            *(
                sp.csr_array((weights * each, (cells, indices)), (count, len(curves)))
                for each in (1, prices, costs)
            )
        )
        pairs = number_tuples(np.column_stack([cells, indices]))
        gain = 0.0
        revenue = 0.0
        masses = np.bincount(pairs, weights)
        mean_costs = ratio(
            np.bincount(pairs, weights * costs), np.bincount(pairs, weights * prices)
        )
        own = np.zeros(len(masses))
        for curve, rows in zip(curves, rows_by_group(indices, len(curves)), strict=True):
            knots = curve.best_knot(costs[rows] / prices[rows])
            gain += weights[rows] @ (
                prices[rows] * curve.revenue[knots] - costs[rows] * curve.acceptance[knots]
            )
            revenue += weights[rows] @ curve.revenue[knots]
            own[pairs[rows]] = curve.reserve(mean_costs[pairs[rows]])
        self.policy = float(gain), float(revenue)
        reserves = np.unique(np.concatenate([curve.reserves[1:] for curve in curves]))
        common = reserves[np.linspace(0, len(reserves) - 1, _COMMON_FLOORS).round().astype(int)]
        # A table cannot skip the exchange, so it asks for more than any bid seen, and than any
        # impression is worth.
        closed = max(2 * reserves[-1], (costs / prices).max() / (1 - exchange.revenue_share or 1))
        floors = np.r_[own[np.argsort(-masses)[:_OWN_FLOORS]], common, closed]
        self.floors = np.unique(floors[np.isfinite(floors)])[::-1]
        offers = [exchange.at_reserves(index, self.floors) for index in range(len(curves))]
        self._sold, self._revenue = (np.array(each) for each in zip(*offers, strict=True))

    def summed(self, sets: Ints, count: int) -> _Sums:
        """`sets` has the set of each cell."""
        members = sp.csr_array(
            (np.ones(len(sets)), (sets, np.arange(len(sets)))), (count, len(sets))
        )
        return _Sums(*(members @ each for each in self._by_cell))

    def best(self, sums: _Sums) -> Ints:
        """For each set, the place of its best floor, and of equals the highest."""
        pieces = (slice(first, first + _PIECE) for first in range(0, sums.price.shape[0], _PIECE))
        return np.concatenate(
            [
                (sums.price[rows] @ self._revenue - sums.cost[rows] @ self._sold).argmax(axis=1)
                for rows in pieces
            ]
        )

    def gains(self, sums: _Sums, floors: Ints) -> Floats:
        return _weighed(sums.price, self._revenue, floors) - _weighed(sums.cost, self._sold, floors)

    def sales(self, sums: _Sums, floors: Ints) -> Floats:
        return _weighed(sums.weight, self._sold, floors)

    def outcome(self, sums: _Sums, floors: Ints) -> tuple[float, float]:
        """The gain and the revenue of all sets."""
        return float(self.gains(sums, floors).sum()), float(
            _weighed(sums.weight, self._revenue, floors).sum()
        )


def _open_weights(plan: Plan, scenarios: Scenarios) -> Floats:
    """By row. A sponsorship gets its requests whatever the floor, so those weigh nothing."""
    book = plan.layout.book
    weights = scenarios.weights.copy()
    if book.sponsors:
        rows = book.restricted(scenarios)
        places = book.sponsors.places
        is_held = np.isin(rows.targets, places[~book.is_capped[places]])
        weights[rows.entry_rows()[is_held]] = 0.0
    return weights


def _weighed(weights: Any, values: Floats, floors: Ints) -> Floats:
    """For each set, sum over the curves its weight times the curve's value at the set's floor."""
    entries = weights.tocoo()
    return np.bincount(
        entries.row, entries.data * values[entries.col, floors[entries.row]], len(floors)
    ).astype(float)


class _Rules:
    """A rule for each key and each leading part, in order, so that the empty key is first.

    Some are `kept`.
    """

    def __init__(self, keys: Sequence[Key], offers: _Offers) -> None:
        self._offers = offers
        self._keys = sorted({key[:length] for key in keys for length in range(len(key) + 1)})
        places = {key: place for place, key in enumerate(self._keys)}
        self._parents = np.array([places[key[:-1]] for key in self._keys])
        self.of_cell = np.array([places[key] for key in keys])
        self.kept: Bools = np.ones(len(places), dtype=bool)
        # A rule that no known impression reaches serves new ones, for which those of its longer
        # rules stand.
        self._for_new = np.zeros(len(places), np.int64)
        for length in range(max(map(len, keys)) + 1):
            sets = np.array([places[key[:length]] for key in keys])
            reached, inverse = np.unique(sets, return_inverse=True)
            is_this_long = np.array([len(self._keys[place]) == length for place in reached])
            self._for_new[reached[is_this_long]] = offers.best(
                offers.summed(inverse, len(reached))
            )[is_this_long]
        self._settle()

    def outcome(self) -> tuple[float, float]:
        return self._offers.outcome(self._sums, self._floors)

    def listed(self) -> list[FloorRule]:
        sums = self._sums
        offers = self._offers
        shares = sums.weight.sum(axis=1)
        costs = ratio(sums.cost.sum(axis=1), sums.price.sum(axis=1), np.nan)
        columns = (
            offers.floors[self._floors],
            shares,
            costs,
            ratio(offers.sales(sums, self._floors), shares, np.nan),
        )
        return [
            FloorRule(self._keys[at], *(float(each[at]) for each in columns))
            for at in np.flatnonzero(self.kept)
        ]

    def drop(self, count: int) -> None:
        """Up to `count` of the rules that gain least over the next shorter one.

        That one is kept for now.
        """
        heirs = self._nearest_kept(self._parents)
        losses = self._offers.gains(self._sums, self._floors) - self._offers.gains(
            self._sums, self._floors[heirs]
        )
        order = np.lexsort((self._sums.weight.sum(axis=1), losses))
        least = order[self.kept[order] & (order > 0)][:count]
        self.kept[np.setdiff1d(least, heirs[least])] = False
        self._settle()

    def default_to_commonest(self) -> None:
        """Give each shorter rule the floor that most of its traffic has.

        The longer rules that repeat this floor can then go.
        """
        floors = self._floors[self.of_cell]
        weights = self._sums.weight.sum(axis=1)[self.of_cell]
        places = self.of_cell
        while places.any():
            places = self._parents[places]
            traffic = sp.csr_array((weights, (places, floors)))
            self._for_new[places] = traffic.argmax(axis=1)[places]
        self._settle()

    def drop_idle(self) -> None:
        """Drop the rules that repeat a shorter rule's floor, and those that nothing reaches."""
        self.kept[1:] &= (self._floors != self._floors[self._nearest_kept(self._parents)])[1:]
        self._settle()
        self.kept[1:] &= (self._sums.weight.sum(axis=1) > 0)[1:]

    def _nearest_kept(self, places: Ints) -> Ints:
        while not self.kept[places].all():
            places = np.where(self.kept[places], places, self._parents[places])
        return places

    def _settle(self) -> None:
        """Give each rule the best floor for the impressions that now reach it."""
        self._sums = self._offers.summed(self._nearest_kept(self.of_cell), len(self.kept))
        reached = np.flatnonzero(self._sums.weight.sum(axis=1) > 0)
        self._floors = self._for_new.copy()
        self._floors[reached] = self._offers.best(_Sums(*(each[reached] for each in self._sums)))
