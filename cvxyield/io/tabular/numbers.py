"""Numbers as people write them: decimal commas, thousands separators, percentages, currencies.

A cell that its file holds as a number is taken as it is, and never passes through text.
"""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.io.tabular.cells import TEXT, Cells, flags
from cvxyield.io.tabular.headers import CURRENCY_CODES, CURRENCY_SIGNS
from cvxyield.io.tabular.options import stating
from cvxyield.io.tabular.table import Table
from cvxyield.market.demand.money import as_written

_SPACES = r" \x{A0}\x{202F}\x{2009}'\x{2019}"
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_CURRENCY = rf"[A-Z]{{0,2}}[{CURRENCY_SIGNS}]|{CURRENCY_CODES}"
# How databases and R write an empty cell. NaN and n/a often stand for a computation that failed.
_NULLS = ("null", "\\n", "na", "none")
_DOUBTFUL = ("nan", "n/a", "#n/a", "-", "\N{EN DASH}", "\N{EM DASH}")


class Sparse(NamedTuple):
    """The numbers in a column, and the rows that have them."""

    rows: Ints
    values: Floats


def _pattern(decimal: str) -> str:
    group = "," if decimal == "." else "."
    whole = rf"\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+"
    # In India, groups before the last have two digits.
    if decimal == ".":
        whole += r"|[1-9]\d?(,\d\d)+,\d{3}"
    return rf"^[+-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


class NumberText:
    """Cells of text, ready to be read once the decimal mark is known."""

    def __init__(self, cells: Any) -> None:
        text = pc.replace_substring_regex(cells, rf"^({_CURRENCY})|({_CURRENCY})$", "")
        self.has_currency = flags(pc.not_equal(text, cells))
        text = pc.replace_substring(pc.utf8_trim(text, " \xa0\u202f"), "\u2212", "-")
        self.is_percent = flags(pc.ends_with(text, "%"))
        self.cells = cells
        self._text = pc.utf8_rtrim(text, "% \xa0\u202f")
        self.fits = {mark: self._matches(_pattern(mark)) for mark in ".,"}
        # Such as 1.234 or 1,234: three digits follow the only mark, so it may be either kind.
        self.is_ambiguous = self._matches(_AMBIGUOUS)

    def _matches(self, pattern: str) -> Bools:
        return flags(pc.match_substring_regex(self._text, pattern))

    def proves(self, mark: str) -> Bools:
        """Return which cells make sense only with this decimal mark."""
        return self.fits[mark] & ~self.fits["," if mark == "." else "."]

    def values(self, mark: str) -> Floats:
        """Return the numbers as they are written, so that 40% is 40."""
        group = "," if mark == "." else "."
        text = pc.replace_substring_regex(self._text, f"[{group}{_SPACES}]|^[+]", "")
        return np.asarray(pc.cast(pc.replace_substring(text, ",", "."), pa.float64()))

    def currencies(self) -> dict[str, int]:
        """Return each currency sign or code, with the first cell that has it."""
        places = np.flatnonzero(self.has_currency)
        signs = pc.extract_regex(self.cells.take(places), f"(?P<sign>{_CURRENCY})").field("sign")
        return {
            sign.as_py(): int(places[pc.index(signs, sign).as_py()]) for sign in pc.unique(signs)
        }


def dense(
    table: Table, columns: Sequence[int], *, required: bool = False, whole: bool = False
) -> list[Floats]:
    """Read columns of amounts, with NaN in the empty cells.

    A % in a header makes its column percentages.
    """
    in_percent = [column for column in columns if table.header and "%" in table.header[column]]
    arrays = []
    for column, (rows, values) in zip(
        columns, sparse(table, columns, in_percent, whole=whole), strict=True
    ):
        arrays.append(np.full(len(table), np.nan))
        is_narrow = table.cells[column].values.type == pa.float32() and column not in in_percent
        arrays[-1][rows] = as_written(values.astype(np.float32)) if is_narrow else values
        if required:
            table.refuse(column, np.isnan(arrays[-1]), "is empty; fill in a number")
    return arrays


def sparse(
    table: Table, columns: Sequence[int], in_percent: Container[int] = (), *, whole: bool = False
) -> list[Sparse]:
    """Read columns with one decimal mark and one currency for all.

    If the numbers are `whole`, a lone mark separates thousands.
    """
    cells = without_nulls(table, columns)
    format = table.format
    written = {
        at: column if column.numbers is None else column.where(np.isnan(column.numbers))
        for at, column in cells.items()
    }
    written = {at: column for at, column in written.items() if not column.is_numeric}
    for at, column in written.items():
        if not column.is_text and len(column):
            raise table.error(
                column.rows[0],
                at,
                f"holds {column.values.type}, not numbers; choose another column",
            )
    written = {at: column for at, column in written.items() if len(column)}
    trusts_points = format.decimal == "." or (
        format.decimal is None and table.separator != ";" and not whole
    )
    parsed = {
        at: _plain_values(column.values) if trusts_points else None
        for at, column in written.items()
    }
    if any(found is None for found in parsed.values()):
        parsed = dict(_read_with_care(table, written, in_percent, whole))
    else:
        parsed = {
            at: found / 100 if at in in_percent and found is not None else found
            for at, found in parsed.items()
        }
    result = []
    for at in columns:
        column = cells[at]
        values = parsed.pop(at, None)
        if values is None or column.numbers is not None:
            typed = _typed_values(column, at in in_percent)
            typed[np.isnan(typed)] = values
            values = typed
        if not np.isfinite(values).all():
            raise table.error(
                column.rows[np.isfinite(values).argmin()], at, "is infinite; give a finite number"
            )
        result.append(Sparse(column.rows, values))
    return result


