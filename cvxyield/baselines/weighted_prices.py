"""Exponentially weighted bid prices (Feldman and others, 2009). It needs no forecast."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import cvxyield as cy

# A price is brought up to date at most about this many times.
_UPDATES = 2000


class WeightedPrices:
    """An impression goes to the contract whose price its quality passes most, or else to the exchange.

    A contract of n impressions has as its price the mean of the qualities that it holds, the i-th best weighted by
    (1 + 1/n)^(i-1), with 0 in the places that are empty. A full contract takes no more.
    """

    def __init__(self, model: cy.Model, impressions: int, seed: int = 0) -> None:
        publisher = model.publisher
        self.booked = dict(zip(publisher.names, map(round, publisher.shares * impressions), strict=True))
        self.prices = {name: 0.0 for name in publisher.names if self.booked[name]}
        self._held: dict[str, list[float]] = {name: [] for name in publisher.names}
        self._exchange, self._offered = publisher.exchange, 0.0

    def decide(
        self, qualities: Mapping[str, float], features: Mapping[str, Any] | None = None, time: Any = None
    ) -> cy.Decision:
        gains = {name: quality - self.prices[name] for name, quality in qualities.items() if name in self.prices}
        best = max(gains, key=gains.__getitem__, default=None)
        if best is None or gains[best] < 0:
            return cy.Decision(self._exchange.best_reserve(qualities, features), None)
        self._offered = qualities[best]
        return cy.Decision(math.inf, best)

    def record(self, decision: cy.Decision, sold: bool) -> None:
        if (name := decision.contract) is None or sold:
            return
        held, count = self._held[name], self.booked[name]
        held.append(self._offered)
        if len(held) == count:
            del self.prices[name]
        elif len(held) % max(count // _UPDATES, 1) == 0:
            held.sort(reverse=True)
            growth = 1 + 1 / count
            self.prices[name] = float(growth ** np.arange(len(held)) @ held) / (count * (growth**count - 1))
