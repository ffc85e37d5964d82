"""The high water mark policy (Chen and others, 2012)."""

from __future__ import annotations

import datetime as dt
import math
import random
from collections.abc import Mapping
from typing import Any

import numpy as np

import cvxyield as cy
from cvxyield.baselines.goals import check_counts_impressions

_PLANS = 100
_ROWS = 100_000
_EPOCH = dt.datetime(1970, 1, 1)
# Feedback: a contract that is this part of the horizon behind even delivery, which is four hours of
# a week, is planned as if it were owed so much more; and one that is as far ahead, as if it were
# owed so much less.
_SLACK = 1 / 42
_BOOST = 1.5
_BRAKE = 0.1


class HighWaterMark:
    """Each contract has a serving rate, and a place in an order of scarcest supply first.

    An impression goes to each contract that fits it with the chance of its rate, in that order,
    until the chances sum to 1. A rate is the least at which the forecast then fills the contract.
    Built for even and full delivery from one number per contract, it ignores qualities and bids.
    What no contract takes is offered at the best fixed reserve.

    Parameters
    ----------
    model : Model
        Its scenarios are the forecast.
    impressions : int
        The horizon.
    seed : int
        Of its draws.
    """

    def __init__(self, model: cy.Model, impressions: int, seed: int = 0) -> None:
        publisher = model.publisher
        forecast = model.scenarios.at_hand
        if len(forecast) > 4 * _ROWS:
            forecast = forecast.draw(_ROWS, seed)
        check_counts_impressions(publisher)
        self.booked = dict(
            zip(publisher.names, np.rint(publisher.shares * impressions).tolist(), strict=True)
        )
        self.owed = dict(self.booked)
        self.fractions: dict[str, float] = {}
        targeted = forecast.to_sparse().tocsc()
        self._rows = dict(
            zip(publisher.names, np.split(targeted.indices, targeted.indptr[1:-1]), strict=True)
        )
        self._volumes = forecast.weights * impressions
        self._times = forecast.times if publisher.start else None
        self._exchange = publisher.exchange
        self._random = random.Random(seed)
        self._ranks = dict[str, int]()
        # Its clock counts seconds in a dated model, and impressions otherwise.
        self._impressions = impressions
        self._seen = 0
        self._due = -math.inf
        self._horizon: float = impressions
        self._last = 0.0
        if self._times is not None:
            self._horizon = float(np.ptp(self._times))
            self._last = float(self._times.min())

    def decide(
        self,
        qualities: Mapping[str, float],
        features: Mapping[str, Any] | None = None,
        time: dt.datetime | None = None,
    ) -> cy.Decision:
        stated = self._seen if time is None else (time - _EPOCH).total_seconds()
        # Two impressions must agree that it is late, so that one wrong time does not end the
        # planning.
        now = min(stated, self._last)
        self._last = stated
        if now >= self._due:
            self._plan(now)
        chance = self._random.random()
        for name in sorted(qualities, key=self._ranks.__getitem__):
            chance -= self.fractions[name] * (self.owed[name] > 0)
            if chance < 0:
                return cy.Decision(math.inf, name)
        return cy.Decision(self._exchange.best_reserve(qualities, features), None)

    def record(self, decision: cy.Decision, sold: bool) -> None:
        self._seen += 1
        if decision.contract is not None and not sold:
            self.owed[decision.contract] -= 1

    def _to_come(self, now: float) -> Any:
        """Return the impressions that each row of the forecast still stands for."""
        if self._times is None:
            return self._volumes * np.clip(1 - now / self._horizon, 0, 1)
        return self._volumes * (self._times >= now)

    def _plan(self, now: float) -> None:
        earlier, supply, later = (
            self._to_come(now + way * _SLACK * self._horizon) for way in (-1, 0, 1)
        )
        order = sorted(self._rows, key=lambda name: supply[self._rows[name]].sum())
        free = np.ones(len(supply))
        for name in order:
            rows = self._rows[name]
            owed = self.owed[name]
            even = self.booked[name] / (self._volumes[rows].sum() or 1.0)
            is_behind = owed > even * earlier[rows].sum() + 0.5
            is_ahead = owed < even * later[rows].sum() - 0.5
            feedback = 1.0
            if is_behind:
                feedback = _BOOST
            elif is_ahead:
                feedback = _BRAKE
            demand = owed * feedback
            self.fractions[name] = _serving_rate(supply[rows], free[rows], demand)
            free[rows] = (free[rows] - self.fractions[name]).clip(0)
        self._ranks = {name: rank for rank, name in enumerate(order)}
        self._due = now + max(self._horizon / _PLANS, 1)


def _serving_rate(supply: Any, free: Any, demand: float) -> float:
    """Return the least rate at which sum(supply * min(free, rate)) is the demand, or else 1."""
    if demand <= 0 or supply @ free < demand:
        return float(demand > 0)
    levels, codes = np.unique(np.r_[0.0, free], return_inverse=True)
    at_level = np.bincount(codes[1:], supply, len(levels))
    served = np.cumsum(at_level * levels) + levels * (at_level.sum() - np.cumsum(at_level))
    is_rising = np.diff(served, prepend=-1) > 0
    return float(np.interp(demand, served[is_rising], levels[is_rising]))
