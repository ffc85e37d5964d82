"""Plans under caps, against closed forms and a linear program that is made from the files alone."""

import os
import tracemalloc
from dataclasses import replace

import capped
import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest
from support import CURVE, expecting

import cvxyield as cy
from cvxyield.errors import collected_warnings
from cvxyield.market.forecast import placing
from cvxyield.market.sales import book as book_module
from cvxyield.pricing.rule import Rule

pytestmark = expecting(*capped.WARNINGS)

# Each takes half a second, so more of them are asked for by name.
BOOKS = int(os.environ.get("CVXYIELD_CAPPED_BOOKS", "30"))


def loaded(seed, folder, most_on_phones=None):
    """A random book's model, and its optimum from the files."""
    path = capped.write_book(seed, folder)
    publisher = cy.load(path)
    model = cy.Model(publisher, publisher.log)
    if most_on_phones:
        devices = model.by("device")
        on_phones = devices.delivery[devices.groups.index("phone")]
        model.add(on_phones <= most_on_phones * publisher.shares)
    return model, capped.optimum_of(path, publisher.impressions, most_on_phones)


def near(truth):
    return pytest.approx(truth, rel=1e-6, abs=1e-11)


@pytest.mark.parametrize("seed", range(BOOKS))
def test_the_fast_method_reaches_the_optimum_of_the_files(seed, tmp_path):
    model, truth = loaded(seed, tmp_path, None if seed % 3 else 0.6)
    if truth is None:
        with pytest.raises(cy.InfeasibleError):
            model.solve(method="fast")
        return
    plan = model.solve(method="fast")
    assert (plan.status, plan.value) == ("optimal", near(truth))
    assert plan.upper_bound >= truth - 1e-11


