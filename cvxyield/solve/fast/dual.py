"""The dual problem, whose unknowns are prices. docs/method.md derives it.

    D(p) = F(p) - p.shares + h(p)

F(p) is the most that any policy earns when its totals are paid at the prices p, and a sweep gives
it. The second term covers the contracts that get their share exactly. h(p) is the most that the
user's objective less p.t can be, over the totals t that the user's constraints allow (see `cone`).
Every D(p) is an upper bound, and the least is the optimum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.pricing.layout import Layout

if TYPE_CHECKING:
    from cvxyield.solve.cone import Cone


@dataclass(frozen=True)
class Point:
    """Prices, the scaled totals that the model wants at them, and h there.

    `surplus` is h, which with a cone is infinite until the first step.
    """

    prices: Floats
    wanted: Floats
    surplus: float
    # Where the step solver goes on from, if it can.
    multipliers: Floats | None = None

    def towards(self, goal: Point, length: float) -> Point:
        """Return the point that lies the part `length` of the way to `goal`.

        h is convex, so the line between its two values bounds it from above.
        """

        def between(start: Any, end: Any) -> Any:
            if start is None or end is None:
                return end
            return start + length * (end - start)

        return Point(*map(between, vars(self).values(), vars(goal).values()))


class Dual:
    """The dual function D, in the scaled prices that move.

    The prices that *move* are those of the `pinned` deliveries, followed by those of the cone's
    free totals.

    Vectors here have an entry for each of them. A total is divided by its `units` and its price
    multiplied by them. A scaled price over its `masses` is what it adds to the score of a usual
    impression.
    """

    def __init__(
        self,
        layout: Layout,
        shares: Floats,
        pinned: Ints,
        units: Floats,
        masses: Floats,
        scale: float,
        cone: Cone | None,
    ) -> None:
        self.layout = layout
        self.scale = scale
        self.pinned = len(pinned)
        self.cone = None if cone is None or cone.is_trivial else cone
        self.moving = np.r_[pinned, self.cone.free] if self.cone else pinned
        self.units = units[self.moving]
        self.masses = masses[self.moving]
        self.shares = shares[pinned] / units[pinned]
        self.owners = layout.owners(self.moving)
        if self.cone:
            self._first_surplus = np.inf
        elif cone:
            self._first_surplus = cone.constant
        else:
            self._first_surplus = 0.0

    def start(self, prices: Floats) -> Point:
        wanted = np.r_[self.shares, np.full(len(self.moving) - self.pinned, 0.5)]
        return Point(prices, wanted, self._first_surplus)

    def scaled(self, prices: Floats) -> Floats:
        return prices[self.moving] * self.units

    def moved(self, prices: Floats, step: Floats) -> Floats:
        """Return all prices, after a step in the scaled ones."""
        prices = prices.copy()
        prices[self.moving] += step / self.units
        return prices

    def scores(self, prices: Floats) -> Floats:
        return self.scaled(prices) / self.masses

    def as_prices(self, scores: Floats) -> Floats:
        """Return all prices, where the moving ones add these `scores` and the rest are 0."""
        return self.moved(np.zeros(self.layout.size), scores * self.masses)

    def value(self, point: Point, earned: float) -> float:
        """Return D at `point`, where `earned` is F."""
        owed = float(self.scaled(point.prices)[: self.pinned] @ self.shares)
        return earned - owed + point.surplus

    def gradient(self, totals: Floats) -> Floats:
        """Return the gradient of F(p) - p.shares.

        It has by how much the pinned totals pass the shares, followed by the free totals
        themselves.
        """
        gradient = totals[self.moving] / self.units
        gradient[: self.pinned] -= self.shares
        return gradient

    def residual(self, point: Point, totals: Floats) -> Floats:
        """Return minus the gradient of D: the scaled totals wanted, less those reached."""
        return point.wanted - totals[self.moving] / self.units

    def score_changes(self, start: Point, goal: Point) -> Floats:
        return np.abs(self.scores(goal.prices - start.prices))
