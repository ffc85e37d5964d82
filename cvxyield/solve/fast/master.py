"""The master problem: split the tie sets so that the user's objective and constraints are best met.

Its size depends on the contracts, not on the sample. Any of its feasible points is a policy.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.ties import TieSets
from cvxyield.solve.backends import Settings, run
from cvxyield.solve.program import Program

_ARCS_IN_ALL = 400
_ACCURACY = 1e-10


def arcs_per_option(program: Program) -> int:
    """How many tie sets each contract brings to the master. Each of its groups needs some."""
    groups = max((len(grouping.labels) for grouping in program.sample.layout.groupings), default=1)
    return max(4 * groups, _ARCS_IN_ALL // len(program.shares))


def solve_master(
    program: Program, rule: Rule, ties: TieSets, bonus: Floats, scale: float, settings: Settings
) -> tuple[Rule, Floats, Floats] | None:
    """Improve on `rule`, which has these `ties`. Returns the new rule, its totals, and the multipliers."""
    contracts = len(program.shares)
    sets, offers, arcs = len(ties.keys), len(ties.offer_sets), len(ties.arc_sets)
    if not sets:
        return None
    # One vector holds the part of each set that the prices keep, then the offers, then the arcs.
    parts = cp.Variable(sets + offers + arcs, nonneg=True)
    owners = (np.r_[np.arange(sets), ties.offer_sets, ties.arc_sets], np.arange(parts.size))
    whole = sp.csc_array((np.r_[np.ones(sets + offers), np.zeros(arcs)], owners))
    excess = sp.csc_array((np.r_[np.zeros(sets), ties.offer_sales - 1, np.ones(arcs)], owners))
    effect = sp.diags_array(1 / program.units) @ sp.hstack([ties.kept_totals, ties.offer_totals, ties.arc_totals])
    used = program.used_totals
    link = program.used == effect.tocsr()[used] @ parts + (ties.untied / program.units)[used]
    constraints = [link, whole @ parts == 1, excess @ parts <= 0, *program.deliveries(), *program.constraints]
    objective = (program.objective + (bonus * program.units @ effect) @ parts) / scale
    outcome = run(cp.Problem(cp.Maximize(objective), constraints), settings, _ACCURACY)
    if not outcome.has_answer or not (np.abs(parts.value) < 2).all():
        return None
    kept, offered, delivered = np.split(parts.value, [sets, sets + offers])
    table, reached = ties.split(kept, offered, delivered, contracts)
    prices = np.zeros(len(reached))
    with np.errstate(over="ignore"):
        prices[used] = link.dual_value * scale / program.units[used]
    return Rule(rule.prices, rule.temperature, rule.weights, table), reached, prices
