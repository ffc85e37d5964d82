"""What each impression adds to the goals of the contracts that target it."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
from cvxyield.compiler import inlined, kernel, unsigned
from cvxyield.market.sales.book import Book
from cvxyield.market.traffic.scenarios import Scenarios

NO_AMOUNTS = np.zeros(0)
# The source of a contract's amounts is a column's number, or one of these.
_ONE = -1
_QUALITY = -2
# The columns are read this many cells at a time, which stay in the processor's cache.
_CELLS_AT_ONCE = 2**17


@inlined
def amount_at(amounts: Floats, entry: int) -> float:
    return amounts[entry] if len(amounts) else 0.0


def some_amounts(amounts: Floats, entries: Any) -> Floats:
    return amounts[entries] if len(amounts) else amounts


def amount_columns(book: Book, rows: Scenarios) -> dict[int, str]:
    """Return the column of the restricted rows that holds each contract's amounts.

    The keys are the places of the contracts whose amounts come from a column.
    """
    return {
        place: str(book.measures[place].column(rows.columns, rows.names[place]))
        for place in book.amount_places
    }


def entry_amounts(book: Book, rows: Scenarios) -> Floats:
    """Return what the impression adds to the contract's goal, for each stored quality.

    The rows must be restricted to the book.
    """
    by_place = amount_columns(book, rows)
    names = list(dict.fromkeys(by_place.values()))
    sources = np.where(book.is_measured, _QUALITY, _ONE)
    sources[list(by_place)] = list(map(names.index, by_place.values()))
    columns = [rows.numbers(name) for name in names]
    amounts = np.empty(len(rows.qualities))
    length = max(_CELLS_AT_ONCE // max(len(columns), 1), 4096)
    for first in range(0, len(rows), length):
        table = np.array([column[first : first + length] for column in columns], float, ndmin=2)
        starts = rows.starts[first : first + length + 1]
        _fill_amounts(starts, rows.targets, rows.qualities, sources, table, amounts)
    return amounts


@kernel
def _fill_amounts(
    starts: Ints, targets: Ints, qualities: Floats, sources: Ints, table: Floats, amounts: Floats
) -> None:
    for row in range(len(starts) - 1):
        for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
            source = sources[unsigned(targets[entry])]
            if source >= 0:
                amounts[entry] = table[unsigned(source), row]
            else:
                amounts[entry] = qualities[entry] if source == _QUALITY else 1.0


def stored_amounts(book: Book, rows: Scenarios) -> Floats:
    """Return the `entry_amounts`, or an empty array if the layout has no total of amounts."""
    return entry_amounts(book, rows) if book.amount_places else NO_AMOUNTS


def usual_amounts(book: Book, rows: Scenarios, amounts: Floats = NO_AMOUNTS) -> Floats:
    """Return each contract's mean amount on target, or 1 if its impressions have no amounts.

    `amounts` are the rows' own, if they are at hand.
    """
    usual = np.ones(len(book.terms))
    if not book.measures:
        return usual
    amounts = amounts if len(amounts) else entry_amounts(book, rows)
    supply, sums = np.zeros((2, len(usual)))
    _add_amounts(rows.starts, rows.targets, amounts, rows.weights, supply, sums)
    return np.divide(sums, supply, out=usual, where=(sums > 0) & book.is_measured)


@kernel
def _add_amounts(
    starts: Ints, targets: Ints, amounts: Floats, weights: Floats, supply: Floats, sums: Floats
) -> None:
    for row in range(len(weights)):
        for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
            supply[unsigned(targets[entry])] += weights[row]
            sums[unsigned(targets[entry])] += weights[row] * amounts[entry]


def real_amounts(book: Book, rows: Scenarios, lots: Floats) -> Any:
    """Return the amounts that really occur, as a sparse array of rows by contracts.

    An event happens if its row's lot is below its chance.
    """
    amounts = entry_amounts(book, rows)
    happens = lots[rows.entry_rows()] < amounts
    real = np.where(book.is_chance[rows.targets], happens, amounts)
    return sp.csr_array((real, rows.targets, rows.starts), (len(rows), len(book.terms)))
