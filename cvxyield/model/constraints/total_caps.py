"""Caps without a key, for whole days or the flight. Each is a constraint on the deliveries."""

from __future__ import annotations

import warnings

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.market.sales.caps import Cap
from cvxyield.market.sales.periods import FLIGHT, Period
from cvxyield.market.times import DAY, moment
from cvxyield.model.stated import Deadline
from cvxyield.model.statement import Statement

_PHRASE = "the share of all impressions that is delivered can be"


def add_caps_on_totals(model: Statement) -> None:
    """Add a constraint for each cap on totals.

    The ledger keeps these caps by counting. As constraints they are also planned for and priced.
    """
    book = model.publisher.book
    for cap in book.caps:
        if cap.is_on_totals:
            _add(model, cap, book.members(cap))


def _add(model: Statement, cap: Cap, members: list[int]) -> None:
    assert model.publisher.impressions
    period = cap.scope.period
    name = f"cap of {cap.at_most:,} for each {period} on {', '.join(cap.contracts)}"
    had = sum(model.publisher.standings[member].had for member in members)
    if period == FLIGHT:
        left = max(cap.at_most - had, 0) / model.publisher.impressions
        model.add(model.delivery[members].sum() <= left, name, phrase=_PHRASE)
        return
    start = model.publisher.horizon.start
    if had and period.start(period.number(start)) < start // DAY * DAY:
        warnings.warn(
            f"the model starts within a period of the cap of {cap}, and the plan takes all of "
            "that period's room to be left. Policies count what they have delivered in it",
            stacklevel=4,
        )
    most = cap.at_most / model.publisher.impressions
    days = model.by("day")
    summing, ends = _periods_of_days(days.groups, period)
    delivered = summing @ days.delivery[:, members].sum(axis=1)
    deadline = Deadline(ends.clip(max=model.publisher.horizon.end))
    model.add_due(delivered <= most, name, deadline, phrase=_PHRASE)


def _periods_of_days(days: tuple[str, ...], period: Period) -> tuple[sp.csr_array, Floats]:
    """Return a matrix that sums days into periods, and when each period ends.

    The matrix is periods by days, with 1 where the day lies in the period.
    """
    mornings = np.array([moment(day, None) for day in days])
    numbers, places = np.unique(period.numbers(mornings), return_inverse=True)
    summing = sp.csr_array((np.ones(len(days)), (places, np.arange(len(days)))))
    return summing, np.array([period.end(number) for number in numbers.tolist()])
