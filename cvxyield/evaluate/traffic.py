"""The impressions and bids that a policy meets: random ones, or those of a log.

Every policy meets the same.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.arrays import Floats, Ints, golden_lots, spans
from cvxyield.errors import InputError
from cvxyield.evaluate.auctions import Auctions, RealAuctions, SimulatedAuctions
from cvxyield.evaluate.parties import drawn_by_party
from cvxyield.evaluate.tasks import task_seed
from cvxyield.limits import MAX_HORIZON, MAX_SCENARIOS, finite_number, valid_seed, whole_number
from cvxyield.market.demand.auctions import BidLog, exchange_terms
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.horizon import Horizon
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import READER
from cvxyield.market.times import DAY, HOUR, in_words
from cvxyield.market.traffic.keys import Key, with_keys
from cvxyield.market.traffic.scenarios import Scenarios, joined

if TYPE_CHECKING:
    from cvxyield.model.model import Model

# Impressions are drawn this many at a time, so memory does not grow with the horizon.
CHUNK = 2_000_000
# A replay holds its impressions at once, in about 200 bytes each.
_MOST_REPLAYED = 20_000_000
# Changes impressions, given each one's place in the horizon from 0 to 1, and a seed.
Drift = Callable[[Scenarios, Floats, int], Scenarios]


@dataclass(frozen=True, eq=False)
class Traffic:
    """Random traffic: `impressions` are planned for, and about `level` times as many arrive.

    Under caps, `capped_by` is their book, and the draws leave the `read_columns` as they are.
    """

    source: Publisher | Scenarios
    impressions: int
    seed: int
    spread: float = 0.0
    is_dated: bool = False
    level: float = 1.0
    drift: Drift | None = None
    capped_by: Book | None = None
    read_columns: frozenset[str] = frozenset()

    @classmethod
    def of(cls, model: Model, impressions: int | None, seed: int, spread: float = 0.0) -> Traffic:
        """Return traffic like the model's.

        It is drawn afresh from the user types if the scenarios came from those, and otherwise from
        the scenarios.
        """
        publisher = model.publisher
        scenarios = model.scenarios.at_hand
        is_fresh = (
            scenarios.generated
            and publisher.supply
            and set(scenarios.columns) <= set(publisher.draw(1).columns)
        )
        if impressions is None:
            impressions = publisher.impressions or 1_000_000
        count = whole_number("impressions", impressions, 1, MAX_HORIZON)
        spread = finite_number("the horizon's spread", spread, 0, 0.99)
        source = replace(publisher, log=None) if is_fresh else scenarios
        book = publisher.book
        if count != publisher.impressions and any(cap.per is None for cap in book.caps):
            warnings.warn(
                f"the bookings are scaled to {count:,} impressions, but a cap on all impressions "
                "stays as it is; to scale the model, set the publisher's `impressions`",
                stacklevel=3,
            )
        return cls(
            source,
            count,
            valid_seed(seed),
            spread,
            publisher.horizon.is_dated,
            capped_by=book if book.caps else None,
            read_columns=model.read_columns,
        )

    @property
    def shortest(self) -> int:
        return int(np.ceil(self.impressions * (1 - self.spread)))

    def length(self, run: int) -> int:
        generator = np.random.default_rng(task_seed(self.seed, run))
        longest = 2 * self.impressions - self.shortest
        drawn = int(generator.integers(self.shortest, longest, endpoint=True))
        return round(self.level * drawn)

    def policy_seed(self, run: int) -> int:
        return task_seed(self.seed, run, 0)

    def chunks(self, run: int, exchange: Exchange) -> Iterator[tuple[Scenarios, Auctions]]:
        book = self.capped_by
        for start in [0] if book else range(0, self.length(run), CHUNK):
            impressions = self._by_party(book, run) if book else self._chunk(run, start)
            generator = np.random.default_rng(task_seed(self.seed, run, start, 1))
            quantiles = generator.random(len(impressions))
            yield impressions, SimulatedAuctions(exchange, quantiles)

    def whole(self, run: int) -> Scenarios:
        """All impressions of a run.

        Draws from a log become weights on its rows, so they take no more room.
        """
        if self.capped_by:
            return self._by_party(self.capped_by, run)
        length = self.length(run)
        source = self.source
        starts = range(0, length, CHUNK)
        if isinstance(source, Scenarios) and not self.drift and length > len(source):
            counts = sum(
                np.bincount(self._rows(source, run, start), minlength=len(source))
                for start in starts
            )
            drawn = np.flatnonzero(counts)
            return source.take(drawn, np.asarray(counts)[drawn] / length)
        whole_number("the horizon, for hindsight on fresh impressions,", length, 1, MAX_SCENARIOS)
        parts = [self._chunk(run, start) for start in starts]
        if len(parts) > 1:
            return joined(parts, list(map(len, parts)))
        return parts[0]

    def _by_party(self, book: Book, run: int) -> Scenarios:
        """Draw a whole run under caps.

        Where the source lacks a cap's key, each view has a value of its own.
        """
        length = whole_number("the horizon, under caps,", self.length(run), 1, MAX_SCENARIOS)
        seed = task_seed(self.seed, run, 0, 0)
        rows = self.source if isinstance(self.source, Scenarios) else self.source.draw(length, seed)
        drawn = drawn_by_party(rows, book, length, seed, self.read_columns)
        if not self.drift:
            return drawn
        return self.drift(drawn, np.arange(length) / length, task_seed(self.seed, run, 0, 2))

    def _chunk(self, run: int, start: int) -> Scenarios:
        count = min(CHUNK, self.length(run) - start)
        source = self.source
        if isinstance(source, Scenarios):
            drawn = source.take(self._rows(source, run, start), np.full(count, 1 / count))
        else:
            drawn = source.draw(count, task_seed(self.seed, run, start, 0))
        if self.drift is None:
            return drawn
        return self.drift(
            drawn,
            (start + np.arange(count)) / self.length(run),
            task_seed(self.seed, run, start, 2),
        )

    def _rows(self, source: Scenarios, run: int, start: int) -> Ints:
        count = min(CHUNK, self.length(run) - start)
        seed = task_seed(self.seed, run, start, 0)
        if not self.is_dated:
            return source.drawn_rows(count, seed)
        # Each chunk covers its own stretch of the horizon, so that all arrive in the order of time.
        lots = np.sort(np.random.default_rng(seed).random(count))
        return source.at_quantiles((start + count * lots) / self.length(run))


@dataclass(frozen=True, eq=False)
class Recording:
    """A log with its real bids, as the traffic of a single run. `impressions` are planned for."""

    log: Scenarios
    auctions: Auctions
    impressions: int
    seed: int

    @classmethod
    def of(cls, model: Model, log: Scenarios, bids: BidLog | None, seed: int) -> Recording:
        bids = _checked_bids(model, log, bids)
        if len(bids) != len(log):
            raise InputError(
                f"the log has {len(log):,} impressions but {len(bids):,} auctions; "
                "give one auction per impression"
            )
        if log.names != model.publisher.names:
            raise InputError(
                "the log is for other contracts than the model's; read it with this publisher"
            )
        book = model.layout.book
        exchange = model.publisher.exchange
        log, bids = _one_by_one(book.timed(log), bids)
        planned = len(log)
        for key in book.keys:
            if Key.of(log, key) is None:
                warnings.warn(
                    f"the replayed log has no column `{key}`, so each impression is taken to be "
                    f"a new {'reader' if key == READER else key}'s",
                    stacklevel=3,
                )
                log = with_keys(log, {key: np.arange(len(log))})
        log = book.restricted(log)
        if book.horizon.is_dated:
            log, bids = _in_time_order(log, bids, book.horizon)
            planned = model.publisher.impressions or planned
        elif (stated := model.publisher.impressions) and stated != planned:
            warnings.warn(
                f"the log has {planned:,} impressions and the model's horizon {stated:,}, so each "
                f"goal was scaled to {planned / stated:.1%} of itself; to keep the goals, give the "
                "model a `start` and an `end`, or replay a log of the whole horizon",
                stacklevel=3,
            )
        # A replay pays what its own file says that a winner pays.
        terms = exchange_terms([bids], bids.rule or exchange.rule, exchange.revenue_share)
        if exchange.shading and terms["rule"] == "first-price":
            bids = bids.priced(terms["rule"], exchange.shading)
            terms["rule"] = bids.rule
        return cls(
            log,
            RealAuctions(bids, terms["rule"], 1 - terms["revenue_share"]),
            planned,
            valid_seed(seed),
        )

    def length(self, run: int) -> int:
        return len(self.log)

    def policy_seed(self, run: int) -> int:
        return self.seed

    def chunks(self, run: int, exchange: Exchange) -> Iterator[tuple[Scenarios, Auctions]]:
        yield self.log, self.auctions

    def whole(self, run: int) -> Scenarios:
        return self.log


def _checked_bids(model: Model, log: Scenarios, bids: BidLog | None) -> BidLog:
    if not isinstance(log, Scenarios):
        raise InputError("a replay's log must be Scenarios, as from read_scenarios")
    if bids is None and not model.publisher.exchange.is_open:
        return BidLog(np.zeros(len(log)), np.zeros(len(log)))
    if not isinstance(bids, BidLog):
        raise InputError(
            "a replay's bids must be a BidLog, as from read_bids, or None for a model without an "
            "exchange; to draw the bids from the model's curves, use simulate"
        )
    return bids


def _one_by_one(log: Scenarios, bids: BidLog) -> tuple[Scenarios, BidLog]:
    """Turn each row of a report into as many impressions as it counts, with the row's bids.

    They come evenly over the row's hour or day, and without times over the whole log.
    """
    exact = log.weights * log.impressions
    counts = exact.round().astype(np.int64)
    if np.allclose(exact, 1.0, rtol=1e-9, atol=0):
        return log, bids
    if log.volume is None or np.abs(exact - counts).max() > 1e-3:
        warnings.warn(
            "the log's weights are no counts of impressions, so the replay takes each row as one",
            stacklevel=4,
        )
        return replace(log, weights=np.full(len(log), 1 / len(log)), volume=None), bids
    total = int(counts.sum())
    if total > _MOST_REPLAYED:
        raise InputError(
            f"the replayed log counts {total:,} impressions, above the limit of "
            f"{_MOST_REPLAYED:,}; replay fewer days, or simulate on it with --scenarios"
        )
    rows = np.repeat(np.arange(len(log)), counts)
    # Each row has its own offset, so that rows of one count do not come in a fixed order.
    places = (spans(np.zeros_like(counts), counts) + golden_lots(rows + 1)) / counts[rows]
    times = None
    if log.times is not None:
        length = next((step for step in (DAY, HOUR) if not (log.times % step).any()), 0)
        places = times = log.times[rows] + length * places
    order = np.argsort(places, kind="stable")
    impressions = log.take(rows[order], np.full(total, 1 / total))
    if times is not None:
        times = times[order]
    return replace(impressions, times=times, restricted_to=None), bids.take(rows[order])


def _in_time_order(log: Scenarios, bids: BidLog, horizon: Horizon) -> tuple[Scenarios, BidLog]:
    assert log.times is not None
    if not horizon.holds(log.times).any():
        raise InputError(
            f"the log begins at {in_words(log.times.min())}, "
            "and none of it lies within the model's dates, "
            f"{horizon.in_words()}; "
            "replay a log of those dates"
        )
    order = np.argsort(log.times, kind="stable")
    if not (np.diff(order) > 0).all():
        log = log[order]
        bids = bids.take(order)
    # These are the impressions themselves, and no forecast to be moved.
    return replace(log, placed_on=horizon), bids


def arrivals(traffic: Traffic | Recording) -> int:
    """Return the number of impressions that a run's totals are divided by."""
    if isinstance(traffic, Traffic):
        return round(traffic.impressions * traffic.level)
    return traffic.length(0)


