"""`schedule`, what is due on each day, and what `replan` keeps when it cannot keep everything."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, RANDOM_BOOK, SUNDAY, model_of, random_book
from support import CURVE, expecting

import cvxyield as cy
from cvxyield.model.replanning.excess import Excess
from cvxyield.model.replanning.stops import Stops

pytestmark = expecting(*RANDOM_BOOK)

HOURS = pd.date_range("2026-03-09", periods=168, freq="h")


def week(*contracts, by_day=(1,) * 7, hourly=24):
    counts = np.rint(hourly * np.repeat(by_day, 24)).astype(int)
    times = HOURS.repeat(counts) + pd.to_timedelta(
        np.concatenate([np.arange(n) / n for n in counts]), "h"
    )
    log = pd.DataFrame(
        {"time": times, "quality": np.random.default_rng(0).lognormal(0, 0.5, len(times))}
    )
    bare = cy.Publisher(contracts, exchange=cy.Exchange.single(CURVE), start=MONDAY, end=SUNDAY)
    return cy.Model(bare, cy.read_scenarios(log, bare, gaps="keep"))


def by_day(plan):
    return plan.totals.by("day").delivery * plan.impressions


def replayed(model, actual):
    log = week(*model.publisher.contracts, by_day=actual).scenarios
    bids = np.random.default_rng(1).choice([0, 1, 3, 5, 8], len(log), p=[0.1, 0.3, 0.3, 0.2, 0.1])
    return cy.replay(model, log, cy.BidLog(bids, np.zeros(len(log))), policy="replan")


@pytest.mark.parametrize("seed", range(5))
def test_a_schedule_that_can_be_kept_is_the_band_written_by_hand(seed):
    book = random_book(seed, rows=700, load=0.3, soft=0)
    ready, by_hand = model_of(book), model_of(book)
    names, day = cy.constraints.schedule(ready, 0.03), by_hand.by("day")
    flying = day.supply > 0
    line = flying.cumsum(axis=0) / flying.sum(axis=0).clip(1) * book.publisher.shares
    band = 0.03 * book.publisher.shares + 0 * line
    by_hand.add(cp.cumsum(day.delivery, axis=0) >= line - band, "floor")
    by_hand.add(cp.cumsum(day.delivery, axis=0) <= line + band, "cap")
    plan, truth = ready.solve(), by_hand.solve()
    assert plan.status == "optimal" and plan.value == pytest.approx(truth.value, rel=3e-6)
    assert not any("misses" in message for message in plan.warnings)
    ours, theirs = (
        sum(each.shadow_prices[name].sum(axis=0) for name in own)
        for each, own in ((plan, names), (truth, ["floor", "cap"]))
    )
    assert ours @ band[0] == pytest.approx(theirs @ band[0], rel=0.1, abs=1e-6)


@expecting("the plan misses the schedule floor")
@pytest.mark.parametrize("shortfall", [None, 9.0])
def test_a_contract_that_falls_behind_catches_up_as_soon_as_it_can(shortfall):
    model = week(
        cy.Contract("a", count=2100, shortfall=shortfall), by_day=(1 / 12, 1 / 12, 1, 1, 1, 1, 1)
    )
    cy.constraints.schedule(model, 0.05)
    plan = model.solve()
    assert by_day(plan)[:4, 0].cumsum() == pytest.approx([48, 96, 672, 1095], abs=12)
    assert (
        by_day(plan).sum() == pytest.approx(2100)
        and "misses the schedule floor for 'a'" in plan.warnings[-1]
    )


@expecting("the plan misses the schedule cap")
@pytest.mark.parametrize("shortfall", [None, 1.0, 3.0, 9.0])
def test_no_delivery_is_given_up_for_a_schedule(shortfall):
    model = week(cy.Contract("a", count=900, shortfall=shortfall), by_day=(1, 1, *[1 / 24] * 5))
    free = model.solve()
    cy.constraints.schedule(model, 0.05)
    assert model.solve().totals.delivery[0] >= free.totals.delivery[0] * (1 - 1e-5)


@pytest.mark.parametrize("ready", [cy.constraints.pacing, cy.constraints.schedule])
def test_what_is_due_follows_the_hours_that_the_rule_allows(ready):
    night = cy.Contract(
        "a", count=480, start="2026-03-09 22:00", end="2026-03-12 06:00", targeting="hour=22..5"
    )
    ready(model := week(night), 0.0)
    assert by_day(model.solve())[:4, 0] == pytest.approx([40, 160, 160, 120], abs=1e-3)


def test_replan_keeps_the_band_on_other_traffic_and_raises_no_false_alarm():
    model = week(
        cy.Contract("a", count=1000, shortfall=9.0),
        cy.Contract("b", count=600, end="2026-03-13", shortfall=9.0),
    )
    cy.constraints.schedule(model, 0.05)
    run = replayed(model, (1.6, 0.7, 1, 1.3, 0.8, 1, 1))
    line = np.minimum(np.arange(1, 8)[:, None] / [7, 5], 1)
    assert np.abs(run.by_day[0].cumsum(axis=0) / run.booked - line).max() <= 0.05 + 1e-9
    assert run.short.sum() <= 2 and not run.warnings and not run.misses["schedule cap"].frequency


@expecting("cannot be met", "was missed")
@pytest.mark.parametrize("first", ["delivery", "constraints"])
def test_the_user_says_whether_delivery_or_pacing_comes_first(first):
    model = week(cy.Contract("a", count=1400, shortfall=9.0))
    cy.constraints.pacing(model, 0.1)
    model.first = first
    run = replayed(model, (1, 1 / 24, 1 / 24, 1, 1, 1, 1))
    if first == "delivery":
        assert (
            run.short.sum() <= 3
            and run.by_day[0].max() > 220
            and "pacing floor was missed" in run.warnings
        )
        assert any("pacing cap cannot be met" in message for message in run.warnings)
    else:
        assert run.short.sum() > 200 and run.by_day[0].max() <= 220


@pytest.mark.parametrize(("wanted_today", "room"), [(190, 200), (201, 220)])
def test_today_leaves_the_last_day_its_floor_unless_that_is_given_up(wanted_today, room):
    # Each day is to have 180 to 220. After 1,020 in five days, the sixth has room for 1,400 - 1,020
    # - 180.
    model = week(cy.Contract("a", count=1400, shortfall=9.0))
    cy.constraints.pacing(model, 0.1)
    layout, horizon = model.layout, model.publisher.impressions
    by_day = model.by("day").grouping
    days = layout.group_views(np.arange(layout.size), by_day)["delivery"][:, 0]
    happened, wanted = np.zeros((2, layout.size))
    happened[days[:5]] = 204
    wanted[days[5:]] = wanted_today, 380 - wanted_today
    saturday, sunday = layout.periods[by_day][0][5:]
    stops = Stops(Excess(model.stated, layout), layout, by_day)
    found, until = stops.room(saturday, happened / horizon, wanted / horizon)
    assert found * horizon == pytest.approx([room]) and until == sunday


def test_a_schedule_and_the_priority_come_from_flags_and_files(cli, tmp_path):
    code, out, _ = cli(
        "solve", "dated-example", "--samples", 3000, "--schedule", 0.01, "--first", "constraints"
    )
    assert code == 0 and "schedule cap [day=" in out
    publisher = replace(
        cy.load("dated-example"), first="constraints", constraints=[{"kind": "schedule"}]
    )
    cy.save_model(publisher, tmp_path / "model.toml")
    model = cy.Model(cy.load(tmp_path / "model.toml"), publisher.log.evenly(500))
    assert model.first == "constraints" and "schedule floor" in model.solve().shadow_prices
    with pytest.raises(cy.InputError, match="`first` must be"):
        model.first = "revenue"
