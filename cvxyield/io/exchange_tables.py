"""Tables about the exchange: bid logs and revenue curves, in any price unit."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from cvxyield.errors import InputError, located, unknown
from cvxyield.io.impressions import table_format
from cvxyield.io.tabular.reader import read_table
from cvxyield.io.tabular.table import Table
from cvxyield.market.auctions import BidLog
from cvxyield.market.curves import Curve
from cvxyield.market.scenarios import folded

# What one unit is worth per impression.
PRICE_UNITS = {"impression": 1.0, "cpm": 1e-3, "micros": 1e-6, "cpm-micros": 1e-9}
_BIDS = {
    "highest": ("highest bid", "first bid", "top bid", "winning bid", "bid 1", "b1", "first"),
    "second": ("second bid", "second highest", "second highest bid", "second price", "bid 2", "b2"),
    "bid": ("bid price",),
    "auction": ("auction id", "key part", "impression", "impression id"),
    "time": ("time usec2",),
}
_CURVE = {
    "acceptance": ("accept prob", "acceptance probability", "probability"),
    "reserve": ("price", "reserve price"),
    "revenue": ("expected revenue",),
}


def unit_worth(unit: str) -> float:
    for name, worth in PRICE_UNITS.items():
        if folded(unit).removeprefix("per") == folded(name):
            return worth
    raise InputError(unknown("price unit", unit, PRICE_UNITS))


def _read(source: Any, roles: dict[str, tuple[str, ...]], options: dict[str, Any]) -> Table:
    format = table_format(options)
    return read_table(
        source, [name for role, aliases in roles.items() for name in (role, *aliases)], format
    ).without_empty_rows()


def read_bids(source: Any, price_unit: str = "impression", **options: Any) -> BidLog:
    """One row per auction (`highest`, `second`), or one row per `bid` with its `auction`.

    Google Ad Manager's bid files need no mapping: KeyPart and TimeUsec2 name the auction, BidPrice is the bid.
    """
    table, worth = _read(source, _BIDS, options), unit_worth(price_unit)
    highest, bid = (table.find(role, _BIDS[role]) for role in ("highest", "bid"))
    if highest is None and bid is None:
        raise table.lacks("'highest' (one row per auction) or 'bid' (one row per bid)")
    if bid is not None and (highest is None or "bid" in table.format.columns):
        return _one_row_per_bid(table, bid, worth)
    used = [column for column in (highest, table.find("second", _BIDS["second"])) if column is not None]
    if len(used) == 1:
        warnings.warn(
            f"{table.lacks(repr('second'))}. Without it, a second-price sale pays only the reserve", stacklevel=2
        )
    top, second = [*table.dense(used), np.zeros(len(table))][:2]
    _refuse(table, used[0], top < 0, "is negative; bids must be at least 0")
    _refuse(table, used[-1], (second < 0) | (second > np.nan_to_num(top)), "must lie between 0 and the highest bid")
    return BidLog(top * worth, second * worth, table.extra_columns(used))


def _one_row_per_bid(table: Table, column: int, worth: float) -> BidLog:
    keys = [table.require("auction", _BIDS["auction"])]
    # A plain time of day differs between the bids of one auction, so only this exact stamp joins the key.
    stamp = table.find("time") if "time" in table.format.columns else table.find(_BIDS["time"][0])
    keys += [] if stamp is None else [stamp]
    auctions, firsts = table.groups(keys)
    (bids,) = table.dense([column])
    _refuse(table, column, bids < 0, "is negative; bids must be at least 0")
    highest, second = np.full(len(firsts), np.nan), np.full(len(firsts), np.nan)
    with np.errstate(invalid="ignore"):
        np.fmax.at(highest, auctions, bids)
        is_top = bids == highest[auctions]
        np.fmax.at(second, auctions[~is_top], bids[~is_top])
    second = np.where(np.bincount(auctions, is_top) > 1, highest, second)
    return BidLog(highest * worth, second * worth, table.extra_columns([*keys, column], firsts))


def read_curve(source: Any, price_unit: str = "impression", **options: Any) -> Curve:
    """Columns `acceptance`, `reserve` and, unless a sale pays just the reserve, `revenue`."""
    table, worth = _read(source, _CURVE, options), unit_worth(price_unit)
    used = [table.require(role, _CURVE[role]) for role in ("acceptance", "reserve")]
    used += [column for column in [table.find("revenue", _CURVE["revenue"])] if column is not None]
    if len(used) == 2 and len(table.cells) > 2:
        warnings.warn(f"{table.lacks(repr('revenue'))}. Without it, a sale pays only the reserve", stacklevel=2)
    acceptance, *money = table.dense(used, required=True)
    _refuse(
        table, used[0], (acceptance < 0) | (acceptance > 1), "must be a probability from 0 to 1, or a percentage with %"
    )
    with located(table.source):
        return Curve.from_points(acceptance, *(column * worth for column in money))


def _refuse(table: Table, column: int, bad: Any, problem: str) -> None:
    if bad.any():
        raise table.error(int(bad.argmax()), column, problem)
