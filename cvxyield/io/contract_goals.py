"""What a list says of each line's goal: whether the line owes anything, how much, and of what."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.arrays import Bools
from cvxyield.errors import listed
from cvxyield.io.contract_roles import COST_TYPE, GOAL_TYPE, RESERVATION, STATUS, TYPE, UNIT
from cvxyield.io.tabular.numbers import dense, not_numbers
from cvxyield.io.tabular.options import mapping
from cvxyield.io.tabular.roles import Role, candidates, take
from cvxyield.io.tabular.table import Table
from cvxyield.market.sales import line_types

_NO_GOAL = r"^(unlimited|no (goal|limit)|∞)$"
_ABOVE_ALL = "is above 100%; give the part of the traffic that fits it"
Words = list[str | None]


def line_words(
    table: Table, names: list[str], count: int | None, percent: int | None
) -> dict[str, Words]:
    """Return each line's `type`, `status` and `unit`.

    A line that is guaranteed, live and in impressions needs none of them.
    """
    types = _known(table, (TYPE, GOAL_TYPE), names, line_types.is_known_type, "a guaranteed line")
    statuses = _known(table, (STATUS,), names, line_types.is_known_status, "live")
    if (column := take(table, RESERVATION)) is not None:
        for row, reservation in enumerate(table.texts(column)):
            if reservation.casefold() == "reserved" and line_types.is_waiting(statuses[row]):
                statuses[row] = None
    if percent is not None:
        _give_percents(table, types, count, percent)
    units: Words = [None] * len(table)
    if count is not None:
        for row in table.cells[count].rows[table.cells[count].matching(_NO_GOAL)]:
            if not line_types.why_idle(types[row], None, None):
                types[row] = "unlimited"
        units = _units(table, names, types, table.filled(count))
    _warn_of_daily_goals(table, names, types)
    return {"type": types, "status": statuses, "unit": units}


def _known(
    table: Table, roles: tuple[Role, ...], names: list[str], is_known: Any, guess: str
) -> Words:
    """Return, for each line, the first word in these roles' columns that changes what it owes."""
    words: Words = [None] * len(table)
    for role in roles:
        for column in (at for rank in candidates(table, role) for at in rank):
            texts = table.texts(column)
            if role is GOAL_TYPE:
                texts = ["unlimited" if text.casefold() == "none" else text for text in texts]
            table.reading.taken.setdefault(role.name, column)
            table.reading.mentioned.add(column)
            odd = [
                f"{text!r} (line {name!r})"
                for name, text in zip(names, texts, strict=True)
                if not is_known(text)
            ]
            if odd:
                table.warn(
                    f"in the column {table.title(column)}, {listed(odd, 3)} is not known, "
                    f"and was read as {guess}"
                )
            for row, text in enumerate(texts):
                is_special = line_types.is_sponsorship(text) or line_types.is_extended(text)
                matters = is_special or line_types.why_idle(text, text, None)
                words[row] = words[row] or (text if matters and is_known(text) else None)
    return words


def _give_percents(table: Table, types: Words, count: int | None, percent: int) -> None:
    """Leave each line one goal: a sponsorship its percentage, and any other line its count.

    A line that has a percentage and no count is a sponsorship.
    """
    has_percent = _is_positive(table, percent)
    has_count = np.zeros(len(table), bool) if count is None else _is_positive(table, count)
    for row in np.flatnonzero(has_percent & ~has_count):
        types[row] = types[row] or "sponsorship"
    has_percent &= np.array([line_types.is_sponsorship(kind) for kind in types])
    table.clear(percent, ~has_percent)
    if count is not None:
        table.clear(count, has_percent)


def _is_positive(table: Table, column: int) -> Bools:
    """Return, by row, whether the cell has a positive goal.

    Ad servers write 0, -1, a dash or N/A for the goal that a line does not have.
    """
    cells = table.cells[column]
    if cells.is_numeric:
        return table.marked(cells.rows[np.asarray(cells.values, dtype=float) > 0])
    return table.marked(cells.rows[cells.matching(r"^[^-]*[1-9]")])


