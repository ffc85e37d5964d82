"""How scores choose an action for one impression.

The solver and the policy share these subroutines.

Options within about one `temperature` of the best share the impression (the sparsemax of Martins
and Astudillo), and the sale probability ramps between neighbouring knots in the same way. The
choice has two levels: discarding and the off-target contracts form a *pool*, whose split does not
depend on the qualities, and the pool then competes with the on-target contracts as one option. At
temperature 0 this is the paper's argmax.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records, mix_hash
from cvxyield.compiler import inlined, record, signed, subroutine, unsigned
from cvxyield.pricing.scores import Offer, Pricing, amount_score, score_line

# Smoothing lifts a tied score by less than one temperature, so a wider ramp keeps exact ties on it.
RAMP = 1.25
# On top, `option` is a slot among the targets, or the one after them for the pool. In the pool it
# is a contract, or the one after the last to discard. A light option needs a longer lead to take
# the same part.
_CANDIDATE = record(option=np.int64, score=float, weight=float, part=float)


def new_split(contracts: int) -> Records:
    """Working space for one level of the choice: candidates go in, and the sharers come out in
    front.
    """
    return np.zeros(contracts + 1, _CANDIDATE)


@inlined
def enter(candidate: Records, option: int, score: float, weight: float) -> None:
    candidate.option, candidate.score, candidate.weight = option, score, weight


@inlined
def head_start(pricing: Pricing, contract: int) -> float:
    """What `share_out` takes from a light contract that wins, and so what its on-target score is
    given first.

    A group's weight earns none: it is light so that it can take a small part of a single
    impression.
    """
    return 0.5 * pricing.temperature * (1 / pricing.scoring.contracts[contract].weight - 1)


@inlined
def share_out(split: Records, count: int, temperature: float) -> tuple[int, float]:
    """Weighted sparsemax over `count` candidates.

    Returns how many share, and the smoothed maximum.
    """
    if count == 0:
        return 0, -np.inf
    winner, best, second = 0, split[0].score, -np.inf
    for index in range(1, count):
        second = max(second, min(best, split[index].score))
        if split[index].score > best:
            winner, best = index, split[index].score
    level, previous = -temperature / split[winner].weight, -np.inf
    if second - best <= level:
        split[0].option = split[winner].option
        split[0].part = 1.0
        split[0].weight = split[winner].weight
        return 1, best + 0.5 * (temperature + level)
    # Michelot's method: drop what lies under the water level until the level stops rising.
    while level > previous:
        kept, total, weight = 0, 0.0, 0.0
        for index in range(count):
            candidate = split[index]
            if candidate.score - best > level:
                total += candidate.weight * (candidate.score - best)
                weight += candidate.weight
                enter(split[kept], candidate.option, candidate.score, candidate.weight)
                kept += 1
        count, previous, level = kept, level, (total - temperature) / weight
    value = best + level + 0.5 * temperature
    for index in range(count):
        height = split[index].score - best - level
        split[index].part = split[index].weight * height / temperature
        value += 0.5 * split[index].part * height
    return count, value


@inlined
def share_pool(
    pricing: Pricing, targets: Ints, traits: Floats, allowed: Bools, pool: Records
) -> tuple[int, float]:
    """Split among the allowed contracts outside `targets` and discarding, which is the last
    option.
    """
    contracts, count, slot = pricing.scoring.contracts, 0, 0
    can_discard = allowed[len(contracts)]
    cutoff = -pricing.temperature if can_discard else -np.inf
    for index in range(len(pricing.contenders) if can_discard else len(contracts)):
        contract = pricing.contenders[index] if can_discard else index
        while slot < len(targets) and targets[slot] < contract:
            slot += 1
        if allowed[contract] and not (slot < len(targets) and targets[slot] == contract):
            score = score_line(pricing.scoring, contract, traits)[2]
            if score > cutoff:
                enter(pool[count], contract, score, contracts[contract].pool_weight)
                count += 1
    if can_discard:
        enter(pool[count], len(contracts), 0.0, 1.0)
        count += 1
    return share_out(pool, count, pricing.temperature)


@inlined
def share_top(
    pricing: Pricing,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
    allowed: Bools,
    pool_value: float,
    top: Records,
) -> tuple[int, float]:
    """Split among the slots of `targets` and the pool, which takes the slot after them."""
    count = 0
    for slot in range(len(targets)):
        contract = signed(targets[slot])
        if allowed[contract]:
            intercept, slope, _, weight = score_line(pricing.scoring, contract, traits)
            score = intercept + head_start(pricing, contract) + slope * qualities[slot]
            score += amount_score(pricing.scoring, contract, traits, amounts, slot)
            enter(top[count], slot, score, weight)
            count += 1
    if pool_value > -np.inf:
        enter(top[count], len(targets), pool_value, 1.0)
        count += 1
    return share_out(top, count, pricing.temperature)


@inlined
def ramp_width(temperature: float, top: Records, sharers: int) -> float:
    """Half the range of opportunity costs over which two knots mix.

    It widens for light sharers, but slowly enough that a higher price never lowers a contract's
    delivery.
    """
    extra = 0.0
    for index in range(sharers):
        extra += top[index].part * top[index].part * (1 / top[index].weight - 1)
    return RAMP * temperature * (1 + 0.25 * extra)


@inlined
def step_slope(knot: Records, offer: Offer) -> float:
    """Where revenue is unwanted, the best mixtures lie on the chord between the curve's ends."""
    return knot.slope if offer.revenue_price >= 0 else knot.chord


