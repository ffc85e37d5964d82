"""What goes wrong around a server: clocks, repeats, changes, files and failed solves."""

import io
import json
import os
import signal
import stat
import threading
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from dated import RANDOM_BOOK, model_of, random_book
from support import expecting, impression, small_model

import cvxyield as cy
from cvxyield.files import write_atomically
from cvxyield.market.times import DAY, as_datetime
from cvxyield.policy import requests
from cvxyield.policy.catalogue import POLICIES
from cvxyield.policy.controllers.solves import Solves
from cvxyield.policy.ledger import receipts
from cvxyield.policy.protocol import Server
from cvxyield.policy.requests import read_lines
from cvxyield.policy.stored.state_file import history_of

pytestmark = expecting(*RANDOM_BOOK)


def bids(count):
    return np.random.default_rng(0).choice([0.0, 1, 3, 5, 8], count, p=[0.1, 0.3, 0.3, 0.2, 0.1])


@pytest.mark.parametrize("name", ["resolve", "replan"])
@pytest.mark.parametrize("error", [2 * DAY, 400 * DAY, -3 * DAY])
def test_one_wrong_time_moves_no_solve(name, error, monkeypatch):
    """The wrong impression is an extra one, which is sold.

    The solves come at the same times of the clock.
    """
    model = model_of(random_book(1, rows=600, load=0.3, soft=1))
    plan, rows, clocks = model.solve(quiet=True), np.argsort(model.scenarios.times)[:120], {}
    for is_wrong in False, True:
        policy, clocks[is_wrong] = cy.make_policy(name, model, plan=plan), []
        monkeypatch.setattr(
            Solves,
            "start",
            lambda *_, p=policy, c=clocks[is_wrong], **__: c.append(p.ledger.clock.now),
        )
        for row in rows:
            time = model.scenarios.times[row]
            for stamp in [time + error] * bool(is_wrong and row == rows[50]) + [time]:
                policy.record(
                    policy.decide(*impression(model.scenarios, row), time=as_datetime(stamp)), False
                )
    assert len(clocks[False]) > 4 and abs(len(clocks[True]) - len(clocks[False])) <= 1
    assert (
        clocks[True] == sorted(clocks[True]) and clocks[True][-1] <= model.scenarios.times[rows[-1]]
    )


@expecting("lie outside the plan's dates")
@pytest.mark.parametrize("name", [name for name in POLICIES if name != "replan"])
@pytest.mark.usefixtures("short_timetable")
def test_one_wrong_time_in_a_stream_costs_next_to_nothing(name):
    model = model_of(random_book(1, rows=3000, load=0.3, soft=1))
    plan, log = model.solve(quiet=True), model.scenarios[np.argsort(model.scenarios.times)]
    wrong = replace(
        log, times=log.times + 400 * DAY * (np.arange(len(log)) == 300), restricted_to=None
    )
    clean, jumped = (
        cy.make_policy(name, model, plan=plan).run(rows, bids(len(log))) for rows in (log, wrong)
    )
    assert jumped.reserves[jumped.sold].sum() == pytest.approx(
        clean.reserves[clean.sold].sum(), rel=0.01
    )


def answers(server, *asked):
    return [server.answer(json.dumps(request).encode(), 1) for request in asked]


def test_a_batch_sent_again_counts_once_within_the_window_and_over_a_restart(monkeypatch):
    monkeypatch.setattr(receipts, "WINDOW", 4)
    plan = small_model().solve()
    server = Server(plan.policy(100, in_flight=9))
    batch = [{"id": name, "qualities": {"a": 99}, "highest_bid": 0} for name in "ABC"]
    batch += [{"id": "D", "qualities": {"a": 99}}, {"sold": False, "decision": 4}]
    first = answers(server, *batch)
    saved = json.loads(json.dumps(server.policy.state()))
    restarted = Server(plan.policy(100).go_on_from(history_of(saved)))
    assert answers(restarted, *batch) == first and restarted.policy.delivered["a"] == 4
    answers(restarted, batch[0] | {"id": "E"}, batch[0])
    assert restarted.policy.delivered["a"] == 6


def test_an_outcome_without_its_decision_follows_the_impression_that_is_sent_again():
    server = Server(small_model().solve().policy(100))
    first = [{"id": "A", "qualities": {}}, {"sold": True}, {"id": "B", "qualities": {"a": 99}}]
    assert answers(server, *first) == answers(server, *first)
    assert answers(server, {"sold": False})[0]["recorded"] == 2
    assert (server.policy.delivered["a"], server.policy.remaining) == (1, 98)


def test_an_outcome_cannot_be_repeated_the_other_way():
    server = Server(small_model().solve().policy(100, in_flight=2))
    found = answers(server, *[{"qualities": {}}] * 2, {"sold": True, "decision": 1}, {"expire": 2})
    again = answers(
        server,
        {"sold": False, "decision": 1},
        {"sold": True, "decision": 1},
        {"sold": True, "decision": 2},
    )
    assert "recorded as sold" in again[0]["error"] and again[1] == found[2] and "error" in again[2]


