"""Damped Newton steps on the smoothed dual, at one temperature or on the way to a lower one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.scores import ON_TARGET
from cvxyield.pricing.sweep import Sweep
from cvxyield.solve.fast.passes import Passes
from cvxyield.solve.fast.steps import dense_step

if TYPE_CHECKING:
    from cvxyield.solve.cone import Cone, Proposal

# These constants and the factors below affect only speed. Results are judged by `certificate`.
_MOST_STEPS = 80
_LONGEST_STEP = 8.0
_BOLDNESS = 80.0
_NUDGE = 1e-4


@dataclass(frozen=True)
class Point:
    """Prices, with the scaled totals that the model asks for at them and the value of h (see `cone`)."""

    prices: Floats
    wanted: Floats
    surplus: float
    # Where the solver of the steps goes on from, if it can.
    state: Floats | None = None

    def towards(self, goal: Point, length: float) -> Point:
        """h is convex, so the line between its two values bounds it from above."""
        return Point(
            self.prices + length * (goal.prices - self.prices),
            self.wanted + length * (goal.wanted - self.wanted),
            self.surplus + length * (goal.surplus - self.surplus),
            goal.state if self.state is None or goal.state is None else self.state + length * (goal.state - self.state),
        )


class Newton:
    """Moves the prices of the `pinned` deliveries, and of the totals that `cone` leaves free.

    Each price has its own trust radius, in score units. Shares span orders of magnitude, so a line
    search alone would never notice a small contract that overshoots. `point` is where the last sweep
    was made, and `goal` is one unchecked small step further.
    """

    is_wide: ClassVar[bool] = False

    def __init__(
        self,
        layout: Layout,
        prices: Floats,
        shares: Floats,
        pinned: Ints,
        units: Floats,
        masses: Floats,
        scale: float,
        cone: Cone | None = None,
    ) -> None:
        self.cone = None if cone is None or cone.is_trivial else cone
        self.moving = np.concatenate([pinned, self.cone.free]) if self.cone else pinned
        self.units, self.scale, self.count = units[self.moving], scale, len(pinned)
        self.shares = shares[pinned] / units[pinned]
        contracts = len(shares)
        self.layout, self._owners, self.masses = layout, layout.owners(self.moving), masses[self.moving]
        self.weights = np.array([np.ones(contracts), units[:contracts]])
        surplus = np.inf if self.cone else cone.constant if cone else 0.0
        wanted = np.r_[self.shares, np.full(len(self.moving) - self.count, 0.5)]
        self.point = self.goal = Point(prices, wanted, surplus)
        self.radii = np.full(len(self.moving), scale)
        self.passes = Passes(self.moving, self.masses / self.units, self.masses)
        # What smoothing is expected to cost at the present temperature.
        self.loss = scale
        self._crossed = np.zeros(len(self.moving), dtype=bool)

    def widen(self, temperature: float, loss: float, spreads: Floats, shares: Floats) -> None:
        """Smooth each contract as widely as its part of `loss` allows.

        A small contract with widely spread scores has next to no rows within one temperature of a
        tie, which leaves Newton without curvature. Its loss is about share * width^2 / spread.
        """
        self.loss, allowed = loss, 2 * loss / (len(shares) * shares)
        self.weights[ON_TARGET] = temperature / np.sqrt(allowed * spreads).clip(temperature)

    def dual_value(self, point: Point, swept: float) -> float:
        pinned = point.prices[self.moving[: self.count]] * self.units[: self.count]
        return swept - pinned @ self.shares + point.surplus

    def settle(
        self,
        sample: Sample,
        temperature: float,
        closeness: float,
        swept: Sweep | None = None,
        watch: Callable[[], None] = lambda: None,
    ) -> Sweep:
        """Step until no score would move by much more than `closeness` widths of a tie. `watch` may raise."""
        swept, widths = swept or self._sweep(sample, temperature), self._widths(temperature)
        for step in range(_MOST_STEPS):
            watch()
            residual, is_priced = self._residual(self.point, swept.totals), np.isfinite(self.point.surplus)
            self.goal, self.radii = self.point, self.radii.clip(0.6 * 0.83**step * widths)
            goal = self._propose(swept.totals, swept.hessian, residual if is_priced else np.abs(residual) + 1)
            asked = np.abs(self._residual(goal, swept.totals)).max(initial=0)
            if is_priced and asked < max(2e-5 * closeness, 1e-9):
                break
            if is_priced and asked < 0.4 * closeness and (self._moves(goal) <= closeness * widths).all():
                # Damping hides a direction in which many prices must move together, so look without it.
                goal = self._propose(swept.totals, swept.hessian, residual / _BOLDNESS)
                if (self._moves(goal) <= 1.6 * closeness * widths).all():
                    self.goal = goal
                    break
            moves = self._moves(goal)
            # A step past a kink goes uphill, but it shows the curvature that the next step needs.
            allowance = 0.01 * 0.64**step * temperature
            longest = 1 / max(1.0, (moves / self.radii).max(initial=0) / _LONGEST_STEP)
            swept, length = self._search(sample, temperature, swept, goal, longest, allowance)
            self._adapt(residual, self._residual(self.point, swept.totals), moves * length)
            self.goal = self.point
        return swept

    def frozen(self, sample: Sample, swept: Sweep, temperature: float, cone: Cone | None = None) -> Point:
        """Follow the tangent of the solution path to temperature 0. It is exact while no tie set changes.

        With a `cone`, the objective changes to that cone's along the way.
        """
        shift = cone.linear_prices - self.point.prices if cone else np.zeros(len(swept.totals))
        shift[self.moving] = 0.0
        nudged = Rule(self.point.prices + _NUDGE * shift, temperature * (1 - _NUDGE), self.weights)
        totals = swept.totals + (self.passes.totals(sample, nudged) - swept.totals) / _NUDGE
        # Aim only at the part of the residual that `goal` removes; the rest needs steps that are checked.
        left = self._residual(self.goal, swept.totals)
        totals[self.moving] += left * self.units
        totals[self.moving] -= swept.hessian @ (self.goal.prices - self.point.prices)[self.moving]
        self.radii = 2 * self._widths(temperature)
        frozen = self._propose(totals, swept.hessian, 1e-7 + self.is_wide * np.abs(left), cone)
        return replace(frozen, prices=frozen.prices + shift)

    def _sweep(self, sample: Sample, temperature: float) -> Sweep:
        return self.passes.sweep(sample, Rule(self.point.prices, temperature, self.weights), self.radii)

    def _widths(self, temperature: float) -> Floats:
        """For each moving price, the range of scores over which its impressions are split."""
        return temperature / np.r_[self.weights[ON_TARGET], 1.0][self._owners]

    def _residual(self, point: Point, totals: Floats) -> Floats:
        return point.wanted - totals[self.moving] / self.units

    def _moves(self, goal: Point) -> Floats:
        return np.abs(goal.prices - self.point.prices)[self.moving] * self.units / self.masses

    def _propose(self, totals: Floats, hessian: Any, residual: Floats, cone: Cone | None = None) -> Point:
        """Minimise the quadratic model of F plus h. Damping limits a step without curvature to its radius."""
        damping = (np.abs(residual) + 1e-10) / (self.radii * self.masses)
        return self._step(hessian, damping, self._excess(totals), self.cone and (cone or self.cone))

    def _excess(self, totals: Floats) -> Floats:
        excess = totals[self.moving] / self.units
        excess[: self.count] -= self.shares
        return excess

    def _step(self, hessian: Any, damping: Floats, excess: Floats, cone: Cone | None) -> Point:
        curvature = (hessian.toarray() if sp.issparse(hessian) else hessian) / np.outer(self.units, self.units)
        np.fill_diagonal(curvature, self._damped(curvature.diagonal(), damping))
        return self._moved(*dense_step(curvature, excess, cone, self._free_prices(), self.scale))

    @staticmethod
    def _damped(diagonal: Floats, damping: Floats) -> Floats:
        return np.maximum(damping, (1 + 1e-13) * diagonal + 0.36 * damping)

    def _free_prices(self) -> Floats:
        return (self.point.prices[self.moving] * self.units)[self.count :]

    def _moved(self, step: Floats, proposal: Proposal | None) -> Point:
        prices = self.point.prices.copy()
        prices[self.moving] += step / self.units
        if proposal is None:
            return replace(self.point, prices=prices)
        return Point(prices, np.r_[self.shares, proposal.totals], proposal.surplus)

    def _search(
        self, sample: Sample, temperature: float, swept: Sweep, goal: Point, length: float, allowance: float
    ) -> tuple[Sweep, float]:
        start, direction = self.point, goal.prices - self.point.prices
        if not np.isfinite(start.surplus):
            self.point = goal
            return self._sweep(sample, temperature), 1.0
        before = self.dual_value(start, swept.value)
        residual = self._residual(start, swept.totals)
        moves = self._moves(goal)
        known_slope = self.dual_value(goal, 0.0) - self.dual_value(start, 0.0)
        first_slope = float(direction @ swept.totals) + known_slope
        allowance += (1e-10 if self.cone else 1e-14) * (self.scale + abs(swept.value))
        for _ in range(8):
            self.point = start.towards(goal, length)
            swept = self._sweep(sample, temperature)
            rise = self.dual_value(self.point, swept.value) - before
            slope = direction @ swept.totals + known_slope
            if rise <= allowance or first_slope >= 0 or slope <= -0.15 * first_slope:
                break
            length *= np.clip(-first_slope * length / (2 * (rise - first_slope * length)), 0.1, 0.6)
            # Only the prices that overshot lose radius, or one tiny contract would hold back all the others.
            after = self._residual(self.point, swept.totals)
            overshot = (residual * after <= 0) & (np.abs(after) > np.abs(residual))
            self.radii = np.where(overshot, np.minimum(self.radii, length * moves), self.radii)
        return swept, length

    def _adapt(self, before: Floats, after: Floats, moved: Floats) -> None:
        """Widen a radius while its residual stays, and bisect once the residual changes sign."""
        stuck, crossed = np.abs(after) > 0.5 * np.abs(before), before * after < 0
        self.radii = np.where(stuck & ~crossed & ~self._crossed, np.maximum(self.radii, 2 * moved), self.radii)
        self._crossed = stuck & crossed
        self.radii = np.where(self._crossed, np.minimum(self.radii, moved) / 2.5, self.radii)
