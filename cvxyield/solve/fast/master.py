"""The master problem: split a rule's tie sets to best meet the objective and constraints.

Its size depends on the contracts, not on the sample. Any of its feasible points is a policy.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.pricing.caps.moves import capped_moves_near
from cvxyield.pricing.caps.sample import CappedSample
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import ON_TARGET
from cvxyield.pricing.ties.flow import break_ties
from cvxyield.pricing.ties.sets import TieSets, find_ties
from cvxyield.solve.backends import FINEST, run
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.restricted import solve_restricted

if TYPE_CHECKING:
    from cvxyield.solve.fast.descent import Descent


def offer_master(
    descent: Descent, sample: Sample, rule: Rule, totals: Floats, *, every_tie: bool = False
) -> bool:
    """Offer `rule`, which has these `totals`, with its heaviest ties best split.

    Returns whether a feasible rule was offered.
    """
    incumbent = descent.incumbent
    layout = sample.layout
    groups = max((len(grouping.labels) for grouping in layout.groupings), default=1)
    most = max(
        descent.tuning.sets_by_group * groups, descent.tuning.master_sets // layout.contracts
    )
    if every_tie:
        most = descent.tuning.most_moves // layout.contracts
    ties = find_ties(sample, rule, totals, most)
    mastered = _solve(descent, rule, ties) if len(ties.keys) else None
    feasible = mastered is not None and incumbent.offer_rule(*mastered[:2])
    if not incumbent.is_certified:
        feasible |= incumbent.offer_rule(rule, totals)
    if mastered and feasible and not incumbent.is_certified and not descent.bonus.any():
        incumbent.offer_prices(mastered[2], mastered[1])
    incumbent.report(descent.settings, "master", rule.temperature)
    return feasible


def offer_capped_master(descent: Descent, sample: CappedSample, totals: Floats) -> bool:
    """Do what `offer_master` does under caps, for the rule of the last sweep.

    Some visits that have ties are allocated anew, and the rest stay as they are.
    """
    incumbent = descent.incumbent
    tuning = descent.tuning
    rule = descent.rule
    count = max(tuning.master_views, tuning.sets_by_group * len(descent.dual.moving))
    part = sample.bent_part(count)
    is_feasible = False
    if part is not None:
        others = totals - part.sweep(rule).totals
        widths = descent.smoothing.widths
        widest = rule.temperature / rule.weights[ON_TARGET].min()
        cell_widths = np.full(len(part.multipliers), widest)
        box = descent.dual.as_prices(widths), part.multipliers, cell_widths
        listing = capped_moves_near(part, rule.prices, *box, tuning.few_moves)
        if listing:
            radii = tuning.firm_box * np.maximum(widths, tuning.least_box * incumbent.scale)
            listing = listing.firm(others, tuning.firm_box * radii.max(initial=0))
            error = tuning.sifting_error * incumbent.scale
            limits = len(sample), error, descent.settings.seconds_left()
            answer = solve_restricted(
                descent.cone, descent.dual, listing.moves, rule.prices, radii, *limits
            )
            reached = listing.totals(answer.parts)
            if reached is not None:
                is_feasible = incumbent.offer_rule(rule, reached)
    if not incumbent.is_certified:
        is_feasible |= incumbent.offer_rule(rule, totals)
    incumbent.report(descent.settings, "master", rule.temperature)
    return is_feasible


def sharpen(incumbent: Incumbent, prices: Floats, width: float) -> None:
    """Offer the paper's own rule at `prices`.

    That rule is the argmax, with ties within `width` split by maximum flow.
    """
    program = incumbent.program
    incumbent.offer_rule(*break_ties(program.sample, prices, program.shares, width))


def _solve(descent: Descent, rule: Rule, ties: TieSets) -> tuple[Rule, Floats, Floats] | None:
    """Return the new rule, its totals and their multipliers, or None if the solver fails."""
    program = descent.incumbent.program
    scale = descent.incumbent.scale
    # Each cell's part of the objective is to be near 1, as in `cone`.
    if descent.has_many_cells:
        scale /= len(descent.dual.moving)
    sets = len(ties.keys)
    offers = len(ties.offer_sets)
    arcs = len(ties.arc_sets)
    # One vector holds the part of each set that the prices keep, then the offers, then the arcs.
    parts = cp.Variable(sets + offers + arcs, nonneg=True)
    owners = (np.r_[np.arange(sets), ties.offer_sets, ties.arc_sets], np.arange(parts.size))
    whole = sp.csc_array((np.r_[np.ones(sets + offers), np.zeros(arcs)], owners))
    excess = sp.csc_array((np.r_[np.zeros(sets), ties.offer_sales - 1, np.ones(arcs)], owners))
    effect = sp.diags_array(1 / program.units) @ sp.hstack(
        [ties.kept_totals, ties.offer_totals, ties.arc_totals]
    )
    priced = np.r_[descent.dual.moving, np.flatnonzero(descent.incumbent.cone.linear_prices)]
    is_priced = np.isin(program.used_totals, priced)
    used = program.used_totals[is_priced]
    untied = (ties.untied / program.units)[used]
    link = program.used[is_priced] == effect.tocsr()[used] @ parts + untied
    constraints = [
        link,
        whole @ parts == 1,
        excess @ parts <= 0,
        *program.deliveries(),
        *program.constraints,
    ]
    objective = (program.objective + (descent.bonus * program.units @ effect) @ parts) / scale
    outcome = run(cp.Problem(cp.Maximize(objective), constraints), descent.settings, FINEST)
    if not outcome.has_answer or not (np.abs(parts.value) < 2).all():
        return None
    kept, offered, delivered = np.split(parts.value, [sets, sets + offers])
    table, reached = ties.split(kept, offered, delivered, len(program.shares))
    prices = np.zeros(len(reached))
    with np.errstate(over="ignore"):
        prices[used] = link.dual_value * scale / program.units[used]
    return Rule(rule.prices, rule.temperature, rule.weights, table), reached, prices
