"""The baseline `contracts-first`: contracts get their best qualities without regard to bids.

What none of them takes, the remnant, is offered at the best reserve.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.policy.arrival import Arrival
from cvxyield.policy.catch_up import catch_up_table
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.controllers.base import Controller
from cvxyield.policy.kernel import Quotas, Stream, Stretch
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.pricing.expectation import expected_totals
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Knots

if TYPE_CHECKING:
    from cvxyield.model.model import Model

# An undelivered impression costs this many usual qualities: more than any other choice could earn.
_SHORTFALL = 20


class ContractsFirst(Controller):
    name = "contracts-first"

    def chooser_for(self, rule: Rule) -> Chooser:
        return RemnantSeller(self.plan, rule, self.ledger)


class RemnantSeller(Chooser):
    """This chooser keeps the rule's choice of contract, and replaces the reserve."""

    def __init__(self, plan: Plan, rule: Rule, ledger: Ledger) -> None:
        super().__init__(plan, rule, catch_up_table(plan, ledger.impressions))
        self._discard = len(plan.names)
        self._best = _best_knots(self.knots)

    def choose(self, ledger: Ledger, quotas: Quotas, arrival: Arrival) -> tuple[int, int]:
        _, option = super().choose(ledger, quotas, arrival)
        by_curve = self._best if option == self._discard else self.knots.starts
        return int(by_curve[arrival.curve]), option

    def serve(self, quotas: Quotas, turn: Ints, stream: Stream, stretch: Stretch) -> None:
        """Decide a stretch, and sell its remnant afterwards, since no count depends on that."""
        never = np.full(len(stream.thresholds), np.inf)
        super().serve(quotas, turn, stream._replace(thresholds=never), stretch)
        rows = slice(stretch.first, stretch.stop)
        curves = stream.curves[rows]
        is_remnant = stream.options[rows] == self._discard
        stream.knots[rows] = np.where(is_remnant, self._best[curves], self.knots.starts[curves])
        stream.sold[rows] = stream.signals[rows] >= stream.thresholds[stream.knots[rows]]


def _best_knots(knots: Knots) -> Ints:
    """Return the knot that earns most on each curve. A curve's first knot is not to offer."""
    best = [revenues.argmax() for revenues in np.split(knots.revenue, knots.starts[1:-1])]
    return np.array(knots.starts[:-1] + best, dtype=np.int64)


def contracts_first_model(model: Model) -> Model:
    """Return the model in which only quality counts.

    A sale has a cost, so that no tie between qualities is broken by bids.
    """
    publisher = model.publisher.plain()
    unit = model.scenarios.at_hand.mean_best_quality() or 1.0
    may_end_short = (model.delivery_bounds()[0] < publisher.shares) & (not publisher.book.is_plain)
    costs = (_SHORTFALL * unit / model.usual_amounts).tolist()
    contracts = [
        replace(contract, gamma=None, rate=None, day_rate=None, shortfall=cost if may else None)
        for contract, cost, may in zip(publisher.contracts, costs, may_end_short, strict=True)
    ]
    first = type(model)(replace(publisher, contracts=contracts), model.scenarios, 1.0)
    first.maximize(np.ones(len(contracts)) @ first.quality - unit * first.sold)
    return first


def contracts_first_plan(model: Model) -> Plan:
    """Return the plan for quality alone, with what the remnant earns in its totals."""
    first = contracts_first_model(model)
    plan = first.solve(quiet=True)
    revenue, sold = np.sum(first.prepared_sample().each(_remnant_sales, plan.rule), axis=0)
    return replace(plan, totals=replace(plan.totals, revenue=revenue, sold=sold))


def _remnant_sales(sample: Sample, rule: Rule) -> Floats:
    """Return the remnant's revenue, and the part of all impressions that is sold."""
    blocks = sample.blocks
    curves = blocks.curves[blocks.row_blocks()]
    sales = np.zeros(2)
    for curve, knot in enumerate(_best_knots(sample.knots)):
        rows = np.flatnonzero(curves == curve)
        if len(rows):
            part = sample.with_blocks(blocks.select(rows, blocks.weights[rows]))
            delivered = expected_totals(part, rule)[: sample.layout.contracts].sum()
            remnant = blocks.weights[rows].sum() - delivered
            sales += remnant * np.array([sample.knots.revenue[knot], sample.knots.acceptance[knot]])
    return sales
