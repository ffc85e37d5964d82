"""`replan` keeps a user's constraints in every run, learns from the past alone, and survives its
solver.
"""

import copy
import json
import threading
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from dated import RANDOM_BOOK, model_of, random_book
from support import (
    CURVE,
    FIXTURES,
    expecting,
    impression,
    publisher_of,
    random_scenarios,
    small_model,
)
from textbook import Textbook

import cvxyield as cy
from cvxyield.policy.replan import corrected
from cvxyield.solve.fast import search

pytestmark = expecting(*RANDOM_BOOK)


@pytest.fixture(autouse=True)
def few_rows(monkeypatch):
    monkeypatch.setattr(corrected, "ROWS", 5000)


def bids_for(count, seed=0, scale=1.0):
    """They follow `CURVE`, where a sale pays the reserve."""
    highest = np.random.default_rng(seed).choice(
        [0, 1, 3, 5, 8], count, p=[0.1, 0.3, 0.3, 0.2, 0.1]
    )
    return cy.BidLog(highest * scale, np.zeros(count))


def with_own_variable(model):
    lowest = cp.Variable()
    model.add([model.quality[:2] / [0.2, 0.15] >= lowest, lowest >= 5.0], "own")


STATEMENTS = {
    "floors": lambda model: cy.constraints.quality_floor(model, 4.3),
    "revenue": lambda model: cy.constraints.revenue_floor(model, 1.48),
    "mix": lambda model: cy.constraints.segment_mix(model, "device", "desktop", at_least=0.5),
    "feature": lambda model: model.add(model.expect("age") <= 40 * model.delivery),
    "cone": lambda model: model.add(cp.SOC(cp.Constant(1.55), model.quality)),
    "root": lambda model: model.add(cp.sqrt(model.revenue) >= 1.22),
    "representative": lambda model: cy.constraints.representativeness(model, "device", 0.005),
}


@pytest.mark.parametrize("name", STATEMENTS)
def test_a_constraint_holds_in_each_run_and_costs_little(name):
    model = small_model(0.2 if name == "floors" else 1.0, rows=3000)
    STATEMENTS[name](model)
    plan = model.solve()
    static, run = (
        cy.simulate(model, plan, policy=each, impressions=30_000, runs=runs)
        for each, runs in (("static", 8), ("replan", 1))
    )
    assert max(misses.frequency for misses in static.misses.values()) > 0
    assert max(np.nanmax(misses.parts) for misses in run.misses.values()) <= 1e-3
    assert run.is_exact and run.value.mean >= 0.985 * plan.value and not run.warnings


def test_pacing_holds_on_each_day():
    model = model_of(random_book(2, rows=3000, load=0.3, soft=1))
    cy.constraints.pacing(model, 0.05)
    plan = model.solve()
    static, run = (
        cy.simulate(model, plan, policy=name, impressions=100_000, runs=runs)
        for name, runs in (("static", 2), ("replan", 1))
    )
    due = (
        run.booked
        / (plan.totals.by("day").delivery > 1e-9).sum(axis=0).clip(1)
        * (plan.totals.by("day").delivery > 1e-9)
    )
    is_large = (due > 500) & (plan.short == 0)
    worst = [
        (np.abs(each.by_day - due)[:, is_large] / due[is_large]).max(axis=1)
        for each in (static, run)
    ]
    assert worst[1].max() <= 0.05 + 1e-4 and worst[0].min() > 0.06, worst


def test_a_margin_that_is_not_taken_excuses_no_days_floor():
    # Phones may end short, and its Saturday is dear, so the plan gives it no more than its floor of
    # 3,600 there.
    publisher = replace(cy.load("dated-example"), impressions=200_000)
    model = cy.Model(publisher, publisher.log)
    cy.constraints.pacing(model, 0.1)
    run, phones = cy.simulate(model, policy="replan"), publisher.index("Phones")
    assert run.short[0, phones] == 0 and 3600 <= run.by_day[0, 5, phones] < 3800


@pytest.mark.parametrize("left", [0.6, 0.05])
def test_the_remainder_is_the_textbook_model_with_what_has_happened_added(left):
    model = small_model(rows=200)
    layout, plan = model.layout, model.solve()
    happened = layout.pack(plan.totals) * (1 - left)
    floor = plan.totals.revenue + 0.1 * left
    model.add(model.revenue >= floor)
    model.add_to_objective(cp.sum(cp.sqrt(model.quality)))
    truth = Textbook(model.publisher, model.scenarios, 1.0, {})
    truth.add(happened[-2] + left * truth.revenue >= floor)
    truth.add_to_objective(cp.sum(cp.sqrt(happened[3:6] + left * truth.quality)) / left)
    truth.optimum()
    rest = model.remainder(model.scenarios, layout.unpack(happened), left)
    totals = rest.solve().totals
    np.testing.assert_allclose(
        [totals.revenue, *totals.quality], [truth.revenue.value, *truth.quality.value], rtol=2e-3
    )


