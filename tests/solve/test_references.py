"""The real publishers, against optima that other solvers computed."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from support import DATA, assert_policy_matches, expecting, needs_data, real_publisher, references

import cvxyield as cy

pytestmark = [needs_data, expecting("sells at the one reserve")]
SAMPLE_CASES = references("sample")
# The expressions that the reference file uses, written out so that reading it runs no code.
TERMS = {
    "revenue + 0.1 * cp.min(quality / share)": lambda m: (
        m.revenue + 0.1 * cp.min(m.quality / m.publisher.shares)
    ),
    "revenue + 100 * cp.sum(cp.sqrt(quality))": lambda m: (
        m.revenue + 100 * cp.sum(cp.sqrt(m.quality))
    ),
}


@cache
def sample_file(number):
    return cy.read_scenarios(DATA / f"pub{number}-sample.txt", real_publisher(number))


def case_model(case):
    publisher = real_publisher(case["publisher"], case["penalty"], case["exchange"])
    model = cy.Model(publisher, sample_file(case["publisher"])[: case["rows"]], case["gamma"])
    for name, floor in case.get("min_quality", {}).items():
        cy.constraints.quality_floor(model, floor, name)
    if "constraint" in case:
        total, sense, limit = case["constraint"].split()
        model.add(
            getattr(model, total) >= float(limit)
            if sense == ">="
            else getattr(model, total) <= float(limit)
        )
    if "objective" in case:
        model.maximize(TERMS[case["objective"]](model))
    return model


@pytest.mark.parametrize(
    ("case", "method"),
    [
        pytest.param(case, method, id=f"{index}-{method}")
        for index, case in enumerate(SAMPLE_CASES)
        for method in ("auto", ("primal", "dual")[index // 2 % 2])
        # The first publisher has every kind of case, and the direct methods are slow.
        if method == "auto" or (case["rows"] <= 2000 and case["publisher"] == 1)
    ],
)
def test_sample_references(case, method):
    model = case_model(case)
    if case["value"] is None:
        with pytest.raises(cy.InfeasibleError, match="can average at most"):
            model.solve(method=method)
        return
    plan = model.solve(method=method)
    assert (plan.status, plan.value) == ("optimal", pytest.approx(case["value"], rel=1e-5))
    if method == "auto":
        assert plan.method == "fast"
    else:
        assert plan.solver_report.value == pytest.approx(case["value"], rel=1e-5)
    assert_policy_matches(model, plan)


@pytest.mark.parametrize("case", references("population"), ids=lambda case: str(case["publisher"]))
def test_a_large_sample_and_a_million_impressions(case):
    """One publisher has a million scenarios here. The benchmarks have them all at that size."""
    publisher = real_publisher(case["publisher"])
    scenarios = publisher.sample(1_000_000 if case["publisher"] == 1 else 100_000)
    for penalty, gamma in (5000, 0), (5000, 0.01), (0, 0.001), (5000, 10), (0, 1):
        model = cy.Model(publisher.with_penalty(penalty), scenarios, gamma)
        plan = model.solve()
        assert plan.gap <= 1e-6 and plan.residual <= 1e-7, (gamma, penalty)
    assert plan.value == pytest.approx(case["value"], rel=0.005)
    run = cy.simulate(model, plan, impressions=1_000_000)
    assert run.is_exact and run.share_of_bound >= 0.99


@pytest.mark.parametrize(
    "case",
    [c for c in SAMPLE_CASES if c.get("min_quality") and c["value"]],
    ids=lambda c: str(c["value"]),
)
def test_floors_hold_over_a_million_impressions(case):
    model = case_model(case)
    run, floors = cy.simulate(model, impressions=1_000_000), case["min_quality"]
    reached = run.totals.average_quality[[model.publisher.index(name) for name in floors]]
    assert run.is_exact and (reached >= 0.98 * np.array(list(floors.values()))).all()


def test_fitting_the_sample_recovers_the_population_optimum():
    fitted = replace(real_publisher(1), types=[fit.type for fit in cy.fit_types(sample_file(1))])
    assert cy.Model(fitted, fitted.sample(500_000)).solve().value == pytest.approx(
        references("population")[0]["value"], rel=0.01
    )
