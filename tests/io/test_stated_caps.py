"""Caps as they are written: in Python, in a contract list and in a model file."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import expecting, write

import cvxyield as cy
from cvxyield.market.sales.periods import parse_period

WEEK = {"start": "2026-03-09", "end": "2026-03-15", "impressions": 1000}


@expecting("not as a moving window")
@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("3/day", "3/day"),
        ("3 per day", "3/day"),
        ("3 impressions per 1 day", "3/day"),
        ("3x daily", "3/day"),
        ("3 per user per day", "3/day"),
        ("3 per 24 hours", "3/day"),
        ("5 per lifetime, 1 impression / Hour", "1/hour; 5/flight"),
        ("once a week and 9/wk", "1/week"),
        ("10 per month; 2 per 3 days; 1 every 30 min", "1/30 minutes; 2/3 days; 10/month"),
        ("4 per 14 days per user", "4/2 weeks"),
        ("None", None),
    ],
)
def test_an_ad_servers_spellings(written, read):
    table = pd.DataFrame({"name": ["a"], "share": 0.1, "Frequency cap": written})
    assert cy.read_contracts(table)[0].frequency_cap == read


def test_a_multiple_is_said_not_to_roll():
    with pytest.warns(UserWarning, match="read as 2/3 days, by the clock and not as a moving"):
        cy.Contract("a", 0.1, frequency_cap="2 per 72 hours")


@pytest.mark.parametrize("cap", ["3/session", "3", "0/day", "1.5/day", "1/0 days", "2/3 flights"])
def test_a_cap_that_cannot_be_kept_is_refused_by_name(cap, tmp_path):
    said = f"line 2, column 'frequency cap': the cap '{cap}' cannot be kept"
    with pytest.raises(cy.InputError, match=said):
        cy.read_contracts(write(tmp_path, f"name,share,frequency cap\na,0.1,{cap}\n"))


@given(
    st.sampled_from(["30 minutes", "5 hours", "3 days", "week", "2 weeks", "month", "3 months"]),
    st.integers(0, 4 * 10**9),
)
def test_a_time_lies_in_its_period(text, time):
    period = parse_period(text)
    number = period.number(time)
    assert period.start(number) <= time < period.end(number)
    assert period.numbers(np.array([time], float)) == [number]
    start = pd.Timestamp(period.start(number), unit="s")
    assert "week" not in text or (start.weekday(), start.hour) == (0, 0)
    assert "month" not in text or (start.day, (start.month - 1) % period.multiple) == (1, 0)


def test_a_lists_exclusions_and_daily_caps_become_caps(tmp_path):
    text = (
        "name,count,Competitive exclusion,Daily impression cap\n"
        'ford,10,Cars,"1,500"\ntoyota,10,cars ; luxury,\n'
        "rolex,10,Luxury.,no limit\ntea,10,drinks,0\n"
    )
    with pytest.warns(UserWarning, match="is 0 in line 5, which was read as no cap"):
        contracts = cy.read_contracts(write(tmp_path, text), 1000)
    assert cy.Publisher(contracts, **WEEK).book.caps == (
        cy.Cap("ford", 1500, period="day"),
        cy.Cap(["ford", "toyota"], 1, per="page"),
        cy.Cap(["toyota", "rolex"], 1, per="page"),
    )


@pytest.mark.parametrize("cell", ["-3", "2.5", "10%", "lots"])
def test_a_daily_cap_that_is_no_count_is_refused_at_its_place(cell, tmp_path):
    with pytest.raises(cy.InputError, match="line 2, column 'daily cap'"):
        cy.read_contracts(write(tmp_path, f"name,share,daily cap\na,0.1,{cell}\nb,0.1,7\n"))


def test_caps_come_back_from_a_saved_model_and_a_saved_plan(tmp_path):
    lines = [
        cy.Contract("a", count=9, daily_cap=2, exclusion="cars", frequency_cap="1/month"),
        cy.Contract("b", count=9, exclusion=["cars", "vans"]),
    ]
    publisher = cy.Publisher(lines, caps=[cy.Cap(["a", "b"], 3, "user", "72 hours")], **WEEK)
    cy.save_model(publisher, tmp_path / "model.toml")
    assert "version = 6" in (tmp_path / "model.toml").read_text()
    assert cy.load(tmp_path / "model.toml").book.caps == publisher.book.caps
    times = pd.date_range("2026-03-09", periods=168, freq="h")
    log = pd.DataFrame({"time": times, "user": range(168), "page": range(168)})
    publisher = cy.Publisher(lines, caps=publisher.caps, **WEEK)
    cy.Model(publisher, cy.read_scenarios(log, publisher)).solve().save(tmp_path / "plan.json")
    assert cy.load_plan(tmp_path / "plan.json").layout.book.caps == publisher.book.caps


@pytest.mark.parametrize(
    ("cap", "said"),
    [
        ('contracts = ["a", "bb"]\nat_most = 1', "unknown contract 'bb'"),
        ("contracts = []\nat_most = 1", "caps 1: a cap needs the names"),
        ('contracts = "a"\nat_most = 0', "caps 1: a cap's at_most must be a whole number"),
        ('contracts = "a"', "caps 1: the key 'at_most' is missing"),
        ('contracts = "a"\nat_most = 1\nperiod = "fortnight"', "caps 1: a cap's period must be"),
        ('contracts = "a"\nat_most = 1\nperiod = "day"', "cannot be kept without dates"),
        ('contracts = "a"\nat_most = 1\npre = "user"', "caps 1: unknown key 'pre'"),
    ],
)
def test_a_bad_cap_in_a_model_file_is_named(cap, said, tmp_path):
    lines = 'contracts = [{ name = "a", share = 0.1 }, { name = "b", share = 0.1 }]'
    (tmp_path / "model.toml").write_text(f"{lines}\n[[caps]]\n{cap}\n")
    with pytest.raises(cy.InputError, match=f"model.toml.*{said}"):
        cy.load(tmp_path / "model.toml")


def test_an_undated_model_is_warned_of_a_daily_cap_and_false_is_no_label(tmp_path):
    write(tmp_path, "name,share,daily cap,exclusion\na,0.1,20,FALSE\nb,0.1,,FALSE\n", "lines.csv")
    path = write(tmp_path, 'contract_list = { file = "lines.csv" }', "model.toml")
    with pytest.warns(UserWarning, match="a daily cap needs a model with a `start`"):
        assert cy.load(path).book.caps == ()
