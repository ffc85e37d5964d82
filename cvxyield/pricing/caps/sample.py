"""A sample whose passes keep the caps. To the solver's loop it is a sample like any other."""

from __future__ import annotations

import copy
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints, golden_lots, offsets, spans
from cvxyield.compiler import kernel
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.buckets import CappedRows
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.caps.curvature import Columns, Effects, price_hessian
from cvxyield.pricing.caps.multipliers import Scratch, settle_multipliers
from cvxyield.pricing.caps.options import Options, options_of, with_cells
from cvxyield.pricing.caps.visits import Work, bent_views, new_work
from cvxyield.pricing.choice import new_split
from cvxyield.pricing.goals import some_amounts
from cvxyield.pricing.layout import DELIVERY, Layout
from cvxyield.pricing.passes.blocks import Blocks, block_for_each_row
from cvxyield.pricing.passes.parallel import map_ranges
from cvxyield.pricing.passes.sample import CapRows, Sample
from cvxyield.pricing.passes.sweep import Sweep
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import FIRST_GROUP, ON_TARGET, spread_weights
from cvxyield.pricing.ties.effects import sale_effects

# A bound's multipliers are settled at this part of the last temperature, or of the scores where
# there was none.
_COLDER = 0.2
_OF_SCORES = 1e-3
# In temperatures: prices so near the last sweep's are on its path, and so near the last bound's are
# the same.
_ON_PATH = 30.0
_SAME = 1e-3
# A subsample has at least so many visits for each contract, or else there is none.
_LEAST_VISITS = 100


def sample_under_caps(publisher: Publisher, rows: Scenarios, layout: Layout) -> Sample:
    """Return a sample that keeps the caps, or a plain one if no bucket can pass its cap."""
    plain = Sample.of(publisher, rows, layout)
    if not layout.book.ties_rows(rows):
        return plain
    capped = CappedRows(layout.book, rows, publisher.impressions)
    options = with_cells(options_of(publisher, rows, layout, capped), layout.book, capped)
    return CappedSample(plain, options.in_visits()) if len(options.limits) else plain


