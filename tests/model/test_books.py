"""Dated books against a textbook LP and the references; pacing; and what is said when a book cannot
be filled.
"""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, RANDOM_BOOK, SUNDAY, model_of, optimum, random_book, traffic
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CURVE, assert_policy_matches, expecting, small_model

import cvxyield as cy
from benchmarks.books import HAS_TRAFFIC, make

pytestmark = expecting(*RANDOM_BOOK, "has days but no hours", "the log has a gap")


@settings(max_examples=8)
@given(
    st.integers(0, 10**6),
    st.sampled_from([0.3, 0.9, 2.0]),
    st.sampled_from([0, 0.7, 1]),
    st.sampled_from([0, 1]),
    st.sampled_from([5, 7]),
)
@pytest.mark.parametrize("method", ["fast", "primal", "dual"])
def test_random_books_agree_with_the_textbook(method, seed, load, soft, gamma, days):
    book = random_book(seed, load=load, soft=soft, days=days)
    model, truth = model_of(book, gamma), optimum(book, gamma)
    if truth is None:
        with pytest.raises(cy.InfeasibleError, match="cannot fill the book"):
            model.solve(method=method)
        return
    plan = model.solve(method=method)
    assert plan.status == "optimal" and plan.value == pytest.approx(truth, rel=2e-6, abs=1e-8)
    assert plan.upper_bound >= truth - 1e-8
    assert_policy_matches(model, plan)


def test_more_contracts_than_one_word_of_gates_holds():
    book = random_book(1, rows=400, size=60, load=0.03, soft=0.3)
    assert model_of(book).solve(method="fast").value == pytest.approx(optimum(book), rel=2e-6)


@pytest.mark.parametrize("cost", [1e3, 1e6, 1e10])
def test_a_steep_shortfall_that_is_never_paid_is_a_promise(cost):
    book = random_book(3, load=0.3, soft=0)
    book.log = book.log.fillna(1.0)
    hard = model_of(book).solve()
    book.publisher = replace(
        book.publisher, contracts=[replace(c, shortfall=cost) for c in book.publisher.contracts]
    )
    plan = model_of(book).solve(method="fast")
    assert (
        plan.status == "optimal"
        and plan.value == pytest.approx(hard.value, rel=2e-6)
        and not plan.short.any()
    )


@pytest.mark.parametrize("shape", ["even", "front-loaded"])
@pytest.mark.parametrize("seed", range(4))
def test_pacing_agrees_with_the_textbook(seed, shape):
    book = random_book(seed, rows=500, load=0.25 + 0.2 * seed, soft=0.6 + 0.2 * seed)
    day = book.log.time.dt.day_of_week.to_numpy()
    has_supply = np.array(
        [(book.allowed & ~np.isnan(book.qualities))[day == at].any(axis=0) for at in range(7)]
    )
    parts = np.zeros(has_supply.shape)
    for column, days in zip(parts.T, has_supply.T, strict=True):
        lead = np.linspace(0.25, -0.25, 2 * days.sum() + 1)[1::2] * (shape == "front-loaded")
        column[days] = (1 + lead) / max(days.sum(), 1)
    due, model = parts * book.publisher.shares, model_of(book)
    free = model.solve().value
    cy.constraints.pacing(model, 0.1, shape)
    plan = model.solve(method="fast")
    assert plan.value == pytest.approx(
        optimum(book, by_day=(0.9 * due, np.where(due > 0, 1.1 * due, 1))), rel=2e-6
    )
    assert plan.value < free and plan.totals.by("day").groups[0] == "2026-03-09"


def test_pacings_shadow_prices_are_its_cost():
    def paced(tolerance):
        cy.constraints.pacing(
            model := model_of(random_book(2, rows=3000, load=0.3, soft=0)), tolerance
        )
        return model.solve(tolerance=1e-8)

    plan, looser = paced(0.05), paced(0.051)
    due = plan.shares / (plan.totals.by("day").delivery > 1e-9).sum(axis=0)
    gain = sum((prices * due).sum() for prices in plan.shadow_prices.values()) * 0.001
    assert looser.value - plan.value == pytest.approx(gain, rel=0.05) and gain > 0


