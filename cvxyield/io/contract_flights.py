"""The flights of a contract list."""

from __future__ import annotations

import datetime as dt

from cvxyield.arrays import Bools
from cvxyield.errors import InputError
from cvxyield.io.contract_roles import END, START
from cvxyield.io.tabular.roles import Role, candidates, take
from cvxyield.io.tabular.table import Table
from cvxyield.io.time_columns import flight_dates, is_clock, join_clock

_OPEN_START = "immediately|now|asap|none"
_OPEN_END = "unlimited|none|open|ongoing|no end( date)?"


def flights(table: Table, is_idle: Bools, zone: str | None) -> dict[str, list[dt.date | None]]:
    """Read the start and the end of each line.

    The dates of idle lines can show whether the day comes first, but need not be readable.
    """
    start = _side(table, START, _OPEN_START)
    end = _side(table, END, _OPEN_END)
    try:
        return flight_dates(table, start, end, zone)
    except InputError:
        if not is_idle.any():
            raise
    for column in start, end:
        if column is not None:
            table.clear(column, is_idle)
    return flight_dates(table, start, end, zone)


def _side(table: Table, role: Role, open_words: str) -> int | None:
    """Return the column of starts or of ends, joined with any time of day that stands beside it."""
    columns = [at for rank in candidates(table, role) for at in rank]
    clocks = [at for at in columns if is_clock(table.cells[at])]
    if len(clocks) == len(columns):
        clocks = []
    column = take(table, role, reserved=clocks)
    if column is None:
        return None
    cells = table.cells[column]
    table.cells[column] = cells.where(~cells.matching(f"^({open_words})$"))
    if clocks:
        join_clock(table, column, clocks[0])
        table.reading.mentioned.add(clocks[0])
    return column
