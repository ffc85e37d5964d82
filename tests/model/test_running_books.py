"""Books that are in mid-flight: what each line owes, in lists, TOML and Python."""

import datetime as dt
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, RANDOM_BOOK, SUNDAY, model_of, optimum, random_book, traffic
from support import CURVE, FIXTURES, ROOT, expecting, write

import cvxyield as cy

pytestmark = expecting(
    *RANDOM_BOOK,
    "prorated to",
    "assumed to be on schedule",
    "left out, and owing nothing",
    "sponsorships owe",
)

WEEK = ROOT.parent / "shared" / "faults" / "ad-manager-week"
LOG = pd.DataFrame(
    {
        "time": pd.date_range("2026-03-02", periods=168, freq="h").repeat(4),
        "Ad unit": ["news", "news » sport", "news>sport>golf", "newsletter"] * 168,
        "weight": [100, 200, 300, 400] * 168,
    }
)


def owed(publisher):
    return dict(
        zip(
            publisher.names,
            (publisher.shares * publisher.impressions).round().tolist(),
            strict=True,
        )
    )


def from_list(tmp_path, text):
    write(tmp_path, text, "list.csv")
    LOG.to_csv(tmp_path / "log.csv", index=False)
    model = (
        'start = 2026-03-09\nend = 2026-03-15\ncontract_list = { file = "list.csv" }\n'
        'log = { file = "log.csv" }'
    )
    return cy.load(write(tmp_path, model, "model.toml"))


@pytest.mark.parametrize(
    ("terms", "owes", "note"),
    [
        ({"start": "2026-01-01", "end": "2026-03-31"}, 700, "assumed to be on schedule"),
        ({"start": "2026-01-01", "end": "2026-03-31", "delivered": 6700}, 700, r"7 of its 23 days"),
        ({"start": "2026-03-12", "end": "2026-03-21"}, 3600, r"4 of its 10 days"),
        ({"start": "2026-03-02"}, 4500, "assumed"),
        ({"start": "2026-03-02", "delivered": 0}, 9000, None),
        ({"delivered": 8000}, 1000, None),
        ({"delivered": 9012}, 0, None),
        ({"end": "2026-03-08"}, 0, r"\(over\)"),
        ({"start": "2026-03-16", "targeting": "no such column=1"}, 0, r"\(not begun\)"),
        ({"status": "Paused"}, 0, r"\(paused\)"),
        ({"type": "PRICE_PRIORITY"}, 0, r"\(not guaranteed\)"),
        ({"unit": "Clicks"}, 0, r"\(goal in clicks\)"),
        (
            {
                "type": "sponsorship",
                "count": 50,
                "targeting": "ad unit under news",
                "end": "2026-04-30",
            },
            50_400,
            "50%",
        ),
    ],
)
def test_what_a_line_owes_in_python_toml_and_a_list(terms, owes, note, tmp_path):
    terms = {"count": 9000} | terms
    bare = cy.Publisher(
        [cy.Contract("a", **terms), cy.Contract("b", count=10)], start=MONDAY, end=SUNDAY
    )
    in_python = cy.Model(bare, cy.read_scenarios(LOG, bare)).publisher
    listed = from_list(
        tmp_path,
        pd.DataFrame([{"name": "a"} | terms, {"name": "b", "count": 10}]).to_csv(index=False),
    )
    cy.save_model(listed, tmp_path / "saved.toml")
    saved = cy.load(tmp_path / "saved.toml")
    for publisher in in_python, listed, replace(saved, log=listed.log):
        assert owed(publisher) == {"a": owes, "b": 10}
        assert (
            pd.Series(publisher.warnings, dtype=str).str.contains(note).any()
            if note
            else not publisher.warnings
        )
    assert (tmp_path / "saved.toml").read_text().startswith("version = 3")
    plan = cy.Model(listed, listed.log).solve()
    plan.save(tmp_path / "plan.json")
    loaded = cy.load_plan(tmp_path / "plan.json")
    assert (
        loaded.policy().booked == plan.policy().booked == {"a": owes, "b": 10}
        and loaded.layout == plan.layout
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_running_book_is_the_textbook_model_of_what_it_owes(seed):
    book, random = random_book(seed), np.random.default_rng(seed)
    contracts = []
    for contract in book.publisher.contracts:
        # Each flight that touches an end of the week goes on beyond it, with a goal to match.
        before, after = (
            int(random.integers(1, 30)) * (a == b)
            for a, b in ((contract.start, MONDAY), (contract.end, SUNDAY))
        )
        had, last = int(random.integers(500)), contract.end + dt.timedelta(after)
        days_between = pd.bdate_range if "mon..fri" in str(contract.targeting) else pd.date_range
        days, whole = (len(days_between(contract.start, end)) for end in (contract.end, last))
        if not days:
            after, days, whole = 0, 1, 1
        goal = had + contract.share * 250 * whole / days
        dates = {
            "start": contract.start - dt.timedelta(before),
            "end": contract.end + dt.timedelta(after),
        }
        contracts.append(replace(contract, share=goal / 250, delivered=had, **dates))
    contracts.append(cy.Contract("over", 3.0, end="2026-03-01", shortfall=5.0))
    publisher, truth = replace(book.publisher, contracts=contracts), optimum(book)
    model = cy.Model(publisher, cy.read_scenarios(book.log, publisher))
    if truth is None:
        with pytest.raises(cy.InfeasibleError):
            model.solve()
    else:
        assert model.solve().value == pytest.approx(truth, rel=2e-6)
        assert (
            cy.simulate(model, impressions=250).booked[:-1].tolist()
            == cy.simulate(model_of(book)).booked.tolist()
        )


def test_lines_that_owe_nothing_never_stop_the_book(tmp_path):
    rows = [
        "a,Standard,Delivering,1000,200,,CPM,2026-03-09",
        "b,Price priority,Delivering,Unlimited,n/a,hb_pb is 1.50,CPM,whenever",
        "c,House,Delivering,100%,5,,CPM,3/1/26",
        "d,Standard,CANCELED,tbd,,,CPM,3/20/26",
        "e,Sponsorship,Ready,25%,0,Ad unit=newsletter,CPC,",
        "f,Standard,Ready,2000,,,CPC,",
    ]
    publisher = from_list(
        tmp_path, "\n".join(["name,type,status,goal,delivered,targeting,cost type,start", *rows])
    )
    assert owed(publisher) == {"a": 800, "b": 0, "c": 0, "d": 0, "e": 16_800, "f": 0}
    cy.constraints.quality_floor(model := cy.Model(publisher, publisher.log), 0.0, ["a", "d"])
    assert list(model.solve().shadow_prices) == ["quality floor a"]


@expecting("were dropped to keep within")
def test_thousands_of_lines_that_owe_nothing_are_dropped(tmp_path):
    rows = [f"prebid {at},Price priority," for at in range(5000)]
    assert from_list(tmp_path, "\n".join(["name,type,goal", "a,Standard,5", *rows])).names == ("a",)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("name,count,delivered\na,5,-1", "line 2, column 'delivered'"),
        ("name,count,delivered\na,5,40%", "line 2, column 'delivered'"),
        ("name,count,type\na,150%,sponsorship", "above 100%"),
    ],
)
def test_a_bad_cell_is_named(text, error, tmp_path):
    with pytest.raises(cy.InputError, match=error):
        from_list(tmp_path, text)


