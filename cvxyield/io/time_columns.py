"""Columns of times in a table: a log's arrivals, and the starts and ends of a list's flights."""

from __future__ import annotations

import datetime as dt
from collections.abc import Container, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxyield.arrays import Bools, Floats
from cvxyield.io.report_periods import with_first_days
from cvxyield.io.tabular.cells import TEXT, Cells, joined
from cvxyield.io.tabular.roles import Role, candidates, take
from cvxyield.io.tabular.table import Table
from cvxyield.market.time_spellings import ParsedTimes, TimeError, from_numbers, from_texts
from cvxyield.market.times import DAY, HOUR, as_datetime, on_wall_clock, time_zone

TIME = Role(
    "time",
    (
        "timestamp, time stamp, date time, event time, request time, ts",
        "date, day",
        "time usec2, time usec",
        "week, week start, week starting, week of, week ending, month and year, year month, month",
        "hour",
    ),
)
_DATE = Role("date", ("day",))
_HOUR = Role("hour", ("hour of day",))
_ONLY_CLOCK = r"^\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?( ?[a-z]{1,4})?$"
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def log_times(table: Table, zone: str | None, reserved: Container[int]) -> Floats | None:
    """Read each row's time from one column, or from a date beside a time of day or an hour.

    Returns None if the table has no column of times.
    """
    if (column := take(table, TIME, reserved=reserved)) is None:
        return None
    table.refuse(column, ~table.filled(column), "is empty; give each impression its time")
    if (
        is_clock(table.cells[column])
        and (date := take(table, _DATE, reserved=reserved)) is not None
    ):
        return _with_clock(table, date, column, zone)
    with_first_days(table, column)
    spelt = _spelt(table, [column], zone)
    times = on_wall_clock(spelt, zone)
    # Dates of a third zone are midnights on neither clock.
    if candidates(table, _HOUR, reserved) and (
        _are_midnights(spelt.seconds)
        or _are_midnights(times)
        or (spelt.is_utc.all() and _is_daily(spelt.seconds))
    ):
        return _with_clock(table, column, take(table, _HOUR, reserved=reserved) or 0, zone)
    return times


def _are_midnights(seconds: Floats) -> bool:
    return not (seconds % DAY).any()


def _is_daily(seconds: Floats) -> bool:
    """Say whether rows share times that are whole quarter hours, about a day or more apart."""
    distinct = np.unique(seconds) if not (seconds % (HOUR / 4)).any() else seconds
    return len(distinct) < len(seconds) and bool((np.diff(distinct) >= DAY - HOUR).all())


def is_clock(cells: Cells) -> bool:
    return bool(
        pa.types.is_time(cells.values.type)
        or (len(cells) and cells.matching(_ONLY_CLOCK)[:100].all())
    )


def join_clock(table: Table, date: int, clock: int) -> None:
    """Write each time of day after the date of its row."""
    cells = table.cells[date]
    values = cells.values
    if pa.types.is_timestamp(values.type):
        values = pc.cast(values, pa.date32(), safe=False)
    days = pc.cast(values, TEXT).to_pylist()
    times = table.texts(clock)
    texts = [f"{day} {times[row]}".strip() for day, row in zip(days, cells.rows, strict=True)]
    table.cells[date] = Cells(cells.rows, pa.array(texts, TEXT))


def _with_clock(table: Table, date: int, clock: int, zone: str | None) -> Floats:
    for column in date, clock:
        table.refuse(column, ~table.filled(column), "is empty; give each impression its time")
    codes, texts = table.cells[clock].coded()
    try:
        within = from_texts(
            [f"1970-01-01 {text}{':00' if text.isdigit() else ''}" for text in texts]
        ).seconds
    except TimeError as error:
        problem = f"{texts[error.at]!r} is not a time of day; write it like 14 or 14:30"
        raise table.error(int(np.argmax(codes == error.at)), clock, problem) from None
    table.refuse(
        clock, within[codes] >= 24 * HOUR, "is past the day's end; count hours from 0 to 23"
    )
    dates = _spelt(table, [date], zone)
    mornings = on_wall_clock(dates, zone)
    if _are_midnights(mornings):
        return mornings + within[codes]
    # The hours are on the dates' own clock, which is not the model's.
    return on_wall_clock(dates._replace(seconds=dates.seconds + within[codes]), zone)


def flight_dates(
    table: Table, start: int | None, end: int | None, zone: str | None
) -> dict[str, list[dt.date | None]]:
    """Read the start and the end of each line's flight.

    Both columns are read together, so that one date can show whether the day comes first in all.
    """
    columns = {
        side: at
        for side, at in (("start", start), ("end", end))
        if at is not None and len(table.cells[at])
    }
    if len({table.cells[at].values.type for at in columns.values()}) > 1:
        return flight_dates(table, start, None, zone) | flight_dates(table, None, end, zone)
    spelt = _spelt(table, list(columns.values()), zone) if columns else None
    first = 0
    dates = {}
    for side, at in columns.items():
        assert spelt is not None
        rows = table.cells[at].rows
        own = ParsedTimes._make(part[first : first + len(rows)] for part in spelt)
        is_date = ~own.has_clock | (_meant_as_dates(table, at, own) if side == "end" else False)
        dates[side] = list[dt.date | None]([None] * len(table))
        first += len(rows)
        for row, seconds, is_utc, is_whole_day in zip(
            rows, own.seconds, own.is_utc, is_date, strict=True
        ):
            time = as_datetime(seconds).replace(tzinfo=dt.UTC if is_utc else None)
            dates[side][row] = time.date() if is_whole_day else time
    return dates


def _meant_as_dates(table: Table, column: int, ends: ParsedTimes) -> Bools:
    """Return which ends at 0:00 stand for a whole day.

    Spreadsheets and data frames store every plain date as 0:00. Text says 0:00 only if somebody
    wrote it, or if a program wrote it in every row.
    """
    is_midnight = (
        ends.has_clock
        & ~ends.is_utc
        & (ends.seconds % DAY == 0)
        & ~table.cells[column].matching("24:00")
    )
    if not (table.separator and is_midnight.any()):
        return is_midnight
    if (is_midnight == ends.has_clock).all():
        table.warn(
            f"every {table.title(column)} is at 0:00, "
            "and was read as a day that the flight includes"
        )
        return is_midnight
    line = table.lines[table.cells[column].rows[is_midnight.argmax()]]
    table.warn(
        f"an end at 0:00, as in line {line}, leaves its day out; "
        "to include the day, write the date alone"
    )
    return np.zeros(len(is_midnight), dtype=bool)


def _spelt(table: Table, columns: Sequence[int], zone: str | None) -> ParsedTimes:
    if len(columns) == 1:
        cells = table.cells[columns[0]]
    else:
        cells = joined([table.cells[at] for at in columns])
    values = cells.values
    kind = cells.values.type
    if pa.types.is_timestamp(kind):
        seconds = np.asarray(values.view(pa.int64())) / _PER_SECOND[kind.unit]
        return ParsedTimes(
            seconds, np.full(len(cells), kind.tz is not None), np.ones(len(cells), dtype=bool)
        )
    try:
        if cells.is_numeric:
            return from_numbers(np.asarray(values, dtype=float))
        return from_texts(
            pc.cast(values, TEXT), table.format.dates, time_zone(zone) if zone else None
        )
    except pa.ArrowException:
        raise table.error(
            cells.rows[0], columns[0], f"holds {kind}, not times; choose another column"
        ) from None
    except TimeError as error:
        column = columns[-1] if error.at >= len(table.cells[columns[0]]) else columns[0]
        raise table.error(cells.rows[error.at], column, str(error)) from None
