"""Where each row of a forecast came from, so that a cap can tell how often a reader comes.

A forecast that averages several weeks is a mixture of *worlds*. In each world, every hour of the
horizon has the rows of just one hour of the log. Worlds are the points from 0 to 1, and a copy of a
row belongs to those from its `low` up to its `high`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxyield.arrays import Ints, Records

# One hour of the log, or one day, as it is laid on one hour of the horizon. Its rows move by
# `shift` seconds. In its worlds a copy is so many `views` of its reader: 1/24 where a day is spread
# over its hours. It `is_filler` if it stands in for an hour of the day that the log lacks.
MOVE = np.dtype(
    [("shift", float), ("low", float), ("high", float), ("views", float), ("is_filler", bool)]
)
_UNMOVED = np.array([(0.0, 0.0, 1.0, 1.0, False)], MOVE)


@dataclass(frozen=True, eq=False)
class Origins:
    """For each row of a forecast, its row of the log and its place in the `table` of moves.

    The log `is_by_day` if it has no hours.
    """

    rows: Ints
    moves: Ints
    table: Records
    is_by_day: bool = False

    @classmethod
    def unmoved(cls, count: int) -> Origins:
        """Return the origins of rows that are the log's own."""
        return cls(np.arange(count), np.zeros(count, np.int32), _UNMOVED)

    def take(self, rows: Ints) -> Origins:
        return Origins(self.rows[rows], self.moves[rows], self.table, self.is_by_day)

    def copies(self) -> Ints:
        """Return, by row, a number that is shared by the rows that were moved equally far."""
        return np.unique(self.table["shift"], return_inverse=True)[1][self.moves]

    def of_rows(self, field: str) -> Records:
        """Return a field of each row's move."""
        return self.table[field][self.moves]
