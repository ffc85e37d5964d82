"""Terms over futures, against a linear program that shares no code with the package."""

import cvxpy as cp
import numpy as np
import pytest
from months import PAST, USUAL_NOTES, impressions_log, noisy, publisher_of, report
from reference import reference_optimum
from support import CURVE, FIXTURES, dense_qualities, expecting, small_model

import cvxyield as cy

pytestmark = expecting(*USUAL_NOTES)


def risk_averse_optimum(model, weights, worth):
    """The usual objective, and `worth` times the mean revenue of the worst tenth of the futures."""
    publisher, rows = model.publisher, model.scenarios
    qualities = dense_qualities(publisher, rows)
    assigned = cp.Variable(qualities.shape, nonneg=True)
    offered = cp.Variable((len(rows), len(CURVE.acceptance)), nonneg=True)
    earned = offered @ CURVE.revenue
    level, below = cp.Variable(), cp.Variable(len(weights), nonneg=True)
    constraints = [
        cp.sum(offered, axis=1) == 1,
        cp.sum(assigned, axis=1) + offered @ CURVE.acceptance <= 1,
        rows.weights @ assigned == publisher.shares,
        below >= level - weights @ earned,
    ]
    usual = rows.weights @ (earned + cp.sum(cp.multiply(qualities, assigned), axis=1))
    tail = level - cp.sum(below) / (0.1 * len(weights))
    return reference_optimum(cp.Problem(cp.Maximize(usual + worth * tail), constraints))


def random_weights(model, seed, futures=20):
    factors = np.random.default_rng(seed).lognormal(0, 0.6, (futures, len(model.scenarios)))
    return model.scenarios.weights * factors


@pytest.mark.parametrize(("seed", "method"), [(0, "fast"), (1, "fast"), (2, "primal")])
def test_cvar_equals_a_separate_program(seed, method):
    model = small_model(rows=80, seed=seed)
    plain = model.solve().value
    weights = random_weights(model, seed)
    across = model.across(weights)
    model.maximize(model.objective - 3 * cp.cvar(-across.revenue, 0.9))
    plan = model.solve(method=method)
    assert plan.status == "optimal" and plan.value > plain
    assert plan.value == pytest.approx(risk_averse_optimum(model, weights, 3), rel=2e-6)


def test_one_rule_keeps_a_floor_in_every_future(tmp_path):
    model = small_model(rows=150)
    weights = random_weights(model, 3, futures=8)
    across = model.across(weights)
    worst = (weights @ model.solve().allocation(model.scenarios).toarray())[:, 0].min()
    model.add(across.delivery[:, 0] >= 1.1 * worst, "a in every future")
    model.solve().save(tmp_path / "plan.json")

    plan = cy.load_plan(tmp_path / "plan.json")
    delivered = weights @ plan.allocation(model.scenarios).toarray()
    assert delivered[:, 0].min() == pytest.approx(1.1 * worst, rel=1e-5)
    assert plan.totals.by("future").delivery == pytest.approx(delivered, abs=1e-7)


def dated_model(log, contracts, days=7):
    publisher = publisher_of(log, contracts, days, exchange=cy.Exchange.single(CURVE))
    return cy.Model(publisher, publisher.log)


def line_on_two_units():
    line = cy.Contract("a", 0.2, targeting="unit=home|video|sport")
    return dated_model(report(noisy(0, PAST)), [line, cy.Contract("b", 0.3)])


def test_futures_and_their_weights_give_one_optimum_and_a_policy_that_serves_it():
    values = []
    for as_weights in True, False:
        model = line_on_two_units()
        futures = model.publisher.futures(20)
        across = model.across(futures.weights if as_weights else futures)
        model.maximize(model.objective + 50 * cp.min(across.delivery[:, 0]))
        plan = model.solve()
        values.append(plan.value)
    assert values[0] == pytest.approx(values[1], rel=2e-6)
    delivered = futures.weights @ plan.allocation(model.scenarios).toarray()
    assert plan.totals.by("future").delivery == pytest.approx(delivered, abs=1e-7)
    for policy in "static", "replan":
        run = cy.simulate(model, plan, policy=policy, impressions=1500, runs=1)
        assert run.delivered[0] / 1500 == pytest.approx([0.2, 0.3], abs=0.01)


def test_it_goes_with_caps_a_schedule_and_other_solvers(tmp_path):
    log = impressions_log(days=21, size=20)
    capped = cy.Contract("a", 0.3, frequency_cap="1/day", shortfall=9.0)
    model = dated_model(log, [capped, cy.Contract("b", 0.2)], days=3)
    across = model.across(model.publisher.futures(10))
    model.add(model.by("day").delivery[:, 1] >= 0.05)
    model.maximize(model.objective - cp.cvar(-across.revenue, 0.8))
    plan = model.solve()
    assert plan.status == "optimal"
    assert plan.value == pytest.approx(model.solve("HIGHS", "primal").value, rel=2e-6)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones((3, 7)), "futures by the model's 20 scenarios"),
        (-np.ones((3, 20)), "at least 0"),
        ("all", "publisher.futures"),
    ],
)
def test_wrong_weights_are_refused(weights, message):
    with pytest.raises(cy.InputError, match=message):
        small_model(rows=20).across(weights)


def test_futures_of_other_dates_are_refused():
    futures = publisher_of(report(noisy(0, PAST)), days=14).futures(3)
    with pytest.raises(cy.InputError, match="this model's publisher"):
        line_on_two_units().across(futures)


def test_a_stored_plan_over_futures_decides_as_it_did():
    """Two sections sell alike. For the worst futures' sake the contract takes the less certain."""
    plan = cy.load_plan(FIXTURES / "plan-v7-futures.json")
    assert plan.totals.by("future").revenue.shape == (10,)
    policy = plan.policy(1000)
    steady = policy.decide({"brand": 0.05}, {"section": "news"})
    assert steady.reserve == 2.0
    reserves = {policy.decide({"brand": 0.0}, {"section": "sport"}).reserve for _ in range(50)}
    assert np.inf in reserves
