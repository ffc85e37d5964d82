"""Seeded models by group, of the kinds that people write.

Each is feasible, since it is built around an allocation.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import cvxyield as cy
from benchmarks.solving import Rows
from cvxyield.arrays import Floats
from cvxyield.studies.warm_up import warm_up

MODELS, _TIME_LIMIT = 300, 30


def _floors(model: Any, delivery: Any, due: Floats, random: np.random.Generator) -> None:
    model.add(delivery >= random.uniform(0.4, 0.95) * due)


def _bands(model: Any, delivery: Any, due: Floats, random: np.random.Generator) -> None:
    width = random.uniform(0.05, 0.5)
    model.add(delivery >= (1 - width) * due)
    model.add(delivery <= (1 + width) * due)


def _squares(model: Any, delivery: Any, due: Floats, random: np.random.Generator) -> None:
    model.add_to_objective(
        -random.lognormal() * cp.sum(cp.multiply(cp.square(delivery - due), 1 / due.clip(1e-7)))
    )


def _huber(model: Any, delivery: Any, due: Floats, random: np.random.Generator) -> None:
    sizes = due.clip(1e-5)
    misses = cp.huber(cp.multiply(delivery - due, 1 / sizes), random.uniform(0.1, 1))
    model.add_to_objective(-random.lognormal() * cp.sum(cp.multiply(sizes, misses)))


def _entropy(model: Any, delivery: Any, due: Floats, random: np.random.Generator) -> None:
    model.add_to_objective(
        -0.5 * random.lognormal() * cp.sum(cp.kl_div(delivery[due > 0], due[due > 0]))
    )


def _distance(model: Any, delivery: Any, due: Floats, random: np.random.Generator) -> None:
    model.add(cp.sum(cp.abs(delivery - due), axis=0) <= random.uniform(0.05, 0.4) * due.sum(axis=0))


def _ball(model: Any, delivery: Any, due: Floats, random: np.random.Generator) -> None:
    model.add(
        cp.norm(delivery - due, 2, axis=0)
        <= random.uniform(0.05, 0.3) * np.linalg.norm(due, axis=0)
    )


TERMS: dict[str, Callable[..., None]] = {
    term.__name__[1:]: term
    for term in (_floors, _bands, _squares, _huber, _entropy, _distance, _ball)
}


@dataclass(frozen=True)
class Instance:
    """`allocation`, rows by contracts, delivers the shares.

    `terms` pairs a column with a kind of term on it.
    """

    seed: int
    publisher: cy.Publisher
    scenarios: cy.Scenarios
    gamma: float
    columns: dict[str, Any]
    allocation: Floats
    terms: list[tuple[str, str]]
    by_segment: bool

    @classmethod
    def of(cls, seed: int, most_rows: int = 50_000, most_contracts: int = 100) -> Instance:
        random = np.random.default_rng([seed, 18])
        rows, size = (
            int(np.exp(random.uniform(*np.log(ends))))
            for ends in ((500, most_rows), (6, most_contracts))
        )
        sizes = {
            "region": int(random.integers(5, 29)),
            "day": int(random.integers(3, 9)),
            "section": 12,
        }
        columns = {name: _skewed(random, count, rows) for name, count in sizes.items()}
        targeted = np.column_stack([_targeted(random, columns) for _ in range(size)])
        claims = targeted * random.lognormal(0, 1, size)
        # One book in three is nearly sold out.
        booked = (
            random.uniform(0.93, 0.995) if random.random() < 1 / 3 else random.uniform(0.3, 0.8)
        )
        allocation = booked * claims / claims.sum(axis=1, keepdims=True).clip(1e-300) / rows
        qualities = random.lognormal(0.6, 0.4, (rows, 1)) * random.lognormal(0, 0.4, (rows, size))
        qualities = (qualities, np.ceil(qualities), np.ones_like(qualities))[
            random.choice(3, p=[0.8, 0.1, 0.1])
        ]
        terms: Any = [{"shortfall": 9.0}, {"penalty": 5.0}, {"penalty": 0.0}][
            random.choice(3, p=[0.6, 0.25, 0.15])
        ]
        contracts = [
            cy.Contract(f"c{at}", share, **terms)
            for at, share in enumerate(allocation.sum(axis=0).tolist())
        ]
        bids = np.sort(random.lognormal(0.7, 0.6, (5000, 3)) * (random.random((5000, 3)) < 0.6))
        publisher = cy.Publisher(
            contracts, exchange=cy.fit_exchange(cy.BidLog(bids[:, 2], bids[:, 1]))
        )
        scenarios = cy.Scenarios.from_array(
            publisher.names, np.where(targeted, qualities, np.nan), columns=columns
        )
        grouped = random.permutation(["region", "day"])[: 1 + (random.random() < 0.3)].tolist()
        stated = [(column, str(random.choice(list(TERMS)))) for column in grouped]
        gamma = float(random.choice([1.0, 0.1, 0.0], p=[0.8, 0.12, 0.08]))
        return cls(
            seed, publisher, scenarios, gamma, columns, allocation, stated, random.random() < 0.1
        )

    def __str__(self) -> str:
        terms = " and ".join(f"{kind} by {column}" for column, kind in self.terms)
        return (
            f"seed {self.seed}: {terms}, {len(self.scenarios):,} rows, "
            f"{len(self.publisher.names)} contracts"
        )

    def model(self) -> cy.Model:
        model = cy.Model(self.publisher, self.scenarios, self.gamma)
        self.state_on(model, by_segment=self.by_segment)
        return model

    def state_on(self, model: Any, *, by_segment: bool = False) -> None:
        """`model` may be anything with a model's `by`, `add` and `add_to_objective`."""
        random = np.random.default_rng(self.seed)
        for column, kind in self.terms:
            values = np.unique(self.columns[column])
            due = (values[:, None] == self.columns[column]) @ self.allocation
            if by_segment:
                delivery = cp.vstack([model.expect(column, value) for value in values])
            else:
                delivery = model.by(column).delivery
            TERMS[kind](model, delivery, due, random)


