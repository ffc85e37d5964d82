"""The time of an analyst's commands, and of studies that take many solves."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import cvxyield as cy
from benchmarks.books import HAS_TRAFFIC, make
from benchmarks.forecasts import MONTH, month_with_event
from benchmarks.solving import Rows, median_time

_PROPOSALS, _FUTURES = 15, 20


def month_commands() -> Rows:
    if not MONTH.exists():
        return
    commands = [
        ["solve", "--shortfall", "rate"],
        ["forecast", "--by", "Ad unit"],
        ["risk"],
        ["quote", "--proposals", "proposals.csv"],
        ["avails", "--by", "Ad unit", "--period", "week"],
        ["report", "--out", "report.html"],
    ]
    with month_with_event() as folder:
        for name, *options in commands:
            words = [sys.executable, "-m", "cvxyield", name, "model.toml", *options]
            started = time.perf_counter()
            subprocess.run(words, cwd=folder, capture_output=True, check=True)
            seconds = time.perf_counter() - started
            yield {"command": " ".join([name, *options]), "seconds": round(seconds, 1)}


def _proposals(publisher: cy.Publisher, plan: cy.Plan) -> list[cy.Contract]:
    """Each has the terms of a signed line, and pays about what such a line costs at the margin."""
    random = np.random.default_rng(0)
    assert publisher.impressions
    usual_cpm = 1000 * plan.totals.revenue / plan.totals.sold
    return [
        cy.Contract(
            f"proposal {place}",
            count=round(random.uniform(1, 3) * plan.shares[place] * publisher.impressions),
            start=publisher.contracts[place].start,
            end=publisher.contracts[place].end,
            targeting=publisher.contracts[place].targeting,
            rate=usual_cpm * random.uniform(0.5, 2.5),
        )
        for place in np.argsort(-plan.shares)[:_PROPOSALS]
    ]


def _with_cvar(publisher: cy.Publisher) -> cy.Model:
    assert publisher.log is not None
    model = cy.Model(publisher, publisher.log)
    across = model.across(publisher.futures(_FUTURES))
    model.maximize(model.objective - cp.cvar(-across.revenue, 0.9))
    return model


def many_solves() -> Rows:
    if not HAS_TRAFFIC:
        return
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        publisher = cy.load(make(Path(folder)) / "model.toml")
        assert publisher.log is not None
        build = partial(cy.Model, publisher, publisher.log)
        plain_seconds, plan = median_time(build)

        def row(study: str, seconds: float, gap: float) -> dict[str, Any]:
            ratio = round(seconds / plain_seconds, 1)
            return {"study": study, "seconds": round(seconds, 1), "plain solves": ratio, "gap": gap}

        yield row("a plain solve", plain_seconds, plan.gap)
        seconds, averse = median_time(partial(_with_cvar, publisher), repeats=1)
        yield row(f"CVaR over {_FUTURES} futures", seconds, averse.gap)
        started = time.perf_counter()
        found = cy.quote_proposals(build(), _proposals(publisher, plan))
        seconds = time.perf_counter() - started
        chosen = sum(each.chosen for each in found.proposals)
        gap = found.gain_bound / found.gain - 1
        yield row(f"{_PROPOSALS} proposals, of which {chosen} are chosen", seconds, gap)
