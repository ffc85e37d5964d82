"""The counts of frequency caps in states of versions 4 and 5, as those of any cap."""

from __future__ import annotations

import numpy as np

from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import READER
from cvxyield.market.sales.periods import FLIGHT
from cvxyield.policy.stored.schema import SavedCaps, SavedFrequencies, written_scope


def upgraded_caps(saved: SavedFrequencies, book: Book, now: float) -> SavedCaps:
    """Return the saved counts of frequency caps as those of any cap.

    A state of version 4 or 5 has forgotten every period that ended by one time.

    That time never went back, so any that lies beyond the clock's `now` came of wrong times.
    """
    counted: dict[str, list[tuple[str, str]]] = {}
    for name, period, _, _ in saved.counts:
        counted[name] = list(dict.fromkeys([*counted.get(name, []), (READER, period)]))
    forgotten = []
    if saved.forgotten is not None:
        until = min(saved.forgotten, now)
        hours = book.horizon.hours()
        for scope in (scope for scope in book.scopes if scope.period != FLIGHT):
            numbers = np.unique(scope.period.numbers(hours)).tolist()
            gone = [number for number in numbers if scope.period.end(number) <= until]
            forgotten.append((written_scope(scope), gone))
    return SavedCaps(
        secret=saved.key,
        counts_views=False,
        counted=counted,
        counts=[((READER, period), at, name, own) for name, period, at, own in saved.counts],
        forgotten=forgotten,
        hours=[],
    )
