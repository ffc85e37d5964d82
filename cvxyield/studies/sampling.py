"""Sample-average error: how far the optimum of a sample is from the true one."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from cvxyield.errors import InfeasibleError, InputError, SolverError
from cvxyield.evaluate.estimate import Estimate
from cvxyield.evaluate.fluid import check_has_no_caps, fluid_limit
from cvxyield.evaluate.tasks import Progress, Runner, task_seed
from cvxyield.evaluate.traffic import Traffic
from cvxyield.files import PathLike
from cvxyield.limits import MAX_SCENARIOS, finite_number, whole_number
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan

_LEAST_TEST_SIZE = 100_000


@dataclass(frozen=True)
class SamplingError:
    """The true optimum lies from `low` to `high` with about 95% confidence.

    A sample's optimum is too high on average, and no policy's yield on fresh impressions is. With
    added constraints the second holds only as far as the policy meets them out of sample. The
    estimates leave out the `unsolved` replications, whose samples gave no plan.
    """

    size: int
    replications: int
    in_sample: Estimate
    out_of_sample: Estimate
    low: float
    high: float
    unsolved: int = 0


def sampling_error(
    model: Model,
    size: int = 10_000,
    replications: int = 20,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> SamplingError:
    """Bound the true optimum by solves on independent samples.

    Each plan is then followed on a fresh sample, in the fluid limit.

    Parameters
    ----------
    model : Model
        Its user types, or else its scenarios, give the samples.
    size : int
        The scenarios in each sample.
    replications : int
        How many samples.
    seed : int
        Of the samples.
    executor : concurrent.futures.Executor, optional
        Where the tasks run. Results do not depend on it. By default they run here, one by one.
    checkpoint : path, optional
        A file that keeps finished tasks, from which the same call goes on after a stop.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    SamplingError
        With the yields per impression `in_sample` and `out_of_sample`, and a 95% interval from
        `low` to `high`.

    Raises
    ------
    InputError
        If the model has caps on readers or pages, or the checkpoint is of another study.
    InfeasibleError
        If no sample has a plan. Where only some lack one, a warning counts those.
    """
    size, count = _checked(model, size, replications)
    runner = Runner(executor, checkpoint, progress)
    solved = _replications(model, Traffic.of(model, size, seed), count, runner, _replicate)
    unsolved = count - len(solved)
    inside, outside = (Estimate.of(values) for values in zip(*solved, strict=True))
    nan = float("nan")
    return SamplingError(
        size,
        count,
        inside,
        outside,
        nan if outside.low is None else outside.low,
        nan if inside.high is None else inside.high,
        unsolved,
    )


@dataclass(frozen=True)
class OptimalityGap:
    """What a plan loses against the true optimum, per impression.

    The loss is at most `limit` with the `confidence`. `gap` is the estimate from the replications'
    `gaps`, and is too high on average.
    """

    size: int
    replications: int
    gap: Estimate
    limit: float
    confidence: float
    gaps: tuple[float, ...]
    unsolved: int = 0


def optimality_gap(
    model: Model,
    plan: Plan,
    size: int = 2000,
    replications: int = 30,
    *,
    confidence: float = 0.95,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> OptimalityGap:
    """How far a given plan is from the true optimum, by Mak, Morton and Wood (1999).

    Each replication draws a sample. Its gap is that sample's optimum, less the plan's yield on the
    same sample in the fluid limit. Over R replications, with Student's t,

        limit = the mean gap + t(confidence, R - 1) * their deviation / sqrt(R)

    Parameters
    ----------
    model : Model
        Its user types, or else its scenarios, give the samples.
    plan : Plan
        For the same contracts, solved on any scenarios.
    size : int
        The scenarios in each sample. The limit is looser by about 1 / sqrt(size).
    replications : int
        How many samples.
    confidence : float
        Of the limit, which is one-sided.
    seed : int
        Of the samples.
    executor : concurrent.futures.Executor, optional
        Where the tasks run. Results do not depend on it.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    OptimalityGap
        With the estimate `gap`, its confidence `limit`, and each replication's in `gaps`.

    Raises
    ------
    InputError
        If the plan is for other contracts, or the model has caps on readers or pages.
    InfeasibleError
        If no sample has a plan. Where only some lack one, a warning counts those.
    """
    size, count = _checked(model, size, replications)
    confidence = finite_number("the confidence", confidence, 0.5, 1 - 1e-9)
    if not isinstance(plan, Plan) or plan.names != model.publisher.names:
        raise InputError("give a plan for the model's contracts, as from model.solve()")
    traffic = Traffic.of(model, size, seed)
    runner = Runner(executor, progress=progress)
    gaps = np.ravel(_replications(model, traffic, count, runner, _paired_gap, plan))
    estimate = Estimate.of(gaps)
    limit = float("nan")
    if estimate.deviation is not None:
        quantile = float(stdtrit(len(gaps) - 1, confidence))
        limit = estimate.mean + quantile * estimate.deviation / len(gaps) ** 0.5
    unsolved = count - len(gaps)
    return OptimalityGap(size, count, estimate, limit, confidence, tuple(gaps.tolist()), unsolved)


def _checked(model: Model, size: int, replications: int) -> tuple[int, int]:
    check_has_no_caps(model, "a study of samples")
    size = whole_number("the sample size", size, 1, MAX_SCENARIOS)
    return size, whole_number("replications", replications, 2, 10**6)


def _replications(
    model: Model,
    traffic: Traffic,
    count: int,
    runner: Runner,
    replicate: Callable[..., list[float]],
    *arguments: Any,
) -> list[list[float]]:
    """The results of those that have any."""
    size = traffic.impressions
    packed = pickle.dumps(model.with_scenarios(traffic.source.draw(1)))
    tasks = {str(index): (packed, traffic, index, *arguments) for index in range(count)}
    results = runner.map(replicate, tasks, lambda v: [model.identity(v), size, traffic.seed])
    solved = [values for values in results.values() if values]
    if unsolved := count - len(solved):
        problem = (
            f"{unsolved} of {count} replications have no plan, since a sample of {size:,} "
            "scenarios may be infeasible even where the model is not"
        )
        if not solved:
            raise InfeasibleError(f"{problem}; use larger samples, or check that the model solves")
        warnings.warn(f"{problem}; the estimates are over the others", stacklevel=3)
    return solved


def _solved_sample(packed: bytes, traffic: Traffic, index: int) -> tuple[Model, Plan | None]:
    sample = traffic.source.draw(traffic.impressions, task_seed(traffic.seed, index, 0))
    model = pickle.loads(packed).with_scenarios(sample)
    try:
        return model, model.solve(quiet=True)
    except (InfeasibleError, SolverError):
        return model, None


def _paired_gap(packed: bytes, traffic: Traffic, index: int, plan: Plan) -> list[float]:
    model, best = _solved_sample(packed, traffic, index)
    return [] if best is None else [best.upper_bound - fluid_limit(model, plan).value]


def _replicate(packed: bytes, traffic: Traffic, index: int) -> list[float]:
    """The yields in and out of sample, or nothing if the sample has no plan."""
    model, plan = _solved_sample(packed, traffic, index)
    if plan is None:
        return []
    source = traffic.source
    draw = getattr(source, "sample", source.draw)
    fresh = draw(max(traffic.impressions, _LEAST_TEST_SIZE), task_seed(traffic.seed, index, 1))
    return [plan.value, fluid_limit(model.with_scenarios(fresh), plan).value]
