"""When to solve again: at even steps of the traffic, and ever more often before a deadline."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.times import DAY
from cvxyield.pricing.plan import Plan

# As parts of the horizon: the first wait, which doubles up to the longest; and for a dated one the
# longest and the shortest in traffic, and the longest in time.
_FIRST, _LONGEST = 0.01, 0.06
_LONGEST_DATED, _SHORTEST_DATED, _LONGEST_TIME = 0.025, 0.003, 1 / 40
# No wait takes more than this part of what is left before a deadline.
_OF_LEFT, _OF_LEFT_DATED = 0.25, 0.4
# Fewer impressions than this say nothing new.
_FEWEST = 12
# Traffic of this many times the forecast, and this part of the horizon, is no chance burst.
_OVERRUN, _LEAST_OVERRUN = 3, 1 / 50


def undated_wait(seen: int, left: int, horizon: int, *, has_forecast: bool) -> int:
    """In impressions."""
    learning = max(seen, _FIRST * horizon) if has_forecast else seen / 2
    return max(
        int(min(learning, _LONGEST * horizon, _OF_LEFT * left)),
        _FEWEST if left < 2000 or has_forecast else 30,
    )


def overrun_wait(expected: float, horizon: int) -> int:
    """The impressions after which a dated solve is due early: far more came than forecast, or the
    clock is wrong.
    """
    return int(max(_OVERRUN * expected, _LEAST_OVERRUN * horizon, _FEWEST))


def deadlines(plan: Plan) -> Floats:
    """In slots: where a flight ends; and if days have totals of their own, where a day or a
    day-part does.
    """
    book, outlook = plan.layout.book, plan.outlook
    assert book is not None and book.horizon is not None and outlook is not None
    ends = [terms.end for terms in book.terms] + [book.horizon[1]]
    if any(grouping.column == "day" for grouping in plan.layout.groupings):
        ends += np.arange(book.horizon[0] // DAY * DAY + DAY, book.horizon[1], DAY).tolist()
        is_on = outlook.supply[:, [contract for contract, _ in book.conditions.get("hour", ())]] > 0
        days = (outlook.start + outlook.step * np.arange(len(outlook))) // DAY
        for slots in map(np.flatnonzero, is_on.T):
            ends += (
                outlook.start + outlook.step * (slots[np.diff(days[slots], append=np.inf) > 0] + 1)
            ).tolist()
    return (np.unique(ends) - outlook.start) / outlook.step


def dated_wait(now: float, traffic: Floats, ends: Floats) -> tuple[float, float]:
    """The place in slots of the next solve, and the forecast's impressions until then."""
    places, total = np.arange(len(traffic) + 1), traffic.sum()
    passed = np.r_[0, np.cumsum(traffic + 1e-9 * total)]
    end = ends[min(int(ends.searchsorted(now, "right")), len(ends) - 1)]
    here, there = np.interp([now, end], places, passed)
    wait = np.clip(_OF_LEFT_DATED * (there - here), _SHORTEST_DATED * total, _LONGEST_DATED * total)
    due = min(float(np.interp(here + wait, passed, places)), now + _LONGEST_TIME * len(traffic))
    # What is priced for one side of a deadline should not run far into the other.
    due = min(due, end) if end > now and len(ends) <= 1 / _LONGEST_DATED else due
    return due, float(np.interp(due, places, passed) - here)
