"""A cone program as matrices, and Clarabel called on it without cvxpy."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
from cvxyield.solve.internals import dims_to_solver_cones

# Clarabel drops a row whose limit is this large.
ENDLESS = 1e20
# It stalls on hundreds of exponential or power cones if it steps close to their boundary, or gives
# up its scaling.
CAUTIOUS_STEPS = {"max_step_fraction": 0.9, "min_switch_step_length": 1e-3}
# Near rounding it can creep on for hundreds of iterations. It has stalled if so many have not
# halved its error.
_PATIENCE = 8
# It is then stopped if it is within this many times its tolerance.
_NEAR_ENOUGH = 1e3
# A step's equations may be off by this part of its gap, but within these limits.
_FEASIBILITY_OF_GAP = 0.3
_STEP_FEASIBILITY = (1e-9, 1e-6)
_HAS_ANSWER = ("Solved", "AlmostSolved", "CallbackTerminated", "MaxTime")


@dataclass(frozen=True, eq=False)
class ConicForm:
    """Minimise `cost.x + x'(square)x / 2` with `limits - matrix x` in the cones that `dims` lists.

    The first `totals` entries of x are scaled totals. The rest are auxiliary, the user's or
    cvxpy's.
    """

    square: Any
    cost: Floats
    matrix: Any
    limits: Floats
    dims: Any
    totals: int

    @property
    def cones(self) -> list[Any]:
        return list(dims_to_solver_cones(self.dims))

    @property
    def is_polyhedral(self) -> bool:
        """Whether every constraint is linear, and only auxiliary variables are squared."""
        return (
            self.dims.zero + self.dims.nonneg == len(self.limits)
            and not self.square[:, : self.totals].nnz
        )

    @cached_property
    def bounds(self) -> tuple[Ints, Floats] | None:
        """Each row's total and its factor, if the form only bounds some totals on one side each."""
        rows = sp.csr_array(self.matrix, copy=True)
        rows.eliminate_zeros()
        is_linear = self.dims.nonneg == len(self.limits) and not self.square.nnz
        if not is_linear or len(self.cost) > self.totals or (np.diff(rows.indptr) != 1).any():
            return None
        is_one_sided = len(np.unique(rows.indices)) == len(self.limits)
        is_finite = len(self.limits) > 0 and self.limits.max() < ENDLESS
        if is_one_sided and is_finite:
            return rows.indices, rows.data
        return None

    def value(self, point: Floats) -> float:
        return float(self.cost @ point + 0.5 * point @ (self.square @ point))

    def dual_map(self) -> Any:
        """Return the matrix that tests whether multipliers lie in the dual cones.

        They do when this matrix takes the multipliers of the inequalities into the cones.
        """
        dims = self.dims
        # Linear, second-order and semidefinite cones are their own duals.
        same = (
            len(self.limits)
            - dims.zero
            - 3 * (dims.exp + len(dims.p3d))
            - sum(len(row) + 1 for row in dims.pnd)
        )
        blocks = [
            sp.eye_array(same),
            sp.kron(sp.eye_array(dims.exp), [[0, -1, 0], [-1, 0, 0], [0, 0, np.e]]),
        ]
        powers = [*([power, 1 - power] for power in dims.p3d), *dims.pnd]
        inverses = [1 / power for row in powers for power in (*row, 1.0)]
        return sp.block_diag([*blocks, sp.diags_array(inverses or np.zeros(0))])


def solve_conic(
    square: Any,
    cost: Floats,
    matrix: Any,
    limits: Floats,
    cones: list[Any],
    *,
    refines: bool = True,
) -> Any:
    """Solve with fine settings, since tiny contracts' multipliers lie below Clarabel's defaults.

    Coarser settings serve if the fine ones fail. Unless `refines` is set, the first try does not
    refine its linear solves, which saves a third of the time.
    """
    answers: list[Any] = []
    for tolerance, regularisation, scaling in (1e-12, 1e-11, 1e8), (1e-10, 1e-8, 1e4):
        settings = _settings(cones)
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        settings.static_regularization_constant = regularisation
        settings.equilibrate_min_scaling = 1 / scaling
        settings.equilibrate_max_scaling = scaling
        settings.iterative_refinement_enable = refines or bool(answers)
        answers.append(run_clarabel(square, cost, matrix, limits, cones, settings))
        if _error(answers[-1]) < 1e-9:
            break
    return min(reversed(answers), key=_error)


