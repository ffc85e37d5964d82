"""Running books: long horizons, and a real week that is stopped and edited each midnight."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cvxyield as cy
from benchmarks.books import HAS_TRAFFIC, make
from benchmarks.solving import Rows
from cvxyield.market.times import DAY
from cvxyield.studies.isolation import run_isolated

_ROWS, _CONTRACTS, _MONDAY = 234_000, 500, pd.Timestamp("2026-03-09")
_MODEL = """start = {start}
end = {end}
contract_list = {{ file = "items.csv" }}
log = {{ file = "traffic.csv" }}
exchange.curve = {{ acceptance = [0.2, 0.5, 0.9], reserve = [0.008, 0.004, 0.001] }}
"""


def _write_book(folder: Path, days: int, flight: int) -> Path:
    """Each contract wants five of thirty sections, and all share one column of qualities."""
    random = np.random.default_rng(0)
    times = _MONDAY + pd.to_timedelta(np.arange(_ROWS) * 7 * DAY // _ROWS - 7 * DAY, "s")
    log = {
        "time": times,
        "section": random.integers(30, size=_ROWS),
        "quality": random.lognormal(-6, 0.6, _ROWS),
    }
    pd.DataFrame(log).round({"quality": 6}).to_csv(folder / "traffic.csv", index=False)
    starts = _MONDAY + pd.to_timedelta(random.integers(days - flight + 1, size=_CONTRACTS), "D")
    rules = ["section=" + "|".join(map(str, random.choice(30, 5, replace=False))) for _ in starts]
    terms = {
        "start": starts.date,
        "end": (starts + pd.Timedelta(days=flight - 1)).date,
        "targeting": rules,
    }
    book = pd.DataFrame(terms).assign(
        name=np.arange(_CONTRACTS), count=2400 * days // 90, shortfall=0.01
    )
    book.to_csv(folder / "items.csv", index=False)
    path = folder / "model.toml"
    path.write_text(
        _MODEL.format(start=_MONDAY.date(), end=(_MONDAY + pd.Timedelta(days=days - 1)).date())
    )
    return path


def loading_and_solving(path: Path) -> Callable[[], tuple[int, str]]:
    load, model = cy.load, cy.Model

    def work() -> tuple[int, str]:
        publisher = load(path)
        assert publisher.log is not None
        return len(publisher.log), model(publisher, publisher.log).solve(quiet=True).status

    return work


def long_horizons() -> Rows:
    for days, flight in (90, 21), (90, 90), (365, 21):
        with tempfile.TemporaryDirectory() as folder:
            outcome = run_isolated(
                loading_and_solving, (_write_book(Path(folder), days, flight),), 300
            )
        rows, status = outcome.result if outcome.status == "done" else (0, outcome.status)
        yield {
            "days": days,
            "days of a flight": flight,
            "rows held": rows,
            "status": status,
            "read and solve (s)": round(outcome.seconds),
            "memory (GB)": round((outcome.megabytes or 0) / 1024, 1),
        }


def _sorted(publisher: cy.Publisher, day: int) -> cy.Publisher:
    order = np.random.default_rng(day).permutation(len(publisher.contracts))
    return replace(publisher, contracts=[publisher.contracts[at] for at in order])


def _rolled(publisher: cy.Publisher, day: int) -> cy.Publisher:
    return replace(
        publisher,
        start=(pd.Timestamp(publisher.start) + pd.Timedelta(days=day)).date(),
        impressions=None,
    )


def _changed(publisher: cy.Publisher, day: int) -> cy.Publisher:
    """Each day, one more goal is a fifth higher, one more line is added and one more is
    cancelled.
    """
    contracts = list(publisher.contracts)
    for at in range(day):
        contracts[at] = replace(contracts[at], count=round(1.2 * (contracts[at].count or 0)))
        contracts[-1 - at] = replace(contracts[-1 - at], status="cancelled")
    start = pd.Timestamp(publisher.start)
    added = [
        cy.Contract(
            f"new {at}", count=300, start=(start + pd.Timedelta(days=at)).date(), shortfall=9.0
        )
        for at in range(1, day + 1)
    ]
    return replace(publisher, contracts=contracts + added)


def _served(
    folder: Path, edit: Callable[[cy.Publisher, int], cy.Publisher] | None
) -> dict[str, Any]:
    """The yield is counted here, from the decisions alone."""
    loaded, past, future = (
        cy.load(folder / "model.toml"),
        *map(pd.read_parquet, (folder / "past.parquet", folder / "future.parquet")),
    )
    fresh = replace(
        loaded, contracts=cy.read_contracts(folder / "contracts.csv"), log=None, impressions=None
    )
    earned, counts, policy, publisher = 0.0, pd.Series(dtype=float), None, fresh
    for day, (_, views) in enumerate(future.groupby(future.time.dt.date)):
        if policy is None or edit:
            publisher = edit(fresh, day) if edit else fresh
            policy = cy.make_policy(
                "replan", cy.Model(publisher, cy.read_scenarios(past, publisher))
            )
            if day:
                policy.restore(folder / "state.json")
        made = policy.run(cy.read_scenarios(views, publisher), views.highest)
        policy.save(folder / "state.json")
        rows = np.flatnonzero(~made.sold & (made.contracts >= 0))
        earned += np.maximum(made.reserves, views.second)[made.sold].sum()
        earned += np.nansum(
            views.reindex(columns=list(publisher.names)).to_numpy()[rows, made.contracts[rows]]
        )
        counts = counts.add(
            pd.Series(np.array(publisher.names)[made.contracts[rows]]).value_counts(), fill_value=0
        )
    assert policy is not None
    live = [each for each in publisher.contracts if not each.status]
    short = np.array([(each.count or 0) - counts.get(each.name, 0) for each in live])
    return {
        "yield": round(earned - short.clip(0) @ [each.shortfall for each in live]),
        "counts that differ from the state's": sum(
            counts.get(name, 0) != n for name, n in policy.lifetime.items()
        ),
        "overfilled": int((short < 0).sum()),
        "undelivered": int(short.clip(0).sum()),
    }


def edited_weeks() -> Rows:
    if not HAS_TRAFFIC:
        return
    edits = {
        "none, and no stop": None,
        "the list shuffled": _sorted,
        "the start rolled on": _rolled,
    }
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        book = make(Path(folder), "--seed", "2", "--contracts", "30", "--booked", "0.5")
        for title, edit in (
            edits | {"a goal raised, a line added, one cancelled": _changed}
        ).items():
            yield {"each midnight": title} | _served(book, edit)