def recordings(
    model: Model, logs: Any, bids: Any, seed: int, *, draws_bids: bool = False
) -> list[Recording]:
    """Return a run for each log, with its own `bids` or with bids drawn from the model's curves."""
    is_many = isinstance(logs, list | tuple)
    logs = list(logs) if is_many else [logs]
    by_log: Any
    if bids is None:
        by_log = [None] * len(logs)
    elif is_many:
        by_log = bids
    else:
        by_log = [bids]
    if not logs or not isinstance(by_log, list | tuple) or len(by_log) != len(logs):
        raise InputError("give at least one log, and for a list of logs a list of as many bids")
    runs = []
    for run, (log, own) in enumerate(zip(logs, by_log, strict=True)):
        if draws_bids and isinstance(log, Scenarios):
            own = BidLog(np.zeros(len(log)), np.zeros(len(log)))
        recording = Recording.of(model, log, own, task_seed(seed, run) if run else seed)
        if draws_bids:
            quantiles = np.random.default_rng(task_seed(seed, run, 1)).random(len(recording.log))
            auctions = SimulatedAuctions(model.publisher.exchange, quantiles)
            recording = replace(recording, auctions=auctions)
        runs.append(recording)
    if len({run.impressions for run in runs}) > 1:
        raise InputError(
            "without dates a log is the whole horizon, so the logs must be equally long; "
            "cut them, or give the model a `start` and an `end`"
        )
    return runs
