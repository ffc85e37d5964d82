"""Scenarios grouped into blocks: runs of rows with the same targeting, traits and exchange curve.

Only the on-target qualities and amounts vary within a block, so a pass prices the rest once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, Records, offsets, run_bounds, spans, stable_order
from cvxyield.compiler import inlined, record
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.sparse import NO_TARGETS, gather, number_runs, number_tuples

# Two ranges of `contracts`: the members, which target the block, and those of them that its rows
# list.
_HEAD = record(
    curve=np.int64,
    first_member=np.int64,
    stop_member=np.int64,
    first_listed=np.int64,
    stop_listed=np.int64,
)
# A block costs a pass about as much as so many rows.
_ROWS_PER_KIND = 8
# If most of so many leading rows differ, the rest are not compared.
_PROBED_ROWS = 8192


class Blocks(NamedTuple):
    """Rows of scenarios, in blocks.

    Block `b` has the rows from `bounds[b]` up to the next bound, and row `m` has the entries from
    `starts[m]`.

    A row has an entry for each listed contract, in order. On a short list it has fewer, and `slots`
    says which. `amounts` are laid out like the qualities, or empty.
    """

    bounds: Ints
    heads: Records
    traits: Floats
    contracts: Ints
    starts: Ints
    slots: Ints
    qualities: Floats
    amounts: Floats
    weights: Floats

    @property
    def curves(self) -> Ints:
        return self.heads["curve"]

    def masses(self) -> Floats:
        return np.add.reduceat(self.weights, self.bounds[:-1])

    def blocks_of(self, rows: Any) -> Any:
        """The block of one row, or of each of an array of rows."""
        return np.searchsorted(self.bounds, rows, side="right") - 1

    def row_blocks(self) -> Ints:
        """The block of every row."""
        return np.repeat(np.arange(len(self.heads)), np.diff(self.bounds))

    def entry_contracts(self) -> Ints:
        """The contract of every stored quality."""
        firsts = self.heads["first_listed"][self.row_blocks()]
        widths = np.diff(self.starts)
        if len(self.slots):
            return self.contracts[np.repeat(firsts, widths) + self.slots]
        return self.contracts[spans(firsts, widths)]

    def select(self, rows: Ints, weights: Floats, *cuts: Ints) -> Blocks:
        """Return these rows, with a new block wherever their block or one of the `cuts` changes."""
        owners = self.blocks_of(rows)
        bounds = run_bounds(owners, *cuts)
        kept = owners[bounds[:-1]]
        entries = gather(self.starts, self.slots, self.qualities, rows)
        amounts = _amounts_of(self.starts, self.amounts, rows)
        return Blocks(
            bounds, self.heads[kept], self.traits[kept], self.contracts, *entries, amounts, weights
        )


@inlined
def entry_score(line: Records, blocks: Blocks, entry: int) -> float:
    """Return the score of a stored entry.

    `line` has the intercept, the slope and the amount's price of the entry's contract.
    """
    score = line.intercept + line.slope * blocks.qualities[entry]
    if len(blocks.amounts):
        score += line.amount_price * blocks.amounts[entry]
    return score


def _amounts_of(starts: Ints, amounts: Floats, rows: Ints) -> Floats:
    return gather(starts, NO_TARGETS, amounts, rows)[2] if len(amounts) else amounts


def alike_rows(scenarios: Scenarios, amounts: Floats, has_goals: bool) -> Ints | None:
    """Number the rows by their qualities and amounts, or return None if many of those differ.

    Rows of one number are then all alike within a block, and one can stand for them. Rows with
    qualities are compared only under goals in other units, where they tend to be a keyword's bids.
    """
    has_qualities = not scenarios.implied or scenarios.qualities.any()
    if has_qualities and not has_goals:
        return None
    compared = [amounts] * bool(len(amounts)) + [scenarios.qualities] * bool(has_qualities)
    numbers: Ints = np.zeros(len(scenarios), np.int32)
    for values in compared:
        if number_runs(scenarios.starts[: _PROBED_ROWS + 1], values).max() > _PROBED_ROWS // 2:
            return None
        numbers = number_tuples(np.column_stack([numbers, number_runs(scenarios.starts, values)]))
    return numbers if _ROWS_PER_KIND * numbers.max() < len(numbers) else None


def group_rows(
    scenarios: Scenarios, traits: Floats, curves: Ints, amounts: Floats, alike: Ints | None
) -> Blocks:
    """Group the rows into blocks.

    Rows of different numbers in `alike` go to different blocks.

    The rows of a stratified sample keep their order, since its leading parts are samples too.
    """
    patterns = scenarios.patterns
    starts = scenarios.starts
    qualities = scenarios.qualities
    weights = scenarios.weights
    kinds = patterns.codes
    if alike is not None and alike.any():
        kinds = number_tuples(np.column_stack([kinds, alike]))
    if traits.size or curves.any():
        kinds = number_tuples(np.hstack([kinds[:, None], curves[:, None], traits.view(np.int32)]))
    bounds = run_bounds(kinds)
    firsts = bounds[:-1]
    if len(firsts) > kinds.max() + 1 and not scenarios.stratified:
        order = stable_order(kinds)
        amounts = _amounts_of(starts, amounts, order)
        starts, _, qualities = gather(starts, NO_TARGETS, qualities, order)
        weights = weights[order]
        bounds = offsets(np.bincount(kinds))
        firsts = order[bounds[:-1]]
    heads = np.empty(len(firsts), _HEAD)
    codes = patterns.codes[firsts]
    heads["curve"] = curves[firsts]
    heads["first_member"] = heads["first_listed"] = patterns.starts[codes]
    heads["stop_member"] = heads["stop_listed"] = patterns.starts[codes + 1]
    entries = starts, NO_TARGETS, qualities, amounts
    return Blocks(bounds, heads, traits[firsts], patterns.members, *entries, weights)


def block_for_each_row(
    starts: Ints,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    weights: Floats,
    traits: Floats,
    curves: Ints,
) -> Blocks:
    """Make each row a block of its own, for rows that must be told apart however alike they are."""
    heads = np.empty(len(weights), _HEAD)
    heads["curve"] = curves
    heads["first_member"] = heads["first_listed"] = starts[:-1]
    heads["stop_member"] = heads["stop_listed"] = starts[1:]
    bounds = np.arange(len(weights) + 1)
    return Blocks(bounds, heads, traits, targets, starts, NO_TARGETS, qualities, amounts, weights)


def joined_blocks(parts: Sequence[Blocks]) -> Blocks:
    """Join the parts one after another. No part may be a short list."""
    heads = np.concatenate([part.heads for part in parts])
    first_contracts = offsets([len(part.contracts) for part in parts])[:-1]
    shifts = np.repeat(first_contracts, [len(part.heads) for part in parts])
    for name in "first_member", "stop_member", "first_listed", "stop_listed":
        heads[name] += shifts
    bounds, starts = (
        offsets(np.concatenate([np.diff(getattr(p, name)) for p in parts]))
        for name in ("bounds", "starts")
    )
    traits, contracts, qualities, amounts, weights = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("traits", "contracts", "qualities", "amounts", "weights")
    )
    return Blocks(bounds, heads, traits, contracts, starts, NO_TARGETS, qualities, amounts, weights)


def trimmed(blocks: Blocks) -> Blocks:
    """Drop the lists of contracts that no head names, so that a selection is small to send."""
    firsts, kinds = np.unique(blocks.heads[["first_member", "stop_member"]], return_inverse=True)
    heads = blocks.heads.copy()
    widths = firsts["stop_member"] - firsts["first_member"]
    heads["first_member"] = heads["first_listed"] = offsets(widths)[kinds]
    heads["stop_member"] = heads["stop_listed"] = offsets(widths)[kinds + 1]
    return blocks._replace(
        heads=heads, contracts=blocks.contracts[spans(firsts["first_member"], widths)]
    )
