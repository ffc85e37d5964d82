"""What a line owes is what its ad server means."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, SUNDAY, traffic
from support import CURVE, expecting, write

import cvxyield as cy
from cvxyield.market.sales.sponsors import LOT

WEEK = {"start": MONDAY, "end": SUNDAY}
SPONSORED = "sponsorships owe"
pytestmark = expecting(SPONSORED)


def load(folder, lines, top=""):
    """Over 1,680 impressions in the week from 9 March. It returns the warnings too."""
    times = pd.date_range("2026-03-02", periods=1680, freq="6min")
    pd.DataFrame({"time": times}).to_csv(folder / "log.csv", index=False)
    write(folder, lines, "lines.csv")
    model = f'start = 2026-03-09\nend = 2026-03-15\n{top}\nlog = {{ file = "log.csv" }}\n'
    if "contract_list" not in top:
        model += 'contract_list = { file = "lines.csv" }\n'
    with warnings.catch_warnings(action="ignore"):
        publisher = cy.load(write(folder, model, "model.toml"))
    return publisher, " | ".join(publisher.warnings)


def owed(publisher):
    return (publisher.shares * publisher.impressions).round().tolist()


@pytest.mark.parametrize(
    ("lines", "right", "said"),
    [
        (
            "Campaign,Booked,Campaign start date,Campaign end date\na,140,2026-03-09,2026-03-22",
            [70],
            "prorated",
        ),
        (
            "name,status,count,delivered,start,end\n"
            "a,DELIVERY_EXTENDED,2000,1400,2026-03-01,2026-03-08\n"
            "b,Delivery extended,2000,1400,2026-02-01,2026-02-20\n"
            "c,Delivering,2000,1400,2026-03-01,2026-03-08",
            [600, 0, 0],
            "extended past",
        ),
        (
            "Line item,Line item type,Line item primary goal units (absolute),"
            "Line item primary goal units (percentage),Line item contracted quantity\n"
            "a,Standard,500,-,0\nb,Standard,330,0,300\nc,Sponsorship,-,25,0",
            [500, 330, 420],
            SPONSORED,
        ),
        (
            "name,type,Cost type,Goal quantity,Sponsorship goal (%)\na,Sponsorship,CPD,7,100",
            [1680],
            SPONSORED,
        ),
        ("name,Share of voice\na,12.5%", [210], SPONSORED),
        (
            "name,status,Reservation status,count\na,Inactive,Reserved,100\n"
            "b,Inactive,Unreserved,100\nc,NEEDS_CREATIVES,,100\nd,Paused,Reserved,100",
            [100, 0, 100, 0],
            "'b' (inactive)",
        ),
        (
            "name,Cost type,count\na,CPM,9\nb,vCPM,9\nc,Viewable CPM,9\nd,CPM_IN_TARGET,9\n"
            "e,Cost per click,9\nf,Flat fee,9",
            [9, 0, 0, 0, 0, 9],
            "'b' and 'c' (goal in viewable impressions)",
        ),
        ("name,Cost type,count\na,CPX,9", [9], "cost type 'CPX' (line 'a') is not known"),
        ("name,Goal type,UnitsBought\na,LIFETIME,9\nb,None,-1", [9, 0], "'b' (not guaranteed)"),
    ],
)
def test_a_list_owes_what_its_ad_server_means(tmp_path, lines, right, said):
    publisher, warned = load(tmp_path, lines + "\n")
    assert owed(publisher) == right
    assert said in warned and "not used" not in warned


@pytest.mark.parametrize(
    ("zone", "cell", "hour"),
    [
        ("America/Chicago", "2026-03-10,2:30 PM", 14.5),
        ("America/New_York", "2026-03-10,10:00 CST", 12),
        ("Asia/Tokyo", "2026-03-10,10:00 CST", 11),
        ("Europe/London", "2026-03-10,10:00 BST", 9),
        ("UTC", "2026-03-10,10:00 JST", 1),
        ("UTC", "2026-03-10,12:00 AEDT", 1),
    ],
)
def test_a_date_is_read_with_the_time_and_the_zone_beside_it(tmp_path, zone, cell, hour):
    lines = f"name,count,Start date,Start time\na,9,{cell}\n"
    publisher, _ = load(tmp_path, lines, f'timezone = "{zone}"')
    assert publisher.book.terms[0].start - publisher.horizon.start == (24 + hour) * 3600


def test_ended_lines_do_not_count_against_the_limit(tmp_path):
    ended = "".join(f"old {at},10,2026-01-31\n" for at in range(2450))
    publisher, warned = load(tmp_path, f"name,count,end\n{ended}live,10,2026-03-15\n")
    assert publisher.names == ("live",) and "2,450 lines owe nothing" in warned


@pytest.mark.parametrize(
    "lines",
    [
        "name,count,rate,Currency\na,9,10,EUR\n",
        "name,count,Rate (EUR)\na,9,10\n",
        "name,count,rate\na,9,€10\n",
    ],
)
def test_a_rate_in_another_currency_is_converted_or_refused(tmp_path, lines):
    with pytest.raises(cy.InputError, match=r"model's money is in USD.*currency_rates"):
        load(tmp_path, lines, 'currency = "USD"')
    assert load(tmp_path, lines, 'currency = "EUR"')[0].contracts[0].rate == 10
    stated = 'contract_list = { file = "lines.csv", currency_rates = { EUR = 1.5 } }'
    assert load(tmp_path, lines, f'currency = "USD"\n{stated}')[0].contracts[0].rate == 15


@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        ("weekday=mon..fri", lambda hours: hours.day_of_week < 5),
        ("hour=22..5", lambda hours: (hours.hour >= 22) | (hours.hour <= 5)),
        (
            "weekday=sat or hour=12; device=mobile",
            lambda hours: (hours.day_of_week == 5) | (hours.hour == 12),
        ),
        ("weekday=sat or device=mobile", lambda hours: hours.hour >= 0),
    ],
)
@pytest.mark.parametrize("seed", range(4))
def test_what_is_owed_follows_the_hours_that_the_rule_allows(rule, holds, seed):
    steps = np.random.default_rng(seed).integers(30, 200, 4).cumsum()
    first, start, end, last = (pd.Timestamp(MONDAY) + pd.Timedelta(hours=step) for step in steps)
    contract = cy.Contract("a", count=10_000, start=first, end=last, targeting=rule)
    with warnings.catch_warnings(action="ignore"):
        publisher = cy.Publisher([contract], start=start, end=end, impressions=10**6)

    def hours(since, until):
        return holds(pd.date_range(since, until, freq="h", inclusive="left")).sum()

    right = 10_000 * hours(start, end) / hours(first, last)
    assert owed(publisher) == pytest.approx([right], abs=1)


def report():
    """168,000 desktop and 336,000 mobile impressions."""
    hours = pd.date_range(MONDAY, periods=168, freq="h").repeat(2)
    return pd.DataFrame(
        {"time": hours, "device": ["desktop", "mobile"] * 168, "weight": [1000, 2000] * 168}
    )


def model_of(contracts, log, **terms):
    publisher = cy.Publisher(contracts, exchange=cy.Exchange.single(CURVE), **WEEK, **terms)
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def sponsor(name, percent, **terms):
    return cy.Contract(name, count=percent, type="sponsorship", **{"shortfall": 20} | terms)


def bank(count):
    """Its shortfall is the dearer, which gives it no place before a sponsorship."""
    return cy.Contract("bank", count=count, targeting="device=desktop", shortfall=50)


def delivered(model):
    return (model.solve(quiet=True).totals.delivery * model.publisher.impressions).tolist()


def test_a_sponsorship_takes_its_part_of_every_request_first():
    model = model_of([sponsor("energy", 50), bank(110_000)], report())
    assert delivered(model) == pytest.approx([252_000, 84_000], rel=1e-6)
    assert cy.quote(model, 1000, "device=mobile").available == pytest.approx(168_000, abs=1)


def test_sponsorships_that_sum_to_over_all_share_in_proportion():
    lines = [sponsor("a", 90, targeting="device=desktop"), sponsor("b", 30), bank(1000)]
    model = model_of(lines, report())
    assert owed(model.publisher) == [151_200, 151_200, 1000]
    assert delivered(model) == pytest.approx([126_000, 42_000 + 100_800, 0], abs=1)


def test_rows_that_were_cut_for_one_percentage_serve_another():
    model = model_of([sponsor("energy", 50), bank(150_000)], report())
    smaller = replace(model.publisher, contracts=[sponsor("energy", 20), bank(150_000)])
    other = cy.Model(smaller, model.scenarios)
    assert delivered(other) == pytest.approx([100_800, 134_400], rel=1e-6)


def test_a_quote_with_a_cap_counts_a_row_that_was_cut_once():
    log = traffic(400).assign(reader=np.arange(400) // 2)
    model = model_of([sponsor("energy", 25)], log)
    offer = cy.quote(model, 10, frequency_cap="1/flight")
    assert (offer.matched, offer.available) == (400, pytest.approx(200, abs=1))


def test_a_capped_sponsorship_leaves_to_others_what_it_cannot_take():
    log = traffic(400).assign(reader=np.arange(400) // 4)
    others = cy.Contract("others", count=400, shortfall=10)
    model = model_of([sponsor("energy", 100, frequency_cap="1/flight"), others], log)
    assert delivered(model) == pytest.approx([100, 300], abs=0.01)


@pytest.mark.parametrize("name", ["static", "replan"])
def test_a_policy_gives_a_sponsorship_its_part_of_each_segment(name, short_timetable, tmp_path):
    log = traffic(3000)
    model = model_of([sponsor("energy", 40), bank(900)], log)
    plan = model.solve(quiet=True)
    plan.save(tmp_path / "plan.json")
    stored = cy.load_plan(tmp_path / "plan.json")
    assert stored.layout.book == plan.layout.book

    single, streaming = (cy.make_policy(name, model, plan=stored) for _ in range(2))
    receivers = []
    with warnings.catch_warnings(action="ignore"):
        for time, device in zip(log.time, log.device, strict=True):
            decision = single.decide({}, {"device": device}, time=time)
            single.record(decision, sold=False)
            receivers.append(decision.contract)
        rows = cy.read_scenarios(log, model.publisher)
        assert LOT not in rows.columns
        streamed = streaming.run(rows, np.zeros(len(log))).contracts
    parts = (pd.Series(receivers) == "energy").groupby(log.device).mean()
    assert parts.tolist() == pytest.approx([0.4] * 3, abs=0.04)
    assert (streamed == 0).tolist() == [receiver == "energy" for receiver in receivers]


def test_hindsight_owes_a_firm_sponsorship_only_what_came():
    model = model_of([sponsor("energy", 40, shortfall=None), bank(300)], traffic(3000))
    found = cy.compare_policies(model, policies=["static"], runs=6)
    assert found.runs_without_hindsight == 0


def test_a_quote_outside_the_dates_says_so():
    model = model_of([bank(10)], report())
    with pytest.raises(cy.InputError, match="extend the model's `end`"):
        cy.quote(model, 1000, start="2026-04-01", end="2026-04-30")
