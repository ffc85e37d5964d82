"""The ids of a list's lines, by which a policy knows a line again whatever it is called."""

from __future__ import annotations

import warnings
from collections import Counter

from cvxyield.errors import InputError, listed
from cvxyield.io import contract_roles as roles
from cvxyield.io.tabular.headers import whole_id
from cvxyield.io.tabular.roles import check_ids, take
from cvxyield.io.tabular.table import Table
from cvxyield.market.sales.contracts import name_with_id


def line_ids(table: Table, names: list[str]) -> list[str | None]:
    """Return each line's id. A line has none if its cell is empty, or another line has that id.

    A column that cannot be read is an error only where two lines of one name need it.
    """
    without_ids: list[str | None] = [None] * len(names)
    try:
        column = take(table, roles.ID)
        if column is None:
            return without_ids
        check_ids(table, column)
    except InputError as error:
        if len(set(names)) < len(names):
            raise
        warnings.warn(f"{error}. The lines are known by their names alone", stacklevel=2)
        return without_ids
    ids = [whole_id(text.strip()) for text in table.texts(column)]
    uses = Counter(filter(None, ids))
    if shared := [repr(text) for text, count in uses.items() if count > 1]:
        table.warn(
            f"several lines have the id {listed(shared)} in {table.title(column)}, "
            "so those are known by their names alone"
        )
    return [text if uses[text] == 1 else None for text in ids]


def told_apart(table: Table, names: list[str], ids: list[str | None]) -> list[str]:
    """Return the names, with the id added to each line that shares its name and has an id."""
    uses = Counter(names)
    renamed = {
        row: name_with_id(name, line_id)
        for row, (name, line_id) in enumerate(zip(names, ids, strict=True))
        if uses[name] > 1 and line_id
    }
    if renamed:
        repeated = dict.fromkeys(repr(names[row]) for row in renamed)
        example = next(iter(renamed.values()))
        table.warn(
            f"several lines are named {listed(list(repeated))}, "
            f"so each has its id, as in {example!r}"
        )
    return [renamed.get(row, name) for row, name in enumerate(names)]
