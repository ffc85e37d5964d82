"""A log's rows with every contract that may take each, and the caps that those count towards.

A *cell* is one reader, contract and period that has more views than its cap. A *visit* is a set of
rows that cells tie together. Rows lie in order of visit, and within one in order of time.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxyield.arrays import Floats, Ints, offsets
from cvxyield.errors import InputError
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.book import NOWHERE
from cvxyield.market.sales.caps import period_number
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.ties.effects import delivery_effects

# Each takes about 100 bytes.
_MOST_OPTIONS = 50_000_000


class Views(NamedTuple):
    """Row `m` has the *options* from `starts[m]`.

    Visit `v` begins at `visits[v]` and `visit_cells[v]`.

    `cells` has a column for each cap of an option's contract, with -1 for none. A cell may get the
    mass `limits`: its cap times its reader's weight. `stored` is an option's place among the
    scenarios' qualities, or -1 off target.
    """

    weights: Floats
    curves: Ints
    traits: Floats
    starts: Ints
    contracts: Ints
    qualities: Floats
    stored: Ints
    cells: Ints
    limits: Floats
    caps: Ints
    visits: Ints
    visit_cells: Ints

    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self.weights)), np.diff(self.starts))

    def effects(self, layout: Layout) -> Any:
        """What a unit of mass on each option adds to the totals."""
        ones, is_off = np.ones(len(self.contracts)), (self.stored < 0).astype(float)
        return delivery_effects(
            layout, self.traits, self.owners(), self.contracts, ones, self.qualities, is_off
        )

    def counting(self) -> Any:
        """Cells by options: 1 where the option counts towards the cell."""
        options, caps = np.nonzero(self.cells >= 0)
        return sp.csr_array(
            (np.ones(len(options)), (self.cells[options, caps], options)),
            (len(self.limits), len(self.cells)),
        )


def views_of(publisher: Publisher, rows: Scenarios, layout: Layout, readers: Ints) -> Views:
    traits = layout.traits(rows)
    times = layout.horizon.times_of(rows)
    owners, contracts, qualities, stored = _options(publisher, rows, layout, traits)
    cells = np.full((len(owners), max(map(len, layout.book.caps))), -1, np.int64)
    caps = [np.zeros(0, np.int64)]
    limits = [np.zeros(0)]
    by_contract = np.argsort(contracts, kind="stable")
    bounds = offsets(np.bincount(contracts, minlength=layout.contracts))
    for contract, own in enumerate(layout.book.caps):
        options = by_contract[bounds[contract] : bounds[contract + 1]]
        for column, cap in enumerate(own if len(options) else ()):
            periods = period_number(cap.period, times[owners[options]]).astype(np.int64)
            keys = readers[owners[options]] * (np.ptp(periods) + 1) + periods - periods.min()
            _, places, sizes = np.unique(keys, return_inverse=True, return_counts=True)
            heaviest, is_tight = np.zeros(len(sizes)), sizes > cap.limit
            np.maximum.at(heaviest, places, rows.weights[owners[options]])
            cells[options, column] = np.where(
                is_tight, sum(map(len, caps)) + np.cumsum(is_tight) - 1, -1
            )[places]
            caps.append(np.full(is_tight.sum(), cap.limit))
            limits.append(cap.limit * heaviest[is_tight])
    count, (options, columns) = sum(map(len, caps)), np.nonzero(cells >= 0)
    ties = sp.coo_array(
        (np.ones(len(options)), (owners[options], len(rows) + cells[options, columns])),
        (len(rows) + count,) * 2,
    )
    visits, labels = connected_components(ties, directed=False)
    row_order = np.lexsort((times, labels[: len(rows)]))
    cell_order = np.argsort(labels[len(rows) :], kind="stable")
    order = np.argsort(np.argsort(row_order)[owners], kind="stable")
    return Views(
        rows.weights[row_order],
        publisher.exchange.curve_indices(rows)[row_order].astype(np.int64),
        traits[row_order],
        offsets(np.bincount(owners, minlength=len(rows))[row_order]),
        contracts[order],
        qualities[order],
        stored[order],
        np.r_[np.argsort(cell_order), -1][cells[order]],
        np.concatenate(limits)[cell_order],
        np.concatenate(caps)[cell_order],
        offsets(np.bincount(labels[: len(rows)], minlength=visits)),
        offsets(np.bincount(labels[len(rows) :], minlength=visits)),
    )


def _options(
    publisher: Publisher, rows: Scenarios, layout: Layout, traits: Floats
) -> tuple[Ints, Ints, Floats, Ints]:
    """The row, the contract, the quality and the stored place of each: first those on target, and
    then those off it.
    """
    owners, (strays, contracts) = rows.entry_rows(), np.zeros((2, 0), np.int64)
    if (layout.book.off_target_scopes != NOWHERE).any():
        may_go_off_target = layout.may_go_off_target(traits)
        may_go_off_target[owners, rows.targets] = False
        strays, contracts = np.nonzero(may_go_off_target)
    if (count := len(owners) + len(strays)) > _MOST_OPTIONS:
        raise InputError(
            f"under frequency caps a log may have {_MOST_OPTIONS:,} pairs of an "
            "impression and a contract, "
            f"not {count:,}; use fewer rows (--samples keeps each reader's views together)"
        )
    return (
        np.r_[owners, strays],
        np.r_[rows.targets, contracts].astype(np.int64),
        np.r_[rows.qualities, -publisher.penalties[contracts]],
        np.r_[np.arange(len(owners)), np.full(len(strays), -1)],
    )
