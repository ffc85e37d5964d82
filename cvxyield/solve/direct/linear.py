"""The primal as the matrices of a linear program, with a name for each row and column."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints, ranks_within
from cvxyield.errors import InputError
from cvxyield.pricing.caps.sample import CappedSample
from cvxyield.pricing.goals import stored_amounts
from cvxyield.pricing.layout import FIRST_FEATURE, KINDS
from cvxyield.pricing.passes.blocks import alike_rows, group_rows
from cvxyield.solve.direct.actions import Actions
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.internals import Compiled, nonneg_wrap, nonpos_wrap
from cvxyield.solve.program import Program
from cvxyield.solve.scaling.trees import dense, stated_attributes


@dataclass
class LinearProgram:
    """A linear program with named rows and columns.

    It maximises `costs @ x + constant`, with `lower <= matrix() @ x <= upper` and x at least its
    `floors`.
    """

    columns: list[str] = field(default_factory=list)
    floors: list[float] = field(default_factory=list)
    costs: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0
    rows: list[str] = field(default_factory=list)
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    _entries: list[tuple[Any, Any, Any]] = field(default_factory=list)

    def add_columns(self, names: Sequence[str], floor: float = 0.0) -> Ints:
        self.columns += names
        self.floors += [floor] * len(names)
        return np.arange(len(self.columns) - len(names), len(self.columns))

    def add_rows(
        self,
        names: Sequence[str],
        terms: Sequence[tuple[Any, Ints]],
        limits: Any,
        is_equal: Any = False,
    ) -> None:
        """Add rows in which the sum of each matrix times its columns is at most `limits`.

        Where `is_equal` is true, the sum equals the limit.
        """
        for matrix, columns in terms:
            entries = sp.coo_array(matrix)
            self._entries.append((entries.data, entries.row + len(self.rows), columns[entries.col]))
        limits = np.broadcast_to(limits, len(names))
        self.rows += names
        self.lower += np.where(is_equal, limits, -np.inf).tolist()
        self.upper += limits.tolist()

    def matrix(self) -> Any:
        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sp.csc_array((values, (rows, columns)), (len(self.rows), len(self.columns)))
        matrix.eliminate_zeros()
        return matrix


def linear_primal(program: Program) -> LinearProgram:
    """Return the primal as a linear program whose optimal value is the model's.

    Raises if the objective or a constraint is not piecewise linear.
    """
    plain, limits = _plain_variables(program)
    stated = {"the objective": _Compiled(program, program.objective, [], plain)}
    for name, parts in [*program.requirements.items(), ("most booked", program.bookings)]:
        constraints = [part.constraint for part in parts if not part.is_idle]
        stated[f"constraint {name!r}"] = _Compiled(
            program, cp.Constant(0), constraints, plain, name
        )
    for number, (name, constraints) in enumerate(limits, 1):
        stated[f"variable {number}, {name!r},"] = _Compiled(
            program, cp.Constant(0), constraints, {}, f"limit.{name}"
        )
    curved = [name for name, compiled in stated.items() if not compiled.is_linear]
    if program.sample.layout.squares_row is not None:
        curved.append("the regulariser")
    if curved:
        raise InputError(
            f"{' and '.join(curved[:3])} cannot be written as MPS, which holds only linear terms; "
            "remove what needs a cone or a square, or use model.problem() in Python"
        )
    # All impressions together have this mass, so that a solver's tolerances suit both a row's mass
    # and its worth.
    worth = Incumbent(program, 1.0).plain_size * len(program.sample)
    whole = 10.0 ** np.round(np.log10(worth) / 2)
    linear = LinearProgram()
    names = program.publisher.names
    used = program.used_totals
    totals = np.full(len(program.units), -1)
    totals[used] = linear.add_columns(
        [f"total.{name}" for name in np.array(_total_names(program), object)[used]], -np.inf
    )
    _add_actions(linear, program, totals, whole)
    pinned = program.pinned
    booked = program.shares[pinned] / program.units[pinned] * whole
    linear.add_rows(
        [f"booked.{names[at]}" for at in pinned],
        [(sp.eye_array(len(pinned)), totals[pinned])],
        booked,
        True,
    )
    places = zip(program.variables, program.by_variable(totals), strict=True)
    known: dict[int, Ints] = {
        variable.id: columns.astype(np.int64).ravel(order="F") for variable, columns in places
    }
    for compiled in stated.values():
        compiled.add_to(linear, known, whole)
    return linear


def _plain_variables(
    program: Program,
) -> tuple[dict[int, cp.Expression], list[tuple[str, list[cp.Constraint]]]]:
    """Return plain substitutes for the user's variables, and their attributes as constraints.

    Only a variable with a sign, bounds or another attribute needs one. cvxpy replaces such a
    variable by a new one in each problem, so the terms would no longer share it.
    """
    plain: dict[int, cp.Expression] = {}
    limits = []
    for variable in program.own_variables:
        stated = stated_attributes(variable).keys()
        if not stated:
            continue
        bare = cp.Variable(variable.shape, name=variable.name())
        is_positive = variable.is_nonneg()
        is_negative = variable.is_nonpos()
        constraints: list[cp.Constraint] = []
        if is_positive:
            constraints.append(bare >= 0)
        if is_negative:
            constraints.append(bare <= 0)
        if stated - {"nonneg", "nonpos", "pos", "neg", "bounds"}:
            constraints = [bare == variable]
        elif "bounds" in stated:
            low, high = (
                dense(getattr(side, "value", side)) for side in variable.attributes["bounds"]
            )
            constraints += [bare >= low, bare <= high]
        if is_positive:
            plain[id(variable)] = nonneg_wrap(bare)
        elif is_negative:
            plain[id(variable)] = nonpos_wrap(bare)
        else:
            plain[id(variable)] = bare
        limits.append((variable.name(), constraints))
    return plain, limits


class _Compiled:
    """One named term, compiled by itself so that cvxpy's rows and variables can bear its name."""

    def __init__(
        self,
        program: Program,
        objective: cp.Expression,
        constraints: list[cp.Constraint],
        plain: dict[int, cp.Expression],
        name: str = "objective",
    ) -> None:
        if plain:
            objective = objective.tree_copy(plain)
            constraints = [each.tree_copy(plain) for each in constraints]
        self._program = program
        self._name = name
        self._constraints = {each.id: each for each in constraints}
        problem = cp.Problem(cp.Maximize(objective + 0 * program.variables[0][0]), constraints)
        self._data = data = Compiled.of(problem)
        self.is_linear = (
            data.dims.zero + data.dims.nonneg == len(data.limits)
            and not data.square.count_nonzero()
        )
        self._own = {variable.id for variable in problem.variables()}

    def add_to(self, linear: LinearProgram, known: dict[int, Ints], whole: float) -> None:
        data = self._data
        columns = np.empty(len(data.cost), np.int64)
        for variable in data.variables:
            if variable.id not in known:
                if variable.id in self._own:
                    name = f"own.{variable.name()}"
                else:
                    name = f"{self._name}.helper"
                known[variable.id] = linear.add_columns(
                    list(self._entries(name, variable.shape)), -np.inf
                )
            first = data.first_columns[variable.id]
            columns[first : first + variable.size] = known[variable.id]
        for column in np.flatnonzero(data.cost):
            linear.costs[int(columns[column])] = -data.cost[column] / whole
        linear.constant -= data.offset
        matrix = sp.csr_array(data.matrix)
        names = list[str]()
        for constraint in data.constraints:
            own = self._constraints.get(constraint.id)
            if own is not None:
                names += self._entries(self._name, own.shape)
            else:
                names += self._entries(f"{self._name}.side", (constraint.size,))
        matrix.eliminate_zeros()
        # An entry without a bound is no row.
        is_equation = np.arange(len(names)) < data.dims.zero
        has_effect = (np.diff(matrix.indptr) > 0) | (data.limits < 0) | is_equation
        kept = np.flatnonzero(np.isfinite(data.limits) & has_effect)
        linear.add_rows(
            [names[at] for at in kept],
            [(matrix[kept], columns)],
            data.limits[kept] * whole,
            kept < data.dims.zero,
        )

    def _entries(self, name: str, shape: tuple[int, ...]) -> Iterator[str]:
        """Return the name of each entry, in cvxpy's order, which is by columns."""
        if np.prod(shape) > 1:
            axes = self._program.sample.layout.axis_labels(shape, self._program.publisher.names)
        else:
            axes = []
        return (".".join((name, *reversed(entry))) for entry in product(*reversed(axes)))


