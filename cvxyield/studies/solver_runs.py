"""One solver on one model, in a process of its own: a method of ours, or a user's function."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from cvxyield.errors import CvxyieldError, InfeasibleError, InputError
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.solve import pipeline
from cvxyield.solve.backends import Settings, TimeLimitError
from cvxyield.solve.direct.judge import solve_directly
from cvxyield.solve.dual_problem import DualProblem
from cvxyield.solve.farkas import UnattainableError
from cvxyield.solve.incumbent import Incumbent
from cvxyield.studies.isolation import run_isolated
from cvxyield.studies.traces import Recorder, TracePoint, Verdict
from cvxyield.studies.warm_up import warm_up

OwnSolver = Callable[[DualProblem, Callable[..., None]], Any]
_STATUSES = {TimeLimitError: "timeout", InfeasibleError: "infeasible", InputError: "unsupported"}
_CERTIFICATE = ("value", "upper_bound", "gap", "residual")


@dataclass(frozen=True)
class Measured:
    """`figures` are fields of its row. It has its best `prices`, and a `plan` if it made one."""

    figures: dict[str, Any] = field(default_factory=dict)
    prices: Any = None
    plan: Plan | None = None


def measure(
    model: Model, method: str | OwnSolver, settings: Settings, reference: Callable[[], Plan]
) -> Measured:
    """A user's function that reports only one side of the gap gets the `reference`'s other."""
    assert settings.time_limit is not None
    with tempfile.TemporaryDirectory(prefix="cvxyield-") as folder:
        path = Path(folder) / "reports"
        outcome = run_isolated(_prepare, (model, method, settings, path), settings.time_limit)
        verdict = Verdict()
        if path.exists():
            incumbent = Incumbent(model.program(), settings.tolerance)
            verdict = Verdict.of(incumbent, path)
    found = outcome.result or Measured({"status": outcome.status, "reason": outcome.reason})
    figures: dict[str, Any] = {
        "seconds": outcome.seconds,
        "peak_megabytes": outcome.megabytes,
    } | found.figures
    figures["trace"] = (*verdict.trace, *figures.get("trace", ()))
    if isinstance(method, str):
        return replace(found, figures=figures)
    own = {"status": "failed", "reason": "it reported nothing"}
    if verdict.trace:
        own = _of_reports(verdict, incumbent, settings, reference)
    if verdict.nonsense:
        own |= {"status": "failed", "reason": f"it reported nonsense: {verdict.nonsense}"}
    return Measured(own | figures, verdict.prices)


def _of_reports(
    verdict: Verdict, incumbent: Incumbent, settings: Settings, reference: Callable[[], Plan]
) -> dict[str, Any]:
    figures = {key: getattr(verdict, key) for key in ("value", "upper_bound", "residual")}
    try:
        bound = reference().upper_bound if verdict.upper_bound is None else verdict.upper_bound
        value = reference().value if verdict.value is None else verdict.value
    except CvxyieldError as error:
        reason = f"it gave one side of the gap, and our own solve failed: {error}"
        return figures | {"status": "inaccurate", "reason": " ".join(reason.split())}
    judged = _judged(figures | {"gap": incumbent.relative_gap(bound, value)}, "its best", settings)
    if None in (verdict.upper_bound, verdict.value):
        given = "prices" if verdict.value is None else "allocations"
        alone = f"it reported only {given}, so the gap is to our own plan"
        judged["reason"] = "; ".join(filter(None, (judged.get("reason"), alone)))
    return judged


def _prepare(
    model: Model, method: str | OwnSolver, settings: Settings, path: Path
) -> Callable[[], Measured]:
    """Runs in the row's process. A small solve first loads the compiled kernels and the solver."""
    warm_up(settings.solver)
    if isinstance(method, str):
        return lambda: _ours(model, method, replace(settings, started=time.perf_counter()), path)
    try:
        problem = DualProblem(Incumbent(model.program(), settings.tolerance))
        problem.dual(problem.start)
        problem.allocation(problem.start)
    except CvxyieldError as error:
        failure = _failed(error)
        return lambda: failure
    return lambda: _theirs(method, problem, path)


def _theirs(solver: OwnSolver, problem: DualProblem, path: Path) -> Measured:
    recorder = Recorder(path)

    def report(prices: Any = None, allocation: Any = None) -> None:
        try:
            if prices is not None:
                recorder.note("prices", problem.all_prices(prices))
            if allocation is not None:
                recorder.note("allocation", allocation)
        except (InputError, TypeError, ValueError) as error:
            raise _NonsenseError(str(error)) from None

    figures: dict[str, Any] = {}
    try:
        solver(problem, report)
    except _NonsenseError as error:
        figures = {"status": "failed", "reason": f"it reported nonsense: {error}"}
    except Exception as error:
        figures = {"status": "crashed", "reason": f"{type(error).__name__}: {error}"[:200]}
    seconds = recorder.seconds
    recorder.close()
    return Measured(figures | {"seconds": seconds, "solve_seconds": seconds})


class _NonsenseError(Exception):
    """A report that is no array of the right numbers."""


def _ours(model: Model, method: str, settings: Settings, path: Path) -> Measured:
    try:
        if method == "fast":
            return _fast(model, settings, path)
        return _direct(model, method, settings)
    except (CvxyieldError, UnattainableError) as error:
        return _failed(error)


def _failed(error: Exception) -> Measured:
    reason = " ".join(str(error).split())
    return Measured({"status": _STATUSES.get(type(error), "failed"), "reason": reason})


def _fast(model: Model, settings: Settings, path: Path) -> Measured:
    recorder = Recorder(path)
    watched = replace(settings, on_prices=lambda prices: recorder.note("prices", prices))
    plan = pipeline.solve(model.program(), "fast", watched, None)
    figures = {key: getattr(plan, key) for key in _CERTIFICATE} | {"solve_seconds": plan.seconds}
    figures = _judged(figures, "optimal", settings)
    if plan.status != "optimal" and settings.part_used() >= 1:
        figures |= {"status": "timeout", "reason": "the best plan within the time limit"}
    return Measured(_with_last_point(figures, recorder.seconds, settings), plan.prices, plan)


def _direct(model: Model, method: str, settings: Settings) -> Measured:
    incumbent = Incumbent(model.program(), settings.tolerance)
    figures = asdict(solve_directly(incumbent, method, settings))
    claim = figures.pop("status")
    if figures["value"] is None or claim == "user_limit":
        settings.seconds_left()
    if figures["value"] is None:
        status = "infeasible" if "infeasible" in claim or "unbounded" in claim else "failed"
        return Measured(figures | {"status": status, "reason": f"reported {claim}"})
    seconds = sum(figures[f"{step}_seconds"] for step in ("build", "compile", "solve"))
    figures = _with_last_point(_judged(figures, claim, settings), seconds, settings)
    return Measured(figures, incumbent.bound.prices)


def _with_last_point(figures: dict[str, Any], seconds: float, settings: Settings) -> dict[str, Any]:
    value = figures["value"] if figures["residual"] <= settings.tolerance else None
    return figures | {"trace": (TracePoint(seconds, figures["upper_bound"], value),)}


def _judged(figures: dict[str, Any], claim: str, settings: Settings) -> dict[str, Any]:
    gap = figures["gap"]
    residual = figures["residual"] or 0.0
    if gap <= settings.tolerance and residual <= settings.tolerance:
        return figures | {"status": "optimal"}
    reason = f"reported {claim}, but the gap is {gap:.1e} and the residual {residual:.1e}"
    return figures | {"status": "inaccurate", "reason": reason}
