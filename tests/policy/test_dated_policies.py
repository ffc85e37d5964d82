import io
import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, RANDOM_BOOK, model_of, random_book
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FIXTURES, expecting

import cvxyield as cy
from cvxyield.evaluate import traffic as arrivals
from cvxyield.policy.catalogue import POLICIES

pytestmark = expecting(*RANDOM_BOOK)


def single(book, row):
    cells = book.log.iloc[row]
    qualities = {name: cells[name] for name in book.publisher.names if pd.notna(cells.get(name))}
    return qualities, dict(cells[["device", "region", "age", "quality"]]), cells.time


@expecting("cannot be met")
@settings(max_examples=3)
@given(
    st.integers(0, 10**6),
    st.sampled_from([0, 0.6, 1]),
    st.sampled_from([0.0, 4.0, 100.0]),
    st.booleans(),
)
@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.usefixtures("short_timetable")
def test_no_policy_serves_outside_a_flight_or_against_a_rule(name, seed, soft, bid, is_shuffled):
    book = random_book(seed, load=0.3 + soft, soft=float(soft > 0))
    model = model_of(book)
    try:
        plan = model.solve()
    except cy.InfeasibleError:
        return
    # Twice the forecast arrives; or a part of it in any order, so that each turn has a solve.
    rows = np.random.default_rng(seed).integers(0, 250, 80 if is_shuffled else 500)
    rows = rows if is_shuffled else np.sort(rows)
    policy, twin = (cy.make_policy(name, model, 250, 1, plan) for _ in range(2))
    stream = policy.run(
        cy.read_scenarios(book.log.iloc[rows], book.publisher), np.full(len(rows), bid)
    )
    served = stream.contracts >= 0
    assert book.allowed[rows[served], stream.contracts[served]].all()
    assert all(policy.delivered[contract] <= count for contract, count in policy.booked.items())
    for at, row in enumerate(rows[:40]):
        qualities, features, time = single(book, row)
        decision = twin.decide(qualities, features, time=time)
        assert (decision.reserve, decision.contract) == (
            stream.reserves[at],
            (*plan.names, None)[stream.contracts[at]],
        )
        twin.record(decision, bid >= decision.reserve)


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.usefixtures("short_timetable")
def test_a_contract_without_a_shortfall_cost_is_delivered_in_full(name):
    model = model_of(random_book(11, rows=4000, load=0.4, soft=0))
    assert cy.simulate(model, policy=name, impressions=20_000).is_exact


@expecting("cannot be met")
@pytest.mark.parametrize("name", POLICIES)
def test_a_rule_holds_to_the_last_impression_without_dates(name):
    publisher = cy.Publisher(
        [cy.Contract("a", 0.4, targeting="device=mobile"), cy.Contract("b", 0.1)]
    )
    log = cy.Scenarios.from_array(
        "ab", np.ones((10, 2)), columns={"device": ["mobile", "desktop"] * 5}
    )
    policy = cy.make_policy(name, cy.Model(publisher, log), 100)
    assert set(policy.run(log[[1] * 100], np.zeros(100)).contracts) == {1, -1}
    assert policy.delivered == {"a": 0, "b": 10}


def test_the_static_policy_earns_the_plan_on_arrivals_in_time_order(monkeypatch):
    monkeypatch.setattr(arrivals, "CHUNK", 70_000)
    model = model_of(random_book(2, rows=2000, load=1.2, soft=1))
    traffic = arrivals.Traffic.of(model, 200_000, 0)
    times = np.concatenate([rows.times for rows, _ in traffic.chunks(0, model.publisher.exchange)])
    assert (np.diff(times) >= 0).all() and (
        np.diff(model.publisher.placed(model.scenarios).times) >= 0
    ).all()
    plan = model.solve()
    run = cy.simulate(model, plan, impressions=200_000, runs=3)
    assert run.value.mean == pytest.approx(plan.value, rel=0.01)
    np.testing.assert_allclose(run.short.mean(axis=0) / 200_000, plan.short, atol=0.003)