@expecting("was missed")
def test_it_comes_as_near_as_it_can_and_says_so():
    model = small_model(rows=3000, shares=(0.2, 0.15, 0.1))
    cy.constraints.quality_floor(model, 4.5, "a")
    log = random_scenarios(model.publisher, 20_000, 5)
    log = replace(log, qualities=log.qualities * 0.6)
    with pytest.warns(
        UserWarning, match="quality floor a cannot be met; the policy comes as near as it can"
    ):
        run = cy.replay(model, log, bids_for(20_000), policy="replan")
    best = np.sort(np.nan_to_num(log.to_array()[:, 0]))[-4000:].mean()
    assert run.is_exact and 0.97 * best < run.totals.average_quality[0] <= best < 4.5
    assert run.misses["quality floor a"].parts[0] == pytest.approx(
        1 - run.totals.average_quality[0] / 4.5
    )


@pytest.mark.parametrize("error", [cy.SolverError("no answer"), FloatingPointError()])
def test_a_failed_solve_leaves_the_last_rule_in_force(error, monkeypatch):
    def fail(*_):
        raise error

    model, log, bids = (
        small_model(),
        random_scenarios(publisher_of([0.1] * 3), 2000, 1),
        bids_for(2000).highest,
    )
    plan = model.solve()
    monkeypatch.setattr(search, "solve_roughly", fail)
    with pytest.warns(UserWarning, match="the last rule stays in force"):
        ours = cy.make_policy("replan", model, 2000, plan=plan).run(log, bids)
    np.testing.assert_array_equal(ours.contracts, plan.policy(2000).run(log, bids).contracts)


def test_no_decision_waits_for_a_solve_in_the_background(monkeypatch):
    started, release, solve = threading.Event(), threading.Event(), search.solve_roughly
    monkeypatch.setattr(
        search, "solve_roughly", lambda *a: (started.set(), release.wait(60), solve(*a))[-1]
    )
    model = small_model()
    plan = model.solve()
    policy, twin = (
        cy.make_policy("replan", model, 2000, plan=plan, background=True),
        plan.policy(2000),
    )
    for row in range(300):
        decision = policy.decide(*impression(model.scenarios, row))
        assert decision == twin.decide(*impression(model.scenarios, row))
        for each in policy, twin:
            each.record(decision, False)
    assert started.wait(60) and policy.state()["rule"] is None
    (thread,) = (each for each in threading.enumerate() if each.name == "cvxyield-replan")
    release.set()
    thread.join()
    assert not thread.daemon
    policy.decide({})
    assert policy.state()["rule"] is not None


@pytest.mark.parametrize("forecast", [True, False])
@pytest.mark.parametrize("is_dated", [True, False])
@pytest.mark.usefixtures("short_timetable")
def test_changing_later_rows_changes_no_earlier_decision(is_dated, forecast):
    book = random_book(3, rows=1500, soft=1)
    model = model_of(book) if is_dated else small_model()
    log = (
        cy.read_scenarios(book.log, book.publisher)
        if is_dated
        else random_scenarios(model.publisher, 1500, 2)
    )
    later = np.arange(1500) > 500
    other = replace(log, qualities=log.qualities * np.where(later, 3, 1)[log.entry_rows()])[:800]
    bids = bids_for(1500).highest
    first, second = (
        cy.make_policy("replan", model, 1500, forecast=forecast).run(rows, each[: len(rows)])
        for rows, each in ((log[:700], bids), (other, np.where(np.arange(1500) >= 500, 9, bids)))
    )
    np.testing.assert_array_equal(
        [first.reserves[:501], first.contracts[:501]],
        [second.reserves[:501], second.contracts[:501]],
    )
    assert (first.contracts != second.contracts[:700]).any()


@pytest.mark.parametrize(("quality", "demand"), [(0.6, 1.0), (1.0, 1.7)])
def test_it_learns_wrong_qualities_and_wrong_sale_rates(quality, demand):
    model, log = small_model(rows=3000), random_scenarios(publisher_of([0.1] * 3), 40_000, 7)
    log, bids = replace(log, qualities=log.qualities * quality), bids_for(40_000, scale=demand)
    found = cy.compare_policies(
        model, policies=["static", "resolve", "replan"], log=log, bids=bids
    ).simulations
    rates = [(bids.highest >= reserve).mean() for reserve in CURVE.reserves[1:]]
    informed = replace(
        model.publisher,
        exchange=cy.Exchange.single(cy.Curve.from_points(rates, CURVE.reserves[1:])),
    )
    best = cy.replay(cy.Model(informed, log), log, bids, policy="resolve").value.mean
    losses = {name: 1 - run.value.mean / best for name, run in found.items()}
    assert losses["replan"] < min(0.005, losses["resolve"] / 2, losses["static"] / 2)


