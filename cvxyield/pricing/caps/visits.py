"""The compiled value of one visit at given multipliers, and its curvature in them.

Each cell has a *multiplier* m of at least 0, which is taken off its options' scores:

    value = sum over views of w R(max(0, score - m))  +  sum over cells of m * limit

The value is convex in the multipliers, and its slope in one is the cell's limit less its use.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, Records
from cvxyield.compiler import inlined, record, signed, unsigned
from cvxyield.pricing.caps.options import Options
from cvxyield.pricing.choice import RAMP, enter, share_out
from cvxyield.pricing.scores import Pricing, offer_for
from cvxyield.pricing.selling import knot_range, sale

# What a view sells and earns. `bend` is how fast its sales fall with its cost, and `slope` what one
# more sale then earns. `sharing` is the summed weight of the options that share it, if several do.
VIEW = record(sold=float, revenue=float, bend=float, slope=float, sharing=float)
DISCARD = -1


class Work(NamedTuple):
    """The arrays that a pass under caps reads and fills.

    By option: the `scores`, the `weights` in a tie, and the `parts` of the view that result.

    By cell: the `multipliers`, and the mass that is `used`. `split` is working space.
    """

    scores: Floats
    weights: Floats
    parts: Floats
    views: Records
    multipliers: Floats
    used: Floats
    split: Records


def new_work(options: Options, scores: Floats, weights: Floats, multipliers: Floats) -> Work:
    """Return the arrays for a pass. Each thread adds its own working space, `split`."""
    views = np.empty(len(options.weights), VIEW)
    used = np.empty(len(multipliers))
    return Work(scores, weights, np.empty(len(scores)), views, multipliers, used, np.zeros(0))


@inlined
def visit_value(options: Options, visit: int, pricing: Pricing, work: Work) -> float:
    """Return a visit's value at the present multipliers.

    This also fills in the parts, the views and what each cell uses.
    """
    value = 0.0
    for cell in range(options.visit_cells[visit], options.visit_cells[visit + 1]):
        work.used[cell] = 0.0
        value += work.multipliers[cell] * options.limits[cell]
    for view in range(unsigned(options.visits[visit]), unsigned(options.visits[visit + 1])):
        value += options.weights[view] * _view_value(options, view, pricing, work)
    return value


@inlined
def _view_value(options: Options, view: int, pricing: Pricing, work: Work) -> float:
    split = work.split
    temperature = pricing.temperature
    enter(split[0], DISCARD, 0.0, 1.0)
    count = signed(1)
    for option in range(unsigned(options.starts[view]), unsigned(options.starts[signed(view) + 1])):
        work.parts[option] = 0.0
        score = work.scores[option]
        for column in range(options.cells.shape[1] if score > -temperature else 0):
            if options.cells[option, column] >= 0:
                score -= work.multipliers[options.cells[option, column]]
        if score > -temperature:
            enter(split[count], signed(option), score, work.weights[option])
            count += 1
    recipients, cost = share_out(split, count, temperature)

    ramp = RAMP * temperature
    curve = options.curves[view]
    traits = options.traits[view]
    offer = offer_for(pricing.scoring, pricing.curve_starts, curve, traits)
    low, high = knot_range(pricing.knots, offer, cost, ramp)
    found = work.views[view]
    found.sold, found.revenue, worth = sale(pricing.knots, offer, low, high, cost, ramp)
    found.bend = found.slope = found.sharing = 0.0
    if high > low:
        more = pricing.knots[high].acceptance - pricing.knots[low].acceptance
        found.bend = more / (2 * ramp)
        found.slope = (pricing.knots[high].revenue - pricing.knots[low].revenue) / more

    unsold = options.weights[view] * (1 - found.sold)
    for recipient in range(recipients):
        chosen = split[recipient]
        found.sharing += chosen.weight * (recipients > 1)
        if chosen.option != DISCARD:
            work.parts[chosen.option] = chosen.part
            for column in range(options.cells.shape[1]):
                if options.cells[chosen.option, column] >= 0:
                    work.used[options.cells[chosen.option, column]] += unsold * chosen.part
    return worth


@inlined
def is_bent(work: Work, view: int) -> bool:
    """Whether a small change in the view's scores changes its choice."""
    return work.views[view].sharing > 0 or work.views[view].bend > 0


def bent_views(work: Work) -> Ints:
    return np.flatnonzero((work.views["sharing"] > 0) | (work.views["bend"] > 0))


@inlined
def curvature(
    options: Options, work: Work, temperature: float, view: int, one: int, two: int
) -> float:
    """How fast the mass of one option of a bent view rises with the score of another.

    Both must have a part of the view.
    """
    found = work.views[view]
    rate = found.bend * work.parts[one] * work.parts[two]
    if found.sharing > 0:
        tie = work.weights[one] * ((one == two) - work.weights[two] / found.sharing)
        rate += (1 - found.sold) * tie / temperature
    return options.weights[view] * rate
