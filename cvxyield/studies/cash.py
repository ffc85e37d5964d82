"""The money that some totals come to over the term.

    cash = what the contracts pay + exchange revenue - the cost of shortfall beyond the lost rate
    yield = exchange revenue - the cost of shortfall + the worth of quality + the user's own terms

The cost of shortfall has the lost rate in it, so the cash is also all that the contracts would pay
in full, plus exchange revenue, less that cost.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.publisher import Publisher
from cvxyield.pricing.plan import Plan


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
        totals = paid.totals
        quality = float(plan.gammas @ totals.quality)
        return cls.of_totals(paid.consumed, totals.revenue, quality, publisher, impressions)

    @classmethod
    def of_totals(
        cls,
        consumed: Floats,
        revenue: float,
        quality: float,
        publisher: Publisher,
        impressions: float,
    ) -> Money:
        """The totals are per arriving impression, and `quality` is in money."""
        rates = publisher.unit_rates
        costs = np.nan_to_num(publisher.book.shortfalls)
        paid_for = np.minimum(consumed, publisher.shares)
        short = publisher.shares - paid_for
        beyond_rate = (costs - rates).clip(0)
        parts = rates @ paid_for, revenue, -costs @ short, -beyond_rate @ short, quality
        return cls(*(impressions * float(part) for part in parts))

    @property
    def cash(self) -> float:
        return self.contracts + self.exchange + self.beyond_rate

    @property
    def plain_yield(self) -> float:
        return self.exchange + self.shortfall + self.quality
