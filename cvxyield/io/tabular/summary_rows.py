"""Rows that are not data: totals and subtotals wherever they stand, and headers that repeat."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError
from cvxyield.io.tabular.cells import flags
from cvxyield.io.tabular.headers import header_key, is_data
from cvxyield.io.tabular.numbers import dense, not_numbers
from cvxyield.io.tabular.options import stating
from cvxyield.io.tabular.table import Table

# A label that can only be a total, one that could be a name too, and one that has a total among
# other words.
SURE = "sure"
PLAIN = "plain"
LOOSE = "loose"
_FORMS = {
    SURE: r"(grand|overall|report) totals?\b.*|(.*\W)?(sub|sous)\W?totals?\b.*|total "
    r"g[eé]n[eé]ral|total geral"
    r"|zwischensumme.*|gesamt(summe|ergebnis)\W*",
    PLAIN: r"(totals?|totaal|totale|sum|summe|gesamt)(\s*\(.*\))?\W*",
    LOOSE: r"(?:totals?|summe)(?: for | of |\W+)(.+)|(.+?)\W+(?:totals?|ergebnis)\W*",
}
_HINT = "total|totaal|sum|gesamt|ergebnis"
_PLACEHOLDER = re.compile(r"\W*|\(?all\)?|n/?a", re.IGNORECASE)
# A log with more rows of one such label than this must show that they add up.
_FEW = 20
# How far a total may be from the sum of its rows, as a part of the total.
_ROUNDED = 0.02
_EXACT = 1e-6


class _Mark(NamedTuple):
    """The rows of a column with one label that looks like a total.

    `subject` is the rest of a loose label.
    """

    column: int
    text: str
    rows: Ints
    form: str
    subject: str


def total_form(text: str) -> tuple[str, str] | None:
    """Return the form and the subject of a label that looks like a total, or else None."""
    for form, pattern in _FORMS.items():
        if match := re.fullmatch(pattern, text.strip(), re.IGNORECASE):
            subject = (match[1] or match[2]) if form == LOOSE else ""
            return form, subject
    return None


def without_repeated_headers(table: Table) -> Table:
    """Drop the rows that repeat the header, which are left where files were joined.

    A short header of numbers, such as 1,2, could as well be data, so rows like it stay.
    """
    if not table.header or (
        len(table.header) <= 3 and all(name.isdigit() for name in table.header)
    ):
        return table
    rows = None
    for name, cells in zip(table.header, table.cells, strict=True):
        if name and (rows is None or len(rows)):
            if cells.is_text:
                same = cells.rows[flags(pc.equal(cells.values, name))]
            else:
                same = cells.rows[:0]
            rows = same if rows is None else np.intersect1d(rows, same)
    if rows is None:
        return table
    return table.without(table.marked(rows), "repeating the header")


def _marks(table: Table, names: Container[str]) -> Iterator[_Mark]:
    if table.format.total_rows == "keep":
        return
    for column, cells in enumerate(table.cells):
        if cells.has_words:
            hinted = cells.where(cells.matching(_HINT))
            codes, texts = hinted.coded()
            for code, text in enumerate(texts):
                if (form := total_form(text)) and header_key(text) not in names:
                    yield _Mark(column, text, hinted.rows[codes == code], *form)


def without_totals(table: Table, names: Container[str] = ()) -> Table:
    """Drop the rows of totals from a log, whose totals may be sums or averages.

    A label whose key is among `names` is not a total.
    """
    if not (marks := list(_marks(table, names))):
        return table
    every = np.concatenate([mark.rows for mark in marks])
    drop = table.marked([])
    closing = np.flatnonzero(~table.empty_rows())[-1:]
    for mark in marks:
        cells = table.cells[mark.column]
        others = cells.where(~table.marked(every)[cells.rows])
        is_among_numbers = len(others) > 0 and is_data(
            [others.text(at) for at in range(min(len(others), 50))]
        )
        is_plain = mark.form == PLAIN
        where = f"{table.row_word} {table.lines[mark.rows[0]]}"
        if mark.form == SURE or is_among_numbers or (is_plain and list(mark.rows) == list(closing)):
            drop[mark.rows] = True
        elif is_plain or pc.any(pc.equal(others.values, mark.subject)).as_py():
            is_stated = table.format.total_rows == "skip"
            is_total = is_stated or len(mark.rows) <= _FEW or _any_adds_up(table, mark.rows, every)
            drop[mark.rows] = is_total
            if not is_stated:
                table.warn(
                    f"{len(mark.rows):,} rows with {mark.text!r}, from {where}, were read as "
                    f"{'totals' if is_total else 'data'}; "
                    f"{stating('total_rows', 'keep')}, or 'skip'"
                )
    return table.without(drop, "of totals")


def _any_adds_up(table: Table, rows: Ints, marked: Ints) -> bool:
    for column in range(len(table.cells)):
        with suppress(InputError):
            sums = _Sums(dense(table, [column])[0], marked)
            if all(sums.rows_summed(row, _EXACT) for row in rows[:_FEW]):
                return True
    return False


class _Sums:
    """The sums of a column's rows between the `marked` ones."""

    def __init__(self, amounts: Floats, marked: Ints) -> None:
        counted = np.ones(len(amounts), dtype=bool)
        counted[marked] = False
        self._amounts = amounts
        self._ends = np.r_[0, marked, len(amounts)]
        self._before = np.r_[0, np.cumsum(np.nan_to_num(amounts) * counted)]
        self._counts = np.r_[0, np.cumsum(counted)]

    def rows_summed(self, row: int, tolerance: float) -> int:
        """Return how many rows add up to this row, or 0 if none do.

        The rows are a run just above it, a run just below it, or all the rows.
        """
        sums, counts = (
            np.r_[np.abs(x[self._ends] - x[row]), x[-1]] for x in (self._before, self._counts)
        )
        amount = self._amounts[row]
        adds_up = np.abs(sums - amount) <= tolerance * abs(amount)
        return int(counts[adds_up].max(initial=0))


