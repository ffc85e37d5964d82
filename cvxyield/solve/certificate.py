"""Objective, residual and upper bound, recomputed from totals and prices. No status is trusted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.solve.backends import Settings, run
from cvxyield.solve.cone import Cone
from cvxyield.solve.program import Program, has_sides, side_values

_ACCURACY = 1e-10


@dataclass(frozen=True, eq=False)
class Bound:
    """No plan is worth more than `value`. The proof is `prices`."""

    value: float
    prices: Floats


@dataclass(frozen=True, eq=False)
class Assessment:
    """`residual` is the worst violation of a delivery or constraint, relative to its size."""

    value: float
    residual: float


def gap_base(value: float, scale: float) -> float:
    """What a gap is relative to. An optimum near zero counts as a thousandth of the objective's terms."""
    return max(abs(value), 1e-3 * scale)


def relative_gap(bound: float, value: float, scale: float) -> float:
    gap = abs(bound - value) / gap_base(value, scale)
    return gap if np.isfinite(gap) else np.inf


def upper_bound(program: Program, cone: Cone, prices: Floats, scale: float) -> Bound:
    """Weak duality, with one pass over the whole sample at temperature 0."""
    pinned, free, clean = program.pinned, cone.free, cone.completed(prices)
    balanced, surplus = cone.balance((clean * program.units)[free], scale)
    clean[free] = balanced / program.units[free]
    return Bound(program.sample.best_value(clean) - float(clean[pinned] @ program.shares[pinned]) + surplus, clean)


def assess(program: Program, totals: Floats, scale: float) -> Assessment:
    """Leaves the model's expressions, and the user's own variables, evaluated at `totals`."""
    value = objective_at(program, totals, scale)
    pinned = program.pinned
    residuals = [np.abs(totals[pinned] - program.shares[pinned]) / program.units[pinned]]
    if program.requirements and np.isfinite(value):
        with np.errstate(all="ignore"):
            usual = program.usual_sides
            program.assign(totals)
            for constraint, at_units in zip(program.constraints, usual, strict=True):
                sides = side_values(constraint)
                violation = _violation(constraint, sides)
                size = np.fmax(np.fmax(_size(constraint, at_units), _size(constraint, sides)), 1e-12)
                residuals.append(np.ravel(violation / (size if size.shape == violation.shape else size.max())))
    residual = float(np.concatenate(residuals).max(initial=0))
    return Assessment(value, residual if np.isfinite(residual + value) else np.inf)


def _violation(constraint: cp.Constraint, sides: list[Floats]) -> Floats:
    if not has_sides(constraint):
        return np.asarray(constraint.violation(), dtype=float)
    excess = np.asarray(sides[0] - sides[1])
    return np.abs(excess) if isinstance(constraint, cp.constraints.Equality) else np.maximum(excess, 0.0)


def _size(constraint: cp.Constraint, sides: list[Floats]) -> Any:
    sides = [np.where(np.isfinite(side), np.abs(side), 0.0) for side in sides]
    if has_sides(constraint):
        # A side that is 0 here may be a difference of totals, or one of the user's own variables.
        return np.where(np.maximum(*sides) > 1e-9, np.maximum(*sides), 1e-2)
    return np.array(max(side.max() for side in sides))


def objective_at(program: Program, totals: Floats, scale: float) -> float:
    """The objective at `totals`, with the user's own variables at their best. NaN if there is none."""
    if own := {variable.id for variable in program.own_variables}:
        involved = [c for c in program.constraints if own & {variable.id for variable in c.variables()}]
        # A steep penalty, unlike an equation, tolerates totals that miss a constraint by rounding.
        distance = cp.norm1(program.scaled - totals / program.units)
        problem = cp.Problem(cp.Maximize(program.objective / scale - 1e3 * distance), involved)
        if not run(problem, Settings(), _ACCURACY).has_answer:
            return np.nan
    program.assign(totals)
    with np.errstate(all="ignore"):
        return float(np.asarray(program.objective.value).item())
