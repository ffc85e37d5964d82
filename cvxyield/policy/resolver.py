"""The solves of `resolve`: the remainder of a model in which every total but delivery keeps the
plan's price.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.model.model import Model
from cvxyield.model.replanner import Replanner, Situation
from cvxyield.policy.replan.thinning import Thinner
from cvxyield.pricing.layout import DELIVERY
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings

_ROWS, _TOLERANCE = 30_000, 2e-4


class FixedPriceResolver:
    def __init__(self, model: Model, plan: Plan) -> None:
        rows, prices = model.scenarios.at_hand.without_readers(), plan.rule.prices.copy()
        self._rows = Thinner(rows).thinned(rows.weights, plan.shares > 0, _ROWS, 0)
        self._outlook, self._exchange = plan.outlook, plan.exchange
        plan.layout.rows(prices)[DELIVERY] = 0.0
        priced = model.with_same_totals(
            self._rows, plan.totals.delivery / max(plan.totals.delivery.sum(), 1)
        )
        priced.maximize(priced.stated.times(prices[None])[0])
        self._replanner = Replanner(priced, plan.rule.prices)

    def __call__(self, rule: Rule, owed: Floats, impressions: int, period: int) -> Rule | None:
        """`impressions` are those that are left, or in a dated book those of the whole forecast."""
        rows, left = self._rows, 1.0
        if self._outlook:
            is_ahead = self._outlook.period(rows.times) >= period
            if not (left := float(rows.weights @ is_ahead)) > 0:
                return None
            rows = rows[is_ahead]
        situation = Situation.certain(
            rows, self._exchange, np.zeros(len(rule.prices)), left, owed / impressions
        )
        return self._replanner.solve(situation, rule.prices, Settings(tolerance=_TOLERANCE)).rule
