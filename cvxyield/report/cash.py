"""A plan's money over the term, beside that of simpler ways to serve the same book.

Each part is rounded before it is added, so that the figures on the page add up.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass

from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report.digits import Digits
from cvxyield.studies.by_day import dynamic_allocation
from cvxyield.studies.cash import Money


@dataclass(frozen=True)
class CashTable:
    """`own_terms` is what the user's objective adds to the plan's plain yield.

    `dynamic` is the money of an ad server's dynamic allocation, if the lines have prices for it.
    All is rounded to `digits`.
    """

    plan: Money
    contracts_first: Money
    dynamic: Money | None
    own_terms: float
    digits: Digits

    @classmethod
    def of(cls, model: Model, plan: Plan, baseline: Plan, impressions: int) -> CashTable:
        publisher = model.publisher
        ours, theirs = (Money.of(each, plan, publisher, impressions) for each in (plan, baseline))
        digits = Digits.of_sums([ours.cash, *astuple(ours)])
        own_terms = digits.rounded(plan.value * impressions - ours.plain_yield)
        dynamic = None
        if publisher.unit_rates.any():
            dynamic = _rounded(dynamic_allocation(model, impressions), digits)
        return cls(_rounded(ours, digits), _rounded(theirs, digits), dynamic, own_terms, digits)

    @property
    def gain(self) -> float:
        return self.plan.cash - self.contracts_first.cash

    def cells(self, part: str) -> list[str]:
        """The plan's amount, and then for each other way its amount and the difference."""
        ours = getattr(self.plan, part)
        amounts = [ours]
        for other in filter(None, (self.contracts_first, self.dynamic)):
            amounts += [getattr(other, part), ours - getattr(other, part)]
        return list(map(self.digits, amounts))


def _rounded(money: Money, digits: Digits) -> Money:
    return Money(*map(digits.rounded, astuple(money)))
