"""The high water mark policy (Chen and others, 2012)."""

from __future__ import annotations

import datetime as dt
import math
import random
from collections.abc import Mapping
from typing import Any

import numpy as np

import cvxyield as cy

_PLANS = 100
_ROWS = 100_000
_EPOCH = dt.datetime(1970, 1, 1)


class HighWaterMark:
    """In order of scarcest supply, each contract takes the smallest fixed fraction that fills it.

    The fraction is of the supply on target that the contracts before it leave, and is planned anew a hundred times.
    Qualities play no part. What no contract takes is offered at the best fixed reserve.
    """

    def __init__(self, model: cy.Model, impressions: int, seed: int = 0) -> None:
        publisher, forecast = model.publisher, model.scenarios.at_hand
        forecast = forecast.draw(_ROWS, seed) if len(forecast) > 4 * _ROWS else forecast
        self.owed = dict(zip(publisher.names, np.rint(publisher.shares * impressions).tolist(), strict=True))
        self.fractions: dict[str, float] = {}
        targeted = forecast.to_sparse().tocsc()
        self._rows = dict(zip(publisher.names, np.split(targeted.indices, targeted.indptr[1:-1]), strict=True))
        self._volumes = forecast.weights * impressions
        self._times = forecast.times if publisher.start else None
        self._exchange = publisher.exchange
        self._random = random.Random(seed)
        self._ranks = dict[str, int]()
        # Its clock counts seconds in a dated model, and impressions otherwise.
        self._impressions, self._seen, self._due = impressions, 0, -math.inf
        self._period = (impressions if self._times is None else np.ptp(self._times)) / _PLANS

    def decide(
        self, qualities: Mapping[str, float], features: Mapping[str, Any] | None = None, time: dt.datetime | None = None
    ) -> cy.Decision:
        now = self._seen if time is None else (time - _EPOCH).total_seconds()
        if now >= self._due:
            self._plan(now)
        for name in sorted(qualities, key=self._ranks.__getitem__):
            if self.owed[name] > 0 and self._random.random() < self.fractions[name]:
                return cy.Decision(math.inf, name)
        return cy.Decision(self._exchange.best_reserve(qualities, features), None)

    def record(self, decision: cy.Decision, sold: bool) -> None:
        self._seen += 1
        if decision.contract is not None and not sold:
            self.owed[decision.contract] -= 1

    def _plan(self, now: float) -> None:
        to_come = max(1 - now / self._impressions, 0.0) if self._times is None else self._times >= now
        left = self._volumes * to_come
        order = sorted(self._rows, key=lambda name: left[self._rows[name]].sum())
        for name in order:
            supply = left[self._rows[name]].sum()
            self.fractions[name] = min(self.owed[name] / supply, 1.0) if supply > 0 else float(self.owed[name] > 0)
            left[self._rows[name]] *= 1 - self.fractions[name]
        self._ranks = {name: rank for rank, name in enumerate(order)}
        self._due = now + max(self._period, 1)