def _skewed(random: np.random.Generator, count: int, rows: int) -> Any:
    """Some groups have a row or two, as in real traffic."""
    parts = random.lognormal(0, random.uniform(0.3, 2), count)
    return random.choice(count, rows, p=parts / parts.sum())


def _targeted(random: np.random.Generator, columns: dict[str, Any]) -> Any:
    while True:
        rules = [
            (random.random(values.max() + 1) < random.uniform(0.3, 1))[values]
            for values in columns.values()
        ]
        if (matches := np.logical_and.reduce(rules)).mean() > 0.01:
            return matches


def generated_models() -> Rows:
    warm_up()
    results: dict[str, list[tuple[float, bool, str]]] = {}
    for seed in range(MODELS):
        instance, started = Instance.of(seed), time.perf_counter()
        try:
            is_certified = (
                instance.model().solve(method="fast", time_limit=_TIME_LIMIT, quiet=True).status
                == "optimal"
            )
        except (cy.SolverError, cy.InfeasibleError):
            is_certified = False
        kind = instance.terms[0][1] if len(instance.terms) == 1 else "two groupings"
        results.setdefault(kind, []).append(
            (time.perf_counter() - started, is_certified, str(instance))
        )
    results = {kind: results[kind] for kind in (*TERMS, "two groupings") if kind in results}
    results["all"] = [each for found in results.values() for each in found]
    for kind, found in results.items():
        seconds, certified, _ = zip(*found, strict=True)
        counts = {"terms": kind, "models": len(found), "certified": sum(certified)}
        times = {
            "median (s)": round(float(np.median(seconds)), 2),
            "slowest (s)": round(max(seconds), 1),
        }
        yield counts | times | {"which was": max(found)[2]}
