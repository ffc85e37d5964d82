"""The baseline `mirror-descent`: after each impression, every bid price takes a subgradient step.

    price[a] += step[a] * (rate[a] - received[a]),     step[a] = 0.1 * spread[a] / sqrt(booked[a])

`rate` is the part of the impressions that the plan gives contract a at this time, and `spread` is
how widely its scores vary. For a goal in another unit, `rate` and `received` are amounts, and the
price is that of the goal's total. The mirror map is a weighted Euclidean norm. Under constraints
the prices of the other totals move too, in batches: see `mixes`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.compiler import Specialised, inlined, kernel
from cvxyield.policy.catch_up import catch_up_table
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.controllers.base import Controller, Setting
from cvxyield.policy.controllers.mixes import MixSteps, has_constraints
from cvxyield.policy.controllers.timetable import NEVER, Due
from cvxyield.policy.events import Credited, Decided, Event, Hurried, Recorded
from cvxyield.policy.kernel import Guide, Quotas, Stream, Stretch, serve_row
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.listener import RunningTotals
from cvxyield.policy.stored.history import Resumption
from cvxyield.policy.stored.schema import Saved, Whole, checked
from cvxyield.pricing.layout import QUALITY, REVENUE
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule

# Over a whole booking, chance alone then moves a price by about this part of its spread.
_STEP = 0.1
# The other totals' prices take so many steps in a horizon, each after at least so many impressions.
_BATCHES = 400
_SMALLEST_BATCH = 20
# Scores are taken to spread over at least so many widths of a tie.
_OF_TIES = 20.0
# Ties are this part of the narrowest spread wide: enough to share them, and too little to cost.
_TIE_WIDTH = 0.005
# Without qualities, scores vary as the exchange's prices do, by about this part of its revenue.
_OF_REVENUE = 0.3


class _SavedStep(Saved):
    stepped_at: Whole


class MirrorDescent(Controller):
    name = "mirror-descent"
    holds_constraints: ClassVar[bool] = True
    chooser: Descending

    def __init__(self, setting: Setting, step: float | None = None) -> None:
        self._step = step
        self.learns = self.holds_constraints and has_constraints(setting.plan)
        super().__init__(setting)
        # Of the impressions since the other totals' last step, which was at this count.
        self._totals = RunningTotals(self.plan) if self.learns else None
        self._stepped_at = self.ledger.seen
        self._batch = max(self.ledger.impressions // _BATCHES, _SMALLEST_BATCH)
        self.chooser = self.chooser_for(self._first_rule())
        # The rates are those of the latest impression's period, whichever one's outcome comes.
        self._period = self.plan.outlook.period_at(self.ledger.clock.last_times[-1])

    def _first_rule(self) -> Rule:
        """Return the plan's prices without the tie table, which holds only at those prices."""
        plan = self.plan
        rule = self.plan.rule
        if self._is_levelled or (plan.constrained and plan.layout.book.is_plain):
            return Rule(rule.prices, rule.temperature, rule.weights)
        pool_weights = np.where(plan.shares > 0, plan.shares, 1.0).clip(max=1.0)
        weights = np.array([np.ones(len(pool_weights)), pool_weights])
        return Rule(rule.prices, _TIE_WIDTH * float(_score_spreads(plan).min()), weights)

    @property
    def _is_levelled(self) -> bool:
        """Constraints and budgets can level the scores, which then differ only within a tie."""
        return self.learns or bool(self.plan.layout.book.measures)

    def chooser_for(self, rule: Rule) -> Descending:
        plan = self.plan
        sizes = self._score_steps() / plan.usual_amounts**2
        if self._step is not None:
            sizes[:] = self._step
        steps = StepSizes(plan.layout.goal_places, sizes, self._ceilings(), self._rates())
        return Descending(plan, rule, self.ledger, steps)

    def _score_steps(self) -> Floats:
        """Return how far each contract's score moves for one usual impression."""
        plan = self.plan
        spreads = _score_spreads(plan)
        if self._is_levelled:
            spreads = spreads.clip(_OF_TIES * plan.rule.temperature)
        booked = (plan.totals.delivery * self.ledger.impressions).clip(1)
        # Rare events make the same steps that much noisier.
        noise = np.where(plan.layout.book.is_chance, 1 / plan.usual_amounts, 1.0)
        return np.asarray(_STEP * spreads / np.sqrt(booked * noise))

    def _ceilings(self) -> Floats:
        return np.full(len(self.plan.names), np.inf)

    def _rates(self) -> Floats:
        """Return the amount that is due for each impression, by period and contract.

        Deliveries are due as their supply comes, and sooner in a shortened horizon.
        """
        plan = self.plan
        ledger = self.ledger
        outlook = plan.outlook
        due = outlook.eligible / outlook.eligible.sum(axis=0).clip(1e-300)
        if self.learns and plan.layout.periods:
            due = _due_by_period(plan)
        pace = due / outlook.traffic.clip(1e-300)[:, None]
        haste = ledger.impressions / max(ledger.size, 1)
        return np.ascontiguousarray(plan.consumed * (pace * haste))

    @property
    def due(self) -> Due:
        if self._totals:
            return Due(self._stepped_at + self._batch)
        return NEVER

    def next_rule(self) -> Chooser:
        if self._totals and self.due.has_come(self.ledger):
            count = self.ledger.seen - self._stepped_at
            prices = self.chooser.guide.pricing.scoring.prices
            moved = self._mix_steps.moved(prices, self._totals.sums, count)
            self.chooser.follow(self.plan, replace(self.chooser.rule, prices=moved))
            self._totals.clear()
            self._stepped_at = self.ledger.seen
        return self.chooser

    @cached_property
    def _mix_steps(self) -> MixSteps:
        plan = self.plan
        worths = np.abs(plan.rule.prices * plan.layout.pack(plan.totals))[REVENUE:]
        of_exchange = _STEP * worths.sum() / np.sqrt(max(self.ledger.impressions, 1))
        return MixSteps(self.plan, np.r_[self._score_steps(), of_exchange])

    def state(self) -> dict[str, Any]:
        if not self._totals:
            return super().state()
        return super().state() | self._totals.state() | {"stepped_at": self._stepped_at}

    def restore(self, resumption: Resumption) -> None:
        blank = self._totals
        self._totals = None
        super().restore(resumption)
        self._totals = blank and RunningTotals.restored(self.plan, resumption)
        if self._totals:
            self._stepped_at = checked(_SavedStep, resumption.document).stepped_at
        else:
            self._totals = blank

    def observe(self, event: Event) -> None:
        """Step after a single outcome. The steps of a stream are taken as it is served."""
        if self._totals:
            self._totals.observe(event)
        if type(event) is Decided:
            self._period = self.plan.outlook.period_at(event.time)
        elif type(event) is Recorded:
            receiver = None if event.sold else event.decided.decision.contract
            amount = 1.0 if event.consumed is None else event.consumed
            self.chooser.step(self._period, self.ledger.places.get(receiver, -1), amount)
        elif type(event) is Credited and event.contract in self.ledger.places:
            self.chooser.correct(self.ledger.places[event.contract], event.amount)
        elif type(event) is Hurried:
            self.chooser.steps = self.chooser.steps._replace(rates=self._rates())


