import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import expecting, write

import cvxyield as cy
from cvxyield.io.tabular import reader as tables

NAN = np.nan
PUBLISHER = cy.Publisher([cy.Contract("Café", 0.2), cy.Contract("big news", 0.3)])
CLEAN = "Café,big news,device\n1234.5,,mobile\n0,0.25,desktop\n,2000,mobile\n"
QUALITIES = [[1234.5, NAN], [0, 0.25], [NAN, 2000]]
LOGS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "carets": CLEAN.replace(",", "^"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "both marks": CLEAN.replace(",", ";")
    .replace("1234.5", "1.234,5")
    .replace("2000", "2.000")
    .replace("0.25", "0,25"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("2000", '"2,000"'),
    "spaced thousands": CLEAN.replace("1234.5", "1\u202f234.5"),
    "percentages": CLEAN.replace("0.25", "25 %"),
    "header style": CLEAN.replace("Café,big news,device", " CAFÉ , Big_News ,Device"),
    "padded cells": CLEAN.replace(",", " , "),
    "reordered": "id,device,big news,Café\n1,mobile,,1234.5\n2,desktop,0.25,0\n3,mobile,2000,\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "titles": "Quality report\nMarch 2026, all sites\n\n" + CLEAN,
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "total": CLEAN + "1234.5,2000.25,Total\n",
    "short total": CLEAN + "\nTotal,3\n",
    "joined files": CLEAN.replace("\n,2000", "\nCafé,big news,device\n,2000"),
    "long": "impression,contract,quality,device\nx,Café,1234.5,mobile\n"
    "y,big news,0.25,desktop\nz,big news,2000,mobile\ny,CAFÉ,0,desktop\n",
}


def workbook(folder, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def assert_is_the_clean_log(scenarios):
    codes, names = scenarios.labels("device")
    np.testing.assert_array_equal(scenarios.to_array(), QUALITIES)
    assert [names[code] for code in codes] == ["mobile", "desktop", "mobile"]


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@pytest.mark.parametrize("form", LOGS)
def test_every_form_of_a_log_reads_alike(tmp_path, form):
    assert_is_the_clean_log(cy.read_scenarios(write(tmp_path, LOGS[form]), PUBLISHER))


def test_frames_parquet_and_workbooks_read_alike(tmp_path):
    frame = pd.read_csv(write(tmp_path, CLEAN))
    frame.to_parquet(tmp_path / "log.parquet")
    rows = [
        ["Report"],
        [],
        list(frame.columns),
        [1234.5, None, "mobile"],
        ["0", 0.25, "desktop"],
        [],
        [None, 2000, "mobile"],
        ["Total", 1],
    ]
    for source in (
        frame,
        frame.astype({"device": "category"}),
        tmp_path / "log.parquet",
        workbook(tmp_path, [["notes"]], rows),
    ):
        assert_is_the_clean_log(cy.read_scenarios(source, PUBLISHER))


@expecting("no contract has an empty cell")
@given(
    st.lists(st.floats(-1e9, 1e9).map(lambda number: round(number, 2)), min_size=1, max_size=6),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_numbers_survive_any_locale(tmp_path_factory, numbers, marks):
    cells = [f"{number:,.2f}".translate(str.maketrans(",.", marks)) for number in numbers]
    path = write(
        tmp_path_factory.mktemp("locale"),
        "Café;big news\n" + "".join(f"{cell};1\n" for cell in cells),
    )
    assert cy.read_scenarios(path, PUBLISHER).to_array()[:, 0].tolist() == numbers


def test_numbered_contracts_with_and_without_a_header(tmp_path):
    publisher = cy.Publisher([cy.Contract(name, 0.1) for name in "123"])
    for text, expected in (
        ("3,1,2\n0,,7\n", [[NAN, 7, 0]]),
        ("0,5.5,7\n1,2,3\n", [[NAN, 5.5, 7], [1, 2, 3]]),
        ("0;5,5;7\n", [[NAN, 5.5, 7]]),
    ):
        np.testing.assert_array_equal(
            cy.read_scenarios(write(tmp_path, text), publisher).to_array(), expected
        )
    with pytest.raises(cy.InputError, match="no column for contract '3'"):
        cy.read_scenarios(write(tmp_path, "1,2,4\n5,6,7\n"), publisher)


def test_rows_of_empty_cells_are_never_read_silently(tmp_path):
    inside, after = "Café,big news\n1,2\n,\n3,\n", "Café,big news\n1,2\n3,\n,\n,\n"
    with pytest.warns(
        UserWarning, match="line 3, were read as impressions that no contract targets"
    ):
        assert len(cy.read_scenarios(write(tmp_path, inside), PUBLISHER)) == 3
    with pytest.warns(UserWarning, match="read as padding"):
        assert len(cy.read_scenarios(write(tmp_path, after), PUBLISHER)) == 2
    with warnings.catch_warnings(action="error"):
        assert [
            len(cy.read_scenarios(write(tmp_path, after), PUBLISHER, empty_rows=choice))
            for choice in ("keep", "skip")
        ] == [4, 2]


def test_weights_and_mapped_columns(tmp_path):
    path = write(tmp_path, "Imp,LI,CTR,n\n7,Café,1,3\n8,,,1\n")
    scenarios = cy.read_scenarios(
        path,
        PUBLISHER,
        columns={"impression": "Imp", "contract": "LI", "quality": "CTR", "weight": "n"},
    )
    np.testing.assert_array_equal(scenarios.to_array(), [[1, NAN], [NAN, NAN]])
    assert scenarios.weights.tolist() == [0.75, 0.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "Café,big news\n1,2\nNaN,3\n",
            r"table\.csv, line 3, column 'Café': 'NaN' is not a number",
        ),
        ("Café,big news\n1,inf\n", "line 2, column 'big news'"),
        ("Café,big news\n1,#DIV/0!\n", "'#DIV/0!' is not a number"),
        (
            "Café;big news\n1.234;2\n",
            "line 2, column 'Café': '1.234' may have a decimal mark or a thousands",
        ),
        (
            "Café;big news\n1,5;2,5\n2.5;1\n",
            "line 3, column 'Café': '2.5' is not a number with the decimal mark ','",
        ),
        ("Café,big news\n1,5,2\n", "line 2: has 3 cells where the table has 2"),
        ("Café,big news\n1,2\n3", "line 3: has 1 cells"),
        ('Café,big news,note\n1,2,"open\n3,4,x\n', "unclosed quote"),
        ("Café,news\n1,2\n", "no column for contract 'big news'"),
        ("Café,big news,CAFÉ,Café\n1,2,3,4\n", "2 columns are named"),
        ("Café,big news\n", "no impressions"),
        ("", "empty"),
        ("1,\n2,3\n", "no row names the contracts"),
        (
            "impression,contract,quality\n1,Cafe,2\n",
            "line 2, column 'contract': unknown contract 'Cafe'; did you mean 'Café'",
        ),
        ("impression,contract,quality\n1,Café,2\n1,Café,3\n", "line 3, .* repeats"),
        ("Café,big news,город\n1,2,x\n".encode("cp1251", "replace"), "state its encoding"),
        ("Café,big news,x\n1,2,".encode() + b"\xff", "state its encoding"),
        (b"\x1f\x8b\x08broken", "gzip data is damaged"),
        (b"PAR1broken", "Parquet file is damaged"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
        (bytes(range(256)), "cannot be read as text"),
    ],
)
def test_a_bad_log_names_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(cy.InputError, match=message):
        cy.read_scenarios(write(tmp_path, text), PUBLISHER)


def test_a_stated_decimal_mark_settles_the_doubt(tmp_path):
    path = write(tmp_path, "Café;big news\n1.234;2\n")
    assert [cy.read_scenarios(path, PUBLISHER, decimal=mark).qualities[0] for mark in ".,"] == [
        1.234,
        1234,
    ]


def test_workbooks_that_could_be_misread(tmp_path):
    rows = [["Café", "big news"], [1, 2]]
    with pytest.raises(cy.InputError, match="all fit"):
        cy.read_scenarios(workbook(tmp_path, rows, rows), PUBLISHER)
    assert len(cy.read_scenarios(tmp_path / "book.xlsx", PUBLISHER, sheet="Sheet2")) == 1
    with pytest.raises(cy.InputError, match="row 3, column 'Café': '=A2' is not a number"):
        cy.read_scenarios(workbook(tmp_path, [*rows, ["=A2", 1]]), PUBLISHER)


def test_size_limits_hold_for_packed_files_too(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_FILE_BYTES", 1000)
    for content in CLEAN * 100, gzip.compress(CLEAN.encode() * 100):
        with pytest.raises(cy.InputError, match="limit of 1,000"):
            cy.read_scenarios(write(tmp_path, content), PUBLISHER)


@pytest.mark.parametrize(
    "text",
    [
        "name,share\n007,0.2\nTotal Energies,0.125\n",
        "Contracts\n\nShare (%);Contract;Owner\n20;007;x\n12,5;Total Energies;y\n32,5;Total;\n",
        'Line item,Impressions\n007,"200,000"\nTotal Energies,"125,000"\nGrand total,"325,000"\n',
        "name;count\n007;200.000\nTotal Energies;125.000\n",
        "name\tshare\n007\t20%\nTotal Energies\t12.5%\n",
    ],
)
def test_contract_lists(tmp_path, text):
    assert cy.read_contracts(write(tmp_path, text), 10**6) == [
        cy.Contract("007", 0.2),
        cy.Contract("Total Energies", 0.125),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,share\na,0.2\nTotal,0.5\n", "line 3, .* not the sum"),
        ("name,count\na,200\n", "line 2: a count needs the horizon"),
        ("name,share\na,20\n", "line 2: the share of contract 'a'"),
        ("name,share\na,\n", "needs a share, a count or a budget"),
        ("name,size\na,1\n", "no column for 'share' or 'count'"),
    ],
)
def test_bad_contract_lists(tmp_path, text, message):
    with pytest.raises(cy.InputError, match=message):
        cy.read_contracts(write(tmp_path, text))


@expecting("drew no bid")
@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("Highest bid,Second bid\n0.003,0.002\n0.001,\n0.004,0.004\n", "impression"),
        ("second;highest\n2;3\n;1\n4;4\n", "CPM"),
        (
            "Time^KeyPart^TimeUsec2^BidPrice\n1^k^9007199254740992^2000\n"
            "2^k^9007199254740993^1000\n3^j^5^4000\n"
            "4^k^9007199254740992^3000\n5^j^5^4000\n6^k^9007199254740992^10\n",
            "micros",
        ),
    ],
)
def test_bid_logs_in_any_layout_and_unit(tmp_path, text, unit):
    bids = cy.read_bids(write(tmp_path, text), unit)
    np.testing.assert_allclose(
        [bids.highest, bids.second], [[0.003, 0.001, 0.004], [0.002, 0, 0.004]]
    )


def test_bad_bids_and_curves(tmp_path):
    with pytest.raises(cy.InputError, match="line 3, column 'second': must lie between"):
        cy.read_bids(write(tmp_path, "highest,second\n2,1\n1,2\n"))
    with pytest.raises(cy.InputError, match="line 2, column 'acceptance': must be a probability"):
        cy.read_curve(write(tmp_path, "acceptance,reserve\n50,1\n"))


def test_curves_as_tables(tmp_path):
    for text in (
        "accept.prob price revenue\n0.0   90 3\n0.5  4000 2500\n",
        "Reserve;Acceptance;Revenue\n4000;50%;2500\n",
    ):
        curve = cy.read_curve(write(tmp_path, text), "cpm")
        assert (curve.acceptance.tolist(), curve.reserves[1], curve.revenue.tolist()) == (
            [0, 0.5],
            4,
            [0, 2.5],
        )


def test_a_contract_named_total_may_close_a_long_log(tmp_path):
    path = write(tmp_path, "impression,contract,quality\n1,Total,2\n2,Total,3\n")
    assert cy.read_scenarios(
        path, cy.Publisher([cy.Contract("Total", 0.1)])
    ).qualities.tolist() == [2, 3]
