"""Tests of floors as tables: a row for each request, or for each floor."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, located
from cvxyield.io.bids import FLOOR, warn_of_prices_under_floors
from cvxyield.io.currencies import money
from cvxyield.io.price_units import check_price_headers, per_impression
from cvxyield.io.tabular.extras import extra_columns
from cvxyield.io.tabular.numbers import dense
from cvxyield.io.tabular.options import table_format
from cvxyield.io.tabular.reader import read_table
from cvxyield.io.tabular.roles import Role, candidates, lacks, names_of, require, take
from cvxyield.io.tabular.summary_rows import without_totals
from cvxyield.io.tabular.table import Table
from cvxyield.market.demand.outcomes import Outcomes
from cvxyield.market.demand.tally import ratio

_PRICE = Role(
    "price",
    ("price paid, paid, clearing price, winning price", "winning bid, cpm", "revenue"),
    True,
)
_REQUESTS = Role("requests", ("ad requests, total requests", "offers, auctions"), True)
_SOLD = Role("sold", ("sales, matched requests, filled", "impressions"), True)
_REVENUE = Role("revenue", ("total revenue, estimated revenue, earnings",), True)
_WEIGHT = Role("weight", ("count, counts, n, rows, weights, request count, occurrences",), True)
ROLES = (FLOOR, _PRICE, _REQUESTS, _SOLD, _REVENUE, _WEIGHT)


def read_outcomes(source: Any, price_unit: str = "impression", **options: Any) -> Outcomes:
    """Read a test of floors, for `fit_exchange`.

    Parameters
    ----------
    source : path or DataFrame
        A row for each request, with its `floor` and the `price` paid or an empty cell, and
        perhaps a `count` of such requests. Or a row for each floor, with its `requests`, the
        number `sold` and their `revenue` in money. Other columns can make segments.
    price_unit : str
        That of `floor` and `price`: "impression", "cpm", "micros" or "cpm-micros".
    **options
        Those of a table in a model file.

    Returns
    -------
    Outcomes
        Its `by_floor()` has each floor's sales and revenue, with intervals.

    Raises
    ------
    InputError
        If a column is missing or a cell is wrong.
    """
    table = read_table(source, names_of(ROLES), table_format(options))
    table = without_totals(table).without_empty_rows()
    column = require(table, FLOOR)
    (floors,) = money(table, [column], required=True)
    table.refuse(column, floors < 0, "is negative; floors must be at least 0")
    floors = per_impression(floors, price_unit)
    if candidates(table, _REQUESTS):
        requests, sold, revenue = _by_floor(table, floors, price_unit)
    elif candidates(table, _PRICE):
        requests, sold, revenue = _by_request(table, floors, price_unit)
    else:
        raise lacks(
            table, "'price' (one row per request) or 'requests' (one row per floor)", "price"
        )
    if not requests.sum():
        raise InputError(
            f"{table.source}: the test has no requests; give a row for each request or floor"
        )
    columns = extra_columns(table, set(table.reading.taken.values()))
    table.report(f"{requests.sum():,.0f} requests at {len(np.unique(floors)):,} floors")
    with located(table.source):
        return Outcomes(floors, requests, sold, revenue, columns)


def _by_request(table: Table, floors: Floats, price_unit: str) -> tuple[Floats, Floats, Floats]:
    column = require(table, _PRICE)
    check_price_headers(table, [column, table.reading.taken["floor"]], price_unit)
    (prices,) = money(table, [column])
    table.refuse(column, prices < 0, "is negative; prices must be at least 0")
    prices = per_impression(np.nan_to_num(prices), price_unit)
    if prices.all():
        table.warn(
            "every request sold; the table needs the unsold requests too, each with an empty price"
        )
    warn_of_prices_under_floors(table, prices, floors, "they count as they were paid")
    counts = np.ones(len(floors))
    if (weight := take(table, _WEIGHT)) is not None:
        (counts,) = dense(table, [weight], whole=True, required=True)
        table.refuse(weight, counts < 0, "is negative; give a number of at least 0")
    return counts, counts * (prices > 0), counts * prices


def _by_floor(table: Table, floors: Floats, price_unit: str) -> tuple[Floats, Floats, Floats]:
    used = [require(table, role) for role in (_REQUESTS, _SOLD, _REVENUE)]
    check_price_headers(table, [table.reading.taken["floor"]], price_unit)
    requests, sold = map(np.nan_to_num, dense(table, used[:2], whole=True))
    (revenue,) = map(np.nan_to_num, money(table, used[2:]))
    for column, values in zip(used, (requests, sold, revenue), strict=True):
        table.refuse(column, values < 0, "is negative; give a number of at least 0")
    table.refuse(used[1], sold > requests, "is more than the row's requests; check the columns")
    table.refuse(
        used[2], (revenue > 0) & (sold == 0), "is revenue without a sale; check the columns"
    )
    # A sum of money is never a price for a thousand, but it is in micros where the prices are.
    revenue = per_impression(revenue, "micros" if "micros" in price_unit.lower() else "impression")
    warn_of_prices_under_floors(table, ratio(revenue, sold), floors, "they count as they were paid")
    if revenue.sum() > 100 * (sold @ floors) > 0:
        table.warn(
            "a sale earned over 100 times its floor; "
            "`revenue` is a sum of money, whatever the unit of the floors"
        )
    return requests, sold, revenue
