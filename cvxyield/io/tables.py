"""The one reader of tables: delimited text, gzip, Parquet, xlsx or a DataFrame."""

from __future__ import annotations

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from cvxyield.errors import InputError, unknown
from cvxyield.io.table import Table, TableFormat, header_key
from cvxyield.io.text import decode, read_content
from cvxyield.limits import MAX_FILE_BYTES, MAX_SCENARIOS
from cvxyield.market.scenarios import label

_SEPARATORS = (",", ";", "\t", "^", "|", " ")
_HEADER_ROWS = 50
_END = "\ue000"
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?%?|nan|NaN")


def read_table(source: Any, expected: Collection[str], format: TableFormat) -> Table:
    """The header is the early row with the most of the `expected` names; rows above it are titles."""
    keys = {header_key(name) for name in (*expected, *format.columns.values())}
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, format).without_furniture()
    content, name = read_content(source, MAX_FILE_BYTES), str(source)
    if content.startswith(b"PAR1"):
        table = _from_parquet(content, name, format)
    elif content.startswith(b"PK\x03\x04"):
        table = _from_workbook(content, name, keys, format)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: is an old or encrypted Excel file; save it as .xlsx or CSV")
    else:
        table = _from_text(decode(content, name, format.encoding), name, keys, format)
    return table.without_furniture()


def _find_header(rows: Iterable[Sequence[str]], keys: set[str]) -> tuple[int, int, int]:
    """The header's score, row and width. Without a header the score is 0 and the row is the first of data."""
    best, widest, seen_numbers = (0, 0, 0), (0, 0, 0), False
    for at, row in enumerate(islice(rows, _HEADER_ROWS)):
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


def _is_data(row: Sequence[str]) -> bool:
    return all(_NUMERIC.fullmatch(cell.strip()) for cell in row if cell.strip())


def _from_text(text: str, source: str, keys: set[str], format: TableFormat) -> Table:
    head = text[: 2**20].split("\n")[: 2 * _HEADER_ROWS]
    found = {}
    for separator in [format.separator] if format.separator else _SEPARATORS:
        try:
            found[separator] = _find_header(_split(head, separator), keys)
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
    header = [cell.strip() for cell in first] if score or not _is_data(first) else None
    skipped = reader.line_num if header is not None else start
    body = text.split("\n", skipped)[-1] if text.count("\n", 0, 2**20 + 1) >= skipped else ""
    cells, blank = _parse_quickly(body, separator, len(first)) or _parse_with_care(
        body, separator, len(first), source, skipped
    )
    return _checked(
        Table(
            source, header, cells, np.arange(len(blank)) + skipped + 1, blank, format, separator, "line", hand_made=True
        )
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
    return [_trimmed(columns.pop(0)) for _ in names], blank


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
    return [_trimmed(pa.array(column, pa.large_string())) for column in columns], np.array(blank, dtype=bool)


def _trimmed(column: Any) -> Any:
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


def _from_columns(source: str, names: Sequence[Any], columns: Iterable[Any], count: int, format: TableFormat) -> Table:
    header, cells = [], []
    for name, column in zip(names, columns, strict=True):
        if not pa.types.is_nested(column.type) and "binary" not in str(column.type):
            header.append(label(name))
            cells.append(_trimmed(column))
    return _checked(Table(source, header, cells, np.arange(count) + 1, np.zeros(count, dtype=bool), format))


def _from_frame(frame: Any, format: TableFormat) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"a table must be a path or a pandas DataFrame, not {type(frame).__name__}")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()

    def columns() -> Iterator[Any]:
        for _, series in frame.items():
            try:
                yield pa.array(series, from_pandas=True)
            except (pa.ArrowException, OverflowError):
                yield pa.array([None if pd.isna(cell) else label(cell) for cell in series], pa.large_string())

    return _from_columns("the DataFrame", list(frame.columns), columns(), len(frame), format)


def _from_parquet(content: bytes, source: str, format: TableFormat) -> Table:
    import pyarrow.parquet as parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        _check_rows(source, file.metadata.num_rows)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source}: the Parquet file is damaged ({error}); export it again") from None
    return _from_columns(source, table.column_names, table.columns, table.num_rows, format)


def _from_workbook(content: bytes, source: str, keys: set[str], format: TableFormat) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{source}: unpacks to more than {MAX_FILE_BYTES:,} bytes; use a part of it")
        title, rows = _best_sheet(content, source, keys, format.sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its XML and zip libraries do.
        raise InputError(f"{source}: not a readable .xlsx workbook ({error}); save it again as .xlsx or CSV") from None
    score, at, _ = _find_header(map(_texts, rows), keys)
    header = _texts(rows[at]) if score or not _is_data(_texts(rows[at])) else None
    start = at + (header is not None)
    width = max(max((place + 1 for place, cell in enumerate(row) if cell is not None), default=0) for row in rows[at:])
    cells = []
    for place in range(width):
        column = [row[place] if place < len(row) else None for row in rows[start:]]
        is_numeric = all(cell is None or isinstance(cell, int | float) for cell in column)
        cells.append(
            _trimmed(
                pa.array([None if c is None else float(c) for c in column], pa.float64())
                if is_numeric
                else pa.array(_texts(column), pa.large_string())
            )
        )
    lines = np.arange(start, len(rows)) + 1
    header = header and (header + [""] * width)[:width]
    return _checked(
        Table(
            f"{source}, sheet {title!r}", header, cells, lines, np.zeros(len(lines), dtype=bool), format, hand_made=True
        )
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
            title: _find_header(map(_texts, rows_of(book, title, _HEADER_ROWS)), keys)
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


def _check_rows(source: str, rows: int) -> None:
    if rows > MAX_SCENARIOS:
        raise InputError(f"{source}: {rows:,} rows is above the limit of {MAX_SCENARIOS:,}; use a sample of them")


def _checked(table: Table) -> Table:
    _check_rows(table.source, len(table))
    return table
