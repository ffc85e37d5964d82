"""By how much any totals pass each of a model's constraints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.model.copies import substituted
from cvxyield.model.stated import Stated
from cvxyield.pricing.layout import Layout
from cvxyield.solve.backends import Settings, run
from cvxyield.solve.internals import Compiled
from cvxyield.solve.program import has_sides
from cvxyield.solve.scaling.magnitude import Magnitude
from cvxyield.solve.scaling.trees import dense, stated_attributes

# A rough solve meets a cap that it keeps to within this part.
_GIVEN_UP = 0.005


@dataclass(frozen=True, eq=False)
class Curved:
    """A constraint that is not linear in the totals alone.

    It holds where `excess` is at most 0, if it has one.
    """

    name: str
    constraint: cp.Constraint
    excess: cp.Expression | None


class _Linear(NamedTuple):
    """One side of a linear constraint, which holds where `excess` is at most 0."""

    name: str
    excess: cp.Expression
    is_paired: bool
    price: Floats | float


class Excess:
    """The linear constraints are rows: `matrix @ totals + offsets <= 0`.

    An equality has two, which are `paired`.

    `prices` are those of breaking a row, and infinite where that is not allowed.
    """

    def __init__(self, stated: Stated) -> None:
        self._stated, self.curved = stated, list[Curved]()
        linear: list[_Linear] = []
        known = {id(total.variable) for total in stated.totals}
        for name, requirement in stated.requirements.items():
            price = np.inf if requirement.prices is None else requirement.prices.ravel()
            for part in requirement.parts:
                if not (
                    has_sides(part)
                    and part.expr.is_affine()
                    and known >= set(map(id, part.variables()))
                ):
                    self.curved.append(Curved(name, part, _excess(part)))
                elif isinstance(part, cp.constraints.Equality):
                    linear += [_Linear(name, side, True, price) for side in (part.expr, -part.expr)]
                else:
                    linear.append(_Linear(name, part.expr, False, price))
        matrix, offsets = self._compiled([side.excess for side in linear])
        bounded = np.isfinite(offsets)
        self.matrix, self.offsets = matrix[bounded], offsets[bounded]

        def by_row(values: list[Any], kind: type) -> Any:
            parts = [
                np.full(side.excess.size, value, kind)
                for side, value in zip(linear, values, strict=True)
            ]
            return np.concatenate([np.zeros(0, kind), *parts])[bounded]

        self.names = by_row([side.name for side in linear], object)
        self.paired = by_row([side.is_paired for side in linear], bool)
        self.prices = by_row([side.price for side in linear], float)

    def _compiled(self, expressions: list[cp.Expression]) -> tuple[Any, Floats]:
        if not expressions:
            return sp.csr_array((0, len(self._stated.units))), np.zeros(0)
        flat = cp.Variable(len(self._stated.units))
        known = self._stated.replacing(lambda places: flat[places])
        rows = [
            cp.vec(substituted(expression, known), order="C") + 0 * flat[0] <= 0
            for expression in expressions
        ]
        compiled = Compiled.of(cp.Problem(cp.Minimize(0), rows))
        matrix = sp.csr_array(compiled.matrix @ sp.diags_array(1 / self._stated.units))
        matrix.eliminate_zeros()
        return matrix, -compiled.limits

    def of_curved(self, totals: Floats, *, at_best: bool = False) -> list[Floats]:
        """NaN where it has no value.

        The user's own variables are as last solved, or `at_best` for the constraints.
        """
        known = self._stated.replacing(
            lambda places: cp.Constant(totals[places] / self._stated.units[places])
        )
        if at_best:
            self._fit_own_variables(known)
        found = []
        for curved in self.curved:
            with np.errstate(all="ignore"):
                stated = substituted(
                    curved.constraint if curved.excess is None else curved.excess, known
                )
                value = stated.residual if curved.excess is None else stated.value
            found.append(
                np.full(stated.shape if curved.excess is not None else (), np.nan)
                if value is None
                else dense(value)
            )
        return found

    def _fit_own_variables(self, known: dict[int, Any]) -> None:
        """Add to `known` a private copy of each, with the value at which the constraints are missed
        least.
        """
        sided = [(curved.excess, curved.constraint) for curved in self.curved]
        own = {
            id(v): v
            for _, constraint in sided
            for v in constraint.variables()
            if id(v) not in known
        }
        if not own:
            return
        known |= {
            key: cp.Variable(variable.shape, **stated_attributes(variable))
            for key, variable in own.items()
        }
        involved = [pair for pair in sided if own.keys() & set(map(id, pair[1].variables()))]
        held = [substituted(constraint, known) for excess, constraint in involved if excess is None]
        misses = [
            cp.sum(cp.pos(substituted(excess, known)) / Magnitude({})(excess).clip(1e-300))
            for excess, _ in involved
            if excess is not None
        ]
        run(cp.Problem(cp.Minimize(sum(misses, cp.Constant(0))), held), Settings(), 1e-8)


def daily_deliveries(layout: Layout) -> Ints:
    """The places of the deliveries, days by contracts.

    There are no days unless the model has totals by them.
    """
    for grouping in layout.groupings:
        if grouping.column == "day" and layout.horizon:
            return layout.group_views(np.arange(layout.size), grouping)["delivery"]
    return np.zeros((0, layout.contracts), int)


class DailyCaps:
    """The constraints that only cap one contract's deliveries on some days.

    A policy can keep those by counting.

    `rows` are stated as such. A day's floor that ending short excuses is one too, on the other
    days, which must leave it enough of the booking. That holds only until its own day has gone.
    """

    def __init__(self, excess: Excess, layout: Layout) -> None:
        self._cells = daily_deliveries(layout)
        self.rows, _ = self._caps(excess.matrix, excess.paired, layout)
        by_days = self._by_days(excess.matrix)
        rows, self._owners = self._caps(by_days, excess.paired, layout)
        self._matrix, self._offsets = by_days[rows], excess.offsets[rows]
        self._floored = -excess.matrix[rows].minimum(0)

    def _by_days(self, matrix: Any) -> Any:
        """In the rows that are about days, a contract's whole delivery is written as the sum of its
        days'.
        """
        cells, size = self._cells.ravel(), matrix.shape[1]
        contracts = np.indices(self._cells.shape)[1].ravel()
        summing = sp.csr_array((np.ones(len(cells)), (contracts, cells)), (size, size))
        change = summing - sp.diags_array(1.0 * (summing.sum(axis=1) > 0))
        is_about_days = abs(matrix[:, cells]).sum(axis=1) > 0
        rewritten = sp.csr_array(matrix + sp.diags_array(1.0 * is_about_days) @ matrix @ change)
        rewritten.eliminate_zeros()
        return rewritten

    def _caps(self, matrix: Any, paired: Bools, layout: Layout) -> tuple[Ints, Ints]:
        """The rows with only positive entries, all on one contract's days; and those contracts."""
        entries = sp.coo_array(matrix)
        owners = layout.owners(entries.col)
        first_owners = np.full(matrix.shape[0], -1)
        first_owners[entries.row] = owners
        is_other = (
            (entries.data < 0)
            | ~np.isin(entries.col, self._cells)
            | (owners != first_owners[entries.row])
        )
        rows = np.setdiff1d(entries.row, entries.row[is_other])
        rows = rows[~paired[rows]]
        return rows, first_owners[rows]

    def room(self, happened: Floats, wanted: Floats, is_closed: Bools) -> Floats:
        """By contract, what it may still get on the first day that is not closed.

        A cap that the totals `wanted` of the future pass has been given up, and sets no limit. A
        later day's floor gets no leeway in that, since it is given up when that day's traffic is in
        doubt, and stopping would risk delivery.
        """
        room = np.full(self._cells.shape[1], np.inf)
        if len(self._owners):
            today = self._cells[np.argmin(is_closed[self._cells[:, 0]])]
            weights = self._matrix[:, today].sum(axis=1)
            left = -(self._matrix @ happened + self._offsets)
            is_kept = (weights > 0) & (self._floored @ is_closed == 0)
            leeway = np.where(self._floored.sum(axis=1) > 0, 0.0, _GIVEN_UP * np.abs(self._offsets))
            is_kept &= self._matrix @ wanted - left.clip(0) <= leeway
            np.minimum.at(room, self._owners[is_kept], left[is_kept].clip(0) / weights[is_kept])
        return room


def _excess(constraint: cp.Constraint) -> cp.Expression | None:
    if has_sides(constraint):
        return (
            cp.abs(constraint.expr)
            if isinstance(constraint, cp.constraints.Equality)
            else constraint.expr
        )
    if isinstance(constraint, cp.SOC):
        limit, points = constraint.args
        return cp.norm(points, 2, axis=constraint.axis if points.ndim > 1 else None) - limit
    if isinstance(constraint, cp.constraints.PSD):
        return -cp.lambda_min((constraint.expr + constraint.expr.T) / 2)
    return None
