"""Solvers by formulations by sample sizes.

Every figure is recomputed, and every failure stays a row.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.errors import CvxyieldError, InputError, unknown
from cvxyield.evaluate.fluid import fluid_limit
from cvxyield.evaluate.tasks import Progress, task_seed
from cvxyield.evaluate.traffic import Traffic
from cvxyield.limits import MAX_SCENARIOS, finite_number, whole_number
from cvxyield.market.sales.book import Book
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.solve.backends import (
    DEFAULT_SOLVER,
    Settings,
    is_missing,
    is_solver_object,
    solver_name,
)
from cvxyield.solve.pipeline import plan_at
from cvxyield.studies.environment import describe_environment
from cvxyield.studies.solver_runs import OwnSolver, measure
from cvxyield.studies.traces import TracePoint

if TYPE_CHECKING:
    import pandas as pd

SOLVERS = ("ECOS", "SCS", "CLARABEL", "HIGHS")
METHODS = ("primal", "dual", "fast")
# The method of a user's function.
OWN = "own"
_TEST_SIZE = 100_000


@dataclass(frozen=True)
class SolverRow:
    """One solver's result on one model.

    `status` is "optimal", "inaccurate", "timeout", "infeasible", "unsupported", "failed" or
    "crashed".

    A direct row shows the solver's own answer, before polishing. `price_distance` is the
    share-weighted distance of its bid prices from those of the most accurate row, relative to their
    size. The `trace` has the best recomputed bound and value against time.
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
    model: str | None = None
    trace: tuple[TracePoint, ...] = field(default=(), repr=False)

    @property
    def own_seconds(self) -> float:
        """Without the time that its answer took to judge."""
        return self.trace[-1].seconds if self.trace and self.method != OWN else self.seconds


@dataclass(frozen=True, eq=False)
class SolverComparison:
    rows: list[SolverRow]
    tolerance: float
    time_limit: float
    environment: dict[str, str]

    def records(self) -> list[dict[str, Any]]:
        """Without the traces, and with a `model` only where there were several."""
        has_models = any(row.model is not None for row in self.rows)
        keys = [each.name for each in fields(SolverRow) if each.name not in ("model", "trace")]
        return [
            {
                "yield" if key == "value" else key: getattr(row, key)
                for key in ["model"] * has_models + keys
            }
            for row in self.rows
        ]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.records())


def compare_solvers(
    model: Model | Mapping[str, Model],
    solvers: Sequence[Any] = SOLVERS,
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
    model : Model or dict
        What they solve, or several models by name, as from `suite_models`.
    solvers : list
        Each is cvxpy's name for a solver, a cvxpy solver object, or a pair of a name and a function
        ``mine(problem, report)``. A function has one row, whatever the methods.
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
    for wanted in methods:
        if wanted not in METHODS:
            raise InputError(unknown("method", wanted, METHODS))
    tolerance = finite_number("the tolerance", tolerance, 1e-10, 0.1)
    time_limit = finite_number("the time limit", time_limit, 0)
    by_solver = {solver_name(solver): dict(given) for solver, given in (options or {}).items()}
    entries = _entries(solvers, methods)
    models = model if isinstance(model, Mapping) else {None: model}
    count = len(models) * len(sizes or [0]) * len(entries)
    rows: list[SolverRow] = []
    for title, whole in models.items():
        for sized, unseen in _problems(whole, sizes, seed):
            measured: list[tuple[SolverRow, Any]] = []
            for name, method in entries:
                if progress:
                    progress(len(rows) + len(measured), count)
                solver = name if isinstance(method, str) else DEFAULT_SOLVER
                settings = Settings(solver, tolerance, time_limit, by_solver.get(name, {}))
                row, prices = _measure(sized, method, settings, unseen)
                measured.append((replace(row, solver=str(name), model=title), prices))
            rows += _with_distances(measured, whole)
    return SolverComparison(rows, tolerance, time_limit, describe_environment())


def _entries(solvers: Sequence[Any], methods: Sequence[str]) -> list[tuple[str, str | OwnSolver]]:
    """Each row's name with its method, or with the user's function."""
    names: list[str] = []
    own: list[tuple[str, str | OwnSolver]] = []
    for solver in solvers:
        if isinstance(solver, tuple | list) and len(solver) == 2 and callable(solver[1]):
            own.append((str(solver[0]), solver[1]))
        elif callable(solver):
            own.append((getattr(solver, "__name__", OWN), solver))
        elif isinstance(solver, tuple | list) and len(solver) == 2 and is_solver_object(solver[1]):
            names.append(solver_name(solver[1]))
        else:
            # Nobody asked for a default solver by name, so one that is missing is only a row.
            names.append(solver if solvers is SOLVERS else solver_name(solver))
    return [*own, *((name, method) for method in methods for name in names)]


def _problems(
    model: Model, sizes: Sequence[int] | None, seed: int
) -> Iterator[tuple[Model, Scenarios | None]]:
    """The model at each size, with rows that it has not seen if there are any."""
    source = Traffic.of(model, None, seed).source
    samples = [model.scenarios]
    if sizes is not None:
        samples = [_sample(source, model.layout.book, size, seed) for size in sizes]
    for scenarios in samples:
        unseen = _unseen(source, len(scenarios), seed) if model.publisher.book.is_plain else None
        yield model.with_scenarios(scenarios), unseen


def _unseen(source: Any, size: int, seed: int) -> Scenarios | None:
    """Rows that a smaller sample was cut from would be in sample, so only the rest is a test."""
    if isinstance(source, Scenarios):
        return source[size:] if size < len(source) else None
    return source.sample(_TEST_SIZE, task_seed(seed, 1))


def _sample(source: Any, book: Book, size: int, seed: int) -> Scenarios:
    if isinstance(source, Scenarios):
        size = whole_number("a sample size", size, 1, len(source))
        return book.fewer_rows(source, size)
    return source.sample(whole_number("a sample size", size, 1, MAX_SCENARIOS), seed)


def _measure(
    model: Model, method: str | OwnSolver, settings: Settings, unseen: Scenarios | None
) -> tuple[SolverRow, Any]:
    """The row, and its prices."""
    kind = method if isinstance(method, str) else OWN
    row = SolverRow(str(settings.solver), kind, len(model.scenarios), "unsupported", 0.0)
    if is_missing(settings.solver):
        return replace(row, reason=f"{settings.solver} is not installed"), None
    reference = cache(
        partial(model.solve, tolerance=max(settings.tolerance / 10, 1e-10), quiet=True)
    )
    found = measure(model, method, settings, reference)
    row = replace(row, **found.figures)
    if found.prices is None:
        return row, None
    try:
        if unseen is not None:
            plan = found.plan or plan_at(model.program(), found.prices)
            row = replace(row, out_of_sample=fluid_limit(model.with_scenarios(unseen), plan).value)
    except CvxyieldError as error:
        row = replace(row, reason=row.reason or f"no policy: {error}")
    return row, found.prices


def _with_distances(measured: list[tuple[SolverRow, Any]], model: Model) -> list[SolverRow]:
    priced = [
        (max(row.gap or 0, row.residual or 0), at)
        for at, (row, prices) in enumerate(measured)
        if prices is not None
    ]
    if not priced:
        return [row for row, _ in measured]
    bids = model.layout.goal_places
    shares = model.publisher.shares
    best = measured[min(priced)[1]][1][bids]
    size = np.sqrt(shares @ best**2) or 1.0
    return [
        row
        if prices is None
        else replace(row, price_distance=float(np.sqrt(shares @ (prices[bids] - best) ** 2) / size))
        for row, prices in measured
    ]
