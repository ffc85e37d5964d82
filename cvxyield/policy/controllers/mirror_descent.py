"""The baseline `mirror-descent`: after each impression, every bid price takes a subgradient step.

    price[a] += step[a] * (rate[a] - received[a]),     step[a] = 0.1 * spread[a] / sqrt(booked[a])

`rate` is the part of the impressions that the plan gives contract a at this time, and `spread` is
how widely its scores vary. The mirror map is a weighted Euclidean norm. Only the prices of delivery
move: those of a user's constraints stay as the plan set them.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.compiler import Specialised, inlined, kernel
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.controllers.base import Controller, Setting
from cvxyield.policy.events import Decided, Event, Hurried, Recorded
from cvxyield.policy.kernel import Guide, Quotas, Stream, Stretch, serve_row
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.urgency import catch_up_table
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule

# Over a whole booking, chance alone then moves a price by about this part of its spread.
_STEP = 0.1
# Ties are this part of the narrowest spread wide: enough to share them, and too little to cost.
_TIE_WIDTH = 0.005
# Without qualities, scores vary as the exchange's prices do, by about this part of its revenue.
_OF_REVENUE = 0.3


class MirrorDescent(Controller):
    name = "mirror-descent"
    chooser: Descending

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.chooser = self.chooser_for(_smooth_rule(self.plan))
        # The rates are those of the latest impression's period, whichever one's outcome comes.
        self._period = self.plan.outlook.period_at(self.ledger.clock.last_times[-1])

    def chooser_for(self, rule: Rule) -> Descending:
        return Descending(self.plan, rule, self.ledger)

    def observe(self, event: Event) -> None:
        """The steps of a stream are taken as it is served."""
        if type(event) is Decided:
            self._period = self.plan.outlook.period_at(event.time)
        elif type(event) is Recorded:
            receiver = None if event.sold else event.decided.decision.contract
            self.chooser.step(self._period, self.ledger.places.get(receiver, -1))
        elif type(event) is Hurried:
            self.chooser.rates = _rates(self.plan, self.ledger)


class Descending(Chooser):
    """Its prices move in place. `rates` are by period and contract."""

    def __init__(self, plan: Plan, rule: Rule, ledger: Ledger) -> None:
        super().__init__(plan, rule, catch_up_table(plan, ledger.impressions))
        # Prices that move can bring any contract into the pool.
        pricing = self.guide.pricing._replace(contenders=np.arange(len(plan.names)))
        self.guide = self.guide._replace(pricing=pricing)
        booked = (plan.totals.delivery * ledger.impressions).clip(1)
        self._steps = _STEP * _score_spreads(plan) / np.sqrt(booked)
        self.rates = _rates(plan, ledger)

    def step(self, period: int, receiver: int) -> None:
        _STEP_ONCE.call(
            self.guide.pricing.scoring.prices, self._steps, self.rates, period, receiver
        )

    def serve(self, quotas: Quotas, turn: Ints, stream: Stream, stretch: Stretch) -> None:
        _serve(self.guide, quotas, turn, stream, stretch, self._steps, self.rates)


def _rates(plan: Plan, ledger: Ledger) -> Floats:
    """A contract's deliveries are due as its supply comes, and sooner in a shortened horizon."""
    outlook = plan.outlook
    due = outlook.eligible / outlook.eligible.sum(axis=0).clip(1e-300)
    pace = due / outlook.traffic.clip(1e-300)[:, None]
    return np.ascontiguousarray(
        plan.totals.delivery * (pace * (ledger.impressions / max(ledger.size, 1)))
    )


def _score_spreads(plan: Plan) -> Floats:
    """Roughly how widely each contract's scores vary, and so how far its price must move."""
    weights = plan.layout.rows(plan.rule.prices)[QUALITY]
    spreads = np.abs(weights * np.nan_to_num(plan.totals.average_quality))
    typical = spreads @ plan.shares / (plan.shares.sum() or 1.0)
    if not (typical or plan.layout.book.is_plain):
        typical = _OF_REVENUE * max(curve.revenue.max() for curve in plan.exchange.net_curves)
    return np.where(spreads > 0, spreads, typical or 1e3 * plan.rule.temperature)


def _smooth_rule(plan: Plan) -> Rule:
    """The plan's prices without its tie table, which holds only for those exact prices."""
    rule = plan.rule
    if plan.constrained and plan.layout.book.is_plain:
        return Rule(rule.prices, rule.temperature, rule.weights)
    pool_weights = np.where(plan.shares > 0, plan.shares, 1.0).clip(max=1.0)
    weights = np.array([np.ones(len(pool_weights)), pool_weights])
    return Rule(rule.prices, _TIE_WIDTH * float(_score_spreads(plan).min()), weights)


@inlined
def _step(prices: Floats, steps: Floats, rates: Floats, period: int, receiver: int) -> None:
    """The prices of delivery come first among the `prices`."""
    for contract in range(len(steps)):
        prices[contract] += steps[contract] * (rates[period, contract] - (contract == receiver))


@kernel
def _step_once(prices: Floats, steps: Floats, rates: Floats, period: int, receiver: int) -> None:
    _step(prices, steps, rates, period, receiver)


@kernel
def _serve(
    guide: Guide,
    quotas: Quotas,
    turn: Ints,
    stream: Stream,
    stretch: Stretch,
    steps: Floats,
    rates: Floats,
) -> None:
    for row in range(stretch.first, stretch.stop):
        serve_row(guide, quotas, turn, stream, stretch, row)
        receiver = -1 if stream.sold[row] else stream.options[row]
        _step(guide.pricing.scoring.prices, steps, rates, stream.periods[row], receiver)


_STEP_ONCE = Specialised(_step_once)
