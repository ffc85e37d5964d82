"""The traffic of a horizon from a log of other weeks."""

from __future__ import annotations

import warnings
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, offsets, run_bounds, spans, stable_order
from cvxyield.errors import InputError, listed
from cvxyield.limits import MAX_PARTITIONED, MAX_SCENARIOS
from cvxyield.market.book import Book
from cvxyield.market.partitions import Partitions
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.times import DAY, HOUR, WEEK, in_words, real_lengths

# Time without a row is a gap once this many rows were to be expected in it.
_MISSED_ROWS = 20


def forecast(log: Scenarios, book: Book) -> Scenarios:
    """A log within the horizon stays as it is. Any other is moved onto it by whole weeks."""
    if book.horizon is None or log.placed_on == book.horizon:
        return log
    log, (start, end) = book.timed(log), book.horizon
    earliest, latest, has_hours = zip(*log.each(_extent), strict=True)
    is_inside = start <= min(earliest) and max(latest) < end
    # A report by day has nothing to say of hours.
    step = HOUR if any(has_hours) else DAY
    edges = (start, end - 1) if is_inside else (min(earliest), max(latest))
    slots = _Slots(log, edges[0] // DAY * DAY, edges[1] // DAY * DAY + DAY, step, book.zone)
    if is_inside:
        slots.warn_of_gaps((slots.starts + step > start) & (slots.starts < end))
        return log.marked(placed_on=book.horizon)
    covered = slots.covered()
    slots.warn_of_gaps(covered)
    if max(latest) >= start:
        warnings.warn(
            f"the log, from {slots.span(covered)}, is neither within the model's dates nor before them; "
            "all of its weeks were averaged as the forecast",
            stacklevel=2,
        )
    return _moved(log, slots, covered, book)


def _extent(rows: Scenarios) -> tuple[float, float, bool]:
    assert rows.times is not None
    return float(rows.times.min()), float(rows.times.max()), bool((rows.times % DAY).any())


def _slots_of(rows: Scenarios, starts: Floats, step: int) -> Ints:
    assert rows.times is not None
    return ((rows.times - starts[0]) // step).astype(np.int64)


def _slot_counts(rows: Scenarios, starts: Floats, step: int) -> Ints:
    return np.bincount(_slots_of(rows, starts, step), minlength=len(starts))


class _Slots:
    """A log's rows by hour, or by day, over whole days."""

    def __init__(self, log: Scenarios, first: float, stop: float, step: int, zone: str | None) -> None:
        if stop - first > 100 * 366 * DAY:
            raise InputError(f"the times run from {in_words(first)} to {in_words(stop)}; correct those that are wrong")
        self.step, self.starts = step, np.arange(first, stop, step)
        self.counts = np.sum(log.each(_slot_counts, self.starts, step), axis=0)
        self.lengths = real_lengths(self.starts, step, zone)
        by_day = self.counts.reshape(-1, DAY // step)
        busy = by_day[by_day.any(axis=1)]
        usual = np.median(busy, axis=0) if len(busy) > 1 else np.full(DAY // step, busy[busy > 0].mean())
        self._expected = np.tile(usual, len(by_day)) * self.lengths

    def _gaps(self, among: Bools) -> list[slice]:
        bounds = run_bounds((self.counts == 0) & among)
        runs = [slice(*pair) for pair in pairwise(bounds) if among[pair[0]]]
        is_long = [(run.stop - run.start) * self.step >= DAY for run in runs]
        return [
            run
            for run, whole_day in zip(runs, is_long, strict=True)
            if not self.counts[run.start] and self._expected[run].sum() >= (1 if whole_day else _MISSED_ROWS)
        ]

    def covered(self) -> Bools:
        """An export may begin or end in the middle of a day."""
        covered = np.ones(len(self.starts), dtype=bool)
        for gap in self._gaps(covered):
            covered[gap] = gap.start > 0 and gap.stop < len(covered)
        return covered

    def span(self, chosen: Bools | slice) -> str:
        starts = self.starts[chosen]
        return f"{in_words(starts[0])} to {in_words(starts[-1] + self.step, is_end=True)}"

    def warn_of_gaps(self, among: Bools) -> None:
        if gaps := [f"from {self.span(gap)}" for gap in self._gaps(among)]:
            warnings.warn(
                f"the log has a gap, with no traffic {listed(gaps, 3)}, and the forecast counts none there; "
                "if rows are missing, fill them in or use other weeks",
                stacklevel=2,
            )


def _moved(log: Scenarios, slots: _Slots, covered: Bools, book: Book) -> Scenarios:
    assert book.horizon is not None and log.times is not None
    (start, end), step = book.horizon, slots.step
    known = np.flatnonzero(covered & (slots.lengths > 0))
    wanted = np.arange(start // step * step, end, step)
    sources, factors, goals, is_stretched = [], [], [], False
    for goal, length in zip(wanted, real_lengths(wanted, step, book.zone), strict=True):
        # The same hour of the week, or else of the day, or else any.
        for period in WEEK, DAY, step:
            if len(alike := known[(slots.starts[known] - goal) % period == 0]):
                break
        is_stretched |= period < WEEK and np.ptp(slots.starts[known]) + step < WEEK
        if length:
            sources.append(alike)
            factors.append(np.full(len(alike), length / slots.lengths[alike].sum()))
            goals.append(np.full(len(alike), goal))
    if is_stretched:
        warnings.warn(
            f"the log covers less than a week, {slots.span(covered)}, so it was stretched: each missing hour is the "
            "average of that hour on the log's days. Give a whole week to keep the weekly cycle",
            stacklevel=2,
        )
    moves = np.concatenate(sources), np.concatenate(factors), np.concatenate(goals)
    if slots.counts[moves[0]].sum() > (most := MAX_PARTITIONED if isinstance(log, Partitions) else MAX_SCENARIOS):
        raise InputError(f"the forecast would have over {most:,} rows; use a sample of the log, with weights")
    if not (part := sum(log.each(_copied_mass, slots, *moves, book.horizon))) > 0:
        raise InputError("the log has no traffic at the times of the week that the model's dates cover; give more")
    return log.mapped(_copied, (slots, *moves, book.horizon), part, log.impressions * part)


def _copies(
    log: Scenarios, slots: _Slots, sources: Ints, factors: Floats, goals: Floats, horizon: tuple[float, float]
) -> tuple[Ints, Floats, Floats]:
    """The rows of each source slot, with their times moved to its goal and their weights scaled by its factor."""
    assert log.times is not None
    owners = _slots_of(log, slots.starts, slots.step)
    sizes = np.bincount(owners, minlength=len(slots.starts))
    counts = sizes[sources]
    rows = stable_order(owners)[spans(offsets(sizes)[sources], counts)]
    times = log.times[rows] + np.repeat(goals - slots.starts[sources], counts)
    if slots.step == DAY:
        times = times.clip(horizon[0])
    kept = np.flatnonzero((times >= horizon[0]) & (times < horizon[1]))
    # In the log's order, so that a log which is only moved keeps its rows' places.
    kept = kept[np.argsort(rows[kept], kind="stable")]
    return rows[kept], times[kept], (log.weights[rows] * np.repeat(factors, counts))[kept]


def _copied_mass(log: Scenarios, *moves: Any) -> float:
    return float(_copies(log, *moves)[2].sum())


def _copied(log: Scenarios, moves: tuple[Any, ...], mass: float, volume: float) -> Scenarios:
    rows, times, weights = _copies(log, *moves)
    return replace(log.take(rows, weights / mass), times=times, volume=volume, placed_on=moves[-1], restricted_to=None)
