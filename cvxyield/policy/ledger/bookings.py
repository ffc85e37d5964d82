"""A plan's shares as whole impressions of a policy's horizon, or as amounts of another unit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Records, tidy
from cvxyield.market.sales.contracts import booked_counts
from cvxyield.policy.kernel import ROUNDING, counting
from cvxyield.pricing.plan import Plan


class Bookings(NamedTuple):
    """The bookings say what each contract owes and the range that it may get, in its unit.

    `booked` is what a user is told: the least, or the most for a contract that may end short. The
    arrays hold integers if all goals are in impressions.
    """

    goals: Any
    least: Any
    most: Any
    booked: Any

    @classmethod
    def of(cls, plan: Plan, impressions: int, more: Floats | None = None) -> Bookings:
        """Return the plan's bookings over so many impressions.

        `more` is what each contract owes beyond what the plan knows of. A range is scaled with its
        contract's goal.
        """
        book = plan.layout.book

        def rounded(amounts: Floats) -> Floats:
            whole = np.where(book.is_budget, np.floor(amounts * (1 + ROUNDING)), np.rint(amounts))
            return np.where(book.is_measured, amounts, whole)

        is_promised = np.isnan(book.shortfalls)
        has_range = plan.most > plan.least
        counts = booked_counts(plan.least * ~book.is_measured, impressions)
        least = np.where(book.is_measured, plan.least * impressions, counts)
        most = np.where(has_range, np.maximum(least, rounded(plan.most * impressions)), least)
        goals = np.where(has_range, rounded(plan.shares * impressions), least)
        if more is not None and more.any():
            new_goals = (goals + more).clip(0)
            old_goals = np.where(goals > 0, goals, 1.0)
            scaled_least = rounded(least * new_goals / old_goals)
            scaled_most = rounded(most * new_goals / old_goals)
            least = np.where(goals > 0, scaled_least, new_goals * is_promised)
            most = np.where(goals > 0, scaled_most, new_goals)
            goals = new_goals
        booked = np.where(~is_promised & (plan.most == plan.shares), most, least)
        kind = float if book.measures else np.int64
        return cls(*(np.array(tidy(amounts), kind) for amounts in (goals, least, most, booked)))


def gauges_of(plan: Plan) -> Records:
    """Return the gauges that say how much room an impression needs in each goal.

    A budget must have room for all of an amount, and for a whole event where that may happen.

    Any other goal needs room for half, since the impression then brings it nearer.
    """
    book = plan.layout.book
    gauges = counting(len(plan.names))
    gauges["reach"] = np.where(book.is_budget, 1.0, 0.5) * book.is_measured
    gauges["least_room"] = book.is_budget & book.is_chance
    gauges["step"] = np.where(book.is_chance, 1.0, plan.usual_amounts)
    return gauges
