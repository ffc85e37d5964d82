"""The sample-average linear program of the primal-dual method (the paper's section 6.2), in plain
cvxpy:

    min_{v, lambda}  (1 / M) sum_m lambda_m + sum_a rho_a v_a
    subject to       lambda_m + v_a >= q_{m,a},   lambda_m >= 0.

It is the DAP's dual without an exchange, where R(c) = c.
"""

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def sample_average_lp(q: Array, rho: Array) -> tuple[float, Array]:
    """The quality per impression and the bid prices."""
    M, A = q.shape
    v, lambda_ = cp.Variable(A), cp.Variable(M)
    objective = cp.sum(lambda_) / M + rho @ v
    constraints = [lambda_[:, None] + v[None, :] >= q, lambda_ >= 0]
    return cp.Problem(cp.Minimize(objective), constraints).solve(
        "HIGHS", canon_backend="SCIPY"
    ), v.value


if __name__ == "__main__":
    import cvxyield as cy

    publisher = cy.load("example", exchange=False)
    scenarios = publisher.draw(999)
    print(*sample_average_lp(np.nan_to_num(scenarios.to_array()), publisher.shares))
    plan = cy.Model(publisher, scenarios).solve()
    print(plan.value, plan.bid_prices)
