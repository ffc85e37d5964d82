"""How prices choose an action for one impression. The solver and the policy share these kernels.

Each option has a linear score. Options within about one `temperature` of the best share the
impression (a sparsemax), and the sale probability ramps between neighbouring knots in the same way.
The choice has two levels: discarding and the off-target contracts form a *pool*, whose split does not
depend on the qualities, and the pool then competes with the on-target contracts as one option.
At temperature 0 this is the paper's argmax.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, compiled_inner, mix_hash, offsets
from cvxyield.market.curves import Curve
from cvxyield.pricing.totals import DELIVERY, FIRST_FEATURE, OFF_TARGET, QUALITY, REVENUE, SOLD

# Smoothing lifts a tied score by less than one temperature, so a wider ramp keeps exact ties on it.
RAMP = 1.25
# The rows of the contracts' weights.
ON_TARGET, IN_POOL = 0, 1


class Knots(NamedTuple):
    """All curves end to end; curve `g` has the knots `starts[g] .. starts[g + 1] - 1`."""

    starts: Ints
    acceptance: Floats
    revenue: Floats
    reserves: Floats
    slopes: Floats
    chords: Floats

    @classmethod
    def of(cls, curves: Sequence[Curve]) -> Knots:
        sizes = [len(curve.acceptance) for curve in curves]
        return cls(
            offsets(sizes),
            np.concatenate([curve.acceptance for curve in curves]),
            np.concatenate([curve.revenue for curve in curves]),
            np.concatenate([curve.reserves for curve in curves]),
            np.concatenate([np.r_[curve.slopes, 0.0] for curve in curves]),
            np.repeat([curve.revenue[-1] / (curve.acceptance[-1] or 1) for curve in curves], sizes),
        )


class Pricing(NamedTuple):
    """Prices in the form that the kernels read."""

    rows: Floats
    penalties: Floats
    weights: Floats
    temperature: float
    revenue_price: float
    sold_price: float
    curve_starts: Ints
    acceptance: Floats
    revenue: Floats
    slopes: Floats
    # The step from knot j to j + 1 pays while the opportunity cost is below limits[j].
    limits: Floats

    @classmethod
    def of(cls, prices: Floats, temperature: float, penalties: Floats, weights: Floats, knots: Knots) -> Pricing:
        revenue_price, sold_price = float(prices[REVENUE]), float(prices[SOLD])
        # Where revenue is unwanted, the best mixtures lie on the chord between the curve's ends.
        slopes = knots.slopes if revenue_price >= 0 else knots.chords
        return cls(
            prices[:REVENUE].reshape(-1, len(penalties)).copy(),
            np.array(penalties),
            np.array(weights),
            float(temperature),
            revenue_price,
            sold_price,
            knots.starts,
            knots.acceptance,
            knots.revenue,
            slopes,
            revenue_price * slopes + sold_price,
        )


class Split(NamedTuple):
    """Working space for one level of the choice: candidates go in, the sharers come out in front."""

    options: Ints
    scores: Floats
    parts: Floats
    # A light option needs a longer lead to take the same part.
    weights: Floats

    @classmethod
    def of(cls, contracts: int) -> Split:
        return cls(np.zeros(contracts + 1, np.int64), *np.ones((3, contracts + 1)))


@compiled_inner
def _intercept(pricing: Pricing, contract: int, features: Floats) -> float:
    score = pricing.rows[DELIVERY, contract]
    for index in range(len(features)):
        score += pricing.rows[FIRST_FEATURE + index, contract] * features[index]
    return score


@compiled_inner
def on_target_intercept(pricing: Pricing, contract: int, features: Floats) -> float:
    """A contract's score at quality 0, plus what `share_out` takes from a light winner."""
    return _intercept(pricing, contract, features) + 0.5 * pricing.temperature * (
        1 / pricing.weights[ON_TARGET, contract] - 1
    )


@compiled_inner
def enter(split: Split, place: int, option: int, score: float, weight: float) -> None:
    split.options[place], split.scores[place], split.weights[place] = option, score, weight


@compiled_inner
def share_out(split: Split, count: int, temperature: float) -> tuple[int, float]:
    """Weighted sparsemax over `count` candidates. Returns how many share, and the smoothed maximum."""
    options, scores, parts, weights = split
    if count == 0:
        return 0, -np.inf
    winner, best, second = 0, scores[0], -np.inf
    for index in range(1, count):
        second = max(second, min(best, scores[index]))
        if scores[index] > best:
            winner, best = index, scores[index]
    level, previous = -temperature / weights[winner], -np.inf
    if second - best <= level:
        options[0], parts[0], weights[0] = options[winner], 1.0, weights[winner]
        return 1, best + 0.5 * (temperature + level)
    # Michelot's method: drop what lies under the water level until the level stops rising.
    while level > previous:
        kept, total, weight = 0, 0.0, 0.0
        for index in range(count):
            if scores[index] - best > level:
                options[kept], scores[kept], weights[kept] = options[index], scores[index], weights[index]
                total += weights[kept] * (scores[kept] - best)
                weight += weights[kept]
                kept += 1
        count, previous, level = kept, level, (total - temperature) / weight
    value = best + level + 0.5 * temperature
    for index in range(count):
        height = scores[index] - best - level
        parts[index] = weights[index] * height / temperature
        value += 0.5 * parts[index] * height
    return count, value


