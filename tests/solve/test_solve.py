import gc
import itertools
import pickle
import time
import weakref
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import reference_optimum
from scipy import stats
from support import (
    CURVE,
    SOLVERS,
    assert_policy_matches,
    dense_qualities,
    publisher_of,
    random_scenarios,
    small_model,
    textbook_optimum,
)

import cvxyield as cy
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.ties.flow import break_ties
from cvxyield.solve import backends


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", ["primal", "dual", "fast"])
def test_every_solver_and_method_reaches_the_textbook_optimum(solver, method):
    model = small_model(rows=120)
    plan, truth = (
        model.solve(solver, method),
        textbook_optimum(model.publisher, model.scenarios, 1.0),
    )
    assert plan.status == "optimal"
    assert plan.value == pytest.approx(truth, rel=1e-6)
    assert plan.upper_bound >= truth * (1 - 1e-9)
    if method != "fast":
        assert plan.solver_report.value == pytest.approx(truth, rel=1e-5), (
            "the solver's own answer, before polishing"
        )
    assert_policy_matches(model, plan)


@given(
    st.lists(st.sampled_from([0, 0.01, 0.3, 1]), min_size=1, max_size=5),
    st.sampled_from([0.1, 0.6, 1.0]),
    st.sampled_from([0, 0.01, 1, 50]),
    st.sampled_from([1, 7, 150]),
    st.tuples(
        st.booleans(), st.booleans(), st.sampled_from([0.0, 20.0]), st.sampled_from([0.2, 1.0])
    ),
    st.integers(0, 999),
)
def test_the_fast_method_on_random_instances(sizes, booked, gamma, rows, flags, seed):
    has_exchange, discrete, penalty, on_target = flags
    publisher = publisher_of(
        np.array(sizes) * booked / (sum(sizes) or 1), penalty, CURVE if has_exchange else None
    )
    model = cy.Model(publisher, random_scenarios(publisher, rows, seed, discrete, on_target), gamma)
    plan = model.solve(method="fast")
    assert plan.status == "optimal"
    assert plan.value == pytest.approx(
        textbook_optimum(publisher, model.scenarios, gamma), rel=2e-6, abs=1e-7
    )
    np.testing.assert_allclose(plan.totals.delivery, publisher.shares, rtol=1e-7, atol=1e-10)
    assert_policy_matches(model, plan)


def test_the_bound_is_the_papers_dual_at_the_bid_prices(example):
    scenarios = example.sample(60_000)
    plan = cy.Model(example, scenarios, 0.3).solve()
    cost = (0.3 * dense_qualities(example, scenarios) - plan.bid_prices).max(axis=1).clip(0)
    dual = (
        scenarios.weights @ example.exchange.curves[0].value(cost)
        + plan.bid_prices @ example.shares
    )
    assert (plan.method, plan.upper_bound) == ("fast", pytest.approx(dual, rel=1e-11))
    assert plan.gap == pytest.approx((dual - plan.value) / plan.value, abs=1e-10)
    assert plan.gap <= 1e-6


def test_instance_1_without_an_exchange_gives_the_printed_optimum(example):
    publisher = example.without_exchange()
    assert cy.Model(publisher, publisher.sample(200_000)).solve().value == pytest.approx(
        2075.09, rel=1e-3
    )


@pytest.mark.parametrize("penalty", [0.5, 2.0])
def test_the_papers_two_type_example(penalty):
    exponential = stats.expon.ppf((np.arange(50_000) + 0.5) / 50_000)
    qualities = np.r_[np.c_[np.zeros(50_000), exponential], [[np.nan, 0.0]]]
    publisher = publisher_of([0.5, 0.5], penalty, None)
    scenarios = cy.Scenarios.from_array(
        publisher.names, qualities, weights=np.r_[np.ones(50_000), 50_000]
    )
    plan = cy.Model(publisher, scenarios).solve()
    assert plan.value == pytest.approx(np.exp(-penalty) / 2, rel=1e-3)
    assert plan.totals.off_target[0] == pytest.approx(np.exp(-penalty) / 2, rel=1e-2)


def test_a_single_contracts_bid_price_is_the_quantile():
    publisher = publisher_of(
        [0.2], curve=None, types=[cy.UserType("all", 1.0, ("a",), [1.0], [[0.25]])]
    )
    plan = cy.Model(publisher, publisher.sample(100_000)).solve()
    assert plan.bid_prices[0] == pytest.approx(stats.lognorm(0.5, scale=np.e).isf(0.2), rel=1e-3)


