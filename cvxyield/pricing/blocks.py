"""Scenarios grouped into blocks: runs of rows with the same targeting, features and exchange curve.

Everything but the on-target qualities is constant within a block, so a pass prices it once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, compiled, mix_hash, offsets, spans
from cvxyield.market.scenarios import Scenarios

_GOLDEN = (5**0.5 - 1) / 2


class Blocks(NamedTuple):
    """Block `b` has the rows `bounds[b] .. bounds[b + 1] - 1`. The rows are stored as in `Scenarios`."""

    bounds: Ints
    features: Floats
    curves: Ints
    starts: Ints
    targets: Ints
    qualities: Floats
    weights: Floats

    def masses(self) -> Floats:
        return np.add.reduceat(self.weights, self.bounds[:-1])

    def blocks_of(self, rows: Any) -> Any:
        """The block of one row, or of each of an array of rows."""
        return np.searchsorted(self.bounds, rows, side="right") - 1

    def row_blocks(self) -> Ints:
        """The block of every row."""
        return np.repeat(np.arange(len(self.curves)), np.diff(self.bounds))

    def members(self, block: int) -> Ints:
        row = self.bounds[block]
        return self.targets[self.starts[row] : self.starts[row + 1]]

    def select(self, blocks: Ints, sizes: Ints, rows: Ints, weights: Floats) -> Blocks:
        """New blocks, each made of the next `sizes[i]` of `rows`, which lie in `blocks[i]`."""
        taken = Scenarios((), self.starts, self.targets, self.qualities, self.weights).take(rows, weights)
        return Blocks(
            offsets(sizes),
            self.features[blocks],
            self.curves[blocks],
            taken.starts,
            taken.targets,
            taken.qualities,
            weights,
        )


def group_rows(scenarios: Scenarios, features: Floats, curves: Ints) -> Blocks:
    rows = Scenarios((), scenarios.starts, scenarios.targets, scenarios.qualities, scenarios.weights)
    bounds = _runs(rows.starts, rows.targets, features, curves)
    if len(bounds) > 2 and not scenarios.stratified:
        order = _like_rows_together(rows.starts, rows.targets, features.view(np.int64), curves)
        rows, features, curves = rows.take(order, rows.weights[order]), features[order], curves[order]
        bounds = _runs(rows.starts, rows.targets, features, curves)
    firsts = bounds[:-1]
    return Blocks(bounds, features[firsts], curves[firsts], rows.starts, rows.targets, rows.qualities, rows.weights)


def thinned(blocks: Blocks, size: int, *, stratified: bool) -> Blocks:
    """About `size` rows that stand for all. Small blocks, which small contracts live on, stay whole."""
    sizes, masses = np.diff(blocks.bounds), blocks.masses()
    if len(sizes) > size // 4:
        rows = np.unique((np.arange(size) * _GOLDEN % 1 * blocks.bounds[-1]).astype(np.int64))
        kept, counts = np.unique(blocks.blocks_of(rows), return_counts=True)
        weights = blocks.weights[rows] + 1e-300
        return blocks.select(kept, counts, rows, weights / weights.sum())
    counts = np.minimum(sizes, size / 2 * (1 / len(sizes) + sizes / sizes.sum())).astype(np.int64).clip(1)
    places = spans(np.zeros_like(counts), counts)
    if not stratified:
        # A log may be sorted, so its first rows would not do.
        places = ((places + 0.5) * np.repeat(sizes / counts, counts)).astype(np.int64)
    rows = np.repeat(blocks.bounds[:-1], counts) + places
    weights = blocks.weights[rows] + 1e-300
    weights *= np.repeat(masses / np.add.reduceat(weights, offsets(counts)[:-1]), counts)
    return blocks.select(np.arange(len(sizes)), counts, rows, weights)


@compiled
def _runs(starts: Ints, targets: Ints, features: Floats, curves: Ints) -> Ints:
    bounds, count = np.zeros(len(curves) + 1, np.int64), 1
    for row in range(1, len(curves)):
        width = starts[row + 1] - starts[row]
        same = width == starts[row] - starts[row - 1] and curves[row] == curves[row - 1]
        if same:
            for entry in range(starts[row], starts[row + 1]):
                same &= targets[entry] == targets[entry - width]
            for index in range(features.shape[1]):
                same &= features[row, index] == features[row - 1, index]
        if not same:
            bounds[count] = row
            count += 1
    bounds[count] = len(curves)
    return bounds[: count + 1].copy()


@compiled
def _like_rows_together(starts: Ints, targets: Ints, feature_bits: Ints, curves: Ints) -> Ints:
    """A counting sort by hash bucket. A collision only splits blocks, since `_runs` compares exactly."""
    rows = len(curves)
    slots = 1
    while slots < 2 * rows:
        slots *= 2
    table, keys = np.zeros(slots, np.int32), np.empty(rows + 1, np.uint64)
    groups, places, count = np.empty(rows, np.int32), np.zeros(rows + 2, np.int64), 0
    for row in range(rows):
        key = mix_hash(np.uint64(0), curves[row])
        for entry in range(starts[row], starts[row + 1]):
            key = mix_hash(key, targets[entry])
        for index in range(feature_bits.shape[1]):
            key = mix_hash(key, feature_bits[row, index])
        slot = np.int64(key & np.uint64(slots - 1))
        while table[slot] and keys[table[slot]] != key:
            slot = (slot + 1) & (slots - 1)
        if not table[slot]:
            count += 1
            table[slot], keys[count] = count, key
        groups[row] = table[slot]
        places[table[slot] + 1] += 1
    for group in range(1, count + 1):
        places[group + 1] += places[group]
    order = np.empty(rows, np.int64)
    for row in range(rows):
        order[places[groups[row]]] = row
        places[groups[row]] += 1
    return order
