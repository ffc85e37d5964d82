"""The one reader of tables.

It reads delimited text, packed or not, Parquet files and folders, xlsx, and DataFrames.
"""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pyarrow as pa

from cvxyield.errors import InputError
from cvxyield.io.tabular.cells import Cells, check_rows, from_arrow, from_objects, joined
from cvxyield.io.tabular.delimited import read_delimited
from cvxyield.io.tabular.headers import header_key
from cvxyield.io.tabular.options import TableFormat
from cvxyield.io.tabular.parquet import MAGIC, Parts, folder_parts, read_folder, read_parts
from cvxyield.io.tabular.summary_rows import without_repeated_headers
from cvxyield.io.tabular.table import Table
from cvxyield.io.tabular.workbook import read_workbook
from cvxyield.io.text import Source
from cvxyield.limits import MAX_FILE_BYTES
from cvxyield.market.labels import label


def read_table(source: Any, expected: Collection[str], format: TableFormat) -> Table:
    """Read a table from a file, a folder or a DataFrame.

    The header is the early row with the most of the `expected` names. Rows above it are titles.
    """
    keys = {header_key(name) for name in (*expected, *format.columns.values()) if name}
    if isinstance(source, Parts):
        table = read_folder(source, format)
    elif not isinstance(source, str | os.PathLike):
        table = _from_frame(source, format)
    elif Path(source).is_dir():
        folder = Path(source)
        table = read_folder(Parts(folder, folder_parts(folder), str(folder)), format)
    else:
        table = _from_file(Source(source, MAX_FILE_BYTES), keys, format)
    check_rows(table.source, len(table))
    return without_repeated_headers(table)


def _from_file(source: Source, keys: set[str], format: TableFormat) -> Table:
    if source.head.startswith(MAGIC):
        content = source.path if source.is_plain else b"".join(source.chunks())
        return read_parts(source.name, [(source.name, content, {})], format)
    if source.head.startswith(b"PK\x03\x04"):
        return read_workbook(b"".join(source.chunks()), source.name, keys, format)
    if source.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{source.name}: is an old or encrypted Excel file; save it as .xlsx or CSV"
        )
    return read_delimited(source, keys, format)


def _from_frame(frame: Any, format: TableFormat) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"a table must be a path or a pandas DataFrame, not {type(frame).__name__}"
        )
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [(label(name), _from_series(series)) for name, series in frame.items()]
    return Table.of_columns("the DataFrame", columns, len(frame), format)


def _from_series(series: Any) -> Cells:
    import pandas as pd

    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    kind = series.dtype
    if isinstance(kind, pd.CategoricalDtype):
        kind = kind.categories.dtype
    try:
        if not isinstance(kind, pd.IntervalDtype | pd.PeriodDtype):
            return from_arrow(pa.array(series, from_pandas=True)) or joined([])
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        pass
    return from_objects(
        [None if absent else cell for cell, absent in zip(series, series.isna(), strict=True)]
    )
