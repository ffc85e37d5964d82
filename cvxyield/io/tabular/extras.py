"""The columns that play no role, kept as features: numbers if they hold only numbers, and otherwise labels."""

from __future__ import annotations

from collections.abc import Container

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxyield.errors import InputError
from cvxyield.io.tabular.headers import header_key
from cvxyield.io.tabular.numbers import NumberText, sparse
from cvxyield.io.tabular.table import Table
from cvxyield.market.labels import EXACT_WHOLE, Column

_LARGE, _DISTINCT = 10_000, 0.9


def extra_columns(table: Table, used: Container[int]) -> dict[str, Column]:
    renamed = {header_key(theirs): ours for ours, theirs in table.format.columns.items()}
    columns: dict[str, Column] = {}
    for at, name in enumerate(table.header or []):
        if at not in used and name and (column := _feature(table, at)) is not None:
            columns.setdefault(renamed.get(header_key(name), name), column)
    return columns


def _feature(table: Table, at: int) -> Column | None:
    cells = table.cells[at]
    if cells.values.type == pa.large_binary():
        return None
    if (numbers := _numbers(table, at)) is not None:
        return numbers
    # Text that differs in nearly every row of a large log is an identifier, which nothing can use.
    if len(table) > _LARGE and pc.count_distinct(cells.values[:_LARGE]).as_py() > _DISTINCT * _LARGE:
        return None
    try:
        return table.labels(at)
    except pa.ArrowException:
        return None


def _numbers(table: Table, at: int) -> Column | None:
    """None unless every cell is a number. Long ids are labels, since as numbers they would merge."""
    cells = table.cells[at]
    if cells.is_text:
        suspects = cells.values if cells.has_words else cells.values[:200]
        for part in suspects[:200], suspects:
            if not np.logical_or(*NumberText(part).fits.values()).all():
                return None
    try:
        ((rows, values),) = sparse(table, [at], [at] * ("%" in table.title(at)))
    except InputError:
        return None
    is_float = pa.types.is_floating(cells.values.type)
    if not is_float and np.abs(values).max(initial=0) >= EXACT_WHOLE and not cells.matching("[e.,]").any():
        return None
    numbers = np.full(len(table), np.nan)
    numbers[rows] = values
    return numbers
