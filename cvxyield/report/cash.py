"""A plan's money over the term, beside that of serving the contracts first.

    cash = what the contracts pay + exchange revenue - the cost of shortfall beyond the lost rate
    yield = exchange revenue - the cost of shortfall + the worth of quality + the user's own terms

The cost of shortfall has the lost rate in it, so the cash is also all that the contracts would pay
in full, plus exchange revenue, less that cost.

Each part is rounded before it is added, so that the figures on the page add up.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass

import numpy as np

from cvxyield.market.publisher import Publisher
from cvxyield.pricing.plan import Plan
from cvxyield.report.digits import Digits


@dataclass(frozen=True)
class Money:
    """`shortfall` and its part `beyond_rate` are costs, and so not above 0.

    A contract pays its rate for what it gets, up to what it is owed.
    """

    contracts: float
    exchange: float
    shortfall: float
    beyond_rate: float
    quality: float

    @classmethod
    def of(cls, paid: Plan, plan: Plan, publisher: Publisher, impressions: int) -> Money:
        """Of the totals of the plan that is `paid`, at the goals and gammas of the `plan`."""
        totals, consumed = paid.totals, paid.consumed
        rates = publisher.unit_rates
        costs = np.nan_to_num(publisher.book.shortfalls)
        paid_for = np.minimum(consumed, plan.shares)
        parts = (
            rates @ paid_for,
            totals.revenue,
            -costs @ (plan.shares - paid_for),
            -(costs - rates).clip(0) @ (plan.shares - paid_for),
            plan.gammas @ totals.quality,
        )
        return cls(*(impressions * float(part) for part in parts))

    @property
    def cash(self) -> float:
        return self.contracts + self.exchange + self.beyond_rate

    @property
    def plain_yield(self) -> float:
        return self.exchange + self.shortfall + self.quality

    def rounded(self, digits: Digits) -> Money:
        return Money(*map(digits.rounded, astuple(self)))


@dataclass(frozen=True)
class CashTable:
    """`own_terms` is what the user's objective adds to the plan's plain yield.

    All is rounded to `digits`.
    """

    plan: Money
    contracts_first: Money
    own_terms: float
    digits: Digits

    @classmethod
    def of(cls, plan: Plan, baseline: Plan, publisher: Publisher, impressions: int) -> CashTable:
        ours, theirs = (Money.of(each, plan, publisher, impressions) for each in (plan, baseline))
        digits = Digits.of_sums([ours.cash, *astuple(ours)])
        own_terms = digits.rounded(plan.value * impressions - ours.plain_yield)
        return cls(ours.rounded(digits), theirs.rounded(digits), own_terms, digits)

    @property
    def gain(self) -> float:
        return self.plan.cash - self.contracts_first.cash

    def cells(self, part: str) -> list[str]:
        """The plan's amount, that of contracts-first, and the difference."""
        ours, theirs = getattr(self.plan, part), getattr(self.contracts_first, part)
        return list(map(self.digits, (ours, theirs, ours - theirs)))
