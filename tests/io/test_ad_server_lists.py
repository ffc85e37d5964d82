"""Times and columns as ad servers, spreadsheets and warehouses write them."""

import datetime as dt
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest
from support import write

import cvxyield as cy
from cvxyield.cli.options import count
from cvxyield.market.time_spellings import from_texts
from cvxyield.market.times import as_datetime, moment, on_wall_clock

WEEK = {
    "start": "2026-03-09",
    "end": "2026-03-15",
    "timezone": "America/New_York",
    "impressions": 100,
}
TIMES = ["2026-03-09 23:00:00", "2026-03-10 13:00:00"]


def read(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return cy.read_contracts(path, 1000), " ".join(str(each.message) for each in caught)


def ends(contracts):
    return [str(as_datetime(terms.end)) for terms in cy.Publisher(contracts, **WEEK).book.terms]


def test_each_end_in_a_workbook_is_judged_by_itself(tmp_path):
    book = openpyxl.Workbook()
    cells = dt.date(2026, 3, 13), dt.datetime(2026, 3, 12, 18), "2026-03-11 24:00", "2026-03-10"
    for row in [
        ("name", "count", "end"),
        *(("abcd"[at], 5, cell) for at, cell in enumerate(cells)),
    ]:
        book.active.append(row)
    book.save(tmp_path / "list.xlsx")
    expected = [
        "2026-03-14 00:00:00",
        "2026-03-12 18:00:00",
        "2026-03-12 00:00:00",
        "2026-03-11 00:00:00",
    ]
    assert ends(read(tmp_path / "list.xlsx")[0]) == expected


@pytest.mark.parametrize(
    ("cells", "expected", "said"),
    [
        (["2026-03-13 24:00"], ["2026-03-14 00:00:00"], ""),
        (["2026-03-13 24:00:00", "2026-03-13"], ["2026-03-14 00:00:00"] * 2, ""),
        (["2026-03-13 00:00"], ["2026-03-14 00:00:00"], "a day that the flight includes"),
        (
            ["2026-03-13 00:00", "2026-03-13 18:00"],
            ["2026-03-13 00:00:00", "2026-03-13 18:00:00"],
            "leaves its day out",
        ),
        (["10.03.2026", "Unlimited"], ["2026-03-11 00:00:00", "2026-03-16 00:00:00"], ""),
    ],
)
def test_ends_in_text(cells, expected, said, tmp_path):
    rows = "".join(f"c{at},5,Immediately,{cell}\n" for at, cell in enumerate(cells))
    contracts, warned = read(
        write(tmp_path, "Line item,Goal quantity,Line item start date,Line item end date\n" + rows)
    )
    assert ends(contracts) == expected and said in warned and bool(said) == bool(warned)
    assert all(contract.start is None for contract in contracts)


INSTANTS = pd.to_datetime(TIMES).tz_localize("America/New_York")


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"time": INSTANTS}, {"use_deprecated_int96_timestamps": True}),
        ({"date": INSTANTS.normalize(), "hour": [23, 13]}, {}),
        ({"date": INSTANTS.tz_convert("UTC").normalize(), "hour": [3, 17]}, {}),
        ({"time": ["2026030923", "2026031013"]}, {}),
        ({"time": [202603092300, 202603101300]}, {}),
        ({"time": ["20260309230000", "20260310130000"]}, {}),
        ({"time": ["2026-W11-1 23:00", "2026W112 13:00"]}, {}),
        (
            {
                "time": INSTANTS.tz_convert("UTC")
                .tz_localize(None)
                .astype("datetime64[s]")
                .astype(int)
            },
            {},
        ),
    ],
)
def test_times_of_a_log(columns, options, tmp_path):
    table = pa.Table.from_pandas(
        pd.DataFrame(columns | {"a": [1.5, 2.5]})
    ).replace_schema_metadata()
    parquet.write_table(table, tmp_path / "log.parquet", store_schema=False, **options)
    log = cy.read_scenarios(tmp_path / "log.parquet", cy.Publisher([cy.Contract("a", 0.2)], **WEEK))
    assert [str(as_datetime(time)) for time in log.times] == TIMES


@pytest.mark.parametrize("text", ["2026-Q1-3", "2026-W60-1", "W11-1-2026", "2026-069"])
def test_a_spelling_that_is_not_understood_is_refused(text):
    with pytest.raises(cy.InputError, match="not a time"):
        from_texts([text])


def test_a_year_of_two_digits_is_a_stated_guess():
    with pytest.warns(UserWarning, match="year was taken to be last"):
        from_texts(["26-03-09"])


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("America/New_York", "2026-11-01"),
        ("Europe/Paris", "2026-10-25"),
        ("Australia/Lord_Howe", "2026-04-04"),
    ],
)
def test_the_clock_never_goes_back_and_keeps_its_hours(zone, day):
    instants = pd.date_range(day, periods=300, freq="5min", tz="UTC")
    walls = np.array([moment(instant.to_pydatetime(), zone) for instant in instants])
    np.testing.assert_allclose(
        on_wall_clock(from_texts([each.isoformat() for each in instants]), zone), walls, rtol=1e-15
    )
    assert (np.diff(walls) > 0).all()
    assert [as_datetime(wall).hour for wall in walls] == instants.tz_convert(zone).hour.tolist()


