"""Graphs in, allocations out, the regulariser and certificates, against plain cvxpy."""

from types import SimpleNamespace

import cvxpy as cp
import dated
import measured
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reference import reference_optimum
from support import CURVE, assert_policy_matches, expecting, small_model

import cvxyield as cy
from benchmarks import graphs

pytestmark = expecting("end short", "ends short", *dated.RANDOM_BOOK)


def random_graph(seed, nodes=150, contracts=5):
    """Some values are 0, and some negative, so that only the demand makes an edge worth using."""
    random = np.random.default_rng(seed)
    has_edge = random.random((nodes, contracts)) < 0.5
    values = random.normal(1, 1, has_edge.shape).round(1)
    amounts = random.uniform(0.1, 1, has_edge.shape)
    supply = np.ceil(random.lognormal(2, 1.5, nodes))
    even = has_edge / has_edge.sum(axis=1, keepdims=True).clip(1) * supply[:, None]
    edges = np.nonzero(has_edge)
    return SimpleNamespace(
        has_edge=has_edge,
        values=sp.csr_array((values[edges], edges), has_edge.shape),
        amounts=sp.csr_array((amounts[edges], edges), has_edge.shape),
        supply=supply,
        even=even * random.uniform(0.4, 0.95, contracts),
    )


def graph_optimum(graph, demand, sense, amounts, shortfall=None, weight=0.0, target="even"):
    x, weights = cp.Variable(graph.has_edge.shape, nonneg=True), graph.supply / graph.supply.sum()
    got, wanted = weights @ cp.multiply(amounts, x), demand / graph.supply.sum()
    value = cp.sum(weights @ cp.multiply(graph.values.toarray(), x))
    if shortfall:
        value -= shortfall * cp.sum(wanted - got)
    if np.any(weight):
        even = wanted / (weights @ (amounts * graph.has_edge))
        centre, stiffness = (even, weight / even) if target == "even" else (0 * even, weight)
        factors = np.sqrt(weights[:, None] * graph.has_edge * stiffness / 2)
        value -= cp.sum_squares(cp.multiply(factors, x - np.tile(centre, (len(weights), 1))))
    goal = got == wanted if sense == "==" and not shortfall else got <= wanted
    problem = cp.Problem(cp.Maximize(value), [goal, cp.sum(x, axis=1) <= 1, x <= graph.has_edge])
    return reference_optimum(problem) if not np.any(weight) else problem.solve("CLARABEL")


@pytest.mark.parametrize("method", ["fast", "primal"])
@pytest.mark.parametrize("seed", range(12))
def test_a_graph_has_the_optimum_of_its_own_program(seed, method):
    graph = random_graph(seed)
    sense, shortfall = [("==", None), ("<=", None), ("==", 0.5)][seed % 3]
    given = graph.amounts if seed % 2 else None
    amounts = graph.has_edge * 1.0 if given is None else given.toarray()
    demand = (graph.even * amounts).sum(axis=0)
    weight, target = [(0, "even"), (0.7, "even"), (np.arange(5) / 2, "zero")][seed // 4]
    model = cy.from_graph(graph.values, graph.supply, demand, sense, given, shortfall)
    model.regularize(weight, target)
    plan = model.solve(method=method)
    expected = graph_optimum(graph, demand, sense, amounts, shortfall, weight, target)
    assert (plan.status, plan.value) == ("optimal", pytest.approx(expected, rel=2e-6))

    x = plan.allocation(model.scenarios)
    assert not x.toarray()[~graph.has_edge].any()
    assert graph.supply @ (x.toarray() * amounts) == pytest.approx(
        plan.consumed * graph.supply.sum()
    )
    found = model.certify(plan.bid_prices, x)
    assert (found.value, found.upper_bound) == pytest.approx(
        (plan.value, plan.upper_bound), rel=1e-7
    )
    assert found.residual < 1e-7


def test_a_graph_that_cannot_be_filled_says_so():
    with pytest.raises(cy.InfeasibleError, match="'b'"):
        cy.from_graph([[1.0, 1.0], [1.0, np.nan]], [5, 50], [10, 6], names=["a", "b"]).solve()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sense": ">="}, "unknown sense"),
        ({"demand": [1, 2, 3]}, "each of the 2 contracts"),
        ({"demand": [1, -2]}, "share"),
        ({"supply": [1, np.nan]}, "finite"),
        ({"amounts": sp.csr_array(np.ones((2, 2)))}, "no edge"),
        ({"amounts": np.ones((3, 2))}, "shape"),
        ({"sense": "<=", "shortfall": 1}, "no shortfall"),
    ],
)
def test_a_bad_graph_is_refused(change, message):
    graph = {"values": sp.csr_array([[1.0, 2.0], [0.0, 1.0]]), "supply": [5, 5], "demand": [1, 1]}
    with pytest.raises(cy.InputError, match=message):
        cy.from_graph(**graph | change)


