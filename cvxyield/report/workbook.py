"""A table as an Excel workbook, in which numbers are numbers and text is never a formula."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from cvxyield.errors import InputError

_MOST_ROWS, _MOST_LETTERS = 1_048_575, 32_767
# In letters. Beyond this a column would hide its neighbours.
_WIDEST = 60
# What XML cannot hold, and what a workbook would read as the escape for such a character.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def to_workbook(records: Sequence[Mapping[str, Any]], note: str = "") -> bytes:
    """The header stays in view. A note has a sheet of its own, so the first is only a table."""
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    if len(records) > _MOST_ROWS:
        raise InputError(f"a workbook holds {_MOST_ROWS:,} rows, not {len(records):,}; write CSV")
    book = Workbook()
    sheet = book.active
    sheet.title = "table"
    for place, key in enumerate(records[0], 1):
        values = [_plain(record[key]) for record in records]
        _put(sheet.cell(1, place), key).font = Font(bold=True)
        shown_as = _number_format([each for each in values if type(each) in (int, float)])
        for row, value in enumerate(values, 2):
            if isinstance(value, str):
                _put(sheet.cell(row, place), value).number_format = "@"
            else:
                _put(sheet.cell(row, place), value).number_format = shown_as
        letters = max(len(each) if isinstance(each, str) else 12 for each in (key, *values))
        sheet.column_dimensions[get_column_letter(place)].width = min(letters + 3, _WIDEST)
    sheet.freeze_panes = "B2"
    sheet.auto_filter.ref = sheet.dimensions
    if note:
        _put(book.create_sheet("note").cell(1, 1), note)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _plain(value: Any) -> str | float | None:
    """A workbook has no infinity, so that is text, and a NaN is an empty cell."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if value is None or isinstance(value, bool | int):
        return value
    if isinstance(value, Real) and not math.isinf(value):
        return None if math.isnan(value) else float(value)
    return str(value)


def _put(cell: Any, value: str | float | None) -> Any:
    if not isinstance(value, str):
        cell.value = value
        return cell
    cell.value = _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)[:_MOST_LETTERS]
    # openpyxl takes text that begins with = for a formula, and #N/A for an error.
    cell.data_type = "s"
    return cell


def _number_format(numbers: list[Any]) -> str:
    largest = max(map(abs, numbers), default=0)
    if largest >= 1000 or all(type(number) is int for number in numbers):
        return "#,##0"
    return "#,##0.00" if largest >= 1 else "General"
