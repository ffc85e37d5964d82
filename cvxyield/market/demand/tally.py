"""Auctions counted on a grid of prices.

Counts add up, so any set of auctions has a curve that is quick to find.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.compiler import kernel

# A segment with fewer auctions than this has no curve of its own.
FEWEST_AUCTIONS = 30
# A price that fewer auctions could have met is not offered: the best of many such prices would be
# luck.
_FEWEST_AT_A_PRICE = 15


class Sales(NamedTuple):
    """What sells at each price of a grid.

    `auctions` counts the auctions that can speak of the price, `acceptance` is the chance of a
    sale, and `revenue` is for each offer.
    """

    auctions: Floats
    acceptance: Floats
    revenue: Floats

    @property
    def is_known(self) -> Bools:
        """Say for each price whether it has enough auctions, or as many as any price has."""
        enough = np.minimum(self.auctions.max(axis=-1, keepdims=True), _FEWEST_AT_A_PRICE)
        return (self.auctions >= enough) & (self.auctions > 0)


class Tally(NamedTuple):
    """Auctions, ready to be summed into tables of counts.

    Row `i` stands for `sizes[i]` auctions, and adds `amounts[i]` at `places[i]` to a table.

    The table has some `kinds` of count for each price, and for one more price that takes what is
    off the grid. `sales` reads such tables.
    """

    prices: Floats
    kinds: int
    sizes: Floats
    places: Ints
    amounts: Floats
    sales: Callable[[Floats], Sales]

    def by_group(self, rows: Ints, groups: Ints, count: int) -> Floats:
        """Return a table for each of `count` groups. `groups` has the group of each of `rows`."""
        tables = np.zeros((count, self.kinds * (len(self.prices) + 1)))
        _add_rows(self.places, self.amounts, rows, groups, tables)
        return tables.reshape(count, self.kinds, -1)

    def total(self) -> Floats:
        rows = np.arange(len(self.sizes))
        return self.by_group(rows, np.zeros_like(rows), 1)[0]


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Floats:
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 0)


@kernel
def _add_rows(places: Ints, amounts: Floats, rows: Ints, groups: Ints, tables: Floats) -> None:
    for index in range(len(rows)):
        for entry in range(places.shape[1]):
            tables[groups[index], places[rows[index], entry]] += amounts[rows[index], entry]
