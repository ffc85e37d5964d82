"""The user's objective and constraints, compiled once by cvxpy and then solved at every Newton step.

With prices p on the totals t, the dual of a model is F(p) + h(p). A sweep gives F. This module gives
h(p), the most that the objective less p.t can be under the constraints.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy.linalg import lapack

from cvxyield.arrays import Floats, offsets
from cvxyield.errors import InfeasibleError, InputError, SolverError
from cvxyield.solve.program import Program

# Clarabel drops a row whose limit is this large.
_ENDLESS = 1e20
_FAINT = 0.01


@dataclass(frozen=True)
class Proposal:
    """Scaled `totals` that are best at scaled `prices`, where h has the value `surplus`."""

    prices: Floats
    totals: Floats
    surplus: float


class Cone:
    """Totals that only enter the objective linearly have a known price; the rest are `free`."""

    def __init__(self, program: Program) -> None:
        problem = cp.Problem(cp.Maximize(program.objective + 0 * cp.sum(program.scaled)), program.constraints)
        data, _, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)
        first_columns = data[cp.settings.PARAM_PROB].var_id_to_col
        columns = np.concatenate([first_columns[v.id] + np.arange(v.size) for v in program.variables])
        cost, count = data["c"], len(data["c"])
        matrix, square = sp.csc_array(data["A"]), sp.csc_array(data.get("P", (count, count)))
        if not all(np.isfinite(part).all() for part in (cost, matrix.data, square.data)) or np.isnan(data["b"]).any():
            raise InputError(
                "the objective or a constraint holds NaN or infinity; check for a division by a zero share"
            )

        pinned = program.pinned
        known = np.zeros(count)
        known[columns[pinned]] = program.shares[pinned] / program.units[pinned]
        self.constant = -float(inverse[-1][cp.settings.OFFSET] + cost @ known + 0.5 * known @ square @ known)
        cost = cost + square @ known

        coupled = (abs(matrix).sum(axis=0) + abs(square).sum(axis=0) > 0)[columns]
        coupled[: len(program.exact)] |= ~program.exact
        coupled[pinned] = False
        self.free = np.flatnonzero(coupled)
        self._moving = np.r_[pinned, self.free]
        self.linear_prices = -cost[columns] / program.units
        self.linear_prices[pinned] = 0.0

        kept = np.concatenate([columns[self.free], np.setdiff1d(np.arange(count), columns)])
        self._matrix, self._square, self._cost = matrix[:, kept], square[:, kept][kept], cost[kept]
        self._limits = data["b"] - matrix @ known
        self._cones = dims_to_solver_cones(data["dims"])
        self._has_own_variables = bool(program.own_variables)
        self._dims = data["dims"]
        self._box = tuple(side[self.free] for side in program.box)
        self.is_trivial = not len(kept) and not len(self._limits)

    def completed(self, prices: Floats) -> Floats:
        """`prices` for the exact deliveries and the free totals, and the objective's own for the rest."""
        complete = self.linear_prices.copy()
        complete[self._moving] = prices[self._moving]
        return complete

    def with_bonus(self, bonus: Floats, units: Floats) -> Cone:
        """The same model with `bonus` added to the prices that its objective pays for the totals."""
        other = copy.copy(self)
        other.linear_prices, other._cost = self.linear_prices + bonus, self._cost.copy()
        other._cost[: len(self.free)] -= (bonus * units)[self.free]
        return other

    def step(self, prices: Floats, centre: Floats, stiffness: Floats, scale: float) -> Proposal:
        """The best totals at `prices` when leaving `centre` costs a quadratic with the matrix `stiffness`."""
        size, count = len(self.free), len(self._cost)
        origin, pull = np.zeros((2, count))
        origin[:size], pull[:size] = centre, prices
        square = _sparse_triangle(stiffness / scale, count)
        if self._square.nnz:
            square = square + sp.triu(self._square, format="csc") / scale
        cost = (self._cost + self._square @ origin + pull) / scale
        answer = _solve(square, cost, self._matrix, self._limits - self._matrix @ origin, self._cones)
        point = origin + answer.x
        if not np.isfinite(point).all():
            raise SolverError(f"a Newton step failed in Clarabel ({answer.status})")
        # Prices read from the multipliers keep h finite, which prices read from the step would not.
        gradient = self._cost + self._square @ point + scale * (self._matrix.T @ np.asarray(answer.z))
        new_prices = -gradient[:size]
        return Proposal(new_prices, point[:size], self._objective(point) - new_prices @ point[:size])

    def best_in_box(self, prices: Floats, *, scale: float, with_objective: bool = True) -> float:
        """An upper bound on h at `prices` over the program's box. Without the objective it tests a Farkas proof."""
        if self.is_trivial:
            return self.constant * with_objective
        size, count = len(self.free), len(self._cost)
        cost = self._cost * with_objective
        cost[:size] += prices
        sides = sp.eye_array(size, count)
        square = self._square * (with_objective / scale)
        matrix = sp.vstack([self._matrix, sides, -sides], format="csc")
        limits = np.concatenate([self._limits.clip(max=_ENDLESS), self._box[1], -self._box[0]])
        cones = [*self._cones, clarabel.NonnegativeConeT(2 * size)]
        answer = _solve(sp.triu(square, format="csc"), cost / scale, matrix, limits, cones)
        if str(answer.status) == "PrimalInfeasible":
            raise InfeasibleError("the constraints contradict each other or the contracts")
        if "DualInfeasible" in str(answer.status) and self._has_own_variables:
            raise InputError("the objective is unbounded; give each of your own variables a bound")
        # The dual value of the solver's multipliers, charged for whatever they leave unbalanced.
        point, multipliers = np.asarray(answer.x), np.asarray(answer.z) * (limits < _ENDLESS)
        unbalanced = square @ point + cost / scale + matrix.T @ multipliers
        reach = np.r_[np.maximum(self._box[1], -self._box[0]), 2 * np.abs(point[size:])]
        bound = limits @ multipliers + 0.5 * point @ (square @ point) + np.abs(unbalanced) @ reach
        return float(self.constant * with_objective + scale * bound) if np.isfinite(bound) else np.inf

    def objective_size(self, typical: Floats) -> float:
        """How much the coupled part of the objective is worth: its best value, or its rise from `typical`."""
        scale = max(np.abs(self._cost).max(initial=0), np.abs(self._square.data).max(initial=0)) or 1.0
        best = self.best_in_box(np.zeros(len(self.free)), scale=scale)
        scale = max(scale, abs(best - self.constant) if np.isfinite(best) else 0)
        near = self.step(np.zeros(len(self.free)), typical, 10 * scale * np.eye(len(self.free)), scale)
        usual = near.surplus + float(near.prices @ near.totals)
        size = max(abs(usual - self.constant), abs(best - usual) / 30 if np.isfinite(best) else 0)
        # An objective that is constant still shows the solver's rounding.
        return size if size > 1e-10 * scale else 0.0

    def conjugate(self, prices: cp.Expression | None, scale: float) -> tuple[cp.Expression, list[cp.Constraint]]:
        """h / scale as a minimum over multipliers, for the explicit dual. `prices` are those of `free`."""
        rows, count, dims = len(self._limits), len(self._cost), self._dims
        if self.is_trivial:
            return cp.Constant(self.constant / scale), []
        if dims.zero + dims.nonneg + sum(dims.soc) + 3 * dims.exp < rows:
            raise InputError("the explicit dual has no power or semidefinite cones; use the method 'primal' or 'auto'")
        multipliers = cp.Variable(max(rows, 1), name="multipliers")[:rows]
        value, balance, constraints = cp.Constant(self.constant / scale), cp.Constant(self._cost / scale), []
        if rows:
            value, balance = value + self._limits @ multipliers, balance + self._matrix.T @ multipliers
        if self._square.nnz:
            point = cp.Variable(count)
            value += cp.quad_form(point, self._square / (2 * scale), assume_PSD=True)
            balance += self._square / scale @ point
        if prices is not None:
            balance += sp.eye_array(count, len(self.free)) @ prices
        first = dims.zero + dims.nonneg
        if dims.nonneg:
            constraints.append(multipliers[dims.zero : first] >= 0)
        for size in dims.soc:
            constraints.append(cp.SOC(multipliers[first], multipliers[first + 1 : first + size]))
            first += size
        if dims.exp:
            constraints.append(
                cp.ExpCone(-multipliers[first + 1 :: 3], -multipliers[first::3], np.e * multipliers[first + 2 :: 3])
            )
        return value, [*constraints, *([balance == 0] if count else [])]

    def _objective(self, point: Floats) -> float:
        return self.constant - float(self._cost @ point + 0.5 * point @ (self._square @ point))