class CappedSample(Sample):
    """A sample under caps. Its blocks are those of the `plain` sample, which has no caps.

    Each pass starts from the `multipliers` of the last. Its totals are those of an allocation,
    which a rule can follow only if it knows each reader's later views.
    """

    has_cells = True

    def __init__(self, plain: Sample, options: Options, *, is_subsample: bool = False) -> None:
        super().__init__(*(getattr(plain, each.name) for each in fields(plain)))
        self.plain = plain
        self.is_subsample = is_subsample
        self.options = options
        self.owners = options.owners()
        self.effects = options.effects(self.layout)
        self.counting = options.counting()
        views = np.arange(len(options.weights))
        ones = np.ones(len(views))
        self._sold = sale_effects(self.layout, options.traits, views, ones, 0 * ones)
        self._revenue = sale_effects(self.layout, options.traits, views, 0 * ones, ones)
        self._columns = Effects(
            given=Columns.of(self.effects),
            sold=Columns.of(self._sold),
            revenue=Columns.of(self._revenue),
            members=Columns.of(self.counting.tocsr()),
            owners=self.owners,
        )
        self._forget()

    def _forget(self) -> None:
        self.multipliers = np.zeros(len(self.options.limits))
        # The last sweep's rule and its bent views, and how its multipliers move with temperature.
        self._rule: Rule | None = None
        self._bent: Ints = np.zeros(0, np.int64)
        self._slopes = np.zeros(len(self.multipliers))
        # The prices of the last bound, and its multipliers.
        self._bounded: tuple[Floats, Floats] | None = None
        self._suggested: Floats | None = None
        self._thinned = {}

    def __len__(self) -> int:
        return len(self.options.weights)

    @property
    def entries(self) -> int:
        """Always 0, so that no short list is made. One would hide what a multiplier brings in."""
        return 0

    def afresh(self) -> CappedSample:
        other = copy.copy(self)
        other._forget()
        return other

    def with_blocks(self, blocks: Blocks) -> Sample:
        return self.plain.with_blocks(blocks)

    def thinned(self, size: int, *, every_block: bool = False) -> Sample:
        """Return a subsample of whole visits.

        A large visit is likelier to be kept, and then weighs less.
        """
        if 2 * size >= len(self) or every_block:
            return self
        if (size, False) not in self._thinned:
            sizes = np.diff(self.options.visits)
            chances = (size / len(self) * np.sqrt(sizes * len(sizes) / len(self))).clip(max=1.0)
            visits = np.flatnonzero(golden_lots(np.arange(len(sizes))) < chances)
            subsample: Sample = self
            is_enough = len(visits) >= _LEAST_VISITS * self.layout.contracts
            if is_enough and 2 * sizes[visits].sum() < len(self):
                masses = np.add.reduceat(self.options.weights, self.options.visits[:-1])[visits]
                factors = 1 / chances[visits]
                chosen = self.options.of_visits(visits, factors / (factors @ masses))
                subsample = CappedSample(self.plain, chosen, is_subsample=True)
            self._thinned[size, False] = subsample
        return self._thinned[size, False]

    @cached_property
    def cap_rows(self) -> CapRows:
        options = self.options
        is_on = ~options.is_off_target
        starts = offsets(np.bincount(self.owners[is_on], minlength=len(self)))
        amounts = some_amounts(options.amounts, is_on)
        entries = starts, options.contracts[is_on], options.qualities[is_on], amounts
        blocks = block_for_each_row(*entries, options.weights, options.traits, options.curves)
        counted = self.counting[:, is_on], self.counting[:, ~is_on]
        return CapRows(blocks, *counted, options.limits)

    def suggest(self, multipliers: Floats) -> None:
        self._suggested = multipliers.clip(0)

    def sweep(self, rule: Rule, moving: Ints | None = None, entries: int = 0) -> Sweep:
        value, work = self._settled(rule)
        self.multipliers = work.multipliers
        self._rule = rule
        self._bent = bent_views(work)
        self._slopes = np.zeros(len(self.multipliers))
        self._suggested = self._bounded = None
        hessian = np.zeros((0, 0))
        if moving is not None:
            swept = self.options, self._columns, work, rule.temperature
            hessian = price_hessian(*swept, moving, self.layout.size)
        return Sweep(value, self._totals(work), hessian, 0.0)

    def priced_totals(self, rule: Rule, moving: Ints) -> Floats:
        work = self._settled(rule)[1]
        self._note_slopes(rule, work)
        return self._totals(work)

    def best_value(self, prices: Floats) -> float:
        """Return a bound on the best value at these prices.

        Any multipliers give a bound. Suggested multipliers are used once.
        """
        multipliers = self._suggested
        self._suggested = None
        if multipliers is None:
            multipliers = self._frozen_multipliers(prices)
        value, _ = self._run(Rule(prices, 0.0, np.ones((2, self.layout.contracts))), multipliers)
        return value if self.is_subsample else min(value, self.plain.best_value(prices))

    def _frozen_multipliers(self, prices: Floats) -> Floats:
        """Return multipliers for these prices at temperature 0.

        Near the last sweep, they are settled most of the way there, and the line is followed to its
        end. That is exact while no tie changes.
        """
        last = self._rule
        if last is None or self._distance(prices, last.prices) > _ON_PATH * last.temperature:
            usual = _OF_SCORES * np.abs(prices @ self.effects).mean() or 1.0
            temperature = _COLDER * last.temperature if last else usual
            even = np.ones((2, self.layout.contracts))
            return self._settled(Rule(prices, temperature, even))[1].multipliers
        if self._bounded and self._distance(prices, self._bounded[0]) <= _SAME * last.temperature:
            return self._bounded[1]
        between = prices + _COLDER * (last.prices - prices)
        colder = Rule(between, _COLDER * last.temperature, last.weights)
        self._note_slopes(colder, self._settled(colder)[1])
        self._bounded = prices, self._expected_multipliers(0.0)
        return self._bounded[1]

    def _distance(self, prices: Floats, others: Floats) -> float:
        """Return a bound on how far any option's score differs between the two sets of prices."""
        return float(np.abs(prices - others) @ self._largest_effects)

    @cached_property
    def _largest_effects(self) -> Floats:
        largest = np.zeros(self.layout.size)
        np.maximum.at(largest, self.effects.indices, np.abs(self.effects.data))
        return largest

    def _note_slopes(self, rule: Rule, work: Work) -> None:
        if self._rule and rule.temperature != self._rule.temperature:
            cooling = rule.temperature - self._rule.temperature
            self._slopes = (work.multipliers - self.multipliers) / cooling

    def _expected_multipliers(self, temperature: float) -> Floats:
        cooling = min(temperature - self._rule.temperature, 0.0) if self._rule else 0.0
        return (self.multipliers + cooling * self._slopes).clip(0)

    @property
    def bent_count(self) -> int:
        """The number of views that were at a tie in the last sweep."""
        return len(self._bent)

    def bent_part(self, count: int) -> CappedSample | None:
        """Return visits with about `count` of the last sweep's bent views, at their own weights."""
        owners = self.options.visits.searchsorted(self._bent, "right") - 1
        visits = np.unique(owners[golden_lots(owners) * len(owners) < count])
        if not len(visits):
            return None
        options = self.options.of_visits(visits, np.ones(len(visits)))
        part = CappedSample(self.plain, options, is_subsample=True)
        cells = self.options.visit_cells
        part.multipliers = self.multipliers[spans(cells[visits], np.diff(cells)[visits])]
        return part

    def within_caps(self, masses: Floats, used: Floats | None = None) -> Floats:
        """Scale each option's mass down in place, as far as the fullest of its cells needs."""
        used = self.counting @ masses if used is None else used
        _scale_down(self.options.cells, self.options.limits / used.clip(1e-300), masses)
        return masses

    def most_deliverable(self, cap: int, contracts: list[int]) -> float:
        """A bound on what some of a cap's contracts can get together, by that cap alone."""
        options = self.options
        chosen = np.flatnonzero(np.isin(options.contracts, contracts))
        chosen = chosen[np.diff(self.owners[chosen], prepend=-1) > 0]
        masses = options.weights[self.owners[chosen]]
        excess = self.counting[:, chosen] @ masses - options.limits
        return float(masses.sum() - excess[options.caps == cap].clip(0).sum())

    def _weights(self, rule: Rule) -> Floats:
        """Return each option's weight in a tie."""
        weights = rule.weights[ON_TARGET].take(self.options.contracts)
        if len(rule.weights) > FIRST_GROUP and len(weights):
            by_place = spread_weights(rule.weights, self.layout.size)[self.effects.indices]
            weights = np.minimum(weights, np.minimum.reduceat(by_place, self.effects.indptr[:-1]))
        return weights

    def _settled(self, rule: Rule) -> tuple[float, Work]:
        return self._run(rule, self._expected_multipliers(rule.temperature))

    def _run(self, rule: Rule, multipliers: Floats) -> tuple[float, Work]:
        """Return the value of a pass that starts from these multipliers, and its work.

        Above temperature 0, the multipliers are moved in place.
        """
        options = self.options
        pricing = self.pricing(rule)
        # A light contract's head start acts as a price of delivery.
        prices = rule.prices.copy()
        head_starts = 0.5 * rule.temperature * (1 / rule.weights[ON_TARGET] - 1)
        self.layout.rows(prices)[DELIVERY] += head_starts
        work = new_work(options, prices @ self.effects, self._weights(rule), multipliers)

        def part(first: int, stop: int) -> float:
            own = work._replace(split=new_split(self.layout.contracts))
            scratch = Scratch.for_options(options)
            return settle_multipliers(options, first, stop, pricing, own, scratch)

        return sum(map_ranges(self._work_before, part)), work

    @cached_property
    def _work_before(self) -> Ints:
        """By visit, the views and the options of the earlier ones."""
        return self.options.starts[self.options.visits] + self.options.visits

    def _totals(self, work: Work) -> Floats:
        """Return the totals of a pass.

        What a multiplier has left above a cap is not delivered, so every cap is kept exactly.
        """
        weights = self.options.weights
        rows = work.views
        masses = (weights * (1 - rows["sold"])).take(self.owners) * work.parts
        totals: Any = self.effects @ self.within_caps(masses, work.used)
        totals += self._sold @ (weights * rows["sold"])
        totals += self._revenue @ (weights * rows["revenue"])
        return np.asarray(totals)


@kernel
def _scale_down(cells: Ints, parts: Floats, masses: Floats) -> None:
    for option in range(len(masses)):
        part = 1.0
        for column in range(cells.shape[1] if masses[option] > 0 else 0):
            if cells[option, column] >= 0:
                part = min(part, parts[cells[option, column]])
        masses[option] *= part
