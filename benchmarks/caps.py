"""Plans and policies under caps: pages with rivals, and what a reader's later views are worth."""

from __future__ import annotations

import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
import pandas as pd

import cvxyield as cy
from benchmarks.books import HAS_TRAFFIC, make
from benchmarks.replanning import CAPPED
from benchmarks.solving import Rows
from cvxyield.policy.replan.look_ahead import LookAhead
from cvxyield.policy.room import NO_ALLOWANCES

_PAGES = 100_000
_SHARES = {"ford": 0.15, "toyota": 0.13, "bank": 0.1, "tea": 0.1}
_EXCHANGE = cy.Exchange.single(cy.Curve.from_points([0.1, 0.4, 0.8], [0.009, 0.004, 0.0015]))
# Each figure at fixed prices is a mean over so many draws of the auctions, after so many rounds.
_DRAWS = 8
_ROUNDS = 4


def pages() -> Rows:
    random = np.random.default_rng(0)
    page = np.repeat(np.arange(_PAGES), 3)
    by_row = random.normal(-6, 0.4, _PAGES)[page] + np.tile([0.3, 0, -0.3], _PAGES)
    own = np.exp(by_row[:, None] + random.normal(0, 0.4, (len(page), len(_SHARES))))
    cases = {
        "a quality for each contract": (own, 0.02, _EXCHANGE),
        "the same, with exact deliveries": (own, None, _EXCHANGE),
        "the same, with no exchange": (own, 0.02, cy.Publisher([cy.Contract("a", 0)]).exchange),
        "one quality for all contracts": (own[:, [0] * len(_SHARES)], 0.02, _EXCHANGE),
        "all qualities equal": (np.full_like(own, 0.002), 0.02, _EXCHANGE),
    }
    for title, (qualities, shortfall, exchange) in cases.items():
        lines = [cy.Contract(name, share, shortfall=shortfall) for name, share in _SHARES.items()]
        plain = cy.Publisher(lines, exchange=exchange, impressions=len(page))
        capped = replace(plain, caps=[cy.Cap(["ford", "toyota"], 1, per="page")])
        rows = cy.Scenarios.from_array(plain.names, qualities, columns={"page": page})
        turns = [[_seconds(each, rows) for each in (plain, capped)] for _ in range(6)]
        without, with_cap = np.median(turns[1:], axis=0)
        model = cy.Model(capped, rows)
        runs = cy.simulate(model, policy="replan", impressions=30_000, runs=3)
        yield {
            "book": title,
            "plain (s)": round(without, 2),
            "with the cap (s)": round(with_cap, 2),
            "plain solves": round(with_cap / without, 1),
            "clashes": int(runs.over_cap.sum()),
        }


def _seconds(publisher: cy.Publisher, rows: cy.Scenarios) -> float:
    started = time.perf_counter()
    assert cy.Model(publisher, rows).solve(quiet=True).status == "optimal"
    return time.perf_counter() - started


def later_views() -> Rows:
    if not HAS_TRAFFIC:
        return
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        folder = make(Path(name), *CAPPED.split())
        for title, file in ("the week before", "model"), ("the week itself", "hindsight"):
            capped = cy.load(folder / f"{file}.toml")
            lines = [replace(line, frequency_cap=None) for line in capped.contracts]
            losses = [_loss(each, folder) for each in (capped, replace(capped, contracts=lines))]
            yield {
                "policy": f"replan, forecast from {title}",
                "loss (%)": losses[0],
                "without caps (%)": losses[1],
            }
        week = _Week(capped)
        for title, loss in {
            "hindsight's prices, with no allowances": week.loss_when_told(rounds=0),
            "hindsight's prices, with replan's allowances": week.loss_with_allowances(),
            "hindsight's prices, told each reader's later views": week.loss_when_told(_ROUNDS),
        }.items():
            yield {"policy": title, "loss (%)": round(loss, 2), "without caps (%)": 0.0}


def _loss(publisher: cy.Publisher, folder: Path) -> float:
    future = folder / "future.parquet"
    assert publisher.log is not None
    week: dict[str, Any] = {
        "log": cy.read_scenarios(future, publisher),
        "bids": cy.read_bids(future),
    }
    model = cy.Model(publisher, publisher.log)
    (record,) = cy.compare_policies(model, policies=["replan"], **week).records()
    return float(round(record["loss_percent"], 2))


