"""Ways to solve the paper's problem at gamma 1 and penalty 0. Each prepares its input and returns the timed work."""

from __future__ import annotations

import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxyield as cy
from benchmarks.publishers import publisher
from cvxyield.pricing.sample import Sample
from cvxyield.solve.backends import Settings
from cvxyield.solve.direct.judge import solve_directly
from cvxyield.solve.incumbent import Incumbent
from cvxyield.studies.warm_up import warm_up

Work = Callable[[], float]


def _instance(number: int, exchange: bool, rows: int) -> tuple[cy.Publisher, cy.Scenarios]:
    warm_up()
    return publisher(number, exchange), publisher(number).sample(rows)


def ours(number: int, exchange: bool, rows: int) -> Work:
    market, scenarios = _instance(number, exchange, rows)

    def work() -> float:
        plan = cy.Model(market, scenarios).solve(method="fast", quiet=True)
        return plan.value if plan.status == "optimal" else np.nan

    return work


def our_direct(number: int, exchange: bool, rows: int, solver: str, method: str) -> Work:
    market, scenarios = _instance(number, exchange, rows)
    program = cy.Model(market, scenarios)._program()
    return lambda: solve_directly(Incumbent(program, 1e-6), method, Settings(solver)).value or np.nan


def bare_pass(number: int, exchange: bool, rows: int) -> Work:
    """The dual's value at the optimal prices: no method that reads every scenario can do less."""
    market, scenarios = _instance(number, exchange, rows)
    prices, sample = cy.Model(market, scenarios).solve(quiet=True).prices, Sample.of(market, scenarios)
    return lambda: sample.best_value(prices) - float(prices[: len(market.names)] @ market.shares)


def printed_dual(number: int, exchange: bool, rows: int, solver: str) -> Work:
    """The paper's dual typed straight into cvxpy."""
    market, scenarios = _instance(number, exchange, rows)
    qualities, curve = np.nan_to_num(scenarios.to_array()), market.exchange.curves[0]

    def work() -> float:
        v = cp.Variable(len(market.names))
        cost = cp.pos(cp.max(qualities - v[None, :], axis=1))
        worth = cp.max(cp.outer(cost, 1 - curve.acceptance) + curve.revenue[None, :], axis=1) if exchange else cost
        problem = cp.Problem(cp.Minimize(scenarios.weights @ worth + market.shares @ v))
        return float(problem.solve(solver, canon_backend="SCIPY"))

    return work


def sparse_primal(number: int, exchange: bool, rows: int, solver: str) -> Work:
    """Scaled, with variables only for on-target pairs, one pool for off target, and the curve's rising segments."""
    market, scenarios = _instance(number, exchange, rows)
    curve = market.exchange.curves[0]
    rising = curve.slopes > 0

    def work() -> float:
        weights, scale, entries = scenarios.weights * rows, scenarios.qualities.mean(), len(scenarios.qualities)
        by_row = sp.csr_array((np.ones(entries), np.arange(entries), scenarios.starts))
        by_contract = sp.csr_array(
            (np.ones(entries), (scenarios.targets, np.arange(entries))), (len(market.names), entries)
        )
        assigned, spare = cp.Variable(entries, nonneg=True), cp.Variable(rows, nonneg=True)
        used, objective = by_row @ assigned + spare, scenarios.qualities / scale @ assigned
        if exchange:
            room = np.outer(weights, np.diff(curve.acceptance)[rising]).ravel()
            sold = cp.Variable(len(room), bounds=[np.zeros(len(room)), room])
            used += sp.kron(sp.eye_array(rows), np.ones((1, rising.sum())), format="csr") @ sold
            objective += np.tile(curve.slopes[rising] / scale, rows) @ sold
        off_target = cp.Variable(len(market.names), nonneg=True)
        constraints = [
            used == weights,
            by_contract @ assigned + off_target == market.shares * rows,
            cp.sum(off_target) <= cp.sum(spare),
        ]
        return float(cp.Problem(cp.Maximize(objective), constraints).solve(solver)) * scale / rows

    return work


def network_simplex(number: int, exchange: bool, rows: int) -> Work:
    import ot

    market, scenarios = _instance(number, exchange, rows)
    # POT is up to four times faster on shuffled rows than on rows grouped by type.
    scenarios = scenarios[np.random.default_rng(0).permutation(rows)]
    costs = -np.c_[np.nan_to_num(scenarios.to_array()), np.zeros(rows)]
    demand = np.r_[market.shares, 1 - market.shares.sum()]
    return lambda: -float(ot.emd2(scenarios.weights, demand, costs, numItermax=2**31 - 1))


def timed(prepare: Callable[..., Work], *arguments: object) -> Callable[[], tuple[float, float]]:
    """The value and the time. Quick work is repeated for up to 3 s or 5 times, and the median taken."""
    work = prepare(*arguments)

    def measure() -> tuple[float, float]:
        times: list[float] = []
        while len(times) < 5 and sum(times) + max(times, default=0) < 3:
            started = time.perf_counter()
            value = work()
            times.append(time.perf_counter() - started)
        return value, float(np.median(times))

    return measure
