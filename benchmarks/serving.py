"""Decisions, reading and start-up, each beside a plain version."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cvxyield as cy
from benchmarks.books import HAS_TRAFFIC, make
from benchmarks.publishers import publisher
from benchmarks.solving import MILLION, Rows


def _seconds(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def decisions() -> Rows:
    market = publisher(1)
    model, curve = cy.Model(market, market.sample(MILLION)), market.exchange.curves[0]
    plan, impressions = model.solve(quiet=True), market.draw(2 * MILLION)
    dense = np.nan_to_num(impressions.to_array())
    count = len(impressions)
    prices = np.r_[plan.bid_prices, 0]
    bids = np.random.default_rng(0).choice(curve.reserves[1:], count)
    singles = [
        {name: quality for name, quality in zip(market.names, row, strict=True) if quality}
        for row in dense[:50_000].tolist()
    ]

    def numpy_stream() -> object:
        scores = np.c_[dense, np.zeros(count)] - prices
        return np.bincount(scores.argmax(axis=1), bids < curve.reserve(scores.max(axis=1)))

    def our_singles() -> None:
        policy = plan.policy(len(singles))
        for qualities in singles:
            policy.record(policy.decide(qualities), False)

    def numpy_singles() -> None:
        owed, slopes = np.r_[market.shares * len(singles), np.inf], -curve.slopes
        for qualities in singles:
            scores = np.where(
                owed > 0,
                np.array([*(qualities.get(name, 0.0) for name in market.names), 0.0]) - prices,
                -np.inf,
            )
            best = scores.argmax()
            owed[best] -= curve.reserves[slopes.searchsorted(-scores[best])] > 0

    def rate(work: Callable[[], object]) -> str:
        return f"{count / _seconds(work) / 1e6:.1f} million a second"

    def each(work: Callable[[], object]) -> str:
        return f"{_seconds(work) / len(singles) * 1e6:.1f} microseconds"

    yield {
        "work": "decide a stream",
        "cvxyield": rate(lambda: plan.policy(count).run(impressions, bids)),
        "plain numpy": rate(numpy_stream),
    }
    yield {
        "work": "simulate, with drawing and counting",
        "cvxyield": rate(lambda: cy.simulate(model, plan, impressions=count)),
        "plain numpy": "",
    }
    yield {
        "work": "one decide and record",
        "cvxyield": each(our_singles),
        "plain numpy": each(numpy_singles),
    }


def reading() -> Rows:
    market = publisher(4)
    with tempfile.TemporaryDirectory() as folder:
        lines = pd.DataFrame(market.draw(100_000).to_array().round(2), columns=market.names).to_csv(
            index=False
        )
        (header, body), path = lines.split("\n", 1), Path(folder, "log.csv")
        for copies in 7, 70:
            path.write_text(f"{header}\n{body * copies}")
            ours, theirs = (
                _seconds(work, 1)
                for work in (partial(cy.read_scenarios, path, market), partial(pd.read_csv, path))
            )
            size = {"impressions": copies * 100_000, "file (MB)": round(path.stat().st_size / 1e6)}
            yield size | {"cvxyield (s)": round(ours, 2), "pandas (s)": round(theirs, 2)}


def start_up() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        for label, arguments, cache, repeats in (
            ("python -c pass", "-c pass", "a", 3),
            ("cvxyield --help", "-m cvxyield --help", "a", 3),
            ("cvxyield solve example, first run", "-m cvxyield solve example", "a", 1),
            ("cvxyield solve example, later", "-m cvxyield solve example", "a", 5),
            ("cvxyield simulate example, first run", "-m cvxyield simulate example", "b", 1),
            ("cvxyield simulate example, later", "-m cvxyield simulate example", "b", 3),
            (
                "importing cvxpy, numba and scipy.stats (the floor)",
                "-c 'import cvxpy, numba, scipy.stats'",
                "b",
                5,
            ),
        ):
            command = [sys.executable, *shlex.split(arguments)]
            environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, cache))}
            run = partial(subprocess.run, command, env=environment, capture_output=True, check=True)
            yield {"command": label, "seconds": round(_seconds(run, repeats), 2)}


def reports() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        cy.save_model(publisher(7), seventh := Path(folder, "seventh.toml"))
        models: dict[str, list[Any]] = {
            "example": ["example"],
            "dated example": ["dated-example"],
            "publisher 7": [seventh],
        }
        for size in (100, 500) if HAS_TRAFFIC else ():
            models[f"dated book of {size}"] = [
                make(Path(folder, str(size)), "--contracts", str(size)) / "model.toml"
            ]
        if HAS_TRAFFIC:
            models["the book of 100, with pacing"] = [
                *models["dated book of 100"],
                "--pacing",
                "0.1",
            ]
        for title, options in models.items():
            solve, report = (
                _seconds(
                    partial(
                        subprocess.run,
                        [sys.executable, "-m", "cvxyield", *words],
                        capture_output=True,
                        check=True,
                    ),
                    repeats,
                )
                for words, repeats in (
                    (["solve", *options], 3),
                    (["report", *options, "--out", Path(folder, "a.html")], 1),
                )
            )
            yield {
                "model": title,
                "solve (s)": round(solve, 1),
                "report (s)": round(report, 1),
                "times": round(report / solve, 1),
            }
