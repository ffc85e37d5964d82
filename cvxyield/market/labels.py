"""Columns of impressions, as numbers or as labels, and the one spelling of a label or a header."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence, Set
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, unknown

# Above this, floats no longer tell neighbouring whole numbers apart.
EXACT_WHOLE = 2**53
_LISTS = (list, tuple, set, frozenset, np.ndarray)
_PLAIN_SPACES = dict.fromkeys([0xA0, 0x2007, 0x202F], " ")
_VERSION_WORDS = re.compile(r"version|(?<![a-z])(?:osv?|ver|sdk|release|build)(?![a-z])")
_T = TypeVar("_T")


class Labels(NamedTuple):
    """A text column: row `m` has the label `names[codes[m]]`."""

    codes: Ints
    names: tuple[str, ...]


Column = Floats | Labels


def label(value: object) -> str:
    """Return the one spelling of a segment's value, so that 1, 1.0, True and "1" are alike.

    A list is its items with bars between them, and a no-break space is a space.
    """
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.number):
        if float(value).is_integer():
            return f"{float(value):.17g}"
        return repr(float(value))
    if isinstance(value, _LISTS) and np.iterable(value):
        items = [label(item) for item in value]
        return "|".join(sorted(items) if isinstance(value, Set) else items)
    text = str(value).strip()
    return text if text.isascii() else text.translate(_PLAIN_SPACES)


def loose(text: str) -> str:
    """Reduce a value to what two files must agree on: no case and no spaces."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


class ByLabel(Generic[_T]):
    """Finds a label as it is spelt, or else in any case and spacing."""

    def __init__(self, known: Mapping[str, _T]) -> None:
        self._exact = known
        self._loose = {loose(name): known[name] for name in reversed(list(known))}

    def get(self, name: str, default: _T) -> _T:
        if name in self._exact:
            return self._exact[name]
        return self._loose.get(loose(name), default)


def merged_labels(codes: Ints, names: Sequence[str]) -> Labels:
    """Return labels with one code for each name, merging the codes of names that repeat."""
    places: dict[str, int] = {}
    merged = np.array([places.setdefault(name, len(places)) for name in names], np.int32)
    return Labels(codes if len(places) == len(names) else merged[codes], tuple(places))


def as_column(values: Any) -> Column:
    if isinstance(values, Labels):
        return values
    array = np.asarray(values)
    if array.dtype == object and array.ndim == 1:
        array = np.array([label(cell) if isinstance(cell, _LISTS) else str(cell) for cell in array])
    if array.ndim != 1:
        raise InputError(f"a column needs one value per scenario, not the shape {array.shape}")
    if (
        array.dtype.kind in "iu"
        and max(int(array.max(initial=0)), -int(array.min(initial=0))) >= EXACT_WHOLE
    ):
        return _labelled(array)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    return _labelled(array.astype(str))


def _labelled(values: Any) -> Labels:
    distinct, codes = np.unique(values, return_inverse=True)
    return merged_labels(codes.astype(np.int32), [label(value) for value in distinct])


def column_labels(column: Column) -> Labels:
    return column if isinstance(column, Labels) else _labelled(column)


def column_cells(column: Column) -> list[Any]:
    if isinstance(column, Labels):
        return [column.names[code] for code in column.codes.tolist()]
    return column.tolist()


def column_rows(column: Column, rows: Any) -> Column:
    if isinstance(column, Labels):
        return Labels(column.codes[rows], column.names)
    return column[rows]


def joined_columns(parts: Sequence[Column]) -> Column:
    if not any(isinstance(part, Labels) for part in parts):
        return np.concatenate([np.asarray(part) for part in parts])
    codes: dict[str, int] = {}
    pieces = []
    for labels in map(column_labels, parts):
        recoded = np.array([codes.setdefault(name, len(codes)) for name in labels.names], np.int32)
        pieces.append(recoded[labels.codes])
    return Labels(np.concatenate(pieces), tuple(codes))


def matching_column(columns: Collection[str], name: str) -> str | None:
    """Return the column with this name, spelt exactly or else in any case and spacing."""
    if name in columns:
        return name
    wanted = folded(name)
    return next((known for known in columns if folded(str(known)) == wanted), None)


def find_column(columns: Collection[str], name: str) -> str:
    if (known := matching_column(columns, name)) is None:
        raise InputError(unknown("column", name, columns))
    return known


def folded(name: str) -> str:
    """Reduce a header to what matters: no case, spaces, underscores, hyphens or dots."""
    return loose(name).translate({ord(mark): None for mark in "_-."})


def is_about_versions(column: str) -> bool:
    """Say whether the header implies that 4.10 comes after 4.9. "Conversions" does not."""
    return bool(_VERSION_WORDS.search(column.casefold().replace("conversion", "")))
