"""One replanning, from what has been seen to a new rule. It reads nothing that decisions change."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.sales.book import ANYWHERE
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.model.replanning.replanner import Replanner
from cvxyield.model.replanning.situation import RemainderPlan, Situation
from cvxyield.policy.catch_up import catch_up_table
from cvxyield.policy.replan import margins
from cvxyield.policy.replan.corrected import Ahead
from cvxyield.policy.replan.demand import corrected_exchange
from cvxyield.policy.replan.lookout import FromForecast, FromMemory, Lookout
from cvxyield.policy.replan.moment import Moment
from cvxyield.pricing.goals import usual_amounts
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.passes.parallel import single_threaded_blas
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings

# A solve's gap, as a part of the yield. It is far below what the forecast's errors cost.
_TOLERANCE = 2e-4
# A solve is given up after this many seconds, or this many times as long as the plan took.
_TIME_LIMIT = 30.0
_OF_PLAN = 10.0
# A forecast of a click rate counts for so many clicks, so it is taken to be right to about a third.
_PRIOR_EVENTS = 10.0


@dataclass(frozen=True, eq=False)
class Revision:
    """A revision is the result of one replanning.

    By contract, `limits` are the counts of deliveries at which the contract stops, until the time
    `limits_until`.
    """

    rule: Rule
    exchange: Exchange
    catch_up: Floats
    limits: Floats
    limits_until: float
    allowances: Floats
    beyond_reach: list[str]
    missed: list[str]


class Planner:
    """A planner makes revisions. No solve depends on an earlier one, so policies can share it."""

    def __init__(self, model: Model, plan: Plan, *, has_forecast: bool) -> None:
        self.has_forecast = has_forecast
        self.is_constrained = model.is_customised
        self._plan = plan
        self._replanner = Replanner(model, plan.prices if has_forecast else None)
        self._lookout: Lookout
        if has_forecast:
            self._lookout = FromForecast(model, plan)
        else:
            self._lookout = FromMemory(plan)
        self.by_rule = self._lookout.by_rule

    @single_threaded_blas()
    def revise(self, moment: Moment) -> Revision | None:
        """Solve the remainder at this moment. Return None if there is nothing to plan on."""
        time_limit = max(_TIME_LIMIT, _OF_PLAN * self._plan.seconds)
        settings = Settings(tolerance=_TOLERANCE, time_limit=time_limit)
        ahead = self._lookout.ahead(moment)
        if ahead is None:
            return None
        left = self._impressions_left(moment, ahead)
        situation = self._situation(moment, ahead, left)
        prices = None
        if moment.is_warm:
            prices = moment.rule.prices
            settings = replace(settings, tuning=settings.tuning.for_nearby_prices())
        solved = self._replanner.solve(situation, prices, settings)
        # Rounding must not take a whole impression from the room.
        limits = np.floor(solved.room * moment.impressions + 1e-6) + moment.delivered.astype(float)
        return Revision(
            solved.rule,
            situation.exchange,
            self._catch_up(solved, ahead.rows, left, situation.yields),
            limits,
            solved.room_until,
            ahead.allowances,
            solved.beyond_reach,
            solved.missed,
        )

    def missed(self, totals: Floats) -> list[str]:
        """Return the constraints that these totals miss at the end of the horizon."""
        return self._replanner.verdicts.missed(totals)

    def _impressions_left(self, moment: Moment, ahead: Ahead) -> float:
        """Return the impressions to come: by the forecast under dates, or else by the count."""
        if self._plan.layout.horizon.is_dated:
            return ahead.rows.impressions
        return float(moment.left)

    def _situation(self, moment: Moment, ahead: Ahead, left: float) -> Situation:
        plan = self._plan
        seen = moment.experience
        size = moment.impressions
        exchange = corrected_exchange(plan.exchange, seen.auctions)
        soon = self._soon(ahead.rows, moment)
        usual = usual_amounts(plan.layout.book, ahead.rows)
        yields = self._yields(moment, usual)
        expected = moment.happened
        surprises = np.zeros((1, plan.layout.size))
        if self._replanner.has_constraints:
            present = replace(plan, rule=moment.rule, exchange=exchange)
            rows_soon = replace(ahead.rows, weights=soon / soon.sum())
            batches = margins.trial(present, rows_soon, moment.turn)
            surprises = margins.surprises(
                plan, batches, left * soon.sum(), ahead.uncertainties_soon, moment.turn
            )
            to_come = left * batches.mean(axis=0) * plan.layout.amount_factors(yields)
            expected = moment.happened + to_come
        book = plan.layout.book
        unpromised = np.where(book.is_budget, plan.shares - plan.consumed, plan.short)
        planned_short = moment.goals * unpromised / plan.shares.clip(1e-300)
        return Situation(
            now=moment.time,
            rows=ahead.rows,
            exchange=exchange,
            left=left / size,
            happened=moment.happened / size,
            expected=expected / size,
            owed=moment.owed / yields / size,
            promised=(moment.owed - planned_short).clip(0) / yields / size,
            counted=self._counted(
                ahead, left * ahead.rows.weights, left * soon, moment.owed, usual * yields
            ),
            surprises=surprises / size,
            uncertainties=ahead.uncertainties,
            yields=yields,
        )

    def _yields(self, moment: Moment, usual: Floats) -> Floats:
        """Return each contract's real amounts over its expected ones, shrunk toward 1.

            yield = (delivered + prior) / (expected + prior)

        A contract that counts impressions has the yield 1.
        """
        layout = self._plan.layout
        expected = moment.experience.totals[layout.goal_places]
        prior = _PRIOR_EVENTS * np.where(layout.book.is_chance, 1.0, usual)
        ratios = (moment.delivered.clip(0) + prior) / (expected.clip(0) + prior)
        return np.where(layout.book.is_measured, ratios, 1.0)

    def _soon(self, rows: Scenarios, moment: Moment) -> Floats:
        """Return the weights of the rows, as far as the rows come before the next solve."""
        if math.isinf(moment.until):
            return rows.weights * min(moment.wait / max(moment.left, 1), 1.0)
        times = self._plan.layout.horizon.times_of(rows)
        earliest = times[rows.weights > 0].min()
        return rows.weights * (times <= max(moment.until, earliest))

    def _counted(
        self, ahead: Ahead, to_come: Floats, soon: Floats, owed: Floats, amounts: Floats
    ) -> Floats:
        """Return the part of its supply that each contract plans on.

        `to_come` and `soon` are by row. An impression really adds its contract's `amounts` on
        average.
        """
        plan = self._plan
        book = self._plan.layout.book
        targeted, qualities = ahead.rows.matrices()
        # Only a dated row stands for impressions that come together. Otherwise every impression is
        # drawn from all rows.
        variance = book.horizon.is_dated * (soon**2 @ targeted)
        supply = margins.SupplyAhead(to_come @ targeted, soon @ targeted, variance)
        mean_qualities = to_come @ abs(qualities) / supply.left.clip(1e-300)
        worths = np.abs(plan.layout.rows(plan.prices)[QUALITY]) * mean_qualities
        best_revenue = max(curve.revenue.max() for curve in plan.exchange.net_curves)
        worths = worths.clip(best_revenue)
        uncertainties = ahead.uncertainties_soon, ahead.uncertainties
        events = np.where(book.is_chance, owed, owed / amounts)
        shortfalls = book.shortfalls * amounts
        parts = margins.counted_parts(
            owed / amounts, events, supply, uncertainties, shortfalls, worths
        )
        if self.is_constrained:
            return parts
        # The last impressions can fill a contract that takes any. That costs less than a margin,
        # but may break a floor.
        return np.where(book.off_target_scopes == ANYWHERE, 1.0, parts)

    def _catch_up(
        self, solved: RemainderPlan, rows: Scenarios, left: float, yields: Floats | float
    ) -> Floats:
        plan = self._plan
        totals = plan.layout.unpack(solved.totals)
        outlook = plan.outlook
        if plan.least.any():
            outlook = Outlook.of(plan.layout.book, rows, solved.supply, totals.off_target)
        usual = usual_amounts(plan.layout.book, rows)
        rest = replace(
            plan, totals=totals, supply=solved.supply, outlook=outlook, usual_amounts=usual
        )
        return catch_up_table(rest, left) * yields
