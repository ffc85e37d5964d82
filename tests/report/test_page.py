"""The report as its reader sees it, in a real browser."""

import html
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, SUNDAY
from hypothesis import given
from hypothesis import strategies as st
from named import NAMES, named_model
from support import CURVE, DATA, expecting, publisher_of, small_model

import cvxyield as cy
from cvxyield.report.digits import Digits
from cvxyield.report.schedule import round_ticks

WEEK = DATA.parent / "faults" / "ad-manager-week" / "model.toml"
pytestmark = [pytest.mark.xdist_group("browser"), expecting("has days but no hours")]
SMALL = {"impressions": 2000, "runs": 1, "futures": 10}

# The words of the tables that lie on more than one line.
BROKEN_WORDS = """[...document.querySelectorAll("th")].flatMap(cell => {
  const text = cell.firstChild, range = document.createRange();
  return [...(text?.data ?? "").matchAll(/\\w+/g)].filter(word => {
    range.setStart(text, word.index);
    range.setEnd(text, word.index + word[0].length);
    return range.getClientRects().length > 1;
  }).map(word => word[0]);
})"""


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if path is None:
        pytest.skip("no Chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def opened(browser, tmp_path):
    """Writes a model's report and opens it offline.

    Afterwards, it must have asked for nothing and raised nothing.
    """
    page, requests, problems = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in "console", "pageerror", "dialog":
        page.on(event, lambda problem: problems.append(problem))

    def open_report(model, plan=None, policies=("static", "contracts-first")):
        cy.write_report(model, tmp_path / "report.html", plan, policies=policies, **SMALL)
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield open_report
    # The last is the width of A4 paper within its margins.
    for media, width in ("screen", 1200), ("screen", 380), ("print", 688):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(BROKEN_WORDS) == []
    assert len({url for url in requests if not url.startswith("data:")}) == 1 and not problems


def column(page, table, place):
    return page.locator(f"#{table} tbody tr:visible > :nth-child({place})").all_inner_texts()


def numbers(page, table, place):
    return [float(text.replace(",", "")) for text in column(page, table, place)]


def week_of(contracts):
    """A hundred impressions a day, which sell for at most 1.8 each."""
    log = pd.DataFrame(
        {
            "time": pd.date_range(MONDAY, periods=7).repeat(100),
            "device": ["mobile", "desktop"] * 350,
        }
    )
    terms = {"start": MONDAY, "end": SUNDAY, "impressions": 700, "currency": "EUR"}
    publisher = cy.Publisher(contracts, exchange=cy.Exchange.single(CURVE), **terms)
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


@pytest.mark.parametrize("count", [3, 101])
def test_names_stay_text_and_tables_sort_filter_and_print(opened, count):
    model = named_model(count)
    page = opened(model, plan := model.solve())
    assert page.locator("h1").inner_text() == f"Yield plan: {NAMES[0]}"
    assert sorted(column(page, "contract-table", 1)) == sorted(plan.names)
    assert float(page.locator("#yield").inner_text()) == pytest.approx(plan.value, rel=1e-5)
    assert column(page, "constraint-table", 2) == ["binding", "slack"]
    assert column(page, "policy-table", 5) == []
    page.get_by_text("Policies compared").click()
    assert column(page, "policy-table", 5) == ["exact"] * 2
    assert (page.locator("b").count(), page.locator("script").count()) == (0, 1)
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
    assert page.get_by_text("101 rows").count() == 2 * (count == 101)

    exchange, shortfall, quality, whole = numbers(page, "yield-table", 2)
    assert exchange + shortfall + quality == whole == pytest.approx(1e6 * plan.value, rel=1e-4)
    assert numbers(page, "cash-table", 2) == [0, exchange, 0, exchange]
    for order in 1, -1:
        page.locator("#contract-table thead button", has_text="Bid price").click()
        assert numbers(page, "contract-table", 8) == pytest.approx(
            sorted(plan.bid_prices)[::order], abs=0.0051
        )
    if count == 101:
        page.get_by_label("Filter rows").last.fill("=1+")
        assert column(page, "delivery-table", 1) == ["=1+1"]
        page.locator("#delivery-chart .track:visible").dispatch_event("pointerenter")
        assert page.locator("#line-name").inner_text() == "=1+1"
    page.emulate_media(media="print")
    assert page.evaluate(
        "[...document.querySelectorAll('.scroll')].every(box => box.scrollHeight "
        "<= box.clientHeight)"
    )


def test_a_dated_report_by_hand(opened):
    contracts = [
        cy.Contract(
            "fine_and_long_in_its_name_300x250", count=100, delivered=30, shortfall=9, rate=9000
        ),
        cy.Contract("cheap", 150 / 700, start="2026-03-14", shortfall=9, rate=100),
        cy.Contract(
            "rare", 80 / 700, end="2026-03-09", targeting="device=mobile", shortfall=29, rate=20_000
        ),
    ]
    model = week_of(contracts)
    page = opened(model, plan := model.solve())
    paid, exchange, shortfall, cash = numbers(page, "cash-table", 2)
    assert (paid, shortfall) == (70 * 9 + 150 * 0.1 + 50 * 20, -30 * 9)
    assert exchange == round(700 * plan.totals.revenue) and cash == paid + exchange + shortfall
    assert page.locator(".cards dd[id]").all_inner_texts() == [
        f"{amount:,.0f} EUR" for amount in (paid, exchange, -shortfall, cash)
    ]
    differences = np.subtract(numbers(page, "cash-table", 2), numbers(page, "cash-table", 3))
    assert numbers(page, "cash-table", 4) == differences.tolist()
    assert "quality" not in page.locator("body").inner_text().lower()

    low, high = page.locator("#range").inner_text().removesuffix(" EUR").split(" to ")
    assert float(low.replace(",", "")) < cash < float(high.replace(",", ""))
    assert "dynamic allocation" in page.locator("#gains").inner_text()

    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert column(page, "risk-table", 1)[0] == "rare"
    assert column(page, "risk-table", 3)[0] == "37.5%"
    advice = column(page, "risk-table", 6)[0]
    assert "Extend it by" in advice
    assert "ends 30 impressions short, 37.5% of its booking: only 50 impressions fit it" in advice
    assert [numbers(page, "contract-table", place) for place in (2, 3, 4)] == [
        [80, 100, 150],
        [0, 30, 0],
        [80, 70, 150],
    ]
    # One more of "rare" would earn nothing, and add 9 to the make-goods.
    assert page.locator("#contract-table .flagged th").all_inner_texts() == ["rare", "cheap"]
    assert column(page, "delivery-table", 2) == ["2026-03-09", "2026-03-09", "2026-03-14"]
    assert page.locator("#traffic-chart .tick").all_text_contents() == ["0", "50", "100"]
    assert numbers(page, "day-table", 2) == [100] * 7 and numbers(page, "day-table", 3) == [
        90,
        *[10] * 4,
        85,
        85,
    ]
    assert column(page, "floor-table", 3) == ["3,000", "5,000", "8,000", "not offered"]


def test_the_floors_to_set_close_only_what_a_contract_needs(opened):
    """The contract wants more than there is of mobile, and pays more than any bid.

    The rest sells best at 3.
    """
    page = opened(week_of([cy.Contract("a", 0.6, targeting="device=mobile", shortfall=9)]))
    floors = dict(
        zip(
            column(page, "fixed-floor-table", 1), numbers(page, "fixed-floor-table", 2), strict=True
        )
    )
    # One of the two goes without saying, as the rule for everything else.
    assert (
        len(floors) == 2
        and floors.get("desktop", floors["*"]) == 3000
        and floors.get("mobile", floors["*"]) > 8000
    )


class Forgetful:
    """It stops at 89% of each booking."""

    def __init__(self, model, impressions, seed):
        self.left = {c.name: round(0.89 * c.share * impressions) for c in model.publisher.contracts}

    def decide(self, qualities, features=None):
        return cy.Decision(
            np.inf, next((name for name, left in self.left.items() if left), None), 0
        )

    def record(self, decision, sold, price=None):
        if decision.contract:
            self.left[decision.contract] -= 1


@pytest.mark.usefixtures("short_timetable")
def test_the_delivery_that_is_shown_names_its_policy(opened):
    publisher = publisher_of([0.2], curve=CURVE)
    model = cy.Model(publisher, cy.Scenarios.from_array("a", [[1.0], [2.0]]))
    for more, delivered, words in [
        ([], "89%", "forgetful, which is not the policy that we recommend"),
        (["replan"], "100%", "replan, the policy that we recommend"),
    ]:
        page = opened(model, policies=[("forgetful", Forgetful), *more])
        page.get_by_text("Policies compared").click()
        assert column(page, "delivery-table", 4) == [delivered]
        assert words in page.locator("#policies").inner_text()
        assert "No contract is at risk" in page.locator("#gains").inner_text()


def test_dynamic_allocation_by_hand(opened):
    """The line pays 5, so the exchange wins at 5 or more, which sells three in ten.

    The line's 140 then take 200 requests. The other 500 earn the best 1.8 each.
    """
    page = opened(week_of([cy.Contract("a", 0.2, rate=5000, shortfall="rate")]))
    paid, exchange, _, _ = numbers(page, "cash-table", 5)
    assert (paid, exchange) == (140 * 5, 200 * 0.3 * 5 + 500 * 1.8)


def test_the_users_own_terms_are_a_row_of_the_yield(opened):
    model = small_model()
    model.add_to_objective(2 * model.sold)
    page = opened(model, plan := model.solve())
    *parts, own, whole = numbers(page, "yield-table", 2)
    assert sum(parts) + own == whole and own == pytest.approx(2e6 * plan.totals.sold, rel=1e-3)


@pytest.mark.skipif(not WEEK.exists(), reason="needs the ad server's week")
@expecting("")
def test_an_ad_servers_week(opened):
    publisher = cy.load(WEEK)
    page = opened(cy.Model(publisher, publisher.log))
    assert numbers(page, "cash-table", 2)[0] == pytest.approx(
        700 * 8 + 355 * 12.5 + 300 * 1.5 + 350 * 6 + 5000, abs=0.5
    )
    assert "has no rate" not in page.locator("#answer").inner_text()
    assert page.locator("#frontier, #yield-table").count() == 0


@expecting("prorated")
def test_all_that_the_terminal_says_is_on_the_page(cli, tmp_path):
    hours = pd.date_range("2026-03-02", periods=168, freq="h")
    pd.DataFrame({"time": hours.delete(slice(60, 80)).repeat(20), "slot": 7}).to_csv(
        tmp_path / "log.csv", index=False
    )
    publisher = publisher_of([0.1])
    contracts = [replace(publisher.contracts[0], end="2026-03-31")]
    cy.save_model(
        replace(publisher, contracts=contracts, start=MONDAY, end=SUNDAY),
        model := tmp_path / "model.toml",
    )
    options = [
        "--scenarios",
        tmp_path / "log.csv",
        "--floor-field",
        "size=slot",
        "--policies",
        "static",
        "--runs",
        1,
        "--futures",
        2,
    ]
    code, _, errors = cli(
        "report", model, *options, "--impressions", 500, "--out", tmp_path / "page.html"
    )
    said = [line.removeprefix("warning: ") for line in errors.splitlines()[:-1]]
    assert code == 0 and all(
        words in errors for words in ("a gap", "prorated", "Read ", "Prebid spells")
    ), errors
    assert [
        line
        for line in said
        if line not in html.unescape((tmp_path / "page.html").read_text("utf-8"))
    ] == []


@given(st.floats(0, 1e10))
def test_an_axis_has_round_numbers(most):
    ticks = round_ticks(most)
    assert ticks[0] == 0 and ticks[-1] >= most * (1 - 1e-9) and len(set(np.diff(ticks))) == 1
    assert str(ticks[1]).rstrip("0") in ("1", "2", "5")


@pytest.mark.parametrize(
    ("digits", "values", "shown"),
    [
        (Digits.of_sums, [2_075_612_345.6, -1234.5, -0.1], ["2,075,600,000", "0", "0"]),
        (Digits.of_sums, [28_661.4, 12.3], ["28,661", "12"]),
        (Digits.of_sums, [12.345, 0.001], ["12.35", "0.00"]),
        (Digits.of_prices, [12.5, -0.37812, 1e-9], ["12.50", "-0.38", "0.00"]),
        (Digits.of_prices, [3000.123, None], ["3,000", ""]),
        (Digits.of_prices, [0.001234, 0.0], ["0.0012", "0.0000"]),
    ],
)
def test_figures_that_are_read_together_share_their_digits(digits, values, shown):
    assert list(map(digits(values), values)) == shown
