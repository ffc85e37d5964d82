"""Shadow prices: what the objective gains per unit by which each named constraint is loosened."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import SolverError
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.totals import DELIVERY, FIRST_FEATURE, OFF_TARGET, QUALITY
from cvxyield.solve.backends import Settings, run
from cvxyield.solve.certificate import objective_at
from cvxyield.solve.incumbent import Incumbent

# A constraint with this much room, relative to its size, is slack, and its price is exactly 0.
_SLACK = 1e-3


def shadow_prices(incumbent: Incumbent, totals: Floats) -> dict[str, Any]:
    """The multipliers that the constraints have when totals can be bought at the bound's prices.

    Leaves the model's expressions evaluated at `totals`.
    """
    program, scale = incumbent.program, incumbent.scale
    multipliers = {}
    if program.requirements:
        prices = _least_prices(incumbent, totals)
        surplus = program.objective - (prices * program.units) @ program.scaled
        problem = cp.Problem(cp.Maximize(surplus / scale), program.boxed_constraints())
        if not run(problem, Settings(), 1e-10).has_answer:
            raise SolverError("Clarabel could not price the constraints; scale them to numbers nearer 1")
        multipliers = {part.id: part.dual_value for part in program.constraints}
    objective_at(program, totals, scale)
    found = {}
    for name, requirement in program.requirements.items():
        parts = [_price(part, multipliers[part.id]) * scale for part in requirement.parts]
        found[name] = parts[0] if len(parts) == 1 else np.concatenate([np.ravel(part) for part in parts])
    return found


def _price(constraint: cp.Constraint, multiplier: Any) -> Any:
    # A cone constraint has one multiplier per argument; the first belongs to its bound.
    price = np.asarray(multiplier[0] if isinstance(multiplier, list) else multiplier, dtype=float)
    if not isinstance(constraint, cp.constraints.Inequality):
        return price
    small, large = (side.value for side in constraint.args)
    size = np.maximum(np.abs(small), np.abs(large))
    return np.where((large - small > _SLACK * size + 1e-9) | (price * np.maximum(size, 1) < 1e-9), 0.0, price)


def _least_prices(incumbent: Incumbent, totals: Floats) -> Floats:
    """A total that a ban holds at 0 stays there at any price past some point. The gain is that of the point."""
    program, cone = incumbent.program, incumbent.cone
    rows, prices = program.sample.layout.rows, incumbent.bound.prices.copy()
    deterrent = np.zeros(len(prices))
    deterrent[cone.free] = (cone.linear_prices - prices)[cone.free].clip(0)
    deterrent[np.abs(totals) > 1e-8 * program.units] = 0.0
    for row in range(OFF_TARGET, len(rows(prices))):
        if rows(deterrent)[row].any() and (
            row == OFF_TARGET or program.sample.blocks.features[:, row - FIRST_FEATURE].min() >= 0
        ):
            rows(prices)[row] += np.minimum(rows(deterrent)[row], _room(program.sample, rows(prices), row))
    return prices


def _room(sample: Sample, prices: Floats, row: int) -> Floats:
    """By contract, how far the price in `row` can rise before it wins an impression that the row counts."""
    blocks, room = sample.blocks, np.full(sample.layout.contracts, np.inf)
    widths = np.diff(blocks.starts)
    owners = np.repeat(blocks.row_blocks(), widths)
    intercepts = prices[DELIVERY] + blocks.features @ prices[FIRST_FEATURE:]
    on_target = intercepts[owners, blocks.targets] + prices[QUALITY, blocks.targets] * blocks.qualities
    off_target = intercepts + prices[OFF_TARGET] - prices[QUALITY] * sample.penalties
    off_target[owners, blocks.targets] = -np.inf
    best, scenarios = (
        np.repeat(off_target.max(axis=1, initial=0), np.diff(blocks.bounds)),
        np.repeat(np.arange(len(widths)), widths),
    )
    np.maximum.at(best, scenarios, on_target)

    counted = np.ones(len(intercepts)) if row == OFF_TARGET else blocks.features[:, row - FIRST_FEATURE]
    if row != OFF_TARGET:
        seen = counted[owners] > 0
        np.minimum.at(room, blocks.targets[seen], (best[scenarios] - on_target)[seen] / counted[owners[seen]])
    leads = (np.minimum.reduceat(best, blocks.bounds[:-1])[:, None] - off_target)[counted > 0] / counted[
        counted > 0, None
    ]
    return np.minimum(room, leads.min(axis=0, initial=np.inf))
