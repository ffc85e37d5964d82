"""Curves by several columns: what they earn on real prices, and what they cost in time."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cvxyield as cy
from benchmarks.books import BOOKS
from benchmarks.solving import Rows
from cvxyield.market.labels import Labels

_PRICES = BOOKS.parent / "auctions" / "prices.parquet"
_COLUMNS = ["exchange", "domain", "slot", "size", "visibility", "format", "region"]
_VALUES = (200, 30, 3, 2, 5, 12, 50, 400, 2000, 20_000)


def later_days() -> Rows:
    if not _PRICES.exists():
        return
    frame, random = pd.read_parquet(_PRICES), np.random.default_rng(1)
    noise = {f"noise {size}": random.integers(size, size=len(frame)) for size in (2, 7, 50)}
    frame = frame.assign(**noise)
    for day in 7, 8, 9:
        bids, later = cy.read_bids(frame[frame.time.dt.day < day]), frame[frame.time.dt.day == day]
        worths = [
            _worth(cy.fit_exchange(bids, by=by), later)
            for by in (None, *_COLUMNS, _COLUMNS, [*_COLUMNS, *noise])
        ]
        ways = {
            "one curve": worths[0],
            "best column": np.max(worths[1:-2], axis=0),
            "all columns": worths[-2],
        }
        for at, cost in enumerate((0, 60)):
            figures = {
                name: f"{worth[at]:.2f}"
                for name, worth in (ways | {"with noise": worths[-1]}).items()
            }
            yield {"day of June": day, "cost": cost, **figures}


def _worth(exchange: cy.Exchange, later: pd.DataFrame) -> Any:
    curves = [exchange.curve_index([], row) for row in later.to_dict("records")]
    floors = np.array([curve.reserve([0, 60]) for curve in exchange.curves])[curves]
    return np.where(later.highest.to_numpy()[:, None] >= floors, floors, [0, 60]).mean(axis=0)


def many_curves() -> Rows:
    """Three of ten columns move the bids.

    The solves are of 100 contracts that each want a tenth of 200,000 rows.
    """
    random, count, rows = np.random.default_rng(0), 1_000_000, 200_000
    columns = {
        f"column {at}": Labels(
            random.integers(size, size=count, dtype=np.int32), tuple(map(str, range(size)))
        )
        for at, size in enumerate(_VALUES)
    }
    scales = sum(
        random.normal(0, 0.5, len(names))[codes] for codes, names in list(columns.values())[:3]
    )
    values = np.sort(random.lognormal(scales, 0.5, (2, count)), axis=0)
    bids = cy.BidLog(values[1], values[0], columns)
    names = list(map(str, range(100)))
    wanted = (random.random((200, 100)) < 0.1)[columns["column 0"].codes[:rows]]
    qualities = np.where(wanted, random.lognormal(0, 0.5, wanted.shape), np.nan)
    described = {name: Labels(codes[:rows], labels) for name, (codes, labels) in columns.items()}
    scenarios = cy.Scenarios.from_array(names, qualities, columns=described)
    publisher = cy.Publisher([cy.Contract(name, 0.004, 1.0) for name in names])
    features = [
        {name: labels[codes[row]] for name, (codes, labels) in columns.items()}
        for row in range(5000)
    ]
    for by in None, list(columns):
        fitting, exchange = _fastest(partial(cy.fit_exchange, bids, by=by))
        market = replace(publisher, exchange=exchange)
        solving, plan = _fastest(partial(_solve, market, scenarios))
        yield {
            "curves": len(exchange.curves),
            "fit (s)": f"{fitting:.2f}",
            "solve (s)": f"{solving:.2f}",
            "status": plan.status,
            "decision (µs)": f"{1e6 * _fastest(_deciding(plan, features))[0] / len(features):.1f}",
        }


def _solve(publisher: cy.Publisher, scenarios: cy.Scenarios) -> cy.Plan:
    return cy.Model(publisher, scenarios).solve(quiet=True)


def _deciding(plan: cy.Plan, features: list[dict[str, str]]) -> Callable[[], None]:
    policy = plan.policy(10**8)

    def decide() -> None:
        for each in features:
            policy.record(policy.decide({"0": 1.0}, each), False)

    return decide


def _fastest(work: Callable[[], Any]) -> tuple[float, Any]:
    """Of two runs, since the first may compile."""
    seconds = []
    for _ in range(2):
        start, result = time.perf_counter(), work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result
