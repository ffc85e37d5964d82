"""How scores choose an action for one impression.

The solver and the policy share these subroutines.

Options within about one `temperature` of the best share the impression (the sparsemax of Martins
and Astudillo), and the sale probability ramps between neighbouring knots in the same way. The
choice has two levels: discarding and the off-target contracts form a *pool*, whose split does not
depend on the qualities, and the pool then competes with the on-target contracts as one option. At
temperature 0 this is the paper's argmax. A regulariser is smoothing that stays; see `filling`.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records, mix_hash
from cvxyield.compiler import inlined, record, signed, subroutine
from cvxyield.pricing.filling import fill
from cvxyield.pricing.scores import Offer, Pricing, amount_score, score_line

# Smoothing lifts a tied score by less than one temperature, so a wider ramp keeps exact ties on it.
RAMP = 1.25
# On top, `option` is a slot among the targets, or the one after them for the pool. In the pool it
# is a contract, or the one after the last to discard. A light option needs a longer lead to take
# the same part.
_CANDIDATE = record(option=np.int64, score=float, weight=float, part=float)


def new_split(contracts: int) -> Records:
    """Return working space for one level of the choice.

    Candidates go in, and the recipients come out at the front.
    """
    return np.zeros(contracts + 1, _CANDIDATE)


@inlined
def enter(candidate: Records, option: int, score: float, weight: float) -> None:
    candidate.option = option
    candidate.score = score
    candidate.weight = weight


@inlined
def head_start(pricing: Pricing, contract: int) -> float:
    """Return what is added to a contract's on-target score before the impression is shared.

    The head start is what `share_out` takes from a light winner:
    temperature * (1 / weight - 1) / 2.

    A group's weight earns none: it is light so that it can take a small part of a single
    impression. Under a regulariser the head start is what brings a contract to its target.
    """
    terms = pricing.scoring.contracts[contract]
    if pricing.scoring.is_regularized:
        return terms.stiffness * terms.target
    return 0.5 * pricing.temperature * (1 / terms.weight - 1)


@inlined
def share_out(split: Records, count: int, temperature: float) -> tuple[int, float]:
    """Share an impression among `count` candidates by a weighted sparsemax.

    Returns how many share, and the smoothed maximum.
    """
    if count == 0:
        return 0, -np.inf
    winner = 0
    best = split[0].score
    second = -np.inf
    for index in range(1, count):
        second = max(second, min(best, split[index].score))
        if split[index].score > best:
            winner = index
            best = split[index].score
    level = -temperature / split[winner].weight
    previous = -np.inf
    if second - best <= level:
        split[0].option = split[winner].option
        split[0].part = 1.0
        split[0].weight = split[winner].weight
        return 1, best + 0.5 * (temperature + level)
    # Michelot's method: drop what lies under the water level until the level stops rising.
    while level > previous:
        kept = 0
        total = 0.0
        weight = 0.0
        for index in range(count):
            candidate = split[index]
            if candidate.score - best > level:
                total += candidate.weight * (candidate.score - best)
                weight += candidate.weight
                enter(split[kept], candidate.option, candidate.score, candidate.weight)
                kept += 1
        count = kept
        previous = level
        level = (total - temperature) / weight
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
    """Split the pool among discarding and the allowed contracts outside `targets`.

    Discarding is the last option. Returns how many share, and the pool's value.
    """
    contracts = pricing.scoring.contracts
    count = 0
    slot = 0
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
    offer: Offer,
    may_sell: bool,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
    allowed: Bools,
    pool_value: float,
    top: Records,
) -> tuple[int, float]:
    """Split among the slots of `targets` and the pool, which takes the slot after them.

    Returns how many share, and the opportunity cost. Only a regularised split heeds the sale.
    """
    scoring = pricing.scoring
    count = signed(0)
    for slot in range(len(targets)):
        contract = signed(targets[slot])
        if allowed[contract]:
            intercept, slope, _, weight = score_line(scoring, contract, traits)
            score = intercept + head_start(pricing, contract) + slope * qualities[slot]
            score += amount_score(scoring, contract, traits, amounts, slot)
            enter(top[count], slot, score, weight)
            count += 1
    if scoring.is_regularized:
        recipients, cost, _ = share_stiffly(
            pricing, offer, may_sell, targets, top, count, pool_value
        )
        for recipient in range(recipients):
            top[recipient].weight = 1.0
        return recipients, cost
    if pool_value > -np.inf:
        enter(top[count], len(targets), pool_value, 1.0)
        count += 1
    return share_out(top, count, pricing.temperature)


@inlined
def share_stiffly(
    pricing: Pricing,
    offer: Offer,
    may_sell: bool,
    targets: Ints,
    top: Records,
    count: int,
    pool_value: float,
) -> tuple[int, float, float]:
    """Run `fill` on candidates in the form that `share_out` takes.

    A candidate's stiffness is at least temperature / weight. At temperature 0, a candidate without
    stiffness only lifts the level, which is all that a bound needs.
    """
    kept = signed(0)
    floor = pool_value
    for index in range(count):
        option = top[index].option
        score = top[index].score
        stiffness = pricing.scoring.contracts[targets[option]].stiffness
        stiffness = max(stiffness, pricing.temperature / top[index].weight)
        if stiffness == 0:
            floor = max(floor, score)
        elif score > pool_value:
            enter(top[kept], option, score, 1 / stiffness)
            kept += 1
    ramp = RAMP * pricing.temperature
    return fill(pricing.knots, offer, ramp, may_sell, top, kept, signed(len(targets)), floor)


@inlined
def ramp_width(temperature: float, top: Records, recipients: int) -> float:
    """Return half the range of opportunity costs over which two knots mix.

    It widens for light recipients, but slowly enough that a higher price never lowers a contract's
    delivery.
    """
    extra = 0.0
    for index in range(recipients):
        extra += top[index].part * top[index].part * (1 / top[index].weight - 1)
    return RAMP * temperature * (1 + 0.25 * extra)


@subroutine
def tie_key(
    groups: np.uint64,
    targets: Ints,
    top: Records,
    recipients: int,
    pool: Records,
    pooled: int,
    low: int,
    high: int,
) -> np.uint64:
    """Name the tie set: its groups, its knots and its options. The key is 0 where nothing ties."""
    has_pool = top[recipients - 1].option == len(targets)
    if recipients == 1 and low == high and not (has_pool and pooled > 1):
        return np.uint64(0)
    key = mix_hash(mix_hash(groups, low), high)
    for index in range(recipients - has_pool):
        key = mix_hash(key, 2 * targets[top[index].option])
    for index in range(pooled * has_pool):
        key = mix_hash(key, 2 * pool[index].option + 1)
    return key | np.uint64(1)
