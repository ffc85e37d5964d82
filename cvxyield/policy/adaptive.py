"""Policies that move the bid prices as deliveries run ahead or behind.

Only the prices of delivery move. Those of a user's constraints stay as the plan set them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.limits import MAX_HORIZON
from cvxyield.policy.kernel import HORIZON, SEEN
from cvxyield.policy.online import Policy
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule

# Re-solve after a tenth of the horizon, or this part of what is left, whichever comes first.
_PERIOD, _SHRINK, _LAST = 0.1, 0.25, 10
# A dated book is solved again this many times, which is every four hours of a week.
_DATED_SOLVES = 42
# A new rule: from the last, the impressions owed, those of the horizon that count, and the period.
Resolver = Callable[[Rule, Floats, int, int], Rule | None]


def score_spreads(plan: Plan) -> Floats:
    """Roughly how widely each contract's scores vary, and so how far its price must move to
    matter.
    """
    spreads = np.abs(
        plan.layout.rows(plan.rule.prices)[QUALITY] * np.nan_to_num(plan.totals.average_quality)
    )
    typical = spreads @ plan.shares / (plan.shares.sum() or 1.0)
    if plan.layout.book and not typical:
        typical = 0.3 * max(curve.revenue.max() for curve in plan.exchange.net_curves)
    return np.where(spreads > 0, spreads, typical or 1e3 * plan.rule.temperature)


def smooth_rule(plan: Plan) -> Rule:
    """The plan's prices without its tie table, which holds only for those exact prices."""
    rule = plan.rule
    if plan.constrained and not plan.layout.book:
        return Rule(rule.prices, rule.temperature, rule.weights)
    units = np.where(plan.shares > 0, plan.shares, 1.0).clip(max=1.0)
    return Rule(
        rule.prices,
        0.005 * float(score_spreads(plan).min()),
        np.array([np.ones(len(units)), units]),
    )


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

    def _enter(self, period: int) -> None:
        is_new = period != self._period
        super()._enter(period)
        if is_new:
            self._aim()

    def _aim(self) -> None:
        """In a dated book a contract's deliveries are due as its supply comes."""
        pace: Any = self.impressions / max(self._ledger.clock[HORIZON], 1)
        if outlook := self.plan.outlook:
            due = outlook.eligible[self._period] / outlook.eligible.sum(axis=0).clip(1e-300)
            pace = due / max(outlook.traffic[self._period], 1e-300)
        self._ledger.rates[:] = self.plan.totals.delivery * pace

    def _descent(self) -> tuple[Floats, Floats]:
        rates = np.array(self.plan.totals.delivery)
        return 0.1 * score_spreads(self.plan) / np.sqrt((rates * self.impressions).clip(1)), rates


class ResolvingPolicy(Policy):
    """Solves again, from the last prices, for what is still owed.

    It does so more often near the end.
    """

    name = "resolve"

    def __init__(self, plan: Plan, impressions: int, seed: int, resolver: Resolver) -> None:
        super().__init__(plan, impressions, seed)
        self._resolver = resolver
        self._schedule()

    @property
    def _planned(self) -> Floats:
        book, ledger = self.plan.layout.book, self._ledger
        planned = np.rint(self.plan.totals.delivery * self.impressions).clip(
            ledger.least, ledger.most
        )
        return (
            np.where(np.isnan(book.shortfalls), planned, list(self.booked.values()))
            if book
            else planned
        )

    def finish_by(self, impressions: int) -> None:
        super().finish_by(impressions)
        self._due = int(self._ledger.clock[SEEN])

    def state(self) -> dict[str, Any]:
        return super().state() | {"due": 0 if self._solving.is_running else self._due}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._due = int(state["due"])

    def _schedule(self) -> None:
        clock, left = self._ledger.clock, self.remaining
        wait = int(min(_PERIOD * clock[HORIZON], _SHRINK * left)) + 1
        self._due = int(clock[SEEN]) + wait if left > _LAST else 2 * MAX_HORIZON

    def _update_prices(self) -> int:
        seen = int(self._ledger.clock[SEEN])
        if seen >= self._due and self._solving.is_free:
            if self.remaining:
                self._start(self.remaining, 0)
            self._schedule()
        self._adopt_finished(self._adopt)
        return self._due - seen if seen < self._due else MAX_HORIZON

    def _start(self, impressions: int, period: int) -> None:
        rule, owed = self._rule, (self._planned - self._ledger.delivered).clip(0)
        self._solving.start(lambda: self._resolver(rule, owed, impressions, period))

    def _adopt(self, rule: Rule | None) -> None:
        if rule is not None:
            self._follow(rule)


class DatedResolvingPolicy(ResolvingPolicy):
    """Solves again at even times, on the part of the forecast that is still to come."""

    @property
    def _wait(self) -> int:
        return max(len(self.plan.outlook or ()) // _DATED_SOLVES, 1)

    def _schedule(self) -> None:
        self._due = self._clock_period() + self._wait

    def _clock_period(self) -> int:
        assert self.plan.outlook is not None
        return int(self.plan.outlook.period(max(self._clock.now, self.plan.outlook.start)))

    def _update_prices(self) -> int:
        # A clock that has gone back was wrong at the last solve.
        period = self._clock_period()
        if not self._due - self._wait <= period < self._due and self._solving.is_free:
            self._start(self.impressions, period)
            self._schedule()
        self._adopt_finished(self._adopt)
        return MAX_HORIZON
