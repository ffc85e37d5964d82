"""The exported file has the model's optimum in HiGHS, CBC and GLPK themselves."""

import re
import shutil
import subprocess

import cvxpy as cp
import highspy
import numpy as np
import pytest
from support import publisher_of, random_scenarios
from textbook import Textbook

import cvxyield as cy

ATTRIBUTES = [
    {},
    {"nonneg": True},
    {"nonpos": True},
    {"bounds": [0.1, 0.4]},
    {"bounds": [-np.inf, 0.3]},
]


def state(model, seed):
    """Random linear terms, in which each of the user's variables occurs several times."""
    random = np.random.default_rng(seed)
    first = cp.Variable(name="first", **ATTRIBUTES[seed % 5])
    second = cp.Variable(3, name="second", **ATTRIBUTES[random.integers(5)])
    square = cp.Variable(
        (2, 2), name="square", **[{}, {"symmetric": True}, {"nonneg": True}][seed % 3]
    )
    model.add(model.quality + 1 >= first)
    model.add(cp.abs(second - 0.1 * model.quality) <= 1)
    model.add(cp.abs(square) <= model.revenue)
    model.add(square[0, 1] + second[0] <= first + 1)
    model.add(first >= -3)
    gains = random.normal(size=3) @ second + cp.sum(
        cp.multiply(random.normal(0, 0.2, (2, 2)), square)
    )
    model.add_to_objective(
        random.uniform(0.1, 1) * first + gains - cp.pos(first + cp.max(second)) / 3
    )


def in_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    return highs.getObjectiveValue()


def in_cbc(path):
    said = subprocess.run(["cbc", path, "solve"], capture_output=True, text=True, check=True).stdout
    return float(re.search(r"Optimal objective (\S+)", said)[1])


def in_glpk(path):
    subprocess.run(
        ["glpsol", "--freemps", path, "-o", f"{path}.txt"], capture_output=True, check=True
    )
    said = path.with_name(f"{path.name}.txt").read_text()
    assert "OPTIMAL" in said
    return float(re.search(r"Objective: .* = (\S+)", said)[1])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("program", "solve"), [("python3", in_highs), ("cbc", in_cbc), ("glpsol", in_glpk)]
)
def test_a_random_linear_model_has_its_optimum_in_each_solver(seed, program, solve, tmp_path):
    if solve is not in_highs and not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    publisher = publisher_of((0.2, 0.15, 0.25), 1.0)
    scenarios = random_scenarios(publisher, 30, seed)
    textbook = Textbook(publisher, scenarios, 1.0, {})
    named = cy.Publisher(
        [cy.Contract(c.name * 300, c.share, 1.0) for c in publisher.contracts],
        exchange=publisher.exchange,
    )
    model = cy.Model(named, cy.Scenarios.from_array(named.names, scenarios.to_array()))
    for each in model, textbook:
        state(each, seed)
    best = textbook.optimum()
    cy.export(model, tmp_path / "least.mps", minimize=True)
    assert -solve(tmp_path / "least.mps") == pytest.approx(best, rel=1e-6)
    if solve is in_highs:
        cy.export(model, tmp_path / "most.mps")
        assert in_highs(tmp_path / "most.mps") == pytest.approx(best, rel=1e-6)


def test_the_command_has_the_option(cli, tmp_path):
    for name, options in ("most.mps", []), ("least.mps", ["--minimize"]):
        assert cli("export", "example", "--samples", 50, "--out", tmp_path / name, *options)[0] == 0
    assert in_highs(tmp_path / "most.mps") == pytest.approx(-in_highs(tmp_path / "least.mps"))
    assert "OBJSENSE" not in (tmp_path / "least.mps").read_text()


@pytest.mark.parametrize(
    ("program", "solve"), [("python3", in_highs), ("cbc", in_cbc), ("glpsol", in_glpk)]
)
def test_a_constraint_may_have_a_name_that_the_format_uses(program, solve, tmp_path):
    if solve is not in_highs and not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    publisher = publisher_of((0.2, 0.15), 1.0)
    model = cy.Model(publisher, random_scenarios(publisher, 30))
    for name in "-", "RHS_V", "RHS", "RANGE", "BOUNDS", "Obj", "1", "ENDATA":
        model.add(model.sold <= 0.1, name)
    cy.export(model, tmp_path / "least.mps", minimize=True)
    assert -solve(tmp_path / "least.mps") == pytest.approx(model.solve().value, rel=1e-5)