@pytest.mark.parametrize(("gamma", "discrete"), [(1.0, True), (0.0, False), (0.0, True)])
def test_the_flow_alone_fills_every_contract_at_optimal_prices(gamma, discrete):
    model = small_model(gamma, 200, discrete=discrete, on_target=0.15)
    problem, sample = model.problem("dual"), Sample.of(model.publisher, model.scenarios)
    reference_optimum(problem)
    prices = np.r_[np.zeros(3), np.full(3, gamma), np.zeros(3), 1, 0]
    prices[:3] = -model.solve("HIGHS", "dual").bid_prices
    rule, totals = break_ties(sample, prices, model.publisher.shares, 1e-7)
    np.testing.assert_allclose(totals[:3], model.publisher.shares, atol=1e-12)
    assert totals[-2] + gamma * totals[3:6].sum() == pytest.approx(problem.value, rel=1e-9)
    assert totals[6:9].sum() > 0, "off-target delivery is part of this case"
    assert gamma or np.diff(rule.ties.knot_starts).max() == 2, "two reserves are mixed at gamma 0"


@pytest.mark.parametrize(
    ("gamma", "kept", "preferred"), [(0.0, "revenue", "quality"), (np.inf, "quality", "revenue")]
)
def test_the_ends_are_pareto_efficient(gamma, kept, preferred):
    plan = small_model(gamma, on_target=0.2, penalty=0).solve(method="fast")
    second = small_model(on_target=0.2, penalty=0)
    terms = {"revenue": second.revenue, "quality": cp.sum(second.quality)}
    reached = {"revenue": plan.totals.revenue, "quality": plan.totals.quality.sum()}
    second.add(terms[kept] >= reached[kept] - 1e-9)
    second.maximize(terms[preferred])
    assert reached[preferred] == pytest.approx(reference_optimum(second.problem()), rel=1e-3)


def test_own_gammas_and_curves_by_segment_and_by_band():
    contracts = [cy.Contract("a", 0.3, 1.0, gamma=3.0), cy.Contract("b", 0.2)]
    rich = cy.Curve.from_points([0.2, 0.7], [20.0, 9.0])
    for exchange in (
        cy.Exchange.by_segment("device", {"mobile": CURVE, "*": rich}, revenue_share=0.1),
        cy.Exchange.by_quality([3.0], [CURVE, rich]),
    ):
        publisher = cy.Publisher(contracts, exchange=exchange)
        model = cy.Model(publisher, random_scenarios(publisher, 200), 0.5)
        for method in "fast", "primal", "dual":
            assert model.solve(method=method).value == pytest.approx(
                textbook_optimum(publisher, model.scenarios, 0.5), rel=1e-6
            )
        assert_policy_matches(model, model.solve(method="fast"))


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_of_money_does_not_matter(factor):
    base = small_model()
    publisher = publisher_of(
        base.publisher.shares,
        factor,
        cy.Curve.from_points(CURVE.acceptance[1:], CURVE.reserves[1:] * factor),
    )
    scaled = cy.Model(
        publisher, cy.Scenarios.from_array(publisher.names, base.scenarios.to_array() * factor)
    )
    for method in "fast", "primal":
        assert scaled.solve(method=method).value == pytest.approx(
            factor * base.solve().value, rel=2e-6
        )


