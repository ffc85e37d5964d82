"""The traffic of a horizon from a log of other weeks."""

from __future__ import annotations

import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, offsets, run_bounds, spans
from cvxyield.errors import InputError, listed
from cvxyield.limits import MAX_SCENARIOS
from cvxyield.market.book import Book
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.times import DAY, HOUR, WEEK, in_words, real_lengths

# Time without a row is a gap once this many rows were to be expected in it.
_MISSED_ROWS = 20


def forecast(log: Scenarios, book: Book) -> Scenarios:
    """A log within the horizon stays as it is. Any other is moved onto it by whole weeks."""
    if book.horizon is None or log.placed_on == book.horizon:
        return log
    log, (start, end) = book.timed(log), book.horizon
    assert log.times is not None
    is_inside = (log.times >= start) & (log.times < end)
    # A report by day has nothing to say of hours.
    step = HOUR if (log.times % DAY).any() else DAY
    edges = (start, end - 1) if is_inside.all() else (log.times.min(), log.times.max())
    slots = _Slots(log.times, edges[0] // DAY * DAY, edges[1] // DAY * DAY + DAY, step, book.zone)
    if is_inside.all():
        slots.warn_of_gaps((slots.starts + step > start) & (slots.starts < end))
        return replace(log, placed_on=book.horizon)
    covered = slots.covered()
    slots.warn_of_gaps(covered)
    if log.times.max() >= start:
        warnings.warn(
            f"the log, from {slots.span(covered)}, is neither within the model's dates nor before them; "
            "all of its weeks were averaged as the forecast",
            stacklevel=2,
        )
    return _moved(log, slots, covered, book)


class _Slots:
    """A log's rows by hour, or by day, over whole days."""

    def __init__(self, times: Floats, first: float, stop: float, step: int, zone: str | None) -> None:
        if stop - first > 100 * 366 * DAY:
            raise InputError(f"the times run from {in_words(first)} to {in_words(stop)}; correct those that are wrong")
        self.step, self.starts = step, np.arange(first, stop, step)
        self.of_rows = ((times - first) // step).astype(np.int64)
        self.counts = np.bincount(self.of_rows, minlength=len(self.starts))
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
    known, wanted = np.flatnonzero(covered & (slots.lengths > 0)), np.arange(start // step * step, end, step)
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
    return _copied(log, slots, np.concatenate(sources), np.concatenate(factors), np.concatenate(goals), book.horizon)


def _copied(
    log: Scenarios, slots: _Slots, sources: Ints, factors: Floats, goals: Floats, horizon: tuple[float, float]
) -> Scenarios:
    """The rows of each source slot, moved to its goal and weighted by its factor."""
    assert log.times is not None
    counts = slots.counts[sources]
    if counts.sum() > MAX_SCENARIOS:
        raise InputError(f"the forecast would have over {MAX_SCENARIOS:,} rows; use a sample of the log, with weights")
    rows = np.argsort(slots.of_rows, kind="stable")[spans(offsets(slots.counts)[sources], counts)]
    times = log.times[rows] + np.repeat(goals - slots.starts[sources], counts)
    if slots.step == DAY:
        times = times.clip(horizon[0])
    weights = log.weights[rows] * np.repeat(factors, counts)
    kept = np.flatnonzero((times >= horizon[0]) & (times < horizon[1]))
    if not weights[kept].sum() > 0:
        raise InputError("the log has no traffic at the times of the week that the model's dates cover; give more")
    # In the log's order, so that a log which is only moved keeps its rows' places.
    kept = kept[np.argsort(rows[kept], kind="stable")]
    part = float(weights[kept].sum())
    moved = log.take(rows[kept], weights[kept] / part)
    return replace(moved, times=times[kept], volume=log.impressions * part, placed_on=horizon, restricted_to=None)
