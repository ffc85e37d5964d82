"""A user's solver in the comparison, and the studies of a given plan."""

import json
import os
import time

import dated
import measured
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from support import expecting, small_model, write

import cvxyield as cy
from cvxyield.solve.dual_problem import DualProblem
from cvxyield.solve.incumbent import Incumbent

pytestmark = expecting("end short", "ends short", *dated.RANDOM_BOOK)


@pytest.mark.parametrize("name", ["plain", "grouped", "transport", "regularized", "budgeted"])
def test_the_dual_is_a_bound_with_true_subgradients(name):
    model = cy.suite_models(300)[name]
    problem, best = DualProblem(Incumbent(model.program(), 1e-6)), model.solve()
    points = np.random.default_rng(0).normal(0, 1, (5, len(problem.start))) * problem.sizes
    values, slopes = map(np.array, zip(*map(problem.dual, points), strict=True))
    assert (values > best.value).all()
    for point, value, slope in zip(points, values, slopes, strict=True):
        assert (values >= value + (points - point) @ slope - 1e-6 * abs(value)).all()
    if name != "grouped":
        assert problem.dual(best.bid_prices)[0] == pytest.approx(best.upper_bound, rel=1e-7)


def test_own_solvers_are_judged_whatever_they_do():
    model = cy.suite_models(200)["regularized"]
    best = model.solve()
    prices = best.bid_prices

    def exact(problem, report):
        report(prices=problem.start)
        report(prices=prices, allocation=problem.allocation(prices))

    def crashes(problem, report):
        report(prices=problem.start)
        os._exit(3)

    def cheats(problem, report):
        report(allocation=problem.values > 0)

    class Renamed(CLARABEL):
        def name(self):
            return "RENAMED"

    solvers = [
        exact,
        ("crashes", crashes),
        cheats,
        ("hangs", lambda problem, report: time.sleep(600)),
        ("nan", lambda problem, report: report(prices=problem.start * np.nan)),
        Renamed(),
    ]
    comparison = cy.compare_solvers(model, solvers, ["primal"], time_limit=4)
    rows = {row.solver: row for row in comparison.rows}
    assert {name: row.status for name, row in rows.items()} == {
        "exact": "optimal",
        "crashes": "crashed",
        "cheats": "inaccurate",
        "hangs": "timeout",
        "nan": "failed",
        "RENAMED": "optimal",
    }
    first, *_, last = rows["exact"].trace
    assert first.upper_bound == rows["crashes"].upper_bound > best.value
    assert (first.value, last.value) == (None, pytest.approx(best.value))
    assert rows["cheats"].residual > 1
    assert len(cy.plots.plot_gaps(comparison).lines) == 5


def test_the_command_takes_a_users_function_and_the_suite(cli, tmp_path, monkeypatch):
    two = {name: cy.suite_models(200)[name] for name in ("plain", "budgeted")}
    monkeypatch.setattr("cvxyield.cli.compare.suite_models", lambda size: two)
    file = write(tmp_path, "from cvxyield.baselines import subgradient_descent as run", "mine.py")
    options = ["--solvers", f"{file}:run,CLARABEL", "--methods", "fast", "--tolerance", 0.01]
    pictures = ["--plot", tmp_path / "profile.svg", "--gap-plot", tmp_path / "gaps.svg"]
    results = json.loads(cli("compare", "suite", *options, *pictures, "--json")[1])["results"]
    assert [(row["model"], row["method"], row["status"]) for row in results] == [
        (name, method, "optimal") for name in two for method in ("own", "fast")
    ]
    for row in results:
        bounds = [point["upper_bound"] for point in row["trace"]]
        assert bounds[-1] < bounds[0]
    assert (tmp_path / "gaps.svg").exists()


def test_the_limit_covers_the_gap_of_a_poor_plan():
    model = small_model(rows=3000)
    poor = model.with_scenarios(model.scenarios[:25]).solve(quiet=True)
    true_gap = model.solve().value - cy.fluid_limit(model, poor).value
    found = cy.optimality_gap(model, poor, size=1500, replications=8)
    assert true_gap < found.limit < 2 * true_gap
    assert found.limit == pytest.approx(
        found.gap.mean + 1.8946 * found.gap.deviation / 8**0.5, 1e-4
    )
    assert cy.optimality_gap(model, model.solve(), 1500, 8).limit < found.gap.mean


@pytest.mark.parametrize("seed", range(4))
def test_a_books_fluid_limit_is_what_long_runs_give(seed):
    model = dated.model_of(dated.random_book(seed, rows=1500, soft=[1.0, 0.5][seed % 2]))
    plan = model.with_scenarios(model.scenarios.draw(400, seed)).solve(quiet=True)
    limit = cy.fluid_limit(model, plan)
    run = cy.simulate(model, plan, impressions=400_000)
    assert limit.totals.delivery == pytest.approx(run.totals.delivery, abs=2e-3)
    assert limit.value == pytest.approx(run.value.mean, rel=0.01)
    assert limit.value <= model.solve(quiet=True).upper_bound


def test_the_studies_of_samples_take_books():
    model = measured.model_of(measured.random_book(1, rows=2000, firm=0))
    plan = model.solve()
    error = cy.sampling_error(model, size=1000, replications=3)
    assert error.low < plan.value < error.high
    assert 0 < cy.optimality_gap(model, plan, 1000, 3).gap.mean < 0.05 * plan.value
    capped = measured.model_of(measured.random_book(0, cap="1/flight"))
    with pytest.raises(cy.InputError, match="caps"):
        cy.optimality_gap(capped, capped.solve())


def test_logs_are_runs_with_their_own_hindsight():
    model = small_model(rows=600)
    plan, logs = model.solve(), [model.scenarios[:300], model.scenarios[300:]]
    optima = [model.with_scenarios(log).solve().value for log in logs]
    assert cy.simulate(model, plan, runs=logs).hindsight == pytest.approx(optima, rel=1e-5)
    bids = [cy.BidLog(np.full(300, bid), np.zeros(300)) for bid in (0.0, 9.0)]
    both = cy.replay(model, logs, bids, plan)
    assert both.values[0] == cy.replay(model, logs[0], bids[0], plan).values[0]
    assert both.delivered.shape == (2, 3)
    compared = cy.compare_policies(model, plan, policies=["static"], log=logs, bids=bids)
    assert compared.losses["static"].mean == pytest.approx(np.mean(optima - both.values), rel=1e-4)
    with pytest.raises(cy.InputError, match="equally long"):
        cy.simulate(model, plan, runs=[logs[0], logs[1][:10]])
