"""Traffic reports that have a row for each week or month, spread over the days of those."""

from __future__ import annotations

import calendar
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from cvxyield.arrays import Floats, Ints, spans
from cvxyield.io.tabular.cells import TEXT, Cells
from cvxyield.io.tabular.headers import role_key
from cvxyield.io.tabular.options import stating
from cvxyield.io.tabular.table import Table
from cvxyield.market.times import DAY, WEEK, as_datetime, in_words
from cvxyield.market.traffic.coverage import UNFINISHED
from cvxyield.market.traffic.scenarios import Scenarios

_DAY_AND_YEAR = r"\S*\d+[./-]\d+[./-]\d+|\w+\.? \d\d?, \d{4}"
# How a period is written, how its first day is, and what kind it is.
_SPELLINGS = (
    (r"(\d{4})[-/](\d\d?)", r"\1-\2-01", "month"),
    (r"(20\d\d)(0[1-9]|1[0-2])", r"\1-\2-01", "month"),
    (r"(\d\d?)[-/.](\d{4})", r"\2-\1-01", "month"),
    (r"([^\W\d]+)\.?[ ,-]+(\d{4})", r"1 \1 \2", "month"),
    (r"(\d{4})[- ]?W(\d\d)", r"\1-W\2-1", "week"),
    (rf"(?:week of )({_DAY_AND_YEAR})", r"\1", "week"),
    (rf"({_DAY_AND_YEAR}) (?:[-\u2013]|to) (?:{_DAY_AND_YEAR})", r"\1", "week or month"),
)
# Without a word of it, so many evenly spaced dates show that rows are periods.
_FEWEST_DATES = 3


def with_first_days(table: Table, column: int) -> None:
    """Write each period, such as 2026-03 or March 2026, as its first day."""
    cells = table.cells[column]
    if not len(cells) or not (cells.is_text or pa.types.is_integer(cells.values.type)):
        return
    for pattern, first_day, kind in _SPELLINGS:
        spelling = re.compile(pattern, re.IGNORECASE)
        if not spelling.fullmatch(cells.text(0)):
            continue
        codes, texts = cells.coded()
        days = [
            spelling.sub(first_day, text) if spelling.fullmatch(text) else text for text in texts
        ]
        table.cells[column] = Cells(cells.rows, pa.array(days, TEXT).take(codes))
        table.reading.period = kind
        return


def by_day(rows: Scenarios, table: Table) -> Scenarios:
    """Turn each row of a week or a month into a row for each of its days."""
    if rows.times is None or (rows.times % DAY).any():
        return rows
    dates, codes = np.unique(rows.times, return_inverse=True)
    header = role_key(table.title(table.reading.taken["time"]).strip("'"))
    kind = _kind(table, header, dates, has_counts=rows.volume is not None)
    if kind == "day":
        return rows
    lengths = _lengths(kind, dates)
    is_last_day = "ending" in header or (kind == "month" and all(map(_ends_month, dates)))
    firsts = dates - is_last_day * (lengths - 1) * DAY

    daily = np.bincount(codes, rows.weights) / lengths
    is_kept = np.ones(len(dates), bool)
    edges = (0, -1) if len(dates) >= _FEWEST_DATES and rows.gaps != "keep" else ()
    for edge in edges:
        if daily[edge] < UNFINISHED * daily[1:-1].min():
            is_kept[edge] = False
            table.warn(
                f"the {kind} from {in_words(firsts[edge])} looks unfinished, and was left out; "
                f"to count it, {stating('gaps', 'keep')}"
            )

    copies = (lengths * is_kept)[codes]
    owners = np.repeat(np.arange(len(rows)), copies)
    weights = rows.weights[owners] / copies[owners]
    days = spans(np.zeros(len(rows), np.int64), copies)
    return replace(
        rows.take(owners, weights / weights.sum()),
        times=firsts[codes[owners]] + days * DAY,
        volume=rows.impressions * weights.sum(),
    )


def _kind(table: Table, header: str, dates: Floats, *, has_counts: bool) -> str:
    """Return the period of a row: "day", "week" or "month".

    It comes from the option, the cells' spelling or the header, or else from the dates' steps.
    """
    if table.format.period:
        return table.format.period
    steps = np.diff(dates)
    are_months = all(as_datetime(date).day == 1 for date in dates) or all(map(_ends_month, dates))
    said = table.reading.period or header
    if "week" in said and not ("month" in said and are_months):
        return "week"
    if "month" in said:
        return "month"
    are_weeks = len(dates) >= _FEWEST_DATES and not (steps % WEEK).any() and steps.min() == WEEK
    if not has_counts or len(dates) < 2 or not (are_weeks or are_months):
        return "day"
    kind = "week" if are_weeks else "month"
    table.warn(
        f"its dates are a {kind} apart, so each row was spread over its {kind}; "
        f"if a row is one day, {stating('period', 'day')}"
    )
    return kind


def _lengths(kind: str, dates: Floats) -> Ints:
    """Return each period's length in days. A report's first week may begin late, and be short."""
    if kind == "week":
        return (np.r_[np.diff(dates), WEEK].clip(max=WEEK) // DAY).astype(np.int64)
    days = map(as_datetime, dates)
    return np.array([calendar.monthrange(day.year, day.month)[1] for day in days])


def _ends_month(date: float) -> bool:
    return as_datetime(date + DAY).day == 1
