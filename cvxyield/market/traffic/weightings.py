"""Weightings: groups that every impression is in, each with a factor of its own.

A group of a column counts an impression once or not at all. A future counts it by a factor, which
depends on the impression's segment and day. So a policy can look the factors up, and needs no
knowledge of which future it is in.
"""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints, frozen, numbered_together
from cvxyield.market.labels import label, matching_column
from cvxyield.market.times import DAY, moment
from cvxyield.market.traffic.features import required
from cvxyield.market.traffic.groups import Grouping
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.segments import TrafficSegments, descriptive_columns
from cvxyield.market.traffic.sparse import number_tuples

# How the column begins that numbers the rows, where no other columns explain their factors.
ROW_COLUMN = "row of "
# Factors that differ by less than this part are equal but for rounding.
_SAME = 1e-12


@dataclass(frozen=True)
class Weighting(Grouping):
    """A grouping in which each label counts every impression by a factor.

    `factors` are by segment, day from the `first_day`, and label. If there is only one day, it
    stands for all days.
    """

    segments: TrafficSegments
    first_day: int
    factors: Floats = field(compare=False, repr=False)
    digest: str = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "factors", frozen(self.factors))
        object.__setattr__(self, "digest", hashlib.sha256(self.factors.tobytes()).hexdigest())

    @classmethod
    def named(
        cls, name: str, segments: TrafficSegments, first_day: int, factors: Floats
    ) -> Weighting:
        """Make a weighting whose labels are numbers from 0."""
        return cls(name, tuple(map(str, range(factors.shape[2]))), segments, first_day, factors)

    @property
    def columns(self) -> tuple[str, ...]:
        """Return the columns that the weighting reads from an impression."""
        return (*self.segments.columns, *(["day"] if self.factors.shape[1] > 1 else []))

    def whole(self, by_group: Floats) -> Floats:
        return np.asarray(by_group.mean(axis=0))

    def cells_of(self, rows: Scenarios) -> Ints:
        for column in self.columns:
            rows.column_name(column)
        return cells_of(rows, self.segments, self.first_day, self.factors.shape[1])

    def values(self, rows: Scenarios) -> Floats:
        """Return the factors of these rows, as rows by labels."""
        return self.factors.reshape(-1, len(self.labels))[self.cells_of(rows)]

    def value(self, features: Mapping[str, Any]) -> Floats:
        """Return the factors of one impression, by label."""
        for column in self.columns:
            if column.startswith(ROW_COLUMN) and not matching_column(features, column):
                warnings.warn(
                    f"the impression lacks the feature {column!r}, so it has the futures' mean "
                    "weights; for a policy, give weights that follow the log's columns",
                    stacklevel=2,
                )
            else:
                required(features, column)
        day = 0
        days = self.factors.shape[1]
        if days > 1:
            today = int(moment(label(required(features, "day")), None) // DAY)
            day = min(max(today - self.first_day, 0), days - 1)
        return np.asarray(self.factors[self.segments.of_features(features), day])

    def _measured(self, scenarios: Scenarios) -> tuple[Any, Floats]:
        by_cell = self.factors.reshape(-1, len(self.labels))
        cells = self.cells_of(scenarios)
        weights = sp.csr_array(
            (scenarios.weights, (cells, np.arange(len(cells)))), (len(by_cell), len(cells))
        )
        supply = weights @ scenarios.matrices()[0]
        return weights.sum(axis=1) @ by_cell, np.asarray((supply.T @ by_cell).T)


def cells_of(rows: Scenarios, segments: TrafficSegments, first_day: int, days: int) -> Ints:
    """Return each row's place in a flat table of segments by days.

    A day outside the table counts as the nearest day.
    """
    places = segments.of_rows(rows) * days
    if days == 1 or rows.times is None:
        return places
    return places + ((rows.times // DAY).astype(np.int64) - first_day).clip(0, days - 1)


def weighting_of(name: str, rows: Scenarios, factors: Floats) -> tuple[Weighting, Scenarios]:
    """Make a weighting of `factors`, by row and future, on as few columns as explain them.

    If no columns do, the rows that are returned have one more column, which numbers them.
    """
    keys = {column: rows.labels(column).codes for column in descriptive_columns(rows, rows.columns)}
    if rows.times is not None:
        keys["day"] = (rows.times // DAY).astype(np.int64)
    if _is_explained(factors, rows, list(keys.values())):
        for column in reversed(list(keys)):
            others = [codes for other, codes in keys.items() if other != column]
            if _is_explained(factors, rows, others):
                del keys[column]
    else:
        keys = {ROW_COLUMN + name: number_tuples(np.ascontiguousarray(factors).view(np.int32))}
        rows = rows.with_columns(keys)
    days = keys.pop("day", np.zeros(1, np.int64))
    segments = TrafficSegments.of(rows, keys, len(rows))
    first_day = int(days.min())
    count = int(np.ptp(days)) + 1
    # An impression unlike any row has each future's mean factor.
    table = np.tile(rows.weights @ factors, (len(segments) * count, 1))
    is_weighed = rows.weights > 0
    table[cells_of(rows, segments, first_day, count)[is_weighed]] = factors[is_weighed]
    table = table.reshape(len(segments), count, -1)
    return Weighting.named(name, segments, first_day, table), rows


def _is_explained(factors: Floats, rows: Scenarios, keys: list[Ints]) -> bool:
    """Say whether rows with the same keys have the same factors."""
    weighed = np.flatnonzero(rows.weights > 0)
    cells = numbered_together(np.zeros(len(weighed), np.int64), *(key[weighed] for key in keys))
    examples = np.empty(cells.max() + 1, np.int64)
    examples[cells] = weighed
    alike = examples[cells]
    return all(np.allclose(each[weighed], each[alike], rtol=_SAME, atol=0) for each in factors.T)
