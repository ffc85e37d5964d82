"""Newton steps under thousands of linear constraints, by a warm-started interior-point method.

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
    """Solves a step by interior iterations, and leaves a step that fails to Clarabel.

    A point's `multipliers` are y and u end to end.
    """

    def __init__(self, dual: Dual, tuning: Tuning) -> None:
        super().__init__(dual, tuning)
        assert dual.cone is not None
        form = dual.cone.form
        matrix = sp.csr_array(form.matrix, copy=True)
        size = form.totals
        matrix.eliminate_zeros()
        kept = np.flatnonzero((np.diff(matrix.indptr) > 0) & (form.limits < ENDLESS))
        matrix = matrix[kept]
        limits = form.limits[kept]
        sizes = _variable_sizes(abs(matrix), np.abs(limits), size)
        rows = abs(matrix) @ sizes + np.abs(limits)
        scaling = sp.diags_array(sizes[size:])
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
        """Return b - A x, the room that each constraint has left."""
        return self._limits + self._saddle.lift_back @ totals - self._saddle.own @ own

    def _constrained(
        self, curvature: Any, gradient: Floats, point: Point, cone: Cone, error: float
    ) -> Point:
        dual = self.dual
        pinned = self.dual.pinned
        count = len(self._limits)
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
        y = unknowns[:count]
        u = unknowns[count:]
        step = origin + self._saddle.lift @ y
        surplus = cone.constant + self._limits @ y + 0.5 * u @ (self._square @ u)
        wanted = np.r_[dual.shares, (gradient + curvature @ step)[pinned:]]
        return Point(dual.moved(point.prices, step), wanted, float(surplus), unknowns)

    def _iterate(
        self, curvature: Any, gradient: Floats, origin: Floats, last: Floats | None, error: float
    ) -> Floats | None:
        """Return y and u end to end, or None if the iterations fail.

        They are Newton's method on z * slack = barrier, where slack = room + relaxation.
        """
        saddle = self._saddle
        first = self._first_inequality
        count = len(self._limits)
        scale = self.dual.scale
        barrier = error / max(count - first, 1)
        is_cold = last is None
        guess = np.r_[
            np.zeros(first),
            np.full(count - first, 0.1 * scale / count),
            np.zeros(len(self._own_cost)),
        ]
        unknowns = guess if last is None else last.copy()
        y = unknowns[:count]
        u = unknowns[count:]
        z = unknowns[first:count]
        y[: self.dual.pinned] = 0.0
        relaxation = np.zeros(count)
        diagonal = np.zeros(count)
        slack = np.full(len(z), 0.3)
        if not is_cold:
            room = self._room(gradient, u)[first:]
            centred = barrier / z
            is_missed = room < -self.tuning.met
            slack = np.where(is_missed, np.minimum(centred, -room), np.maximum(centred, room))
            relaxation[first:] = np.where(is_missed, self.tuning.relaxation_kept * slack, centred)
        stiffness = self._own_squared.T @ np.abs(y) + _RIDGE * scale
        ridge = self._own_squared @ (_RIDGE / (stiffness + self._square.diagonal()))
        first_work = 0.0
        for _ in range(self.tuning.most_iterations):
            target = barrier
            if is_cold:
                target = max(barrier, 0.1 * float(slack @ z) / max(len(z), 1))
            totals = gradient + curvature @ (origin + saddle.lift @ y)
            unbalanced = self._square @ u + self._own_cost + saddle.own_back @ y
            right = np.concatenate([-self._room(totals, u) - relaxation, unbalanced])
            right[first:count] += target / z
            diagonal[first:] = slack / z
            move = saddle.solve(diagonal, ridge, _RIDGE * stiffness, right)
            if move is None:
                return None
            change = target / z - slack - slack / z * move[first:count]
            rates = np.full(self._parts, self.tuning.to_boundary)
            approach = np.maximum(-move[first:count] / z, -change / slack)
            np.maximum.at(rates, self._part_of[first:count], approach)
            if is_cold:
                lengths = self.tuning.to_boundary / np.full(len(move), rates.max())
            else:
                lengths = self.tuning.to_boundary / rates[self._part_of]
            unknowns += lengths * move
            slack += lengths[first:count] * change
            work = np.abs(move * right)[:count]
            first_work = first_work or work.sum()
            if target <= barrier:
                undone = work @ (1 - lengths[:count])
                if undone <= self.tuning.undone * first_work * (not is_cold):
                    return unknowns
        return None


def _variable_sizes(matrix: Any, limits: Floats, totals: int) -> Floats:
    """Return the usual size of each variable.

    Totals are near 1. An auxiliary variable is about as large as the rest of its tightest row.
    """
    sizes = np.r_[np.ones(totals), np.zeros(matrix.shape[1] - totals)]
    rounds = 3 if len(sizes) > totals and len(limits) else 0
    for _ in range(rounds):
        rows = matrix @ sizes + limits
        inverses = np.divide(1, rows, out=0 * rows, where=rows > 0)
        tightest = (sp.diags_array(inverses) @ matrix).max(axis=0).toarray()
        sizes = np.where((sizes == 0) & (tightest > 0), 1 / tightest.clip(1e-300), sizes)
    return np.where(sizes > 0, sizes, 1.0)
