"""What does each extra unit of guaranteed exchange revenue cost?

A parameter re-solves from the last prices.
"""

import cvxpy as cp

import cvxyield as cy

publisher = cy.load("example")
model = cy.Model(publisher, publisher.sample(50_000))
floor = cp.Parameter()
model.add(model.revenue >= floor, name="revenue floor")

for floor.value in 135, 145, 155:
    plan = model.solve()
    print(
        f"floor {floor.value}: yield {plan.value:.1f}, "
        f"shadow price {plan.shadow_prices['revenue floor']:.2f}"
    )
