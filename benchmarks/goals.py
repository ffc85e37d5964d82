"""Goals in other units: the time of a solve beside a plain one, and policies on AdWords."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import cvxyield as cy
from benchmarks.publishers import DATA, publisher
from benchmarks.solving import Rows, median_time
from cvxyield.studies.warm_up import warm_up

ADWORDS = DATA.parent / "adwords"
_SCENARIOS = 1_000_000
# A beta distribution with a mean of 1%.
_CLICK_RATE = 2, 198
# Each contract books the clicks that its share would bring at this rate.
_BOOKED_RATE = 0.009


def click_goals() -> Rows:
    warm_up()
    for number in 1, 2, 4, 7:
        plain = publisher(number)
        scenarios = plain.sample(_SCENARIOS)
        plain_seconds, plan = median_time(partial(cy.Model, plain, scenarios))
        # A goal in clicks is never served off target, so it can have only a part of its supply.
        shares = np.minimum(plain.shares, plan.totals.delivery - plan.totals.off_target)
        contracts = [
            replace(contract, share=_BOOKED_RATE * share, consumes="ctr")
            for contract, share in zip(plain.contracts, shares, strict=True)
        ]
        random = np.random.default_rng(number)
        rates = {f"ctr {name}": random.beta(*_CLICK_RATE, _SCENARIOS) for name in plain.names}
        build = partial(
            cy.Model, replace(plain, contracts=contracts), scenarios.with_columns(rates)
        )
        seconds, plan = median_time(build)
        yield {
            "publisher": number,
            "contracts": len(contracts),
            "plain (s)": round(plain_seconds, 2),
            "in clicks (s)": round(seconds, 2),
            "ratio": round(seconds / plain_seconds, 1),
            "gap": plan.gap,
        }


def adwords_model(scale: float = 1.0, seed: int | None = None) -> cy.Model:
    """With the budgets times `scale`, and with a `seed` the queries in a random order."""
    bids = pd.read_csv(ADWORDS / "bidder_dataset.csv")
    queries = (ADWORDS / "queries.txt").read_text().splitlines()
    if seed is not None:
        queries = np.random.default_rng(seed).permutation(queries).tolist()
    budgets = scale * bids.groupby("Advertiser").Budget.first()
    contracts = [
        cy.Contract(str(name), budget=budget, consumes="quality")
        for name, budget in budgets.items()
    ]
    table = bids.pivot(index="Keyword", columns="Advertiser", values="Bid Value").reindex(queries)
    advertisers = cy.Publisher(contracts, impressions=len(queries))
    return cy.Model(advertisers, cy.Scenarios.from_array(advertisers.names, table.to_numpy()))


def _without_forecast(name: str, model: cy.Model, impressions: int, seed: int) -> cy.Policy:
    return cy.make_policy(name, model, impressions, seed, forecast=False)


def adwords() -> Rows:
    if not ADWORDS.exists():
        return
    models = {
        "as given": adwords_model(),
        "half the budgets, shuffled": adwords_model(0.5, 1),
        "1.5 times, shuffled": adwords_model(1.5, 2),
    }
    plans = {title: model.solve(tolerance=1e-8) for title, model in models.items()}
    count = len(models["as given"].scenarios)
    optima = {title: f"{plan.value * count:,.4f}" for title, plan in plans.items()}
    yield {"policy": "the optimum", **optima, "over budget": "", "slowest (s)": ""}
    policies: dict[str, Any] = {name: name for name in ("replan", "resolve", "static", "msvv")}
    policies["mirror-descent"] = "mirror-descent"
    for name in "mirror-descent", "replan":
        policies[f"{name}, no forecast"] = partial(_without_forecast, name)
    for name, policy in policies.items():
        row, over, slowest = {"policy": name}, 0.0, 0.0
        for title, model in models.items():
            started = time.perf_counter()
            run = cy.replay(model, model.scenarios, None, plans[title], policy=policy)
            slowest = max(slowest, time.perf_counter() - started)
            row[title] = f"{run.value.mean / plans[title].value:.2%}"
            over += float(run.over.sum())
        yield row | {"over budget": f"{over:g}", "slowest (s)": f"{slowest:.1f}"}
