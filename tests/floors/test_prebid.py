import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import CURVE, ROOT

import cvxyield as cy
from cvxyield.io import prebid

FIELDS = {"adUnitCode": "unit", "size": "size"}
MODULES = Path(os.environ.get("CVXYIELD_NODE_MODULES", ROOT / ".venv" / "node_modules"))
ODD = ["Top", "a|b", "x~y", "/1234/news/é ü", 'say "hi"', "=1+1", "<b>", "a,b", "007"]


def model_of(units, sizes=("300x250", "728x90"), rows=3000, currency="EUR", **terms):
    """Each unit has a curve of its own, and the contract likes the first size most."""
    random, prices = np.random.default_rng(0), np.linspace(0.05, 1, 20)[::-1]
    scales = dict(zip(units, random.uniform(0.002, 0.01, len(units)), strict=True))
    curves = {
        unit: cy.Curve.from_points(1.02 - prices, prices * scale) for unit, scale in scales.items()
    }
    columns = {"unit": random.choice(units, rows), "size": random.choice(sizes, rows)}
    qualities = (
        random.lognormal(-6.5, 0.5, (rows, 1))
        * np.where(columns["size"] == sizes[0], 2, 1)[:, None]
    )
    exchange = cy.Exchange.by_segment("unit", curves, **terms)
    publisher = cy.Publisher([cy.Contract("a", 0.3)], exchange=exchange, currency=currency)
    return cy.Model(publisher, cy.Scenarios.from_array(["a"], qualities, columns=columns))


def cells_of(model, plan):
    rows = model.scenarios
    frame = pd.DataFrame(
        {
            name: np.array(rows.labels(name).names)[rows.labels(name).codes]
            for name in FIELDS.values()
        }
    )
    return frame.assign(
        cost=(rows.qualities - plan.bid_prices[0]).clip(0), curve=plan.exchange.curve_indices(rows)
    )


def floor_for(group, unit, size):
    mark = group["schema"]["delimiter"]
    keys = (mark.join(key) for key in ((unit.lower(), size), (unit.lower(), "*"), ("*", "*")))
    return next(group["values"][key] for key in keys if key in group["values"])


def saved(table, folder):
    table.save(folder / "floors.json")
    return json.loads((folder / "floors.json").read_text())


def test_each_cell_has_the_best_floor_for_its_mean_cost(tmp_path):
    model = model_of(["top", "side", "foot"], revenue_share=0.2)
    table = cy.floor_table(model, FIELDS, plan := model.solve())
    document, gain = saved(table, tmp_path), 0.0
    assert (document["floorsSchemaVersion"], document["currency"]) == (2, "EUR")
    for (unit, size, index), rows in cells_of(model, plan).groupby(["unit", "size", "curve"]):
        curve, cost = plan.exchange.net_curves[index], rows.cost.mean()
        assert floor_for(document["modelGroups"][0], unit, size) == pytest.approx(
            1000 * curve.reserve(cost), abs=1e-4
        )
        gain += (curve.value(cost) - cost) * len(rows) / len(model.scenarios)
    single, ours, policy = table.earnings()
    assert single["gain_cpm"] < ours["gain_cpm"] == pytest.approx(1000 * gain, rel=1e-4)
    assert ours["gain_cpm"] < policy["gain_cpm"]
    assert policy["revenue_cpm"] == pytest.approx(1000 * plan.totals.revenue, rel=1e-3)


def test_a_cell_of_several_curves_has_the_floor_that_brute_force_finds():
    model = model_of(["top", "side", "foot"])
    table = cy.floor_table(model, {"size": "size"}, plan := model.solve())
    curves, best = plan.exchange.curves, 0.0

    def gain(rows, floor):
        total = 0.0
        for index, costs in rows.groupby("curve").cost:
            prices, sold, revenue = (
                each[:0:-1]
                for each in (
                    curves[index].reserves,
                    curves[index].acceptance,
                    curves[index].revenue,
                )
            )
            if floor <= prices[-1]:
                total += (
                    np.interp(floor, prices, revenue) - costs * np.interp(floor, prices, sold)
                ).sum()
        return total

    for _, rows in cells_of(model, plan).groupby("size"):
        best += max(gain(rows, floor) for curve in curves for floor in curve.reserves[1:])
    assert table.floors.gains["table"] == pytest.approx(best / len(model.scenarios), rel=1e-4)


