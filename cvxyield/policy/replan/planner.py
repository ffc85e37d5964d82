"""One replanning, from what has been seen to a new rule.

It reads nothing that later decisions change.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import collected_warnings
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.sales.book import ANYWHERE
from cvxyield.market.sales.caps import of_some_readers
from cvxyield.market.times import DAY, HOUR, WEEK
from cvxyield.market.traffic.forecast import forecast
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.model.replanner import Replanner, Situation
from cvxyield.policy.replan import margins
from cvxyield.policy.replan.blind import stretched
from cvxyield.policy.replan.corrected import MOST_KEPT, CorrectedForecast, Future
from cvxyield.policy.replan.counts import UNDATED_SLOTS, TrafficCounts, told_by_rule
from cvxyield.policy.replan.demand import corrected_exchange
from cvxyield.policy.replan.experience import Experience
from cvxyield.policy.urgency import catch_up_table
from cvxyield.pricing.caps.sample import CappedSample
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.passes.parallel import single_threaded_blas
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings

_TOLERANCE = 2e-4
# A solve is given up after this many seconds, or this many times as long as the plan took.
_TIME_LIMIT, _OF_PLAN = 30.0, 10.0
# Without a forecast, supply may differ from that of the last day by about this part.
_BLIND_UNCERTAINTY = 1.5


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
    goals: Ints
    delivered: Ints
    is_open: Bools
    rule: Rule
    is_warm: bool
    turn: int

    @property
    def owed(self) -> Ints:
        return (self.goals - self.delivered).clip(0)


@dataclass(frozen=True, eq=False)
class Revision:
    rule: Rule
    exchange: Exchange
    catch_up: Floats
    # By contract, the count of deliveries at which it stops until a time.
    limits: Floats
    limits_until: float
    beyond_reach: list[str]
    missed: list[str]


class Planner:
    """It does not change once it is made, so any number of policies can share it."""

    def __init__(self, model: Model, plan: Plan, *, has_forecast: bool) -> None:
        book = plan.layout.book
        self.plan = plan
        self._replanner = Replanner(model, plan.prices if has_forecast else None)
        self.forecast = model.scenarios.at_hand if has_forecast else None
        ruled = np.array([bool(book and book.terms[at].targeting) for at in range(len(plan.names))])
        self.by_rule = told_by_rule(model.scenarios.at_hand, book) if has_forecast else ruled
        self._capped: CappedSample | None = None
        if (
            book
            and self.forecast is not None
            and (readers := book.readers(self.forecast)) is not None
        ):
            # The last reader that is kept may take it a little past the count.
            self.forecast = of_some_readers(self.forecast, readers, MOST_KEPT * 9 // 10)
            sample = (
                model.with_scenarios(self.forecast)._sample()
                if len(readers) > len(self.forecast)
                else model._sample()
            )
            self._capped = sample if isinstance(sample, CappedSample) else None
        self.is_constrained = model.is_customised
        self._corrected: dict[tuple[int, bool], CorrectedForecast] = {}

    @single_threaded_blas()
    def revise(self, moment: Moment, impressions: int) -> Revision | None:
        """None if there is nothing to plan on."""
        plan, seen = self.plan, moment.experience
        settings = Settings(
            tolerance=_TOLERANCE, time_limit=max(_TIME_LIMIT, _OF_PLAN * plan.seconds)
        )
        if (ahead := self._ahead(moment, impressions)) is None:
            return None
        rows, uncertainties = ahead.rows, ahead.uncertainties_soon
        left = rows.impressions if plan.outlook else float(moment.left)
        present = replace(
            plan, rule=moment.rule, exchange=corrected_exchange(plan.exchange, seen.auctions)
        )
        expected, surprises = seen.totals, np.zeros((1, plan.layout.size))
        if self._replanner.has_constraints:
            near = self._soon(rows, moment)
            batches = margins.trial(present, replace(rows, weights=near / near.sum()), moment.turn)
            surprises = margins.surprises(
                plan, batches, left * near.sum(), uncertainties, moment.turn
            )
            expected = seen.totals + left * batches.mean(axis=0)
        situation = Situation(
            rows,
            present.exchange,
            seen.totals / impressions,
            left / impressions,
            moment.owed / impressions,
            (moment.owed - moment.goals * plan.short / plan.shares.clip(1e-300)).clip(0)
            / impressions,
            self._counted(ahead, left, moment),
            expected / impressions,
            surprises / impressions,
            ahead.uncertainties,
        )
        solved = self._replanner.solve(
            situation, moment.rule.prices if moment.is_warm else None, settings
        )
        book, outlook = plan.layout.book, plan.outlook
        if book and outlook and plan.least.any():
            outlook = Outlook.of(book, rows)
        view = replace(
            plan, totals=plan.layout.unpack(solved.totals), supply=solved.supply, outlook=outlook
        )
        limits = np.floor(solved.room * impressions + 1e-6) + moment.delivered.astype(float)
        until = (moment.now * HOUR // DAY + 1) * DAY if np.isfinite(limits).any() else math.inf
        return Revision(
            solved.rule,
            present.exchange,
            catch_up_table(view, left),
            limits,
            until,
            solved.beyond_reach,
            solved.missed,
        )

    def missed(self, totals: Floats) -> list[str]:
        """At the end of the horizon."""
        return self._replanner.missed(totals)

    def _ahead(self, moment: Moment, impressions: int) -> Future | None:
        book, horizon, seen = self.plan.layout.book, self.plan.layout.horizon, moment.experience
        slots, counts, at = seen.slots, seen.counts, (moment.now, moment.is_open, moment.turn)
        if self.forecast is not None:
            has_rolled = bool(horizon and len(slots) and slots[0] < horizon[0] // HOUR)
            if (key := (impressions, has_rolled)) not in self._corrected:
                earlier = self._week_before(slots[0] * HOUR) if has_rolled else None
                self._corrected[key] = CorrectedForecast(
                    self.forecast, impressions, book, self.by_rule, earlier
                )
            barred = self._capped.barred(moment.rule, moment.turn) if self._capped else None
            return self._corrected[key].ahead(slots, counts, *at, barred)
        rows = moment.memory()
        if rows is not None and not (book and horizon):
            return CorrectedForecast(rows, impressions, book, self.by_rule).ahead(
                slots, counts, *at
            )
        if (
            rows is None
            or book is None
            or horizon is None
            or (rows := stretched(rows, book, moment.now * HOUR)) is None
        ):
            return None
        # Some hours say little of a whole day's traffic, so until one has passed the stated horizon
        # holds.
        size = rows.impressions if moment.now * HOUR - horizon[0] >= DAY else impressions
        # A forecast from the last day is the latest news already, and older days would only mislead
        # it.
        nothing = TrafficCounts.empty(0, len(self.by_rule))
        ahead = CorrectedForecast(rows, size, book, self.by_rule).ahead(slots[:0], nothing, *at)
        return ahead and Future(ahead.rows, *np.full((2, len(self.by_rule)), _BLIND_UNCERTAINTY))

    def _week_before(self, first_seen: float) -> Scenarios | None:
        """What the log says of the week before the dates, to judge what was seen before they were
        rolled forward.
        """
        book, log = self.plan.layout.book, self.forecast and self.forecast.source
        if (
            book is None
            or book.horizon is None
            or log is None
            or log.times is None
            or np.median(log.times) > first_seen
        ):
            return None
        with collected_warnings():
            return forecast(
                log.without_qualities(),
                replace(book, horizon=(book.horizon[0] - WEEK, book.horizon[0])),
            )

    def _soon(self, rows: Scenarios, moment: Moment) -> Floats:
        """The weights of the rows that come before the next solve."""
        reach = moment.due - moment.now
        if self.plan.outlook is None or rows.times is None:
            return rows.weights * min(reach / max(UNDATED_SLOTS - moment.now, reach), 1.0)
        last = max((moment.now + reach) * HOUR, rows.times[rows.weights > 0].min())
        return rows.weights * (rows.times <= last)

    def _counted(self, ahead: Future, left: float, moment: Moment) -> Floats:
        plan = self.plan
        book = self.plan.layout.book
        size = len(self.plan.names)
        rows = ahead.rows
        targeted, qualities = rows.matrices()
        soon = left * self._soon(rows, moment)
        # Only a dated row stands for impressions that come together. Otherwise every impression is
        # drawn from all of them.
        supply = margins.Supply(
            left * rows.weights @ targeted, soon @ targeted, bool(plan.outlook) * soon**2 @ targeted
        )
        sizes = left * rows.weights @ abs(qualities)
        worths = np.abs(plan.layout.rows(plan.prices)[QUALITY]) * sizes / supply.left.clip(1e-300)
        worths = np.maximum(worths, max(curve.revenue.max() for curve in plan.exchange.net_curves))
        shortfalls = book.shortfalls if book else np.full(size, np.nan)
        parts = margins.counted_parts(
            moment.owed, supply, (ahead.uncertainties_soon, ahead.uncertainties), shortfalls, worths
        )
        # The last impressions can fill a contract that takes any. That costs less than a margin,
        # but may break a floor.
        takes_any = book.off_target_scopes == ANYWHERE if book else True
        return parts if self.is_constrained else np.where(takes_any, 1.0, parts)
