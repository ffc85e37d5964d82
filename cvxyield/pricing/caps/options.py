"""A forecast's views with every contract that may take each, and the caps that those count towards.

An *option* is a view and a contract. A *cell* is one cap in one of its buckets, if the bucket has
more views than the cap allows. A *visit* is a set of views that cells tie together.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxyield.arrays import Bools, Floats, Ints, offsets, rows_by_group, spans
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.book import NOWHERE, Book
from cvxyield.market.traffic.buckets import CappedRows
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.goals import some_amounts, stored_amounts
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.ties.effects import delivery_effects

NO_CELL = -1
# A bucket whose views pass its cap by less than this part does so only by rounding.
_ROUNDING = 1e-9


class Options(NamedTuple):
    """Views lie in order of visit. Visit `v` begins at `visits[v]` and at `visit_cells[v]`.

    By view: its row of the scenarios in `rows`, and its options from `starts[m]`, on target first.
    By option: its contract, its quality, any amount, whether it `is_off_target`, and its `cells`,
    a column for each cap of its contract.
    By cell: its cap's place among the book's, and the mass it may get.
    """

    rows: Ints
    weights: Floats
    curves: Ints
    traits: Floats
    starts: Ints
    contracts: Ints
    qualities: Floats
    amounts: Floats
    is_off_target: Bools
    cells: Ints
    caps: Ints
    limits: Floats
    visits: Ints
    visit_cells: Ints

    def owners(self) -> Ints:
        """The view of each option."""
        return np.repeat(np.arange(len(self.weights)), np.diff(self.starts))

    def effects(self, layout: Layout) -> Any:
        """What a unit of mass on each option adds to the totals."""
        mass = np.ones(len(self.contracts))
        sums = mass, self.qualities, self.is_off_target.astype(float), self.amounts
        return delivery_effects(layout, self.traits, self.owners(), self.contracts, *sums)

    def counting(self) -> Any:
        """Return a matrix of cells by options, with 1 where the option counts towards the cell."""
        is_counted = self.cells != NO_CELL
        cells = self.cells[is_counted]
        entries = np.ones(len(cells)), cells, offsets(is_counted.sum(axis=1))
        return sp.csc_array(entries, (len(self.limits), len(self.cells)))

    def of_visits(self, visits: Ints, factors: Floats) -> Options:
        """Return these visits, each with its weights and its limits times its factor.

        The visits are in rising order.
        """
        sizes = np.diff(self.visits)[visits]
        cell_counts = np.diff(self.visit_cells)[visits]
        views = spans(self.visits[visits], sizes)
        cells = spans(self.visit_cells[visits], cell_counts)
        return self._arranged(views, cells)._replace(
            weights=self.weights[views] * np.repeat(factors, sizes),
            limits=self.limits[cells] * np.repeat(factors, cell_counts),
            visits=offsets(sizes),
            visit_cells=offsets(cell_counts),
        )

    def in_visits(self) -> Options:
        """Return the options with their views and cells in order of visit."""
        count = len(self.weights)
        options, columns = np.nonzero(self.cells != NO_CELL)
        ends = self.owners()[options], count + self.cells[options, columns]
        links = sp.coo_array((np.ones(len(options), bool), ends), (count + len(self.limits),) * 2)
        visits, labels = connected_components(links, directed=False)
        of_views = labels[:count]
        of_cells = labels[count:]
        views = np.argsort(of_views, kind="stable")
        cells = np.argsort(of_cells, kind="stable")
        return self._arranged(views, cells)._replace(
            visits=offsets(np.bincount(of_views, minlength=visits)),
            visit_cells=offsets(np.bincount(of_cells, minlength=visits)),
        )

    def _arranged(self, views: Ints, cells: Ints) -> Options:
        widths = np.diff(self.starts)[views]
        options = spans(self.starts[views], widths)
        # The last place is for `NO_CELL`.
        places = np.full(len(self.limits) + 1, NO_CELL, np.int32)
        places[cells] = np.arange(len(cells))
        return self._replace(
            rows=self.rows[views],
            weights=self.weights[views],
            curves=self.curves[views],
            traits=self.traits[views],
            starts=offsets(widths),
            contracts=self.contracts[options],
            qualities=self.qualities[options],
            amounts=some_amounts(self.amounts, options),
            is_off_target=self.is_off_target[options],
            cells=places[self.cells[options]],
            caps=self.caps[cells],
            limits=self.limits[cells],
        )


def options_of(
    publisher: Publisher, rows: Scenarios, layout: Layout, capped: CappedRows
) -> Options:
    """Return every view's options, in the order of the views and as yet without cells."""
    views = capped.views
    traits = layout.traits(rows)[views.rows]
    widths = np.diff(rows.starts)[views.rows]
    entries = spans(rows.starts[views.rows], widths)
    owners = np.repeat(np.arange(len(widths)), widths)
    contracts = rows.targets[entries]
    qualities = rows.qualities[entries]
    amounts = some_amounts(stored_amounts(layout.book, rows), entries)
    is_off_target = np.zeros(len(entries), bool)
    if (layout.book.off_target_scopes != NOWHERE).any():
        may_stray = layout.may_go_off_target(traits)
        may_stray[owners, contracts] = False
        strays, stray_contracts = np.nonzero(may_stray)
        order = np.argsort(np.r_[owners, strays], kind="stable")
        contracts = np.r_[contracts, stray_contracts][order].astype(np.int32)
        qualities = np.r_[qualities, -publisher.penalties[stray_contracts]][order]
        if layout.has_amounts:
            amounts = np.r_[amounts, np.zeros(len(strays))][order]
        is_off_target = order >= len(entries)
        widths = widths + may_stray.sum(axis=1)
    nothing = np.zeros(0, np.int64)
    return Options(
        rows=views.rows,
        weights=views.weights,
        curves=publisher.exchange.curve_indices(rows)[views.rows].astype(np.int64),
        traits=traits,
        starts=offsets(widths),
        contracts=contracts,
        qualities=qualities,
        amounts=amounts,
        is_off_target=is_off_target,
        cells=np.zeros((len(contracts), 0), np.int32),
        caps=nothing,
        limits=np.zeros(0),
        visits=nothing,
        visit_cells=nothing,
    )


