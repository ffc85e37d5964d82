"""What the report shows of time: traffic by day, and each contract's flight and delivery."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from cvxyield.arrays import Floats
from cvxyield.evaluate.counts import even_goals
from cvxyield.evaluate.simulation import Simulation
from cvxyield.market.times import DAY, as_datetime, in_words
from cvxyield.pricing.plan import Plan
from cvxyield.studies.extensions import SHORT

_POINTS = 25


@dataclass(frozen=True)
class Day:
    """`booked` spreads each booking evenly over its flight. Both are shares of all impressions."""

    label: str
    forecast: float
    booked: float


@dataclass(frozen=True)
class Track:
    """A contract over the horizon, which runs from 0 to 1.

    Points are a place and a part of the booking.
    """

    name: str
    dates: list[str]
    flight: Floats
    points: Floats
    goal: Floats
    off_pace: float

    @property
    def delivered(self) -> float:
        return float(self.points[-1, 1])

    @property
    def is_short(self) -> bool:
        return self.delivered < 1 - SHORT


def round_ticks(most: float) -> list[int]:
    """Whole numbers from 0 to at least `most`, in steps of 1, 2 or 5 times a power of ten."""
    return [
        round(tick)
        for tick in MaxNLocator(5, steps=[1, 2, 5, 10], integer=True).tick_values(0, max(most, 1))
    ]


def _impressions_owed(plan: Plan) -> Floats:
    """A goal in another unit counts with the impressions that the plan gives it."""
    return np.where(plan.layout.book.is_measured, plan.totals.delivery, plan.shares)


def days(plan: Plan) -> list[Day]:
    if not plan.layout.horizon.is_dated:
        return []
    edges = plan.layout.horizon.day_edges()
    outlook = plan.outlook
    passed = np.interp(edges, outlook.edges, np.r_[0, outlook.traffic.cumsum()])
    due = np.r_[0, even_goals(plan) @ _impressions_owed(plan)]
    labels = (f"{as_datetime(edge):%a} {in_words(edge // DAY * DAY)}" for edge in edges[:-1])
    return list(map(Day, labels, np.diff(passed).tolist(), np.diff(due).tolist()))


def _dates(plan: Plan, contract: int) -> list[str]:
    """Those of the whole flight. A side that it does not have is the model's."""
    terms = plan.layout.book.terms[contract]
    start = terms.start
    end = terms.end
    if plan.standings:
        start = plan.standings[contract].start or start
        end = plan.standings[contract].end or end
    return [in_words(start), in_words(end, is_end=True)]


def tracks(plan: Plan, run: Simulation) -> list[Track]:
    """By day over all runs if the plan is dated, and otherwise through the first run."""
    edges = plan.layout.horizon.day_edges()
    size = len(plan.names)
    book = plan.layout.book
    places = np.linspace(0, 1, _POINTS + 1)
    counts = run.timeline[:: (len(run.timeline) - 1) // _POINTS]
    goals = np.outer(places, np.ones(size))
    flights = np.tile([0.0, 1.0], (size, 1))
    dates = [list[str]()] * size
    if book.horizon.is_dated:
        places, flights = (
            (times - edges[0]) / np.ptp(edges) for times in (edges, np.transpose(book.sides))
        )
        counts, goals = (
            np.vstack([np.zeros(size), each])
            for each in (run.by_day.mean(axis=0).cumsum(axis=0), even_goals(plan))
        )
        dates = [_dates(plan, at) for at in range(size)]
    parts = counts / np.where(run.booked > 0, run.booked, 1)
    off_pace = run.pacing.mean(axis=0)
    return [
        Track(
            name,
            dates[at],
            flights[at],
            np.c_[places, parts[:, at]],
            np.c_[places, goals[:, at]],
            off_pace[at],
        )
        for at, name in enumerate(plan.names)
        if run.booked[at]
    ]
