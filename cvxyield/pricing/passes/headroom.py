"""How far a price can rise before its contract wins one more impression that the price is for."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records
from cvxyield.compiler import kernel, record, signed
from cvxyield.pricing.choice import new_split, share_pool
from cvxyield.pricing.layout import OFF_TARGET, locate
from cvxyield.pricing.passes.blocks import Blocks, entry_score
from cvxyield.pricing.passes.parallel import map_row_ranges
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Pricing, price_of_amount, score_line

_LINE = record(intercept=float, slope=float, amount_price=float)


def headroom(sample: Sample, prices: Floats, lane: int | None, contracts: Ints) -> Floats:
    """Return how far these contracts' prices in a lane can rise, laid out like `prices`.

    Without a lane, the prices are those of going off target.
    """
    return np.min(sample.each(_headroom, prices, lane, contracts), axis=0)


def _headroom(sample: Sample, prices: Floats, lane: int | None, contracts: Ints) -> Floats:
    count = sample.layout.contracts
    pricing = sample.pricing(Rule(prices, 0.0, np.ones((2, count))))
    everyone = np.ones(count + 1, dtype=bool)

    def part(block: int, first: int, last: int) -> Floats:
        room = np.full(len(prices), np.inf)
        scratch = everyone, new_split(count), np.zeros(count, _LINE)
        _lower_room(
            sample.blocks,
            block,
            first,
            last,
            pricing,
            -1 if lane is None else lane,
            contracts,
            *scratch,
            room,
        )
        return room

    return np.min(map_row_ranges(sample.blocks, part), axis=0)


@kernel
def _lower_room(
    blocks: Blocks,
    block: int,
    first: int,
    last: int,
    pricing: Pricing,
    lane: int,
    contracts: Ints,
    everyone: Bools,
    pool: Records,
    lines: Records,
    room: Floats,
) -> None:
    scoring = pricing.scoring
    while first < last:
        stop = min(last, blocks.bounds[block + 1])
        head = blocks.heads[block]
        traits = blocks.traits[block]
        members = blocks.contracts[head.first_member : head.stop_member]
        targets = blocks.contracts[head.first_listed : head.stop_listed]
        place = OFF_TARGET * len(scoring.contracts)
        factor = 1.0
        counts_on_target = False
        if lane >= 0:
            place, factor = locate(scoring.lanes[lane], traits)
            counts_on_target = scoring.lanes[lane].kind != OFF_TARGET
        if factor > 0:
            pool_value = share_pool(pricing, members, traits, everyone, pool)[1]
            weakest = np.inf
            for slot in range(len(targets)):
                line = lines[slot]
                target = signed(targets[slot])
                line.intercept, line.slope, _, _ = score_line(scoring, target, traits)
                line.amount_price = price_of_amount(scoring, target, traits)
            for row in range(first, stop):
                best = pool_value
                start = blocks.starts[row]
                for entry in range(start, blocks.starts[row + 1]):
                    slot = blocks.slots[entry] if len(blocks.slots) else entry - start
                    best = max(best, entry_score(lines[slot], blocks, entry))
                weakest = min(weakest, best)
                for entry in range(start, blocks.starts[row + 1] if counts_on_target else start):
                    slot = blocks.slots[entry] if len(blocks.slots) else entry - start
                    lead = best - entry_score(lines[slot], blocks, entry)
                    room[place + targets[slot]] = min(room[place + targets[slot]], lead / factor)
            slot = 0
            for index in range(len(contracts)):
                contract = contracts[index]
                while slot < len(members) and members[slot] < contract:
                    slot += 1
                if slot == len(members) or members[slot] != contract:
                    lead = weakest - score_line(scoring, contract, traits)[2]
                    room[place + contract] = min(room[place + contract], lead / factor)
        first = stop
        block = block + 1
