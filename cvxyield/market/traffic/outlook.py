"""When a book's traffic is expected, by which a policy tells whether a contract is behind."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
from cvxyield.market.horizon import NO_TIME
from cvxyield.market.sales.book import WITHIN, Book
from cvxyield.market.times import HOUR
from cvxyield.market.traffic.scenarios import Scenarios

_MOST_PERIODS = 336


@dataclass(frozen=True, eq=False)
class Outlook:
    """The horizon in periods of `step` seconds from `start`. All else is in shares of the forecast.

    `traffic` is by period. `supply` is on target, by period and contract, and `eligible` adds what
    is off target but allowed.
    """

    start: float
    step: float
    traffic: Floats
    supply: Floats
    eligible: Floats

    @classmethod
    def steady(cls, supply: Floats, off_target: Floats) -> Outlook:
        """Return a counted horizon's outlook, which is one endless period.

        What a plan serves `off_target` counts as allowed.
        """
        return cls(NO_TIME, math.inf, np.ones(1), supply[None], (supply + off_target)[None])

    @classmethod
    def of(cls, book: Book, scenarios: Scenarios, supply: Floats, off_target: Floats) -> Outlook:
        """Return the outlook of a plan with this `supply` and these deliveries `off_target`."""
        if not book.horizon.is_dated:
            return cls.steady(supply, off_target)
        parts = scenarios.each(cls._of_rows, book)
        sums = (
            np.sum([getattr(part, name) for part in parts], axis=0)
            for name in ("traffic", "supply", "eligible")
        )
        return cls(parts[0].start, parts[0].step, *sums)

    @classmethod
    def _of_rows(cls, scenarios: Scenarios, book: Book) -> Outlook:
        start = book.horizon.start
        end = book.horizon.end
        step = HOUR * math.ceil((end - start) / HOUR / _MOST_PERIODS)
        count = math.ceil((end - start) / step)
        periods = ((book.horizon.times_of(scenarios) - start) // step).astype(np.int32)
        supply = eligible = scenarios.supply(periods, count)
        if book.words:
            classes, allowed = book.eligibility(scenarios)
            masses = sp.csr_array((scenarios.weights, (periods, classes)), (count, len(allowed)))
            eligible = np.where(
                book.off_target_scopes == WITHIN, masses @ allowed.astype(np.float32), supply
            )
        return cls(
            start,
            step,
            np.bincount(periods, scenarios.weights, count).astype(float),
            supply,
            eligible,
        )

    def __len__(self) -> int:
        return len(self.traffic)

    def period(self, times: Any) -> Ints:
        """Return each time's period. A time outside the horizon counts as in the nearest period."""
        if len(self) == 1:
            return np.zeros(np.shape(times), np.int64)
        return np.clip((times - self.start) // self.step, 0, len(self) - 1).astype(np.int64)

    def period_at(self, time: float) -> int:
        """Return `period` for one time, without numpy's overhead."""
        return min(max(int((time - self.start) // self.step), 0), len(self.traffic) - 1)

    @property
    def edges(self) -> Floats:
        """Return the start of each period, and the end of the last."""
        return np.r_[self.start, self.start + self.step * np.arange(1, len(self) + 1)]
