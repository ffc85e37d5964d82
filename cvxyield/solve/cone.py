"""The user's objective and constraints, compiled once by cvxpy and solved at each Newton step.

With prices p on the totals t, the dual of a model is F(p) + h(p). A sweep gives F. This module
gives h(p), the most that the objective less p.t can be under the constraints.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.errors import InfeasibleError, InputError, SolverError
from cvxyield.solve.conic import ENDLESS, ConicForm, run_clarabel, solve_conic, solve_large_conic
from cvxyield.solve.internals import Compiled
from cvxyield.solve.program import Program

# h is sought among scaled totals up to this many times those at hand. Beyond it the prices are
# moved instead.
_WINDOW = 4.0
# With more free totals than this, a solve over the whole box takes longer than most models.
_MANY = 100


@dataclass(frozen=True)
class BestTotals:
    """Scaled `totals` that are best at scaled `prices`, where h has the value `surplus`."""

    prices: Floats
    totals: Floats
    surplus: float


class _Answer(NamedTuple):
    status: str
    x: Floats
    z: Floats


class Cone:
    """Evaluates h, and solves the steps that involve it.

    Totals that only enter the objective linearly have a known price; the rest are `free`.

    `form` is the program in the free totals, with the exact deliveries put in. The objective is
    `constant` less the form's value.
    """

    def __init__(self, program: Program) -> None:
        objective = cp.Maximize(program.objective + 0 * cp.sum(program.scaled))
        problem = cp.Problem(objective, program.constraints)
        try:
            self._compiled = data = Compiled.of(problem)
        except (cp.SolverError, NotImplementedError, ValueError) as error:
            raise InputError(
                f"cvxpy cannot compile the objective and constraints to convex cones: {error!r}"
            ) from None
        first_columns = data.first_columns
        columns = np.concatenate(
            [
                first_columns[v.id] + np.arange(v.size).reshape(v.shape, order="F").ravel()
                for v in program.variables
            ]
        )
        cost = data.cost
        count = len(data.cost)
        matrix = data.matrix
        square = data.square
        is_finite = all(np.isfinite(part).all() for part in (cost, matrix.data, square.data))
        if not is_finite or np.isnan(data.limits).any():
            raise InputError(
                "the objective or a constraint holds NaN or infinity; "
                "check for a division by a zero share"
            )

        pinned = program.pinned
        known = np.zeros(count)
        known[columns[pinned]] = program.shares[pinned] / program.units[pinned]
        self.constant = -float(data.offset + cost @ known + 0.5 * known @ square @ known)
        cost = cost + square @ known

        coupled = (abs(matrix).sum(axis=0) + abs(square).sum(axis=0) > 0)[columns]
        coupled[: len(program.exact)] |= ~(program.exact | program.sample.layout.book.is_measured)
        coupled[pinned] = False
        self.free = np.flatnonzero(coupled)
        self._moving = np.r_[pinned, self.free]
        self.linear_prices = -cost[columns] / program.units
        self.linear_prices[pinned] = 0.0

        kept = np.concatenate([columns[self.free], np.setdiff1d(np.arange(count), columns)])
        limits = data.limits - matrix @ known
        self.form = ConicForm(
            square[:, kept][kept], cost[kept], matrix[:, kept], limits, data.dims, len(self.free)
        )
        self._has_own_variables = bool(program.own_variables)
        self._box = tuple(side[self.free] for side in program.box)
        self._solved: tuple[list[Floats], Any] | None = None
        self.is_trivial = not len(kept) and not len(limits)

    def completed(self, prices: Floats) -> Floats:
        """Return `prices` for the totals that move, and the objective's own prices for the rest.

        The totals that move are the exact deliveries and the free totals.
        """
        complete = self.linear_prices.copy()
        complete[self._moving] = prices[self._moving]
        return complete

    def with_bonus(self, bonus: Floats, units: Floats) -> Cone:
        """Return the same model, with `bonus` added to the prices that its objective pays."""
        other = copy.copy(self)
        cost = self.form.cost.copy()
        cost[: len(self.free)] -= (bonus * units)[self.free]
        other.linear_prices = self.linear_prices + bonus
        other.form = replace(self.form, cost=cost)
        other._solved = None
        return other

    def proposal(self, prices: Floats, point: Floats) -> BestTotals:
        totals = point[: len(self.free)]
        surplus = self.constant - self.form.value(point) - float(prices @ totals)
        return BestTotals(prices, totals, surplus)

    def step(
        self,
        prices: Floats,
        centre: Floats,
        stiffness: Any,
        scale: float,
        gap: float = 0.0,
        *,
        refines: bool = True,
    ) -> BestTotals:
        """Return the best totals at `prices` when leaving `centre` costs a quadratic.

        `stiffness` is the upper triangle of that quadratic. With a `gap`, the value may be short by
        that part of the `scale`.
        """
        form = self.form
        size = len(self.free)
        count = len(self.form.cost)
        origin, pull = np.zeros((2, count))
        origin[:size] = centre
        pull[:size] = prices
        square = stiffness / scale
        square.resize((count, count))
        if form.square.nnz:
            square = square + sp.triu(form.square, format="csc") / scale
        cost = (form.cost + form.square @ origin + pull) / scale
        program = square, cost, form.matrix, form.limits - form.matrix @ origin, form.cones
        answer = solve_large_conic(*program, gap) if gap else solve_conic(*program, refines=refines)
        point = origin + answer.x
        if not np.isfinite(point).all():
            raise SolverError(f"a Newton step failed in Clarabel ({answer.status})")
        # Prices read from the multipliers keep h finite, which prices read from the step would not.
        gradient = form.cost + form.square @ point + scale * (form.matrix.T @ np.asarray(answer.z))
        return self.proposal(-gradient[:size], point)

    def sparse_step(
        self, curvature: Any, gradient: Floats, prices: Floats, scale: float, gap: float
    ) -> tuple[Floats, BestTotals]:
        """Return the step d that minimises gradient.d + d'(curvature)d / 2 + h, and its totals.

        The last entries of d move the free `prices`.

        The unknowns are d and the multipliers, so the curvature enters as sparse as it is.
        """
        form = self.form
        count = len(gradient)
        columns = len(self.form.cost)
        squared = np.flatnonzero(np.diff(form.square.indptr))
        square = form.square[:, squared] / scale
        cost = form.cost.copy()
        finite = form.limits < ENDLESS
        cost[: len(prices)] += prices
        moved = sp.eye_array(count, k=count - len(prices), format="csr")[: len(prices)]
        moved.resize((columns, count))
        in_cones = sp.hstack(
            [sp.csc_array((len(finite) - form.dims.zero, form.dims.zero)), -form.dual_map()]
        )
        matrix = sp.block_array(
            [[moved, square, form.matrix.T @ sp.diags_array(1.0 * finite)], [None, None, in_cones]]
        )
        quadratic = sp.block_diag(
            [curvature * scale, square[squared], sp.csc_array((len(finite), len(finite)))]
        )
        answer = solve_large_conic(
            sp.triu(quadratic, format="csc"),
            np.r_[gradient, np.zeros(len(squared)), np.where(finite, form.limits, 1.0)],
            matrix.tocsc(),
            np.r_[-cost / scale, np.zeros(in_cones.shape[0])],
            [clarabel.ZeroConeT(columns), *form.cones[form.dims.zero > 0 :]],
            max(gap / scale, 1e-12),
            is_step=True,
        )
        step = np.asarray(answer.x)[:count] * scale
        point = -np.asarray(answer.z)[:columns]
        if not (np.isfinite(step).all() and np.isfinite(point).all()):
            raise SolverError(f"a Newton step failed in Clarabel ({answer.status})")
        return step, self.proposal(prices + step[count - len(prices) :], point)

    def best_in_box(self, prices: Floats, *, scale: float, with_objective: bool = True) -> float:
        """Return an upper bound on h at `prices` over the program's box.

        Without the objective, the bound tests a Farkas proof.
        """
        surplus, unbalanced = self._bound(prices, scale, with_objective, None)
        return surplus + float(np.abs(unbalanced) @ np.maximum(self._box[1], -self._box[0]))

    def balance(self, prices: Floats, scale: float, near: Floats | None) -> tuple[Floats, float]:
        """Return prices within the solver's error of these, and a bound on h at the new prices.

        That bound need not be charged for the error.

        `near` are scaled totals that go with the prices. They only help the solver, and any give a
        true bound.
        """
        surplus, unbalanced = self._bound(prices, scale, True, near)
        if self._solved and np.isfinite(surplus):
            self._solved[0].append(np.r_[prices - unbalanced, scale, True])
        return prices - unbalanced, surplus

    def best_at(self, prices: Floats, scale: float) -> tuple[float, Floats]:
        """Return a bound on h at these very prices, and the scaled totals that attain it."""
        if self.is_trivial:
            return self.constant, np.zeros(0)
        surplus = self.best_in_box(prices, scale=scale)
        return surplus, self._solve_in_box(prices, scale, True, None)[1].x[: len(prices)]

    def _bound(
        self, prices: Floats, scale: float, with_objective: bool, near: Floats | None
    ) -> tuple[float, Floats]:
        """Return the dual value of the solver's multipliers, and how far they miss the prices."""
        if self.is_trivial:
            return self.constant * with_objective, np.zeros(0)
        (square, cost, matrix, limits), answer = self._solve_in_box(
            prices, scale, with_objective, near
        )
        if str(answer.status) == "PrimalInfeasible":
            raise InfeasibleError("the constraints contradict each other or the contracts")
        if "DualInfeasible" in str(answer.status) and self._has_own_variables:
            raise InputError("the objective is unbounded; give each of your own variables a bound")
        point = np.asarray(answer.x)
        multipliers = np.asarray(answer.z) * (limits < ENDLESS)
        size = len(prices)
        unbalanced = square @ point + cost + matrix.T @ multipliers
        bound = (
            limits @ multipliers
            + 0.5 * point @ (square @ point)
            + 2 * np.abs(unbalanced[size:]) @ np.abs(point[size:])
        )
        if not np.isfinite(bound + unbalanced.sum()):
            return np.inf, np.zeros(size)
        return float(self.constant * with_objective + scale * bound), scale * unbalanced[:size]

    def multipliers(self, prices: Floats, scale: float, near: Floats) -> dict[int, Any] | None:
        """Return the multipliers of h at `prices`, by constraint id and in units of `scale`.

        Returns None if Clarabel fails.
        """
        answer = self._solve_in_box(prices, scale, True, near)[1]
        if "Infeasible" in str(answer.status) or not np.isfinite(answer.z).all():
            return None
        return self._compiled.multipliers(np.asarray(answer.z)[: len(self.form.limits)])

    def refutation(self, rows: Any, limits: Floats) -> Floats | None:
        """Return the weights of `rows` in a proof that `rows @ totals <= limits` cannot hold.

        Returns None unless Clarabel finds that the constraints rule those rows out.
        """
        form = self.form
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        count = len(form.cost)
        matrix = sp.vstack([form.matrix, rows @ sp.eye_array(len(self.free), count)], format="csc")
        cones = [*form.cones, clarabel.NonnegativeConeT(len(limits))]
        limits = np.r_[form.limits.clip(max=ENDLESS), limits]
        answer = run_clarabel(
            sp.csc_array((count, count)), np.zeros(count), matrix, limits, cones, settings
        )
        if "PrimalInfeasible" in str(answer.status):
            return np.array(answer.z[len(form.limits) :])
        return None

    def _solve_in_box(
        self, prices: Floats, scale: float, with_objective: bool, near: Floats | None
    ) -> tuple[tuple[Any, ...], Any]:
        """Solve for h within the box, and return the program and Clarabel's answer.

        A small cell's true box can be 1e8 wide, and Clarabel then loses the digits that the bound
        needs. So the sides are brought closer to `near`, and such a side counts as absent in the
        returned program.
        """
        form = self.form
        size = len(self.free)
        cost = form.cost * with_objective
        square = form.square * (with_objective / scale)
        cost[:size] += prices
        sides = sp.eye_array(size, len(cost))
        matrix = sp.vstack([form.matrix, sides, -sides], format="csc")
        box = np.r_[self._box[1], -self._box[0]]
        window = box
        if near is not None:
            window = np.minimum(box, np.tile(_WINDOW * (1 + np.abs(near)), 2))
        # The shadow prices usually ask for the very program that gave the bound.
        asked = np.r_[prices, scale, with_objective]
        if self._solved and any(
            np.allclose(asked, known, rtol=1e-14, atol=0) for known in self._solved[0]
        ):
            return self._solved[1]
        limits = form.limits.clip(max=ENDLESS)
        cones = [*form.cones, clarabel.NonnegativeConeT(2 * size)]
        # Each total's part of the cost is then near 1. Clarabel stalls on thousands of cones whose
        # parts are tiny.
        weight = max(size, 1) / scale
        found = solve_conic(
            sp.triu(square * (scale * weight), format="csc"),
            cost * weight,
            matrix,
            np.r_[limits, window],
            cones,
        )
        answer = _Answer(
            str(found.status), np.asarray(found.x), np.asarray(found.z) / (scale * weight)
        )
        if "PrimalInfeasible" in str(answer.status) and (window < box).any():
            return self._solve_in_box(prices, scale, with_objective, None)
        program = square, cost / scale, matrix, np.r_[limits, np.where(window < box, ENDLESS, box)]
        self._solved = [asked], (program, answer)
        return program, answer

    def objective_size(self, typical: Floats) -> float:
        """Return how much the coupled part of the objective is worth.

        That is its value near `typical`, or a part of its rise from there to its best value.
        """
        size = len(self.free)
        scale = max(
            np.abs(self.form.cost).max(initial=0), np.abs(self.form.square.data).max(initial=0)
        )
        if not scale and self.form.is_polyhedral and size > _MANY:
            # Nothing is coupled, and at this size the test for a contradiction can wait for a step
            # that fails.
            return 0.0
        scale = scale or 1.0
        if size <= _MANY:
            best = self.best_in_box(np.zeros(size), scale=scale)
        else:
            best = self.balance(0 * typical, scale, typical)[1]
        if np.isfinite(best):
            scale = max(scale, abs(best - self.constant))
        stiffness = 10 * scale * sp.eye_array(size, format="csc")
        near = self.step(np.zeros(size), typical, stiffness, scale, 1e-6 * (size > _MANY))
        usual = near.surplus + float(near.prices @ near.totals)
        worth = abs(usual - self.constant)
        if np.isfinite(best):
            worth = max(worth, abs(best - usual) / 30)
        # An objective that is constant still shows the solver's rounding.
        return worth if worth > 1e-10 * scale else 0.0
