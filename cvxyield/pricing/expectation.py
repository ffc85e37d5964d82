"""What the online decision does on average: its exact totals, and each row's chances."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints, Records, offsets
from cvxyield.compiler import inlined, kernel, signed, subroutine
from cvxyield.pricing.choice import new_split, ramp_width, share_pool, share_top, tie_key
from cvxyield.pricing.goals import amount_at
from cvxyield.pricing.passes.blocks import Blocks
from cvxyield.pricing.passes.parallel import map_row_ranges
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.sums import Sums, add, add_delivery, add_sales, square
from cvxyield.pricing.rule import Rule, TieTable, find_tie
from cvxyield.pricing.scores import Pricing, Scoring, offer_for
from cvxyield.pricing.selling import knot_range, sale


class _Row(NamedTuple):
    """The chances of one row: by option, and the options that have any."""

    chances: Floats
    options: Ints
    # How many options there are, and the row's sale probability and revenue.
    size: Ints
    sales: Floats


class _Listed(NamedTuple):
    """The rows' chances end to end, if they are wanted. `widths` go on where the lists are full."""

    widths: Ints
    contracts: Ints
    chances: Floats
    sold: Floats


def expected_totals(
    sample: Sample, rule: Rule, open_contracts: Bools | None = None, *, forced: bool = False
) -> Floats:
    """Return the rule's expected totals when only the `open_contracts` take impressions.

    By default all are open. If `forced`, every impression must go to an open contract.
    """
    contracts = sample.layout.contracts
    is_open = np.ones(contracts, dtype=bool) if open_contracts is None else open_contracts
    allowed = np.r_[is_open, not forced]
    masks = np.array([allowed if forced else np.ones_like(allowed), allowed])
    pricing = sample.pricing(rule)

    def part(block: int, first: int, last: int) -> Floats:
        return _run(sample.blocks, block, first, last, pricing, rule.ties, masks, _listed(0, 0))

    return np.sum(map_row_ranges(sample.blocks, part), axis=0)


def row_chances(blocks: Blocks, pricing: Pricing, ties: TieTable) -> tuple[Any, Floats]:
    """Return each row's chance of ending with each contract (sparse), and of being sold."""
    contracts = len(pricing.scoring.contracts)
    masks = np.ones((2, contracts + 1), dtype=bool)

    def part(block: int, first: int, last: int) -> _Listed:
        listed = _listed(last - first, 2 * (last - first))
        _run(blocks, block, first, last, pricing, ties, masks, listed)
        needed = listed.widths.sum()
        if needed > len(listed.chances):
            listed = _listed(last - first, needed)
            _run(blocks, block, first, last, pricing, ties, masks, listed)
        return listed._replace(contracts=listed.contracts[:needed], chances=listed.chances[:needed])

    whole = _Listed(*map(np.concatenate, zip(*map_row_ranges(blocks, part), strict=True)))
    entries = whole.chances, whole.contracts, offsets(whole.widths)
    return sp.csr_array(entries, (len(whole.sold), contracts)).sorted_indices(), whole.sold


def _listed(rows: int, room: int) -> _Listed:
    return _Listed(
        np.zeros(rows, np.int64), np.empty(room, np.int32), np.empty(room), np.zeros(rows)
    )


def _run(
    blocks: Blocks,
    block: int,
    first: int,
    last: int,
    pricing: Pricing,
    ties: TieTable,
    masks: Bools,
    listed: _Listed,
) -> Floats:
    contracts = len(pricing.scoring.contracts)
    totals = Sums.of(1, len(pricing.scoring.prices))
    splits = new_split(contracts), new_split(contracts), new_split(contracts)
    row = _Row(
        np.zeros(contracts), np.zeros(contracts, np.int64), np.zeros(1, np.int64), np.zeros(2)
    )
    _expect(blocks, block, first, last, pricing, ties, masks, splits, row, totals, listed)
    return totals.values