def _sparse_triangle(stiffness: Floats, count: int) -> Any:
    """The upper triangle, padded to `count` columns. Faint couplings would make every factorisation dense."""
    sizes = np.sqrt(stiffness.diagonal())
    strong = np.where(np.abs(stiffness) > _FAINT * np.outer(sizes, sizes), stiffness, 0.0)
    # Dropping them is safe while the matrix stays above half of what it was.
    if len(sizes) < 20 or lapack.dpotrf(strong - 0.5 * stiffness)[1]:
        strong = stiffness
    columns, rows = np.nonzero(np.tril(strong))
    starts = offsets(np.bincount(columns, minlength=count))
    return sp.csc_array((strong[columns, rows], rows, starts), shape=(count, count))


def _solve(square: Any, cost: Floats, matrix: Any, limits: Floats, cones: list[Any]) -> Any:
    """The multipliers of tiny contracts lie below Clarabel's defaults, which serve only if the fine settings fail."""
    answers = []
    for tolerance, regularisation, scaling in (1e-12, 1e-11, 1e8), (1e-10, 1e-8, 1e4):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        settings.static_regularization_constant = regularisation
        settings.equilibrate_min_scaling, settings.equilibrate_max_scaling = 1 / scaling, scaling
        answers.append(clarabel.DefaultSolver(square, cost, matrix, limits, cones, settings).solve())
        if _error(answers[-1]) < 1e-9:
            break
    return min(reversed(answers), key=_error)


def _error(answer: Any) -> float:
    gap = abs(answer.obj_val - answer.obj_val_dual) / max(abs(answer.obj_val), 1.0)
    return float(np.nan_to_num(gap + answer.r_prim + answer.r_dual, nan=np.inf))
