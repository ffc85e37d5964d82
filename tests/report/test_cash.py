"""The plan, the quote and the report count one cash, in which a shortfall has the lost rate."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import expecting

import cvxyield as cy
from cvxyield.report.cash import Money

pytestmark = expecting("contracts end short", "raised to the rate", "are available")

# Every impression that is offered sells, for 2 a thousand.
EXCHANGE = cy.Exchange.single(cy.Curve.from_points([1.0], [0.002]))


def model_of(*contracts, exchange=EXCHANGE):
    publisher = cy.Publisher(contracts, exchange=exchange, impressions=12_000)
    log = pd.DataFrame({"section": np.arange(12) % 3})
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def cash_of(model):
    plan = model.solve(tolerance=1e-8)
    return Money.of(plan, plan, model.publisher, 12_000).cash


def test_a_dear_line_is_not_dropped_for_cheap_bids():
    with pytest.warns(UserWarning, match="raised to the rate that is lost: 'a' from 0.001 to 0.02"):
        model = model_of(
            cy.Contract("a", count=9000, targeting="section>=0", rate=20, shortfall=0.001)
        )
    assert cash_of(model) == pytest.approx(9 * 20 + 3 * 2)


@pytest.mark.parametrize(("shortfall", "beyond_rate"), [("rate", 0), (0.017, 0), (0.02, 3)])
def test_the_cash_loses_the_rate_once(shortfall, beyond_rate):
    line = cy.Contract("a", count=5000, targeting="section=0", rate=17, shortfall=shortfall)
    assert cash_of(model_of(line)) == pytest.approx(4 * 17 + 8 * 2 - 1 * beyond_rate)


@pytest.mark.parametrize("seed", range(8))
def test_a_deal_sold_above_its_break_even_never_lowers_the_cash(seed):
    random = np.random.default_rng(seed)
    rules = ["section>=0", "section=0", "section!=0", "section=1"]
    lines = [
        cy.Contract(
            name,
            count=int(random.integers(1000, 7000)),
            targeting=str(random.choice(rules)),
            rate=random.uniform(1, 20),
            shortfall=random.uniform(0, 0.02),
        )
        for name in "abc"
    ]
    exchange = cy.Exchange.single(cy.Curve.from_points([0.2, 0.7], [0.008, 0.003]))
    before = model_of(*lines, exchange=exchange)
    deal = cy.Contract("deal", count=3000, targeting=str(random.choice(rules)))
    even = cy.quote(before, deal.count, deal.targeting).break_even_cpm
    after = model_of(*lines, replace(deal, rate=even + 0.01), exchange=exchange)
    assert cash_of(after) - cash_of(before) == pytest.approx(3 * 0.01, abs=1e-3)


@pytest.fixture
def oversold(tmp_path):
    """Returns what writes its model, with more keys. 168 impressions come, and 250 are booked."""
    times = pd.date_range("2026-03-02", periods=168, freq="h")
    pd.DataFrame({"time": times}).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "lines.csv").write_text(
        "name,count,rate,shortfall\ndear,100,20,\ncheap,100,5,\nown,50,1,0.03\n"
    )

    def write(keys=""):
        (tmp_path / "model.toml").write_text(
            f"start = 2026-03-09\nend = 2026-03-15\n{keys}\n"
            'contract_list = { file = "lines.csv" }\nlog = { file = "log.csv" }\n'
        )
        return tmp_path / "model.toml"

    return write


@pytest.mark.parametrize(
    ("default", "costs"), [('"rate"', [0.02, 0.005, 0.03]), ("0.01", [0.02, 0.01, 0.03])]
)
def test_a_models_shortfall_goes_to_each_line_that_has_none(default, costs, oversold):
    publisher = cy.load(oversold(f"shortfall = {default}"))
    assert [line.shortfall for line in publisher.contracts] == costs
    same = cy.load(oversold()).with_shortfall(json.loads(default))
    assert [line.shortfall for line in same.contracts] == costs
    assert cy.Model(publisher, publisher.log).solve().short * 168 == pytest.approx(
        [0, 82, 0], abs=1e-3
    )


def test_a_line_without_a_rate_stays_firm_and_is_named():
    publisher = cy.Publisher([cy.Contract("a", 0.1, rate=4), cy.Contract("b", 0.1)])
    with pytest.warns(UserWarning, match="no rate to take as the shortfall cost of 'b'"):
        assert [each.shortfall for each in publisher.with_shortfall("rate").contracts] == [
            0.004,
            None,
        ]
    with pytest.raises(cy.InputError, match="'b' has no rate"):
        cy.Contract("b", 0.1, shortfall="rate")
    with pytest.raises(cy.InputError, match='must be "rate" or a cost'):
        publisher.with_shortfall("rates")


def test_the_flag_and_a_report_let_an_oversold_book_end_short(oversold, cli, tmp_path):
    assert cli("solve", oversold())[0] == 3
    code, out, _ = cli("solve", oversold(), "--shortfall", "rate", "--json")
    assert (code, [round(line["short"]) for line in json.loads(out)["contracts"]]) == (
        0,
        [0, 82, 0],
    )
    page = tmp_path / "report.html"
    (tmp_path / "lines.csv").write_text("name,count,rate\ndear,100,2000\ncheap,100,500\n")
    code, _, said = cli("report", oversold(), "--out", page, "--policies", "static", "--runs", "1")
    assert code == 0 and "as with --shortfall rate" in said
    assert "may end short at the cost of its rate" in page.read_text()
    assert 'id="total">234' in page.read_text()
