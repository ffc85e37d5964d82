"""The finish that needs no smoothing: minimise the dual exactly within a box on the prices, and
move the box.

Within the box few rows have more than one action that can be best, so their moves describe F
exactly. Each round lowers D, whatever the groups' sizes, until no side of the box holds a price
back. The prices are then optimal.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.ties.moves import Moves, moves_near
from cvxyield.solve.fast.master import offer_master
from cvxyield.solve.restricted import solve_restricted

if TYPE_CHECKING:
    from cvxyield.solve.fast.descent import Descent

# A total that is off by less than this part of a row is met but for the solver's noise.
_MET = 1e-5


class Sifting:
    """`radii` are the box, in units of score.

    `moves` is None if the first box has more than `most` of them.
    """

    def __init__(self, descent: Descent, prices: Floats, most: int) -> None:
        self.tuning = descent.tuning
        self.descent, self.prices, self._most = descent, prices, most
        self.radii = self.tuning.first_box * descent.smoothing.widths
        self.moves = self._moves_within(self.radii)

    def finish(self) -> bool:
        """Offer the optimal prices as a bound, and their argmax as a rule.

        Says whether that is feasible.
        """
        descent, incumbent, sample = self.descent, self.descent.incumbent, self.descent.sample
        if not self._converge() or incumbent.is_certified:
            return incumbent.is_certified
        size = min(incumbent.scale, 10 * incumbent.gap_base(incumbent.bound.value))
        rules = (
            Rule(self.prices, width * size, np.ones((2, sample.layout.contracts)))
            for width in self.tuning.tie_widths
        )
        return any(
            offer_master(descent, sample, rule, sample.sweep(rule).totals, every_tie=True)
            for rule in rules
        )

    def _converge(self) -> bool:
        descent, dual, moves = self.descent, self.descent.dual, self.moves
        assert moves is not None
        rows, error = len(descent.sample), self.tuning.sifting_error * dual.scale
        self._most = max(self.tuning.round_moves, moves.size)
        for _ in range(self.tuning.doublings):
            if (more := self._moves_within(2 * self.radii)) is None:
                break
            self.radii, moves = 2 * self.radii, more
        for _ in range(self.tuning.most_rounds):
            box = self.prices, self.radii, rows, error, descent.settings.seconds_left()
            changes, lacking, totals = solve_restricted(descent.cone, dual, moves, *box)
            if not np.isfinite(changes).all():
                return False
            self.prices = self.prices + dual.as_prices(changes)
            descent.settings.report(
                "sift", moves.size, 0.0, residual=np.abs(lacking / dual.masses).max() / rows
            )
            is_held = ((np.abs(lacking) > _MET) & (np.abs(changes) > 0.9 * self.radii)).any()
            if not is_held or descent.incumbent.is_feasible:
                descent.incumbent.offer_prices(self.prices, totals)
            if not is_held or descent.incumbent.is_certified:
                return True
            self.radii = np.maximum(
                self.tuning.box_shrinking * self.radii, self.tuning.box_growth * np.abs(changes)
            )
            # Exact ties stay however small the box is, so the limit gives way too.
            while (moves := self._moves_within(self.radii)) is None:
                self.radii, self._most = (
                    self.tuning.box_shrinking**2 * self.radii,
                    int(self._most / self.tuning.box_shrinking),
                )
                if self._most > 2 * self.tuning.most_moves:
                    return False
        return False

    def _moves_within(self, radii: Floats) -> Moves | None:
        return moves_near(
            self.descent.sample, self.prices, self.descent.dual.as_prices(radii), self._most
        )
