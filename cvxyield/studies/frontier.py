"""Revenue against quality as gamma goes from 0 to infinity."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxyield.errors import InputError
from cvxyield.evaluate.tasks import Progress, Runner
from cvxyield.files import PathLike
from cvxyield.limits import finite_number
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan

# Each task solves this many neighbouring gammas, every one from the prices of the one before.
_CHAIN = 5


@dataclass(frozen=True)
class FrontierPoint:
    gamma: float
    revenue: float
    quality: float
    gap: float
    status: str


def frontier(
    model: Model,
    gammas: Sequence[float] | None = None,
    *,
    solver: str | None = None,
    method: str = "auto",
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: Progress | None = None,
) -> list[FrontierPoint]:
    """Maximise `revenue + gamma * sum(quality)` under the model's constraints, for each gamma.

    One gamma applies to all contracts, in place of their own and of any objective from `maximize`.
    At 0 quality breaks ties and at infinity revenue does, so both ends are Pareto-efficient.

    Parameters
    ----------
    model : Model
        It stays as it is.
    gammas : list of float, optional
        Money per unit of quality. By default 0, infinity, and four decades around where both are
        worth the same.
    solver, method, tolerance, time_limit
        For each solve, as for `Model.solve`.
    executor : concurrent.futures.Executor, optional
        Where the tasks run. Results do not depend on it. By default they run here, one by one.
    checkpoint : path, optional
        A file that keeps finished tasks, from which the same call goes on after a stop.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    list of FrontierPoint
        In the order given, each with `gamma`, `revenue` and `quality` per impression, `gap` and
        `status`.

    Raises
    ------
    InputError
        If a gamma is negative, or the checkpoint is of another study.
    InfeasibleError
        If the model has no plan.

    Examples
    --------
    >>> publisher = cy.load("example")
    >>> low, high = cy.frontier(cy.Model(publisher, publisher.sample(5000)), [0.01, 1])
    >>> low.revenue > high.revenue, low.quality < high.quality
    (True, True)
    """
    if gammas is None:
        given = default_gammas(model)
    else:
        given = [g if g == np.inf else finite_number("gamma", g, 0) for g in gammas]
    if not given:
        raise InputError("the frontier needs at least one gamma")
    swept = with_one_gamma(model)
    ordered = sorted(set(given))
    packed = pickle.dumps(swept)
    chains = [ordered[first : first + _CHAIN] for first in range(0, len(ordered), _CHAIN)]
    solving = {"solver": solver, "method": method, "tolerance": tolerance, "time_limit": time_limit}
    tasks = {str(chain): (packed, chain, solving) for chain in chains}
    results = Runner(executor, checkpoint, progress).map(
        _solve_chain, tasks, lambda v: [swept.identity(v), solving]
    )
    points = dict(
        zip(ordered, (point for chain in results.values() for point in chain), strict=True)
    )
    return [FrontierPoint(gamma, **points[gamma]) for gamma in given]


def with_one_gamma(model: Model) -> Model:
    swept = model.with_scenarios(model.scenarios)
    swept.publisher = replace(
        model.publisher, contracts=[replace(c, gamma=None) for c in model.publisher.contracts]
    )
    swept.maximize(None)
    return swept


def point_of(plan: Plan) -> dict[str, Any]:
    totals = plan.totals
    return {
        "revenue": totals.revenue,
        "quality": float(totals.quality.sum()),
        "gap": plan.gap,
        "status": plan.status,
    }


def default_gammas(model: Model) -> list[float]:
    """Four decades around the gamma at which a usual quality is worth a usual revenue."""
    revenue = max(curve.revenue.max() for curve in model.publisher.exchange.net_curves)
    quality = model.scenarios.at_hand.mean_best_quality()
    centre = 10.0 ** np.round(np.log10(revenue / quality)) if revenue and quality else 1.0
    return [
        0.0,
        *(
            float(f"{centre * step:.3g}")
            for step in (0.01, 0.03, 0.1, 0.2, 0.5, 1, 2, 3, 5, 7, 10, 20, 100)
        ),
        np.inf,
    ]


def _solve_chain(
    packed: bytes, gammas: list[float], solving: dict[str, Any]
) -> list[dict[str, Any]]:
    # Each task unpacks its own copy, since it changes gamma.
    model = pickle.loads(packed)
    points = []
    for gamma in gammas:
        model.gamma = gamma
        points.append(point_of(model.solve(**solving, quiet=True)))
    return points
