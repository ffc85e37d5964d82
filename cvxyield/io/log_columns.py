"""What a log says besides its qualities by contract: weights, a common quality and features."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import listed
from cvxyield.io.tabular.extras import extra_columns
from cvxyield.io.tabular.headers import header_key, role_key
from cvxyield.io.tabular.numbers import dense
from cvxyield.io.tabular.options import mapping
from cvxyield.io.tabular.roles import Role, take, warn_of_unused
from cvxyield.io.tabular.table import Table
from cvxyield.market.labels import Column, Labels

WEIGHT = Role(
    "weight",
    (
        "weights, sample weight",
        "impressions, imps, impression count, total impressions, ad server impressions, "
        "total line item level impressions, total inventory level impressions, ad impressions, "
        "served impressions",
        "requests, ad requests, total ad requests, total code served count, code served count, "
        "available impressions",
    ),
    is_amount=True,
)
UNFILLED = Role(
    "unfilled",
    (
        "unfilled impressions, total unfilled impressions, "
        "total inventory level unfilled impressions, unfilled requests, unfilled ad requests",
    ),
)
# A count under such a header has the unfilled requests in it already.
_HAS_UNFILLED = re.compile("request|available|weight")
# These often count a row's impressions, and as often describe its user.
_PERHAPS_WEIGHT = Role("count", ("n, views, page views, volume, freq, frequency, traffic",))
_COUNTS = re.compile(
    r"(impressions|imps|requests|opportunities|auctions|avails)(count|served|total)?$"
)


def weights_of(
    table: Table, used: Collection[int], owners: Ints | None
) -> tuple[Floats | None, Collection[int]]:
    """Return each impression's weight or None, and the columns that then cannot be features."""
    if (column := take(table, WEIGHT, reserved=used)) is None:
        if "weight" not in table.format.columns:
            headers = enumerate(table.header or [])
            counts = [
                name
                for at, name in headers
                if _COUNTS.search(role_key(name)) and at not in used and "," not in name
            ]
            perhaps = replace(_PERHAPS_WEIGHT, aliases=(*_PERHAPS_WEIGHT.aliases, *counts))
            warn_of_unused(
                table, {perhaps: f"if it counts a row's impressions, {mapping('weight')}"}, used
            )
        return None, used
    is_stated = (
        "weight" in table.format.columns or header_key(table.title(column).strip("'")) == "weight"
    )
    (weights,) = dense(
        table,
        [column],
        required=True,
        whole=not is_stated and "weight" not in table.title(column).lower(),
    )
    table.refuse(column, weights < 0, "is negative; a weight must be at least 0")
    title = table.title(column)
    is_whole = _HAS_UNFILLED.search(title.lower()) and "unfilled" not in table.format.columns
    if not is_whole and (unfilled := take(table, UNFILLED, reserved=used)) is not None:
        (more,) = dense(table, [unfilled], whole=True)
        table.refuse(unfilled, more < 0, "is negative; a count must be at least 0")
        weights = weights + np.nan_to_num(more)
        title += f" plus {table.title(unfilled)}"
        used = [*used, unfilled]
    if owners is not None:
        by_impression = weights[first_rows(owners)]
        table.refuse(
            column,
            weights != by_impression[owners],
            "differs between the rows of one impression; give one",
        )
        weights = by_impression
    if not is_stated and np.ptp(weights) > 0:
        table.warn(f"each row was weighted by {title}; for equal weights, {mapping('weight', '')}")
    return weights, [*used, column] if is_stated else list(used)


def common_quality(table: Table, used: Collection[int], alike: Role) -> int | None:
    """Return the column of qualities for the contracts that have no column of their own.

    A column that is only `alike`, such as a click rate, must be asked for.
    """
    if "quality" in table.reading.taken:
        return None
    column = take(table, Role("quality"), reserved=used)
    if column is None and "quality" not in table.format.columns:
        effect = f"contracts without a column have quality 0; to use it, {mapping('quality')}"
        warn_of_unused(table, {alike: effect}, used)
    return column


def features_of(
    table: Table, used: Collection[int], owners: Ints | None, named: Collection[str]
) -> dict[str, Column]:
    """Return the columns that are not `used`, as the impressions' features.

    In long form a column must be the same in all rows of an impression, but for case and empty
    cells.
    """
    columns = extra_columns(table, set(used), named)
    if owners is not None:
        by_impression = {
            name: _by_impression(table, name, column, owners) for name, column in columns.items()
        }
        columns = {name: column for name, column in by_impression.items() if column is not None}
    if columns:
        table.reading.remarks.append(f"features {listed(list(map(repr, columns)))}")
    return columns


def _by_impression(table: Table, name: str, column: Column, owners: Ints) -> Column | None:
    if isinstance(column, Labels):
        filled = (np.array(column.names) != "")[column.codes]
    else:
        filled = ~np.isnan(column)
    chosen = first_rows(owners)
    rows = np.flatnonzero(filled)[::-1]
    chosen[owners[rows]] = rows

    def differing(values: Any) -> Bools:
        return filled & (values != values[chosen][owners])

    if isinstance(column, Labels) and differing(column.codes).any():
        first = {text.casefold(): code for code, text in reversed(list(enumerate(column.names)))}
        codes = np.array([first[text.casefold()] for text in column.names])[column.codes]
        if not differing(codes).any():
            table.warn(
                f"the column {name!r} spells a value in two cases, "
                "so the first spelling was used for both"
            )
            column = Labels(codes, column.names)
    varies = differing(column.codes if isinstance(column, Labels) else column)
    if varies.any():
        line = f"{table.row_word} {table.lines[varies.argmax()]}"
        table.warn(
            f"the column {name!r} varies within an impression, as in {line}, so it is no feature"
        )
        return None
    if not isinstance(column, Labels):
        return column[chosen]
    kept, codes = np.unique(column.codes[chosen], return_inverse=True)
    return Labels(codes.astype(np.int32), tuple(column.names[code] for code in kept))


def first_rows(owners: Ints) -> Ints:
    return np.flatnonzero(np.diff(np.maximum.accumulate(owners), prepend=-1))
