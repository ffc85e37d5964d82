import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CURVE, impression, publisher_of, random_scenarios, small_model

import cvxyield as cy
from cvxyield.policy.catalogue import POLICIES


def step_through(policy, impressions, bids):
    outcomes = []
    for row, bid in enumerate(bids):
        decision = policy.decide(*impression(impressions, row))
        policy.record(decision, bid >= decision.reserve)
        outcomes.append((decision.reserve, decision.contract, bool(bid >= decision.reserve)))
    return outcomes


@given(
    st.sampled_from([(0.5, 0.5), (0.0, 0.4), (0.3, 0.3, 0.4), (1.0,), (0.05, 0.2, 0.1), (0.0,)]),
    st.sampled_from(POLICIES),
    st.integers(1, 40),
    st.sampled_from([0.0, 4.0, 1e9]),
    st.sampled_from([0.0, 1.0]),
    st.integers(0, 99),
)
def test_delivery_is_exact_on_every_path(shares, name, horizon, bid, gamma, seed):
    """No impression targets the first contract, and the exchange buys nothing, some or all that it
    is offered.
    """
    publisher = publisher_of(shares, 2.0)
    qualities = random_scenarios(publisher, 30, seed).to_array()
    qualities[:, 0] = np.nan
    model = cy.Model(publisher, cy.Scenarios.from_array(publisher.names, qualities), gamma)
    policy = cy.make_policy(name, model, horizon, seed)
    outcomes = step_through(policy, model.scenarios.draw(horizon, seed), [bid] * horizon)
    received = Counter(contract for _, contract, sold in outcomes if not sold)
    assert {name: received[name] for name in publisher.names} == policy.booked == policy.delivered
    assert all(
        abs(count - share * horizon) < 1
        for count, share in zip(policy.booked.values(), shares, strict=True)
    )
    assert {reserve for reserve, _, _ in outcomes} <= set(CURVE.reserves)


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.usefixtures("short_timetable")
def test_a_stream_makes_the_same_decisions_and_a_saved_policy_carries_on(name, tmp_path):
    model = small_model(discrete=True)
    cy.constraints.segment_mix(model, "device", "mobile", at_least=0.8, contracts="a")
    plan, impressions, bids = (
        model.solve(),
        model.scenarios.draw(600),
        np.random.default_rng(0).exponential(4, 600),
    )
    first, second, streamed = (cy.make_policy(name, model, 600, 7, plan) for _ in range(3))
    outcomes = step_through(first, impressions[:250], bids[:250])
    first.save(tmp_path / "state.json")
    second.restore(tmp_path / "state.json")
    outcomes += step_through(second, impressions[250:], bids[250:])
    stream = streamed.run(impressions, bids)
    receivers = [(*plan.names, None)[index] for index in stream.contracts]
    assert outcomes == list(zip(stream.reserves, receivers, stream.sold, strict=True))


def test_away_from_ties_the_decision_is_the_papers(example):
    plan, curve = cy.Model(example, example.sample(100_000)).solve(), example.exchange.curves[0]
    policy, impressions, checked = plan.policy(10**9), example.draw(1500), 0
    for row, qualities in enumerate(np.nan_to_num(impressions.to_array())):
        scores = np.r_[qualities - plan.bid_prices, 0]
        if np.diff(np.sort(scores)[-2:]) > 10 and np.abs(curve.slopes - scores.max()).min() > 4:
            decision = policy.decide(impression(impressions, row)[0])
            assert (decision.contract, decision.reserve) == (
                (*plan.names, None)[scores.argmax()],
                curve.reserve(scores.max()),
            )
            checked += 1
    assert checked > 700


@pytest.mark.parametrize(
    ("gamma", "discrete", "method"),
    [(1.0, True, "dual"), (0.0, False, "fast"), (0.0, True, "fast")],
)
def test_random_tie_breaking_delivers_the_shares_before_any_correction(gamma, discrete, method):
    model = small_model(gamma, 60, discrete=discrete, on_target=0.2)
    plan, count = model.solve(method=method), 400_000
    stream = plan.policy(10**12, seed=1).run(model.scenarios.draw(count), np.zeros(count))
    unsold = 1 - np.interp(
        -stream.reserves.clip(max=99), -CURVE.reserves.clip(max=99), CURVE.acceptance
    )
    np.testing.assert_allclose(
        np.bincount(stream.contracts + 1, unsold)[1:] / count, model.publisher.shares, atol=0.0025
    )


@pytest.mark.parametrize("bid", [0.0, 1e9])
def test_a_range_is_kept_whatever_the_exchange_does(bid):
    model = small_model()
    model.allow_delivery("a", 0.1, 0.22)
    policy = model.solve().policy(1000)
    policy.run(model.scenarios.draw(1000), np.full(1000, bid))
    assert policy.delivered == {"a": 100 if bid else 220, "b": 150, "c": 250}


def test_misuse_leaves_the_counts_alone():
    model = small_model(shares=(0.5, 0.5))
    model.add(model.expect("age") >= 0)
    policy = model.solve().policy(2)
    for qualities, features, message in [
        ({"z": 1.0}, {"age": 1}, "unknown contract 'z'"),
        ({"a": math.nan}, {"age": 1}, "finite number"),
        ({"a": "high"}, {"age": 1}, "finite number"),
        ([1.0], {"age": 1}, "must map"),
        ({"a": 1.0}, None, "depends on 'age'"),
    ]:
        with pytest.raises(cy.InputError, match=message):
            policy.decide(qualities, features)
    stale, decision = policy.decide({}, {"age": 30}), policy.decide({"a": 2}, {"age": 30})
    for arguments, message in ((stale, False), "replaced"), ((decision, True), "cannot be sold"):
        with pytest.raises(cy.InputError, match=message):
            policy.record(*arguments)
    assert policy.remaining == 2
    policy.record(decision, False)
    with pytest.raises(cy.InputError, match="already recorded"):
        policy.record(decision, False)
    policy.record(policy.decide({}, {"age": 30}), False)
    with pytest.raises(cy.InputError, match="only 0 of the policy's 2"):
        policy.decide({}, {"age": 30})
    assert policy.delivered == {"a": 1, "b": 1}


def test_a_state_is_refused_for_another_plan_or_with_impossible_counts(tmp_path):
    plan, path = small_model().solve(), tmp_path / "state.json"
    plan.policy(100).save(path)
    with pytest.raises(cy.InputError, match="another plan"):
        small_model(shares=(0.1,) * 4).solve().resume(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"seen": 99}))
    with pytest.raises(cy.InputError, match="not possible"):
        plan.resume(path)
