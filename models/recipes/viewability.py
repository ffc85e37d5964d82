"""A constraint on a feature of your own, which the policy then takes with each impression."""

import numpy as np

import cvxyield as cy

publisher = cy.load("example")
scenarios = publisher.sample(20_000)
viewable = np.random.default_rng(0).beta(4, 3, len(scenarios))
model = cy.Model(publisher, scenarios)
model.add(model.expect(viewable, name="viewable")[1] >= 0.7 * model.delivery[1], name="viewability")

plan = model.solve()
print(plan.policy(impressions=1000).decide({"1": 1500, "2": 2600}, {"viewable": 0.9}))
