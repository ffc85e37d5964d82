"""The way from an impression to its curve, where curves go by several columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Ints
from cvxyield.errors import InputError
from cvxyield.market.labels import ByLabel, label
from cvxyield.market.traffic.features import required
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.sparse import number_tuples

# Pairs of a column and the label that it must have.
Conditions = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Segments:
    """Segments in order. An impression belongs to the first whose conditions it meets.

    The last segment has no conditions, and takes the rest.
    """

    conditions: tuple[Conditions, ...]

    def __post_init__(self) -> None:
        if not self.conditions or self.conditions[-1] or not all(self.conditions[:-1]):
            raise InputError(
                "the last curve, and no other, must have an empty `where`: "
                "it serves all that remain"
            )
        if len({frozenset(each) for each in self.conditions}) < len(self.conditions):
            raise InputError(
                "two exchange curves serve the same segment; give each segment one curve"
            )

    @classmethod
    def of(cls, wheres: Iterable[Mapping[str, Any]]) -> Segments:
        return cls(
            tuple(
                tuple((str(column), label(value)) for column, value in where.items())
                for where in wheres
            )
        )

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for each in self.conditions for column, _ in each))

    def names(self) -> list[str]:
        names = [
            ", ".join(f"{column} = {value}" for column, value in each)
            for each in self.conditions[:-1]
        ]
        return [*names, "all other impressions" if names else "all impressions"]

    def index(self, features: Mapping[str, Any]) -> int:
        possible = -1
        for column, (by_label, indifferent) in self._possible.items():
            possible &= by_label.get(label(required(features, column)), indifferent)
        return _first(possible)

    def indices(self, scenarios: Scenarios) -> Ints:
        if not self.columns:
            return np.zeros(len(scenarios), np.int32)
        labels = [scenarios.labels(column) for column in self.columns]
        kinds = number_tuples(np.column_stack([codes for codes, _ in labels]))
        examples = np.zeros(kinds.max() + 1, np.int64)
        examples[kinds] = np.arange(len(kinds))
        possible = np.full(len(examples), -1, object)
        for (codes, names), (by_label, indifferent) in zip(
            labels, self._possible.values(), strict=True
        ):
            by_code = np.array([by_label.get(name, indifferent) for name in names], object)
            possible &= by_code[codes[examples]]
        return np.array(list(map(_first, possible)), np.int32)[kinds]

    @cached_property
    def _possible(self) -> dict[str, tuple[ByLabel[int], int]]:
        """Return, by column, the segments that each label leaves possible, as sets of bits.

        Beside them is the set of the segments that have no condition on the column.
        """
        possible = {}
        for column in self.columns:
            wanted = [dict(each).get(column) for each in self.conditions]
            indifferent = sum(1 << index for index, value in enumerate(wanted) if value is None)
            by_label: dict[str, int] = {}
            for index, value in enumerate(wanted):
                if value is not None:
                    by_label[value] = by_label.get(value, indifferent) | 1 << index
            possible[column] = ByLabel(by_label), indifferent
        return possible


def _first(bits: int) -> int:
    """Return the place of the lowest bit that is set."""
    return (bits & -bits).bit_length() - 1
