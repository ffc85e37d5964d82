"""A column as its non-empty cells, each of the type that the file gave it."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import InputError
from cvxyield.limits import MAX_SCENARIOS
from cvxyield.market.labels import EXACT_WHOLE, label, merged_labels

TEXT = pa.large_string()
_NUMBERS = (int, float, Decimal, np.integer, np.floating, np.bool_)


@dataclass(frozen=True, eq=False)
class Cells:
    """The non-empty cells of one column.

    `values` is an Arrow array for the rising `rows`: trimmed text, numbers, times or bytes.

    A column of both numbers and text has the text of each cell as its value, and in `numbers` the
    number or NaN. `is_percent` marks the numbers that a spreadsheet shows as percentages.
    """

    rows: Ints
    values: Any
    numbers: Floats | None = None
    is_percent: Bools | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_text(self) -> bool:
        return bool(self.values.type == TEXT)

    @property
    def is_numeric(self) -> bool:
        return bool(pa.types.is_floating(self.values.type) or pa.types.is_integer(self.values.type))

    @property
    def has_words(self) -> bool:
        """Say whether the column may hold words, from its bytes and without reading any cell.

        A column of plain numbers has none.
        """
        data = self.values.buffers()[2] if self.is_text else None
        if data is None or not data.size:
            return False
        # Setting bit 5 makes a letter lower case, and no byte of a plain number is above "e".
        return bool((np.frombuffer(data, np.uint8) | 32).max() > ord("e"))

    def matching(self, pattern: str) -> Bools:
        if not self.is_text:
            return np.zeros(len(self), dtype=bool)
        return flags(pc.match_substring_regex(self.values, pattern, ignore_case=True))

    def where(self, keep: Bools) -> Cells:
        if keep.all():
            return self
        count = int(keep.sum())
        # A closing row goes without a copy of the rest.
        chosen: Any = slice(count) if keep[:count].all() else keep
        if isinstance(chosen, slice):
            values = self.values[chosen]
        else:
            values = self.values.filter(pa.array(keep))
        extras = (
            None if extra is None else extra[chosen] for extra in (self.numbers, self.is_percent)
        )
        return Cells(self.rows[chosen], values, *extras)

    def coded(self) -> tuple[Ints, list[str]]:
        """Return each cell's code, and the labels in the order that they appear."""
        coded = pc.dictionary_encode(self.values)
        codes, names = merged_labels(np.asarray(coded.indices), _texts(coded.dictionary))
        return codes, list(names)

    def text(self, at: int) -> str:
        return _texts(self.values[int(at) : int(at) + 1])[0]


def flags(booleans: Any) -> Bools:
    return np.asarray(booleans.to_numpy(zero_copy_only=False))


def _texts(values: Any) -> list[str]:
    if pa.types.is_timestamp(values.type) and (
        offset := re.fullmatch(r"([+-])(\d\d):?(\d\d)", values.type.tz or "")
    ):
        # Some releases of Arrow crash when they print a time with a fixed offset.
        sign = int(f"{offset[1]}1")
        shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3])) * sign
        local = pc.add(
            values.view(pa.timestamp(values.type.unit)),
            pa.scalar(shift, pa.duration(values.type.unit)),
        )
        return [text + "".join(offset.groups()) for text in pc.cast(local, TEXT).to_pylist()]
    if pa.types.is_temporal(values.type):
        return list(pc.cast(values, TEXT).to_pylist())
    return [
        value.hex() if isinstance(value, bytes) else label(value) for value in values.to_pylist()
    ]


