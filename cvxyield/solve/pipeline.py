"""From a program to a plan: run a method, explain a failure, and record what was certified."""

from __future__ import annotations

import time

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InfeasibleError, InputError, SolverError, unknown
from cvxyield.pricing.layout import OFF_TARGET
from cvxyield.pricing.parallel import single_threaded_blas
from cvxyield.pricing.plan import Plan, SolverReport
from cvxyield.solve.backends import Settings, TimeLimitError
from cvxyield.solve.diagnosis import explain
from cvxyield.solve.direct.actions import count_variables
from cvxyield.solve.direct.judge import FORMULATIONS, solve_directly
from cvxyield.solve.fast.descent import Descent, sharpen
from cvxyield.solve.fast.farkas import UnattainableError
from cvxyield.solve.fast.search import polish, solve_fast
from cvxyield.solve.fast.start import warm_start
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.program import Program
from cvxyield.solve.shadow import shadow_prices

METHODS = ("auto", "fast", *FORMULATIONS)
# Below this many variables a direct solve is as quick as the large-sample method.
_SMALL = 3000
# A plan whose constraints are further off than this is no answer at all.
_WORST_RESIDUAL = 1e-4


def solve(program: Program, method: str, settings: Settings, last: Plan | None) -> Plan:
    chosen, report = _choose_method(method, program), None
    with single_threaded_blas():
        try:
            incumbent = Incumbent(program, settings.tolerance)
            if chosen != "fast":
                report = solve_directly(incumbent, chosen, settings)
            if report and (method != "auto" or report.value is not None):
                _check_answer(incumbent, report, settings)
                polish(incumbent, settings)
            else:
                chosen = "fast"
                solve_fast(incumbent, settings, warm_start(incumbent, last))
        except (UnattainableError, InfeasibleError) as error:
            raise explain(program, error, settings) from None
        except TimeLimitError:
            if not (incumbent.is_feasible and np.isfinite(incumbent.gap)):
                raise
            return _plan(incumbent, chosen, settings, report, is_cut_short=True)
    return _plan(incumbent, chosen, settings, report)


def plan_at(program: Program, prices: Floats) -> Plan:
    """A plan that follows a solver's `prices` as they are, or for a constrained model as nearly as it can."""
    incumbent, settings = Incumbent(program, 1e-6), Settings()
    incumbent.offer_prices(prices)
    if incumbent.is_plain:
        sharpen(incumbent, prices, 1e-6 * incumbent.scale)
    else:
        polish(incumbent, settings)
    return _plan(incumbent, "prices", settings, None, worst_residual=np.inf)


def _choose_method(method: str, program: Program) -> str:
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    if method != "auto":
        return method
    return "primal" if count_variables(program.sample) <= _SMALL else "fast"


def _check_answer(incumbent: Incumbent, report: SolverReport, settings: Settings) -> None:
    """Raise unless the solver gave an answer. A claim of infeasibility needs a proof from the fast method."""
    if report.value is not None and np.isfinite(incumbent.bound.value):
        return
    settings.seconds_left()
    if not incumbent.is_plain:
        Descent(incumbent, settings).improve_bound()
    raise SolverError(
        f"{settings.solver} gave no usable answer ({report.status}); try another solver or the method 'fast'"
    )


def _plan(
    incumbent: Incumbent,
    method: str,
    settings: Settings,
    report: SolverReport | None,
    worst_residual: float = _WORST_RESIDUAL,
    is_cut_short: bool = False,
) -> Plan:
    best, program = incumbent.best, incumbent.program
    if (
        best is None
        or best.assessment.residual > max(worst_residual, settings.tolerance)
        or not np.isfinite(incumbent.gap)
    ):
        raise SolverError(
            "found neither a plan that meets the constraints nor a proof that there is none; they may lie "
            "on the edge of what is attainable, so loosen them slightly or try the method 'primal'"
        )
    multipliers = shadow_prices(incumbent, best.totals)
    publisher, sample, judged = program.publisher, program.sample, best.assessment
    least, most = np.array([program.ranges.get(at, (share, share)) for at, share in enumerate(program.shares)]).T
    notes = []
    # A plan that stays on target is itself the flow that the test would look for.
    if sample.layout.rows(best.totals)[OFF_TARGET].sum() + judged.residual > 1e-7:
        targeting = sample.targeting(publisher.names, least)
        notes += [] if targeting.feasible else [str(targeting)]
    if not incumbent.is_certified:
        cause = f"; it is the best found in the time limit of {settings.time_limit:g} s" if is_cut_short else ""
        notes.append(f"the plan is inaccurate: gap {incumbent.gap:.1e}, residual {judged.residual:.1e}{cause}")
    return Plan(
        status="optimal" if incumbent.is_certified else "inaccurate",
        value=judged.value,
        upper_bound=max(incumbent.bound.value, judged.value),
        gap=incumbent.gap,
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
        supply=sample.qualities.supply,
        exchange=publisher.exchange,
        layout=sample.layout,
        totals=sample.layout.unpack(best.totals),
        prices=incumbent.bound.prices,
        shadow_prices=multipliers,
        rule=best.rule,
        constrained=not incumbent.is_plain,
        warnings=tuple(notes),
        solver_report=report,
    )