class _Week:
    """A week at hindsight's prices, where a policy's loss is that of its scores and its revenue.

    Each contract has at most one cap. A *slot* is that cap for one reader in one period.
    """

    def __init__(self, publisher: cy.Publisher) -> None:
        assert publisher.log is not None
        self._model = model = cy.Model(publisher, publisher.log)
        self._plan = plan = model.solve()
        self._rows = rows = model.scenarios
        self._best = model.prepared_sample().best_value(plan.rule.prices)
        self._owners = rows.entry_rows()
        self._scores = rows.qualities + plan.rule.prices[rows.targets]
        curve = plan.exchange.net_curves[0]
        self._curve = np.column_stack([curve.acceptance, curve.revenue])
        written = [(line.frequency_cap or "0/").split("/") for line in publisher.contracts]
        limits = np.array([int(limit) for limit, _ in written])[rows.targets]
        is_daily = np.array([period == "day" for _, period in written])[rows.targets]
        times = plan.layout.horizon.times_of(rows)
        self._order = np.argsort(times, kind="stable")
        readers = rows.labels("user").codes[self._owners]
        keys = pd.MultiIndex.from_arrays(
            [rows.targets, readers, times[self._owners] // 86_400 * is_daily]
        )
        self._slots = np.where(limits > 0, keys.factorize()[0], -1)
        self._room = np.zeros(len(limits) + 1, np.int64)
        self._room[self._slots] = limits

    def _loss(self, nets: np.ndarray) -> float:
        """Where each option was judged by its entry of `nets`."""
        best = np.zeros(len(self._rows))
        np.maximum.at(best, self._owners, nets)
        scores = np.zeros(len(best))
        is_chosen = (nets == best[self._owners]) & (nets > 0)
        scores[self._owners[is_chosen]] = self._scores[is_chosen]
        sold, revenue = self._curve.T
        knots = (revenue + np.outer(best, 1 - sold)).argmax(axis=1)
        earned = self._rows.weights @ (revenue[knots] + (1 - sold[knots]) * scores)
        return float(100 * (self._best - earned) / self._plan.value)

    def loss_with_allowances(self) -> float:
        look_ahead = LookAhead(self._model.publisher, self._rows, self._plan)
        is_open = np.ones(len(self._plan.names), bool)
        moment: Any = SimpleNamespace(rule=self._plan.rule, is_open=is_open, time=-np.inf)
        moment.allowances = NO_ALLOWANCES
        losses = []
        for moment.turn in range(_ROUNDS + _DRAWS):
            is_barred, lowering, moment.allowances = look_ahead.foresight(moment)
            losses.append(self._loss(np.where(is_barred, -1.0, self._scores - lowering)))
        return float(np.mean(losses[_ROUNDS:]))

    def loss_when_told(self, rounds: int) -> float:
        """Each round works out what a delivery costs in its own reader's real later views."""
        draws = np.random.default_rng(0).random((_DRAWS, len(self._rows)))
        week = self._order, self._rows.starts, self._scores, self._slots, self._curve
        costs = np.zeros((len(self._scores), self._room.max()))
        for done in range(rounds + 1):
            served = [_serve(*week, self._room.copy(), costs, each) for each in draws]
            rivals = np.array([rivals for _, rivals in served])
            # Half of each change is taken, since the contracts' costs move each other.
            costs += (_later_costs(*week, rivals, costs.shape[1]) - costs) * (0.5 if done else 1)
        return float(np.mean([self._loss(nets) for nets, _ in served]))


@numba.njit
def _offer(curve: np.ndarray, cost: float) -> tuple[float, float]:
    """What a view is worth at this opportunity cost, and the chance that it sells."""
    worths = curve[:, 1] + (1 - curve[:, 0]) * cost
    return worths.max(), curve[worths.argmax(), 0]


@numba.njit
def _serve(
    order: Any, starts: Any, scores: Any, slots: Any, curve: Any, room: Any, costs: Any, draws: Any
) -> tuple[np.ndarray, np.ndarray]:
    """By option, its net score and the best of its view's others."""
    nets = scores.copy()
    rivals = np.zeros(len(scores))
    for view in order:
        best, top, second = -1, 0.0, 0.0
        for option in range(starts[view], starts[view + 1]):
            if slots[option] >= 0:
                left = room[slots[option]]
                nets[option] = scores[option] - costs[option, left - 1] if left else -1.0
            second = max(second, min(top, nets[option]))
            if nets[option] > top:
                best, top = option, nets[option]
        for option in range(starts[view], starts[view + 1]):
            rivals[option] = second if option == best else top
        if best >= 0 and slots[best] >= 0 and draws[view] >= _offer(curve, top)[1]:
            room[slots[best]] -= 1
    return nets, rivals


@numba.njit
def _later_costs(
    order: Any, starts: Any, scores: Any, slots: Any, curve: Any, rivals: Any, most: int
) -> np.ndarray:
    """By option and by the places left less 1: a dynamic program over each slot's views."""
    later = np.zeros((len(scores), most + 1))
    costs = np.zeros((len(scores), most))
    for view in order[::-1]:
        for option in range(starts[view], starts[view + 1]):
            own = later[slots[option]]
            for left in range(most if slots[option] >= 0 else 0, 0, -1):
                costs[option, left - 1] = own[left] - own[left - 1]
                net = scores[option] - costs[option, left - 1]
                for rival in rivals[:, option]:
                    if net > rival:
                        own[left] += (_offer(curve, net)[0] - _offer(curve, rival)[0]) / len(rivals)
    return costs
