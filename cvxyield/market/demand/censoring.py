"""Bids that were logged under a floor, by Kaplan and Meier's estimate, taken downwards.

Let d_k auctions have a bid from price k up to the next. Let n_k have a floor of at most price k,
and no bid that reaches the next price. Then P(bid < price k) is the product of (1 - d_j / n_j) over
all j >= k. Without floors that is the plain share of bids. It needs floors that were set without
knowing the bids.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.market.demand.money import least_winning_bid
from cvxyield.market.demand.tally import Sales, Tally, ratio

# The kinds of count. A bid that the floor hid is counted at its floor, in the kind before that of
# the bids seen. The bid that is `_PAID` is the second one, or under first-price rules the highest.
_FLOORS = 0
_HIGHEST = 2
_PAID = 4
_PAID_SUM = 5
_KINDS = 6


def bid_tally(
    highest: Floats, second: Floats, floors: Floats, prices: Floats, rule: str, answered: float
) -> Tally:
    """Count auctions on a grid of prices, with each hidden bid at its floor.

    The requests that are not among the part `answered` are taken to have had the same floors.
    """
    width = len(prices) + 1
    first_price = rule == "first-price"
    lowest = np.searchsorted(prices, least_winning_bid(floors))

    def place(bids: Floats, kind: int) -> Ints:
        reached = (
            np.searchsorted(least_winning_bid(prices), np.nan_to_num(bids, nan=-1.0), "right") - 1
        )
        return np.where(reached >= lowest, kind * width + reached, (kind - 1) * width + lowest)

    # A second price that equals the floor is the floor, and says only that the second bid was no
    # higher.
    paid = highest
    if not first_price:
        paid = np.where(least_winning_bid(second) > floors, second, np.nan)
    paid_places = place(paid, _PAID)
    places = [
        _FLOORS * width + lowest,
        place(highest, _HIGHEST),
        paid_places,
        _PAID_SUM * width + paid_places % width,
    ]
    amounts = np.ones((len(highest), len(places)))
    amounts[:, -1] = np.where(paid_places >= _PAID * width, paid, 0.0)
    sales = partial(_sales, prices=prices, first_price=first_price, answered=answered)
    return Tally(
        prices,
        _KINDS,
        np.ones(len(highest)),
        np.column_stack(places).astype(np.int32),
        amounts,
        sales,
    )


def _sales(tables: Floats, prices: Floats, first_price: bool, answered: float) -> Sales:
    """Return the sales at each price p that these tables of counts give.

    second price:  r(p) = p P(highest >= p) + E[(second - p)+]
    first price:   r(p) = E[highest; highest >= p]
    """
    tables = tables[..., :-1]
    auctions = tables[..., _FLOORS, :].cumsum(axis=-1)

    def reaching(kind: int) -> Floats:
        seen = tables[..., kind, :]
        hidden = tables[..., kind - 1, :]
        at_risk = (seen + hidden).cumsum(axis=-1) + auctions * (1 / answered - 1)
        return 1 - np.cumprod((1 - ratio(seen, at_risk))[..., ::-1], axis=-1)[..., ::-1]

    sold = reaching(_HIGHEST)
    paying = reaching(_PAID)
    chance_in_step = -np.diff(paying, axis=-1, append=0.0)
    mean_paid = ratio(tables[..., _PAID_SUM, :], tables[..., _PAID, :])
    in_step = chance_in_step * mean_paid
    revenue = in_step[..., ::-1].cumsum(axis=-1)[..., ::-1]
    if not first_price:
        revenue = revenue + prices * (sold - paying)
    return Sales(auctions, sold.clip(0, 1), revenue.clip(0))
