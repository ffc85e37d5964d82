"""The optimum of a reference problem, from whichever solver is sure of it.

With CVXYIELD_NUDGE set to a seed, every reference is solved on data that differ in their last
bits, as another processor's would. A test that then fails rests on those bits.
"""

import os
import warnings

import cvxpy as cp
import numpy as np

NUDGE = os.environ.get("CVXYIELD_NUDGE")
# In units of the last place.
NUDGE_SIZE = 4
# An interior-point method that stalls near a cone's edge gets there with shorter steps.
ATTEMPTS = [
    ("CLARABEL", {}),
    ("CLARABEL", {"max_step_fraction": 0.9}),
    ("CLARABEL", {"max_step_fraction": 0.7, "equilibrate_enable": False}),
    ("ECOS", {"max_iters": 500}),
    ("SCS", {"eps_abs": 1e-8, "eps_rel": 1e-8}),
]
SURE = cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED


def nudged(values):
    if NUDGE is None:
        return values
    steps = np.random.default_rng(int(NUDGE)).integers(
        -NUDGE_SIZE, NUDGE_SIZE + 1, np.shape(values)
    )
    return values * (1 + steps * np.finfo(float).eps)


def reference_optimum(problem):
    """Solves in place. The value is infinite if the problem is infeasible."""
    statuses = []
    for solver, options in [("HIGHS", {})] * is_affine(problem) + ATTEMPTS:
        statuses.append(attempt(problem, solver, options))
        if statuses[-1] in SURE:
            return problem.value
    raise AssertionError(f"no solver is sure of the reference ({statuses}); pose it better")


def is_affine(problem):
    """For HiGHS, cvxpy bounds the variable of an atom such as `abs`, and may do so wrongly."""
    sided = cp.constraints.Inequality, cp.constraints.Equality
    parts = [
        *(part.expr for part in problem.constraints if isinstance(part, sided)),
        problem.objective.expr,
    ]
    return problem.is_lp() and all(part.is_affine() for part in parts)


def attempt(problem, solver, options):
    """The solver's status. A doubt shows there, so its warning adds nothing."""
    try:
        with warnings.catch_warnings(action="ignore"):
            data, chain, inverse = problem.get_problem_data(
                solver, canon_backend="SCIPY", solver_opts=dict(options)
            )
            data = data | {key: nudged(data[key]) for key in "bchq" if data.get(key) is not None}
            answer = chain.solve_via_data(problem, data, solver_opts=dict(options))
            problem.unpack_results(answer, chain, inverse)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    return problem.status
