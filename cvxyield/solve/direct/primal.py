"""The DAP as the paper states it: a probability for every action of every scenario."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.solve.cone import Cone
from cvxyield.solve.direct.actions import Actions, Answer, Formulation, optional_variable, times
from cvxyield.solve.program import Program

_NO_WEIGHT = 1e-200


def primal(program: Program, cone: Cone, scale: float) -> Formulation:
    """Write max E[r(s) + sum_a i_a Q_a] over the action probabilities, in terms of totals."""
    actions = Actions(program)
    size = actions.size
    used = program.used_totals
    assign, stray, offer = (
        optional_variable(getattr(actions, name).shape[1], nonneg=True, name=name)
        for name in ("assign", "stray", "offer")
    )
    unassigned = cp.Variable(size, nonneg=True, name="unassigned")
    sold = times(actions.offered @ sp.diags_array(actions.sales), offer)
    totals = (
        times(actions.assign[used], assign)
        + times(actions.stray[used], stray)
        + times(actions.offer[used], offer)
    )
    # Each row is in impressions delivered, so that its entries are near 1 whatever the share.
    masses = program.masses[used]
    link = cp.multiply(masses * size, program.used) == cp.multiply(masses, totals)
    capped = times(actions.capped_assign, assign) + times(actions.capped_stray, stray)
    caps = [capped <= actions.cap_limits] if len(actions.cap_limits) else []
    constraints = [
        link,
        *caps,
        times(actions.assigned, assign) + sold + unassigned == actions.weights,
        times(actions.strayed, stray) <= actions.in_block @ unassigned,
        *([actions.offered @ offer <= actions.weights] if offer is not None else []),
        *program.deliveries(),
        *program.constraints,
    ]

    def read() -> Answer:
        reached, overfill = actions.recompute(
            *(np.zeros(0) if v is None else v.value for v in (assign, stray, offer))
        )
        prices = np.zeros(len(reached))
        prices[used] = link.dual_value * masses * scale / program.units[used]
        multipliers = caps[0].dual_value * scale if caps else np.zeros(0)
        return Answer(reached, overfill, prices, multipliers)

    objective = program.objective * (size / scale)
    if assign is not None and program.sample.layout.squares_row is not None:
        objective -= _regularizer(program, cone, actions, assign) / scale
    return Formulation(cp.Problem(cp.Maximize(objective), constraints), read)


def _regularizer(program: Program, cone: Cone, actions: Actions, assign: cp.Variable) -> Any:
    """Return the regulariser, the sum of c w (x^2 - 2 t x) / 2 with x = assign / w.

    It is not linear in the actions, so the total that stands for it is 0 in this formulation.
    """
    layout = program.sample.layout
    contracts = actions.assign_contracts
    stiffnesses = layout.stiffnesses(cone.linear_prices)[contracts]
    is_stiff = (stiffnesses > 0) & (actions.assign_weights > _NO_WEIGHT)
    factors = np.sqrt(is_stiff * stiffnesses / (2 * actions.assign_weights))
    linear = stiffnesses * layout.targets[contracts]
    return cp.sum_squares(cp.multiply(factors, assign)) - linear @ assign
