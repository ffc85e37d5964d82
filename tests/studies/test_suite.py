"""The suite is the same wherever and whenever it is run."""

import json

import numpy as np
import pytest
from support import DATA, FIXTURES, needs_data

import cvxyield as cy
from benchmarks.books import BOOKS, HAS_TRAFFIC
from cvxyield.suite import drifts
from cvxyield.suite.instances import FORMER_SUITE, SUITE, instances


@pytest.fixture(autouse=True)
def no_outside_data(tmp_path, monkeypatch):
    for variable in "CVXYIELD_DATA", "CVXYIELD_BOOKS":
        monkeypatch.setenv(variable, str(tmp_path))


def test_no_instance_of_this_version_has_changed():
    """If this fails on purpose, the suite needs a new version."""
    frozen = json.loads((FIXTURES / f"{FORMER_SUITE}.json").read_text())
    frozen |= json.loads((FIXTURES / f"{SUITE}.json").read_text())
    assert list(instances()) == list(frozen)
    for name, instance in instances().items():
        model, traffic = instance.make()
        rows = traffic.whole(0)
        found = model.solve().value, traffic.length(0), rows.mean_best_quality()
        assert found == pytest.approx(frozen[name], rel=3e-6), name


def test_one_command_prints_and_writes_the_table(cli, tmp_path):
    arguments = (
        "bench",
        "--instances",
        "instance-1,wrong-week",
        "--policies",
        "static,resolve",
        "--runs",
        2,
    )
    document = json.loads(cli(*arguments, "--json", "--table", tmp_path / "table.md")[1])
    static, resolved = document["rows"][2:]
    assert document["suite"] == SUITE and static["short_percent"] > 2 * resolved["short_percent"]
    assert (
        static["loss_low"] < static["loss"] < static["loss_high"]
        and static["loss"] > resolved["loss"] > 0
    )
    table = (tmp_path / "table.md").read_text()
    assert (
        f"| wrong-week | static | {static['loss_percent']:.2f} ± " in table
        and f"suite {SUITE}; runs 2" in table
    )
    assert "did you mean 'week'" in cli("bench", "--instances", "weak")[2]
    assert "has no pub*-ads.txt" in cli("bench", "--list", "--data", tmp_path)[2]


def test_the_mix_shifts_by_what_is_said(example):
    rows = example.draw(200_000)
    shifted = drifts.shifting(rows, np.ones(len(rows)), 1)
    odd, before = (np.mean(each.labels("type").codes % 2) for each in (shifted, rows))
    assert odd / (1 - odd) == pytest.approx(3 * before / (1 - before), rel=0.03)


@needs_data
@pytest.mark.skipif(not HAS_TRAFFIC, reason="the real traffic is absent")
def test_real_data_is_added_where_it_is_present():
    rows = cy.run_suite(
        ["static"], ["publisher-1", "real-week"], runs=1, data=DATA, books=BOOKS
    ).rows
    assert abs(rows[0]["loss_percent"]) < 2 < rows[1]["loss_percent"] and rows[0]["exact"]
