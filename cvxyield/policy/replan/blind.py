"""Starting with no forecast: a plan that knows only the contracts, and a forecast from the
impressions seen.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.errors import InputError, collected_warnings
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.book import Book
from cvxyield.market.times import DAY, HOUR, TIME_PARTS, WEEK
from cvxyield.market.traffic.forecast import forecast
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.pricing.layout import DELIVERY, QUALITY, REVENUE
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule

# How many seen impressions are kept, and how many rows a dated forecast from them may have.
_KEPT, _STRETCHED = 30_000, 150_000


def model_without_traffic(publisher: Publisher) -> Model:
    """Its scenarios only give the totals their shapes: a row for each hour, on target for every
    contract.
    """
    book, horizon = publisher.book, publisher.book and publisher.book.horizon
    times = np.arange(*horizon, HOUR) if horizon else None
    count = 1 if times is None else len(times)
    names = (
        [
            each[0][1].column
            for key, each in book.conditions.items()
            if not (horizon and key in TIME_PARTS)
        ]
        if book
        else []
    )
    columns = {name: np.zeros(count) for name in names}
    for column in publisher.exchange.columns:
        columns[column] = np.full(count, next(iter(publisher.exchange.segments), ""))
    rows = Scenarios.from_array(
        publisher.names, np.ones((count, len(publisher.names))), columns=columns
    )
    if book and horizon and times is not None:
        flying = sp.csr_array(
            book.flights[1][book.flights[0].searchsorted(times, "right")], dtype=float
        )
        rows = replace(
            Scenarios.from_array(publisher.names, flying, columns=columns),
            times=times,
            placed_on=horizon,
        )
    try:
        return Model(publisher, replace(rows, restricted_to=book))
    except InputError as error:
        raise InputError(
            f"{error}. That needs scenarios: pass a Model in place of the publisher, "
            "with forecast=False"
        ) from None


def blank_plan(model: Model) -> Plan:
    """Its rule gives an impression to the contract that values it most, unless the exchange pays
    more.
    """
    publisher, layout = model.publisher, model.layout
    book, size = layout.book, len(publisher.names)
    ranges = model._ranges | {at: (0.0, publisher.shares[at]) for at in model._may_end_short()[0]}
    least, most = np.array(
        [ranges.get(at, (share, share)) for at, share in enumerate(publisher.shares)]
    ).T
    prices, totals = np.zeros((2, layout.size))
    revenue = max(curve.revenue.max() for curve in publisher.exchange.net_curves) or 1.0
    layout.rows(prices)[QUALITY] = model.gammas
    prices[REVENUE] = 1.0
    layout.rows(totals)[DELIVERY] = publisher.shares
    layout.rows(prices)[DELIVERY] = -1e-6 * revenue
    outlook = None
    if book and book.horizon:
        shape = Outlook.of(book, model.scenarios)
        even = np.full(len(shape), 1 / len(shape))
        outlook = replace(
            shape,
            traffic=even,
            supply=np.outer(even, np.ones(size)),
            eligible=np.outer(even, np.ones(size)),
        )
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
        impressions=publisher.impressions if book else None,
        outlook=outlook,
        standings=publisher.standings,
    )


class Memory:
    """Every `stride`-th impression that has been seen, as observations."""

    def __init__(self, kept: list[Any] | None = None, stride: int = 1, seen: int = 0) -> None:
        self.kept, self.stride, self.seen = kept or [], stride, seen

    def wanted(self, count: int) -> range:
        """Which of the next `count` impressions to `add`."""
        while (self.seen + count) / self.stride > _KEPT:
            self.kept, self.stride = self.kept[::2], 2 * self.stride
        first, self.seen = -self.seen % self.stride, self.seen + count
        return range(first, count, self.stride)

    def add(self, observations: list[Any]) -> None:
        self.kept = self.kept + observations


def stretched(seen: Scenarios, book: Book, now: float) -> Scenarios | None:
    """A forecast from the last week of the impressions so far, or else the last day.

    None within an hour.
    """
    assert book.horizon is not None and seen.times is not None
    start, end = book.horizon
    hour = now // HOUR * HOUR
    since = max(start, hour - (WEEK if hour - start >= WEEK else DAY))
    if not (is_whole := (seen.times >= since) & (seen.times < min(hour, end))).any():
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
        return book.restricted(forecast(earlier, book))


def _completed(rows: Scenarios, book: Book) -> Scenarios:
    """Where only a contract's flight or day-part kept it off target, it gets a quality like those
    that it has had.
    """
    classes, now = book.eligibility(rows)
    kinds, ever = book.eligibility(rows, heeds_flights=False, ignores=TIME_PARTS)
    random = np.random.default_rng(0)
    added = [(rows.entry_rows(), rows.targets, rows.qualities)]
    for contract, allowed in enumerate(np.bincount(classes) @ now):
        own = rows.qualities[rows.targets == contract]
        missing = np.flatnonzero(ever[kinds, contract] & ~now[classes, contract])
        missing = missing[random.random(len(missing)) < (len(own) + 1) / (allowed + 1)]
        examples = own if len(own) else rows.qualities if len(rows.qualities) else np.zeros(1)
        added.append(
            (missing, np.full(len(missing), contract), random.choice(examples, len(missing)))
        )
    owners, targets, qualities = map(np.concatenate, zip(*added, strict=True))
    matrix = sp.coo_array((qualities, (owners, targets)), (len(rows), len(rows.names))).tocsr()
    return replace(
        rows,
        starts=matrix.indptr.astype(np.int64),
        targets=matrix.indices.astype(np.int32),
        qualities=matrix.data,
    )
