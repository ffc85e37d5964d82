"""What a user says about the forecast: its method, the holidays, and the events that are known."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, located, unknown
from cvxyield.limits import finite_number
from cvxyield.market.horizon import read_dates
from cvxyield.market.sales.book import Book, Terms
from cvxyield.market.sales.rules import parse_rule
from cvxyield.market.times import DAY, as_datetime
from cvxyield.market.traffic.scenarios import Scenarios

LEVEL, AVERAGE = METHODS = ("level", "average")
# With fewer days, a weekday's factor cannot be told from a change in the level.
FEWEST_DAYS = 21
# A larger factor is far more likely to be a count or a percentage.
_MOST_FACTOR = 1000


@dataclass(frozen=True)
class Event:
    """A stretch of time in which some traffic is known to be a multiple of the usual.

    An event to come multiplies the forecast. One in the past is taken out of the log.

    Parameters
    ----------
    start, end : date, datetime or str
        An end without a time of day includes that day.
    factor : float
        The traffic over what it would be without the event, such as 2 or 0.5.
    targeting : str, optional
        A rule for the traffic that is meant, such as ``"Ad unit under news"``. By default all.

    Raises
    ------
    InputError
        If a date is missing, the factor is out of range, or the rule cannot be parsed.

    Examples
    --------
    >>> cy.Event("2026-11-03", "2026-11-04", factor=2, targeting="section=news").factor
    2
    """

    start: Any
    end: Any
    factor: float
    targeting: str | None = None

    def __post_init__(self) -> None:
        if self.start is None or self.end is None:
            raise InputError("an event needs a `start` and an `end`")
        finite_number("an event's factor", self.factor, 0, _MOST_FACTOR)
        if not isinstance(self.targeting, str | None):
            raise InputError(f"an event's targeting must be a rule in text, not {self.targeting!r}")
        with located("an event's targeting"):
            parse_rule(self.targeting or "")


@dataclass(frozen=True)
class Method:
    """`name` is None for the level where the log is long enough, and otherwise the average.

    `zone` is the clock of the events' dates.
    """

    name: str | None = None
    holidays: str | None = None
    events: tuple[Event, ...] = ()
    zone: str | None = None

    def __post_init__(self) -> None:
        if self.name not in (None, *METHODS):
            raise InputError(unknown("forecast method", self.name, METHODS))
        if self.holidays is not None:
            _calendar(self.holidays)
        self.event_times()

    def follows_level(self, days: int) -> bool:
        """For a log with so many days of traffic."""
        return self.name != AVERAGE and days >= FEWEST_DAYS

    def holiday_names(self, days: Ints) -> dict[int, str]:
        """Of those days since 1970 that are holidays."""
        if self.holidays is None:
            return {}
        calendar = _calendar(self.holidays)
        names = {day: calendar.get(as_datetime(day * DAY).date()) for day in days.tolist()}
        return {day: name for day, name in names.items() if name}

    def event_times(self) -> list[tuple[float, float]]:
        """Each event's start and end, in seconds on the model's clock."""
        return [
            read_dates(event.start, event.end, self.zone, f"event {number}")
            for number, event in enumerate(self.events, 1)
        ]

    @property
    def event_book(self) -> Book:
        """The events' rules as those of contracts, since a book knows how to match rules."""
        numbered = enumerate(self.events, 1)
        return Book(tuple(Terms(f"event {at}", targeting=each.targeting) for at, each in numbered))

    def event_factors(self, log: Scenarios, rows: Ints, times: Floats) -> Floats:
        """For these rows of the log if they came at these times, the product of their events."""
        factors = np.ones(len(rows))
        book = self.event_book
        for place, (start, end) in enumerate(self.event_times()):
            during = np.flatnonzero((times >= start) & (times < end))
            if not len(during):
                continue
            placed = log.without_qualities().take(rows[during], factors[during])
            placed = replace(placed, times=times[during])
            classes, allowed = book.eligibility(placed, heeds_flights=False)
            factors[during[allowed[classes, place]]] *= self.events[place].factor
        return factors


def checked_events(events: Any) -> tuple[Event, ...]:
    """From events, or from tables with their keys."""
    is_many = isinstance(events, Iterable) and not isinstance(events, Mapping | str)
    return tuple(map(_as_event, events if is_many else [events]))


def _as_event(stated: Any) -> Event:
    if isinstance(stated, Event):
        return stated
    keys = [each.name for each in fields(Event)]
    if not isinstance(stated, Mapping) or not {*keys[:3]} <= stated.keys() <= {*keys}:
        raise InputError(f"events must be a list of Event(start, end, factor), not {stated!r}")
    return Event(**stated)


def _calendar(place: str) -> Mapping[dt.date, str]:
    # It takes a tenth of a second to import, and few models name holidays.
    import holidays

    country, _, region = str(place).strip().partition("-")
    try:
        return holidays.country_holidays(country.upper(), subdiv=region.upper() or None)
    except NotImplementedError:
        raise InputError(
            f"the holidays of {place!r} are not known; "
            'give a country\'s code such as "US", or one with a region such as "DE-BY"'
        ) from None
