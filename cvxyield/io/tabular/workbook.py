"""Excel workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from cvxyield.errors import InputError, unknown
from cvxyield.io.tabular.cells import HEADER_ROWS, find_header, is_data, trimmed
from cvxyield.io.tabular.table import Table, TableFormat
from cvxyield.limits import MAX_FILE_BYTES
from cvxyield.market.scenarios import label


def read_workbook(content: bytes, source: str, keys: set[str], format: TableFormat) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{source}: unpacks to more than {MAX_FILE_BYTES:,} bytes; use a part of it")
        title, rows = _best_sheet(content, source, keys, format.sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its XML and zip libraries do.
        raise InputError(f"{source}: not a readable .xlsx workbook ({error}); save it again as .xlsx or CSV") from None
    score, at, _ = find_header(map(_texts, rows), keys)
    header = _texts(rows[at]) if score or not is_data(_texts(rows[at])) else None
    start = at + (header is not None)
    width = max(max((place + 1 for place, cell in enumerate(row) if cell is not None), default=0) for row in rows[at:])
    cells = []
    for place in range(width):
        column = [row[place] if place < len(row) else None for row in rows[start:]]
        is_numeric = all(cell is None or isinstance(cell, int | float) for cell in column)
        cells.append(
            trimmed(
                pa.array([None if c is None else float(c) for c in column], pa.float64())
                if is_numeric
                else pa.array(_texts(column), pa.large_string())
            )
        )
    lines = np.arange(start, len(rows)) + 1
    header = header and (header + [""] * width)[:width]
    return Table(
        f"{source}, sheet {title!r}", header, cells, lines, np.zeros(len(lines), dtype=bool), format, hand_made=True
    )


def _best_sheet(content: bytes, source: str, keys: set[str], wanted: str | None) -> tuple[str, list[tuple[Any, ...]]]:
    from openpyxl import load_workbook

    def rows_of(book: Any, title: str, most: int | None = None) -> list[tuple[Any, ...]]:
        book[title].reset_dimensions()
        return list(islice(book[title].iter_rows(values_only=True), most))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = load_workbook(io.BytesIO(content), read_only=True)
        titles = [sheet.title for sheet in book.worksheets]
        if wanted is not None and wanted not in titles:
            raise InputError(f"{source}: {unknown('sheet', wanted, titles)}")
        found = {
            title: find_header(map(_texts, rows_of(book, title, HEADER_ROWS)), keys)
            for title in ([wanted] if wanted else titles)
        }
        best = [
            title
            for title in found
            if found[title][2] and found[title][0] == max(score for score, _, _ in found.values())
        ]
        if len(best) != 1:
            problem = (
                f"the sheets {best} all fit; state sheet = ... for this table" if best else "is empty; check the export"
            )
            raise InputError(f"{source}: {problem}")
        rows = rows_of(book, best[0])
        formulas = [
            (r, c)
            for r, row in enumerate(rows)
            for c, cell in enumerate(row)
            if isinstance(cell, str) and cell.startswith("=")
        ]
        if not formulas:
            return best[0], rows
        values = rows_of(load_workbook(io.BytesIO(content), read_only=True, data_only=True), best[0])
    for row, column in formulas:
        if values[row][column] is None:
            # Never computed. Kept as text it is a fine name, and an error wherever a number is needed.
            values[row] = (*values[row][:column], rows[row][column], *values[row][column + 1 :])
    return best[0], values


def _texts(row: Iterable[Any]) -> list[str]:
    return ["" if cell is None else label(cell) for cell in row]
