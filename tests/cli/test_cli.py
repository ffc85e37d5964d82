import csv
import io
import json
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from support import FIXTURES, small_model

import cvxyield as cy
from cvxyield.cli.options import POLICIES as POLICIES_OFFERED
from cvxyield.policy.catalogue import BASELINES, POLICIES

SMALL = ("example", "--samples", 3000)
NAMES = ['<b>&"x"', "[red]x", "=1+1", "a|\x1b[2J"]


def document(cli, *arguments):
    code, out, err = cli(*arguments, "--json")
    assert code == 0, err
    return json.loads(out, parse_constant=pytest.fail)


def test_solve(cli, example, tmp_path):
    found = document(
        cli,
        "solve",
        *SMALL,
        "--seed",
        2,
        "--gamma",
        0.5,
        "--min-quality",
        "1=2200",
        "--out",
        tmp_path / "plan.json",
    )
    model = cy.Model(example, example.sample(3000, 2), 0.5)
    cy.constraints.quality_floor(model, 2200, "1")
    assert (
        found["yield"]
        == pytest.approx(model.solve().value)
        == pytest.approx(found["revenue"] + 0.5 * found["quality"])
    )
    assert found.keys() >= {"status", "upper_bound", "gap", "seconds"}
    assert found["contracts"][0].keys() >= {
        "name",
        "share",
        "delivery",
        "bid_price",
        "average_quality",
        "off_target",
    }
    assert cy.load_plan(tmp_path / "plan.json").value == found["yield"]
    assert document(cli, "solve", *SMALL, "--no-exchange")["revenue"] == 0
    assert (
        document(cli, "solve", *SMALL, "--gamma", 0, "--min-total-quality", 2000)["implied_gamma"]
        > 0
    )


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.usefixtures("short_timetable")
def test_simulate(cli, policy):
    found = document(
        cli, "simulate", *SMALL, "--impressions", "2e4", "--runs", 2, "--policy", policy
    )
    assert [(c["booked"], c["delivered"]) for c in found["contracts"]] == [
        (8000, 8000),
        (2000, 2000),
        (6000, 6000),
    ]
    assert (
        found["yield"]
        == pytest.approx(found["revenue"] + found["quality"])
        == pytest.approx(found["upper_bound"], rel=0.03)
    )
    assert POLICIES_OFFERED == POLICIES


def test_simulate_draws_from_the_scenario_file(cli, tmp_path):
    (tmp_path / "log.csv").write_text("1,2,3\n10,20,30\n")
    found = document(
        cli, "simulate", "example", "--scenarios", tmp_path / "log.csv", "--impressions", 100
    )
    assert [c["average_quality"] for c in found["contracts"]] == pytest.approx([10, 20, 30])


def test_frontier(cli, tmp_path):
    points = document(cli, "frontier", *SMALL, "--gammas", "0,1,inf", "--plot", tmp_path / "f.png")[
        "points"
    ]
    assert [point["gamma"] for point in points] == [0, 1, "inf"]
    assert points[0]["revenue"] > points[1]["revenue"] > points[2]["revenue"]
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


def test_compare(cli, tmp_path):
    files = (
        "--table",
        tmp_path / "t.csv",
        "--table",
        tmp_path / "t.md",
        "--plot",
        tmp_path / "p.svg",
    )
    found = document(
        cli,
        "compare",
        "example",
        "--solvers",
        "HIGHS",
        "--method",
        "dual",
        "--sizes",
        "30,60",
        *files,
    )
    assert [
        (row["solver"], row["method"], row["scenarios"], row["status"]) for row in found["results"]
    ] == [("HIGHS", "dual", size, "optimal") for size in (30, 60)]
    assert pd.read_csv(tmp_path / "t.csv")["yield"].tolist() == pytest.approx(
        [row["yield"] for row in found["results"]]
    )
    assert found["environment"]["cpu"] in (tmp_path / "t.md").read_text()
    assert "HIGHS dual" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("kind", "options", "holds"),
    [
        (
            "estimation",
            ("--sizes", 200, "--replications", 2),
            lambda d: d["rows"][0]["pd_mean"] < d["optimum"] and d["efficiency"],
        ),
        (
            "sampling",
            ("--sizes", 300, "--replications", 3),
            lambda d: d["rows"][0]["optimum_low"] < d["rows"][0]["optimum_high"],
        ),
        (
            "policies",
            ("--impressions", 500, "--runs", 2),
            lambda d: [row["policy"] for row in d["rows"]] == list(BASELINES),
        ),
        (
            "bounds",
            (),
            lambda d: d["loss_constant"] == pytest.approx((0.75 * (1.5 + 9 + 7 / 3 + 4)) ** 0.5),
        ),
        (
            "fluid",
            ("--bid-prices", "0,0,0"),
            lambda d: d["yield"] < 2150 and d["rows"][0]["delivery"] == pytest.approx(0.4),
        ),
        (
            "dynamic",
            ("--impressions", 10),
            lambda d: (np.diff([row["yield"] for row in d["rows"]]) > 0).all(),
        ),
        (
            "quadrature",
            ("--no-exchange",),
            lambda d: d["dual_value"] == pytest.approx(2075.09, rel=1e-3),
        ),
    ],
)
@pytest.mark.usefixtures("short_timetable")
def test_study(cli, kind, options, holds):
    assert holds(document(cli, "study", *SMALL, "--kind", kind, *options))


