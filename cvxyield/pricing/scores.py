"""From the prices of the totals to the scores of one impression's options.

A contract's score is the sum of its totals' prices times what the impression adds to them:

    score = intercept + slope * quality + amount_price * amount

That is the paper's gamma_a Q_a - v_a when only the common totals have a price.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, Records, mix_hash, offsets
from cvxyield.compiler import inlined, record, signed, subroutine
from cvxyield.market.demand.curves import Curve
from cvxyield.market.sales.book import GATES_PER_WORD, NOWHERE, WITHIN
from cvxyield.pricing.layout import (
    AMOUNT,
    DELIVERY,
    FIRST_FEATURE,
    OFF_TARGET,
    QUALITY,
    REVENUE,
    SOLD,
    Layout,
    locate,
)

# A rule's weights have a row for on target and one for the pool. Any further ones match the
# layout's rows after the common totals: on target, a contract has the least of its own weight and
# those of the impression's groups.
ON_TARGET = 0
FIRST_GROUP = 2
# Impressions tie together only if their factors agree to one in so many.
_FACTOR_STEPS = 2.0**36
# `slope` is that of the step to the next knot, or minus infinity. `chord` is that between the
# curve's ends.
_KNOT = record(acceptance=float, revenue=float, slope=float, chord=float)
# The contract's lanes with a price are `priced[first_lane:stop_lane]`. `gate` is the trait that
# says whether it may go off target, or `ANYWHERE` or `NOWHERE`.
_CONTRACT = record(
    penalty=float,
    amount_price=float,
    stiffness=float,
    target=float,
    weight=float,
    pool_weight=float,
    first_lane=np.int64,
    stop_lane=np.int64,
    gate=np.int64,
)


class Knots(NamedTuple):
    """All curves end to end; curve `g` has the knots `starts[g] .. starts[g + 1] - 1`."""

    starts: Ints
    acceptance: Floats
    revenue: Floats
    reserves: Floats
    records: Records

    @classmethod
    def of(cls, curves: Sequence[Curve]) -> Knots:
        sizes = [len(curve.acceptance) for curve in curves]
        acceptance, revenue, reserves = (
            np.concatenate([getattr(curve, name) for curve in curves])
            for name in ("acceptance", "revenue", "reserves")
        )
        records = np.zeros(sum(sizes), _KNOT)
        records["acceptance"] = acceptance
        records["revenue"] = revenue
        records["slope"] = np.concatenate([np.r_[curve.slopes, -np.inf] for curve in curves])
        records["chord"] = np.repeat(
            [curve.revenue[-1] / (curve.acceptance[-1] or 1) for curve in curves], sizes
        )
        return cls(offsets(sizes), acceptance, revenue, reserves, records)

    @property
    def payments(self) -> Floats:
        """What a sale at each knot pays on average."""
        return self.revenue / self.acceptance.clip(1e-300)


class Scoring(NamedTuple):
    """Prices in the form that gives a contract's score."""

    prices: Floats
    contracts: Records
    lanes: Records
    priced: Ints
    # Laid out like the prices, or empty.
    group_weights: Floats
    # Whether any contract has a stiffness, and where the total of squares then begins.
    is_regularized: bool
    first_square: int

    @classmethod
    def of(
        cls, layout: Layout, prices: Floats, penalties: Floats, weights: Floats, moving: Ints | None
    ) -> Scoring:
        """Arrange the prices for scoring.

        A lane is skipped for a contract whose prices in it are all 0 and not `moving`.
        """
        contracts = np.zeros(layout.contracts, _CONTRACT)
        priced = np.zeros(0, np.int64)
        contracts["penalty"] = penalties
        if layout.has_amounts:
            contracts["amount_price"] = layout.rows(prices)[AMOUNT]
        contracts["weight"], contracts["pool_weight"] = weights[:FIRST_GROUP]
        scopes = layout.book.off_target_scopes
        words = np.arange(layout.contracts) // GATES_PER_WORD
        contracts["gate"] = np.where(scopes == WITHIN, layout.first_gate + words, scopes)
        by_group: Floats = np.zeros(0)
        if len(weights) > FIRST_GROUP:
            by_group = spread_weights(weights, len(prices))
        if layout.lane_rows:
            matters = prices != 0
            if len(by_group):
                matters = matters | (by_group < 1)
            if moving is not None:
                matters[moving] = True
            is_priced = np.zeros((layout.contracts, len(layout.lanes)), dtype=bool)
            for lane, rows in layout.lane_rows.items():
                is_priced[:, lane] = layout.rows(matters)[rows].any(axis=0)
            starts = offsets(is_priced.sum(axis=1))
            priced = np.nonzero(is_priced)[1].copy()
            contracts["first_lane"] = starts[:-1]
            contracts["stop_lane"] = starts[1:]
        contracts["stiffness"] = layout.stiffnesses(prices)
        contracts["target"] = layout.targets
        is_regularized = bool(contracts["stiffness"].any())
        first_square = (layout.squares_row or 0) * layout.contracts
        return cls(
            np.array(prices),
            contracts,
            layout.lanes,
            priced,
            by_group,
            is_regularized,
            first_square,
        )


