"""The actions that can be best while each price stays within a radius, as an LP's columns.

A row that has only one such action is *closed*, and adds to the fixed totals. An *open* row starts
at its best action, and has a *move* to each of its other options and knots.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints, Records, spans
from cvxyield.compiler import inlined, kernel, record, signed
from cvxyield.pricing.goals import amount_at
from cvxyield.pricing.passes.blocks import Blocks
from cvxyield.pricing.passes.parallel import map_row_ranges
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.sums import Sums, add_delivery, add_sales
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import (
    Knots,
    Offer,
    Pricing,
    Scoring,
    may_go_off_target,
    offer_for,
    price_of_amount,
    score_line,
)
from cvxyield.pricing.selling import knot_range
from cvxyield.pricing.ties.effects import delivery_effects, sale_effects

# An option of a block: the line of its score in the quality, and the line of how far the radii can
# move that score. The contract after the last is to discard.
_OPTION = record(
    contract=np.int64,
    intercept=float,
    slope=float,
    amount_price=float,
    margin=float,
    margin_slope=float,
    amount_margin=float,
)
# An open row is best offered at `knot`, and may be at `low` to `high`. Its options end at `stop`,
# the best first.
OPEN_ROW = record(
    block=np.int64, weight=float, knot=np.int64, low=np.int64, high=np.int64, stop=np.int64
)
_OPEN_OPTION = record(contract=np.int64, quality=float, off_target=float, amount=float)
_ROWS, _OPTIONS, _MOVES = range(3)


class Moves(NamedTuple):
    """The attainable totals are `start + effects @ z`, for any z >= 0 with `usage @ z <= limits`.

    Besides its effect on the totals, each move costs its entry of `charges`.
    """

    start: Floats
    effects: Any
    usage: Any
    limits: Floats
    charges: Floats
    # Whether the parts that solve it are themselves the plan, and not only its prices.
    is_allocation: bool = False

    @property
    def size(self) -> int:
        return int(self.effects.shape[1])

    @classmethod
    def joined(cls, parts: Sequence[Moves]) -> Moves:
        starts, effects, usages, limits, charges, _ = zip(*parts, strict=True)
        return cls(
            np.sum(starts, axis=0),
            sp.hstack(effects, format="csc"),
            sp.block_diag(usages, format="csc"),
            np.concatenate(limits),
            np.concatenate(charges),
        )


class _Listing(NamedTuple):
    """The open rows of a range with their options, and the totals of its closed rows.

    `counts` are of the open rows, their options and their moves. Counting goes on after the arrays
    are full.
    """

    rows: Records
    options: Records
    counts: Ints
    closed: Sums


def moves_near(sample: Sample, prices: Floats, radii: Floats, most: int) -> Moves | None:
    """Return the moves within `radii` of the prices, or None if there are more than `most`.

    `radii` are laid out like the prices.
    """
    parts = sample.each(_moves_of_part, prices, radii, most)
    found = [part for part in parts if part is not None]
    if len(found) == len(parts) and sum(part.size for part in found) <= most:
        return Moves.joined(found)
    return None


def _moves_of_part(sample: Sample, prices: Floats, radii: Floats, most: int) -> Moves | None:
    blocks = sample.blocks
    layout = sample.layout
    even = np.ones((2, sample.layout.contracts))
    pricing = sample.pricing(Rule(prices, 0.0, even))
    # A negative penalty makes the margins of quality and of delivery add up off target.
    margins = Scoring.of(layout, radii, -sample.penalties, even, None)

    def part(block: int, first: int, last: int) -> _Listing:
        found = _Listing(
            np.empty(most, OPEN_ROW),
            np.empty(2 * most, _OPEN_OPTION),
            np.zeros(3, np.int64),
            Sums.of(1, layout.size),
        )
        scratch = (
            np.zeros(layout.contracts + 1, _OPTION),
            np.zeros(layout.contracts + 1, _OPEN_OPTION),
        )
        _list_rows(
            blocks,
            block,
            first,
            last,
            pricing,
            margins,
            layout.trait_sizes(blocks.traits),
            *scratch,
            found,
        )
        return found

    listings = map_row_ranges(blocks, part, is_heavy=True)
    if sum(found.counts[_MOVES] for found in listings) > most:
        return None
    return Moves.joined([_as_moves(sample, found) for found in listings])


def _as_moves(sample: Sample, found: _Listing) -> Moves:
    layout = sample.layout
    traits = sample.blocks.traits
    rows = found.rows[: found.counts[_ROWS]]
    options = found.options[: found.counts[_OPTIONS]]
    owners = np.repeat(np.arange(len(rows)), np.diff(rows["stop"], prepend=0))
    mass = rows["weight"][owners] * (options["contract"] < layout.contracts)
    contracts = options["contract"].clip(max=layout.contracts - 1)
    sums = [mass * options[kind] for kind in ("quality", "off_target", "amount")]
    given = delivery_effects(layout, traits, rows["block"][owners], contracts, mass, *sums)

    def sales(at: Ints, sold: Floats, revenue: Floats) -> Any:
        return sale_effects(
            layout,
            traits,
            rows["block"][at],
            rows["weight"][at] * sold,
            rows["weight"][at] * revenue,
        )

    moves = moves_of_rows(rows, sample.knots, given, sales)
    return moves._replace(start=found.closed.values + moves.start)


def moves_of_rows(
    rows: Records, knots: Knots, given: Any, sales: Callable[[Ints, Floats, Floats], Any]
) -> Moves:
    """Return the moves of these open rows.

    `given` has a column for each of the rows' options: what the whole row would add there.

    `sales` gives such columns for some rows, from what each sells and earns.
    """
    count = len(rows)
    bests = np.r_[0, rows["stop"]][:-1]
    owners = np.repeat(np.arange(count), rows["stop"] - bests)
    unsold = 1 - knots.acceptance[rows["knot"]]
    delivered = given[:, bests] @ unsold
    best_sales = sales(np.arange(count), 1 - unsold, knots.revenue[rows["knot"]])
    start = delivered + best_sales.sum(axis=1)

    others = np.delete(np.arange(len(owners)), bests)
    to_option = given[:, others] - given[:, bests[owners[others]]]

    widths = rows["high"] - rows["low"] + 1
    offered = np.repeat(np.arange(count), widths)
    targets = spans(rows["low"], widths)
    offered, targets = (each[targets != rows["knot"][offered]] for each in (offered, targets))
    more_sold, more_revenue = (
        side[targets] - side[rows["knot"][offered]] for side in (knots.acceptance, knots.revenue)
    )
    gained = sales(offered, more_sold, more_revenue)
    displaced = given[:, bests[offered]] @ sp.diags_array(more_sold)
    to_knot = gained - displaced

    # A row is offered once. Its other options share what is unsold:
    # sum(z_option) + sum(more_sold z_knot) <= unsold.
    def by_row(at: Ints, values: Any) -> Any:
        return sp.csr_array((values * np.ones(len(at)), (at, np.arange(len(at)))), (count, len(at)))

    once = sp.hstack([by_row(owners[others], 0.0), by_row(offered, 1.0)], format="csr")[widths > 1]
    shared = sp.hstack([by_row(owners[others], 1.0), by_row(offered, more_sold)], format="csr")
    shared = (sp.diags_array(1 / unsold.clip(1e-9)) @ shared)[np.unique(owners[others])]
    effects = sp.hstack([to_option, to_knot], format="csc")
    usage = sp.vstack([once, shared])
    return Moves(start, effects, usage, np.ones(usage.shape[0]), np.zeros(effects.shape[1]))


@kernel
def _list_rows(
    blocks: Blocks,
    block: int,
    first: int,
    last: int,
    pricing: Pricing,
    margins: Scoring,
    sizes: Floats,
    options: Records,
    near: Records,
    found: _Listing,
) -> None:
    """List the rows that have several near actions, and add the others to the closed totals.

    An option is near if its highest score reaches the best one's lowest.

    `sizes` are the traits without signs.
    """
    scoring = pricing.scoring
    knots = pricing.knots
    contracts = len(pricing.scoring.contracts)
    while first < last:
        stop = min(last, blocks.bounds[block + 1])
        head = blocks.heads[block]
        traits = blocks.traits[block]
        targets = blocks.contracts[head.first_member : head.stop_member]
        count = _price_options(scoring, margins, targets, traits, sizes[block], options)
        for at in range(len(targets) if len(blocks.amounts) else 0):
            options[at].amount_price = price_of_amount(scoring, signed(targets[at]), traits)
            options[at].amount_margin = price_of_amount(margins, signed(targets[at]), sizes[block])
        offer = offer_for(scoring, pricing.curve_starts, head.curve, traits)
        leeway = offer_for(margins, pricing.curve_starts, head.curve, traits)
        alike = 0.0
        # Rows with no contract near on target are all alike: they are summed, and handled as one
        # last row.
        for row in range(first, stop + 1):
            skipped = len(targets) if row == stop else 0
            weight = alike if row == stop else blocks.weights[row]
            start = blocks.starts[row]
            best = skipped
            cost = -np.inf
            lowest = -np.inf
            highest = -np.inf
            for at in range(skipped, count):
                quality, amount = _entry(blocks, start + at, at < len(targets))
                score, margin = _score(options[at], quality, amount)
                if score > cost:
                    best = at
                    cost = score
                lowest = max(lowest, score - margin)
                highest = max(highest, score + margin)
            listed = signed(0)
            on_target = False
            for turn in range(skipped - 1, count):
                at = best if turn < skipped else turn
                quality, amount = _entry(blocks, start + at, at < len(targets))
                score, margin = _score(options[at], quality, amount)
                if turn < skipped or (at != best and score + margin >= lowest):
                    contract = options[at].contract
                    entry = near[listed]
                    entry.contract = contract
                    entry.quality = quality
                    entry.off_target = 0.0
                    entry.amount = amount
                    if at >= len(targets) and contract < contracts:
                        entry.quality = -scoring.contracts[contract].penalty
                        entry.off_target = 1.0
                    listed = listed + 1
                    on_target = on_target or at < len(targets)
            if row < stop and not on_target:
                alike += weight
                continue
            if weight == 0:
                continue
            knot, low, high = knots_near(knots, offer, leeway, cost, lowest, highest)
            if listed > 1 or low < high:
                _open(found, block, weight, knot, low, high, near, listed)
            else:
                _close(found.closed, scoring, traits, weight, knots[knot], near[0])
        first = stop
        block = block + 1


@inlined
def knots_near(
    knots: Records, offer: Offer, leeway: Offer, cost: float, lowest: float, highest: float
) -> tuple[int, int, int]:
    """Return the best knot at this cost, and the first and last knot for a cost in the range.

    `leeway` has how far the exchange's prices may move.
    """
    # The price of revenue moves the worth of a step by its slope, which at the best knot is about
    # this.
    slope = min(abs(cost - offer.sold_price) * offer.per_revenue, abs(knots[offer.first].slope))
    width = 0.5 * (highest - lowest) + leeway.sold_price + leeway.revenue_price * slope
    knot = knot_range(knots, offer, cost, 0.0)[0]
    low, high = knot_range(knots, offer, 0.5 * (highest + lowest), width)
    return knot, min(low, knot), max(high, knot)


@inlined
def _price_options(
    scoring: Scoring,
    margins: Scoring,
    targets: Ints,
    traits: Floats,
    sizes: Floats,
    options: Records,
) -> int:
    """List the targets, then discarding, then each contract that can match it off target.

    Returns how many options there are.
    """
    contracts = len(scoring.contracts)
    for at in range(len(targets)):
        option = options[at]
        contract = signed(targets[at])
        option.contract = contract
        option.intercept, option.slope, _, _ = score_line(scoring, contract, traits)
        option.margin, option.margin_slope, _, _ = score_line(margins, contract, sizes)
    _set_flat(options[len(targets)], contracts, 0.0, 0.0)
    count = len(targets) + 1
    slot = 0
    for contract in range(contracts):
        if slot < len(targets) and targets[slot] == contract:
            slot += 1
        elif may_go_off_target(scoring, contract, traits):
            score = score_line(scoring, contract, traits)[2]
            margin = score_line(margins, contract, sizes)[2]
            if score + margin >= 0:
                _set_flat(options[count], contract, score, margin)
                count += 1
    return count


@inlined
def _set_flat(option: Records, contract: int, score: float, margin: float) -> None:
    option.contract = contract
    option.intercept = score
    option.slope = 0.0
    option.margin = margin
    option.margin_slope = 0.0


@inlined
def _entry(blocks: Blocks, entry: int, is_on_target: bool) -> tuple[float, float]:
    """The quality and the amount that an option's score depends on."""
    if not is_on_target:
        return 0.0, 0.0
    return blocks.qualities[entry], amount_at(blocks.amounts, entry)


