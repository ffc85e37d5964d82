"""The traffic of a horizon from a log.

Each hour of the horizon gets copies of the log's rows in the same hour of the week. A copy's weight
is its row's, divided by the number of such hours that the log has, and then reweighted. Its
`origins` say which copies come together, so that a reader comes as often as in the log.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records, offsets, spans, stable_order
from cvxyield.errors import InputError
from cvxyield.limits import MAX_CAPPED_PAIRS, MAX_DAYS, MAX_PARTITIONED, MAX_SCENARIOS
from cvxyield.market.forecast.compact import Copies, compact_forecast
from cvxyield.market.forecast.method import Method
from cvxyield.market.forecast.reweighting import Reweighting, with_whole_readers
from cvxyield.market.forecast.study import LogStudy
from cvxyield.market.horizon import Horizon
from cvxyield.market.sales.book import Book
from cvxyield.market.times import DAY, HOUR, WEEK, real_lengths
from cvxyield.market.traffic.coverage import Slots
from cvxyield.market.traffic.keys import of_some_parties
from cvxyield.market.traffic.origins import MOVE, Origins
from cvxyield.market.traffic.partitions import Partitions
from cvxyield.market.traffic.scenarios import Scenarios

# 53 weeks. A week with a slip of one year is a day longer.
_YEAR_DAYS = 371
# A forecast of more rows or qualities than this is made compact, if it repeats its log.
_MOST_PLAIN_ROWS, _MOST_PLAIN_QUALITIES = 1_000_000, 20_000_000
# A day that stays further than this part from its forecast is worth a warning.
_MOST_OFF = 0.1
# Copies are made about this many at a time.
_PIECE = 500_000
# A forecast under caps cannot be made compact. It is sampled down to so many pairs of a row and a
# contract, which leaves room for a quote.
_MOST_CAPPED_PAIRS = MAX_CAPPED_PAIRS // 2


def check_horizon(horizon: Horizon) -> None:
    if not horizon.is_dated:
        return
    days = (horizon.end - horizon.start) / DAY
    dates = f"the model's dates, {horizon.in_words()}, span {days:,.0f} days"
    if days > MAX_DAYS:
        raise InputError(
            f"{dates}, above the limit of {MAX_DAYS:,}; "
            "check the years, or plan a part and roll it forward"
        )
    if days > _YEAR_DAYS:
        warnings.warn(f"{dates}; check the years", stacklevel=2)


@dataclass(frozen=True, eq=False)
class _Moves:
    """The rows of each slot in `sources` move as the `table` says, with weights times `factors`.

    A move that `is_own` keeps what really came in its hour, so it is not reweighted.
    """

    reweighting: Reweighting
    horizon: Horizon
    sources: Ints
    table: Records
    factors: Floats
    is_own: Bools

    @property
    def slots(self) -> Slots:
        return self.reweighting.coverage.slots

    def averaged(self, log: Scenarios, rows: Ints, moves: Ints) -> Floats:
        """The weights that these copies have in the plain average."""
        return log.weights[rows] * self.factors[moves]

    def copies(self, log: Scenarios) -> Iterator[Copies]:
        assert log.times is not None
        owners = self.slots.of(log)
        order = stable_order(owners)
        sizes = np.bincount(owners, minlength=len(self.slots.starts) + 1)
        counts = sizes[self.sources]
        cuts = np.flatnonzero(np.diff(offsets(counts)[:-1] // _PIECE)) + 1
        reweighting = self.reweighting
        of_log = None if reweighting.changes_nothing else reweighting.of_log(log)
        for piece in map(slice, *zip(*pairwise([0, *cuts, len(counts)]), strict=True)):
            rows = order[spans(offsets(sizes)[self.sources[piece]], counts[piece])]
            moves = np.repeat(np.arange(piece.start, piece.stop, dtype=np.int32), counts[piece])
            times = log.times[rows] + self.table["shift"][moves]
            kept = self.horizon.holds(times)
            rows = rows[kept]
            times = times[kept]
            moves = moves[kept]
            weights = self.averaged(log, rows, moves)
            if of_log:
                cleaned, segments = of_log
                factors = cleaned[rows] * reweighting.of_copies(log, rows, segments[rows], times)
                weights *= np.where(self.is_own[moves], 1.0, factors)
            yield Copies(rows, times, weights, moves)


def forecast(log: Scenarios, book: Book, method: Method) -> Scenarios:
    """A log that covers the horizon stays as it is. Any other is moved onto it by whole weeks."""
    horizon = book.horizon
    if not horizon.is_dated:
        return log
    if log.source is not None:
        is_alike = log.placed_on == horizon and log.source.forecast_by == method
        log = log if is_alike and _is_for(log, book) else log.source
    if log.placed_on == horizon:
        return log
    study = LogStudy(log, book, method)
    coverage = study.coverage
    if coverage.is_whole and method.events:
        warnings.warn(
            "the log covers the model's dates, so it was taken to have the events in it already",
            stacklevel=2,
        )
    if coverage.is_whole and not coverage.is_by_day and coverage.slots.counts.sum() == len(log):
        return study.log.marked(placed_on=horizon)
    if coverage.is_by_day:
        warnings.warn(
            "the log has days but no hours, so each day's traffic was spread evenly over its "
            "hours. For a rule on hours, give a log that has them; "
            "`replan` learns the shape of the day as it serves",
            stacklevel=2,
        )
    if coverage.latest >= horizon.start and not coverage.is_inside:
        if study.follows_level:
            how = "its last level was taken"
        else:
            how = "all of its weeks were averaged"
        warnings.warn(
            f"the log, from {coverage.slots.span(coverage.covered)}, is neither within the "
            f"model's dates nor before them; {how} as the forecast",
            stacklevel=2,
        )
    return _moved(study.log, _moves(study.reweighting(), book), book)


def _is_for(rows: Scenarios, book: Book) -> bool:
    """Whether the forecast holds for these terms.

    A compact one has only the qualities that its own allow, and no whole readers.
    """
    assert rows.source is not None
    if rows.origins is None and book.ties_rows(rows.source):
        return False
    made_for = rows.restricted_to or book
    return all(
        (one.start, one.end, one.targeting, one.is_idle)
        == (other.start, other.end, other.targeting, other.is_idle)
        for one, other in zip(made_for.terms, book.terms, strict=True)
    )


def _moves(reweighting: Reweighting, book: Book) -> _Moves:
    """If the log lies inside the horizon, an hour that it covers gets only its own rows."""
    coverage = reweighting.coverage
    slots = coverage.slots
    covered = coverage.covered
    keeps_own = coverage.is_inside
    start = book.horizon.start
    end = book.horizon.end
    step = slots.step
    known = np.flatnonzero(covered & ((slots.lengths > 0) | keeps_own & (slots.counts > 0)))
    hours = np.arange(start // HOUR * HOUR, end, HOUR)
    sources = []
    tables = []
    factors = []
    is_own = []
    is_stretched = False
    for hour, length in zip(hours, real_lengths(hours, HOUR, book.zone), strict=True):
        distances = hour // step * step - slots.starts[known]
        # The hour itself, or the same hour of the week, or else of the day, or else any.
        for period in *[np.inf] * keeps_own, WEEK, DAY, step:
            if len(alike := known[np.abs(distances) % period == 0]):
                break
        is_stretched |= period < WEEK and np.ptp(slots.starts[known]) + step < WEEK
        if period == np.inf and step == HOUR:
            factor = 1.0
        else:
            factor = length * HOUR / step / slots.lengths[alike].sum().clip(1e-9)
        if factor:
            sources.append(alike)
            # The rows of a whole day go to the middle of each of its hours.
            middle = (max(hour, start) + min(hour + HOUR, end)) / 2
            table = np.zeros(len(alike), MOVE)
            table["shift"] = (hour if step == HOUR else middle) - slots.starts[alike]
            # Each world reads on through the log, and starts it again at its end.
            laps = (np.array([hour, hours[0]]) - slots.starts[known[0]]) // min(period, WEEK)
            turns = (np.arange(len(alike)) - (laps[0] - laps[1])) % len(alike)
            table["low"] = turns / len(alike)
            table["high"] = (turns + 1) / len(alike)
            table["views"] = factor * len(alike)
            table["is_filler"] = period == HOUR
            tables.append(table)
            factors.append(np.full(len(alike), factor))
            is_own.append(np.full(len(alike), period == np.inf))
    if is_stretched and not keeps_own:
        warnings.warn(
            f"the log covers less than a week, {slots.span(covered)}, so it was stretched: "
            "each missing hour is the "
            "average of that hour on the log's days. Give a whole week to keep the weekly cycle",
            stacklevel=2,
        )
    columns = map(np.concatenate, (sources, tables, factors, is_own))
    return _Moves(reweighting, book.horizon, *columns)


def _moved(log: Scenarios, moves: _Moves, book: Book) -> Scenarios:
    count = moves.slots.counts[moves.sources].sum()
    repeats_log = count > 2 * len(log)
    source = log
    if repeats_log and book.ties_rows(log):
        log = _sampled_for_caps(log, count / len(log), book)
        count = count * len(log) // len(source)
    if count > (most := MAX_PARTITIONED if isinstance(log, Partitions) else MAX_SCENARIOS):
        raise InputError(
            f"the forecast would have over {most:,} rows; use a sample of the log, with weights"
        )
    if not (mass := sum(log.each(_copied_mass, moves))) > 0:
        raise InputError(
            "the log has no traffic at the times of the week that the model's dates cover; "
            "give more"
        )
    volume = log.impressions * mass
    if isinstance(log, Partitions):
        return log.mapped(_copied, moves, mass, volume, book)
    method = moves.reweighting.method
    source = replace(source, forecast_by=method)
    is_large = (
        count > _MOST_PLAIN_ROWS or count * len(log.targets) / len(log) > _MOST_PLAIN_QUALITIES
    )
    if book.ties_rows(log) or not (is_large and repeats_log):
        return replace(_copied(log, moves, mass, volume, book), source=source)
    # Sponsorships get their parts of the rows later, and only of those that are kept.
    book = replace(book.without_sponsors, implied=log.implied)
    log = book.without_implied(log)
    rows = compact_forecast(log, moves.copies(log), book)
    source = replace(log, forecast_by=method)
    return replace(rows, volume=volume, placed_on=book.horizon, source=source, are_keys_whole=False)


def _sampled_for_caps(log: Scenarios, copies: float, book: Book) -> Scenarios:
    """With few enough readers that so many `copies` of each row fit into memory."""
    starts, ends = book.sides
    in_flight = np.mean((ends - starts)[book.is_live]) / (book.horizon.end - book.horizon.start)
    pairs = max(in_flight * book.count_pairs(log, heeds_flights=False), len(log.targets), len(log))
    parts = int(np.ceil(copies * pairs / _MOST_CAPPED_PAIRS))
    if parts <= 1:
        return log
    warnings.warn(
        f"the forecast is too large to hold under caps, so it has 1 in {parts} of the log's "
        "readers or pages, each with all its views; for the whole of it, plan fewer days",
        stacklevel=2,
    )
    return of_some_parties(log, book.keys_in(log), len(log) // parts)


def _copied_mass(log: Scenarios, moves: _Moves) -> float:
    return sum(float(piece.weights.sum()) for piece in moves.copies(log))


def _copied(log: Scenarios, moves: _Moves, mass: float, volume: float, book: Book) -> Scenarios:
    copies = Copies.joined(moves.copies(log))
    # In the log's order, so that a log which is only moved keeps its rows' places.
    rows, times, weights, places = copies.chosen(np.argsort(copies.rows, kind="stable"))
    placed = replace(
        log.take(rows, weights / mass),
        times=times,
        volume=volume,
        placed_on=moves.horizon,
        restricted_to=None,
        origins=Origins(rows, places, moves.table, moves.slots.step == DAY),
    )
    if moves.reweighting.changes_nothing or not len(rows):
        return placed
    averaged = replace(placed, weights=moves.averaged(log, rows, places) / mass)
    factors = placed.weights / averaged.weights.clip(1e-300)
    segments = moves.reweighting.segments.of_rows(log)[rows]
    factors, off = with_whole_readers(averaged, factors, segments, book)
    if off > _MOST_OFF:
        warnings.warn(
            "under a cap that lasts for several days, a reader has one weight on all of them, so "
            f"the forecast of some day is off by {off:.0%} of a usual day",
            stacklevel=2,
        )
    return replace(placed, weights=averaged.weights * factors)
