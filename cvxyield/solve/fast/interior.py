"""Newton steps under thousands of linear constraints, by an interior-point method that keeps its
place.

Clarabel would start each step afresh. From one step to the next the multipliers hardly move, so a
few primal-dual iterations from the last ones are enough. The barrier is centred on those, as in
Polyak's modified barrier method: it damps a step without moving the optimum, and a constraint needs
no interior.

With x = (t, u) for the free totals and the auxiliary variables, the constraints are A x + s = b
with multipliers z, and the free prices are -(c + A'z) on t. The unknowns are y = (the step in the
prices of delivery, z), and u.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxyield.arrays import Floats
from cvxyield.solve.cone import Cone
from cvxyield.solve.conic import ENDLESS
from cvxyield.solve.fast.dual import Dual, Point
from cvxyield.solve.fast.saddle import Saddle
from cvxyield.solve.fast.steps import SparseSteps
from cvxyield.solve.fast.tuning import Tuning

# It stands in for a zero on the diagonal, as a part of the curvature that the variable would have
# near a bound.
_RIDGE = 1e-9


class InteriorSteps(SparseSteps):
    """A point's `multipliers` are y and u end to end.

    A step that fails here is left to Clarabel.
    """

    def __init__(self, dual: Dual, tuning: Tuning) -> None:
        super().__init__(dual, tuning)
        assert dual.cone is not None
        form = dual.cone.form
        matrix, size = sp.csr_array(form.matrix, copy=True), form.totals
        matrix.eliminate_zeros()
        kept = np.flatnonzero((np.diff(matrix.indptr) > 0) & (form.limits < ENDLESS))
        matrix, limits = matrix[kept], form.limits[kept]
        sizes = _variable_sizes(abs(matrix), np.abs(limits), size)
        rows, scaling = abs(matrix) @ sizes + np.abs(limits), sp.diags_array(sizes[size:])
        matrix = (sp.diags_array(1 / rows) @ matrix @ sp.diags_array(sizes)).tocsc()
        self._own_cost = (form.cost * sizes)[size:]
        self._first_inequality = dual.pinned + int((kept < form.dims.zero).sum())
        self._limits = np.r_[np.zeros(dual.pinned), limits / rows]
        self._square = sp.csr_array(scaling @ form.square[size:, size:] @ scaling)
        lift = sp.block_diag([sp.eye_array(dual.pinned), -matrix[:, :size].T], format="csr")
        own = sp.vstack(
            [sp.csr_array((dual.pinned, len(sizes) - size)), matrix[:, size:]], format="csr"
        )
        self._saddle = Saddle(lift, own, self._square, dual.owners, tuning)
        self._own_squared = own.multiply(own).tocsr()
        # Constraints that share no auxiliary variable take steps of their own lengths.
        self._parts, self._part_of = connected_components(self._saddle.frame, directed=False)

    def _room(self, totals: Floats, own: Floats) -> Floats:
        return self._limits + self._saddle.lift_back @ totals - self._saddle.own @ own

    def _constrained(
        self, curvature: Any, gradient: Floats, point: Point, cone: Cone, error: float
    ) -> Point:
        dual, pinned, count = self.dual, self.dual.pinned, len(self._limits)
        # The step is origin + lift y.
        origin = np.r_[
            np.zeros(pinned),
            -dual.scaled(point.prices)[pinned:] - cone.form.cost[: cone.form.totals],
        ]
        self._saddle.prepare(curvature)
        # Iterations that overflow end in a failed solve, which is handled below.
        with np.errstate(all="ignore"):
            unknowns = self._iterate(curvature, gradient, origin, point.multipliers, error)
        if unknowns is None:
            return super()._constrained(curvature, gradient, point, cone, error)
        y, u = unknowns[:count], unknowns[count:]
        step = origin + self._saddle.lift @ y
        surplus = cone.constant + self._limits @ y + 0.5 * u @ (self._square @ u)
        wanted = np.r_[dual.shares, (gradient + curvature @ step)[pinned:]]
        return Point(dual.moved(point.prices, step), wanted, float(surplus), unknowns)

    def _iterate(
        self, curvature: Any, gradient: Floats, origin: Floats, last: Floats | None, error: float
    ) -> Floats | None:
        """Newton's method on z * slack = barrier, where slack = room + relaxation.

        None if it fails.
        """
        saddle = self._saddle
        first = self._first_inequality
        count = len(self._limits)
        scale = self.dual.scale
        barrier, is_cold = error / max(count - first, 1), last is None
        guess = np.r_[
            np.zeros(first),
            np.full(count - first, 0.1 * scale / count),
            np.zeros(len(self._own_cost)),
        ]
        unknowns = guess if last is None else last.copy()
        y, u, z = unknowns[:count], unknowns[count:], unknowns[first:count]
        y[: self.dual.pinned] = 0.0
        relaxation = np.zeros(count)
        diagonal = np.zeros(count)
        slack = np.full(len(z), 0.3)
        if not is_cold:
            room, centred = self._room(gradient, u)[first:], barrier / z
            slack = np.where(
                room < -self.tuning.met, np.minimum(centred, -room), np.maximum(centred, room)
            )
            relaxation[first:] = np.where(
                room < -self.tuning.met, self.tuning.relaxation_kept * slack, centred
            )
        stiffness = self._own_squared.T @ np.abs(y) + _RIDGE * scale
        ridge = self._own_squared @ (_RIDGE / (stiffness + self._square.diagonal()))
        first_work = 0.0
        for _ in range(self.tuning.most_iterations):
            target = max(barrier, 0.1 * float(slack @ z) / max(len(z), 1)) if is_cold else barrier
            totals = gradient + curvature @ (origin + saddle.lift @ y)
            unbalanced = self._square @ u + self._own_cost + saddle.own_back @ y
            right = np.concatenate([-self._room(totals, u) - relaxation, unbalanced])
            right[first:count] += target / z
            diagonal[first:] = slack / z
            if (move := saddle.solve(diagonal, ridge, _RIDGE * stiffness, right)) is None:
                return None
            change = target / z - slack - slack / z * move[first:count]
            rates = np.full(self._parts, self.tuning.to_boundary)
            np.maximum.at(
                rates,
                self._part_of[first:count],
                np.maximum(-move[first:count] / z, -change / slack),
            )
            lengths = self.tuning.to_boundary / (
                np.full(len(move), rates.max()) if is_cold else rates[self._part_of]
            )
            unknowns += lengths * move
            slack += lengths[first:count] * change
            work = np.abs(move * right)[:count]
            first_work = first_work or work.sum()
            if target <= barrier and work @ (
                1 - lengths[:count]
            ) <= self.tuning.undone * first_work * (not is_cold):
                return unknowns
        return None


def _variable_sizes(matrix: Any, limits: Floats, totals: int) -> Floats:
    """Totals are near 1.

    An auxiliary variable is about as large as the rest of its tightest row.
    """
    sizes = np.r_[np.ones(totals), np.zeros(matrix.shape[1] - totals)]
    for _ in range(3 if len(sizes) > totals and len(limits) else 0):
        rows = matrix @ sizes + limits
        tightest = (
            (sp.diags_array(np.divide(1, rows, out=0 * rows, where=rows > 0)) @ matrix)
            .max(axis=0)
            .toarray()
        )
        sizes = np.where((sizes == 0) & (tightest > 0), 1 / tightest.clip(1e-300), sizes)
    return np.where(sizes > 0, sizes, 1.0)
