"""Which hours a log speaks for: its stray rows, its ragged ends and its gaps."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, run_bounds
from cvxyield.errors import InputError, listed
from cvxyield.market.horizon import Horizon
from cvxyield.market.times import DAY, HOUR, WEEK, in_words, real_lengths
from cvxyield.market.traffic.scenarios import Scenarios

# Time without a row is a gap once this many rows were to be expected in it.
_MISSED_ROWS = 20
# Days that stand apart from the rest are stray if they have less than this part of a usual day's
# traffic.
_THIN = 0.05
# So are up to two days that lie this many days from the heaviest part, as missing times that became
# 1970 do.
_FAR_DAYS = 28
_MOST_STRAY_DAYS = 2
# Fewer impressions than this were written by hand, and say nothing of other days.
_FEW_IMPRESSIONS = 500
# A report's first or last period is unfinished if it has under this part of the least of its kind.
# A weekday's traffic seldom moves so far in a week, but a weekend may have half a workday's.
UNFINISHED = 0.7
_UNFINISHED_ALONE = 0.35
# Exports seldom begin within a day, so a weak first day is more likely to be a holiday.
_BEGUN_LATE = 0.5
_LONGEST_LOG = 20 * 366 * DAY


def days_of(log: Scenarios, horizon: Horizon) -> Ints:
    """Return the days since 1970 that make up the log.

    Any other day with rows is stray, and a warning names it.
    """
    days, rows, masses = map(np.concatenate, zip(*log.each(_by_day), strict=True))
    days, places = np.unique(days, return_inverse=True)
    rows = np.bincount(places, rows)
    masses = np.bincount(places, masses)
    bounds = run_bounds(days - np.arange(len(days)))
    lengths = np.diff(bounds)
    run_masses = np.add.reduceat(masses, bounds[:-1])
    firsts = days[bounds[:-1]]
    lasts = days[bounds[1:] - 1]
    # The median by traffic, which many thin days cannot drag down.
    usual = np.sort(masses)[np.cumsum(np.sort(masses)).searchsorted(masses.sum() / 2)]
    main = np.lexsort((run_masses, lengths > _MOST_STRAY_DAYS))[-1]
    is_far = np.maximum(firsts - lasts[main], firsts[main] - lasts) >= _FAR_DAYS
    is_thin = run_masses < _THIN * lengths * min(usual, run_masses[main] / lengths[main])
    is_stray = np.repeat(
        is_thin | (is_far & (lengths <= _MOST_STRAY_DAYS) & (lengths[main] > _MOST_STRAY_DAYS)),
        lengths,
    )
    # A log of the model's own dates may well have a thin day between two others.
    first, last = days[~is_stray][[0, -1]]
    if horizon.start // DAY <= first and last * DAY < horizon.end:
        is_stray &= (days < first) | (days > last)
    if is_stray.any():
        shown = [
            f"{count:,.0f} of {in_words(day * DAY)}"
            for day, count in zip(days[is_stray], rows[is_stray], strict=True)
        ]
        warnings.warn(
            "the log has stray rows, far from the rest in time, "
            "which were left out of the forecast: "
            f"{listed(shown, 3)}; correct their times, or remove them",
            stacklevel=2,
        )
    days = days[~is_stray]
    masses = masses[~is_stray]
    if log.gaps == "keep" or any(log.each(_has_hours, days)):
        return days
    return _without_unfinished(days, masses * log.impressions, horizon)


def _without_unfinished(days: Ints, impressions: Floats, horizon: Horizon) -> Ints:
    """Drop a first or last day with so few impressions that it looks unfinished.

    A log without hours does not show at what time its export began or ended.
    """
    is_kept = np.ones(len(days), bool)
    for edge, word, part in (0, "first", _BEGUN_LATE), (len(days) - 1, "last", UNFINISHED):
        day = days[edge]
        alike = impressions[(days != day) & ((days - day) % 7 == 0)]
        if len(alike):
            least = part * alike.min()
        elif len(days) > 3:
            least = _UNFINISHED_ALONE * impressions[1:-1].min()
        else:
            least = 0.0
        # A log that begins or ends with the model's dates is what came on them.
        starts_horizon = word == "first" and day * DAY == horizon.start
        ends_horizon = word == "last" and (day + 1) * DAY == horizon.end
        is_own = starts_horizon or ends_horizon
        if impressions[edge] < least and least >= _FEW_IMPRESSIONS and not is_own:
            is_kept[edge] = False
            warnings.warn(
                f"the log's {word} day, {in_words(day * DAY)}, looks unfinished, with only "
                f"{impressions[edge]:,.0f} impressions, and was left out of the forecast; to count "
                'it, state gaps = "keep" for the log (--table-option gaps=keep)',
                stacklevel=2,
            )
    return days[is_kept]


def _by_day(rows: Scenarios) -> tuple[Ints, Ints, Any]:
    assert rows.times is not None
    days, places, counts = np.unique(
        (rows.times // DAY).astype(np.int64), return_inverse=True, return_counts=True
    )
    return days, counts, np.bincount(places, rows.weights)


class Slots:
    """A log's rows by hour over whole days, or by day if the log has no hours.

    The rows of stray days are in no slot.
    """

    def __init__(
        self, log: Scenarios, days: Ints, first: float, stop: float, zone: str | None
    ) -> None:
        if stop - first > _LONGEST_LOG:
            raise InputError(
                f"the times run from {in_words(first)} to {in_words(stop)}; "
                "correct those that are wrong"
            )
        self._days = days
        self._has_many = log.impressions >= _FEW_IMPRESSIONS
        self.step = HOUR if any(log.each(_has_hours, days)) else DAY
        self.starts = np.arange(first, stop, self.step)
        self.counts = np.sum(log.each(_slot_counts, self), axis=0)
        self.lengths = real_lengths(self.starts, self.step, zone)
        # A report may list the hours that are yet to come, with counts of 0.
        self._seen = np.sum(log.each(_seen_counts, self), axis=0)
        by_day = self._seen.reshape(-1, DAY // self.step)
        busy = by_day[by_day.any(axis=1)]
        if len(busy) > 1:
            usual = np.median(busy, axis=0)
        else:
            usual = np.full(by_day.shape[1], busy[busy > 0].mean())
        self._expected = np.tile(usual, len(by_day)) * self.lengths

    def of(self, rows: Scenarios) -> Ints:
        """Return each row's slot, or the number after the last slot for a row of a stray day."""
        assert rows.times is not None
        is_kept = np.isin((rows.times // DAY).astype(np.int64), self._days)
        slots = (rows.times - self.starts[0]) // self.step
        return np.where(is_kept, slots, len(self.starts)).astype(np.int64)

    def gaps(self, among: Bools) -> list[slice]:
        bounds = run_bounds((self._seen == 0) & among)
        runs = [
            slice(*pair) for pair in pairwise(bounds) if among[pair[0]] and not self._seen[pair[0]]
        ]
        return [
            run
            for run in runs
            if self._expected[run].sum() >= (1 if self.seconds(run) >= DAY else _MISSED_ROWS)
            or self.seconds(run) >= WEEK
        ]

    def seconds(self, run: slice) -> int:
        return (run.stop - run.start) * self.step

    def span(self, chosen: Bools | slice) -> str:
        starts = self.starts[chosen]
        return f"{in_words(starts[0])} to {in_words(starts[-1] + self.step, is_end=True)}"

    def is_outage(self, gap: slice) -> bool:
        """Say whether the gap's hours have traffic in most weeks."""
        week = WEEK // self.step
        first = gap.start % week
        starts = range(first, len(self._seen) - (gap.stop - gap.start) + 1, week)
        has_traffic = [self._seen[start : start + gap.stop - gap.start].any() for start in starts]
        return 2 * sum(has_traffic) > len(has_traffic)

    def covered(
        self, among: Bools, gaps: str | None, *, is_inside: bool, fills_outages: bool
    ) -> Bools:
        """Return the slots whose traffic is known, even if it is none, and warn of the gaps.

        An export begins and ends where it does, and nobody has no traffic for a week. Any other gap
        may be an outage.
        """
        covered = among.copy()
        first, last = np.flatnonzero(among)[[0, -1]]
        filled = list[str]()
        empty = list[str]()
        for gap in self.gaps(among):
            is_edge = gap.start == first or gap.stop == last + 1
            if is_edge and not is_inside:
                covered[gap] = False
                continue
            is_unknown = self.seconds(gap) >= WEEK or (is_edge and self.seconds(gap) >= DAY)
            is_unknown = is_unknown or (fills_outages and self.is_outage(gap))
            is_filled = gaps == "fill" or (
                gaps is None and is_unknown and (not is_inside or self._has_many)
            )
            covered[gap] = not is_filled
            spans = filled if is_filled else empty
            spans.append(f"from {self.span(gap)}")
        if filled and gaps is None:
            warnings.warn(
                f"the log has no traffic {listed(filled, 3)}, "
                "so the forecast there is that of the same hours on its "
                'other weeks or days; to count none, state gaps = "keep" for the log '
                "(--table-option gaps=keep)",
                stacklevel=2,
            )
        if empty and gaps is None:
            warnings.warn(
                f"the log has a gap, with no traffic {listed(empty, 3)}, "
                "and the forecast counts none there; if rows "
                'are missing, state gaps = "fill" for the log (--table-option gaps=fill), '
                'or else "keep"',
                stacklevel=2,
            )
        return covered


@dataclass(frozen=True, eq=False)
class Coverage:
    """A log's `slots`, and those that it has `covered`.

    A log that `is_inside` the model's dates has their slots, and `is_whole` if it covers them all.
    `latest` is the time of its last row, and `logged_days` counts the days that have any.
    """

    slots: Slots
    covered: Bools
    is_inside: bool
    is_whole: bool
    latest: float
    logged_days: int

    @classmethod
    def of(
        cls,
        log: Scenarios,
        horizon: Horizon,
        zone: str | None,
        fills_outages: Callable[[int], bool],
    ) -> Coverage:
        """Find what a log covers. `fills_outages` is called with the number of logged days."""
        days = days_of(log, horizon)
        extents = [extent for extent in log.each(_extent, days) if extent]
        earliest = min(first for first, _ in extents)
        latest = max(last for _, last in extents)
        is_inside = horizon.start <= earliest and latest < horizon.end
        if is_inside:
            first = horizon.start
            last = horizon.end - 1
        else:
            first = earliest
            last = latest
        slots = Slots(log, days, first // DAY * DAY, last // DAY * DAY + DAY, zone)
        among = (slots.starts + slots.step > horizon.start) & (slots.starts < horizon.end)
        among |= not is_inside
        fills = fills_outages(len(days)) and not is_inside
        covered = slots.covered(among, log.gaps, is_inside=is_inside, fills_outages=fills)
        is_whole = is_inside and bool((covered == among).all())
        return cls(slots, covered, is_inside, is_whole, latest, len(days))

    @property
    def is_by_day(self) -> bool:
        return self.slots.step == DAY

    @property
    def first_day(self) -> int:
        return int(self.slots.starts[0] // DAY)

    @property
    def day_count(self) -> int:
        return len(self.covered) * self.slots.step // DAY

    def days_of(self, rows: Scenarios) -> tuple[Ints, Bools]:
        """Return each row's day, counted from the first, and whether its slot is covered."""
        slots = self.slots.of(rows)
        days = (slots * self.slots.step // DAY).clip(max=self.day_count - 1)
        return days, np.r_[self.covered, False][slots]

    def day_parts(self, masses: Floats) -> Floats:
        """Return, by day, the part of a usual day's traffic that the day's covered slots have.

        `masses` are the log's weights by slot.
        """
        covered = self.covered.reshape(self.day_count, -1)
        usual = (masses.reshape(covered.shape) * covered).sum(axis=0) / covered.sum(axis=0).clip(1)
        return np.asarray(covered @ usual / max(usual.sum(), 1e-300))

    def in_average(self, rows: Scenarios) -> Floats:
        """Return, by row, the factor of its weight in the average of the log's weeks."""
        of_week = np.arange(len(self.covered)) % (WEEK // self.slots.step)
        lengths = np.bincount(of_week, self.slots.lengths * self.covered)
        is_known = self.covered & (self.slots.lengths > 0)
        return np.r_[is_known / lengths[of_week].clip(1e-9), 0.0][self.slots.of(rows)]


def _extent(rows: Scenarios, days: Ints) -> tuple[float, float] | None:
    assert rows.times is not None
    times = rows.times[np.isin((rows.times // DAY).astype(np.int64), days)]
    return (float(times.min()), float(times.max())) if len(times) else None


def _has_hours(rows: Scenarios, days: Ints) -> bool:
    assert rows.times is not None
    return bool(np.isin((rows.times[rows.times % DAY > 0] // DAY).astype(np.int64), days).any())


def _slot_counts(rows: Scenarios, slots: Slots) -> Ints:
    return np.bincount(slots.of(rows), minlength=len(slots.starts) + 1)[:-1]


def _seen_counts(rows: Scenarios, slots: Slots) -> Ints:
    return np.bincount(slots.of(rows)[rows.weights > 0], minlength=len(slots.starts) + 1)[:-1]
