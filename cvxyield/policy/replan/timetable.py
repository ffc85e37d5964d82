"""When `replan` solves again: at even steps of the traffic, and ever more often before a deadline.

In impressions of the forecast, the wait for the next solve is

    clip(of_left * the impressions before the next deadline, shortest, longest)

and early on no more than there has been to learn from. The next solve is due when the clock says
that so many should have come, or when the count says that they have.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.times import DAY
from cvxyield.policy.controllers.timetable import AT_ONCE, NEVER, Due
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.pricing.plan import Plan

# Fewer impressions than this say nothing new.
_FEWEST = 12


class Course:
    """The impressions that are forecast by each time, and the deadlines on the way.

    No time passes in a counted horizon, so its one deadline and any later time are infinite.
    """

    def __init__(self, plan: Plan, impressions: int) -> None:
        self.deadlines = _deadlines(plan)
        self._times = plan.outlook.edges
        # A trickle in every period keeps the sums rising, so that each has one time.
        self._passed = max(impressions, 1) * np.r_[0, np.cumsum(plan.outlook.traffic + 1e-9)]
        self.start = self._times[0]
        self.length = self._times[-1] - self._times[0]

    def passed_by(self, time: float) -> float:
        return float(np.interp(time, self._times, self._passed))

    def time_after(self, now: float, impressions: float) -> float:
        return float(np.interp(self.passed_by(now) + impressions, self._passed, self._times))

    def next_deadline(self, now: float) -> float:
        place = int(self.deadlines.searchsorted(now, "right"))
        return float(self.deadlines[min(place, len(self.deadlines) - 1)])


@dataclass(frozen=True)
class Timetable:
    """Waits are parts of the horizon's impressions, but `longest_time` is a part of its dates."""

    of_left: float
    longest: float
    shortest: float = 0.0
    longest_time: float = 1.0
    # A wait is at most `growth` times the impressions seen, unless it is within the `first` wait or
    # `first_count` impressions.
    growth: float = 1.0
    first: float = 1.0
    first_count: int = 0
    # The count makes a solve due at this many times the impressions expected, or at this part of
    # the horizon if that is more.
    overrun: float = 1.0
    least_overrun: float = 0.0
    begins_with_a_solve: bool = False

    def first_due(self, ledger: Ledger, course: Course) -> Due:
        return AT_ONCE if self.begins_with_a_solve else self.after(ledger, course)

    def after(self, ledger: Ledger, course: Course) -> Due:
        """Return when the solve after this one is due."""
        if ledger.is_over:
            return NEVER._replace(since=min(ledger.clock.now, ledger.book.horizon.end))
        size = ledger.impressions
        now = max(ledger.clock.now, course.start)
        deadline = course.next_deadline(now)
        here = course.passed_by(now)
        left = min(course.passed_by(deadline) - here, ledger.last_count - ledger.seen)
        learnt_from = max(self.growth * ledger.seen, self.first * size, self.first_count)
        wait = min(self.of_left * left, self.longest * size, learnt_from)
        wait = max(wait, self.shortest * size, 1e-9)

        time = min(course.time_after(now, wait), now + self.longest_time * course.length)
        # What is priced for one side of a deadline should not run far into the other. Deadlines
        # that are more than the usual solves cannot each have one.
        if len(course.deadlines) * self.longest <= 1:
            time = min(time, deadline)
        expected = min(wait, course.passed_by(time) - here)
        count = int(max(self.overrun * expected, self.least_overrun * size, _FEWEST))
        return Due(ledger.seen + count, time if time > now else math.inf)


# About 40 solves. The forecast is trusted, so the first wait is a hundredth, and each next doubles.
COUNTED = Timetable(of_left=0.25, longest=0.06, first=0.01)
# With no forecast, the first rule is a guess, and each solve has half as much again to go by.
COUNTED_BLIND = replace(COUNTED, growth=0.5, first=0.0, first_count=30)
# About 80 solves in a week. Three times the forecast's traffic is no chance burst: far more has
# come, or the clock is wrong.
CALENDAR = Timetable(
    of_left=0.4,
    longest=0.025,
    shortest=0.003,
    longest_time=1 / 40,
    overrun=3.0,
    least_overrun=1 / 50,
    begins_with_a_solve=True,
)


def timetable_for(plan: Plan, *, has_forecast: bool) -> Timetable:
    if plan.layout.horizon.is_dated:
        return CALENDAR
    return COUNTED if has_forecast else COUNTED_BLIND


def _deadlines(plan: Plan) -> Floats:
    """Return the times at which the horizon or a flight ends, or a period's totals close.

    Where there are totals by period, the end of a day-part on each day is a deadline too.
    """
    layout = plan.layout
    ends = [layout.book.sides[1], np.array([layout.horizon.end])]
    ends += [period_ends for _, period_ends in layout.periods.values()]
    if layout.periods:
        edges = plan.outlook.edges
        days = edges[:-1] // DAY
        for contract in layout.book.rules.readers("hour"):
            on_air = np.flatnonzero(plan.outlook.supply[:, contract])
            is_last_of_day = np.diff(days[on_air], append=np.inf) > 0
            ends.append(edges[on_air[is_last_of_day] + 1])
    return np.unique(np.concatenate(ends))
