"""Times, rules and the forecast."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, SUNDAY, traffic
from support import FIXTURES, expecting, write

import cvxyield as cy
from cvxyield.market.times import as_datetime, moment

NOON = dt.datetime(2026, 3, 14, 13, 30)


def dated(*contracts, **terms):
    return cy.Publisher(
        contracts or [cy.Contract("a", 0.1)], **{"start": MONDAY, "end": SUNDAY} | terms
    )


def forecast_of(log, **terms):
    return dated(log=cy.read_scenarios(log, dated(**terms)), **terms)


def by_day(publisher):
    return np.bincount(
        publisher.log.labels("day").codes, publisher.log.weights * publisher.log.impressions
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        *(
            "2026-03-14 13:30",
            "2026-03-14T13:30:00.000",
            "2026/03/14 13:30",
            "2026-03-14-13:30:00",
            "20260314 13:30",
        ),
        *(
            "14.03.2026 13:30",
            "14/3/26 13:30",
            "3/14/2026 1:30 PM",
            "14 Mar 2026 13:30",
            "March 14th 2026 at 1:30pm",
        ),
        *(
            "14. März 2026 13:30",
            "samedi 14 mars 2026 13:30",
            "Sat 14 Mar 2026 12:30:00 GMT",
            "2026年3月14日 13:30",
        ),
        *(
            "2026-03-14T12:30:00Z",
            "2026-03-14 07:30-05:00",
            "14/Mar/2026:13:30:00 +0100",
            "2026-03-14 13:30 CET",
        ),
        *("46095.5625", "1773491400", "1773491400000", "1773491400000000", "1.7734914e18"),
    ],
)
def test_times_as_people_save_them(tmp_path, text):
    log = cy.read_scenarios(write(tmp_path, f"time,a\n{text},1\n"), dated(timezone="Europe/Paris"))
    assert as_datetime(log.times[0]) == as_datetime(moment(text, "Europe/Paris")) == NOON


def test_typed_times_and_times_in_two_columns(tmp_path):
    publisher, aware = dated(timezone="Europe/Paris"), pd.Timestamp("2026-03-14 12:30", tz="UTC")
    frames = [
        {"Timestamp": [time]}
        for time in (NOON, aware, aware.tz_convert("Asia/Tokyo"), 1773491400, 46095.5625)
    ]
    frames += [
        {"Date": [NOON.date()], "Time": [clock]} for clock in ("13:30", "1:30 pm", NOON.time())
    ]
    for frame in map(pd.DataFrame, frames):
        assert as_datetime(cy.read_scenarios(frame, publisher).times[0]) == NOON
    pd.DataFrame({"Date": [pd.Timestamp(NOON.date())], "Hour": [13]}).to_excel(
        tmp_path / "report.xlsx", index=False
    )
    assert as_datetime(
        cy.read_scenarios(tmp_path / "report.xlsx", publisher).times[0]
    ) == NOON.replace(minute=0)
    for value in NOON, aware, np.datetime64(NOON), np.datetime64(NOON, "ns"):
        assert as_datetime(moment(value, "Europe/Paris")) == NOON


def test_an_ambiguous_day_and_month_is_an_error(tmp_path):
    def days(text, **options):
        return [
            as_datetime(t).day
            for t in cy.read_scenarios(write(tmp_path, f"time,a\n{text}"), dated(), **options).times
        ]

    with pytest.raises(
        cy.InputError,
        match=r"line 3, column 'time': '09/03/2026' may have the day or the month first",
    ):
        days("03/03/2026,1\n09/03/2026,1\n")
    assert days("09/03/2026,1\n", dates="month-first") == [3] and days(
        "09/03/2026,1\n13/03/2026,1\n"
    ) == [9, 13]
    for bad in (
        "13/03/2026,1\n03/14/2026,1\n",
        "2026-02-30,1\n",
        "soon,1\n",
        "2026-03-09 25:00,1\n",
        "17,1\n",
        ",1\n",
    ):
        with pytest.raises(cy.InputError, match=r"line [23], column 'time'"):
            days(bad)


def test_times_with_an_offset_need_a_zone_or_a_warning():
    with pytest.warns(UserWarning, match="put on UTC's clock"):
        assert as_datetime(moment("2026-03-14T13:30+01:00", None)).hour == 12
    with pytest.raises(cy.InputError, match="did you mean 'Europe/Paris'"):
        dated(timezone="Europe/Pari")


def test_an_end_includes_its_day_unless_it_has_a_time(tmp_path):
    text = (
        "name,share,Start date,End date\na,0.1,09/03/2026,13/03/2026\n"
        "b,0.1,10/03/2026 06:00,11/03/2026 23:59\n"
    )
    contracts = cy.read_contracts(
        write(tmp_path, text + "c,0.1,,12/03/2026 12:00\nd,0.1,12/03/2026,Unlimited\n")
    )
    flights = [
        [as_datetime(side).strftime("%d %H") for side in (t.start, t.end)]
        for t in dated(*contracts).book.terms
    ]
    assert flights == [
        ["09 00", "14 00"],
        ["10 06", "12 00"],
        ["09 00", "12 12"],
        ["12 00", "16 00"],
    ]
    frame = pd.DataFrame({"name": ["a"], "share": 0.1, "end": pd.Timestamp("2026-03-13")})
    frame.to_excel(tmp_path / "list.xlsx", index=False)
    assert (
        cy.read_contracts(frame)[0].end
        == cy.read_contracts(tmp_path / "list.xlsx")[0].end
        == dt.date(2026, 3, 13)
    )
    with pytest.raises(
        cy.InputError, match="contract 'a': the end, 2026-03-09, is not after the start"
    ):
        dated(cy.Contract("a", 0.1, start="2026-03-11", end="2026-03-09"))
    with pytest.warns(UserWarning, match="prorated to the model's dates: 'a' .7 of its 23 days"):
        dated(cy.Contract("a", 0.1, end="2026-03-31"))


@expecting("'rate' is not a number")
def test_a_list_with_dates_that_cannot_be_read_still_serves_an_undated_model(tmp_path):
    write(
        tmp_path,
        "name,share,start,targeting,rate\na,0.1,01/02/2026,US and mobile,on request\n",
        "list.csv",
    )
    with pytest.warns(UserWarning, match="That column is not used") as said:
        publisher = cy.load(write(tmp_path, 'contract_list = { file = "list.csv" }', "model.toml"))
    assert publisher.contracts == (cy.Contract("a", 0.1),) and len(said) == 3
    with pytest.raises(cy.InputError, match="may have the day or the month first"):
        cy.load(
            write(
                tmp_path,
                'start = 2026-02-01\nend = 2026-02-07\ncontract_list = { file = "list.csv" }',
                "model.toml",
            )
        )


LOG = traffic(2000).assign(
    band=["18-24", "25-34", None, "a;b"] * 500, user=2**53 + np.arange(2000) % 2
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        ("device=Mobile", LOG.device == "mobile"),
        (" Device != mobile | tablet ;", LOG.device == "desktop"),
        ("region=1|3; region!=3", LOG.region == 1),
        ("region=01..2|3.0", LOG.region >= 1),
        ("age=20-30.5", LOG.age.between(20, 30.5)),
        ("age>30; age<=40", (LOG.age > 30) & (LOG.age <= 40)),
        ("age=60..", LOG.age >= 60),
        ("hour=22..5", ~LOG.time.dt.hour.between(6, 21)),
        ("weekday=Sat|sunday", LOG.time.dt.day_of_week >= 5),
        ("weekday=fri-mon", ~LOG.time.dt.day_of_week.between(1, 3)),
        ("day=2026-03-10", LOG.time.dt.day == 10),
        ("band=18-24", LOG.band == "18-24"),
        ('band!="a;b"', np.arange(2000) % 4 != 3),
        (
            "device under MOBILE|tablet; region not under 2",
            (LOG.device != "desktop") & (LOG.region != 2),
        ),
        ("user=9007199254740993", np.arange(2000) % 2 == 1),
    ],
)
def test_rules(rule, holds):
    publisher = dated(cy.Contract("a", 0.001, targeting=rule))
    model = cy.Model(publisher, cy.read_scenarios(LOG, publisher))
    np.testing.assert_array_equal(model.scenarios.to_array()[:, 0] == 0, holds)


@pytest.mark.parametrize(
    "rule",
    [
        "mobile",
        "device=",
        "a=1 b=2",
        "__import__('os').system('ls')",
        "age>old",
        "age=9..3",
        'a="b',
        "=3",
    ],
)
def test_a_rule_that_is_not_one_is_refused(rule):
    with pytest.raises(cy.InputError, match="the targeting of contract 'a'"):
        cy.Contract("a", 0.1, targeting=rule)


def test_a_misspelt_column_is_an_error_and_an_absent_value_a_warning():
    with pytest.raises(
        cy.InputError, match="contract 'a': unknown column 'devise'; did you mean 'device'"
    ):
        cy.read_scenarios(LOG, dated(cy.Contract("a", 0.1, targeting="devise=mobile")))
    with pytest.warns(UserWarning, match=r"never has device 'mobil' \(contract 'a'\)"):
        cy.read_scenarios(LOG, dated(cy.Contract("a", 0.1, targeting="device=mobil|tablet")))


def hourly(first, days, zone=None):
    """A report whose count is 100 times the day's number, counted from 1."""
    times = pd.date_range(
        first, pd.Timestamp(first) + pd.Timedelta(days=days), freq="h", inclusive="left", tz=zone
    )
    return pd.DataFrame({"time": times, "weight": 100 * (1 + np.arange(len(times)) // 24)})


@pytest.mark.filterwarnings("error")
def test_an_earlier_log_is_moved_by_whole_weeks_and_averaged():
    assert by_day(forecast_of(hourly("2026-03-09", 7))) == pytest.approx(2400 * np.arange(1, 8))
    assert by_day(forecast_of(hourly("2026-02-04", 7))) == pytest.approx(
        2400 * np.array([6, 7, 1, 2, 3, 4, 5])
    )
    averaged = forecast_of(hourly("2026-02-16", 9))
    assert (
        by_day(averaged) == pytest.approx(2400 * np.array([4.5, 5.5, 3, 4, 5, 6, 7]))
        and averaged.impressions == 84_000
    )
    longer = forecast_of(hourly("2026-03-02", 7), start="2026-03-14", end="2026-03-22")
    assert by_day(longer) == pytest.approx(2400 * np.array([6, 7, 1, 2, 3, 4, 5, 6, 7]))
    assert forecast_of(hourly("2026-03-02", 7), impressions=5).impressions == 5


def test_an_export_that_ends_at_noon_does_not_halve_that_afternoon():
    log = hourly("2026-02-23", 8).assign(weight=1).iloc[np.arange(7 * 24 + 12).repeat(5)]
    assert by_day(forecast_of(log)) == pytest.approx([120] * 7)


def test_less_than_a_week_is_stretched_with_a_warning():
    with pytest.warns(UserWarning, match="covers less than a week, 2026-03-03 to 2026-03-04"):
        assert by_day(forecast_of(hourly("2026-03-03", 2))) == pytest.approx(
            2400 * np.array([1.5, 1, 2, *[1.5] * 4])
        )


def test_a_gap_is_pointed_out():
    log = traffic(20_000, first="2026-03-02")
    with warnings.catch_warnings(action="error"):
        forecast_of(log)
    with pytest.warns(
        UserWarning, match="gap, with no traffic from 2026-03-04 03:00 to 2026-03-04 06:00"
    ):
        forecast_of(log[~log.time.between("2026-03-04 03:00", "2026-03-04 06:00")])
    with pytest.warns(UserWarning, match="no traffic from 2026-03-12 to 2026-03-15"):
        assert forecast_of(traffic(900, days=3)).impressions == 2100


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("first", "start", "hours_on_sunday"),
    [
        ("2026-03-16", "2026-03-23", 23),
        ("2026-03-23", "2026-03-30", 24),
        ("2026-10-12", "2026-10-19", 25),
        ("2026-10-19", "2026-10-26", 24),
    ],
)
def test_summer_time_keeps_the_hours_of_the_day(first, start, hours_on_sunday):
    log = hourly(first, 7, "Europe/Paris").assign(weight=10)
    log = log.assign(time=log.time.dt.tz_convert("UTC"))
    end = dt.date.fromisoformat(start) + dt.timedelta(6)
    assert by_day(forecast_of(log, start=start, end=end, timezone="Europe/Paris")) == pytest.approx(
        [240] * 6 + [10 * hours_on_sunday]
    )


@expecting("has days but no hours")
@pytest.mark.filterwarnings("ignore:.*weighted by")
def test_a_list_and_an_aggregated_report_are_enough_to_solve_and_to_decide(tmp_path):
    write(
        tmp_path,
        "Line item,Goal,Start date,End date,Targeting,Shortfall,Rate\n"
        "cars,900,2026-03-09,2026-03-10,device=mobile,1,$8.50\n",
        "list.csv",
    )
    rows = (
        f"2026-03-0{day},{device},{count}\n"
        for day in range(2, 9)
        for device, count in [("mobile", 400), ("tv", 600)]
    )
    write(tmp_path, "Date,Device,Impressions\n" + "".join(rows), "report.csv")
    text = (
        'start = 2026-03-09\nend = 2026-03-15\ncontract_list = { file = "list.csv" }\n'
        'log = { file = "report.csv" }'
    )
    publisher = cy.load(write(tmp_path, text, "model.toml"))
    plan = cy.Model(publisher, publisher.log).solve(quiet=True)
    assert (publisher.impressions, publisher.contracts[0].rate, plan.value) == (
        7000,
        8.5,
        pytest.approx(-100 / 7000),
    )
    asked = ("mobile", "2026-03-10 23:59"), ("tv", "2026-03-10"), ("mobile", "2026-03-11")
    assert [plan.policy().decide({}, {"Device": d}, time=t).contract for d, t in asked] == [
        "cars",
        None,
        None,
    ]


def test_one_column_gives_the_quality_of_contracts_without_their_own(tmp_path):
    path = write(tmp_path, "time,pCTR (%)\n2026-03-09,0.5\n2026-03-10,2\n", "log.csv")
    with pytest.warns(UserWarning, match="is not used: contracts without a column have quality 0"):
        assert cy.read_scenarios(path, dated()).to_array().tolist() == [[0], [0]]
    assert cy.read_scenarios(
        path, dated(), columns={"quality": "pCTR (%)"}
    ).to_array().tolist() == [[0.005], [0.02]]
    with pytest.raises(cy.InputError, match="line 3, column 'Quality': 'n/a' is not a number"):
        cy.read_scenarios(
            write(tmp_path, "time,Quality\n2026-03-09,0.5\n2026-03-10,n/a\n", "bad.csv"), dated()
        )


@pytest.mark.filterwarnings("ignore:the log")
def test_a_decision_takes_the_common_quality_in_any_case_and_warns_without_it():
    publisher = dated(cy.Contract("a", 0.5), impressions=100)
    log = cy.read_scenarios(pd.DataFrame({"time": [NOON] * 2, "Quality": [1.0, 3.0]}), publisher)
    policy = cy.Model(publisher, log).solve().policy()
    asked = dt.datetime(2026, 3, 9)
    assert [policy.decide({}, {"Quality": each}, time=asked).contract for each in (0.5, 3.5)] == [
        None,
        "a",
    ]
    with pytest.warns(UserWarning, match="an impression has none, so 0 was taken"):
        assert policy.decide({}, time=asked).contract is None


def test_a_dated_model_is_saved_and_a_frozen_one_opens(tmp_path):
    publisher = cy.load(FIXTURES / "model-v2.toml")
    cy.save_model(publisher, tmp_path / "copy.toml")
    copy = cy.load(tmp_path / "copy.toml")
    assert (copy.book, copy.contracts, copy.impressions) == (
        publisher.book,
        publisher.contracts,
        1000,
    )
    assert copy.currency == "EUR"
    assert (
        copy.book.terms[0].targeting == "device=mobile|tablet"
        and as_datetime(copy.book.terms[0].end).day == 12
    )
    assert (tmp_path / "copy.toml").read_text().startswith("version = 2")