class DeliveryDescent(MirrorDescent):
    """Only the prices of delivery move, as the second version of the suite has it."""

    holds_constraints = False


class ColdDescent(MirrorDescent):
    """The method of Balseiro, Lu and Mirrokni (2020), with the Euclidean norm. Its plan is blank.

        dual = max(0, dual - step * (goal / impressions - amount))

    Each dual starts at 0, and is taken off the score for each unit of the amount. That of a goal
    which must be met may also be negative.
    """

    def __init__(self, setting: Setting, step: float | None = None) -> None:
        usual_step = 1 / np.sqrt(max(setting.ledger.impressions, 1))
        super().__init__(setting, usual_step if step is None else step)

    def _first_rule(self) -> Rule:
        return replace(self.plan.rule, prices=self._own_prices)

    def _ceilings(self) -> Floats:
        own = self._own_prices[self.plan.layout.goal_places]
        return np.where(self.plan.least > 0, np.inf, own)

    @cached_property
    def _own_prices(self) -> Floats:
        """The objective's prices. A blank plan has shortfall only for goals in other units."""
        book = self.plan.layout.book
        prices = self.plan.rule.prices.copy()
        prices[: len(book.terms)] += np.nan_to_num(book.shortfalls) * ~book.is_measured
        return prices


class StepSizes(NamedTuple):
    """By contract: the place of its goal's price, the size of its steps, and the most that it is.

    `rates` are by period and contract.
    """

    places: Ints
    sizes: Floats
    ceilings: Floats
    rates: Floats


