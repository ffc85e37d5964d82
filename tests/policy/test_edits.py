"""A state goes on with exact counts whatever is done to the book, and through a kill."""

import io
import json
import shutil
import subprocess
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import CURVE, FIXTURES, expecting, impression, small_model, write

import cvxyield as cy
from cvxyield.policy import journal
from cvxyield.policy.catalogue import POLICIES

HEADER = "name,count,start,end,targeting,shortfall,delivered,status\n"
A, B = "a,600,2026-03-09,2026-03-22,,9,,\n", "b,150,,2026-03-13,device=mobile,9,,\n"
MODEL = """start = {start}
end = {end}
contract_list = {{ file = "list.csv" }}
log = {{ file = "log.csv" }}
exchange.curve = {{ acceptance = [0.2, 0.5, 0.9], reserve = [4.0, 2.0, 0.5] }}
"""
STATUS, RELOAD = {"status": True}, {"reload": True}


def views(first, days=7, seed=0):
    times = pd.date_range(first, periods=days * 144, freq="10min")
    quality = np.random.default_rng(seed).lognormal(0, 0.5, len(times))
    return pd.DataFrame(
        {"time": times, "quality": quality, "device": ["desktop", "mobile"] * (len(times) // 2)}
    )


def requests(first, days=1):
    return [
        {
            "id": str(row.time),
            "time": str(row.time),
            "features": {"device": row.device, "quality": row.quality},
            "highest_bid": 0,
        }
        for row in views(first, days, 1).itertuples()
    ]


def served(answers):
    return Counter(
        each["contract"] for each in answers if each.get("contract") and not each.get("sold")
    )


@pytest.fixture
def book(tmp_path):
    def edit(rows, start="2026-03-09", end="2026-03-15", more=""):
        write(tmp_path, HEADER + rows, "list.csv")
        return write(tmp_path, MODEL.format(start=start, end=end) + more, "model.toml")

    views("2026-03-02").to_csv(tmp_path / "log.csv", index=False)
    edit(A + B)
    return edit


@pytest.fixture
def decide(cli, monkeypatch, tmp_path):
    """A function among the requests is called when its turn comes."""

    def run(asked, *options):
        class Lines(io.BytesIO):
            def readline(self, _):
                while pending and callable(pending[0]):
                    pending.pop(0)()
                return json.dumps(pending.pop(0)).encode() + b"\n" if pending else b""

        pending = list(asked)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Lines()))
        run.code, out, run.errors = cli(
            "decide", tmp_path / "model.toml", "--state", tmp_path / "state.json", *options
        )
        return [json.loads(line) for line in out.splitlines()]

    return run


EDITS = {
    "sorted": (B + A, {"a": 300, "b": 150}, "another order"),
    "goal raised": (A.replace("600", "800") + B, {"a": 400, "b": 150}, "changed the goal of 'a'"),
    "goal cut below the count": (
        A + B.replace("150", "5"),
        {"a": 300, "b": 5},
        "changed the goal of 'b'",
    ),
    "added": (A + B + "c,40,,,,9,,\n", {"a": 300, "b": 150, "c": 40}, "added 'c'"),
    "removed": (A, {"a": 300}, "removed 'b'"),
    "paused": (A + B.replace(",,\n", ",,paused\n"), {"a": 300, "b": 0}, "now paused: 'b'"),
    "rule": (A + B.replace("mobile", "desktop"), {"a": 300, "b": 150}, "changed the rule of 'b'"),
}


@pytest.mark.parametrize(
    ("policy", "edit"),
    [*(("replan", edit) for edit in EDITS), *((name, "added") for name in POLICIES[:-1])],
)
@pytest.mark.usefixtures("short_timetable")
def test_a_restart_goes_on_after_an_edit_and_says_what_changed(policy, edit, book, decide):
    rows, booked, said = EDITS[edit]
    first = served(decide(requests("2026-03-09"), "--policy", policy))
    book(rows)
    status, *later, last = decide([STATUS, *requests("2026-03-10"), STATUS])
    assert said in decide.errors and min(first["a"], first["b"]) > 5
    assert status["booked"] == booked and status["delivered"] == {
        name: first[name] for name in booked
    }
    assert last["delivered"] == {name: (first + served(later))[name] for name in booked}
    assert all(count <= max(booked[name], first[name]) for name, count in last["delivered"].items())
    book(A + B)
    assert decide([STATUS])[0]["delivered"] == {
        name: (first + served(later))[name] for name in "ab"
    }


