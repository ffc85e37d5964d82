"""Totals per arriving impression, as the numbers that a user reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from types import MappingProxyType
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, frozen
from cvxyield.errors import InputError, unknown
from cvxyield.market.labels import folded


@dataclass(frozen=True, eq=False)
class _Kinds:
    """The five kinds of total, read-only."""

    delivery: Floats
    quality: Floats
    off_target: Floats
    revenue: Any
    sold: Any

    def __post_init__(self) -> None:
        for item in fields(_Kinds):
            value = getattr(self, item.name)
            value = frozen(value) if np.ndim(value) else float(value)
            object.__setattr__(self, item.name, value)

    @property
    def average_quality(self) -> Floats:
        """Quality per delivered impression; NaN where nothing is delivered."""
        delivered = self.delivery > 1e-14
        return np.divide(
            self.quality, self.delivery, out=np.full(delivered.shape, np.nan), where=delivered
        )

    def __reduce__(self) -> tuple[Any, ...]:
        values = (getattr(self, item.name) for item in fields(self))
        return type(self), tuple(
            dict(value) if isinstance(value, Mapping) else value for value in values
        )


@dataclass(frozen=True, eq=False)
class GroupTotals(_Kinds):
    """The totals of each group of one column.

    `delivery`, `quality` and `off_target` are groups by contracts, and `revenue` and `sold` are by
    group. Where a goal consumes a column, `amount` is like `delivery` in the goals' units.
    """

    groups: tuple[str, ...]
    amount: Floats | None = None


@dataclass(frozen=True, eq=False)
class Totals(_Kinds):
    """Expectations per arriving impression, in contract order.

    `expected` is keyed by feature name.
    """

    expected: Mapping[str, Floats]
    grouped: Mapping[str, GroupTotals] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        expected = {name: frozen(row) for name, row in self.expected.items()}
        object.__setattr__(self, "expected", MappingProxyType(expected))
        object.__setattr__(self, "grouped", MappingProxyType(dict(self.grouped)))

    def by(self, column: str) -> GroupTotals:
        """The totals of each group of a column that the model was grouped by."""
        for name in sorted(self.grouped, key=lambda name: name != column):
            if folded(name) == folded(str(column)):
                return self.grouped[name]
        raise InputError(
            f"{unknown('grouping', column, self.grouped)}. Call model.by({column!r}) before solving"
        )
