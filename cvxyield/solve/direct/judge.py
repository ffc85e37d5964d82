"""Run one solver on one direct formulation, and judge its answer by recomputation."""

from __future__ import annotations

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxyield.pricing.plan import SolverReport
from cvxyield.solve.backends import Settings, run
from cvxyield.solve.certificate import assess, relative_gap
from cvxyield.solve.direct.dual import dual
from cvxyield.solve.direct.primal import primal
from cvxyield.solve.incumbent import Incumbent

FORMULATIONS = {"primal": primal, "dual": dual}


def solve_directly(incumbent: Incumbent, method: str, settings: Settings) -> SolverReport:
    """Run one solver on one formulation and recompute its answer. Its prices are offered as a bound."""
    program, scale, started = incumbent.program, incumbent.scale, time.perf_counter()
    formulation = FORMULATIONS[method](program, incumbent.cone, scale)
    built = time.perf_counter() - started
    outcome = run(formulation.problem, settings, settings.tolerance / 100)
    report = SolverReport(outcome.status, built, outcome.compile_seconds, outcome.solve_seconds)
    if not outcome.has_answer:
        return report
    totals, prices, overfill = formulation.read()
    if not (np.isfinite(totals).all() and np.isfinite(prices).all()):
        return replace(report, status=cp.settings.SOLVER_ERROR)
    incumbent.offer_prices(prices)
    judged, bound = assess(program, totals, scale), incumbent.bound.value
    gap = relative_gap(bound, judged.value, scale)
    return replace(report, value=judged.value, upper_bound=bound, gap=gap, residual=max(judged.residual, overfill))
