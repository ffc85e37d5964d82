"""Runs descents until one is certified, from no prices or from a solver's.

Among equal optima, the descents prefer quality.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.layout import QUALITY, REVENUE
from cvxyield.pricing.passes.parallel import single_threaded_blas
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import DEFAULT_SOLVER, Settings
from cvxyield.solve.fast.descent import DearBonusError, Descent
from cvxyield.solve.fast.finish import finish, offer_bound
from cvxyield.solve.fast.master import sharpen
from cvxyield.solve.fast.newton import StoppingRule
from cvxyield.solve.fast.start import Start
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.program import Program


def solve_fast(incumbent: Incumbent, settings: Settings, start: Start | None) -> None:
    """Run descents until the incumbent is certified, or none is left to try.

    Where quality or revenue has no weight many plans are optimal, so a small bonus picks a thrifty
    one.
    """
    for strength in settings.tuning.bonuses:
        bonus = _bonus(incumbent, strength)
        if not bonus.any():
            break
        descent = Descent(incumbent, settings, start, bonus)
        descent.drops_dear_bonus = True
        try:
            finish(descent)
        except DearBonusError:
            break
        if strength == settings.tuning.bonuses[0] and not incumbent.is_certified:
            warm = Start(incumbent.bound.prices, settings.tuning.warm * incumbent.scale)
            improve_bound(incumbent, settings, warm)
        if incumbent.is_certified:
            return
        start = Start(incumbent.bound.prices, settings.tuning.warm * incumbent.scale)
    finish(Descent(incumbent, settings, start))
    if start and not incumbent.is_certified:
        # Prices from a very different model can be a worse start than none.
        finish(Descent(incumbent, settings))


def improve_bound(incumbent: Incumbent, settings: Settings, start: Start | None = None) -> None:
    """Cool to a cold stage on the whole sample, and offer only its bound."""
    descent = Descent(incumbent, settings, start)
    offer_bound(descent, descent.cold_stage(len(descent.sample)))


def estimate(incumbent: Incumbent, settings: Settings, rows: int) -> tuple[Floats, float]:
    """Return nearly optimal totals on about so many rows, and a bound for the whole sample."""
    descent = Descent(incumbent, settings)
    stage = descent.cold_stage(rows)
    descent.settle(stage.sample, StoppingRule(settings.tolerance), stage.swept)
    bound = descent.dual.value(stage.frozen, descent.sample.best_value(stage.frozen.prices))
    return stage.sample.sweep(descent.rule).totals, bound


def solve_roughly(
    program: Program, scale: float, settings: Settings, prices: Floats | None
) -> tuple[Rule, Floats, Floats]:
    """Return a smooth rule, its totals, and the totals that the model wants at its prices.

    They are within the tolerance of `scale`, however steep the program's other terms are.
    """
    incumbent = _Scaled(program, settings.tolerance)
    incumbent.scale = scale
    bonus = _bonus(incumbent, settings.tuning.bonuses[0])
    start = None if prices is None else Start(prices, settings.tuning.warm * scale)
    with single_threaded_blas():
        descent = Descent(incumbent, settings, start, bonus if bonus[REVENUE] else None)
        swept = descent.cold_stage(len(descent.sample)).swept
        if not (descent.has_many_cells or descent.stage_miss <= settings.tuning.near_miss):
            swept = descent.settle(descent.sample, StoppingRule(settings.tuning.near_miss), swept)
        totals = descent.all_totals(swept)
    wanted = totals.copy()
    wanted[descent.dual.moving] = descent.newton.goal.wanted * descent.dual.units
    return descent.rule, totals, wanted


class _Scaled(Incumbent):
    def gap_base(self, value: float) -> float:
        return self.scale


def polish(incumbent: Incumbent, settings: Settings) -> None:
    """Make a rule from a solver's multipliers.

    The multipliers are approximate, and the solver's actions cover only the sample.
    """
    settings = replace(settings, solver=DEFAULT_SOLVER, options={})
    prices = incumbent.bound.prices
    scale = incumbent.scale
    if incumbent.is_plain and not _bonus(incumbent, settings.tuning.bonuses[0]).any():
        for width in 1e-8, 1e-6:
            sharpen(incumbent, prices, width * scale)
            if incumbent.is_certified:
                return
    solve_fast(incumbent, settings, Start(prices, settings.tuning.warm * scale))


def _bonus(incumbent: Incumbent, strength: float) -> Floats:
    """Return prices that make quality, and revenue, worth `strength` of the objective.

    A total gets its bonus only where the objective pays next to nothing for it.
    """
    program = incumbent.program
    worth = strength * incumbent.scale
    rows = program.sample.layout.rows
    bonus = np.zeros(len(program.units))
    rows(bonus)[QUALITY] = worth / rows(program.units)[QUALITY].sum() * (program.shares > 0)
    bonus[REVENUE] = worth / program.units[REVENUE] * (program.sample.knots.revenue.max() > 0)
    # Shortfall is money too, so it breaks ties where revenue does.
    of_shortfall = worth / program.units[REVENUE] * np.nan_to_num(program.shortfalls)
    bonus[program.sample.layout.goal_places] += of_shortfall
    return np.where(np.abs(incumbent.cone.linear_prices) < 0.1 * bonus, bonus, 0.0)
