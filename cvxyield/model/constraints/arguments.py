"""What the ready constraints share: their contracts, their numbers, and linear averages."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.limits import finite_number
from cvxyield.model.statement import Statement

Contracts = str | Sequence[str] | None


def impression_shares(model: Statement) -> Floats:
    """Return the share of all impressions that each goal comes to, or does on average."""
    return np.asarray(model.publisher.shares / model.usual_amounts)


def average_of(model: Statement, total: cp.Expression, index: int, bound: Any) -> cp.Expression:
    """Return `total / delivery` in a linear form, for comparing with `bound`.

    The form is on the same side of `bound` as the true average, even if delivery varies:

        total / share + bound * (1 - delivery / share)
    """
    share = impression_shares(model)[index]
    own = total[index] if total.ndim else total
    return own / share + bound * (1 - model.delivery[index] / share)


def chosen_contracts(model: Statement, contracts: Contracts) -> list[tuple[str, int]]:
    publisher = model.publisher
    if contracts is None:
        return [
            (name, index)
            for index, name in enumerate(publisher.names)
            if publisher.shares[index] > 0
        ]
    if isinstance(contracts, list | tuple):
        names = [str(name) for name in contracts]
    else:
        names = [str(contracts)]
    named = [(name, publisher.index(name)) for name in names]
    # A line that is paused, over or already full has nothing to hold, and must not stop the rest of
    # the book.
    chosen = [
        (name, at)
        for name, at in named
        if publisher.shares[at] > 0 or publisher.standings[at].is_fresh
    ]
    for name, index in chosen:
        if publisher.shares[index] == 0:
            raise InputError(
                f"contract {name!r} has a share of 0, so it has no average; leave it out"
            )
    return chosen


def checked_number(value: Any, least: float = -np.inf, most: float = np.inf) -> Any:
    """Return a checked number. A `cp.Parameter` passes through, to be given new values."""
    if isinstance(value, cp.Expression):
        return value
    return finite_number("the value", value, least, most)
