"""By how much the totals of a run miss each of a program's named constraints."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxyield.solve.program import Part, Program, has_sides
from cvxyield.solve.scaling.trees import dense

_ROUNDING = 1e-9


class Gap(NamedTuple):
    """How far a constraint is missed.

    `amount` is in the constraint's own units. `part` is the amount over what was asked, or NaN if 0
    was asked.
    """

    amount: float
    part: float


def gaps(program: Program) -> dict[str, Gap]:
    """Return the gap of each constraint's worst entry, at the program's last given totals."""
    with np.errstate(all="ignore"):
        return {
            name: max(map(_gap, parts), key=_severity)
            for name, parts in {**program.requirements, **program.aims}.items()
            if name not in program.goal_names
        }


def _severity(gap: Gap) -> tuple[float, float]:
    return float(np.nan_to_num(gap.part)), gap.amount


def _gap(part: Part) -> Gap:
    constraint = part.constraint
    if any(side.value is None or np.isnan(dense(side.value)).any() for side in constraint.args):
        return Gap(np.inf, np.inf)
    if has_sides(constraint):
        small, large = (
            np.broadcast_to(dense(side.value), constraint.shape) for side in constraint.args
        )
        excess = small - large
        if isinstance(constraint, cp.constraints.Equality):
            excess = np.abs(excess)
        asked = np.abs(large if constraint.args[1].is_constant() else small)
    else:
        excess = dense(constraint.violation())
        asked = np.abs(dense(constraint.args[0].value)).max()
    amounts, parts = (
        np.ravel(each) for each in np.broadcast_arrays(excess * part.units, excess / asked)
    )
    missed = np.flatnonzero(np.ravel(excess) > _ROUNDING)
    found = (
        Gap(float(amounts[at]), float(parts[at]) if np.isfinite(parts[at]) else np.nan)
        for at in missed
    )
    return max(found, key=_severity, default=Gap(0.0, 0.0))
