import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from support import CURVE, expecting, needs_data, publisher_of, real_publisher

import cvxyield as cy
from cvxyield.market.sales.contracts import booked_counts

points = st.lists(st.tuples(st.floats(0.01, 1), st.floats(0, 100)), min_size=1, max_size=12)


@expecting("sells at the one reserve")
@given(points, st.floats(0, 150))
def test_the_hull_gives_the_best_of_all_points(pairs, cost):
    sold, price = np.array(pairs).T
    curve = cy.Curve.from_points(sold, price)
    assert curve.value(cost) == pytest.approx(max(cost, (sold * price + (1 - sold) * cost).max()))
    assert (np.diff(curve.slopes) < 0).all()
    assert set(curve.reserves[1:]) <= set(price)


def test_a_point_that_never_sells_earns_nothing():
    curve = cy.Curve.from_points([0, 0.5], [100, 4], [6, 2])
    assert (curve.value(1000), curve.reserve(1000), curve.sale_probability(1000)) == (
        1000,
        np.inf,
        0,
    )
    assert curve.sale_probability(4) == 0, "the least maximiser"


@pytest.mark.parametrize("bidders", [1, 2, 5, 20])
@pytest.mark.parametrize(
    "valuation", [stats.expon(scale=3), stats.uniform(0, 10), stats.gamma(2, scale=2)]
)
def test_the_reserve_solves_the_first_order_condition_for_any_number_of_bidders(valuation, bidders):
    curve = cy.auction_curve(valuation, bidders, grid=4000)
    for cost in 0.0, 1.0, 3.0:
        exact = optimize.brentq(
            lambda p, c=cost: valuation.sf(p) / valuation.pdf(p) - p + c, 0.01, 9.99
        )
        assert curve.reserve(cost) == pytest.approx(exact, rel=3e-3)


def test_uniform_bidders_earn_the_textbook_revenue():
    assert cy.auction_curve(stats.uniform(), 2, reserve=0.5).revenue[1] == pytest.approx(
        5 / 12, rel=1e-9
    )
    assert cy.auction_curve(stats.uniform(), 3, reserve=0).revenue[1] == pytest.approx(
        1 / 2, rel=1e-9
    )


@pytest.mark.parametrize(
    "valuation", [stats.lognorm(0.8, scale=3), stats.poisson(4), stats.norm(1, 2)]
)
def test_the_auction_curve_agrees_with_simulated_auctions(valuation):
    bids = np.sort(valuation.rvs((300_000, 3), random_state=0), axis=1)
    curve = cy.auction_curve(valuation, 3, grid=12)
    for sold, reserve, revenue in zip(
        curve.acceptance[1:], curve.reserves[1:], curve.revenue[1:], strict=True
    ):
        won = bids[:, 2] >= reserve
        assert won.mean() == pytest.approx(sold, abs=0.004)
        assert (won * np.maximum(bids[:, 1], reserve)).mean() == pytest.approx(revenue, abs=0.025)


@given(st.floats(0, 0.9), st.floats(0, 12))
def test_the_revenue_share_identity(share, cost):
    net = cy.Exchange.single(CURVE, revenue_share=share).net_curves[0]
    assert net.value(cost) == pytest.approx((1 - share) * CURVE.value(cost / (1 - share)))
    if np.abs(net.slopes - cost).min() > 1e-9:
        assert net.reserve(cost) == CURVE.reserve(cost / (1 - share))


@pytest.mark.parametrize("rule", ["second-price", "first-price"])
def test_a_bid_log_curve_is_the_papers_sum(rule):
    second, highest = np.sort(np.random.default_rng(0).exponential(size=(2, 500)).round(1), axis=0)
    highest[:20] = second[:20] = np.nan
    curve = cy.BidLog(highest, second).curve(rule, grid=30)
    for sold, reserve, revenue in zip(
        curve.acceptance[1:], curve.reserves[1:], curve.revenue[1:], strict=True
    ):
        paid = [
            b1 if rule == "first-price" else max(b2, reserve)
            for b1, b2 in zip(highest, second, strict=True)
            if b1 >= reserve
        ]
        assert (sold, revenue) == pytest.approx((len(paid) / 500, sum(paid) / 500))


def test_a_fixed_reserve_leaves_offering_and_skipping():
    curve = CURVE.at_fixed_reserve(5.0)
    assert [curve.reserve(4.9), curve.reserve(5.1)] == [5.0, np.inf]
    with pytest.raises(cy.InputError, match="outside the curve"):
        CURVE.at_fixed_reserve(50)


def test_a_stratified_sample_has_exact_type_weights_and_the_right_moments(example):
    sample = example.sample(40_000, seed=3)
    codes, dense = sample.labels("type").codes, np.log(sample.to_array())
    assert len(sample) == 40_000
    np.testing.assert_allclose(np.bincount(codes, sample.weights), [0.2, 0.3, 0.1, 0.4])
    for code, kind in enumerate(example.types):
        values = dense[codes == code][:, [example.index(name) for name in kind.contracts]]
        np.testing.assert_allclose(values.mean(axis=0), kind.mean, atol=1e-3)
        np.testing.assert_allclose(np.cov(values.T), kind.covariance, atol=3e-3)
    np.testing.assert_array_equal(
        example.sample(500, 3).qualities, example.sample(500, 3).qualities
    )


