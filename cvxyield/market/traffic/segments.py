"""A log's segments: the combinations of values that its columns of labels have."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Ints, numbered_together
from cvxyield.market.labels import Labels, folded, label, loose, matching_column
from cvxyield.market.sales.caps import PAGE, READER, names_of_key
from cvxyield.market.times import TIME_PARTS
from cvxyield.market.traffic.scenarios import Scenarios

# A column of more values names readers or articles, and does not describe impressions.
MOST_VALUES = 500
_NO_SEGMENTS = frozenset([*names_of_key(READER), *names_of_key(PAGE), *TIME_PARTS, "time"])


@dataclass(frozen=True)
class TrafficSegments:
    """Each segment has its `values` in the `columns`.

    An impression with any other values is in one more segment, which has the number `rest`.
    """

    columns: tuple[str, ...] = ()
    values: tuple[tuple[str, ...], ...] = ((),)

    @classmethod
    def of(cls, rows: Scenarios, columns: Iterable[str], most: int) -> TrafficSegments:
        """Make segments by taking each column in turn, if it leaves at most `most` segments."""
        chosen: dict[str, Labels] = {}
        for name in columns:
            wider = chosen | {name: rows.labels(name)}
            if len(combinations(list(wider.values()), len(rows))[1]) <= most:
                chosen = wider
        return cls(tuple(chosen), tuple(combinations(list(chosen.values()), len(rows))[1]))

    @property
    def rest(self) -> int:
        return len(self.values)

    def __len__(self) -> int:
        return self.rest + 1

    @cached_property
    def _by_values(self) -> dict[tuple[str, ...], int]:
        """Map each segment's values to its number, both as spelt and without case and spacing."""
        exact = {values: number for number, values in enumerate(self.values)}
        return {tuple(map(loose, values)): number for values, number in exact.items()} | exact

    def _number(self, values: tuple[str, ...]) -> int:
        if values in self._by_values:
            return self._by_values[values]
        return self._by_values.get(tuple(map(loose, values)), self.rest)

    def of_features(self, features: Mapping[str, Any]) -> int:
        """Return the segment of one impression."""
        cells = (features.get(matching_column(features, name) or name) for name in self.columns)
        return self._number(tuple("" if cell is None else label(cell) for cell in cells))

    def of_rows(self, rows: Scenarios) -> Ints:
        """Return the segment of each row. Rows that lack one of the columns are all in the rest."""
        if not all(matching_column(rows.columns, name) for name in self.columns):
            return np.full(len(rows), self.rest)
        codes, values = combinations([rows.labels(name) for name in self.columns], len(rows))
        return np.array(list(map(self._number, values)))[codes]

    def in_words(self, segment: int) -> str:
        """Write a segment as a rule would name it."""
        if segment == self.rest:
            return "other traffic"
        pairs = zip(self.columns, self.values[segment], strict=True)
        return "; ".join(f"{column}={value}" for column, value in pairs) or "all traffic"


def combinations(columns: Sequence[Labels], count: int) -> tuple[Ints, list[tuple[str, ...]]]:
    """Number the combinations of labels in `count` rows.

    Returns each row's number, and each combination's labels.
    """
    codes = numbered_together(np.zeros(count, np.int64), *(column.codes for column in columns))
    examples = np.empty(codes.max() + 1, np.int64)
    examples[codes] = np.arange(count)
    labels = [tuple(each.names[each.codes[row]] for each in columns) for row in examples.tolist()]
    return codes, labels


def descriptive_columns(rows: Scenarios, named: Collection[str] = ()) -> list[str]:
    """Return the columns that sort impressions into a few kinds.

    The `named` columns come first, and then those with the fewest values. A column of numbers
    counts only if it is named, since most are counts or amounts.
    """
    wanted = set(map(folded, named))
    ranks = {}
    for name, column in rows.columns.items():
        is_named = folded(name) in wanted
        if folded(name) in _NO_SEGMENTS or not (is_named or isinstance(column, Labels)):
            continue
        count = len(rows.labels(name).names)
        if 1 < count <= MOST_VALUES:
            ranks[name] = (not is_named, count)
    return sorted(ranks, key=ranks.__getitem__)