def test_fit_then_solve_and_replay(cli, example, tmp_path):
    log, generator = example.draw(20_000), np.random.default_rng(0)
    frame = pd.DataFrame(log.to_array(), columns=example.names).assign(
        site=generator.choice(["news", "sport"], 20_000)
    )
    frame[["second", "highest"]] = (
        1000 * np.sort(300 * generator.lognormal(0, 0.8, (20_000, 3)), axis=1)[:, 1:]
    )
    frame.to_parquet(both := tmp_path / "log.parquet")
    (tmp_path / "contracts.csv").write_text("name,count\n1,400\n2,100\n3,300\n")
    fit = (
        "fit",
        tmp_path / "contracts.csv",
        "--impressions",
        1000,
        "--log",
        both,
        "--bids",
        both,
        "--price-unit",
        "cpm",
    )
    found = document(cli, *fit, "--by", "site", "--out", tmp_path / "model.toml")
    assert (found["supply"]["types"], found["exchange"]["curves"]) == (8, 3)
    assert found["supply"]["mean_ks_distance"] < 0.03 and found["exchange"]["held_out_error"] < 0.05
    truth = cy.Model(example, log).solve().value
    assert document(cli, "solve", tmp_path / "model.toml")["yield"] == pytest.approx(
        truth, rel=0.005
    )
    replayed = document(
        cli, "simulate", tmp_path / "model.toml", "--replay", both, "--price-unit", "cpm"
    )
    assert replayed["exact"] and replayed["yield"] == pytest.approx(truth, rel=0.015)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (("solve", "missing.toml"), 2, "missing.toml: no such file"),
        (("solve", "example", "--solver", "nope"), 2, "unknown solver"),
        (("solve", "example", "--gamma", "nan"), 2, "gamma must be"),
        (("solve", "example", "--samples", "0"), 2, "from 1 to"),
        (("solve", "example", "--min-quality", "9=1"), 2, "unknown contract '9'"),
        (("solve", "example", "--min-quality", "9"), 2, "NAME=Q"),
        (("solve", "example", "--out", "no/such/plan.json"), 2, "does not exist"),
        (
            ("solve", FIXTURES / "model-v1.toml", "--out", FIXTURES / "model-v1.toml"),
            2,
            "also an input",
        ),
        (("simulate", *SMALL, "--impressions", "-5"), 2, "impressions must be"),
        (("solve", *SMALL, "--min-quality", "2=99999"), 3, "contract 2 can average at most"),
        (("solve", *SMALL, "--time-limit", "0"), 4, "time limit"),
        (("decide", FIXTURES / "plan-v1.json"), 2, "--impressions"),
    ],
)
def test_exit_codes(cli, arguments, code, message):
    found, out, err = cli(*arguments)
    assert (found, out) == (code, "") and message in err and "Traceback" not in err


def test_infeasibility_as_json(cli):
    code, out, _ = cli("solve", *SMALL, "--min-quality", "2=99999", "--json")
    assert (code, json.loads(out)["status"], json.loads(out)["conflicts"][0]["asked"]) == (
        3,
        "infeasible",
        99999,
    )


def test_names_stay_text_in_the_terminal_and_in_tables(cli, tmp_path):
    kind = cy.UserType("all", 1.0, tuple(NAMES), np.zeros(4), np.eye(4))
    cy.save_model(
        cy.Publisher([cy.Contract(name, 0.1) for name in NAMES], [kind]), tmp_path / "model.toml"
    )
    _, out, _ = cli(
        "solve",
        tmp_path / "model.toml",
        "--samples",
        50,
        "--table",
        tmp_path / "t.csv",
        "--table",
        tmp_path / "t.md",
    )
    assert all(name in out for name in NAMES[:3]) and "\x1b[2J" not in out
    cells = [row[0] for row in csv.reader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines())]
    assert cells[1:4] == [NAMES[0], NAMES[1], "'=1+1"]
    assert all(
        text in (tmp_path / "t.md").read_text() for text in (r'\<b\>\&"x"', r"\[red\]x", r"a\|")
    )


