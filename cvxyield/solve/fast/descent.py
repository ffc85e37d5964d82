"""The large-sample method: cool the smoothed dual on growing samples, then finish in a cvxpy master."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.pricing.flow import break_ties
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.sweep import Sweep
from cvxyield.pricing.ties import find_ties
from cvxyield.solve.backends import Settings
from cvxyield.solve.cone import Cone
from cvxyield.solve.fast.farkas import UnattainableError, check_group_sums, proves_infeasible
from cvxyield.solve.fast.master import arcs_per_option, solve_master
from cvxyield.solve.fast.newton import Newton, Point
from cvxyield.solve.fast.start import Start, cold_start
from cvxyield.solve.fast.wide import WideNewton
from cvxyield.solve.incumbent import Incumbent

# Beyond this many free totals, or deliveries where there are none, a dense Newton step costs more than a pass.
_MOST_FREE, _MOST_PINNED = 120, 250
_FIRST_ROWS = 7000
_CROWD = 30
_ROWS_TIMES_GAP = 7.0
_FASTEST_COOLING = 6.0
_CLOSENESS, _FINAL_CLOSENESS, _NO_RESIDUAL = 0.8, 0.1, 1e-7
# The part of a bonus that smoothing may lose. A cone solver's own noise allows less accuracy.
_BONUS_LOSS, _BONUS_LOSS_WITH_CONE = 3e-4, 5e-3
# A wide model's last rule is the plan itself, so its gap may come this much nearer the tolerance.
_WIDE_SLACK = 1.7
# The part of a time limit after which a stage ends by securing a plan, and how much later on a stand-in.
_SECURE, _FROM_STAND_IN = 0.3, 0.25
_COLDEST = 1e-10
# Prices this close to optimal are exact, as they are for discrete qualities and for small samples.
_EXACT = 1e-10


@dataclass(frozen=True)
class _Stage:
    """The sweep at one temperature, the prices that it points to at temperature 0, and their dual value."""

    sample: Sample
    swept: Sweep
    frozen: Point
    bound: float
    is_settled: bool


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
        check_group_sums(incumbent)
        start = start or cold_start(incumbent, cone.linear_prices)
        prices = cone.completed(start.prices)
        self.temperature, self.rows = start.temperature, _FIRST_ROWS
        self.newton: Newton = (
            WideNewton(program, prices, incumbent.scale, cone)
            if _is_wide(program.pinned, cone)
            else Newton(
                self.sample.layout,
                prices,
                program.shares,
                program.pinned,
                program.units,
                program.masses,
                incumbent.scale,
                cone,
            )
        )
        self.newton.radii[:] = 4 * start.temperature
        self._widen(start.temperature / incumbent.scale * start.temperature * 0.1)
        self._suspicious, self._secures_after = 3 * incumbent.scale, np.inf
        self._target = 0.5 * incumbent.tolerance
        if self.bonus.any():
            worth = float(self.bonus @ program.units) / incumbent.scale
            loss = _BONUS_LOSS if incumbent.is_plain else _BONUS_LOSS_WITH_CONE
            self._target = min(self._target / 2, max(loss * worth, 1e-9))

    def estimate(self, most_rows: int) -> tuple[Floats, float]:
        """Nearly optimal totals on at most about `most_rows` rows, and a bound for the whole sample."""
        stage = self._cool(most_rows)
        self._settle(stage.sample, 1e-4, stage.swept)
        return stage.sample.sweep(self._rule()).totals, self.newton.dual_value(
            stage.frozen, self.sample.best_value(stage.frozen.prices)
        )

    def smooth_rule(self) -> tuple[Rule, Floats]:
        """A rule without a table of ties, and its totals. Nothing is certified."""
        stage = self._cool(len(self.sample))
        swept = self._settle(self.sample, _FINAL_CLOSENESS / 5, stage.swept)
        return self._rule(), self._all_totals(swept)

    def improve_bound(self) -> None:
        self._offer_bound(self._cool(len(self.sample)))

    def finish(self, attempts: int) -> None:
        """Stop when the incumbent is certified. With a bonus, stop too when only the bonus is in the way."""
        incumbent, self._secures_after = self.incumbent, _SECURE
        for _ in range(attempts):
            stage = self._cool(len(self.sample))
            self._offer_bound(stage)
            feasible = self._offer_rules(stage)
            if incumbent.is_certified or (self.bonus.any() and feasible):
                break
            self._target /= 4
            self._lower_temperature(stage.frozen, 2.0)
            self._widen(self.newton.loss / 30)
        if incumbent.is_plain and incumbent.best and incumbent.is_certified:
            value = incumbent.best.assessment.value + self.bonus @ incumbent.best.totals
            if stage.bound - value < _EXACT * incumbent.scale:
                sharpen(incumbent, stage.frozen.prices, 1e-3 * self.temperature)

    def _offer_bound(self, stage: _Stage) -> None:
        frozen = stage.frozen
        if self.bonus.any():
            frozen = self.newton.frozen(self.sample, stage.swept, self.temperature, self.incumbent.cone)
        self.incumbent.offer_prices(frozen.prices)

    def _offer_rules(self, stage: _Stage) -> bool:
        """Says whether it found a feasible rule. A wide model's master is large, so there Newton goes first."""
        if self.newton.is_wide:
            swept = stage.swept if stage.is_settled else self._settle(self.sample, _NO_RESIDUAL, stage.swept)
            feasible = self.incumbent.offer_rule(self._rule(), self._all_totals(swept))
            return self.incumbent.is_certified or self._offer_master(swept) or feasible
        swept = self._settle(self.sample, _FINAL_CLOSENESS, stage.swept)
        feasible = self._offer_master(swept)
        if self.incumbent.is_certified:
            return feasible
        # The master could not repair the residual, or paid for it, so Newton must remove more of it.
        return self._offer_master(self._settle(self.sample, _NO_RESIDUAL, swept))

    def _rule(self) -> Rule:
        return Rule(self.newton.point.prices, self.temperature, self.newton.weights)

    def _all_totals(self, swept: Sweep) -> Floats:
        """Newton's passes leave out the totals that have no price."""
        if not self.sample.layout.lane_rows:
            return swept.totals
        return self.newton.passes.nearest(self.sample, self._rule()).sweep(self._rule()).totals

    def _offer_master(self, swept: Sweep) -> bool:
        incumbent, rule, totals = self.incumbent, self._rule(), self._all_totals(swept)
        ties = find_ties(
            self.newton.passes.nearest(self.sample, rule), rule, totals, arcs_per_option(incumbent.program)
        )
        mastered = solve_master(incumbent.program, rule, ties, self.bonus, incumbent.scale, self.settings)
        feasible = mastered is not None and incumbent.offer_rule(*mastered[:2])
        if not incumbent.is_certified:
            feasible |= incumbent.offer_rule(rule, totals)
        if mastered and feasible and not incumbent.is_certified and not self.bonus.any():
            incumbent.offer_prices(mastered[2])
        return feasible

    def _cool(self, most_rows: int) -> _Stage:
        """Lower the temperature, and enlarge the sample, until smoothing costs less than the target."""
        newton, expected = self.newton, np.inf
        # A wide model's gap is known only once its small groups have settled, so its last stage settles fully.
        closeness, enough = _CLOSENESS, self._target * (_WIDE_SLACK if newton.is_wide else 1)
        while True:
            sample = self._stand_in(min(self.rows, most_rows))
            before = newton.point, self._suspicious
            try:
                swept = self._settle(sample, closeness if sample is self.sample else _CLOSENESS)
            except UnattainableError as error:
                if sample is self.sample or proves_infeasible(self.incumbent, self.sample, error.prices):
                    raise
                # The stand-in lacks the impressions that the constraints need.
                (newton.point, self._suspicious), self.rows = before, 8 * self.rows
                most_rows, newton.radii[:] = max(most_rows, self.rows), self.temperature
                continue
            frozen = newton.frozen(sample, swept, self.temperature)
            bound = self._bound(sample, frozen)
            # Where the Hessian is nearly singular, the tangent can point far from the path.
            if not bound < newton.dual_value(newton.point, swept.value) + 10 * self.temperature:
                frozen, bound = newton.point, self._bound(sample, newton.point)
            elif newton.is_wide and (here := self._bound(sample, newton.point)) < bound:
                frozen, bound = newton.point, here
            value = newton.dual_value(newton.point, float(newton.point.prices @ swept.totals))
            gap = self.incumbent.relative_gap(bound, value)
            is_last = (
                gap <= (self._target if closeness == _CLOSENESS else enough)
                or self.temperature <= _COLDEST * self.incumbent.scale
            )
            stage = _Stage(sample, swept, frozen, bound, closeness == _NO_RESIDUAL and sample is self.sample)
            if is_last and (self.rows >= most_rows or sample is self.sample):
                return stage
            if self._is_time_short(sample):
                self._secure(stage)
            if not is_last:
                factor = float(np.clip(np.sqrt(2.3 * gap / self._target), 1.5, _FASTEST_COOLING))
                self._lower_temperature(frozen, factor)
                # A gap that hardly fell is kept up by the wide ties, which must then narrow as fast as the rest.
                loss = self.newton.loss / factor ** (2 if gap > expected else 1)
                expected, gap = gap / factor**0.7, gap / factor**2
                self._widen(min(gap * self.incumbent.gap_base(value), loss))
                closeness = _NO_RESIDUAL if newton.is_wide and gap <= self._target else _CLOSENESS
            # The sample's own error falls like 1 / rows; keep it near the error from smoothing. While most
            # rows tie, though, their exact qualities hardly matter and a pass over them is slow.
            if is_last or (gap <= self._target and swept.tied < 0.5):
                self.rows = max(self.rows, most_rows)
            while self.rows < most_rows and self.rows * max(gap, 0.0036 * swept.tied**2) < _ROWS_TIMES_GAP:
                self.rows *= 4

    def _is_time_short(self, sample: Sample) -> bool:
        """A plan costs much more from a stand-in, so that waits until later."""
        return self.settings.part_used() > self._secures_after + (0 if sample is self.sample else _FROM_STAND_IN)

    def _secure(self, stage: _Stage) -> None:
        """Offer a feasible rule and a bound at this temperature, in case time runs out. The descent then goes on."""
        newton, self.newton = self.newton, copy.copy(self.newton)
        self.newton.radii = newton.radii.copy()
        self.incumbent.offer_prices(stage.frozen.prices)
        swept = self._settle(self.sample, _NO_RESIDUAL, stage.swept if stage.sample is self.sample else None)
        if not self.incumbent.offer_rule(self._rule(), self._all_totals(swept)):
            self._offer_master(swept)
        self.newton, self._secures_after = newton, 1.5 * self.settings.part_used()

    def _stand_in(self, rows: int) -> Sample:
        """Small groups need all of their supply, except while many contracts are content with any impression."""
        every_block = self.newton.is_wide and not self.incumbent.is_plain
        return self.sample.thinned(
            rows, every_block=every_block and len(self.sample.pricing(self._rule()).contenders) <= _CROWD
        )

    def _bound(self, sample: Sample, point: Point) -> float:
        nearest = self.newton.passes.nearest(sample, Rule(point.prices, 0.0, self.newton.weights))
        return self.newton.dual_value(point, nearest.best_value(point.prices))

    def _widen(self, loss: float) -> None:
        sample, prices = self.sample, self.newton.point.prices
        scores = np.abs(sample.layout.rows(prices * self.incumbent.program.units)) / sample.delivery_units
        self.newton.widen(self.temperature, loss, scores[QUALITY], sample.delivery_units)

    def _lower_temperature(self, frozen: Point, factor: float) -> None:
        self.newton.point = self.newton.goal.towards(frozen, 1 - 1 / factor)
        self.temperature = max(self.temperature / factor, _COLDEST * self.incumbent.scale)

    def _settle(self, sample: Sample, closeness: float, swept: Sweep | None = None) -> Sweep:
        return self.newton.settle(sample, self.temperature, closeness, swept, lambda: self._watch(sample))

    def _watch(self, sample: Sample) -> None:
        """Keep the time limit, and test prices that keep growing as a proof of infeasibility."""
        self.settings.seconds_left()
        if self.incumbent.is_plain:
            return
        newton, prices = self.newton, np.zeros(len(self.newton.point.prices))
        prices[newton.moving] = newton.point.prices[newton.moving]
        size = np.abs(prices[newton.moving] * newton.units / newton.masses)[newton.count :].max(initial=0)
        if size > self._suspicious:
            self._suspicious = 2.5 * size
            if proves_infeasible(self.incumbent, sample, prices):
                raise UnattainableError(prices)


def _is_wide(pinned: Ints, cone: Cone) -> bool:
    return len(pinned) > _MOST_PINNED if cone.is_trivial else len(cone.free) > _MOST_FREE


def sharpen(incumbent: Incumbent, prices: Floats, width: float) -> None:
    """Offer the paper's own rule at `prices`: the argmax, with ties within `width` split by maximum flow."""
    program = incumbent.program
    incumbent.offer_rule(*break_ties(program.sample, prices, program.shares, width))
