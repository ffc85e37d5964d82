"""A horizon's periods, and what constraints tell `replan` of when they are due."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import CURVE, expecting, small_model

import cvxyield as cy
from cvxyield.market.horizon import COUNTED
from cvxyield.market.times import DAY, moment
from cvxyield.model.model import Model
from cvxyield.model.replanning.excess import Excess
from cvxyield.model.stated import NO_EXCUSE

START = moment("2026-03-11", None)


def model_of(days=3):
    """From a Wednesday. The first contract may end short."""
    contracts = [cy.Contract("a", 0.2, shortfall=9.0), cy.Contract("b", 0.1)]
    times = pd.date_range("2026-03-11", periods=days * 240, freq="6min")
    dates = {"start": "2026-03-11", "end": times[-1].date(), "impressions": len(times)}
    publisher = cy.Publisher(contracts, exchange=cy.Exchange.single(CURVE), **dates)
    qualities = np.random.default_rng(0).lognormal(0, 0.5, len(times)) * (1 + 3 * (times.day == 11))
    log = pd.DataFrame({"time": times, "quality": qualities, "date": times.day})
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def days_due(model):
    excess = Excess(model.stated, model.layout)
    return ((excess.deadlines - START) / DAY).tolist(), excess.excused_by.tolist()


def test_every_model_has_a_book_a_horizon_and_an_outlook():
    model = small_model()
    assert model.publisher.book.is_plain and model.layout.horizon == COUNTED
    outlook = model.solve().outlook
    assert outlook.traffic.tolist() == [1] and outlook.period_at(1e9) == 0


def test_pacing_states_each_days_end_and_who_may_end_short():
    cy.constraints.pacing(model := model_of())
    deadlines, excuses = days_due(model)
    assert deadlines == [1, 1, 2, 2, 3, 3] * 2
    assert excuses == [0, NO_EXCUSE] * 3 + [NO_EXCUSE] * 6


def test_any_other_constraint_is_due_when_its_last_total_closes_and_has_no_excuse():
    model = model_of()
    daily = model.by("day").delivery[:, 0]
    model.add([daily[0] + daily[1] <= 1, daily[0] - model.delivery[0] >= -1, model.sold <= 1])
    assert days_due(model) == ([2, np.inf, np.inf], [NO_EXCUSE] * 3)


@pytest.mark.parametrize(
    ("column", "days", "ends"),
    [
        ("weekday", 7, [6, 7, 1, 2, 3, 4, 5]),
        ("weekday", 8, None),
        ("hour", 2, None),
        ("date", 2, None),
    ],
)
def test_groups_are_periods_where_the_clock_makes_each_one_unbroken(column, days, ends):
    model = model_of(days)
    model.add(model.by(column).sold <= 1)
    deadlines, _ = days_due(model)
    assert deadlines == (ends or [np.inf] * len(deadlines))


def test_a_column_that_is_only_called_day_makes_no_periods():
    model = small_model()
    model = model.with_scenarios(model.scenarios.with_columns({"day": np.arange(300) % 3}))
    model.by("day")
    assert model.layout.periods == {}


@expecting("cannot be met", "was missed")
@pytest.mark.usefixtures("short_timetable")
@pytest.mark.parametrize("column", ["day", "weekday"])
def test_replan_stops_a_contract_at_a_cap_that_the_user_wrote(column):
    """The first day has the best qualities, and half as much again comes as was forecast."""
    model = model_of()
    model.add(model.by(column).delivery[:, 0] <= 60 / 720)
    log = model.scenarios[np.sort(np.r_[np.arange(720), np.arange(0, 720, 2)])]
    bids = cy.BidLog(*np.zeros((2, len(log))))
    static, run = (cy.replay(model, log, bids, policy=name) for name in ("static", "replan"))
    assert 58 <= run.by_day[0, :, 0].max() <= 60 and static.by_day[0, 0, 0] > 75


@pytest.mark.usefixtures("short_timetable")
def test_replan_solves_the_models_own_remainder(monkeypatch):
    model = small_model()
    model.add(cp.norm(model.quality) <= 9, "ball")
    remainder, asked = Model.remainder, []

    def watched(self, scenarios, happened, left, **options):
        rest = remainder(self, scenarios, happened, left, **options)
        asked.append((left, list(rest.stated.requirements)))
        return rest

    monkeypatch.setattr(Model, "remainder", watched)
    cy.simulate(model, policy="replan", impressions=2000)
    parts = [left for left, _ in asked]
    assert len(asked) > 4 and parts == sorted(parts, reverse=True) and asked[0] == (0.99, ["ball"])
