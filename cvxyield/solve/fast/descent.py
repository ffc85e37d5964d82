"""The large-sample method: cool the smoothed dual on growing samples, then finish in a cvxpy master."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cvxyield.arrays import Floats
from cvxyield.pricing.choice import ON_TARGET
from cvxyield.pricing.flow import break_ties
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.sweep import Sweep
from cvxyield.pricing.totals import DELIVERY, QUALITY
from cvxyield.solve.backends import Settings
from cvxyield.solve.certificate import gap_base, relative_gap
from cvxyield.solve.fast.master import solve_master
from cvxyield.solve.fast.newton import Newton, Point
from cvxyield.solve.incumbent import Incumbent

_FIRST_ROWS = 7000
_ROWS_TIMES_GAP = 7.0
_FASTEST_COOLING = 6.0
_CLOSENESS, _FINAL_CLOSENESS = 0.8, 0.1
# The part of a bonus that smoothing may lose. A cone solver's own noise allows less accuracy.
_BONUS_LOSS, _BONUS_LOSS_WITH_CONE = 3e-4, 5e-3
_COLDEST = 1e-10
# Prices this close to optimal are exact, as they are for discrete qualities and for small samples.
_EXACT = 1e-10


@dataclass(frozen=True)
class Start:
    """Prices to begin from, and roughly how far their scores are from the answer."""

    prices: Floats
    temperature: float


@dataclass(frozen=True)
class _Stage:
    """The sweep at one temperature, the prices that it points to at temperature 0, and their dual value."""

    sample: Sample
    swept: Sweep
    frozen: Point
    bound: float


class UnattainableError(Exception):
    """`prices` prove that the constraints cannot be met on the sample that was being swept."""

    def __init__(self, prices: Floats) -> None:
        self.prices = prices


class Descent:
    """Offers bounds and rules to `incumbent`.

    A `bonus` is added to the objective's prices while the rule is sought, to choose among equal optima.
    Rules and bounds are still judged by the true objective.
    """

    def __init__(
        self, incumbent: Incumbent, settings: Settings, start: Start | None = None, bonus: Floats | None = None
    ) -> None:
        program = incumbent.program
        self.incumbent, self.settings, self.sample = incumbent, settings, program.sample
        self.bonus = np.zeros(len(program.units)) if bonus is None else bonus
        cone = incumbent.cone.with_bonus(self.bonus, program.units)
        start = start or _cold_start(incumbent, cone.linear_prices)
        prices = cone.completed(start.prices)
        self.temperature, self.rows = start.temperature, _FIRST_ROWS
        self.newton = Newton(prices, program.shares, program.pinned, program.units, incumbent.scale, cone)
        self.newton.radii[:] = 4 * start.temperature
        self._widen(start.temperature**2 / incumbent.scale * 0.1)
        self._suspicious = 3 * incumbent.scale
        self._target = 0.5 * incumbent.tolerance
        if self.bonus.any():
            worth = float(self.bonus @ program.units) / incumbent.scale
            loss = _BONUS_LOSS if incumbent.is_plain else _BONUS_LOSS_WITH_CONE
            self._target = min(self._target / 2, max(loss * worth, 1e-9))

    def estimate(self, most_rows: int) -> tuple[Floats, float]:
        """Nearly optimal totals on at most about `most_rows` rows, and a bound for the whole sample."""
        stage = self._cool(most_rows)
        swept = self._settle(stage.sample, 1e-4, stage.swept)
        return swept.totals, self.newton.dual_value(stage.frozen, self.sample.best_value(stage.frozen.prices))

    def improve_bound(self) -> None:
        self._offer_bound(self._cool(len(self.sample)))

    def finish(self, attempts: int) -> None:
        """Stop when the incumbent is certified. With a bonus, stop too when only the bonus is in the way."""
        incumbent = self.incumbent
        for _ in range(attempts):
            stage = self._cool(len(self.sample))
            self._offer_bound(stage)
            swept = self._settle(self.sample, _FINAL_CLOSENESS, stage.swept)
            feasible = self._offer_rule(swept)
            if not incumbent.is_certified:
                # The master could not repair the residual, or paid for it, so Newton must remove more of it.
                feasible = self._offer_rule(self._settle(self.sample, 1e-7, swept))
            if incumbent.is_certified or (self.bonus.any() and feasible):
                break
            self._target /= 4
            self._lower_temperature(stage.frozen, 2.0)
            self._widen(self._loss / 30)
        if incumbent.is_plain and incumbent.best and incumbent.is_certified:
            value = incumbent.best.assessment.value + self.bonus @ incumbent.best.totals
            if stage.bound - value < _EXACT * incumbent.scale:
                sharpen(incumbent, stage.frozen.prices, 1e-3 * self.temperature)

    def _offer_bound(self, stage: _Stage) -> None:
        frozen = stage.frozen
        if self.bonus.any():
            frozen = self.newton.frozen(self.sample, stage.swept, self.temperature, self.incumbent.cone)
        self.incumbent.offer_prices(frozen.prices)

    def _offer_rule(self, swept: Sweep) -> bool:
        """Says whether it found a feasible rule."""
        incumbent = self.incumbent
        rule = Rule(self.newton.point.prices, self.temperature, self.newton.weights)
        mastered = solve_master(incumbent.program, rule, swept.totals, self.bonus, incumbent.scale, self.settings)
        feasible = mastered is not None and incumbent.offer_rule(*mastered[:2])
        if not incumbent.is_certified:
            feasible |= incumbent.offer_rule(rule, swept.totals)
        if mastered and feasible and not incumbent.is_certified and not self.bonus.any():
            incumbent.offer_prices(mastered[2])
        return feasible

    def _cool(self, most_rows: int) -> _Stage:
        """Lower the temperature, and enlarge the sample, until smoothing costs less than the target."""
        newton, expected = self.newton, np.inf
        while True:
            sample = self.sample.thinned(min(self.rows, most_rows))
            before = newton.point, self._suspicious
            try:
                swept = self._settle(sample, _CLOSENESS)
            except UnattainableError as error:
                if sample is self.sample or self._proves_infeasible(self.sample, error.prices):
                    raise
                # The stand-in lacks the impressions that the constraints need.
                (newton.point, self._suspicious), self.rows = before, 8 * self.rows
                most_rows, newton.radii[:] = max(most_rows, self.rows), self.temperature
                continue
            frozen = newton.frozen(sample, swept, self.temperature)
            bound = newton.dual_value(frozen, sample.best_value(frozen.prices))
            if not bound < newton.dual_value(newton.point, swept.value) + 10 * self.temperature:
                # Where the Hessian is nearly singular, the tangent can point far from the path.
                frozen = newton.point
                bound = newton.dual_value(frozen, sample.best_value(frozen.prices))
            value = newton.dual_value(newton.point, float(newton.point.prices @ swept.totals))
            gap = relative_gap(bound, value, self.incumbent.scale)
            is_last = gap <= self._target or self.temperature <= _COLDEST * self.incumbent.scale
            if is_last and sample is self.sample.thinned(most_rows):
                return _Stage(sample, swept, frozen, bound)
            if not is_last:
                factor = float(np.clip(np.sqrt(2.3 * gap / self._target), 1.5, _FASTEST_COOLING))
                self._lower_temperature(frozen, factor)
                # A gap that hardly fell is kept up by the wide ties, which must then narrow as fast as the rest.
                loss = self._loss / factor ** (2 if gap > expected else 1)
                expected, gap = gap / factor**0.7, gap / factor**2
                self._widen(min(gap * gap_base(value, self.incumbent.scale), loss))
            # The sample's own error falls like 1 / rows; keep it near the error from smoothing. While most
            # rows tie, though, their exact qualities hardly matter and a pass over them is slow.
            if is_last or (gap <= self._target and swept.tied < 0.5):
                self.rows = max(self.rows, most_rows)
            while self.rows < most_rows and self.rows * max(gap, 0.0036 * swept.tied**2) < _ROWS_TIMES_GAP:
                self.rows *= 4

    def _widen(self, loss: float) -> None:
        """Smooth each contract as widely as its part of `loss` allows.

        A small contract with widely spread scores has next to no rows within one temperature of a
        tie, which leaves Newton without curvature. Its loss is about share * width^2 / spread.
        """
        self._loss = loss
        sample, prices = self.sample, self.newton.point.prices
        scores = np.abs(sample.layout.rows(prices * self.incumbent.program.units)) / sample.delivery_units
        allowed = 2 * loss / (sample.layout.contracts * sample.delivery_units)
        widths = np.sqrt(allowed * scores[QUALITY])
        self.newton.weights[ON_TARGET] = self.temperature / widths.clip(self.temperature)

    def _lower_temperature(self, frozen: Point, factor: float) -> None:
        self.newton.point = self.newton.goal.towards(frozen, 1 - 1 / factor)
        self.temperature = max(self.temperature / factor, _COLDEST * self.incumbent.scale)

    def _settle(self, sample: Sample, closeness: float, swept: Sweep | None = None) -> Sweep:
        return self.newton.settle(sample, self.temperature, closeness, swept, lambda: self._watch(sample))

    def _watch(self, sample: Sample) -> None:
        """Keep the time limit. Prices that grow without end are a sign of infeasibility; test them."""
        self.settings.seconds_left()
        if self.incumbent.is_plain:
            return
        newton, prices = self.newton, np.zeros(len(self.newton.point.prices))
        prices[newton.moving] = newton.point.prices[newton.moving]
        size = np.abs(prices[newton.moving] * newton.units / newton.masses)[newton.count :].max(initial=0)
        if size > self._suspicious:
            self._suspicious = 2.5 * size
            if self._proves_infeasible(sample, prices):
                raise UnattainableError(prices)

    def _proves_infeasible(self, sample: Sample, prices: Floats) -> bool:
        """Farkas: at these prices the best policy earns less than any totals within the constraints cost."""
        program, cone = self.incumbent.program, self.incumbent.cone
        scaled = prices * program.units
        size = np.abs(scaled).sum()
        cost = -cone.best_in_box(scaled[cone.free], scale=size, with_objective=False)
        cost += float(prices[program.pinned] @ program.shares[program.pinned])
        return sample.best_value(prices) < cost - 1e-9 * size


def sharpen(incumbent: Incumbent, prices: Floats, width: float) -> None:
    """Offer the paper's own rule at `prices`: the argmax, with ties within `width` split by maximum flow."""
    program = incumbent.program
    incumbent.offer_rule(*break_ties(program.sample, prices, program.shares, width))


def _cold_start(incumbent: Incumbent, linear_prices: Floats) -> Start:
    """Each contract bids as if it were alone, with log-normal qualities of a common spread."""
    program, prices = incumbent.program, linear_prices.copy()
    supply, mean = program.sample.qualities[:2]
    taken = np.clip(program.shares / supply.clip(1e-300), 1e-4, 0.77)
    rows = program.sample.layout.rows(prices)
    rows[DELIVERY] -= rows[QUALITY] * mean * np.exp(-0.35 * ndtri(taken))
    return Start(prices, incumbent.scale / max(program.shares.sum(), 0.1) / 18)
