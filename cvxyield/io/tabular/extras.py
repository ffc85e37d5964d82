"""The columns that play no role, kept as features.

A column is numbers if it holds only numbers, and otherwise labels.
"""

from __future__ import annotations

import re
from collections.abc import Container, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.io.tabular.headers import header_key
from cvxyield.io.tabular.numbers import NumberText, sparse
from cvxyield.io.tabular.table import Table
from cvxyield.market.labels import EXACT_WHOLE, Column, is_about_versions

# In a log of more rows than this, a column is an identifier if this part of its cells differ.
_LARGE = 10_000
_DISTINCT = 0.9
# Under such a header, 11,22 is two values and no decimal. "Bid" and "paid" are no ids.
_OF_LISTS = re.compile(
    r"((?<!b)(?<!pa)ids?|segments?|keywords?|tags?|audiences?|categor(y|ies)|topics?)$"
)


def extra_columns(
    table: Table, used: Container[int], named: Iterable[str] = ()
) -> dict[str, Column]:
    """Return the columns that are not `used`, by name.

    A column that the model has `named`, or that the user has mapped, is kept whatever it holds.
    """
    renamed = {header_key(theirs): ours for ours, theirs in table.format.columns.items()}
    wanted = {*map(header_key, named), *renamed}
    columns = dict[str, Column]()
    for at, name in enumerate(table.header or []):
        if at in used or not name:
            continue
        column = _feature(table, at, header_key(name) in wanted)
        if column is not None:
            columns.setdefault(renamed.get(header_key(name), name), column)
    return columns


def _is_identifier(cells: Any) -> bool:
    """Say whether the cells differ in nearly every row of a large log.

    The first rows settle it quickly for most columns.
    """
    parts = cells[:_LARGE], cells[: 100 * _LARGE]
    return len(cells) > _LARGE and all(
        pc.count_distinct(part).as_py() > _DISTINCT * len(part) for part in parts
    )


def _feature(table: Table, at: int, is_wanted: bool) -> Column | None:
    cells = table.cells[at]
    if cells.values.type == pa.large_binary() and not is_wanted:
        return None
    if cells.values.type != pa.large_binary() and (numbers := _numbers(table, at)) is not None:
        return numbers
    if not is_wanted and _is_identifier(cells.values):
        table.reading.remarks.append(f"{table.title(at)} left out as an identifier")
        return None
    try:
        return table.labels(at)
    except pa.ArrowException:
        return None


def _numbers(table: Table, at: int) -> Column | None:
    """Return a column as numbers, or None unless every cell is a number.

    Long ids are labels, since as numbers they would merge.
    """
    cells = table.cells[at]
    if _is_said_to_be_text(table, at):
        return None
    if cells.is_text:
        suspects = cells.values if cells.has_words else cells.values[:200]
        for part in suspects[:200], suspects:
            if not np.logical_or(*NumberText(part).fits.values()).all():
                return None
    try:
        ((rows, values),) = sparse(table, [at], [at] if "%" in table.title(at) else [])
    except InputError:
        return None
    is_float = pa.types.is_floating(cells.values.type)
    if (
        not is_float
        and np.abs(values).max(initial=0) >= EXACT_WHOLE
        and not cells.matching("[e.,]").any()
    ):
        return None
    if cells.is_text and _would_merge(cells.values[:_LARGE], values[:_LARGE]):
        return None
    numbers = np.full(len(table), np.nan)
    numbers[rows] = values
    return numbers


def _is_said_to_be_text(table: Table, at: int) -> bool:
    """Say whether the header shows that cells which look like decimals are versions or lists."""
    cells = table.cells[at]
    header = (table.header or [])[at]
    if is_about_versions(header) and cells.matching(r"\.").any():
        return True
    return bool(_OF_LISTS.search(header_key(header)) and cells.matching(",").any())


def _would_merge(texts: Any, numbers: Floats) -> bool:
    """Say whether one number stands for two codes, such as 4.1 and 4.10, or 7 and 007."""
    if len(texts) != len(numbers):
        return False
    spellings: dict[float, set[str]] = {}
    for text, number in zip(texts.to_pylist(), numbers.tolist(), strict=True):
        if re.fullmatch(r"\d+|\d+\.[1-9]\d*", text):
            spellings.setdefault(number, set()).add(text)
    return any(len(each) > 1 for each in spellings.values())
