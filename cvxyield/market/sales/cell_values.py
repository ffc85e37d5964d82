"""What a rule sees in the cells of a column: texts, numbers, versions and paths."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.market.labels import EXACT_WHOLE, Column, Labels, is_about_versions, loose
from cvxyield.market.traffic.sparse import number_tuples

NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?"
VERSION = r"v?\d+(?:\.\d+){0,3}"
BETWEEN_LEVELS = re.compile(r"[»>/]")
_SEPARATORS = re.compile(r"[|,;]")
# As JSON, Python and PostgreSQL print a list.
_BRACKETED = re.compile(r"\[.*\]|\{.*\}", re.DOTALL)
_ITEMS = re.compile(r"\"([^\"]*)\"|'([^']*)'|([^\s,][^,]*)")
# Each part of a version is a digit in this base, so that 17.10 comes after 17.9.
_VERSION_BASE = 10_000
# Whole numbers below this are their own codes.
_FEW = 500


class CellValues(NamedTuple):
    """The distinct cells of a column. Each is a value, and so is each item of one that is a list.

    The first `cells` values are the whole cells. `owners` has the cell of each later value. A
    number or a version is NaN where the value is none. A column of numbers has nothing else.
    """

    cells: int
    numbers: Floats
    owners: Ints = np.zeros(0, np.int64)
    texts: np.ndarray | None = None
    paths: np.ndarray | None = None
    versions: Floats | None = None

    @classmethod
    def of_numbers(cls, numbers: Floats) -> CellValues:
        return cls(len(numbers), numbers)

    @classmethod
    def of_labels(cls, labels: Sequence[str], column: str) -> CellValues:
        lists = [items(label) for label in labels]
        values = [*labels, *(item for each in lists for item in each)]
        owners = np.repeat(np.arange(len(labels)), [len(each) for each in lists])
        # Elsewhere 17.4 is a decimal, and only 17.4.1 is a version.
        least_dots = 0 if is_about_versions(column) else 2
        versions = np.array(
            [version(value) if value.count(".") >= least_dots else math.nan for value in values]
        )
        numbers = np.where(np.isnan(versions), [number(value) for value in values], np.nan)
        texts = np.array([loose(value) for value in values], dtype=str)
        paths = np.array([path(value) for value in values], dtype=str)
        return cls(len(labels), numbers, owners, texts, paths, versions)

    @classmethod
    def of(cls, cells: Column, column: str) -> tuple[CellValues, Ints]:
        """Return the distinct cells of a column, and each row's place among them.

        Between small whole numbers there may be values that no row has.
        """
        if isinstance(cells, Labels):
            return cls.of_labels(cells.names, column), cells.codes
        if cells.min() >= 0 and cells.max() < _FEW:
            whole = cells.astype(np.int32)
            if (whole == cells).all():
                return cls.of_numbers(np.arange(whole.max() + 1.0)), whole
        codes = number_tuples(np.ascontiguousarray(cells).view(np.int32).reshape(-1, 2))
        numbers = np.empty(codes.max() + 1)
        numbers[codes] = cells
        return cls.of_numbers(numbers), codes

    def by_cell(self, is_found: Bools) -> Bools:
        """Return, by cell, whether any of the cell's values is found."""
        has_one = is_found[: self.cells].copy()
        has_one[self.owners[is_found[self.cells :]]] = True
        return has_one

    @property
    def has_order(self) -> Bools:
        """Return, by value, whether a range can hold for the value."""
        has_version = False if self.versions is None else ~np.isnan(self.versions)
        return ~np.isnan(self.numbers) | has_version


def items(cell: str) -> list[str]:
    """Return the values of a cell that is a list, such as `11|22`, `news,sport` or `["a", "b"]`."""
    if _BRACKETED.fullmatch(cell):
        return ["".join(groups).strip() for groups in _ITEMS.findall(cell[1:-1])]
    pieces = _SEPARATORS.split(cell)
    if len(pieces) > 1:
        return [piece.strip() for piece in pieces if piece.strip()]
    return []


def may_be_one_name(cell: str) -> bool:
    """Say whether a list could be prose, as "Paris, Texas" is. Programs write no spaces."""
    return not _BRACKETED.fullmatch(cell) and bool(re.search(r"[|,;]\s", cell))


def path(text: str) -> str:
    """Write each level followed by a slash, so that a path begins with the paths above it."""
    return "".join(f"{level}/" for level in BETWEEN_LEVELS.split(loose(text)) if level)


def number(text: str) -> float:
    """Read a number. Return NaN for other text, and for an id too long to compare as a number."""
    if re.fullmatch(NUMBER, text, re.IGNORECASE):
        return float(text) if abs(float(text)) < EXACT_WHOLE else math.nan
    return {"true": 1, "false": 0}.get(text.casefold(), math.nan)


def version(text: str) -> float:
    """Return a number that puts versions in their order, or NaN for any other text."""
    if not re.fullmatch(VERSION, text, re.IGNORECASE):
        return math.nan
    parts = [float(part) for part in text.lstrip("vV").split(".")]
    if max(parts[1:], default=0) >= _VERSION_BASE or parts[0] >= EXACT_WHOLE:
        return math.nan
    return sum(part / _VERSION_BASE**place for place, part in enumerate(parts))
