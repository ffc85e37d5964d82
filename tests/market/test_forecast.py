"""The forecast on logs as they really come, and over long horizons."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, SUNDAY, traffic
from support import CURVE

import cvxyield as cy
from cvxyield.market.forecast import compact as copies
from cvxyield.market.forecast import placing

LAST_WEEK = pd.DataFrame({"time": pd.date_range("2026-03-02", periods=7 * 576, freq="150s")})


def forecast_of(log, contracts=None, start=MONDAY, end=SUNDAY, **options):
    terms = {"contracts": contracts or [cy.Contract("a", 0.1)], "start": start, "end": end}
    rows = cy.read_scenarios(log, cy.Publisher(**terms), **options)
    return cy.Publisher(**terms, log=rows, exchange=cy.Exchange.single(CURVE))


def by_day(publisher):
    return np.bincount(
        publisher.log.labels("day").codes, publisher.log.weights * publisher.log.impressions
    )


@pytest.mark.parametrize(
    ("time", "count"),
    [
        ("1970-01-01", 1),
        ("1970-01-01", 900),
        ("2026-02-26 09:00", 3),
        ("2026-03-12", 1),
        ("2099-01-01", 2),
    ],
)
def test_stray_rows_are_named_and_left_out(time, count):
    log = pd.concat([LAST_WEEK, pd.DataFrame({"time": [pd.Timestamp(time)] * count})])
    with pytest.warns(UserWarning, match=f"stray rows.* {count} of {time[:10]}"):
        assert by_day(forecast_of(log)) == pytest.approx([576] * 7)


def test_weeks_that_lie_apart_are_averaged_without_the_time_between():
    older = LAST_WEEK.assign(time=LAST_WEEK.time - pd.Timedelta(weeks=52))[::2]
    with pytest.warns(UserWarning, match="no traffic from 2025-03-10 to 2026-03-01"):
        assert by_day(forecast_of(pd.concat([older, LAST_WEEK]))) == pytest.approx([432] * 7)


@pytest.mark.parametrize("days", [2, 7, 10.5])
def test_a_log_of_the_month_so_far_goes_on(days):
    log = pd.DataFrame({"time": pd.date_range("2026-03-01", periods=int(days * 576), freq="150s")})
    month = {"start": "2026-03-01", "end": "2026-03-31"}
    with pytest.warns(UserWarning, match='to 2026-03-31, so the forecast there.*gaps = "keep"'):
        assert by_day(forecast_of(log, **month)) == pytest.approx([576] * 31)
    with warnings.catch_warnings(action="error"):
        assert forecast_of(log, **month, gaps="keep").impressions == len(log)


@pytest.mark.parametrize("start", ["2026-03-02", "2026-03-09"])
def test_a_gap_is_filled_when_asked(start):
    log = LAST_WEEK[~LAST_WEEK.time.between("2026-03-04 03:00", "2026-03-04 09:59")]
    dates = {"start": start, "end": pd.Timestamp(start).date() + dt.timedelta(6)}
    with pytest.warns(UserWarning, match='has a gap.*gaps = "fill"'):
        assert by_day(forecast_of(log, **dates))[2] == pytest.approx(576 - 7 * 24)
    with warnings.catch_warnings(action="error"):
        assert by_day(forecast_of(log, **dates, gaps="fill")) == pytest.approx([576] * 7)


@pytest.mark.parametrize("first", ["2026-03-02", "2026-03-09"])
def test_a_report_by_day_is_spread_over_the_hours(first):
    report = pd.DataFrame(
        {"date": pd.date_range(first, periods=7).date, "weight": 240 * np.arange(1, 8)}
    )
    with pytest.warns(UserWarning, match="days but no hours"):
        publisher = forecast_of(report, [cy.Contract("night", 0.01, targeting="hour=22..5")])
    assert by_day(publisher) == pytest.approx(report.weight.to_numpy())
    assert cy.Model(publisher, publisher.log).solve().supply == pytest.approx([1 / 3])


def test_a_slip_in_the_year_is_refused_or_named():
    with pytest.raises(
        cy.InputError, match="2026-03-09 to 2126-03-15, span 36,531 days, above the limit of 1,100"
    ):
        cy.Publisher([cy.Contract("a", 0.1)], start=MONDAY, end="2126-03-15")
    with pytest.warns(UserWarning, match="span 372 days; check the years"):
        cy.Publisher([cy.Contract("a", 0.1)], start=MONDAY, end="2027-03-15")
    with pytest.warns(UserWarning) as said:
        cy.Publisher([cy.Contract("a", 0.1, end="2062-03-15")], start=MONDAY, end=SUNDAY)
    assert "check the year: 'a' ends on 2062-03-15" in [str(each.message) for each in said]


def long_book(end_of_b="2026-04-21"):
    random = np.random.default_rng(0)
    log = traffic(3000, first="2026-03-02").assign(
        quality=random.lognormal(0, 0.5, 3000), b=random.lognormal(1, 0.5, 3000)
    )
    contracts = [
        cy.Contract("a", count=4000, targeting="device=mobile", shortfall=9.0),
        cy.Contract("b", count=3000, start="2026-03-20 12:00", end=end_of_b, targeting="region!=2"),
    ]
    with warnings.catch_warnings(action="ignore"):
        return forecast_of(log, contracts, end="2026-05-17")


def value_of(publisher):
    return cy.Model(publisher, publisher.log).solve(quiet=True).value


def test_copies_that_are_alike_are_held_once_and_give_the_same_optimum(monkeypatch):
    plain, extended = long_book(), long_book("2026-05-10")
    monkeypatch.setattr(placing, "_MOST_PLAIN_ROWS", 10_000)
    compact = long_book()
    assert len(plain.log) == 30_000 == compact.impressions and len(compact.log) <= 2 * 3000
    assert value_of(compact) == pytest.approx(value_of(plain), rel=2e-6)
    assert by_day(compact) == pytest.approx(by_day(plain), rel=0.3)
    # It holds only the qualities of its own flights, so other flights go back to the log.
    other = cy.Publisher(
        extended.contracts,
        exchange=extended.exchange,
        start=MONDAY,
        end="2026-05-17",
        log=compact.log,
    )
    assert value_of(other) == pytest.approx(value_of(extended), rel=2e-6)


def test_a_forecast_that_is_still_too_large_becomes_a_sample_and_says_so(monkeypatch):
    plain = long_book()
    monkeypatch.setattr(placing, "_MOST_PLAIN_ROWS", 10_000)
    monkeypatch.setattr(copies, "_MOST_QUALITIES", 2000)
    sampled = long_book()
    assert any("a sample of 1 in" in message for message in sampled.warnings)
    assert sampled.impressions == 30_000 and value_of(sampled) == pytest.approx(
        value_of(plain), rel=0.005
    )
