"""The finish that needs no smoothing: minimise the dual exactly in a box, and move the box.

Within a box on the prices few rows have more than one action that can be best, so their moves
describe F exactly. Each round lowers D, whatever the groups' sizes, until no side of the box holds
a price back. The prices are then optimal.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.caps.moves import capped_moves_near
from cvxyield.pricing.caps.sample import CappedSample
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import ON_TARGET
from cvxyield.pricing.ties.moves import Moves, moves_near
from cvxyield.solve.fast.master import offer_master
from cvxyield.solve.restricted import Restricted, solve_restricted

if TYPE_CHECKING:
    from cvxyield.solve.fast.descent import Descent

# A total that is off by less than this part of a row is met but for the solver's noise.
_MET = 1e-5


class Sifting:
    """Moves a box of prices to the optimum. `radii` are the box, in units of score.

    `moves` is None if the first box has more than `most` of them. No radius of that box is under
    the `least`.
    """

    def __init__(self, descent: Descent, prices: Floats, most: int, least: float = 0.0) -> None:
        self.tuning = descent.tuning
        self.descent = descent
        self.prices = prices
        self._cone = descent.cone
        self._most = most
        self.radii = (self.tuning.first_box * descent.smoothing.widths).clip(least)
        self.moves = self._moves_within(1.0)

    def finish(self) -> bool:
        """Offer the optimal prices as a bound, and their argmax as a rule.

        Returns whether that rule is feasible.
        """
        descent = self.descent
        incumbent = self.descent.incumbent
        sample = self.descent.sample
        if not self._converge() or incumbent.is_certified:
            return incumbent.is_certified
        size = min(incumbent.scale, 10 * incumbent.gap_base(incumbent.bound.value))
        rules = (
            Rule(self.prices, width * size, np.ones((2, sample.layout.contracts)))
            for width in self.tuning.tie_widths
        )
        is_feasible = any(
            offer_master(descent, sample, rule, sample.sweep(rule).totals, every_tie=True)
            for rule in rules
        )
        if is_feasible:
            self._bound_without_bonus()
        return is_feasible

    def _bound_without_bonus(self) -> None:
        """Repeat the rounds without the bonus that chose the allocation, to get the bound."""
        incumbent = self.descent.incumbent
        if not self.descent.bonus.any() or incumbent.is_certified:
            return
        self._cone = incumbent.cone
        self.prices = incumbent.cone.completed(self.prices)
        self.moves = self._moves_within(1.0)
        if self.moves:
            self._converge()

    def _converge(self) -> bool:
        """Run rounds, and return whether they reached optimal prices or a certified plan."""
        tuning = self.tuning
        moves = self.moves
        assert moves is not None
        self._most = max(tuning.round_moves, moves.size)
        for _ in range(tuning.doublings):
            more = self._moves_within(2.0)
            if more is None:
                break
            moves = more
        for _ in range(tuning.most_rounds):
            answer = self._solve(moves)
            if not np.isfinite(answer.changes).all():
                return False
            if not self._step(answer) or self.descent.incumbent.is_certified:
                return True
            moves = self._moves_within(1.0)
            # Exact ties stay however small the box is, so the limit gives way too.
            while moves is None:
                self._scale_box(tuning.box_shrinking**2)
                self._most = int(self._most / tuning.box_shrinking)
                if self._most > 2 * tuning.most_moves:
                    return False
                moves = self._moves_within(1.0)
        return False

    def _solve(self, moves: Moves) -> Restricted:
        descent = self.descent
        dual = self.descent.dual
        rows = len(descent.sample)
        error = self.tuning.sifting_error * dual.scale
        box = self.prices, self.radii, rows, error, descent.settings.seconds_left()
        answer = solve_restricted(self._cone, dual, moves, *box)
        residual = np.abs(answer.lacking / dual.masses).max(initial=0) / rows
        descent.settings.report("sift", moves.size, 0.0, residual=residual)
        return answer

    def _step(self, answer: Restricted) -> bool:
        """Move the box to the answer. Says whether a side of the box held the answer back."""
        incumbent = self.descent.incumbent
        is_held = self._move_prices(answer)
        if not is_held or incumbent.is_feasible:
            incumbent.offer_prices(self.prices, answer.totals)
        return is_held

    def _move_prices(self, answer: Restricted) -> bool:
        is_at_side = np.abs(answer.changes) > 0.9 * self.radii
        self.prices = self.prices + self.descent.dual.as_prices(answer.changes)
        self.radii = self._next_radii(self.radii, answer.changes)
        return bool((is_at_side & (np.abs(answer.lacking) > _MET)).any())

    def _next_radii(self, radii: Floats, changes: Floats) -> Floats:
        tuning = self.tuning
        return np.maximum(tuning.box_shrinking * radii, tuning.box_growth * np.abs(changes))

    def _scale_box(self, factor: float) -> None:
        self.radii = factor * self.radii

    def _moves_within(self, factor: float) -> Moves | None:
        """Return the moves within the box times `factor`, or None if they are too many.

        The scaled box becomes the box, unless its moves are too many.
        """
        moves = self._listed(factor)
        if moves is not None:
            self._scale_box(factor)
        return moves

    def _listed(self, factor: float) -> Moves | None:
        radii = self.descent.dual.as_prices(factor * self.radii)
        return moves_near(self.descent.sample, self.prices, radii, self._most)


class CappedSifting(Sifting):
    """Sifts under caps, where the box holds the cells' multipliers too.

    Each round's own answer is the allocation.
    """

    def __init__(self, descent: Descent, sample: CappedSample, most: int) -> None:
        self._sample = sample
        self._multipliers = sample.multipliers
        widest = descent.smoothing.temperature / descent.smoothing.weights[ON_TARGET].min()
        least = descent.tuning.least_box * descent.dual.scale
        radius = max(descent.tuning.first_box * widest, least)
        self._cell_radii = np.full(len(sample.multipliers), radius)
        self._is_feasible = False
        super().__init__(descent, descent.rule.prices, most, least)

    def finish(self) -> bool:
        self._converge()
        self._bound_without_bonus()
        return self._is_feasible

    def _step(self, answer: Restricted) -> bool:
        incumbent = self.descent.incumbent
        listing = self._listing
        is_held = self._move_prices(answer) | listing.is_held(answer.parts)
        multipliers = listing.multipliers(answer.duals)
        self._cell_radii = self._next_radii(self._cell_radii, multipliers - self._multipliers)
        self._multipliers = multipliers
        self._sample.suggest(multipliers)
        incumbent.offer_prices(self.prices, answer.totals)
        totals = None if incumbent.is_certified else listing.totals(answer.parts)
        if totals is not None:
            # A policy cannot follow the allocation, so the rule stays the smooth one.
            self._is_feasible |= incumbent.offer_rule(self.descent.rule, totals)
        return is_held

    def _scale_box(self, factor: float) -> None:
        super()._scale_box(factor)
        self._cell_radii = factor * self._cell_radii

    def _listed(self, factor: float) -> Moves | None:
        radii = self.descent.dual.as_prices(factor * self.radii)
        cells = self._multipliers, factor * self._cell_radii
        listing = capped_moves_near(self._sample, self.prices, radii, *cells, self._most)
        if listing is None:
            return None
        self._listing = listing
        return listing.moves


def sifting_for(descent: Descent, prices: Floats, most: int) -> Sifting:
    """Return a sifting that starts from `prices`.

    Under caps it starts instead from the prices that the multipliers were last settled at.
    """
    if isinstance(descent.sample, CappedSample):
        return CappedSifting(descent, descent.sample, most)
    return Sifting(descent, prices, most)
