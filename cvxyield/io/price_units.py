"""The units that prices come in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, unknown
from cvxyield.io.tabular.table import Table
from cvxyield.market.demand.money import shifted
from cvxyield.market.labels import folded

# How many places the decimal point moves to give a price per impression.
PRICE_UNITS = {"impression": 0, "cpm": 3, "micros": 6, "cpm-micros": 9}


def per_impression(prices: Any, unit: str) -> Floats:
    return shifted(prices, decimal_places(unit))


def decimal_places(unit: str) -> int:
    for name, places in PRICE_UNITS.items():
        if folded(unit).removeprefix("per") == folded(name):
            return places
    raise InputError(unknown("price unit", unit, PRICE_UNITS))


def check_price_headers(table: Table, columns: Sequence[int], unit: str) -> None:
    """Warn where a header names another unit than `unit`."""
    places = decimal_places(unit)
    titles = [table.title(column) for column in columns]
    table.reading.remarks.append(f"price unit {unit}")
    for title in titles[:1]:
        stated = sum(PRICE_UNITS[word] for word in ("cpm", "micros") if word in title.lower())
        if stated and places not in (stated, PRICE_UNITS["cpm-micros"]):
            name = next(name for name in PRICE_UNITS if PRICE_UNITS[name] == stated)
            table.warn(
                f"{title} was read in the unit {unit!r}; "
                f'state price_unit = "{name}" (--price-unit {name})'
            )
