"""Fewer rows that stand for all, on which the hot stages of a solve run."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats, golden_lots, offsets, spans
from cvxyield.pricing.passes.blocks import Blocks

# Weights are heavy-tailed if they are worth less than this part of as many equal ones.
_EVEN = 0.2
# A row's importance is (weight / share^a)^b, for the least share among its contracts. Weight alone
# would leave small contracts a row or two. These did best on parts of a real ad server's graph.
_OF_SHARE = 0.25
_OF_WHOLE = 0.8


def thinned(blocks: Blocks, size: int, *, stratified: bool, every_block: bool = False) -> Blocks:
    """Return about `size` rows that stand for all.

    Small blocks, which small contracts live on, stay whole.

    Where blocks are many, some are left out, unless `every_block` must keep its mass.
    """
    sizes = np.diff(blocks.bounds)
    masses = blocks.masses()
    if len(sizes) > size // 4 and not every_block:
        rows = np.unique((golden_lots(np.arange(size)) * blocks.bounds[-1]).astype(np.int64))
        weights = blocks.weights[rows] + 1e-300
        return blocks.select(rows, weights / weights.sum())
    allowances = size / 2 * (1 / len(sizes) + sizes / sizes.sum())
    counts = np.minimum(sizes, allowances).astype(np.int64).clip(1)
    if len(sizes) > size // 4:
        counts = np.ceil(size * sizes / sizes.sum()).astype(np.int64)
    places = spans(np.zeros_like(counts), counts)
    if not stratified:
        # A log may be sorted, so its first rows would not do.
        places = ((places + 0.5) * np.repeat(sizes / counts, counts)).astype(np.int64)
    rows = np.repeat(blocks.bounds[:-1], counts) + places
    weights = blocks.weights[rows] + 1e-300
    weights *= np.repeat(masses / np.add.reduceat(weights, offsets(counts)[:-1]), counts)
    return blocks.select(rows, weights)


def has_heavy_rows(blocks: Blocks) -> bool:
    """Whether a few rows have most of the weight, so that an even sample would be far off."""
    weights = blocks.weights
    return bool(weights.sum() ** 2 < _EVEN * len(weights) * (weights @ weights))


def thinned_by_weight(blocks: Blocks, size: int, shares: Floats) -> Blocks:
    """Return about `size` rows, kept with chances in proportion to their importance, up to 1.

    A row that is kept stands for its weight over its chance.
    """
    heads = blocks.heads
    widths = heads["stop_member"] - heads["first_member"]
    members = blocks.contracts[spans(heads["first_member"], widths)]
    least = np.ones(len(heads))
    np.minimum.at(least, np.repeat(np.arange(len(heads)), widths), shares[members])
    rarity = np.repeat(least**-_OF_SHARE, np.diff(blocks.bounds))
    chances = _chances((blocks.weights * rarity) ** _OF_WHOLE, size)
    # Rows lie in order of block, so every block gets its due to within one row.
    rows = np.flatnonzero(np.diff(np.floor(np.r_[0, chances.cumsum()] + 0.5)))
    weights = blocks.weights[rows] / chances[rows]
    return blocks.select(rows, weights * (blocks.weights.sum() / weights.sum()))


def _chances(importance: Floats, size: int) -> Floats:
    """Return min(1, importance / threshold), for a threshold that makes the sum about `size`."""
    threshold = importance.sum() / size
    while True:
        is_sure = importance >= threshold
        lower = importance[~is_sure].sum() / max(size - is_sure.sum(), 1)
        if not 0 < lower < 0.99 * threshold:
            return np.asarray((importance / threshold).clip(max=1.0))
        threshold = lower
