"""Solve times on sales books: many contracts, and constraints by day and by region."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import cvxyield as cy
from benchmarks import books, peers
from benchmarks.publishers import publisher
from benchmarks.solving import Rows, measure, median_time, peak_gigabytes, with_baseline
from cvxyield.studies.isolation import run_isolated
from cvxyield.studies.warm_up import warm_up

_PEER_ROWS, _PEER_SECONDS = 2000, 40
_DISTANCE = 0.05


def _proportional(model: Any, column: str) -> tuple[Any, Any]:
    groups = model.by(column)
    return groups.delivery, groups.supply / groups.supply.sum(axis=0).clip(
        1e-300
    ) * model.publisher.shares[None]


def _floors(column: str, model: Any) -> None:
    delivery, proportional = _proportional(model, column)
    model.add(delivery >= 0.8 * proportional)


def _segment_floors(model: Any) -> None:
    if not isinstance(model, cy.Model):
        return _floors("day", model)
    days = model.scenarios.labels("day")
    supply = model.scenarios.supply(days.codes, len(days.names))
    for day, on_target in zip(days.names, supply, strict=True):
        model.add(
            model.expect("day", day)
            >= 0.8 * on_target / supply.sum(axis=0) * model.publisher.shares
        )


def _representative(model: Any) -> None:
    if isinstance(model, cy.Model):
        cy.constraints.representativeness(model, "region", _DISTANCE)
    else:
        delivery, proportional = _proportional(model, "region")
        model.add(
            cp.sum(cp.pos(proportional - delivery), axis=0) <= _DISTANCE * model.publisher.shares
        )


# Each case: its contracts, the columns that it groups by, and what it adds.
CASES: dict[str, tuple[int, tuple[str, ...], tuple[Callable[[Any], None], ...]]] = {
    "100 contracts": (100, (), ()),
    "with floors on 7 days": (100, ("day",), (partial(_floors, "day"),)),
    "the same, written with expect": (100, ("day",), (_segment_floors,)),
    "with representativeness over 28 regions": (100, ("region",), (_representative,)),
    "with floors in 28 regions": (100, ("region",), (partial(_floors, "region"),)),
    "with floors on 28 days": (100, ("day of 28",), (partial(_floors, "day of 28"),)),
    "with floors on 7 days and representativeness": (
        100,
        ("day", "region"),
        (partial(_floors, "day"), _representative),
    ),
    "500 contracts": (500, (), ()),
    "2,000 contracts": (2000, (), ()),
}


def build(case: str, market: cy.Publisher, matrix: Any, columns: dict[str, Any]) -> cy.Model:
    model = cy.Model(market, cy.Scenarios.from_array(market.names, matrix, columns=columns))
    for add in CASES[case][2]:
        add(model)
    return model


def _whole_book(case: str, path: Path) -> Callable[[], Any]:
    warm_up()
    # Wide rows and groups have kernels of their own to load.
    build("with floors on 7 days", *books.load(path.with_name("book-100.npz"), 3000)).solve(
        quiet=True
    )

    def work() -> tuple[float, float, float]:
        book = books.load(path)
        seconds, plan = median_time(partial(build, case, *book), 3 if CASES[case][0] < 2000 else 1)
        if CASES[case][2]:
            return seconds, plan.gap, median_time(partial(build, "100 contracts", *book))[0]
        sample = cy.Model(
            book[0], cy.Scenarios.from_array(book[0].names, book[1])
        ).prepared_sample()
        return seconds, plan.gap, peers.timed(lambda: partial(sample.best_value, plan.prices))()[1]

    return with_baseline(work)


def ours(case: str, path: Path, rows: int) -> peers.Work:
    warm_up()
    book = books.load(path, rows)
    build(case, *book).solve(method="fast", quiet=True)
    return lambda: build(case, *book).solve(method="fast", quiet=True).value


def sparse_primal(case: str, path: Path, rows: int, solver: str) -> peers.Work:
    market, matrix, columns = books.load(path, rows)
    scenarios = cy.Scenarios.from_array(market.names, matrix)

    def work() -> float:
        primal = peers.SparsePrimal(
            market, scenarios, {name: columns[name] for name in CASES[case][1]}
        )
        for add in CASES[case][2]:
            add(primal)
        return primal.solve(solver)

    return work


def sales_books() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        for case, (contracts, _, terms) in CASES.items():
            path = books.prepare(contracts, Path(folder))
            outcome = run_isolated(_whole_book, (case, path), 600)
            (seconds, gap, unit), _ = outcome.result
            small = measure(_PEER_SECONDS, ours, case, path, _PEER_ROWS)
            peer = measure(_PEER_SECONDS, sparse_primal, case, path, _PEER_ROWS, "HIGHS")
            yield {
                "model": case,
                "solve (s)": round(seconds, 2),
                "that is": f"{seconds / unit:.1f} plain solves"
                if terms
                else f"{seconds / unit:.0f} bare passes",
                "gap": gap,
                "peak memory (GB)": round(peak_gigabytes(outcome), 1),
                f"on {_PEER_ROWS:,} rows (s)": "over " * (small.status == "timeout")
                + f"{small.seconds:.3g}",
                "sparse primal there (s)": peer.beside(small)["peer (s)"],
            }


def _with_feature(market: cy.Publisher, scenarios: cy.Scenarios, values: Any) -> cy.Model:
    model = cy.Model(market, scenarios)
    model.add(model.expect(values) >= 0.55 * model.delivery)
    return model


def features_by_row() -> Rows:
    warm_up()
    scenarios, generator = publisher(7).sample(100_000), np.random.default_rng(0)
    shapes = {
        "one number per row": (100_000,),
        "one per row and contract": (100_000, len(scenarios.names)),
    }
    for name, shape in shapes.items():
        values = generator.random(shape)
        cases = {
            penalty: partial(_with_feature, publisher(7).with_penalty(penalty), scenarios, values)
            for penalty in (5000, 0)
        }
        solved = {
            f"penalty {penalty:,} (s)": median_time(case, 1) for penalty, case in cases.items()
        }
        seconds = {title: round(found[0], 1) for title, found in solved.items()}
        yield {
            "feature": name,
            **seconds,
            "worst gap": max(plan.gap for _, plan in solved.values()),
        }
