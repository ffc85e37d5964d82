"""From a program to a plan: run a method, explain a failure, and record what was certified."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.cluster import watching
from cvxyield.errors import InfeasibleError, InputError, SolverError, unknown
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.market.traffic.partitions import needs_rows
from cvxyield.pricing.passes.parallel import single_threaded_blas
from cvxyield.pricing.passes.partitioned import PartitionedSample
from cvxyield.pricing.plan import Plan, SolverReport
from cvxyield.solve.backends import Settings, TimeLimitError
from cvxyield.solve.capacity import check_capacity
from cvxyield.solve.certificate import Bound
from cvxyield.solve.diagnosis import explain
from cvxyield.solve.direct.actions import count_variables
from cvxyield.solve.direct.judge import FORMULATIONS, solve_directly
from cvxyield.solve.farkas import UnattainableError
from cvxyield.solve.fast.master import sharpen
from cvxyield.solve.fast.search import improve_bound, polish, solve_fast
from cvxyield.solve.fast.start import warm_start
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.notes import plan_notes, why_inaccurate
from cvxyield.solve.program import Program
from cvxyield.solve.scaling.steep import gentler
from cvxyield.solve.shadow import shadow_prices
from cvxyield.solve.stated import check_rewriting

METHODS = ("auto", "fast", *FORMULATIONS)
# Below this many variables a direct solve is as quick as the large-sample method.
_SMALL = 3000
# The same for a linear program whose value alone is wanted.
_SMALL_LINEAR = 50_000
# A plan whose constraints are further off than this is no answer at all.
_WORST_RESIDUAL = 1e-4


@dataclass(frozen=True)
class _Attempt:
    incumbent: Incumbent
    method: str
    report: SolverReport | None = None
    is_cut_short: bool = False
    has_solvers_totals: bool = False


def solve(program: Program, method: str, settings: Settings, last: Plan | None) -> Plan:
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    if method in FORMULATIONS and isinstance(program.sample, PartitionedSample):
        needs_rows()
    program = replace(program, sample=program.sample.afresh())
    check_capacity(program)
    check_rewriting(program)
    with single_threaded_blas(), watching(settings.seconds_left):
        try:
            attempts = _attempts(program, method, settings, last)
        except (UnattainableError, InfeasibleError) as error:
            if not settings.explains:
                raise InfeasibleError("no plan meets the constraints") from None
            raise explain(program, error, settings) from None
    best = min(attempts, key=lambda each: (not each.incumbent.is_feasible, each.incumbent.gap))
    return _plan(best, settings)


def linear_optimum(program: Program, tolerance: float) -> float | None:
    """Return the value of a small linear program by HiGHS, without making a policy.

    Returns None if the program is not small, or if the answer's certificate misses the tolerance.
    """
    if not _is_small(program, _SMALL_LINEAR):
        return None
    incumbent = Incumbent(replace(program, sample=program.sample.afresh()), tolerance)
    report = solve_directly(incumbent, "primal", Settings("HIGHS", tolerance=tolerance))
    if report.gap is None or report.residual is None:
        return None
    if max(report.gap, report.residual) <= tolerance:
        return report.value
    return None


def _is_small(program: Program, most_variables: int) -> bool:
    """Say whether the rows are at hand, and their direct primal has at most so many variables."""
    sample = program.sample
    return not isinstance(sample, PartitionedSample) and count_variables(sample) <= most_variables


def _attempts(
    program: Program, method: str, settings: Settings, last: Plan | None
) -> list[_Attempt]:
    """Solve with any steep costs made gentler, and unless that is certified, as they are."""
    attempts: list[_Attempt] = []
    for cautious, relaxed in gentler(program):
        try:
            tighter = replace(settings, tolerance=settings.tolerance / 2)
            attempt = _attempt(cautious, method, tighter, last)
        except SolverError:
            continue
        judge = Incumbent(relaxed, settings.tolerance)
        found = attempt.incumbent
        if found.best:
            judge.offer_prices(found.bound.prices, found.best.totals)
            judge.offer_rule(found.best.rule, found.best.totals)
            attempts.append(replace(attempt, incumbent=judge))
        if judge.is_certified or (attempt.is_cut_short and attempts):
            return attempts
    try:
        final = _attempt(program, method, settings, last)
    except SolverError:
        if not attempts:
            raise
        return attempts
    for best in (attempt.incumbent.best for attempt in attempts):
        if best:
            final.incumbent.offer_rule(best.rule, best.totals)
    return [*attempts, final]


def _attempt(program: Program, method: str, settings: Settings, last: Plan | None) -> _Attempt:
    incumbent = Incumbent(program, settings.tolerance)
    report = None
    is_small = _is_small(program, _SMALL)
    chosen = method
    if method == "auto":
        chosen = "primal" if is_small else "fast"
    try:
        if chosen != "fast":
            may_fork = not (is_small and settings.has_own_limit)
            report = solve_directly(incumbent, chosen, settings, may_fork=may_fork)
        if report and report.value is not None:
            figures = np.array(
                [report.value, report.upper_bound, report.gap, report.residual], dtype=float
            )
            settings.report(chosen, len(program.sample), 0.0, *figures[:3], residual=figures[3])
        if report and (method != "auto" or report.value is not None):
            _check_answer(incumbent, report, settings)
            polish(incumbent, settings)
        else:
            chosen = "fast"
            solve_fast(incumbent, settings, warm_start(incumbent, last, settings.tuning))
    except TimeLimitError:
        has_solvers_totals = incumbent.fall_back_on_solver()
        if not (incumbent.is_feasible and np.isfinite(incumbent.gap)):
            raise
        return _Attempt(incumbent, chosen, report, True, has_solvers_totals)
    return _Attempt(incumbent, chosen, report)


def plan_at(program: Program, prices: Floats) -> Plan:
    """Return a plan that follows a solver's `prices`.

    The paper's problem takes the prices as they are. Any other model follows them as nearly as it
    can.
    """
    incumbent = Incumbent(program, 1e-6)
    settings = Settings()
    incumbent.offer_prices(prices)
    if incumbent.is_plain:
        sharpen(incumbent, prices, 1e-6 * incumbent.scale)
    else:
        polish(incumbent, settings)
    return _plan(_Attempt(incumbent, "prices"), settings, worst_residual=np.inf)


def shadow_prices_at(program: Program, plan: Plan) -> dict[str, Any]:
    """Return the shadow prices of `program`, another way of writing what the plan solves."""
    incumbent = Incumbent(program, 1e-6)
    incumbent.bound = Bound(plan.upper_bound, plan.prices)
    return shadow_prices(incumbent, plan.layout.pack(plan.totals))


def _check_answer(incumbent: Incumbent, report: SolverReport, settings: Settings) -> None:
    """Raise unless the solver gave an answer.

    A claim of infeasibility needs a proof from the fast method.
    """
    if report.value is not None and np.isfinite(incumbent.bound.value):
        return
    settings.seconds_left()
    if not incumbent.is_plain:
        improve_bound(incumbent, settings)
    raise SolverError(
        f"{settings.solver} gave no usable answer ({report.status}); "
        "try another solver or the method 'fast'"
    )


def _plan(attempt: _Attempt, settings: Settings, worst_residual: float = _WORST_RESIDUAL) -> Plan:
    incumbent = attempt.incumbent
    best = incumbent.best
    program = incumbent.program
    if (
        best is None
        or best.assessment.residual > max(worst_residual, settings.tolerance)
        or not np.isfinite(incumbent.gap)
    ):
        raise SolverError(
            "found neither a plan that meets the constraints nor a proof that there is none; "
            "they may lie "
            "on the edge of what is attainable, so loosen them slightly or try the method 'primal'"
        )
    incumbent.report(settings, "plan", best.rule.temperature)
    multipliers = shadow_prices(incumbent, best.totals)
    publisher = program.publisher
    sample = program.sample
    judged = best.assessment
    least, most = program.goal_ranges
    program.publish()
    book = sample.layout.book
    totals = sample.layout.unpack(best.totals)
    # Rounding can put a certified value above its bound. Further apart than that, the bound is
    # shown as it is.
    bound = incumbent.bound.value
    if incumbent.is_certified:
        bound = max(bound, judged.value)
    notes = plan_notes(incumbent, program.least)
    if attempt.has_solvers_totals:
        notes.append(
            f"the totals are {settings.solver}'s own answer, recomputed. The time limit came "
            "before a rule was fitted to them, so its policy may miss them; allow more time"
        )
    if not incumbent.is_certified:
        time_limit = settings.time_limit if attempt.is_cut_short else None
        notes.append(why_inaccurate(incumbent, time_limit))
    return Plan(
        status="optimal" if incumbent.is_certified else "inaccurate",
        value=judged.value,
        upper_bound=bound,
        gap=incumbent.relative_gap(bound, judged.value),
        residual=judged.residual,
        method=attempt.method,
        solver=str(settings.solver),
        seconds=time.perf_counter() - settings.started,
        scenarios=len(program.scenarios),
        names=publisher.names,
        shares=program.goals,
        usual_amounts=sample.usual_amounts,
        least=least,
        most=most,
        penalties=publisher.penalties,
        gammas=program.gammas,
        supply=sample.qualities.supply,
        exchange=publisher.exchange,
        layout=sample.layout,
        totals=totals,
        prices=incumbent.bound.prices,
        shadow_prices=multipliers,
        rule=best.rule,
        constrained=not incumbent.cone.is_trivial,
        warnings=tuple(notes),
        solver_report=attempt.report,
        impressions=None if book.is_plain else publisher.impressions,
        standings=publisher.standings,
        outlook=Outlook.of(book, program.scenarios, sample.qualities.supply, totals.off_target),
    )