@pytest.mark.parametrize("prefix", ["u", "a long name " * 20])
def test_a_large_table_keeps_within_the_limits_and_says_what_that_cost(prefix, tmp_path):
    model = model_of([f"{prefix}{number}" for number in range(600)], rows=12_000)
    table = cy.floor_table(model, FIELDS, plan := model.solve())
    with pytest.warns(UserWarning, match="over 100 rules; raise .* price_floors.max_rules"):
        (group,) = saved(table, tmp_path)["modelGroups"]
    assert len(group["values"]) <= 1000 and (tmp_path / "floors.json").stat().st_size <= 100_000
    single, ours, unmerged, _ = (way["gain_cpm"] for way in table.earnings())
    assert table.floors.merged > 0 and single < ours <= unmerged < ours + 0.5 * (ours - single)
    gain = 0.0
    for (unit, size, index), rows in cells_of(model, plan).groupby(["unit", "size", "curve"]):
        sold, revenue = plan.exchange.at_reserves(
            index, np.array([floor_for(group, unit, size) / 1000])
        )
        gain += (revenue[0] - sold[0] * rows.cost).sum()
    assert 1000 * gain / len(model.scenarios) == pytest.approx(ours, rel=1e-3)


@pytest.mark.skipif(
    not (shutil.which("node") and (MODULES / "prebid.js").exists()),
    reason="Prebid.js is not installed",
)
def test_prebid_js_gives_a_bidder_the_floors_that_we_meant(tmp_path):
    with pytest.warns(UserWarning, match="wildcard"):
        table = cy.floor_table(model_of([*ODD, "a*b"]), FIELDS)
    meant = {
        (record["adUnitCode"], record["size"]): record["floor_cpm"] for record in table.records()
    }
    cases = [
        (unit, size)
        for unit in [*ODD, "TOP", "a*b", "unseen"]
        for size in ("300x250", "728x90", "1x1")
    ]
    request = {
        "data": saved(table, tmp_path),
        "cases": [{"code": unit, "size": list(map(int, size.split("x")))} for unit, size in cases],
    }
    command = ["node", Path(__file__).with_name("prebid.js"), MODULES]
    done = subprocess.run(
        command, input=json.dumps(request), capture_output=True, text=True, timeout=120, check=True
    )
    expected = [
        meant.get((unit.lower(), size), meant.get((unit.lower(), "*"), meant["*", "*"]))
        for unit, size in cases
    ]
    assert (
        len(meant) == 3 * len(ODD) + 1
        and len(set(expected)) > len(ODD)
        and json.loads(done.stdout) == expected
    )


def test_ids_that_were_read_as_numbers_are_warned_of():
    with pytest.warns(UserWarning, match="unit holds only numbers"):
        assert cy.floor_table(model_of([7, 8], rows=100), FIELDS).records()[0]["adUnitCode"] in (
            "7",
            "8",
        )


def test_values_are_spelt_as_prebid_spells_them():
    with pytest.warns(UserWarning, match="never meet 'tv'"):
        table = cy.floor_table(
            model_of(["Smartphone", "TV"], ["300 x 250"], 100),
            {"deviceType": "unit", "size": "size"},
        )
    assert ("phone", "300x250") in [rule.key for rule in table.floors.rules]


def test_a_floor_is_never_rounded_above_the_bid_that_it_is_meant_to_meet():
    assert [prebid.floor_cpm(price) for price in (0.00045, 0.00123456789, 0.07)] == [
        0.45,
        1.2345,
        70.0,
    ]


