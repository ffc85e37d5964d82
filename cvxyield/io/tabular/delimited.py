"""Delimited text, with any of the usual separators, read a block at a time."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from cvxyield.arrays import Bools, Ints
from cvxyield.errors import InputError
from cvxyield.io.tabular.cells import TEXT, Cells, all_joined, check_rows, from_arrow
from cvxyield.io.tabular.headers import HEADER_ROWS, find_header, is_data
from cvxyield.io.tabular.options import TableFormat
from cvxyield.io.tabular.summary_rows import total_form
from cvxyield.io.tabular.table import Table
from cvxyield.io.text import Source

_SEPARATORS = (",", ";", "\t", "^", "|", " ")
_END = "\ue000"
# A block with an odd line is halved down to this size, so that the slow parser reads little more
# than that line.
_SMALL = 2**16
# Enough for a rule that lists every postal code of a country. Beyond it, a quote is taken to be
# unclosed.
_LONGEST_CELL = 2**20


class _OpenQuoteError(InputError):
    """The text ends inside a cell, which the next block may close."""


def read_delimited(source: Source, keys: set[str], format: TableFormat) -> Table:
    # The limit is the whole process's, and only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    encoding = source.survey(
        format.encoding, lambda lines: check_rows(source.name, lines - 2 * HEADER_ROWS)
    )
    blocks = source.blocks(encoding)
    text = next(blocks, "")
    head = text.split("\n", 2 * HEADER_ROWS)[:-1]
    if len(head) < 2 * HEADER_ROWS:
        head.append(text.rpartition("\n")[2])
    if re.match(r"\s*(<[?!a-zA-Z]|\[?\s*\{\s*\")", text):
        raise InputError(
            f"{source.name}: is HTML, XML or JSON, not a table; save it as .xlsx or CSV"
        )
    separator, score, row = _layout(source.name, head, keys, format.separator)
    reader = _split(head, separator)
    first: list[str] = []
    start = 0
    for _ in range(row + 1):
        start = reader.line_num
        first = next(reader)
    header = [cell.strip() for cell in first] if score or not is_data(first) else None
    skipped = reader.line_num if header is not None else start
    body = _Body(source.name, separator, len(first), skipped)
    body.read(chain(text.split("\n", skipped)[skipped:], blocks))
    lines = np.concatenate(body.lines)
    blank = np.concatenate(body.blank)
    return Table(
        source.name,
        header,
        all_joined(body.columns),
        lines,
        blank,
        format,
        separator,
        "line",
        hand_made=True,
    )


def _layout(
    source: str, head: list[str], keys: set[str], stated: str | None
) -> tuple[str, int, int]:
    """Return the separator, and the header's score and row."""
    found: dict[str, tuple[int, int, int]] = {}
    for separator in [stated] if stated else _SEPARATORS:
        try:
            score, row, width = find_header(_split(head, separator), keys)
            below = next(filter(None, _split(head[row + 1 :], separator)), None)
        except csv.Error:
            too_long = (at for at, line in enumerate(head, 1) if len(line) > _LONGEST_CELL)
            if long := next(too_long, None):
                problem = (
                    f"has a cell of over {_LONGEST_CELL:,} characters; "
                    "shorten it, or save the table as Parquet"
                )
                raise InputError(f"{source}, line {long}: {problem}") from None
            continue
        # Spaces also stand between the words of a header, so they must split the next row alike.
        if separator != " " or stated or below is None or len(below) == width:
            found[separator] = score, row, width
    if not found or not "".join(head).strip():
        raise InputError(f"{source}: is empty or not a table; check the export")

    # A semicolon file with decimal commas splits on commas too, so without a header commas come
    # last.
    def merit(candidate: str) -> tuple[int, bool, bool, int]:
        score, _, width = found[candidate]
        return score, width > 1 and candidate != " ", candidate != "," or score > 0, width

    separator = max(found, key=merit)
    if found[separator][2] <= 1:
        has_decimal_commas = any(re.fullmatch(r"\d+,\d+", line) for line in head)
        separator = stated or (";" if has_decimal_commas else ",")
    return separator, *found[separator][:2]


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


