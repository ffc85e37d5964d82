"""The moves of `ties/moves` under caps, where the multipliers have a box as the prices do.

The low side of a cell's box is charged on all that the cell gets. The cell is then a row of the
program, which may be passed at a cost of the box's width. That row's dual is the rest of the
multiplier.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints, Records, offsets
from cvxyield.compiler import kernel
from cvxyield.pricing.caps.options import Options
from cvxyield.pricing.caps.sample import CappedSample
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Pricing, Scoring, offer_for
from cvxyield.pricing.ties.effects import sale_effects
from cvxyield.pricing.ties.moves import OPEN_ROW, Moves, knots_near, moves_of_rows

# A cell with more than this part of its limit left, or passed by it, is not just full.
_FULL = 1e-7
# A solver's answer may use this part of a view twice.
_OVERLAP = 1e-7


@dataclass(frozen=True, eq=False)
class CappedMoves:
    """`moves` are the program. Its last rows are those of the `cells`, as are its last columns.

    After some moves z, the options have the masses `masses + shifts @ z`.
    """

    sample: CappedSample
    moves: Moves
    cells: Ints
    lows: Floats
    highs: Floats
    masses: Floats
    shifts: Any

    def multipliers(self, duals: Floats) -> Floats:
        """Return the cells' multipliers, from the duals of the program's rows.

        A cell that is no row has room, or cannot move.
        """
        limits = self.sample.options.limits[self.cells]
        multipliers = self.lows.copy()
        multipliers[self.cells] += duals[len(duals) - len(self.cells) :] / limits
        return multipliers.clip(self.lows, self.highs)

    def is_held(self, parts: Floats) -> bool:
        """Whether a side of the box keeps a multiplier from where it would go."""
        used = self.sample.counting @ (self.masses + self.shifts @ parts)
        filled = used / self.sample.options.limits
        return bool((filled > 1 + _FULL).any() or (filled < 1 - _FULL)[self.lows > 0].any())

    def firm(self, others: Floats, charge: float) -> CappedMoves:
        """Return these moves with the totals `others` added, and `charge` more to pass a cell."""
        charges = self.moves.charges.copy()
        charges[len(charges) - len(self.cells) :] += charge * self.sample.options.limits[self.cells]
        moves = self.moves._replace(start=self.moves.start + others, charges=charges)
        return replace(self, moves=moves)

    def totals(self, parts: Floats) -> Floats | None:
        """Return the totals that the parts give within every cap.

        Returns None if the parts are no allocation.
        """
        parts = parts.clip(0)
        own_rows = slice(len(self.moves.limits) - len(self.cells))
        if not ((self.moves.usage @ parts)[own_rows] <= 1 + _OVERLAP).all():
            return None
        masses = self.masses + self.shifts @ parts
        lost = masses - self.sample.within_caps(masses.clip(0))
        return np.asarray(
            self.moves.start + self.moves.effects @ parts - self.sample.effects @ lost
        )


def capped_moves_near(
    sample: CappedSample,
    prices: Floats,
    radii: Floats,
    multipliers: Floats,
    cell_radii: Floats,
    most: int,
) -> CappedMoves | None:
    """Return the moves within the boxes, or None if there are more than `most`.

    `radii` are laid out like the prices.
    """
    options = sample.options
    # Each view at a tie has a move, so a large sample is refused before it is listed.
    if sample.bent_count > most:
        return None
    lows = (multipliers - cell_radii).clip(0)
    highs = multipliers + cell_radii
    scores = prices @ sample.effects
    margins = np.abs(radii) @ abs(sample.effects)
    ranges = np.column_stack(
        [
            scores - multipliers @ sample.counting,
            scores - margins - highs @ sample.counting,
            scores + margins - lows @ sample.counting,
        ]
    )
    even = np.ones((2, sample.layout.contracts))
    rows = np.zeros(len(options.weights), OPEN_ROW)
    listed = np.empty(len(scores) + len(rows), np.int64)
    leeway = Scoring.of(sample.layout, radii, -sample.penalties, even, None)
    _list_views(options, sample.pricing(Rule(prices, 0.0, even)), leeway, ranges, rows, listed)
    listed = listed[: rows["stop"][-1]]
    if len(listed) - len(rows) + (rows["high"] - rows["low"]).sum() > most:
        return None
    return _as_moves(sample, rows, listed, lows, highs)


def _as_moves(
    sample: CappedSample, rows: Records, listed: Ints, lows: Floats, highs: Floats
) -> CappedMoves:
    """Build the program from the listed options.

    Moves are first worked out on the exchange's totals, followed by each option's mass.
    """
    options = sample.options
    layout = sample.layout
    size = layout.size + len(options.contracts)
    is_given: Bools = listed >= 0
    weights = options.weights[sample.owners[listed[is_given]]]
    given = sp.csc_array(
        (weights, layout.size + listed[is_given], offsets(is_given)), (size, len(listed))
    )

    def sales(views: Ints, sold: Floats, revenue: Floats) -> Any:
        masses = options.weights[views]
        effects = sale_effects(layout, options.traits, views, masses * sold, masses * revenue)
        effects.resize((size, len(views)))
        return effects

    wide = moves_of_rows(rows, sample.knots, given, sales)
    masses = wide.start[layout.size :]
    shifts = sp.csc_array(wide.effects[layout.size :])
    counted = sp.csr_array(sample.counting @ shifts)
    room = options.limits - sample.counting @ masses
    cells = np.flatnonzero((np.diff(counted.indptr) > 0) | (room < -_FULL * options.limits))
    limits = options.limits[cells]

    def padded(matrix: Any) -> Any:
        return sp.hstack([matrix, sp.csc_array((matrix.shape[0], len(cells)))], format="csc")

    passing = sp.hstack([sp.diags_array(1 / limits) @ counted[cells], -sp.eye_array(len(cells))])
    moves = Moves(
        start=wide.start[: layout.size] + sample.effects @ masses,
        effects=padded(wide.effects[: layout.size] + sample.effects @ shifts),
        usage=sp.vstack([padded(wide.usage), passing], format="csr"),
        limits=np.r_[wide.limits, room[cells] / limits],
        charges=np.r_[lows @ counted, (highs - lows)[cells] * limits],
        is_allocation=True,
    )
    return CappedMoves(sample, moves, cells, lows, highs, masses, padded(shifts))


@kernel
def _list_views(
    options: Options, pricing: Pricing, leeway: Scoring, ranges: Floats, rows: Records, listed: Ints
) -> None:
    """List each view's options that can be best, the best first, with -1 for discarding.

    By option, `ranges` has its score, and the lowest and the highest that the boxes allow.
    """
    count = 0
    for view in range(len(rows)):
        best = -1
        cost = 0.0
        lowest = 0.0
        highest = 0.0
        for option in range(options.starts[view], options.starts[view + 1]):
            if ranges[option, 0] > cost:
                best = option
                cost = ranges[option, 0]
            lowest = max(lowest, ranges[option, 1])
            highest = max(highest, ranges[option, 2])
        listed[count] = best
        count += 1
        for option in range(options.starts[view], options.starts[view + 1]):
            if option != best and ranges[option, 2] >= lowest:
                listed[count] = option
                count += 1
        if best >= 0 and lowest <= 0:
            listed[count] = -1
            count += 1
        curve = options.curves[view]
        traits = options.traits[view]
        row = rows[view]
        offer = offer_for(pricing.scoring, pricing.curve_starts, curve, traits)
        margin = offer_for(leeway, pricing.curve_starts, curve, traits)
        row.knot, row.low, row.high = knots_near(
            pricing.knots, offer, margin, cost, lowest, highest
        )
        row.stop = count
