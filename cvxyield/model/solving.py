"""From a program to a plan: run a method, explain a failure, and record what was certified."""

from __future__ import annotations

import time

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InfeasibleError, SolverError
from cvxyield.model import methods
from cvxyield.model.diagnosis import explain
from cvxyield.model.fast import Start, UnattainableError
from cvxyield.model.parallel import single_threaded_blas
from cvxyield.model.plan import Plan, SolverReport
from cvxyield.model.program import Program
from cvxyield.model.shadow import shadow_prices
from cvxyield.model.solution import Solution
from cvxyield.model.solvers import Settings
from cvxyield.model.totals import DELIVERY, QUALITY

# A plan whose constraints are further off than this is no answer at all.
_WORST_RESIDUAL = 1e-4


def solve(program: Program, method: str, settings: Settings, last: Plan | None) -> Plan:
    chosen, report = methods.choose_method(method, program), None
    with single_threaded_blas():
        try:
            solution = Solution(program, settings.tolerance)
            if chosen != "fast":
                report = methods.solve_directly(solution, chosen, settings)
            if report and (method != "auto" or report.value is not None):
                methods.check_answer(solution, report, settings)
                methods.polish(solution, settings)
            else:
                chosen = "fast"
                methods.solve_fast(solution, settings, _warm_start(solution, last))
        except (UnattainableError, InfeasibleError) as error:
            raise explain(program, getattr(error, "prices", None), settings) from None
    return _plan(solution, chosen, settings, report)


def plan_at(program: Program, prices: Floats) -> Plan:
    """A plan that follows a solver's `prices` as they are, or for a constrained model as nearly as it can."""
    solution, settings = Solution(program, 1e-6), Settings()
    solution.offer_prices(prices)
    if solution.is_plain:
        methods.sharpen(solution, prices, 1e-6 * solution.scale)
    else:
        methods.polish(solution, settings)
    return _plan(solution, "prices", settings, None, worst_residual=np.inf)


def _warm_start(solution: Solution, last: Plan | None) -> Start | None:
    program = solution.program
    if last is None or last.layout != program.sample.layout:
        return None
    prices, (_, mean, _, greatest) = last.prices.copy(), program.sample.qualities
    rows = last.layout.rows(prices)
    # A new gamma moves each bid price by about the change in the worth of the marginal impression.
    change = program.gammas - last.gammas
    marginal = np.divide(last.bid_prices, last.quality_weights, out=np.zeros(len(mean)), where=last.quality_weights > 0)
    marginal = np.where((marginal > 0) & (marginal < greatest), marginal, mean)
    rows[QUALITY] += change
    rows[DELIVERY] -= change * marginal
    moved = np.abs(change) @ (last.shares * marginal) / (last.shares.sum() or 1.0)
    return Start(prices, max(methods.WARM * solution.scale, 0.05 * float(moved)))


def _plan(
    solution: Solution,
    method: str,
    settings: Settings,
    report: SolverReport | None,
    worst_residual: float = _WORST_RESIDUAL,
) -> Plan:
    best, program = solution.best, solution.program
    if (
        best is None
        or best.assessment.residual > max(worst_residual, settings.tolerance)
        or not np.isfinite(solution.gap)
    ):
        raise SolverError(
            "found neither a plan that meets the constraints nor a proof that there is none; they may lie "
            "on the edge of what is attainable, so loosen them slightly or try the method 'primal'"
        )
    multipliers = shadow_prices(solution, best.totals)
    publisher, sample, judged = program.publisher, program.sample, best.assessment
    least, most = np.array([program.ranges.get(at, (share, share)) for at, share in enumerate(program.shares)]).T
    targeting = sample.targeting(publisher.names, least)
    notes = [] if targeting.feasible else [str(targeting)]
    if not solution.is_certified:
        notes.append(f"the plan is inaccurate: gap {solution.gap:.1e}, residual {judged.residual:.1e}")
    return Plan(
        status="optimal" if solution.is_certified else "inaccurate",
        value=judged.value,
        upper_bound=max(solution.bound.value, judged.value),
        gap=solution.gap,
        residual=judged.residual,
        method=method,
        solver=settings.solver,
        seconds=time.perf_counter() - settings.started,
        scenarios=len(sample),
        names=publisher.names,
        shares=program.shares,
        least=least,
        most=most,
        penalties=publisher.penalties,
        gammas=program.gammas,
        supply=sample.qualities[0],
        exchange=publisher.exchange,
        features=sample.layout.features,
        totals=sample.layout.unpack(best.totals),
        prices=solution.bound.prices,
        shadow_prices=multipliers,
        rule=best.rule,
        constrained=not solution.is_plain,
        warnings=tuple(notes),
        solver_report=report,
    )
