"""A state outlives the solve that it was made with."""

import datetime as dt
import io
import json
import shutil
import sys
from dataclasses import replace
from functools import reduce
from operator import getitem

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, expecting, impression, publisher_of, random_scenarios, small_model

import cvxyield as cy
from cvxyield.market.times import as_datetime
from cvxyield.policy.catalogue import POLICIES
from cvxyield.policy.events import Recorded
from cvxyield.policy.journal import Journal
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.protocol import Server
from cvxyield.policy.stored.edits import saved_plan
from cvxyield.policy.stored.journal_lines import read_line, replayed
from cvxyield.policy.stored.schema import SavedLedger

RUNNING_BOOK = "prorated to", "assumed to be on schedule", "left out, and owing nothing"


def served(policy, model, count):
    for row in range(count):
        policy.record(policy.decide(*impression(model.scenarios, row)), False)
    return policy


@expecting("under a changed book")
@pytest.mark.parametrize("name", POLICIES)
def test_a_state_resumes_after_another_solve(name, tmp_path):
    model = small_model(rows=4000)
    first = served(cy.make_policy(name, model, 500), model, 60)
    first.save(tmp_path / "state.json")
    other = small_model(rows=4000, seed=1)
    second = cy.make_policy(name, other, 500)
    assert not np.array_equal(first.plan.rule.prices, second.plan.rule.prices)
    second.restore(tmp_path / "state.json")
    assert (second.delivered, second.remaining) == (first.delivered, 440)
    assert served(second, other, 440).delivered == second.booked


@pytest.mark.parametrize("change", ["names", "goals and number"])
def test_a_state_of_other_contracts_is_refused(change, tmp_path):
    small_model().solve().policy(100).save(tmp_path / "state.json")
    publisher = publisher_of((0.2, 0.15, 0.25) if change == "names" else (0.1,) * 5, 1.0)
    if change == "names":
        publisher = replace(
            publisher, contracts=[replace(c, name=c.name.upper()) for c in publisher.contracts]
        )
    model = cy.Model(publisher, random_scenarios(publisher, 300))
    with pytest.raises(cy.InputError, match="another plan"):
        model.solve().resume(tmp_path / "state.json")


def test_a_journal_keeps_what_was_answered_under_other_prices(tmp_path):
    model, path = small_model(), tmp_path / "state.json"
    plan = model.solve()
    server = Server(plan.policy(300))
    with Journal(path, server, durable=False) as journal:
        for row in range(100):
            request = {"qualities": impression(model.scenarios, row)[0], "highest_bid": row % 9}
            journal.answer(json.dumps(request).encode(), row)
        shutil.copy(path, tmp_path / "killed.json")
    dearer = replace(
        plan, rule=replace(plan.rule, prices=plan.rule.prices + np.eye(len(plan.prices))[0] * 3)
    )
    assert dearer.resume(tmp_path / "killed.json").delivered == server.policy.delivered
    with open(tmp_path / "killed.json", "ab") as stream:
        stream.write(b'{"decided": {"decision": 101, "reserve": 1, "contract": "z"}}\n')
    with pytest.raises(cy.InputError, match="line 101 does not follow"):
        plan.resume(tmp_path / "killed.json")


@pytest.mark.parametrize(
    ("fixture", "delivered"),
    [
        ("policy-state-v1-from-model.json", [45, 20, 46]),
        ("policy-state-v2-from-model.json", [45, 19, 45]),
        ("policy-state-v2-from-model-journal.jsonl", [45, 19, 45]),
        ("policy-state-v3-journal.jsonl", [13, 6, 14]),
    ],
)
def test_a_frozen_state_resumes_from_its_model(cli, monkeypatch, tmp_path, fixture, delivered):
    """They were made by `cvxyield decide example --samples 3000`.

    Another sample stands for another solver.
    """
    shutil.copy(FIXTURES / fixture, tmp_path / "state.json")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b'{"status": true}\n')))
    code, out, errors = cli(
        "decide", "example", "--samples", 2900, "--state", tmp_path / "state.json"
    )
    assert code == 0 and list(json.loads(out)["delivered"].values()) == delivered
    assert ("does not name its contracts" in errors) == ("v3" not in fixture)


def test_an_older_state_is_refused_where_it_plainly_does_not_belong(tmp_path):
    state = FIXTURES / "policy-state-v1-from-model.json"
    with pytest.raises(cy.InputError, match="another plan"):
        cy.load_plan(FIXTURES / "plan-v1.json").resume(state)
    with pytest.raises(cy.InputError, match="another plan"):
        small_model(shares=(0.2, 0.2)).solve().resume(state)
    with (
        pytest.raises(cy.InputError, match="not possible"),
        pytest.warns(UserWarning, match="earlier release"),
    ):
        small_model(shares=(0.2, 0.01, 0.2)).solve().resume(state)


