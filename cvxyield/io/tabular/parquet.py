"""Parquet files and folders, read some rows at a time."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as parquet

from cvxyield.errors import InputError
from cvxyield.files import reading
from cvxyield.io.tabular.cells import Cells, all_joined, check_rows, from_arrow
from cvxyield.io.tabular.options import TableFormat
from cvxyield.io.tabular.table import Table
from cvxyield.limits import MAX_FILE_BYTES
from cvxyield.market.labels import label

MAGIC = b"PAR1"
_CELLS_AT_ONCE = 2**22
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def folder_parts(folder: Path) -> list[Path]:
    """Return a folder's Parquet files in the order of their names, with part 2 before part 10.

    Spark's and Dask's own files are left out.
    """
    parts = []
    for path in folder.rglob("*"):
        if path.is_file() and not any(
            name.startswith(("_", ".")) for name in path.relative_to(folder).parts
        ):
            with reading(path, MAX_FILE_BYTES), path.open("rb") as stream:
                if stream.read(4) == MAGIC or path.suffix.lower() in (".parquet", ".parq", ".pq"):
                    parts.append(path)
    if not parts:
        raise InputError(
            f"{folder}: is a folder without Parquet files; "
            "give a file, or a folder of Parquet parts"
        )
    return sorted(
        parts, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.as_posix())
    )


class Parts(NamedTuple):
    """Some of a folder's files."""

    folder: Path
    files: Sequence[Path]
    name: str


def list_parts(source: Path) -> tuple[list[Path], list[int]]:
    """Return the files that have rows, and their numbers of rows. A file is a folder of one."""
    with reading(source, MAX_FILE_BYTES):
        files = folder_parts(source) if source.is_dir() else [source]
    sizes = {path: _rows_in(str(path), path) for path in files}
    return [path for path in files if sizes[path]], [size for size in sizes.values() if size]


def read_folder(source: Parts, format: TableFormat) -> Table:
    """Read some of a folder's files. A subfolder named like `day=3` gives its parts that column."""
    parts = []
    folder = source.folder
    for path in source.files:
        keys = [name.split("=", 1) for name in path.relative_to(folder).parent.parts if "=" in name]
        constants = {unquote(key): unquote(value).replace(_NO_VALUE, "") for key, value in keys}
        parts.append((str(path), path, constants))
    return read_parts(source.name, parts, format)


def read_parts(
    source: str, parts: Sequence[tuple[str, Any, Mapping[str, str]]], format: TableFormat
) -> Table:
    """Read Parquet parts as one table.

    Each part has a name, what to open, and the columns that are the same in all its rows.
    """
    check_rows(source, sum(_rows_in(name, content) for name, content, _ in parts))
    columns: dict[tuple[str, int], list[Cells]] = {}
    count = 0
    first = None
    for name, content, constants in parts:
        with _opened(name, content) as file:
            names = file.schema_arrow.names
            constants = {key: value for key, value in constants.items() if key not in names}
            # A name may occur twice, so a column is known by how many of that name precede it.
            keys = [(key, names[:at].count(key)) for at, key in enumerate([*names, *constants])]
            first = first or (name, set(keys))
            odd = sorted(key for key, _ in first[1] ^ set(keys) if key[:2] != "__")
            if file.metadata.num_rows and odd:
                raise InputError(
                    f"{name}: the column {odd[0]!r} is in only one of this part and {first[0]}; "
                    "give every part the same columns"
                )
            columns |= {key: [] for key in keys if key not in columns}
            for batch in file.iter_batches(_CELLS_AT_ONCE // max(len(keys), 4), use_threads=False):
                arrays = [
                    *_with_zones(file, batch),
                    *(pa.repeat(value, len(batch)) for value in constants.values()),
                ]
                for key, array in zip(keys, arrays, strict=True):
                    columns[key] += filter(None, [from_arrow(array, count)])
                count += len(batch)
    header = [label(name) for name, _ in columns]
    pieces = [columns.pop(key) for key in list(columns)]
    return Table.of_columns(
        source, list(zip(header, all_joined(pieces), strict=True)), count, format
    )


def _with_zones(file: Any, batch: Any) -> list[Any]:
    """Return a batch's columns, with Spark's times marked as UTC.

    Spark writes times as INT96, which is in UTC but does not say so. Arrow's own files say what
    they hold.
    """
    stored = (file.schema.column(at) for at in range(len(file.schema)))
    is_arrows = b"ARROW:schema" in (file.metadata.metadata or {})
    in_utc = {column.path for column in stored if column.physical_type == "INT96" and not is_arrows}
    return [
        column.cast(pa.timestamp(column.type.unit, "UTC")) if name in in_utc else column
        for name, column in zip(batch.schema.names, batch.columns, strict=True)
    ]


def _rows_in(name: str, content: Any) -> int:
    with _opened(name, content) as file:
        return int(file.metadata.num_rows)


@contextmanager
def _opened(name: str, content: Any) -> Iterator[Any]:
    try:
        with parquet.ParquetFile(
            pa.BufferReader(content) if isinstance(content, bytes) else content
        ) as file:
            yield file
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{name}: the Parquet file is damaged ({error}); export it again"
        ) from None
