"""From a program to a certified solution: choose a method, run it, and prefer quality among optima."""

from __future__ import annotations

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, SolverError, unknown
from cvxyield.model import direct
from cvxyield.model.certificate import assess, relative_gap
from cvxyield.model.fast import Descent, Start, sharpen
from cvxyield.model.plan import SolverReport
from cvxyield.model.program import Program
from cvxyield.model.solution import Solution
from cvxyield.model.solvers import Settings, run
from cvxyield.model.totals import QUALITY, REVENUE

FORMULATIONS = {"primal": direct.primal, "dual": direct.dual}
METHODS = ("auto", "fast", *FORMULATIONS)
# Below this many variables a direct solve is as quick as the large-sample method.
_SMALL = 3000
# The temperature, as a part of the objective's size, at which a solve from known prices begins.
WARM = 0.01
# Bonuses on the totals that have no price, as parts of the objective, tried until one costs no yield.
_BONUSES = (2e-5, 1e-6)


def choose_method(method: str, program: Program) -> str:
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    if method != "auto":
        return method
    return "primal" if direct.count_variables(program.sample) <= _SMALL else "fast"


def solve_fast(solution: Solution, settings: Settings, start: Start | None) -> None:
    """Where quality or revenue has no weight many plans are optimal, so a small bonus picks a thrifty one."""
    for strength in _BONUSES:
        bonus = _bonus(solution, strength)
        if not bonus.any():
            break
        Descent(solution, settings, start, bonus).finish(attempts=3)
        if strength == _BONUSES[0] and not solution.is_certified:
            Descent(solution, settings, Start(solution.bound.prices, WARM * solution.scale)).improve_bound()
        if solution.is_certified:
            return
        start = Start(solution.bound.prices, WARM * solution.scale)
    Descent(solution, settings, start).finish(attempts=8)
    if start and not solution.is_certified:
        # Prices from a very different model can be a worse start than none.
        Descent(solution, settings).finish(attempts=8)


def solve_directly(solution: Solution, method: str, settings: Settings) -> SolverReport:
    """Run one solver on one formulation and recompute its answer. Its prices are offered as a bound."""
    program, scale, started = solution.program, solution.scale, time.perf_counter()
    formulation = FORMULATIONS[method](program, solution.cone, scale)
    built = time.perf_counter() - started
    outcome = run(formulation.problem, settings, settings.tolerance / 100)
    report = SolverReport(outcome.status, built, outcome.compile_seconds, outcome.solve_seconds)
    if not outcome.has_answer:
        return report
    totals, prices, overfill = formulation.read()
    if not (np.isfinite(totals).all() and np.isfinite(prices).all()):
        return replace(report, status=cp.settings.SOLVER_ERROR)
    solution.offer_prices(prices)
    judged, bound = assess(program, totals, scale), solution.bound.value
    gap = relative_gap(bound, judged.value, scale)
    return replace(report, value=judged.value, upper_bound=bound, gap=gap, residual=max(judged.residual, overfill))


def check_answer(solution: Solution, report: SolverReport, settings: Settings) -> None:
    """Raise unless the solver gave an answer. A claim of infeasibility needs a proof from the fast method."""
    if report.value is not None and np.isfinite(solution.bound.value):
        return
    settings.seconds_left()
    if not solution.is_plain:
        Descent(solution, settings).improve_bound()
    raise SolverError(
        f"{settings.solver} gave no usable answer ({report.status}); try another solver or the method 'fast'"
    )


def polish(solution: Solution, settings: Settings) -> None:
    """A solver's multipliers are approximate and its actions cover only the sample; make a rule of them."""
    settings = Settings(tolerance=settings.tolerance, time_limit=settings.time_limit, started=settings.started)
    prices, scale = solution.bound.prices, solution.scale
    if solution.is_plain and not _bonus(solution, _BONUSES[0]).any():
        for width in 1e-8, 1e-6:
            sharpen(solution, prices, width * scale)
            if solution.is_certified:
                return
    solve_fast(solution, settings, Start(prices, WARM * scale))


def _bonus(solution: Solution, strength: float) -> Floats:
    """Prices that make quality, and revenue, worth `strength` of the objective where it pays next to nothing."""
    program, worth = solution.program, strength * solution.scale
    rows, bonus = program.sample.layout.rows, np.zeros(len(program.units))
    rows(bonus)[QUALITY] = worth / rows(program.units)[QUALITY].sum() * (program.shares > 0)
    bonus[REVENUE] = worth / program.units[REVENUE] * (program.sample.knots.revenue.max() > 0)
    return np.where(np.abs(solution.cone.linear_prices) < 0.1 * bonus, bonus, 0.0)