def without_listed_totals(table: Table, name: int, amount: int, *, whole: bool) -> Table:
    """Drop the rows of totals from a list of contracts.

    A contract may really be named Total Energies, so a doubtful row must add up to be dropped.
    """
    codes, labels = table.labels(name)
    unnamed = {row for row in range(len(table)) if _PLACEHOLDER.fullmatch(labels[codes[row]])}
    found = sorted(_marks(table, ()), key=lambda mark: (mark.column == name, mark.form == SURE))
    # An advertiser may be called Total too, but then its line has a name, and is rarely the last.
    marks = {
        int(row): mark
        for mark in found
        for row in mark.rows
        if mark.column == name or mark.form == SURE or row in unnamed or row == len(table) - 1
    }
    if table.format.total_rows == "keep" or not (marks or unnamed):
        return table
    amounts = _amounts(
        table, amount, [row for row, mark in marks.items() if mark.form != LOOSE], whole
    )
    texts = {text for cells in table.cells if cells.is_text for text in cells.coded()[1]}
    # A contract with such a name is itself among the rows that a total sums.
    sums = [
        _Sums(amounts, np.array(sorted(rows), np.int64))
        for rows in _ever_fewer({*marks, *unnamed}, marks)
    ]
    drop = table.marked([])
    for row in sorted({*marks, *unnamed}):
        mark = marks.get(row)
        is_exact = (
            mark is None or mark.form == LOOSE or (mark.column != name and row not in unnamed)
        )
        summed = max(each.rows_summed(row, _EXACT if is_exact else _ROUNDED) for each in sums)
        if mark is None or (mark.column != name and mark.form != SURE):
            drop[row] = summed > 1 or (mark is not None and row in unnamed)
        else:
            drop[row] = _is_listed_total(
                table, row, amount, mark, summed, np.isnan(amounts[row]), mark.subject in texts
            )
    return table.without(drop, "of totals")


def _ever_fewer(rows: set[int], marks: dict[int, _Mark]) -> Iterator[set[int]]:
    yield rows
    yield {row for row in rows if row not in marks or marks[row].form != LOOSE}
    yield {row for row in rows if row not in marks or marks[row].form == SURE or row == max(rows)}


def _amounts(table: Table, column: int, totals: list[int], whole: bool) -> Floats:
    """Read a column of amounts, with NaN for the cells that are not numbers.

    A total may hold a formula that was never computed, or a dash, and a line's goal may be a word.
    """
    with suppress(InputError):
        return dense(table, [column], whole=whole)[0]
    readable = replace(table, cells=list(table.cells))
    readable.clear(column, table.marked(totals) | table.marked(not_numbers(table, column)))
    return dense(readable, [column], whole=whole)[0]


def _is_listed_total(
    table: Table,
    row: int,
    column: int,
    mark: _Mark,
    summed: int,
    is_empty: bool,
    names_a_group: bool,
) -> bool:
    if table.format.total_rows == "skip":
        return mark.form != LOOSE or summed > 0
    choice = f"{stating('total_rows', 'skip')} if it is a total, or 'keep' if it is a contract"
    if mark.form == LOOSE:
        if summed > 1 and not names_a_group and not mark.text.startswith(mark.subject):
            raise table.error(
                row, column, f"{mark.text!r} is the sum of the {summed} rows beside it; {choice}"
            )
        return summed > (not names_a_group)
    if not (summed or is_empty):
        if row == len(table) - 1:
            raise table.error(
                row, column, f"the closing total is not the sum of the rows above; {choice}"
            )
        reading = "a total" if mark.form == SURE else "a contract"
        table.warn(
            f"{mark.text!r}, {table.row_word} {table.lines[row]}, is not a sum, "
            f"and was read as {reading}"
        )
    return bool(summed or is_empty or mark.form == SURE)
