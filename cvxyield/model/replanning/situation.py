"""What is known when a model is solved again, and what comes of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.rule import Rule


@dataclass(frozen=True, eq=False)
class Situation:
    """What is known when a model is solved again, per impression of the planned horizon.

    Attributes
    ----------
    now
        The time.
    rows, exchange, left
        The impressions to come, the demand for them, and how many they are.
    happened, expected
        The totals so far, and at the end if the present rule stays.
    owed, promised
        By contract, what it still lacks, and how much of that the plan promised to deliver.
    counted
        By contract, the part of the impressions to come that it plans on, so as to finish early.
    surprises
        Samples of what may be added to the expected totals before the next solve.
    uncertainties
        By contract, the relative standard deviation of its supply to come.
    yields
        By contract, what it really gets for each unit that is expected. `owed` and `promised` are
        in expected units.
    """

    now: float
    rows: Scenarios
    exchange: Exchange
    left: float
    happened: Floats
    expected: Floats
    owed: Floats
    promised: Floats
    counted: Floats
    surprises: Floats
    uncertainties: Floats
    yields: Floats | float = 1.0

    @classmethod
    def certain(
        cls,
        now: float,
        rows: Scenarios,
        exchange: Exchange,
        left: float,
        happened: Floats,
        owed: Floats,
    ) -> Situation:
        """Return a situation in which the `rows` are sure to come, so nothing needs a margin."""
        return cls(
            now,
            rows,
            exchange,
            left,
            happened,
            expected=happened,
            owed=owed,
            promised=owed,
            counted=np.ones(len(owed)),
            surprises=np.zeros((1, len(happened))),
            uncertainties=np.zeros(len(owed)),
        )

    def deviations(self, matrix: Any) -> Floats:
        """Return the standard deviation of the surprises in each row of `matrix @ totals`."""
        return np.asarray((matrix @ self.surprises.T).std(axis=1))


@dataclass(frozen=True, eq=False)
class RemainderPlan:
    """A rule, and its `totals` and `supply` per impression to come.

    Until the time `room_until`, each contract may get at most `room`, per impression of the
    horizon. Some constraints may be `beyond_reach`, and some `missed` for good.
    """

    rule: Rule
    totals: Floats
    supply: Floats
    room: Floats
    room_until: float
    beyond_reach: list[str]
    missed: list[str]
