"""The exact expected totals of the online decision, with some contracts full or the exchange closed."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, compiled_inner
from cvxyield.policy.kernel import find_tie
from cvxyield.pricing.blocks import Blocks
from cvxyield.pricing.choice import Pricing, Split, knot_range, ramp_width, sale, share_pool, share_top, tie_key
from cvxyield.pricing.parallel import map_row_ranges
from cvxyield.pricing.rule import Rule, TieTable
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.totals import DELIVERY, FIRST_FEATURE, OFF_TARGET, QUALITY, REVENUE, SOLD


def expected_totals(sample: Sample, rule: Rule, open_contracts: Bools | None = None, *, forced: bool = False) -> Floats:
    """`forced` is the end of the horizon, when every impression must go to one of `open_contracts`."""
    contracts, pricing = sample.layout.contracts, rule.pricing(sample.penalties, sample.knots)
    allowed = np.r_[np.ones(contracts, dtype=bool) if open_contracts is None else open_contracts, not forced]
    masks = np.array([allowed if forced else np.ones_like(allowed), allowed])

    def part(block: int, first: int, last: int) -> Floats:
        totals, splits = np.zeros(sample.layout.size), (Split.of(contracts), Split.of(contracts), Split.of(contracts))
        _expect(sample.blocks, block, first, last, pricing, rule.ties, masks, *splits, totals)
        return totals

    return np.sum(map_row_ranges(sample.blocks, part), axis=0)


@compiled_inner
def _expect(
    blocks: Blocks,
    block: int,
    first: int,
    last: int,
    pricing: Pricing,
    ties: TieTable,
    masks: Bools,
    top: Split,
    first_pool: Split,
    second_pool: Split,
    totals: Floats,
) -> None:
    """Follows `kernel.choose`: a first try under `masks[0]`, and a second for the mass that met a full contract."""
    is_open, forced = masks[1], not masks[1, -1]
    while first < last:
        stop, features, curve = (min(last, blocks.bounds[block + 1]), blocks.features[block], blocks.curves[block])
        targets = blocks.targets[blocks.starts[first] : blocks.starts[first + 1]]
        pools = (
            share_pool(pricing, targets, features, masks[0], first_pool),
            share_pool(pricing, targets, features, is_open, second_pool),
        )
        for row in range(first, stop):
            qualities, mass = (blocks.qualities[blocks.starts[row] : blocks.starts[row + 1]], blocks.weights[row])
            for attempt in range(2):
                pool, (pooled, pool_value) = second_pool if attempt else first_pool, pools[attempt]
                sharers, cost = share_top(pricing, targets, qualities, features, masks[attempt], pool_value, top)
                ramp = ramp_width(pricing, top, sharers)
                low, high = knot_range(pricing, curve, cost, ramp)
                tie = (
                    -1 if forced or attempt else find_tie(ties, tie_key(targets, top, sharers, pool, pooled, low, high))
                )
                kept, refused = mass if tie < 0 else mass * ties.keep[tie], 0.0
                sold, revenue, _ = (0.0, 0.0, 0.0) if forced else sale(pricing, low, high, cost, ramp)
                for index in range(sharers):
                    slot = top.options[index]
                    for member in range(pooled if slot == len(targets) else 1):
                        option = pool.options[member] if slot == len(targets) else targets[slot]
                        part = kept * top.parts[index] * (pool.parts[member] if slot == len(targets) else 1.0)
                        refused += _add(
                            pricing, targets, qualities, features, is_open, option, part, sold, revenue, totals
                        )
                if tie >= 0:
                    sold, revenue = 0.0, 0.0
                    for place in range(ties.knot_starts[tie], ties.knot_starts[tie + 1]):
                        sold += ties.knot_parts[place] * pricing.acceptance[ties.knots[place]]
                        revenue += ties.knot_parts[place] * pricing.revenue[ties.knots[place]]
                    for place in range(ties.option_starts[tie], ties.option_starts[tie + 1]):
                        option, part = ties.options[place], (mass - kept) * ties.option_parts[place]
                        refused += _add(
                            pricing, targets, qualities, features, is_open, option, part, sold, revenue, totals
                        )
                mass = refused
                if mass == 0:
                    break
        first, block = stop, block + 1


@compiled_inner
def _add(
    pricing: Pricing,
    targets: Ints,
    qualities: Floats,
    features: Floats,
    is_open: Bools,
    option: int,
    mass: float,
    sold: float,
    revenue: float,
    totals: Floats,
) -> float:
    """Add one action's totals. Returns the mass that is refused because the contract is full."""
    if not is_open[option]:
        return mass
    contracts, delivered = len(pricing.penalties), mass * (1 - sold)
    totals[REVENUE] += mass * revenue
    totals[SOLD] += mass * sold
    if option < contracts:
        quality, off_target = -pricing.penalties[option], 1.0
        for slot in range(len(targets)):
            if targets[slot] == option:
                quality, off_target = qualities[slot], 0.0
        totals[DELIVERY * contracts + option] += delivered
        totals[QUALITY * contracts + option] += delivered * quality
        totals[OFF_TARGET * contracts + option] += delivered * off_target
        for index in range(len(features)):
            totals[(FIRST_FEATURE + index) * contracts + option] += delivered * features[index]
    return 0.0
