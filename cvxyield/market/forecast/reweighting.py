"""The factors that turn the average of a log's weeks into its forecast.

A copy of a row keeps its time of the week, and its weight is multiplied by

    (0 on a day left out) / (past events) * (predicted / average, by segment and day) * (events)

So nothing but weights changes, and each segment keeps its shape within the day.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, numbered_together
from cvxyield.market.forecast.history import past_event_factors
from cvxyield.market.forecast.method import Method
from cvxyield.market.forecast.prediction import Prediction
from cvxyield.market.horizon import Horizon
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import PAGE, READER
from cvxyield.market.sales.periods import ONE_DAY
from cvxyield.market.times import DAY
from cvxyield.market.traffic.coverage import Coverage
from cvxyield.market.traffic.keys import Key, Kind, linked
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.segments import TrafficSegments

# Each round brings the readers' weights nearer to the segments' totals.
_RAKING_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The factors on a log's rows, and on their copies in the horizon.

    `is_left_out` is by segment and day of the log. `ratios` are by segment and day from the
    `first_day` of the horizon. The plain average has neither, and only its events count.
    """

    method: Method
    coverage: Coverage
    segments: TrafficSegments = field(default_factory=TrafficSegments)
    is_left_out: Bools | None = None
    first_day: int = 0
    ratios: Floats | None = None

    @classmethod
    def following(
        cls,
        prediction: Prediction,
        log: Scenarios,
        coverage: Coverage,
        method: Method,
        horizon: Horizon,
    ) -> Reweighting:
        history = prediction.history
        is_left_out = _sparing_each_weekday(prediction, coverage.day_count)
        cleaned = cls(method, coverage, history.segments, is_left_out)
        by_weekday = np.sum(log.each(cleaned._by_weekday), axis=0) * log.impressions

        days = horizon_days(horizon)
        is_holiday = np.isin(days, list(method.holiday_names(days)))
        predicted = prediction.counts(days, is_holiday)[: len(history.segments)] * history.unit
        average = by_weekday[:, days % 7]
        # A thin segment lacks some weekdays, and makes up for them on the others.
        placed = predicted * (average > 0)
        placed *= (predicted.sum(axis=1) / placed.sum(axis=1).clip(1e-300))[:, None]
        ratios = np.divide(placed, average, out=np.ones_like(placed), where=average > 0)
        return cls(method, coverage, history.segments, is_left_out, int(days[0]), ratios)

    @property
    def changes_nothing(self) -> bool:
        return self.ratios is None and not self.method.events

    def of_log(self, log: Scenarios) -> tuple[Floats, Ints]:
        """By row, the factor that takes out its outliers and its events, and its segment."""
        factors = 1 / past_event_factors(log, self.method, is_by_day=self.coverage.is_by_day)
        segments = self.segments.of_rows(log)
        if self.is_left_out is not None:
            factors *= ~self.is_left_out[segments, self.coverage.days_of(log)[0]]
        return factors, segments

    def of_copies(self, log: Scenarios, rows: Ints, segments: Ints, times: Floats) -> Floats:
        """The further factor of these rows of the log, when they come at these times."""
        factors = self.method.event_factors(log, rows, times)
        if self.ratios is not None:
            factors *= self.ratios[segments, (times // DAY).astype(np.int64) - self.first_day]
        return factors

    def _by_weekday(self, log: Scenarios) -> Floats:
        """By segment and day modulo 7, the weight that the average of the cleaned log has."""
        factors, segments = self.of_log(log)
        days, _ = self.coverage.days_of(log)
        weights = log.weights * factors * self.coverage.in_average(log)
        places = 7 * segments + (self.coverage.first_day + days) % 7
        return np.bincount(places, weights, 7 * len(self.segments)).astype(float).reshape(-1, 7)


def horizon_days(horizon: Horizon) -> Ints:
    """The days since 1970 that a calendar touches."""
    return (horizon.day_edges()[:-1] // DAY).astype(np.int64)


def _sparing_each_weekday(prediction: Prediction, days: int) -> Bools:
    """The days to leave out, but for a weekday of which a segment would then have no rows."""
    counts = prediction.history.counts
    is_left_out = prediction.is_left_out.copy()
    for weekday in range(7):
        alike = np.s_[:, weekday::7]
        others = (counts[alike] * ~is_left_out[alike]).sum(axis=1, keepdims=True)
        is_left_out[alike] &= others > 0
    return np.pad(is_left_out, ((0, 0), (0, days - counts.shape[1])))


def with_whole_readers(
    rows: Scenarios, factors: Floats, segments: Ints, book: Book
) -> tuple[Floats, float]:
    """Factors near these, which are alike for all views that some cap counts together.

    A weight multiplies readers and pages. If one reader's views had different weights, the forecast
    would change how often that reader comes. So the factors are raked to the totals by segment and
    day. A reader's day and a page are kept whole even without caps, since a quote may bring one.

    It also returns how far the worst day's total stays off, as a part of a usual day.
    """
    assert rows.times is not None
    scopes = {(READER, ONE_DAY), (PAGE, ONE_DAY), *(each for each in book.scopes if each.key)}
    buckets = []
    for name, period in sorted(scopes):
        key = Key.of(rows, name)
        if key is not None and key.kind is not Kind.SEGMENT:
            codes = numbered_together(key.codes, period.numbers(rows.times))
            buckets.append(np.where(key.codes >= 0, codes, -1))
    if not buckets:
        return factors, 0.0

    parties = linked(buckets, len(rows))
    masses = np.bincount(parties, rows.weights).clip(1e-300)
    days = numbered_together((rows.times // DAY).astype(np.int64))
    cells = numbered_together(segments, days)
    wanted = np.bincount(cells, rows.weights * factors)
    even = (np.bincount(parties, rows.weights * factors) / masses)[parties]
    for _ in range(_RAKING_ROUNDS):
        ratios = wanted / np.bincount(cells, rows.weights * even).clip(1e-300)
        even *= (np.bincount(parties, rows.weights * ratios[cells].clip(max=10)) / masses)[parties]
    even *= wanted.sum() / (rows.weights @ even)

    by_day, wanted_by_day = (np.bincount(days, rows.weights * each) for each in (even, factors))
    return even, float(np.abs(by_day - wanted_by_day).max() / wanted_by_day.mean())
