"""A plan's shares as whole impressions of a policy's horizon."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Ints
from cvxyield.market.sales.contracts import booked_counts
from cvxyield.pricing.plan import Plan


class Bookings(NamedTuple):
    """By contract, in impressions: what it owes, and the range that it may get.

    `booked` is what a user is told: the least, or the most for a contract that may end short.
    """

    goals: Ints
    least: Ints
    most: Ints
    booked: Ints

    @classmethod
    def of(cls, plan: Plan, impressions: int, more: Ints | None = None) -> Bookings:
        """With `more` owed than the plan knows of. A range is scaled with its contract's goal."""
        is_promised = np.isnan(plan.layout.book.shortfalls)
        has_range = plan.most > plan.least
        least = booked_counts(plan.least, impressions)
        most = np.where(has_range, np.maximum(least, np.rint(plan.most * impressions)), least)
        goals = np.where(has_range, np.rint(plan.shares * impressions), least)
        if more is not None and more.any():
            new_goals = (goals + more).clip(0)
            scaled_least = np.rint(least * new_goals / goals.clip(1))
            scaled_most = np.rint(most * new_goals / goals.clip(1))
            least = np.where(goals > 0, scaled_least, new_goals * is_promised)
            most = np.where(goals > 0, scaled_most, new_goals)
            goals = new_goals
        booked = np.where(~is_promised & (plan.most == plan.shares), most, least)
        return cls(*(counts.astype(np.int64) for counts in (goals, least, most, booked)))