@inlined
def knot_range(knots: Records, offer: Offer, cost: float, width: float) -> tuple[int, int]:
    """The first and last knot that an impression with this opportunity cost is offered at."""
    low, last = offer.first, offer.last
    # A step pays while its slope is above the cost, counted in revenue.
    dearest = (cost + width - offer.sold_price) * offer.per_revenue
    cheapest = (cost - width - offer.sold_price) * offer.per_revenue
    if offer.revenue_price < 0:
        return last if -knots[low].chord > dearest else low, last if -knots[
            low
        ].chord > cheapest else low
    # Four ways at a time, since the three comparisons do not wait for each other.
    stride = offer.stride
    while stride:
        passed = 0
        for way in range(1, 4):
            passed += knots[unsigned(min(low + way * stride - 1, last))].slope > dearest
        low, stride = low + passed * stride, stride >> 2
    high = low
    while knots[unsigned(high)].slope > cheapest:
        high += 1
    return low, high


@inlined
def step_fill(knot: Records, offer: Offer, cost: float, width: float) -> float:
    """The probability of going beyond a knot on the ramp."""
    return 0.5 + (offer.revenue_price * step_slope(knot, offer) + offer.sold_price - cost) / (
        2 * width
    )


@inlined
def sale(
    knots: Records, offer: Offer, low: int, high: int, cost: float, width: float
) -> tuple[float, float, float]:
    """The sale probability, the expected revenue, and the smoothed R(cost)."""
    sold, revenue, bonus = knots[low].acceptance, knots[low].revenue, 0.0
    for knot in range(low, high):
        fill = step_fill(knots[knot], offer, cost, width)
        step = knots[knot + 1].acceptance - knots[knot].acceptance
        sold += fill * step
        revenue += fill * step * step_slope(knots[knot], offer)
        bonus += fill * step * (1 - fill)
    value = offer.revenue_price * revenue + offer.sold_price * sold + (1 - sold) * cost
    return sold, revenue, value + width * bonus


@subroutine
def tie_key(
    groups: np.uint64,
    targets: Ints,
    top: Records,
    sharers: int,
    pool: Records,
    pooled: int,
    low: int,
    high: int,
) -> np.uint64:
    """Name the tie set: its groups, its knots and its options. The key is 0 where nothing ties."""
    has_pool = top[sharers - 1].option == len(targets)
    if sharers == 1 and low == high and not (has_pool and pooled > 1):
        return np.uint64(0)
    key = mix_hash(mix_hash(groups, low), high)
    for index in range(sharers - has_pool):
        key = mix_hash(key, 2 * targets[top[index].option])
    for index in range(pooled * has_pool):
        key = mix_hash(key, 2 * pool[index].option + 1)
    return key | np.uint64(1)
