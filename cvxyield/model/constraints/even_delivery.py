"""Delivery spread over the days of a flight: day by day, or as a running total."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, unknown
from cvxyield.limits import finite_number
from cvxyield.market.times import moment
from cvxyield.model.constraints.arguments import Contracts, chosen_contracts
from cvxyield.model.stated import NO_EXCUSE, Deadline
from cvxyield.model.statement import Statement

# By how much the pace at a flight's start is above the average, and that at its end below.
SHAPES = {"even": 0.0, "front-loaded": 0.25}
# Without a cost of shortfall, being late costs this many times what a good impression is worth to
# anyone.
_STEEP = 10.0


def pacing(
    model: Statement, tolerance: float = 0.1, shape: str = "even", contracts: Contracts = None
) -> list[str]:
    """Give a contract its part of the booking on each day.

    A contract that may end short may miss a day's floor by as much.

    Parameters
    ----------
    model : Model
        A dated one.
    tolerance : float
        How far a day may differ, as a part of what is due on it.
    shape : {"even", "front-loaded"}
        Of what is due. It follows the hours that the flight and the rule allow.
    contracts : str or list of str, optional
        By default every contract that owes anything.

    Returns
    -------
    list of str
        The names of the floor and the cap, each of days by contracts.

    Raises
    ------
    InputError
        If the model has no dates, or a name or the shape is not known.
    """
    parts = daily_parts(model, shape)
    shares = model.publisher.shares
    band = finite_number("the tolerance", tolerance, 0)
    chosen = chosen_contracts(model, contracts)
    is_paced = np.isin(np.arange(len(shares)), [index for _, index in chosen]) & (parts > 0)
    delivered = model.consumed_by_day([index for _, index in chosen])
    title = "" if contracts is None else f" {', '.join(name for name, _ in chosen)}"
    may_end_short = ~np.isnan(model.publisher.book.shortfalls)
    credited = delivered
    if may_end_short.any():
        short = cp.multiply(1.0 * may_end_short, shares - model.consumed)
        each_day = np.ones((len(parts), 1))
        credited = delivered + each_day @ cp.reshape(short, (1, len(shares)), order="C")
    floor = credited >= np.where(is_paced, (1 - band) * parts * shares, -np.inf)
    cap = delivered <= np.where(is_paced, (1 + band) * parts * shares, np.inf)
    nightly = _nightly(model)
    excused_by = np.where(may_end_short, np.arange(len(shares)), NO_EXCUSE)
    excused = replace(nightly, excused_by=excused_by)
    phrase = "the share delivered can be"
    return [
        model.add_due(floor, f"pacing floor{title}", excused, phrase=phrase),
        model.add_due(cap, f"pacing cap{title}", nightly, phrase=phrase),
    ]


def schedule(
    model: Statement, tolerance: float = 0.1, shape: str = "even", contracts: Contracts = None
) -> list[str]:
    """At the end of each day, a contract's running total is within `tolerance` times its booking of
    its line.

    It is never infeasible. Each impression and day outside the band costs the contract's
    `shortfall`, so one that cannot keep to it catches up as soon as it can. Being ahead is charged
    as what it leaves undelivered on later days, so delivering less never lowers the charge.

    Parameters
    ----------
    model : Model
        A dated one.
    tolerance : float
        Half the band's width, as a part of the booking.
    shape : {"even", "front-loaded"}
        Of the line. It rises only in the hours that the flight and the rule allow.
    contracts : str or list of str, optional
        By default all that owe anything.

    Returns
    -------
    list of str
        The names of the floor and the cap, each of days by contracts.

    Raises
    ------
    InputError
        If the model has no dates, or a name or the shape is not known.
    """
    parts = daily_parts(model, shape)
    shares = model.publisher.shares
    chosen = chosen_contracts(model, contracts)
    band = finite_number("the tolerance", tolerance, 0)
    line = parts.cumsum(axis=0)
    floors = (line - band) * shares
    caps = (line + band) * shares
    is_due = np.isin(np.arange(len(shares)), [index for _, index in chosen]) & (parts > 0)
    # A bound that the booking itself implies is left out.
    has_floor = is_due & (line > band)
    has_cap = is_due & (line + band < 1)
    by_day = model.consumed_by_day([index for _, index in chosen])
    up_to = np.tri(len(parts))
    so_far = up_to @ by_day
    later = (1 - up_to) @ by_day
    prices = lateness_prices(model)
    title = "" if contracts is None else f" {', '.join(name for name, _ in chosen)}"
    floor = so_far >= np.where(has_floor, floors, -np.inf)
    cap = so_far <= np.where(has_cap, caps, np.inf)
    behind = floors - so_far
    ahead = (shares - caps) - later
    nightly = _nightly(model)
    return [
        model.add_due(
            floor, f"schedule floor{title}", nightly, prices=prices * has_floor, charged=behind
        ),
        model.add_due(cap, f"schedule cap{title}", nightly, prices=prices * has_cap, charged=ahead),
    ]


def _nightly(model: Statement) -> Deadline:
    """Return the deadline of a constraint of days by contracts: the end of each row's day."""
    ends = [moment(day, None, is_end=True) for day in model.by("day").groups]
    return Deadline(np.minimum(ends, model.publisher.horizon.end)[:, None])


def daily_parts(model: Statement, shape: str) -> Floats:
    """Return the part of the booking that is due, by day and contract.

    It follows the hours that the terms allow.
    """
    book = model.publisher.book
    if not book.horizon.is_dated:
        raise InputError("even delivery needs a dated model; give it a `start` and an `end`")
    if shape not in SHAPES:
        raise InputError(unknown("shape", shape, SHAPES))
    day = model.by("day")
    mornings = np.array([moment(label, None) for label in day.groups])
    lengths = book.parts_by_day(mornings, day.supply > 0)
    middles = lengths.cumsum(axis=0) - lengths / 2
    return lengths * (1 + SHAPES[shape] * (1 - 2 * middles))


def lateness_prices(model: Statement) -> Floats:
    """Return what a unit of each contract's goal costs for each day that it is off schedule."""
    publisher = model.publisher
    book = model.publisher.book
    sale = max(float(curve.slopes.max(initial=0)) for curve in publisher.exchange.net_curves)
    quality = model.gammas.max() * (
        model.scenarios.at_hand.mean_best_quality() + publisher.penalties.max()
    )
    usual = model.usual_amounts
    steep = max(_STEEP * (sale + quality), np.nan_to_num(book.shortfalls * usual).max()) or 1.0
    return np.where(book.shortfalls > 0, book.shortfalls, steep / usual)