@compiled_inner
def share_pool(pricing: Pricing, targets: Ints, features: Floats, allowed: Bools, pool: Split) -> tuple[int, float]:
    """Split among the allowed contracts outside `targets` and discarding, which is the last option."""
    contracts, count, slot = len(pricing.penalties), 0, 0
    cutoff = -pricing.temperature if allowed[contracts] else -np.inf
    for contract in range(contracts):
        if slot < len(targets) and targets[slot] == contract:
            slot += 1
        elif allowed[contract]:
            score = _intercept(pricing, contract, features) + pricing.rows[OFF_TARGET, contract]
            score -= pricing.rows[QUALITY, contract] * pricing.penalties[contract]
            if score > cutoff:
                enter(pool, count, contract, score, pricing.weights[IN_POOL, contract])
                count += 1
    if allowed[contracts]:
        enter(pool, count, contracts, 0.0, 1.0)
        count += 1
    return share_out(pool, count, pricing.temperature)


@compiled_inner
def ramp_width(pricing: Pricing, top: Split, sharers: int) -> float:
    """Half the range of opportunity costs over which two knots mix.

    It widens for light sharers, but slowly enough that a higher price never lowers a contract's delivery.
    """
    extra = 0.0
    for index in range(sharers):
        extra += top.parts[index] ** 2 * (1 / top.weights[index] - 1)
    return RAMP * pricing.temperature * (1 + 0.25 * extra)


@compiled_inner
def knot_range(pricing: Pricing, curve: int, cost: float, width: float) -> tuple[int, int]:
    """The first and last knot that an impression with this opportunity cost is offered at."""
    low, last = pricing.curve_starts[curve], pricing.curve_starts[curve + 1] - 1
    left = last - low
    while left > 1:
        half = left >> 1
        low += half * (pricing.limits[low + half - 1] > cost + width)
        left -= half
    low += left * (pricing.limits[low] > cost + width)
    high = low
    while high < last and pricing.limits[high] > cost - width:
        high += 1
    return low, high


@compiled_inner
def step_fill(pricing: Pricing, knot: int, cost: float, width: float) -> float:
    """The probability of going beyond `knot`, for a knot on the ramp."""
    return 0.5 + (pricing.limits[knot] - cost) / (2 * width)


@compiled_inner
def sale(pricing: Pricing, low: int, high: int, cost: float, width: float) -> tuple[float, float, float]:
    """The sale probability, the expected revenue, and the smoothed R(cost)."""
    sold, revenue, bonus = pricing.acceptance[low], pricing.revenue[low], 0.0
    for knot in range(low, high):
        fill, step = (step_fill(pricing, knot, cost, width), pricing.acceptance[knot + 1] - pricing.acceptance[knot])
        sold += fill * step
        revenue += fill * step * pricing.slopes[knot]
        bonus += fill * step * (1 - fill)
    value = pricing.revenue_price * revenue + pricing.sold_price * sold + (1 - sold) * cost
    return sold, revenue, value + width * bonus


@compiled_inner
def tie_key(targets: Ints, top: Split, sharers: int, pool: Split, pooled: int, low: int, high: int) -> np.uint64:
    """Name the tie set: its knots and its options. The key is 0 where nothing ties."""
    has_pool = top.options[sharers - 1] == len(targets)
    if sharers == 1 and low == high and not (has_pool and pooled > 1):
        return np.uint64(0)
    key = mix_hash(mix_hash(np.uint64(0), low), high)
    for index in range(sharers - has_pool):
        key = mix_hash(key, 2 * targets[top.options[index]])
    for index in range(pooled * has_pool):
        key = mix_hash(key, 2 * pool.options[index] + 1)
    return key | np.uint64(1)


@compiled_inner
def share_top(
    pricing: Pricing, targets: Ints, qualities: Floats, features: Floats, allowed: Bools, pool_value: float, top: Split
) -> tuple[int, float]:
    """Split among the slots of `targets` and the pool, which takes the slot after them."""
    count = 0
    for slot in range(len(targets)):
        contract = targets[slot]
        if allowed[contract]:
            score = on_target_intercept(pricing, contract, features) + pricing.rows[QUALITY, contract] * qualities[slot]
            enter(top, count, slot, score, pricing.weights[ON_TARGET, contract])
            count += 1
    if pool_value > -np.inf:
        enter(top, count, len(targets), pool_value, 1.0)
        count += 1
    return share_out(top, count, pricing.temperature)
