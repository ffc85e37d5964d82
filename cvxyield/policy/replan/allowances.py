"""The table of allowances, fitted to what deliveries cost in a trial of the rule."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import Cap
from cvxyield.policy.replan.schema import shaped
from cvxyield.policy.room import ALLOWANCE_SHAPE, MOST_ROOM, no_allowances
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.plan import Plan

# A line begins as that of a wider class of views, which counts as so many views of its own.
_PRIOR_VIEWS = 30.0
# A quality's price is its gamma, if it is within this part of it.
_UNCONSTRAINED = 1e-3


def priced_caps(plan: Plan, caps: Sequence[Cap]) -> Bools:
    """Return, by cap of the book, whether the cap gets allowances. Only those in `caps` can.

    An allowance enters a solve as a loss of quality. So quality must have a price, and no
    constraint may rest on it.
    """
    book = plan.layout.book
    prices = plan.layout.rows(plan.prices)[QUALITY]
    is_free = (plan.gammas > 0) & (np.abs(prices - plan.gammas) <= _UNCONSTRAINED * plan.gammas)
    is_free |= ~book.is_live
    keyed = {cap for cap in caps if cap.per}
    return np.array([cap in keyed and is_free[book.members(cap)].all() for cap in book.caps])


def fitted_allowances(book: Book, chances: Records, costs: Floats, weights: Floats) -> Floats:
    """Fit the cost as a least-squares line in the score, and return the table of lines.

    The lines are fitted by cap, then by the views so far, and then by the time left. Each finer
    line is pulled toward the coarser one.
    """
    _, view_ranges, time_ranges, _ = ALLOWANCE_SHAPE
    count = len(book.caps)
    table = no_allowances(count)
    if not len(chances):
        return table
    basis = np.column_stack([np.ones(len(chances)), chances["score"]])
    weighted = basis * (weights / weights.mean())[:, None]
    squares = weighted[:, :, None] * basis[:, None, :]
    products = weighted[:, :, None] * costs[:, None, :]
    cells = (chances["cap"] * view_ranges + chances["views"]) * time_ranges + chances["time"]
    shape = count, view_ranges, time_ranges
    squares, products = (_summed(each, cells, shape) for each in (squares, products))

    overall = squares.sum(axis=(1, 2), keepdims=True)
    prior = _PRIOR_VIEWS * overall / overall[..., :1, :1].clip(1e-300)
    # Where all scores are equal, this settles the line on its slope or its intercept.
    ridge = np.eye(2) * (1e-6 * prior + 1e-300)
    lines = np.zeros((count, 1, 1, 2, MOST_ROOM))
    for axes, pull in ((1, 2), ridge), ((2,), prior + ridge), ((), prior + ridge):
        own_squares = squares.sum(axis=axes, keepdims=True)
        own_products = products.sum(axis=axes, keepdims=True)
        lines = np.linalg.solve(own_squares + pull, own_products + pull @ lines)
    table[:] = lines.transpose(0, 4, 1, 2, 3)
    limits = np.array([cap.at_most for cap in book.caps])
    table[np.arange(MOST_ROOM) >= limits[:, None]] = 0.0
    return table


def written_allowances(table: Floats) -> list[list[list[float]]]:
    """Return the table as lists by cap and by places left, up to the last with an allowance."""
    flat = table.reshape(len(table), MOST_ROOM, -1)
    used = (np.flatnonzero(own.any(axis=1)).max(initial=-1) + 1 for own in flat)
    return [own[:count].tolist() for own, count in zip(flat, used, strict=True)]


def read_allowances(saved: list[list[list[float]]], caps: int) -> Floats:
    table = no_allowances(caps if saved else 0)
    shaped([0] * len(saved), (len(table),), "allowances")
    for own, written in zip(table, saved, strict=True):
        count = min(len(written), MOST_ROOM)
        own[:count].flat = shaped(written, (count, own[0].size), "allowances")
    return table


def _summed(values: Floats, cells: Ints, shape: tuple[int, ...]) -> Floats:
    """Return the sums of the values by cell, with the cells laid out in the shape."""
    columns = values.reshape(len(values), -1).T
    sums = [np.bincount(cells, column, int(np.prod(shape))) for column in columns]
    return np.column_stack(sums).astype(float).reshape(*shape, *values.shape[1:])
