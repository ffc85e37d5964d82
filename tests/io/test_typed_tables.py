"""Workbooks, Parquet and DataFrames, whose cells have types; and files too large to hold as they
are.
"""

import bz2
import datetime
import gzip
import io
import lzma
import re
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.worksheet.formula import ArrayFormula
from support import write

import cvxyield as cy
from cvxyield.io import text as streams
from cvxyield.io.tabular import cells, delimited
from cvxyield.io.tabular.options import TableFormat
from cvxyield.io.tabular.reader import read_table

PUBLISHER = cy.Publisher([cy.Contract("cars", 0.2), cy.Contract("travel", 0.1)])
BIDS = {"highest": [2.5, 1.25], "second": [1.0, 0.5]}


def shares(source):
    return [contract.share for contract in cy.read_contracts(source, 10**6)]


def book_of(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def test_a_cell_shown_as_a_percentage_is_not_divided_again(tmp_path):
    book = book_of(["name", "share (%)"], ["a", 0.4], ["b", 15], ["c", 5], ["d", "10%"])
    book.active["B2"].number_format, book.active["B4"].number_format = "0.0%", '0"%"'
    book.save(tmp_path / "list.xlsx")
    assert shares(tmp_path / "list.xlsx") == [0.4, 0.15, 0.05, 0.1]


def test_numbers_beside_text_do_not_pass_through_it(tmp_path):
    book_of(["cars", "travel"], [1.234, "0,5"], ["2,5", 1.125]).save(tmp_path / "log.xlsx")
    frame = pd.DataFrame({"cars": [1.234, "2,5"], "travel": ["0,5", Decimal("1.125")]})
    for source in tmp_path / "log.xlsx", frame:
        assert cy.read_scenarios(source, PUBLISHER).qualities.tolist() == [1.234, 0.5, 2.5, 1.125]


def test_hidden_sheets_lose_to_visible_ones(tmp_path):
    book = book_of(["name", "count"], ["current", 1000])
    old = book.create_sheet("old")
    old.sheet_state = "hidden"
    old.append(["name", "count", "penalty"])
    old.append(["stale", 5, 1])
    book.save(tmp_path / "list.xlsx")
    assert shares(tmp_path / "list.xlsx") == [0.001]
    assert cy.read_contracts(tmp_path / "list.xlsx", 10, sheet="old")[0].name == "stale"


def test_an_array_formula_gives_its_stored_value(tmp_path):
    book = book_of(["name", "count"], ["a"])
    book.active["B2"] = ArrayFormula("B2", "=SUM(1000,2000)")
    book.save(stream := io.BytesIO())
    with zipfile.ZipFile(stream) as saved, zipfile.ZipFile(tmp_path / "list.xlsx", "w") as computed:
        for name in saved.namelist():
            computed.writestr(
                name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>3000</v>", saved.read(name))
            )
    assert shares(tmp_path / "list.xlsx") == [0.003]


def test_decimals_and_single_precision_are_the_numbers_that_they_show(tmp_path):
    counts = pa.array([Decimal(500), Decimal(25000)], pa.decimal128(18, 3))
    parquet.write_table(pa.table({"name": ["a", "b"], "count": counts}), tmp_path / "list.parquet")
    assert shares(tmp_path / "list.parquet") == [0.0005, 0.025]
    assert shares(pd.DataFrame({"name": ["a"], "share": np.float32([0.3])})) == [0.3]


def test_an_unused_column_of_any_type_is_harmless(tmp_path):
    offset = datetime.timezone(datetime.timedelta(hours=2))
    frame = pd.DataFrame(
        BIDS
        | {
            "band": pd.cut([20, 50], [0, 30, 99]),
            "month": pd.period_range("2026-01", periods=2, freq="M"),
            "when": pd.to_datetime(["2026-01-01 10:00", None]).tz_localize(offset),
            "lasted": pd.to_timedelta([1, 2], "s"),
            "list": [[1], [2, 3]],
            "mapping": [{"a": 1}, None],
            "id": [uuid.UUID(int=1), uuid.UUID(int=2**127)],
            "complex": [1j, 2],
            "huge": [2**70, 1],
            "sparse": pd.arrays.SparseArray([1.0, np.nan]),
            "half": np.float16([1, 2]),
            "nothing": [None, None],
            "bytes": [b"\xff", b"\x00"],
        }
    )
    bids = cy.read_bids(frame)
    assert bids.highest.tolist() == BIDS["highest"] and bids.columns["when"].names[0].startswith(
        "2026-01-01 10:00"
    )
    ids = pa.array([uuid.UUID(int=2**127 + at).bytes for at in (1, 2)], pa.binary(16))
    parquet.write_table(
        pa.table({"bid": BIDS["highest"], "auction": ids, "at": pa.array([1, 2], pa.time32("ms"))}),
        tmp_path / "b",
    )
    assert cy.read_bids(tmp_path / "b", requests=2).highest.tolist() == BIDS["highest"]


def test_a_parquet_folder_is_one_table_in_the_order_of_its_parts(tmp_path):
    for number, kind in (10, float), (2, int):
        (tmp_path / f"day={number}").mkdir()
        frame = pd.DataFrame({"cars": [kind(number)], "travel": [None if kind is int else 0.5]})
        frame.to_parquet(tmp_path / f"day={number}" / "part.parquet")
    (tmp_path / "_SUCCESS").touch()
    log = cy.read_scenarios(tmp_path, PUBLISHER)
    assert (log.qualities.tolist(), log.numbers("day").tolist()) == ([2, 10, 0.5], [2, 10])
    pd.DataFrame({"cars": [1.0]}).to_parquet(tmp_path / "day=2" / "short.parquet")
    with pytest.raises(cy.InputError, match=r"short\.parquet: the column 'travel' is in only one"):
        cy.read_scenarios(tmp_path, PUBLISHER)
    (tmp_path / "day=2" / "short.parquet").write_bytes(b"")
    with pytest.raises(cy.InputError, match=r"short\.parquet: the Parquet file is damaged"):
        cy.read_scenarios(tmp_path, PUBLISHER)


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", content)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_packed_files(tmp_path, pack):
    assert cy.read_scenarios(
        write(tmp_path, pack(b"cars,travel\n1,2\n")), PUBLISHER
    ).qualities.tolist() == [1, 2]


def test_the_row_limit_is_met_before_any_row_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_SCENARIOS", 1000)
    monkeypatch.delattr(delimited._Body, "read")
    with pytest.raises(cy.InputError, match="more rows than the limit of 1,000"):
        cy.read_scenarios(
            write(tmp_path, gzip.compress(b"cars,travel\n" + b"1,\n" * 5000)), PUBLISHER
        )


def test_empty_cells_take_no_space():
    frame = pd.DataFrame(np.where(np.eye(500), 1.0, np.nan))
    table = read_table(frame, [], TableFormat())
    assert (
        sum(column.rows.nbytes + column.values.get_total_buffer_size() for column in table.cells)
        < 500 * 100
    )


def test_a_quote_left_open_near_the_end_of_a_long_file_is_an_error(tmp_path):
    text = "cars,travel,note\n" + "1,2,a\n" * 20_000 + '1,2,"a\n' + "1,2,a\n" * 20_000
    with pytest.raises(cy.InputError, match="line 20002: the file ends inside a cell"):
        cy.read_scenarios(write(tmp_path, text), PUBLISHER)


@given(
    st.lists(st.tuples(st.integers(1, 99), st.text('ab,"\n ', max_size=6)), min_size=1, max_size=40)
)
def test_blocks_may_end_anywhere(tmp_path_factory, rows):
    frame = pd.DataFrame(rows, columns=["cars", "note"]).assign(travel=1)
    path = tmp_path_factory.mktemp("blocks") / "log"
    filler = pd.DataFrame({"cars": [1] * 100, "note": "", "travel": 1})
    pd.concat([filler, frame]).to_csv(path, index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "_BLOCK", 520)
        patch.setattr(delimited, "_SMALL", 16)
        table = read_table(path, ["cars"], TableFormat())
    codes, names = table.labels(1)
    assert [names[code] for code in codes[100:]] == [note.strip() for _, note in rows]
