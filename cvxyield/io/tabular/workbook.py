"""Excel workbooks."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from cvxyield.errors import InputError, ignoring, unknown
from cvxyield.io.tabular.cells import from_objects
from cvxyield.io.tabular.headers import HEADER_ROWS, find_header, is_data
from cvxyield.io.tabular.options import TableFormat, stating
from cvxyield.io.tabular.table import Table
from cvxyield.limits import MAX_FILE_BYTES
from cvxyield.market.labels import label

# A % that is quoted or escaped is only printed, and does not scale the number.
_LITERAL = re.compile(r'"[^"]*"|\\.')


class _Percent(float):
    """A number that the sheet shows as a percentage."""


def read_workbook(content: bytes, source: str, keys: set[str], format: TableFormat) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(
                    f"{source}: unpacks to more than {MAX_FILE_BYTES:,} bytes; use a part of it"
                )
        with ignoring(module="openpyxl"):
            title = _best_sheet(_opened(content), source, keys, format.sheet)
            rows = _computed_rows(content, title)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its XML and zip libraries do.
        raise InputError(
            f"{source}: not a readable .xlsx workbook, nor a zip of one table ({error}); "
            "save it again as .xlsx or CSV"
        ) from None
    score, at, _ = find_header(map(_texts, rows), keys)
    header = _texts(rows[at]) if score or not is_data(_texts(rows[at])) else None
    start = at + (header is not None)
    width = max(
        max((place + 1 for place, cell in enumerate(row) if cell is not None), default=0)
        for row in rows[at:]
    )
    cells = []
    for place in range(width):
        column = [row[place] if place < len(row) else None for row in rows[start:]]
        cells.append(from_objects(column, [isinstance(cell, _Percent) for cell in column]))
    lines = np.arange(start, len(rows)) + 1
    header = header and (header + [""] * width)[:width]
    return Table(
        f"{source}, sheet {title!r}",
        header,
        cells,
        lines,
        np.zeros(len(lines), dtype=bool),
        format,
        hand_made=True,
    )


def _opened(content: bytes, *, computed: bool = True) -> Any:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
    for sheet in book.worksheets:
        sheet.reset_dimensions()
    return book


def _best_sheet(book: Any, source: str, keys: set[str], wanted: str | None) -> str:
    """Return the title of the sheet to read.

    A hidden sheet is read only if it is asked for, or if no visible sheet has any known header.
    """
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is not None and wanted not in titles:
        raise InputError(f"{source}: {unknown('sheet', wanted, titles)}")
    ranks = {}
    for title in [wanted] if wanted else titles:
        score, _, width = find_header(map(_texts, islice(book[title].values, HEADER_ROWS)), keys)
        if width:
            ranks[title] = (score > 0, book[title].sheet_state == "visible", score)
    best = [title for title in ranks if ranks[title] == max(ranks.values())]
    if len(best) != 1:
        if best:
            problem = f"the sheets {best} all fit; {stating('sheet', best[0])}"
        else:
            problem = "is empty; check the export"
        raise InputError(f"{source}: {problem}")
    if not (wanted or ranks[best[0]][1]):
        warnings.warn(
            f"{source}: no visible sheet fits, so the hidden sheet {best[0]!r} was read",
            stacklevel=2,
        )
    return best[0]


def _computed_rows(content: bytes, title: str) -> list[list[Any]]:
    rows = []
    formulas = []
    for number, row in enumerate(_opened(content, computed=False)[title].iter_rows()):
        rows.append([_value(cell) for cell in row])
        formulas += [(number, place) for place, cell in enumerate(row) if cell.data_type == "f"]
    if not formulas:
        return rows
    computed = []
    is_text = []
    for row in _opened(content)[title].iter_rows():
        computed.append([_value(cell) for cell in row])
        is_text.append([cell.data_type in ("s", "str") for cell in row])
    for number, place in formulas:
        if computed[number][place] is None and not is_text[number][place]:
            # Never computed. Kept as text it is a fine name, and an error wherever a number is
            # needed.
            computed[number][place] = str(getattr(rows[number][place], "text", rows[number][place]))
    return computed


def _value(cell: Any) -> Any:
    is_number = cell.data_type == "n" and isinstance(cell.value, int | float)
    is_percent = (
        is_number and "%" in cell.number_format and "%" in _LITERAL.sub("", cell.number_format)
    )
    return _Percent(cell.value) if is_percent else cell.value


def _texts(row: Iterable[Any]) -> list[str]:
    return ["" if cell is None else label(cell) for cell in row]
