"""Newton steps under thousands of linear constraints, by an interior-point method that keeps its place.

Clarabel would start each step afresh. From one step to the next the multipliers hardly move, so a few
primal-dual iterations from the last ones are enough. The barrier is centred on those, as in Polyak's modified
barrier method: it damps a step without moving the optimum, and a constraint needs no interior.

With x = (t, u) for the free totals and the auxiliary variables, the constraints are A x + s = b with multipliers
z, and the free prices are -(c + A'z) on t. The unknowns are y = (the step in the prices of delivery, z), and u.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxyield.arrays import Floats, Ints
from cvxyield.solve.conic import ENDLESS, ConicForm
from cvxyield.solve.fast.saddle import Saddle

# These constants affect only speed. An iteration goes this part of the way to a boundary.
_TO_BOUNDARY = 0.95
_MOST_ITERATIONS = 60
# The part of the first iteration's work that may be left undone.
_UNDONE = 0.01
# A constraint that is missed by more than rounding keeps only a part of its relaxation, so its multiplier grows.
_MET, _PUSH = 1e-10, 10.0
_RIDGE = 1e-9


class Interior:
    """`owners` has the contract of each moving price. A *state* is y and u end to end."""

    def __init__(self, form: ConicForm, owners: Ints) -> None:
        matrix, size = sp.csr_array(form.matrix, copy=True), form.totals
        matrix.eliminate_zeros()
        kept = np.flatnonzero((np.diff(matrix.indptr) > 0) & (form.limits < ENDLESS))
        matrix, limits = matrix[kept], form.limits[kept]
        sizes = _variable_sizes(abs(matrix), np.abs(limits), size)
        rows, scaling = abs(matrix) @ sizes + np.abs(limits), sp.diags_array(sizes[size:])
        matrix = (sp.diags_array(1 / rows) @ matrix @ sp.diags_array(sizes)).tocsc()
        self._pinned, self._own_cost = len(owners) - size, (form.cost * sizes)[size:]
        self._first_inequality = self._pinned + int((kept < form.dims.zero).sum())
        self._limits = np.r_[np.zeros(self._pinned), limits / rows]
        self._square = sp.csr_array(scaling @ form.square[size:, size:] @ scaling)
        lift = sp.block_diag([sp.eye_array(self._pinned), -matrix[:, :size].T], format="csr")
        own = sp.vstack([sp.csr_array((self._pinned, len(sizes) - size)), matrix[:, size:]], format="csr")
        self._saddle = Saddle(lift, own, self._square, owners)
        self._own_squared = own.multiply(own).tocsr()
        # Constraints that share no auxiliary variable take steps of their own lengths.
        self._parts, self._part_of = connected_components(self._saddle.frame, directed=False)

    def violation(self, excess: Floats, state: Floats) -> float:
        """By how much these totals miss a delivery or a row, with the auxiliary variables as they are."""
        room, first = self._room(excess, state[len(self._limits) :]), self._first_inequality
        return float(max(np.abs(room[:first]).max(initial=0), -room[first:].min(initial=0)))

    def _room(self, totals: Floats, own: Floats) -> Floats:
        return self._limits + self._saddle.lift_back @ totals - self._saddle.own @ own

    def step(
        self, curvature: Any, excess: Floats, prices: Floats, state: Floats | None, barrier: float, scale: float
    ) -> tuple[Floats, Floats, float, Floats] | None:
        """The change in the prices, the free totals after it, h there less its constant, and the new state.

        `prices` are the free ones less the objective's own. `barrier` is the sum of the barriers' weights.
        """
        saddle = self._saddle
        first = self._first_inequality
        count = len(self._limits)
        is_cold = state is None
        barrier /= max(count - first, 1)
        if state is None:
            state = np.r_[np.zeros(first), np.full(count - first, 0.1 * scale / count), np.zeros(len(self._own_cost))]
        state, origin = state.copy(), np.r_[np.zeros(self._pinned), -prices]
        y, u, z = state[:count], state[count:], state[first:count]
        y[: self._pinned] = 0.0
        relaxation, slack = np.zeros(count), np.full(len(z), 0.3) if is_cold else barrier / z
        if not is_cold:
            room = self._room(excess, u)[first:]
            is_missed = room < -_MET
            relaxation[first:] = np.where(is_missed, np.minimum(slack, -room) / _PUSH, slack)
            slack = np.where(is_missed, np.minimum(slack, -room), np.maximum(slack, room))
        saddle.prepare(curvature)
        # Each ridge is a tiny part of the curvature that its variable would have if it were near a bound.
        stiffness = self._own_squared.T @ np.abs(y) + _RIDGE * scale
        work = 0.0
        diagonal = np.zeros(count)
        ridge = self._own_squared @ (_RIDGE / (stiffness + self._square.diagonal()))
        for _ in range(_MOST_ITERATIONS):
            target = max(barrier, 0.1 * float(slack @ z) / max(len(z), 1)) if is_cold else barrier
            totals = excess + curvature @ (origin + saddle.lift @ y)
            unbalanced = self._square @ u + self._own_cost + saddle.own_back @ y
            right = np.concatenate([-self._room(totals, u) - relaxation, unbalanced])
            right[first:count] += target / z
            diagonal[first:] = slack / z
            move = saddle.solve(diagonal, ridge, _RIDGE * stiffness, right)
            if move is None:
                return None
            change = target / z - slack - slack / z * move[first:count]
            rates = np.full(self._parts, _TO_BOUNDARY)
            np.maximum.at(rates, self._part_of[first:count], np.maximum(-move[first:count] / z, -change / slack))
            lengths = _TO_BOUNDARY / (np.full(len(move), rates.max()) if is_cold else rates[self._part_of])
            state += lengths * move
            slack += lengths[first:count] * change
            effects = np.abs(move * right)[:count]
            work = work or effects.sum()
            if target <= barrier and effects @ (1 - lengths[:count]) <= _UNDONE * work * (not is_cold):
                break
        else:
            if is_cold:
                return None
        step = origin + saddle.lift @ y
        surplus = float(self._limits @ y + 0.5 * u @ (self._square @ u))
        return step, (excess + curvature @ step)[self._pinned :], surplus, state


def _variable_sizes(matrix: Any, limits: Floats, totals: int) -> Floats:
    """Totals are near 1. An auxiliary variable is about as large as the rest of its tightest row."""
    sizes = np.r_[np.ones(totals), np.zeros(matrix.shape[1] - totals)]
    for _ in range(3 if len(sizes) > totals and len(limits) else 0):
        rows = matrix @ sizes + limits
        tightest = (sp.diags_array(np.divide(1, rows, out=0 * rows, where=rows > 0)) @ matrix).max(axis=0).toarray()
        sizes = np.where((sizes == 0) & (tightest > 0), 1 / tightest.clip(1e-300), sizes)
    return np.where(sizes > 0, sizes, 1.0)