@pytest.mark.parametrize("listed", ["nothing", "stale", "to the start", "to the minute"])
@pytest.mark.parametrize("start", ["2026-03-09", "2026-03-10"])
@pytest.mark.usefixtures("short_timetable")
def test_nothing_counts_twice_when_the_list_has_delivered(start, listed, book, decide):
    book(A + B.replace("9,,", "9,20,"))
    monday = served(decide(requests("2026-03-09"), "--policy", "replan"))["b"]
    morning = served(decide(requests("2026-03-10")[:72]))["b"]
    delivered = {
        "nothing": "",
        "stale": 20,
        "to the start": 20 + monday,
        "to the minute": 20 + monday + morning,
    }
    book(A + B.replace("9,,", f"9,{delivered[listed]},"), start=start)
    for _ in range(2):
        (status,) = decide([STATUS])
        assert status["booked"]["b"] - status["delivered"]["b"] == 150 - 20 - monday - morning
        assert status["lifetime"]["b"] == 20 + monday + morning and morning > 0


@expecting("assumed to be on schedule", "under a changed book")
@pytest.mark.usefixtures("short_timetable")
def test_the_dates_roll_on_to_the_next_week(book, decide, tmp_path):
    first = served(decide(requests("2026-03-09", 2), "--policy", "replan"))
    shutil.copy(tmp_path / "state.json", tmp_path / "kept.json")
    publisher = cy.load(
        book(A + "b,150,2026-03-16,2026-03-20,device=mobile,9,,\n", "2026-03-16", "2026-03-22")
    )
    policy = cy.make_policy("replan", cy.Model(publisher, publisher.log))
    policy.restore(tmp_path / "kept.json")
    status, *later = decide([STATUS, *requests("2026-03-16", 7)])
    assert (
        status["booked"] == policy.booked == {"a": 600 - first["a"], "b": 150}
        and "a new flight" in decide.errors
    )
    assert served(later) == status["booked"] and not any(policy.delivered.values())


@pytest.mark.usefixtures("short_timetable")
def test_a_reload_takes_an_edit_and_a_bad_one_changes_nothing(book, decide, tmp_path):
    paced = '[[constraints]]\nkind = "pacing"\ntolerance = 0.2\n'
    early, late, waiting = (
        requests("2026-03-09"),
        requests("2026-03-10"),
        {"time": "2026-03-09 23:59", "features": {"device": "mobile", "quality": 99}},
    )
    answers = decide(
        [
            *early,
            *(
                lambda: book(A + "b,lots,,,,9,,\n"),
                RELOAD,
                lambda: book(A + "b,5000,,,,,,\n"),
                RELOAD,
                STATUS,
            ),
            *(
                waiting | {"qualities": {"b": 999}},
                lambda: book(A + "c,70,,,,9,,\n", more=paced),
                RELOAD,
                {"sold": False},
            ),
            *(early[-1], *(each | {"qualities": {"b": 5}} for each in late), STATUS),
        ],
        *("--policy", "replan"),
    )
    bad, infeasible, status, held, reloaded, _, again, *later, last = answers[144:]
    assert (
        "old model stays in force" in bad["error"]
        and "line 3" in bad["error"]
        and "cannot fill" in infeasible["error"]
    )
    assert (
        status["delivered"] == served(answers[:144])
        and held["contract"] == "b"
        and again == answers[143]
    )
    assert {"added 'c'", "removed 'b'"} < set(reloaded["changes"]) and "pacing" in " ".join(
        reloaded["changes"]
    )
    assert (
        Counter(last["lifetime"]) == served([*answers[:144], held, *later])
        and served(later)["a"] > 0
    )
    seen = json.loads((tmp_path / "state.json").read_text())["learnt"]["experience"]
    assert sum(seen["counts"]) == 288 and seen["totals"][:2] == list(last["delivered"].values())


@pytest.mark.parametrize("policy", ["static", "replan"])
@pytest.mark.parametrize("is_written", [False, True])
@pytest.mark.usefixtures("short_timetable")
def test_counts_are_exact_through_a_kill_during_a_reload(
    is_written, policy, book, decide, monkeypatch, tmp_path
):
    """The journal on disk is of the old book, whose contracts and columns the new one no longer
    has.
    """
    write_state = journal.write_state

    def die(path, state, **options):
        if is_written:
            write_state(path, state, **options)
        raise KeyboardInterrupt

    asked = [each | {"qualities": {"b": 2.0}} for each in requests("2026-03-09")]
    edit = [
        lambda: book("c,70,,,,9,,\n" + A),
        lambda: monkeypatch.setattr(journal, "write_state", die),
    ]
    first = decide([*asked, *edit, RELOAD], "--policy", policy)
    assert decide.code == 130 and len(first) == 144
    monkeypatch.setattr(journal, "write_state", write_state)
    *again, status = decide([*asked[-9:], STATUS])
    assert (
        again == first[-9:]
        and Counter(status["lifetime"]) == served(first)
        and status["remaining"] == 1008 - 144
    )


