"""The steps by which `mirror-descent` holds a plan's constraints.

Constraints are on totals, so they hold if each total comes out as planned. The prices of delivery
keep the deliveries on plan. The steps here keep each other total at its planned `mean` for one
delivery, or if it is the exchange's, for one impression:

    price += step * (mean * count - total) / size^2

`count` and `total` are those of the impressions since the last step, and `size` is what one of them
adds to the total. The price of delivery moves against it, so that the mean score stays.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.layout import DELIVERY, FIRST_FEATURE, OFF_TARGET, REVENUE
from cvxyield.pricing.plan import Plan

# Revenue or sales are under a constraint that binds if their price is this far from their own.
_PRICED = 1e-4


def has_constraints(plan: Plan) -> bool:
    layout = plan.layout
    has_features = any(feature.is_column for feature in layout.features)
    return bool(plan.shadow_prices or layout.groupings or has_features)


class MixSteps:
    """`steps` are by contract those of the price of its delivery, and last the exchange's."""

    def __init__(self, plan: Plan, steps: Floats) -> None:
        layout = self._layout = plan.layout
        places = np.arange(layout.size)
        self._owners = layout.owners(places)
        planned = layout.pack(plan.totals)
        counts = np.r_[plan.totals.delivery, 1.0][self._owners]
        self._means = planned / counts.clip(1e-300)

        common = layout.common_places()
        sizes = np.abs(self._means[common])
        layout.rows(sizes)[OFF_TARGET] = 1.0
        sizes[common == layout.size + REVENUE + 1] = 1.0
        for feature, row in zip(layout.features, layout.rows(sizes)[FIRST_FEATURE:], strict=False):
            if feature.levels:
                row[:] = 1.0

        moves = (sizes > 0) & (counts > 0)
        layout.rows(moves)[DELIVERY] = False
        moves[layout.goal_places] = False
        for row, feature in enumerate(layout.features, FIRST_FEATURE):
            layout.rows(moves)[row] &= feature.is_column
        # Totals by period follow the rates of delivery instead.
        for grouping in layout.periods:
            for view in layout.group_views(moves, grouping).values():
                view[:] = False
        own_prices = np.zeros(layout.size)
        own_prices[REVENUE] = 1.0
        is_priced = np.abs(plan.prices - own_prices) > _PRICED
        moves &= (self._owners < layout.contracts) | is_priced
        self._steps = np.divide(steps[self._owners], sizes**2, out=0 * sizes, where=moves)

    def moved(self, prices: Floats, sums: Floats, impressions: int) -> Floats:
        """Return the prices after so many impressions, whose totals had these sums."""
        contracts = self._layout.contracts
        counts = np.r_[sums[:contracts], impressions][self._owners]
        changes = self._steps * (self._means * counts - np.nan_to_num(sums))
        mean_changes = np.bincount(self._owners, changes * self._means, contracts + 1)
        changes[:contracts] -= mean_changes[:contracts]
        return np.asarray(prices + changes)
