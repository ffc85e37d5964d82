"""Which requests a sponsorship takes, before any other line.

Each request has a *lot* from 0 to 1. The sponsorships that fit the request divide that range in
the book's order, each by its percentage, and in proportion if those sum to over 100. A sponsorship
may have only the requests of its own lots, and no other line may have those.

A row of a forecast stands for many requests, so it has a range of lots, and is cut where that range
passes from one sponsorship to the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, golden_lots
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.sparse import number_tuples

# The columns of a row's lot, and of the end of its range of lots.
LOT = "sponsorship lot"
LOT_END = "sponsorship lot end"
NO_SPONSOR = -1


class Sponsors:
    """A book's live sponsorships, at `places` among its contracts.

    A sponsorship under a cap often cannot take its request, so it does not keep other lines out.
    """

    def __init__(self, percents: Sequence[float | None], is_capped: Bools) -> None:
        self.places = np.flatnonzero([percent is not None for percent in percents])
        self._parts = np.array([percent / 100 for percent in percents if percent is not None])
        self._is_capped = is_capped

    def __bool__(self) -> bool:
        return bool(len(self.places))

    def crowding(self, allowed: Bools) -> Floats:
        """Return, by class of request, how many times over sponsorships booked it, at least 1."""
        return np.maximum(allowed[:, self.places] @ self._parts, 1.0)

    def edges(self, allowed: Bools) -> Floats:
        """Return, by class of request and sponsorship, the lot at which the range ends."""
        ends = np.cumsum(allowed[:, self.places] * self._parts, axis=1)
        return ends / np.maximum(ends[:, -1:], 1.0)

    def holders(self, classes: Ints, allowed: Bools, lots: Floats) -> Ints:
        """Return, by row, the contract that holds the row's lot, or `NO_SPONSOR`."""
        passed = np.zeros(len(lots), np.int32)
        for edge in self.edges(allowed).T:
            passed += lots >= edge[classes]
        return np.r_[self.places, NO_SPONSOR][passed]

    def narrowed(self, allowed: Bools, holders: Ints, is_on_target: Bools) -> Bools:
        """Return, by row and contract, what is still allowed once each lot has its holder.

        A holder that is on target and has no cap keeps all other contracts from its row.
        """
        is_held = holders != NO_SPONSOR
        narrowed = allowed.copy()
        narrowed[:, self.places] = False
        narrowed[is_held & is_on_target & ~self._is_capped[holders]] = False
        narrowed[is_held, holders[is_held]] = True
        return narrowed

    def eligibility(self, rows: Scenarios, classes: Ints, allowed: Bools) -> tuple[Ints, Bools]:
        """Divide the classes of the flights and the rules further, by the rows' lots."""
        holders = self.holders(classes, allowed, rows.numbers(LOT))
        is_implied = np.array([name in rows.implied for name in rows.names])
        is_on_target = is_implied[holders]
        entry_rows = rows.entry_rows()
        is_on_target[entry_rows[rows.targets == holders[entry_rows]]] = True
        keys = np.column_stack([classes, holders + 1, is_on_target]).astype(np.int32)
        finer = number_tuples(keys)
        examples = np.unique(finer, return_index=True)[1]
        by_class = allowed[classes[examples]]
        return finer, self.narrowed(by_class, holders[examples], is_on_target[examples])

    def cut(self, rows: Scenarios, classes: Ints, allowed: Bools) -> Scenarios:
        """Cut the rows into pieces, so that all lots of a piece have one holder."""
        starts = rows.numbers(LOT) if LOT in rows.columns else np.zeros(len(rows))
        ends = rows.numbers(LOT_END) if LOT_END in rows.columns else starts + lot_widths(rows)
        cuts = [(np.arange(len(rows)), starts)]
        previous = np.zeros(len(rows))
        for edges in self.edges(allowed).T:
            edge = edges[classes]
            is_inside = (edge > np.maximum(starts, previous)) & (edge < ends)
            cuts.append((np.flatnonzero(is_inside), edge[is_inside]))
            previous = edge
        owners, lows = map(np.concatenate, zip(*cuts, strict=True))
        if len(owners) == len(rows):
            return replace(rows, columns={**rows.columns, LOT: starts, LOT_END: ends})

        order = np.argsort(owners, kind="stable")
        owners = owners[order]
        lows = lows[order]
        is_last = np.r_[np.diff(owners) > 0, True]
        highs = np.where(is_last, ends[owners], np.roll(lows, -1))
        whole = (ends - starts)[owners]
        parts = np.divide(highs - lows, whole, out=np.ones(len(owners)), where=whole > 0)
        pieces = rows.take(owners, rows.weights[owners] * parts)
        return replace(
            pieces,
            columns={**pieces.columns, LOT: lows, LOT_END: highs},
            volume=rows.impressions,
            source=rows.source,
            restricted_to=None,
        )


def with_lots(rows: Scenarios, first: int = 0) -> Scenarios:
    """Give lots to rows that have none, as single requests after `first` earlier requests."""
    if LOT in rows.columns:
        return rows
    lots = golden_lots(first + np.arange(len(rows)))
    return replace(rows, columns={**rows.columns, LOT: lots, LOT_END: lots}, restricted_to=None)


def lot_widths(rows: Scenarios) -> Floats:
    """Return, by row, what part it is of the row from which it was cut."""
    if LOT_END not in rows.columns:
        return np.ones(len(rows))
    widths = rows.numbers(LOT_END) - rows.numbers(LOT)
    return np.where(widths > 0, widths, 1.0)