def test_the_direct_primal_of_a_graph_has_a_named_variable_for_its_edges_only():
    graph = random_graph(0)
    problem = cy.from_graph(graph.values, graph.supply, graph.even.sum(axis=0)).problem()
    sizes = {variable.name(): variable.size for variable in problem.variables()}
    assert sizes["assign"] == graph.has_edge.sum()
    assert "stray" not in sizes


def regularised_optimum(model, weight, floor=None):
    """With the exchange, and with delivery off target, which has no term."""
    dense, weights = model.scenarios.to_array(), model.scenarios.weights
    is_on, shares = ~np.isnan(dense), model.publisher.shares
    x = cp.Variable(dense.shape, nonneg=True)
    offered = cp.Variable((len(weights), len(CURVE.acceptance)), nonneg=True)
    even = shares / (weights @ is_on)
    factors = np.sqrt(weights[:, None] * is_on * weight / (2 * even))
    revenue = weights @ offered @ CURVE.revenue
    quality = cp.sum(weights @ cp.multiply(np.where(is_on, dense, -model.publisher.penalties), x))
    spread = cp.sum_squares(cp.multiply(factors, x - np.tile(even, (len(weights), 1))))
    rows = [cp.sum(x, axis=1) + offered @ CURVE.acceptance <= 1, cp.sum(offered, axis=1) <= 1]
    rows += [weights @ x == shares, revenue >= (floor or 0)]
    return cp.Problem(cp.Maximize(revenue + model.gamma * quality - spread), rows).solve("CLARABEL")


@expecting("off target", "targeting")
@pytest.mark.parametrize("method", ["fast", "primal"])
@pytest.mark.parametrize(
    ("weight", "gamma", "on_target", "floor"),
    [
        (1.0, 1, 0.7, None),
        (0.01, 1, 0.7, None),
        (30.0, 0, 0.7, None),
        (1.0, 1, 0.25, None),
        (2.0, 1, 0.7, 1.45),
    ],
)
def test_the_regulariser_goes_with_the_exchange_and_constraints(
    weight, gamma, on_target, floor, method
):
    model = small_model(gamma, on_target=on_target)
    model.regularize(weight)
    if floor:
        model.add(model.revenue >= floor)
    plan = model.solve(method=method)
    assert plan.status == "optimal"
    assert plan.value == pytest.approx(
        regularised_optimum(model, weight, floor), rel=2e-6, abs=1e-6
    )
    assert_policy_matches(model, plan)
    found = model.certify(plan.prices, plan.allocation(model.scenarios))
    assert max(found.gap, found.residual) <= 1e-6


def test_the_regularised_hessian_is_the_change_of_the_totals():
    model = small_model(rows=2000, on_target=0.5)
    model.regularize(1.5)
    plan, sample = model.solve(), model.prepared_sample()
    moving = np.r_[0:6, sample.layout.size - 1]

    def swept(prices):
        return sample.sweep(type(plan.rule)(prices, 0.3, np.ones((2, 3))), moving)

    steps = 1e-6 * np.eye(sample.layout.size)[moving]
    changes = [
        swept(plan.prices + step).totals - swept(plan.prices - step).totals for step in steps
    ]
    assert swept(plan.prices).hessian == pytest.approx(
        np.array(changes)[:, moving] / 2e-6, abs=1e-4
    )


def test_a_regularised_policy_is_stored_and_follows_its_allocation(tmp_path):
    model = small_model(rows=5, on_target=0.9)
    model.regularize(6.0)
    model.solve().save(tmp_path / "plan.json")
    plan, copies = cy.load_plan(tmp_path / "plan.json"), 8000
    rows = model.scenarios[np.tile(np.arange(5), copies)]
    bids = np.random.default_rng(0).choice([8, 5, 3, 1, 0], len(rows), p=[0.1, 0.2, 0.3, 0.3, 0.1])
    made = plan.policy(10 * len(rows)).run(rows, bids)
    receivers = np.where(made.sold, -1, made.contracts).reshape(copies, 5)
    x = plan.allocation(model.scenarios)
    assert (receivers[..., None] == np.arange(3)).mean(axis=0) == pytest.approx(
        x.toarray(), abs=0.025
    )
    assert made.sold.reshape(copies, 5).mean(axis=0) == pytest.approx(x.sold, abs=0.025)


