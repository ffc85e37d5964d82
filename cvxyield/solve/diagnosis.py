"""Why a model is infeasible: which named constraints conflict, and how near each can be met."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import Conflict, InfeasibleError, SolverError
from cvxyield.solve.backends import Settings, TimeLimitError, run
from cvxyield.solve.capacity import BOOK_LESS, CANNOT_FILL
from cvxyield.solve.certificate import objective_at
from cvxyield.solve.cone import Cone
from cvxyield.solve.farkas import UnattainableError
from cvxyield.solve.fast.search import estimate
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.program import GOAL_OF, Part, Program, has_sides, total_violation
from cvxyield.solve.stated import Values

# Each explained constraint costs a solve, so a long conflict is explained in part.
_MOST_EXPLAINED = 4
_TOLERANCE = 2e-5
_MET = 1e-6
_ROWS = 32_000
# Beyond both this many scenarios times contracts and this many totals, constraints are named but
# not approached.
_SMALL = 100_000
_MANY_TOTALS = 250


@dataclass(frozen=True)
class _Approach:
    """How near a constraint came: the `miss` is relative, and `conflict` says it in words."""

    miss: float
    conflict: Conflict


def explain(
    program: Program, cause: UnattainableError | InfeasibleError, settings: Settings
) -> InfeasibleError:
    """Return the error that says which constraints are at odds.

    The `cause` holds the prices that showed the infeasibility, unless the constraints simply
    contradict each other.
    """
    settings = Settings(
        tolerance=_TOLERANCE, time_limit=settings.time_limit, started=settings.started
    )
    if program.domain:
        program = replace(
            program, requirements={**program.requirements, "the objective": program.domain}
        )
    program = replace(
        program, requirements={n: p for n, p in program.requirements.items() if not _is_idle(p)}
    )
    suspects = _suspects(program, getattr(cause, "prices", None))
    reason = getattr(cause, "reason", None)
    if _is_costly(program, suspects):
        conflicts = [
            Conflict(name, reason or _most_strained(program, name))
            for name in suspects[:_MOST_EXPLAINED]
        ]
        return _error("with the contracts delivered", conflicts, suspects[_MOST_EXPLAINED:])
    try:
        return _explain(program, suspects, settings)
    except TimeLimitError:
        return _error(
            "together",
            [Conflict(name, "not examined within the time limit") for name in suspects],
            [],
        )


def _is_idle(parts: tuple[Part, ...]) -> bool:
    return all(part.is_idle for part in parts)


def _explain(program: Program, suspects: list[str], settings: Settings) -> InfeasibleError:
    alone = [_approach(program, name, [], settings) for name in suspects[:_MOST_EXPLAINED]]
    conflicts = [approach.conflict for approach in alone if approach and approach.miss > _MET]
    if conflicts:
        return _error(
            "even alone, with the contracts delivered", conflicts, suspects[_MOST_EXPLAINED:]
        )

    # Each can be met alone, so they conflict jointly. Hold the others and approach one at a time;
    # where the others are infeasible without it, it is no part of the conflict.
    found: dict[str, Conflict] = {}
    while True:
        pending = [name for name in suspects if name not in found][: _MOST_EXPLAINED - len(found)]
        if not pending:
            break
        others = [name for name in suspects if name != pending[0]]
        try:
            approach = _approach(program, pending[0], others, settings, strict=True)
        except (UnattainableError, InfeasibleError) as error:
            narrowed = replace(
                program, requirements={name: program.requirements[name] for name in others}
            )
            suspects = _suspects(narrowed, getattr(error, "prices", None))
            found = {}
        else:
            if approach:
                found[pending[0]] = approach.conflict
            else:
                found[pending[0]] = Conflict(pending[0], "takes part in the conflict")
    if len(suspects) > 1:
        setting = "together; with the others held"
    else:
        setting = "with the contracts delivered"
    return _error(setting, list(found.values()), [name for name in suspects if name not in found])


def _is_costly(program: Program, suspects: list[str]) -> bool:
    """Return whether the sample and the suspects' totals are too large to approach.

    Approaching a constraint on many groups is a solve in which nearly every impression ties.
    """
    if len(program.sample) * len(program.shares) < _SMALL:
        return False
    requirements = {name: program.requirements[name] for name in suspects}
    cone = Cone(replace(program, requirements=requirements))
    return len(cone.free) > _MANY_TOTALS


def _most_strained(program: Program, name: str) -> str:
    part = program.requirements[name][0].constraint
    if part.size == 1 or not has_sides(part) or part.dual_value is None:
        return "takes part in the conflict"
    place = int(np.argmax(np.abs(part.dual_value)))
    return f"is under the most strain {_entry(program, part, place)}"


def _entry(program: Program, constraint: cp.Constraint, place: int) -> str:
    axes = program.sample.layout.axis_labels(
        constraint.shape, [f"contract {n}" for n in program.publisher.names]
    )
    entry = [
        labels[int(at)]
        for labels, at in zip(axes, np.unravel_index(place, constraint.shape), strict=True)
    ]
    return f"{'at entry' if entry[0].isdecimal() else 'for'} {', '.join(entry)}"


def _error(setting: str, conflicts: list[Conflict], unexplained: Sequence[str]) -> InfeasibleError:
    conflicts = conflicts or [
        Conflict("the objective", "has no finite value for any plan that can be delivered")
    ]
    if all(conflict.name.startswith(GOAL_OF) for conflict in conflicts) and not unexplained:
        lacks = [f"  {conflict.name}: {conflict.message}" for conflict in conflicts]
        return InfeasibleError("\n".join([f"{CANNOT_FILL}:", *lacks, BOOK_LESS]), conflicts)
    lines = [f"the model is infeasible. These constraints cannot be met {setting}:"]
    lines += [f"  {conflict.name}: {conflict.message}" for conflict in conflicts]
    if unexplained:
        lines.append(f"Also under strain, not examined: {', '.join(unexplained)}.")
    return InfeasibleError(
        "\n".join([*lines, "Loosen a constraint, remove it, or make it soft."]), conflicts
    )


def _suspects(program: Program, proof: Floats | None) -> list[str]:
    """Return the names of the constraints that the proof leans on, most heavily first."""
    names = list(program.requirements)
    if proof is None:
        return names
    costs = proof * program.units
    cost = cp.Minimize(costs / np.abs(costs).sum() @ program.scaled)
    if not run(cp.Problem(cost, program.boxed_constraints()), Settings(), 1e-9).has_answer:
        return names
    strain = {
        name: sum(_strain(p.constraint) for p in program.requirements[name] if not p.is_idle)
        for name in names
    }
    leaned_on = [name for name in names if strain[name] > 1e-7 * max(strain.values())]
    return sorted(leaned_on or names, key=lambda name: -strain[name])


def _strain(constraint: cp.Constraint) -> float:
    multipliers = constraint.dual_value
    if not isinstance(multipliers, list):
        multipliers = [multipliers]
    size = max(float(np.abs(side.value).max()) for side in constraint.args)
    return sum(float(np.abs(part).sum()) for part in multipliers) * max(size, 1e-2)


def _approach(
    program: Program, name: str, held: Sequence[str], settings: Settings, *, strict: bool = False
) -> _Approach | None:
    """Minimise the violation of one constraint while those in `held` hold.

    Returns None if that has no meaning or fails.
    """
    parts = [part for part in program.requirements[name] if not part.is_idle]
    sided = [part.constraint for part in parts if has_sides(part.constraint)]
    kept = {other: program.requirements[other] for other in held}
    if len(sided) < len(parts) and not strict:
        return None
    is_single = (
        len(sided) == 1 and sided[0].size == 1 and isinstance(sided[0], cp.constraints.Inequality)
    )
    is_single = is_single and not _has_own(program, sided[0])
    # Pushing a single side as far as it goes is better conditioned than a violation that stops at
    # 0.
    objective: cp.Expression
    if is_single:
        objective = -cp.sum(sided[0].expr)
    else:
        objective = -sum(map(total_violation, sided), cp.Constant(0))
    incumbent = Incumbent(
        replace(program, objective=objective, requirements=kept, stated_objective=None),
        settings.tolerance,
    )
    try:
        totals, bound = estimate(incumbent, settings, _ROWS)
    except SolverError:
        settings.seconds_left()
        return None
    # The totals come from a subsample; the bound says what the whole sample would
    # change.
    reached = objective_at(incumbent.program, totals, incumbent.scale)
    gain = bound - reached if is_single else 0.0
    if not sided or any(side.value is None for part in sided for side in part.args):
        return None
    described = [
        _describe(name, part, program, gain) for part in parts if has_sides(part.constraint)
    ]
    return max(described, key=lambda found: found.miss)


def _has_own(program: Program, constraint: cp.Constraint) -> bool:
    return bool({v.id for v in constraint.variables()} & {v.id for v in program.own_variables})


def _describe(name: str, part: Part, program: Program, gain: float) -> _Approach:
    """Put the worst entry of an evaluated constraint in words."""
    constraint = part.stated
    small, large = (
        np.broadcast_to(side, constraint.shape).ravel() for side in Values(program).sides(part)
    )
    if constraint.args[0].is_constant():
        large = large + gain
    else:
        small = small - gain
    with np.errstate(invalid="ignore"):
        excess = small - large
        if isinstance(constraint, cp.constraints.Equality):
            excess = np.abs(excess)
        size = np.maximum(np.abs(small), np.abs(large)).clip(1e-9)
        misses = np.nan_to_num(excess / size, nan=-1.0)
    worst = int(np.argmax(misses))
    # cvxpy stores `a >= b` as `b <= a`; what was asked is the side without variables.
    if constraint.args[0].is_constant():
        sides = small[worst], large[worst]
    else:
        sides = large[worst], small[worst]
    asked, reached = (float(f"{side * part.units.ravel()[worst]:.15g}") for side in sides)
    subject = part.phrase or "it can reach"
    if len(misses) > 1:
        subject = f"{_entry(program, constraint, worst)} {subject}"
    limit = "at most" if reached < asked else "no less than"
    message = f"{subject} {limit} {reached:.6g}; {asked:.6g} was asked"
    return _Approach(float(misses[worst]), Conflict(name, message, asked, reached))
