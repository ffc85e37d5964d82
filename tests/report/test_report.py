import json
import re

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, SUNDAY, traffic
from matplotlib import pyplot
from named import NAMES, named_model
from support import CURVE, publisher_of, small_model

import cvxyield as cy
from cvxyield.report import plots, schedule
from cvxyield.report.summary import contract_lines


def test_a_bid_price_is_what_one_more_impression_does_to_the_yield():
    model = small_model(rows=3000)
    plan = model.solve()
    more = model.with_scenarios(
        model.scenarios, model.publisher.shares + np.array([1e-3, 0, 0])
    ).solve()
    assert contract_lines(plan, model)[0].bid_price == pytest.approx(
        1e6 * (more.value - plan.value), rel=0.02
    )


def test_off_target_is_a_part_of_its_contract():
    publisher = publisher_of([0.4], curve=None)
    model = cy.Model(publisher, cy.Scenarios.from_array("a", [[1.0], *[[np.nan]] * 9]))
    assert contract_lines(model.solve(), model)[0].risks == (
        "75% of it is served off target: only 100,000 impressions fit it",
    )


@pytest.mark.parametrize(
    ("money", "quality", "gamma", "terms", "doubt"),
    [
        (1000, 1, 1, {}, "times the worth of a usual quality"),
        (1, 1e4, 1, {}, "1/.* of the worth"),
        (1, 1, 1, {"rate": 2.0}, "900 times what the rates"),
        (1, 1, 1, {"rate": 2000, "shortfall": 4000}, "divide it by 1,000"),
        (1, 1, 1, {"rate": 2000, "shortfall": 4}, None),
        (1, 1e-3, 1000, {}, None),
        (1, 1, 1e-3, {}, None),
    ],
)
def test_a_price_in_the_wrong_unit_gets_a_warning(money, quality, gamma, terms, doubt):
    publisher = cy.Publisher(
        [cy.Contract("a", 0.2, **terms)], exchange=cy.Exchange.single(CURVE.scaled(money))
    )
    plan = cy.Model(
        publisher, cy.Scenarios.from_array("a", [[quality], [3 * quality]]), gamma
    ).solve(quiet=True)
    doubts = [note for note in plan.warnings if note.startswith("check the units")]
    assert len(doubts) == bool(doubt) and all(re.search(doubt, note) for note in doubts)


@pytest.mark.parametrize(
    ("shape", "verdict"), [("lognormal", "Good fit"), ("two peaks", "Poor fit")]
)
def test_fit_gives_a_verdict_in_words(cli, tmp_path, shape, verdict):
    random = np.random.default_rng(0)
    qualities = random.lognormal(0, 0.5, 5000) * (
        random.choice([1e-3, 1], 5000) if shape == "two peaks" else 1
    )
    pd.DataFrame({"a": qualities, "highest": 2000 * random.random(5000), "second": 0}).to_csv(
        log := tmp_path / "log.csv", index=False
    )
    (tmp_path / "list.csv").write_text("name,share\na,0.3\n")
    _, out, errors = cli(
        "fit",
        tmp_path / "list.csv",
        "--log",
        log,
        "--bids",
        log,
        "--out",
        tmp_path / "model.toml",
        "--json",
    )
    assert "check the units" in errors and json.loads(out)["exchange"]["verdict"].startswith(
        ("Good", "Fair")
    )
    out = cli("fit", tmp_path / "list.csv", "--log", log, "--out", tmp_path / "model.toml")[1]
    assert verdict in out and ("not log-normal" in out) == (shape == "two peaks")


def test_a_report_without_an_exchange_or_quality(tmp_path):
    model = cy.Model(publisher_of([0.2, 0.0, 0.1], curve=None), small_model().scenarios, 0)
    cy.write_report(model, tmp_path / "report.html", impressions=100, runs=1)
    assert "has no exchange" in (tmp_path / "report.html").read_text()


def test_plots_return_axes_that_hold_the_data():
    model = named_model(5)
    plan, points = model.solve(), cy.frontier(model, [0, 1, np.inf])
    np.testing.assert_allclose(
        cy.plots.plot_frontier(points, plan).lines[0].get_ydata(), [p.revenue for p in points]
    )
    reserves, edges, _ = cy.plots.plot_reserve(plan).patches[0].get_data()
    np.testing.assert_array_equal(reserves, CURVE.reserve((edges[:-1] + edges[1:]) / 2))
    for axes in (
        cy.plots.plot_contracts(plan),
        cy.plots.plot_delivery(cy.simulate(model, plan, impressions=1000)),
    ):
        axes.figure.canvas.draw()
    assert {"_hidden", "=1+1"} <= {text.get_text() for text in axes.get_legend().get_texts()}
    pyplot.close("all")


def test_a_plan_as_frames_and_in_a_notebook():
    plan = named_model(5).solve()
    assert plan.to_frame().loc["=1+1", "delivery"] == pytest.approx(0.08)
    assert plan.constraints_frame().loc[f"quality floor {NAMES[0]}", "shadow_price"] > 0
    assert "&lt;script&gt;" in plan._repr_html_() and "<script>" not in plan._repr_html_()


def test_an_oversold_contract_is_said_to_be():
    lines = [cy.Contract(name, 0.4, shortfall=cost) for name, cost in (("a", 1), ("b", 2))]
    qualities = [[0.0, 0.0], [np.nan, np.nan]]
    model = cy.Model(cy.Publisher(lines, impressions=100), cy.Scenarios.from_array("ab", qualities))
    (risk,) = contract_lines(model.solve(quiet=True), model)[0].risks
    assert risk.endswith("oversold, since with 'b' it owes 80 impressions and only 50 fit them")


def test_labels_that_begin_alike_are_told_apart():
    names = [f"Ad unit = home, Device category = {device}" for device in ("Desktop", "Tablet")]
    assert plots._told_apart(names) == ["home, Desktop", "home, Tablet"]
    alike = [f"{'x' * 40}{middle}{'y' * 40}" for middle in "ab"]
    assert len(set(plots._told_apart(alike))) == 2


@pytest.mark.filterwarnings("ignore:prorated")
def test_a_track_has_the_dates_of_the_whole_flight():
    line = cy.Contract("a", count=900, delivered=0, start="2026-01-01", end="2026-03-31")
    publisher = cy.Publisher([line], start=MONDAY, end=SUNDAY)
    model = cy.Model(publisher, cy.read_scenarios(traffic(1000), publisher))
    (track,) = schedule.tracks(model.solve(), cy.simulate(model))
    assert track.dates == ["2026-01-01", "2026-03-31"]


def test_money_is_shown_only_where_the_model_has_it(cli):
    plain = cli("solve", "example", "--samples", 2000, "--min-quality", "1=2200")[1]
    assert "CPM" not in plain and "What the constraints cost" in plain
    assert "EUR CPM" in cli("solve", "dated-example", "--samples", 2000)[1]
