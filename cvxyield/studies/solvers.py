"""Solvers by formulations by sample sizes.

Every figure is recomputed, and every failure stays a row.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.errors import CvxyieldError, InfeasibleError, InputError, unknown
from cvxyield.evaluate.fluid import fluid_limit
from cvxyield.evaluate.tasks import Progress, task_seed
from cvxyield.evaluate.traffic import Traffic
from cvxyield.limits import MAX_SCENARIOS, finite_number, whole_number
from cvxyield.market.sales.book import Book
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.pricing.layout import DELIVERY
from cvxyield.solve.backends import Settings, TimeLimitError, is_missing, solver_name
from cvxyield.solve.direct.judge import solve_directly
from cvxyield.solve.farkas import UnattainableError
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.pipeline import plan_at
from cvxyield.studies.environment import describe_environment
from cvxyield.studies.isolation import run_isolated
from cvxyield.studies.warm_up import warm_up

if TYPE_CHECKING:
    import pandas as pd

SOLVERS = ("ECOS", "SCS", "CLARABEL", "HIGHS")
METHODS = ("primal", "dual", "fast")
_TEST_SIZE = 100_000


@dataclass(frozen=True)
class SolverRow:
    """`status` is "optimal", "inaccurate", "timeout", "infeasible", "unsupported", "failed" or
    "crashed".

    A direct row shows the solver's own answer, before polishing. `price_distance` is the
    share-weighted distance of its bid prices from those of the most accurate row, relative to their
    size.
    """

    solver: str
    method: str
    scenarios: int
    status: str
    seconds: float
    reason: str | None = None
    value: float | None = None
    upper_bound: float | None = None
    gap: float | None = None
    residual: float | None = None
    build_seconds: float | None = None
    compile_seconds: float | None = None
    solve_seconds: float | None = None
    peak_megabytes: float | None = None
    price_distance: float | None = None
    out_of_sample: float | None = None


@dataclass(frozen=True, eq=False)
class SolverComparison:
    rows: list[SolverRow]
    tolerance: float
    time_limit: float
    environment: dict[str, str]

    def records(self) -> list[dict[str, Any]]:
        return [
            {"yield" if key == "value" else key: item for key, item in asdict(row).items()}
            for row in self.rows
        ]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.records())


def compare_solvers(
    model: Model,
    solvers: Sequence[str] = SOLVERS,
    methods: Sequence[str] = METHODS,
    sizes: Sequence[int] | None = None,
    *,
    tolerance: float = 1e-6,
    time_limit: float = 60.0,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> SolverComparison:
    """Time solvers by methods by sample sizes, one at a time and each in a process of its own.

    Parameters
    ----------
    model : Model
        What they solve.
    solvers : list of str
        cvxpy's names for them.
    methods : list of str
        Of "primal", "dual" and "fast".
    sizes : list of int, optional
        In scenarios. Each is a new sample if the model's came from user types, and otherwise their
        first rows. By default the model's own.
    tolerance : float
        A row is optimal if its recomputed relative gap and residual are within this.
    time_limit : float
        In seconds, after which a row is stopped.
    options : dict, optional
        By solver, its own options.
    seed : int
        Of the samples.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    SolverComparison
        With `rows`, `environment`, `records()` and `to_frame()`. A failure stays a row.

    Raises
    ------
    InputError
        If a solver or a method is not known.
    """
    # Nobody asked for a default solver by name, so one that is missing is a row and not an error.
    names = list(SOLVERS) if solvers is SOLVERS else [solver_name(solver) for solver in solvers]
    by_solver = {solver_name(solver): dict(given) for solver, given in (options or {}).items()}
    for method in methods:
        if method not in METHODS:
            raise InputError(unknown("method", method, METHODS))
    tolerance = finite_number("the tolerance", tolerance, 1e-10, 0.1)
    time_limit = finite_number("the time limit", time_limit, 0)
    source = Traffic.of(model, None, seed).source
    test = (
        source if isinstance(source, Scenarios) else source.sample(_TEST_SIZE, task_seed(seed, 1))
    )
    samples = (
        [model.scenarios]
        if sizes is None
        else [_sample(source, model.layout.book, size, seed) for size in sizes]
    )
    rows: list[SolverRow] = []
    for scenarios in samples:
        sized = model.with_scenarios(scenarios)
        measured: list[tuple[SolverRow, Any]] = []
        # Rows that a smaller sample was cut from would be in sample, so only the rest is a test.
        unseen = (
            test
            if test is not source
            else test[len(scenarios) :]
            if len(scenarios) < len(test)
            else None
        )
        unseen = unseen if model.publisher.book.is_plain else None
        for method in methods:
            for solver in names:
                if progress:
                    progress(len(rows) + len(measured), len(samples) * len(methods) * len(names))
                measured.append(
                    _measure(
                        sized,
                        method,
                        Settings(solver, tolerance, time_limit, by_solver.get(solver, {})),
                        unseen,
                    )
                )
        rows += _with_distances(measured, model.publisher.shares)
    return SolverComparison(rows, tolerance, time_limit, describe_environment())


def _sample(source: Any, book: Book, size: int, seed: int) -> Scenarios:
    if isinstance(source, Scenarios):
        size = whole_number("a sample size", size, 1, len(source))
        return book.fewer_rows(source, size)
    return source.sample(whole_number("a sample size", size, 1, MAX_SCENARIOS), seed)


def _measure(
    model: Model, method: str, settings: Settings, unseen: Scenarios | None
) -> tuple[SolverRow, Any]:
    assert settings.time_limit is not None
    if is_missing(settings.solver):
        reason = f"{settings.solver} is not installed"
        return SolverRow(
            settings.solver, method, len(model.scenarios), "unsupported", 0.0, reason
        ), None
    outcome = run_isolated(_prepare, (model, method, settings), settings.time_limit)
    row = SolverRow(
        settings.solver,
        method,
        len(model.scenarios),
        outcome.status,
        outcome.seconds,
        outcome.reason,
        peak_megabytes=outcome.megabytes,
    )
    if outcome.status != "done":
        return row, None
    figures, prices, plan = outcome.result
    row = replace(row, **figures)
    if prices is None:
        return row, None
    try:
        if unseen is not None:
            plan = plan or plan_at(model.program(), prices)
            row = replace(row, out_of_sample=fluid_limit(model.with_scenarios(unseen), plan).value)
    except CvxyieldError as error:
        row = replace(row, reason=row.reason or f"no policy: {error}")
    return row, prices


def _prepare(model: Model, method: str, settings: Settings) -> Callable[[], Any]:
    """Runs in the row's process. A small solve first loads the compiled kernels and the solver."""
    warm_up(settings.solver)
    return lambda: _solve(model, method, replace(settings, started=time.perf_counter()))


