from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import (
    CURVE,
    dense_qualities,
    expecting,
    impression,
    needs_data,
    publisher_of,
    real_publisher,
    small_model,
)

import cvxyield as cy
from cvxyield.evaluate.fluid import bid_price_rule
from cvxyield.policy.catalogue import POLICIES
from cvxyield.pricing.passes.sample import Sample


def brute_force(model, booked, horizon):
    """Bellman's equation with every reserve and receiver tried in turn."""
    qualities = dense_qualities(model.publisher, model.scenarios)

    @cache
    def value(left, owed):
        if sum(owed) > left or min(owed) < 0:
            return -1e12
        if not left:
            return 0.0
        after = [
            value(left - 1, tuple(np.subtract(owed, step))) for step in np.eye(len(owed), dtype=int)
        ]
        idle = value(left - 1, owed)
        kept = np.maximum((qualities + after).max(axis=1), idle)
        return np.max(
            [
                r + s * idle + (1 - s) * kept
                for s, r in zip(CURVE.acceptance, CURVE.revenue, strict=True)
            ],
            axis=0,
        ).mean()

    return value(horizon, booked) / horizon


@pytest.mark.parametrize(
    ("shares", "horizon"), [((0.25, 0.5), 8), ((0.5, 0.5), 6), ((0.2, 0.0, 0.4), 5)]
)
def test_the_dynamic_program_matches_brute_force(shares, horizon):
    model = small_model(rows=6, shares=shares)
    program = cy.DynamicProgram(model, horizon)
    assert program.value == pytest.approx(
        brute_force(model, tuple(program.booked), horizon), rel=1e-10
    )


@pytest.mark.parametrize("horizon", [8, 40, 120])
@pytest.mark.parametrize("discrete", [False, True])
def test_static_is_below_the_dynamic_program_below_the_bound_and_the_theorem_holds(
    horizon, discrete
):
    model = small_model(rows=12, shares=(0.25, 0.375), penalty=0, discrete=discrete)
    plan, program = model.solve(), cy.DynamicProgram(model, horizon)
    guaranteed = cy.bounds.guaranteed_share(model.publisher.shares, horizon) * plan.upper_bound
    assert 0 < guaranteed < program.static_value(plan) < program.value < plan.upper_bound


def test_simulated_policies_earn_their_exact_values():
    model = small_model(rows=10, shares=(0.25, 0.375))
    plan, program = model.solve(), cy.DynamicProgram(model, 8)
    static = cy.simulate(model, plan, impressions=8, runs=500).value
    assert static.mean == pytest.approx(
        program.static_value(plan), abs=2 * (static.high - static.mean)
    )

    qualities, generator, yields = (
        dense_qualities(model.publisher, model.scenarios),
        np.random.default_rng(0),
        [],
    )
    for _ in range(500):
        policy, total = program.policy(), 0.0
        for row in generator.integers(10, size=8):
            decision = policy.decide(impression(model.scenarios, row)[0])
            sold = generator.random() < CURVE.acceptance[CURVE.reserves == decision.reserve][0]
            policy.record(decision, sold)
            total += (
                decision.reserve
                if sold
                else (decision.contract and qualities[row, "ab".index(decision.contract)]) or 0
            )
        assert policy.delivered == policy.booked
        yields.append(total / 8)
    assert np.mean(yields) == pytest.approx(program.value, abs=4 * stats.sem(yields))


def test_a_large_dynamic_program_is_refused():
    with pytest.raises(cy.InputError, match="limited to 5,000,000 states"):
        cy.DynamicProgram(small_model(), 1000)


@pytest.mark.parametrize(
    "factors", [(1.3, 0.6, 1.0), (0.2, 0.2, 0.2), (3.0, 3.0, 3.0), (0.0, 0.0, 0.0)]
)
@pytest.mark.parametrize("discrete", [False, True])
def test_the_fluid_limit_agrees_with_a_long_simulation_at_wrong_prices(factors, discrete):
    from dataclasses import replace

    model = small_model(discrete=discrete, penalty=0)
    plan = model.solve()
    prices = (np.abs(plan.bid_prices) + 1) * factors
    prices = prices.round() if discrete else prices
    limit = cy.fluid_limit(model, prices)
    wrong = replace(
        plan, rule=bid_price_rule(model, Sample.of(model.publisher, model.scenarios), prices)
    )
    run = cy.simulate(model, wrong, impressions=1_000_000)
    assert limit.value < 0.999 * plan.value
    assert run.value.mean == pytest.approx(limit.value, rel=0.003)
    assert run.revenue.mean == pytest.approx(limit.totals.revenue, abs=0.01)
    np.testing.assert_allclose(limit.totals.delivery, model.publisher.shares, atol=1e-10)


@pytest.mark.parametrize("price", [1.0, 6.0])
def test_the_fluid_limit_of_one_contract_has_the_papers_closed_form(price):
    publisher = publisher_of(
        [0.3], curve=None, types=[cy.UserType("all", 1.0, ("a",), [1.0], [[0.25]])]
    )
    quality = stats.lognorm(0.5, scale=np.e)
    exact = 0.3 * quality.expect(lb=price, conditional=True)
    if price > quality.isf(0.3):
        exact = quality.mean() - 0.7 * quality.expect(ub=price, conditional=True)
    assert cy.fluid_limit(
        cy.Model(publisher, publisher.sample(100_000)), [price]
    ).value == pytest.approx(exact, rel=3e-4)