def flights(*contracts, **terms):
    """Ten impressions a day, with no qualities."""
    log = pd.DataFrame(
        {"time": pd.date_range(MONDAY, periods=7).repeat(10), "device": ["mobile", "desktop"] * 35}
    )
    publisher = cy.Publisher(contracts, start=MONDAY, end=SUNDAY, impressions=70, **terms)
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


@expecting("the log never has device 'tv'")
def test_a_book_that_cannot_be_filled_names_who_competes_when_and_what_is_missing():
    model = flights(
        cy.Contract("a", 14 / 70, end="2026-03-10"),
        cy.Contract("b", 12 / 70, start="2026-03-10", end="2026-03-11", targeting="device=mobile"),
        cy.Contract("c", 10 / 70, start="2026-03-13"),
        cy.Contract("d", 3 / 70, targeting="device=tv", start="2026-03-14"),
    )
    with pytest.raises(cy.InfeasibleError) as caught:
        model.solve()
    message = str(caught.value)
    assert (
        "'b': 12 impressions are booked and 10 fit on 2026-03-10 to 2026-03-11, so 2 are missing"
        in message
    )
    assert (
        "contract 'd': 3 impressions are booked and 0 fit from 2026-03-14 to 2026-03-15" in message
    )
    assert "c" not in [conflict.name for conflict in caught.value.conflicts]


def test_competing_contracts_are_named_together():
    with pytest.raises(
        cy.InfeasibleError,
        match=r"'a' and 'b' compete: 31 .* 30 fit on 2026-03-09 to 2026-03-11, so 1 are",
    ):
        flights(
            cy.Contract("a", 16 / 70, end="2026-03-10"),
            cy.Contract("b", 15 / 70, start="2026-03-10", end="2026-03-11"),
        ).solve()


def test_an_overbooked_book_solves_and_says_who_is_short():
    plan = flights(
        cy.Contract("cheap", 1.2, shortfall=1), cy.Contract("dear", 0.5, shortfall=2)
    ).solve()
    assert plan.value == pytest.approx(-0.7) and [
        round(record["short"]) for record in plan.contracts()
    ] == [49, 0]
    assert plan.warnings == (
        "contracts end short: 'cheap' by 49 impressions, 58.3% of its booking",
    )
    ranged = flights(
        cy.Contract("a", 0.7),
        cy.Contract("b", 0.5),
        constraints=[{"kind": "delivery_range", "penalty": 5}],
    )
    assert ranged.solve().value == pytest.approx(-1)


def test_a_book_with_nothing_to_earn_is_still_delivered():
    plan = flights(
        cy.Contract("a", 0.1, targeting="device=mobile"), cy.Contract("b", 0.2, end="2026-03-11")
    ).solve()
    assert plan.status == "optimal" and plan.totals.delivery == pytest.approx([0.1, 0.2])


def test_rules_and_shortfall_hold_without_dates_too():
    book = random_book(5, load=1.5, soft=1)
    undated = [replace(contract, start=None, end=None) for contract in book.publisher.contracts]
    whole_week = replace(book.publisher, contracts=undated)
    book.publisher = whole_week
    dated = model_of(book).solve().value
    book.publisher = replace(whole_week, start=None, end=None)
    assert model_of(book).solve().value == pytest.approx(dated, rel=2e-6)


def test_dates_in_an_undated_model_change_nothing_and_are_pointed_out():
    model = small_model()
    with pytest.warns(UserWarning, match="the dates of 'a', 'b' and 'c' are not used"):
        publisher = replace(
            model.publisher, contracts=[replace(c, end=MONDAY) for c in model.publisher.contracts]
        )
    assert cy.Model(publisher, model.scenarios).solve().value == model.solve().value


def test_an_array_with_a_column_of_times_is_a_log_too():
    book = random_book(7)
    book.log = book.log.assign(
        **{name: book.qualities[:, at] for at, name in enumerate(book.publisher.names)}
    )
    columns = book.log[["time", "device", "region", "age"]].assign(
        time=book.log.time - dt.timedelta(14)
    )
    earlier = cy.Scenarios.from_array(book.publisher.names, book.qualities, columns=columns)
    assert cy.Model(book.publisher, earlier).solve().value == pytest.approx(optimum(book), rel=2e-6)


