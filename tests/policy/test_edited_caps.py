"""Caps where they meet an edit of the book, a roll of its dates, and what else reads their key."""

import re

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, SUNDAY
from support import CURVE, expecting

import cvxyield as cy

pytestmark = expecting(
    *("contracts end short", "left out", "changed book", "assumed to be on", "the log, from"),
    "starts within a period",
)

MORNING = "2026-03-09 08:00"
TUESDAY = "2026-03-10"


def line(name, count=100, **terms):
    """It takes only the section of its own name."""
    return cy.Contract(name, count=count, shortfall=9.0, targeting=f"section={name}", **terms)


def model_of(lines, *caps, start=MONDAY, key="user", values=150):
    log = pd.DataFrame(
        {
            "time": pd.date_range(MONDAY, periods=1400, freq="432s"),
            "section": ["a", "b"] * 700,
            "quality": np.random.default_rng(0).random(1400),
            key: [f"id-{row // 2 % values}" for row in range(1400)],
        }
    )
    exchange = cy.Exchange.single(CURVE)
    publisher = cy.Publisher(lines, exchange=exchange, start=start, end=SUNDAY, caps=caps)
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def served(policy, views, section, time=MORNING, **features):
    """How many are delivered of some views that are better than any in the log."""
    count = 0
    for _ in range(views):
        decision = policy.decide({}, {"section": section, "quality": 5, **features}, time=time)
        policy.record(decision, False)
        count += decision.contract is not None
    return count


def resumed(policy, model, folder):
    policy.save(folder / "state.json")
    later = cy.make_policy("contracts-first", model)
    later.restore(folder / "state.json")
    return later


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([], cy.Cap(["a", "b"], 5, period="day")),
        ([cy.Cap(["a", "b"], 5, "user", "day")], cy.Cap(["a", "b"], 5, "user", "week")),
    ],
)
def test_a_new_cap_counts_what_a_paused_line_has_had(old, new, tmp_path):
    policy = cy.make_policy("contracts-first", model_of([line("a"), line("b")], *old))
    assert served(policy, 3, "a", user="x") == 3
    policy = resumed(policy, model_of([line("a", status="paused"), line("b")], new), tmp_path)
    assert served(policy, 9, "b", user="x") == 2


def test_counts_follow_a_key_to_its_other_name(tmp_path):
    before = model_of([line("a", frequency_cap="2/day")], key="user_id")
    policy = cy.make_policy("contracts-first", before)
    assert served(policy, 1, "a", user_id="x") == 1
    after = model_of([line("a")], cy.Cap("a", 2, "user_id", "day"), key="user_id")
    assert served(resumed(policy, after, tmp_path), 5, "a", user_id="x") == 1


@pytest.mark.parametrize("period", ["week", None])
def test_a_cap_that_comes_with_a_roll_counts_the_days_before(period, tmp_path):
    lines = [line("a", 300, start=MONDAY)]
    policy = cy.make_policy("contracts-first", model_of(lines))
    assert served(policy, 90, "a") == 90
    rolled = model_of(lines, cy.Cap("a", 100, period=period), start=TUESDAY)
    assert served(resumed(policy, rolled, tmp_path), 50, "a", f"{TUESDAY} 08:00") == 10


def test_a_cap_on_the_flight_counts_what_the_list_says_was_delivered():
    model = model_of([line("a", 300, start=MONDAY, delivered=90)], cy.Cap("a", 100), start=TUESDAY)
    assert model.solve().totals.delivery * model.publisher.impressions == pytest.approx([10])
    assert served(cy.make_policy("contracts-first", model), 50, "a", f"{TUESDAY} 08:00") == 10


@pytest.mark.parametrize("nobody", ["null", pd.NaT, pd.NA, float("nan")])
@expecting("has no `user`")
def test_a_missing_value_is_no_reader(nobody):
    policy = cy.make_policy("contracts-first", model_of([line("a", frequency_cap="1/day")]))
    assert served(policy, 1, "a", user=nobody) == 0


def test_no_value_of_any_key_reaches_the_disk(tmp_path):
    contract = cy.Contract("a", count=100, shortfall=9.0, targeting="household!=id-1")
    model = model_of([contract], cy.Cap("a", 1, "household", "day"), key="household")
    policy = cy.make_policy("replan", model)
    policy.decide({}, {"household": "the secret", "quality": 5}, time=MORNING)
    policy.save(tmp_path / "state.json")
    assert "the secret" not in (tmp_path / "state.json").read_text()


def test_a_simulation_keeps_a_key_that_a_group_reads():
    model = model_of([line("a"), line("b")], cy.Cap("a", 1, "unit", "day"), key="unit")
    model.add(model.by("unit").delivery[:, 1] <= 0.3 / 1400)
    delivered = cy.simulate(model, policy="static", runs=3).delivered
    assert np.mean(delivered, axis=0)[1] == pytest.approx(45, abs=15)


def test_a_report_does_not_outgrow_a_daily_cap(tmp_path):
    model = model_of([line("a", 200, daily_cap=20)])
    cy.write_report(model, tmp_path / "page.html", policies=["contracts-first"], runs=1)
    page = (tmp_path / "page.html").read_text()
    assert "ends 60 impressions short, 30% of its booking: its caps hold it back" in page
    assert all(float(part) > 60 for part in re.findall(r"gets only ([\d.]+)%", page))
