"""Shadow prices: what the objective gains per unit by which each named constraint is loosened."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import SolverError
from cvxyield.pricing.layout import AMOUNT, OFF_TARGET, QUALITY
from cvxyield.pricing.passes.headroom import headroom
from cvxyield.solve.certificate import objective_at
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.internals import first_multiplier
from cvxyield.solve.program import Part

# A constraint with this much room, relative to its size, is slack, and its price is exactly 0.
_SLACK = 1e-3


def shadow_prices(incumbent: Incumbent, totals: Floats) -> dict[str, Any]:
    """Return the constraints' multipliers when totals can be bought at the bound's prices.

    Leaves the model's expressions evaluated at `totals`.
    """
    program = incumbent.program
    cone = incumbent.cone
    scale = incumbent.scale
    multipliers: dict[int, Any] | None = {}
    if program.requirements and program.parts:
        least = _least_prices(incumbent, totals) * program.units
        multipliers = cone.multipliers(least[cone.free], scale, (totals / program.units)[cone.free])
    if multipliers is None:
        raise SolverError("Clarabel could not price the constraints; try another method")
    objective_at(program, totals, scale)
    found = {}
    for name, parts in program.requirements.items():
        if name in program.goal_names:
            continue
        prices = [
            _price(part, multipliers.get(part.constraint.id)) * scale / part.units for part in parts
        ]
        if len(parts) == 1:
            found[name] = prices[0]
        else:
            found[name] = np.concatenate([np.ravel(price) for price in prices])
    return found


def _price(part: Part, multiplier: Any) -> Any:
    constraint = part.constraint
    if part.is_idle or multiplier is None:
        return np.zeros(constraint.shape)
    price = first_multiplier(constraint, multiplier)
    if not isinstance(constraint, cp.constraints.Inequality):
        return price
    small, large = (side.value for side in constraint.args)
    size = np.maximum(np.abs(small), np.abs(large))
    is_slack = large - small > _SLACK * size + 1e-7
    is_noise = price * np.maximum(size, 1) < 1e-9
    return np.where(is_slack | is_noise, 0.0, price)


def _least_prices(incumbent: Incumbent, totals: Floats) -> Floats:
    """Return the bound's prices, with each ban's price no stronger than it needs to be.

    A total that a ban holds at 0 stays there at any price past some point. The gain from loosening
    the ban is that of the point.
    """
    program = incumbent.program
    cone = incumbent.cone
    sample = program.sample
    layout = program.sample.layout
    prices = incumbent.bound.prices.copy()
    if incumbent.is_regularized:
        return prices
    deterrent = np.zeros(len(prices))
    deterrent[cone.free] = (cone.linear_prices - prices)[cone.free].clip(0)
    deterrent[np.abs(totals) > 1e-8 * program.units] = 0.0
    deterrent[deterrent * program.units < 1e-10 * incumbent.scale * program.masses] = 0.0
    for lane, rows in [(None, np.array([OFF_TARGET])), *layout.lane_rows.items()]:
        counts_up = lane is None or (
            layout.lanes[lane]["kind"] not in (QUALITY, AMOUNT) and sample.lane_ranges[lane, 0] >= 0
        )
        if not counts_up:
            continue
        banned = layout.rows(deterrent)[rows].any(axis=0)
        if banned.any():
            room = headroom(sample, prices, lane, np.flatnonzero(banned))
            layout.rows(prices)[rows] += layout.rows(np.minimum(deterrent, room))[rows]
    return prices
