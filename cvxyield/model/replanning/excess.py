"""By how much any totals pass each of a model's constraints, and by when each must hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.model.copies import substituted
from cvxyield.model.stated import Deadline, Requirement, Stated
from cvxyield.pricing.layout import Layout
from cvxyield.solve.backends import Settings, run
from cvxyield.solve.internals import Compiled
from cvxyield.solve.program import has_sides
from cvxyield.solve.scaling.magnitude import Magnitude
from cvxyield.solve.scaling.trees import dense, stated_attributes

# For a constraint that states no deadline. Its totals then give it one.
_UNSTATED = Deadline(np.array(np.nan))


@dataclass(frozen=True, eq=False)
class Curved:
    """A constraint that is not linear in the totals alone."""

    name: str
    constraint: cp.Constraint

    @cached_property
    def excess(self) -> cp.Expression | None:
        return excess_of(self.constraint)


class _Side(NamedTuple):
    """One side of a linear constraint, which holds where `excess` is at most 0."""

    name: str
    requirement: Requirement
    excess: cp.Expression
    is_paired: bool


class Excess:
    """The linear constraints are rows, `matrix @ totals + offsets <= 0`. The others are `curved`.

    Attributes
    ----------
    names, paired
        By row, its constraint, and whether it is one of the two sides of an equality.
    prices
        What breaking the row costs, which is infinite where that is not allowed.
    deadlines
        When the row is judged: as its constraint states, or else when its last total closes.
    excused_by
        The contract whose ending short excuses the row, or `NO_EXCUSE`.
    """

    def __init__(self, stated: Stated, layout: Layout) -> None:
        self._stated = stated
        self.curved: list[Curved] = []
        sides: list[_Side] = []
        totals = {id(total.variable) for total in stated.totals}
        for name, requirement in stated.requirements.items():
            for part in requirement.parts:
                is_linear = has_sides(part) and part.expr.is_affine()
                if not (is_linear and totals >= set(map(id, part.variables()))):
                    self.curved.append(Curved(name, part))
                elif isinstance(part, cp.constraints.Equality):
                    sides += [
                        _Side(name, requirement, each, True) for each in (part.expr, -part.expr)
                    ]
                else:
                    sides.append(_Side(name, requirement, part.expr, False))
        matrix, offsets = self._compiled([side.excess for side in sides])
        is_bounded = np.isfinite(offsets)
        self.matrix = matrix[is_bounded]
        self.offsets = offsets[is_bounded]

        def by_row(values: list[Any], kind: type) -> Any:
            pairs = zip(sides, values, strict=True)
            parts = [np.full(side.excess.shape, value, kind).ravel() for side, value in pairs]
            return np.concatenate([np.zeros(0, kind), *parts])[is_bounded]

        prices = [side.requirement.prices for side in sides]
        deadlines = [side.requirement.deadline or _UNSTATED for side in sides]
        self.names = by_row([side.name for side in sides], object)
        self.paired = by_row([side.is_paired for side in sides], bool)
        self.prices = by_row([np.inf if price is None else price for price in prices], float)
        self.excused_by = by_row([deadline.excused_by for deadline in deadlines], int)
        times = by_row([deadline.times for deadline in deadlines], float)
        self.deadlines = np.where(np.isnan(times), self._last_closing(layout), times)

    def _compiled(self, expressions: list[cp.Expression]) -> tuple[Any, Floats]:
        units = self._stated.units
        if not expressions:
            return sp.csr_array((0, len(units))), np.zeros(0)
        flat = cp.Variable(len(units))
        known = self._stated.replacing(lambda places: flat[places])
        # The term in `flat[0]` keeps a row that has no total, and all of the columns.
        rows = [
            cp.vec(substituted(each, known), order="C") + 0 * flat[0] <= 0 for each in expressions
        ]
        compiled = Compiled.of(cp.Problem(cp.Minimize(0), rows))
        matrix = sp.csr_array(compiled.matrix @ sp.diags_array(1 / units))
        matrix.eliminate_zeros()
        return matrix, -compiled.limits

    def _last_closing(self, layout: Layout) -> Floats:
        entries = sp.coo_array(self.matrix)
        latest = np.full(len(self.offsets), -np.inf)
        np.maximum.at(latest, entries.row, layout.closing_times[entries.col])
        return np.where(latest == -np.inf, np.inf, latest)

    def only_curved(self) -> Stated:
        """Return what the model states, without the linear constraints."""
        parts: dict[str, list[cp.Constraint]] = {}
        for curved in self.curved:
            parts.setdefault(curved.name, []).append(curved.constraint)
        requirements = {name: Requirement(tuple(own)) for name, own in parts.items()}
        return replace(self._stated, requirements=requirements)

    def of_curved(self, totals: Floats, *, at_best: bool = False) -> list[Floats]:
        """Return the excess of each curved constraint, or NaN where it has no value.

        The user's own variables are as last solved, or `at_best` for the constraints.
        """
        scaled = totals / self._stated.units
        known = self._stated.replacing(lambda places: cp.Constant(scaled[places]))
        if at_best:
            self._fit_own_variables(known)
        found = []
        for curved in self.curved:
            excess = curved.excess
            if excess is None:
                found.append(np.full((), np.nan))
                continue
            with np.errstate(all="ignore"):
                value = substituted(excess, known).value
            found.append(np.full(excess.shape, np.nan) if value is None else dense(value))
        return found

    def _fit_own_variables(self, known: dict[int, Any]) -> None:
        """Add to `known` a copy of each own variable, set to miss the constraints least."""
        involved = []
        own: dict[int, cp.Variable] = {}
        for curved in self.curved:
            variables = {
                id(each): each for each in curved.constraint.variables() if id(each) not in known
            }
            if variables:
                own |= variables
                involved.append(curved)
        if not own:
            return
        for key, variable in own.items():
            known[key] = cp.Variable(variable.shape, **stated_attributes(variable))
        held = []
        misses = cp.Constant(0)
        for curved in involved:
            excess = curved.excess
            if excess is None:
                held.append(substituted(curved.constraint, known))
            else:
                misses += cp.sum(cp.pos(substituted(excess, known)) / size_of(excess))
        run(cp.Problem(cp.Minimize(misses), held), Settings(), 1e-8)


def excess_of(constraint: cp.Constraint) -> cp.Expression | None:
    """Return an expression that is at most 0 where the constraint holds.

    Returns None for exponential and power cones, which have no such expression.
    """
    if isinstance(constraint, cp.constraints.Equality):
        return cp.abs(constraint.expr)
    if has_sides(constraint):
        return constraint.expr
    if isinstance(constraint, cp.SOC):
        limit, points = constraint.args
        return cp.norm(points, 2, axis=constraint.axis if points.ndim > 1 else None) - limit
    if isinstance(constraint, cp.constraints.PSD):
        return -cp.lambda_min((constraint.expr + constraint.expr.T) / 2)
    return None


def size_of(excess: cp.Expression) -> Floats:
    """Return the size of the terms of an excess, by entry."""
    return Magnitude({})(excess).clip(1e-300)
