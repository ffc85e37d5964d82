"""The exact expected totals of the online decision, with some contracts full or the exchange
closed.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records
from cvxyield.compiler import kernel, signed, subroutine
from cvxyield.policy.kernel import find_tie
from cvxyield.pricing.choice import (
    knot_range,
    new_split,
    ramp_width,
    sale,
    share_pool,
    share_top,
    tie_key,
)
from cvxyield.pricing.goals import amount_at
from cvxyield.pricing.passes.blocks import Blocks
from cvxyield.pricing.passes.parallel import map_row_ranges
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.sums import Sums, add_delivery, add_sales
from cvxyield.pricing.rule import Rule, TieTable
from cvxyield.pricing.scores import Pricing, Scoring, offer_for


def expected_totals(
    sample: Sample, rule: Rule, open_contracts: Bools | None = None, *, forced: bool = False
) -> Floats:
    """`forced` is the end of the horizon, when every impression must go to one of
    `open_contracts`.
    """
    layout, contracts = sample.layout, sample.layout.contracts
    pricing = sample.pricing(rule)
    allowed = np.r_[
        np.ones(contracts, dtype=bool) if open_contracts is None else open_contracts, not forced
    ]
    masks = np.array([allowed if forced else np.ones_like(allowed), allowed])

    def part(block: int, first: int, last: int) -> Floats:
        totals = Sums.of(1, layout.size)
        top, first_pool, second_pool = (new_split(contracts) for _ in range(3))
        _expect(
            sample.blocks,
            block,
            first,
            last,
            pricing,
            rule.ties,
            masks,
            top,
            first_pool,
            second_pool,
            totals,
        )
        return totals.values

    return np.sum(map_row_ranges(sample.blocks, part), axis=0)


@kernel
def _expect(
    blocks: Blocks,
    block: int,
    first: int,
    last: int,
    pricing: Pricing,
    ties: TieTable,
    masks: Bools,
    top: Records,
    first_pool: Records,
    second_pool: Records,
    totals: Sums,
) -> None:
    """Follows `kernel.choose`: a first try under `masks[0]`, and a second for the mass that met a
    full contract.
    """
    scoring, knots, is_open, forced = pricing.scoring, pricing.knots, masks[1], not masks[1, -1]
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
            qualities, amounts = blocks.qualities[entries], blocks.amounts[entries]
            mass = blocks.weights[row]
            for attempt in range(2):
                pool, (pooled, pool_value) = second_pool if attempt else first_pool, pools[attempt]
                sharers, cost = share_top(
                    pricing, targets, qualities, amounts, traits, masks[attempt], pool_value, top
                )
                ramp = ramp_width(pricing.temperature, top, sharers)
                low, high = knot_range(knots, offer, cost, ramp)
                key = tie_key(offer.groups, targets, top, sharers, pool, pooled, low, high)
                tie = -1 if forced or attempt else find_tie(ties, key)
                kept, refused = mass if tie < 0 else mass * ties.keep[tie], 0.0
                sold, revenue, _ = (
                    (0.0, 0.0, 0.0) if forced else sale(knots, offer, low, high, cost, ramp)
                )
                for sharer in range(sharers):
                    slot = top[sharer].option
                    for member in range(pooled if slot == len(targets) else 1):
                        option = pool[member].option if slot == len(targets) else targets[slot]
                        part = (
                            kept
                            * top[sharer].part
                            * (pool[member].part if slot == len(targets) else 1.0)
                        )
                        refused += _add(
                            scoring,
                            targets,
                            qualities,
                            amounts,
                            traits,
                            is_open,
                            option,
                            part,
                            sold,
                            revenue,
                            totals,
                        )
                if tie >= 0:
                    sold, revenue = 0.0, 0.0
                    for place in range(ties.knot_starts[tie], ties.knot_starts[tie + 1]):
                        sold += ties.knot_parts[place] * knots[ties.knots[place]].acceptance
                        revenue += ties.knot_parts[place] * knots[ties.knots[place]].revenue
                    for place in range(ties.option_starts[tie], ties.option_starts[tie + 1]):
                        option, part = ties.options[place], (mass - kept) * ties.option_parts[place]
                        refused += _add(
                            scoring,
                            targets,
                            qualities,
                            amounts,
                            traits,
                            is_open,
                            option,
                            part,
                            sold,
                            revenue,
                            totals,
                        )
                mass = refused
                if mass == 0:
                    break
        first, block = stop, block + 1


@subroutine
def _add(
    scoring: Scoring,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
    is_open: Bools,
    option: int,
    mass: float,
    sold: float,
    revenue: float,
    totals: Sums,
) -> float:
    """Add one action's totals. Returns the mass that is refused because the contract is full."""
    if not is_open[option]:
        return mass
    contracts = len(scoring.contracts)
    delivered = mass * (1 - sold)
    row = signed(0)
    add_sales(totals, row, scoring.lanes, traits, mass * sold, mass * revenue)
    if option < contracts:
        quality, off_target = -scoring.contracts[option].penalty, delivered
        amount = 0.0
        for slot in range(len(targets)):
            if targets[slot] == option:
                quality, off_target = qualities[slot], 0.0
                amount = amount_at(amounts, slot)
        add_delivery(
            totals,
            row,
            scoring.lanes,
            traits,
            contracts,
            option,
            delivered,
            delivered * quality,
            off_target,
            delivered * amount,
        )
    return 0.0
