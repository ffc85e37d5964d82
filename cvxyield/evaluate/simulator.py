"""Policies on fresh impressions, or on a log with its real bids."""

from __future__ import annotations

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import InputError
from cvxyield.evaluate.estimate import Estimate
from cvxyield.evaluate.tasks import Progress, Runner, task_seed
from cvxyield.limits import MAX_HORIZON, finite_number, valid_seed, whole_number
from cvxyield.market.auctions import BidLog, exchange_terms
from cvxyield.market.contracts import booked_counts
from cvxyield.market.publisher import Publisher
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.times import in_words
from cvxyield.policy.catalogue import Recipe, contracts_first_model
from cvxyield.policy.online import Policy
from cvxyield.policy.tally import Outcomes, tally
from cvxyield.pricing.layout import DELIVERY, Layout
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.scores import Knots
from cvxyield.pricing.sums import Sums
from cvxyield.pricing.totals import Totals

if TYPE_CHECKING:
    from cvxyield.model.model import Model

# Impressions are drawn this many at a time, so memory does not grow with the horizon.
CHUNK = 2_000_000
_TIMELINE_POINTS = 100
Source = Publisher | Scenarios


@dataclass(frozen=True, eq=False)
class Simulation:
    """Results per impression of the planned horizon. `value` is the model's objective at each run's totals.

    `delivered` has the counts by run and contract. `timeline` has the first run's cumulative deliveries
    at even steps. Contracts with a range may receive from `booked` to `most`.
    """

    policy: str
    impressions: int
    names: tuple[str, ...]
    upper_bound: float
    values: Floats
    value: Estimate
    revenue: Estimate
    quality: Estimate
    totals: Totals
    booked: Ints
    most: Ints
    delivered: Ints
    timeline: Floats

    @property
    def share_of_bound(self) -> float | None:
        return self.value.mean / self.upper_bound if self.upper_bound > 0 else None

    @property
    def short(self) -> Ints:
        """By run and contract, the booked impressions that were not delivered."""
        return (self.booked - self.delivered).clip(0)

    @property
    def is_exact(self) -> bool:
        """Whether every contract received what it booked, in every run."""
        return bool(((self.delivered >= self.booked) & (self.delivered <= self.most)).all())


@dataclass(frozen=True, eq=False)
class Traffic:
    """The random impressions of a simulation. Policies given the same traffic see the same numbers."""

    source: Source
    impressions: int
    seed: int
    spread: float = 0.0
    is_dated: bool = False

    @classmethod
    def of(cls, model: Model, impressions: int | None, seed: int, spread: float = 0.0) -> Traffic:
        """Fresh draws from the user types if the scenarios came from them, else draws from the scenarios."""
        publisher, scenarios = model.publisher, model.scenarios
        is_fresh = scenarios.generated and publisher.supply and set(scenarios.columns) <= set(publisher.draw(1).columns)
        count = (publisher.impressions or 1_000_000) if impressions is None else impressions
        count = whole_number("impressions", count, 1, MAX_HORIZON)
        spread = finite_number("the horizon's spread", spread, 0, 0.99)
        return cls(
            replace(publisher, log=None) if is_fresh else scenarios, count, valid_seed(seed), spread, publisher.is_dated
        )

    @property
    def shortest(self) -> int:
        return int(np.ceil(self.impressions * (1 - self.spread)))

    def length(self, run: int) -> int:
        generator = np.random.default_rng(task_seed(self.seed, run))
        return int(generator.integers(self.shortest, 2 * self.impressions - self.shortest, endpoint=True))

    def chunk(self, run: int, start: int) -> tuple[Scenarios, Floats]:
        """Impressions, and for each the quantile of its highest bid."""
        count = min(CHUNK, self.length(run) - start)
        quantiles = np.random.default_rng(task_seed(self.seed, run, start, 1)).random(count)
        seed = task_seed(self.seed, run, start, 0)
        if not (self.is_dated and isinstance(self.source, Scenarios)):
            return self.source.draw(count, seed), quantiles
        # Each chunk covers its own stretch of the horizon, so that all arrive in the order of time.
        places = (start + count * np.sort(np.random.default_rng(seed).random(count))) / self.length(run)
        return self.source.take(self.source.at_quantiles(places), np.full(count, 1 / count)), quantiles