@pytest.mark.parametrize(
    ("side", "served"), [("end", ["a", None, None, None]), ("start", [None, None, None, "a"])]
)
def test_a_flight_of_instants_holds_through_the_repeated_hour(side, served):
    instant = "2026-11-01T05:30:00Z" if side == "end" else "2026-11-01T06:30:00Z"
    dates = WEEK | {"start": "2026-11-01", "end": "2026-11-01"}
    publisher = cy.Publisher([cy.Contract("a", 0.9, shortfall=5.0, **{side: instant})], **dates)
    log = pd.DataFrame({"time": pd.date_range("2026-11-01", periods=96, freq="15min"), "a": 1.0})
    policy = cy.Model(publisher, cy.read_scenarios(log, publisher)).solve(quiet=True).policy()
    times = (f"2026-11-01T{time}:00Z" for time in ("05:15", "05:45", "06:15", "06:45"))
    assert [policy.decide({"a": 99.0}, time=time).contract for time in times] == served


def test_every_column_that_is_not_used_is_named_unless_it_is_harmless(tmp_path):
    header = (
        "name,count,Daypart,Time zone,Creative size,Order,Advertiser ID,Notes,Salesperson,Empty"
    )
    warned = read(write(tmp_path, f"{header}\na,5,9-17,Asia/Tokyo,300x250,Q1,77,call Bo,Al,\n"))[1]
    assert [name for name in header.split(",") if repr(name) in warned] == [
        "Daypart",
        "Time zone",
        "Creative size",
    ]


def test_one_bad_rate_loses_only_itself(tmp_path):
    rows = "a,5,CPM,8.50\nb,5,CPM,n/a\nc,5,CPD,900\nd,5,CPM,-1\ne,5,Cost per thousand,2\n"
    contracts, warned = read(write(tmp_path, "name,count,Cost type,Rate\n" + rows))
    assert [contract.rate for contract in contracts] == [8.5, None, None, None, 2.0]
    assert all(f"line {line}," in warned for line in (3, 5))
    assert contracts[2].day_rate == 900


@pytest.mark.parametrize(
    ("header", "rate"),
    [("Rate (micros)", 8.5), ("DimensionAttribute.LINE_ITEM_COST_PER_UNIT", 8.5), ("Rate", 8.5e6)],
)
def test_a_rate_in_micros(header, rate, tmp_path):
    contracts, warned = read(write(tmp_path, f"name,count,{header}\na,5,8500000\n"))
    assert contracts[0].rate == rate and ("micros" in warned) == (header == "Rate")


@pytest.mark.parametrize("kind", ["CPC", "cpa", "Cost per click"])
def test_a_goal_in_clicks_is_no_count(kind, tmp_path):
    contracts, _ = read(
        write(tmp_path, f"Line item,Cost type,Rate,Goal quantity\na,{kind},0.8,200\nb,CPM,5,900\n")
    )
    with pytest.warns(UserWarning, match=r"left out.*'a' \(goal in (clicks|actions)\)"):
        assert cy.Publisher(contracts).shares.tolist() == [0, contracts[1].share]
    contracts, _ = read(
        write(
            tmp_path, f"name,Cost type,Rate,count,unit\na,{kind},0.8,200,impressions\nb,CPM,5,9,\n"
        )
    )
    assert [contract.rate for contract in contracts] == [None, 5.0]


def test_lines_of_one_name_are_told_apart_by_their_ids(tmp_path):
    contracts, _ = read(
        write(tmp_path, "Line item,Line item ID,count\nROS,71,5\nROS,72,5\nSport,73,5\n")
    )
    assert [contract.name for contract in contracts] == ["ROS (71)", "ROS (72)", "Sport"]


def test_a_long_rule_is_read_and_a_huge_cell_is_named(tmp_path):
    rule = "zip=" + "|".join(map(str, range(10_000, 34_000)))
    assert (
        read(write(tmp_path, f"name,count,targeting\nb,5,\na,100,{rule}\n"))[0][1].targeting == rule
    )
    with pytest.raises(cy.InputError, match="line 3: has a cell of over"):
        read(write(tmp_path, f"name,count,targeting\nb,5,\na,100,{rule * 9}\n"))


@pytest.mark.parametrize(
    ("header", "volume"),
    [("Column.TOTAL_LINE_ITEM_LEVEL_IMPRESSIONS", 2000), ("Unfilled impressions", 2)],
)
def test_a_logs_count_is_read_or_named(header, volume, tmp_path):
    path = write(
        tmp_path,
        f"Dimension.DATE,Dimension.HOUR,a,{header}\n2026-03-09,0,1,1000\n2026-03-09,1,1,1000\n",
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = cy.read_scenarios(path, cy.Publisher([cy.Contract("a", 0.2)], **WEEK))
    assert log.impressions == volume and any(header in str(each.message) for each in caught) == (
        volume == 2
    )


@pytest.mark.parametrize("named_by", ["rule", "constraint", "nothing"])
def test_a_column_that_the_model_names_is_kept_though_it_looks_like_an_identifier(named_by):
    contract = cy.Contract("a", 0.1, targeting="page!=p5" if named_by == "rule" else None)
    mix = [{"kind": "segment_mix", "column": "page", "segment": "p5", "at_most": 0.1}] * (
        named_by == "constraint"
    )
    log = pd.DataFrame({"a": 1.0, "page": [f"p{at}" for at in range(12_000)]})
    assert (
        "page" in cy.read_scenarios(log, cy.Publisher([contract], constraints=mix)).columns
    ) == (named_by != "nothing")


def test_counts_on_the_command_line(cli):
    assert [count(text) for text in ("500,000", "1 200 000", "1.200.000", "5e5")] == [
        500_000,
        1_200_000,
        1_200_000,
        500_000,
    ]
    assert "thousands or decimals" in cli("solve", "example", "--samples", "500.000")[2]
