"""Decisions that overlap, in Python and through `cvxyield decide`, and the journal that survives a
kill.
"""

import io
import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FIXTURES, impression, small_model

import cvxyield as cy
from cvxyield.policy.catalogue import POLICIES
from cvxyield.policy.journal import Journal
from cvxyield.policy.protocol import Server


@pytest.fixture(scope="module")
def model():
    model = small_model()
    cy.constraints.quality_floor(model, 4.0, "a")
    return model


@pytest.fixture(scope="module")
def plan(model):
    return model.solve()


@given(
    st.integers(0, 10**6),
    st.integers(2, 40),
    st.sampled_from([0, 0.3, 1]),
    st.sampled_from([0, 0.2]),
)
def test_no_order_of_outcomes_overfills_a_contract(model, plan, seed, limit, sale, expiry):
    random, policy, counts = (
        np.random.default_rng(seed),
        plan.policy(200, in_flight=limit),
        dict.fromkeys("abc", 0),
    )
    while policy.remaining:
        waiting = policy.waiting
        for name, most in policy.booked.items():
            assert counts[name] + sum(each.contract == name for each in waiting) <= most
        if not waiting or (len(waiting) < policy.remaining and random.random() < 0.6):
            policy.decide(*impression(model.scenarios, random.integers(300)))
        elif (decision := waiting[random.integers(len(waiting))]) and random.random() < expiry:
            policy.expire(decision)
        else:
            policy.record(decision, sold := decision.reserve < math.inf and random.random() < sale)
            if decision.contract and not sold:
                counts[decision.contract] += 1
    assert policy.delivered == counts


@pytest.mark.parametrize("sale", [0, 0.5, 1])
def test_outcomes_that_come_in_turn_still_deliver_exactly(model, plan, sale):
    policy, random = plan.policy(3000, in_flight=20), np.random.default_rng(0)
    for step in range(3020):
        if step >= 20:
            policy.record(
                oldest := policy.waiting[0], oldest.reserve < math.inf and random.random() < sale
            )
        if step < 3000:
            policy.decide(*impression(model.scenarios, random.integers(300)))
    assert policy.delivered == policy.booked


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.usefixtures("short_timetable")
def test_threads_share_a_policy(model, plan, name):
    policy = cy.make_policy(name, model, 2000, plan=plan, in_flight=8, background=True)

    def serve(row):
        decision = policy.decide(*impression(model.scenarios, row % 300))
        policy.record(decision, sold := decision.reserve <= row % 7)
        return None if sold else decision.contract

    with ThreadPoolExecutor(8) as threads:
        served = list(threads.map(serve, range(2000)))
    assert (
        policy.delivered == {name: served.count(name) for name in "abc"} and policy.remaining == 0
    )
    assert all(0.9 * most <= policy.delivered[name] <= most for name, most in policy.booked.items())


def test_the_oldest_expires_when_one_too_many_comes(plan):
    for limit in 1, 3:
        policy = plan.policy(100, in_flight=limit)
        first, *others = (policy.decide({"a": 9.0}) for _ in range(limit + 1))
        with pytest.raises(cy.InputError, match="has expired"):
            policy.record(first, False)
        assert policy.waiting == others and policy.remaining == 100


def decide(cli, monkeypatch, requests, *options):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO("\n".join(map(json.dumps, requests)).encode()))
    )
    code, out, errors = cli("decide", *options)
    assert code == 0, errors
    return list(map(json.loads, out.splitlines()))


def test_decide_keeps_decisions_in_flight_over_a_restart(cli, monkeypatch, plan, tmp_path):
    plan.save(tmp_path / "plan.json")
    files = tmp_path / "plan.json", "--state", tmp_path / "state.json"
    made = decide(
        cli,
        monkeypatch,
        [{"qualities": {"a": 99}}] * 4,
        *files,
        "--impressions",
        100,
        "--in-flight",
        5,
    )
    requests = (
        [{"sold": False, "decision": 3}] * 2
        + [{"expire": 1}] * 2
        + [{"sold": False, "decision": 1}, {"sold": False}]
    )
    recorded, again, expired, repeated, late, vague, status = decide(
        cli, monkeypatch, [*requests, {"status": 1}], *files
    )
    assert (
        [each["decision"] for each in made] == [1, 2, 3, 4] and "error" in late and "error" in vague
    )
    assert recorded == again == {"recorded": 3, "remaining": 99} and expired == repeated == {
        "expired": 1,
        "remaining": 99,
    }
    assert (status["waiting"], status["delivered"]["a"]) == ([2, 4], 1)
    assert "in-flight 5" in cli("decide", *files, "--in-flight", 2)[2]


@pytest.mark.parametrize(
    "options", [*(("--policy", name) for name in POLICIES), ("--no-forecast",)]
)
@pytest.mark.usefixtures("short_timetable")
def test_decide_runs_any_policy_over_a_restart(cli, monkeypatch, tmp_path, options):
    requests = [
        {"qualities": {"123"[at % 3]: 900 + at}, "highest_bid": at % 7 * 100} for at in range(200)
    ]
    arguments = (
        "example",
        "--samples",
        2000,
        "--impressions",
        200,
        "--state",
        tmp_path / "state.json",
        *options,
    )
    decide(cli, monkeypatch, requests[:120], *arguments)
    status = decide(cli, monkeypatch, [*requests[120:], {"status": True}], *arguments)[-1]
    assert status["delivered"] == status["booked"] and status["remaining"] == 0


def test_a_plan_alone_cannot_solve_again(cli):
    code, _, errors = cli(
        "decide", FIXTURES / "plan-v1.json", "--impressions", 9, "--policy", "replan"
    )
    assert code == 2 and "give the model" in errors


@pytest.mark.parametrize("name", ["static", "mirror-descent", "replan"])
def test_a_journal_cut_at_any_byte_holds_every_answered_request(model, plan, name, tmp_path):
    def made():
        return cy.make_policy(name, model, 400, plan=plan, in_flight=3)

    def counts(policy):
        return policy.delivered, policy.waiting, policy.remaining

    server, path, restored = Server(made()), tmp_path / "state.json", made()
    with Journal(path, server, durable=False) as journal:
        for row in range(40):
            before, written = counts(server.policy), path.read_bytes() if row else b""
            request = (
                {"sold": False, "decision": row // 2}
                if row % 2 and row > 1
                else {"qualities": {"a": row / 3}}
            )
            journal.answer(json.dumps(request).encode(), row)
            content = path.read_bytes()
            cuts = (
                {len(written) + 1: before, len(content) - 1: before}
                if row and content.startswith(written) and content != written
                else {}
            )
            for cut, expected in (cuts | {len(content): counts(server.policy)}).items():
                (tmp_path / "killed.json").write_bytes(content[:cut])
                restored.restore(tmp_path / "killed.json")
                assert counts(restored) == expected
    assert json.loads(path.read_text())["policy"] == name


def test_the_frozen_journal_opens_whole(tmp_path):
    plan = cy.load_plan(FIXTURES / "plan-v1.json")
    policy = plan.resume(FIXTURES / "policy-state-v2-journal.jsonl")
    assert (policy.remaining, [each.number for each in policy.waiting]) == (97, [2, 5])
    (tmp_path / "bad").write_bytes(
        (FIXTURES / "policy-state-v2-journal.jsonl").read_bytes() + b'{"expire": 77}\n'
    )
    with pytest.raises(cy.InputError, match="line 8 does not follow"):
        plan.resume(tmp_path / "bad")
