"""A forecast as its reader sees it: its ranges, what it left out, and its backtest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.limits import valid_seed
from cvxyield.market.forecast.backtest import SPANS, Backtest, by_average, by_level
from cvxyield.market.forecast.futures import Futures
from cvxyield.market.forecast.left_out import LeftOut
from cvxyield.market.forecast.method import AVERAGE, LEVEL
from cvxyield.market.forecast.reweighting import horizon_days
from cvxyield.market.forecast.study import LogStudy, study_of, uncertainty_of
from cvxyield.market.publisher import Publisher
from cvxyield.market.times import DAY, in_words
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.segments import combinations

if TYPE_CHECKING:
    import pandas as pd

# So many futures give a percentile to within about a twentieth of the range.
_DRAWS = 500
PERCENTILES = (10, 90)
_MOST_SEGMENTS = 100_000


@dataclass(frozen=True)
class Range:
    """`mid` is the forecast's. One future in ten is below `low`, and one is above `high`."""

    low: float
    mid: float
    high: float

    @classmethod
    def around(cls, mid: float, by_future: Floats) -> Range:
        """The range is widened if it would not hold `mid`."""
        low, high = np.percentile(by_future, PERCENTILES).tolist()
        return cls(min(low, float(mid)), float(mid), max(high, float(mid)))


@dataclass(frozen=True)
class Trial:
    """How well the totals of so many `days` were foreseen within the log, in so many `trials`.

    An error is the mean of |log(forecast / actual)| over the segments, weighted by their traffic.
    """

    days: int
    trials: int
    error: float
    average_error: float


@dataclass(frozen=True, repr=False)
class Forecast:
    """In impressions over the model's dates.

    `segments` are by their values in the columns `by`, and `days` and the `past` by date. The
    spread `is_calibrated` on the `backtest`, or is else the default.
    """

    method: str
    by: tuple[str, ...]
    total: Range
    segments: dict[tuple[str, ...], Range]
    days: dict[str, Range]
    past: dict[str, float]
    backtest: list[Trial]
    left_out: list[LeftOut]
    is_calibrated: bool

    def __repr__(self) -> str:
        return f"Forecast({self.method!r}, {self.total}, {len(self.segments):,} segments)"

    def records(self) -> list[dict[str, Any]]:
        """For each segment, its values and its `low`, `mid` and `high`."""
        return [
            dict(zip(self.by, values, strict=True)) | asdict(found)
            for values, found in self.segments.items()
        ]

    def to_frame(self) -> pd.DataFrame:
        """The `records` as a table."""
        import pandas as pd

        return pd.DataFrame(self.records())


def forecast(publisher: Publisher, by: Sequence[str] | str = (), seed: int = 0) -> Forecast:
    """The traffic that a dated publisher plans on, with its ranges.

    Parameters
    ----------
    publisher : Publisher
        With dates and a log.
    by : str or list of str
        Columns of the log, or "day", "hour" or "weekday".
    seed : int
        Of the futures that give the ranges.

    Returns
    -------
    Forecast
        Its `total` has `low`, `mid` and `high`: the 10th percentile, what the plan uses, and the
        90th. `to_frame()` has those for each segment. It also has its `method`, the `backtest`
        beside the plain average, and the days that were `left_out`.

    Raises
    ------
    InputError
        If the publisher has no dates or no log, or a column is not known.
    """
    if not publisher.horizon.is_dated or publisher.log is None or not publisher.impressions:
        raise InputError("a forecast needs a model with a `start`, an `end` and a log")
    rows = publisher.log
    columns = tuple(dict.fromkeys(map(rows.column_name, [by] if isinstance(by, str) else by)))
    check_labels(columns, ("low", "mid", "high"))
    study = study_of(rows, publisher.book)
    uncertainty = uncertainty_of(rows, publisher.impressions, publisher.book, study)
    futures = Futures(uncertainty, valid_seed(seed), range(_DRAWS))

    values, by_cell = _by_cell(rows.at_hand, columns, futures)
    expected = uncertainty.expected
    by_segment = np.empty((_DRAWS, len(values)))
    by_day = np.empty((_DRAWS, expected.shape[1]))
    for place in range(_DRAWS):
        factors = futures.factors(place)
        by_segment[place] = by_cell @ factors.ravel()
        by_day[place] = (expected * factors).sum(axis=0)

    segments = zip(values, map(Range.around, by_cell.sum(axis=1), by_segment.T), strict=True)
    dates = [in_words(day * DAY) for day in horizon_days(publisher.horizon).tolist()]
    return Forecast(
        method=LEVEL if study and study.follows_level else AVERAGE,
        by=columns,
        total=Range.around(publisher.impressions, by_day.sum(axis=1)),
        segments=dict(sorted(segments, key=lambda pair: pair[0])),
        days=dict(zip(dates, map(Range.around, expected.sum(axis=0), by_day.T), strict=True)),
        past=_past(study) if study else {},
        backtest=_trials(study) if study else [],
        left_out=study.left_out if study else [],
        is_calibrated=futures.is_calibrated,
    )


def check_labels(columns: Sequence[str], figures: Sequence[str]) -> None:
    """A table has its columns of labels beside its figures, so they need other names."""
    if clashes := [name for name in columns if name in figures]:
        raise InputError(
            f"the column {clashes[0]!r} has the name of a figure; rename it in the log"
        )


def _by_cell(
    rows: Scenarios, columns: Sequence[str], futures: Futures
) -> tuple[list[tuple[str, ...]], Any]:
    """The columns' combinations of values, and the forecast's impressions by those and cell."""
    codes, values = combinations([rows.labels(name) for name in columns], len(rows))
    if len(values) > _MOST_SEGMENTS:
        raise InputError(
            f"these columns make {len(values):,} segments, above the limit of {_MOST_SEGMENTS:,}; "
            "choose columns with fewer values"
        )
    uncertainty = futures.uncertainty
    places = codes, uncertainty.cells_of(rows)
    shape = len(values), uncertainty.expected.size
    return values, sp.csr_array((uncertainty.impressions * rows.weights, places), shape)


def _past(study: LogStudy) -> dict[str, float]:
    """The log's impressions on each day that it covers."""
    log = study.log
    coverage = study.coverage
    days, is_covered = coverage.days_of(log)
    counts = np.bincount(days, log.weights * is_covered) * log.impressions
    return {
        in_words((coverage.first_day + day) * DAY): count
        for day, count in enumerate(counts.tolist())
        if count
    }


def _trials(study: LogStudy) -> list[Trial]:
    if study.backtest is None:
        return []
    if study.follows_level:
        level = study.backtest
        average = Backtest.of(study.prediction, by_average)
    else:
        level = Backtest.of(study.prediction, by_level)
        average = study.backtest
    segments = slice(len(study.history.segments))
    trials = []
    for span, days in enumerate(SPANS.tolist()):
        came = level.came[segments, :, span]
        if days > 3 and np.nansum(came):
            errors = (np.abs(each.errors[segments, :, span]) for each in (level, average))
            means = (float(np.nansum(each * came) / np.nansum(came)) for each in errors)
            trials.append(Trial(days, int((~np.isnan(came[0])).sum()), *means))
    return trials
