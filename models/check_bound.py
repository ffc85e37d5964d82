"""Check a plan's upper bound with numpy and cvxpy alone.

For any prices p on the totals t, no plan is worth more than

    E max_{reserve, option} p.t  +  max {objective(t) - p.t : t meets the constraints}.

The first term is the most that a policy can be paid. In the second, any totals may be bought at
those prices.
"""

from collections.abc import Callable
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
KINDS = ("delivery", "quality", "off_target", "revenue", "sold")


def check_bound(
    prices: Array,
    Q: Array,
    penalties: Array,
    s: Array,
    r: Array,
    state: Callable,
    groups: NDArray | None = None,
) -> float:
    """The bound that `plan.prices` prove. Q has a row for each scenario, with NaN off target.

    A reserve that sells with probability s[j] earns r[j]. `state(totals)` returns the objective and
    the constraints, those on delivery included. With `groups`, a number for each row, `totals.by`
    has the totals of each group.
    """
    rows, contracts = Q.shape
    count = 0 if groups is None else groups.max() + 1
    by_contract, by_exchange = np.split(prices, [3 * (1 + count) * contracts])
    common = [*by_contract.reshape(-1, contracts)[:3], *by_exchange[-2:]]
    grouped = [
        *by_contract[3 * contracts :].reshape(3, count, contracts),
        *by_exchange[:-2].reshape(2, count),
    ]
    p = {kind: common[at] + (grouped[at][groups] if count else 0) for at, kind in enumerate(KINDS)}

    off = np.isnan(Q)
    scores = p["delivery"] + p["quality"] * np.where(off, -penalties, Q) + p["off_target"] * off
    cost = scores.max(axis=1).clip(0)
    paid = (
        np.outer(p["revenue"] * np.ones(rows), r)
        + np.outer(p["sold"] * np.ones(rows), s)
        + np.outer(cost, 1 - s)
    )

    t = [cp.Variable(np.shape(price)) for price in common + grouped * bool(count)]
    by = SimpleNamespace(**dict(zip(KINDS, t[5:], strict=False)))
    objective, constraints = state(SimpleNamespace(**dict(zip(KINDS, t, strict=False)), by=by))
    # No plan passes these, and they keep a price that is off by rounding from making the problem
    # unbounded.
    most = 1 + max(np.nanmax(np.abs(Q)), penalties.max(), r.max())
    box = [cp.abs(total) <= most for total in t]
    bought = sum(
        cp.sum(cp.multiply(price, total)) for price, total in zip(common + grouped, t, strict=False)
    )
    surplus = cp.Problem(cp.Maximize(objective - bought), constraints + box).solve("CLARABEL")
    return float(paid.max(axis=1).mean() + surplus)


if __name__ == "__main__":
    import cvxyield as cy

    publisher = cy.load("example")
    scenarios, curve = publisher.draw(20_000), publisher.exchange.net_curves[0]
    model = cy.Model(publisher, scenarios)
    model.add(model.revenue >= 140)
    plan = model.solve()

    def state(t: SimpleNamespace) -> tuple[cp.Expression, list[cp.Constraint]]:
        return t.revenue + cp.sum(t.quality), [t.delivery == publisher.shares, t.revenue >= 140]

    Q = scenarios.to_array()
    print(
        plan.upper_bound,
        check_bound(plan.prices, Q, publisher.penalties, curve.acceptance, curve.revenue, state),
    )
