"""The simulator's own counts of one run, so that a fault in any policy shows."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.market.book import NOWHERE
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.times import DAY
from cvxyield.policy.tally import Outcomes, tally
from cvxyield.pricing.plan import Plan

STEPS = 100


def day_edges(plan: Plan) -> Floats:
    """The start of the horizon, each midnight within it, and its end. Empty without dates."""
    if not (horizon := plan.layout.book and plan.layout.book.horizon):
        return np.zeros(0)
    return np.r_[horizon[0], np.arange(horizon[0] // DAY * DAY + DAY, horizon[1], DAY), horizon[1]]


def even_goals(plan: Plan) -> Floats:
    """By day and contract, the part of the booking that even delivery reaches by the day's end."""
    book, outlook, edges = plan.layout.book, plan.outlook, day_edges(plan)
    assert book is not None and outlook is not None
    periods = outlook.start + outlook.step * np.arange(len(outlook))
    overlaps = (periods < edges[1:, None]) & (periods + outlook.step > edges[:-1, None])
    parts = book.parts_by_day(edges[:-1] // DAY * DAY, overlaps @ outlook.supply > 0)
    # Where nothing fits at all, the flight is all there is to go by.
    return np.where(parts.any(axis=0), parts, book.parts_by_day(edges[:-1] // DAY * DAY, True)).cumsum(axis=0)


@dataclass(eq=False)
class Counts:
    """`sums` are laid out like totals. Deliveries are counted by step, by day, and where they broke terms."""

    length: int
    sums: Floats
    by_step: Ints
    by_day: Ints
    against_terms: Ints
    seen: int = 0
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, plan: Plan, length: int) -> Counts:
        size, days = len(plan.names), max(len(day_edges(plan)) - 1, 0)
        by_step, by_day, against_terms = (np.zeros(shape, np.int64) for shape in ((STEPS, size), (days, size), size))
        return cls(length, np.zeros(plan.layout.size), by_step, by_day, against_terms)

    def add(self, plan: Plan, impressions: Scenarios, outcomes: Outcomes) -> None:
        self.sums += tally(plan.layout, plan.penalties, impressions, outcomes)[0]
        rows = np.flatnonzero(~outcomes.sold & (outcomes.options < len(plan.names)))
        contracts, book = outcomes.options[rows], plan.layout.book
        _count(self.by_step, (self.seen + rows) * STEPS // self.length, contracts)
        if len(self.by_day) and impressions.times is not None:
            _count(self.by_day, day_edges(plan)[1:-1].searchsorted(impressions.times[rows], "right"), contracts)
        if book and len(rows):
            classes, allowed = book.eligibility(impressions)
            is_on_target = impressions.matrices()[0][rows, contracts] > 0
            is_kept = allowed[classes[rows], contracts] & (is_on_target | (book.strays[contracts] != NOWHERE))
            self.against_terms += np.bincount(contracts[~is_kept], minlength=len(plan.names))
        self.seen += len(impressions)


def _count(table: Ints, rows: Ints, contracts: Ints) -> None:
    table += np.bincount(rows * table.shape[1] + contracts, minlength=table.size).reshape(table.shape)
