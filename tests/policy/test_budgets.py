"""No policy passes a budget, and real amounts replace expected ones."""

import json
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from measured import model_of, random_book
from support import CURVE, expecting, impression

import cvxyield as cy

pytestmark = expecting("end short", "ends short")
POLICIES = ["static", "mirror-descent", "resolve", "replan", "contracts-first"]


def arrivals(model):
    rows = model.scenarios
    for row in range(len(rows)):
        yield (*impression(rows, row), pd.Timestamp(rows.times[row], unit="s"))


def bidders(count=400, budgets=(40.0, 25.0), seed=0):
    contracts = [
        cy.Contract(n, budget=b, consumes="quality") for n, b in zip("ab", budgets, strict=True)
    ]
    publisher = cy.Publisher(contracts, impressions=count)
    bids = np.random.default_rng(seed).uniform(0.1, 1.0, (count, 2)).round(2)
    return cy.Model(publisher, cy.Scenarios.from_array(publisher.names, bids)), bids


@pytest.mark.parametrize("name", POLICIES)
def test_no_budget_is_passed_with_decisions_in_flight_and_restarts(name, tmp_path):
    """Bids are thrice the forecast's, so that every budget is pressed."""
    model, bids = bidders()
    plan, random = model.solve(), np.random.default_rng(1)
    policy = cy.make_policy(name, model, plan=plan, in_flight=8)
    spent, waiting = {"a": 0.0, "b": 0.0}, []
    for row, own in enumerate(3 * bids):
        qualities = dict(zip("ab", own, strict=True))
        waiting.append((policy.decide(qualities), qualities))
        while len(waiting) > (random.integers(8) if row < len(bids) - 1 else 0):
            decision, offered = waiting.pop(random.integers(len(waiting)))
            policy.record(decision, False)
            if decision.contract:
                spent[decision.contract] += offered[decision.contract]
        if row % 97 == 10:
            policy.save(tmp_path / "state.json")
            policy = cy.make_policy(name, model, plan=plan, in_flight=8)
            policy.restore(tmp_path / "state.json")
    assert policy.delivered == pytest.approx(spent)
    assert 37 <= spent["a"] <= 40 + 1e-9
    assert 22 <= spent["b"] <= 25 + 1e-9


@pytest.mark.parametrize("name", ["static", "mirror-descent", "replan"])
@pytest.mark.parametrize("cap", [None, "1/flight"])
def test_streams_and_single_decisions_agree(name, cap):
    model = model_of(random_book(3, cap=cap, firm=0))
    plan = model.solve()
    bids = np.random.default_rng(0).uniform(0, 6, len(model.scenarios))
    streamed, single = (cy.make_policy(name, model, plan=plan) for _ in range(2))
    expected = streamed.run(model.scenarios, bids).contracts
    chosen = []
    for (qualities, features, time), bid in zip(arrivals(model), bids, strict=True):
        decision = single.decide(qualities, features, time=time)
        single.record(decision, bool(bid >= decision.reserve))
        chosen.append(plan.names.index(decision.contract) if decision.contract else -1)
    assert chosen == expected.tolist()
    assert single.delivered == pytest.approx(streamed.delivered)
    for contract in model.publisher.contracts:
        assert single.delivered[contract.name] <= (contract.budget or math.inf) * (1 + 1e-12)


@expecting("under a changed book")
def test_a_lowered_budget_stops_at_once(tmp_path):
    model, _ = bidders()
    policy = model.solve().policy()
    policy.credit("a", 20)
    policy.save(tmp_path / "state.json")
    lowered = bidders(budgets=(21.0, 25.0))[0].solve().policy()
    lowered.restore(tmp_path / "state.json")
    assert lowered.delivered["a"] == 20
    for _ in range(100):
        lowered.record(lowered.decide({"a": 0.4}), False)
    assert lowered.delivered["a"] == pytest.approx(20.8)


def clicks_model(count=300, impressions=20_000, **terms):
    line = cy.Contract("shoes", count=count, consumes="ctr", targeting="section=a|b", **terms)
    publisher = cy.Publisher([line], exchange=cy.Exchange.single(CURVE), impressions=impressions)
    log = pd.DataFrame({"section": ["a", "b"] * 50, "ctr": np.linspace(0.01, 0.05, 100)})
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def test_real_and_late_amounts_replace_expected_ones(tmp_path):
    plan = clicks_model().solve()
    policy = plan.policy()
    for amount, total in (None, 0.05), (0, 0.05), (1, 1.05):
        policy.record(policy.decide({}, {"section": "a", "ctr": 0.05}), False, amount=amount)
        assert policy.delivered["shoes"] == pytest.approx(total)
    policy.credit("shoes", 298.95)
    policy.save(tmp_path / "state.json")
    policy = plan.policy()
    policy.restore(tmp_path / "state.json")
    assert policy.decide({}, {"section": "a", "ctr": 0.05}).contract is None
    policy.credit("shoes", -10)
    assert policy.decide({}, {"section": "a", "ctr": 0.05}).contract == "shoes"
    for name, amount, message in ("hats", 1, "unknown contract"), ("shoes", math.nan, "amount"):
        with pytest.raises(cy.InputError, match=message):
            policy.credit(name, amount)


