"""A publisher's scenarios made ready for passes, with scales that keep methods well conditioned."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from cvxyield.arrays import Floats, Ints, Records, offsets, spans
from cvxyield.compiler import kernel, record, unsigned
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.book import NOWHERE
from cvxyield.market.targeting import Targeting, targeting_flow
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.goals import amount_at, stored_amounts, usual_amounts
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.passes.blocks import Blocks, alike_rows, group_rows
from cvxyield.pricing.passes.sweep import Sweep, sweep
from cvxyield.pricing.passes.thinning import has_heavy_rows, thinned, thinned_by_weight
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Knots, Pricing

_T = TypeVar("_T")
_MOMENTS = record(supply=float, size=float, least=float, greatest=float, amount=float)


class Qualities(NamedTuple):
    """A summary of each contract's qualities.

    It has the on-target supply, the mean size of a quality, and a range that holds every quality
    and 0. No stored amount is above `greatest_amount`.
    """

    supply: Floats
    mean: Floats
    least: Floats
    greatest: Floats
    greatest_amount: Floats


class CapRows(NamedTuple):
    """The caps as rows of a linear program on the `blocks`, each with its limit on a mass.

    `on_target` has a column for each stored quality, and `off_target` one for each block and
    contract that may go off target there. Without caps there are no such matrices.
    """

    blocks: Blocks
    on_target: Any = None
    off_target: Any = None
    limits: Floats = np.zeros(0)


@dataclass(eq=False)
class Sample:
    # Whether caps tie its rows together. Tie sets then do not describe its choices.
    has_cells: ClassVar[bool] = False
    blocks: Blocks
    layout: Layout
    penalties: Floats
    delivery_units: Floats
    knots: Knots
    stratified: bool
    lane_ranges: Floats
    # By contract, what an impression on target adds to its goal on average.
    usual_amounts: Floats
    _thinned: dict[tuple[int, bool], Sample] = field(default_factory=dict)
    # What the first of two passes leaves for the second, by a key of the caller.
    handed_on: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        publisher: Publisher,
        scenarios: Scenarios,
        layout: Layout | None = None,
        usual: Floats | None = None,
    ) -> Sample:
        """Group the scenarios into blocks for passes.

        The parts of a partitioned log must share their `usual` amounts.
        """
        exchange = publisher.exchange
        book = layout.book if layout else publisher.book_for(scenarios)
        scenarios = book.restricted(scenarios)
        layout = layout or Layout.of(book)
        amounts = stored_amounts(book, scenarios)
        if usual is None:
            usual = usual_amounts(book, scenarios, amounts)
        shares = publisher.shares / usual
        curves = exchange.curve_indices(scenarios)
        alike = alike_rows(scenarios, amounts, bool(book.measures))
        blocks = group_rows(scenarios, layout.traits(scenarios), curves, amounts, alike)
        if alike is not None:
            blocks = blocks.select(blocks.bounds[:-1], blocks.masses())
        units = np.where(shares > 0, shares, shares[shares > 0].min(initial=1.0)).clip(max=1.0)
        knots = Knots.of(exchange.net_curves)
        return cls(
            blocks,
            layout,
            publisher.penalties,
            units,
            knots,
            scenarios.stratified,
            layout.ranges(blocks.traits),
            usual,
        )

    def __len__(self) -> int:
        return len(self.blocks.weights)

    @property
    def entries(self) -> int:
        return len(self.blocks.qualities)

    @property
    def block_count(self) -> int:
        return len(self.blocks.heads)

    @property
    def outline(self) -> Blocks:
        """Blocks with the right masses, members and gates. Their rows may stand for many."""
        return self.blocks

    def each(self, function: Callable[..., _T], *arguments: Any) -> list[_T]:
        """Return the function's result on each part. The weights of all parts sum to 1."""
        return [function(self, *arguments)]

    def mapped(self, function: Callable[..., Sample], *arguments: Any) -> Sample:
        return function(self, *arguments)

    def afresh(self) -> Sample:
        """Return the sample for one solve, whose result then depends on no other solve."""
        return self

    @property
    def cap_rows(self) -> CapRows:
        return CapRows(self.blocks)

    def suggest(self, multipliers: Floats) -> None:
        """Offer multipliers of the `cap_rows` for the prices of the next `best_value`."""

    def with_blocks(self, blocks: Blocks) -> Sample:
        return replace(self, blocks=blocks, _thinned={}, handed_on={})

    def thinned(self, size: int, *, every_block: bool = False) -> Sample:
        """Return a subsample of about `size` rows, or this sample if that would save little."""
        if 2 * max(size, len(self.blocks.heads) * every_block) >= len(self):
            return self
        if (size, every_block) not in self._thinned:
            if not (every_block or self.stratified) and has_heavy_rows(self.blocks):
                blocks = thinned_by_weight(self.blocks, size, self.delivery_units)
            else:
                blocks = thinned(
                    self.blocks, size, stratified=self.stratified, every_block=every_block
                )
            self._thinned[size, every_block] = self.with_blocks(blocks)
        return self._thinned[size, every_block]

    def pricing(self, rule: Rule, moving: Ints | None = None) -> Pricing:
        return rule.pricing(self.layout, self.penalties, self.knots, self.lane_ranges, moving)

    def sweep(self, rule: Rule, moving: Ints | None = None, entries: int = 0) -> Sweep:
        """Return the rule's value and totals, without regard to its tie table."""
        return sweep(self.blocks, self.pricing(rule, moving), moving, entries)

    def priced_totals(self, rule: Rule, moving: Ints) -> Floats:
        """Return the rule's totals. Only those of the `moving` prices are sure to be complete."""
        return np.sum(self.each(_priced_totals, rule, moving), axis=0)

    def best_value(self, prices: Floats) -> float:
        """Return the most that any policy can earn when its totals are paid at `prices`."""
        sharp = Rule(prices, 0.0, np.ones((2, self.layout.contracts)))
        return self.sweep(sharp, np.zeros(0, np.int64)).value

    @cached_property
    def qualities(self) -> Qualities:
        moments = np.array(self.each(_moments))
        supply = moments["supply"].sum(axis=0)
        size = moments["size"].sum(axis=0)
        least = moments["least"].min(axis=0)
        greatest = moments["greatest"].max(axis=0)
        overall = size.sum() / supply.sum() if size.sum() > 0 else self._size_without_qualities()
        return Qualities(
            supply,
            np.divide(size, supply, out=np.full(len(size), overall), where=size > 0),
            least,
            greatest,
            moments["amount"].max(axis=0),
        )

    def _size_without_qualities(self) -> float:
        """Return a scale for qualities that are all 0: the largest penalty that can be paid.

        Without such a penalty the scale follows the money, so that no unit matters.
        """
        book = self.layout.book
        penalty = (self.penalties * (book.off_target_scopes != NOWHERE)).max()
        money = (
            self.knots.revenue.max() or np.nan_to_num(book.shortfalls * self.usual_amounts).max()
        )
        return float(penalty or 0.1 * money or 1.0)

    def targeting(self, names: tuple[str, ...], shares: Floats) -> Targeting:
        blocks = self.outline
        heads = blocks.heads
        targeted = heads["stop_member"] > heads["first_member"]
        firsts, examples, kinds = np.unique(
            heads["first_member"][targeted], return_index=True, return_inverse=True
        )
        widths = heads["stop_member"][targeted][examples] - firsts
        members = blocks.contracts[spans(firsts, widths)]
        masses = np.bincount(kinds, blocks.masses()[targeted])
        return targeting_flow(
            names, shares.clip(max=1.5), offsets(widths), members, masses.astype(float)
        )


def _priced_totals(sample: Sample, rule: Rule, moving: Ints) -> Floats:
    return sweep(sample.blocks, sample.pricing(rule, moving), np.zeros(0, np.int64)).totals


def _moments(sample: Sample) -> Records:
    moments = np.zeros(sample.layout.contracts, _MOMENTS)
    _add_moments(sample.blocks, moments)
    return moments


@kernel
def _add_moments(blocks: Blocks, moments: Records) -> None:
    for block in range(len(blocks.heads)):
        head = blocks.heads[block]
        targets = blocks.contracts[head.first_member : head.stop_member]
        for row in range(blocks.bounds[block], blocks.bounds[block + 1]):
            weight = blocks.weights[row]
            start = unsigned(blocks.starts[row])
            for slot in range(unsigned(len(targets))):
                own = moments[unsigned(targets[slot])]
                quality = blocks.qualities[start + slot]
                own.supply += weight
                own.size += weight * abs(quality)
                own.least = min(own.least, quality)
                own.greatest = max(own.greatest, quality)
                own.amount = max(own.amount, amount_at(blocks.amounts, start + slot))