@expecting("has values below")
@pytest.mark.parametrize(
    ("rule", "fits"),
    [
        ("ad unit under news", 600),
        ("Ad unit UNDER News > Sport", 500),
        ('ad unit under "news/sport/golf"|newsletter', 700),
        ("ad unit not under news » sport", 500),
        ("ad unit=news", 100),
    ],
)
def test_under_reaches_all_below_and_equals_stays_exact(rule, fits, tmp_path):
    publisher = from_list(
        tmp_path, pd.DataFrame({"name": ["a"], "count": 10, "targeting": rule}).to_csv(index=False)
    )
    plan = cy.Model(publisher, publisher.log).solve()
    assert plan.supply == pytest.approx([fits / 1000])
    assert any("write `under`" in message for message in publisher.warnings) == ("=" in rule)
    served = [
        plan.policy().decide({}, {"ad unit": unit}, time="2026-03-15 23:30").contract
        for unit in LOG["Ad unit"][:4]
    ]
    assert LOG.weight[:4] @ (np.array(served) == "a") == fits


def test_a_quote_beyond_the_dates_prices_what_it_owes_within_them():
    contracts = [cy.Contract("a", count=3000, start="2026-03-02", end="2026-03-22", delivered=1000)]
    bare = cy.Publisher(contracts, exchange=cy.Exchange.single(CURVE), start=MONDAY, end=SUNDAY)
    model = cy.Model(bare, cy.read_scenarios(traffic(4000), bare))
    within, beyond = (
        cy.quote(model, 500, start="2026-03-13"),
        cy.quote(model, 1000, start="2026-03-13", end="2026-03-18"),
    )
    assert (beyond.count, beyond.owes, within.owes) == (
        1000,
        500,
        500,
    ) and within.available == within.matched
    assert (beyond.cost, beyond.break_even_cpm) == pytest.approx(
        (within.cost, within.break_even_cpm)
    )
    assert cy.quote(model, 10).available == 3000


@pytest.mark.skipif(not WEEK.exists(), reason="needs the ad server's week")
def test_an_ad_servers_week_goes_to_a_report_and_a_quote_as_it_is(cli, tmp_path):
    code, out, errors = cli("solve", WEEK / "model.toml", "--json")
    owes = {
        each["name"].split("_")[0]: each["owes"]
        for each in json.loads(out)["contracts"]
        if each["owes"]
    }
    assert code == 0 and owes == {
        "Acme": 700_000,
        "Bolt": 355_000,
        "Cafe": 300_000,
        "Dyna": 350_000,
        "Echo": 433_784,
    }
    assert "'Hop_Clicks' (goal in clicks)" in errors
    assert (
        cli(
            "report",
            WEEK / "model.toml",
            "--out",
            tmp_path / "page.html",
            "--runs",
            1,
            "--policies",
            "static",
        )[0]
        == 0
    )
    assert "prorated to the model" in (tmp_path / "page.html").read_text()
    code, out, _ = cli(
        "quote", WEEK / "model.toml", "--count", 1000, "--targeting", "ad unit=home", "--json"
    )
    assert code == 0 and json.loads(out)["available"] == pytest.approx(
        json.loads(out)["matched"] - 433_784, abs=1
    )


def test_the_frozen_running_book_opens():
    publisher, plan = cy.load(FIXTURES / "model-v3.toml"), cy.load_plan(FIXTURES / "plan-v4.json")
    assert owed(publisher) == {"cars": 140, "travel": 100, "paused": 0} == plan.policy().booked
    assert plan.standings == publisher.standings and plan.layout.book.terms == publisher.book.terms
    assert (
        plan.policy().decide({}, {"unit": "news/cars", "user": 1}, time="2026-03-15 23:30").contract
        == "cars"
    )
