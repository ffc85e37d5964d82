"""What every file format needs: finding the header, and cleaning a column."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cvxyield.errors import InputError
from cvxyield.io.tabular.table import header_key
from cvxyield.limits import MAX_SCENARIOS

HEADER_ROWS = 50
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?%?|nan|NaN")


def find_header(rows: Iterable[Sequence[str]], keys: set[str]) -> tuple[int, int, int]:
    """The header's score, row and width. Without a header the score is 0 and the row is the first of data."""
    best, widest, seen_numbers = (0, 0, 0), (0, 0, 0), False
    for at, row in enumerate(islice(rows, HEADER_ROWS)):
        cells = [cell.strip() for cell in row if cell.strip()]
        score = len({header_key(cell) for cell in cells} & keys)
        is_numeric = bool(cells) and all(_NUMERIC.fullmatch(cell) for cell in cells)
        # Contracts are often named by numbers, so a row of numbers is a header only if most of it is names.
        if score > best[0] and (not is_numeric or 2 * score > len(cells)) and not (is_numeric and best[0] > 1):
            best = (score, at, len(row))
        if not seen_numbers and (is_numeric or len(cells) > widest[2]):
            widest, seen_numbers = (0, at, len(row) if is_numeric else len(cells)), is_numeric
        if is_numeric and len(cells) > 1:
            break
    return best if best[0] else widest


def is_data(row: Sequence[str]) -> bool:
    return all(_NUMERIC.fullmatch(cell.strip()) for cell in row if cell.strip())


def trimmed(column: Any) -> Any:
    """One contiguous array of text or floats, null where there is nothing."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type) or pa.types.is_boolean(column.type) or pa.types.is_null(column.type):
        column = pc.cast(column, pa.float64())
        return pc.if_else(pc.is_nan(column), None, column)
    # Whole numbers become text, so that long identifiers keep every digit.
    text = pc.utf8_trim_whitespace(pc.cast(column, pa.large_string()))
    empty = pc.equal(text, "")
    return pc.if_else(empty, None, text) if pc.any(empty).as_py() else text


def check_rows(source: str, rows: int) -> None:
    if rows > MAX_SCENARIOS:
        raise InputError(f"{source}: {rows:,} rows is above the limit of {MAX_SCENARIOS:,}; use a sample of them")