def fixture_model(name):
    publisher = cy.load(FIXTURES / name)
    times = pd.date_range("2026-03-09", periods=168, freq="h")
    log = pd.DataFrame({"time": times, "unit": "news", "user": range(168)})
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def request(number, **keys):
    """As the frozen journals of versions 4 and 5 had it."""
    features = {"unit": "news", "user": f"r{number % 2}"}
    return json.dumps(
        {"id": number, "time": f"2026-03-09 09:0{number}", "features": features, **keys}
    ).encode()


@expecting(*RUNNING_BOOK)
def test_a_frozen_journal_of_requests_resumes_and_knows_them_again():
    """Its digests are of requests without "qualities", and its `due` is a period's number."""
    policy = cy.make_policy("resolve", fixture_model("model-v3.toml"))
    policy.restore(FIXTURES / "policy-state-v4-resolve.jsonl")
    server = Server(policy)
    again = [server.answer(request(number, highest_bid=0), 1) for number in range(6)]
    assert [answer["decision"] for answer in again] == [1, 2, 3, 4, 5, 6]
    assert policy.lifetime == {"cars": 444, "travel": 100, "paused": 0}
    assert as_datetime(policy.controller.due.time) == dt.datetime(2026, 3, 9, 13)
    assert (
        policy.decide(
            {"cars": 99}, {"unit": "news", "user": "r0"}, time="2026-03-09 10:00"
        ).contract
        != "cars"
    )


@expecting(*RUNNING_BOOK)
def test_the_frozen_files_with_ids_and_events_open_whole():
    publisher = cy.load(FIXTURES / "model-v5.toml")
    plan = cy.load_plan(FIXTURES / "plan-v6.json")
    assert (
        [each.id for each in plan.standings]
        == [each.id for each in publisher.contracts]
        == ["101", "102", None]
    )
    policy = cy.make_policy("replan", publisher)
    policy.restore(FIXTURES / "policy-state-v5-journal.jsonl")
    assert (policy.lifetime["cars"], policy.remaining, policy.changes) == (442, 995, ())
    assert policy.waiting == [cy.Decision(2.0, None, 8)]
    assert Server(policy).answer(request(3, highest_bid=9, price=4.5), 1)["decision"] == 4
    seen = policy.state()["learnt"]["experience"]
    assert (sum(seen["counts"]), seen["totals"][-2:]) == (5, [4.5, 1])