def simulate(
    model: Model,
    plan: Plan | None = None,
    *,
    policy: str = "static",
    impressions: int | None = None,
    runs: int = 1,
    seed: int = 0,
    horizon_spread: float = 0.0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Run a policy of `plan`, which is solved if not given. A sale earns the curve's mean payment.

    With `horizon_spread`, the number of impressions is uniform within that part of `impressions`. The
    bookings stay, so the policy plans for the shortest horizon and sells whatever comes after it.
    """
    plan, traffic = plan or model.solve(), Traffic.of(model, impressions, seed, horizon_spread)
    recipe = Recipe.of(policy, model, plan)
    if traffic.spread and not traffic.is_dated:
        booked = booked_counts(plan.least, traffic.impressions).sum()
        if booked > traffic.shortest:
            raise InputError(
                f"the shortest horizon, {traffic.shortest:,}, is below the {booked:,} booked; lower the spread"
            )
        recipe = _for_shortest_horizon(recipe, model, traffic)
    tasks = {str(run): (recipe, traffic, plan.layout, run) for run in range(whole_number("runs", runs, 1, 10**6))}
    results = Runner(executor, progress=progress).map(_simulate_run, tasks)
    return _summarise(model, plan, recipe.start(traffic.impressions, 0), list(results.values()))


def _for_shortest_horizon(recipe: Recipe, model: Model, traffic: Traffic) -> Recipe:
    """The same bookings, with a rule solved for delivering them sooner."""
    base = contracts_first_model(model) if recipe.name == "contracts-first" else model
    hurried = base.with_scenarios(
        model.scenarios, (base.publisher.shares * traffic.impressions / traffic.shortest).clip(0, 1)
    )
    rule = hurried.solve(quiet=True).rule
    return replace(recipe, plan=replace(recipe.plan, rule=rule))


def replay(
    model: Model, log: Scenarios, bids: BidLog, plan: Plan | None = None, *, policy: str = "static", seed: int = 0
) -> Simulation:
    """Run a policy over `log` in order, or if dated by time. It sells where the real bid reaches the reserve."""
    if len(bids) != len(log):
        raise InputError(
            f"the log has {len(log):,} impressions but {len(bids):,} auctions; give one auction per impression"
        )
    if np.ptp(log.weights) > 1e-9 * log.weights.max():
        warnings.warn("a replay takes each row as one impression, so the log's weights are not used", stacklevel=2)
    plan = plan or model.solve()
    recipe, exchange, horizon = Recipe.of(policy, model, plan), plan.exchange, len(log)
    if book := plan.layout.book:
        log = book.restricted(log)
    if book and book.horizon:
        log, bids = _in_time_order(log, bids, book.horizon)
        # The bookings are counts, so their shares of this log differ from those of the forecast.
        horizon = model.publisher.impressions or horizon
        model = model.with_scenarios(model.scenarios, plan.shares * horizon / len(log))
    started = recipe.start(horizon, seed)
    decisions = started.run(log, bids.highest)
    # A replay pays what its own file says that a winner pays.
    terms = exchange_terms([bids], bids.rule or exchange.rule, exchange.revenue_share)
    payments = bids.payments(decisions.reserves, terms["rule"]) * (1 - terms["revenue_share"])
    tally = _Tally(started, plan.layout, len(log))
    tally.add(
        log,
        np.where(decisions.contracts < 0, len(plan.names), decisions.contracts).astype(np.int32),
        decisions.sold,
        payments,
    )
    return replace(_summarise(model, plan, started, [tally.result(len(log))]), impressions=len(log))


def _in_time_order(log: Scenarios, bids: BidLog, horizon: tuple[float, float]) -> tuple[Scenarios, BidLog]:
    assert log.times is not None
    if not ((log.times >= horizon[0]) & (log.times < horizon[1])).any():
        raise InputError(
            f"the log begins at {in_words(log.times.min())}, and none of it lies within the model's dates, "
            f"{in_words(horizon[0])} to {in_words(horizon[1], is_end=True)}; replay a log of those dates"
        )
    order = np.argsort(log.times, kind="stable")
    return (log, bids) if (np.diff(order) > 0).all() else (log[order], bids.take(order))


def _simulate_run(recipe: Recipe, traffic: Traffic, layout: Layout, run: int) -> dict[str, Any]:
    policy = recipe.start(traffic.impressions, task_seed(traffic.seed, run, 0))
    if traffic.spread and not traffic.is_dated:
        policy.finish_by(traffic.shortest)
    knots, length = Knots.of(recipe.plan.exchange.net_curves), traffic.length(run)
    payments = knots.revenue / knots.acceptance.clip(1e-300)
    tally = _Tally(policy, layout, length)
    for start in range(0, length, CHUNK):
        impressions, quantiles = traffic.chunk(run, start)
        impressions = layout.book.restricted(impressions) if layout.book else impressions
        offered, options, sold = policy.run_on_signals(impressions, quantiles, 1 - knots.acceptance)
        tally.add(impressions, options, sold, payments[offered])
    return tally.result(traffic.impressions)


class _Tally:
    """Counts outcomes by itself, so that a fault in the policy's own ledger would show."""

    def __init__(self, policy: Policy, layout: Layout, length: int) -> None:
        self.layout, self.penalties = (layout, np.array(policy.plan.penalties))
        self.sums, self.seen, self.length = Sums.of(1, layout.size), 0, length
        self.timeline = np.zeros((_TIMELINE_POINTS + 1, self.layout.contracts))

    def add(self, impressions: Scenarios, options: Ints, sold: Bools, payments: Floats) -> None:
        self.sums.values[:] += tally(self.layout, self.penalties, impressions, Outcomes(options, sold, payments))[0]
        self.seen += len(sold)

    def result(self, impressions: int) -> dict[str, Any]:
        counts = self.layout.rows(self.sums.values)[DELIVERY].astype(np.int64)
        return {"totals": self.sums.values / impressions, "delivered": counts, "timeline": self.timeline.cumsum(axis=0)}


def _summarise(model: Model, plan: Plan, policy: Policy, runs: list[dict[str, Any]]) -> Simulation:
    vectors = np.array([run["totals"] for run in runs])
    totals = [plan.layout.unpack(vector) for vector in vectors]
    values = np.array([model.evaluate(each) for each in totals])
    return Simulation(
        policy=policy.name,
        impressions=policy.impressions,
        names=plan.names,
        upper_bound=plan.upper_bound,
        values=values,
        value=Estimate.of(values),
        revenue=Estimate.of([each.revenue for each in totals]),
        quality=Estimate.of([each.quality.sum() for each in totals]),
        totals=plan.layout.unpack(vectors.mean(axis=0)),
        booked=np.array(list(policy.booked.values())),
        most=np.array(list(policy.allowed.values())),
        delivered=np.array([run["delivered"] for run in runs]),
        timeline=runs[0]["timeline"],
    )
