"""When a contract that must be delivered is so far behind that it takes every impression it can.

A contract catches up once its need passes its *rate* times the impressions left. The first row of
rates is for impressions on target, and the second, if there is one, for those off target that its
terms allow.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.sales.book import ANYWHERE, WITHIN
from cvxyield.pricing.plan import Plan


def catch_up_table(plan: Plan, impressions: float) -> Floats:
    """Return the rates of catching up, by period, row and contract.

    No count says what is left of a calendar, so its rates are multiplied here by the impressions
    that are expected after each period.
    """
    rates = _rates(plan)
    if not plan.layout.horizon.is_dated:
        return rates[None]
    supply = np.stack([plan.outlook.supply, plan.outlook.eligible], axis=1)[:, : len(rates)]
    supply_after = supply[::-1].cumsum(axis=0)[::-1] - supply
    to_come = supply_after / supply.sum(axis=0).clip(1e-300)
    return (impressions * rates * to_come.clip(1e-30)).clip(1e-300)


def _rates(plan: Plan) -> Floats:
    """Return, by row and contract, the rate halfway from the planned rate to the whole supply.

    Without catching up, a shortfall would be filled off target at the very end, which breaks floors
    and bans, or under a rule not be filled at all. The paper's own problem gets no rows, so that it
    keeps the paper's policy, as the baseline that the paper's theorem is about.
    """
    book = plan.layout.book
    planned = plan.totals.delivery
    supply = plan.supply * plan.usual_amounts
    is_bound = book.off_target_scopes != ANYWHERE
    if not (plan.constrained or is_bound.any()) or not plan.least.any():
        return np.zeros((0, len(planned)))
    is_on_target = plan.totals.off_target <= 1e-6 * planned
    has_room = is_on_target & (is_bound | (plan.constrained & (plan.supply > planned)))
    rates = [np.where(has_room, (plan.consumed + supply) / 2, np.inf)]
    if book.words:
        eligible = plan.outlook.eligible.sum(axis=0)
        # Off target is the last resort, so it waits until even all that is on target would not do.
        on_target = np.minimum(plan.supply, eligible)
        halfway = (planned + eligible) / 2 * ~is_on_target
        late = np.maximum(on_target, halfway)
        rates.append(np.where(book.off_target_scopes == WITHIN, late, np.inf))
    return np.array(rates).clip(1e-300)