@pytest.mark.parametrize("seed", [1, 13, 26])
def test_caps_are_rows_of_both_direct_forms_and_of_the_export(seed, tmp_path):
    model, truth = loaded(seed, tmp_path)
    assert model.has_caps
    for method in "primal", "dual":
        report = model.solve(method=method).solver_report
        assert [report.value, report.upper_bound] == pytest.approx([truth] * 2, abs=1e-8)
        assert model.problem(method).solve(cp.CLARABEL) == pytest.approx(truth, abs=1e-8)
    cy.export(model, tmp_path / "model.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(truth, abs=1e-8)
    assert "reader-" not in (tmp_path / "model.mps").read_text()


def three_slots(pages, *contracts, **terms):
    """Each page's first slot is worth 3 to anyone, its second 2 and its third 1."""
    publisher = cy.Publisher(contracts, impressions=3 * pages, **terms)
    qualities = np.tile([[3.0], [2.0], [1.0]], (pages, len(contracts)))
    columns = {"page": np.repeat(np.arange(pages), 3)}
    return cy.Model(publisher, cy.Scenarios.from_array(publisher.names, qualities, columns=columns))


def test_a_compared_solver_is_given_the_caps():
    rivals = [cy.Contract(name, 0.3, shortfall=0.0, exclusion="cars") for name in "ab"]
    (row,) = cy.compare_solvers(three_slots(20, *rivals), ["CLARABEL"], ["primal"], [60]).records()
    assert (row["status"], row["yield"]) == ("optimal", pytest.approx(1.0))


def test_a_smaller_sample_for_a_comparison_keeps_the_caps():
    model = greedy(visits("2026-03-02", 7), frequency_cap="2/week")
    (row,) = cy.compare_solvers(model, ["CLARABEL"], ["primal"], [70]).records()
    assert row["yield"] == pytest.approx(model.solve().value, rel=1e-6)


def test_rivals_that_book_more_than_a_slot_a_page_are_named():
    rivals = [cy.Contract(name, 0.2) for name in ("ford", "toyota")]
    model = three_slots(10, *rivals, caps=[cy.Cap(["ford", "toyota"], 1, per="page")])
    with pytest.raises(cy.InfeasibleError, match=r"'ford' and 'toyota': 12 are booked.* allows 10"):
        model.solve()


def test_a_large_sample_of_pages_is_certified_from_a_subsample():
    random = np.random.default_rng(0)
    qualities = random.lognormal(0, 0.5, (30_000, 2))
    rivals = [cy.Contract(name, 0.5, shortfall=0.0, exclusion="cars") for name in "ab"]
    columns = {"page": np.arange(30_000) // 3}
    rows = cy.Scenarios.from_array(["a", "b"], qualities, columns=columns)
    plan = cy.Model(cy.Publisher(rivals), rows).solve()
    best_of_each_page = qualities.reshape(-1, 6).max(axis=1)
    assert (plan.status, plan.value) == ("optimal", near(best_of_each_page.mean() / 3))


@pytest.mark.parametrize("seed", [1, 13])
def test_the_hessian_is_the_slope_of_the_totals(seed, tmp_path):
    model, _ = loaded(seed, tmp_path, 0.6)
    sample, prices = model.prepared_sample().afresh(), model.solve().prices
    # The optimum itself lies on kinks.
    prices = prices + np.random.default_rng(1).normal(0, 1e-4, len(prices))
    moving, even = np.arange(len(prices)), np.ones((2, 4))
    direction = np.random.default_rng(0).normal(size=len(prices)) * 1e-7
    hessian = sample.sweep(Rule(prices, 1e-3, even), moving).hessian
    up, down = (
        sample.sweep(Rule(prices + side * direction, 1e-3, even)).totals for side in (1, -1)
    )
    expected = hessian @ direction
    assert (up - down) / 2 == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


def visits(first, days, readers=20, has_hours=True):
    """Each reader has one view on each day."""
    day, reader = np.divmod(np.arange(days * readers), readers)
    minutes = day * 1440 + has_hours * (reader * 1400 // readers + 30)
    return pd.DataFrame(
        {"time": pd.Timestamp(first) + pd.to_timedelta(minutes, "m"), "user": reader}
    )


def greedy(log, start="2026-03-09", end="2026-03-15", caps=(), **terms):
    """A model of one line that would take every impression."""
    line = cy.Contract("a", count=100_000, shortfall=0.01, start=start, **terms)
    publisher = cy.Publisher([line], start=start, end=end, caps=caps)
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def delivered(model):
    plan = model.solve()
    assert plan.status == "optimal"
    return pytest.approx(plan.totals.delivery[0] * model.publisher.impressions, abs=0.01)


@pytest.mark.parametrize(
    ("log", "dates", "cap", "expected"),
    [
        (visits("2026-03-02", 7, has_hours=False), (), "3/day", 140),
        (visits("2026-03-02", 7, has_hours=False), (), "3/week", 60),
        (visits("2026-02-23", 14), (), "1/day", 140),
        (visits("2026-02-23", 14), (), "2/week", 40),
        (visits("2026-02-23", 10), (), "2/week", 40),
        (visits("2026-03-02", 2), (), "3/flight", 60),
        (visits("2026-03-02", 7), ("2026-03-23", "2026-04-12"), "4/month", 160),
        (visits("2026-03-02", 14, 40), ("2026-03-02", "2026-03-17"), "1/flight", 40),
    ],
)
def test_a_forecast_keeps_how_often_a_reader_comes(log, dates, cap, expected):
    assert delivered(greedy(log, *dates, frequency_cap=cap)) == expected


def test_two_weeks_laid_on_two_weeks_reach_the_readers_of_both():
    log = pd.concat([visits("2026-02-23", 7), visits("2026-03-02", 7).eval("user = user + 15")])
    assert delivered(greedy(log, end="2026-03-22", frequency_cap="1/flight")) == 35


@pytest.mark.parametrize("column", ["page", "session"])
def test_a_page_that_a_forecast_repeats_is_another_page(column):
    log = visits("2026-03-02", 7).assign(**{column: np.arange(140) // 2})
    assert delivered(greedy(log, end="2026-03-29", caps=[cy.Cap("a", 1, column)])) == 3 * 70


def test_weights_multiply_readers_but_not_sections():
    log = visits("2026-03-02", 7).assign(weight=10, section=np.arange(140) % 2)
    assert delivered(greedy(log, frequency_cap="2/week")) == 400
    model = greedy(log, caps=[cy.Cap("a", 30, "section", "day")])
    with pytest.warns(UserWarning, match="`section` has few values"):
        assert delivered(model) == 7 * 2 * 30


@pytest.mark.parametrize("column", ["UserId", "user_id", "Visitor ID"])
def test_the_reader_is_found_under_an_ad_servers_header(column):
    log = visits("2026-03-02", 7).rename(columns={"user": column})
    assert delivered(greedy(log, frequency_cap="1/week")) == 20


@pytest.mark.parametrize(
    ("log", "terms", "said", "truth"),
    [
        (visits("2026-03-02", 7), {"caps": [cy.Cap("a", 1, "page")]}, "no notice of the caps", 140),
        (visits("2026-03-02", 7, 20, False), {"frequency_cap": "1/hour"}, "has no hours", 140),
        (
            visits("2026-03-02", 7).eval("weight = 1 + index % 3"),
            {"frequency_cap": "1/week"},
            "differ in weight",
            20,
        ),
        (visits("2026-03-02", 1, 500)[:100], {"frequency_cap": "1/day"}, "lacks some hours", 700),
        (
            visits("2026-03-02", 7),
            {"frequency_cap": "9/flight", "end": "2026-03-22"},
            "is shorter",
            180,
        ),
    ],
)
def test_a_log_that_cannot_support_a_cap_says_so_and_keeps_a_true_bound(log, terms, said, truth):
    model = greedy(log, **terms)
    plan = model.solve(quiet=True)
    assert any(said in message for message in plan.warnings)
    assert plan.upper_bound * model.publisher.impressions >= 0.01 * (truth - 100_000) - 1e-3


def test_a_log_that_supports_its_caps_is_not_doubted():
    model = greedy(visits("2026-02-23", 14), end="2026-03-22", frequency_cap="1/hour; 9/flight")
    assert [each for each in model.solve().warnings if "end short" not in each] == []


def test_the_cvxpy_problem_has_the_models_value_where_rows_are_alike():
    model = greedy(visits("2026-03-02", 7))
    assert model.problem().solve(cp.CLARABEL) == pytest.approx(model.solve().value, rel=1e-6)


def test_a_daily_cap_is_a_priced_constraint_that_needs_no_key():
    model = greedy(visits("2026-03-02", 7).drop(columns="user"), daily_cap=8)
    assert delivered(model) == 56
    prices = model.solve().shadow_prices["cap of 8 for each day on a"]
    assert prices == pytest.approx([0.01] * 7, rel=1e-3)


@expecting("sponsorships owe")
def test_a_capped_sponsorship_takes_what_its_cap_allows():
    line = cy.Contract("a", count=100, type="sponsorship", frequency_cap="1/day; 3/week")
    publisher = cy.Publisher([line], start="2026-03-09", end="2026-03-15")
    assert (
        delivered(cy.Model(publisher, cy.read_scenarios(visits("2026-03-02", 7), publisher))) == 60
    )


def small_book(log, end="2026-03-15"):
    line = cy.Contract("a", count=10, shortfall=0.01)
    publisher = cy.Publisher(
        [line], exchange=cy.Exchange.single(CURVE), start="2026-03-09", end=end
    )
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def test_a_quotes_own_cap_knows_the_readers_of_averaged_weeks():
    log = visits("2026-02-23", 14).astype({"user": float})
    log.loc[log.user == 0, "user"] = np.nan
    found = cy.quote(small_book(log), 50, frequency_cap="1/day")
    assert (found.matched, found.available) == (133, 130)


def test_a_quotes_own_cap_knows_the_readers_of_a_compact_forecast(monkeypatch):
    monkeypatch.setattr(placing, "_MOST_PLAIN_ROWS", 100)
    model = small_book(visits("2026-03-02", 7), end="2026-04-05")
    assert len(model.scenarios) == 140
    assert cy.quote(model, 50, frequency_cap="2/week").available == 4 * 40


def test_a_quote_says_that_it_ignores_its_cap_without_readers():
    model = small_book(visits("2026-03-02", 7).drop(columns="user"))
    with pytest.warns(UserWarning, match="the quote takes no notice of the frequency caps"):
        cy.quote(model, 50, frequency_cap="1/flight")


def test_a_forecast_too_large_for_its_caps_keeps_some_readers_whole(monkeypatch):
    monkeypatch.setattr(placing, "_MOST_CAPPED_PAIRS", 1500)
    with pytest.warns(UserWarning, match="1 in 2 of the log's readers"):
        model = greedy(visits("2026-03-02", 7, 100), end="2026-04-05", frequency_cap="2/week")
    assert len(model.scenarios) == 1400
    assert delivered(model) == 800


def test_too_many_pairs_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr(book_module, "MAX_CAPPED_PAIRS", 1_000_000)
    line = cy.Contract("a", count=5, shortfall=0.01, frequency_cap="3/day")
    lines = [replace(line, name=f"line {number}") for number in range(300)]
    publisher = cy.Publisher(lines, start="2026-03-09", end="2026-03-15")
    log = visits("2026-03-02", 7, 2000)
    tracemalloc.start()
    with pytest.raises(cy.InputError, match="not 4,200,000; use fewer rows"):
        cy.Model(publisher, cy.read_scenarios(log, publisher))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 4_200_000


@pytest.mark.parametrize("seed", [2, 4, 12, 13, 15, 16, 23, 26, 28, 29])
def test_an_exported_forecast_gives_the_same_optimum_or_a_warning(seed, tmp_path):
    model, truth = loaded(seed, tmp_path)
    with collected_warnings() as said:
        cy.export(model, tmp_path / "rows.parquet")
    if said:
        has_segment = any(cap.per == "device" for cap in model.publisher.caps)
        assert "cannot say how often" in said[0]
        assert has_segment or model.scenarios.origins.is_by_day
        return
    rows = cy.read_scenarios(tmp_path / "rows.parquet", model.publisher)
    again = cy.Model(model.publisher, rows)
    if truth is None:
        with pytest.raises(cy.InfeasibleError):
            again.solve()
    else:
        assert again.solve().value == near(truth)
