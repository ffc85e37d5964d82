"""`replan` on real weeks, under constraints and under drift, and the speed of `cvxyield decide`."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cvxyield as cy
from benchmarks.books import HAS_TRAFFIC, make
from benchmarks.publishers import publisher
from benchmarks.solving import Rows
from cvxyield.evaluate.counts import even_goals
from cvxyield.evaluate.traffic import Traffic
from cvxyield.policy.catalogue import POLICIES
from cvxyield.studies.isolation import run_isolated
from cvxyield.studies.policies import compare_on
from cvxyield.suite import drifts

_BOOKS = ("", "--seed 1 --swap-weeks", "--seed 2 --contracts 30 --booked 0.5")
_ORDINALS = "first", "second", "third"
CAPPED = "--seed 2 --contracts 30 --caps --readers 4"
_HORIZON = 200_000


def real_weeks() -> Rows:
    if not HAS_TRAFFIC:
        return
    found = []
    for options in _BOOKS:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            market = cy.load(make(Path(folder), *options.split()) / "model.toml")
            future = Path(folder, "future.parquet")
            assert market.log is not None
            week: dict[str, Any] = {
                "log": cy.read_scenarios(future, market),
                "bids": cy.read_bids(future),
            }
            blind = "replan, with no forecast", partial(cy.make_policy, "replan", forecast=False)
            policies: list[Any] = [*POLICIES, blind, *cy.baselines.PUBLISHED]
            found.append(
                cy.compare_policies(
                    cy.Model(market, market.log), policies=policies, **week
                ).records()
            )
    for records in zip(*found, strict=True):
        cells = [
            f"{record['loss_percent']:.2f} ({record['short_percent']:.2f}, "
            f"{record['pacing_percent']:.0f})"
            for record in records
        ]
        yield (
            {"policy": records[0]["policy"]}
            | dict(zip(_ORDINALS, cells, strict=True))
            | {"mean loss": round(np.mean([record["loss_percent"] for record in records]), 2)}
            | {"first book (s)": round(records[0]["seconds"], 1)}
        )


def real_terms() -> Rows:
    if not HAS_TRAFFIC:
        return
    scheduled, paced = (
        partial(cy.constraints.schedule, tolerance=0.1),
        partial(cy.constraints.pacing, tolerance=0.2),
    )
    cases: list[Any] = [
        (f"schedule 0.1, {which} book", options, scheduled)
        for which, options in zip(_ORDINALS, _BOOKS, strict=True)
    ]
    cases += [("pacing 0.2, third book", _BOOKS[2], paced), ("caps, 30 contracts", CAPPED, None)]
    for title, options, constrain in [*cases, ("caps, first book", "--caps", None)]:
        with tempfile.TemporaryDirectory() as folder:
            outcome = run_isolated(replayed, (make(Path(folder), *options.split()), constrain), 900)
        memory = {"memory (GB)": round((outcome.megabytes or 0) / 1024, 1)}
        yield {"terms": title} | (outcome.result or {"hindsight": outcome.status}) | memory


def replayed(folder: Path, constrain: Any) -> Any:
    def work() -> dict[str, Any]:
        market, future = cy.load(folder / "model.toml"), folder / "future.parquet"
        assert market.log is not None
        model, week = (
            cy.Model(market, market.log),
            {"log": cy.read_scenarios(future, market), "bids": cy.read_bids(future)},
        )
        if constrain:
            constrain(model)
        plan = model.solve()
        compared = cy.compare_policies(model, plan, policies=["replan"], **week)  # type: ignore[arg-type]
        (record,), run, line = compared.records(), compared.simulations["replan"], even_goals(plan)
        off = np.abs(run.by_day[0].cumsum(axis=0) - line * run.booked) / run.booked
        return {
            "hindsight": f"{compared.hindsight.mean:.6f}",
            "loss (%)": round(record["loss_percent"], 2),
            "undelivered (%)": round(record["short_percent"], 2),
            "days within a tenth (%)": round(
                100 * (off[np.diff(line, axis=0, prepend=0) > 0] <= 0.1 + 1e-9).mean(), 1
            ),
            "over a cap": int(run.over_cap.sum()),
            "plan (s)": f"{plan.seconds:.1f}" + " inaccurate" * (plan.status != "optimal"),
            "replay (s)": round(record["seconds"]),
        }

    warnings.simplefilter("ignore")
    return work


def _constrained() -> Any:
    """Each model, with its title."""
    for number in 1, 4:
        market = publisher(number)
        model = cy.Model(market, market.sample(100_000))
        averages, model.gamma = model.solve(quiet=True).totals.average_quality, 0.0
        for name, average in zip(market.names, averages, strict=True):
            cy.constraints.quality_floor(model, 0.9 * average, name)
        yield f"floors, publisher {number}", model
    market = publisher(1)
    model = cy.Model(market, market.sample(100_000))
    cy.constraints.revenue_floor(model, 1.03 * model.solve(quiet=True).totals.revenue)
    yield "revenue floor", model
    rows = market.sample(100_000)
    model = cy.Model(
        market, rows.with_columns({"half": np.random.default_rng(0).integers(0, 2, len(rows))})
    )
    cy.constraints.segment_mix(model, "half", 1, at_least=0.6)
    yield "segment mix", model
    market = replace(cy.load("dated-example"), impressions=_HORIZON)
    assert market.log is not None
    cy.constraints.pacing(model := cy.Model(market, market.log), 0.1)
    yield "pacing", model


def _worst_miss(model: cy.Model, run: Any) -> float:
    """Of the bound, over all runs.

    A constraint on a contract, or on its day, counts from 1,000 impressions.
    """
    if model.publisher.horizon.is_dated:
        flying = model.by("day").supply > 0
        due = run.booked / flying.sum(axis=0) * flying
        parts = run.by_day[:, due >= 1000] / due[due >= 1000]
        return float(max((1 - parts / 0.9).max(), (parts / 1.1 - 1).max(), 0))
    small = {name for name, count in zip(run.names, run.booked, strict=True) if count < 1000}
    return max(
        float(misses.parts.max())
        for name, misses in run.misses.items()
        if name.split()[-1] not in small
    )


def promises() -> Rows:
    with warnings.catch_warnings(action="ignore"):
        for title, model in _constrained():
            plan = model.solve()
            static, ours = (
                cy.simulate(model, plan, policy=name, impressions=_HORIZON, runs=10)
                for name in ("static", "replan")
            )
            yield {
                "constraint": title,
                "static's worst miss (%)": round(100 * _worst_miss(model, static), 3),
                "replan's worst miss (%)": round(100 * _worst_miss(model, ours), 3),
                "replan's yield (% of plan)": round(100 * ours.value.mean / plan.value, 2),
                "in its worst run": round(100 * ours.values.min() / plan.value, 2),
                "short": int(ours.short.sum(axis=1).max()),
            }


def drift() -> Rows:
    market = publisher(1)
    model = cy.Model(market, market.sample(100_000))
    plan, traffic, losses = model.solve(quiet=True), Traffic.of(model, _HORIZON, 0), {}
    for change in drifts.lower, drifts.falling, drifts.cycling, drifts.shifting, None:
        records = compare_on(model, plan, POLICIES, replace(traffic, drift=change), 5).records()
        losses[change.__name__ if change else "unchanged"] = [
            record["loss_percent"] for record in records
        ]
    losses["mean of the four"] = np.mean(list(losses.values())[:4], axis=0).tolist()
    for title, row in losses.items():
        yield {"traffic": title} | {
            name: round(loss, 2) for name, loss in zip(POLICIES, row, strict=True)
        }


def decide_rates() -> Rows:
    market, count = publisher(1), 300_000
    dense = market.draw(count).to_array().round(1).tolist()
    bids = np.random.default_rng(0).integers(0, 2000, count).tolist()
    requests = (
        {name: q for name, q in zip(market.names, row, strict=True) if q == q} for row in dense
    )
    lines = [
        json.dumps({"id": at, "qualities": each, "highest_bid": bids[at]}) + "\n"
        for at, each in enumerate(requests)
    ]
    with tempfile.TemporaryDirectory() as folder:
        model, plan = Path(folder, "model.toml"), Path(folder, "plan.json")
        cy.save_model(market, model)
        cy.Model(market, market.sample(100_000)).solve(quiet=True).save(plan)

        def seconds(text: str, *options: Any) -> float:
            Path(folder, "state").unlink(missing_ok=True)
            command = [
                sys.executable,
                "-m",
                "cvxyield",
                "decide",
                "--impressions",
                str(count),
                *options,
            ]
            started = time.perf_counter()
            subprocess.run(
                command, input=text, text=True, capture_output=True, check=True, cwd=folder
            )
            return time.perf_counter() - started

        for policy, source in ("static", plan), ("replan", model):
            rates = {
                title: round(
                    count / (seconds("".join(lines), *options) - seconds(lines[0], *options)), -2
                )
                for title, state in (("without state", ()), ("with --state", ("--state", "state")))
                if (options := (source, "--policy", policy, *state))
            }
            yield {"policy": policy} | rates
