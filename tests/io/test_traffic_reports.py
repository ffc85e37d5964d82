"""A report's rows as the supply that they are."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, SUNDAY
from support import CURVE

import cvxyield as cy

MONTHS = pd.date_range("2025-09-01", periods=6, freq="MS")
WEEKS = pd.date_range("2026-02-02", periods=4, freq="7D")
DAYS = pd.date_range("2026-02-23", periods=14)


def publisher(**terms):
    contract = cy.Contract("cars", count=500, shortfall=10)
    return cy.Publisher([contract], start=MONDAY, end=SUNDAY, **terms)


def forecast(tmp_path, report, **options):
    """The impressions of a week, and the warnings."""
    pd.DataFrame(report).to_csv(tmp_path / "report.csv", index=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = cy.read_scenarios(tmp_path / "report.csv", publisher(), **options)
        impressions = publisher(log=log).impressions
    return impressions, " | ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("header", "dates", "days", "is_guessed"),
    [
        ("date", MONTHS, MONTHS.days_in_month, True),
        ("date", MONTHS + pd.offsets.MonthEnd(), MONTHS.days_in_month, True),
        ("Month and year", MONTHS.strftime("%B %Y"), MONTHS.days_in_month, False),
        ("date", MONTHS.strftime("%Y-%m"), MONTHS.days_in_month, False),
        ("Month", MONTHS.strftime("%Y%m"), MONTHS.days_in_month, False),
        ("Month", MONTHS[-1:], 28, False),
        ("date", WEEKS, 7, True),
        ("Week", WEEKS.strftime("%G-W%V"), 7, False),
        ("Week ending", WEEKS + pd.Timedelta(days=6), 7, False),
        ("Week", ["2/9/26 - 2/15/26", "2/16/26 - 2/22/26"], 7, False),
    ],
)
def test_a_row_of_a_week_or_a_month_is_spread_over_it(tmp_path, header, dates, days, is_guessed):
    got, said = forecast(tmp_path, {header: dates, "impressions": 100_000 * days})
    assert got == pytest.approx(700_000, abs=1)
    assert ("apart" in said) == is_guessed


def test_dates_a_week_apart_can_be_said_to_be_days(tmp_path):
    report = {"date": WEEKS, "impressions": 1000}
    assert forecast(tmp_path, report, period="day", gaps="fill")[0] == 7000


@pytest.mark.parametrize(
    ("dates", "counts", "named"),
    [
        (DAYS, [100_000] * 13 + [15_000], "last day, 2026-03-08"),
        (DAYS, [40_000] + [100_000] * 13, "first day, 2026-02-23"),
        (DAYS[:7], [100_000] * 6 + [15_000], "last day, 2026-03-01"),
        (WEEKS, [700_000] * 3 + [200_000], "week from 2026-02-23"),
    ],
)
def test_an_unfinished_first_or_last_period_is_left_out(tmp_path, dates, counts, named):
    report = {"date": dates, "impressions": counts}
    got, said = forecast(tmp_path, report)
    assert got == pytest.approx(700_000, abs=1) and named in said
    assert forecast(tmp_path, report, gaps="keep")[0] < 690_000


def test_a_quiet_weekend_is_not_unfinished(tmp_path):
    for weeks in 1, 2:
        report = {"date": DAYS[: 7 * weeks], "impressions": ([100_000] * 5 + [50_000] * 2) * weeks}
        got, said = forecast(tmp_path, report)
        assert got == 600_000 and "unfinished" not in said


def test_hours_that_are_yet_to_come_are_no_traffic_of_0(tmp_path):
    hours = pd.date_range(DAYS[0], periods=14 * 24, freq="h")
    counts = np.where(np.arange(len(hours)) < len(hours) - 22, 1000, 0)
    assert forecast(tmp_path, {"time": hours, "impressions": counts})[0] == 168_000


@pytest.mark.parametrize(
    ("header", "right"), [("Total impressions", 7000), ("Total ad requests", 4200)]
)
def test_unfilled_impressions_are_supply_once(tmp_path, header, right):
    report = {"Date": DAYS, header: 600, "Unfilled impressions": 400}
    assert forecast(tmp_path, report)[0] == right


@pytest.mark.parametrize(
    ("header", "cell"),
    [("TimeUsec2", 1773150661295000), ("time", 20260310135101295), ("time", "20260310135101295")],
)
def test_stamps_of_exchanges_are_times(header, cell):
    log = cy.read_scenarios(pd.DataFrame({header: [cell]}), publisher(timezone="UTC"))
    assert log.times[0] == pytest.approx(1773150661.295, abs=0.01)


def hourly(first):
    hours = pd.date_range(first, periods=168, freq="h")
    return pd.DataFrame({"time": hours, "impressions": 10, "Total revenue": 0.02})


def test_an_exported_forecast_has_one_count(tmp_path):
    seller = publisher()
    model = cy.Model(seller, cy.read_scenarios(hourly(DAYS[0]), seller))
    cy.export(model, tmp_path / "forecast.parquet")
    written = pd.read_parquet(tmp_path / "forecast.parquet")
    assert "impressions" not in written and written.weight.sum() == pytest.approx(1680)


def test_a_quote_without_an_exchange_names_the_revenue_that_it_ignores():
    seller = publisher()
    with pytest.warns(UserWarning, match="no exchange.*'Total revenue'"):
        cy.quote(cy.Model(seller, cy.read_scenarios(hourly(DAYS[0]), seller)), 10)


def test_a_replay_of_a_report_uses_its_counts():
    seller = publisher(exchange=cy.Exchange.single(CURVE))
    model = cy.Model(seller, cy.read_scenarios(hourly(DAYS[0]), seller))
    came = cy.read_scenarios(hourly(MONDAY), seller)
    run = cy.replay(model, came, cy.BidLog(np.zeros(168), np.zeros(168)))
    assert run.impressions == 1680 and run.delivered.tolist() == [[500]]