@kernel
def _expect(
    blocks: Blocks,
    block: int,
    first: int,
    last: int,
    pricing: Pricing,
    ties: TieTable,
    masks: Bools,
    splits: tuple[Records, Records, Records],
    found: _Row,
    totals: Sums,
    listed: _Listed,
) -> None:
    """Add up what `kernel.choose` does on average in these rows.

    The first try is under `masks[0]`. A second try places the mass that met a full contract.
    """
    scoring = pricing.scoring
    knots = pricing.knots
    top, first_pool, second_pool = splits
    is_open = masks[1]
    may_sell = masks[1, -1]
    first_row = first
    place = 0
    while first < last:
        stop = min(last, blocks.bounds[block + 1])
        head = blocks.heads[block]
        traits = blocks.traits[block]
        targets = blocks.contracts[head.first_member : head.stop_member]
        offer = offer_for(scoring, pricing.curve_starts, head.curve, traits)
        pools = (
            share_pool(pricing, targets, traits, masks[0], first_pool),
            share_pool(pricing, targets, traits, is_open, second_pool),
        )
        for row in range(first, stop):
            entries = slice(blocks.starts[row], blocks.starts[row + 1])
            qualities = blocks.qualities[entries]
            amounts = blocks.amounts[entries]
            mass = 1.0
            for attempt in range(2):
                pool = second_pool if attempt else first_pool
                pooled, pool_value = pools[attempt]
                recipients, cost = share_top(
                    pricing,
                    offer,
                    may_sell,
                    targets,
                    qualities,
                    amounts,
                    traits,
                    masks[attempt],
                    pool_value,
                    top,
                )
                ramp = ramp_width(pricing.temperature, top, recipients)
                low, high = knot_range(knots, offer, cost, ramp)
                tie = -1
                sold = 0.0
                revenue = 0.0
                if may_sell:
                    sold, revenue, _ = sale(knots, offer, low, high, cost, ramp)
                if may_sell and not attempt:
                    key = tie_key(offer.groups, targets, top, recipients, pool, pooled, low, high)
                    tie = find_tie(ties, key)
                kept = mass if tie < 0 else mass * ties.keep[tie]
                refused = 0.0
                for recipient in range(recipients):
                    slot = top[recipient].option
                    part = kept * top[recipient].part
                    if slot < len(targets):
                        refused += _give(found, is_open, signed(targets[slot]), part, sold, revenue)
                    for member in range(pooled * (slot == len(targets))):
                        option = pool[member].option
                        within = pool[member].part
                        refused += _give(found, is_open, option, part * within, sold, revenue)
                if tie >= 0:
                    refused += _give_by_table(found, is_open, knots, ties, tie, mass - kept)
                mass = refused
                if mass == 0:
                    break
            _count(scoring, targets, qualities, amounts, traits, found, blocks.weights[row], totals)
            if len(listed.widths):
                place = _list(found, listed, row - first_row, place)
            _clear(found)
        first = stop
        block = block + 1


@subroutine
def _give(
    found: _Row, is_open: Bools, option: int, mass: float, sold: float, revenue: float
) -> float:
    """Note one action. Returns the mass that is refused because the contract is full."""
    if not is_open[option]:
        return mass
    found.sales[0] += mass * sold
    found.sales[1] += mass * revenue
    chance = mass * (1 - sold)
    if option < len(found.chances) and chance > 0:
        if found.chances[option] == 0:
            found.options[found.size[0]] = option
            found.size[0] += 1
        found.chances[option] += chance
    return 0.0


@inlined
def _give_by_table(
    found: _Row, is_open: Bools, knots: Records, ties: TieTable, tie: int, mass: float
) -> float:
    sold = 0.0
    revenue = 0.0
    refused = 0.0
    for place in range(ties.knot_starts[tie], ties.knot_starts[tie + 1]):
        sold += ties.knot_parts[place] * knots[ties.knots[place]].acceptance
        revenue += ties.knot_parts[place] * knots[ties.knots[place]].revenue
    for place in range(ties.option_starts[tie], ties.option_starts[tie + 1]):
        part = mass * ties.option_parts[place]
        refused += _give(found, is_open, ties.options[place], part, sold, revenue)
    return refused


@subroutine
def _count(
    scoring: Scoring,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
    found: _Row,
    weight: float,
    totals: Sums,
) -> None:
    only = signed(0)
    contracts = len(scoring.contracts)
    add_sales(totals, only, scoring.lanes, traits, weight * found.sales[0], weight * found.sales[1])
    for contract in found.options[: found.size[0]]:
        chance = found.chances[contract]
        mass = weight * chance
        quality = -scoring.contracts[contract].penalty
        off_target = mass
        amount = 0.0
        for slot in range(len(targets)):
            if targets[slot] == contract:
                quality = qualities[slot]
                off_target = 0.0
                amount = amount_at(amounts, slot)
        add_delivery(
            totals,
            only,
            scoring.lanes,
            traits,
            contracts,
            contract,
            mass,
            mass * quality,
            off_target,
            mass * amount,
        )
        if scoring.is_regularized and not off_target:
            squared = weight * square(scoring, contract, chance)
            add(totals, only, scoring.first_square + contract, squared)


@inlined
def _list(found: _Row, listed: _Listed, row: int, place: int) -> int:
    listed.widths[row] = found.size[0]
    listed.sold[row] = found.sales[0]
    for contract in found.options[: found.size[0]]:
        if place < len(listed.chances):
            listed.contracts[place] = contract
            listed.chances[place] = found.chances[contract]
        place += 1
    return place


@inlined
def _clear(found: _Row) -> None:
    for contract in found.options[: found.size[0]]:
        found.chances[contract] = 0.0
    found.size[0] = 0
    found.sales[0] = found.sales[1] = 0.0
