"""The tie sets that occur in a sample under a rule, and the totals that a split of them gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints, Keys, compiled_inner, offsets, spans
from cvxyield.pricing.blocks import Blocks
from cvxyield.pricing.choice import Pricing, Split, knot_range, ramp_width, share_pool, share_top, tie_key
from cvxyield.pricing.parallel import map_row_ranges
from cvxyield.pricing.rule import Rule, TieTable
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.sweep import totals_by_group
from cvxyield.pricing.totals import DELIVERY, FIRST_FEATURE, OFF_TARGET, QUALITY, REVENUE, SOLD

_ON, _OFF = 1, 2
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class TieSets:
    """Sets of impressions with the same tied options and knots.

    An *arc* joins a set to one of its contracts, and an *offer* joins it to one of its knots. Each
    `*_totals` matrix has a column of totals: for a set split by the prices, for an arc that delivers
    the whole set, and for an offer made to the whole set. `untied` covers all other impressions.
    """

    keys: Keys
    masses: Floats
    can_discard: Bools
    arc_sets: Ints
    arc_contracts: Ints
    offer_sets: Ints
    offer_knots: Ints
    offer_sales: Floats
    untied: Floats
    kept_totals: Any
    arc_totals: Any
    offer_totals: Any

    def by_set(self, sets: Ints, values: Floats) -> Floats:
        return np.bincount(sets, values, len(self.keys)).astype(float)

    def split(self, keep: Floats, offers: Floats, arcs: Floats, contracts: int) -> tuple[TieTable, Floats]:
        """The table for these parts of each set, and the totals that the table really gives.

        A solver's answer may be slightly outside its constraints, so it is first made into probabilities.
        """
        offers, arcs = (np.where(parts > _NEGLIGIBLE, parts, 0.0) for parts in (offers, arcs))
        offered = self.by_set(self.offer_sets, offers)
        keep = np.where(offered > 0, keep.clip(0, 1), 1.0)
        knot_parts = offers / offered.clip(_NEGLIGIBLE)[self.offer_sets]
        unsold = (1 - keep) * self.by_set(self.offer_sets, knot_parts * (1 - self.offer_sales))
        option_parts = arcs / np.maximum(unsold, self.by_set(self.arc_sets, arcs)).clip(_NEGLIGIBLE)[self.arc_sets]
        totals = (
            self.untied
            + self.kept_totals @ keep
            + self.offer_totals @ (knot_parts * (1 - keep)[self.offer_sets])
            + self.arc_totals @ (option_parts * unsold[self.arc_sets])
        )
        listed, every = keep < 1, np.arange(len(keep))
        discards = 1 - self.by_set(self.arc_sets, option_parts)
        options = (np.r_[self.arc_sets, every], np.r_[self.arc_contracts, np.full(len(keep), contracts)])
        table = TieTable.of(
            self.keys[listed],
            keep[listed],
            *_ragged(listed, self.offer_sets, self.offer_knots, knot_parts),
            *_ragged(listed, *options, np.r_[option_parts, discards]),
        )
        return table, totals


def _ragged(listed: Bools, sets: Ints, items: Ints, parts: Floats) -> tuple[Ints, Ints, Floats]:
    used = np.flatnonzero(listed[sets] & (parts > 1e-15))
    used = used[np.argsort(sets[used], kind="stable")]
    return offsets(np.bincount(sets[used], minlength=len(listed))[listed]), items[used], parts[used]


def find_ties(sample: Sample, rule: Rule, totals: Floats, arcs_per_option: int | None = None) -> TieSets:
    """`totals` are the rule's own. With `arcs_per_option`, each option keeps only its heaviest sets."""
    blocks, contracts = sample.blocks, sample.layout.contracts
    pricing = rule.pricing(sample.penalties, sample.knots)
    rows, keys, weights = _tied_rows(blocks, pricing)
    keys, examples, sets = np.unique(keys, return_index=True, return_inverse=True)
    masses, row_blocks = np.bincount(sets, weights).astype(float), blocks.blocks_of(rows)

    kinds, ranges = np.zeros((len(keys), contracts + 1), np.int8), np.zeros((len(keys), 2), np.int64)
    _describe(blocks, pricing, rows[examples], row_blocks[examples], _splits(contracts), kinds, ranges)
    chosen = np.arange(len(keys)) if arcs_per_option is None else _keep_heaviest(kinds, masses, arcs_per_option)
    renumbered = np.full(len(keys), -1)
    renumbered[chosen] = np.arange(len(chosen))
    keys, masses, kinds, ranges, sets = (keys[chosen], masses[chosen], kinds[chosen], ranges[chosen], renumbered[sets])

    arc_sets, arc_contracts = np.nonzero(kinds[:, :contracts])
    sizes = ranges[:, 1] - ranges[:, 0] + 1
    offer_sets, offer_knots = np.repeat(np.arange(len(keys)), sizes), spans(ranges[:, 0], sizes)
    offer_sales = sample.knots.acceptance[offer_knots]
    offer_totals = np.zeros((2, len(offer_sets)))
    offer_totals[REVENUE], offer_totals[SOLD] = sample.knots.revenue[offer_knots], offer_sales

    kept, sums = np.zeros((0, len(totals))), np.zeros((0, contracts + len(sample.layout.features)))
    if len(keys):
        order = np.flatnonzero(sets >= 0)
        order = order[np.argsort(sets[order].astype(np.min_scalar_type(len(keys))), kind="stable")]
        kept, sums = _measure(sample, pricing, sets[order], row_blocks[order], rows[order], weights[order])
    off_target = kinds[arc_sets, arc_contracts] == _OFF
    per_arc = np.empty((FIRST_FEATURE + len(sample.layout.features), len(arc_sets)))
    per_arc[DELIVERY], per_arc[OFF_TARGET] = masses[arc_sets], masses[arc_sets] * off_target
    per_arc[QUALITY] = np.where(
        off_target, -sample.penalties[arc_contracts] * masses[arc_sets], sums[arc_sets, arc_contracts]
    )
    per_arc[FIRST_FEATURE:] = sums[arc_sets, contracts:].T
    return TieSets(
        keys,
        masses,
        kinds[:, contracts] > 0,
        arc_sets,
        arc_contracts,
        offer_sets,
        offer_knots,
        offer_sales,
        totals - kept.sum(axis=0),
        sp.csc_array(kept.T),
        _columns(per_arc, np.arange(len(per_arc))[:, None] * contracts + arc_contracts, len(totals)),
        _columns(offer_totals * masses[offer_sets], np.array([[REVENUE], [SOLD]]) + len(totals), len(totals)),
    )


