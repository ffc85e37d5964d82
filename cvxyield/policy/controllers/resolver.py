"""The solves of `resolve`: the remainder of a model, on a forecast that is taken to be right."""

from __future__ import annotations

from dataclasses import replace

from cvxyield.model.model import Model
from cvxyield.model.replanning.replanner import Replanner
from cvxyield.model.replanning.situation import Situation
from cvxyield.policy.controllers.resolve import Progress
from cvxyield.policy.replan.thinning import Thinner
from cvxyield.pricing.layout import DELIVERY
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings

# So many rows, solved to this gap, cost less than the noise of one wait does.
_ROWS = 30_000
_TOLERANCE = 2e-4


class Resolver:
    """A resolver that `holds_constraints` solves the whole model again, after the totals so far.

    Otherwise every total but delivery keeps the plan's price. In a model that states nothing of its
    own that is the same, and no totals need be summed.
    """

    def __init__(self, model: Model, plan: Plan, *, holds_constraints: bool) -> None:
        self.holds_constraints = holds_constraints
        rows = model.scenarios.at_hand.without_keys()
        self._rows = Thinner(rows).thinned(rows.weights, plan.shares > 0, _ROWS, 0)
        self._plan = plan
        if holds_constraints:
            self._replanner = Replanner(model, plan.prices)
        else:
            self._replanner = Replanner(self._at_fixed_prices(model), plan.rule.prices)

    def _at_fixed_prices(self, model: Model) -> Model:
        plan = self._plan
        prices = plan.rule.prices.copy()
        plan.layout.rows(prices)[DELIVERY] = 0.0
        shares = plan.totals.delivery / max(plan.totals.delivery.sum(), 1)
        priced = model.with_same_totals(self._rows, shares)
        priced.maximize(priced.stated.times(prices[None])[0])
        return priced

    def __call__(self, rule: Rule, progress: Progress) -> Rule | None:
        """Solve on the rows from the clock's period on. Return None if no traffic is left."""
        plan = self._plan
        rows = self._rows
        is_ahead = plan.outlook.period(plan.layout.horizon.times_of(rows)) >= progress.period
        left = progress.left
        if not is_ahead.all():
            left = float(rows.weights @ is_ahead)
            if not left > 0:
                return None
            rows = rows[is_ahead]
        now = float(plan.outlook.edges[progress.period])
        situation = Situation.certain(
            now, rows, plan.exchange, left, progress.totals, progress.owed
        )
        if self.holds_constraints:
            situation = replace(situation, promised=(progress.owed - plan.short).clip(0))
        return self._replanner.solve(situation, rule.prices, Settings(tolerance=_TOLERANCE)).rule
