"""The policies by name, behind one interface."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from cvxyield.errors import InputError, unknown
from cvxyield.limits import MAX_HORIZON, finite_number, whole_number
from cvxyield.market.publisher import Publisher
from cvxyield.policy.controllers.base import Controller
from cvxyield.policy.controllers.contracts_first import ContractsFirst, contracts_first_plan
from cvxyield.policy.controllers.mirror_descent import ColdDescent, DeliveryDescent, MirrorDescent
from cvxyield.policy.controllers.resolve import Resolve
from cvxyield.policy.online import Policy
from cvxyield.pricing.plan import Plan

if TYPE_CHECKING:
    from cvxyield.model.model import Model

BASELINES = ("static", "resolve", "mirror-descent", "contracts-first")
POLICIES = (*BASELINES, "replan")
# The controllers that need only a plan.
OF_PLAN = {kind.name: kind for kind in (Controller, MirrorDescent)}


@dataclass(frozen=True, eq=False)
class Recipe:
    """What it takes to start a policy, as plain data that can go to another process.

    A controller that solves again has a `solver`, which its policies share. Solvers need cvxpy,
    which a stored plan's policies do without, so their modules are loaded only here.
    """

    plan: Plan
    kind: Any
    solver: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, model: Model, plan: Plan, *, holds_constraints: bool = True) -> Recipe:
        """Return the recipe of the named policy, for a model and its plan.

        Unless `holds_constraints` is true, a baseline moves only the prices of delivery.
        """
        if name not in POLICIES:
            raise InputError(unknown("policy", name, POLICIES))
        if plan.names != model.publisher.names:
            raise InputError("the plan is for other contracts than the model's; solve this model")
        if name == "replan":
            return cls._replanning(model, plan)
        if name == "contracts-first":
            return cls(contracts_first_plan(model), ContractsFirst)
        if name == "resolve":
            from cvxyield.policy.controllers.resolver import Resolver

            holds_constraints &= model.is_customised or bool(plan.layout.book.measures)
            return cls(plan, Resolve, Resolver(model, plan, holds_constraints=holds_constraints))
        if name == "mirror-descent" and not holds_constraints:
            return cls(plan, DeliveryDescent)
        return cls(plan, OF_PLAN[name])

    @classmethod
    def without_forecast(
        cls, name: str, model: Model | Publisher, plan: Plan | None = None
    ) -> Recipe:
        if name not in ("replan", "mirror-descent") or plan is not None:
            raise InputError(
                'only "replan" and "mirror-descent" can start without a forecast, and they then '
                "take no plan; give a Model"
            )
        if name == "mirror-descent":
            return cls._cold(model)
        return cls._replanning(model, None)

    @classmethod
    def _cold(cls, model: Model | Publisher) -> Recipe:
        from cvxyield.policy.replan.blind import blank_plan, model_without_traffic

        if isinstance(model, Publisher):
            model = model_without_traffic(model)
        if model.is_customised:
            raise InputError(
                'from a cold start "mirror-descent" keeps only goals and budgets; '
                'for a model with constraints, use "replan" or a forecast'
            )
        return cls(blank_plan(model), ColdDescent)

    @classmethod
    def _replanning(cls, model: Model | Publisher, plan: Plan | None) -> Recipe:
        from cvxyield.policy.replan.blind import blank_plan, model_without_traffic
        from cvxyield.policy.replan.controller import Replan
        from cvxyield.policy.replan.planner import Planner

        if isinstance(model, Publisher):
            model = model_without_traffic(model)
        if plan and plan.layout != model.layout:
            raise InputError("the plan has other totals or terms than the model; solve this model")
        first = plan or blank_plan(model)
        return cls(first, Replan, Planner(model, first, has_forecast=plan is not None))

    @property
    def name(self) -> str:
        return str(self.kind.name)

    def start(
        self, impressions: int, seed: int, in_flight: int = 1, *, background: bool = False
    ) -> Policy:
        controller = partial(self.kind, **self.options)
        if self.solver is not None:
            controller = partial(self.kind, solver=self.solver, background=background)
        return Policy(self.plan, impressions, seed, in_flight=in_flight, controller=controller)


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
    step: float | None = None,
) -> Policy:
    """Start an online policy.

    Parameters
    ----------
    name : str
        Use "replan". The baselines are "static", "resolve", "mirror-descent" and "contracts-first".
    model : Model or Publisher
        With a publisher alone, "replan" and "mirror-descent" start without a forecast.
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
        "mirror-descent" then starts cold, from prices of 0, and spreads each goal evenly.
    step : float, optional
        For "mirror-descent": by how much a price moves for each unit by which an impression leaves
        its contract ahead or behind. By default each contract's suits its scores, or from a cold
        start it is 1 / sqrt(impressions).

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
    stated = publisher.impressions if impressions is None else impressions
    count = whole_number("impressions", stated, 0, MAX_HORIZON)
    if forecast and not isinstance(model, Publisher):
        recipe = Recipe.of(name, model, plan or model.solve())
    else:
        recipe = Recipe.without_forecast(name, model, plan)
    if step is not None:
        if name != "mirror-descent":
            raise InputError('only "mirror-descent" takes a step')
        recipe = replace(recipe, options={"step": finite_number("the step", step, 0)})
    return recipe.start(count, seed, in_flight, background=background)