def test_a_process_that_is_killed_as_it_reloads_loses_nothing(book, decide, tmp_path):
    command = [
        sys.executable,
        "-m",
        "cvxyield",
        "decide",
        tmp_path / "model.toml",
        "--state",
        tmp_path / "state.json",
    ]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as server:
        print(*map(json.dumps, requests("2026-03-09")), sep="\n", file=server.stdin, flush=True)
        answers = [json.loads(server.stdout.readline()) for _ in range(144)]
        book(B + A.replace("600", "700"))
        print(json.dumps(RELOAD), file=server.stdin, flush=True)
        server.kill()
    assert decide([STATUS])[0]["delivered"] == served(answers)


@pytest.mark.parametrize(
    "other",
    [
        {"rows": "x,600,,,,9,,\ny,150,,,,9,,\n"},
        {"rows": "a,90,,,device=desktop,9,,\nb,70,,,hour=9..17,9,,\n"},
        {"rows": "a,600,,,,9,,\n", "start": "2026-03-02", "end": "2026-03-08"},
    ],
)
def test_a_state_of_another_book_is_refused_and_left_as_it_is(other, book, decide, tmp_path):
    decide(requests("2026-03-09"))
    before = (tmp_path / "state.json").read_bytes()
    book(**other)
    assert (
        decide([STATUS]) == [] and decide.code == 2 and "belongs to another plan" in decide.errors
    )
    assert (tmp_path / "state.json").read_bytes() == before


@pytest.mark.parametrize("name", ["static", "resolve", "replan"])
@pytest.mark.usefixtures("short_timetable")
def test_an_undated_book_is_still_delivered_exactly_after_an_edit(name, tmp_path):
    model = small_model(rows=1000)
    policy = cy.make_policy(name, model, 1000)
    policy.run(model.scenarios[:400], np.zeros(400))
    policy.save(tmp_path / "state.json")
    edited = model.with_scenarios(model.scenarios, [0.3, 0.15, 0.2])
    cy.constraints.segment_mix(edited, "device", "desktop", at_least=0.2)
    later = cy.make_policy(name, edited, 1000)
    with pytest.warns(UserWarning, match="changed the goal of 'a' and 'c'; new constraints"):
        later.restore(tmp_path / "state.json")
    assert later.delivered == policy.delivered
    for row in range(400, 1000):
        later.record(later.decide(*impression(model.scenarios, row)), False)
    assert later.delivered == {"a": 300, "b": 150, "c": 200}


@expecting("has days but no hours")
def test_replan_learns_the_shape_of_the_day_from_a_report_by_day():
    """A twentieth of the traffic comes by night, where the report's even spread puts a quarter."""
    contracts = [
        cy.Contract("night", count=1200, targeting="hour=0..5", shortfall=20.0),
        cy.Contract("all", count=14_000, shortfall=20.0),
    ]
    bare = cy.Publisher(
        contracts, exchange=cy.Exchange.single(CURVE), start="2026-03-09", end="2026-03-15"
    )
    report = pd.DataFrame({"date": pd.date_range("2026-03-02", periods=7).date, "weight": 5000})
    publisher, random = replace(bare, log=cy.read_scenarios(report, bare)), np.random.default_rng(0)
    cy.constraints.pacing(model := cy.Model(publisher, publisher.log), 0.1, contracts="all")
    rates = np.tile(np.interp(np.arange(24), [0, 5, 9, 19, 23], [0.2, 0.2, 1.4, 1.6, 0.5]), 7)
    hours = np.sort(random.choice(168, 35_000, p=rates / rates.sum()) + random.random(35_000))
    log = cy.read_scenarios(
        pd.DataFrame({"time": pd.Timestamp("2026-03-09") + pd.to_timedelta(hours, "h")}), publisher
    )
    bids = cy.BidLog(
        random.choice([0, 1, 3, 5, 8], 35_000, p=[0.1, 0.3, 0.3, 0.2, 0.1]), np.zeros(35_000)
    )
    run = cy.replay(model, log, bids, policy="replan")
    assert run.short.sum() <= 5 and (np.abs(run.by_day[0, 1:, 1] / 2000 - 1) <= 0.1).all()


@expecting(
    "prorated to",
    "assumed to be on schedule",
    "left out, and owing nothing",
    "under a changed book",
)
def test_the_frozen_state_goes_on_under_an_edited_book(tmp_path):
    publisher = cy.load(FIXTURES / "model-v3.toml")
    contracts = [replace(publisher.contracts[1], share=0.2), publisher.contracts[0]]
    policy = cy.make_policy("replan", replace(publisher, contracts=contracts))
    policy.restore(FIXTURES / "policy-state-v4-journal.jsonl")
    assert policy.lifetime == json.loads((FIXTURES / "policy-state-v4-counts.json").read_text())
    assert "removed 'paused'" in policy.changes and policy.pending.contract == "cars"
