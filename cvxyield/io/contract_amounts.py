"""What a list says of goals that are not in impressions: their amounts, past and pay."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats
from cvxyield.errors import listed
from cvxyield.io import contract_roles as roles
from cvxyield.io.contract_goals import Words, without_odd_cells
from cvxyield.io.tabular.numbers import dense, not_numbers
from cvxyield.io.tabular.options import mapping
from cvxyield.io.tabular.roles import Role, take
from cvxyield.io.tabular.table import Table
from cvxyield.market.demand.money import shifted
from cvxyield.market.sales.line_types import event_unit, is_impressions, is_percent, unit_of_cost

# No rate in any currency is this high, so it is likely to be in micros.
_HIGHEST_RATE = 200_000
# Ad servers write these for a line that has had nothing yet, or whose count they do not know.
_NOT_KNOWN = "^(n/?a|-+|\u2013|\u2014)$"
Cells = list[Any]


def with_gaps(numbers: Floats) -> Cells:
    return [None if np.isnan(number) else number for number in numbers.tolist()]


def what_is_consumed(table: Table) -> Words:
    column = take(table, roles.CONSUMES)
    texts = [""] * len(table) if column is None else table.texts(column)
    return [text or None for text in texts]


def budgets(table: Table, column: int, is_idle: Bools, is_consuming: Bools) -> Cells:
    """Return the budgets of the lines that say what they consume.

    Any other line's budget is money while its goal is not, so that budget is not used.
    """
    if (table.filled(column) & ~is_consuming).any():
        table.warn(f"{table.title(column)} is used only for lines that say what they `consumes`")
    table.clear(column, ~is_consuming)
    without_odd_cells(table, column, is_idle)
    return with_gaps(dense(table, [column])[0])


def past_deliveries(
    table: Table, units: Words, is_consuming: Bools, is_idle: Bools
) -> dict[str, Cells]:
    """Return what each line has `delivered` in its own unit.

    A line in another unit than impressions also gets the impressions `served`. A column of
    deliveries whose header names impressions has impressions for every line.
    """
    events = np.array([event_unit(unit) or "" for unit in units])
    is_other = is_consuming | (events != "")
    delivered = _counts(table, roles.DELIVERED, is_idle, may_be_fraction=is_other)
    served = _counts(table, roles.SERVED, is_idle)
    column = table.reading.taken.get("delivered")
    if column is not None and "impression" in table.title(column).lower():
        served = np.where(np.isnan(served), delivered, served)
        delivered = np.where(is_other, np.nan, delivered)
    for unit, role in roles.EVENTS.items():
        if (events == unit).any():
            own = _counts(table, role, events != unit)
            delivered = np.where((events == unit) & ~np.isnan(own), own, delivered)
    served[~is_other] = np.nan
    return {"delivered": with_gaps(delivered), "served": with_gaps(served)}


def _counts(
    table: Table, role: Role, is_idle: Bools, may_be_fraction: Bools | None = None
) -> Floats:
    """Return the counts in the role's column, with NaN where the list has none."""
    if (column := take(table, role)) is None:
        return np.full(len(table), np.nan)
    without_odd_cells(table, column, is_idle)
    cells = table.cells[column]
    table.clear(column, table.marked(cells.rows[cells.matching(_NOT_KNOWN)]))
    is_whole = np.ones(len(table), bool) if may_be_fraction is None else ~may_be_fraction
    (counts,) = dense(table, [column], whole=bool(is_whole[table.cells[column].rows].any()))
    is_bad = (counts < 0) | ((counts % 1 > 0) & is_whole) | ("%" in table.title(column))
    is_bad |= table.marked(cells.rows[cells.matching("%")]) & table.filled(column)
    what = "impressions" if role in (roles.DELIVERED, roles.SERVED) else role.name
    problem = f"is not a number of {what}; correct it, or {mapping(role.name, '')}"
    table.refuse(column, is_bad, problem)
    return counts


def rates(table: Table, is_idle: Bools, units: Words) -> dict[str, Cells]:
    """Return each line's `rate` or `day_rate`. A rate of no use is left out, with a warning."""
    if (column := take(table, roles.RATE)) is None:
        return {}
    is_daily = np.zeros(len(table), bool)
    if (kind := take(table, roles.COST_TYPE)) is not None:
        paid_by = [
            unit_of_cost(text) if text else _paid_unit(unit)
            for text, unit in zip(table.texts(kind), units, strict=True)
        ]
        is_daily = np.array(
            [bool(re.search("cpd|day", text.lower())) for text in table.texts(kind)]
        )
        is_other = (np.array(paid_by) != [_paid_unit(unit) for unit in units]) & ~is_daily
        table.clear(column, is_other & is_idle)
        _drop_rates(table, column, is_other & table.filled(column), "is not for the goal's unit")
    without_odd_cells(table, column, is_idle)
    _drop_rates(table, column, table.marked(not_numbers(table, column)), "is not a number")
    (prices,) = dense(table, [column])
    _drop_rates(table, column, prices < 0, "is negative")
    prices[prices < 0] = np.nan
    if _is_micros(table.title(column), prices):
        prices = shifted(prices, 6)
        table.reading.remarks.append("rates in micros")
    elif (prices[~is_daily] > _HIGHEST_RATE).any():
        table.warn(
            f"a rate of {np.nanmax(prices):,.0f} was read as a CPM; "
            "if it is in micros, add '(micros)' to its header"
        )
    found = {"rate": with_gaps(np.where(is_daily, np.nan, prices))}
    if is_daily.any():
        found["day_rate"] = with_gaps(np.where(is_daily, prices, np.nan))
    return found


def _paid_unit(unit: str | None) -> str | None:
    """Return a goal's unit in the words of `unit_of_cost`."""
    if is_impressions(unit) or is_percent(unit):
        return "impressions"
    return event_unit(unit) or unit


def _is_micros(title: str, prices: Floats) -> bool:
    """Say whether the rates are in micros.

    Ad Manager's reports for programs give micros, and put the kind of column before its name.
    """
    is_from_program = title.lower().startswith("'dimensionattribute.")
    return "micro" in title.lower() or (
        is_from_program and not ((prices > 0) & (prices < 1000)).any()
    )


def _drop_rates(table: Table, column: int, is_bad: Bools, problem: str) -> None:
    if is_bad.any():
        lines = listed([str(line) for line in table.lines[is_bad]])
        table.warn(
            f"{table.title(column)} {problem} in {table.row_word} {lines}, "
            "so there is no rate there"
        )
        table.clear(column, is_bad)
