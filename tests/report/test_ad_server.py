"""Files that an ad server and a spreadsheet take."""

import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from months import DEVICES, PAST, START, UNITS, USUAL_NOTES, noisy, publisher_of, report, saved
from support import expecting

import cvxyield as cy
from cvxyield.report.export import write_table

pytestmark = expecting(*USUAL_NOTES, "prorated")


def day(number):
    return START + dt.timedelta(number)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    curves = {
        unit: cy.Curve.from_points([0.3, 0.8], [0.004 * (1 + at % 3), 0.001 * (1 + at % 3)])
        for at, unit in enumerate(UNITS)
    }
    contracts = [
        cy.Contract("=within", count=900_001, start=day(3), end=day(9), targeting="unit=sport"),
        cy.Contract("running", count=5_000_003, start=day(-7), end=day(41), delivered=600_000),
    ]
    publisher = publisher_of(
        report(noisy(0)[:, :, :PAST]),
        contracts,
        exchange=cy.Exchange.by_segment("unit", curves),
        timezone="Europe/Paris",
    )
    return saved(publisher, tmp_path_factory.mktemp("month"))


def test_a_pacing_curve_is_the_plan_by_day_and_sums_to_the_goal(cli, path, tmp_path):
    table, document = tmp_path / "curves.xlsx", tmp_path / "curves.json"
    assert cli("export", path, "--pacing-curves", table, "--pacing-curves", document)[0] == 0
    curves = pd.read_excel(table)
    sums = curves.groupby("line_item").amount.sum()
    assert sums.to_dict() == {"=within": 900_001, "running": 5_000_003}
    running = curves[curves.line_item == "running"]
    assert running.kind.tolist() == ["delivered", *["planned"] * 28, "later"]
    assert running.amount.iloc[0] == 600_000

    publisher = cy.load(path)
    rows = publisher.log
    given = cy.Model(publisher, rows).solve().allocation(rows).toarray()[:, 0] * rows.weights
    days = ((rows.times - publisher.horizon.start) // 86_400).astype(int)
    planned = np.bincount(days, given)[3:10] * publisher.impressions
    assert curves[curves.line_item == "=within"].amount.values == pytest.approx(planned, abs=5)

    goals = json.loads(document.read_text())[0]["customPacingCurve"]["customPacingGoals"]
    assert sum(goal["amount"] for goal in goals) == 900_001
    assert goals[0]["startDateTime"]["date"] == {"year": 2026, "month": 11, "day": 5}
    assert goals[0]["startDateTime"]["timeZoneId"] == "Europe/Paris"


def holds(rule, column, value):
    """As an ad server reads it: an ad unit takes those below it."""

    def is_among(cell):
        return any(value == name or value.startswith(f"{name} »") for name in cell.split(" | "))

    is_taken = not rule[column] or is_among(rule[column])
    return is_taken and not is_among(rule[f"{column}, excluded"])


def test_exactly_one_pricing_rule_holds_for_any_impression(cli, path, tmp_path):
    out = tmp_path / "rules.json"
    assert cli("export", path, "--pricing-rules", out, "--by", "unit", "--by", "device")[0] == 0
    rules = json.loads(out.read_text())
    floors = {}
    for unit in [*UNITS, "new", "sport » new"]:
        for device in [*DEVICES, "tv"]:
            (rule,) = (r for r in rules if holds(r, "unit", unit) and holds(r, "device", device))
            floors[unit] = rule["floor_cpm"]
    assert floors["video"] > floors["home"] > 0


def test_a_workbook_keeps_text_as_text_and_numbers_as_numbers(tmp_path):
    texts = ["=1+1", "#N/A", "007", "a\x01b", "_x0041_"]
    write_table(tmp_path / "table.xlsx", [{"name": text, "cash": 1234.5} for text in texts])
    rows = list(openpyxl.load_workbook(tmp_path / "table.xlsx").active.iter_rows(min_row=2))
    assert {(name.data_type, cash.value) for name, cash in rows} == {("s", 1234.5)}
    assert [openpyxl.utils.escape.unescape(name.value) for name, _ in rows] == texts


def test_a_table_for_people_has_impressions_and_money(cli, path, tmp_path):
    assert cli("solve", path, "--table", tmp_path / "plan.xlsx")[0] == 0
    assert {"goal", "rate", "cash"} <= set(pd.read_excel(tmp_path / "plan.xlsx").columns)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name a file to write"),
        (["--pacing-curves", "curves.csv"], "give the model a `start`"),
        (["--out", "model.mps", "--by", "device"], "--by goes with"),
    ],
)
def test_a_wrong_export_says_what_to_do(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    code, _, error = cli("export", "example", "--samples", 200, *arguments)
    assert code == 2 and message in error and not list(tmp_path.iterdir())
