"""The simulator's own counts of one run, so that a fault in any policy shows."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, numbered_together, offsets, ranks_within
from cvxyield.market.sales.book import NOWHERE, Book
from cvxyield.market.sales.caps import NO_KEY, READER
from cvxyield.market.times import DAY
from cvxyield.market.traffic.keys import Key
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.tally import OutcomeBatch, tally
from cvxyield.pricing.goals import real_amounts
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.ties.effects import delivery_effects

STEPS = 100


def even_goals(plan: Plan) -> Floats:
    """Return the part of each booking that even delivery reaches, by day's end and contract."""
    book = plan.layout.book
    outlook = plan.outlook
    edges = book.horizon.day_edges()
    periods = outlook.edges[:-1]
    overlaps = (periods < edges[1:, None]) & (periods + outlook.step > edges[:-1, None])
    parts = book.parts_by_day(edges[:-1] // DAY * DAY, overlaps @ outlook.supply > 0)
    # Where nothing fits at all, the flight is all there is to go by.
    by_flight = book.parts_by_day(edges[:-1] // DAY * DAY, True)
    return np.where(parts.any(axis=0), parts, by_flight).cumsum(axis=0)


class _Deliveries(NamedTuple):
    contracts: Ints
    qualities: Floats
    is_on_target: Bools
    is_within_terms: Bools
    amounts: Floats
    traits: Floats


@dataclass(eq=False)
class Counts:
    """What one run has delivered and earned so far. `sums` are laid out like totals.

    What contracts get is summed in their goals' units: by step, by day, and as far as it is
    `credited`, since it kept the terms. The impressions `against_terms` are counted too.
    """

    length: int
    sums: Floats
    by_step: Any
    by_day: Any
    credited: Any
    against_terms: Ints
    # By contract, where the impressions have readers: how many saw it, and the deliveries that
    # passed a cap.
    reach: Ints | None = None
    over_cap: Ints | None = None
    counts_readers: bool = False
    seen: int = 0
    warnings: list[str] = field(default_factory=list)
    # Each chunk's deliveries, for a policy that may overfill a contract. None for one that cannot.
    deliveries: list[_Deliveries] | None = None

    @classmethod
    def of(cls, plan: Plan, length: int) -> Counts:
        size = len(plan.names)
        days = max(len(plan.layout.horizon.day_edges()) - 1, 0)
        kind = float if plan.layout.book.measures else np.int64
        by_step, by_day, credited = (
            np.zeros(shape, kind) for shape in ((STEPS, size), (days, size), size)
        )
        against_terms = np.zeros(size, np.int64)
        return cls(length, np.zeros(plan.layout.size), by_step, by_day, credited, against_terms)

    def add(
        self, plan: Plan, impressions: Scenarios, outcomes: OutcomeBatch, lots: Floats | None = None
    ) -> None:
        """Count one chunk of impressions and their outcomes.

        `lots` draw the events, where some goal is not in impressions.
        """
        book = plan.layout.book
        real = None if lots is None else real_amounts(book, impressions, lots)
        by_entry = None if real is None else real.data
        self.sums += tally(plan.layout, plan.penalties, impressions, outcomes, real=by_entry)[0]
        rows = np.flatnonzero(~outcomes.sold & (outcomes.options < len(plan.names)))
        contracts = outcomes.options[rows]
        amounts = np.ones(len(rows))
        if real is not None and len(rows):
            amounts = np.where(book.is_measured[contracts], real[rows, contracts], 1.0)
        _count(self.by_step, (self.seen + rows) * STEPS // self.length, contracts, amounts)
        if len(self.by_day) and impressions.times is not None:
            inner_edges = plan.layout.horizon.day_edges()[1:-1]
            days = inner_edges.searchsorted(impressions.times[rows], "right")
            _count(self.by_day, days, contracts, amounts)
        is_kept = np.ones(len(rows), bool)
        if len(rows) and (not book.is_plain or self.deliveries is not None):
            targeted, qualities = impressions.matrices()
            is_on_target = targeted[rows, contracts] > 0
            is_kept = self._audit(book, impressions, rows, contracts, is_on_target)
            if self.deliveries is not None:
                got = np.where(is_on_target, qualities[rows, contracts], -plan.penalties[contracts])
                traits = plan.layout.traits(impressions)[rows]
                self.deliveries.append(
                    _Deliveries(contracts, got, is_on_target, is_kept, amounts, traits)
                )
        _count(self.credited[None], np.zeros(len(rows), int), contracts, amounts * is_kept)
        # Impressions that are drawn one by one have no readers to speak of, and the others come in
        # one piece.
        known = Key.of(impressions, READER) if self.counts_readers else None
        if known is not None:
            pairs = np.unique(np.c_[contracts, known.codes[rows]][known.codes[rows] >= 0], axis=0)
            self.reach = np.bincount(pairs[:, 0], minlength=len(plan.names))
        self.seen += len(impressions)

    def _audit(
        self, book: Book, impressions: Scenarios, rows: Ints, contracts: Ints, is_on_target: Bools
    ) -> Bools:
        """Count the deliveries that broke their contract's terms. Returns which ones kept them."""
        classes, allowed = book.eligibility(impressions)
        is_kept = allowed[classes[rows], contracts]
        is_kept &= is_on_target | (book.off_target_scopes[contracts] != NOWHERE)
        if book.caps:
            is_over = _past_caps(book, impressions, rows, contracts)
            self.over_cap = np.bincount(contracts[is_over], minlength=len(book.terms))
            is_kept &= ~is_over
        self.against_terms += np.bincount(contracts[~is_kept], minlength=len(book.terms))
        return is_kept

    def surplus(self, plan: Plan, most: Floats) -> Floats:
        """Return what the deliveries beyond each contract's best `most` add to the sums.

        Deliveries against the terms rank last. A goal in another unit is filled in the order of
        arrival.
        """
        if not self.deliveries:
            return np.zeros(plan.layout.size)
        contracts, qualities, is_on_target, is_kept, real, traits = map(
            np.concatenate, zip(*self.deliveries, strict=True)
        )
        merits = np.where(plan.layout.book.is_measured[contracts], 0.0, qualities)
        order = np.lexsort((-merits, ~is_kept, contracts))
        sums = np.r_[0, real[order].cumsum()]
        before = sums[:-1] - sums[offsets(np.bincount(contracts))[contracts[order]]]
        extra = order[before >= most[contracts[order]]]
        added = np.ones(len(extra)), qualities[extra], 1.0 - is_on_target[extra], real[extra]
        return np.asarray(
            delivery_effects(plan.layout, traits, extra, contracts[extra], *added).sum(axis=1)
        )


def _past_caps(book: Book, impressions: Scenarios, rows: Ints, contracts: Ints) -> Bools:
    """Return which of these deliveries, in their order, came after a cap had been reached.

    It counts by sorting, and shares nothing with a policy's own counter.
    """
    is_over = np.zeros(len(rows), dtype=bool)
    times = book.horizon.times_of(impressions)[rows]
    values = {key.name: key.codes[rows] for key in book.keys_in(impressions)}
    values[NO_KEY] = np.zeros(len(rows), np.int64)
    for cap in (cap for cap in book.caps if cap.scope.key in values):
        own = np.flatnonzero(np.isin(contracts, book.members(cap)))
        if len(own):
            periods = cap.scope.period.numbers(times[own])
            buckets = numbered_together(values[cap.scope.key][own], periods)
            is_over[own] |= ranks_within(buckets) >= cap.at_most
    return is_over


def _count(table: Any, rows: Ints, contracts: Ints, amounts: Floats) -> None:
    sums = np.bincount(rows * table.shape[1] + contracts, amounts, table.size)
    table += sums.reshape(table.shape).astype(table.dtype)