def with_cells(options: Options, book: Book, capped: CappedRows) -> Options:
    """Return the options with cells for every cap that is not already a constraint on totals."""
    caps = [cap for cap in capped.caps if not cap.is_on_totals]
    by_contract = rows_by_group(options.contracts, len(book.terms))
    owners = options.owners()
    most_caps = np.bincount(np.concatenate([book.members(cap) for cap in caps])).max()
    cells = np.full((len(owners), most_caps), NO_CELL, np.int32)
    columns = np.zeros(len(book.terms), np.int64)
    places = {cap: place for place, cap in enumerate(book.caps)}
    cell_caps = []
    limits = []
    count = 0
    for cap in caps:
        codes, units = capped.buckets(cap.scope)
        members = book.members(cap)
        is_wanted = np.zeros(len(codes), bool)
        for contract in members:
            is_wanted[owners[by_contract[contract]]] = True
        masses = np.bincount(codes[is_wanted], options.weights[is_wanted], len(units))
        is_tight = masses > cap.at_most * units * (1 + _ROUNDING)
        numbers = np.where(is_tight, count + np.cumsum(is_tight) - 1, NO_CELL)
        for contract in members:
            own = by_contract[contract]
            cells[own, columns[contract]] = numbers[codes[owners[own]]]
        columns[members] += 1
        limits.append(cap.at_most * units[is_tight])
        cell_caps.append(np.full(len(limits[-1]), places[cap]))
        count += len(limits[-1])
    arrays = {"cells": cells, "caps": np.concatenate(cell_caps), "limits": np.concatenate(limits)}
    return options._replace(**arrays)
