"""The solves of `resolve`: the remainder of a model in which every total but delivery keeps the
plan's price.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.model.model import Model
from cvxyield.model.replanning.replanner import Replanner
from cvxyield.model.replanning.situation import Situation
from cvxyield.policy.replan.thinning import Thinner
from cvxyield.pricing.layout import DELIVERY
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings

# So many rows, solved to this gap, cost less than the noise of one wait does.
_ROWS = 30_000
_TOLERANCE = 2e-4


class FixedPriceResolver:
    def __init__(self, model: Model, plan: Plan) -> None:
        rows = model.scenarios.at_hand.without_keys()
        self._rows = Thinner(rows).thinned(rows.weights, plan.shares > 0, _ROWS, 0)
        self._plan = plan
        prices = plan.rule.prices.copy()
        plan.layout.rows(prices)[DELIVERY] = 0.0
        shares = plan.totals.delivery / max(plan.totals.delivery.sum(), 1)
        priced = model.with_same_totals(self._rows, shares)
        priced.maximize(priced.stated.times(prices[None])[0])
        self._replanner = Replanner(priced, plan.rule.prices)

    def __call__(self, rule: Rule, owed: Floats, period: int) -> Rule | None:
        """On the rows from this period on. What is `owed` is in shares of all rows."""
        plan, rows = self._plan, self._rows
        is_ahead = plan.outlook.period(plan.layout.horizon.times_of(rows)) >= period
        left = 1.0
        if not is_ahead.all():
            if not (left := float(rows.weights @ is_ahead)) > 0:
                return None
            rows = rows[is_ahead]
        now = float(plan.outlook.edges[period])
        situation = Situation.certain(
            now, rows, plan.exchange, left, np.zeros(plan.layout.size), owed
        )
        return self._replanner.solve(situation, rule.prices, Settings(tolerance=_TOLERANCE)).rule
