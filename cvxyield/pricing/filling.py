"""How a regularised impression is shared between contracts, the pool and the exchange.

A contract with the stiffness c and the score s gets the chance x = max(s - level, 0) / c, and the
exchange sells with the probability that is best at that level as its cost. The *level* is the one
multiplier at which those chances sum to 1. It is never below the pool's value, where the pool takes
the rest. A candidate's `weight` is its 1 / c here.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Records
from cvxyield.compiler import inlined, signed, subroutine
from cvxyield.pricing.scores import Offer
from cvxyield.pricing.selling import knot_range, sale, step_slope

# Newton's method on a piecewise line ends in a few steps. Bisection would need about this many.
_MOST_STEPS = 60
_FULL = 1e-13
# Beside a pool that takes the rest, the contracts weigh this much together in the Hessian.
_BESIDE_POOL = 1e-7


@inlined
def _chances_at(top: Records, count: int, level: float) -> tuple[float, float]:
    """Return the sum of the contracts' chances, and how fast the sum falls as the level rises."""
    chances = 0.0
    rate = 0.0
    for index in range(count):
        if top[index].score > level:
            chances += top[index].weight * (top[index].score - level)
            rate += top[index].weight
    return chances, rate


@inlined
def _break_even(knots: Records, offer: Offer, knot: int) -> float:
    """Return the cost below which it pays to go beyond this knot."""
    return offer.revenue_price * step_slope(knots[knot], offer) + offer.sold_price


@inlined
def _level_for(top: Records, count: int, unsold: float) -> float:
    """Return the level at which the contracts' chances sum to `unsold`, approached from below."""
    level = -np.inf
    for index in range(count):
        level = max(level, top[index].score - unsold / top[index].weight)
    for _ in range(count - 1):
        chances, rate = _chances_at(top, count, level)
        if chances <= unsold + _FULL:
            break
        level += (chances - unsold) / rate
    return level


@inlined
def _sharp_level(
    knots: Records, offer: Offer, last: int, top: Records, count: int, floor: float
) -> float:
    """Return the level without a ramp, by bisection for the first step that is not taken whole."""
    low = offer.first
    high = last
    while low < high:
        middle = (low + high) >> 1
        cost = _break_even(knots, offer, middle)
        if cost > floor and _chances_at(top, count, cost)[0] + knots[middle + 1].acceptance <= 1:
            low = middle + 1
        else:
            high = middle
    level = max(_level_for(top, count, 1 - knots[low].acceptance), floor)
    return max(level, _break_even(knots, offer, low)) if low < last else level


@inlined
def _selling_rate(knots: Records, low: int, high: int, ramp: float) -> float:
    """Return how fast the sale probability falls as the cost rises."""
    return (knots[high].acceptance - knots[low].acceptance) / (2 * ramp) if high > low else 0.0


@inlined
def _ramped_level(
    knots: Records, offer: Offer, ramp: float, top: Records, count: int, floor: float, level: float
) -> float:
    """Return the level with the ramp, which is at most `ramp` away from the sharp `level`."""
    below = max(level - ramp, floor)
    above = level + ramp
    for step in range(_MOST_STEPS):
        low, high = knot_range(knots, offer, level, ramp)
        if step == 0 and low == high:
            break
        chances, rate = _chances_at(top, count, level)
        excess = chances + sale(knots, offer, low, high, level, ramp)[0] - 1
        if abs(excess) <= _FULL or (excess < 0 and level <= floor):
            break
        if excess > 0:
            below = level
        else:
            above = level
        rate += _selling_rate(knots, low, high, ramp)
        guess = max(level + excess / rate, floor) if rate > 0 else below
        if guess == level:
            break
        is_inside = below < guess < above or guess == floor == below < level
        level = guess if is_inside else 0.5 * (below + above)
    return level


@subroutine
def fill(
    knots: Records,
    offer: Offer,
    ramp: float,
    may_sell: bool,
    top: Records,
    count: int,
    pool: int,
    floor: float,
) -> tuple[int, float, float]:
    """Share among `count` candidates, and the option `pool` that is worth `floor`.

    Returns how many share, the level, and what they earn above it: the sum of c x^2 / 2. Their
    parts are of what is not sold.
    """
    level = floor
    if count:
        last = offer.last if may_sell else offer.first
        level = _sharp_level(knots, offer, last, top, count, floor)
        if may_sell and ramp > 0:
            level = _ramped_level(knots, offer, ramp, top, count, floor, level)
    chances = unsold = _chances_at(top, count, level)[0]
    if level <= floor:
        low, high = knot_range(knots, offer, level, ramp)
        sold = sale(knots, offer, low, high, level, ramp)[0] if may_sell else 0.0
        unsold = max(1 - sold, chances)

    recipients = signed(0)
    surplus = 0.0
    for index in range(count):
        height = top[index].score - level
        if height > 0:
            recipient = top[recipients]
            recipient.option = top[index].option
            recipient.weight = top[index].weight
            recipient.part = recipient.weight * height / unsold
            surplus += 0.5 * recipient.weight * height * height
            recipients += 1
    if floor > -np.inf and (unsold > chances or not recipients):
        recipient = top[recipients]
        recipient.option = pool
        recipient.weight = 1.0
        recipient.part = 1 - chances / unsold if recipients else 1.0
        recipients += 1
    elif count and not recipients:
        # It is sure to be sold, so the first candidate only stands by.
        top[0].part = 1.0
        recipients += 1
    return recipients, level, surplus


@inlined
def as_split(
    knots: Records, low: int, high: int, ramp: float, top: Records, recipients: int, pool: int
) -> tuple[float, float]:
    """Rewrite the recipients as the smoothed split that has their curvature.

    Returns the factors of the ramp's curvature and of the split's. A pool that shares holds the
    level, so only its price moves the sale. Otherwise contracts and exchange give way in series.
    """
    has_pool = top[recipients - 1].option == pool
    rate = 0.0
    for index in range(recipients - has_pool):
        rate += top[index].weight
    if has_pool:
        rate /= _BESIDE_POOL
    for index in range(recipients - has_pool):
        top[index].weight /= rate
        top[index].part = 0.0 if has_pool else top[index].weight
    if has_pool:
        top[recipients - 1].part = 1.0
        return 1.0, rate
    return rate / (rate + _selling_rate(knots, low, high, ramp)), rate
