"""The DAP's dual: bid prices, and an opportunity cost for every scenario."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.errors import InputError
from cvxyield.solve.cone import Cone
from cvxyield.solve.direct.actions import Actions, Answer, Formulation, optional_variable, times
from cvxyield.solve.program import Program


def dual(program: Program, cone: Cone, scale: float) -> Formulation:
    """Write min E R(max_a {gamma_a Q_a - v_a}) + rho.v, less gamma.l under quality floors.

    Without an exchange R(c) = c, and this is the sample-average primal-dual LP. A quality floor
    makes its gamma_a a variable, and any other constraint does the same for the prices of its
    totals.
    """
    if program.sample.layout.stiffnesses(cone.linear_prices).any():
        raise InputError("the explicit dual has no regulariser; use the method 'primal' or 'fast'")
    actions = Actions(program)
    size = actions.size
    pinned = program.pinned
    free = cone.free
    moving = np.r_[pinned, free]
    # Variables are in units of score, and `prices` in units of scaled totals.
    v = optional_variable(len(pinned), name="v")
    gamma = optional_variable(len(free), name="gamma")
    known = cone.linear_prices * program.units / scale
    known[moving] = 0.0
    place = sp.diags_array(program.masses).tocsc()
    prices = cp.Constant(known) - times(place[:, pinned], v) + times(place[:, free], gamma)

    cost = cp.Variable(size, name="c")
    stray_cost = cp.Variable(actions.in_block.shape[0], nonneg=True)
    gain = cp.Variable(size, nonneg=True, name="R(c) - c") if len(actions.sales) else None
    # Each row of the caps has a multiplier, which is taken off the scores of its actions.
    multipliers = optional_variable(len(actions.cap_limits), nonneg=True, name="m")
    assigned = strayed = None
    if actions.assign.shape[1]:
        scores = actions.assign.T @ prices - times(actions.capped_assign.T, multipliers)
        assigned = actions.assigned.T @ cost >= scores
    if actions.stray.shape[1]:
        scores = actions.stray.T @ prices - times(actions.capped_stray.T, multipliers)
        strayed = actions.strayed.T @ stray_cost >= scores
    offered = None
    if gain is not None:
        forgone = sp.diags_array(actions.sales) @ actions.offered.T @ cost
        offered = actions.offered.T @ gain + forgone >= actions.offer.T @ prices
    surplus, conjugate = _conjugate(cone, prices[free] if len(free) else None, scale)
    objective = actions.weights @ (cost if gain is None else cost + gain)
    objective += size * (surplus + cp.sum(times(program.shares[None, pinned], v)))
    objective += cp.sum(times(actions.cap_limits[None], multipliers))
    rows = [row for row in (assigned, strayed, offered) if row is not None]

    def read() -> Answer:
        # The multipliers of the rows are the masses of the actions.
        masses = (
            np.zeros(0) if row is None else row.dual_value for row in (assigned, strayed, offered)
        )
        reached, overfill = actions.recompute(*masses)
        found = np.zeros(0) if multipliers is None else multipliers.value * scale
        return Answer(reached, overfill, prices.value * scale / program.units, found)

    constraints = [*rows, cost >= actions.in_block.T @ stray_cost, *conjugate]
    return Formulation(cp.Problem(cp.Minimize(objective), constraints), read)


def _conjugate(
    cone: Cone, prices: cp.Expression | None, scale: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Write h / scale as a minimum over multipliers. `prices` are those of the free totals."""
    form = cone.form
    rows = len(form.limits)
    count = len(form.cost)
    dims = form.dims
    if cone.is_trivial:
        return cp.Constant(cone.constant / scale), []
    if dims.zero + dims.nonneg + sum(dims.soc) + 3 * dims.exp < rows:
        raise InputError(
            "the explicit dual has no power or semidefinite cones; "
            "use the method 'primal' or 'auto'"
        )
    multipliers = cp.Variable(max(rows, 1), name="multipliers")[:rows]
    value = cp.Constant(cone.constant / scale)
    balance = cp.Constant(form.cost / scale)
    constraints: list[cp.Constraint] = []
    if rows:
        value = value + form.limits @ multipliers
        balance = balance + form.matrix.T @ multipliers
    if form.square.nnz:
        point = cp.Variable(count)
        value += cp.quad_form(point, form.square / (2 * scale), assume_PSD=True)
        balance += form.square / scale @ point
    if prices is not None:
        balance += sp.eye_array(count, len(cone.free)) @ prices
    first = dims.zero + dims.nonneg
    if dims.nonneg:
        constraints.append(multipliers[dims.zero : first] >= 0)
    for size in dims.soc:
        constraints.append(cp.SOC(multipliers[first], multipliers[first + 1 : first + size]))
        first += size
    if dims.exp:
        constraints.append(
            cp.ExpCone(
                -multipliers[first + 1 :: 3],
                -multipliers[first::3],
                np.e * multipliers[first + 2 :: 3],
            )
        )
    if count:
        constraints.append(balance == 0)
    return value, constraints
