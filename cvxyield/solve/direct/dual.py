"""The DAP's dual: bid prices, and an opportunity cost for every scenario."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.solve.cone import Cone
from cvxyield.solve.direct.actions import Actions, Formulation, optional_variable, times
from cvxyield.solve.program import Program


def dual(program: Program, cone: Cone, scale: float) -> Formulation:
    """min E R(max_a {gamma_a Q_a - v_a}) + rho.v, less gamma.l where there are quality floors.

    Without an exchange R(c) = c, and this is the sample-average primal-dual LP. A quality floor makes
    its gamma_a a variable, and any other constraint does the same for the prices of its totals.
    """
    actions = Actions(program)
    size, pinned, free = actions.size, program.pinned, cone.free
    moving = np.r_[pinned, free]
    # Variables are in units of score, and `prices` in units of scaled totals.
    v, gamma = optional_variable(len(pinned), name="v"), optional_variable(len(free), name="gamma")
    known = cone.linear_prices * program.units / scale
    known[moving] = 0.0
    place = sp.diags_array(program.masses).tocsc()
    prices = cp.Constant(known) - times(place[:, pinned], v) + times(place[:, free], gamma)

    cost, stray_cost = cp.Variable(size, name="c"), cp.Variable(actions.in_block.shape[0], nonneg=True)
    gain = cp.Variable(size, nonneg=True, name="R(c) - c") if len(actions.sales) else None
    assigned = actions.assigned.T @ cost >= actions.assign.T @ prices if actions.assign.shape[1] else None
    strayed = actions.strayed.T @ stray_cost >= actions.stray.T @ prices if actions.stray.shape[1] else None
    offered = None
    if gain is not None:
        forgone = sp.diags_array(actions.sales) @ actions.offered.T @ cost
        offered = actions.offered.T @ gain + forgone >= actions.offer.T @ prices
    surplus, conjugate = cone.conjugate(prices[free] if len(free) else None, scale)
    objective = actions.weights @ (cost if gain is None else cost + gain)
    objective += size * (surplus + cp.sum(times(program.shares[None, pinned], v)))
    rows = [row for row in (assigned, strayed, offered) if row is not None]

    def read() -> tuple[Floats, Floats, float]:
        # The multipliers of the rows are the masses of the actions.
        masses = (np.zeros(0) if row is None else row.dual_value for row in (assigned, strayed, offered))
        reached, overfill = actions.recompute(*masses)
        return reached, prices.value * scale / program.units, overfill

    constraints = [*rows, cost >= actions.in_block.T @ stray_cost, *conjugate]
    return Formulation(cp.Problem(cp.Minimize(objective), constraints), read)