def _units(table: Table, names: list[str], types: Words, has_count: Bools) -> Words:
    if (column := take(table, UNIT, fits=lambda at: table.cells[at].is_text)) is not None:
        if not table.cells[column].is_text and len(table.cells[column]):
            raise table.error(
                table.cells[column].rows[0],
                column,
                f"is no unit, such as impressions; {mapping('unit', '')}",
            )
        units = table.texts(column)
    else:
        units = _units_by_cost(table, names, has_count)
        # A sponsorship's goal is a percentage, however it is paid for.
        units = [
            "" if line_types.is_sponsorship(kind) else unit
            for kind, unit in zip(types, units, strict=True)
        ]
    return [
        unit if is_set and not line_types.is_impressions(unit) else None
        for unit, is_set in zip(units, has_count, strict=True)
    ]


def _units_by_cost(table: Table, names: list[str], has_count: Bools) -> list[str]:
    """Return each line's unit from how the line is paid for. A flat fee buys impressions too."""
    columns = [at for rank in candidates(table, COST_TYPE) for at in rank]
    costs = table.texts(columns[0]) if columns else [""] * len(table)
    units = [line_types.unit_of_cost(cost) for cost in costs]
    unknown = [
        f"{costs[row]!r} (line {names[row]!r})"
        for row in np.flatnonzero(has_count)
        if not units[row]
    ]
    if unknown:
        table.warn(
            f"the cost type {listed(unknown, 3)} is not known, so its goal was read as "
            "impressions; if it is not, give the line a `unit`"
        )
    return ["" if unit in (None, "days") else str(unit) for unit in units]


def _warn_of_daily_goals(table: Table, names: list[str], types: Words) -> None:
    for column in (
        at for role in (TYPE, GOAL_TYPE) for rank in candidates(table, role) for at in rank
    ):
        rows = zip(names, types, table.texts(column), strict=True)
        daily = [repr(name) for name, kind, text in rows if text.lower() == "daily" and not kind]
        if daily:
            table.warn(
                f"the goal of {listed(daily)} is daily, but was booked for the whole flight; "
                "multiply it out"
            )


def without_odd_cells(table: Table, column: int, is_idle: Bools) -> None:
    """Empty the cells of idle lines that are not numbers, so that they do not stop the book."""
    table.clear(column, is_idle & table.marked(not_numbers(table, column)))


def counts_of(
    table: Table, column: int, words: dict[str, Words], is_idle: Bools
) -> list[float | None]:
    """Return each line's count, which for a sponsorship is its percentage.

    A line that owes nothing keeps only a count of impressions.
    """
    is_percent = _has_percent_sign(table, column)
    is_sponsorship = np.array(list(map(line_types.is_sponsorship, words["type"])))
    says_percent = np.array(list(map(line_types.is_percent, words["unit"])))
    # Such a unit would only leave the line out, though it is surely meant to run.
    is_live = np.array(
        [
            not line_types.why_idle(kind, status, None)
            for kind, status in zip(words["type"], words["status"], strict=True)
        ]
    )
    table.refuse(
        column,
        (is_percent | says_percent) & is_live & ~is_sponsorship,
        "is a percentage, not a count; give the line the `type` sponsorship, "
        "or the impressions that it comes to",
    )
    counts = dense(table, [column], whole=True)[0] * np.where(is_percent, 100, 1)
    counts = np.where(is_percent, counts.round(9), counts)
    table.refuse(column, is_percent & ~is_idle & (counts > 100), _ABOVE_ALL)
    is_odd = is_idle & ((is_percent & ~is_sponsorship) | (counts < 0) | (counts % 1 > 0))
    return [
        None if np.isnan(count) else count for count in np.where(is_odd, np.nan, counts).tolist()
    ]


def percents_of(table: Table, column: int, is_idle: Bools) -> list[float | None]:
    """Read a column that holds only sponsorships' percentages, with or without their sign."""
    without_odd_cells(table, column, is_idle)
    (numbers,) = dense(table, [column])
    percents = np.where(_has_percent_sign(table, column), (100 * numbers).round(9), numbers)
    table.refuse(column, percents > 100, _ABOVE_ALL)
    return [None if np.isnan(percent) else percent for percent in percents.tolist()]


def _has_percent_sign(table: Table, column: int) -> Bools:
    """Return, by row, whether the cell is a percentage, and so is read as a fraction."""
    cells = table.cells[column]
    has_sign = cells.matching("%") | ("%" in table.title(column))
    if cells.is_percent is not None:
        has_sign |= cells.is_percent
    return table.marked(cells.rows[has_sign])
