"""An auxiliary variable: all contracts' average qualities lie in one band, wherever that band
is.
"""

import cvxpy as cp

import cvxyield as cy

publisher = cy.load("example")
model = cy.Model(publisher, publisher.sample(50_000))
bottom, average = cp.Variable(), model.quality / publisher.shares
model.add([average >= bottom, average <= bottom + 500], name="band")

plan = model.solve()
print(f"band from {bottom.value:.0f}: averages {plan.totals.average_quality.round()}")