def test_the_frozen_files_with_general_caps_open_whole():
    publisher = cy.load(FIXTURES / "model-v6.toml")
    plan = cy.load_plan(FIXTURES / "plan-v7.json")
    assert plan.layout.book.caps == publisher.book.caps and len(publisher.book.caps) == 4
    rows = np.arange(700)
    times = pd.date_range("2026-03-09", periods=700, freq="864s")
    log = {"time": times, "user": rows // 2 % 10, "page": rows // 2, "quality": 1.0 + rows % 7}
    model = cy.Model(publisher, cy.read_scenarios(pd.DataFrame(log), publisher))
    policy = cy.make_policy("replan", model)
    policy.restore(FIXTURES / "policy-state-v6-journal.jsonl")
    assert (policy.delivered, policy.changes) == ({"ford": 3, "toyota": 1}, ())
    assert policy.chooser.allowances.any()

    def receiver(user, page):
        features = {"user": user, "page": page, "quality": 1}
        decision = policy.decide({"ford": 90, "toyota": 50}, features, time="2026-03-09 10:10")
        policy.expire(decision)
        return decision.contract

    # Bob's second delivery, on page 5, is still in flight.
    views = ("ann", 9), ("bob", 9), ("cat", 1), ("cat", 5), ("cat", 9)
    assert [receiver(*view) for view in views] == ["toyota", "toyota", None, None, "ford"]


def test_a_journal_replays_into_a_ledger_without_a_model_or_a_controller():
    state, *journal = (FIXTURES / "policy-state-v5-journal.jsonl").read_bytes().splitlines()
    document = json.loads(state)
    ledger = Ledger.restored(SavedLedger(**document), saved_plan(document["saved_under"]))
    events = list(replayed(journal, ledger, read_line))
    assert sum(type(event) is Recorded for event in events) == 4
    assert (ledger.seen, ledger.draws, ledger.quotas.delivered.tolist()) == (5, 8, [2, 0, 0])


@pytest.mark.parametrize(
    ("path", "value", "said"),
    [
        (["seen"], -1, "'seen' is damaged"),
        (["accounts", "a", "days"], {"yesterday": 1}, "'accounts.a.days.yesterday.*' is damaged"),
        (["accounts", "a", "days"], {"undated": 7}, "not possible"),
        (
            ["in_flight", "waiting", 0, "reserve"],
            "high",
            "'in_flight.waiting.0.reserve' is damaged",
        ),
        (["in_flight", "waiting", 0, "contract"], "z", "not possible"),
        (["in_flight", "waiting", 0, "seen", 0], 99, "knot is not one of the plan's"),
        (["in_flight", "waiting", 0, "seen", 1, 0], [7], "does not fit"),
        (["learnt", "experience", "totals"], [1.0], "'totals' does not fit"),
        (["learnt"], None, "'learnt' is damaged"),
    ],
)
def test_damage_is_named_by_its_field(path, value, said, tmp_path):
    policy = cy.make_policy("replan", small_model(), 600)
    policy.decide({"a": 3.0})
    policy.save(tmp_path / "state.json")
    document = json.loads((tmp_path / "state.json").read_text())
    reduce(getitem, path[:-1], document)[path[-1]] = value
    (tmp_path / "state.json").write_text(json.dumps(document))
    with pytest.raises(cy.InputError, match=f"state.json: .*{said}.*restore an undamaged copy"):
        policy.restore(tmp_path / "state.json")
    assert policy.pending.number == 1


def test_whatever_is_saved_opens_and_only_another_file_is_too_large(monkeypatch, tmp_path):
    monkeypatch.setattr("cvxyield.files.MAX_MODEL_BYTES", 100)
    monkeypatch.setattr("cvxyield.io.model_writer.MAX_MODEL_BYTES", 100)
    model = small_model()
    model.solve().save(tmp_path / "plan.json")
    plan = cy.load_plan(tmp_path / "plan.json")
    served(plan.policy(100), model, 9).save(tmp_path / "state.json")
    assert plan.resume(tmp_path / "state.json").remaining == 91
    (tmp_path / "log.csv").write_text("a,b,c\n" * 100)
    with pytest.raises(cy.InputError, match="above the limit"):
        plan.resume(tmp_path / "log.csv")
    with pytest.raises(cy.InputError, match="does not open"):
        cy.save_model(model.publisher, tmp_path / "model.toml")
    assert not (tmp_path / "model.toml").exists()


@expecting("overflow")
def test_a_state_opens_after_absurd_qualities_and_prices(tmp_path):
    policy = cy.make_policy("replan", small_model(), 60_000)
    for _ in range(3):
        policy.record(policy.decide({"a": 1e308}), False)
        policy.record(policy.decide({}), True, price=1e308)
    policy.save(tmp_path / "state.json")
    policy.restore(tmp_path / "state.json")
    assert policy.delivered["a"] == 3


def test_a_state_opens_when_only_a_range_has_been_cut_below_its_count(tmp_path):
    """The yield is the same, so nothing but the counts shows the edit."""
    plans = []
    for most in 0.5, 0.3:
        model = small_model(shares=(0.2, 0.35, 0.35))
        model.allow_delivery("a", 0.0, most)
        plans.append(model.solve())
    policy = replace(plans[0], least=np.zeros(3)).policy(1000)
    for _ in range(400):
        policy.record(policy.decide({"a": 99.0}), False)
    policy.save(tmp_path / "state.json")
    with pytest.warns(UserWarning, match="other numbers of impressions|more impressions than"):
        later = plans[1].resume(tmp_path / "state.json")
    assert later.delivered["a"] == 400 and later.decide({"a": 99.0}).contract != "a"


def test_a_stored_plan_of_contracts_with_rates_fits_its_model(tmp_path):
    publisher = cy.Publisher([cy.Contract("a", 0.5, rate=3.0)])
    model = cy.Model(publisher, random_scenarios(publisher, 50))
    model.solve().save(tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["version"] == 1
    assert cy.make_policy(
        "replan", model, 10, plan=cy.load_plan(tmp_path / "plan.json")
    ).booked == {"a": 5}


def model_with_goals():
    publisher, rows = cy.load(FIXTURES / "model-v6-goals.toml"), np.arange(700)
    times = pd.date_range("2026-03-09", periods=700, freq="864s")
    log = {"time": times, "ctr": (1 + rows % 4) / 8, "shoes": 0.5, "bank": 1.0 + rows % 7}
    return cy.Model(publisher, cy.read_scenarios(pd.DataFrame(log), publisher))


def test_the_frozen_files_with_goals_in_other_units_open_whole():
    model, plan = model_with_goals(), cy.load_plan(FIXTURES / "plan-v7-goals.json")
    assert plan.layout == model.layout
    assert plan.consumed * 700 == pytest.approx([36, 250.5], rel=1e-5)
    assert model.evaluate(plan.totals) == pytest.approx(model.solve().value, rel=3e-6)
    policy = cy.make_policy("replan", model)
    policy.restore(FIXTURES / "policy-state-v6-goals.jsonl")
    assert (policy.delivered, policy.changes) == ({"shoes": 3, "bank": 70}, ())
    policy.record(policy.pending, False)
    assert policy.lifetime == {"shoes": 7.5, "bank": 70}


def test_the_frozen_plan_with_a_regulariser_opens_whole():
    plan = cy.load_plan(FIXTURES / "plan-v7-regularized.json")
    rows = cy.Scenarios.from_array(plan.names, [[2.0], [1.0], [np.nan]])
    assert plan.allocation(rows).toarray().ravel() == pytest.approx([0.625, 0.375, 0])
    assert plan.layout.book.terms[0].on_target_only
