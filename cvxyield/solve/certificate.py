"""The value and the residual from the user's own expressions, and the bound from prices.

No status is trusted.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.solve.backends import Settings, run
from cvxyield.solve.cone import Cone
from cvxyield.solve.internals import set_value
from cvxyield.solve.program import Part, Program, has_sides
from cvxyield.solve.stated import Values

_ACCURACY = 1e-10
_FULL = 2e-8
# In units of a constraint's terms: a bound that counts as 0, and the least size of a linear and a
# curved constraint.
_NO_BOUND = 1e-10
_LEAST_LINEAR = 1e-4
_LEAST_CURVED = 1e-8


@dataclass(frozen=True, eq=False)
class Bound:
    """No plan is worth more than `value`. The proof is `prices`."""

    value: float
    prices: Floats


@dataclass(frozen=True, eq=False)
class Assessment:
    """The objective's value at some totals, and how far they miss the constraints.

    `residual` is the worst violation of a delivery or constraint, relative to its size. `worst`
    names where that violation is.
    """

    value: float
    residual: float
    worst: str


def upper_bound(
    program: Program, cone: Cone, prices: Floats, scale: float, totals: Floats | None
) -> Bound:
    """Return the bound of weak duality, from one pass over the whole sample at temperature 0.

    `totals` go with the prices, if known.
    """
    pinned = program.pinned
    free = cone.free
    clean = cone.completed(prices)
    near = None if totals is None else (totals / program.units)[free]
    balanced, surplus = cone.balance((clean * program.units)[free], scale, near)
    clean[free] = balanced / program.units[free]
    earned = program.sample.best_value(clean)
    owed = float(clean[pinned] @ program.shares[pinned])
    return Bound(earned - owed + surplus, clean)


def assess(program: Program, totals: Floats, scale: float) -> Assessment:
    """Return the value and the worst violation at `totals`.

    This leaves the model's expressions, and the user's own variables, evaluated at `totals`.
    """
    value = objective_at(program, totals, scale)
    pinned = program.pinned
    values = Values(program)
    if not np.isfinite(value):
        return Assessment(value, np.inf, "the objective")
    undelivered = np.abs(totals[pinned] - program.shares[pinned]) / program.units[pinned]
    misses = [(undelivered, "the deliveries")]
    with np.errstate(all="ignore"):
        misses += [(_relative_violation(part, values), "the bookings") for part in program.bookings]
        for name, parts in program.requirements.items():
            misses += [
                (_relative_violation(part, values), f"constraint {name!r}") for part in parts
            ]
    residual, worst = max(
        (float(np.nan_to_num(miss, nan=np.inf).max(initial=0)), name) for miss, name in misses
    )
    return Assessment(value, residual, worst)


def _relative_violation(part: Part, values: Values) -> Floats:
    """Return each entry's violation, divided by the constraint's size.

    A constraint's size is that of its terms, but at most ten times its bound, and never less than
    its sides.
    """
    constraint = part.constraint
    sides = values.sides(part)
    if not has_sides(constraint):
        violation = part.stated.copy(list(map(cp.Constant, sides))).violation()
        return np.asarray(violation, dtype=float) / max(
            1e-2, *(np.abs(side).max() for side in sides)
        )
    excess = np.asarray(sides[0] - sides[1])
    if isinstance(constraint, cp.constraints.Equality):
        violation = np.abs(excess)
    else:
        violation = np.maximum(excess, 0.0)
    small = np.minimum(*map(np.abs, sides))
    large = np.maximum(*map(np.abs, sides))
    if constraint.expr.is_pwl():
        size = np.where(part.bound > _NO_BOUND, np.clip(10 * part.bound, _LEAST_LINEAR, 1.0), 1.0)
    else:
        bound = np.where(part.bound > 0, part.bound, small)
        size = np.where(bound > 0, np.clip(10 * bound, _LEAST_CURVED, 1.0), 1.0)
    return violation / np.maximum(size, large)


def objective_at(program: Program, totals: Floats, scale: float) -> float:
    """Return the objective at `totals`, with the user's own variables at their best.

    Returns NaN if the objective has no value there.
    """
    # A contract that is filled but for rounding pays no shortfall, however steep.
    places = program.sample.layout.goal_places
    goals = program.goals
    is_full = np.abs(totals[places] - goals) <= _FULL * goals
    full = np.flatnonzero(is_full & ~program.exact)
    if len(full):
        totals = totals.copy()
        totals[places[full]] = goals[full]
    own = {variable.id for variable in program.own_variables}
    if own:
        involved = [
            c for c in program.constraints if own & {variable.id for variable in c.variables()}
        ]
        # A steep penalty, unlike an equation, tolerates totals that miss a constraint by rounding.
        distance = cp.norm1(program.scaled - totals / program.units)
        problem = cp.Problem(cp.Maximize(program.objective / scale - 1e3 * distance), involved)
        if not run(problem, Settings(), _ACCURACY).has_answer:
            return np.nan
        for variable in program.own_variables:
            # A slack that is 0 but for the solver's noise may have a steep price.
            if program.is_relaxed:
                set_value(variable, variable.value * (abs(variable.value) > 10 * _ACCURACY))
    program.assign(totals)
    objective = program.objective if program.stated_objective is None else program.stated_objective
    return float(Values(program)(objective).item())
