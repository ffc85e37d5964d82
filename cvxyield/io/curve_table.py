"""Revenue curves as tables."""

from __future__ import annotations

from typing import Any

from cvxyield.errors import located
from cvxyield.io.currencies import converted
from cvxyield.io.price_units import check_price_headers, per_impression
from cvxyield.io.tabular.numbers import dense
from cvxyield.io.tabular.options import table_format
from cvxyield.io.tabular.reader import read_table
from cvxyield.io.tabular.roles import Role, lacks, names_of, require, take
from cvxyield.io.tabular.summary_rows import without_totals
from cvxyield.market.demand.curves import Curve

ROLES = (
    Role(
        "acceptance",
        ("accept prob, acceptance probability, sale probability", "probability, fill rate"),
        True,
    ),
    Role("reserve", ("reserve price, floor, floor price", "price"), True),
    Role("revenue", ("expected revenue",), True),
)


def read_curve(source: Any, price_unit: str = "impression", **options: Any) -> Curve:
    """Read a revenue curve.

    Parameters
    ----------
    source : path or DataFrame
        A table with `acceptance`, `reserve` and, unless a sale pays just the reserve, `revenue`.
    price_unit : str
        That of the prices: "impression", "cpm", "micros" or "cpm-micros".
    **options
        Table options, as in a model file: `columns`, `decimal`, `sheet` and so on.

    Returns
    -------
    Curve
        In money per impression.

    Raises
    ------
    InputError
        With the row and the column that cannot be read.
    """
    table = read_table(source, names_of(ROLES), table_format(options))
    table = without_totals(table).without_empty_rows()
    used = [require(table, role) for role in ROLES[:2]]
    revenue_column = take(table, ROLES[2])
    if revenue_column is not None:
        used.append(revenue_column)
    if len(used) == 2 and len(table.cells) > 2 and "revenue" not in table.format.columns:
        missing = str(lacks(table, "'revenue'", "revenue")).removeprefix(f"{table.source}: ")
        table.warn(f"{missing}. Without it, a sale pays only the reserve")
    check_price_headers(table, used[1:], price_unit)
    acceptance, *stated = dense(table, used, required=True)
    money = [converted(table, *pair) for pair in zip(used[1:], stated, strict=True)]
    problem = "must be a probability from 0 to 1, or a percentage with %"
    table.refuse(used[0], (acceptance < 0) | (acceptance > 1), problem)
    table.report(f"{len(table):,} points of a curve")
    with located(table.source):
        return Curve.from_points(
            acceptance, *(per_impression(column, price_unit) for column in money)
        )
