"""The rule for AdWords of Mehta, Saberi, Vazirani and Vazirani (2007). It needs no forecast."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import cvxyield as cy

# A sum of bids that passes a budget by less than this part of it does so only by rounding.
_ROUNDING = 1e-12


class BudgetTradeoff:
    """An impression goes to the contract with the highest

        bid * (1 - exp(spent / budget - 1))

    of those whose budgets have room for it. A contract's bid is its quality, or where that is 0,
    the amount that it consumes. Where bids are small beside budgets, this gets at least 1 - 1/e of
    the most on any stream. Every goal counts as a budget, so there is no promise of delivery. What
    no contract takes is offered at the best fixed reserve.

    Parameters
    ----------
    model : Model
        Its contracts and its exchange.
    impressions : int
        The horizon.
    seed : int
        Not used, since ties go to the contract that is listed first.
    """

    def __init__(self, model: cy.Model, impressions: int, seed: int = 0) -> None:
        publisher = model.publisher
        budgets = (publisher.shares * impressions).tolist()
        self.budgets = dict(zip(publisher.names, budgets, strict=True))
        self.spent = dict.fromkeys(publisher.names, 0.0)
        self._contracts = {contract.name: contract for contract in publisher.contracts}
        self._exchange = publisher.exchange
        self._expected = 0.0

    def decide(
        self,
        qualities: Mapping[str, float],
        features: Mapping[str, Any] | None = None,
        time: Any = None,
    ) -> cy.Decision:
        best = None
        best_score = 0.0
        for name, quality in qualities.items():
            amount = self._contracts[name].amount(quality, features)
            budget = self.budgets[name]
            spent = self.spent[name]
            if not budget or spent + amount > budget * (1 + _ROUNDING):
                continue
            score = (quality or amount) * (1 - math.exp(spent / budget - 1))
            if score > best_score:
                best = name
                best_score = score
                self._expected = amount
        if best is None:
            return cy.Decision(self._exchange.best_reserve(qualities, features), None)
        return cy.Decision(math.inf, best)

    def record(self, decision: cy.Decision, sold: bool, amount: float | None = None) -> None:
        if decision.contract is not None and not sold:
            self.spent[decision.contract] += self._expected if amount is None else amount
