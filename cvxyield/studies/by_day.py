"""A plan's delivery by day, and that of an ad server's usual dynamic allocation."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints, rows_by_group
from cvxyield.errors import collected_warnings
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.times import DAY
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.pricing.goals import entry_amounts
from cvxyield.pricing.plan import Plan
from cvxyield.studies.cash import Money

# Each round brings the lines' throttles nearer to their day's goals.
_ROUNDS = 60
# A line that cannot keep its pace wants each request this many times as much as any that can.
_MOST_THROTTLE = 1e3


def allocation_without_caps(plan: Plan, rows: Scenarios) -> Any:
    """Under caps it is only nearly the plan's, which is enough to tell who gets what and when."""
    with collected_warnings():
        return plan.allocation(rows)


def _days_of(model: Model, rows: Scenarios) -> tuple[Ints, int]:
    horizon = model.publisher.horizon
    midnights = horizon.day_edges()[1:-1]
    return midnights.searchsorted(horizon.times_of(rows), "right"), len(midnights) + 1


def planned_by_day(model: Model, plan: Plan) -> Floats:
    """By day and contract, what the plan adds to its goal, per impression of the whole horizon."""
    rows = model.condensed().scenarios.at_hand
    book = plan.layout.book
    added = sp.csr_array(allocation_without_caps(plan, rows))
    if book.measures:
        shape = len(rows), len(rows.names)
        amounts = sp.csr_array((entry_amounts(book, rows) - 1, rows.targets, rows.starts), shape)
        added = added + added.multiply(amounts)
    days, count = _days_of(model, rows)
    by_day = sp.csr_array((rows.weights, (days, np.arange(len(rows)))), (count, len(rows)))
    planned = (by_day @ added).toarray()
    return np.asarray(planned * plan.consumed / planned.sum(axis=0).clip(1e-300))


def dynamic_allocation(model: Model, impressions: int) -> Money:
    """The money of even pacing, with the exchange winning above each line's price.

    Each day, a line aims at its even part of what it still owes. A request goes to one of the lines
    that it fits, with the chance throttle / max(1, the sum of their throttles), and is then offered
    with that line's price as its floor. No floor is under the best one for a request that no line
    wants. A line without a price is not offered against. Caps are not counted.
    """
    publisher = model.publisher
    book = model.layout.book
    rows = model.scenarios.at_hand
    days, count = _days_of(model, rows)
    owners = rows.entry_rows()
    amounts = entry_amounts(book, rows)
    curves = publisher.exchange.curve_indices(rows)
    prices = np.where(publisher.unit_rates > 0, publisher.unit_rates, book.shortfalls)
    prices = np.nan_to_num(prices, nan=np.inf)
    prices[book.sponsors.places] = np.inf
    floors = np.where(amounts > 0, prices[rows.targets] * amounts.clip(1e-300), 0.0)
    sold, revenue = _at_floors(publisher.exchange, curves[owners], floors)
    remnant = _at_floors(publisher.exchange, curves, np.zeros(len(rows)))[1]

    paces = np.ones((1, len(rows.names)))
    if publisher.horizon.is_dated:
        paces = book.parts_by_day(publisher.horizon.day_edges()[:-1] // DAY * DAY, True)
    still_due = np.cumsum(paces[::-1], axis=0)[::-1]
    gives = rows.weights[owners] * (1 - sold) * amounts
    chances = np.zeros(len(owners))
    consumed = np.zeros(len(rows.names))
    for day, entries in enumerate(rows_by_group(days[owners], count)):
        owed = (publisher.shares - consumed).clip(0)
        goals = owed * paces[day] / still_due[day].clip(1e-300)
        goals[book.sponsors.places] = owed[book.sponsors.places]
        lines = rows.targets[entries]
        chances[entries] = _throttled(owners[entries], lines, gives[entries], goals)
        consumed += np.bincount(lines, chances[entries] * gives[entries], len(consumed))

    weights = rows.weights[owners] * chances
    earned = rows.weights @ remnant + weights @ (revenue - remnant[owners])
    quality = (weights * (1 - sold)) @ (model.gammas[rows.targets] * rows.qualities)
    return Money.of_totals(consumed, float(earned), float(quality), publisher, impressions)


def _at_floors(exchange: Exchange, curves: Ints, floors: Floats) -> tuple[Floats, Floats]:
    """The chance of a sale and its revenue, at these floors or at the curve's best if higher."""
    sold, revenue = np.zeros((2, len(floors)))
    for index, places in enumerate(rows_by_group(curves, len(exchange.curves))):
        reserves = floors[places].clip(exchange.curves[index].reserve(0.0))
        is_offered = np.isfinite(reserves)
        offered = places[is_offered]
        sold[offered], revenue[offered] = exchange.at_reserves(index, reserves[is_offered])
    return sold, revenue


def _throttled(owners: Ints, lines: Ints, gives: Floats, goals: Floats) -> Floats:
    """By pair of a row and a line, the chance that the row goes to the line."""
    owners = np.unique(owners, return_inverse=True)[1]
    throttles = 1.0 * (goals > 0)
    for _ in range(_ROUNDS):
        claims = throttles[lines]
        chances = claims / np.bincount(owners, claims).clip(1)[owners]
        got = np.bincount(lines, chances * gives, len(goals))
        factors = np.divide(goals, got, out=np.ones(len(goals)), where=got > 0)
        throttles = (throttles * factors).clip(max=_MOST_THROTTLE)
    return np.asarray(chances * factors.clip(max=1)[lines])
