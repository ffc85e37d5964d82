"""What a model states, as plain data that can be written again on other totals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
from cvxyield.model.copies import substituted
from cvxyield.model.totals import Total
from cvxyield.solve.scaling.trees import times

NO_EXCUSE = -1


@dataclass(frozen=True, eq=False)
class Deadline:
    """What a constraint tells `replan` of its entries. Both arrays are broadcast to its shape.

    An entry is judged at its time in `times`, and is pursued no more after that. It is `excused_by`
    a contract, or has `NO_EXCUSE`: each impression by which that contract ends short counts toward
    the entry, as the constraint itself must say.
    """

    times: Floats
    excused_by: Ints | int = NO_EXCUSE


@dataclass(frozen=True, eq=False)
class Requirement:
    """What the user added under one name. `phrase` opens the sentence that explains a conflict.

    One with `prices` is not enforced. The objective pays them for each unit by which an entry of
    `charged` is above 0.
    """

    parts: tuple[cp.Constraint, ...]
    phrase: str | None = None
    prices: Floats | None = None
    charged: cp.Expression | None = None
    deadline: Deadline | None = None

    def priced_entries(self) -> tuple[Floats, cp.Expression]:
        assert self.prices is not None and self.charged is not None
        places = np.nonzero(self.prices)
        return self.prices[places], self.charged[places]


@dataclass(frozen=True, eq=False)
class Stated:
    """All that a model states: its objective, added terms, constraints and ranges.

    `totals` are in the order of the layout. `objective` is None for the default one.

    `ranges` has the least and the most delivery of the contracts that need not get exactly their
    share.
    """

    totals: tuple[Total, ...]
    objective: cp.Expression | None
    rewards: tuple[cp.Expression, ...]
    requirements: Mapping[str, Requirement]
    ranges: Mapping[int, tuple[float, float]]

    @cached_property
    def units(self) -> Floats:
        return np.concatenate([total.units.ravel() for total in self.totals])

    @cached_property
    def masses(self) -> Floats:
        return np.concatenate([total.masses.ravel() for total in self.totals])

    def times(self, matrix: Any) -> cp.Expression:
        """Return `matrix` times the vector of totals, as a cvxpy expression."""
        columns = sp.csc_array(matrix, copy=True)
        terms = []
        first = 0
        columns.eliminate_zeros()
        columns.data = columns.data * np.repeat(self.units, np.diff(columns.indptr))
        for total in self.totals:
            stop = first + total.units.size
            if columns.indptr[stop] > columns.indptr[first]:
                terms.append(columns[:, first:stop] @ cp.vec(total.variable, order="C"))
            first = stop
        if terms:
            return sum(terms[1:], terms[0])
        return cp.Constant(np.zeros(matrix.shape[0]))

    def replacing(self, scaled: Callable[[slice], Any]) -> dict[int, Any]:
        """Return replacements for `substituted`, with each variable as `scaled(places)`.

        `scaled` gives the totals at those places, over their units.
        """
        stops = np.cumsum([total.variable.size for total in self.totals]).tolist()
        return {
            id(variable): cp.reshape(
                scaled(slice(stop - variable.size, stop)), variable.shape, order="C"
            )
            for variable, stop in zip((total.variable for total in self.totals), stops, strict=True)
        }

    def after(self, happened: Floats, matrix: Any, rest: Stated) -> dict[int, Any]:
        """Return replacements for `substituted`: totals = happened + matrix @ rest's totals."""
        scaled = sp.csr_array(sp.diags_array(1 / self.units) @ matrix)
        return self.replacing(
            lambda places: (happened / self.units)[places] + rest.times(scaled[places])
        )

    def restated(self, known: dict[int, Any], ratio: float) -> Stated:
        """Return the same statement, with the totals replaced by what is `known`.

        The objective, the prices and the ranges are divided by `ratio`.
        """

        def requirement(stated: Requirement) -> Requirement:
            parts = tuple(substituted(part, known) for part in stated.parts)
            if stated.prices is None:
                return replace(stated, parts=parts)
            charged = substituted(stated.charged, known)
            return replace(stated, parts=parts, prices=stated.prices / ratio, charged=charged)

        objective = None
        if self.objective is not None:
            objective = times(1 / ratio, substituted(self.objective, known))
        return Stated(
            self.totals,
            objective,
            tuple(times(1 / ratio, substituted(term, known)) for term in self.rewards),
            {name: requirement(stated) for name, stated in self.requirements.items()},
            {at: (least / ratio, most / ratio) for at, (least, most) in self.ranges.items()},
        )
