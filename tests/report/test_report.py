import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, SUNDAY
from matplotlib import pyplot
from support import CURVE, publisher_of, small_model

import cvxyield as cy
from cvxyield.report.summary import contract_lines

NAMES = ['<b>&"x"', "[red]x", "=1+1", "$\\frac$ <script>alert(1)</script>", "_hidden"]


def named_model(count):
    names = (NAMES + [f"contract {index}" for index in range(count)])[:count]
    types = [cy.UserType(f"T{index}", 1 / count, (name,), [1.0], [[0.3]]) for index, name in enumerate(names)]
    publisher = cy.Publisher(
        [cy.Contract(name, 0.4 / count) for name in names], types, cy.Exchange.single(CURVE), name=NAMES[0]
    )
    model = cy.Model(publisher, publisher.sample(3000), 0.1)
    cy.constraints.quality_floor(model, 4.3, names[0])
    cy.constraints.revenue_floor(model, 0.1)
    return model


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        pytest.skip("no Chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def opened(browser, tmp_path):
    """Writes a model's report and opens it offline. Afterwards, it must have asked for nothing and raised nothing."""
    page, requests, problems = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in "console", "pageerror", "dialog":
        page.on(event, lambda problem: problems.append(problem))

    def open_report(model, plan):
        cy.write_report(
            model, tmp_path / "report.html", plan, impressions=2000, runs=1, policies=["static", "contracts-first"]
        )
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield open_report
    # The last is the width of A4 paper within its margins.
    for media, width in ("screen", 1200), ("screen", 380), ("print", 688):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert len([url for url in requests if not url.startswith("data:")]) == 1 and not problems


def column(page, table, place):
    return page.locator(f"#{table} tbody tr:visible > :nth-child({place})").all_inner_texts()


@pytest.mark.xdist_group("browser")
@pytest.mark.parametrize("count", [3, 101])
def test_the_report_in_a_real_browser(opened, count):
    model = named_model(count)
    page = opened(model, plan := model.solve())
    assert page.locator("h1").inner_text() == f"Yield plan: {NAMES[0]}"
    assert column(page, "contract-table", 1) == list(plan.names)
    assert float(page.locator("#yield").inner_text()) == pytest.approx(plan.value, rel=1e-5)
    assert page.locator("#total").inner_text() == f"{plan.value * 1e6:,.0f}"
    assert (
        column(page, "constraint-table", 2) == ["binding", "slack"] and column(page, "policy-table", 5) == ["exact"] * 2
    )
    assert (page.locator("b").count(), page.locator("script").count()) == (0, 1)
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3

    for order in 1, -1:
        page.locator("#contract-table thead button", has_text="Bid price").click()
        shown = [float(text.replace(",", "")) for text in column(page, "contract-table", 8)]
        assert shown == pytest.approx(sorted(1000 * plan.bid_prices)[::order], rel=1e-2)
    page.get_by_label("Filter rows").last.fill("=1+")
    assert column(page, "delivery-table", 1) == ["=1+1"]
    page.locator("#delivery-chart .track:visible").dispatch_event("pointerenter")
    assert page.locator("#line-name").inner_text() == "=1+1"
    page.emulate_media(media="print")
    assert page.evaluate("[...document.querySelectorAll('.scroll')].every(box => box.scrollHeight <= box.clientHeight)")


@pytest.mark.xdist_group("browser")
def test_a_dated_report_by_hand(opened):
    """A hundred impressions a day, which sell for at most 1.8 each."""
    contracts = [
        cy.Contract("fine", 70 / 700, shortfall=9, rate=9000),
        cy.Contract("cheap", 150 / 700, start="2026-03-14", shortfall=9, rate=100),
        cy.Contract("rare", 80 / 700, end="2026-03-09", targeting="device=mobile", shortfall=9, rate=20_000),
    ]
    log = pd.DataFrame({"time": pd.date_range(MONDAY, periods=7).repeat(100), "device": ["mobile", "desktop"] * 350})
    terms = {
        "start": MONDAY,
        "end": SUNDAY,
        "impressions": 700,
        "currency": "EUR",
        "exchange": cy.Exchange.single(CURVE),
    }
    publisher = cy.Publisher(contracts, **terms)
    model = cy.Model(publisher, cy.read_scenarios(log, publisher))
    page = opened(model, plan := model.solve())
    assert page.locator("#total").inner_text() == f"{plan.value * 700:,.0f} EUR"
    assert column(page, "risk-table", 1) == ["cheap", "rare"]
    assert "needs 75%" in column(page, "risk-table", 3)[0]
    assert (
        "ends 30 impressions short, 37.5% of its booking: only 50 impressions fit it"
        in column(page, "risk-table", 3)[1]
    )
    assert column(page, "contract-table", 2) == ["70", "150", "80"]
    assert page.locator("#contract-table .flagged th").all_inner_texts() == ["cheap"]
    page.locator("summary").first.click()
    assert column(page, "day-table", 2) == ["100"] * 7 and column(page, "day-table", 3) == [
        "90",
        *["10"] * 4,
        "85",
        "85",
    ]
    assert column(page, "delivery-table", 2) == ["2026-03-09", "2026-03-14", "2026-03-09"]
    assert column(page, "floor-table", 3) == ["3,000.00", "5,000.00", "8,000.00", "not offered"]


def test_a_bid_price_is_what_one_more_impression_does_to_the_yield():
    model = small_model(rows=3000)
    plan = model.solve()
    more = model.with_scenarios(model.scenarios, model.publisher.shares + np.array([1e-3, 0, 0])).solve()
    assert contract_lines(plan, model.publisher)[0].bid_price == pytest.approx(
        1e6 * (more.value - plan.value), rel=0.02
    )


def test_off_target_is_a_part_of_its_contract():
    publisher = publisher_of([0.4], curve=None)
    plan = cy.Model(publisher, cy.Scenarios.from_array("a", [[1.0], *[[np.nan]] * 9])).solve()
    assert contract_lines(plan, publisher)[0].risks == (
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
    publisher = cy.Publisher([cy.Contract("a", 0.2, **terms)], exchange=cy.Exchange.single(CURVE.scaled(money)))
    plan = cy.Model(publisher, cy.Scenarios.from_array("a", [[quality], [3 * quality]]), gamma).solve(quiet=True)
    doubts = [note for note in plan.warnings if note.startswith("check the units")]
    assert len(doubts) == bool(doubt) and all(re.search(doubt, note) for note in doubts)


@pytest.mark.parametrize(("shape", "verdict"), [("lognormal", "Good fit"), ("two peaks", "Poor fit")])
def test_fit_gives_a_verdict_in_words(cli, tmp_path, shape, verdict):
    random = np.random.default_rng(0)
    qualities = random.lognormal(0, 0.5, 5000) * (random.choice([1e-3, 1], 5000) if shape == "two peaks" else 1)
    pd.DataFrame({"a": qualities, "highest": 2000 * random.random(5000), "second": 0}).to_csv(
        log := tmp_path / "log.csv", index=False
    )
    (tmp_path / "list.csv").write_text("name,share\na,0.3\n")
    _, out, errors = cli(
        "fit", tmp_path / "list.csv", "--log", log, "--bids", log, "--out", tmp_path / "model.toml", "--json"
    )
    assert "check the units" in errors and json.loads(out)["exchange"]["verdict"].startswith(("Good", "Fair"))
    out = cli("fit", tmp_path / "list.csv", "--log", log, "--out", tmp_path / "model.toml")[1]
    assert verdict in out and ("not log-normal" in out) == (shape == "two peaks")


def test_a_report_without_an_exchange_or_quality(tmp_path):
    model = cy.Model(publisher_of([0.2, 0.0, 0.1], curve=None), small_model().scenarios, 0)
    cy.write_report(model, tmp_path / "report.html", impressions=100, runs=1)
    assert "has no exchange" in (tmp_path / "report.html").read_text()


def test_plots_return_axes_that_hold_the_data():
    model = named_model(5)
    plan, points = model.solve(), cy.frontier(model, [0, 1, np.inf])
    np.testing.assert_allclose(cy.plots.plot_frontier(points, plan).lines[0].get_ydata(), [p.revenue for p in points])
    reserves, edges, _ = cy.plots.plot_reserve(plan).patches[0].get_data()
    np.testing.assert_array_equal(reserves, CURVE.reserve((edges[:-1] + edges[1:]) / 2))
    for axes in cy.plots.plot_contracts(plan), cy.plots.plot_delivery(cy.simulate(model, plan, impressions=1000)):
        axes.figure.canvas.draw()
    assert {"_hidden", "=1+1"} <= {text.get_text() for text in axes.get_legend().get_texts()}
    pyplot.close("all")


def test_a_plan_as_frames_and_in_a_notebook():
    plan = named_model(5).solve()
    assert plan.to_frame().loc["=1+1", "delivery"] == pytest.approx(0.08)
    assert plan.constraints_frame().loc[f"quality floor {NAMES[0]}", "shadow_price"] > 0
    assert "&lt;script&gt;" in plan._repr_html_() and "<script>" not in plan._repr_html_()
