"""The step solvers. Each finds the step d in the scaled prices p that minimises

    gradient.d + d'Cd / 2 + h(p + d)

where the curvature C is the Hessian of F with damping added. They differ in what they cost, not in
their answer.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.optimize import nnls

from cvxyield.arrays import Floats
from cvxyield.errors import SolverError
from cvxyield.solve.cone import BestTotals, Cone
from cvxyield.solve.fast.dual import Dual, Point
from cvxyield.solve.fast.tuning import Tuning


class Quadratic(NamedTuple):
    """A model of F.

    `stiffness` is the curvature that would keep each price's step within its radius.
    """

    gradient: Floats
    hessian: Any
    stiffness: Floats

    def damping(self, diagonal: Floats, kept: float) -> Floats:
        """To add to the scaled Hessian's diagonal: at least a part `kept` of the stiffness."""
        return np.maximum(self.stiffness - diagonal, 1e-13 * diagonal + kept * self.stiffness)


class Steps:
    """For few prices: a Cholesky factor, and with a cone a small program on its totals."""

    is_sparse = False

    def __init__(self, dual: Dual, tuning: Tuning) -> None:
        self.dual = dual
        self.tuning = tuning
        self.gain_left = tuning.sparse_gain_left if self.is_sparse else tuning.gain_left
        # The entries of all the large Hessians that went to Clarabel. Unlike a clock, this count is
        # the same on every machine.
        self.effort = 0

    @property
    def has_been_dear(self) -> bool:
        return self.effort > self.tuning.dear_effort

    def solve(self, model: Quadratic, point: Point, cone: Cone | None, error: float) -> Point:
        """The step from `point`, whose value may be short of the best by `error`."""
        dual, count = self.dual, self.dual.pinned
        hessian = model.hessian.toarray() if sp.issparse(model.hessian) else model.hessian
        curvature = hessian / np.outer(dual.units, dual.units)
        factor = _cholesky(
            curvature + np.diag(model.damping(curvature.diagonal(), self.tuning.damping_kept))
        )
        head, link, tail = factor[:count, :count], factor[count:, :count], factor[count:, count:]
        half, step = _solve_lower(head, -model.gradient[:count]), np.zeros(len(factor))
        if cone:
            # With the deliveries eliminated, the cone program has only the totals that the user
            # touches.
            prices = dual.scaled(point.prices)[count:]
            centre = model.gradient[count:] + link @ half
            proposal = _within_bounds(cone, prices, centre, tail)
            if proposal is None:
                inverse = _solve_lower(tail, np.eye(len(tail)))
                stiffness = sp.csc_array(np.triu(inverse.T @ inverse))
                refines = self.tuning.refines
                proposal = cone.step(prices, centre, stiffness, dual.scale, refines=refines)
            step[count:] = proposal.prices - prices
            point = Point(point.prices, np.r_[dual.shares, proposal.totals], proposal.surplus)
        step[:count] = _solve_lower(head, half - link.T @ step[count:], transposed=True)
        return replace(point, prices=dual.moved(point.prices, step))


class SparseSteps(Steps):
    """For thousands of prices: conjugate gradients, or with a cone a sparse program in Clarabel."""

    is_sparse = True

    def solve(self, model: Quadratic, point: Point, cone: Cone | None, error: float) -> Point:
        curvature = _rescaled(model.hessian, self.dual.units)
        curvature = curvature + sp.diags_array(
            model.damping(curvature.diagonal(), self.tuning.damping_kept)
        )
        if cone:
            return self._constrained(curvature, model.gradient, point, cone, error)
        return replace(
            point,
            prices=self.dual.moved(
                point.prices, _conjugate_gradients(curvature, model.gradient, self.tuning)
            ),
        )

    def _constrained(
        self, curvature: Any, gradient: Floats, point: Point, cone: Cone, error: float
    ) -> Point:
        dual, prices = self.dual, self.dual.scaled(point.prices)[self.dual.pinned :]
        self.effort += curvature.nnz
        if cone.form.is_polyhedral and not np.isfinite(point.surplus):
            # Raises if a first interior step has failed because the constraints contradict each
            # other.
            cone.balance(0 * prices, dual.scale, 0 * prices)
        step, proposal = cone.sparse_step(curvature, gradient, prices, dual.scale, error / 10)
        return Point(
            dual.moved(point.prices, step), np.r_[dual.shares, proposal.totals], proposal.surplus
        )


def _within_bounds(cone: Cone, prices: Floats, centre: Floats, factor: Floats) -> BestTotals | None:
    """`Cone.step` for bookings and budgets, in a tenth of Clarabel's time. None for other terms.

    Under the bounds A t <= b, the new prices are -(cost + A'z). With the curvature L L', and any w
    for which A w = b - A centre, the multipliers z are the non-negative least squares of

        L'A'z + L'(cost + prices) + L^-1 w
    """
    form = cone.form
    if form.bounds is None:
        return None
    places, slopes = form.bounds
    to_bounds = np.zeros(len(prices))
    to_bounds[places] = form.limits / slopes - centre[places]
    matrix = factor[places].T * slopes
    sizes = np.linalg.norm(matrix, axis=0)
    target = -factor.T @ (form.cost + prices) - _solve_lower(factor, to_bounds)
    try:
        multipliers = nnls(matrix / sizes, target)[0] / sizes
    except (RuntimeError, ValueError):
        return None
    moved = -form.cost
    moved[places] -= slopes * multipliers
    totals = centre + factor @ (factor.T @ (moved - prices))
    is_held = multipliers > 0
    totals[places[is_held]] = (form.limits / slopes)[is_held]
    return BestTotals(moved, totals, cone.constant + float(form.limits @ multipliers))


def _conjugate_gradients(curvature: Any, gradient: Floats, tuning: Tuning) -> Floats:
    """Even an unfinished iteration gives a descent direction."""
    from scipy.sparse.linalg import cg

    sizes = np.sqrt(curvature.diagonal())
    return (
        cg(
            _rescaled(curvature, sizes),
            -gradient / sizes,
            rtol=tuning.residual_left,
            maxiter=len(sizes),
        )[0]
        / sizes
    )


def _rescaled(matrix: Any, sizes: Floats) -> Any:
    """A sparse copy with every row and column divided by its size."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data /= np.repeat(sizes, np.diff(matrix.indptr)) * sizes[matrix.indices]
    return matrix


def _cholesky(matrix: Floats) -> Floats:
    """Rounding can leave a singular Hessian slightly indefinite; a growing ridge mends it."""
    for power in range(-14, 1, 2):
        factor, failure = lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, 0)
        if not failure and np.isfinite(factor.diagonal()).all():
            return factor
        matrix = matrix + np.diag(2 * 10.0**power * np.abs(matrix).sum(axis=1))
    raise SolverError("the prices diverged; try the method 'primal'")


def _solve_lower(lower: Floats, right: Floats, *, transposed: bool = False) -> Floats:
    return (
        lapack.dtrtrs(lower, right, lower=True, trans=int(transposed))[0] if lower.size else right
    )