def test_a_huge_line_is_refused_without_being_kept(monkeypatch):
    monkeypatch.setattr(requests, "LONGEST_LINE", 100)
    lines = list(
        read_lines(
            io.BytesIO(b'{"id": "' + b"x" * 5000 + b'"}\n{"status": true}\n' + b"y" * 101 + b"\n{}")
        )
    )
    assert [len(line) for line in lines] == [101, 17, 101, 2]
    server = Server(small_model().solve().policy(100))
    refused, status = (server.answer(line, 1) for line in lines[:2])
    assert "longer than 100 bytes" in refused["error"] and status["remaining"] == 100


@pytest.mark.parametrize(
    "term",
    [
        lambda m, p: m.add(cp.square(m.sold) <= p),
        lambda m, p: m.add_to_objective(9 * (p - 1) * m.sold),
    ],
)
@pytest.mark.usefixtures("short_timetable")
def test_a_policy_keeps_the_model_that_it_was_made_with(term):
    sold = []
    for later in 0.01, 1.0:
        model, parameter = small_model(rows=1000), cp.Parameter(value=1.0)
        term(model, parameter)
        policy = cy.make_policy("replan", model, 300)
        parameter.value = later
        sold.append(policy.run(model.scenarios.draw(300), bids(300)).sold.sum())
    assert sold[0] == sold[1] > 60


@expecting("cannot be met", "was missed")
@pytest.mark.parametrize(("least", "is_missed"), [(-np.inf, False), (4.2, True)])
@pytest.mark.usefixtures("short_timetable")
def test_a_constraint_on_an_own_variable_is_missed_only_if_no_value_meets_it(least, is_missed):
    model, lowest = small_model(rows=1000), cp.Variable(bounds=[least, np.inf])
    model.add(model.quality / model.publisher.shares >= lowest, "lowest")
    model.add_to_objective(0.3 * lowest)
    policy, log = cy.make_policy("replan", model, 500), model.scenarios.draw(500)
    policy.run(replace(log, qualities=0.5 * log.qualities), bids(500))
    assert any("lowest" in message for message in policy.warnings) == is_missed


@expecting("a replanning failed")
def test_resolve_outlives_a_failed_solve_and_a_saved_state_asks_for_a_running_one_again(
    monkeypatch, tmp_path
):
    model, release = small_model(), threading.Event()
    failing, waiting = (
        cy.make_policy("resolve", model, 100, background=each) for each in (False, True)
    )
    monkeypatch.setattr(failing.controller, "_resolver", lambda *state: 1 / 0)
    resolver = waiting.controller._resolver
    monkeypatch.setattr(
        waiting.controller, "_resolver", lambda *state: release.wait(60) and resolver(*state)
    )
    for policy in failing, waiting:
        for row in range(15):
            policy.record(policy.decide(*impression(model.scenarios, row)), False)
    waiting.save(tmp_path / "state.json")
    release.set()
    assert "last rule stays in force" in failing.warnings[0]
    restored = cy.make_policy("resolve", model, 100)
    restored.restore(tmp_path / "state.json")
    assert restored.state()["rule"] is None
    restored.decide({})
    assert restored.state()["rule"] is not None


@pytest.mark.skipif(os.name != "posix", reason="permissions and folders' handles are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_file_keeps_its_permissions_and_its_folder_is_synced(mode, monkeypatch, tmp_path):
    path, synced, fsync = tmp_path / "state.json", [], os.fsync
    path.write_text("old")
    path.chmod(mode)
    monkeypatch.setattr(
        os,
        "fsync",
        lambda fd: (
            synced.append((stat.S_ISDIR(os.fstat(fd).st_mode), path.read_text())),
            fsync(fd),
        ),
    )
    write_atomically(path, "new")
    assert synced == [(False, "old"), (True, "new")] and stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.skipif(not hasattr(signal, "SIGCHLD"), reason="there are no child signals")
def test_a_time_limit_where_children_are_not_waited_for():
    before = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        assert small_model(rows=20).solve("ECOS", "primal", time_limit=60).status == "optimal"
    finally:
        signal.signal(signal.SIGCHLD, before)


def test_a_conflict_in_pacing_is_told_in_positive_shares():
    dates = {"start": "2026-03-09", "end": "2026-03-11", "impressions": 60}
    publisher = cy.Publisher(
        [cy.Contract("a", 0.5), cy.Contract("b", 0.05, end="2026-03-09")], **dates
    )
    times = pd.to_datetime(
        ["2026-03-09 10:00"] * 29 + ["2026-03-10 10:00"] * 2 + ["2026-03-11 10:00"] * 29
    )
    model = cy.Model(
        publisher, cy.read_scenarios(pd.DataFrame({"time": times, "a": 1.0, "b": 1.0}), publisher)
    )
    floors = np.where([[True, True], [True, False], [True, False]], [[0.15, 0.0]], -np.inf)
    model.add(model.by("day").delivery >= floors, "floors")
    with pytest.raises(cy.InfeasibleError, match=r"at most 0\.03333\d*; 0\.15 was asked"):
        model.solve()
