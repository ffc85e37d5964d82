"""When a dated book's traffic is expected, which is what a policy needs to tell whether a contract
is behind.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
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
    def of(cls, book: Book, scenarios: Scenarios) -> Outlook:
        parts = scenarios.each(cls._of_rows, book)
        sums = (
            np.sum([getattr(part, name) for part in parts], axis=0)
            for name in ("traffic", "supply", "eligible")
        )
        return cls(parts[0].start, parts[0].step, *sums)

    @classmethod
    def _of_rows(cls, scenarios: Scenarios, book: Book) -> Outlook:
        assert book.horizon is not None and scenarios.times is not None
        start, end = book.horizon
        step = HOUR * math.ceil((end - start) / HOUR / _MOST_PERIODS)
        count = math.ceil((end - start) / step)
        periods = ((scenarios.times - start) // step).astype(np.int32)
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
        """A time outside the horizon counts as its nearest period."""
        return np.clip((times - self.start) // self.step, 0, len(self) - 1).astype(np.int64)
