"""One pass over the scenarios: the smoothed dual's value, gradient, Hessian and ties.

The gradient is the totals. Each block is priced once. Its rows then cost in proportion to the
qualities that they store.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints, Records
from cvxyield.compiler import inlined, kernel, record, signed, subroutine, unsigned
from cvxyield.pricing.choice import (
    RAMP,
    enter,
    head_start,
    new_split,
    ramp_width,
    share_out,
    share_pool,
    share_stiffly,
    tie_key,
)
from cvxyield.pricing.filling import as_split
from cvxyield.pricing.goals import amount_at
from cvxyield.pricing.passes.blocks import Blocks, entry_score
from cvxyield.pricing.passes.curvature import LARGE_POOL, Curvature, add_impression, add_pool
from cvxyield.pricing.passes.parallel import map_row_ranges
from cvxyield.pricing.passes.sums import (
    Sums,
    add,
    add_delivery,
    add_priced_delivery,
    add_sales,
    square,
)
from cvxyield.pricing.scores import Pricing, Scoring, offer_for, price_of_amount, score_line
from cvxyield.pricing.selling import knot_range, sale

# How `tied_options` marks an option.
ON = 1
OFF = 2
# An option of the block, the pool last: its score's line, its weight, the lead with which it wins
# outright and the ramp then, and the sums of what it has won.
_SLOT = record(
    intercept=float,
    slope=float,
    amount_price=float,
    weight=float,
    lead=float,
    ramp=float,
    mass=float,
    quality=float,
    amount=float,
    square=float,
)
_ENTRY = record(quality=float, amount=float)
_TIE = record(row=np.int64, key=np.uint64, weight=float, low=np.int64, high=np.int64)
# `tied` is the mass that is split between options, and `contested` the mass that the pool does not
# win outright.
_COUNTS = record(value=float, tied=float, contested=float, ties=np.int64)
_FIRST_ROOM = 2**16
# With a feature for each contract, totals by owner fill this much, and each overflow would cost a
# pass.
_ROOM_BY_OWNER = 2**20
# The blocks sampled for large pools, once all of them would cost more than this many entries of the
# Hessian.
_SAMPLED_BLOCKS = 1500
_MOST_POOL_PAIRS = 3e7
_NOWHERE = np.zeros(0, np.int64)


class Sweep(NamedTuple):
    value: float
    totals: Floats
    # An array, or a sparse one if it is large.
    hessian: Any
    # The part of the contested mass that is split between options, not won outright.
    tied: float


class _Scratch(NamedTuple):
    top: Records
    pool: Records
    slots: Records
    everyone: Bools
    # The entries of one row, by slot and by recipient.
    by_slot: Records
    by_recipient: Records


class _Results(NamedTuple):
    """What a pass finds in one range of rows. A field that is empty is not wanted.

    `totals` has a row for each of the blocks' `owners`, or else one.
    """

    counts: Records
    totals: Sums
    owners: Ints
    ties: Records
    options: Sums
    # Whether totals count even where they have no price.
    is_complete: bool


def sweep(blocks: Blocks, pricing: Pricing, moving: Ints | None = None, entries: int = 0) -> Sweep:
    """Return the smoothed dual's value, totals and Hessian at this pricing.

    The Hessian covers the prices listed in `moving`, in that order, and is expected to have about
    `entries` entries.

    With `moving`, a total whose price is 0 and stays so may be left out.
    """
    parts = _run(blocks, pricing, moving=moving, room=max(_FIRST_ROOM, 1 << entries.bit_length()))
    value, tied, contested = (
        sum(float(part[0].counts[0][name]) for part in parts)
        for name in ("value", "tied", "contested")
    )
    half = _summed([half for _, half in parts])
    totals = _summed([found.totals.values for found, _ in parts])
    return Sweep(value, totals, half + half.T, tied / (contested or 1.0))


def totals_by_owner(blocks: Blocks, pricing: Pricing, owners: Ints) -> Any:
    """Return a sparse row of totals for each owner of blocks."""
    parts = _run(blocks, pricing, owners=owners, room=_ROOM_BY_OWNER)
    return sp.csr_array(_summed([found.totals.matrix() for found, _ in parts]))


def tied_rows(blocks: Blocks, pricing: Pricing) -> Records:
    """Return the rows that tie, with their keys and knots.

    In a block, one row stands for all that the pool wins outright.
    """
    parts = _run(blocks, pricing, ties=True)
    return np.concatenate([found.ties[: found.counts[0]["ties"]] for found, _ in parts])


def tied_options(blocks: Blocks, pricing: Pricing) -> Any:
    """Return a sparse matrix of rows by options, with `ON` or `OFF` for each option that ties.

    The last option is to discard.
    """
    parts = _run(blocks, pricing, ties=True, options=True)
    return sp.csr_array(_summed([found.options.matrix() for found, _ in parts]))


def _summed(matrices: list[Any]) -> Any:
    return sum(matrices[1:], matrices[0])


def _run(
    blocks: Blocks,
    pricing: Pricing,
    *,
    moving: Ints | None = None,
    owners: Ints = _NOWHERE,
    ties: bool = False,
    options: bool = False,
    room: int = _FIRST_ROOM,
) -> list[tuple[_Results, Any]]:
    """Return the results and half of the Hessian for each range of rows."""
    size = len(pricing.scoring.prices)
    contracts = len(pricing.scoring.contracts)
    count = 0 if moving is None else len(moving)
    indices = np.full(size, -1)
    heights = int(owners.max(initial=0)) + 1
    if moving is not None:
        indices[moving] = np.arange(count)

    pool_size = len(pricing.contenders)
    samples = 0.0
    if pool_size > LARGE_POOL and len(blocks.heads) * pool_size**2 > _MOST_POOL_PAIRS:
        samples = float(_SAMPLED_BLOCKS)

    def attempt(block: int, first: int, last: int, room: int) -> tuple[_Results, Any] | None:
        splits = (new_split(contracts), new_split(contracts))
        slots = np.zeros(contracts + 1, _SLOT)
        everyone = np.ones(contracts + 1, dtype=bool)
        scratch = _Scratch(*splits, slots, everyone, *np.zeros((2, contracts + 1), _ENTRY))
        found = _Results(
            np.zeros(1, _COUNTS),
            Sums.of(heights, size, room if len(owners) else None),
            owners,
            np.empty((last - first) * ties, _TIE),
            Sums.of(len(blocks.weights) * options, contracts + 1, room),
            moving is None,
        )
        curvature = Curvature.of(indices, Sums.of(count, count, room), samples)
        _sweep_rows(blocks, block, first, last, pricing, scratch, found, curvature)
        if any(sums.has_overflowed for sums in (found.totals, found.options, curvature.half)):
            return None
        return found, curvature.half.matrix()

    def part(block: int, first: int, last: int) -> tuple[_Results, Any]:
        # Not by recursion: a closure that refers to itself would keep the blocks in memory after
        # the pass.
        tried = room
        while (result := attempt(block, first, last, tried)) is None:
            tried *= 4
        return result

    return map_row_ranges(blocks, part, is_heavy=count > 200 or size > 10_000)


@kernel
def _sweep_rows(
    blocks: Blocks,
    block: int,
    first: int,
    last: int,
    pricing: Pricing,
    scratch: _Scratch,
    found: _Results,
    curvature: Curvature,
) -> None:
    top, pool, slots, everyone, by_slot, by_recipient = scratch
    scoring = pricing.scoring
    temperature = pricing.temperature
    knots = pricing.knots
    counts = found.counts[0]
    curved = curvature.half.width > 0
    is_short = len(blocks.slots) > 0
    has_amounts = len(blocks.amounts) > 0
    is_stiff = scoring.is_regularized
    lists_ties = len(found.ties) > 0
    due = 0.5
    while first < last:
        stop = min(last, blocks.bounds[block + 1])
        head = blocks.heads[block]
        traits = blocks.traits[block]
        members = blocks.contracts[head.first_member : head.stop_member]
        targets = blocks.contracts[head.first_listed : head.stop_listed]
        offer = offer_for(scoring, pricing.curve_starts, head.curve, traits)
        width = len(targets)
        _price_slots(pricing, targets, traits, top, slots)
        for at in range(width * has_amounts):
            slots[at].amount_price = price_of_amount(scoring, signed(targets[at]), traits)
        pooled = signed(0)
        pool_value = -np.inf
        if stop > first + 1 or is_stiff or not _beats_any_pool(pricing, blocks, first, slots):
            pooled, pool_value = share_pool(pricing, members, traits, everyone, pool)
        value = 0.0
        idle = 0.0
        idle_row = -1
        all_sold = 0.0
        all_revenue = 0.0
        tied = 0.0
        contested = 0.0
        # Rows that the pool wins outright are all alike: they are summed, and handled as one last
        # row.
        for step in range(first, stop + 1):
            row = step
            winner = width
            cost = pool_value
            second = -np.inf
            quality = amount = surplus = 0.0
            recipients = signed(1)
            if step < stop:
                weight = blocks.weights[row]
                start = unsigned(blocks.starts[row])
                entries = unsigned(blocks.starts[row + 1] - blocks.starts[row])
                best = entries
                for entry in range(entries):
                    slot = slots[unsigned(blocks.slots[start + entry]) if is_short else entry]
                    score = entry_score(slot, blocks, start + entry)
                    second = max(second, min(cost, score))
                    best = entry if score > cost else best
                    cost = max(cost, score)
                if best < entries:
                    winner = signed(blocks.slots[start + best]) if is_short else signed(best)
                    quality = blocks.qualities[start + best]
                    amount = amount_at(blocks.amounts, start + best)
                # Under a regulariser every on-target winner is shared, and otherwise a close one.
                is_shared = winner < width if is_stiff else cost - second < slots[winner].lead
                if is_shared:
                    recipients = signed(0)
                    floor = pool_value if is_stiff else cost - slots[winner].lead
                    for entry in range(entries):
                        at = signed(blocks.slots[start + entry]) if is_short else signed(entry)
                        by_slot[at].quality = blocks.qualities[start + entry]
                        by_slot[at].amount = amount_at(blocks.amounts, start + entry)
                        score = entry_score(slots[at], blocks, start + entry)
                        enter(top[recipients], at, score, slots[at].weight)
                        recipients += score >= floor
                    if is_stiff:
                        recipients, cost, surplus = share_stiffly(
                            pricing, offer, True, targets, top, recipients, pool_value
                        )
                        ramp = RAMP * temperature
                    else:
                        enter(top[recipients], width, pool_value, 1.0)
                        recipients, cost = share_out(top, recipients + 1, temperature)
                        ramp = ramp_width(temperature, top, recipients)
                        tied = tied + weight
                    for recipient in range(recipients):
                        by_recipient[recipient].quality = by_slot[top[recipient].option].quality
                        by_recipient[recipient].amount = by_slot[top[recipient].option].amount
                    winner = signed(-1)
                elif winner == width:
                    idle = idle + weight
                    idle_row = row
                    continue
                contested += weight
            elif idle_row < 0:
                break
            else:
                weight = idle
                row = idle_row
            if winner >= 0:
                cost = cost + 0.5 * (temperature - slots[winner].lead)
                ramp = slots[winner].ramp
                top[0].option = winner
                top[0].part = 1.0
                top[0].weight = slots[winner].weight
                by_recipient[0].quality = quality
                by_recipient[0].amount = amount
            low, high = knot_range(knots, offer, cost, ramp)
            sold, revenue, worth = sale(knots, offer, low, high, cost, ramp)
            value += weight * (worth + surplus)
            all_sold += weight * sold
            all_revenue += weight * revenue
            for recipient in range(recipients):
                slot = slots[unsigned(top[recipient].option)]
                mass = weight * (1 - sold) * top[recipient].part
                slot.mass += mass
                slot.quality += mass * by_recipient[recipient].quality
                slot.amount += mass * by_recipient[recipient].amount
                if is_stiff and top[recipient].option < width:
                    chance = (1 - sold) * top[recipient].part
                    slot.square += weight * square(scoring, targets[top[recipient].option], chance)
            if curved and (recipients > 1 or high > low):
                per_split = weight * (1 - sold) / temperature if recipients > 1 else 0.0
                per_step = weight / (2 * ramp)
                if is_stiff and winner < 0:
                    of_ramp, of_split = as_split(knots, low, high, ramp, top, recipients, width)
                    per_step *= of_ramp
                    per_split = weight * of_split if recipients > 1 else 0.0
                add_impression(
                    curvature,
                    scoring,
                    knots,
                    offer,
                    traits,
                    targets,
                    by_recipient,
                    top,
                    recipients,
                    low,
                    high,
                    per_step,
                    per_split,
                )
            key = np.uint64(0)
            if lists_ties:
                key = tie_key(offer.groups, targets, top, recipients, pool, pooled, low, high)
            if key:
                tie = found.ties[counts.ties]
                tie.row = row
                tie.key = key
                tie.weight = weight
                tie.low = low
                tie.high = high
                counts.ties += 1
                if found.options.height:
                    _mark_options(found.options, row, targets, top, recipients, pool, pooled)
        counts.value += value
        counts.tied += tied
        counts.contested += contested
        owner = found.owners[block] if len(found.owners) else 0
        add_sales(found.totals, owner, scoring.lanes, traits, all_sold, all_revenue)
        _add_deliveries(found, owner, scoring, traits, targets, slots, pool, pooled)
        for at in range(width * is_stiff):
            add(found.totals, owner, scoring.first_square + targets[at], slots[at].square)
        if curved:
            won = slots[width].mass
            pool_split = won / temperature if pooled > 1 else 0.0
            due = add_pool(curvature, scoring, traits, pool, pooled, pool_split, won, due)
        first = stop
        block = block + 1


@inlined
def _beats_any_pool(pricing: Pricing, blocks: Blocks, row: int, slots: Records) -> bool:
    """Return whether a contract wins the row on target, whatever the pool is worth.

    Where each row is a block, the pool is most of a pass's work, and such a row needs no pool.
    """
    start = blocks.starts[row]
    for entry in range(start, blocks.starts[row + 1]):
        slot = slots[blocks.slots[entry] if len(blocks.slots) else entry - start]
        if entry_score(slot, blocks, entry) - slot.lead > pricing.pool_ceiling:
            return True
    return False


@inlined
def _price_slots(
    pricing: Pricing, targets: Ints, traits: Floats, top: Records, slots: Records
) -> None:
    for at in range(len(targets) + 1):
        slot = slots[at]
        slot.weight = 1.0
        slot.mass = 0.0
        slot.quality = 0.0
        slot.amount = 0.0
        slot.square = 0.0
        if at < len(targets):
            intercept, slot.slope, _, slot.weight = score_line(
                pricing.scoring, signed(targets[at]), traits
            )
            slot.intercept = intercept + head_start(pricing, signed(targets[at]))
        top[0].part = 1.0
        top[0].weight = slot.weight
        slot.lead = pricing.temperature / slot.weight
        slot.ramp = ramp_width(pricing.temperature, top, signed(1))


@inlined
def _add_deliveries(
    found: _Results,
    owner: int,
    scoring: Scoring,
    traits: Floats,
    targets: Ints,
    slots: Records,
    pool: Records,
    pooled: int,
) -> None:
    contracts = len(scoring.contracts)
    width = len(targets)
    for option in range(width + (pooled if slots[width].mass else 0)):
        if option < width:
            contract = signed(targets[option])
            mass = slots[option].mass
            quality = slots[option].quality
            off_target_mass = 0.0
            amount = slots[option].amount
        elif pool[option - width].option < contracts:
            contract = pool[option - width].option
            mass = slots[width].mass * pool[option - width].part
            quality = -mass * scoring.contracts[contract].penalty
            off_target_mass = mass
            amount = 0.0
        else:
            break
        if mass and found.is_complete:
            add_delivery(
                found.totals,
                owner,
                scoring.lanes,
                traits,
                contracts,
                contract,
                mass,
                quality,
                off_target_mass,
                amount,
            )
        elif mass:
            add_priced_delivery(
                found.totals.values,
                scoring,
                traits,
                contract,
                mass,
                quality,
                off_target_mass,
                amount,
            )


@subroutine
def _mark_options(
    options: Sums,
    row: int,
    targets: Ints,
    top: Records,
    recipients: int,
    pool: Records,
    pooled: int,
) -> None:
    for recipient in range(recipients):
        if top[recipient].option < len(targets):
            add(options, row, signed(targets[top[recipient].option]), float(ON))
        else:
            for member in range(pooled):
                add(options, row, pool[member].option, float(OFF))
