"""Solve times: beside the peers, as the sample grows, and under constraints."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import cvxpy as cp
import numpy as np
import psutil

import cvxyield as cy
from benchmarks import peers
from benchmarks.publishers import publisher
from cvxyield.studies.isolation import ProcessResult, run_isolated
from cvxyield.studies.solvers import SOLVERS
from cvxyield.studies.warm_up import warm_up

Rows = Iterator[dict[str, Any]]
MILLION = 1_000_000


@dataclass(frozen=True)
class Timing:
    """`seconds` is a lower bound if the work was stopped. `value` is NaN without an answer."""

    seconds: float
    value: float
    status: str

    def beside(self, ours: Timing) -> dict[str, str]:
        """An answer further than 1e-5 from the certified one is marked."""
        if self.status == "crashed":
            return {"peer (s)": "failed", "ratio": ""}
        prefix = "over " if self.status == "timeout" else ""
        error = abs(self.value / ours.value - 1)
        note = (
            f" (off by {error:.0e})"
            if self.status == ours.status == "done" and not error <= 1e-5
            else ""
        )
        return {
            "peer (s)": f"{prefix}{self.seconds:.3g}{note}",
            "ratio": f"{prefix}{self.seconds / ours.seconds:,.1f}",
        }


@cache
def measure(limit: float, *task: Any) -> Timing:
    outcome = run_isolated(peers.timed, task, limit)
    value, seconds = outcome.result or (np.nan, limit)
    return Timing(seconds, value, outcome.status)


def _fastest(limit: float, tasks: dict[str, tuple[Any, ...]]) -> tuple[str, Timing]:
    """Later solvers only get the time that it takes to beat the best so far."""
    timings: dict[str, Timing] = {}
    for name, task in tasks.items():
        timings[name] = measure(limit, *task)
        if timings[name].status == "done":
            limit = min(limit, max(timings[name].seconds, 3.0))
    name = min(
        timings,
        key=lambda key: (
            timings[key].status != "done",
            timings[key].status == "crashed",
            timings[key].seconds,
        ),
    )
    return name if timings[name].status == "done" else "any solver", timings[name]


def against_peers() -> Rows:
    solvers = ("HIGHS", *(solver for solver in SOLVERS if solver != "HIGHS"))
    for number in 1, 7:
        for exchange in True, False:
            small = (number, exchange, 10_000)
            best, primal = _fastest(
                30, {solver: (peers.sparse_primal, *small, solver) for solver in solvers}
            )
            yield _row(small, f"sparse primal, {best}", primal)
            others = {
                method: measure(30, peers.sparse_primal, *small, method)
                for method in peers.HIGHS_METHODS
            }
            for method, timing in others.items():
                yield _row(small, f"sparse primal, {method}", timing)
            name, timing = _fastest(
                4, {solver: (peers.printed_dual, *small, solver) for solver in solvers}
            )
            yield _row(small, f"printed dual, {name}", timing)
            name, timing = _fastest(
                4, {solver: (peers.our_direct, *small, solver, "dual") for solver in solvers}
            )
            yield _row(small, f"our direct dual, {name}", timing)
            medium = (number, exchange, 100_000)
            if exchange and best in solvers:
                yield _row(
                    medium,
                    f"sparse primal, {best}",
                    measure(100, peers.sparse_primal, *medium, best),
                )
            # Ten times the rows take at least ten times as long, so a slower method would only
            # reach the limit.
            for method in (method for method, timing in others.items() if timing.seconds < 10):
                yield _row(
                    medium,
                    f"sparse primal, {method}",
                    measure(100, peers.sparse_primal, *medium, method),
                )
            for case in () if exchange else (medium, (number, exchange, MILLION)):
                yield _row(case, "POT network simplex", measure(40, peers.network_simplex, *case))
            large = (number, exchange, MILLION)
            yield _row(large, "one bare pass (the floor)", measure(60, peers.bare_pass, *large))


def _row(case: tuple[int, bool, int], peer: str, timing: Timing) -> dict[str, Any]:
    ours = measure(120, peers.ours, *case)
    setting = {"publisher": case[0], "exchange": "yes" if case[1] else "no", "scenarios": case[2]}
    beside = timing.beside(ours) | (
        {"ratio": f"1/{ours.seconds / timing.seconds:.0f}"} if "floor" in peer else {}
    )
    return (
        setting
        | {
            "cvxyield (s)": f"{ours.seconds:.3g}" if np.isfinite(ours.value) else "failed",
            "peer": peer,
        }
        | beside
    )


def with_baseline(work: Callable[[], Any]) -> Callable[[], tuple[Any, int]]:
    baseline = psutil.Process().memory_info().rss
    return lambda: (work(), baseline)


def peak_gigabytes(outcome: ProcessResult) -> float:
    """Of the whole process, for work that is `with_baseline`."""
    return float((outcome.megabytes or 0) * 2**20 + outcome.result[1]) / 1e9


def _whole_job(rows: int) -> Callable[[], Any]:
    warm_up()
    return with_baseline(
        lambda: median_time(partial(_new_model, publisher(7), publisher(7).sample(rows)))
    )


def growth() -> Rows:
    for rows in MILLION, 10 * MILLION:
        outcome = run_isolated(_whole_job, (rows,), 600)
        (seconds, plan), peak = outcome.result[0], peak_gigabytes(outcome)
        yield {
            "scenarios": rows,
            "solve (s)": round(seconds, 2),
            "gap": plan.gap,
            "peak memory (GB)": round(peak, 2),
        }


def _new_model(market: cy.Publisher, scenarios: cy.Scenarios, gamma: float = 1.0) -> cy.Model:
    """On a copy, since scenarios remember their targeting patterns and that work belongs in the
    time.
    """
    return cy.Model(market, replace(scenarios), gamma)


def median_time(build: Callable[[], cy.Model], repeats: int = 3) -> tuple[float, Any]:
    """The time to build and solve a new model, and its plan, or None if it is infeasible."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        try:
            plan = build().solve(quiet=True)
        except cy.InfeasibleError:
            plan = None
        times.append(time.perf_counter() - started)
    return float(np.median(times)), plan


