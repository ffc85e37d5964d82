"""Policies on fresh impressions, or on a log with its real bids."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.errors import InputError
from cvxyield.evaluate.counts import Counts
from cvxyield.evaluate.hindsight import hindsight
from cvxyield.evaluate.simulation import Simulation, joined_runs, summarise
from cvxyield.evaluate.tasks import Progress, Runner, task_seed
from cvxyield.evaluate.traffic import Recording, Traffic, arrivals, recordings
from cvxyield.evaluate.user_policies import Entry, UserPolicy, name_of, prepared
from cvxyield.limits import whole_number
from cvxyield.market.demand.auctions import BidLog
from cvxyield.market.sales.caps import READER
from cvxyield.market.sales.contracts import booked_counts
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.catalogue import Recipe
from cvxyield.policy.controllers.contracts_first import contracts_first_model
from cvxyield.policy.ledger.bookings import Bookings
from cvxyield.policy.online import Policy
from cvxyield.pricing.plan import Plan

if TYPE_CHECKING:
    from cvxyield.model.model import Model


def simulate(
    model: Model,
    plan: Plan | None = None,
    *,
    policy: Entry = "static",
    impressions: int | None = None,
    runs: int | Sequence[Scenarios] = 1,
    seed: int = 0,
    horizon_spread: float = 0.0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Run a policy on fresh impressions like the model's. A sale earns the curve's mean payment.

    Parameters
    ----------
    model : Model
        Its user types, or else its scenarios, give the impressions.
    plan : Plan, optional
        The model's plan. By default it is solved.
    policy : str, callable or pair
        A name, or `make(model, impressions, seed)` for one of your own, or a pair of a name and
        that.
    impressions : int, optional
        The horizon of each run. By default the publisher's, or a million.
    runs : int or list of Scenarios
        How many independent runs, or a log for each. Its bids are drawn from the model's curves.
    seed : int
        Of the traffic. Every policy meets the same for one seed.
    horizon_spread : float
        The impressions that come are uniform within this part of `impressions`. The bookings stay,
        so the policy plans for the shortest horizon and sells whatever comes after it.
    executor : concurrent.futures.Executor, optional
        Where the tasks run. Results do not depend on it. By default they run here, one by one.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    Simulation
        Its `value` is the yield per impression, with a 95% interval, and its counts are by run and
        contract.

    Raises
    ------
    InputError
        If the policy is not known or answers in another form, or the shortest horizon is below the
        bookings.

    Examples
    --------
    >>> publisher = cy.load("example")
    >>> model = cy.Model(publisher, publisher.sample(10_000))
    >>> run = cy.simulate(model, impressions=100_000, runs=2)
    >>> run.is_exact, run.share_of_bound > 0.98
    (True, True)
    """
    name_of(policy)
    runner = Runner(executor, progress=progress)
    if isinstance(runs, list | tuple):
        if impressions is not None or horizon_spread:
            raise InputError(
                "logs are their own horizons; leave out the impressions and the spread"
            )
        logs = recordings(model, runs, None, seed, draws_bids=True)
        return run_on_logs(model, plan or model.solve(), policy, logs, runner)
    traffic = Traffic.of(model, impressions, seed, horizon_spread)
    return run_policy(model, plan or model.solve(), policy, traffic, runs, runner)


def replay(
    model: Model,
    log: Scenarios | Sequence[Scenarios],
    bids: BidLog | Sequence[BidLog] | None,
    plan: Plan | None = None,
    *,
    policy: Entry = "static",
    seed: int = 0,
) -> Simulation:
    """Run a policy over a log. An impression sells where its real bid reaches the reserve.

    Parameters
    ----------
    model : Model
        What the policy plans with.
    log : Scenarios, or a list with one for each run
        Served in order, or in a dated model by time. A row with a count is so many impressions.
    bids : BidLog or None, or a list like the logs
        An auction for each row of the log. A model without an exchange needs none.
    plan : Plan, optional
        The model's plan. By default it is solved.
    policy : str, callable or pair
        As for `simulate`.
    seed : int
        Of the policy's draws.

    Returns
    -------
    Simulation
        Of one run.

    Raises
    ------
    InputError
        If the log and the bids differ in length, or the policy is not known.
    """
    name_of(policy)
    logs = recordings(model, log, bids, seed)
    return run_on_logs(model, plan or model.solve(), policy, logs, Runner())


