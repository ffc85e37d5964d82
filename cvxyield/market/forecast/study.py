"""What a log says about a model's dates: what it covers, its levels, and its backtest."""

from __future__ import annotations

import warnings
from functools import cached_property

import numpy as np

from cvxyield.errors import collected_warnings, listed
from cvxyield.market.forecast.backtest import Backtest, by_average, by_level
from cvxyield.market.forecast.errors import DATED, UNDATED, ErrorModel
from cvxyield.market.forecast.futures import Uncertainty
from cvxyield.market.forecast.history import DailyCounts, Family, segments_of
from cvxyield.market.forecast.left_out import LeftOut, days_left_out
from cvxyield.market.forecast.method import FEWEST_DAYS, LEVEL, Method
from cvxyield.market.forecast.prediction import Prediction
from cvxyield.market.forecast.reweighting import Reweighting, horizon_days
from cvxyield.market.forecast.spread import Spread
from cvxyield.market.sales.book import Book
from cvxyield.market.traffic.coverage import Coverage
from cvxyield.market.traffic.scenarios import Scenarios

# How the warning begins that lists the days.
LEFT_OUT = "the forecast does not go by"
DEFAULT_SPREAD = (
    "so ranges and chances rest on a default spread, in which a segment's week is within about "
    "a quarter of its forecast in eight futures of ten"
)
# `replan` gives this chance to the default hypotheses, since what comes may be unlike the log.
_OF_DEFAULT = 0.3


class LogStudy:
    """Each part is worked out when it is first asked for. Making one warns of the log's gaps."""

    def __init__(self, log: Scenarios, book: Book, method: Method) -> None:
        self.log = book.timed(log)
        self.book = book
        self.method = method
        self.coverage = Coverage.of(self.log, book.horizon, book.zone, method.follows_level)

    @property
    def is_long_enough(self) -> bool:
        """For a level and a backtest. A log that begins after the model's start has no past."""
        coverage = self.coverage
        is_past = coverage.first_day <= horizon_days(self.book.horizon)[0]
        return coverage.logged_days >= FEWEST_DAYS and is_past and not coverage.is_whole

    @property
    def follows_level(self) -> bool:
        return self.is_long_enough and self.method.follows_level(self.coverage.logged_days)

    @cached_property
    def history(self) -> DailyCounts:
        return DailyCounts.of(self.log, self.coverage, self.book, self.method)

    @cached_property
    def prediction(self) -> Prediction:
        return Prediction(self.history)

    @cached_property
    def left_out(self) -> list[LeftOut]:
        return days_left_out(self.prediction) if self.follows_level else []

    @cached_property
    def backtest(self) -> Backtest | None:
        """Of the method that the forecast uses."""
        if not self.is_long_enough:
            return None
        return Backtest.of(self.prediction, by_level if self.follows_level else by_average)

    @cached_property
    def spread(self) -> Spread | None:
        return Spread.of(self.history, self.backtest) if self.backtest else None

    def reweighting(self) -> Reweighting:
        """It warns of what is left out."""
        if self.coverage.is_whole:
            return Reweighting(self.method, self.coverage)
        if self.method.events:
            rules = self.method.event_book.rules
            rules.check_columns(self.log)
            rules.warn_of_doubts(self.log)
        if not self.follows_level:
            self._warn_of_unused_settings()
            return Reweighting(self.method, self.coverage)
        if unforeseen := [str(each) for each in self.left_out if each.reason != "event"]:
            warnings.warn(
                f"{LEFT_OUT} {listed(unforeseen, 3)}; `cvxyield forecast` lists what it left out",
                stacklevel=2,
            )
        horizon = self.book.horizon
        return Reweighting.following(self.prediction, self.log, self.coverage, self.method, horizon)

    def _warn_of_unused_settings(self) -> None:
        method = self.method
        if method.name == LEVEL:
            warnings.warn(
                f"the level needs {FEWEST_DAYS} days of log before the model's dates, "
                "so the forecast is the average of the log",
                stacklevel=2,
            )
        elif method.holidays:
            warnings.warn(
                f"the forecast is the average of the log, holidays included; only the method "
                f'"{LEVEL}" leaves them out, and it needs {FEWEST_DAYS} days of log',
                stacklevel=2,
            )
        times = zip(method.events, method.event_times(), strict=True)
        if any(not event.factor and start < self.book.horizon.start for event, (start, _) in times):
            warnings.warn(
                "a past event with the factor 0 cannot be taken out of an average; "
                'if the log has no rows then, state gaps = "fill" for it',
                stacklevel=2,
            )


def study_of(forecast: Scenarios, book: Book) -> LogStudy | None:
    """That of the log which a forecast was made from, if it has one."""
    if forecast.source is None or not book.horizon.is_dated:
        return None
    # The forecast itself has said all this.
    with collected_warnings():
        return LogStudy(forecast.source, book, forecast.source.forecast_by or Method())


def uncertainty_of(
    forecast: Scenarios, impressions: float, book: Book, study: LogStudy | None
) -> Uncertainty:
    """A dated one warns if its spread is the default."""
    horizon = book.horizon
    has_come = np.zeros(len(horizon_days(horizon)) or 1, bool)
    if study and study.coverage.is_inside and not study.coverage.is_whole:
        has_come = study.coverage.day_parts(np.ones(len(study.coverage.covered))) > 0.99
    if study and study.spread:
        segments = study.history.segments
        return Uncertainty(forecast, impressions, book, segments, study.spread, has_come)
    if horizon.is_dated:
        warnings.warn(
            f"the forecast lacks {FEWEST_DAYS} days of past log to be tried on, {DEFAULT_SPREAD}",
            stacklevel=2,
        )
    segments = segments_of(study.log if study else forecast, list(book.rules.columns))
    spread = Spread.default(Family.of(segments), DATED if horizon.is_dated else UNDATED)
    return Uncertainty(forecast, impressions, book, segments, spread, has_come)


def error_model_of(forecast: Scenarios, book: Book) -> ErrorModel:
    """What `replan` believes of the forecast's errors before it has seen any."""
    if not book.horizon.is_dated:
        return UNDATED
    study = study_of(forecast, book)
    if study is None or study.spread is None:
        return DATED
    return study.spread.errors.mixed_with(DATED, _OF_DEFAULT)
