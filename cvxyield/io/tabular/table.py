"""A table in memory, whatever file it came from.

Its errors name the file, the row and the column.
"""

from __future__ import annotations

import logging
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxyield.arrays import Bools, Ints
from cvxyield.errors import InputError
from cvxyield.io.tabular.cells import Cells
from cvxyield.io.tabular.options import TableFormat
from cvxyield.market.labels import Labels

READING_LOG = logging.getLogger("cvxyield.tables")


@dataclass(eq=False)
class Reading:
    """What has been made of a table so far.

    That is the columns `taken` by role, the rows `dropped` by reason, the decimal mark, the
    currency, and the `period` that the dates are written as. A warning has `mentioned` some columns
    already.
    """

    taken: dict[str, int] = field(default_factory=dict)
    mentioned: set[int] = field(default_factory=set)
    dropped: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)
    decimal: str | None = None
    currency: str | None = None
    period: str | None = None


@dataclass(eq=False)
class Table:
    """A table's cells by column, with what is needed to name a cell in a message.

    `lines` has each row's number in the file, and `blank` marks the rows that were an empty line.
    `header` is None for a table without one. `separator` hints at the decimal mark.
    """

    source: str
    header: list[str] | None
    cells: list[Cells]
    lines: Ints
    blank: Bools
    format: TableFormat
    separator: str | None = None
    row_word: str = "row"
    # Text files and sheets are edited by hand, so their empty rows may be padding.
    hand_made: bool = False
    reading: Reading = field(default_factory=Reading)

    @classmethod
    def of_columns(
        cls, source: str, columns: Sequence[tuple[str, Cells]], count: int, format: TableFormat
    ) -> Table:
        header = [name for name, _ in columns]
        cells = [cells for _, cells in columns]
        return cls(
            source,
            header,
            cells,
            np.arange(1, count + 1, dtype=np.int32),
            np.zeros(count, dtype=bool),
            format,
        )

    def __len__(self) -> int:
        return len(self.lines)

    def without(self, drop: Bools, reason: str | None) -> Table:
        """Return the table without the rows in `drop`, and count them under `reason`.

        The `reason` follows the count in the summary, as in "3 empty". Empty lines are not counted.
        """
        if not drop.any():
            return self
        if reason and (count := int((drop & ~self.blank).sum())):
            self.reading.dropped[reason] += count
        keep = ~drop
        cells = [column.where(~drop[column.rows]) for column in self.cells]
        if not drop[drop.argmax() :].all():
            places = np.cumsum(keep, dtype=np.int32) - 1
            cells = [replace(column, rows=places[column.rows]) for column in cells]
        return replace(self, cells=cells, lines=self.lines[keep], blank=self.blank[keep])

    def marked(self, rows: Ints | Sequence[int]) -> Bools:
        mask = np.zeros(len(self), dtype=bool)
        mask[np.asarray(rows, dtype=np.int64)] = True
        return mask

    def filled(self, column: int) -> Bools:
        return self.marked(self.cells[column].rows)

    def empty_rows(self) -> Bools:
        empty = np.ones(len(self), dtype=bool)
        for column in self.cells:
            empty[column.rows] = False
        return empty

    def without_empty_rows(self) -> Table:
        table = self.without(self.empty_rows(), "empty")
        if not len(table):
            raise InputError(
                f"{self.source}: has no rows of data below its header; check the export"
            )
        return table

    def title(self, column: int) -> str:
        return repr(self.header[column]) if self.header else str(column + 1)

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.lines[row]}"

    def error(self, row: int, column: int, problem: str) -> InputError:
        return InputError(f"{self.place(row)}, column {self.title(column)}: {problem}")

    def refuse(self, column: int, bad: Bools, problem: str) -> None:
        if bad.any():
            raise self.error(int(bad.argmax()), column, problem)

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.source}: {message}", stacklevel=2)

    def report(self, what: str) -> str:
        """Log one line on what was read, which the command line shows."""
        reading = self.reading
        taken = self.reading.taken
        parts = [
            what,
            ", ".join(f"{role} from {self.title(column)}" for role, column in taken.items()),
        ]
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in reading.dropped.items())
        parts += [*reading.remarks, f"rows dropped: {dropped or 'none'}"]
        line = f"Read {self.source}: {'; '.join(filter(None, parts))}"
        READING_LOG.info("%s", line)
        return line

    def labels(self, column: int, *, required: bool = False) -> Labels:
        """Return a column as labels. An empty cell has the empty string as its label."""
        cells = self.cells[column]
        if required:
            self.refuse(column, ~self.filled(column), "is empty; fill it in")
        codes, names = cells.coded()
        if len(cells) == len(self):
            return Labels(codes.astype(np.int32), tuple(names))
        # The labels stay in the order that they appear, the empty one among them.
        first_gap = int(np.argmin(self.filled(column)))
        empty = int(codes[:first_gap].max(initial=-1)) + 1
        every = np.full(len(self), empty, np.int32)
        every[cells.rows] = codes + (codes >= empty)
        return Labels(every, (*names[:empty], "", *names[empty:]))

    def texts(self, column: int) -> list[str]:
        codes, names = self.labels(column)
        return [names[code] for code in codes]

    def clear(self, column: int, rows: Bools) -> None:
        """Make these cells empty."""
        self.cells[column] = self.cells[column].where(~rows[self.cells[column].rows])

    def groups(self, keys: Sequence[int], optional: Sequence[int] = ()) -> tuple[Ints, Ints]:
        """Number the distinct keys by first appearance.

        Returns each row's number, and the first row that has each number.
        """
        groups = np.zeros(len(self), np.int64)
        for column in keys:
            self.refuse(
                column, ~self.filled(column), "is empty, but it identifies the row; fill it in"
            )
        for column in (*keys, *optional):
            coded = pc.dictionary_encode(self.cells[column].values)
            codes = np.zeros(len(self), np.int64)
            codes[self.cells[column].rows] = np.asarray(coded.indices) + 1
            joined = groups * (len(coded.dictionary) + 1) + codes
            groups = np.asarray(pc.dictionary_encode(pa.array(joined)).indices).astype(np.int64)
        return groups, np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))