def imported_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stderr.split()
    )


def test_a_reader_that_has_gone_causes_no_traceback():
    command = [sys.executable, "-m", "cvxyield", "bench", "--list", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 141)


def test_help_and_serving_stay_light():
    assert not {"cvxpy", "numba", "numpy"} & imported_by(
        "from cvxyield.cli.main import main\ntry: main(['--help'])\nexcept SystemExit: pass"
    )
    plan = f"cvxyield.load_plan({str(FIXTURES / 'plan-v1.json')!r})"
    serving = imported_by(
        f"import cvxyield, cvxyield.cli.decide\n{plan}.policy(9).decide({{}}, "
        f"{{'device': 'mobile'}})"
    )
    assert "numba" in serving and "cvxpy" not in serving


@pytest.fixture
def plan_path(tmp_path):
    small_model().solve().save(tmp_path / "plan.json")
    return tmp_path / "plan.json"


def test_decide_answers_every_line_and_bad_ones_change_nothing(cli, plan_path, monkeypatch):
    bad = [
        b"{",
        b"[1]",
        b"\xff",
        b'{"qualities": {"z": 1}}',
        b'{"qualities": {"a": NaN}}',
        b'{"qualities": {"a": true}}',
    ]
    bad += [
        b'{"qualities": {"a": 1e999}}',
        b'{"qualities": 3}',
        b'{"qualites": {}}',
        b'{"sold": false}',
        b"{}",
    ]
    good = b'{"id": 7, "qualities": {"a": 90}}'
    lines = [
        *bad,
        good,
        good,
        b'{"qualities": {}}',
        b'{"sold": 1}',
        b'{"sold": true}',
        *[b'{"sold": false, "decision": 1}'] * 2,
        b'{"status": true}',
    ]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"\n".join(lines))))
    code, out, _ = cli("decide", plan_path, "--impressions", 20)
    *refused, first, repeated, early, number, unsellable, recorded, again, status = map(
        json.loads, out.splitlines()
    )
    assert code == 0 and [answer["line"] for answer in refused] == list(range(1, len(bad) + 1))
    assert first == repeated == {"id": 7, "decision": 1, "reserve": None, "contract": "a"}
    assert all("error" in answer for answer in (early, number, unsellable))
    assert recorded == again == {"recorded": 1, "remaining": 19}
    assert status["delivered"] == {"a": 1, "b": 0, "c": 0}


def test_delivery_stays_exact_when_decide_is_killed_at_random(plan_path, tmp_path):
    """The client knows only the protocol: after a crash it sends its unanswered line again."""
    command = [
        sys.executable,
        "-m",
        "cvxyield",
        "decide",
        plan_path,
        "--impressions",
        "60",
        "--state",
        tmp_path / "state.json",
    ]
    generator, shown = random.Random(0), []
    kills, server = set(generator.sample(range(120), 3)), None

    def ask(request, turn):
        nonlocal server
        while True:
            server = server or subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
            )
            print(json.dumps(request), file=server.stdin, flush=True)
            if turn not in kills:
                return json.loads(server.stdout.readline())
            if turn % 2 or generator.random() < 0.5:
                server.stdout.readline()
            kills.remove(turn)
            server.kill()
            server.communicate()
            server = None

    for row in range(60):
        decision = ask(
            {"id": row, "qualities": {generator.choice("abc"): generator.uniform(0, 8)}}, 2 * row
        )
        sold = decision["reserve"] is not None and generator.random() < 0.5
        assert (
            ask({"sold": sold, "decision": decision["decision"]}, 2 * row + 1)["remaining"]
            == 59 - row
        )
        shown.append(None if sold else decision["contract"])
    rival = subprocess.run(command, input="", capture_output=True, text=True)
    server.communicate()
    assert not kills and [shown.count(name) for name in "abc"] == [12, 9, 15]
    assert rival.returncode == 2 and "another" in rival.stderr


def test_one_state_has_one_lock_under_any_name(cli, plan_path, tmp_path):
    (tmp_path / "link.json").symlink_to("state.json")
    with FileLock(tmp_path / "state.json.lock"):
        code, _, errors = cli(
            "decide", plan_path, "--impressions", 10, "--state", tmp_path / "link.json"
        )
    assert code == 2 and "another `cvxyield decide`" in errors
    (tmp_path / "state.json").touch()
    (tmp_path / "hard.json").hardlink_to(tmp_path / "state.json")
    assert "hard link" in cli("decide", plan_path, "--state", tmp_path / "hard.json")[2]
