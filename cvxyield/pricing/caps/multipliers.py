"""The compiled passes under caps.

Each cell has a *multiplier* of at least 0, which is taken off its options' scores:

    F(p) = min over multipliers m of  sum over rows of w R(max(0, score - m))
                                      + sum over cells of m * limit

Any multipliers give a true bound. Visits share no cell, so each finds its own, by a few Newton
steps of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records
from cvxyield.compiler import inlined, kernel, record, signed, subroutine
from cvxyield.pricing.caps.views import Views
from cvxyield.pricing.choice import RAMP, knot_range, sale, share_out
from cvxyield.pricing.scores import Pricing, offer_for

# What a row sells and earns, how fast its sales fall with its cost, and the summed weight of the
# options that share it.
ROW = record(sold=float, revenue=float, bend=float, slope=float, sharing=float, sharers=np.int64)
# `used` is the mass that the cell gets, `place` is among those whose multiplier moves, and `before`
# its last multiplier.
CELL = record(used=float, place=np.int64, before=float, step=float, excess=float)
# With more multipliers than this to move, a visit takes only the diagonal of its Hessian.
MOST_DENSE = 200
_MOST_STEPS = 200
# A cell has settled within this part of its limit. A good step widens the trust radius, and a bad
# one narrows it.
_SETTLED, _WIDENING, _NARROWING = 1e-7, 3.0, 0.2


class Work(NamedTuple):
    """By option: the `scores`, the `weights` in a tie, and the `parts` of the row that result.

    Then working space.
    """

    scores: Floats
    weights: Floats
    parts: Floats
    multipliers: Floats
    rows: Records
    cells: Records
    split: Records
    hessian: Floats
    steps: Floats


@subroutine
def _visit_value(views: Views, visit: int, pricing: Pricing, work: Work) -> float:
    """At the present multipliers. Fills in the parts, the rows and what each cell uses."""
    value, temperature = 0.0, pricing.temperature
    for cell in range(views.visit_cells[visit], views.visit_cells[visit + 1]):
        work.cells[cell].used = 0.0
        value += work.multipliers[cell] * views.limits[cell]
    for row in range(views.visits[visit], views.visits[visit + 1]):
        split, count = work.split, 1
        split[0].option, split[0].score, split[0].weight = -1, 0.0, 1.0
        for option in range(views.starts[row], views.starts[row + 1]):
            score, work.parts[option] = work.scores[option], 0.0
            for cap in range(views.cells.shape[1]):
                if views.cells[option, cap] >= 0:
                    score -= work.multipliers[views.cells[option, cap]]
            if score > -temperature:
                split[count].option, split[count].score, split[count].weight = (
                    option,
                    score,
                    work.weights[option],
                )
                count += 1
        sharers, cost = share_out(split, count, temperature)
        offer = offer_for(
            pricing.scoring, pricing.curve_starts, views.curves[row], views.traits[row]
        )
        low, high = knot_range(pricing.knots, offer, cost, RAMP * temperature)
        sold, revenue, worth = sale(pricing.knots, offer, low, high, cost, RAMP * temperature)
        found, weight = work.rows[row], views.weights[row]
        found.sold, found.revenue, found.sharers, found.sharing, found.bend = (
            sold,
            revenue,
            sharers,
            0.0,
            0.0,
        )
        if high > low:
            more = pricing.knots[high].acceptance - pricing.knots[low].acceptance
            found.bend = more / (2 * RAMP * temperature)
            found.slope = (pricing.knots[high].revenue - pricing.knots[low].revenue) / more
        value += weight * worth
        for sharer in range(sharers):
            option = split[sharer].option
            found.sharing += split[sharer].weight
            if option >= 0:
                work.parts[option] = split[sharer].part
                for cap in range(views.cells.shape[1]):
                    if views.cells[option, cap] >= 0:
                        work.cells[views.cells[option, cap]].used += (
                            weight * (1 - sold) * split[sharer].part
                        )
    return value


@subroutine
def _fill_hessian(views: Views, visit: int, temperature: float, work: Work, count: int) -> None:
    """Of the visit's value in the `count` multipliers that move.

    If too many, its diagonal goes into `steps`.
    """
    is_dense = count <= MOST_DENSE
    for place in range(count):
        work.steps[place] = 0.0
        for other in range(count * is_dense):
            work.hessian[place, other] = 0.0
    for row in range(views.visits[visit], views.visits[visit + 1]):
        found, first, stop = work.rows[row], views.starts[row], views.starts[row + 1]
        for one in range(first, stop if found.sharers > 1 or found.bend > 0 else first):
            for two in range(first, stop if work.parts[one] > 0 else first):
                if work.parts[two] > 0:
                    tie = (
                        work.weights[one]
                        * ((one == two) - work.weights[two] / found.sharing)
                        / temperature
                    )
                    bend = (1 - found.sold) * tie + found.bend * work.parts[one] * work.parts[two]
                    _add_pair(views, work, one, two, views.weights[row] * bend, is_dense)


@inlined
def _add_pair(views: Views, work: Work, one: int, two: int, amount: float, is_dense: bool) -> None:
    for first in range(views.cells.shape[1]):
        for second in range(views.cells.shape[1]):
            if views.cells[one, first] >= 0 and views.cells[two, second] >= 0:
                here, there = (
                    work.cells[views.cells[one, first]].place,
                    work.cells[views.cells[two, second]].place,
                )
                if here >= 0 and here == there:
                    work.steps[here] += amount
                elif here >= 0 and there >= 0 and is_dense:
                    work.hessian[here, there] += amount


@subroutine
def _find_steps(views: Views, visit: int, work: Work, count: int, radius: float) -> None:
    """Newton's, damped so that a multiplier without curvature moves by the `radius`.

    Gauss's method solves for them.
    """
    cells = work.cells
    matrix = work.hessian
    steps = work.steps
    for cell in range(views.visit_cells[visit], views.visit_cells[visit + 1]):
        place = cells[cell].place
        if place >= 0:
            diagonal = (
                steps[place] + (abs(cells[cell].excess) + _SETTLED * views.limits[cell]) / radius
            )
            steps[place] = cells[cell].excess / (1.0 if count <= MOST_DENSE else 2 * diagonal)
            if count <= MOST_DENSE:
                matrix[place, place] = diagonal
    for place in range(count if count <= MOST_DENSE else 0):
        for below in range(place + 1, count):
            factor = matrix[below, place] / matrix[place, place]
            if factor != 0:
                for column in range(place, count):
                    matrix[below, column] -= factor * matrix[place, column]
                steps[below] -= factor * steps[place]
    for place in range(count - 1 if count <= MOST_DENSE else -1, -1, -1):
        for column in range(place + 1, count):
            steps[place] -= matrix[place, column] * steps[column]
        steps[place] /= matrix[place, place]


@subroutine
def _settle_visit(views: Views, visit: int, pricing: Pricing, work: Work) -> float:
    value = _visit_value(views, visit, pricing, work)
    cells = work.cells
    radius = 4 * pricing.temperature
    first, stop = views.visit_cells[visit], views.visit_cells[visit + 1]
    for _ in range(_MOST_STEPS):
        count, is_settled = signed(0), True
        for cell in range(first, stop):
            cells[cell].excess, cells[cell].before = (
                cells[cell].used - views.limits[cell],
                work.multipliers[cell],
            )
            moves = work.multipliers[cell] > 0 or cells[cell].excess > _SETTLED * views.limits[cell]
            cells[cell].place, count = count if moves else -1, count + moves
            is_settled &= not moves or abs(cells[cell].excess) <= _SETTLED * views.limits[cell]
        if is_settled:
            break
        _fill_hessian(views, visit, pricing.temperature, work, count)
        _find_steps(views, visit, work, count, radius)
        for cell in range(first, stop):
            if cells[cell].place >= 0:
                work.multipliers[cell] = max(
                    work.multipliers[cell] + work.steps[cells[cell].place], 0.0
                )
        tried = _visit_value(views, visit, pricing, work)
        if tried <= value + 1e-14 * abs(value):
            value, radius = tried, min(_WIDENING * radius, 1e12 * pricing.temperature)
            continue
        longest = 0.0
        for cell in range(first, stop):
            longest = max(longest, abs(work.multipliers[cell] - cells[cell].before))
            work.multipliers[cell] = cells[cell].before
        value = _visit_value(views, visit, pricing, work)
        radius = _NARROWING * min(radius, longest) + 1e-300
    return value


@kernel
def settle_multipliers(
    views: Views, first: int, stop: int, pricing: Pricing, work: Work, moves_multipliers: bool
) -> float:
    """The value of these visits, at their best multipliers if it `moves_multipliers`."""
    value = 0.0
    for visit in range(first, stop):
        value += (
            _settle_visit(views, visit, pricing, work)
            if moves_multipliers
            else _visit_value(views, visit, pricing, work)
        )
    return value


@kernel
def serve_in_order(
    views: Views, pricing: Pricing, scores: Floats, draws: Floats, room: Ints, is_barred: Bools
) -> None:
    """As a policy does, which knows no later view.

    It marks the options whose reader has reached a cap by then.
    """
    for row in range(len(views.weights)):
        best, cost = -1, 0.0
        for option in range(views.starts[row], views.starts[row + 1]):
            for cap in range(views.cells.shape[1]):
                is_barred[option] |= (
                    views.cells[option, cap] >= 0 and room[views.cells[option, cap]] <= 0
                )
            if not is_barred[option] and scores[option] > cost:
                best, cost = option, scores[option]
        offer = offer_for(
            pricing.scoring, pricing.curve_starts, views.curves[row], views.traits[row]
        )
        if (
            best >= 0
            and draws[row]
            >= pricing.knots[knot_range(pricing.knots, offer, cost, 0.0)[0]].acceptance
        ):
            for cap in range(views.cells.shape[1]):
                if views.cells[best, cap] >= 0:
                    room[views.cells[best, cap]] -= 1