def solve_large_conic(
    square: Any,
    cost: Floats,
    matrix: Any,
    limits: Floats,
    cones: list[Any],
    gap: float,
    seconds: float | None = None,
    *,
    is_fine: bool = False,
    is_step: bool = False,
) -> Any:
    """Solve to within an absolute `gap`. Set `is_fine` if the point itself is the answer.

    Refining each linear solve doubles the time, so otherwise it is done only after a failure. A
    Newton step `is_step`, and needs its equations no more exact than its value.
    """
    feasibility = float(np.clip(is_step * _FEASIBILITY_OF_GAP * gap, *_STEP_FEASIBILITY))
    answers = []
    for refines in is_fine, not is_fine:
        settings = _settings(cones)
        settings.tol_gap_abs = gap
        settings.tol_gap_rel = 1e-14
        settings.tol_feas = 1e-12 if is_fine else feasibility
        settings.iterative_refinement_enable = refines
        settings.direct_solve_method = "qdldl"
        settings.time_limit = seconds or np.inf
        answers.append(run_clarabel(square, cost, matrix, limits, cones, settings))
        if str(answers[-1].status) in _HAS_ANSWER:
            return answers[-1]
    return min(answers, key=_error)


def run_clarabel(
    square: Any, cost: Floats, matrix: Any, limits: Floats, cones: list[Any], settings: Any
) -> Any:
    """Call Clarabel, and turn a panic into an answer without numbers.

    Other settings or an earlier plan can then serve.
    """
    try:
        solver = clarabel.DefaultSolver(square, cost, matrix, limits, cones, settings)
        solver.set_termination_callback(_Stall(settings))
        return solver.solve()
    except BaseException as error:
        if not is_panic(error):
            raise
    vectors = {
        "x": np.full(len(cost), np.nan),
        "s": np.full(len(limits), np.nan),
        "z": np.full(len(limits), np.nan),
    }
    figures = dict.fromkeys(("obj_val", "obj_val_dual", "r_prim", "r_dual"), np.nan)
    return SimpleNamespace(status="NumericalError", **vectors, **figures)


class _Stall:
    """A callback after each Clarabel iteration, which answers true to stop a stalled solve."""

    def __init__(self, settings: Any) -> None:
        self._settings = settings
        # By iteration, how many times its tolerance the worst figure is.
        self._errors: list[float] = []

    def __call__(self, info: Any) -> bool:
        settings = self._settings
        errors = self._errors
        gap = min(info.gap_abs / settings.tol_gap_abs, info.gap_rel / settings.tol_gap_rel)
        errors.append(max(gap, max(info.res_primal, info.res_dual) / settings.tol_feas))
        if len(errors) <= _PATIENCE or errors[-1] > _NEAR_ENOUGH:
            return False
        return errors[-1] > errors[-1 - _PATIENCE] / 2


def is_panic(error: BaseException) -> bool:
    """Return whether the error is a panic, as Clarabel has near the edge of a power cone.

    The class is no `Exception`, and cannot be imported.
    """
    return type(error).__name__ == "PanicException"


def _settings(cones: list[Any]) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    if any(
        isinstance(cone, clarabel.ExponentialConeT | clarabel.PowerConeT | clarabel.GenPowerConeT)
        for cone in cones
    ):
        for name, value in CAUTIOUS_STEPS.items():
            setattr(settings, name, value)
    return settings


def _error(answer: Any) -> float:
    gap = abs(answer.obj_val - answer.obj_val_dual) / max(abs(answer.obj_val), 1.0)
    return float(np.nan_to_num(gap + answer.r_prim + answer.r_dual, nan=np.inf))
