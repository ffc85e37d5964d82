"""Newton's method for hundreds or thousands of prices, as with many contracts or with constraints by group.

The Hessian is sparse then, and some group of a few impressions is always past a kink. So no single price may
shorten a step or prolong a stage: progress is judged by the dual's value, beside the loss from smoothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.pricing.layout import FIRST_FEATURE
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.scores import FIRST_GROUP
from cvxyield.pricing.sweep import Sweep
from cvxyield.solve.fast.interior import Interior
from cvxyield.solve.fast.newton import Newton, Point
from cvxyield.solve.fast.passes import Passes
from cvxyield.solve.fast.steps import conic_step, iterative_step, rescaled

if TYPE_CHECKING:
    from cvxyield.solve.cone import Cone
    from cvxyield.solve.program import Program

# These constants affect only speed. The first two are parts of the loss from smoothing.
_BARRIER, _GAIN_LEFT = 0.1, 0.3
_MOST_STEPS, _PATIENCE = 120, 15
# A step that passes a radius this many times is damped anew.
_OVERRUN = 10.0
# A radius is at least this many widths of a tie at first, and at most this part of a usual score.
_LEAST_RADIUS, _MOST_RADIUS = 0.6, 0.3
# Below this closeness the aim is to meet every constraint, not to come near the least value.
_FEASIBLE = 1e-3


class WideNewton(Newton):
    """A *cell* is one contract within one group or segment."""

    is_wide = True

    def __init__(self, program: Program, prices: Floats, scale: float, cone: Cone) -> None:
        layout = program.sample.layout
        super().__init__(layout, prices, program.shares, program.pinned, program.units, program.masses, scale, cone)
        self.passes = Passes(self.moving, self.masses / self.units, program.usual[self.moving])
        self._interior = Interior(cone.form, self._owners) if self.cone and cone.form.is_polyhedral else None
        self._barrier, self._scores = 0.0, self._score_map()
        cells = layout.delivery_places()[self.moving]
        self._in_cell = np.flatnonzero(cells >= 0)
        self._cells, self._windows = cells[self._in_cell], np.ones(len(self._in_cell))
        self._reached = np.zeros(len(self._cells))
        self._usual, self._rows = program.usual[self._cells], len(program.sample)
        if len(self._cells):
            self.weights = np.vstack([self.weights, layout.rows(np.ones(layout.size))[FIRST_FEATURE:]])

    def _score_map(self) -> Any:
        """From scaled prices to scores. A group's score moves with its contract's common price too."""
        indices, own = np.full(self.layout.size, -1), np.arange(len(self.moving))
        indices[self.moving] = own
        common = indices[self.layout.common_places()[self.moving]]
        grouped = np.flatnonzero((common >= 0) & (common != own))
        shared = (self.units[grouped] / self.units[common[grouped]], (grouped, common[grouped]))
        return sp.eye_array(len(own), format="csr") + sp.csr_array(shared, (len(own), len(own)))

    def widen(self, temperature: float, loss: float, spreads: Floats, shares: Floats) -> None:
        """Each cell is smoothed like a contract. One that needs only a part of a row is lighter by that part."""
        super().widen(temperature, loss, spreads, shares)
        if len(self._cells):
            usual = np.maximum(self._usual, self._reached)
            allowed = 2 * loss / (len(self._cells) * usual)
            self._windows = (np.sqrt(allowed * spreads[self._owners[self._in_cell]]) / temperature).clip(1)
            by_cell = self.weights[FIRST_GROUP:].reshape(-1)
            places = self._cells - FIRST_FEATURE * len(shares)
            by_cell[places] = np.minimum(1, usual * self._rows) / self._windows

    def settle(
        self,
        sample: Sample,
        temperature: float,
        closeness: float,
        swept: Sweep | None = None,
        watch: Callable[[], None] = lambda: None,
    ) -> Sweep:
        """Step until the next would gain little of `closeness` times the loss, or else until the totals are met."""
        swept, widths = swept or self._sweep(sample, temperature), self._widths(temperature)
        must_meet, misses, least = closeness < _FEASIBLE, [np.inf] * _PATIENCE, _LEAST_RADIUS
        for step in range(_MOST_STEPS):
            watch()
            residual, is_priced = self._residual(self.point, swept.totals), np.isfinite(self.point.surplus)
            self.goal, self.radii = (self.point, self.radii.clip(least * widths))
            self._barrier = _BARRIER * self.loss * (max(0.5**step, 1e-8) if must_meet else 1)
            goal = self._propose(swept.totals, swept.hessian, residual if is_priced else np.abs(residual) + 1)
            change = float((goal.prices - self.point.prices) @ swept.totals)
            gain = abs(self.dual_value(self.point, 0.0) - self.dual_value(goal, change)) / self.loss
            if gain < _GAIN_LEFT * closeness and not must_meet:
                self.goal = goal
                break
            if gain < _GAIN_LEFT and must_meet:
                misses.append(self._miss(goal, swept.totals))
                # Rounding, or a cone solver's noise, sets a floor. The master removes what is left.
                if (
                    misses[-1] < 0.03 * closeness
                    or 0.5 * misses[-_PATIENCE if misses[-1] > 3e-8 else -4] < misses[-1] < 1e-5
                ):
                    break
            moves, before = self._moves(goal), self.dual_value(self.point, swept.value)
            swept, length = self._search(sample, temperature, swept, goal, 1.0, self.loss * 0.64**step)
            self._adapt(residual, self._residual(self.point, swept.totals), moves * length)
            # Newton's own step gains half of what its slope promises. More shows that damping held it back.
            gained = (
                (before - self.dual_value(self.point, swept.value)) / (gain * self.loss) if is_priced and gain else 0.5
            )
            least = float(np.clip(least * (0.6 if length < 1 or gained < 0.1 else 2 if gained > 0.7 else 1), 0.01, 100))
            self.goal = self.point
        self._reached = swept.totals[self._cells]
        return swept

    def _miss(self, goal: Point, totals: Floats) -> float:
        if self._interior and self.point.state is not None:
            return self._interior.violation(self._excess(totals), self.point.state)
        return float(np.abs(self._residual(goal, totals)).max())

    def _widths(self, temperature: float) -> Floats:
        widths = super()._widths(temperature)
        widths[self._in_cell] = np.maximum(widths[self._in_cell], temperature * self._windows)
        return widths

    def _moves(self, goal: Point) -> Floats:
        return np.abs(self._scores @ ((goal.prices - self.point.prices)[self.moving] * self.units)) / self.masses

    def _propose(self, totals: Floats, hessian: Any, residual: Floats, cone: Cone | None = None) -> Point:
        """Small cells that compete for one row would otherwise outbid each other by ever longer steps."""
        scores = np.abs(self.point.prices[self.moving]) * self.units / self.masses
        self.radii = self.radii.clip(max=_MOST_RADIUS * (self.scale + scores))
        goal = super()._propose(totals, hessian, residual, cone)
        if self.cone and (self._moves(goal) > _OVERRUN * self.radii).any():
            # Damping follows the last residual, which can be far below what the constraints now ask for.
            return super()._propose(
                totals, hessian, np.maximum(np.abs(residual), np.abs(self._residual(goal, totals))), cone
            )
        return goal

    def _step(self, hessian: Any, damping: Floats, excess: Floats, cone: Cone | None) -> Point:
        curvature = rescaled(hessian, self.units)
        added = self._damped(curvature.diagonal(), damping) - curvature.diagonal()
        curvature = curvature + self._scores.T @ sp.diags_array(added) @ self._scores
        if cone is None:
            return self._moved(iterative_step(curvature, excess), None)
        # The step can make a slack constraint bind. Its price is damped as if its residual were the usual one.
        reach = self.radii * self.masses
        floor = (min(np.mean(damping * reach), 0.3) / reach - curvature.diagonal()).clip(0)
        floor[: self.count] = 0.0
        step, goal = self._constrained_step(curvature + sp.diags_array(floor), excess, cone)
        # What damping adds to a cell whose own price stays is not asked for, and must not count as a residual.
        scores = self._scores @ step
        phantom = added * (scores - np.minimum(np.abs(step), np.abs(scores)) * np.sign(scores))
        return replace(goal, wanted=np.r_[self.shares, (goal.wanted - phantom)[self.count :]])

    def _constrained_step(self, curvature: Any, excess: Floats, cone: Cone) -> tuple[Floats, Point]:
        prices = self._free_prices()
        extra = prices + cone.form.cost[: len(prices)]
        found = self._interior and self._interior.step(
            curvature, excess, extra, self.point.state, self._barrier, self.scale
        )
        if not found:
            if not np.isfinite(self.point.surplus):
                # Raises if the first step has failed because the constraints contradict each other.
                cone.best_in_box(0 * prices, scale=self.scale)
            step, proposal = conic_step(curvature, excess, cone, prices, self.scale)
            return step, self._moved(step, proposal)
        step, totals, surplus, state = found
        return step, Point(self._moved(step, None).prices, np.r_[self.shares, totals], cone.constant + surplus, state)
