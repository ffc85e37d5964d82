"""Graphs beside the fastest peers, the regulariser beside a plain solve, and a limit's coverage.

The peers run in the Python that CVXYIELD_PEERS names, which has ortools, pylmcf and piqp.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

import cvxyield as cy
from benchmarks.publishers import DATA, publisher
from benchmarks.solving import MILLION, Rows, Timing, median_time
from cvxyield.studies.warm_up import warm_up

FOLDER = DATA.parent / "graphs"
_SCRIPT = Path(__file__).with_name("flow_peers.py")
_PEER_SECONDS = 60
_FLOWS, _GENERAL = ("min-cost flow", "LEMON"), ("PDLP", "PIQP")
# The part of what each order really had that the three problems ask for.
_BOOKED = 0.7
_TRIALS = 200


class Graph(NamedTuple):
    values: Any
    viewable: Any
    supply: Any
    orders: pd.DataFrame


def real_graph() -> Graph:
    supply = pd.read_parquet(FOLDER / "nodes.parquet").supply.to_numpy(float)
    edges, orders = pd.read_parquet(FOLDER / "edges.parquet"), pd.read_csv(FOLDER / "orders.csv")
    values, viewable = (
        sp.csr_array((edges[column], (edges.node, edges.order)), (len(supply), len(orders)))
        for column in ("value", "viewable")
    )
    return Graph(values, viewable, supply, orders)


def _demand(name: str, graph: Graph) -> Any:
    return _BOOKED * graph.orders["viewable" if name == "viewable" else "impressions"].to_numpy()


def graph_model(name: str, graph: Graph) -> cy.Model:
    """`name` is "transport", "viewable" or "shale"."""
    if name == "viewable":
        return cy.from_graph(graph.values, graph.supply, _demand(name, graph), "<=", graph.viewable)
    model = cy.from_graph(graph.values, graph.supply, _demand(name, graph))
    if name == "shale":
        model.regularize(1.0)
    return model


def _peer(name: str, values: Any, **arrays: Any) -> Timing:
    edges = values.tocoo()
    problem = {"nodes": edges.row, "contracts": edges.col, "values": edges.data}
    problem |= {"amounts": 1.0, "weight": 0.0, "is_exact": True, "pool": False} | arrays
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "problem.npz", **problem)
        command = [os.environ.get("CVXYIELD_PEERS", sys.executable), str(_SCRIPT), name, str(path)]
        try:
            done = subprocess.run(command, capture_output=True, timeout=_PEER_SECONDS, check=True)
        except subprocess.TimeoutExpired:
            return Timing(_PEER_SECONDS, np.nan, "timeout")
        except subprocess.CalledProcessError:
            return Timing(np.nan, np.nan, "crashed")
    value, seconds = map(float, done.stdout.split()[-2:])
    return Timing(seconds, value, "done")


def _beside(
    title: str, build: Callable[[], cy.Model], peers: Any, values: Any, **arrays: Any
) -> Rows:
    seconds, plan = median_time(build, 5)
    ours = Timing(seconds, plan.value, "done")
    for peer in peers:
        row = {"problem": title, "cvxyield (s)": f"{seconds:.3g}", "peer": peer}
        yield row | _peer(peer, values, **arrays).beside(ours)


def fastest_peers() -> Rows:
    warm_up()
    if FOLDER.exists():
        graph = real_graph()
        for name, peers, terms in (
            ("transport", _FLOWS, {}),
            ("viewable", _GENERAL, {"amounts": graph.viewable.data, "is_exact": False}),
            ("shale", _GENERAL, {"weight": 1.0}),
        ):
            build = partial(graph_model, name, graph)
            arrays = {"supply": graph.supply, "demand": _demand(name, graph)} | terms
            yield from _beside(name, build, peers, graph.values, **arrays)
    for number in 1, 7:
        market = publisher(number, exchange=False)
        for rows in 100_000, MILLION:
            scenarios = market.sample(rows)
            build = partial(_fresh_model, market, scenarios)
            # A sample's weights are uneven, so many whole units stand for a mean row.
            units = 1e5 * rows
            arrays = {
                "supply": units * scenarios.weights,
                "demand": units * market.shares,
                "pool": True,
            }
            title = f"publisher {number}, {rows:,} scenarios"
            yield from _beside(title, build, _FLOWS, scenarios.to_sparse(), **arrays)


def _fresh_model(market: cy.Publisher, scenarios: cy.Scenarios, weight: float = 0.0) -> cy.Model:
    # A copy, since scenarios remember their targeting patterns.
    model = cy.Model(market, replace(scenarios))
    if weight:
        model.regularize(weight)
    return model


def regularized() -> Rows:
    warm_up()
    for number in 1, 2, 4, 7:
        market = publisher(number)
        scenarios = market.sample(MILLION)
        plain, _ = median_time(partial(_fresh_model, market, scenarios))
        row: dict[str, Any] = {"publisher": number, "plain (s)": round(plain, 2)}
        gaps = []
        for part in 0.01, 0.1, 1.0:
            weight = part * float(scenarios.qualities.mean())
            seconds, plan = median_time(partial(_fresh_model, market, scenarios, weight))
            row[f"weight {part:g}"] = round(seconds / plain, 1)
            gaps.append(plan.gap)
        yield row | {"worst gap": max(gaps)}


def gap_coverage() -> Rows:
    """The population is a fixed sample, so that each plan's true gap is known."""
    market = cy.load("example")
    population = cy.Model(market, market.sample(20_000).draw(20_000))
    optimum = population.solve().value
    gaps, limits = np.zeros((2, _TRIALS))
    for trial in range(_TRIALS):
        plan = population.with_scenarios(population.scenarios.draw(200, trial)).solve(quiet=True)
        gaps[trial] = optimum - cy.fluid_limit(population, plan).value
        limits[trial] = cy.optimality_gap(population, plan, 2000, 10, seed=trial).limit
    yield {
        "trials": _TRIALS,
        "covered": int((gaps <= limits).sum()),
        "mean true gap": f"{gaps.mean() / optimum:.2%}",
        "mean limit": f"{limits.mean() / optimum:.2%}",
    }
