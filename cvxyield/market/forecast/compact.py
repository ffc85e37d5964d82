"""A long forecast in little memory.

Copies of one row that the same contracts may receive are alike in every term, so they are held
once, with their weights summed. That changes no optimum. The one that is kept takes the time of
each copy in turn from row to row, so every day keeps a fair sample of its traffic.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, Keys, golden_lots, offsets, run_bounds
from cvxyield.market.labels import matching_column
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.measures import with_amounts
from cvxyield.market.traffic.scenarios import Scenarios

# Each quality takes about 25 bytes in a solve, so this many fit into 2 GB.
_MOST_QUALITIES = 64_000_000
# Qualities are worked out for this many rows at a time.
_PIECE = 100_000


class Copies(NamedTuple):
    """Of the log's `rows`, each made by one of the forecast's `moves`."""

    rows: Ints
    times: Floats
    weights: Floats
    moves: Ints

    @classmethod
    def joined(cls, pieces: Iterable[Copies]) -> Copies:
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    def chosen(self, places: Ints | slice) -> Copies:
        return Copies._make(column[places] for column in self)


def compact_forecast(log: Scenarios, pieces: Iterable[Copies], book: Book) -> Scenarios:
    """With only the qualities that the book's terms allow. `log` has none of implied contracts."""
    described = [(piece, *_takers(log, piece, book)) for piece in pieces if len(piece.rows)]
    copies = Copies.joined(piece for piece, _, _ in described)
    keys, widths = (np.concatenate([each[at] for each in described]) for at in (1, 2))
    del described
    order = np.lexsort((copies.rows, keys))
    kept, weights = _one_of_each(copies, order, run_bounds(copies.rows[order], keys[order]))
    if (parts := int(np.ceil(widths[kept].sum() / _MOST_QUALITIES))) > 1:
        warnings.warn(
            f"the forecast is too large to hold, so each day has a sample of 1 in {parts} "
            "of the log's rows; "
            "for the whole of it, plan fewer days or use a smaller log, with weights",
            stacklevel=2,
        )
        order = np.lexsort((copies.times, copies.rows))
        kept, weights = _one_of_each(copies, order, _runs_of(parts, copies.rows[order]))
    # Rows with the same takers lie together, which spares a solve its own copy of their qualities.
    # They are in order of quality, so that every so-manyth row is a good sample.
    has_common = book.implied and matching_column(log.columns, "quality")
    order = np.lexsort(
        (
            (log.numbers("quality") if has_common else log.best_quality())[copies.rows[kept]],
            keys[kept],
        )
    )
    kept = kept[order]
    return _with_qualities(
        log,
        copies.chosen(kept)._replace(weights=weights[order] / weights.sum()),
        int(widths[kept].sum()),
        book,
    )


def _takers(log: Scenarios, copies: Copies, book: Book) -> tuple[Keys, Ints]:
    """By copy, hash the contracts that may receive it, and count its most qualities."""
    classes, allowed = book.eligibility(
        replace(log.without_qualities().take(copies.rows, copies.weights), times=copies.times)
    )
    octets = np.packbits(allowed, axis=1)
    # A random number for each value of each octet, so that two sets collide with a chance of 1 in
    # 2^64.
    table = np.random.default_rng(0).integers(2**64, size=(octets.shape[1], 256), dtype=np.uint64)
    keys = np.zeros(len(allowed), np.uint64)
    for numbers, values in zip(table, octets.T, strict=True):
        keys ^= numbers[values]
    is_implied = np.isin(log.names, list(book.implied))
    implied, others = (
        (allowed & chosen).sum(axis=1)[classes] for chosen in (is_implied, ~is_implied)
    )
    return keys[classes], (implied + np.minimum(others, np.diff(log.starts)[copies.rows])).astype(
        np.int32
    )


def _runs_of(length: int, rows: Ints) -> Ints:
    """Bounds that cut each row's copies into runs of this length, staggered from row to row."""
    bounds = run_bounds(rows)
    places = np.arange(len(rows)) - np.repeat(bounds[:-1], np.diff(bounds))
    return run_bounds(rows, (places + rows) // length)


def _one_of_each(copies: Copies, order: Ints, bounds: Ints) -> tuple[Ints, Floats]:
    """For each run of `order`, choose one copy by weight, and give it the whole run's weight."""
    weights = copies.weights[order]
    sums = np.add.reduceat(weights, bounds[:-1])
    passed = np.r_[0, np.cumsum(weights)]
    turns = golden_lots(np.arange(len(sums), dtype=float) + 0.5)
    places = passed.searchsorted(passed[bounds[:-1]] + turns * sums, "right") - 1
    return order[places.clip(bounds[:-1], bounds[1:] - 1)], sums


def _with_qualities(log: Scenarios, copies: Copies, most: int, book: Book) -> Scenarios:
    """Filled in piece by piece, so that the qualities are never held twice.

    Pages that stay empty take no memory.
    """
    targets = np.empty(most, np.int32)
    qualities = np.empty(most)
    widths = []
    count = 0
    for first in range(0, len(copies.rows), _PIECE):
        rows, times, weights, _ = copies.chosen(slice(first, first + _PIECE))
        piece = book.restricted(replace(log.take(rows, weights), times=times, restricted_to=None))
        filled = slice(count, count := count + len(piece.targets))
        targets[filled], qualities[filled] = piece.targets, piece.qualities
        widths.append(np.diff(piece.starts))
    whole = replace(
        log.without_qualities().take(copies.rows, copies.weights),
        starts=offsets(np.concatenate(widths)),
        targets=targets[:count],
        qualities=qualities[:count],
        times=copies.times,
        restricted_to=book,
        origins=None,
    )
    return with_amounts(whole, book.measures) if book.measures else whole