@dataclass
class _Body:
    """The rows below the header. `line` is the number of the last line that was read."""

    source: str
    separator: str
    width: int
    line: int
    count: int = 0
    columns: list[list[Cells]] = field(init=False)
    lines: list[Ints] = field(default_factory=lambda: [np.zeros(0, np.int32)])
    blank: list[Bools] = field(default_factory=lambda: [np.zeros(0, dtype=bool)])

    def read(self, blocks: Iterator[str]) -> None:
        self.columns = [[] for _ in range(self.width)]
        pending: list[str] = []
        while True:
            if not pending:
                block = next(blocks, None)
                if block is None:
                    return
                pending.append(block)
            text = pending.pop()
            if not text or self._parse_quickly(text):
                continue
            if len(text) > _SMALL:
                middle = text.find("\n", len(text) // 2) + 1
                if 0 < middle < len(text):
                    pending += [text[middle:], text[:middle]]
                    continue
            while True:
                try:
                    self._parse_with_care(text)
                    break
                except _OpenQuoteError as error:
                    more = pending.pop() if pending else next(blocks, None)
                    if more is None:
                        raise InputError(str(error)) from None
                    cut = more.find("\n", max(_SMALL // 16, len(text) // 2)) + 1 or len(more)
                    text += more[:cut]
                    if cut < len(more):
                        pending.append(more[cut:])

    def _add(self, columns: Iterable[Any], lines: Ints, blank: Bools, read: int) -> None:
        for pieces, column in zip(self.columns, columns, strict=True):
            if column.null_count < len(column) and (cells := from_arrow(column, self.count)):
                pieces.append(cells)
        self.lines.append((self.line + lines).astype(np.int32))
        self.blank.append(blank)
        self.count += len(lines)
        self.line += read

    def _parse_quickly(self, text: str) -> bool:
        """Try Arrow's parser, and say whether it read the block.

        It serves for the usual block, in which every line is one full row.
        """
        separator = self.separator
        if (
            separator == " "
            or not text.strip()
            or ('"' in text and (f'{separator} "' in text or text.count('"') % 2))
        ):
            return False
        data = text.encode()
        names = [str(column) for column in range(self.width)]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=names, block_size=max(len(data) // 4, 2**20)),
                arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, TEXT),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except (pa.ArrowInvalid, ValueError):
            return False
        rows = table.num_rows
        if rows != data.count(b"\n") + (not data.endswith(b"\n")):
            return False
        blank = np.zeros(rows, dtype=bool)
        if data.startswith(b"\n") or b"\n\n" in data:
            line_ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
            empty = np.diff(line_ends, prepend=-1) == 1
            blank[: len(empty)] = empty
        self._add(table.columns, np.arange(1, rows + 1), blank, rows)
        return True

    def _parse_with_care(self, text: str) -> None:
        # A quote that is never closed would swallow this last line without any complaint.
        reader = _split(chain(io.StringIO(text), [_END]), self.separator)
        width = self.width
        rows = []
        lines = []
        blank = []
        read = 0
        try:
            for row in iter(reader.__next__, [_END]):
                where = f"{self.source}, line {self.line + read + 1}"
                if row and row[-1].endswith(_END):
                    raise _OpenQuoteError(
                        f"{where}: the file ends inside a cell; check for an unclosed quote"
                    )
                used = [cell for cell in row if cell.strip()]
                problem = f"{where}: has {len(row)} cells where the table has {width}"
                if any(cell.strip() for cell in row[width:]):
                    raise InputError(
                        f"{problem}; put quotes around any cell that holds {self.separator!r}"
                    )
                # Only a total may be short; anything else could be a line that was cut off.
                if used and len(row) < width and not total_form(used[0]):
                    raise InputError(f"{problem}; complete the line or remove it")
                rows.append([cell or None for cell in row[:width]] + [None] * (width - len(row)))
                lines.append(read + 1)
                blank.append(not used and len(row) <= 1)
                read = reader.line_num
        except csv.Error as error:
            where = f"{self.source}, line {self.line + read + 1}"
            raise InputError(
                f"{where}: {error}; check for an unclosed quote, or shorten that cell"
            ) from None
        columns = zip(*rows, strict=True) if rows else [()] * width
        self._add(
            (pa.array(column, TEXT) for column in columns),
            np.array(lines),
            np.array(blank, dtype=bool),
            read,
        )
