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

_ACCURACY, _FULL = 1e-10, 2e-8
# In units of a constraint's terms: a bound that counts as 0, and the least size of a linear and a
# curved constraint.
_NO_BOUND, _LEAST_LINEAR, _LEAST_CURVED = 1e-10, 1e-4, 1e-8


@dataclass(frozen=True, eq=False)
class Bound:
    """No plan is worth more than `value`. The proof is `prices`."""

    value: float
    prices: Floats


@dataclass(frozen=True, eq=False)
class Assessment:
    """`residual` is the worst violation of a delivery or constraint, relative to its size.

    It is in `worst`.
    """

    value: float
    residual: float
    worst: str


def upper_bound(
    program: Program, cone: Cone, prices: Floats, scale: float, totals: Floats | None
) -> Bound:
    """Weak duality, with one pass over the whole sample at temperature 0.

    `totals` go with the prices, if known.
    """
    pinned, free, clean = program.pinned, cone.free, cone.completed(prices)
    near = None if totals is None else (totals / program.units)[free]
    balanced, surplus = cone.balance((clean * program.units)[free], scale, near)
    clean[free] = balanced / program.units[free]
    return Bound(
        program.sample.best_value(clean) - float(clean[pinned] @ program.shares[pinned]) + surplus,
        clean,
    )


def assess(program: Program, totals: Floats, scale: float) -> Assessment:
    """Leaves the model's expressions, and the user's own variables, evaluated at `totals`."""
    value = objective_at(program, totals, scale)
    pinned = program.pinned
    values = Values(program)
    if not np.isfinite(value):
        return Assessment(value, np.inf, "the objective")
    misses = [
        (np.abs(totals[pinned] - program.shares[pinned]) / program.units[pinned], "the deliveries")
    ]
    with np.errstate(all="ignore"):
        misses += [(_relative_violation(part, values), "the bookings") for part in program.bookings]
        for name, parts in program.requirements.items():
            misses += [
                (_relative_violation(part, values), f"constraint {name!r}") for part in parts
            ]
    return Assessment(
        value,
        *max(
            (float(np.nan_to_num(miss, nan=np.inf).max(initial=0)), name) for miss, name in misses
        ),
    )


def _relative_violation(part: Part, values: Values) -> Floats:
    """A constraint's size is that of its terms, but at most ten times its bound, and never less
    than its sides.
    """
    constraint, sides = part.constraint, values.sides(part)
    if not has_sides(constraint):
        violation = part.stated.copy(list(map(cp.Constant, sides))).violation()
        return np.asarray(violation, dtype=float) / max(
            1e-2, *(np.abs(side).max() for side in sides)
        )
    excess = np.asarray(sides[0] - sides[1])
    violation = (
        np.abs(excess)
        if isinstance(constraint, cp.constraints.Equality)
        else np.maximum(excess, 0.0)
    )
    small, large = np.minimum(*map(np.abs, sides)), np.maximum(*map(np.abs, sides))
    if constraint.expr.is_pwl():
        size = np.where(part.bound > _NO_BOUND, np.clip(10 * part.bound, _LEAST_LINEAR, 1.0), 1.0)
    else:
        bound = np.where(part.bound > 0, part.bound, small)
        size = np.where(bound > 0, np.clip(10 * bound, _LEAST_CURVED, 1.0), 1.0)
    return violation / np.maximum(size, large)


def objective_at(program: Program, totals: Floats, scale: float) -> float:
    """The objective at `totals`, with the user's own variables at their best.

    NaN if there is none.
    """
    # A contract that is filled but for rounding pays no shortfall, however steep.
    places, goals = program.sample.layout.goal_places, program.goals
    is_full = np.abs(totals[places] - goals) <= _FULL * goals
    if len(full := np.flatnonzero(is_full & ~program.exact)):
        totals = totals.copy()
        totals[places[full]] = goals[full]
    if own := {variable.id for variable in program.own_variables}:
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
    return float(
        Values(program)(
            program.objective if program.stated_objective is None else program.stated_objective
        ).item()
    )
