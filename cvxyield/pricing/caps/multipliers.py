"""The compiled search for the multipliers of a pass under caps.

    F(p) = the least over the multipliers of the visits' summed values

Any multipliers give a true bound. Visits share no cell, so each finds its own. One with a single
cell brackets its multiplier. One with more takes damped Newton steps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Ints, Records
from cvxyield.compiler import inlined, kernel, record, signed, subroutine
from cvxyield.pricing.caps.options import Options
from cvxyield.pricing.caps.visits import Work, curvature, is_bent, visit_value
from cvxyield.pricing.scores import Pricing

# One visit's search. A bracket has the multiplier, the value and the excess at each of its sides.
# Newton's steps have the `best` value so far, and go this `length` of the step from there.
_SEARCH = record(
    radius=float,
    low=float,
    low_value=float,
    low_excess=float,
    high=float,
    high_value=float,
    high_excess=float,
    best=float,
    length=float,
)
# A cell of the visit at hand: its multiplier and its excess before the step, how far and whether
# that multiplier moves, and the vectors of conjugate gradients.
_CELL = record(
    before=float,
    excess_before=float,
    excess=float,
    radius=float,
    moves=bool,
    damping=float,
    diagonal=float,
    step=float,
    residual=float,
    direction=float,
    product=float,
)
_MOST_STEPS = 200
# A cell has settled within this part of its limit.
_SETTLED = 1e-9
# The first radius, in temperatures. A good step widens it, and a bad one narrows it.
_FIRST_RADIUS = 4.0
_WIDENING = 4.0
_NARROWING = 0.5
_LEAST_RADIUS = 0.3
# A bad step is shortened to between these parts of it.
_SHORTEST = 0.05
_LONGEST = 0.7
# Conjugate gradients stop at this part of their first energy, or after so many iterations.
_ENERGY_LEFT = 1e-4
_MOST_GRADIENTS = 40


class Scratch(NamedTuple):
    """One thread's working space. `bent` lists the bent views of the visit at hand."""

    search: Records
    cells: Records
    bent: Ints

    @classmethod
    def for_options(cls, options: Options) -> Scratch:
        cells = np.zeros(np.diff(options.visit_cells).max(), _CELL)
        return cls(np.zeros(1, _SEARCH), cells, np.zeros(np.diff(options.visits).max(), np.int64))


@kernel
def settle_multipliers(
    options: Options, first: int, stop: int, pricing: Pricing, work: Work, scratch: Scratch
) -> float:
    """Move these visits' multipliers to their best values, and return the visits' value.

    At temperature 0 the multipliers stay as they are.
    """
    total = 0.0
    search = scratch.search[0]
    for visit in range(first, stop):
        cell = options.visit_cells[visit]
        count = (options.visit_cells[visit + 1] - cell) * (pricing.temperature > 0)
        search.radius = _FIRST_RADIUS * pricing.temperature
        search.low = -1.0
        search.high = search.best = np.inf
        value = 0.0
        for step in range(_MOST_STEPS):
            value = visit_value(options, visit, pricing, work)
            if step == _MOST_STEPS - 1 or _are_settled(options, work, cell, count):
                break
            if count == 1:
                bend = _lone_curvature(options, visit, work, pricing.temperature)
                if not _bracket(options, work, search, cell, value, bend):
                    break
            elif not _newton(options, visit, work, scratch, pricing.temperature, value):
                break
        total += value
    return total


@inlined
def _are_settled(options: Options, work: Work, first: int, count: int) -> bool:
    are_settled = True
    for cell in range(first, first + count):
        excess = work.used[cell] / options.limits[cell] - 1
        are_settled &= excess <= _SETTLED and (excess >= -_SETTLED or work.multipliers[cell] == 0)
    return are_settled


@inlined
def _lone_curvature(options: Options, visit: int, work: Work, temperature: float) -> float:
    total = 0.0
    for view in range(options.visits[visit], options.visits[visit + 1]):
        first = options.starts[view]
        stop = options.starts[view + 1] if is_bent(work, view) else first
        for one in range(first, stop):
            for two in range(first, stop if _is_counted(options, work, one) else first):
                if _is_counted(options, work, two):
                    total += curvature(options, work, temperature, view, one, two)
    return total


@inlined
def _is_counted(options: Options, work: Work, option: int) -> bool:
    has_cell = False
    for column in range(options.cells.shape[1]):
        has_cell |= options.cells[option, column] >= 0
    return has_cell and work.parts[option] > 0


@inlined
def _bracket(
    options: Options, work: Work, search: Records, cell: int, value: float, bend: float
) -> bool:
    """Move a lone multiplier. Return False if rounding lets it move no further."""
    here = work.multipliers[cell]
    excess = work.used[cell] - options.limits[cell]
    if excess > 0:
        search.low = here
        search.low_value = value
        search.low_excess = excess
    else:
        search.high = here
        search.high_value = value
        search.high_excess = excess
    goal = here + excess / max(bend, abs(excess) / search.radius)
    search.radius *= _WIDENING
    is_bracketed = search.low >= 0 and search.high < np.inf
    if is_bracketed and not (bend > 0 and search.low < goal < search.high):
        # Where the two sides' tangents meet, which is the kink if there is only one between them.
        width = search.high - search.low
        rise = search.high_value - search.low_value + search.high_excess * width
        part = rise / (search.high_excess - search.low_excess)
        goal = search.low + min(max(part, 0.02 * width), 0.98 * width)
    work.multipliers[cell] = max(goal, 0.0)
    return work.multipliers[cell] != here