def test_the_fluid_limit_of_a_plan_is_its_value():
    model = small_model(discrete=True)
    assert cy.fluid_limit(model, model.solve()).value == pytest.approx(
        model.solve().value, rel=1e-6
    )


def assert_quadrature_matches_sampling(publisher, prices):
    scenarios, curve = publisher.sample(400_000), publisher.exchange.curves[0]
    point, cost = (
        cy.dual_by_quadrature(publisher, prices),
        (dense_qualities(publisher, scenarios) - prices).max(axis=1),
    )
    assert point.value == pytest.approx(
        scenarios.weights @ curve.value(cost.clip(0)) + prices @ publisher.shares, rel=2e-4
    )
    return point


@pytest.mark.parametrize(
    "prices", [(500.0, 1200.0, 700.0), (-100.0, 900.0, -100.0), (0.0, 0.0, 0.0)]
)
def test_quadrature_agrees_with_sampling_and_with_one_sided_differences(example, prices):
    point = assert_quadrature_matches_sampling(example, np.array(prices))
    for contract, step in enumerate(0.01 * np.eye(3)):
        for sign, derivative in (1, point.forward), (-1, point.backward):
            moved = cy.dual_by_quadrature(example, prices + sign * step).value
            assert derivative[contract] == pytest.approx((moved - point.value) / 0.01, abs=3e-4)


def test_the_derivatives_differ_where_the_pool_ties():
    types = [cy.UserType("a", 0.6, ("a",), [1.0], [[0.2]]), cy.UserType("none", 0.4, (), [], [])]
    point = cy.dual_by_quadrature(publisher_of([0.7], curve=None, types=types), [0.0])
    assert (point.forward[0], point.backward[0]) == pytest.approx((0.1, 0.3))


@expecting("sells at the one reserve")
@needs_data
def test_quadrature_copes_with_a_nearly_singular_covariance():
    publisher = real_publisher(4)
    assert_quadrature_matches_sampling(
        publisher, cy.Model(publisher, publisher.sample(20_000)).solve().bid_prices
    )


def test_the_papers_descent_reaches_the_sampled_optimum(example):
    point, plan = cy.descend(example), cy.Model(example, example.sample(400_000)).solve()
    assert point.value == pytest.approx(plan.value, rel=1e-4)
    np.testing.assert_allclose(point.bid_prices, plan.bid_prices, rtol=5e-3)


def test_the_bounds_by_hand():
    assert cy.bounds.loss_constant([0.5]) == pytest.approx(1.0)
    assert cy.bounds.loss_constant([0.25, 0.25, 0]) == pytest.approx(np.sqrt(2 / 3 * 7))
    assert cy.bounds.loss_constant([0.5, 0.5]) == np.inf
    assert cy.bounds.left_over_bound([0.5], 1000, 0.1) == pytest.approx(2 * np.exp(-10))


def test_the_printed_left_over_bound_can_fail_and_the_binomial_one_holds():
    early = np.random.default_rng(0).multinomial(900, [0.1, 0.9], 200_000)
    chance = (early >= [100, 900]).any(axis=1).mean()
    assert cy.bounds.left_over_chance([0.1], 1000, 0.1) == pytest.approx(chance, rel=0.03)
    assert cy.bounds.left_over_bound([0.1], 10_000, 0.1) < 1e-3 * cy.bounds.left_over_chance(
        [0.1], 10_000, 0.1
    )


def test_a_simulation_is_seeded_and_its_interval_covers_the_plan(example):
    model = cy.Model(example, example.sample(50_000))
    first, again, other = (
        cy.simulate(model, impressions=200_000, runs=6, seed=seed) for seed in (1, 1, 2)
    )
    assert (
        first.value.mean == pytest.approx(again.value.mean, rel=1e-4)
        and first.value.mean != other.value.mean
    )
    assert first.is_exact and 0.995 < first.share_of_bound < 1.002
    assert first.value.high - first.value.mean == pytest.approx(
        stats.t.ppf(0.975, 5) * stats.sem(first.values)
    )


@pytest.mark.parametrize("rule", ["second-price", "first-price"])
def test_a_replay_pays_what_the_real_bids_pay(rule):
    second, highest = np.sort(np.random.default_rng(0).exponential(3, (2, 300)), axis=0)
    bids, scenarios = cy.BidLog(highest, second), small_model().scenarios
    exchange = cy.fit_exchange(bids, rule=rule, revenue_share=0.25, grid=10)
    model = cy.Model(cy.Publisher(small_model().publisher.contracts, exchange=exchange), scenarios)
    plan = model.solve()
    policy, revenue = plan.policy(300, 5), 0.0
    for row in range(300):
        decision = policy.decide(impression(scenarios, row)[0])
        policy.record(decision, sold := highest[row] >= decision.reserve)
        revenue += (
            0.75 * (highest[row] if rule == "first-price" else max(second[row], decision.reserve))
            if sold
            else 0
        )
    run = cy.replay(model, scenarios, bids, plan, seed=5)
    assert run.is_exact and run.revenue.mean == pytest.approx(revenue / 300)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.usefixtures("short_timetable")
def test_a_random_horizon_still_delivers_the_bookings(policy):
    model = small_model()
    run = cy.simulate(model, policy=policy, impressions=20_000, runs=4, horizon_spread=0.2)
    assert run.is_exact and run.booked.tolist() == [4000, 3000, 5000]
    assert 0.75 < run.share_of_bound < 1.0
    with pytest.raises(cy.InputError, match="shortest horizon"):
        cy.simulate(model, horizon_spread=0.5)
