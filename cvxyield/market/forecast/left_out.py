"""The days of a log that a forecast does not go by, each with the traffic that explains it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxyield.market.forecast.prediction import Prediction
from cvxyield.market.times import DAY, in_words

# A day with less than this part of what was expected is an outage, and with more a dip.
_OUTAGE = 0.2
# An outlier is explained once those that were named have this part of its excess.
_EXPLAINED = 0.5


@dataclass(frozen=True)
class LeftOut:
    """From the day `start` to the day `end`, a `segment` had `impressions` and not the `expected`.

    The `reason` is "spike", "dip", "outage", "holiday" or "event". A holiday has its `name`.
    """

    start: str
    end: str
    reason: str
    segment: str
    impressions: float
    expected: float
    name: str | None = None

    def __str__(self) -> str:
        days = self.start if self.start == self.end else f"{self.start} to {self.end}"
        if self.name:
            return f"{self.name} on {days}"
        article = "an" if self.reason[0] in "aeiou" else "a"
        return f"{article} {self.reason} in {self.segment} on {days}"


def days_left_out(prediction: Prediction) -> list[LeftOut]:
    """The largest first. Days in a row with one reason and one segment are one entry."""
    history = prediction.history
    entries: list[LeftOut] = []
    yesterday: dict[tuple[int, str], int] = {}
    for day in range(len(history)):
        date = in_words((history.first_day + day) * DAY)
        today = {}
        for series, reason in _reasons(prediction, day):
            came = float(history.series[series, day] * history.unit)
            expected = float(prediction.levels.expected[series, day] * history.unit)
            name = history.holidays.get(history.first_day + day)
            place = None if name else yesterday.get((series, reason))
            if place is None:
                place = len(entries)
                segment = history.family.names[series]
                entries.append(LeftOut(date, date, reason, segment, 0.0, 0.0, name))
            entry = entries[place]
            entries[place] = replace(
                entry,
                end=date,
                impressions=entry.impressions + came,
                expected=entry.expected + expected,
            )
            today[series, reason] = place
        yesterday = today
    return sorted(entries, key=lambda entry: -abs(entry.impressions - entry.expected))


def _reasons(prediction: Prediction, day: int) -> Iterator[tuple[int, str]]:
    history = prediction.history
    family = history.family
    if not history.is_covered[day]:
        if history.is_covered[:day].any():
            yield family.all_traffic, "outage"
        return
    if history.is_holiday[day]:
        yield family.all_traffic, "holiday"
        return
    if (touched := history.had_event[:, day]).any():
        holds_all = family.members @ touched.astype(float) == touched.sum()
        sizes = np.where(holds_all, family.members.sum(axis=1), np.inf)
        yield int(sizes.argmin()), "event"
    for series in _outliers(prediction, day):
        ratio = history.series[series, day] / prediction.levels.expected[series, day]
        if ratio > 1:
            yield series, "spike"
        else:
            yield series, "outage" if ratio < _OUTAGE else "dip"


def _outliers(prediction: Prediction, day: int) -> Iterator[int]:
    """Few series that together have the day's outliers, the most surprising first.

    The surprise, excess^2 / expected, is greatest for the series that has all of an excess and
    little else.
    """
    members = prediction.history.family.members
    expected = prediction.levels.expected[:, day]
    excess = prediction.history.series[:, day] - expected
    outliers = np.flatnonzero(prediction.levels.is_outlier[:, day])
    explained = np.zeros(members.shape[1])
    for series in outliers[np.argsort(-(excess**2 / expected)[outliers], kind="stable")].tolist():
        segments = members.indices[members.indptr[series] : members.indptr[series + 1]]
        if explained[segments].sum() / excess[series] < _EXPLAINED:
            explained[segments] = excess[segments]
            yield series
