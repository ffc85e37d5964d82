"""One replanning, from what has been seen to a new rule. It reads nothing that later decisions change."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxyield.arrays import Bools, Floats
from cvxyield.market.book import ANYWHERE
from cvxyield.market.exchange import Exchange
from cvxyield.market.outlook import Outlook
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.times import DAY
from cvxyield.model.model import Model
from cvxyield.model.remainder import Replanner, Situation
from cvxyield.policy.replan import margins
from cvxyield.policy.replan.blind import stretched
from cvxyield.policy.replan.census import told_by_rule
from cvxyield.policy.replan.demand import corrected_exchange
from cvxyield.policy.replan.evidence import recency
from cvxyield.policy.replan.experience import Experience
from cvxyield.policy.replan.prospect import Prospect
from cvxyield.policy.urgency import rescue_table
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.parallel import single_threaded_blas
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings

_TOLERANCE = 2e-4
# A solve is given up after this many seconds, or this many times as long as the plan took.
_TIME_LIMIT, _OF_PLAN = 30.0, 10.0
# A constraint's margin covers the chance of this many waits between solves.
_WAITS = 2.0
# Without a forecast, supply may differ from that of the last day by about this part.
_BLIND_DOUBT = 1.5


@dataclass(frozen=True, eq=False)
class Moment:
    """`now` and `due`, the place of the next solve, are in slots. `left` is for an undated horizon.

    `memory` gives the impressions seen, where there is no forecast.
    """

    experience: Experience
    memory: Callable[[], Scenarios | None]
    now: float
    due: float
    left: int
    owed: Floats
    is_open: Bools
    rule: Rule
    is_warm: bool
    turn: int


@dataclass(frozen=True, eq=False)
class Revision:
    rule: Rule
    exchange: Exchange
    rescue: Floats
    missed: list[str]


class Planner:
    """It does not change once it is made, so any number of policies can share it."""

    def __init__(self, model: Model, plan: Plan, *, has_forecast: bool) -> None:
        book = plan.layout.book
        self.plan, self._replanner = plan, Replanner(model, plan.prices if has_forecast else None)
        self.forecast = model.scenarios.at_hand if has_forecast else None
        ruled = np.array([bool(book and book.terms[at].targeting) for at in range(len(plan.names))])
        self.by_rule = told_by_rule(model.scenarios.at_hand, book) if has_forecast else ruled
        self.is_constrained = model.is_customised
        self._prospects: dict[int, Prospect] = {}

    @single_threaded_blas()
    def revise(self, moment: Moment, impressions: int) -> Revision | None:
        """None if there is nothing to plan on."""
        plan, seen, slots = self.plan, moment.experience, len(moment.experience.census.counts)
        settings = Settings(tolerance=_TOLERANCE, time_limit=max(_TIME_LIMIT, _OF_PLAN * plan.seconds))
        if (prospect := self._prospect(moment, impressions)) is None:
            return None
        # A dated forecast from the last day is the latest news already, and older days would only mislead it.
        is_stretched = self.forecast is None and plan.outlook is not None
        rows = prospect.ahead(seen.census, moment.now, moment.is_open, moment.turn, corrects=not is_stretched)
        if rows is None:
            return None
        left = rows.impressions if plan.outlook else float(moment.left)
        doubts = prospect.doubts(seen.census, moment.now)
        if is_stretched:
            doubts = np.hypot(doubts, _BLIND_DOUBT)
        auctions = np.tensordot(recency(slots, moment.now, (slots - moment.now) / 2), seen.auctions, (0, 1))
        present = replace(plan, rule=moment.rule, exchange=corrected_exchange(plan.exchange, auctions))
        expected, surprises = seen.totals, np.zeros((1, plan.layout.size))
        if self._replanner.has_constraints:
            near = self._within(rows, moment, _WAITS)
            batches = margins.trial(present, replace(rows, weights=near / near.sum()), moment.turn)
            surprises = margins.surprises(plan, batches, left * near.sum(), doubts, moment.turn)
            expected = seen.totals + left * batches.mean(axis=0)
        situation = Situation(
            rows,
            present.exchange,
            seen.totals / impressions,
            left / impressions,
            moment.owed / impressions,
            self._counted(rows, left, moment, doubts),
            expected / impressions,
            surprises / impressions,
        )
        course = self._replanner.solve(situation, moment.rule.prices if moment.is_warm else None, settings)
        book, outlook = plan.layout.book, plan.outlook
        if book and outlook and plan.least.any():
            outlook = Outlook.of(book, rows)
        view = replace(plan, totals=plan.layout.unpack(course.totals), supply=course.supply, outlook=outlook)
        return Revision(course.rule, present.exchange, rescue_table(view, left), course.missed)

    def _prospect(self, moment: Moment, impressions: int) -> Prospect | None:
        book, outlook = self.plan.layout.book, self.plan.outlook
        if self.forecast is not None:
            if impressions not in self._prospects:
                self._prospects[impressions] = Prospect(self.forecast, impressions, book, outlook, self.by_rule)
            return self._prospects[impressions]
        rows, count = moment.memory(), int(moment.experience.census.counts.sum())
        if rows is not None and book and outlook:
            rows = stretched(rows, count, book, outlook.start + moment.now * outlook.step)
        if rows is None:
            return None
        # Some hours say little of a whole day's traffic, so until one has passed the stated horizon holds.
        has_level = outlook is not None and moment.now * outlook.step >= DAY
        return Prospect(rows, rows.impressions if has_level else impressions, book, outlook, self.by_rule)

    def _within(self, rows: Scenarios, moment: Moment, waits: float) -> Floats:
        """The weights of the rows that come within so many waits."""
        outlook, reach = self.plan.outlook, waits * (moment.due - moment.now)
        if outlook is None or rows.times is None:
            return rows.weights * min(reach / max(len(moment.experience.census.counts) - moment.now, reach), 1.0)
        last = max(outlook.start + (moment.now + reach) * outlook.step, rows.times[rows.weights > 0].min())
        return rows.weights * (rows.times <= last)

    def _counted(self, rows: Scenarios, left: float, moment: Moment, doubts: Floats) -> Floats:
        plan, book, size = self.plan, self.plan.layout.book, len(self.plan.names)
        targeted, qualities = rows.matrices()
        supply, soon = (left * weights @ targeted for weights in (rows.weights, self._within(rows, moment, 1)))
        sizes = left * rows.weights @ abs(qualities)
        worths = np.abs(plan.layout.rows(plan.prices)[QUALITY]) * sizes / supply.clip(1e-300)
        worths = np.maximum(worths, max(curve.revenue.max() for curve in plan.exchange.net_curves))
        shortfalls = book.shortfalls if book else np.full(size, np.nan)
        parts = margins.counted_parts(moment.owed, supply, soon, doubts, shortfalls, worths)
        # The last impressions can fill a contract that takes any. That costs less than a margin, but may break a floor.
        takes_any = book.strays == ANYWHERE if book else True
        return parts if self.is_constrained else np.where(takes_any, 1.0, parts)
