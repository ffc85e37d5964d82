"""The columns of a contract list that cap its lines: frequency caps, daily caps and exclusions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxyield.arrays import Bools
from cvxyield.errors import InputError, listed
from cvxyield.io import contract_roles as roles
from cvxyield.io.tabular.headers import role_key
from cvxyield.io.tabular.numbers import dense, not_numbers
from cvxyield.io.tabular.roles import candidates, take
from cvxyield.io.tabular.table import Table
from cvxyield.limits import MAX_CAP
from cvxyield.market.sales.line_caps import NO_CAP, spelt_exclusion, spelt_frequency


def line_caps(table: Table, is_idle: Bools) -> dict[str, list[Any]]:
    """Return each line's caps, by argument of `Contract`. An idle line's need not be readable."""
    terms: dict[str, list[Any]] = {}
    if not _is_average(table) and (column := take(table, roles.FREQUENCY_CAP)) is not None:
        terms["frequency_cap"] = _spelt(table, column, spelt_frequency, is_idle)
    if (column := take(table, roles.EXCLUSION)) is not None:
        terms["exclusion"] = _spelt(table, column, spelt_exclusion, is_idle)
    if (column := take(table, roles.DAILY_CAP)) is not None:
        terms["daily_cap"] = _daily_caps(table, column, is_idle)
    return terms


def _is_average(table: Table) -> bool:
    """Say whether the table has no frequency caps, but at most a report's average frequency.

    A column that is only called frequency, and holds plain numbers, is such an average.
    """
    found = [at for rank in candidates(table, roles.FREQUENCY_CAP) for at in rank]
    return all(
        role_key(table.title(at).strip("'")) == "frequency" and not len(not_numbers(table, at))
        for at in found
    )


def _spelt(
    table: Table, column: int, spell: Callable[[str], str | None], is_idle: Bools
) -> list[str | None]:
    cells: list[str | None] = [None] * len(table)
    for row, text in enumerate(table.texts(column)):
        try:
            cells[row] = spell(text)
        except InputError as error:
            if not is_idle[row]:
                raise table.error(row, column, str(error)) from None
    return cells


def _daily_caps(table: Table, column: int, is_idle: Bools) -> list[int | None]:
    texts = [text.strip().lower() for text in table.texts(column)]
    says_none = np.array([text != "0" and bool(NO_CAP.fullmatch(text)) for text in texts])
    table.clear(column, says_none | (is_idle & table.marked(not_numbers(table, column))))
    (caps,) = dense(table, [column], whole=True)
    is_bad = (caps < 0) | (caps % 1 > 0) | (caps > MAX_CAP)
    is_bad |= np.array(["%" in text for text in texts])
    problem = "is not a number of impressions; correct it, or leave it empty for no cap"
    table.refuse(column, is_bad & ~is_idle, problem)
    is_zero = (caps == 0) & ~is_idle
    if is_zero.any():
        lines = listed([str(line) for line in table.lines[is_zero]])
        table.warn(
            f"{table.title(column)} is 0 in {table.row_word} {lines}, which was read as no cap; "
            "to stop a line, pause it"
        )
    return [
        int(cap) if is_cap else None for cap, is_cap in zip(caps, (caps > 0) & ~is_bad, strict=True)
    ]
