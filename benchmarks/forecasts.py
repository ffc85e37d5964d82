"""The forecast on real daily traffic, and the chances of ending short beside what came."""

from __future__ import annotations

import importlib.util
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import cvxyield as cy
from benchmarks.publishers import DATA
from benchmarks.solving import Rows

TRAFFIC, MONTH = DATA.parent / "traffic", DATA.parent / "month"
_KNOWN_EVENT = """
[[events]]
start = 2026-11-03
end = 2026-11-04
targeting = "Ad unit under news"
factor = 2
"""


def real_traffic() -> Rows:
    """By the scoring script that comes with the data."""
    spec = importlib.util.spec_from_file_location("score", TRAFFIC / "score.py")
    if not (TRAFFIC.exists() and spec and spec.loader):
        return
    scoring: Any = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(scoring)
    scores = []
    for file in sorted(TRAFFIC.glob("*.csv")):
        for days in 7, 28:
            scores.append(scoring.score(file, days))
            yield {"series": file.stem, "days": days} | scores[-1]
    means = {name: round(np.mean([each[name] for each in scores]), 3) for name in scores[0]}
    yield {"series": "mean", "days": None} | means


@contextmanager
def month_with_event() -> Iterator[Path]:
    """A copy of the month's folder, in which the model states the event that everyone knew of."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        folder = shutil.copytree(MONTH, Path(scratch, "month"), copy_function=shutil.copyfile)
        with (folder / "model.toml").open("a") as model:
            model.write(_KNOWN_EVENT)
        yield folder


def month_risks() -> Rows:
    if not MONTH.exists():
        return
    with month_with_event() as folder:
        publisher = cy.load(folder / "model.toml").with_shortfall("rate")
        came = cy.load(folder / "hindsight.toml").with_shortfall("rate")
        assert publisher.log is not None and came.log is not None
        found = cy.risk(cy.Model(publisher, publisher.log))
        short_parts = cy.Model(came, came.log).solve().short / came.shares.clip(1e-300)
    lines = zip(found.contracts, short_parts, strict=True)
    for line, short_part in sorted(lines, key=lambda pair: -pair[0].chance_short):
        if line.is_at_risk or short_part > 0.01:
            yield {
                "line": line.name,
                "chance": f"{line.chance_short:.0%}",
                "short by the plan": f"{line.short.mid / line.owes:.0%}",
                "short on what came": f"{short_part:.0%}",
            }