def across_settings() -> Rows:
    warm_up()
    for number in 1, 2, 4, 7:
        scenarios = publisher(number).sample(MILLION)
        for penalty in 0, 5000:
            market = publisher(number).with_penalty(penalty)
            solved = {
                gamma: median_time(partial(_new_model, market, scenarios, gamma), 1)
                for gamma in (0, 0.001, 0.01, 1, 10)
            }
            seconds = {f"gamma {gamma}": round(found[0], 2) for gamma, found in solved.items()}
            yield {
                "publisher": number,
                "penalty": penalty,
                **seconds,
                "worst gap": max(plan.gap for _, plan in solved.values()),
            }


def _with_floors(
    market: cy.Publisher, scenarios: cy.Scenarios, gamma: float, floors: dict[str, float]
) -> cy.Model:
    model = _new_model(market, scenarios, gamma)
    for name, floor in floors.items():
        cy.constraints.quality_floor(model, floor, name)
    return model


def _with_objective(
    market: cy.Publisher, scenarios: cy.Scenarios, term: Callable[[cy.Model], Any]
) -> cy.Model:
    model = _new_model(market, scenarios)
    model.maximize(model.revenue + term(model))
    return model


def under_constraints() -> Rows:
    warm_up()
    for number in 1, 4, 7:
        instance = market, _ = publisher(number), publisher(number).sample(MILLION)
        plain = {gamma: median_time(partial(_new_model, *instance, gamma)) for gamma in (0, 1)}
        averages = plain[1][1].totals.average_quality
        largest = {market.names[at]: averages[at] for at in np.argsort(-market.shares)[:2]}
        cases = {
            "floors": (
                0,
                partial(
                    _with_floors,
                    *instance,
                    0,
                    {name: 0.97 * level for name, level in largest.items()},
                ),
            ),
            "max-min": (
                1,
                partial(
                    _with_objective,
                    *instance,
                    lambda m: 0.1 * cp.min(m.quality / m.publisher.shares),
                ),
            ),
            "square root": (
                1,
                partial(_with_objective, *instance, lambda m: 100 * cp.sum(cp.sqrt(m.quality))),
            ),
            "infeasible": (
                0,
                partial(
                    _with_floors,
                    *instance,
                    0,
                    {name: 30 * level for name, level in largest.items()},
                ),
            ),
        }
        row, gaps = {"publisher": str(number)}, []
        for name, (gamma, build) in cases.items():
            seconds, plan = median_time(build)
            row[name] = f"{seconds:.2f} s ({seconds / plain[gamma][0]:.1f}x)"
            gaps += [plan.gap] if plan else []
        yield {**row, "worst gap": max(gaps)}
