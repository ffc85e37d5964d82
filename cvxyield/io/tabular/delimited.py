"""Delimited text, with any of the usual separators."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from cvxyield.errors import InputError
from cvxyield.io.tabular.cells import HEADER_ROWS, find_header, is_data, trimmed
from cvxyield.io.tabular.table import Table, TableFormat

_SEPARATORS = (",", ";", "\t", "^", "|", " ")
_END = "\ue000"


def read_delimited(text: str, source: str, keys: set[str], format: TableFormat) -> Table:
    head = text[: 2**20].split("\n")[: 2 * HEADER_ROWS]
    found = {}
    for separator in [format.separator] if format.separator else _SEPARATORS:
        try:
            found[separator] = find_header(_split(head, separator), keys)
        except csv.Error:
            continue
    if not found or not text.strip():
        raise InputError(f"{source}: is empty or not a table; check the export")
    # A semicolon file with decimal commas splits on commas too, so without a header commas come last.
    separator = max(
        found, key=lambda s: (found[s][0], found[s][2] > 1 and s != " ", s != "," or found[s][0] > 0, found[s][2])
    )
    if found[separator][2] <= 1:
        separator = format.separator or ";" * any(re.fullmatch(r"\d+,\d+", line) for line in head) or ","
    score, row, _ = found[separator]

    reader = _split(head, separator)
    first, start = [], 0
    for _ in range(row + 1):
        start, first = reader.line_num, next(reader)
    header = [cell.strip() for cell in first] if score or not is_data(first) else None
    skipped = reader.line_num if header is not None else start
    body = text.split("\n", skipped)[-1] if text.count("\n", 0, 2**20 + 1) >= skipped else ""
    cells, blank = _parse_quickly(body, separator, len(first)) or _parse_with_care(
        body, separator, len(first), source, skipped
    )
    return Table(
        source, header, cells, np.arange(len(blank)) + skipped + 1, blank, format, separator, "line", hand_made=True
    )


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _parse_quickly(body: str, separator: str, width: int) -> tuple[list[Any], Any] | None:
    """Arrow's parser, for the usual file in which every line is one full row."""
    if separator == " " or not body.strip() or ('"' in body and f'{separator} "' in body):
        return None
    data, names = body.encode(), [str(column) for column in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, block_size=2**24),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), null_values=[""], strings_can_be_null=True
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != data.count(b"\n") + (not data.endswith(b"\n")):
        return None
    blank = np.zeros(table.num_rows, dtype=bool)
    if data.startswith(b"\n") or b"\n\n" in data:
        empty = np.diff(np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")), prepend=-1) == 1
        blank[: len(empty)] = empty
    columns, table = table.columns, None
    return [trimmed(columns.pop(0)) for _ in names], blank


def _parse_with_care(body: str, separator: str, width: int, source: str, skipped: int) -> tuple[list[Any], Any]:
    # A quote that is never closed would swallow this last line without any complaint.
    reader = _split(chain(io.StringIO(body), [_END]), separator)
    rows, blank, short = [], [], None
    try:
        for row in iter(reader.__next__, [_END]):
            if row and row[-1].endswith(_END):
                raise csv.Error("the file ends inside a cell")
            used = [cell for cell in row if cell.strip()]
            where = f"{source}, line {skipped + reader.line_num}: has {len(row)} cells where the table has {width}"
            if any(cell.strip() for cell in row[width:]):
                raise InputError(f"{where}; put quotes around any cell that holds {separator!r}")
            if used and short:
                raise short
            if used and len(row) < width:
                # Only a closing total may be short; anything else could be a line that was cut off.
                short = InputError(f"{where}; complete the line or remove it")
                if "total" not in used[0].lower():
                    raise short
            rows.append((row + [""] * width)[:width])
            blank.append(not used and len(row) <= 1)
    except csv.Error as error:
        raise InputError(f"{source}, line {skipped + reader.line_num}: {error}; check for an unclosed quote") from None
    columns = zip(*rows, strict=True) if rows else [()] * width
    return [trimmed(pa.array(column, pa.large_string())) for column in columns], np.array(blank, dtype=bool)
