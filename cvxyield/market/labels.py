"""Columns of impressions, as numbers or as labels, and the one spelling of a label or a header."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, unknown

# Above this, floats no longer tell neighbouring whole numbers apart.
EXACT_WHOLE = 2**53


class Labels(NamedTuple):
    """A text column: row `m` has the label `names[codes[m]]`."""

    codes: Ints
    names: tuple[str, ...]


Column = Floats | Labels


def label(value: object) -> str:
    """The one spelling of a segment value, so that 1, 1.0, True and "1" name the same segment."""
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.number):
        return f"{float(value):.17g}" if float(value).is_integer() else repr(float(value))
    return str(value).strip()


def as_column(values: Any) -> Column:
    if isinstance(values, Labels):
        return values
    array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f"a column needs one value per scenario, not the shape {array.shape}")
    if (
        array.dtype.kind in "iu"
        and max(int(array.max(initial=0)), -int(array.min(initial=0))) >= EXACT_WHOLE
    ):
        return _labelled(array)
    return array.astype(np.float64) if array.dtype.kind in "biuf" else _labelled(array.astype(str))


def _labelled(values: Any) -> Labels:
    distinct, codes = np.unique(values, return_inverse=True)
    return Labels(codes.astype(np.int32), tuple(label(value) for value in distinct))


def column_labels(column: Column) -> Labels:
    return column if isinstance(column, Labels) else _labelled(column)


def column_cells(column: Column) -> list[Any]:
    return (
        [column.names[code] for code in column.codes.tolist()]
        if isinstance(column, Labels)
        else column.tolist()
    )


def column_rows(column: Column, rows: Any) -> Column:
    return Labels(column.codes[rows], column.names) if isinstance(column, Labels) else column[rows]


def joined_columns(parts: Sequence[Column]) -> Column:
    if not any(isinstance(part, Labels) for part in parts):
        return np.concatenate([np.asarray(part) for part in parts])
    codes: dict[str, int] = {}
    pieces = [
        np.array([codes.setdefault(name, len(codes)) for name in labels.names], np.int32)[
            labels.codes
        ]
        for labels in map(column_labels, parts)
    ]
    return Labels(np.concatenate(pieces), tuple(codes))


def matching_column(columns: Collection[str], name: str) -> str | None:
    """The one with this name, spelt exactly or else in any case and spacing."""
    if name in columns:
        return name
    wanted = folded(name)
    return next((known for known in columns if folded(str(known)) == wanted), None)


def find_column(columns: Collection[str], name: str) -> str:
    if (known := matching_column(columns, name)) is None:
        raise InputError(unknown("column", name, columns))
    return known


def folded(name: str) -> str:
    """A header reduced to what matters: no case, spaces, underscores, hyphens or dots."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).translate(
        {ord(mark): None for mark in "_-."}
    )
