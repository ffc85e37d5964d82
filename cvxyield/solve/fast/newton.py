"""Damped Newton steps on the smoothed dual, at one temperature or on the way to a lower one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import SolverError
from cvxyield.pricing.choice import ON_TARGET
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.sweep import Sweep

if TYPE_CHECKING:
    from cvxyield.solve.cone import Cone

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

    def towards(self, goal: Point, length: float) -> Point:
        """h is convex, so the line between its two values bounds it from above."""
        return Point(
            self.prices + length * (goal.prices - self.prices),
            self.wanted + length * (goal.wanted - self.wanted),
            self.surplus + length * (goal.surplus - self.surplus),
        )


class Newton:
    """Moves the prices of the `pinned` deliveries, and of the totals that `cone` leaves free.

    Each price has its own trust radius, in score units. Shares span orders of magnitude, so a line
    search alone would never notice a small contract that overshoots. `point` is where the last sweep
    was made, and `goal` is one unchecked small step further.
    """

    def __init__(
        self, prices: Floats, shares: Floats, pinned: Ints, units: Floats, scale: float, cone: Cone | None = None
    ) -> None:
        self.cone = None if cone is None or cone.is_trivial else cone
        self.moving = np.concatenate([pinned, self.cone.free]) if self.cone else pinned
        self.units, self.scale, self.count = units[self.moving], scale, len(pinned)
        self.shares = shares[pinned] / units[pinned]
        contracts = len(shares)
        # Each moving price's contract, with one more for the exchange, and the mass of impressions that it touches.
        self._owners = np.where(self.moving < len(units) - 2, self.moving % contracts, contracts)
        self.masses = np.r_[units[:contracts], 1.0][self._owners]
        self.weights = np.array([np.ones(contracts), units[:contracts]])
        surplus = np.inf if self.cone else cone.constant if cone else 0.0
        wanted = np.r_[self.shares, np.full(len(self.moving) - self.count, 0.5)]
        self.point = self.goal = Point(prices, wanted, surplus)
        self.radii = np.full(len(self.moving), scale)
        self._crossed = np.zeros(len(self.moving), dtype=bool)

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
        totals = swept.totals + (sample.sweep(nudged).totals - swept.totals) / _NUDGE
        # Aim only at the part of the residual that `goal` removes; the rest needs steps that are checked.
        totals[self.moving] += self._residual(self.goal, swept.totals) * self.units
        totals[self.moving] -= swept.hessian @ (self.goal.prices - self.point.prices)[self.moving]
        self.radii = 2 * self._widths(temperature)
        frozen = self._propose(totals, swept.hessian, np.full(len(self.moving), 1e-7), cone)
        return replace(frozen, prices=frozen.prices + shift)

    def _sweep(self, sample: Sample, temperature: float) -> Sweep:
        return sample.sweep(Rule(self.point.prices, temperature, self.weights), self.moving)

    def _widths(self, temperature: float) -> Floats:
        """For each moving price, the range of scores over which its impressions are split."""
        return temperature / np.r_[self.weights[ON_TARGET], 1.0][self._owners]

    def _residual(self, point: Point, totals: Floats) -> Floats:
        return point.wanted - totals[self.moving] / self.units

    def _moves(self, goal: Point) -> Floats:
        return np.abs(goal.prices - self.point.prices)[self.moving] * self.units / self.masses

    def _propose(self, totals: Floats, hessian: Floats, residual: Floats, cone: Cone | None = None) -> Point:
        """Minimise the quadratic model of F plus h. Damping limits a step without curvature to its radius."""
        count, point = self.count, self.point
        curvature = hessian / np.outer(self.units, self.units)
        damping, diagonal = (np.abs(residual) + 1e-10) / (self.radii * self.masses), curvature.diagonal()
        np.fill_diagonal(curvature, np.maximum(damping, (1 + 1e-13) * diagonal + 0.36 * damping))
        scaled, factor = totals[self.moving] / self.units, _cholesky(curvature)
        head, link, tail = factor[:count, :count], factor[count:, :count], factor[count:, count:]
        half = _solve_lower(head, self.shares - scaled[:count])
        step, wanted, surplus = np.zeros(len(self.moving)), point.wanted, point.surplus
        if self.cone:
            # With the deliveries eliminated, the cone program has only the totals that the user touches.
            inverse = _solve_lower(tail, np.eye(len(tail)))
            old = point.prices[self.cone.free] * self.units[count:]
            proposal = (cone or self.cone).step(old, scaled[count:] + link @ half, inverse.T @ inverse, self.scale)
            step[count:], surplus = proposal.prices - old, proposal.surplus
            wanted = np.r_[self.shares, proposal.totals]
        step[:count] = _solve_lower(head, half - link.T @ step[count:], transposed=True)
        prices = point.prices.copy()
        prices[self.moving] += step / self.units
        return Point(prices, wanted, surplus)

    def _search(
        self, sample: Sample, temperature: float, swept: Sweep, goal: Point, length: float, allowance: float
    ) -> tuple[Sweep, float]:
        start, direction = self.point, goal.prices - self.point.prices
        if not np.isfinite(start.surplus):
            self.point = goal
            return self._sweep(sample, temperature), 1.0
        before, residual, moves = (
            self.dual_value(start, swept.value),
            self._residual(start, swept.totals),
            self._moves(goal),
        )
        known_slope = self.dual_value(goal, 0.0) - self.dual_value(start, 0.0)
        first_slope = float(direction @ swept.totals) + known_slope
        allowance += (1e-10 if self.cone else 1e-14) * (self.scale + abs(swept.value))
        for _ in range(8):
            self.point = start.towards(goal, length)
            swept = self._sweep(sample, temperature)
            rise, slope = (self.dual_value(self.point, swept.value) - before, direction @ swept.totals + known_slope)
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


def _cholesky(matrix: Floats) -> Floats:
    """Rounding can leave a singular Hessian slightly indefinite; a growing ridge mends it."""
    for power in range(-14, 1, 2):
        factor, failure = lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, 0)
        if not failure and np.isfinite(factor.diagonal()).all():
            return factor
        matrix = matrix + np.diag(2 * 10.0**power * np.abs(matrix).sum(axis=1))
    raise SolverError("the prices diverged; try the method 'primal'")


def _solve_lower(lower: Floats, right: Floats, *, transposed: bool = False) -> Floats:
    return lapack.dtrtrs(lower, right, lower=True, trans=int(transposed))[0] if lower.size else right
