"""Times as seconds on the publisher's own wall clock, counted from 1970.

Flights, days and day-parts all follow that clock, so a week is always seven of its days, summer
time or not. That clock must never go back, so the hour that it repeats is squeezed, the second
time, into that hour's last second.
"""

from __future__ import annotations

import datetime as dt
import warnings
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, unknown
from cvxyield.market.labels import Column, Labels
from cvxyield.market.time_spellings import EPOCH, ParsedTimes, from_numbers, from_texts

HOUR = 3600
DAY = 86_400
WEEK = 604_800
# The columns that a time gives. Monday is weekday 0.
TIME_PARTS = ("day", "hour", "weekday")
_FIRST_WEEKDAY = EPOCH.weekday()
# Every offset, and every change of one, falls on a quarter of an hour.
_QUARTER = 900


@cache
def time_zone(name: str | None) -> dt.tzinfo:
    try:
        return dt.UTC if name is None else ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(unknown("time zone", name, sorted(available_timezones()))) from None


def on_wall_clock(spelt: ParsedTimes, zone: str | None) -> Floats:
    if not spelt.is_utc.any():
        return spelt.seconds
    if zone is None:
        warnings.warn(
            "times with an offset, or epoch numbers, were put on UTC's clock, "
            "since the model has no time zone; "
            'state one, as in timezone = "Europe/Paris" or "UTC"',
            stacklevel=2,
        )
        return spelt.seconds
    quarters, codes = np.unique(spelt.seconds // _QUARTER, return_inverse=True)
    starts = _QUARTER * quarters
    shown, rates = np.array([_wall_clock(start, zone) for start in starts.tolist()]).T
    is_squeezed = (rates < 1)[codes]
    within = spelt.seconds - starts[codes]
    walls = np.where(
        is_squeezed, shown[codes] + rates[codes] * within, spelt.seconds + (shown - starts)[codes]
    )
    return np.where(spelt.is_utc, walls, spelt.seconds)


def _wall_clock(instant: float, zone: str | None) -> tuple[float, float]:
    """Return the wall clock's time at an instant, and how fast the clock runs then."""
    local = dt.datetime.fromtimestamp(instant, time_zone(zone))
    shown = (local.replace(tzinfo=None) - EPOCH).total_seconds()
    if not local.fold:
        return shown, 1.0
    repeated = instant - local.replace(fold=0).timestamp()
    change = instant // _QUARTER * _QUARTER
    while dt.datetime.fromtimestamp(change - _QUARTER, time_zone(zone)).fold:
        change -= _QUARTER
    end = shown - (instant - change) + repeated
    return end - 1 + (instant - change) / repeated, 1 / repeated


def moment(value: Any, zone: str | None, *, is_end: bool = False) -> float:
    """Read one time from text, a number, or a date or time of Python, numpy or pandas.

    An end that is a plain date, or at 23:59, includes that whole day.
    """
    if isinstance(value, np.datetime64) and np.datetime_data(value.dtype)[0] != "ns":
        value = value.item()
    if isinstance(value, str) and value[4:5] == "-" and len(value) >= 10:
        with suppress(ValueError):
            if len(value) > 10:
                value = dt.datetime.fromisoformat(value)
            else:
                value = dt.date.fromisoformat(value)
    if isinstance(value, dt.date) and value == value:
        seconds = _of_python(value, zone)
        has_clock = isinstance(value, dt.datetime)
    elif isinstance(value, bool) or not isinstance(
        value, str | int | float | np.number | np.datetime64
    ):
        raise InputError(f"{value!r} is not a time; write it like 2026-03-09 or 2026-03-09 14:30")
    else:
        is_text = isinstance(value, str | np.datetime64)
        if is_text:
            spelt = from_texts([str(value)], None, time_zone(zone) if zone else None)
        else:
            spelt = from_numbers(np.array([value], dtype=float))
        seconds = float(on_wall_clock(spelt, zone)[0])
        has_clock = bool(spelt.has_clock[0])
    # Ad servers end a flight at 23:59, and mean the whole day.
    if is_end and (not has_clock or seconds % DAY >= DAY - 60):
        return (seconds // DAY + 1) * DAY
    return seconds


def _of_python(value: dt.date, zone: str | None) -> float:
    if not isinstance(value, dt.datetime):
        return float((value - EPOCH.date()).days * DAY)
    if value.tzinfo and zone is None:
        spelt = ParsedTimes(np.array([value.timestamp()]), *np.ones((2, 1), dtype=bool))
        return float(on_wall_clock(spelt, zone)[0])
    if value.tzinfo:
        return _wall_clock(value.timestamp(), zone)[0]
    return (value - EPOCH).total_seconds()


def column_times(column: Column, zone: str | None) -> Floats:
    if isinstance(column, Labels):
        spelt = from_texts(column.names, None, time_zone(zone) if zone else None)
        return on_wall_clock(spelt, zone)[column.codes]
    return on_wall_clock(from_numbers(column), zone)


def as_datetime(seconds: float) -> dt.datetime:
    return EPOCH + dt.timedelta(seconds=float(seconds))


def in_words(seconds: float, *, is_end: bool = False) -> str:
    """Write a time as ISO text that `moment` reads back. A midnight is written as a day."""
    if seconds % DAY:
        return as_datetime(seconds).isoformat(" ", "auto" if seconds % 60 else "minutes")
    return as_datetime(seconds - DAY * is_end).date().isoformat()


def time_columns(times: Floats) -> dict[str, Column]:
    days = (times // DAY).astype(np.int64)
    present = np.flatnonzero(np.bincount(days - days.min())) + days.min()
    day = Labels(
        present.searchsorted(days).astype(np.int32), tuple(in_words(day * DAY) for day in present)
    )
    return {
        "day": day,
        "hour": times % DAY // HOUR,
        "weekday": ((days + _FIRST_WEEKDAY) % 7).astype(float),
    }


def time_features(seconds: float) -> dict[str, Any]:
    """Return what `time_columns` gives, for one impression."""
    day = int(seconds // DAY)
    return {
        "day": _day_in_words(day),
        "hour": int(seconds % DAY // HOUR),
        "weekday": (day + _FIRST_WEEKDAY) % 7,
    }


@cache
def _day_in_words(day: int) -> str:
    return in_words(day * DAY)


def real_lengths(starts: Floats, length: int, zone: str | None) -> Floats:
    """Return how long each stretch of the wall clock really lasts, as a multiple of `length`.

    An hour lasts 0 or 2 hours when summer time changes.
    """
    if zone is None:
        return np.ones(len(starts))
    lengths = [_instant(start + length, zone) - _instant(start, zone) for start in starts.tolist()]
    return np.array(lengths).clip(0) / length


@lru_cache(maxsize=2**16)
def _instant(seconds: float, zone: str) -> float:
    """Return the instant of a time on the wall clock.

    A time that the clock skips counts as the moment of the change.
    """
    local = as_datetime(seconds).replace(tzinfo=time_zone(zone))
    first, second = (local.replace(fold=fold).timestamp() for fold in (0, 1))
    return first if first <= second else first - seconds % HOUR
