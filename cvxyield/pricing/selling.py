"""The knots that an impression is offered at, given its opportunity cost, and what that earns."""

from __future__ import annotations

from cvxyield.arrays import Records
from cvxyield.compiler import inlined, unsigned
from cvxyield.pricing.scores import Offer


@inlined
def step_slope(knot: Records, offer: Offer) -> float:
    """Return the revenue per sale of the step beyond this knot.

    Where revenue is unwanted, the best mixtures lie on the chord between the curve's ends.
    """
    return knot.slope if offer.revenue_price >= 0 else knot.chord


@inlined
def knot_range(knots: Records, offer: Offer, cost: float, width: float) -> tuple[int, int]:
    """Return the first and last knot at which an impression with this cost is offered."""
    low = offer.first
    last = offer.last
    # A step pays while its slope is above the cost, counted in revenue.
    dearest = (cost + width - offer.sold_price) * offer.per_revenue
    cheapest = (cost - width - offer.sold_price) * offer.per_revenue
    if offer.revenue_price < 0:
        first_knot = last if -knots[low].chord > dearest else low
        last_knot = last if -knots[low].chord > cheapest else low
        return first_knot, last_knot
    # Four ways at a time, since the three comparisons do not wait for each other.
    stride = offer.stride
    while stride:
        passed = 0
        for way in range(1, 4):
            passed += knots[unsigned(min(low + way * stride - 1, last))].slope > dearest
        low = low + passed * stride
        stride = stride >> 2
    high = low
    while knots[unsigned(high)].slope > cheapest:
        high += 1
    return low, high


@inlined
def step_fill(knot: Records, offer: Offer, cost: float, width: float) -> float:
    """Return the probability of going beyond a knot on the ramp."""
    gain = offer.revenue_price * step_slope(knot, offer) + offer.sold_price - cost
    return 0.5 + gain / (2 * width)


@inlined
def sale(
    knots: Records, offer: Offer, low: int, high: int, cost: float, width: float
) -> tuple[float, float, float]:
    """Return the sale probability, the expected revenue, and the smoothed R(cost)."""
    sold = knots[low].acceptance
    revenue = knots[low].revenue
    bonus = 0.0
    for knot in range(low, high):
        fill = step_fill(knots[knot], offer, cost, width)
        step = knots[knot + 1].acceptance - knots[knot].acceptance
        sold += fill * step
        revenue += fill * step * step_slope(knots[knot], offer)
        bonus += fill * step * (1 - fill)
    value = offer.revenue_price * revenue + offer.sold_price * sold + (1 - sold) * cost
    return sold, revenue, value + width * bonus
