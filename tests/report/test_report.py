import shutil

import numpy as np
import pytest
from matplotlib import pyplot
from support import CURVE, publisher_of, small_model

import cvxyield as cy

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


@pytest.mark.parametrize("count", [3, 101])
def test_the_report_in_a_real_browser(tmp_path, count):
    playwright = pytest.importorskip("playwright.sync_api")
    browser_path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser_path is None:
        pytest.skip("no Chromium on PATH")
    model, requests, problems = named_model(count), [], []
    plan = model.solve()
    cy.write_report(model, tmp_path / "report.html", plan, impressions=2000, runs=2)
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser_path).new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: problems.append(message.text))
        page.goto((tmp_path / "report.html").as_uri())
        assert page.locator("h1").inner_text() == f"Yield plan: {NAMES[0]}"
        assert page.locator("#contract-table tbody th").all_inner_texts() == list(plan.names)
        assert float(page.locator("#yield").inner_text()) == pytest.approx(plan.value, rel=1e-5)
        assert page.locator("#constraint-table td:nth-child(2)").all_inner_texts() == ["binding", "slack"]
        assert page.locator("#policy-table td:last-child").all_inner_texts() == ["exact"] * 4
        assert page.locator("b, script").count() == 0
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
        for width in 1200, 380:
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert len([url for url in requests if not url.startswith("data:")]) == 1 and not problems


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