def test_a_sorted_log_solves_like_a_shuffled_one(example):
    drawn = example.draw(40_000)
    values = [
        cy.Model(example, rows).solve().value
        for rows in (drawn, drawn[np.argsort(drawn.best_quality())])
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_the_cvxpy_problems_have_the_models_value():
    model = small_model(rows=80)
    for formulation in "primal", "dual":
        assert reference_optimum(model.problem(formulation)) == pytest.approx(
            model.solve().value, rel=1e-6
        )


def test_a_contract_that_targeting_cannot_fill_is_named():
    publisher = publisher_of([0.6, 0.1], 2.0)
    scenarios = cy.Scenarios.from_array(publisher.names, [[3.0, np.nan], [np.nan, 1.0]])
    with pytest.warns(cy.TargetingWarning, match=r"shortfall of 10% .* contracts a \(10%\)$"):
        assert cy.Model(publisher, scenarios).solve().totals.off_target[0] >= 0.1 - 1e-9


def test_a_solver_that_stops_early_is_not_trusted():
    plan = small_model().solve("SCS", "primal", options={"max_iters": 30})
    assert max(plan.solver_report.gap, plan.solver_report.residual) > 1e-4
    assert plan.value == pytest.approx(small_model().solve().value, rel=2e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"solver": "ECSO"}, cy.InputError, "did you mean 'ECOS'"),
        ({"solver": "NAG"}, cy.InputError, "not installed"),
        ({"method": "simplex"}, cy.InputError, "unknown method"),
        ({"method": "primal", "options": {"colour": 1}}, cy.InputError, "rejected the options"),
        ({"time_limit": 0}, cy.SolverError, "time limit"),
    ],
)
def test_bad_settings(arguments, error, message):
    with pytest.raises(error, match=message):
        small_model().solve(**arguments)


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solver_knows_the_names_of_its_options(solver):
    """Each of the four rejects a name that it does not know, which the second half shows."""
    problem = small_model(rows=20).problem()
    options = backends.Settings(solver, time_limit=100).solver_options(1e-7)
    assert problem.solve(solver, **options) == pytest.approx(
        small_model(rows=20).solve().value, rel=1e-4
    )
    with pytest.raises((TypeError, ValueError)):
        small_model(rows=20).problem().solve(
            solver, **{f"{name}_misspelt": value for name, value in options.items()}
        )


@pytest.mark.parametrize("grouped", [False, True])
def test_a_time_limit_returns_the_best_feasible_plan_with_its_true_gap(grouped, monkeypatch):
    """The clock is made up: each look at it takes a second."""

    def solve(limit):
        model, clock = small_model(rows=20_000), itertools.count(time.perf_counter())
        if grouped:
            model.add(model.by("device").delivery[0] >= 0.5 * model.publisher.shares)
        monkeypatch.setattr(backends, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
        try:
            return model, model.solve(method="fast", tolerance=1e-9, time_limit=limit, quiet=True)
        except cy.SolverError as error:
            assert "time limit" in str(error)
            return model, None

    best, outcomes = solve(None)[1], [solve(limit) for limit in (2, *range(10, 80, 6))]
    cut_short = [(model, plan) for model, plan in outcomes if plan and plan.status == "inaccurate"]
    assert outcomes[0][1] is None and cut_short
    for model, plan in cut_short:
        assert "best found in the time limit" in plan.warnings[-1] and plan.residual <= 1e-8
        assert plan.value <= best.upper_bound and best.value <= plan.upper_bound
        assert (
            plan.gap == pytest.approx((plan.upper_bound - plan.value) / plan.value)
            and plan.gap > 1e-9
        )
        assert_policy_matches(model, plan)


@pytest.mark.parametrize(("gamma", "discrete"), [(1.0, False), (1.0, True), (0.0, False)])
def test_hundreds_of_contracts_reach_the_textbook_optimum(gamma, discrete):
    contracts = [cy.Contract(str(index), 0.5 / 300, 1.0) for index in range(300)]
    publisher = cy.Publisher(contracts, exchange=cy.Exchange.single(CURVE))
    model = cy.Model(
        publisher, random_scenarios(publisher, 90, discrete=discrete, on_target=0.2), gamma
    )
    plan = model.solve(method="fast")
    truth = textbook_optimum(publisher, model.scenarios, gamma)
    assert (plan.status, plan.value) == ("optimal", pytest.approx(truth, rel=1e-6))
    assert_policy_matches(model, plan)


def test_a_plan_is_immutable_and_travels():
    plan = small_model().solve()
    for change in (
        lambda: setattr(plan, "value", 0),
        lambda: plan.totals.delivery.fill(0),
        lambda: plan.rule.prices.fill(0),
    ):
        with pytest.raises((AttributeError, ValueError)):
            change()
    assert pickle.loads(pickle.dumps(plan)).contracts() == plan.contracts()


@pytest.mark.parametrize("is_constrained", [False, True])
def test_the_scenarios_are_freed_with_their_model_and_not_by_the_collector(example, is_constrained):
    model = cy.Model(example, example.sample(20_000))
    if is_constrained:
        cy.constraints.revenue_floor(model, 140)
    scenarios = weakref.ref(model.scenarios)
    gc.disable()
    try:
        plan = model.solve(method="fast")
        del model
        assert plan.status == "optimal" and scenarios() is None
    finally:
        gc.enable()