@pytest.mark.parametrize("policy", ["static", "resolve", "mirror-descent", "replan"])
def test_runs_of_a_regularised_model_deliver_and_are_judged_without_it(policy):
    model = small_model()
    plain = model.solve().upper_bound
    model.regularize(2.0)
    run = cy.simulate(model, policy=policy, impressions=4000)
    assert run.is_exact
    assert run.upper_bound == pytest.approx(plain)
    assert model.solve().value < run.value.mean < run.hindsight[0] + 0.1


def test_a_regulariser_goes_with_goals_a_schedule_and_a_quote():
    model = measured.model_of(measured.random_book(1, firm=0))
    cy.constraints.schedule(model, tolerance=0.1)
    plain = model.solve().value
    model.regularize(5.0)
    model.regularize(0.5)
    fast = model.solve(method="fast")
    assert fast.value == pytest.approx(model.solve(method="primal").solver_report.value, rel=2e-6)
    assert fast.value < plain
    assert cy.quote(model, 10).cost > 0
    model.regularize(0)
    assert model.solve().value == pytest.approx(plain, rel=2e-6)


def test_what_has_no_regulariser_says_so(tmp_path):
    model = small_model()
    model.regularize(1.0)
    with pytest.raises(cy.InputError, match="no regulariser"):
        model.solve(method="dual")
    with pytest.raises(cy.InputError, match="the regulariser cannot be written"):
        cy.export(model, tmp_path / "model.mps")
    with pytest.raises(cy.InputError, match="at least 0"):
        model.regularize(-1)
    with pytest.raises(cy.InputError, match="caps"):
        measured.model_of(measured.random_book(0, cap="1/flight")).regularize(1.0)


@pytest.mark.parametrize("seed", range(4))
def test_a_books_allocation_has_the_plans_totals(seed):
    model = dated.model_of(dated.random_book(seed))
    model.add(model.by("device").sold <= 0.15)
    plan = model.solve(quiet=True)
    x, weights = plan.allocation(model.scenarios), model.scenarios.weights
    assert weights @ x == pytest.approx(plan.totals.delivery, abs=1e-9)
    assert weights @ x.sold == pytest.approx(plan.totals.sold)
    assert set(x.reserve) <= set(CURVE.reserves)
    found = model.certify(plan.prices, x)
    assert found.value == pytest.approx(plan.value)
    assert max(found.gap, found.residual) <= 1e-6


def test_an_allocation_serves_rows_that_the_plan_has_not_seen():
    model = cy.from_graph(pd.DataFrame({"a": [1.0, 2.0, 3.0, 4.0]}), [1] * 4, [1.5])
    unseen = cy.Scenarios.from_array(["a"], [[9.0], [0.5], [np.nan]])
    assert model.solve().allocation(unseen).toarray().ravel().tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("allocation", "residual"),
    [
        ([[0.5, 0.5], [0.5, 0.0]], 0),
        ([[1.0, 0.5], [0.0, 0.0]], 0.5),
        ([[0.75, 0.25], [0.25, 0.25]], 0.25),
        ([[-0.1, 0.5], [1.1, 0.0]], 0.1),
        ([[0.5, 0.25], [0.5, 0.0]], 0.5),
    ],
)
def test_certify_finds_each_way_to_cheat(allocation, residual):
    model = cy.from_graph([[3.0, 1.0], [2.0, np.nan]], [10, 10], [10, 5])
    assert model.certify(allocation=allocation).residual == pytest.approx(residual)


def test_any_prices_give_a_bound_and_nonsense_is_refused():
    model = measured.model_of(measured.random_book(2))
    best = model.solve().value
    for prices in np.random.default_rng(0).normal(0, 10, (10, 6)):
        assert model.certify(prices).upper_bound > best
    for given in {}, {"prices": [np.nan] * 6}, {"prices": [1]}, {"allocation": np.ones((2, 2))}:
        with pytest.raises(cy.InputError):
            model.certify(**given)


@pytest.mark.skipif(not graphs.FOLDER.exists(), reason="the ad server's graph is absent")
@pytest.mark.parametrize(
    ("name", "optimum"),
    [("transport", 2.034102581), ("viewable", 10.177414554), ("shale", 1.693880888)],
)
def test_the_real_graph(name, optimum):
    model = graphs.graph_model(name, graphs.real_graph())
    plan = model.solve()
    found = model.certify(plan.bid_prices, plan.allocation(model.scenarios))
    assert found.value == pytest.approx(optimum, rel=1e-6)
    assert max(found.gap, found.residual) <= 1e-6
