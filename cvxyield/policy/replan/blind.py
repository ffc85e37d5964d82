"""Starting with no forecast: a plan from the contracts alone, and a forecast from what is seen."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.errors import InputError, collected_warnings
from cvxyield.market.forecast.method import AVERAGE, Method
from cvxyield.market.forecast.placing import forecast
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.sponsors import LOT
from cvxyield.market.times import DAY, HOUR, TIME_PARTS, WEEK
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.pricing.layout import DELIVERY, QUALITY, REVENUE
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule

# How many seen impressions are kept, and how many rows a dated forecast from them may have.
_KEPT = 30_000
_STRETCHED = 150_000


def model_without_traffic(publisher: Publisher) -> Model:
    """Return a model whose scenarios only give the totals their shapes.

    The scenarios have a row for each hour, which is on target for every contract in flight.
    """
    book = publisher.book
    horizon = publisher.horizon
    times = horizon.hours()
    ruled = [name for key, name in book.rules.columns.items() if key not in horizon.clock_columns]
    columns = {name: np.zeros(len(times)) for name in ruled}
    for column in publisher.exchange.columns:
        columns[column] = np.full(len(times), next(iter(publisher.exchange.segments), ""))
    for place, measure in book.measures.items():
        if not measure.is_quality:
            columns[measure.own_column(publisher.names[place])] = np.ones(len(times))
    if book.sponsors:
        columns[LOT] = np.zeros(len(times))
    changes, flying = book.flights
    qualities = sp.csr_array(flying[changes.searchsorted(times, "right")], dtype=float)
    rows = Scenarios.from_array(publisher.names, qualities, columns=columns)
    if horizon.is_dated:
        rows = replace(rows, times=times, placed_on=horizon)
    try:
        return Model(publisher, replace(rows, restricted_to=book))
    except InputError as error:
        raise InputError(
            f"{error}. That needs scenarios: pass a Model in place of the publisher, "
            "with forecast=False"
        ) from None


def blank_plan(model: Model) -> Plan:
    """Return a plan that is made without a solve.

    An impression goes to the contract that values it most, unless the exchange pays more.
    """
    publisher = model.publisher
    layout = model.layout
    size = len(publisher.names)
    least, most = model.delivery_bounds()
    revenue = max(curve.revenue.max() for curve in publisher.exchange.net_curves) or 1.0
    prices = np.zeros(layout.size)
    layout.rows(prices)[QUALITY] = model.gammas
    layout.rows(prices)[DELIVERY] = -1e-6 * revenue
    prices[REVENUE] = 1.0
    is_measured = layout.book.is_measured
    prices[layout.goal_places] += np.nan_to_num(layout.book.shortfalls) * is_measured
    totals = np.zeros(layout.size)
    layout.rows(totals)[DELIVERY] = publisher.shares.clip(max=np.where(is_measured, 1.0, np.inf))
    totals[layout.goal_places] = publisher.shares
    # Traffic is taken to come evenly, and all of it to fit every contract.
    outlook = Outlook.of(layout.book, model.scenarios, np.ones(size), np.zeros(size))
    even = np.full((len(outlook), size), 1 / len(outlook))
    outlook = replace(outlook, traffic=even[:, 0], supply=even, eligible=even)
    return Plan(
        **dict.fromkeys(("value", "upper_bound", "gap", "residual"), math.nan),  # type: ignore[arg-type]
        status="inaccurate",
        method="none",
        solver="none",
        seconds=0.0,
        scenarios=0,
        names=publisher.names,
        shares=publisher.shares,
        least=least,
        most=most,
        penalties=publisher.penalties,
        gammas=model.gammas,
        supply=np.ones(size),
        exchange=publisher.exchange,
        layout=layout,
        totals=layout.unpack(totals),
        prices=prices,
        shadow_prices={},
        rule=Rule(prices, 1e-7 * revenue, np.ones((2, size))),
        constrained=model.is_customised,
        impressions=None if layout.book.is_plain else publisher.impressions,
        outlook=outlook,
        standings=publisher.standings,
    )


class Memory:
    """The memory keeps every `stride`-th impression that has been seen, as an observation."""

    def __init__(self, kept: list[Any] | None = None, stride: int = 1, seen: int = 0) -> None:
        self.kept = kept or []
        self.stride = stride
        self.seen = seen

    def wanted(self, count: int) -> range:
        """Count the next `count` impressions as seen, and return which of them to `add`."""
        while (self.seen + count) / self.stride > _KEPT:
            self.kept = self.kept[::2]
            self.stride = 2 * self.stride
        first = -self.seen % self.stride
        self.seen = self.seen + count
        return range(first, count, self.stride)

    def add(self, observations: list[Any]) -> None:
        self.kept = self.kept + observations


def stretched(seen: Scenarios, book: Book, now: float) -> Scenarios | None:
    """Return a forecast from the last week of the impressions so far, or else the last day.

    Return None if no impression lies in a whole hour of that time.
    """
    assert seen.times is not None
    start = book.horizon.start
    end = book.horizon.end
    hour = now // HOUR * HOUR
    look_back = WEEK if hour - start >= WEEK else DAY
    since = max(start, hour - look_back)
    is_whole = (seen.times >= since) & (seen.times < min(hour, end))
    if not is_whole.any():
        return None
    rows = _completed(replace(seen[is_whole], volume=seen.impressions * is_whole.mean()), book)
    assert rows.times is not None
    span = max(np.ptp(rows.times), HOUR)
    # Less than a day has to stand for every other hour, so it is copied the more often.
    rows = rows.evenly(max(int(_STRETCHED * span / (end - start)), 1))
    assert rows.times is not None
    earlier = replace(
        rows,
        times=rows.times - WEEK * math.ceil((end - start) / WEEK),
        restricted_to=None,
        gaps="keep",
    )
    with collected_warnings():
        return book.restricted(forecast(earlier, book, Method(AVERAGE)))


def _completed(rows: Scenarios, book: Book) -> Scenarios:
    """Return the rows with qualities added where only a flight or a day-part barred a contract.

    Each added quality is drawn from those that the contract has had, or from all if it has had
    none.
    """
    classes, now = book.eligibility(rows)
    kinds, ever = book.eligibility(rows, heeds_flights=False, ignores=TIME_PARTS)
    random = np.random.default_rng(0)
    added = [(rows.entry_rows(), rows.targets, rows.qualities)]
    for contract, allowed in enumerate(np.bincount(classes) @ now):
        own = rows.qualities[rows.targets == contract]
        missing = np.flatnonzero(ever[kinds, contract] & ~now[classes, contract])
        missing = missing[random.random(len(missing)) < (len(own) + 1) / (allowed + 1)]
        if len(own):
            examples = own
        elif len(rows.qualities):
            examples = rows.qualities
        else:
            examples = np.zeros(1)
        drawn = random.choice(examples, len(missing))
        added.append((missing, np.full(len(missing), contract), drawn))
    owners, targets, qualities = map(np.concatenate, zip(*added, strict=True))
    matrix = sp.coo_array((qualities, (owners, targets)), (len(rows), len(rows.names))).tocsr()
    return replace(
        rows,
        starts=matrix.indptr.astype(np.int64),
        targets=matrix.indices.astype(np.int32),
        qualities=matrix.data,
    )
