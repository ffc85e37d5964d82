"""Constraints that a policy can keep by counting: it stops a contract for the rest of a period.

Stopping keeps a row if nothing but one contract's deliveries by period adds to it, and nothing
takes from it. A row that its contract's ending short excuses is one too, until its deadline: it
says that the other periods must leave enough of the booking.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
from cvxyield.market.traffic.groups import Grouping
from cvxyield.model.replanning.excess import Excess
from cvxyield.model.stated import NO_EXCUSE
from cvxyield.pricing.layout import Layout

# A rough solve meets a row that it keeps to within this part.
_GIVEN_UP = 0.005


class Stops:
    """The rows that stopping a contract can keep, for the periods of one grouping.

    The `rows` need no margin, since a stop keeps them exactly.
    """

    def __init__(self, excess: Excess, layout: Layout, grouping: Grouping) -> None:
        _, self._ends = layout.periods[grouping]
        # The places of the deliveries, periods by contracts.
        self._cells = layout.group_views(np.arange(layout.size), grouping)["delivery"]
        has_excuse = excess.excused_by != NO_EXCUSE
        split = sp.diags_array(1.0 * has_excuse) @ excess.matrix @ self._splitting(layout)
        matrix = sp.csr_array(excess.matrix + split)
        matrix.eliminate_zeros()
        rows, self._owners = self._countable(matrix, excess, layout)
        self.rows = rows[~has_excuse[rows]]
        self._matrix = matrix[rows]
        self._offsets = excess.offsets[rows]
        self._deadlines = excess.deadlines[rows]
        # An excused row gets no leeway. It is given up when its own period's traffic is in doubt,
        # and a stop would then put the delivery at risk.
        self._leeway = np.where(has_excuse[rows], 0.0, _GIVEN_UP * np.abs(self._offsets))

    def _splitting(self, layout: Layout) -> sp.csr_array:
        """Return what to add to a row to make each whole delivery the sum of its periods."""
        contracts = np.indices(self._cells.shape)[1].ravel()
        shape = layout.size, layout.size
        summing = sp.csr_array((np.ones(len(contracts)), (contracts, self._cells.ravel())), shape)
        return summing - sp.diags_array(1.0 * (np.arange(layout.size) < layout.contracts))

    def _countable(self, matrix: sp.csr_array, excess: Excess, layout: Layout) -> tuple[Ints, Ints]:
        """Return the rows that a stop can keep, and the contract of each."""
        entries = sp.coo_array(matrix)
        owners = layout.owners(entries.col)
        row_owners = np.full(matrix.shape[0], -1)
        row_owners[entries.row] = owners
        is_counted = (entries.data > 0) & np.isin(entries.col, self._cells)
        is_counted &= owners == row_owners[entries.row]
        # A stop is a count of the goal's unit, so it can keep only a goal in impressions.
        is_counted &= ~np.r_[layout.book.is_measured, False][owners]
        rows = np.setdiff1d(entries.row, entries.row[~is_counted])
        rows = rows[~excess.paired[rows]]
        return rows, row_owners[rows]

    def room(self, now: float, happened: Floats, wanted: Floats) -> tuple[Floats, float]:
        """Return what each contract may still get in the present period, and when that ends.

        A row that the totals `wanted` of the future pass has been given up, and stops nothing.
        """
        room = np.full(self._cells.shape[1], np.inf)
        period = np.where(self._ends > now, self._ends, np.inf).argmin()
        weights = self._matrix[:, self._cells[period]].sum(axis=1)
        left = (-(self._matrix @ happened + self._offsets)).clip(0)
        is_kept = (weights > 0) & (self._deadlines > now)
        is_kept &= self._matrix @ wanted - left <= self._leeway
        np.minimum.at(room, self._owners[is_kept], left[is_kept] / weights[is_kept])
        return room, float(self._ends[period])
