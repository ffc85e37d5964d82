"""Chances of ending short, where each line has a unit to itself and so a closed form."""

import datetime as dt
import json
from dataclasses import replace

import numpy as np
import pytest
from months import PAST, START, USUAL_NOTES, by_unit, month_of, noisy, publisher_of, report, saved
from support import CURVE, expecting

import cvxyield as cy

pytestmark = expecting(*USUAL_NOTES)


def model_of(publisher):
    return cy.Model(publisher, publisher.log)


def supplies(publisher, futures):
    """By future and line."""
    return np.array([[by_unit(publisher, rows)[n] for n in publisher.names] for rows in futures])


def test_a_line_is_short_by_what_its_unit_lacks():
    publisher, _ = month_of(0)
    futures = publisher.futures(30)
    found = cy.risk(model_of(publisher), futures)
    goals = publisher.shares * publisher.impressions
    lacking = (goals - supplies(publisher, futures)).clip(0)
    table = found.to_frame()
    assert table.chance_short.tolist() == (lacking > 0.01 * goals).mean(axis=0).tolist()
    assert table.chance_short[0] == 0 < table.chance_short[2] < table.chance_short[3]
    assert table.short_high.values == pytest.approx(np.percentile(lacking, 90, axis=0), abs=30)
    assert table.cost_high.values == pytest.approx(table.short_high.values * 0.005, abs=0.01)
    cash = 0.005 * (goals - lacking).sum(axis=1)
    assert [found.cash.low, found.cash.high] == pytest.approx(np.percentile(cash, [10, 90]), 1e-4)


def test_chances_are_calibrated_over_generated_months():
    """`risk` equals this closed form, which takes a hundredth of its time."""
    chances, outcomes = [], []
    loads = np.linspace(0.8, 1.1, 31)[:, None]
    for seed in range(200, 240):
        publisher, came = month_of(seed, loads=[1.0] * 6)
        codes, names = publisher.log.labels("unit")
        in_unit = codes[:, None] == [names.index(name) for name in publisher.names]
        supply = publisher.futures(100).weights @ in_unit * publisher.impressions
        needed = 0.99 * loads * publisher.shares * publisher.impressions
        chances.append((supply[:, None] < needed).mean(axis=0))
        outcomes.append(came < needed)
    chances, outcomes = np.array(chances), np.array(outcomes)
    given = (chances >= 0.2) & (chances <= 0.4)
    assert 0.2 <= outcomes[given].mean() <= 0.4
    assert outcomes[chances < 0.05].mean() < 0.05


def two_weeks(load):
    table = report(noisy(1, PAST))
    count = round(load * by_unit(publisher_of(table, days=14))["home"])
    flight = {"start": START, "end": START + dt.timedelta(13), "targeting": "unit=home"}
    contracts = [
        cy.Contract("line", count=count // 2, rate=4, shortfall=0.004, **flight),
        cy.Contract("rival", count=count // 2, rate=9, shortfall=0.009, **flight),
    ]
    return publisher_of(table, contracts)


def chance_with_end(publisher, end):
    line, rival = publisher.contracts
    extended = replace(publisher, contracts=[replace(line, end=end), rival])
    return cy.risk(model_of(extended), extended.futures(20)).contracts[0].chance_short


def test_the_extension_is_the_least_that_makes_a_line_safe():
    publisher = two_weeks(1.3)
    line = cy.risk(model_of(publisher), publisher.futures(20)).contracts[0]
    assert line.is_at_risk and line.competes_with[0].name == "rival"
    assert line.competes_with[0].takes == pytest.approx(0.65, abs=1e-3)
    end = dt.date.fromisoformat(line.extension.end)
    assert end == START + dt.timedelta(13 + line.extension.days)
    assert (
        chance_with_end(publisher, end) <= 0.1 < chance_with_end(publisher, end - dt.timedelta(1))
    )


def test_it_says_when_no_extension_helps():
    publisher = two_weeks(9)
    line = cy.risk(model_of(publisher), publisher.futures(4)).contracts[0]
    assert line.extension is None and "No extension" in line.advice


def test_an_oversold_book_may_lose_its_rates_and_says_so():
    publisher, _ = month_of(0, exchange=cy.Exchange.single(CURVE))
    firm = replace(publisher, contracts=[replace(c, shortfall=None) for c in publisher.contracts])
    with pytest.warns(UserWarning, match="at the cost of its rate"):
        found = cy.risk(model_of(firm), firm.futures(4))
    assert found.cash == cy.risk(model_of(publisher), publisher.futures(4)).cash


def test_a_quote_is_safe_in_nine_futures_of_ten():
    publisher, _ = month_of(2, loads=[0.6])
    found = cy.quote(model_of(publisher), 1000, "unit=home")
    left = (
        supplies(publisher, publisher.futures(100))[:, 0]
        - publisher.shares[0] * publisher.impressions
    )
    assert found.safely_available == pytest.approx(np.sort(left)[10], abs=2)
    assert found.is_calibrated and found.safely_available < found.available


def test_wrong_futures_are_refused():
    publisher, _ = month_of(0)
    with pytest.raises(cy.InputError, match=r"publisher\.futures"):
        cy.risk(model_of(publisher), np.ones((2, 2)))


def test_the_commands(cli, tmp_path):
    publisher, _ = month_of(0)
    path = saved(publisher, tmp_path)
    code, out, _ = cli("forecast", path, "--by", "unit", "--json", "--plot", tmp_path / "fan.svg")
    document = json.loads(out)
    assert code == 0 and {"total", "backtest", "left_out"} <= document.keys()
    assert {each["unit"]: each["mid"] for each in document["segments"]} == pytest.approx(
        by_unit(publisher)
    )
    assert "eight futures in ten" in (tmp_path / "fan.svg").read_text()

    code, out, _ = cli("risk", path, "--futures", 10, "--json")
    document = json.loads(out)
    found = cy.risk(model_of(publisher), publisher.futures(10))
    assert code == 0 and document["cash"]["low"] == pytest.approx(found.cash.low)
    assert [line["chance_short"] for line in document["contracts"]] == [
        line.chance_short for line in found.contracts
    ]
    assert "sport" in cli("risk", path, "--futures", 10)[1]
    code, _, error = cli("forecast", "example")
    assert code == 2 and "needs a model with a `start`" in error
