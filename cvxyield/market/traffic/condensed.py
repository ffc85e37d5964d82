"""Rows that nothing in a study can tell apart, held once.

A report's forecast has a copy of each row for every hour and every week of the log. A study that
solves it hundreds of times needs only one row for each segment and day, and gets the same optimum.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.market.labels import Labels, folded
from cvxyield.market.sales.sponsors import LOT, LOT_END
from cvxyield.market.times import DAY, HOUR
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.segments import descriptive_columns
from cvxyield.market.traffic.sparse import number_runs, number_tuples


def condensed(rows: Scenarios, read: Collection[str], cuts: Floats) -> Scenarios:
    """Merge like rows, keeping only the columns that describe the rows or are `read`.

    No merged row spans one of the times in `cuts`, or a midnight. If few rows are alike, all stay.
    """
    wanted = {*map(folded, read), folded(LOT), folded(LOT_END), "quality"}
    described = descriptive_columns(rows)
    columns = {
        name: column
        for name, column in rows.columns.items()
        if name in described or folded(name) in wanted
    }
    keys: list[Any] = [rows.patterns.codes]
    if rows.qualities.any():
        keys.append(number_runs(rows.starts, rows.qualities))
    if rows.times is not None:
        keys.append(rows.times // (HOUR if "hour" in wanted else DAY))
        keys.append(np.sort(cuts).searchsorted(rows.times, "right"))
    for column in columns.values():
        if isinstance(column, Labels):
            keys.append(column.codes)
        else:
            keys.extend(_halves(column))
    kinds = number_tuples(np.column_stack([np.asarray(key, np.int32) for key in keys]))
    if 2 * kinds.max() > len(rows):
        return rows
    examples = np.empty(kinds.max() + 1, np.int64)
    examples[kinds] = np.arange(len(rows))
    weights = np.bincount(kinds, rows.weights).astype(float)
    merged = replace(rows, columns=columns).take(examples, weights)
    return replace(merged, volume=rows.impressions, origins=None, are_keys_whole=False)


def _halves(numbers: Floats) -> Ints:
    """Return the two 32-bit words of each number's bits."""
    return np.ascontiguousarray(numbers, float).view(np.int32).reshape(-1, 2).T
