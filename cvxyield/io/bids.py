"""Bid logs: a row per auction, or a row per bid as Ad Manager and header bidding write them."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError
from cvxyield.io import bid_verdicts
from cvxyield.io.currencies import CURRENCY, converted, money
from cvxyield.io.price_units import check_price_headers, per_impression
from cvxyield.io.tabular.extras import extra_columns
from cvxyield.io.tabular.numbers import dense
from cvxyield.io.tabular.options import mapping, table_format
from cvxyield.io.tabular.reader import read_table
from cvxyield.io.tabular.roles import (
    Role,
    candidates,
    check_ids,
    lacks,
    named,
    names_of,
    require,
    take,
    warn_of_unused,
)
from cvxyield.io.tabular.summary_rows import without_totals
from cvxyield.io.tabular.table import Table
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.demand.auctions import BidLog
from cvxyield.market.labels import Column, Labels

_HIGHEST = Role(
    "highest", ("highest bid, first bid, top bid, max bid, bid 1, b1", "winning bid", "first"), True
)
_SECOND = Role(
    "second", ("second bid, second highest, second highest bid, bid 2, b2", "second price"), True
)
_BID = Role("bid", ("bid price, bid amount, bid value", "cpm", "price"), True)
_AUCTION = Role(
    "auction",
    ("auction id, key part", "impression, impression id", "request id, request, ad request id"),
)
# A plain time of day differs between the bids of one auction, so only this exact stamp joins the
# key.
_STAMP = Role("time usec2")
_SLOT = Role(
    "slot", ("ad unit code, slot id, ad slot, slot element id", "imp id", "ad unit, ad unit id")
)
FLOOR = Role(
    "floor",
    ("floor price, bid floor, floor value, floor cpm, hard floor", "reserve, reserve price"),
    True,
)
# Prebid skips the floors in a part of its auctions, and logs them all the same.
_SKIPPED = Role("skipped", ("floor skipped, floors skipped, floor data skipped, is skipped",))
# A log that has more than this part of its bids under their floors is not one that the floors cut
# off.
_MOST_UNDER_FLOORS = 0.1
_UNUSED = {
    Role("weight", ("weights, count, auctions, bids, bid count, impressions, requests",)): (
        "each row counts once; give a row for each auction or bid"
    )
}
# By auction the two highest bids and the features, and by row its auction.
_Auctions = tuple[Floats, Floats, dict[str, Any], Ints]
ROLES = (_HIGHEST, _SECOND, _BID, _AUCTION, _SLOT, *bid_verdicts.ROLES, FLOOR, _SKIPPED, CURRENCY)


def read_bids(source: Any, price_unit: str = "impression", **options: Any) -> BidLog:
    """Read a log of the exchange's bids. Google Ad Manager's files need no mapping.

    Parameters
    ----------
    source : path or DataFrame
        A row for each auction (`highest`, `second`), or for each `bid` with its `auction`. A column
        `floor` has the floor that was in force. Bids that were blocked, came too late, belong to a
        guaranteed deal or repeat another row are left out.
    price_unit : str
        That of the prices: "impression", "cpm", "micros" or "cpm-micros".
    **options
        Table options, as in a model file. A request that drew no bid has no row in a file of bids,
        so give the number of all `requests`.

    Returns
    -------
    BidLog
        In money per impression.

    Raises
    ------
    InputError
        With the row and the column that cannot be read.
    """
    format = table_format(options)
    table = read_table(source, names_of([*ROLES, _STAMP]), format)
    table = without_totals(table).without_empty_rows()
    is_per_bid = _is_per_bid(table)
    read_auctions = _by_auction if is_per_bid else _as_listed
    highest, second, columns, auctions = read_auctions(table, price_unit)
    floors = _floors(table, auctions, highest, price_unit)
    warn_of_unused(table, _UNUSED)
    is_ad_manager = (
        is_per_bid
        and table.reading.taken["bid"] == named(table, "BidPrice")
        and _is_from_ad_manager(table)
    )
    is_first_price = is_ad_manager or (is_per_bid and named(table, "adUnitCode") is not None)
    if is_first_price:
        table.reading.remarks.append(
            "first price" + (", net of the revenue share" if is_ad_manager else "")
        )
    answered = 1.0
    if format.requests is not None:
        requests = whole_number(
            f"{table.source}: the requests", format.requests, len(highest), MAX_HORIZON
        )
        answered = len(highest) / requests
    elif is_ad_manager or (is_per_bid and not np.isnan(highest).any()):
        table.warn(
            "a request that drew no bid has no row here, so sales may be overstated; "
            "state requests = N, the number of all requests, "
            "for this table (--table-option requests=N)"
        )
    table.report(f"{len(highest):,} auctions")
    rule = "first-price" if is_first_price else None
    highest, second = (per_impression(bids, price_unit) for bids in (highest, second))
    return BidLog(highest, second, columns, answered, rule, is_net=is_ad_manager, floors=floors)


def _floors(table: Table, auctions: Ints, highest: Floats, price_unit: str) -> Floats | None:
    """Return the lowest floor among each auction's rows, or 0 for an auction with no floor.

    Returns None if the log has no floors that can be used.
    """
    try:
        if (column := take(table, FLOOR)) is None:
            return None
        (floors,) = money(table, [column])
        table.refuse(column, floors < 0, "is negative; floors must be at least 0")
    except InputError as error:
        if "floor" in table.format.columns:
            raise
        problem = str(error).removeprefix(f"{table.source}").lstrip(":, ")
        table.warn(f"the floors are not used, so the log is taken to show every bid: {problem}")
        return None
    if (skipped := take(table, _SKIPPED)) is not None:
        floors[[text.casefold() in ("true", "1", "yes") for text in table.texts(skipped)]] = 0.0
    floors = np.nan_to_num(_lowest(floors, auctions, len(highest)))
    if ((highest > 0) & (highest < floors)).sum() > _MOST_UNDER_FLOORS * (highest > 0).sum() + 1:
        table.warn(
            f"many bids are under their {table.title(column)}, "
            "so the log is taken to show every bid; "
            "if it does not, give floors and bids in one unit"
        )
        return None
    warn_of_prices_under_floors(table, highest, floors, "they count as auctions without a bid")
    return per_impression(floors, price_unit)


def warn_of_prices_under_floors(
    table: Table, prices: Floats, floors: Floats, treatment: str
) -> None:
    if count := int(((prices > 0) & (prices < floors * (1 - 1e-9))).sum()):
        table.warn(
            f"{count:,} of {int((prices > 0).sum()):,} prices are under their floor; {treatment}"
        )


def _is_from_ad_manager(table: Table) -> bool:
    return any(
        named(table, name) is not None for name in ("KeyPart", "TimeUsec2", "BidRejectionReason")
    )


def _is_per_bid(table: Table) -> bool:
    """Say whether the table has a row for each bid, and not one for each auction.

    A file of bids may repeat its auction's winning bid in every row.
    """
    highest, bid, auction = (candidates(table, role) for role in (_HIGHEST, _BID, _AUCTION))
    if not (highest or bid):
        raise lacks(table, "'highest' (one row per auction) or 'bid' (one row per bid)", "highest")
    if not (highest and bid) or {"highest", "bid"} & table.format.columns.keys():
        return bool(bid) and (not highest or bool(table.format.columns.get("bid")))
    return (
        bool(auction)
        and len(table.groups([], auction[0][:1])[1]) < len(table)
        and not candidates(table, _SECOND)
    )


def _as_listed(table: Table, price_unit: str) -> _Auctions:
    used = [
        column for column in (require(table, _HIGHEST), take(table, _SECOND)) if column is not None
    ]
    if len(used) == 1 and "second" not in table.format.columns:
        missing = str(lacks(table, "'second'", "second")).removeprefix(f"{table.source}: ")
        table.warn(f"{missing}. Without it, a second-price sale pays only the reserve")
    check_price_headers(table, used, price_unit)
    top, second = [*money(table, used), np.zeros(len(table))][:2]
    table.refuse(used[0], top < 0, "is negative; bids must be at least 0")
    table.refuse(
        used[-1],
        (second < 0) | (second > np.nan_to_num(top)),
        "must lie between 0 and the highest bid",
    )
    ids = [
        at
        for rank in candidates(table, _AUCTION)[:1] + candidates(table, _SLOT)[:1]
        for at in rank[:1]
    ]
    if (
        candidates(table, _AUCTION)
        and len(used) == 1
        and len(table.groups([], ids)[1]) < len(table)
    ):
        table.warn(
            f"{table.title(ids[0])} repeats, but each row was read as an auction; "
            f"if it is a bid, {mapping('bid')}"
        )
    return top, second, extra_columns(table, used), np.arange(len(table))


def _by_auction(table: Table, price_unit: str) -> _Auctions:
    column = require(table, _BID)
    keys = [require(table, _AUCTION)]
    stamp = take(table, Role("time") if "time" in table.format.columns else _STAMP)
    if stamp is not None:
        keys.append(stamp)
    for key in keys:
        check_ids(table, key)
    slot = take(table, _SLOT)
    auctions, firsts = table.groups(keys, [] if slot is None else [slot])
    check_price_headers(table, [column], price_unit)
    (bids,) = dense(table, [column])
    bids[bid_verdicts.no_demand(table, bids, auctions)] = np.nan
    table.refuse(column, bids < 0, "is negative; bids must be at least 0")
    bids = converted(table, column, bids)
    columns = {
        name: _of_auctions(values, auctions, len(firsts))
        for name, values in extra_columns(table, [*keys, column]).items()
    }
    return *_two_highest(bids, auctions, len(firsts)), columns, auctions


def _of_auctions(column: Column, auctions: Ints, count: int) -> Column:
    """Return a column by auction.

    Where an auction's rows differ, the auction has the least value, so that the order of the rows
    does not count.
    """
    if not isinstance(column, Labels):
        return _lowest(column, auctions, count)
    order = np.array(sorted(range(len(column.names)), key=lambda code: _rank(column.names[code])))
    ranks = np.argsort(order).astype(float)[column.codes]
    codes = order[_lowest(ranks, auctions, count).astype(np.int64)]
    return Labels(codes.astype(column.codes.dtype), column.names)


def _rank(name: str) -> tuple[bool, str]:
    """Return a key for sorting labels, by which an empty cell comes last."""
    return not name, name


def _lowest(values: Floats, auctions: Ints, count: int) -> Floats:
    lowest = np.full(count, np.nan)
    with np.errstate(invalid="ignore"):
        np.fmin.at(lowest, auctions, values)
    return lowest


def _two_highest(bids: Floats, auctions: Ints, count: int) -> tuple[Floats, Floats]:
    highest = np.full(count, np.nan)
    second = np.full(count, np.nan)
    with np.errstate(invalid="ignore"):
        np.fmax.at(highest, auctions, bids)
        is_top = bids == highest[auctions]
        np.fmax.at(second, auctions[~is_top], bids[~is_top])
    is_tied = np.bincount(auctions, is_top) > 1
    second[is_tied] = highest[is_tied]
    return highest, second