def _columns(values: Floats, places: Ints, height: int) -> Any:
    starts = np.arange(values.shape[1] + 1) * len(values)
    rows = np.broadcast_to(places, values.shape)
    return sp.csc_array((values.T.ravel(), rows.T.ravel(), starts), shape=(height, values.shape[1]))


def _keep_heaviest(kinds: Any, masses: Floats, limit: int) -> Ints:
    """Choose sets, and drop their lighter off-target arcs in place. The prices still split what is left out."""
    order = np.argsort(-masses, kind="stable")
    ranked = kinds[order]
    on, off = ((ranked == kind) & (np.cumsum(ranked == kind, axis=0, dtype=np.int32) <= limit) for kind in (_ON, _OFF))
    kinds[order] = np.where((ranked == _OFF) & ~off, 0, ranked)
    return np.sort(order[(on | off).any(axis=1)])


def _measure(
    sample: Sample, pricing: Pricing, sets: Ints, blocks: Ints, rows: Ints, weights: Floats
) -> tuple[Floats, Floats]:
    """By set: the totals under the prices, and the weighted sums of each quality, then each feature."""
    firsts = np.flatnonzero(np.r_[True, (np.diff(sets) != 0) | (np.diff(blocks) != 0)])
    parts = sample.blocks.select(blocks[firsts], np.diff(np.r_[firsts, len(rows)]), rows, weights)
    owners = sp.csr_array((weights, np.arange(len(rows)), offsets(np.bincount(sets))))
    qualities = sp.csr_array((parts.qualities, parts.targets, parts.starts), shape=(len(rows), sample.layout.contracts))
    sums = np.hstack([(owners @ qualities).toarray(), owners @ sample.blocks.features[blocks]])
    return totals_by_group(parts, pricing, sets[firsts]), sums


