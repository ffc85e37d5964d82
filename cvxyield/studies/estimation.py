"""The paper's experiment: prices from a fitted model (EST) against the sample's own (PD)."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

from cvxyield.errors import InputError
from cvxyield.evaluate.estimate import Estimate
from cvxyield.evaluate.fluid import fluid_limit
from cvxyield.evaluate.tasks import Progress, Runner, task_seed
from cvxyield.files import PathLike
from cvxyield.limits import MAX_SCENARIOS, valid_seed, whole_number
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.estimation import fit_types
from cvxyield.model.model import Model


@dataclass(frozen=True)
class EstimationRow:
    """The true yields of the two policies over the training sets of one size."""

    size: int
    est: Estimate
    pd: Estimate


@dataclass(frozen=True)
class EstimationStudy:
    optimum: float
    replications: int
    rows: list[EstimationRow]


def estimation_study(
    publisher: Publisher,
    sizes: Sequence[int] = (100, 1000, 2500, 5000),
    replications: int = 50,
    *,
    samples: int = 200_000,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> EstimationStudy:
    """Compare bid prices from a fitted model (EST) with the sample's own (PD), as the paper does.

    Parameters
    ----------
    publisher : Publisher
        Its user types are the truth. Its exchange is taken as known; the paper's table has none.
    sizes : list of int
        The impressions in a training set.
    replications : int
        The training sets of each size.
    samples : int
        The quasi-random scenarios on which each policy is judged, in the fluid limit.
    seed : int
        Of the training sets.
    executor : concurrent.futures.Executor, optional
        Where the tasks run. Results do not depend on it. By default they run here, one by one.
    checkpoint : path, optional
        A file that keeps finished tasks, from which the same call goes on after a stop.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    EstimationStudy
        With the `optimum`, and `rows` with `size`, `est` and `pd`, in money per impression.

    Raises
    ------
    InputError
        If the publisher has no user types, or the checkpoint is of another study.
    """
    publisher.check_is_papers("the estimation study")
    if publisher.supply is None or publisher.constraints:
        raise InputError(
            "the estimation study needs a model with user types and without constraints"
        )
    publisher = replace(publisher, log=None)
    seed = valid_seed(seed)
    sizes = [whole_number("a training size", size, 1, MAX_SCENARIOS) for size in sizes]
    count = whole_number("replications", replications, 1, 10**6)
    optimum = Model(publisher, publisher.sample(samples, seed)).solve(quiet=True).value
    tasks = {
        f"{size}/{index}": (publisher, size, index, samples, seed)
        for size in sizes
        for index in range(count)
    }
    results = Runner(executor, checkpoint, progress).map(
        _replicate, tasks, lambda _: [publisher, samples, seed]
    )
    rows = [
        EstimationRow(
            size,
            *map(
                Estimate.of,
                zip(*(results[f"{size}/{index}"] for index in range(count)), strict=True),
            ),
        )
        for size in sizes
    ]
    return EstimationStudy(optimum, count, rows)


def _replicate(publisher: Publisher, size: int, index: int, samples: int, seed: int) -> list[float]:
    training = publisher.draw(size, task_seed(seed, size, index))
    fitted = replace(
        publisher, types=[fit.type for fit in fit_types(training, publisher.exchange.columns)]
    )
    truth = Model(publisher, publisher.sample(samples, seed))
    models = (
        Model(fitted, fitted.sample(samples, task_seed(seed, size, index, 1))),
        Model(publisher, training),
    )
    return [fluid_limit(truth, model.solve(quiet=True).bid_prices).value for model in models]
