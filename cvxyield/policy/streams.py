"""Many impressions, made ready for the compiled decision and cut into stretches."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxyield.arrays import Floats, Ints, run_bounds
from cvxyield.errors import InputError
from cvxyield.market.labels import column_cells, column_rows
from cvxyield.market.sales.sponsors import with_lots
from cvxyield.market.times import HOUR
from cvxyield.market.traffic.keys import Key
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.controllers.timetable import Due
from cvxyield.policy.events import StreamKeys
from cvxyield.policy.kernel import Stream, Stretch
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.room import NO_ALLOWANCES, NO_ROOM
from cvxyield.pricing.goals import entry_amounts, real_amounts
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.plan import Plan

# Under caps, a table of buckets by caps is made for at most so many rows.
_CAPPED_STRETCH = 20_000


def within_terms(layout: Layout, impressions: Scenarios, earlier: int) -> Scenarios:
    """Return the impressions, each on target only where the contracts' terms allow.

    The number of `earlier` impressions gives these their lots.
    """
    book = layout.book
    if impressions.names != tuple(terms.name for terms in book.terms):
        raise InputError(
            "the impressions are for other contracts than the plan's; read them with its publisher"
        )
    if unmarked := book.implied - impressions.implied:
        stated = {impressions.names[place] for place in np.unique(impressions.targets)}
        implied = impressions.implied | (unmarked - stated)
        impressions = replace(impressions, implied=implied, restricted_to=None)
    if book.sponsors:
        impressions = with_lots(impressions, earlier)
    impressions = book.restricted(impressions)
    outside = np.count_nonzero(~book.horizon.holds(book.horizon.times_of(impressions)))
    if outside:
        warnings.warn(
            f"{outside:,} impressions lie outside the plan's dates, so no contract gets them",
            stacklevel=4,
        )
    return impressions


def stream_of(
    plan: Plan,
    impressions: Scenarios,
    signals: Floats,
    thresholds: Floats,
    lots: Floats | None = None,
) -> Stream:
    """Return the impressions as a stream, with room for their decisions.

    With `lots` by row, events happen or do not. Otherwise real amounts are as expected.
    """
    count = len(impressions)
    amounts = real = np.zeros(0)
    has_amounts = bool(plan.layout.book.measures)
    if has_amounts:
        amounts = real = entry_amounts(plan.layout.book, impressions)
    if has_amounts and lots is not None:
        real = real_amounts(plan.layout.book, impressions, lots).data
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
        amounts=amounts,
        real_amounts=real,
        consumed=np.zeros(count * has_amounts),
    )


def uncapped(first: int, stop: int) -> Stretch:
    return Stretch(first, stop, NO_ROOM, NO_ALLOWANCES, np.zeros(0))


class Cutter:
    """A cutter cuts a stream where a new rule is due, and under caps where the hour changes."""

    def __init__(self, ledger: Ledger, impressions: Scenarios) -> None:
        self.times = ledger.book.horizon.times_of(impressions)
        self._ledger = ledger
        self._clock = ledger.clock
        self._keys = {name: Key.of(impressions, name) for name in ledger.book.keys}

    def stop(self, first: int, due: Due) -> int:
        """Return the end of the stretch that begins at the row `first`."""
        stop = min(len(self.times), first + max(due.seen - self._ledger.seen, 1))
        if self._ledger.caps.has_caps:
            next_bound = self._hour_bounds.searchsorted(first, "right")
            stop = min(stop, int(self._hour_bounds[next_bound]))
        if due.is_by_clock:
            later = self._readings[first + 1 : stop]
            is_due = (later >= due.time) | (later < due.since)
            stop = first + 1 + int(np.argmax(np.r_[is_due, True]))
        return stop

    def stretch(self, first: int, stop: int, allowances: Floats) -> tuple[Stretch, StreamKeys]:
        counter = self._ledger.caps
        if not counter.has_caps:
            return uncapped(first, stop), {}
        keys = {name: self._hashes(key, first, stop) for name, key in self._keys.items()}
        room = counter.room_of_many(keys, self.times[first:stop])
        return Stretch(first, stop, room, allowances, np.zeros(len(self._ledger.names))), keys

    def _hashes(self, key: Key | None, first: int, stop: int) -> list[str | None]:
        if key is None:
            return [None] * (stop - first)
        cells = column_cells(column_rows(key.rows.column(key.column), slice(first, stop)))
        hashes = {cell: self._ledger.caps.hashed(cell) for cell in set(cells)}
        return [hashes[cell] for cell in cells]

    @cached_property
    def _readings(self) -> Floats:
        return self._clock.readings(self.times)

    @cached_property
    def _hour_bounds(self) -> Ints:
        """Within each run, both the impressions' own hour and the clock's stay the same."""
        pieces = np.arange(len(self.times)) // _CAPPED_STRETCH
        hours = [(times // HOUR).astype(np.int64) for times in (self.times, self._readings)]
        return run_bounds(pieces, *hours)