class Descending(Chooser):
    """This chooser's prices move in place."""

    def __init__(self, plan: Plan, rule: Rule, ledger: Ledger, steps: StepSizes) -> None:
        super().__init__(plan, rule, catch_up_table(plan, ledger.impressions))
        self.steps = steps
        self.follow(plan, rule)

    def follow(self, plan: Plan, rule: Rule) -> None:
        self.rule = rule
        pricing = rule.pricing(plan.layout, plan.penalties, self.knots, None, self.steps.places)
        # Prices that move can bring any contract into the pool.
        pricing = pricing._replace(contenders=np.arange(len(plan.names)))
        self.guide = self.guide._replace(pricing=pricing)

    def step(self, period: int, receiver: int, amount: float) -> None:
        _STEP_ONCE.call(self.guide.pricing.scoring.prices, self.steps, period, receiver, amount)

    def correct(self, contract: int, amount: float) -> None:
        prices = self.guide.pricing.scoring.prices
        prices[self.steps.places[contract]] -= self.steps.sizes[contract] * amount

    def serve(self, quotas: Quotas, turn: Ints, stream: Stream, stretch: Stretch) -> None:
        _serve(self.guide, quotas, turn, stream, stretch, self.steps)


def _due_by_period(plan: Plan) -> Floats:
    """Return each contract's part of its deliveries that is due in each period of the outlook.

    The plan has deliveries by its own periods, such as days. Within each of those, deliveries are
    due as their supply comes.
    """
    layout = plan.layout
    outlook = plan.outlook
    grouping, (starts, ends) = next(iter(layout.periods.items()))
    planned = layout.group_views(layout.pack(plan.totals), grouping)["delivery"]
    overlap_ends = np.minimum(outlook.edges[1:, None], ends)
    overlap_starts = np.maximum(outlook.edges[:-1, None], starts)
    overlaps = overlap_ends - overlap_starts
    parts = overlaps.clip(0) / outlook.step
    per_supply = planned / (parts.T @ outlook.eligible).clip(1e-300)
    due = outlook.eligible * (parts @ per_supply)
    return np.asarray(due / due.sum(axis=0).clip(1e-300))


def _score_spreads(plan: Plan) -> Floats:
    """Return roughly how widely each contract's scores vary, and so how far its price must move."""
    weights = plan.layout.rows(plan.rule.prices)[QUALITY]
    spreads = np.abs(weights * np.nan_to_num(plan.totals.average_quality))
    shares = plan.shares / plan.usual_amounts
    typical = spreads @ shares / (shares.sum() or 1.0)
    if not (typical or plan.layout.book.is_plain):
        typical = _OF_REVENUE * max(curve.revenue.max() for curve in plan.exchange.net_curves)
    return np.where(spreads > 0, spreads, typical or 1e3 * plan.rule.temperature)


@inlined
def _step(prices: Floats, steps: StepSizes, period: int, receiver: int, amount: float) -> None:
    for contract in range(len(steps.places)):
        place = steps.places[contract]
        behind = steps.rates[period, contract] - amount * (contract == receiver)
        stepped = prices[place] + steps.sizes[contract] * behind
        prices[place] = min(stepped, steps.ceilings[contract])


@kernel
def _step_once(prices: Floats, steps: StepSizes, period: int, receiver: int, amount: float) -> None:
    _step(prices, steps, period, receiver, amount)


@kernel
def _serve(
    guide: Guide, quotas: Quotas, turn: Ints, stream: Stream, stretch: Stretch, steps: StepSizes
) -> None:
    for row in range(stretch.first, stretch.stop):
        serve_row(guide, quotas, turn, stream, stretch, row)
        receiver = -1 if stream.sold[row] else stream.options[row]
        amount = stream.consumed[row] if len(stream.consumed) else 1.0
        _step(guide.pricing.scoring.prices, steps, stream.periods[row], receiver, amount)


_STEP_ONCE = Specialised(_step_once)
