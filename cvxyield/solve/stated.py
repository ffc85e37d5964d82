"""The model as the user wrote it, evaluated at given totals.

Nothing here passes through our rewriting.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import SolverError
from cvxyield.solve.internals import set_value
from cvxyield.solve.program import Part, Program, has_sides
from cvxyield.solve.scaling.magnitude import Magnitude
from cvxyield.solve.scaling.trees import dense, is_opaque

# The rewriting is compared at so many points, and may differ by this part of a term's size, for
# rounding.
_PROBES = 3
_ROUNDING = 1e-8


class Values:
    """Evaluates the user's expressions where the program's own variables now are.

    It sets no variable of the user's, so one model can be solved on several threads.
    """

    def __init__(self, program: Program) -> None:
        links = [link for link in program.links if link.private.value is not None]
        self._known: dict[int, Any] = {
            id(link.stated): link.size * link.private.value for link in links
        }

    def __call__(self, expression: cp.Expression) -> Floats:
        with np.errstate(all="ignore"):
            return dense(self._value(expression))

    def _value(self, node: Any) -> Any:
        if id(node) not in self._known:
            is_whole = is_opaque(node) or not node.args or not node.size
            if is_whole:
                self._known[id(node)] = node.value
            else:
                self._known[id(node)] = node.numeric(list(map(self._value, node.args)))
        return self._known[id(node)]

    def sides(self, part: Part) -> list[Floats]:
        """Return the sides of the user's constraint, divided by its units."""
        return [self(side) / part.units for side in part.stated.args]


def check_rewriting(program: Program) -> None:
    """Raise unless the program's terms equal the user's at some usual totals.

    A bound or a conflict assumes that they are equal.
    """
    if (
        program.stated_objective is None
        or len(program.requirements) + (not program.objective.is_affine()) == 0
    ):
        return
    random = np.random.default_rng(0)
    low, high = program.box
    magnitude = Magnitude(program.usual_sizes)
    for _ in range(_PROBES):
        scaled = program.typical_totals() / program.units * random.uniform(0.5, 1.5, len(low))
        program.assign(scaled.clip(low, high) * program.units)
        for link in program.links[len(program.variables) :]:
            set_value(link.private, _some_value(link.private, random))
        values = Values(program)
        _compare(
            "the objective",
            values(program.stated_objective),
            values(program.objective),
            magnitude(program.objective),
        )
        for name, parts in program.requirements.items():
            for part in parts:
                _compare_part(f"constraint {name!r}", part, values)


def _some_value(variable: cp.Variable, random: np.random.Generator) -> Floats:
    """Return a random value for a variable.

    A square matrix is positive definite, since many atoms are defined only there.
    """
    value = random.uniform(0.5, 1.5, variable.shape)
    is_square = variable.ndim == 2 and variable.shape[0] == variable.shape[1]
    return np.asarray(value @ value.T + np.eye(len(value)) if is_square else value)


def _compare_part(what: str, part: Part, values: Values) -> None:
    stated = values.sides(part)
    rewritten = [values(side) for side in part.constraint.args]
    if not has_sides(part.stated):
        for one, other in zip(stated, rewritten, strict=True):
            _compare(what, one, other, 1.0)
        return
    with np.errstate(invalid="ignore"):
        excess = stated[0] - stated[1]
        solved = rewritten[0] - rewritten[1]
    # An entry that no plan can break was left out, and has only to hold.
    _compare(
        what,
        np.where(part.is_slack, np.maximum(excess, 0), excess),
        np.where(part.is_slack, 0.0, solved),
        1.0,
    )


def _compare(what: str, stated: Floats, rewritten: Floats, size: Any) -> None:
    """Raise if the stated and the rewritten values differ by more than rounding.

    Where either has no value, the point is outside a domain and says nothing.
    """
    with np.errstate(invalid="ignore"):
        differs = np.abs(stated - rewritten) > _ROUNDING * (size + np.abs(stated))
    if (differs & np.isfinite(rewritten)).any():
        raise SolverError(
            f"{what} changed its value when cvxyield rescaled it, so nothing can be certified. "
            "That is a fault of "
            "cvxyield; please report it, and meanwhile write the term with other atoms"
        )