def _splits(contracts: int) -> tuple[Split, Split, Bools]:
    return Split.of(contracts), Split.of(contracts), np.ones(contracts + 1, dtype=bool)


def _tied_rows(blocks: Blocks, pricing: Pricing) -> tuple[Ints, Keys, Floats]:
    def part(block: int, first: int, last: int) -> tuple[Ints, Keys, Floats]:
        found = np.empty(last - first, np.int64), np.empty(last - first, np.uint64), np.empty(last - first)
        count = _scan(blocks, block, first, last, pricing, _splits(len(pricing.penalties)), *found)
        return found[0][:count], found[1][:count], found[2][:count]

    rows, keys, weights = map(np.concatenate, zip(*map_row_ranges(blocks, part), strict=True))
    return rows, keys, weights


@compiled_inner
def _scan(
    blocks: Blocks,
    block: int,
    first: int,
    last: int,
    pricing: Pricing,
    splits: tuple[Split, Split, Bools],
    rows: Ints,
    keys: Keys,
    weights: Floats,
) -> int:
    """List the tied rows. In a block, one row stands for all that the pool wins outright."""
    top, pool, everyone = splits
    count = 0
    while first < last:
        stop, features = min(last, blocks.bounds[block + 1]), blocks.features[block]
        targets = blocks.targets[blocks.starts[first] : blocks.starts[first + 1]]
        pooled, pool_value = share_pool(pricing, targets, features, everyone, pool)
        idle_seen, idle_place = False, -1
        for row in range(first, stop):
            qualities = blocks.qualities[blocks.starts[row] : blocks.starts[row + 1]]
            sharers, cost = share_top(pricing, targets, qualities, features, everyone, pool_value, top)
            idle = top.options[0] == len(targets)
            if idle and idle_seen:
                if idle_place >= 0:
                    weights[idle_place] += blocks.weights[row]
                continue
            low, high = knot_range(pricing, blocks.curves[block], cost, ramp_width(pricing, top, sharers))
            key = tie_key(targets, top, sharers, pool, pooled, low, high)
            if idle:
                idle_seen, idle_place = True, count if key else -1
            if key:
                rows[count], keys[count], weights[count] = row, key, blocks.weights[row]
                count += 1
        first, block = stop, block + 1
    return count


@compiled_inner
def _describe(
    blocks: Blocks,
    pricing: Pricing,
    rows: Ints,
    row_blocks: Ints,
    splits: tuple[Split, Split, Bools],
    kinds: Any,
    ranges: Ints,
) -> None:
    top, pool, everyone = splits
    for index in range(len(rows)):
        first, stop = blocks.starts[rows[index]], blocks.starts[rows[index] + 1]
        targets, features = blocks.targets[first:stop], blocks.features[row_blocks[index]]
        pooled, pool_value = share_pool(pricing, targets, features, everyone, pool)
        sharers, cost = share_top(pricing, targets, blocks.qualities[first:stop], features, everyone, pool_value, top)
        ramp = ramp_width(pricing, top, sharers)
        ranges[index, 0], ranges[index, 1] = knot_range(pricing, blocks.curves[row_blocks[index]], cost, ramp)
        for slot in top.options[:sharers]:
            if slot < len(targets):
                kinds[index, targets[slot]] = _ON
            else:
                for option in pool.options[:pooled]:
                    kinds[index, option] = _OFF
