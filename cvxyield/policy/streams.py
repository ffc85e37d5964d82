"""Many impressions, made ready for the compiled decision and cut into stretches."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxyield.arrays import Floats, Ints, run_bounds
from cvxyield.errors import InputError
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import readers_of
from cvxyield.market.times import HOUR
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.controllers.timetable import Due
from cvxyield.policy.kernel import Stream, Stretch
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.pricing.plan import Plan

# Under caps, a table of readers by contracts is made for at most so many rows.
_CAPPED_STRETCH = 20_000


def within_terms(book: Book, impressions: Scenarios) -> Scenarios:
    """Each impression is then on target only where the contracts' terms allow."""
    if impressions.names != tuple(terms.name for terms in book.terms):
        raise InputError(
            "the impressions are for other contracts than the plan's; read them with its publisher"
        )
    if unmarked := book.implied - impressions.implied:
        stated = {impressions.names[place] for place in np.unique(impressions.targets)}
        implied = impressions.implied | (unmarked - stated)
        impressions = replace(impressions, implied=implied, restricted_to=None)
    impressions = book.restricted(impressions)
    if outside := np.count_nonzero(~book.horizon.holds(book.horizon.times_of(impressions))):
        warnings.warn(
            f"{outside:,} impressions lie outside the plan's dates, so no contract gets them",
            stacklevel=4,
        )
    return impressions


def stream_of(plan: Plan, impressions: Scenarios, signals: Floats, thresholds: Floats) -> Stream:
    count = len(impressions)
    return Stream(
        starts=impressions.starts,
        targets=impressions.targets,
        qualities=impressions.qualities,
        traits=plan.layout.traits(impressions),
        curves=plan.exchange.curve_indices(impressions),
        periods=plan.outlook.period(plan.layout.horizon.times_of(impressions)),
        signals=signals,
        thresholds=thresholds,
        knots=np.empty(count, np.int32),
        options=np.empty(count, np.int32),
        sold=np.empty(count, dtype=bool),
    )


def uncapped(first: int, stop: int) -> Stretch:
    return Stretch(first, stop, np.zeros(0, np.int64), np.zeros((0, 0), np.int32))


class Cutter:
    """It cuts a stream where a new rule is due, and under caps where any cap's period may end."""

    def __init__(self, ledger: Ledger, impressions: Scenarios) -> None:
        self.times = ledger.book.horizon.times_of(impressions)
        self._ledger = ledger
        self._clock = ledger.clock
        self._readers = readers_of(impressions) if ledger.frequencies.has_caps else None

    def stop(self, first: int, due: Due) -> int:
        """The end of the stretch that begins at the row `first`."""
        stop = min(len(self.times), first + max(due.seen - self._ledger.seen, 1))
        if self._ledger.frequencies.has_caps:
            stop = min(stop, int(self._hour_bounds[self._hour_bounds.searchsorted(first, "right")]))
        if due.is_by_clock:
            later = self._readings[first + 1 : stop]
            is_due = (later >= due.time) | (later < due.since)
            stop = first + 1 + int(np.argmax(np.r_[is_due, True]))
        return stop

    def stretch(self, first: int, stop: int) -> tuple[Stretch, list[str] | None]:
        """Under caps, with the hash of each row's reader, or "" for none."""
        frequencies = self._ledger.frequencies
        if not frequencies.has_caps:
            return uncapped(first, stop), None
        if self._readers is None:
            hashes, places = [""], np.zeros(stop - first, np.int64)
        else:
            codes, places = np.unique(self._readers.codes[first:stop], return_inverse=True)
            ids = [self._readers.names[code] if code >= 0 else None for code in codes.tolist()]
            hashes = [frequencies.reader(each) or "" for each in ids]
        room = frequencies.room(hashes, self._ledger.names, float(self.times[first]))
        return Stretch(first, stop, places, room), [hashes[place] for place in places.tolist()]

    @cached_property
    def _readings(self) -> Floats:
        return self._clock.readings(self.times)

    @cached_property
    def _hour_bounds(self) -> Ints:
        """Within each run, both the impressions' own hour and the clock's stay the same."""
        pieces = np.arange(len(self.times)) // _CAPPED_STRETCH
        hours = [(times // HOUR).astype(np.int64) for times in (self.times, self._readings)]
        return run_bounds(pieces, *hours)
