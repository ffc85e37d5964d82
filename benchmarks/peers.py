"""Ways to solve the paper's problem at gamma 1 and penalty 0.

Each prepares its input and returns the timed work.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxyield as cy
from benchmarks.publishers import publisher
from cvxyield.pricing.passes.sample import Sample
from cvxyield.solve.backends import Settings
from cvxyield.solve.direct.judge import solve_directly
from cvxyield.solve.incumbent import Incumbent
from cvxyield.studies.warm_up import warm_up

Work = Callable[[], float]
# HiGHS by default runs its dual simplex. These are its other two methods; like ours, neither seeks
# a vertex.
HIGHS_METHODS = {
    "HiGHS IPM": {"solver": "ipm", "run_crossover": "off"},
    "HiGHS PDLP": {"solver": "pdlp"},
}


def _instance(number: int, exchange: bool, rows: int) -> tuple[cy.Publisher, cy.Scenarios]:
    warm_up()
    return publisher(number, exchange), publisher(number).sample(rows)


def ours(number: int, exchange: bool, rows: int) -> Work:
    market, scenarios = _instance(number, exchange, rows)

    def work() -> float:
        # A copy, since scenarios remember their targeting patterns.
        plan = cy.Model(market, replace(scenarios)).solve(method="fast", quiet=True)
        return plan.value if plan.status == "optimal" else np.nan

    return work


def our_direct(number: int, exchange: bool, rows: int, solver: str, method: str) -> Work:
    market, scenarios = _instance(number, exchange, rows)
    program = cy.Model(market, scenarios).program()
    return lambda: (
        solve_directly(Incumbent(program, 1e-6), method, Settings(solver)).value or np.nan
    )


def bare_pass(number: int, exchange: bool, rows: int) -> Work:
    """The dual's value at the optimal prices: no method that reads every scenario can do less."""
    market, scenarios = _instance(number, exchange, rows)
    prices = cy.Model(market, scenarios).solve(quiet=True).prices
    sample = Sample.of(market, scenarios)
    return lambda: sample.best_value(prices) - float(prices[: len(market.names)] @ market.shares)


def printed_dual(number: int, exchange: bool, rows: int, solver: str) -> Work:
    """The paper's dual typed straight into cvxpy."""
    market, scenarios = _instance(number, exchange, rows)
    qualities, curve = np.nan_to_num(scenarios.to_array()), market.exchange.curves[0]

    def work() -> float:
        v = cp.Variable(len(market.names))
        cost = cp.pos(cp.max(qualities - v[None, :], axis=1))
        worth = (
            cp.max(cp.outer(cost, 1 - curve.acceptance) + curve.revenue[None, :], axis=1)
            if exchange
            else cost
        )
        problem = cp.Problem(cp.Minimize(scenarios.weights @ worth + market.shares @ v))
        return float(problem.solve(solver, canon_backend="SCIPY"))

    return work


class SparsePrimal:
    """Scaled, with variables only for on-target pairs, the curve's rising segments, and off target
    in pools.

    There is a pool for each combination of the `columns`. `by` and `add` are those of a model, for
    deliveries.
    """

    def __init__(
        self, market: cy.Publisher, scenarios: cy.Scenarios, columns: dict[str, Any] | None = None
    ) -> None:
        self.publisher, self._scenarios, self._columns = market, scenarios, columns or {}
        curve, rows, entries = market.exchange.curves[0], len(scenarios), len(scenarios.qualities)
        weights = scenarios.weights * rows
        self._scale = scenarios.qualities.mean()
        rising = curve.slopes > 0
        by_row = sp.csr_array((np.ones(entries), np.arange(entries), scenarios.starts))
        self._assigned, spare = cp.Variable(entries, nonneg=True), cp.Variable(rows, nonneg=True)
        used = by_row @ self._assigned + spare
        self._objective = scenarios.qualities / self._scale @ self._assigned
        if rising.any():
            room = np.outer(weights, np.diff(curve.acceptance)[rising]).ravel()
            sold = cp.Variable(len(room), bounds=[np.zeros(len(room)), room])
            used += sp.kron(sp.eye_array(rows), np.ones((1, rising.sum())), format="csr") @ sold
            self._objective += np.tile(curve.slopes[rising] / self._scale, rows) @ sold
        keys = np.array([np.zeros(rows), *self._columns.values()])
        _, self._examples, pools = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        self._off_target = cp.Variable((len(self._examples), len(market.names)), nonneg=True)
        self._constraints = [
            used == weights,
            _summing(scenarios.targets, len(market.names)) @ self._assigned
            + cp.sum(self._off_target, axis=0)
            == market.shares * rows,
            cp.sum(self._off_target, axis=1)
            <= _summing(pools.ravel(), len(self._examples)) @ spare,
        ]

    def by(self, column: str) -> SimpleNamespace:
        scenarios = self._scenarios
        labels, codes = np.unique(self._columns[column], return_inverse=True)
        shape, rows = (len(labels), len(scenarios.names)), scenarios.entry_rows()
        by_cell = _summing(codes[rows] * shape[1] + scenarios.targets, shape[0] * shape[1])
        counts = cp.reshape(by_cell @ self._assigned, shape, order="C")
        counts += _summing(codes[self._examples], shape[0]) @ self._off_target
        return SimpleNamespace(
            delivery=counts / len(scenarios),
            supply=(by_cell @ scenarios.weights[rows]).reshape(shape),
        )

    def add(self, constraint: cp.Constraint) -> None:
        self._constraints.append(constraint.expr * len(self._scenarios) <= 0)

    def solve(self, solver: str) -> float:
        problem = cp.Problem(cp.Maximize(self._objective), self._constraints)
        if solver in HIGHS_METHODS:
            value = problem.solve("HIGHS", highs_options=HIGHS_METHODS[solver])
        else:
            value = problem.solve(solver)
        return float(value) * self._scale / len(self._scenarios)


def _summing(owners: Any, count: int) -> Any:
    return sp.csr_array(
        (np.ones(len(owners)), (owners, np.arange(len(owners)))), (count, len(owners))
    )


def sparse_primal(number: int, exchange: bool, rows: int, solver: str) -> Work:
    market, scenarios = _instance(number, exchange, rows)
    return lambda: SparsePrimal(market, scenarios).solve(solver)


def network_simplex(number: int, exchange: bool, rows: int) -> Work:
    import ot

    market, scenarios = _instance(number, exchange, rows)
    # POT is up to four times faster on shuffled rows than on rows grouped by type.
    scenarios = scenarios[np.random.default_rng(0).permutation(rows)]
    costs = -np.c_[np.nan_to_num(scenarios.to_array()), np.zeros(rows)]
    demand = np.r_[market.shares, 1 - market.shares.sum()]
    return lambda: -float(ot.emd2(scenarios.weights, demand, costs, numItermax=2**31 - 1))


def timed(prepare: Callable[..., Work], *arguments: object) -> Callable[[], tuple[float, float]]:
    """The value and the time.

    Quick work is repeated for up to 3 s or 5 times, and the median taken.
    """
    work = prepare(*arguments)

    def measure() -> tuple[float, float]:
        times: list[float] = []
        while len(times) < 5 and sum(times) + max(times, default=0) < 3:
            started = time.perf_counter()
            value = work()
            times.append(time.perf_counter() - started)
        return value, float(np.median(times))

    return measure
