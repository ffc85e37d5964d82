"""The cooling loop: settle Newton, judge the stage, and go on colder and on more rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.shortlist import with_few_idle
from cvxyield.pricing.passes.sweep import Sweep
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings
from cvxyield.solve.farkas import UnattainableError, check_group_sums, proves_infeasible
from cvxyield.solve.fast.dual import Dual, Point
from cvxyield.solve.fast.interior import InteriorSteps
from cvxyield.solve.fast.newton import Newton, StoppingRule
from cvxyield.solve.fast.passes import Passes
from cvxyield.solve.fast.smoothing import Smoothing
from cvxyield.solve.fast.start import Start, cold_start
from cvxyield.solve.fast.steps import SparseSteps, Steps
from cvxyield.solve.fast.tuning import Tuning
from cvxyield.solve.incumbent import Incumbent


@dataclass(frozen=True)
class Stage:
    """A settled sweep at one temperature, with an estimated value and bound.

    `frozen` has the prices that the sweep points to at temperature 0. A stage `is_cold` if
    smoothing costs less than the target.
    """

    sample: Sample
    swept: Sweep
    frozen: Point
    value: float
    bound: float
    gap: float
    is_cold: bool


class DearBonusError(Exception):
    """A bonus needs a far colder stage than the certificate does, and that is taking too long."""


class Descent:
    """Minimises the smoothed dual at ever lower temperatures.

    A `bonus` is added to the objective's prices, to choose among equal optima. `target` is the gap
    to cool to.
    """

    def __init__(
        self,
        incumbent: Incumbent,
        settings: Settings,
        start: Start | None = None,
        bonus: Floats | None = None,
    ) -> None:
        program = incumbent.program
        scale = incumbent.scale
        self.tuning = settings.tuning
        self.incumbent = incumbent
        self.settings = settings
        self.sample = program.sample
        self.bonus = np.zeros(len(program.units)) if bonus is None else bonus
        self.cone = incumbent.cone.with_bonus(self.bonus, program.units)
        check_group_sums(incumbent)
        start = start or cold_start(incumbent, self.cone.linear_prices, self.tuning)
        self.dual = Dual(
            self.sample.layout,
            program.shares,
            program.pinned,
            program.units,
            program.masses,
            scale,
            self.cone,
        )
        passes = Passes(self.dual, program.usual[self.dual.moving], self.tuning)
        steps = _step_solver(self.dual, self.tuning)
        self.newton = Newton(steps, passes, self.cone.completed(start.prices))
        self.newton.radii[:] = self.tuning.first_radius * start.temperature
        self.has_many_cells = self.newton.steps.is_sparse and self.dual.cone is not None
        first_loss = self.tuning.first_loss * start.temperature**2 / scale
        self._smooth(start.temperature, first_loss)
        self._rows = self.tuning.first_rows
        self._heatings = self.tuning.heatings
        self.drops_dear_bonus = False
        self._suspicious = self.tuning.suspicious * scale
        part = self.tuning.capped_target if self.sample.has_cells else self.tuning.target
        self.target = part * incumbent.tolerance
        if self.bonus.any():
            if incumbent.is_plain:
                loss = self.tuning.bonus_loss
            else:
                loss = self.tuning.bonus_loss_with_cone
            bonus_gap = loss * float(self.bonus @ program.units) / scale
            self.target = min(self.target / 2, max(bonus_gap, 1e-9))

    def stages(self, most_rows: int) -> Iterator[Stage]:
        """Yield stages without end.

        After a cold stage on a subsample comes the same temperature on more rows, on the way to
        `most_rows`.
        """
        slow_gap = np.inf
        keeps_idle = False
        while True:
            stage = self._next_stage(keeps_idle)
            if self.has_many_cells and slow_gap < stage.gap < self.tuning.near_target * self.target:
                stage = replace(stage, is_cold=True)
            yield stage
            if stage.is_cold and stage.sample is not self.sample:
                self._rows = self._on_the_way(most_rows)
                keeps_idle = True
                continue
            factor = np.sqrt(self.tuning.overshoot * stage.gap / self.target)
            factor = float(
                np.clip(factor, self.tuning.slowest_cooling, self.tuning.fastest_cooling)
            )
            next_gap = stage.gap / factor**2
            self._cool(stage, factor, next_gap, fell_slowly=stage.gap > slow_gap)
            self._grow_sample(stage, next_gap, most_rows)
            slow_gap = stage.gap / factor**self.tuning.slow_fall

    def _cool(self, stage: Stage, factor: float, next_gap: float, *, fell_slowly: bool) -> None:
        """Divide the temperature by `factor`, and move the prices along the tangent to match.

        The prices go the part 1 - 1 / factor of the way to the frozen ones.
        """
        # Where the gap fell slowly, the wide ties must narrow as fast as the rest.
        loss = self.smoothing.loss / (factor**2 if fell_slowly else factor)
        loss = min(loss, next_gap * self.incumbent.gap_base(stage.value))
        self.newton.point = self.newton.goal.towards(stage.frozen, 1 - 1 / factor)
        self._smooth(self.smoothing.temperature / factor, loss, stage.swept.totals)

    def _grow_sample(self, stage: Stage, next_gap: float, most_rows: int) -> None:
        """Keep the subsample's own error, about `rows_times_gap / rows`, under the next gap."""
        if self.incumbent.is_regularized:
            # The dual stays smooth when cold, so a few steps on all rows mend a subsample's error.
            self._rows = max(self._rows, self.tuning.regularized_rows)
            return
        # While most rows tie, their exact qualities hardly matter and a pass over them is slow.
        if next_gap <= self.target and stage.swept.tied < self.tuning.mostly_tied:
            self._rows = self._on_the_way(most_rows)
        allowed = max(next_gap, self.tuning.tied_gap * stage.swept.tied**2)
        while self._rows < most_rows and self._rows * allowed < self.tuning.rows_times_gap:
            self._rows = min(self._rows * self.tuning.growth, most_rows)

    def _on_the_way(self, most_rows: int) -> int:
        """Return the number of rows to go on with, on the way to `most_rows`.

        Where passes are dear, prices that each rest on a few rows are first settled on a sample in
        between.
        """
        between = self.tuning.rows_by_contract * self.dual.layout.contracts
        is_worth_it = (
            self.sample.entries > self.tuning.dear_entries
            and self.tuning.growth * self._rows < between
        )
        if is_worth_it and self.tuning.growth * between < most_rows:
            return between
        return max(self._rows, most_rows)

    def cold_stage(self, rows: int) -> Stage:
        """Return the first cold stage on about so many rows or more."""
        cold = (stage for stage in self.stages(rows) if stage.is_cold)
        return next(
            stage
            for stage in cold
            if stage.sample is self.sample or rows <= self._rows < len(self.sample)
        )

    def settle(self, sample: Sample, aim: StoppingRule, swept: Sweep | None = None) -> Sweep:
        return self.newton.settle(sample, self.smoothing, aim, self._watch, swept)

    def judged(self, sample: Sample, swept: Sweep) -> Stage:
        """Return the stage of a sweep, judged by the bound at the end of the tangent.

        The bound at the stage's own prices is taken instead if it is tried and is lower.
        """
        point = self.newton.point
        stage = None
        if self.tuning.is_judged_in_place:
            stage = self._stage(sample, swept, point)
        if not (stage and stage.is_cold):
            stage = self._stage(sample, swept, self.newton.frozen(sample, swept, self.smoothing))
            # Where the Hessian is nearly singular, the tangent can point far from the path.
            most = self.dual.value(point, swept.value) + self.smoothing.temperature
            if self.newton.steps.is_sparse or not stage.bound < most:
                in_place = self._stage(sample, swept, point)
                if not stage.bound <= in_place.bound:
                    stage = in_place
        figures = stage.value, stage.bound, stage.gap
        self.settings.report("stage", len(sample), self.smoothing.temperature, *figures)
        return stage

    def _stage(self, sample: Sample, swept: Sweep, frozen: Point) -> Stage:
        point = self.newton.point
        value = self.dual.value(point, float(point.prices @ swept.totals))
        bound = self._bound(sample, frozen)
        gap = self.incumbent.relative_gap(bound, value)
        is_cold = gap <= self.target or self.is_coldest
        return Stage(sample, swept, frozen, value, bound, gap, is_cold)

    @property
    def is_coldest(self) -> bool:
        return self.smoothing.temperature <= self.tuning.coldest * self.dual.scale

    @property
    def rule(self) -> Rule:
        return self.smoothing.rule(self.newton.point.prices)

    def all_totals(self, swept: Sweep) -> Floats:
        """Return every total of the whole sample under `rule`.

        Newton's passes leave out the totals that have no price.
        """
        if not self.sample.layout.lane_rows:
            return swept.totals
        return self.newton.passes.nearest(self.sample, self.rule).sweep(self.rule).totals

    def _next_stage(self, keeps_idle: bool) -> Stage:
        """Settle Newton on a subsample, heating or taking more rows where that is needed."""
        while True:
            sample = self._subsample(keeps_idle)
            point = self.newton.point
            suspicious = self._suspicious
            most_steps = self.tuning.first_steps if self._heatings else self.tuning.most_steps
            aim = StoppingRule(self.stage_miss, most_steps)
            try:
                swept = self.settle(sample, aim)
            except UnattainableError as error:
                if sample is self.sample or proves_infeasible(
                    self.incumbent, self.sample, error.prices
                ):
                    raise
                # The subsample lacks the impressions that the constraints need, so go back and take
                # more rows.
                self.newton.point = point
                self._suspicious = suspicious
                self.newton.radii[:] = self.smoothing.temperature
                self._rows *= 2 * self.tuning.growth
                keeps_idle = True
                continue
            if self.newton.is_settled or not self._heatings:
                self._heatings = 0
                return self.judged(sample, swept)
            self._heatings -= 1
            factor = self.tuning.fastest_cooling
            self._smooth(factor * self.smoothing.temperature, factor**2 * self.smoothing.loss)

    @property
    def stage_miss(self) -> float:
        """How far a stage may leave a scaled total off.

        There is no limit among many prices, since some total is then always off.
        """
        if self.newton.steps.is_sparse or self.has_large_pools:
            return np.inf
        return self.tuning.rough_miss

    @property
    def has_large_pools(self) -> bool:
        """Whether most rows are blocks of their own, and have large pools.

        Rows are blocks of their own when, for example, a feature differs in each.
        """
        has_few_alike = self.sample.block_count > max(
            len(self.sample) / 2, 2 * self.tuning.idle_rows
        )
        return (
            has_few_alike
            and self.sample.entries > 0
            and not self.incumbent.is_regularized
            and len(self.sample.pricing(self.rule).contenders) > self.tuning.large_pool
        )

    def _subsample(self, keeps_idle: bool) -> Sample:
        """Return the rows for the next stage.

        Small cells need all of their supply, except while many contracts are content with any
        impression.
        """
        every_block = (
            self.has_many_cells
            and len(self.sample.pricing(self.rule).contenders) <= self.tuning.large_pool
        )
        sample = self.sample.thinned(self._rows, every_block=every_block)
        if keeps_idle or not self.has_large_pools:
            return sample
        scores = np.abs(self.dual.scores(self.newton.point.prices))
        margins = self.smoothing.widths + self.tuning.idle_margin * scores
        return sample.mapped(
            with_few_idle,
            self.rule,
            self.dual.as_prices(margins),
            len(sample) // self.tuning.idle_rows,
        )

    def _bound(self, sample: Sample, point: Point) -> float:
        argmax = Rule(point.prices, 0.0, self.smoothing.weights)
        nearest = self.newton.passes.nearest(sample, argmax)
        return self.dual.value(point, nearest.best_value(point.prices))

    def _smooth(self, temperature: float, loss: float, totals: Floats | None = None) -> None:
        temperature = max(temperature, self.tuning.coldest * self.dual.scale)
        program = self.incumbent.program
        masses = program.usual if totals is None else np.maximum(program.usual, totals)
        cells = masses if self.newton.steps.is_sparse else None
        self.smoothing = Smoothing.within(
            loss, temperature, program, self.dual, self.newton.point.prices, cells
        )

    def _watch(self, sample: Sample, swept: Sweep) -> None:
        """Report the step, keep the time limit, and test large prices for infeasibility."""
        dual = self.dual
        point = self.newton.point
        if self.settings.on_prices:
            self.settings.on_prices(point.prices)
        if self.settings.log:
            value = dual.value(point, float(point.prices @ swept.totals))
            bound = dual.value(point, swept.value)
            gap = self.incumbent.relative_gap(bound, value)
            residual = np.abs(dual.residual(point, swept.totals)).max(initial=0)
            self.settings.report(
                "newton",
                len(sample),
                self.smoothing.temperature,
                value,
                bound,
                gap,
                residual=residual,
            )
        self.settings.seconds_left()
        if self.drops_dear_bonus and self.newton.steps.has_been_dear:
            raise DearBonusError
        scores = dual.scores(point.prices)
        size = np.abs(scores[dual.pinned :]).max(initial=0)
        if size > self._suspicious:
            self._suspicious = self.tuning.more_suspicious * size
            prices = dual.as_prices(scores)
            if proves_infeasible(self.incumbent, sample, prices):
                raise UnattainableError(prices)


def _step_solver(dual: Dual, tuning: Tuning) -> Steps:
    if dual.cone is None:
        if dual.pinned <= tuning.most_pinned:
            return Steps(dual, tuning)
        return SparseSteps(dual, tuning)
    if len(dual.cone.free) <= tuning.most_free:
        return Steps(dual, tuning)
    if dual.cone.form.is_polyhedral:
        return InteriorSteps(dual, tuning)
    return SparseSteps(dual, tuning)