def _total_names(program: Program) -> list[str]:
    layout = program.sample.layout
    contracts = program.publisher.names
    kinds = list(KINDS)
    names = np.empty(layout.size, object)
    for row, title in enumerate(
        [*kinds[:FIRST_FEATURE], *(feature.name for feature in layout.features)]
    ):
        layout.rows(names)[row] = [f"{title}.{contract}" for contract in contracts]
    for grouping in layout.groupings:
        for kind, view in layout.group_views(names, grouping).items():
            titles = [f"{kind}.{grouping.column}={label}" for label in grouping.labels]
            if view.ndim == 2:
                view[:] = [[f"{title}.{contract}" for contract in contracts] for title in titles]
            else:
                view[:] = titles
    names[-2:] = kinds[-2:]
    return list(names)


def _add_actions(linear: LinearProgram, program: Program, totals: Ints, whole: float) -> None:
    """Add the columns and rows of `primal`, named by each scenario's number from 1."""
    actions = Actions(program)
    names = program.publisher.names
    used = program.used_totals
    rows = [f"r{number}" for number in _row_numbers(program)]
    weights = actions.weights * whole / actions.size
    blocks = [f"like_{rows[first]}" for first in program.sample.cap_rows.blocks.bounds[:-1]]
    assigned, strayed, offered = (
        each.tocsc().indices.tolist()
        for each in (actions.assigned, actions.strayed, actions.offered)
    )
    assign = linear.add_columns(
        [
            f"assign.{rows[row]}.{names[at]}"
            for row, at in zip(assigned, actions.assign_contracts, strict=True)
        ]
    )
    stray = linear.add_columns(
        [
            f"stray.{blocks[block]}.{names[at]}"
            for block, at in zip(strayed, actions.stray_contracts, strict=True)
        ]
    )
    offer = linear.add_columns(
        [
            f"offer.{rows[row]}.k{knot}"
            for row, knot in zip(offered, actions.offer_knots, strict=True)
        ]
    )
    rest = linear.add_columns([f"rest.{row}" for row in rows])
    sold = actions.offered @ sp.diags_array(actions.sales)
    masses = sp.diags_array(program.masses[used])
    linear.add_rows(
        [f"use.{row}" for row in rows],
        [(actions.assigned, assign), (sold, offer), (sp.eye_array(len(rows)), rest)],
        weights,
        True,
    )
    if len(offer):
        linear.add_rows([f"once.{row}" for row in rows], [(actions.offered, offer)], weights)
    if len(stray):
        linear.add_rows(
            [f"spare.{block}" for block in blocks],
            [(actions.strayed, stray), (-actions.in_block, rest)],
            0.0,
        )
    if len(actions.cap_limits):
        linear.add_rows(
            _cell_names(program.sample),
            [(actions.capped_assign, assign), (actions.capped_stray, stray)],
            actions.cap_limits * whole / actions.size,
        )
    effects = [
        (masses @ effect[used], columns)
        for effect, columns in (
            (actions.assign, assign),
            (actions.stray, stray),
            (actions.offer, offer),
        )
    ]
    titles = [linear.columns[column].replace("total.", "sum.", 1) for column in totals[used]]
    linear.add_rows(titles, [*effects, (-masses, totals[used])], 0.0, True)


def _cell_names(sample: Any) -> list[str]:
    """Name each cell by its cap's number and a running one, as no reader's id may be written."""
    caps = sample.options.caps
    return [f"cap{cap + 1}.{rank + 1}" for cap, rank in zip(caps, ranks_within(caps), strict=True)]


def _row_numbers(program: Program) -> list[int]:
    """Return the number of the scenario behind each row of the sample, from 1.

    Rows are sorted into blocks. Where the rows of a block are all alike, the first stands for them.
    """
    scenarios = program.scenarios
    sample = program.sample
    if isinstance(sample, CappedSample):
        return (sample.options.rows + 1).tolist()
    numbers: Floats = np.arange(1.0, len(scenarios) + 1)
    curves = program.publisher.exchange.curve_indices(scenarios)
    book = sample.layout.book
    traits = sample.layout.traits(scenarios)
    amounts = stored_amounts(book, scenarios)
    alike = alike_rows(scenarios, amounts, bool(book.measures))
    blocks = group_rows(replace(scenarios, weights=numbers), traits, curves, amounts, alike)
    if len(sample) == len(scenarios):
        return blocks.weights.astype(int).tolist()
    return blocks.weights[blocks.bounds[:-1]].astype(int).tolist()
