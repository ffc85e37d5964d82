"""The policies side by side on common random numbers, against the hindsight optimum."""

from __future__ import annotations

import time
import warnings
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, listed
from cvxyield.evaluate.estimate import Estimate
from cvxyield.evaluate.hindsight import hindsight
from cvxyield.evaluate.simulation import Simulation
from cvxyield.evaluate.simulator import run_on_logs, run_policy, without_regularizer
from cvxyield.evaluate.tasks import Progress, Runner
from cvxyield.evaluate.traffic import Recording, Traffic, recordings
from cvxyield.evaluate.user_policies import Entry, name_of
from cvxyield.market.demand.auctions import BidLog
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.policy.catalogue import BASELINES
from cvxyield.pricing.plan import Plan


@dataclass(frozen=True, eq=False)
class PolicyComparison:
    """`losses` are hindsight less yield, paired by run.

    They leave out the `runs_without_hindsight`, in which no plan keeps every promise, and are NaN
    if that is all of them.
    """

    hindsight: Estimate
    simulations: dict[str, Simulation]
    losses: dict[str, Estimate]
    # For one run.
    seconds: dict[str, float]
    runs_without_hindsight: int = 0
    usual_amounts: Floats | float = 1.0

    def records(self) -> list[dict[str, Any]]:
        """One for each policy.

        Parts are in percent: of hindsight, and for the contracts of all that is booked.
        """
        return [
            self._record(name, run, self.losses[name]) for name, run in self.simulations.items()
        ]

    def _record(self, name: str, run: Simulation, loss: Estimate) -> dict[str, Any]:
        # Goals in other units are added up as the impressions that they take.
        usual = self.usual_amounts
        booked = max(float((run.booked / usual).sum()), 1)
        best = abs(self.hindsight.mean) or np.nan
        parts = {
            "short": run.short / usual,
            "over": run.over / usual,
            "against_terms": run.against_terms,
            "pacing": run.pacing * run.booked / usual,
        }
        missed = np.any([misses.amounts > 0 for misses in run.misses.values()], axis=0)
        return {
            "policy": name,
            "yield": run.value.mean,
            "loss": loss.mean,
            "loss_low": loss.low,
            "loss_high": loss.high,
            "exact": run.is_exact,
            "loss_percent": 100 * loss.mean / best,
            "margin_percent": None if loss.high is None else 100 * (loss.high - loss.mean) / best,
            **{
                f"{key}_percent": float(100 * counts.mean(axis=0).sum() / booked)
                for key, counts in parts.items()
            },
            "runs_with_a_miss": int(np.sum(missed)),
            "runs_without_hindsight": self.runs_without_hindsight,
            "seconds": self.seconds[name],
        }


