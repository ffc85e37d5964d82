"""Descents until one is certified, from no prices or from a solver's. Among optima they prefer quality."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.layout import DELIVERY, QUALITY, REVENUE
from cvxyield.pricing.parallel import single_threaded_blas
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings
from cvxyield.solve.fast.descent import Descent, sharpen
from cvxyield.solve.fast.start import WARM, Start
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.program import Program

# Bonuses on the totals that have no price, as parts of the objective, tried until one costs no yield.
_BONUSES = (2e-5, 1e-6)


def solve_fast(incumbent: Incumbent, settings: Settings, start: Start | None) -> None:
    """Where quality or revenue has no weight many plans are optimal, so a small bonus picks a thrifty one."""
    for strength in _BONUSES:
        bonus = _bonus(incumbent, strength)
        if not bonus.any():
            break
        Descent(incumbent, settings, start, bonus).finish(attempts=3)
        if strength == _BONUSES[0] and not incumbent.is_certified:
            Descent(incumbent, settings, Start(incumbent.bound.prices, WARM * incumbent.scale)).improve_bound()
        if incumbent.is_certified:
            return
        start = Start(incumbent.bound.prices, WARM * incumbent.scale)
    Descent(incumbent, settings, start).finish(attempts=8)
    if start and not incumbent.is_certified:
        # Prices from a very different model can be a worse start than none.
        Descent(incumbent, settings).finish(attempts=8)


def solve_roughly(program: Program, scale: float, settings: Settings, prices: Floats | None) -> tuple[Rule, Floats]:
    """A smooth rule and its totals, within the tolerance of `scale`, however steep the program's other terms are."""
    incumbent = _Scaled(program, settings.tolerance)
    incumbent.scale = scale
    bonus = _bonus(incumbent, _BONUSES[0])
    start = None if prices is None else Start(prices, WARM * scale)
    with single_threaded_blas():
        return Descent(incumbent, settings, start, bonus if bonus[REVENUE] else None).smooth_rule()


class _Scaled(Incumbent):
    def gap_base(self, value: float) -> float:
        return self.scale


def polish(incumbent: Incumbent, settings: Settings) -> None:
    """A solver's multipliers are approximate and its actions cover only the sample; make a rule of them."""
    settings = Settings(tolerance=settings.tolerance, time_limit=settings.time_limit, started=settings.started)
    prices, scale = incumbent.bound.prices, incumbent.scale
    if incumbent.is_plain and not _bonus(incumbent, _BONUSES[0]).any():
        for width in 1e-8, 1e-6:
            sharpen(incumbent, prices, width * scale)
            if incumbent.is_certified:
                return
    solve_fast(incumbent, settings, Start(prices, WARM * scale))


def _bonus(incumbent: Incumbent, strength: float) -> Floats:
    """Prices that make quality, and revenue, worth `strength` of the objective where it pays next to nothing."""
    program, worth = incumbent.program, strength * incumbent.scale
    rows, bonus = program.sample.layout.rows, np.zeros(len(program.units))
    rows(bonus)[QUALITY] = worth / rows(program.units)[QUALITY].sum() * (program.shares > 0)
    bonus[REVENUE] = worth / program.units[REVENUE] * (program.sample.knots.revenue.max() > 0)
    # Shortfall is money too, so it breaks ties where revenue does.
    rows(bonus)[DELIVERY] = worth / program.units[REVENUE] * np.nan_to_num(program.shortfalls)
    return np.where(np.abs(incumbent.cone.linear_prices) < 0.1 * bonus, bonus, 0.0)
