"""The rows of a forecast, sorted into what each cap counts together.

A *bucket* is one value of a key in one period, in one of the forecast's worlds. A cap holds in each
bucket:

    sum over the bucket's rows of weight * chance of delivery  <=  at_most * the bucket's unit

The *unit* is the weight of one impression for each reader that the bucket stands for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, numbered_together, spans
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import NO_KEY, Cap, Scope
from cvxyield.market.sales.sponsors import lot_widths
from cvxyield.market.traffic.keys import Key, Kind, origins_of, parties
from cvxyield.market.traffic.scenarios import Scenarios


class Views(NamedTuple):
    """A forecast's rows, each cut so that its reader's other views are the same in all its worlds.

    `rows` are places in the forecast. A view's worlds have the number `worlds`, and the summed
    probability `chances`.
    """

    rows: Ints
    weights: Floats
    worlds: Ints
    chances: Floats

    @classmethod
    def of(cls, rows: Scenarios, keys: list[Key]) -> Views:
        """Cut a forecast's rows into views.

        A row is cut only at the edges that its own party's rows have, so most rows stay whole.
        """
        origins = origins_of(rows)
        table = origins.table
        edges, places = np.unique(np.r_[table["low"], table["high"]], return_inverse=True)
        is_filler = origins.of_rows("is_filler")
        lows, highs = places.reshape(2, -1)[:, origins.moves]
        whole = edges[highs] - edges[lows]
        owners = np.arange(len(rows))
        sides = np.column_stack([table["low"], table["high"]])[~table["is_filler"]]
        if _overlap(sides):
            # A filler's readers are strangers, so it is a party by itself.
            party = np.where(is_filler, len(rows) + owners, parties(keys, len(rows)))
            cuts = np.unique(np.r_[party * len(edges) + lows, party * len(edges) + highs])
            firsts = cuts.searchsorted(party * len(edges) + lows)
            pieces = cuts.searchsorted(party * len(edges) + highs) - firsts
            owners = np.repeat(owners, pieces)
            at = spans(firsts, pieces)
            lows = cuts[at] % len(edges)
            highs = cuts[at + 1] % len(edges)
        chances = edges[highs] - edges[lows]
        worlds = np.where(is_filler[owners], len(edges) + origins.moves[owners], lows)
        return cls(owners, rows.weights[owners] * chances / whole[owners], worlds, chances)


def _overlap(sides: Floats) -> bool:
    """Say whether any two different ranges of worlds meet."""
    ranges = np.unique(sides, axis=0)
    return bool((ranges[1:, 0] < ranges[:-1, 1]).any())


class Buckets(NamedTuple):
    """The bucket of each view in `codes`, and the unit of each bucket in `units`.

    A view without a value of the key has the code -1.
    """

    codes: Ints
    units: Floats


class CappedRows:
    """The `views` of some rows, and the book's `caps` that the rows have the keys for.

    All the rows together are so many `impressions`.
    """

    def __init__(self, book: Book, rows: Scenarios, impressions: float | None) -> None:
        self.keys = {key.name: key for key in book.keys_in(rows)}
        self.caps = [cap for cap in book.caps if cap.per is None or cap.scope.key in self.keys]
        self.views = Views.of(rows, list(self.keys.values()))
        self.times = book.horizon.times_of(rows)[self.views.rows]
        self._origins = origins_of(rows).take(self.views.rows)
        self._lot_widths = lot_widths(rows)[self.views.rows]
        self._impressions = impressions or rows.impressions
        self._buckets: dict[Scope, Buckets] = {}

    def buckets(self, scope: Scope) -> Buckets:
        if scope not in self._buckets:
            self._buckets[scope] = self._sorted_by(scope)
        return self._buckets[scope]

    def _sorted_by(self, scope: Scope) -> Buckets:
        views = self.views
        periods = scope.period.numbers(self.times)
        if scope.key == NO_KEY:
            # Like any constraint on totals, such a cap holds on the average of the worlds.
            codes = numbered_together(periods)
            return Buckets(codes, np.full(codes.max() + 1, 1 / self._impressions))
        key = self.keys[scope.key]
        values = key.codes[views.rows]
        parts = [values, views.worlds, periods]
        if key.kind is Kind.PASSING:
            parts.append(self._origins.copies())
            sizes = views.weights / self._lot_widths
        elif key.kind is Kind.LASTING:
            sizes = views.weights / self._lot_widths / self._origins.of_rows("views")
        else:
            sizes = views.chances / self._impressions
        codes = numbered_together(*parts)
        units = np.zeros(codes.max() + 1)
        np.maximum.at(units, codes, sizes)
        return Buckets(np.where(values >= 0, codes, -1), units)

    def allowed_parts(self, cap: Cap, masses: Floats) -> Floats:
        """Return, by view, the part of its mass left once each bucket is scaled to the cap."""
        codes, units = self.buckets(cap.scope)
        used = np.bincount(codes + 1, masses, len(units) + 1)[1:]
        parts = (cap.at_most * units / used.clip(1e-300)).clip(max=1.0)
        return np.asarray(np.r_[parts, 0.0][codes])

    def deliverable(self, contract: str, fits: Bools) -> float:
        """Return what a contract can get by itself of the rows that it `fits`.

        The shorter periods are scaled first, which gives the most wherever the buckets nest.
        """
        masses = self.views.weights * fits[self.views.rows]
        own = [cap for cap in self.caps if contract in cap.contracts]
        for cap in sorted(own, key=lambda cap: -len(self.buckets(cap.scope).units)):
            masses = masses * self.allowed_parts(cap, masses)
        return float(masses.sum())
