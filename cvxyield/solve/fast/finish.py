"""From the stages of a descent to a certified plan.

Rules and bounds are judged without any bonus.
"""

from __future__ import annotations

import copy

import numpy as np

from cvxyield.pricing.caps.sample import CappedSample
from cvxyield.pricing.passes.sweep import Sweep
from cvxyield.solve.certificate import assess
from cvxyield.solve.fast import tuning
from cvxyield.solve.fast.descent import Descent, Stage
from cvxyield.solve.fast.master import offer_master, sharpen
from cvxyield.solve.fast.newton import Aim
from cvxyield.solve.fast.sifting import Sifting


def finish(descent: Descent) -> None:
    """Cool until the incumbent is certified.

    A cold stage is finished smoothly. Sifting is tried where it is cheap and Newton is slow, as
    with many cells or after a failed finish, and at a higher cost once the gap has stopped falling.
    A bonus is only a preference, so with one the descent also ends at a feasible rule, or where
    many cells do not settle.
    """
    if isinstance(descent.sample, CappedSample):
        return _finish_under_caps(descent)
    incumbent, has_bonus = descent.incumbent, descent.bonus.any()
    failures, siftings, secured, gaps = 0, 0, 0.0, [np.inf, np.inf]

    def is_done(feasible: bool) -> bool:
        is_lost = descent.has_many_cells and not descent.newton.is_settled
        return incumbent.is_certified or bool(has_bonus and (feasible or is_lost))

    for stage in descent.stages(len(descent.sample)):
        if stage.sample is descent.sample and stage.is_cold:
            if is_done(_finish_smoothly(descent, stage)):
                break
            failures, descent.target = failures + 1, descent.target / tuning.TIGHTENING
        elif _is_time_short(descent, stage, secured):
            secured = _secure(descent, stage)
        if is_done(False):
            break
        if stage.sample is not descent.sample:
            continue
        is_last = failures >= tuning.FINISHES or descent.is_coldest
        has_stalled = is_last or failures > 1 or stage.gap > gaps[-2] / 2
        if siftings < tuning.SIFTINGS and (
            descent.has_many_cells or (not has_bonus and (failures or has_stalled))
        ):
            sifting = Sifting(
                descent, stage.frozen.prices, tuning.MOST_MOVES if has_stalled else tuning.FEW_MOVES
            )
            if sifting.moves and is_done(sifting.finish()):
                break
            siftings += sifting.moves is not None
        if is_last:
            break
        gaps.append(stage.gap)
    if incumbent.is_plain and incumbent.best and incumbent.is_certified:
        value = incumbent.best.assessment.value + descent.bonus @ incumbent.best.totals
        if stage.bound - value < tuning.COLDEST * incumbent.scale:
            sharpen(incumbent, stage.frozen.prices, 1e-3 * descent.smoothing.temperature)


def _finish_under_caps(descent: Descent) -> None:
    """By Newton alone, since tie sets and sifting know nothing of caps.

    Each stage near the target offers a plan.
    """
    incumbent, failures = descent.incumbent, 0
    for stage in descent.stages(len(descent.sample)):
        if (
            stage.gap > tuning.NEAR_TARGET * descent.target
            and descent.settings.part_used() < tuning.SECURE
        ):
            continue
        offer_bound(descent, stage)
        swept = descent.settle(descent.sample, _feasibility(descent), stage.swept)
        feasible = incumbent.offer_rule(descent.rule, swept.totals)
        incumbent.report(descent.settings, "rule", descent.smoothing.temperature)
        if stage.is_cold:
            failures, descent.target = failures + 1, descent.target / tuning.TIGHTENING
        if (
            incumbent.is_certified
            or (stage.is_cold and feasible and descent.bonus.any())
            or failures >= tuning.FINISHES
        ):
            return


def offer_bound(descent: Descent, stage: Stage) -> None:
    frozen = stage.frozen
    if descent.bonus.any():
        frozen = descent.newton.frozen(
            descent.sample, stage.swept, descent.smoothing, descent.incumbent.cone
        )
    descent.incumbent.offer_prices(frozen.prices, stage.swept.totals)


def _finish_smoothly(descent: Descent, stage: Stage) -> bool:
    """Offer the stage's bound and a rule at its temperature. Says whether that is feasible.

    A small master repairs a rule sooner than Newton does. A large one is slow, and a tie set cannot
    steer the average of a feature, so in those cases Newton goes first.
    """
    incumbent, swept, feasible = descent.incumbent, stage.swept, False
    offer_bound(descent, stage)
    if not (descent.newton.steps.is_sparse or descent.has_large_pools):
        swept = descent.settle(descent.sample, Aim(tuning.NEAR_MISS), swept)
        feasible = _offer_master(descent, swept)
        if incumbent.is_certified:
            return feasible
    swept = descent.settle(descent.sample, _feasibility(descent), swept)
    feasible |= _offer_rule(descent, swept)
    if feasible and not incumbent.is_certified:
        offer_bound(descent, descent.judged(descent.sample, swept))
    return feasible


def _feasibility(descent: Descent) -> Aim:
    program, scale = descent.incumbent.program, descent.dual.scale
    return Aim(tuning.NO_MISS, measure=lambda totals: assess(program, totals, scale).residual)


def _offer_rule(descent: Descent, swept: Sweep) -> bool:
    """As it is, and unless that is certified, as the master mends it."""
    incumbent = descent.incumbent
    feasible = incumbent.offer_rule(descent.rule, descent.all_totals(swept))
    incumbent.report(descent.settings, "rule", descent.smoothing.temperature)
    is_beyond_repair = (
        incumbent.best is not None and incumbent.best.assessment.residual > tuning.REPAIRABLE
    )
    if incumbent.is_certified or (descent.has_many_cells and (feasible or is_beyond_repair)):
        return feasible
    return _offer_master(descent, swept) or feasible


def _offer_master(descent: Descent, swept: Sweep) -> bool:
    sample = descent.newton.passes.nearest(descent.sample, descent.rule)
    return offer_master(descent, sample, descent.rule, descent.all_totals(swept))


def _is_time_short(descent: Descent, stage: Stage, secured: float) -> bool:
    first = tuning.SECURE if stage.sample is descent.sample else tuning.SECURE_FROM_STAND_IN
    return descent.settings.part_used() > max(first, 1.5 * secured)


def _secure(descent: Descent, stage: Stage) -> float:
    """Offer a feasible rule and a bound in case time runs out, and return the part of it used.

    The descent goes on.
    """
    newton, descent.newton = descent.newton, copy.copy(descent.newton)
    descent.incumbent.offer_prices(stage.frozen.prices, stage.swept.totals)
    known = stage.swept if stage.sample is descent.sample else None
    _offer_rule(descent, descent.settle(descent.sample, _feasibility(descent), known))
    descent.newton = newton
    return descent.settings.part_used()
