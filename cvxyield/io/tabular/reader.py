"""The one reader of tables: delimited text, gzip, Parquet, xlsx or a DataFrame."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cvxyield.errors import InputError
from cvxyield.io.tabular.cells import check_rows, trimmed
from cvxyield.io.tabular.delimited import read_delimited
from cvxyield.io.tabular.table import Table, TableFormat, header_key
from cvxyield.io.tabular.workbook import read_workbook
from cvxyield.io.text import decode, read_content
from cvxyield.limits import MAX_FILE_BYTES
from cvxyield.market.scenarios import label


def read_table(source: Any, expected: Collection[str], format: TableFormat) -> Table:
    """The header is the early row with the most of the `expected` names; rows above it are titles."""
    keys = {header_key(name) for name in (*expected, *format.columns.values())}
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, format).without_furniture(keys)
    content, name = read_content(source, MAX_FILE_BYTES), str(source)
    if content.startswith(b"PAR1"):
        table = _from_parquet(content, name, format)
    elif content.startswith(b"PK\x03\x04"):
        table = read_workbook(content, name, keys, format)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: is an old or encrypted Excel file; save it as .xlsx or CSV")
    else:
        table = read_delimited(decode(content, name, format.encoding), name, keys, format)
    check_rows(name, len(table))
    return table.without_furniture(keys)


def _from_columns(source: str, names: Sequence[Any], columns: Iterable[Any], count: int, format: TableFormat) -> Table:
    header, cells = [], []
    for name, column in zip(names, columns, strict=True):
        if not pa.types.is_nested(column.type) and "binary" not in str(column.type):
            header.append(label(name))
            cells.append(trimmed(column))
    return Table(source, header, cells, np.arange(count) + 1, np.zeros(count, dtype=bool), format)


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
        check_rows(source, file.metadata.num_rows)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source}: the Parquet file is damaged ({error}); export it again") from None
    return _from_columns(source, table.column_names, table.columns, table.num_rows, format)
