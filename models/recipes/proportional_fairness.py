"""A concave objective: the logarithm favours the contracts that have least."""

import cvxpy as cp

import cvxyield as cy

publisher = cy.load("example")
model = cy.Model(publisher, publisher.sample(50_000))
model.maximize(model.revenue + 200 * cp.sum(cp.log(model.quality / publisher.shares)))

plan = model.solve()
print(f"averages {plan.totals.average_quality.round()}, weights {plan.quality_weights.round(3)}")
