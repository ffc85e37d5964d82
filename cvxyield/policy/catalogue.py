"""The policies by name, behind one interface."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, unknown
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.publisher import Publisher
from cvxyield.policy.adaptive import (
    DatedResolvingPolicy,
    MirrorDescentPolicy,
    Resolver,
    ResolvingPolicy,
)
from cvxyield.policy.expectation import expected_totals
from cvxyield.policy.online import Policy
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Knots

if TYPE_CHECKING:
    from cvxyield.model.model import Model
    from cvxyield.policy.replan.planner import Planner

BASELINES = ("static", "resolve", "mirror-descent", "contracts-first")
POLICIES = (*BASELINES, "replan")


class ContractsFirstPolicy(Policy):
    """The contracts get their best qualities without regard to bids, and the rest is offered at the
    best reserve.
    """

    name = "contracts-first"

    def _remnant_knots(self) -> Ints:
        return _best_knots(self._knots)


def _best_knots(knots: Knots) -> Ints:
    best = [revenues.argmax() for revenues in np.split(knots.revenue, knots.starts[1:-1])]
    return np.array(knots.starts[:-1] + best, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Recipe:
    """What it takes to start a policy, as plain data that can go to another process."""

    name: str
    plan: Plan
    resolver: Resolver | None = None
    planner: Planner | None = None

    @classmethod
    def of(cls, name: str, model: Model, plan: Plan) -> Recipe:
        if name not in POLICIES:
            raise InputError(unknown("policy", name, POLICIES))
        if plan.names != model.publisher.names:
            raise InputError("the plan is for other contracts than the model's; solve this model")
        if name == "replan":
            return cls._replanning(model, plan)
        if name == "contracts-first":
            return cls(name, contracts_first_plan(model))
        if name == "resolve":
            # It needs cvxpy, which a stored plan's policies do without.
            from cvxyield.policy.resolver import FixedPriceResolver

            return cls(name, plan, FixedPriceResolver(model, plan))
        return cls(name, plan)

    @classmethod
    def _replanning(cls, model: Model | Publisher, plan: Plan | None) -> Recipe:
        """Without a plan it has no forecast. It needs cvxpy, so its modules load here."""
        from cvxyield.policy.replan.blind import blank_plan, model_without_traffic
        from cvxyield.policy.replan.planner import Planner

        model = model_without_traffic(model) if isinstance(model, Publisher) else model
        if plan and plan.layout != model.layout:
            raise InputError("the plan has other totals or terms than the model; solve this model")
        first = plan or blank_plan(model)
        return cls("replan", first, planner=Planner(model, first, has_forecast=plan is not None))

    def start(self, impressions: int, seed: int) -> Policy:
        if self.planner is not None:
            from cvxyield.policy.replan.policy import ReplanPolicy

            return ReplanPolicy(self.planner, impressions, seed, self.plan.rule)
        if self.resolver is not None:
            return (DatedResolvingPolicy if self.plan.outlook else ResolvingPolicy)(
                self.plan, impressions, seed, self.resolver
            )
        kinds = {kind.name: kind for kind in (Policy, MirrorDescentPolicy, ContractsFirstPolicy)}
        return kinds[self.name](self.plan, impressions, seed)


def contracts_first_model(model: Model) -> Model:
    """Only quality counts.

    In a book, ending short costs far more than any other plan's quality could earn.

    A sale costs too, so that the rule never asks the exchange, and no tie between qualities is
    broken by bids.
    """
    publisher, scenarios = model.publisher.plain(), model.scenarios
    unit, least = scenarios.at_hand.mean_best_quality() or 1.0, model._program().least
    contracts = [
        replace(
            contract,
            gamma=None,
            shortfall=20 * unit if publisher.book and least[at] < publisher.shares[at] else None,
        )
        for at, contract in enumerate(publisher.contracts)
    ]
    first = type(model)(replace(publisher, contracts=contracts), scenarios, 1.0)
    first.maximize(np.ones(len(contracts)) @ first.quality - unit * first.sold)
    return first


def contracts_first_plan(model: Model) -> Plan:
    """Its totals include what the remnant earns, as `ContractsFirstPolicy` offers it."""
    first = contracts_first_model(model)
    plan = first.solve(quiet=True)
    revenue, sold = np.sum(first._sample().each(_remnant_sales, plan.rule), axis=0)
    return replace(plan, totals=replace(plan.totals, revenue=revenue, sold=sold))


def _remnant_sales(sample: Sample, rule: Rule) -> Floats:
    blocks, knots, sales = sample.blocks, sample.knots, np.zeros(2)
    curves = blocks.curves[blocks.row_blocks()]
    for curve, knot in enumerate(_best_knots(knots)):
        if len(rows := np.flatnonzero(curves == curve)):
            totals = expected_totals(
                sample.with_blocks(blocks.select(rows, blocks.weights[rows])), rule
            )
            remnant = blocks.weights[rows].sum() - totals[: sample.layout.contracts].sum()
            sales += remnant * np.array([knots.revenue[knot], knots.acceptance[knot]])
    return sales


def make_policy(
    name: str,
    model: Model | Publisher,
    impressions: int | None = None,
    seed: int = 0,
    plan: Plan | None = None,
    *,
    in_flight: int = 1,
    background: bool = False,
    forecast: bool = True,
) -> Policy:
    """Start an online policy.

    Parameters
    ----------
    name : str
        Use "replan". The baselines are "static", "resolve", "mirror-descent" and "contracts-first".
    model : Model or Publisher
        With a publisher alone, "replan" starts without a forecast.
    impressions : int, optional
        The horizon, of which the bookings are shares. For a dated model it is a forecast. By
        default the publisher's.
    seed : int
        Of its draws between ties.
    plan : Plan, optional
        The model's plan. By default it is solved.
    in_flight : int
        How many decisions may await their outcome at once.
    background : bool
        Run its solves on a thread, so that no decision waits for one.
    forecast : bool
        If false, "replan" ignores the model's scenarios, and learns from what it sees.

    Returns
    -------
    Policy
        At the start of its horizon.

    Raises
    ------
    InputError
        If the name is not known, there is no horizon, or only "replan" can do what is asked.
    InfeasibleError
        If the model has no plan.

    Examples
    --------
    >>> publisher = cy.load("example")
    >>> model = cy.Model(publisher, publisher.sample(5000))
    >>> policy = cy.make_policy("replan", model, impressions=10_000)
    >>> policy.decide({"1": 1e6}).contract
    '1'
    """
    publisher = model if isinstance(model, Publisher) else model.publisher
    count = whole_number(
        "impressions", publisher.impressions if impressions is None else impressions, 0, MAX_HORIZON
    )
    if forecast and not isinstance(model, Publisher):
        recipe = Recipe.of(name, model, plan or model.solve())
    elif name == "replan" and plan is None:
        recipe = Recipe._replanning(model, None)
    else:
        raise InputError(
            'only "replan" can start without a forecast, and it then takes no plan; give a Model'
        )
    return recipe.start(count, seed).overlapping(in_flight, background=background)