@inlined
def _score(option: Records, quality: float, amount: float) -> tuple[float, float]:
    score = option.intercept + option.slope * quality + option.amount_price * amount
    margin = option.margin + option.margin_slope * abs(quality) + option.amount_margin * amount
    return score, margin


@inlined
def _open(
    found: _Listing,
    block: int,
    weight: float,
    knot: int,
    low: int,
    high: int,
    near: Records,
    listed: int,
) -> None:
    rows = found.counts[_ROWS]
    options = found.counts[_OPTIONS]
    found.counts[_ROWS] = rows + 1
    found.counts[_OPTIONS] = options + listed
    found.counts[_MOVES] += listed - 1 + high - low
    if rows < len(found.rows) and options + listed <= len(found.options):
        row = found.rows[rows]
        row.block = block
        row.weight = weight
        row.knot = knot
        row.low = low
        row.high = high
        row.stop = options + listed
        for at in range(listed):
            entry = found.options[options + at]
            entry.contract = near[at].contract
            entry.quality = near[at].quality
            entry.off_target = near[at].off_target
            entry.amount = near[at].amount


@inlined
def _close(
    totals: Sums, scoring: Scoring, traits: Floats, weight: float, knot: Records, option: Records
) -> None:
    contracts = len(scoring.contracts)
    row = signed(0)
    mass = weight * (1 - knot.acceptance)
    add_sales(totals, row, scoring.lanes, traits, weight * knot.acceptance, weight * knot.revenue)
    if option.contract < contracts:
        quality = mass * option.quality
        off_target = mass * option.off_target
        add_delivery(
            totals,
            row,
            scoring.lanes,
            traits,
            contracts,
            option.contract,
            mass,
            quality,
            off_target,
            mass * option.amount,
        )