def test_it_learns_that_less_traffic_comes():
    book = random_book(6, rows=20_000, load=0.35, soft=1)
    log = cy.read_scenarios(book.log[np.arange(20_000) % 5 > 1], book.publisher)
    found = cy.compare_policies(
        model_of(book), policies=["resolve", "replan"], log=log, bids=bids_for(len(log))
    )
    assert found.losses["replan"].mean < 0.6 * found.losses["resolve"].mean


def test_it_starts_from_a_publisher_alone():
    model = small_model(rows=20_000)
    policy, bids = cy.make_policy("replan", model.publisher, 20_000), bids_for(20_000)
    made = policy.run(model.scenarios, bids.highest)
    served = np.flatnonzero(~made.sold & (made.contracts >= 0))
    earned = (
        made.reserves[made.sold].sum()
        + np.nan_to_num(model.scenarios.to_array(), nan=-1)[served, made.contracts[served]].sum()
    )
    assert policy.delivered == policy.booked and earned / 20_000 > 0.98 * model.solve().value
    with pytest.raises(
        cy.InputError, match=r"only .replan. and .mirror-descent. can start without a forecast"
    ):
        cy.make_policy("static", model.publisher, 10)


def test_a_dated_book_is_filled_without_a_forecast():
    book = random_book(11, rows=8000, load=0.3, soft=0.5)
    policy = cy.make_policy("replan", book.publisher)
    made = policy.run(cy.read_scenarios(book.log, book.publisher), bids_for(8000).highest)
    served = np.flatnonzero(made.contracts >= 0)
    assert book.allowed[served, made.contracts[served]].all() and not policy.warnings
    assert sum(policy.delivered.values()) >= 0.99 * sum(policy.booked.values())


@pytest.mark.parametrize("forecast", [True, False])
@pytest.mark.usefixtures("short_timetable")
def test_a_saved_or_copied_policy_goes_on_alike(forecast, tmp_path):
    model = small_model()
    cy.constraints.segment_mix(model, "device", "desktop", at_least=0.4)
    policy, restored = (cy.make_policy("replan", model, 600, forecast=forecast) for _ in range(2))
    policy.run(model.scenarios[:100], bids_for(100).highest)
    pending = policy.decide(*impression(model.scenarios, 100))
    policy.save(tmp_path / "state.json")
    restored.restore(tmp_path / "state.json")
    found = []
    for each in copy.deepcopy(policy), restored, policy:
        each.record(pending, False)
        found.append(each.run(model.scenarios[101:220], bids_for(119).highest).contracts)
    np.testing.assert_array_equal(found[1:], [found[0]] * 2)


def test_a_damaged_state_is_refused_and_changes_nothing(tmp_path):
    policy = cy.make_policy("replan", small_model(), 600)
    policy.save(path := tmp_path / "state.json")
    state, before = json.loads(path.read_text()), policy.state()
    for key, value in ("acceptance", [0.0] * 5), ("experience", {}), ("due", -1), ("rescue", [[1]]):
        path.write_text(json.dumps(state | {"seen": 3, "learnt": state["learnt"] | {key: value}}))
        with pytest.raises(cy.InputError, match=r"state\.json"):
            policy.restore(path)
    assert policy.state() == before


def test_the_frozen_state_opens_whole():
    policy = cy.make_policy("replan", cy.load(FIXTURES / "model-v2.toml"))
    path = FIXTURES / "policy-state-v2-replan.json"
    policy.restore(path)
    frozen, state = json.loads(path.read_text()), policy.state()
    for key in "policy", "impressions", "seen", "draws", "delivered", "pending", "rule":
        assert state[key] == frozen[key]
    for key in frozen["learnt"].keys() - {"experience"}:
        assert state["learnt"][key] == frozen["learnt"][key]
    for key, sums in frozen["learnt"]["experience"].items():
        assert np.sum(state["learnt"]["experience"][key]) == pytest.approx(np.sum(sums))
    policy.record(policy.pending, False)
    # Both are far behind, and only `travel` has no cost of shortfall, so it takes whatever it may.
    decision = policy.decide({"cars": 9.0}, {"device": "mobile"}, time="2026-03-11 20:00")
    assert (decision.reserve, decision.contract, decision.number) == (
        np.inf,
        "travel",
        frozen["draws"] + 1,
    )
    assert sum(policy.delivered.values()) > 22
