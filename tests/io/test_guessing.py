"""Which column is taken for what, which rows are totals, and what is said about both."""

import logging
import warnings

import numpy as np
import pytest
from support import expecting, write

import cvxyield as cy

NAN = np.nan
PUBLISHER = cy.Publisher([cy.Contract("cars", 0.2), cy.Contract("travel", 0.1)])
BOOKED = {"cars": 0.2, "travel": 0.05}


def shares(folder, text, **options):
    return {c.name: c.share for c in cy.read_contracts(write(folder, text), 10**6, **options)}


def log(folder, text, **options):
    return cy.read_scenarios(write(folder, text), PUBLISHER, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "Advertiser,Line item name,Goal\nAcme,cars,200000\nGlobex,travel,50000\n",
        "Line item ID,Line item,Goal quantity,Goal unit\n1,cars,200000,Impressions\n"
        "2,travel,50000,IMPRESSIONS\n",
        "Dimension.LINE_ITEM_NAME,DimensionAttribute.LINE_ITEM_GOAL_QUANTITY\ncars,200000\n"
        "travel,50000\n",
        "Line item,Goal (imps),Booked,Status\ncars,200000,200000,Delivering\n"
        "travel,50000,50000,Ready\n",
        "name,count\ncars,200000\ntravel,50000\nSubtotal,250000\n",
        "name,count\nTotal,250000\ncars,200000\ntravel,50000\n",
        "name,count\ncars,200000\ntravel,50000\n,250000\n",
        "name,count\ncars,200000\nTotal,200000\ntravel,50000\nTotal,50000\nGrand total,250000\n",
        "name,count\ncars,200000\ntravel,50000\nAcme Total,250000\n",
        "Advertiser,name,count\nAcme,cars,200000\nAcme Total,,200000\nTotal,travel,50000\n"
        "Total,2 lines,250000\n",
        "Advertiser,name,count\nAcme,cars,200000\nAcme,Total Acme,200000\nTotal,travel,50000\n",
        "name,count,note\ncars,200000,x\nSubtotal,200000\ntravel,50000,y\n",
    ],
)
def test_lists_as_ad_servers_and_spreadsheets_write_them(tmp_path, text):
    assert shares(tmp_path, text) == BOOKED


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("Impressions", ("64210", "0"), "took 'Goal' for the count, and not 'Impressions'"),
        (
            "Status",
            ("Delivering", "Stalled"),
            r"'Status', 'Stalled' \(line 'travel'\) is not known",
        ),
        ("Weight", ("1", "5"), "'Weight' is not used"),
        ("Goal type", ("Daily", "Lifetime"), "the goal of 'cars' is daily"),
    ],
)
def test_a_column_that_would_change_the_answer_is_named(tmp_path, header, cells, message):
    with pytest.warns(UserWarning, match=message):
        assert (
            shares(
                tmp_path,
                f"Line item,Goal,{header}\ncars,200000,{cells[0]}\ntravel,50000,{cells[1]}\n",
            )
            == BOOKED
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "name,Goal,Booked\ncars,2,3\n",
            "'Goal' and 'Booked' could each be the count.*--column \"count=Goal\"",
        ),
        ("name,Goal\ncars,100%\ntravel,20000\n", "line 2, column 'Goal': is a percentage"),
        (
            "name,Goal,Goal unit\ncars,50,%\n",
            "line 2, .* is a percentage, not a count; give the line the `type`",
        ),
        ("name,count\na,1\nb,2\nTotal Energies,3\n", "is the sum of the 2 rows.*total_rows"),
        ("name,count\n5.12346E+11,1\n", "has lost digits"),
    ],
)
def test_a_list_that_cannot_be_guessed_is_asked_about(tmp_path, text, message):
    with pytest.raises(cy.InputError, match=message):
        shares(tmp_path, text)


@expecting("the column 'Goal' is not used")
def test_the_answers_settle_it(tmp_path):
    assert shares(tmp_path, "name,Goal,Booked\ncars,2,3\n", columns={"count": "Booked"}) == {
        "cars": 3e-6
    }
    assert len(shares(tmp_path, "name,count\na,1\nb,2\nTotal Energies,3\n", total_rows="keep")) == 3
    assert len(shares(tmp_path, "name,count\na,2\nTotal Energies,2\nTotal,4\n")) == 2


