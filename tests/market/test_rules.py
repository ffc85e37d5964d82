"""Rules with `or` and brackets, on cells that hold lists, versions and odd spellings."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, SUNDAY, traffic
from support import CURVE

import cvxyield as cy


def publisher(rule, **terms):
    contract = cy.Contract("line", 0.01, targeting=rule, shortfall=100)
    return cy.Publisher([contract], **terms)


def allowed(rule, log):
    seller = publisher(rule)
    model = cy.Model(seller, cy.read_scenarios(log, seller))
    return (model.scenarios.to_array()[:, 0] == 0).tolist()


def random_rule(random, log, depth=2):
    """The text of a rule, and where pandas says that it holds."""
    if not depth:
        conditions = {
            "device=mobile|tablet": log.device != "desktop",
            "device!=mobile": log.device != "mobile",
            "region=1..2": log.region.between(1, 2),
            "age>=40": log.age >= 40,
            "hour=22..5": ~log.time.dt.hour.between(6, 21),
            "tags=x": log.tags.str.contains("x"),
            "tags!=y|z": ~log.tags.str.contains("y|z"),
        }
        text = random.choice(list(conditions))
        return text, conditions[text]
    left, on_left = random_rule(random, log, depth - 1)
    right, on_right = random_rule(random, log, random.integers(depth))
    if random.random() < 0.6:
        return f"({left}) or ({right})", on_left | on_right
    return f"({left}){random.choice([' and ', '; '])}({right})", on_left & on_right


@pytest.mark.parametrize("seed", range(12))
def test_a_random_rule_holds_where_pandas_says_in_the_plan_and_when_serving(seed):
    random = np.random.default_rng(seed)
    log = traffic(150, seed)
    log["tags"] = random.choice(["w", "x", "x|y", "w,z", "w;x"], len(log))
    rule, holds = random_rule(random, log)
    contract = cy.Contract("a", 1.0, targeting=rule, shortfall=100)
    seller = cy.Publisher([contract], start=MONDAY, end=SUNDAY, impressions=len(log))
    plan = cy.Model(seller, cy.read_scenarios(log, seller)).solve()
    assert plan.totals.delivery[0] == pytest.approx(holds.mean(), abs=1e-6)
    policy = cy.Policy(plan, len(log))
    served = []
    for row in log.to_dict("records"):
        time = row.pop("time")
        decision = policy.decide({}, row, time=time)
        served.append(decision.contract == "a")
        policy.record(decision, sold=False)
    assert served == holds.tolist()


@pytest.mark.parametrize(
    ("rule", "right"),
    [
        ("a=1 or a=2 and b=2", [True, True, False, True]),
        ("a=1 or a=2; b=2", [False, True, False, True]),
        ("(a=1 or a=2) and b=2", [False, True, False, True]),
        ("a=2 OR b=2", [False, True, True, True]),
    ],
)
def test_and_binds_closer_than_or_and_a_semicolon_least(rule, right):
    assert allowed(rule, pd.DataFrame({"a": [1, 1, 2, 2], "b": [1, 2, 1, 2]})) == right


def test_a_word_or_a_bracket_in_a_name_is_text():
    log = pd.DataFrame({"genre": ["Food or Drink", "Food", "300x250 (top)"]})
    assert allowed("genre=Food or Drink", log) == [True, False, False]
    assert allowed("genre=300x250 (top)", log) == [False, False, True]


@pytest.mark.parametrize(
    "cells",
    [
        ["crime|sport", "sport", "crimes"],
        ["sport,crime", "sport", "crimes"],
        ['["crime", "sport"]', '["sport"]', '["crimes"]'],
        ["{sport,crime}", "{sport}", "{crimes}"],
        [["crime", "sport"], ["sport"], ["crimes"]],
    ],
)
def test_an_exclusion_holds_against_any_value_of_a_cell(cells, tmp_path):
    log = pd.DataFrame({"keywords": cells})
    log.to_parquet(tmp_path / "log.parquet")
    for source in log, tmp_path / "log.parquet":
        assert allowed("keywords!=crime", source) == [False, True, True]
        assert allowed("keywords=crime", source) == [True, False, False]


def test_a_list_of_ids_is_no_decimal(tmp_path):
    (tmp_path / "log.csv").write_text('segment ids,x\n"11,22",a\n11,a\n"22,33",a\n')
    assert allowed("segment ids=22", tmp_path / "log.csv") == [True, False, True]


def test_a_cell_that_may_be_one_name_is_named():
    log = pd.DataFrame({"city": ["Paris, Texas", "Paris"]})
    assert allowed('city="Paris, Texas"', log) == [True, False]
    with pytest.warns(UserWarning, match="read as lists.*'Paris, Texas'"):
        assert allowed("city=Paris", log) == [True, True]


def test_versions_are_in_their_own_order(tmp_path):
    (tmp_path / "log.csv").write_text("os version,x\n4.1,a\n4.10,a\n4.9,a\n17.4.1,a\n")
    assert allowed("os version=4.10", tmp_path / "log.csv") == [False, True, False, False]
    assert allowed("os version>=4.9", tmp_path / "log.csv") == [False, True, True, True]
    assert allowed("os>=17", pd.DataFrame({"os": ["17.4.1", "16.9.2"]})) == [True, False]


def test_quoted_text_is_text():
    log = pd.DataFrame({"band": ["18-24", "20", "a;b"]})
    assert allowed('band="18-24"', log) == [True, False, False]
    assert allowed('band!="a;b"', log) == [True, True, False]


def test_a_range_names_a_cell_that_it_cannot_order():
    with pytest.warns(UserWarning, match="no range holds.*'iOS 17'"):
        assert allowed("os>=17", pd.DataFrame({"os": ["iOS 17", "18"]})) == [False, True]


def test_a_rule_that_multiplies_out_too_far_is_refused():
    with pytest.raises(cy.InputError, match="2,048 alternatives"):
        publisher("; ".join(f"a{at}=1 or b{at}=1" for at in range(11)))


def test_a_joined_rule_is_saved_under_a_version_that_older_programs_refuse(tmp_path):
    seller = publisher("a=1 or b=2")
    cy.save_model(seller, tmp_path / "model.toml")
    assert "version = 6" in (tmp_path / "model.toml").read_text()
    assert cy.load(tmp_path / "model.toml").contracts == seller.contracts
    log = pd.DataFrame({"a": [1, 2], "b": [1, 2]})
    cy.Model(seller, cy.read_scenarios(log, seller)).solve().save(tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["version"] == 7


def revenue(devices):
    dear = cy.Curve.from_points([0.5], [50.0])
    exchange = cy.Exchange.by_segment("device", {"Connected TV": dear, "*": CURVE})
    seller = cy.Publisher([cy.Contract("a", 0.0)], exchange=exchange)
    log = pd.DataFrame({"device": devices, "a": 1.0})
    return cy.Model(seller, cy.read_scenarios(log, seller)).solve().totals.revenue


def test_a_segment_is_joined_across_case_and_spacing_or_else_named():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        right = revenue(["Connected TV", "desktop"])
        for spelling in "connected tv", "Connected\u00a0TV", "ConnectedTV":
            assert revenue([spelling, "desktop"]) == pytest.approx(right)
    with pytest.warns(UserWarning, match="curve for device 'Connected TV', which the log never"):
        assert revenue(["CTV", "desktop"]) < right