def test_any_model_with_a_time_has_days_and_hours():
    publisher = cy.Publisher([cy.Contract("a", 0.1)])
    log = traffic(2000).assign(a=1.0)
    for scenarios in (
        cy.read_scenarios(log, publisher),
        cy.Scenarios.from_array("a", log[["a"]], columns=log[["time"]]),
    ):
        model = cy.Model(publisher, scenarios)
        assert (len(model.by("day").groups), model.by("hour").groups[:3]) == (7, ("0", "1", "2"))
        assert model.by("day").supply[:, 0] == pytest.approx(
            log.groupby(log.time.dt.date).size() / 2000
        )


def test_the_frontier_of_a_book_keeps_to_its_terms():
    book = random_book(4, load=1.5, soft=1)
    model, points = model_of(book), cy.frontier(model_of(book), [0, 2, np.inf])
    plan = model_of(book, 2).solve()
    assert (points[1].revenue, points[1].quality) == pytest.approx(
        (plan.totals.revenue, plan.totals.quality.sum()), 1e-3
    )
    book.publisher = replace(
        model.publisher, contracts=[replace(c, shortfall=0) for c in model.publisher.contracts]
    )
    assert points[2].quality == pytest.approx(optimum(book, 1e7) / 1e7, rel=1e-5)


@pytest.mark.parametrize(
    "study",
    [
        lambda model: cy.fluid_limit(model, np.zeros(5)),
        lambda model: cy.DynamicProgram(model, 5),
        lambda model: cy.descend(model.publisher),
        lambda model: cy.estimation_study(model.publisher),
    ],
)
def test_studies_of_the_papers_model_say_that_they_are(study):
    with pytest.raises(cy.InputError, match="assumes the paper's model, which has no dates"):
        study(model_of(random_book(0)))


@pytest.mark.skipif(
    not HAS_TRAFFIC, reason="the real traffic is absent; set CVXYIELD_BOOKS to its folder"
)
@pytest.mark.parametrize(
    ("options", "references"),
    [
        ("", [(757171.87, 233841), (694958.50, 205400)]),
        ("--seed 2 --contracts 30 --booked 0.5", [(669000.54, 233841), (603905.23, 205400)]),
    ],
)
def test_the_reference_books(options, references, tmp_path):
    make(tmp_path, *options.split())
    for name, (total, impressions), accuracy in zip(
        ("model", "hindsight"), references, (1e-4, 1e-6), strict=True
    ):
        publisher = cy.load(tmp_path / f"{name}.toml")
        plan = cy.Model(publisher, publisher.log).solve()
        assert (plan.status, publisher.impressions) == ("optimal", impressions)
        assert plan.value == pytest.approx(total / impressions, rel=accuracy)


@pytest.mark.parametrize("unit", [1e-8, 1e-3, 1e5])
@pytest.mark.usefixtures("short_timetable")
def test_a_book_without_qualities_is_solved_and_replanned_alike_in_any_unit(unit):
    def model_in(unit):
        contracts = [
            cy.Contract("wide", 0.3, shortfall=20 * unit),
            cy.Contract("cheap", 0.3, targeting="device=mobile", shortfall=4.5 * unit),
        ]
        exchange = cy.Exchange.single(CURVE.scaled(unit))
        publisher = cy.Publisher(
            contracts, exchange=exchange, start=MONDAY, end=SUNDAY, impressions=20_000
        )
        return cy.Model(publisher, cy.read_scenarios(traffic(500), publisher))

    model, truth = model_in(unit), model_in(1).solve(method="primal").value
    plan = model.solve(method="fast")
    assert (plan.status, plan.scenarios, plan.value) == (
        "optimal",
        500,
        pytest.approx(unit * truth, rel=2e-6),
    )
    if unit == 1e-3:
        assert cy.simulate(model, plan, policy="replan").value.mean > 0.97 * plan.value
