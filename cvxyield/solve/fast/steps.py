"""The linear algebra of a Newton step: minimise a quadratic model of F, plus h (see `cone`).

Prices and totals are scaled, and those of the exact deliveries come first. `excess` is by how much the present
totals pass the deliveries, followed by the free totals themselves. `prices` are the free ones.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxyield.arrays import Floats, offsets
from cvxyield.errors import SolverError

if TYPE_CHECKING:
    from cvxyield.solve.cone import Cone, Proposal

_FAINT = 0.01
_RESIDUAL_LEFT = 1e-4


def dense_step(
    curvature: Floats, excess: Floats, cone: Cone | None, prices: Floats, scale: float
) -> tuple[Floats, Proposal | None]:
    """The change in the prices, and with a cone what the model asks for after it."""
    count, factor = len(excess) - len(prices), _cholesky(curvature)
    head, link, tail = factor[:count, :count], factor[count:, :count], factor[count:, count:]
    half, step, proposal = _solve_lower(head, -excess[:count]), np.zeros(len(excess)), None
    if cone:
        # With the deliveries eliminated, the cone program has only the totals that the user touches.
        inverse = _solve_lower(tail, np.eye(len(tail)))
        proposal = cone.step(prices, excess[count:] + link @ half, _sparse_triangle(inverse.T @ inverse), scale)
        step[count:] = proposal.prices - prices
    step[:count] = _solve_lower(head, half - link.T @ step[count:], transposed=True)
    return step, proposal


def iterative_step(curvature: Any, excess: Floats) -> Floats:
    """Without a cone, by conjugate gradients. Even an unfinished iteration gives a descent direction."""
    from scipy.sparse.linalg import cg

    sizes = np.sqrt(curvature.diagonal())
    return cg(rescaled(curvature, sizes), -excess / sizes, rtol=_RESIDUAL_LEFT, maxiter=len(excess))[0] / sizes


def conic_step(curvature: Any, excess: Floats, cone: Cone, prices: Floats, scale: float) -> tuple[Floats, Proposal]:
    """For any cones. The unknowns are the step and the multipliers, so the Hessian enters as sparse as it is."""
    import clarabel

    from cvxyield.solve.conic import ENDLESS, solve_conic

    form, count, columns = cone.form, len(excess), len(cone.form.cost)
    squared = np.flatnonzero(np.diff(form.square.indptr))
    square, cost, finite = form.square[:, squared] / scale, form.cost.copy(), form.limits < ENDLESS
    cost[: len(prices)] += prices
    moved = sp.eye_array(count, k=count - len(prices), format="csr")[: len(prices)]
    moved.resize((columns, count))
    in_cones = sp.hstack([sp.csc_array((len(finite) - form.dims.zero, form.dims.zero)), -form.dual_map()])
    matrix = sp.block_array([[moved, square, form.matrix.T @ sp.diags_array(1.0 * finite)], [None, None, in_cones]])
    quadratic = sp.block_diag([curvature * scale, square[squared], sp.csc_array((len(finite), len(finite)))])
    answer = solve_conic(
        sp.triu(quadratic, format="csc"),
        np.r_[excess, np.zeros(len(squared)), np.where(finite, form.limits, 1.0)],
        matrix.tocsc(),
        np.r_[-cost / scale, np.zeros(in_cones.shape[0])],
        [clarabel.ZeroConeT(columns), *form.cones[form.dims.zero > 0 :]],
    )
    step, point = np.asarray(answer.x)[:count] * scale, -np.asarray(answer.z)[:columns]
    if not (np.isfinite(step).all() and np.isfinite(point).all()):
        raise SolverError(f"a Newton step failed in Clarabel ({answer.status})")
    return step, cone.proposal(prices + step[count - len(prices) :], point)


def rescaled(matrix: Any, sizes: Floats) -> Any:
    """A sparse copy with every row and column divided by its size."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data /= np.repeat(sizes, np.diff(matrix.indptr)) * sizes[matrix.indices]
    return matrix


def _sparse_triangle(stiffness: Floats) -> Any:
    """The upper triangle. Faint couplings would make every factorisation dense."""
    sizes = np.sqrt(stiffness.diagonal())
    strong = np.where(np.abs(stiffness) > _FAINT * np.outer(sizes, sizes), stiffness, 0.0)
    # Dropping them is safe while the matrix stays above half of what it was.
    if len(sizes) < 20 or lapack.dpotrf(strong - 0.5 * stiffness)[1]:
        strong = stiffness
    columns, rows = np.nonzero(np.tril(strong))
    return sp.csc_array(
        (strong[columns, rows], rows, offsets(np.bincount(columns, minlength=len(sizes)))), strong.shape
    )


def _cholesky(matrix: Floats) -> Floats:
    """Rounding can leave a singular Hessian slightly indefinite; a growing ridge mends it."""
    for power in range(-14, 1, 2):
        factor, failure = lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, 0)
        if not failure and np.isfinite(factor.diagonal()).all():
            return factor
        matrix = matrix + np.diag(2 * 10.0**power * np.abs(matrix).sum(axis=1))
    raise SolverError("the prices diverged; try the method 'primal'")


def _solve_lower(lower: Floats, right: Floats, *, transposed: bool = False) -> Floats:
    return lapack.dtrtrs(lower, right, lower=True, trans=int(transposed))[0] if lower.size else right
