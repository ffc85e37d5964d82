"""A state outlives the solve that it was made with."""

import io
import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from support import FIXTURES, expecting, impression, publisher_of, random_scenarios, small_model

import cvxyield as cy
from cvxyield.policy.catalogue import POLICIES
from cvxyield.policy.journal import Journal
from cvxyield.policy.protocol import Server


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