def test_a_replay_charges_the_shortfall_of_the_booked_counts():
    book = random_book(2, rows=600, load=1.2, soft=1)
    model, log = model_of(book), book.log[::2]
    run = cy.replay(
        model, cy.read_scenarios(log, book.publisher), cy.BidLog(np.zeros(300), np.zeros(300))
    )
    costs = np.array([contract.shortfall for contract in book.publisher.contracts])
    assert (
        run.booked.tolist() == np.rint(600 * book.publisher.shares).tolist() and run.short.sum() > 0
    )
    assert run.value.mean * 300 == pytest.approx(
        run.totals.quality.sum() * 300 - costs @ run.short[0]
    )
    earlier = cy.read_scenarios(log.assign(time=log.time - pd.Timedelta(days=7)), book.publisher)
    with pytest.raises(cy.InputError, match="none of it lies within the model's dates"):
        cy.replay(model, earlier, cy.BidLog(np.zeros(300), np.zeros(300)))


def test_resolving_makes_up_for_traffic_that_fails_to_come():
    book = random_book(6, rows=20_000, load=0.45, soft=1)
    model, log = (
        model_of(book),
        cy.read_scenarios(book.log[np.arange(20_000) % 3 > 0], book.publisher),
    )
    bids = cy.BidLog(
        np.random.default_rng(0).choice([0, 1, 3, 5, 8], len(log), p=[0.1, 0.3, 0.3, 0.2, 0.1]),
        np.zeros(len(log)),
    )
    static, resolved = (cy.replay(model, log, bids, policy=name) for name in ("static", "resolve"))
    assert resolved.value.mean > static.value.mean and resolved.short.sum() < static.short.sum()


def test_a_dated_decision_needs_its_time_and_the_rules_columns():
    book = random_book(1, soft=1)
    policy = model_of(book).solve().policy()
    qualities, features, _ = single(book, 0)
    with pytest.raises(cy.InputError, match="needs each impression's time"):
        policy.decide(qualities, features)
    with pytest.raises(cy.InputError, match="a rule depends on"):
        policy.decide(qualities, {}, time=MONDAY)
    assert (
        policy.decide(
            dict.fromkeys(book.publisher.names, 1e6), features, time="2026-03-16"
        ).contract
        is None
    )


def test_a_frozen_dated_plan_makes_its_frozen_decisions(tmp_path, cli, monkeypatch):
    plan = cy.load_plan(FIXTURES / "plan-v3.json")
    lines = (FIXTURES / "plan-v3-decisions.jsonl").read_text().splitlines()
    requests, answers = zip(*map(json.loads, lines), strict=True)
    found = []
    for part in requests[:100], requests[100:]:
        monkeypatch.setattr(
            sys, "stdin", io.TextIOWrapper(io.BytesIO("\n".join(map(json.dumps, part)).encode()))
        )
        found += map(
            json.loads,
            cli("decide", FIXTURES / "plan-v3.json", "--state", tmp_path / "state")[1].splitlines(),
        )
    assert found == list(answers)
    plan.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(
        (FIXTURES / "plan-v3.json").read_text()
    )


@expecting("left out, and owing nothing")
def test_a_saved_plan_keeps_its_terms(tmp_path):
    book = random_book(8, timezone="Europe/Paris")
    late = cy.Contract("late", 0.01, start="2026-04-01", shortfall=1)
    book.publisher = replace(book.publisher, contracts=[*book.publisher.contracts, late])
    plan, log = model_of(book).solve(), cy.read_scenarios(book.log, book.publisher)
    plan.save(tmp_path / "plan.json")
    loaded = cy.load_plan(tmp_path / "plan.json")
    first, second = (each.policy().run(log, np.full(250, 3.0)) for each in (plan, loaded))
    np.testing.assert_array_equal(
        [first.reserves, first.contracts], [second.reserves, second.contracts]
    )
    assert loaded.contracts() == plan.contracts()
