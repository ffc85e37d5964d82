"""The step solvers, each of which finds one Newton step.

The step d in the scaled prices p minimises

    gradient.d + d'Cd / 2 + h(p + d)

where the curvature C is the Hessian of F with damping added. The solvers differ in what they cost,
not in their answer.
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
    """A quadratic model of F.

    `stiffness` is the curvature that would keep each price's step within its radius.
    """

    gradient: Floats
    hessian: Any
    stiffness: Floats

    def damping(self, diagonal: Floats, kept: float) -> Floats:
        """Return what to add to the scaled Hessian's diagonal.

        The damping brings the diagonal up to the stiffness, and is at least a part `kept` of the
        stiffness.
        """
        return np.maximum(self.stiffness - diagonal, 1e-13 * diagonal + kept * self.stiffness)


class Steps:
    """Solves for few prices by a Cholesky factor, and with a cone by a small program."""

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
        """Return the point one step from `point`. Its value may be short of the best by `error`."""
        dual = self.dual
        count = self.dual.pinned
        hessian = model.hessian.toarray() if sp.issparse(model.hessian) else model.hessian
        curvature = hessian / np.outer(dual.units, dual.units)
        damping = model.damping(curvature.diagonal(), self.tuning.damping_kept)
        factor = _cholesky(curvature + np.diag(damping))
        head = factor[:count, :count]
        link = factor[count:, :count]
        tail = factor[count:, count:]
        half = _solve_lower(head, -model.gradient[:count])
        step = np.zeros(len(factor))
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
    """Solves for thousands of prices by conjugate gradients, or with a cone in Clarabel."""

    is_sparse = True

    def solve(self, model: Quadratic, point: Point, cone: Cone | None, error: float) -> Point:
        curvature = _rescaled(model.hessian, self.dual.units)
        damping = model.damping(curvature.diagonal(), self.tuning.damping_kept)
        curvature = curvature + sp.diags_array(damping)
        if cone:
            return self._constrained(curvature, model.gradient, point, cone, error)
        step = _conjugate_gradients(curvature, model.gradient, self.tuning)
        return replace(point, prices=self.dual.moved(point.prices, step))

    def _constrained(
        self, curvature: Any, gradient: Floats, point: Point, cone: Cone, error: float
    ) -> Point:
        dual = self.dual
        prices = self.dual.scaled(point.prices)[self.dual.pinned :]
        self.effort += curvature.nnz
        if cone.form.is_polyhedral and not np.isfinite(point.surplus):
            # Raises if a first interior step has failed because the constraints contradict each
            # other.
            cone.balance(0 * prices, dual.scale, 0 * prices)
        step, proposal = cone.sparse_step(curvature, gradient, prices, dual.scale, error / 10)
        wanted = np.r_[dual.shares, proposal.totals]
        return Point(dual.moved(point.prices, step), wanted, proposal.surplus)


def _within_bounds(cone: Cone, prices: Floats, centre: Floats, factor: Floats) -> BestTotals | None:
    """Return `Cone.step` for bookings and budgets, or None for other terms or on a failure.

    This takes a tenth of Clarabel's time.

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
    """Solve curvature @ step = -gradient. Even an unfinished iteration gives a descent step."""
    from scipy.sparse.linalg import cg

    sizes = np.sqrt(curvature.diagonal())
    matrix = _rescaled(curvature, sizes)
    step, _ = cg(matrix, -gradient / sizes, rtol=tuning.residual_left, maxiter=len(sizes))
    return step / sizes


def _rescaled(matrix: Any, sizes: Floats) -> Any:
    """Return a sparse copy with every row and column divided by its size."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data /= np.repeat(sizes, np.diff(matrix.indptr)) * sizes[matrix.indices]
    return matrix


def _cholesky(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a matrix.

    Rounding can leave a singular Hessian slightly indefinite; a growing ridge mends it.
    """
    for power in range(-14, 1, 2):
        factor, failure = lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, 0)
        if not failure and np.isfinite(factor.diagonal()).all():
            return factor
        matrix = matrix + np.diag(2 * 10.0**power * np.abs(matrix).sum(axis=1))
    raise SolverError("the prices diverged; try the method 'primal'")


def _solve_lower(lower: Floats, right: Floats, *, transposed: bool = False) -> Floats:
    if lower.size:
        return lapack.dtrtrs(lower, right, lower=True, trans=int(transposed))[0]
    return right
