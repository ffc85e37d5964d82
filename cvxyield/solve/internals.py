"""Every part of cvxpy that we use and that it does not promise to keep.

No other module imports below `cvxpy`.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats

try:
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.affine.unary_operators import NegExpression
    from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap, nsd_wrap, psd_wrap
    from cvxpy.atoms.atom import Atom
    from cvxpy.atoms.elementwise.elementwise import Elementwise
    from cvxpy.atoms.suppfunc import SuppFuncAtom
    from cvxpy.expressions.leaf import Leaf
    from cvxpy.lin_ops.lin_utils import get_id
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
    from cvxpy.reductions.solvers.solver import Solver
    from cvxpy.settings import OFFSET, PARAM_PROB
except ImportError as error:
    raise ImportError(
        f"cvxyield cannot use cvxpy {cp.__version__} ({error}); install 'cvxpy==1.9.*'"
    ) from error

__all__ = [
    "AddExpression",
    "AffAtom",
    "Atom",
    "Elementwise",
    "Leaf",
    "NegExpression",
    "Solver",
    "SuppFuncAtom",
    "Wrap",
]
__all__ += ["dims_to_solver_cones", "nonneg_wrap", "nonpos_wrap", "nsd_wrap", "psd_wrap"]


def problem_data(problem: cp.Problem, solver: str, options: dict[str, Any]) -> tuple[Any, Any, Any]:
    """Call `get_problem_data`, with the variables' values hidden.

    cvxpy would derive starting values from them, which is slow, and fails for `cvar` and some other
    atoms.
    """
    values = [
        (variable, variable.value) for variable in problem.variables() if variable.value is not None
    ]
    try:
        for variable, _ in values:
            set_value(variable, None)
        # cvxpy multiplies infinite bounds by zeros while it compiles for HiGHS.
        with np.errstate(invalid="ignore"):
            return problem.get_problem_data(solver, ignore_dpp=True, solver_opts=options)
    finally:
        for variable, value in values:
            set_value(variable, value)


@dataclass(frozen=True, eq=False)
class Compiled:
    """A problem as the matrices of a cone program.

    It minimises `offset + cost.x + x'(square)x / 2`, with `limits - matrix x` in the cones of
    `dims`.

    `variables` start at their `first_columns`, which are by id, and `constraints` are in the order
    of the rows.
    """

    offset: float
    cost: Floats
    square: Any
    matrix: Any
    limits: Floats
    dims: Any
    variables: list[cp.Variable]
    first_columns: dict[int, int]
    constraints: list[cp.Constraint]
    _chain: Any
    _inverse: Any

    @classmethod
    def of(cls, problem: cp.Problem) -> Compiled:
        data, chain, inverse = problem_data(problem, cp.CLARABEL, {})
        stuffed = data[PARAM_PROB]
        square = sp.csc_array(data.get("P", (len(data["c"]),) * 2))
        numbers = (
            float(inverse[-1][OFFSET]),
            data["c"],
            square,
            sp.csc_array(data["A"]),
            data["b"],
            data["dims"],
        )
        return cls(
            *numbers, stuffed.variables, stuffed.var_id_to_col, stuffed.constraints, chain, inverse
        )

    def multipliers(self, rows: Floats) -> dict[int, Any]:
        """Return the multipliers of the problem's constraints by id, from those of the rows."""
        raw = SimpleNamespace(
            status="Solved",
            x=np.zeros(len(self.cost)),
            z=rows,
            obj_val=0,
            solve_time=0,
            iterations=0,
        )
        return dict(self._chain.invert(raw, self._inverse).dual_vars)


def set_value(variable: cp.Variable, value: Any) -> None:
    """Set the value without cvxpy's checks, which refuse a sign that is off by rounding."""
    variable.save_value(value)


def first_multiplier(constraint: cp.Constraint, multipliers: Any) -> Floats:
    """Return the multiplier of the constraint's bound.

    A cone has a multiplier for each argument, and the first belongs to its bound.
    """
    constraint.save_dual_value(multipliers)
    return np.asarray(constraint.dual_variables[0].value, dtype=float)


def exponent(power: Any) -> float:
    """Return the exponent that cvxpy solves with, which may differ a little from that written."""
    return float(power.p.value if power.p_used is None else power.p_used)


def renew(node: Any) -> None:
    """Give a copied variable or parameter a new number, and drop any copied node's caches.

    cvxpy tells variables apart by a counter.
    """
    if isinstance(node, cp.Variable | cp.Parameter):
        node.id = get_id()
    for key in [key for key in vars(node) if key.startswith("_lazy") or key.endswith("__cache__")]:
        del vars(node)[key]