def spread_weights(weights: Floats, size: int) -> Floats:
    """Return a vector with the groups' weights at the places of their prices, and 1 elsewhere."""
    spread = np.ones(size)
    first = FIRST_FEATURE * weights.shape[1]
    spread[first : first + weights[FIRST_GROUP:].size] = weights[FIRST_GROUP:].ravel()
    return spread


class Pricing(NamedTuple):
    """Everything that a choice depends on.

    Only `contenders`, in rising order, can match discarding off target.
    """

    scoring: Scoring
    temperature: float
    contenders: Ints
    # No impression's pool is worth more.
    pool_ceiling: float
    curve_starts: Ints
    knots: Records


class Offer(NamedTuple):
    """The exchange as one impression meets it: its knots, its prices, and a hash of its groups."""

    first: int
    last: int
    # The largest power of 4 among the steps, with which the search for a knot begins.
    stride: int
    revenue_price: float
    sold_price: float
    per_revenue: float
    groups: np.uint64


@inlined
def may_go_off_target(scoring: Scoring, contract: int, traits: Floats) -> bool:
    gate = scoring.contracts[contract].gate
    if gate < 0:
        return gate != NOWHERE
    return (signed(traits[gate]) >> (contract % GATES_PER_WORD)) & 1 == 1


@inlined
def score_line(
    scoring: Scoring, contract: int, traits: Floats
) -> tuple[float, float, float, float]:
    """Return how a contract scores an impression with these traits.

    The four values are the score at quality 0, its slope in the quality, the score off target, and
    the weight on target.
    """
    prices = scoring.prices
    terms = scoring.contracts[contract]
    count = len(scoring.contracts)
    intercept = prices[DELIVERY * count + contract]
    slope = prices[QUALITY * count + contract]
    off_target_score = prices[OFF_TARGET * count + contract]
    weight = terms.weight
    for index in range(terms.first_lane, terms.stop_lane):
        lane = scoring.lanes[scoring.priced[index]]
        first, factor = locate(lane, traits)
        price = prices[first + contract] * factor
        if lane.kind == DELIVERY:
            intercept += price
            if factor and len(scoring.group_weights):
                weight = min(weight, scoring.group_weights[first + contract])
        elif lane.kind == QUALITY:
            slope += price
        elif lane.kind == OFF_TARGET:
            off_target_score += price
    if may_go_off_target(scoring, contract, traits):
        off_target_score = intercept + off_target_score - slope * terms.penalty
    else:
        off_target_score = -np.inf
    return intercept, slope, off_target_score, weight


@subroutine
def price_of_amount(scoring: Scoring, contract: int, traits: Floats) -> float:
    """Return what a unit of the impression's amount adds to the contract's score."""
    terms = scoring.contracts[contract]
    price = terms.amount_price
    for index in range(terms.first_lane, terms.stop_lane):
        lane = scoring.lanes[scoring.priced[index]]
        if lane.kind == AMOUNT:
            first, factor = locate(lane, traits)
            price += scoring.prices[first + contract] * factor
    return price


@inlined
def amount_score(
    scoring: Scoring, contract: int, traits: Floats, amounts: Floats, at: int
) -> float:
    """Return what the amount at this place adds to the contract's score, or 0 without amounts."""
    return price_of_amount(scoring, contract, traits) * amounts[at] if len(amounts) else 0.0


@subroutine
def offer_for(scoring: Scoring, curve_starts: Ints, curve: int, traits: Floats) -> Offer:
    prices = scoring.prices
    groups = np.uint64(0)
    revenue_price = prices[REVENUE]
    sold_price = prices[SOLD]
    for index in range(len(scoring.lanes)):
        lane = scoring.lanes[index]
        if lane.kind < 0:
            place, factor = locate(lane, traits)
            if lane.kind == REVENUE:
                revenue_price += prices[place] * factor
                steps = 1.0 if lane.stride else _FACTOR_STEPS
                groups = mix_hash(groups, signed(steps * traits[lane.trait]))
            else:
                sold_price += prices[place] * factor
    first = curve_starts[curve]
    last = curve_starts[curve + 1] - 1
    stride = 1
    while 4 * stride <= last - first:
        stride *= 4
    return Offer(first, last, stride, revenue_price, sold_price, 1 / abs(revenue_price), groups)