def run_on_logs(
    model: Model, plan: Plan, policy: Entry, logs: Sequence[Recording], runner: Runner
) -> Simulation:
    return joined_runs(
        [run_policy(model, plan, policy, log, 1, runner) for log in logs], plan.layout
    )


def without_regularizer(model: Model) -> Model:
    """Return a copy of the model without any regulariser, by which to judge a run.

    A run has outcomes, and not the chances that a regulariser needs.
    """
    plain = copy.copy(model)
    plain.drop_regularizer()
    return plain


def run_policy(
    model: Model, plan: Plan, policy: Entry, traffic: Traffic | Recording, runs: Any, runner: Runner
) -> Simulation:
    player = prepared(policy, model, plan)
    if isinstance(traffic, Traffic) and _is_hurried(traffic) and isinstance(player, Recipe):
        player = _for_shortest_horizon(player, model, traffic)
    if isinstance(player, UserPolicy) and isinstance(runner.executor, ProcessPoolExecutor):
        _check_portable(player)
    tasks = {
        str(run): (player, traffic, plan, run)
        for run in range(whole_number("runs", runs, 1, 10**6))
    }
    counts = list(runner.map(_run, tasks).values())
    arrived = arrivals(traffic)
    judge = plain = without_regularizer(model)
    if arrived != traffic.impressions:
        judge = plain.with_arrivals(model.scenarios, arrived / traffic.impressions)
    bookings = Bookings.of(player.plan, traffic.impressions)
    simulation = summarise(player.name, judge, plan, bookings, counts, arrived)
    if plan.layout.squares_row is not None:
        simulation = replace(simulation, upper_bound=plain.solve(quiet=True).upper_bound)
    solves = (partial(hindsight, plain, traffic, run) for run in range(len(counts)))
    return replace(simulation, solves_in_hindsight=tuple(solves))


def _is_hurried(traffic: Traffic) -> bool:
    return bool(traffic.spread and not traffic.is_dated)


def _for_shortest_horizon(recipe: Recipe, model: Model, traffic: Traffic) -> Recipe:
    """Return the recipe with the same bookings, and a rule solved for delivering them sooner."""
    least = recipe.plan.least * ~recipe.plan.layout.book.is_measured
    booked = booked_counts(least, traffic.impressions).sum()
    if booked > traffic.shortest:
        raise InputError(
            f"the shortest horizon, {traffic.shortest:,}, is below the {booked:,} booked; "
            "lower the spread"
        )
    base = contracts_first_model(model) if recipe.name == "contracts-first" else model
    shares = base.publisher.shares * traffic.impressions / traffic.shortest
    shares = shares.clip(0, base.most_possible)
    rule = base.with_scenarios(model.scenarios, shares).solve(quiet=True).rule
    return replace(recipe, plan=replace(recipe.plan, rule=rule))


def _check_portable(user_policy: UserPolicy) -> None:
    try:
        pickle.dumps(user_policy.make)
    except (pickle.PicklingError, AttributeError, TypeError):
        raise InputError(
            f"policy {user_policy.name!r} cannot be sent to another process; "
            "define it at the top of a module"
        ) from None


def _run(player: Recipe | UserPolicy, traffic: Traffic | Recording, plan: Plan, run: int) -> Counts:
    policy = player.start(traffic.impressions, traffic.policy_seed(run))
    counts = Counts.of(plan, traffic.length(run))
    counts.counts_readers = isinstance(traffic, Recording) or READER in plan.layout.book.keys
    counts.deliveries = None if isinstance(policy, Policy) else []
    if isinstance(traffic, Traffic) and _is_hurried(traffic) and isinstance(policy, Policy):
        policy.finish_by(traffic.shortest)
    for impressions, auctions in traffic.chunks(run, plan.exchange):
        impressions = plan.layout.book.restricted(impressions)
        lots = None
        if plan.layout.book.measures:
            # Every policy meets the same clicks.
            seed = task_seed(traffic.policy_seed(run), counts.seen)
            lots = np.random.default_rng(seed).random(len(impressions))
        if isinstance(policy, Policy):
            outcomes = auctions.run(policy, impressions, lots)
        else:
            outcomes = policy.run(impressions, auctions, lots)
        counts.add(plan, impressions, outcomes, lots)
    counts.warnings += getattr(policy, "warnings", ())
    return counts