def _solve(model: Model, method: str, settings: Settings) -> tuple[dict[str, Any], Any, Any]:
    """The row's figures, its prices, and its plan if the method made one."""
    try:
        if method == "fast":
            plan = model.solve(
                settings.solver,
                method,
                tolerance=settings.tolerance,
                time_limit=settings.time_limit,
                options=settings.options,
                quiet=True,
            )
            figures = {
                key: getattr(plan, key) for key in ("value", "upper_bound", "gap", "residual")
            }
            judged = _judged(figures | {"solve_seconds": plan.seconds}, "optimal", settings)
            if plan.status != "optimal" and settings.part_used() >= 1:
                judged |= {"status": "timeout", "reason": "the best plan within the time limit"}
            return judged, plan.prices, plan
        incumbent = Incumbent(model.program(), settings.tolerance)
        figures = asdict(solve_directly(incumbent, method, settings))
        claim = figures.pop("status")
        if figures["value"] is None or claim == "user_limit":
            settings.seconds_left()
        if figures["value"] is None:
            return (
                figures
                | {
                    "status": "infeasible"
                    if "infeasible" in claim or "unbounded" in claim
                    else "failed",
                    "reason": f"reported {claim}",
                },
                None,
                None,
            )
        return _judged(figures, claim, settings), incumbent.bound.prices, None
    except (CvxyieldError, UnattainableError) as error:
        kinds = {
            TimeLimitError: "timeout",
            InfeasibleError: "infeasible",
            InputError: "unsupported",
        }
        return (
            {"status": kinds.get(type(error), "failed"), "reason": " ".join(str(error).split())},
            None,
            None,
        )


def _judged(figures: dict[str, Any], claim: str, settings: Settings) -> dict[str, Any]:
    if max(figures["gap"], figures["residual"]) <= settings.tolerance:
        return figures | {"status": "optimal"}
    reason = (
        f"reported {claim}, but the gap is {figures['gap']:.1e} and the residual "
        f"{figures['residual']:.1e}"
    )
    return figures | {"status": "inaccurate", "reason": reason}


def _with_distances(measured: list[tuple[SolverRow, Any]], shares: Any) -> list[SolverRow]:
    priced = [
        (max(row.gap or 0, row.residual or 0), at)
        for at, (row, prices) in enumerate(measured)
        if prices is not None
    ]
    if not priced:
        return [row for row, _ in measured]
    bids = slice(DELIVERY, len(shares))
    best = measured[min(priced)[1]][1][bids]
    size = np.sqrt(shares @ best**2) or 1.0
    return [
        row
        if prices is None
        else replace(row, price_distance=float(np.sqrt(shares @ (prices[bids] - best) ** 2) / size))
        for row, prices in measured
    ]
