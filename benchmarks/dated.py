"""Sales books with their dates."""

from __future__ import annotations

import statistics
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import cvxyield as cy
from benchmarks.books import HAS_TRAFFIC, make
from benchmarks.solving import Rows


def dated_books() -> Rows:
    if not HAS_TRAFFIC:
        return
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        dated = cy.load(make(Path(folder)) / "model.toml")
        bare = [cy.Contract(contract.name, contract.share) for contract in dated.contracts]
        undated = cy.Publisher(bare, exchange=dated.exchange, log=dated.log)
        promised = replace(
            dated, contracts=[replace(contract, shortfall=None) for contract in dated.contracts]
        )
        paced = replace(dated, constraints=[{"kind": "pacing", "tolerance": 0.1}])
        cases = {
            "undated": undated,
            "dated": dated,
            "dated, without shortfall": promised,
            "with pacing": paced,
        }
        seconds: dict[str, list[float]] = {name: [] for name in cases}
        for name, publisher in [*cases.items()] * 16:
            assert publisher.log is not None
            started = time.perf_counter()
            cy.Model(publisher, publisher.log).solve()
            seconds[name].append(time.perf_counter() - started)
    medians = {name: statistics.median(times[1:]) for name, times in seconds.items()}
    for name, median in medians.items():
        yield {
            "model": name,
            "solve (s)": round(median, 2),
            "times undated": round(median / medians["undated"], 1),
        }
