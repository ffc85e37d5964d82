"""Sample-average error: how far the optimum of a sample is from the true one."""

from __future__ import annotations

import pickle
import warnings
from concurrent.futures import Executor
from dataclasses import dataclass

from cvxyield.errors import InfeasibleError, SolverError
from cvxyield.evaluate.estimate import Estimate
from cvxyield.evaluate.fluid import fluid_limit
from cvxyield.evaluate.tasks import Progress, Runner, task_seed
from cvxyield.evaluate.traffic import Traffic
from cvxyield.files import PathLike
from cvxyield.limits import MAX_SCENARIOS, whole_number
from cvxyield.model.model import Model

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
    """Bound the true optimum: solve on independent samples, and follow each plan on a fresh one in
    the fluid limit.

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
        If the model has dates or terms, or the checkpoint is of another study.
    InfeasibleError
        If no sample has a plan. Where only some lack one, a warning counts those.
    """
    model.publisher.check_is_papers("the sampling study")
    size = whole_number("the sample size", size, 1, MAX_SCENARIOS)
    count = whole_number("replications", replications, 2, 10**6)
    traffic = Traffic.of(model, size, seed)
    packed = pickle.dumps(model.with_scenarios(traffic.source.draw(1)))
    tasks = {str(index): (packed, traffic, index) for index in range(count)}
    results = Runner(executor, checkpoint, progress).map(
        _replicate, tasks, lambda v: [model.identity(v), size, seed]
    )
    solved = [values for values in results.values() if values]
    if unsolved := count - len(solved):
        problem = (
            f"{unsolved} of {count} replications have no plan, since a sample of {size:,} "
            "scenarios may be infeasible even where the model is not"
        )
        if not solved:
            raise InfeasibleError(f"{problem}; use larger samples, or check that the model solves")
        warnings.warn(f"{problem}; the estimates are over the others", stacklevel=2)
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


def _replicate(packed: bytes, traffic: Traffic, index: int) -> list[float]:
    """The yields in and out of sample, or nothing if the sample has no plan."""
    model, source = pickle.loads(packed), traffic.source
    sample = source.draw(traffic.impressions, task_seed(traffic.seed, index, 0))
    try:
        plan = model.with_scenarios(sample).solve(quiet=True)
    except (InfeasibleError, SolverError):
        return []
    draw = getattr(source, "sample", source.draw)
    fresh = draw(max(traffic.impressions, _LEAST_TEST_SIZE), task_seed(traffic.seed, index, 1))
    return [plan.value, fluid_limit(model.with_scenarios(fresh), plan).value]