@pytest.mark.parametrize(
    "text",
    [
        "cars (%),travel (%)\n0.4,\n,0.3\n",
        "Request ID,Advertiser,Line item,pCTR\n1,Acme,cars,0.004\n2,Globex,travel,0.003\n",
        "impression,Contract name,Advertiser,quality\n1,Q1 deal,cars,0.004\n"
        "2,Q2 deal,travel,0.003\n",
        "impression,contract,quality (%)\n1,cars,0.4\n2,travel,0.3\n2,NULL,NULL\n",
        "device,cars,travel\nmobile,0.004,NULL\ndesktop,NA,0.003\n",
        "cars,travel\n0.004,\nTotal,1\n,0.003\n",
        "unit,cars,travel\nTotal,0.004,0.003\nhome,0.004,\nhome Total,0.004,\nsport,,0.003\n"
        "Subtotal,,0.003\n",
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_logs_as_people_have_them(tmp_path, text):
    np.testing.assert_allclose(log(tmp_path, text).to_array(), [[0.004, NAN], [NAN, 0.003]])


def test_a_percent_sign_in_a_contracts_name_scales_nothing(tmp_path):
    publisher = cy.Publisher([cy.Contract("20% off", 0.1)])
    assert cy.read_scenarios(
        write(tmp_path, "20% off,x\n0.4,1\n"), publisher
    ).qualities.tolist() == [0.4]


def test_an_aggregated_report_is_weighted_and_says_so(tmp_path):
    text = "ad unit,Impressions,cars,travel\nhome,990000,0.004,\nsports,10000,,0.003\n"
    with pytest.warns(UserWarning, match="weighted by 'Impressions'"):
        assert log(tmp_path, text).weights.tolist() == [0.99, 0.01]
    with pytest.warns(UserWarning, match="'Views' is not used"):
        assert log(tmp_path, text.replace("Impressions", "Views")).weights.tolist() == [0.5, 0.5]
    with warnings.catch_warnings(action="error"):
        assert log(tmp_path, text, columns={"weight": ""}).weights.tolist() == [0.5, 0.5]


def test_a_feature_of_a_long_log_is_kept_or_its_loss_is_said(tmp_path):
    text = "impression,contract,quality,device\n1,cars,1,Mobile\n1,travel,1,{}\n2,cars,1,desktop\n"
    assert log(tmp_path, text.format("")).labels("device").names == ("Mobile", "desktop")
    with pytest.warns(UserWarning, match="in two cases"):
        assert log(tmp_path, text.format("mobile")).labels("device").names == ("Mobile", "desktop")
    with pytest.warns(UserWarning, match="'device' varies within an impression, as in line 3"):
        assert log(tmp_path, text.format("tablet")).columns == {}


def test_zeros_and_other_spellings_of_off_target(tmp_path):
    with pytest.warns(UserWarning, match="2 cells of 0 were read as on target"):
        assert log(tmp_path, "cars,travel\n4,0\n0,3\n").qualities.tolist() == [4, 0, 0, 3]
    assert log(tmp_path, "cars,travel\n4,0\n0,3\n", zeros="off-target").qualities.tolist() == [4, 3]
    assert log(
        tmp_path, "cars,travel\n4,-\n#N/A,3\n", missing=["-", "#N/A"]
    ).qualities.tolist() == [4, 3]


def test_ids_stay_whole_and_apart(tmp_path):
    publisher = cy.Publisher([cy.Contract("5123456789", 0.2), cy.Contract("51234567890", 0.1)])
    long = cy.read_scenarios(
        write(tmp_path, "impression,contract,quality\n1,5123456789.0,1.0\n2,,\n"), publisher
    )
    np.testing.assert_array_equal(long.to_array(), [[1, NAN], [NAN, NAN]])
    text = "51234567890,5123456789.0,unit\n1,2,9007199254740992\n2,1,9007199254740993\n"
    wide = cy.read_scenarios(write(tmp_path, text), publisher)
    assert wide.to_array()[0].tolist() == [2, 1] and len(wide.labels("unit").names) == 2
    assert len(wide.with_columns({"id": np.array([2**53, 2**53 + 1])}).labels("id").names) == 2


def test_a_reading_is_summed_up_in_one_line(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "cvxyield"):
        shares(tmp_path, "Line item,Goal\ncars,200000\n,\ntravel,50000\nTotal,250000\n")
    expected = (
        "2 contracts; name from 'Line item', count from 'Goal'; rows dropped: 1 empty, 1 of totals"
    )
    assert caplog.messages == [f"Read {tmp_path / 'table.csv'}: {expected}"]


def test_the_command_line_takes_the_advice_that_it_gives(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "Deal;Volume\ncars;200\ntravel;100\n", "list.csv")
    write(tmp_path, "cars,travel\n0.004,0\n0,0.003\n0.002,0\n", "log.csv")
    write(tmp_path, "Req,Offer\n1,2.5\n1,1\n2,2\n", "bids.csv")
    command = [
        "fit",
        "list.csv",
        "--impressions",
        1000,
        "--log",
        "log.csv",
        "--bids",
        "bids.csv",
        "--out",
        "m.toml",
    ]
    for advice, given in (
        ('--column "count=HEADER"', ["--column", "count=Volume"]),
        ('--column "highest=HEADER"', ["--column", "bid=Offer", "--column", "bids.auction=Req"]),
        (
            "--table-option zeros=off-target",
            ["--table-option", "zeros=off-target", "--table-option", "requests=4"],
        ),
    ):
        code, _, errors = cli(*command)
        assert code == 2 and advice in errors.rsplit("error:")[-1]
        command += given
    code, _, errors = cli(*command)
    assert (
        code == 0 and "Read list.csv: 2 contracts; name from 'Deal', count from 'Volume'" in errors
    )
    assert cy.load("m.toml").exchange.curves[0].acceptance.max() == 0.5
    code, _, errors = cli(
        "solve", "m.toml", "--scenarios", "log.csv", "--table-option", "log.zeros=quality"
    )
    assert code == 0 and "Read log.csv: 3 impressions" in errors
