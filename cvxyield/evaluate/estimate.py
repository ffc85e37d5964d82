"""A mean over replications, with its confidence interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


@dataclass(frozen=True)
class Estimate:
    """`low` and `high` bound the mean with 95% confidence (Student's t).

    One run gives no interval.
    """

    mean: float
    deviation: float | None
    low: float | None
    high: float | None

    @classmethod
    def of(cls, values: ArrayLike) -> Estimate:
        runs = np.asarray(values, dtype=float)
        mean = float(runs.mean())
        if len(runs) < 2 or not np.isfinite(mean):
            return cls(mean, None, None, None)
        deviation = float(runs.std(ddof=1))
        margin = float(stdtrit(len(runs) - 1, 0.975)) * deviation / len(runs) ** 0.5
        return cls(mean, deviation, mean - margin, mean + margin)

    def __str__(self) -> str:
        """The mean, to two digits of its margin."""
        if self.high is None or self.high == self.mean:
            return f"{self.mean:,.6g}"
        digits = int(np.clip(1 - np.floor(np.log10(self.high - self.mean)), 0, 12))
        return f"{self.mean:,.{digits}f} ± {self.high - self.mean:,.{digits}f}"