def compare_policies(
    model: Model,
    plan: Plan | None = None,
    *,
    policies: Sequence[Entry] = BASELINES,
    impressions: int | None = None,
    runs: int | Sequence[Scenarios] = 10,
    seed: int = 0,
    log: Scenarios | Sequence[Scenarios] | None = None,
    bids: BidLog | Sequence[BidLog] | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> PolicyComparison:
    """Run policies on the same traffic, against the optimum in hindsight.

    Hindsight knows each run's qualities in advance, but not its bids, and delivers in expectation.

    Parameters
    ----------
    model : Model
        What the policies plan with.
    plan : Plan, optional
        The model's plan. By default it is solved.
    policies : list
        Names, or pairs of a name and `make(model, impressions, seed)`.
    impressions : int, optional
        The horizon of each run. By default a dated model's own, or else 100,000.
    runs : int or list of Scenarios
        How many independent runs, or a log for each, whose bids are drawn.
    seed : int
        Of the traffic.
    log : Scenarios, optional
        Real traffic, for one run over it in place of simulated ones. A list gives a run for each.
    bids : BidLog, optional
        An auction for each row of that log, or a list like the logs.
    executor : concurrent.futures.Executor, optional
        Where the tasks run. Results do not depend on it. By default they run here, one by one.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    PolicyComparison
        With `hindsight`, and by name the `simulations` and the `losses`, in money per impression.
        `records()` is a table.

    Raises
    ------
    InputError
        If a policy is not known or is named twice, or only one of `log` and `bids` is given.

    Examples
    --------
    >>> publisher = cy.load("example")
    >>> model = cy.Model(publisher, publisher.sample(10_000))
    >>> names = ["static", "contracts-first"]
    >>> losses = cy.compare_policies(model, policies=names, impressions=50_000, runs=2).losses
    >>> losses["static"].mean < losses["contracts-first"].mean
    True
    """
    needs_bids = log is not None and model.publisher.exchange.is_open
    if (bids is None and needs_bids) or (impressions if log is not None else bids) is not None:
        raise InputError("a replay takes both `log` and `bids`, and its horizon is the log")
    traffic: Traffic | list[Recording]
    if log is not None:
        traffic = recordings(model, log, bids, seed)
    elif isinstance(runs, list | tuple):
        traffic = recordings(model, runs, None, seed, draws_bids=True)
    else:
        if impressions is None and not model.publisher.horizon.is_dated:
            impressions = 100_000
        traffic = Traffic.of(model, impressions, seed)
    return compare_on(model, plan, policies, traffic, runs, executor, progress)


def compare_on(
    model: Model,
    plan: Plan | None,
    policies: Sequence[Entry],
    traffic: Traffic | Recording | list[Recording],
    runs: Any,
    executor: Executor | None = None,
    progress: Progress | None = None,
    tolerance: float = 1e-6,
) -> PolicyComparison:
    entries = [policies] if isinstance(policies, str) else list(policies)
    if twice := [name for name, uses in Counter(map(name_of, entries)).items() if uses > 1]:
        raise InputError(
            f"two policies are named {twice[0]!r}; give each as a pair (name, "
            "make) with its own name"
        )
    plan = plan or model.solve()
    if isinstance(traffic, list):
        runs = len(traffic)
    simulations = dict[str, Simulation]()
    seconds = {}

    def tell(run: int, total: int) -> None:
        if progress:
            progress(len(simulations) * total + run, (len(entries) + 1) * total)

    for entry in entries:
        started = time.perf_counter()
        runner = Runner(executor, progress=tell)
        if isinstance(traffic, list):
            simulations[name_of(entry)] = run_on_logs(model, plan, entry, traffic, runner)
        else:
            simulations[name_of(entry)] = run_policy(model, plan, entry, traffic, runs, runner)
        seconds[name_of(entry)] = (time.perf_counter() - started) / runs
    best = np.empty(int(runs))
    for run in range(len(best)):
        met = traffic[run] if isinstance(traffic, list) else traffic
        best[run] = hindsight(without_regularizer(model), met, run, tolerance)
        tell(run + 1, len(best))
    for simulation in simulations.values():
        # All policies met the same impressions, so none need solve for its hindsight again.
        vars(simulation)["hindsight"] = best
    is_lacking = np.isnan(best)
    is_counted = ~is_lacking | is_lacking.all()
    if lacking := int(is_lacking.sum()):
        numbers = listed([str(run + 1) for run in np.flatnonzero(is_lacking)])
        effect = "there are no losses" if is_lacking.all() else "the losses are over the other runs"
        warnings.warn(
            f"hindsight found no plan that keeps every delivery and constraint in {lacking} of "
            f"{len(best)} runs ({numbers}), so {effect}; use longer runs, or a cost of shortfall",
            stacklevel=3,
        )
    losses = {
        name: Estimate.of((best - run.values)[is_counted]) for name, run in simulations.items()
    }
    optimum = Estimate.of(best[is_counted])
    return PolicyComparison(optimum, simulations, losses, seconds, lacking, plan.usual_amounts)