@subroutine
def _newton(
    options: Options, visit: int, work: Work, scratch: Scratch, temperature: float, value: float
) -> bool:
    """Step on from here, or shorten the last step if it was bad. Return whether anything moved."""
    search = scratch.search[0]
    first = options.visit_cells[visit]
    cells = scratch.cells[: options.visit_cells[visit + 1] - first]
    is_first = search.best == np.inf
    first_slope = last_slope = 0.0
    for at in range(len(cells)):
        cell = cells[at]
        cell.excess = work.used[first + at] - options.limits[first + at]
        moved = 0.0 if is_first else work.multipliers[first + at] - cell.before
        first_slope -= moved * cell.excess_before
        last_slope -= moved * cell.excess
    rise = value - search.best
    # Near the end, rounding hides the value's fall, and only the slope shows it.
    if rise > 0 and last_slope > 0:
        # Where the two ends' tangents meet.
        part = (last_slope - rise) / (last_slope - min(first_slope, 0.0))
        search.length *= min(max(part, _SHORTEST), _LONGEST)
    else:
        search.best = value
        for at in range(len(cells)):
            cell = cells[at]
            moved = abs(work.multipliers[first + at] - cell.before)
            cell.radius = search.radius if is_first else _next_radius(cell, moved, temperature)
            _aim(cell, work.multipliers[first + at], options.limits[first + at])
        _find_steps(options, visit, work, scratch, temperature)
        search.length = 1.0
    has_moved = False
    for at in range(len(cells)):
        here = work.multipliers[first + at]
        work.multipliers[first + at] = max(cells[at].before + search.length * cells[at].step, 0.0)
        has_moved |= work.multipliers[first + at] != here
    return has_moved


@inlined
def _next_radius(cell: Records, moved: float, temperature: float) -> float:
    """Return a cell's next radius: wider while its excess stays, narrower once the sign flips."""
    stays = abs(cell.excess) > 0.5 * abs(cell.excess_before)
    if stays and moved and cell.excess * cell.excess_before < 0:
        return max(_NARROWING * min(cell.radius, moved), _LEAST_RADIUS * temperature)
    return max(cell.radius, _WIDENING * moved)


@inlined
def _aim(cell: Records, multiplier: float, limit: float) -> None:
    cell.before = multiplier
    cell.excess_before = cell.excess
    cell.moves = multiplier > 0 or cell.excess > _SETTLED * limit
    cell.residual = cell.excess * cell.moves
    # A multiplier without curvature then moves by its radius, or a little past 0.
    reach = min(cell.radius, 1.1 * multiplier) if cell.excess < 0 and cell.moves else cell.radius
    cell.damping = abs(cell.excess) / max(reach, 1e-100) + _SETTLED * limit / cell.radius


@inlined
def _find_steps(
    options: Options, visit: int, work: Work, scratch: Scratch, temperature: float
) -> None:
    """Solve (Hessian + damping) step = residual, by conjugate gradients."""
    first = options.visit_cells[visit]
    cells = scratch.cells[: options.visit_cells[visit + 1] - first]
    count = signed(0)
    for view in range(options.visits[visit], options.visits[visit + 1]):
        if is_bent(work, view):
            scratch.bent[count] = view
            count += 1
    for at in range(len(cells)):
        cells[at].step = cells[at].direction = 0.0
    energy = first_energy = np.inf
    # The first product only finds the diagonal, by which the residuals are divided.
    for iteration in range(_MOST_GRADIENTS):
        _multiply(options, work, temperature, scratch.bent[:count], cells, first)
        bend = 0.0
        for at in range(len(cells)):
            bend += cells[at].direction * cells[at].product
        length = energy / bend if iteration and bend > 0 else 0.0
        next_energy = 0.0
        for at in range(len(cells)):
            cell = cells[at]
            cell.step += length * cell.direction
            cell.residual -= length * cell.product * cell.moves
            next_energy += cell.residual**2 / cell.diagonal
        first_energy = first_energy if iteration else next_energy
        if next_energy <= _ENERGY_LEFT * first_energy or (iteration and not length):
            break
        for at in range(len(cells)):
            cell = cells[at]
            cell.direction = cell.residual / cell.diagonal + next_energy / energy * cell.direction
        energy = next_energy


@inlined
def _multiply(
    options: Options, work: Work, temperature: float, views: Ints, cells: Records, first: int
) -> None:
    """Fill in the cells' `diagonal`, and the `product` of the damped Hessian and the direction."""
    for at in range(len(cells)):
        cells[at].diagonal = cells[at].damping
        cells[at].product = cells[at].damping * cells[at].direction
    for view in views:
        start = options.starts[view]
        stop = options.starts[view + 1]
        for one in range(start, stop):
            for two in range(start, stop if work.parts[one] > 0 else start):
                if work.parts[two] > 0:
                    rate = curvature(options, work, temperature, view, one, two)
                    _add_pair(options.cells[one], options.cells[two], rate, cells, first)


@inlined
def _add_pair(ones: Ints, twos: Ints, rate: float, cells: Records, first: int) -> None:
    """For two options, which are in these cells."""
    for one in ones:
        for two in twos:
            if one >= 0 and two >= 0:
                cells[one - first].product += rate * cells[two - first].direction
                cells[one - first].diagonal += rate * (one == two)
