"""Lines sold by the click, the viewable thousand and the day, from an ad server's own files."""

import pandas as pd
import pytest
from support import DATA, expecting, write

import cvxyield as cy
from cvxyield.report.cash import Money

MONTH = DATA.parent / "month"
HEADER = (
    "Line item,Line item type,Line item start date,Line item end date,Cost type,Rate,Goal quantity,"
    "Line item lifetime impressions,Line item lifetime clicks,Targeting\n"
)
WEEK = "2026-03-09,2026-03-15"
pytestmark = expecting("days but no hours", "sponsorships owe", "was weighted by")


def loaded(folder, lines, counts=True):
    """Each day has a million impressions in sport, and as many in news. Each sells at 1 CPM."""
    days = pd.date_range("2026-03-02", periods=7).strftime("%Y-%m-%d")
    segments = [("sport", 10**6, 4000, 800_000), ("news", 10**6, 1000, 400_000)]
    columns = ["Date", "Ad unit", "Total impressions", "Total clicks"]
    columns.append("Total Active View viewable impressions")
    report = pd.DataFrame([(day, *each) for day in days for each in segments], columns=columns)
    report[columns if counts else columns[:3]].to_csv(folder / "traffic.csv", index=False)
    write(folder, HEADER + lines, "lines.csv")
    write(
        folder,
        'start = 2026-03-09\nend = 2026-03-15\ncurrency = "USD"\n'
        'contract_list = { file = "lines.csv" }\nlog = { file = "traffic.csv" }\n'
        '[exchange]\nprice_unit = "cpm"\ncurve = { acceptance = [1.0], reserve = [1.0] }\n',
        "model.toml",
    )
    return cy.load(folder / "model.toml")


def test_each_kind_of_line_is_booked_and_pays(tmp_path):
    lines = (
        f"cpc,Standard,{WEEK},CPC,1.50,8000,0,0,\n"
        f"vcpm,Standard,{WEEK},vCPM,10,400000,0,0,Ad unit=news\n"
        "cpd,Sponsorship,2026-03-10,2026-03-11,CPD,5000,100,0,0,Ad unit=news\n"
    )
    publisher = loaded(tmp_path, lines)
    plan = cy.Model(publisher, publisher.log).solve()
    count = publisher.impressions
    assert plan.consumed * count == pytest.approx([8000, 400_000, 2e6], rel=1e-5)
    assert plan.totals.delivery * count == pytest.approx([2e6, 1e6, 2e6], rel=2e-3)
    cash = 8000 * 1.5 + 400 * 10 + 2 * 5000 + 9000 * 1.0
    assert Money.of(plan, plan, publisher, count).cash == pytest.approx(cash, rel=2e-4)


@pytest.mark.parametrize(
    ("served", "had", "rate"),
    [(10**6, 8000, 0.008), (10**6, 2000, 0.002), (250, 2, 0.004 * 27 / 26), (0, 0, 0.004)],
)
def test_a_lines_own_history_scales_its_rate_as_far_as_it_is_sure(tmp_path, served, had, rate):
    line = f"cpc,Standard,2026-03-02,2026-03-15,CPC,1,9000,{served},{had},Ad unit=sport\n"
    (contract,) = loaded(tmp_path, line).contracts
    assert contract.amount(0.0, {"Ad unit": "sport"}) == pytest.approx(rate, rel=0.01)


def test_without_counts_a_line_takes_its_history_or_is_left_out(tmp_path):
    lines = (
        "old,Standard,2026-03-02,2026-03-15,CPC,1,9000,1000000,3000,\n"
        f"new,Standard,{WEEK},CPC,1,9000,0,0,\n"
    )
    with pytest.warns(UserWarning, match="left out.*new"):
        publisher = loaded(tmp_path, lines, counts=False)
    plan = cy.Model(publisher, publisher.log).solve()
    assert plan.totals.delivery * publisher.impressions == pytest.approx([2e6, 0], rel=1e-4)


def test_a_quote_takes_its_click_rate_from_the_report(tmp_path, cli):
    loaded(tmp_path, f"cpm,Standard,{WEEK},CPM,5,1000,0,0,\n")
    code, shown, _ = cli("quote", tmp_path / "model.toml", "--count", 4000, "--unit", "clicks")
    assert code == 0
    assert "35,000 clicks" in shown
    assert "0.250 USD each" in shown


def test_a_list_states_what_is_consumed_and_a_budget(tmp_path):
    write(tmp_path, "name,count,budget,consumes\nshoes,20,,ctr\nbank,,7.5,quality\n", "lines.csv")
    write(tmp_path, 'impressions = 1000\ncontract_list = { file = "lines.csv" }\n', "model.toml")
    shoes, bank = cy.load(tmp_path / "model.toml").contracts
    assert (shoes.share, shoes.consumes, bank.budget, bank.consumes) == (
        0.02,
        "ctr",
        7.5,
        "quality",
    )


@pytest.mark.skipif(not MONTH.exists(), reason="the month is absent")
@expecting("")
def test_the_months_cash_by_hand():
    """Each line pays its rate in its own unit for what the plan gives it."""
    lines = pd.read_csv(MONTH / "line-items.csv").set_index("Line item")
    publisher = cy.load(MONTH / "model.toml").with_shortfall("rate")
    plan = cy.Model(publisher, publisher.log).solve()
    got = dict(zip(plan.names, plan.consumed * publisher.impressions, strict=True))
    owed = dict(zip(plan.names, plan.shares * publisher.impressions, strict=True))
    is_live = lines["Line item type"].isin(["Standard", "Sponsorship"])
    is_live &= lines.Status.isin(["Delivering", "Ready"])
    days_in_term = {"Movie_HPTO": 1, "Store_HPTO_BF": 2, "Energy_Biz_SOV": 28}
    paid = 0.0
    for name, line in lines[is_live].iterrows():
        assert owed[name] > 0 or name == "Glow_Dec"
        rate = float(line["Rate ($)"].strip("$").replace(",", ""))
        kind = line["Cost type"]
        paid += rate * (
            days_in_term[name] if kind == "CPD" else got[name] / (1 if kind == "CPC" else 1000)
        )
    assert (owed["Shoe_CPC"], owed["App_CPC"]) == pytest.approx((6000 - 1800, 4000))
    money = Money.of(plan, plan, publisher, publisher.impressions)
    assert money.contracts == pytest.approx(paid, rel=1e-5)
