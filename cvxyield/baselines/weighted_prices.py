"""Exponentially weighted bid prices (Feldman and others, 2009). It needs no forecast."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import cvxyield as cy
from cvxyield.baselines.goals import check_counts_impressions

# A price is brought up to date about this many times while its contract fills.
_UPDATES = 2000


class WeightedPrices:
    """An impression goes to the contract whose price its quality passes most, or else to the
    exchange.

    A contract of n impressions has as its price the mean of the qualities that it holds, the i-th
    best weighted by (1 + 1/n)^(i-1), with 0 in the places that are empty. A full contract goes on
    taking better impressions and drops its worst, which is *free disposal*: only its best n count.
    Built for quality in the worst case, it gets at least 1 - 1/e of the most on any stream. It
    makes no promise of delivery, pace or revenue.

    Parameters
    ----------
    model : Model
        Only its publisher is used.
    impressions : int
        The horizon.
    seed : int
        Not used, as it draws nothing.
    """

    def __init__(self, model: cy.Model, impressions: int, seed: int = 0) -> None:
        publisher = model.publisher
        check_counts_impressions(publisher)
        self.booked = dict(
            zip(publisher.names, map(round, publisher.shares * impressions), strict=True)
        )
        self.prices = {name: 0.0 for name in publisher.names if self.booked[name]}
        self._held: dict[str, list[float]] = {name: [] for name in publisher.names}
        self._taken = dict.fromkeys(publisher.names, 0)
        self._exchange = publisher.exchange
        self._offered = 0.0

    def decide(
        self,
        qualities: Mapping[str, float],
        features: Mapping[str, Any] | None = None,
        time: Any = None,
    ) -> cy.Decision:
        gains = {
            name: quality - self.prices[name]
            for name, quality in qualities.items()
            if name in self.prices
        }
        best = max(gains, key=gains.__getitem__, default=None)
        if best is None or gains[best] < 0:
            return cy.Decision(self._exchange.best_reserve(qualities, features), None)
        self._offered = qualities[best]
        return cy.Decision(math.inf, best)

    def record(self, decision: cy.Decision, sold: bool) -> None:
        name = decision.contract
        if name is None or sold:
            return
        held = self._held[name]
        count = self.booked[name]
        held.append(self._offered)
        self._taken[name] += 1
        if self._taken[name] == count or self._taken[name] % max(count // _UPDATES, 1) == 0:
            held.sort(reverse=True)
            del held[count:]
            growth = 1 + 1 / count
            weighted = float(growth ** np.arange(len(held)) @ held)
            self.prices[name] = weighted / (count * (growth**count - 1))
            # Once it is full, an impression that only equals its price would add nothing.
            self.prices[name] += 1e-9 * (self.prices[name] or 1.0) * (len(held) == count)