def test_the_protocol_carries_amounts_across_a_kill(tmp_path):
    clicks_model().solve().save(tmp_path / "plan.json")
    command = [sys.executable, "-m", "cvxyield", "decide", tmp_path / "plan.json"]
    command += ["--state", tmp_path / "state.json"]
    shown = {"qualities": {}, "features": {"section": "a", "ctr": 0.05}}
    credit = {"credit": "shoes", "amount": 2, "id": "click-1"}

    def killed_after(*requests):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as server:
            server.stdin.write("".join(json.dumps(request) + "\n" for request in requests))
            server.stdin.flush()
            answers = [json.loads(server.stdout.readline()) for _ in requests]
            server.kill()
        return answers

    first = killed_after(shown, {"sold": False, "amount": 1}, credit)
    assert first[-1] == {"id": "click-1", "credited": "shoes", "delivered": 3}
    again, bad, status = killed_after(credit, {"credit": "shoes"}, {"status": True})
    assert again == first[-1]
    assert '"amount"' in bad["error"]
    assert status["delivered"] == {"shoes": 3}


@pytest.mark.parametrize(("policy", "shortfall"), [("static", None), ("replan", 1000.0)])
def test_the_simulator_draws_clicks_and_meets_the_goal(policy, shortfall):
    simulation = cy.simulate(clicks_model(shortfall=shortfall), runs=4, policy=policy)
    assert (simulation.delivered == 300).all()
    assert np.ptp(simulation.impressions_delivered) > 100


def test_replan_learns_that_clicks_are_rarer_than_forecast():
    """Clicks come at half their stated rate. The goal is met without a rush at the end."""
    model = clicks_model(count=200, shortfall=1000.0)
    plan, random = model.solve(), np.random.default_rng(0)
    rates = random.uniform(0.01, 0.05, 20_000)
    bids = random.choice([8, 5, 3, 1, 0], len(rates), p=[0.1, 0.2, 0.3, 0.3, 0.1])
    lots = random.random(len(rates))
    halfway = {}
    for name in "static", "replan":
        policy = cy.make_policy(name, model, plan=plan)
        for row, rate in enumerate(rates):
            decision = policy.decide({}, {"section": "a", "ctr": rate})
            sold = bool(bids[row] >= decision.reserve)
            policy.record(decision, sold, amount=float(lots[row] < rate / 2))
            if row == len(rates) // 2:
                halfway[name] = policy.delivered["shoes"]
    assert policy.delivered["shoes"] >= 195
    assert halfway["static"] < 70 < 80 < halfway["replan"]


class Greedy:
    """It heeds no budget."""

    def __init__(self, model, impressions, seed):
        pass

    def decide(self, qualities, features):
        return cy.Decision(math.inf, "a")

    def record(self, decision, sold):
        pass


@expecting("budget", "more than")
def test_spending_beyond_a_budget_earns_nothing():
    model, _ = bidders()
    replayed = cy.replay(model, model.scenarios, None, policy=Greedy)
    assert replayed.value.mean * 400 == pytest.approx(40)
    assert replayed.over.max() > 100


def test_a_cold_start_follows_the_published_method():
    model, bids = bidders(count=300, seed=2)
    budgets, step = np.array([40.0, 25.0]), 0.05
    policy = cy.make_policy("mirror-descent", model, forecast=False, step=step)
    duals, spent = np.zeros(2), np.zeros(2)
    for own in bids + np.random.default_rng(3).uniform(0, 0.01, bids.shape):
        gains = np.where(spent + own <= budgets, own * (1 - duals), -1)
        used = own * (np.arange(2) == gains.argmax()) * (gains.max() > 0)
        spent += used
        duals = (duals - step * (budgets / len(bids) - used)).clip(0)
        policy.record(policy.decide(dict(zip("ab", own, strict=True))), False)
    assert list(policy.delivered.values()) == pytest.approx(spent)


def test_the_tradeoff_rule_beats_greed_on_its_hard_case():
    """The first half of the queries suits both bidders, and the rest only `a`."""
    model, _ = bidders(count=200, budgets=(100.0, 100.0))
    bids = np.repeat([[1.0, 0.99], [1.0, np.nan]], 100, axis=0)
    model = cy.Model(model.publisher, cy.Scenarios.from_array(model.publisher.names, bids))
    replayed = cy.replay(model, model.scenarios, None, policy="msvv")
    assert replayed.value.mean * 200 == pytest.approx(149.5, abs=1)


def test_replan_keeps_its_amounts_without_a_forecast():
    model = clicks_model(count=40, impressions=4000, shortfall=1000.0)

    def blind(model, impressions, seed):
        return cy.make_policy("replan", model.publisher, impressions, seed)

    assert cy.simulate(model, runs=2, policy=blind).delivered.min() >= 36


def test_a_schedule_is_kept_in_real_clicks():
    """Clicks come at half their stated rate, so a schedule of expected ones would end half full."""
    times = pd.date_range("2026-03-09", periods=7000, freq="86400ms")
    line = cy.Contract("shoes", count=350, consumes="ctr", shortfall=100.0)
    exchange = cy.Exchange.single(cy.Curve.from_points([1.0], [1.0]))
    publisher = cy.Publisher([line], exchange=exchange, start="2026-03-09", end="2026-03-15")
    log = pd.DataFrame({"time": times, "ctr": np.resize([0.25, 0.5], len(times))})
    model = cy.Model(publisher, cy.read_scenarios(log, publisher))
    cy.constraints.schedule(model, tolerance=0.03)
    policy, so_far = cy.make_policy("replan", model), []
    for time, rate in zip(times, log.ctr, strict=True):
        decision = policy.decide({}, {"ctr": rate}, time=time)
        policy.record(decision, decision.reserve <= 1, amount=rate / 2)
        so_far.append(policy.delivered["shoes"])
    assert so_far[999::1000] == pytest.approx(50 * np.arange(1, 8), abs=0.06 * 350)
    assert so_far[-1] == pytest.approx(350, abs=0.5)
