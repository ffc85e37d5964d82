"""An exported primal, solved by HiGHS with none of our code, and exported scenarios read back."""

import json

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest
from dated import RANDOM_BOOK, model_of, optimum, random_book
from support import expecting, publisher_of, small_model
from textbook import Textbook

import cvxyield as cy

pytestmark = expecting(*RANDOM_BOOK)


def solved(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    problem = highs.getLp()
    return (
        highs.getObjectiveValue(),
        dict(zip(problem.col_names_, highs.getSolution().col_value, strict=True)),
        problem.row_names_,
    )


def with_own_variable(model):
    lowest = cp.Variable(name="lowest", bounds=[0, 4.1])
    model.add(model.quality / [0.2, 0.15, 0.25] >= lowest)
    model.add_to_objective(0.3 * lowest + 7)


STATEMENTS = {
    "nothing": lambda model: None,
    "floor": lambda model: model.add(model.revenue >= 1.2),
    "equality": lambda model: model.add(model.quality[0] == 0.9),
    "soft": lambda model: model.add_to_objective(
        -0.5 * cp.pos(1.4 - model.revenue) + cp.min(model.quality)
    ),
    "norm": lambda model: model.add(cp.norm1(model.quality - 0.8) <= 0.2),
    "own variable": with_own_variable,
}


@pytest.mark.parametrize("name", STATEMENTS)
def test_highs_finds_the_textbook_optimum_in_the_file(name, tmp_path):
    model = small_model(rows=150)
    truth = Textbook(model.publisher, model.scenarios, 1.0, {})
    for each in model, truth:
        STATEMENTS[name](each)
    cy.export(model, tmp_path / "primal.mps")
    assert solved(tmp_path / "primal.mps")[0] == pytest.approx(truth.optimum(), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_dated_book_with_pacing(seed, tmp_path):
    model = model_of(book := random_book(seed, load=0.3 + seed, soft=0.7 + seed))
    cy.export(model, path := tmp_path / "primal.mps")
    assert solved(path)[0] == pytest.approx(optimum(book), rel=1e-7)
    cy.constraints.pacing(model, 0.3)
    cy.export(model, path)
    value, _, rows = solved(path)
    day, contract = np.argwhere(model.by("day").supply > 0)[0]
    assert (
        value == pytest.approx(model.solve().value, rel=2e-6)
        and f"pacing_cap.day={model.by('day').groups[day]}.c{contract}" in rows
    )


def test_names_lead_back_to_the_rows_and_the_contracts(tmp_path):
    publisher = cy.Publisher(
        [cy.Contract("big cars", 0.25), cy.Contract("big/cars", 0.25), cy.Contract("日本", 0.25)]
    )
    qualities = [[np.nan, 1, np.nan], [np.nan, np.nan, 2], [np.nan, 9, np.nan], [5, np.nan, np.nan]]
    cy.export(
        cy.Model(publisher, cy.Scenarios.from_array(publisher.names, qualities)),
        tmp_path / "primal.mps",
    )
    value, columns, rows = solved(tmp_path / "primal.mps")
    chosen = {
        name for name, amount in columns.items() if name.startswith("assign") and amount > 1e-9
    }
    assert value == pytest.approx(4) and chosen == {
        "assign.r2.__",
        "assign.r3.big_cars",
        "assign.r4.big_cars",
    }
    assert {"booked.big_cars", "booked.big_cars~2"} <= set(rows)


def test_money_in_tiny_units_survives_a_solvers_tolerances(tmp_path, cli):
    arguments = "dated-example", "--samples", 400, "--json"
    assert (
        cli("export", *arguments, "--out", tmp_path / "a.mps", "--out", tmp_path / "a.parquet")[0]
        == 0
    )
    assert solved(tmp_path / "a.mps")[0] == pytest.approx(
        json.loads(cli("solve", *arguments)[1])["yield"], rel=2e-6
    )
    assert pd.read_parquet(tmp_path / "a.parquet").weight.sum() == pytest.approx(2_000_000)


@pytest.mark.parametrize(
    ("state", "name"),
    [
        (lambda model: model.add(cp.norm(model.quality) <= 1.5, "ball"), "constraint 'ball'"),
        (lambda model: model.add_to_objective(cp.log(model.revenue)), "the objective"),
        (lambda model: model.add_to_objective(-cp.sum_squares(model.quality)), "the objective"),
    ],
)
def test_a_cone_is_refused_by_name(state, name, tmp_path):
    state(model := small_model())
    with pytest.raises(cy.InputError, match=f"{name} cannot be written as MPS"):
        cy.export(model, tmp_path / "primal.mps")
    assert not list(tmp_path.iterdir())


def test_scenarios_come_back_as_they_were(tmp_path, example):
    for model in (
        cy.Model(example, example.sample(500)),
        model_of(random_book(1)),
        cy.Model(publisher_of([0.1] * 3), small_model().scenarios),
    ):
        cy.export(model, tmp_path / "rows.parquet")
        again = cy.Model(
            model.publisher, cy.read_scenarios(tmp_path / "rows.parquet", model.publisher)
        )
        np.testing.assert_array_equal(again.scenarios.to_array(), model.scenarios.to_array())
        np.testing.assert_allclose(again.scenarios.weights, model.scenarios.weights)
        assert again.solve().value == pytest.approx(model.solve().value, rel=2e-6)
