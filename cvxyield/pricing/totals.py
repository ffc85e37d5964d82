"""Totals per arriving impression, and their places in the vectors that the methods work on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, frozen
from cvxyield.market.features import Feature

# A vector of totals, or of their prices, is these rows of one entry per contract, then two scalars.
DELIVERY, QUALITY, OFF_TARGET, FIRST_FEATURE = 0, 1, 2, 3
REVENUE, SOLD = -2, -1


@dataclass(frozen=True, eq=False)
class Totals:
    """Expectations per arriving impression, in contract order. `expected` is keyed by feature name."""

    delivery: Floats
    quality: Floats
    off_target: Floats
    revenue: float
    sold: float
    expected: Mapping[str, Floats]

    @property
    def average_quality(self) -> Floats:
        """Quality per delivered impression; NaN where nothing is delivered."""
        delivered = self.delivery > 1e-14
        return np.divide(self.quality, self.delivery, out=np.full(len(delivered), np.nan), where=delivered)

    def __reduce__(self) -> tuple[Any, ...]:
        rows = (self.delivery, self.quality, self.off_target, self.revenue, self.sold)
        return _rebuild, (rows, dict(self.expected))


def _rebuild(rows: tuple[Any, ...], expected: dict[str, Floats]) -> Totals:
    delivery, quality, off_target, revenue, sold = rows
    kept = MappingProxyType({name: frozen(row) for name, row in expected.items()})
    return Totals(frozen(delivery), frozen(quality), frozen(off_target), float(revenue), float(sold), kept)


@dataclass(frozen=True)
class Layout:
    contracts: int
    features: tuple[Feature, ...] = ()

    @property
    def size(self) -> int:
        return (FIRST_FEATURE + len(self.features)) * self.contracts + 2

    def rows(self, vector: Any) -> Any:
        """A view of the per-contract part, one row per kind of total."""
        return vector[:REVENUE].reshape(-1, self.contracts)

    def unpack(self, vector: Floats) -> Totals:
        rows = self.rows(vector)
        expected = {feature.name: rows[row] for row, feature in enumerate(self.features, FIRST_FEATURE)}
        return _rebuild((*rows[:FIRST_FEATURE], vector[REVENUE], vector[SOLD]), expected)

    def pack(self, totals: Totals) -> Floats:
        rows = [totals.delivery, totals.quality, totals.off_target]
        rows += [totals.expected[feature.name] for feature in self.features]
        return np.concatenate([*rows, [totals.revenue, totals.sold]])
