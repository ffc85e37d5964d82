"""A table in memory, whatever file it came from. Its errors name the file, the row and the column."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import InputError, unknown
from cvxyield.io.tabular.numbers import NumberText, plain_values
from cvxyield.market.scenarios import Column, Labels, folded, label

_TOTAL = re.compile(r"(grand |overall )?(totals?|sum|summe|gesamt(summe)?)\s*:?", re.IGNORECASE)
_MISSING = ("nan", "na", "n/a", "#n/a", "null", "none")


class Sparse(NamedTuple):
    """The numbers in a column, and the rows that have them."""

    rows: Ints
    values: Floats


@dataclass(frozen=True)
class TableFormat:
    """What a file does not say about itself. `columns` maps our names to the file's headers."""

    columns: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    empty_rows: str | None = None


def header_key(name: str) -> str:
    return folded(name.replace("(%)", "").replace("[%]", "").replace("%", ""))


@dataclass(eq=False)
class Table:
    """`cells` are Arrow columns of numbers or of trimmed text, null where empty.

    `lines` has each row's number in the file, and `blank` marks the rows that were an empty line.
    `header` is None for a table without one. `separator` hints at the decimal mark.
    """

    source: str
    header: list[str] | None
    cells: list[Any]
    lines: Ints
    blank: Bools
    format: TableFormat
    separator: str | None = None
    row_word: str = "row"
    # Text files and sheets are edited by hand, so their empty rows may be padding.
    hand_made: bool = False
    total_row: Table | None = None
    _decimal: str | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def filtered(self, keep: Bools) -> Table:
        if keep.all():
            return self
        cells = [column.filter(pa.array(keep)) for column in self.cells]
        return replace(self, cells=cells, lines=self.lines[keep], blank=self.blank[keep])

    def filled(self, column: int) -> Bools:
        return np.asarray(pc.is_valid(self.cells[column]))

    def empty_rows(self) -> Bools:
        empty = np.ones(len(self), dtype=bool)
        for column in range(len(self.cells)):
            empty &= ~self.filled(column)
        return empty

    def without_empty_rows(self) -> Table:
        table = self.filtered(~self.empty_rows())
        if not len(table):
            raise InputError(f"{self.source}: has no rows of data below its header; check the export")
        return table

    def without_furniture(self, names: Container[str]) -> Table:
        """Drop a closing total, and headers that repeat where files were joined. Expected `names` are no total."""
        keep, used, total = np.ones(len(self), dtype=bool), np.flatnonzero(~self.empty_rows()), None
        if len(used):
            texts = [cell for column in self.cells if isinstance(cell := column[used[-1]].as_py(), str)]
            words = [text for text in texts if text[0].isalpha() and header_key(text) not in names]
            if any(_TOTAL.fullmatch(word) for word in (words if len(words) <= 2 else words[:1])):
                total, keep[used[-1] :] = self.filtered(np.arange(len(self)) == used[-1]), False
        # A short header of numbers, such as 1,2, could as well be a row of data.
        if self.header and (len(self.header) > 3 or not all(name.isdigit() for name in self.header)):
            repeated = keep.copy()
            for name, column in zip(self.header, self.cells, strict=True):
                if repeated.any() and name:
                    repeated &= _is_text(column) and np.asarray(pc.fill_null(pc.equal(column, name), False))
            keep &= ~repeated
        table = self.filtered(keep)
        table.total_row = total
        return table

    def find(self, role: str, aliases: Iterable[str] = ()) -> int | None:
        """The column that the format maps to `role`, or else the one with its name or an alias."""
        header, mapped = self.header or [], self.format.columns.get(role)
        for name in [mapped] if mapped else [role, *aliases]:
            found = [at for at, known in enumerate(header) if known == name]
            found = found or [at for at, known in enumerate(header) if header_key(known) == header_key(name) != ""]
            if len(found) > 1:
                raise InputError(
                    f"{self.source}: {len(found)} columns are named {name!r}; rename or remove all but one"
                )
            if found:
                return found[0]
        if mapped:
            raise InputError(f"{self.source}: {unknown('column', mapped, header)}")
        return None

    def require(self, role: str, aliases: Iterable[str] = ()) -> int:
        if (column := self.find(role, aliases)) is None:
            raise self.lacks(repr(role))
        return column

    def lacks(self, what: str) -> InputError:
        header = self.header or []
        listed = ", ".join(map(repr, header[:12])) + (", ..." if len(header) > 12 else "") or "none"
        return InputError(
            f"{self.source}: no column for {what} (its headers: {listed}); "
            "rename a column, or map it with `columns` in the model"
        )

    def error(self, row: int, column: int, problem: str) -> InputError:
        name = repr(self.header[column]) if self.header else column + 1
        return InputError(f"{self.source}, {self.row_word} {self.lines[row]}, column {name}: {problem}")

    def labels(self, column: int, *, required: bool = False) -> Labels:
        if required and not (filled := self.filled(column)).all():
            raise self.error(int(filled.argmin()), column, "is empty; fill it in")
        coded = pc.dictionary_encode(self.cells[column], null_encoding="encode")
        names = tuple("" if name is None else label(name) for name in coded.dictionary.to_pylist())
        return Labels(np.array(coded.indices, dtype=np.int32), names)

    def groups(self, columns: Sequence[int]) -> tuple[Ints, Ints]:
        """Number the distinct keys in `columns` by first appearance. Returns each row's, and each one's first row."""
        groups = np.zeros(len(self), np.int64)
        for column in columns:
            if not (filled := self.filled(column)).all():
                raise self.error(int(filled.argmin()), column, "is empty, but it identifies the row; fill it in")
            coded = pc.dictionary_encode(self.cells[column])
            joined = groups * len(coded.dictionary) + np.asarray(coded.indices)
            groups = np.asarray(pc.dictionary_encode(pa.array(joined)).indices).astype(np.int64)
        return groups, np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))

    def dense(self, columns: Sequence[int], *, required: bool = False, whole: bool = False) -> list[Floats]:
        """Like `numbers`, with NaN in the empty cells."""
        arrays = []
        for column, (rows, values) in zip(columns, self.numbers(columns, whole=whole), strict=True):
            arrays.append(np.full(len(self), np.nan))
            arrays[-1][rows] = values
            if required and len(rows) < len(self):
                raise self.error(int(np.isnan(arrays[-1]).argmax()), column, "is empty; fill in a number")
        return arrays

    def numbers(self, columns: Sequence[int], *, whole: bool = False, percent_headers: bool = True) -> list[Sparse]:
        """Read columns with one decimal mark for all. In `whole` columns a lone mark separates thousands."""
        rows = {column: np.flatnonzero(self.filled(column)) for column in columns}
        cells = {column: self.cells[column].drop_null() for column in columns}
        in_percent = {column for column in columns if percent_headers and self.header and "%" in self.header[column]}
        trusts_points = self.format.decimal == "." or (
            self.format.decimal is None and self.separator != ";" and not whole
        )
        values = {c: plain_values(cells[c]) if trusts_points or not _is_text(cells[c]) else None for c in columns}
        if any(found is None for found in values.values()):
            texts = {column: NumberText(cells[column]) for column in columns if _is_text(cells[column])}
            mark = self._decimal_mark(texts, rows, whole)
            for column, text in texts.items():
                if not text.fits[mark].all():
                    at = int(text.fits[mark].argmin())
                    raise self.error(rows[column][at], column, _not_a_number(cells[column][at].as_py(), mark))
                values[column] = text.values(mark)
                if column in in_percent:
                    values[column] = np.where(text.is_percent, 100, 1) * text.values(mark)
        result = []
        for column in columns:
            found = values[column]
            found = np.asarray(pc.cast(cells[column], pa.float64(), safe=False)) if found is None else found
            if not np.isfinite(found).all():
                raise self.error(rows[column][np.isfinite(found).argmin()], column, "is infinite; give a finite number")
            result.append(Sparse(rows[column], found / 100 if column in in_percent else found))
        return result

    def _decimal_mark(self, texts: Mapping[int, NumberText], rows: Mapping[int, Ints], whole: bool) -> str:
        if known := self.format.decimal or self._decimal:
            return known
        proofs = {mark: sum(int(text.proves(mark).sum()) for text in texts.values()) for mark in ".,"}
        if any(proofs.values()):
            # If cells disagree, the rarer kind is then reported as not being numbers.
            self._decimal = max(proofs, key=lambda mark: proofs[mark])
            return self._decimal
        doubtful = [
            (column, int(text.is_ambiguous.argmax())) for column, text in texts.items() if text.is_ambiguous.any()
        ]
        if not doubtful:
            return "."
        column, row = doubtful[0][0], rows[doubtful[0][0]][doubtful[0][1]]
        cell = self.cells[column][row].as_py()
        if whole:
            return "," if "." in cell else "."
        if self.separator == "," or (self.separator != ";" and "." in cell):
            return "."
        raise self.error(
            row,
            column,
            f'{cell!r} may have a decimal mark or a thousands separator; state decimal = "." or "," for this table',
        )

    def extra_columns(self, used: Iterable[int], rows: Ints | None = None) -> dict[str, Column]:
        """Every other named column, as numbers if it holds only numbers, else as labels."""
        taken, renamed = set(used), {header_key(theirs): ours for ours, theirs in self.format.columns.items()}
        columns: dict[str, Column] = {}
        for at, name in enumerate(self.header or []):
            if at not in taken and name and (column := self._extra(at)) is not None:
                if rows is not None:
                    column = Labels(column.codes[rows], column.names) if isinstance(column, Labels) else column[rows]
                columns.setdefault(renamed.get(header_key(name), name), column)
        return columns

    def _extra(self, at: int) -> Column | None:
        head = self.cells[at].drop_null()[:200]
        if not _is_text(head) or np.logical_or(*NumberText(head).fits.values()).all():
            try:
                return self.dense([at])[0]
            except InputError:
                pass
        # Text that differs in nearly every row of a large log is an identifier, which nothing can use.
        if len(self) > 10_000 and pc.count_distinct(self.cells[at][:10_000]).as_py() > 9_000:
            return None
        return self.labels(at)


def _is_text(cells: Any) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def _not_a_number(cell: str, mark: str) -> str:
    if cell.lower() in _MISSING:
        return f"{cell!r} is not a number; give one, or leave the cell empty"
    return f"{cell[:40]!r} is not a number with the decimal mark {mark!r}; correct it"
