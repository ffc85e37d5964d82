"""The dual of the deterministic approximation problem (the paper's section 3.2), in plain cvxpy:

    min_v  E R(max_{a in A_0} {Q_a - v_a}) + sum_a v_a rho_a,    R(c) = max_s r(s) + (1 - s) c.

A_0 is the contracts and discarding, whose quality and price are 0. E is the mean over the rows of
Q.
"""

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def dap_dual(Q: Array, rho: Array, s: Array, r: Array) -> tuple[float, Array]:
    """The yield per impression and the bid prices.

    A reserve that sells with probability s[j] earns r[j].
    """
    v = cp.Variable(len(rho))
    c = cp.pos(cp.max(Q - v[None, :], axis=1))
    R = cp.max(r[None, :] + cp.outer(c, 1 - s), axis=1)
    psi = cp.mean(R) + v @ rho
    return cp.Problem(cp.Minimize(psi)).solve("HIGHS", canon_backend="SCIPY"), v.value


if __name__ == "__main__":
    import cvxyield as cy

    publisher = cy.load("example")
    scenarios, curve = publisher.draw(300), publisher.exchange.curves[0]
    # Off target, a quality is minus the penalty, which is 0 here.
    print(
        *dap_dual(
            np.nan_to_num(scenarios.to_array()), publisher.shares, curve.acceptance, curve.revenue
        )
    )
    plan = cy.Model(publisher, scenarios).solve()
    print(plan.value, plan.bid_prices)
