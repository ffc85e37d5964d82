"""Run one solver on one direct formulation, and judge its answer by recomputation."""

from __future__ import annotations

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxyield.pricing.plan import SolverReport
from cvxyield.solve.backends import Settings, run
from cvxyield.solve.certificate import assess
from cvxyield.solve.deadline import CAN_STOP, stoppable
from cvxyield.solve.direct.actions import Answer
from cvxyield.solve.direct.dual import dual
from cvxyield.solve.direct.primal import primal
from cvxyield.solve.incumbent import Incumbent

FORMULATIONS = {"primal": primal, "dual": dual}


def solve_directly(
    incumbent: Incumbent, method: str, settings: Settings, *, may_fork: bool = False
) -> SolverReport:
    """Run one solver on one formulation and recompute its answer.

    The answer's prices are offered as a bound. Building, compiling and a solver's first
    factorisation heed no time limit, unless `may_fork` is set.
    """
    program = incumbent.program
    scale = incumbent.scale
    if may_fork and CAN_STOP and settings.time_limit is not None:
        # Clarabel's pool of threads does not survive a fork.
        alone = {"max_threads": 1} if settings.solver == cp.CLARABEL else {}
        forked = replace(settings, options={**settings.options, **alone})
        report, answer = stoppable(lambda: _answer(incumbent, method, forked), settings)
    else:
        report, answer = _answer(incumbent, method, settings)
    if answer is None:
        return report
    totals, overfill, prices, multipliers = answer
    if not np.isfinite(np.r_[totals, prices, multipliers]).all():
        return replace(report, status=cp.settings.SOLVER_ERROR)
    program.sample.suggest(multipliers)
    incumbent.offer_prices(prices, totals)
    judged = assess(program, totals, scale)
    bound = incumbent.bound.value
    incumbent.direct_totals = totals if overfill <= incumbent.leeway else None
    gap = incumbent.relative_gap(bound, judged.value)
    return replace(
        report,
        value=judged.value,
        upper_bound=bound,
        gap=gap,
        residual=max(judged.residual, overfill),
    )


def _answer(
    incumbent: Incumbent, method: str, settings: Settings
) -> tuple[SolverReport, Answer | None]:
    started = time.perf_counter()
    formulation = FORMULATIONS[method](incumbent.program, incumbent.cone, incumbent.scale)
    built = time.perf_counter() - started
    outcome = run(formulation.problem, settings, settings.tolerance / 100)
    report = SolverReport(outcome.status, built, outcome.compile_seconds, outcome.solve_seconds)
    return report, formulation.read() if outcome.has_answer else None
