"""The dual with target quality constraints, E[i_a Q_a] >= l_a (the paper's section 7.1), in plain
cvxpy:

    min_{gamma >= 0, v}  E R(max_{a in A_0} {gamma_a Q_a - v_a}) + sum_a (v_a rho_a - gamma_a l_a).

Only the exchange's revenue is maximised, and each floor's multiplier gamma_a takes the place of a
weight.
"""

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def target_quality(
    Q: Array, rho: Array, ell: Array, s: Array, r: Array
) -> tuple[float, Array, Array]:
    """The revenue per impression, gamma and v. The floors `ell` are per arriving impression."""
    gamma, v = cp.Variable(len(rho), nonneg=True), cp.Variable(len(rho))
    c = cp.pos(cp.max(cp.multiply(gamma[None, :], Q) - v[None, :], axis=1))
    R = cp.max(r[None, :] + cp.outer(c, 1 - s), axis=1)
    psi = cp.mean(R) + v @ rho - gamma @ ell
    return cp.Problem(cp.Minimize(psi)).solve("HIGHS", canon_backend="SCIPY"), gamma.value, v.value


if __name__ == "__main__":
    import cvxyield as cy

    publisher = cy.load("example")
    scenarios, curve = publisher.draw(300), publisher.exchange.curves[0]
    Q, ell = np.nan_to_num(scenarios.to_array()), publisher.shares * [1900, 2900, 2300]
    print(*target_quality(Q, publisher.shares, ell, curve.acceptance, curve.revenue))
    model = cy.Model(publisher, scenarios, gamma=0)
    model.add(model.quality >= ell)
    plan = model.solve()
    print(plan.value, plan.quality_weights, plan.bid_prices)