def from_arrow(column: Any, first_row: int = 0) -> Cells | None:
    """Return the cells of an Arrow column, or None for a type such as a map.

    Such a type holds neither a number nor a label. A list of words or of ids becomes one text, with
    bars between them.
    """
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    column = _with_lists_as_text(column)
    kind = column.type
    if pa.types.is_nested(kind) or pa.types.is_interval(kind):
        return None
    rows = np.flatnonzero(flags(pc.is_valid(column))).astype(np.int32) + np.int32(first_row)
    if "binary" in str(kind) or "string" in str(kind):
        column = pc.cast(column, pa.large_binary() if "binary" in str(kind) else TEXT)
    values = column.drop_null()
    if values.type == TEXT:
        values = pc.utf8_trim_whitespace(values)
        return Cells(rows, values).where(flags(pc.not_equal(values, "")))
    if pa.types.is_decimal(kind):
        return Cells(rows, _decimals(values))
    if pa.types.is_integer(kind) or pa.types.is_temporal(kind) or "binary" in str(kind):
        return Cells(rows, values)
    if kind != pa.float32():
        values = pc.cast(values, pa.float64())
    return Cells(rows, values).where(~flags(pc.is_nan(values)))


def _with_lists_as_text(column: Any) -> Any:
    if not (pa.types.is_list(column.type) or pa.types.is_large_list(column.type)):
        return column
    kind = column.type.value_type
    if not (pa.types.is_integer(kind) or "string" in str(kind)) or pa.types.is_nested(kind):
        return column
    lists = pc.cast(column, pa.large_list(TEXT))
    if lists.values.null_count:
        rows = lists.to_pylist()
        return pa.array([label([item for item in row or () if item]) for row in rows], TEXT)
    return pc.binary_join(lists, pa.scalar("|", TEXT))


def _decimals(values: Any) -> Any:
    numbers = np.asarray(pc.cast(values, pa.float64()))
    if values.type.scale <= 0 and np.abs(numbers).max(initial=0) >= EXACT_WHOLE:
        return pc.cast(values, TEXT)
    # Arrow's conversion can be off in the last bit.
    is_short = np.abs(numbers) * 10.0**values.type.scale < EXACT_WHOLE / 8
    return pa.array(np.where(is_short, numbers.round(values.type.scale), numbers))


def from_objects(objects: Sequence[Any], is_percent: Sequence[bool] | None = None) -> Cells:
    """Return the cells of a list of Python values, in which None is an empty cell."""
    rows = [row for row, cell in enumerate(objects) if cell is not None and label(cell) != ""]
    numbers = np.array(
        [float(objects[row]) if isinstance(objects[row], _NUMBERS) else np.nan for row in rows]
    )
    places = np.array(rows, np.int32)
    percent = None if is_percent is None else np.array(is_percent, bool)[rows]
    if (np.abs(numbers) < EXACT_WHOLE).all():
        return Cells(places, pa.array(numbers), None, percent)
    texts = pa.array([label(objects[row]) for row in rows], TEXT)
    return Cells(places, texts, None if np.isnan(numbers).all() else numbers, percent)


def joined(pieces: Sequence[Cells]) -> Cells:
    """Join the pieces of one column, which come in the order of their rows.

    The pieces may differ in type, as the parts of a folder do.
    """
    pieces = [piece for piece in pieces if len(piece)] or [
        Cells(np.zeros(0, np.int32), pa.array([], TEXT))
    ]
    rows = np.concatenate([piece.rows for piece in pieces])
    arrays = [piece.values for piece in pieces]
    try:
        schemas = [pa.schema([("cells", kind)]) for kind in {array.type for array in arrays}]
        kind = pa.unify_schemas(schemas, promote_options="permissive")[0].type
        return Cells(rows, pa.concat_arrays([array.cast(kind) for array in arrays]))
    except pa.ArrowException:
        cells: list[Any] = []
        for piece in pieces:
            if piece.is_numeric:
                cells += piece.values.to_pylist()
            else:
                cells += _texts(piece.values)
        mixed = from_objects(cells)
        return Cells(rows[mixed.rows], mixed.values, mixed.numbers)


def all_joined(columns: list[list[Cells]]) -> list[Cells]:
    """Join the pieces of each column. `columns` is emptied, so only one is ever held twice."""
    return [joined(columns.pop(0)) for _ in range(len(columns))]


def check_rows(source: str, rows: int) -> None:
    if rows > MAX_SCENARIOS:
        raise InputError(
            f"{source}: has more rows than the limit of {MAX_SCENARIOS:,}; use a sample of them"
        )
