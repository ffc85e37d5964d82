"""The policies side by side on common random numbers, against the hindsight optimum."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InfeasibleError, InputError, SolverError
from cvxyield.evaluate.estimate import Estimate
from cvxyield.evaluate.simulator import CHUNK, Simulation, Traffic, simulate
from cvxyield.evaluate.tasks import Progress
from cvxyield.market.contracts import SHARE_ROUNDING, booked_counts
from cvxyield.model.model import Model
from cvxyield.policy.catalogue import BASELINES
from cvxyield.pricing.plan import Plan


@dataclass(frozen=True, eq=False)
class PolicyComparison:
    """`losses` are hindsight less yield, paired by run. They are NaN if some run's hindsight has no plan."""

    hindsight: Estimate
    simulations: dict[str, Simulation]
    losses: dict[str, Estimate]


def compare_policies(
    model: Model,
    plan: Plan | None = None,
    *,
    policies: Sequence[str] = BASELINES,
    impressions: int = 100_000,
    runs: int = 10,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> PolicyComparison:
    """Hindsight knows each run's qualities in advance, but not its bids, and delivers in expectation."""
    plan, traffic = plan or model.solve(), Traffic.of(model, impressions, seed)
    if traffic.impressions > CHUNK:
        raise InputError(f"hindsight is solved for at most {CHUNK:,} impressions; compare on a shorter horizon")
    simulations: dict[str, Simulation] = {}

    def tell(run: int, total: int) -> None:
        if progress:
            progress(len(simulations) * total + run, len(policies) * total)

    for name in policies:
        simulations[name] = simulate(
            model, plan, policy=name, impressions=impressions, runs=runs, seed=seed, executor=executor, progress=tell
        )
    best = _hindsight(model, traffic, runs)
    return PolicyComparison(
        Estimate.of(best), simulations, {name: Estimate.of(best - s.values) for name, s in simulations.items()}
    )


def _hindsight(model: Model, traffic: Traffic, runs: int) -> Floats:
    exact, count = model.publisher.shares, traffic.impressions
    shares = (np.rint(exact * count) if exact.sum() > 1 + SHARE_ROUNDING else booked_counts(exact, count)) / count
    values = np.full(runs, np.nan)
    for run in range(runs):
        try:
            values[run] = model.with_scenarios(traffic.chunk(run, 0)[0], shares).solve(quiet=True).value
        except (InfeasibleError, SolverError):
            continue
    return values
