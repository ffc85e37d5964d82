"""Policies that move the bid prices as deliveries run ahead or behind.

Only the prices of delivery move. Those of a user's constraints stay as the plan set them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.limits import MAX_HORIZON
from cvxyield.policy.kernel import HORIZON, SEEN
from cvxyield.policy.online import Policy
from cvxyield.pricing.layout import DELIVERY, QUALITY
from cvxyield.pricing.parallel import single_threaded_blas
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.sample import Sample
from cvxyield.solve.fast.newton import Newton

# Re-solve after a tenth of the horizon, or this part of what is left, whichever comes first.
_PERIOD, _SHRINK, _LAST = 0.1, 0.25, 10


def score_spreads(plan: Plan) -> Floats:
    """Roughly how widely each contract's scores vary, and so how far its price must move to matter."""
    spreads = np.abs(plan.layout.rows(plan.rule.prices)[QUALITY] * np.nan_to_num(plan.totals.average_quality))
    typical = spreads @ plan.shares / (plan.shares.sum() or 1.0)
    return np.where(spreads > 0, spreads, typical or 1e3 * plan.rule.temperature)


def smooth_rule(plan: Plan) -> Rule:
    """The plan's prices without its tie table, which holds only for those exact prices."""
    rule = plan.rule
    if plan.constrained:
        return Rule(rule.prices, rule.temperature, rule.weights)
    units = np.where(plan.shares > 0, plan.shares, 1.0)
    return Rule(rule.prices, 0.005 * float(score_spreads(plan).min()), np.array([np.ones(len(units)), units]))


class MirrorDescentPolicy(Policy):
    """Online dual mirror descent: after each impression, every bid price takes a subgradient step.

    The mirror map is a weighted Euclidean norm, with steps of order 1 / sqrt(booked impressions).
    """

    name = "mirror-descent"

    def __init__(self, plan: Plan, impressions: int, seed: int = 0) -> None:
        super().__init__(plan, impressions, seed)
        self._follow(smooth_rule(plan))

    def finish_by(self, impressions: int) -> None:
        super().finish_by(impressions)
        self._aim()

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._aim()

    def _aim(self) -> None:
        self._ledger.rates[:] = self.plan.totals.delivery * (self.impressions / max(self._ledger.clock[HORIZON], 1))

    def _descent(self) -> tuple[Floats, Floats]:
        rates = np.array(self.plan.totals.delivery)
        return 0.1 * score_spreads(self.plan) / np.sqrt((rates * self.impressions).clip(1)), rates


class ResolvingPolicy(Policy):
    """Solves again on `sample`, from the last prices, for what is still owed. It does so more often near the end."""

    name = "resolve"

    def __init__(self, plan: Plan, impressions: int, seed: int, sample: Sample) -> None:
        super().__init__(plan, impressions, seed)
        self._sample, self._smooth, self._spread = sample, smooth_rule(plan), float(score_spreads(plan).max())
        self._planned = np.rint(plan.totals.delivery * self.impressions).clip(self._ledger.least, self._ledger.most)
        self._schedule()

    def finish_by(self, impressions: int) -> None:
        super().finish_by(impressions)
        self._due = int(self._ledger.clock[SEEN])

    def state(self) -> dict[str, Any]:
        return super().state() | {"due": self._due}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._due = int(state["due"])

    def _schedule(self) -> None:
        clock, left = self._ledger.clock, self.remaining
        wait = int(min(_PERIOD * clock[HORIZON], _SHRINK * left)) + 1
        self._due = int(clock[SEEN]) + wait if left > _LAST else 2 * MAX_HORIZON

    def _update_prices(self) -> int:
        seen = int(self._ledger.clock[SEEN])
        if seen >= self._due:
            if self.remaining:
                self._follow(self.rule_for((self._planned - self._ledger.delivered).clip(0) / self.remaining))
            self._schedule()
        return self._due - seen

    def rule_for(self, shares: Floats) -> Rule:
        """A rule that delivers at these rates."""
        sample, smooth, prices = self._sample, self._smooth, self._rule.prices.copy()
        units = np.ones(len(prices))
        sample.layout.rows(units)[DELIVERY] = sample.delivery_units
        # A full contract leaves the problem: its price goes out of reach.
        sample.layout.rows(prices)[DELIVERY, shares == 0] = -1e30
        # Stop just short of needing every impression, where the prices would have no bound.
        shares = shares * min(1.0, 0.999 / (shares.sum() or 1.0))
        newton = Newton(sample.layout, prices, shares, np.flatnonzero(shares), units, units, self._spread)
        newton.weights = smooth.weights
        with single_threaded_blas():
            for heat in (16, 1) if shares.any() else ():
                newton.radii[:] = 0.05 * self._spread
                newton.settle(sample, heat * smooth.temperature, 0.03 * heat)
        return Rule(newton.point.prices, smooth.temperature, smooth.weights)
