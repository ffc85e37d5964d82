"""`optimal` means the same in any units, and beside any huge number that does not matter."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    CURVE,
    SOLVERS,
    assert_policy_matches,
    publisher_of,
    random_scenarios,
    small_model,
)
from textbook import Textbook

import cvxyield as cy

SHARES = np.array([0.2, 0.1, 0.25])
CENTRE = np.array([0.9, 0.5, 1.05])


def in_units(money=1.0, unit=1.0, seed=0, shares=SHARES, penalty=1.0, rows=300, on_target=0.7):
    curve = cy.Curve.from_points(CURVE.acceptance[1:], CURVE.reserves[1:] * money)
    publisher = publisher_of(shares, penalty * unit, curve)
    log = random_scenarios(publisher, rows, seed, on_target=on_target)
    scenarios = cy.Scenarios.from_array(publisher.names, log.to_array() * unit, columns=log.columns)
    return cy.Model(publisher, scenarios, money / unit)


def textbook(**options):
    model = in_units(**options)
    return Textbook(model.publisher, model.scenarios, 1.0, {})


def with_own_variable(model, money, unit):
    lowest = cp.Variable()
    model.add(model.quality / SHARES >= lowest)
    model.add_to_objective(0.3 * money / unit * lowest)


def with_slack(model, money, unit):
    slack = cp.Variable(nonneg=True)
    model.add(model.revenue + slack >= 1.3 * money)
    model.add_to_objective(-2 * slack)


# Each states the same thing in any units of money and of quality.
STATEMENTS = {
    "nothing": lambda model, money, unit: None,
    "floor": lambda model, money, unit: model.add(model.revenue >= 1.2 * money),
    "difference": lambda model, money, unit: model.add(
        model.quality[1] - 0.6 * model.quality[0] >= 0
    ),
    "equality": lambda model, money, unit: model.add(model.quality[0] == 0.9 * unit),
    "ball": lambda model, money, unit: model.add(
        cp.sum_squares(model.quality - CENTRE * unit) <= (0.01 * unit) ** 2
    ),
    "cone": lambda model, money, unit: model.add(
        cp.SOC(0.02 * unit, model.quality - CENTRE * unit)
    ),
    "root": lambda model, money, unit: model.add(cp.sqrt(model.revenue) >= (1.2 * money) ** 0.5),
    "logarithm": lambda model, money, unit: model.add_to_objective(
        money * (cp.sum(cp.log(model.quality)) - 3 * np.log(unit))
    ),
    "square": lambda model, money, unit: model.add_to_objective(
        -money / unit**2 * cp.quad_form(model.quality - CENTRE * unit, np.diag([3.0, 2, 1]))
    ),
    "soft": lambda model, money, unit: model.add_to_objective(
        -0.5 * cp.pos(1.4 * money - model.revenue)
    ),
    "own variable": with_own_variable,
    "slack": with_slack,
}


def assert_is_certified(plan):
    assert plan.status == "optimal" and 0 <= plan.upper_bound - plan.value <= 1e-6 * abs(plan.value)
    assert plan.gap == pytest.approx((plan.upper_bound - plan.value) / abs(plan.value), abs=1e-15)


@settings(max_examples=3)
@given(
    st.integers(-8, 8), st.integers(-8, 8), st.integers(0, 3), st.sampled_from(["fast", "primal"])
)
@pytest.mark.parametrize("name", STATEMENTS)
def test_units_change_neither_the_status_nor_the_plan(name, of_money, of_quality, seed, method):
    money, unit = 10.0**of_money, 10.0**of_quality
    truth, plain, scaled = textbook(seed=seed), in_units(seed=seed), in_units(money, unit, seed)
    for model, units in (truth, (1, 1)), (plain, (1, 1)), (scaled, (money, unit)):
        STATEMENTS[name](model, *units)
    expected, plan = plain.solve(method=method), scaled.solve(method=method)
    assert_is_certified(plan)
    assert plan.value / money == pytest.approx(truth.optimum(), rel=2e-6)
    np.testing.assert_allclose(plan.totals.quality / unit, expected.totals.quality, rtol=1e-3)
    assert plan.totals.revenue / money == pytest.approx(expected.totals.revenue, rel=1e-3)


HARMLESS = {
    "cap": lambda model, huge: model.add(model.revenue <= huge),
    "floor": lambda model, huge: model.add(model.quality >= -huge),
    "norm": lambda model, huge: model.add(cp.norm(model.quality) <= huge),
    "soft cap": lambda model, huge: cy.constraints.soft(model, model.add(model.revenue <= huge), 5),
    "minimum": lambda model, huge: model.add_to_objective(
        cp.minimum(model.revenue, huge) - model.revenue
    ),
    "soft price": lambda model, huge: cy.constraints.soft(model, "floor", huge),
    "idle soft price": lambda model, huge: cy.constraints.soft(
        model, model.add(model.sold <= 0.9), huge
    ),
    "priced ban": lambda model, huge: model.add_to_objective(-huge * cp.sum(model.off_target)),
    "delivery range": lambda model, huge: cy.constraints.delivery_range(model, penalty=huge),
}


@settings(max_examples=3)
@given(st.integers(4, 15), st.integers(0, 3), st.sampled_from(["fast", "primal", "dual"]))
@pytest.mark.parametrize("name", HARMLESS)
def test_a_huge_number_that_does_not_matter_changes_nothing(name, power, seed, method):
    truth, model = textbook(seed=seed, penalty=50), in_units(seed=seed, penalty=50)
    for each in truth, model:
        each.add(each.revenue >= 1.2, "floor")
    HARMLESS[name](model, 10.0**power)
    plan = model.solve(method=method)
    assert_is_certified(plan)
    assert plan.value == pytest.approx(truth.optimum(), rel=2e-6) == model.evaluate(plan.totals)
    assert plan.totals.revenue == pytest.approx(truth.revenue.value, rel=1e-4)
    assert_policy_matches(model, plan)


def test_a_steep_price_on_a_slack_of_ones_own():
    truth, model, slack = textbook(), in_units(), cp.Variable(nonneg=True)
    truth.add(truth.revenue >= 1.2)
    model.add(model.revenue + slack >= 1.2)
    model.add_to_objective(-1e10 * slack)
    assert_is_certified(plan := model.solve())
    assert plan.value == pytest.approx(truth.optimum(), rel=2e-6) and slack.value == 0


def test_a_steep_price_that_must_be_paid_is_paid():
    most, model = textbook(), in_units()
    most.objective = most.revenue
    cy.constraints.soft(model, cy.constraints.revenue_floor(model, 2), 1e9)
    assert_is_certified(plan := model.solve(quiet=True))
    assert plan.value == pytest.approx(-1e9 * (2 - most.optimum()), rel=2e-6)


@pytest.mark.parametrize("unit", [1, 1e-5, 1e7])
@pytest.mark.parametrize("radius", [1e-2, 1e-3])
def test_a_constraint_holds_relative_to_its_own_size(unit, radius):
    model = in_units(1e6, unit)
    model.add(cp.sum_squares(model.quality - CENTRE * unit) - (radius * unit) ** 2 <= 0)
    assert_is_certified(plan := model.solve())
    assert (
        radius * 0.99 < np.linalg.norm(plan.totals.quality / unit - CENTRE) <= radius * (1 + 1e-6)
    )


def test_an_impossible_floor_in_click_rates_is_infeasible():
    model = in_units(1e6, 1e-5, shares=(1e-5, 0.1, 0.25), rows=2000)
    best = np.nanmax(model.scenarios.to_array()[:, 0]) * 1e-5
    model.add(model.quality[0] >= 2 * best)
    with pytest.raises(cy.InfeasibleError) as caught:
        model.solve()
    assert (caught.value.conflicts[0].attainable, caught.value.conflicts[0].asked) == pytest.approx(
        (best, 2 * best), 1e-3
    )


def test_shadow_prices_are_in_the_users_units():
    plain, scaled = in_units(), in_units(1e6, 1e-5)
    for model, unit in (plain, 1), (scaled, 1e-5):
        model.add(model.quality <= np.array([np.inf, 0.4 * unit, 1e12]), "cap")
    expected = plain.solve().shadow_prices["cap"]
    assert expected[1] > 0 == expected[0] == expected[2]
    np.testing.assert_allclose(scaled.solve().shadow_prices["cap"], expected * 1e11, rtol=1e-3)


@pytest.mark.parametrize("method", ["primal", "dual"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_infinity_is_no_bound_for_any_solver(solver, method):
    truth, model = textbook(rows=60), in_units(rows=60)
    truth.add(truth.quality[1] <= 0.3)
    model.add(model.quality <= np.array([np.inf, 0.3, np.inf]))
    assert model.solve(solver, method).value == pytest.approx(truth.optimum(), rel=2e-6)


@pytest.mark.parametrize("penalty", [1e3, 1e9, 1e11, 1e15])
def test_a_huge_penalty_keeps_the_allocation_or_says_that_it_drowns_it(penalty):
    model = in_units(shares=(0.75, 0.1, 0.1), penalty=penalty)
    truth, plan = (
        textbook(shares=(0.75, 0.1, 0.1), penalty=0),
        model.solve(method="fast", quiet=True),
    )
    forced = 0.75 - truth.supply[0]
    truth.add(cp.sum(truth.off_target) <= forced + 1e-12)
    earned = (
        plan.totals.revenue + plan.totals.quality.sum() + penalty * plan.totals.off_target.sum()
    )
    assert plan.status == "optimal" and plan.totals.off_target.sum() == pytest.approx(
        forced, rel=1e-5
    )
    is_drowned = any("drowns the rest" in note for note in plan.warnings)
    assert (is_drowned and penalty > 1e3) or earned == pytest.approx(truth.optimum(), rel=1e-4)


@pytest.mark.parametrize("penalty", [1e9, 1e15])
def test_a_huge_penalty_that_is_never_paid_changes_nothing(penalty):
    assert_is_certified(plan := in_units(penalty=penalty).solve(method="fast"))
    assert (
        plan.value == pytest.approx(textbook(penalty=50).optimum(), rel=2e-6) and not plan.warnings
    )


def test_single_precision_shares_can_sell_out():
    shares = np.array([0.3, 0.3, 0.4], np.float32)
    publisher = cy.Publisher([cy.Contract(*entry) for entry in zip("abc", shares, strict=True)])
    assert publisher.shares.tolist() == [0.3, 0.3, 0.4]
    model = cy.Model(publisher, random_scenarios(publisher, 1000))
    assert model.with_scenarios(model.scenarios, shares).solve(quiet=True).status == "optimal"


def test_an_objective_without_a_domain_is_named():
    model = small_model()
    model.add_to_objective(cp.log(model.revenue - 50))
    with pytest.raises(cy.InfeasibleError, match="the objective: is defined only while") as caught:
        model.solve()
    assert -50 < caught.value.conflicts[0].attainable < -48


def test_an_overbooked_publisher_solves_if_shortfall_is_priced():
    contracts = [cy.Contract("a", 0.7), cy.Contract("b", 0.5)]
    scenarios = cy.Scenarios.from_array("ab", np.ones((10, 2)))
    priced = cy.Publisher(contracts, constraints=[{"kind": "delivery_range", "penalty": 5}])
    plan = (model := cy.Model(priced, scenarios)).solve()
    assert plan.status == "optimal" and plan.value == pytest.approx(1 - 5 * 0.2, abs=1e-6)
    assert cy.simulate(
        model, plan, policy="contracts-first", impressions=1200
    ).delivered.tolist() == [[700, 500]]
    for constraints in (
        (),
        [{"kind": "revenue_floor", "at_least": 0}],
        [{"kind": "delivery_range", "at_least": 0.9}],
    ):
        with pytest.raises(cy.InputError, match="above 1"):
            cy.Model(cy.Publisher(contracts, constraints=constraints), scenarios)


def test_going_off_target_by_choice_is_said():
    """A sale earns 1, and so does quality.

    On target sells for 3 more, so half of the contract goes elsewhere.
    """
    curves = {"on": cy.Curve.from_points([1], [4]), "off": cy.Curve.from_points([1], [1])}
    scenarios = cy.Scenarios.from_array(
        ["cars"], [[1], [np.nan]], weights=[9, 1], columns={"kind": ["on", "off"]}
    )

    def model_at(penalty):
        exchange = cy.Exchange.by_segment("kind", curves)
        return cy.Model(
            cy.Publisher([cy.Contract("cars", 0.2, penalty)], exchange=exchange), scenarios
        )

    with pytest.warns(
        UserWarning, match=r"serves 50% of contract 'cars' off target by choice.*--penalty"
    ):
        assert model_at(0).solve().totals.off_target[0] == pytest.approx(0.1)
    capped = model_at(0)
    cy.constraints.off_target_cap(capped, 0.2)
    assert model_at(3).solve().warnings == capped.solve().warnings == ()
