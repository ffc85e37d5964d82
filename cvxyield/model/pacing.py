"""How a contract's booking is spread over the days of its flight."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, unknown
from cvxyield.market.times import moment
from cvxyield.model.statement import Statement

# By how much the pace at a flight's start is above the average, and that at its end below.
SHAPES = {"even": 0.0, "front-loaded": 0.25}


def daily_parts(model: Statement, shape: str) -> Floats:
    """By day and contract, the part of the booking that is due. Only days on which it has any supply count."""
    book = model.publisher.book
    if book is None or book.horizon is None:
        raise InputError("pacing needs a dated model; give it a `start` and an `end`")
    if shape not in SHAPES:
        raise InputError(unknown("shape", shape, SHAPES))
    day = model.by("day")
    lengths = book.parts_by_day(np.array([moment(label, None) for label in day.groups]), day.supply > 0)
    middles = lengths.cumsum(axis=0) - lengths / 2
    return lengths * (1 + SHAPES[shape] * (1 - 2 * middles))
