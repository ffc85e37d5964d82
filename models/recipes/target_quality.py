"""The paper's variant: the most revenue for an overall quality, and the gamma that this implies."""

import cvxyield as cy

publisher = cy.load("example")
model = cy.Model(publisher, publisher.sample(50_000), gamma=0)
cy.constraints.total_quality_floor(model, 2000)

plan = model.solve()
print(f"revenue {plan.totals.revenue:.1f} at an implied gamma of {plan.implied_gamma:.3f}")
