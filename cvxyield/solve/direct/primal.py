"""The DAP as the paper states it: a probability for every action of every scenario."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.solve.cone import Cone
from cvxyield.solve.direct.actions import Actions, Answer, Formulation, optional_variable, times
from cvxyield.solve.program import Program


def primal(program: Program, cone: Cone, scale: float) -> Formulation:
    """max E[r(s) + sum_a i_a Q_a] over the action probabilities, written on totals."""
    actions = Actions(program)
    size, used = actions.size, program.used_totals
    assign, stray, offer = (
        optional_variable(effect.shape[1], nonneg=True)
        for effect in (actions.assign, actions.stray, actions.offer)
    )
    unassigned = cp.Variable(size, nonneg=True)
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

    return Formulation(
        cp.Problem(cp.Maximize(program.objective * (size / scale)), constraints), read
    )
