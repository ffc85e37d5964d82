"""Short lists of the contracts that can win or tie each impression near given prices.

Few contracts can, and passes need no others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, Records, offsets
from cvxyield.compiler import kernel, record, signed, unsigned
from cvxyield.pricing.passes.blocks import Blocks
from cvxyield.pricing.passes.parallel import map_row_ranges
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import FIRST_GROUP, ON_TARGET, Scoring, price_of_amount, score_line

# The score's line, the line of its margin, the extra lead that a light group needs,
# the highest score of this row, and the slot's place on the short list.
_SLOT = record(
    intercept=float,
    slope=float,
    margin=float,
    margin_slope=float,
    amount_price=float,
    amount_margin=float,
    lead=float,
    highest=float,
    place=np.int64,
)
# Where a feature's price is over this many temperatures, this part of the rows, with the most of
# it, is not idle.
_STEEP = 100.0
_EXTREME = 0.005


class _Listed(NamedTuple):
    """What a range of rows keeps.

    `widths` counts the entries by row, and `counts` the contracts by block. The other fields hold
    those entries and contracts end to end.
    """

    widths: Ints
    counts: Ints
    slots: Ints
    qualities: Floats
    amounts: Floats
    contracts: Ints


@dataclass(frozen=True, eq=False)
class Shortlist:
    """A short `sample` whose passes equal full passes, for every rule that the list `covers`."""

    sample: Sample
    rule: Rule
    margins: Floats

    @classmethod
    def of(cls, sample: Sample, rule: Rule, margins: Floats) -> Shortlist:
        """List the entries that matter while each price moves by at most its margin.

        Ties may be as wide as the rule's.
        """
        margins = margins + _reach(rule)
        return cls(sample.mapped(_shortened, rule, margins), rule, margins)

    def covers(self, rule: Rule) -> bool:
        rows = self.sample.layout.rows
        made = self.rule
        moves = np.abs(rule.prices - made.prices) + _reach(rule)
        cooling = rule.temperature / made.temperature
        is_narrower = (
            cooling <= 1
            and (cooling * made.weights[FIRST_GROUP:] <= rule.weights[FIRST_GROUP:]).all()
        )
        return bool(is_narrower and (rows(moves) <= rows(self.margins)).all())


def with_few_idle(sample: Sample, rule: Rule, margins: Floats, stride: int) -> Sample:
    """Return a subsample that keeps only one in `stride` of the idle rows.

    A row is idle if no contract can win it on target within the margins. All other rows are kept.
    """
    blocks = sample.blocks
    is_idle = np.diff(_shortened(sample, rule, margins + _reach(rule)).blocks.starts) == 0
    # A small contract that pays much for a feature goes off target only in the few rows that have
    # the most of it.
    owners = blocks.row_blocks()
    lanes = sample.layout.lanes
    for lane in lanes[(lanes["stride"] == 0) & (lanes["trait"] < len(sample.layout.readers))]:
        prices = rule.prices[lane["first"] :][: sample.layout.contracts]
        for sign in np.unique(np.sign(prices[np.abs(prices) > _STEEP * rule.temperature])):
            values = sign * blocks.traits[owners, lane["trait"]]
            is_idle &= values <= np.quantile(values, 1 - _EXTREME)
    rows = np.flatnonzero(~is_idle | (np.arange(len(sample)) % stride == 0))
    weights = blocks.weights[rows]
    stands_in = is_idle[rows]
    weights[stands_in] *= blocks.weights[is_idle].sum() / (weights[stands_in].sum() or 1.0)
    return sample.with_blocks(blocks.select(rows, weights))


def _shortened(sample: Sample, rule: Rule, margins: Floats) -> Sample:
    blocks = sample.blocks
    layout = sample.layout
    scoring = Scoring.of(layout, rule.prices, sample.penalties, rule.weights, None)
    margin_scoring = Scoring.of(layout, margins, sample.penalties, rule.weights, None)
    sizes = layout.trait_sizes(blocks.traits)

    def part(block: int, first: int, last: int) -> tuple[Ints, Ints, _Listed]:
        stop_block = blocks.blocks_of(last - 1) + 1 if last > first else block
        owners = np.arange(block, stop_block)
        # Memory that is never written to costs nothing, and most of this never is.
        room = blocks.starts[last] - blocks.starts[first] + 1
        counts = np.zeros(last - first, np.int64), np.zeros(len(owners), np.int64)
        numbers = np.empty(room), np.empty(room if len(blocks.amounts) else 0)
        kept = _Listed(*counts, np.empty(room, np.int32), *numbers, np.empty(room, np.int32))
        scratch = np.zeros(layout.contracts, _SLOT)
        _list_rows(
            blocks,
            block,
            first,
            last,
            scoring,
            margin_scoring,
            sizes,
            rule.temperature,
            scratch,
            kept,
        )
        entries = kept.widths.sum()
        listed = kept.counts.sum()
        numbers = kept.qualities[:entries], kept.amounts[:entries]
        kept = _Listed(*counts, kept.slots[:entries], *numbers, kept.contracts[:listed])
        return owners, blocks.bounds[owners].clip(first), kept

    *columns, parts = zip(*map_row_ranges(blocks, part), strict=True)
    owners, firsts = map(np.concatenate, columns)
    kept = _Listed(*map(np.concatenate, zip(*parts, strict=True)))
    heads = blocks.heads[owners]
    ends = len(blocks.contracts) + offsets(kept.counts)
    heads["first_listed"] = ends[:-1]
    heads["stop_listed"] = ends[1:]
    rows = offsets(kept.widths), kept.slots, kept.qualities, kept.amounts, blocks.weights
    contracts = np.concatenate([blocks.contracts, kept.contracts])
    short = Blocks(np.r_[firsts, len(sample)], heads, blocks.traits[owners], contracts, *rows)
    return sample.with_blocks(short)


def _reach(rule: Rule) -> Floats:
    """Return half of each contract's width in a tie, laid out like the prices.

    Two options tie only if their scores are within the sum of their half widths.
    """
    reach = np.zeros(len(rule.prices))
    own = rule.weights[ON_TARGET]
    reach[: len(own)] = 0.501 * rule.temperature / own
    return reach


@kernel
def _list_rows(
    blocks: Blocks,
    block: int,
    first: int,
    last: int,
    scoring: Scoring,
    margins: Scoring,
    sizes: Floats,
    temperature: float,
    slots: Records,
    kept: _Listed,
) -> None:
    """Keep an entry if its highest score reaches the best of the lowest ones.

    `sizes` are the traits without signs.
    """
    first_block = block
    first_row = first
    entries = 0
    listed = 0
    has_amounts = len(blocks.amounts) > 0
    while first < last:
        stop = min(last, blocks.bounds[block + 1])
        head = blocks.heads[block]
        first_entry = entries
        targets = blocks.contracts[head.first_member : head.stop_member]
        for at in range(len(targets)):
            slot = slots[at]
            contract = signed(targets[at])
            slot.intercept, slot.slope, _, weight = score_line(
                scoring, contract, blocks.traits[block]
            )
            slot.lead = temperature / weight - temperature / scoring.contracts[contract].weight
            slot.margin, slot.margin_slope, _, _ = score_line(margins, contract, sizes[block])
            slot.place = 0
            if has_amounts:
                slot.amount_price = price_of_amount(scoring, contract, blocks.traits[block])
                slot.amount_margin = price_of_amount(margins, contract, sizes[block])
        for row in range(first, stop):
            start = unsigned(blocks.starts[row])
            floor = -0.5 * temperature
            before = entries
            for entry in range(unsigned(len(targets))):
                slot = slots[entry]
                quality = blocks.qualities[start + entry]
                score = slot.intercept + slot.slope * quality
                margin = slot.margin + slot.margin_slope * abs(quality)
                if has_amounts:
                    score += slot.amount_price * blocks.amounts[start + entry]
                    margin += slot.amount_margin * blocks.amounts[start + entry]
                slot.highest = score + margin
                floor = max(floor, score - margin - slot.lead)
            for entry in range(unsigned(len(targets))):
                kept.slots[unsigned(entries)] = entry
                entries += slots[entry].highest >= floor
            for at in range(before, entries):
                kept.qualities[at] = blocks.qualities[signed(start) + kept.slots[at]]
                if has_amounts:
                    kept.amounts[at] = blocks.amounts[signed(start) + kept.slots[at]]
                slots[kept.slots[at]].place = 1
            kept.widths[row - first_row] = entries - before
        count = 0
        for at in range(len(targets)):
            if slots[at].place:
                kept.contracts[listed + count] = targets[at]
                slots[at].place = count
                count += 1
        for at in range(first_entry, entries):
            kept.slots[at] = slots[kept.slots[at]].place
        kept.counts[block - first_block] = count
        listed = listed + count
        first = stop
        block = block + 1