def test_a_type_may_list_its_contracts_in_any_order_and_be_singular():
    kind = cy.UserType("t", 1.0, ("b", "a"), np.array([5.0, 1.0]), np.ones((2, 2)))
    logs = np.log(publisher_of([0.1, 0.1], types=[kind]).sample(64).to_array())
    np.testing.assert_allclose(logs[:, 1] - logs[:, 0], 4, atol=1e-6)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8), st.integers(0, 50))
def test_bookings_round_without_overbooking(sizes, impressions):
    shares = np.array(sizes) / max(sum(sizes), 1)
    counts = booked_counts(shares, impressions)
    assert counts.sum() <= impressions
    assert (np.abs(counts - shares * impressions) < 1).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: publisher_of([0.7, 0.4]), "sum to 1.1, above 1"),
        (lambda: cy.Contract("a", 1.5), "share of contract 'a'"),
        (lambda: cy.Contract("a", float("nan")), "not nan"),
        (lambda: cy.Publisher([cy.Contract("a", 0.1)] * 2), "listed 2 times"),
        (
            lambda: cy.UserType("t", 1, ("a", "b"), [0, 0], [[1, 2], [2, 1]]),
            "type 't' is not positive semidefinite",
        ),
        (lambda: cy.UserType("t", 1, ("a",), [float("nan")], [[1]]), "NaN"),
        (
            lambda: publisher_of([0.1], types=[cy.UserType("t", 1, ("z",), [0], [[1]])]),
            "unknown contract 'z'",
        ),
        (lambda: publisher_of([0.1], types=[cy.UserType("t", 0.5, (), [], [])]), "sum to 0.5"),
        (lambda: publisher_of([0.1]).sample(10), "no user types"),
        (lambda: cy.load("example").sample(10**12), "from 1 to 100,000,000"),
        (lambda: cy.Scenarios.from_array(["a"], [[np.inf]]), "not finite"),
        (lambda: cy.auction_curve(stats.cauchy()), "finite mean"),
        (lambda: cy.BidLog([1.0], [2.0]), "highest first"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(cy.InputError, match=message):
        build()


def test_the_targeting_flow_finds_the_contracts_that_compete():
    types = [
        cy.UserType("both", 0.3, ("a", "b"), [0, 0], np.eye(2)),
        cy.UserType("c", 0.7, ("c",), [0], [[1]]),
    ]
    found = cy.bounds.targeting(publisher_of([0.2, 0.2, 0.3], types=types))
    assert found.shortfall == pytest.approx(0.1)
    assert set(found.short) == {"a", "b"}
    assert cy.bounds.targeting(publisher_of([0.1, 0.2, 0.7], types=types)).feasible


@needs_data
def test_only_publisher_7_is_short_of_targeted_supply():
    assert [round(cy.bounds.targeting(real_publisher(n)).shortfall, 3) for n in (1, 2, 4, 7)] == [
        0,
        0,
        0,
        0.007,
    ]


@pytest.mark.parametrize(
    "form", ["csr_array", "csc_array", "coo_array", "csr_matrix", "lil_array", "dok_array"]
)
def test_the_stored_entries_of_a_sparse_matrix_are_on_target(form):
    stored = sparse.coo_array((np.float32([2, -1, 5]), ([2, 0, 0], [1, 2, 0])), shape=(4, 3))
    scenarios = cy.Scenarios.from_array("abc", getattr(sparse, form)(stored), weights=[1, 1, 1, 5])
    off = np.nan
    np.testing.assert_array_equal(
        scenarios.to_array(), [[5, off, -1], [off] * 3, [off, 2, off], [off] * 3]
    )
    assert scenarios.weights[3] == 5 / 8


def test_a_stored_zero_is_a_quality_and_the_matrix_is_left_alone():
    matrix = sparse.csr_array(([3.0, 0.0], [1, 0], [0, 2]), shape=(1, 2))
    scenarios = cy.Scenarios.from_array("ab", matrix)
    assert matrix.indices.tolist() == [1, 0]
    matrix.data[:] = 9
    assert scenarios.to_array().tolist() == [[0.0, 3.0]]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (
            sparse.coo_array(([1.0, 2.0], ([0, 0], [1, 1])), shape=(1, 2)),
            "stores a scenario and contract twice",
        ),
        (
            sparse.csr_array([[1.0, 2.0], [np.nan, 1.0]]),
            "scenario 1 has a quality that is not finite",
        ),
        (sparse.csr_array([[1.0, 2.0, 3.0]]), r"shape \(scenarios, 2\)"),
        (sparse.csr_array([[1j, 2.0]]), "real numbers"),
        (sparse.csr_array(([1.0], [7], [0, 1]), shape=(1, 2)), "damaged"),
    ],
)
def test_a_bad_sparse_matrix_is_refused(matrix, message):
    with pytest.raises(cy.InputError, match=message):
        cy.Scenarios.from_array("ab", matrix)


@given(st.integers(0, 99), st.sampled_from([0.02, 0.5, 0.98]))
def test_rows_share_a_pattern_exactly_when_they_have_the_same_targets(seed, on_target):
    targeted = np.random.default_rng(seed).random((200, 6)) < on_target
    codes, starts, members = cy.Scenarios.from_array(
        "abcdef", np.where(targeted, 1.0, np.nan)
    ).patterns
    assert len(starts) - 1 == len(np.unique(targeted, axis=0))
    assert all(
        members[starts[k] : starts[k + 1]].tolist() == np.flatnonzero(targeted[m]).tolist()
        for m, k in enumerate(codes)
    )
