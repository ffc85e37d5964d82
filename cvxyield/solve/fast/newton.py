"""Damped Newton steps on the smoothed dual, at one temperature or on the way to a lower one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.sweep import Sweep
from cvxyield.solve.fast.dual import Point
from cvxyield.solve.fast.passes import Passes
from cvxyield.solve.fast.smoothing import Smoothing
from cvxyield.solve.fast.steps import Quadratic, Steps
from cvxyield.solve.fast.tuning import Tuning

if TYPE_CHECKING:
    from cvxyield.solve.cone import Cone


class StoppingRule(NamedTuple):
    """Says when Newton may stop: once no scaled total is off by more than `miss`.

    With a `measure` of the totals, that measure must be at most `miss` instead.
    """

    miss: float
    most_steps: int | None = None
    measure: Callable[[Floats], float] | None = None


class Newton:
    """Takes damped Newton steps, and keeps its place from one stage to the next.

    `point` is where the last sweep was made, and `goal` is one unchecked small step further.

    Each price has its own trust radius, in units of score. Shares span orders of magnitude, so a
    line search alone would never notice a small contract that overshoots.
    """

    def __init__(self, steps: Steps, passes: Passes, prices: Floats) -> None:
        self.dual = steps.dual
        self.steps = steps
        self.passes = passes
        self.tuning = steps.tuning
        self.point = self.goal = self.dual.start(prices)
        self.radii = np.zeros(len(self.dual.moving))
        self.is_settled = False
        self._crossed = np.zeros(len(self.radii), dtype=bool)

    def settle(
        self,
        sample: Sample,
        smoothing: Smoothing,
        aim: StoppingRule,
        watch: Callable[[Sample, Sweep], None],
        swept: Sweep | None = None,
    ) -> Sweep:
        """Step until little is left to gain, and return the last sweep.

        Newton has settled when the next step would gain little beside the loss, and the `aim` is
        met or out of reach.

        `watch` sees each sweep, and may raise. `swept` is the sweep at `point`, if that is known.
        """
        dual = self.dual
        swept = swept or self._sweep(sample, smoothing)
        least = self.tuning.least_radius
        error = self.tuning.step_error * smoothing.loss
        misses: list[float] = []
        if not np.isfinite(self.point.surplus):
            # Nothing is known of h yet, so the first step has no value to be compared with.
            self.radii = self.radii.clip(least * smoothing.widths)
            pull = abs(dual.residual(self.point, swept.totals)) + 1
            self.point = self._propose(swept.totals, swept.hessian, pull, error)
            swept = self._sweep(sample, smoothing)
        for step in range(aim.most_steps or self.tuning.most_steps):
            watch(sample, swept)
            residual = dual.residual(self.point, swept.totals)
            self.radii = self.radii.clip(least * smoothing.widths)
            # Only ever more exact steps can meet the constraints.
            allowed = error
            if aim.measure:
                allowed = error * max(0.5**step, 1e-8)
            self.goal = self._propose(swept.totals, swept.hessian, residual, allowed)
            promised = abs(self._slope(self.point, swept))
            if promised < self.steps.gain_left * smoothing.loss + 1e-13 * dual.scale:
                asked = np.abs(dual.residual(self.goal, swept.totals)).max(initial=0)
                misses.append(aim.measure(swept.totals) if aim.measure else asked)
                if misses[-1] <= aim.miss or _has_stalled(misses, self.tuning):
                    self.is_settled = True
                    return swept
            changes = dual.score_changes(self.point, self.goal)
            before = dual.value(self.point, swept.value)
            allowance = smoothing.loss * self.tuning.allowance_decay**step
            swept, length = self._search(sample, smoothing, swept, allowance)
            self._adapt_radii(residual, dual.residual(self.point, swept.totals), changes * length)
            gain = before - dual.value(self.point, swept.value)
            poor, ample = self.tuning.fair_gain
            if length < 1 or gain < poor * promised:
                least = max(least * self.tuning.shrinking, 0.01)
            elif gain > ample * promised:
                least = min(least * self.tuning.widening, 100)
        self.goal = self.point
        self.is_settled = False
        return swept

    def frozen(
        self, sample: Sample, swept: Sweep, smoothing: Smoothing, cone: Cone | None = None
    ) -> Point:
        """Follow the tangent of the solution path to temperature 0.

        It is exact while no tie set changes.

        With a `cone`, the objective changes to that cone's along the way.
        """
        dual = self.dual
        point = self.point
        nudge = self.tuning.nudge
        shift = cone.linear_prices - point.prices if cone else np.zeros(len(swept.totals))
        shift[dual.moving] = 0.0
        colder = replace(smoothing, temperature=smoothing.temperature * (1 - nudge))
        nudged = colder.rule(point.prices + nudge * shift)
        totals = swept.totals + (self.passes.totals(sample, nudged) - swept.totals) / nudge
        # Aim only at the part of the residual that `goal` removes; the rest needs steps that are
        # checked.
        left = dual.residual(self.goal, swept.totals)
        to_goal = (self.goal.prices - point.prices)[dual.moving]
        totals[dual.moving] += left * dual.units - swept.hessian @ to_goal
        self.radii = self.tuning.tangent_radius * smoothing.widths
        pull = 1e-7 + self.steps.is_sparse * np.abs(left)
        error = self.tuning.step_error * smoothing.loss
        frozen = self._propose(totals, swept.hessian, pull, error, cone)
        return replace(frozen, prices=frozen.prices + shift)

    def _sweep(self, sample: Sample, smoothing: Smoothing) -> Sweep:
        return self.passes.sweep(sample, smoothing.rule(self.point.prices), self.radii)

    def _slope(self, start: Point, swept: Sweep) -> float:
        """Return the slope of D from `start` to `goal`, at the place where `swept` was made."""
        earned = float((self.goal.prices - start.prices) @ swept.totals)
        return self.dual.value(self.goal, earned) - self.dual.value(start, 0.0)

    def _propose(
        self, totals: Floats, hessian: Any, residual: Floats, error: float, cone: Cone | None = None
    ) -> Point:
        """Minimise the quadratic model of F, plus h.

        Damping limits a step without curvature to its radius.
        """
        dual = self.dual
        point = self.point
        # Small cells that compete for one row would otherwise outbid each other by ever longer
        # steps.
        score_sizes = dual.scale + np.abs(dual.scores(point.prices))
        self.radii = self.radii.clip(max=self.tuning.most_radius * score_sizes)

        def step(pull: Floats) -> Point:
            gradient = dual.gradient(totals)
            stiffness = (np.abs(pull) + 1e-10) / (self.radii * dual.masses)
            model = Quadratic(gradient, hessian, stiffness)
            return self.steps.solve(model, point, dual.cone and (cone or dual.cone), error)

        goal = step(residual)
        if dual.cone and (dual.score_changes(point, goal) > self.tuning.overrun * self.radii).any():
            # The last residual can be far below what the constraints now ask for.
            return step(np.maximum(np.abs(residual), np.abs(dual.residual(goal, totals))))
        return goal

    def _search(
        self, sample: Sample, smoothing: Smoothing, first: Sweep, allowance: float
    ) -> tuple[Sweep, float]:
        """Move `point` towards `goal`.

        Returns the sweep there, and the part of the way that it went.
        """
        dual = self.dual
        start = self.point
        length = 1.0
        before = dual.value(start, first.value)
        slope = self._slope(start, first)
        residual = dual.residual(start, first.totals)
        changes = dual.score_changes(start, self.goal)
        noise = 1e-10 if dual.cone else 1e-14
        allowance += noise * (dual.scale + abs(first.value))
        for _ in range(self.tuning.most_shortenings):
            self.point = start.towards(self.goal, length)
            swept = self._sweep(sample, smoothing)
            rise = dual.value(self.point, swept.value) - before
            is_flat = slope >= 0 or self._slope(start, swept) <= -self.tuning.flat_slope * slope
            if rise <= allowance + is_flat * self.tuning.most_rise * smoothing.loss:
                return swept, length
            # Go to the least of the parabola through what is known.
            bend = rise - slope * length
            least = -slope * length / (2 * bend) if bend else 0.0
            length *= np.clip(np.nan_to_num(least), *self.tuning.shortening)
            # Only the prices that overshot lose radius, or one tiny contract would hold back all
            # the others.
            after = dual.residual(self.point, swept.totals)
            overshot = (residual * after <= 0) & (np.abs(after) > np.abs(residual))
            self.radii = np.where(overshot, np.minimum(self.radii, length * changes), self.radii)
        # The step solver has lost its way, so it starts afresh.
        self.point = replace(start, multipliers=None)
        return first, 0.0

    def _adapt_radii(self, before: Floats, after: Floats, changes: Floats) -> None:
        """Widen a radius while its residual stays, and bisect once the residual changes sign."""
        stays = np.abs(after) > 0.5 * np.abs(before)
        crossed = before * after < 0
        widened = np.maximum(self.radii, self.tuning.widening * changes)
        self.radii = np.where(stays & ~crossed & ~self._crossed, widened, self.radii)
        self._crossed = stays & crossed
        bisected = self.tuning.bisection * np.minimum(self.radii, changes)
        self.radii = np.where(self._crossed, bisected, self.radii)


def _has_stalled(misses: list[float], tuning: Tuning) -> bool:
    """Return whether the miss has failed to halve in as many steps as its size allows."""
    patience = next((steps for level, steps in tuning.patience if misses[-1] < level), 1)
    # A miss that stays just the same is no noise: a price is crossing a stretch without any tie, as
    # on its way to going off target, and its radius doubles with each step.
    if len(misses) > 1 and misses[-1] > tuning.patience[0][0]:
        is_crossing = abs(misses[-1] - misses[-2]) < tuning.same_miss * misses[-1]
        if is_crossing:
            patience = tuning.patience[-1][1]
    return len(misses) > patience and not misses[-1] < 0.5 * misses[-1 - patience]
