"""One tolerance and one time limit in each solver's own words, and one way to call them all."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from cvxyield.errors import InputError, SolverError, ignoring, unknown
from cvxyield.solve.conic import CAUTIOUS_STEPS, is_panic
from cvxyield.solve.fast import tuning
from cvxyield.solve.fast.tuning import Tuning
from cvxyield.solve.internals import Solver, problem_data
from cvxyield.solve.log import Log, Step

DEFAULT_SOLVER = "CLARABEL"

# The names of each solver's tolerances, and of its time limit. Each solver rejects a name that it
# lacks.
OPTION_NAMES: dict[str, tuple[tuple[str, ...], str | None]] = {
    "CLARABEL": (("tol_feas", "tol_gap_abs", "tol_gap_rel"), "time_limit"),
    "ECOS": (("feastol", "abstol", "reltol"), None),
    "HIGHS": (
        ("primal_feasibility_tolerance", "dual_feasibility_tolerance", "ipm_optimality_tolerance"),
        "time_limit",
    ),
    "OSQP": (("eps_abs", "eps_rel"), "time_limit"),
    "SCS": (("eps_abs", "eps_rel"), "time_limit_secs"),
}
# ECOS stops at 100 iterations by default, short of what thousands of scenarios need. Clarabel's
# answer is kept even when it stalls, since every answer is recomputed.
_EXTRA_OPTIONS: dict[str, dict[str, Any]] = {
    "ECOS": {"max_iters": 500},
    "CLARABEL": {"accept_unknown": True},
}
# HiGHS rejects smaller tolerances.
FINEST = 1e-10


class TimeLimitError(SolverError):
    """The time limit passed before there was an answer."""


@dataclass(frozen=True)
class Settings:
    """The settings of one solve.

    `tolerance` is the relative gap to reach. `options` go to the solver, over the defaults.
    """

    solver: str = DEFAULT_SOLVER
    tolerance: float = 1e-6
    time_limit: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)
    log: Log | None = None
    # It is told the prices of each Newton step.
    on_prices: Callable[[Any], None] | None = None
    tuning: Tuning = field(default_factory=lambda: tuning.TUNING)
    # Whether an infeasible model gets the further solves that say what is at odds.
    explains: bool = True

    def report(
        self, step: str, rows: int, temperature: float, *figures: float, residual: float = math.nan
    ) -> None:
        """Log a step. `figures` are the value, the bound and the gap, if the step has them."""
        if self.log:
            value, bound, gap = figures or (math.nan,) * 3
            seconds = time.perf_counter() - self.started
            self.log(Step(step, rows, temperature, value, bound, gap, residual, seconds))

    def seconds_left(self) -> float | None:
        if self.time_limit is None:
            return None
        left = self.time_limit - (time.perf_counter() - self.started)
        if left <= 0:
            raise TimeLimitError(
                f"no answer within the time limit of {self.time_limit:g} s; allow more time"
            )
        return left

    def part_used(self) -> float:
        """Return the part of the time limit that has been used, or 0 without a limit."""
        if self.time_limit:
            return (time.perf_counter() - self.started) / self.time_limit
        return 0.0

    @property
    def has_own_limit(self) -> bool:
        """Whether the solver can be told to stop."""
        return bool(OPTION_NAMES.get(self.solver, ((), None))[1])

    def solver_options(self, accuracy: float) -> dict[str, Any]:
        tolerances, limit = OPTION_NAMES.get(self.solver, ((), None))
        extra = _EXTRA_OPTIONS.get(self.solver, {})
        options = dict.fromkeys(tolerances, max(accuracy, FINEST)) | extra
        if limit and self.time_limit is not None:
            options[limit] = self.seconds_left()
        if self.solver == cp.SCIPY and self.time_limit is not None:
            options["scipy_options"] = {"method": "highs", "time_limit": self.seconds_left()}
        return options | dict(self.options)


@cache
def installed_solvers() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


def is_missing(name: str) -> bool:
    """Whether cvxpy knows the solver, but it is not installed."""
    return name in cp.settings.SOLVERS and name not in installed_solvers()


class SolverObject(str):
    """The name of a user's cvxpy solver, which carries the `instance` along."""

    instance: Any


def is_solver_object(solver: Any) -> bool:
    return isinstance(solver, Solver)


def solver_name(name: Any) -> str:
    if isinstance(name, SolverObject):
        return name
    if is_solver_object(name):
        named = SolverObject(name.name())
        named.instance = name
        return named
    if name is None:
        return DEFAULT_SOLVER
    wanted = str(name).strip().upper()
    if wanted in installed_solvers():
        return wanted
    if is_missing(wanted):
        raise InputError(
            f"the solver {wanted} is not installed; install it, "
            f"or use one of {', '.join(installed_solvers())}"
        )
    raise InputError(unknown("solver", name, installed_solvers()))


@dataclass(frozen=True)
class Run:
    """What the solver claims, and how long cvxpy and the solver took."""

    status: str
    compile_seconds: float
    solve_seconds: float

    @property
    def has_answer(self) -> bool:
        return self.status in cp.settings.SOLUTION_PRESENT


def run(problem: cp.Problem, settings: Settings, accuracy: float) -> Run:
    """Solve in place.

    A failure inside the solver is a status; a model it cannot take is an error.
    """
    started = time.perf_counter()
    try:
        data, chain, inverse = problem_data(
            problem,
            getattr(settings.solver, "instance", settings.solver),
            dict(_EXTRA_OPTIONS.get(settings.solver, {})),
        )
    except cp.SolverError:
        raise InputError(
            f"{settings.solver} cannot solve this model, which needs cones that it lacks; "
            f"use {DEFAULT_SOLVER}"
        ) from None
    compiled = time.perf_counter()
    options = settings.solver_options(accuracy)
    if settings.solver == cp.CLARABEL and (data["dims"].exp or data["dims"].p3d):
        options = CAUTIOUS_STEPS | options
    try:
        # Accuracy is recomputed by the caller, so the solver's own doubts add nothing.
        with ignoring(module=r"cvxpy|scipy|osqp|scs|ecos"):
            solution = chain.invert(
                chain.solve_via_data(problem, data, solver_opts=options), inverse
            )
        status = solution.status
        if status not in cp.settings.ERROR:
            # A failed solve may leave infinities, at which cvxpy evaluates the objective.
            with np.errstate(invalid="ignore"):
                problem.unpack(solution)
    except (cp.SolverError, TypeError, ValueError, AttributeError, OverflowError) as error:
        if settings.options and (
            not isinstance(error, cp.SolverError)
            or any(key in str(error) for key in settings.options)
        ):
            raise InputError(
                f"{settings.solver} rejected the options {dict(settings.options)}: {error}"
            ) from None
        status = cp.settings.SOLVER_ERROR
    except BaseException as error:
        if not is_panic(error):
            raise
        status = cp.settings.SOLVER_ERROR
    return Run(status, compiled - started, time.perf_counter() - compiled)