def not_numbers(table: Table, column: int) -> Ints:
    """Return the rows whose cell is a number under neither decimal mark."""
    cells = table.cells[column]
    if cells.is_text:
        return cells.rows[~np.logical_or(*NumberText(cells.values).fits.values())]
    return cells.rows[:0]


def without_nulls(table: Table, columns: Sequence[int]) -> dict[int, Cells]:
    """Return the columns without the cells that only spell out that they are empty."""
    stated = [word.lower() for word in table.format.missing]
    cells = {}
    guessed = {}
    for at in columns:
        cells[at] = column = table.cells[at]
        if column.has_words or (stated and column.is_text):
            lowered = pc.utf8_lower(column.values)
            is_stated, is_null = (
                flags(pc.is_in(lowered, pa.array(words, TEXT))) for words in (stated, _NULLS)
            )
            cells[at] = column.where(~(is_stated | is_null))
            is_guessed = is_null & ~is_stated
            if is_guessed.any():
                guessed[column.text(int(is_guessed.argmax()))] = at
    for word, at in guessed.items():
        table.warn(
            f"{word!r}, as in column {table.title(at)}, was read as an empty cell; "
            f"if so, {stating('missing', word)}"
        )
    return cells


def _typed_values(column: Cells, is_in_percent: bool) -> Floats:
    """Return the cells that the file holds as numbers, with NaN for the cells of text.

    A number that a sheet shows as 40% is already 0.4.
    """
    if column.numbers is not None:
        values = column.numbers.copy()
    elif not len(column):
        values = np.zeros(0)
    else:
        values = np.array(column.values, dtype=np.float64)
    if is_in_percent:
        values /= 100 if column.is_percent is None else np.where(column.is_percent, 1, 100)
    return values


def _plain_values(cells: Any) -> Floats | None:
    """Read quickly a column that a program wrote. Return None if any cell needs a closer look."""
    try:
        values = np.asarray(pc.cast(cells, pa.float64()))
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None


def _read_with_care(
    table: Table, written: Mapping[int, Cells], in_percent: Container[int], whole: bool
) -> dict[int, Floats]:
    texts = {at: NumberText(column.values) for at, column in written.items()}
    mark = _decimal_mark(table, written, texts, whole)
    values = {}
    first_sign: str | None = None
    for at, text in texts.items():
        if not text.fits[mark].all():
            bad = int(text.fits[mark].argmin())
            raise table.error(written[at].rows[bad], at, _not_a_number(written[at].text(bad), mark))
        for sign, place in text.currencies().items():
            first_sign = first_sign or sign
            if first_sign != sign:
                problem = (
                    f"is in {sign}, but other cells are in {first_sign}; "
                    "convert them all to one currency"
                )
                raise table.error(written[at].rows[place], at, problem)
        values[at] = text.values(mark) / np.where(text.is_percent | (at in in_percent), 100, 1)
    return values


def _decimal_mark(
    table: Table, written: Mapping[int, Cells], texts: Mapping[int, NumberText], whole: bool
) -> str:
    """Return the decimal mark: the one known, else the one that most cells prove, else a guess."""
    if known := table.format.decimal or table.reading.decimal:
        return known
    proofs = {mark: sum(int(text.proves(mark).sum()) for text in texts.values()) for mark in ".,"}
    if any(proofs.values()):
        # If cells disagree, the rarer kind is then reported as not being numbers.
        table.reading.decimal = max(proofs, key=lambda mark: proofs[mark])
        return table.reading.decimal
    doubtful = [
        (at, int(text.is_ambiguous.argmax()))
        for at, text in texts.items()
        if text.is_ambiguous.any()
    ]
    if not doubtful:
        return "."
    at, place = doubtful[0]
    cell = written[at].text(place)
    if whole:
        return "," if "." in cell else "."
    if table.separator == "," or (table.separator != ";" and "." in cell):
        return "."
    problem = (
        f"{cell!r} may have a decimal mark or a thousands separator; "
        f"{stating('decimal', '.')}, or ','"
    )
    raise table.error(written[at].rows[place], at, problem)


def _not_a_number(cell: str, mark: str) -> str:
    if cell.lower() in _DOUBTFUL:
        return (
            f"{cell!r} is not a number; give one, or if it means an empty cell, "
            f"{stating('missing', cell)}"
        )
    if cell.startswith("="):
        return (
            f"{cell[:40]!r} is not a number; if it is a formula, "
            "open and save the file so that it is computed"
        )
    return f"{cell[:40]!r} is not a number with the decimal mark {mark!r}; correct it"
