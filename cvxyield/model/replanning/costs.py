"""A price for every promise of the remainder, so that it always has a best rule.

Prices are by the impression, and rank what gives way first:

    a margin  <  a constraint  <  the delivery that the plan promised

The last two change places if the model puts constraints `first`. So the remainder meets its
constraints if it can, and otherwise comes as near as it can.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats
from cvxyield.market.sales.book import NOWHERE
from cvxyield.model.model import Model
from cvxyield.model.remainder import Truncation
from cvxyield.model.replanning.excess import Excess, excess_of, size_of
from cvxyield.model.replanning.situation import Situation
from cvxyield.model.replanning.verdicts import NOTICED
from cvxyield.model.stated import NO_EXCUSE

# What breaking a constraint costs, as a multiple of the dearest score. It is far above any price
# that traffic like the forecast's could need.
_STEEP = 10.0
# What using up a margin costs, likewise. It gives way before a contract's shortfall would.
_GENTLE = 1.5
# A margin, in standard deviations of what the wait for the next solve may add to the constraint. It
# is wide because the deviation is estimated from a few batches, and a paced week has many days.
_DEVIATIONS = 3.2
# About the chance that an impression of a contract's margin is needed, and so the part of the
# shortfall cost that it earns.
_NEEDED = 0.1
# No quality or feature is taken to be more than this many times its usual size.
_REACH = 20.0


@dataclass(frozen=True, eq=False)
class Costs:
    """Turns the promises of `rest`, the model's remainder, into terms of its objective.

    `excess` has the whole model's constraints. `is_exact` marks the contracts without a range.
    `scale` is the size of the yield, and `score` that of the dearest score.
    """

    rest: Model
    situation: Situation
    truncation: Truncation
    excess: Excess
    is_exact: Bools
    scale: float
    score: float

    @cached_property
    def _usual(self) -> Floats:
        return self.rest.usual_amounts

    @property
    def _steep(self) -> float:
        """What breaking a promise by one impression costs."""
        shortfalls = np.nan_to_num(self.rest.layout.book.shortfalls) * self._usual
        return _STEEP * max(self.score, shortfalls.max())

    def price_curved(self) -> None:
        """Turn each curved constraint that has an excess into a cost, and keep the others.

        The remainder has only the curved constraints.
        """
        stated = self.rest.stated
        parts = [part for requirement in stated.requirements.values() for part in requirement.parts]
        self.rest.adopt(replace(stated, requirements={}))
        if not parts:
            return
        situation = self.situation
        samples = [self.excess.of_curved(situation.expected + each) for each in situation.surprises]
        for part, curved, *values in zip(parts, self.excess.curved, *samples, strict=True):
            if curved.excess is None:
                self.rest.add(part)
                continue
            margins = _DEVIATIONS * np.nan_to_num(np.std(values, axis=0))
            price = self.scale / situation.left / size_of(curved.excess)
            cost = _cost(excess_of(part), margins, _STEEP * price, _GENTLE * price)
            self.rest.add_to_objective(-cost)

    def price_rows(self, needs_margin: Bools, sizes: Floats) -> float:
        """Add the linear constraints as costs. Returns the most that they charge for one delivery.

        `sizes` are what one impression usually adds to each total.
        """
        excess = self.excess
        if not excess.matrix.nnz:
            return 0.0
        matrix, offsets, deviations = self._rows_ahead()
        matrix = matrix @ sp.diags_array(1.0 * _reachable(self.rest))
        margins = _DEVIATIONS * deviations / self.situation.left * needs_margin
        # What one impression adds to a row at most, and what all of them could.
        by_impression = abs(matrix) @ sp.diags_array(sizes)
        steps = by_impression.max(axis=1).toarray()
        most = _REACH * by_impression.sum(axis=1)
        may_bind = (steps > 0) & (offsets + margins > -most)
        rows = np.flatnonzero(may_bind & (excess.deadlines > self.situation.now))
        if not len(rows):
            return 0.0
        in_impressions = sp.diags_array(1 / steps[rows])
        passed = self.rest.stated.times(in_impressions @ matrix[rows])
        passed += in_impressions @ offsets.clip(max=most)[rows]
        prices = np.minimum(excess.prices[rows] * steps[rows], self._steep)
        margin_prices = np.minimum(_GENTLE * self.score, prices)
        cost = _cost(passed, in_impressions @ margins[rows], prices, margin_prices)
        self.rest.add_to_objective(-cost)
        by_total = prices @ (in_impressions @ by_impression[rows])
        return float((by_total + by_total[self.rest.layout.common_places()]).max())

    def _rows_ahead(self) -> tuple[Any, Floats, Floats]:
        """Return the matrix, the offsets and the deviations of the rows for the time to come.

        The rows are `matrix @ totals + offsets <= 0`, per impression to come.

        A row must hold whether or not the contracts' margins are cut from their last periods.

        Before a contract's last period, ending short is a poor excuse. A contract that was promised
        in full has no such excuse, since a later period makes up what this one misses. Any other
        contract is excused only by the shortfall that it plans, and not by an unused margin.
        """
        excess = self.excess
        situation = self.situation
        truncation = self.truncation
        is_early = excess.deadlines != truncation.last_ends[excess.excused_by]
        excused = np.flatnonzero((excess.excused_by != NO_EXCUSE) & is_early)
        contracts = excess.excused_by[excused]
        is_full = self.is_exact & (situation.promised >= (1 - NOTICED) * situation.owed)

        def on_deliveries(parts: Floats) -> Any:
            """Return a matrix with each excused row's part at its contract's goal."""
            places = self.rest.layout.goal_places[contracts]
            return sp.csr_array((parts[contracts], (excused, places)), excess.matrix.shape)

        rows = excess.matrix - on_deliveries(is_full.astype(float))
        matrix = rows @ truncation.scaled - rows.minimum(0) @ truncation.cut
        layout = self.rest.layout
        yields = layout.amount_factors(situation.yields)[layout.goal_places]
        matrix += on_deliveries(np.where(is_full, 0.0, yields * (1 - situation.counted)))
        offsets = excess.matrix @ situation.happened + excess.offsets
        offsets[excused] += np.where(is_full, yields * situation.owed, 0.0)[contracts]
        return matrix, offsets / situation.left, situation.deviations(rows)

    def price_deliveries(self, is_firm: Bools, dearest_row: float) -> None:
        """Turn the deliveries that were promised into costs.

        Under flights and rules, the traffic may be unable to fill even a firm contract.
        """
        rest = self.rest
        situation = self.situation
        steep = self._steep
        shares = rest.publisher.shares
        consumed = rest.consumed
        per_unit = 1 / self._usual
        firm = np.flatnonzero(is_firm)
        if len(firm):
            stated = rest.stated
            ranges = {**stated.ranges, **dict.fromkeys(firm.tolist(), (0.0, 1.0))}
            rest.adopt(replace(stated, ranges=ranges))
            rest.add(consumed[firm] <= shares[firm])
            rest.add_to_objective((steep * per_unit[firm]) @ consumed[firm])
        owed = situation.owed / situation.left
        with_margin = np.flatnonzero(self.is_exact & (shares > owed))
        if len(with_margin):
            shortfalls = rest.layout.book.shortfalls * situation.yields
            costs = np.where(np.isnan(shortfalls), steep * per_unit, shortfalls)[with_margin]
            beyond = cp.pos(consumed[with_margin] - owed[with_margin])
            rest.add_to_objective(-(1 - _NEEDED) * costs @ beyond)
        conflict = dearest_row + steep * bool(self.excess.curved)
        promised = np.minimum(situation.promised / situation.left, shares) * self.is_exact
        kept = np.flatnonzero(promised)
        if conflict and rest.first == "delivery" and len(kept):
            lacking = cp.pos(promised[kept] - consumed[kept])
            rest.add_to_objective(-(conflict * per_unit[kept]) @ lacking)


def _cost(excess: cp.Expression, margins: Floats, price: Any, margin_price: Any) -> cp.Expression:
    """Charge `margin_price` for each unit of the margin that is used, and `price` beyond it."""
    part = margin_price / price
    within_margin = cp.multiply(part, excess + margins)
    beyond = part * margins + excess
    return cp.sum(cp.multiply(price, cp.maximum(0, within_margin, beyond)))


def _reachable(rest: Model) -> Bools:
    """Return which totals the impressions to come can add to."""
    layout = rest.layout
    is_reachable = np.ones(layout.size, dtype=bool)
    may_go_off_target = layout.book.off_target_scopes != NOWHERE
    for grouping in layout.groupings:
        groups = rest.groups_of(grouping.column)
        has_traffic = groups.masses > 0
        by_contract = has_traffic[:, None] & ((groups.supply > 0) | may_go_off_target)
        for view in layout.group_views(is_reachable, grouping).values():
            view[:] = by_contract if view.ndim == 2 else has_traffic
    return is_reachable