def test_the_commands_write_the_same_table_and_refuse_what_prebid_cannot_read(cli, tmp_path):
    log = pd.DataFrame({"unit": ["=top", "<b>"] * 100, "a": np.linspace(0.1, 6, 200)})
    log.to_csv(tmp_path / "log.csv", index=False)
    text = (
        'contracts = [{ name = "a", share = 0.3 }]\nlog = { file = "log.csv" }\n[exchange.curve]\n'
    )
    text += (
        f"acceptance = {CURVE.acceptance[1:].tolist()}\nreserve = {CURVE.reserves[1:].tolist()}\n"
    )
    (path := tmp_path / "model.toml").write_text(text)
    files, field = (
        ("--out", tmp_path / "floors.csv", "--out", tmp_path / "floors.json"),
        "--floor-field",
    )
    for options, message in [
        ([field, "adUnitCode=unit"], 'state currency = "USD"'),
        ([field, "adunit=unit"], "Prebid field 'adunit'"),
        ([field, "domain=site"], "column 'site'"),
        ([], "--floor-field"),
    ]:
        code, _, err = cli("export", path, *files, *options)
        assert code == 2 and message in err and not list(tmp_path.glob("floors.*")), err
    path.write_text('currency = "usd"\n' + text)
    code, out, err = cli("export", path, *files, field, "adUnitCode=unit")
    assert (
        code == 0
        and 'state price_unit = "cpm"' in err
        and "the policy's floor for each impression" in out
    )
    values = json.loads((tmp_path / "floors.json").read_text())["modelGroups"][0]["values"]
    listed = pd.read_csv(tmp_path / "floors.csv").set_index("adUnitCode").floor_cpm.to_dict()
    assert listed == {"'=top": values["=top"], "<b>": values["<b>"], "*": values["*"]}
    options = "--policies", "static", "--impressions", 1000, "--runs", 1, field, "adUnitCode=unit"
    assert cli("report", path, "--out", tmp_path / "report.html", *options)[0] == 0
    assert f"&lt;b&gt;</th><td>{values['<b>']:,.0f}</td>" in (tmp_path / "report.html").read_text(
        "utf-8"
    )


def values_for(field, cells):
    """The values in Prebid's table for a field that holds these cells."""
    model = model_of(["top"], sizes=cells, rows=200)
    return {rule[field] for rule in cy.floor_table(model, {field: "size"}).records()} - {"*"}


def test_a_value_that_prebid_would_never_meet_is_converted_or_named():
    urls = "https://www.A.example/news?x=1", "b.example:8080", "c.example"
    assert values_for("domain", urls) == {"www.a.example", "b.example", "c.example"}
    assert values_for("mediaType", ("Display", "video-instream")) == {"banner", "video"}
    with pytest.warns(UserWarning, match="Prebid Server calls it video-outstream"):
        assert values_for("mediaType", ("banner", "video-outstream")) == {"banner", "video"}
    with pytest.warns(UserWarning, match="gptSlot like /1234/news/top.*meet 'news » top'$"):
        values_for("gptSlot", ("News » Top", "/1234/sport"))


def test_a_table_of_four_fields_names_the_setting_to_raise(tmp_path):
    model = model_of(["top"], sizes=["300x250"], rows=50)
    model = model.with_scenarios(
        model.scenarios.with_columns({"site": ["a.example"] * 50, "media": ["banner"] * 50})
    )
    table = cy.floor_table(model, FIELDS | {"domain": "site", "mediaType": "media"})
    with pytest.warns(UserWarning, match="4 fields.*max_schema_dims"):
        saved(table, tmp_path)


@pytest.mark.filterwarnings("ignore:sponsorships owe")
@pytest.mark.parametrize("percent", [100, 60])
def test_a_takeover_does_not_set_the_floor(percent):
    log = pd.DataFrame({"time": pd.date_range("2026-03-09", periods=168, freq="h"), "unit": "home"})
    day = {"start": "2026-03-13", "end": "2026-03-13"}
    takeover = cy.Contract("a", count=percent, type="sponsorship", shortfall=30, **day)
    exchange = cy.Exchange.single(CURVE)
    publisher = cy.Publisher([takeover], exchange=exchange, start="2026-03-09", end="2026-03-15")
    table = cy.floor_table(
        cy.Model(publisher, cy.read_scenarios(log, publisher)), {"adUnitCode": "unit"}
    )
    assert table.records()[0]["floor_cpm"] == pytest.approx(1000 * CURVE.reserve(0.0))
