"""The Hessian of the smoothed dual. Only an impression that is split, or on a ramp, adds to it.

A *link* joins an option of the impression to a moving price. The pool is one option on top, and is
spread to its members' prices once per block.

A pool of many members would add a dense square for every block. Where blocks are many too, the ties
among its contracts are added for an even sample of the blocks, and its square as an option is
bounded by its members' own (Jensen). The Hessian is then approximate, which can slow Newton but
changes no result.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, Records
from cvxyield.compiler import inlined, record, signed, subroutine
from cvxyield.pricing.layout import AMOUNT, DELIVERY, OFF_TARGET, QUALITY, REVENUE, SOLD, locate
from cvxyield.pricing.passes.sums import Sums, add, of_kind
from cvxyield.pricing.scores import Offer, Scoring
from cvxyield.pricing.selling import step_slope

# A unit of the price adds `score` to its recipient's score, `cost` to the opportunity cost net of
# the price of a sale, and `revenue` to the price of revenue. `weighted` is `score` times the
# recipient's weight.
_LINK = record(
    index=np.int64, recipient=np.int64, score=float, weighted=float, cost=float, revenue=float
)
# By moving price: its entry with the pool in this block, and the next price in the list of those
# that have one.
_BESIDE_POOL = record(value=float, next=np.int64)
_UNLISTED = -2
_END = -1
LARGE_POOL = 10


class Curvature(NamedTuple):
    """The Hessian while a pass adds to it.

    `indices` has each price's place in the Hessian, or -1.

    `half` plus its transpose is the Hessian.

    The last entry of `beside_pool` is the pool's own, and heads the list.
    """

    indices: Ints
    links: Records
    beside_pool: Records
    half: Sums
    # How many blocks with a large pool are sampled, or 0 for all.
    samples: float

    @classmethod
    def of(cls, indices: Ints, half: Sums, samples: float) -> Curvature:
        beside_pool = np.zeros(half.width + 1, _BESIDE_POOL)
        beside_pool["next"][:-1] = _UNLISTED
        beside_pool["next"][-1] = _END
        return cls(indices, np.zeros(half.width + 1, _LINK), beside_pool, half, samples)


@inlined
def _link(
    links: Records, count: int, index: int, recipient: int, factor: float, candidate: Records
) -> int:
    if index < 0 or factor == 0:
        return count
    link = links[count]
    link.index = index
    link.recipient = recipient
    link.score = factor
    link.revenue = 0.0
    link.weighted = factor * candidate.weight
    link.cost = factor * candidate.part
    return count + 1


@inlined
def _link_contract(
    scoring: Scoring,
    indices: Ints,
    links: Records,
    count: int,
    traits: Floats,
    contract: int,
    recipient: int,
    candidate: Records,
    quality: float,
    off_target: float,
    amount: float,
) -> int:
    contracts = len(scoring.contracts)
    terms = scoring.contracts[contract]
    count = _link(links, count, indices[DELIVERY * contracts + contract], recipient, 1.0, candidate)
    count = _link(
        links, count, indices[QUALITY * contracts + contract], recipient, quality, candidate
    )
    count = _link(
        links, count, indices[OFF_TARGET * contracts + contract], recipient, off_target, candidate
    )
    if amount:
        index = indices[AMOUNT * contracts + contract]
        count = _link(links, count, index, recipient, amount, candidate)
    for at in range(terms.first_lane, terms.stop_lane):
        lane = scoring.lanes[scoring.priced[at]]
        first, factor = locate(lane, traits)
        factor *= of_kind(lane.kind, 1.0, quality, off_target, amount)
        count = _link(links, count, indices[first + contract], recipient, factor, candidate)
    return count


@inlined
def _link_exchange(links: Records, count: int, index: int, kind: int, factor: float) -> int:
    if index < 0 or factor == 0:
        return count
    link = links[count]
    link.index = index
    link.recipient = -1
    link.score = 0.0
    link.weighted = 0.0
    if kind == REVENUE:
        link.cost = 0.0
        link.revenue = factor
    else:
        link.cost = -factor
        link.revenue = 0.0
    return count + 1


@inlined
def add_impression(
    curvature: Curvature,
    scoring: Scoring,
    knots: Records,
    offer: Offer,
    traits: Floats,
    targets: Ints,
    entries: Records,
    top: Records,
    recipients: int,
    low: int,
    high: int,
    per_step: float,
    per_split: float,
) -> None:
    """Add the curvature of one impression that is split or on a ramp.

    `entries` have each recipient's quality and amount.

    The ramp's curvature is `per_step` times its steps, and the split's `per_split`.
    """
    indices, links, beside_pool, half, _ = curvature
    steps = 0.0
    sloped = 0.0
    squared = 0.0
    count = signed(0)
    weight = 0.0
    for knot in range(low, high):
        step = per_step * (knots[knot + 1].acceptance - knots[knot].acceptance)
        slope = step_slope(knots[knot], offer)
        steps = steps + step
        sloped = sloped + step * slope
        squared = squared + step * slope * slope
    has_pool = top[recipients - 1].option == len(targets)
    for recipient in range(recipients):
        weight += top[recipient].weight
        if top[recipient].option < len(targets):
            contract = signed(targets[top[recipient].option])
            count = _link_contract(
                scoring,
                indices,
                links,
                count,
                traits,
                contract,
                recipient,
                top[recipient],
                entries[recipient].quality,
                0.0,
                entries[recipient].amount,
            )
    if high > low:
        count = _link_exchange(links, count, indices[REVENUE], signed(REVENUE), 1.0)
        count = _link_exchange(links, count, indices[SOLD], signed(SOLD), 1.0)
        for at in range(len(scoring.lanes)):
            if scoring.lanes[at].kind < 0:
                place, factor = locate(scoring.lanes[at], traits)
                count = _link_exchange(links, count, indices[place], scoring.lanes[at].kind, factor)
    _add_pairs(half, links, count, steps, sloped, squared, per_split, 1 / weight)
    if has_pool:
        part = top[recipients - 1].part
        own = beside_pool[len(beside_pool) - 1]
        own.value += steps * part * part + per_split * (1 - 1 / weight)
        for at in range(count):
            link = links[at]
            entry = beside_pool[links[at].index]
            entry.value += (
                part * (steps * link.cost - sloped * link.revenue)
                - per_split * link.weighted / weight
            )
            if entry.next == _UNLISTED:
                entry.next = own.next
                own.next = link.index


@subroutine
def add_pool(
    curvature: Curvature,
    scoring: Scoring,
    traits: Floats,
    pool: Records,
    pooled: int,
    per_split: float,
    mass: float,
    due: float,
) -> float:
    """End a block: spread what its impressions added for the pool, and add the pool's own split.

    The pool has won `mass`. A block is sampled when `due`, which is returned, reaches 1.
    """
    indices, links, beside_pool, half, samples = curvature
    own = beside_pool[len(beside_pool) - 1]
    count = signed(0)
    weight = 0.0
    if own.value > 0 or per_split > 0:
        for recipient in range(pooled):
            contract = pool[recipient].option
            weight += pool[recipient].weight
            if contract < len(scoring.contracts):
                quality = -scoring.contracts[contract].penalty
                count = _link_contract(
                    scoring,
                    indices,
                    links,
                    count,
                    traits,
                    contract,
                    recipient,
                    pool[recipient],
                    quality,
                    1.0,
                    0.0,
                )
        if samples == 0 or pooled <= LARGE_POOL:
            _add_pairs(half, links, count, own.value, 0.0, 0.0, per_split, 1 / weight)
        else:
            # Discarding has the weight 1, and each member's tie with it is cheap to add.
            members = weight - (pool[pooled - 1].option == len(scoring.contracts))
            chance = min(mass * samples, 1.0)
            _add_own_squares(half, links, count, own.value, per_split * (1 - members / weight))
            due += chance
            if due >= 1:
                _add_pairs(
                    half,
                    links,
                    count,
                    0.0,
                    0.0,
                    0.0,
                    per_split * members / (weight * chance),
                    1 / members,
                )
                due -= 1
    while own.next != _END:
        index = own.next
        entry = beside_pool[own.next]
        for at in range(count):
            add(half, index, links[at].index, entry.value * links[at].cost)
        own.next = entry.next
        entry.next = _UNLISTED
        entry.value = 0.0
    own.value = 0.0
    return due


@inlined
def _add_own_squares(
    half: Sums, links: Records, count: int, by_part: float, by_weight: float
) -> None:
    """Add the terms of only those pairs of links that belong to one recipient."""
    for first in range(count):
        link = links[first]
        second = first
        while second >= 0 and links[second].recipient == link.recipient:
            term = (by_part * link.cost + by_weight * link.weighted) * links[second].score
            add(half, link.index, links[second].index, term if second < first else 0.5 * term)
            second -= 1


@subroutine
def _add_pairs(
    half: Sums,
    links: Records,
    count: int,
    steps: float,
    sloped: float,
    squared: float,
    per_split: float,
    dilution: float,
) -> None:
    """Add a term to the Hessian for every pair of links.

    The ramp adds the square of (cost - slope * revenue) for each step, and the split a weighted
    Laplacian.
    """
    for first in range(count):
        link = links[first]
        index = link.index
        recipient = link.recipient
        within = per_split * link.weighted
        by_cost = steps * link.cost - sloped * link.revenue
        by_revenue = squared * link.revenue - sloped * link.cost
        for second in range(first + 1):
            other = links[second]
            term = by_cost * other.cost + by_revenue * other.revenue
            term += within * (
                other.score * (other.recipient == recipient) - other.weighted * dilution
            )
            add(half, index, other.index, term if second < first else 0.5 * term)
