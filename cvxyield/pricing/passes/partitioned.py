"""Passes over a partitioned log.

Each part is an ordinary `Sample` on a worker, and their sums come back.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.cluster import Shards
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.partitions import Partitions, needs_rows
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.sparse import number_tuples
from cvxyield.pricing.caps.sample import sample_under_caps
from cvxyield.pricing.goals import usual_amounts
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.passes.blocks import Blocks, joined_blocks, trimmed
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.sweep import Sweep
from cvxyield.pricing.passes.thinning import thinned
from cvxyield.pricing.rule import Rule

_T = TypeVar("_T")
# A subsample of up to this many rows, or qualities, comes to the client. A larger one stays on the
# workers.
_MOST_ROWS = 500_000
_MOST_ENTRIES = 5_000_000
_SCALES = ("layout", "penalties", "delivery_units", "knots", "stratified", "usual_amounts")


def prepared_sample(publisher: Publisher, scenarios: Scenarios, layout: Layout) -> Sample:
    if not isinstance(scenarios, Partitions):
        return sample_under_caps(publisher, scenarios, layout)
    usual = usual_amounts(layout.book, scenarios.at_hand)
    return PartitionedSample(scenarios.kept(_prepared, publisher.without_supply(), layout, usual))


def _prepared(rows: Scenarios, publisher: Publisher, layout: Layout, usual: Floats) -> Sample:
    return Sample.of(publisher, rows, layout, usual)


class PartitionedSample(Sample):
    """A sample whose rows stay on the workers, so it has no `blocks` of its own."""

    def __init__(self, shards: Shards) -> None:
        scales, sizes, self._masses, ranges = zip(*shards.each(_described), strict=True)
        vars(self).update(scales[0])
        self._shards = shards
        self._rows, self._entries, self._blocks = np.sum(sizes, axis=0).tolist()
        self._thinned = {}
        self.lane_ranges = np.column_stack(
            [np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]]
        )

    def __len__(self) -> int:
        return int(self._rows)

    def __repr__(self) -> str:
        return f"PartitionedSample({len(self):,} rows in {len(self._shards)} shards)"

    def __getattr__(self, name: str) -> Any:
        if name == "blocks":
            needs_rows()
        raise AttributeError(name)

    @property
    def entries(self) -> int:
        return int(self._entries)

    @property
    def block_count(self) -> int:
        return int(self._blocks)

    @cached_property
    def outline(self) -> Blocks:
        return joined_blocks(self.each(_outlined))

    def each(self, function: Callable[..., _T], *arguments: Any) -> list[_T]:
        return self._shards.each(function, *arguments)

    def mapped(self, function: Callable[..., Sample], *arguments: Any) -> Sample:
        return PartitionedSample(self._shards.mapped(function, *arguments))

    def thinned(self, size: int, *, every_block: bool = False) -> Sample:
        rows = max(size, self._blocks * every_block)
        if 2 * rows >= len(self):
            return self
        if (size, every_block) not in self._thinned:
            part = size / len(self)
            if rows > _MOST_ROWS or rows * self.entries > _MOST_ENTRIES * len(self):
                subsample = self.mapped(_thinned, part, every_block)
            else:
                blocks = joined_blocks(self.each(_thinned_blocks, part, every_block))
                subsample = Sample(
                    blocks,
                    lane_ranges=self.lane_ranges,
                    **{name: getattr(self, name) for name in _SCALES},
                )
            self._thinned[size, every_block] = subsample
        return self._thinned[size, every_block]

    def sweep(self, rule: Rule, moving: Ints | None = None, entries: int = 0) -> Sweep:
        values, totals, hessians, tied = zip(
            *self.each(Sample.sweep, rule, moving, entries), strict=True
        )
        return Sweep(
            sum(values),
            np.sum(totals, axis=0),
            sum(hessians[1:], hessians[0]),
            float(np.dot(tied, self._masses)),
        )


def _described(sample: Sample) -> tuple[dict[str, Any], tuple[int, int, int], float, Floats]:
    sizes = len(sample), sample.entries, len(sample.blocks.heads)
    return (
        {name: getattr(sample, name) for name in _SCALES},
        sizes,
        float(sample.blocks.weights.sum()),
        sample.lane_ranges,
    )


def _thinned_blocks(sample: Sample, part: float, every_block: bool) -> Blocks:
    size = max(int(part * len(sample)), 1)
    blocks = thinned(sample.blocks, size, stratified=False, every_block=every_block)
    scale = sample.blocks.weights.sum() / blocks.weights.sum()
    return trimmed(blocks._replace(weights=blocks.weights * scale))


def _thinned(sample: Sample, part: float, every_block: bool) -> Sample:
    return sample.with_blocks(_thinned_blocks(sample, part, every_block))


def _outlined(sample: Sample) -> Blocks:
    """Return one row for each set of blocks that differ only in their groups and features."""
    blocks = sample.blocks
    gates = np.ascontiguousarray(sample.blocks.traits[:, sample.layout.first_gate :])
    members = blocks.heads["first_member"], blocks.heads["stop_member"]
    kinds = number_tuples(np.column_stack([*members, gates.view(np.int32)]))
    examples = np.unique(kinds, return_index=True)[1]
    masses = np.bincount(kinds, blocks.masses()).astype(float)
    return trimmed(blocks.select(blocks.bounds[examples], masses))
