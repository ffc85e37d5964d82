import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import publisher_of, random_scenarios

from cvxyield.market.traffic.features import Feature
from cvxyield.market.traffic.groups import Grouping
from cvxyield.pricing.expectation import expected_totals
from cvxyield.pricing.layout import DELIVERY, QUALITY, REVENUE, Layout
from cvxyield.pricing.passes import sweep
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.shortlist import Shortlist
from cvxyield.pricing.rule import Rule

FEATURES = (
    Feature("age"),
    Feature("device", ("mobile",)),
    Feature("day", ("0", "1")),
    Feature("day", ("1",)),
)


def priced_sample(seed, contracts=3, rows=40, bid=0.5, groups=3, on_target=0.7):
    """Features, overlapping segments and two groupings, with a price on every total."""
    generator, publisher = np.random.default_rng(seed), publisher_of(np.full(contracts, 0.05), 1.0)
    scenarios = random_scenarios(publisher, rows, seed, on_target=on_target)
    scenarios = scenarios.with_columns(
        {"day": np.arange(rows) % groups, "age": generator.normal(0, 1, rows)}
    )
    groupings = [Grouping.of(scenarios, column) for column in ("day", "device")]
    layout = Layout.of(publisher.book, FEATURES, groupings)
    prices = generator.normal(0, 0.05, layout.size)
    layout.rows(prices)[DELIVERY] -= bid
    layout.rows(prices)[QUALITY] += generator.uniform(0.5, 1, contracts)
    prices[REVENUE:] += 1.0, 0.7
    weights = np.ones((len(layout.rows(prices)) - 1, contracts))
    weights[1] = 0.2
    return Sample.of(publisher, scenarios, layout), scenarios, prices, weights, generator


def dense(hessian):
    return hessian.toarray() if sp.issparse(hessian) else hessian


@pytest.mark.parametrize("revenue_price", [1.0, -0.4])
@pytest.mark.parametrize("seed", range(4))
def test_the_gradient_and_hessian_match_finite_differences(revenue_price, seed):
    sample, _, prices, weights, generator = priced_sample(seed, bid=0.5 - seed % 2)
    prices[REVENUE], step = revenue_price, 1e-7 * generator.normal(size=len(prices))
    here, ahead, behind = (
        sample.sweep(Rule(prices + sign * step, 1.5, weights), np.arange(len(prices)))
        for sign in (0, 1, -1)
    )
    assert ahead.value - behind.value == pytest.approx(2 * here.totals @ step, rel=1e-5)
    np.testing.assert_allclose(
        ahead.totals - behind.totals, 2 * here.hessian @ step, rtol=1e-4, atol=1e-12
    )


@given(st.integers(0, 999), st.sampled_from([-1.0, 0.5, 4.0]))
def test_the_value_at_temperature_0_is_that_of_the_best_actions(seed, bid):
    sample, scenarios, prices, _, _ = priced_sample(seed, bid=bid)
    paid, qualities, total = sample.layout.unpack(prices), scenarios.to_array(), 0.0
    for row, (day, age) in enumerate(
        zip(scenarios.columns["day"].astype(int), scenarios.columns["age"], strict=True)
    ):
        is_mobile, off = row % 3 != 1, np.isnan(qualities[row])
        terms = [(paid, ...), (paid.by("day"), day), (paid.by("device"), int(is_mobile))]
        price = {
            k: sum(np.asarray(getattr(t, k))[at] for t, at in terms)
            for k in ("delivery", "quality", "off_target", "revenue", "sold")
        }
        scores = (
            price["delivery"]
            + price["quality"] * np.where(off, -1.0, qualities[row])
            + price["off_target"] * off
        )
        scores += np.array([age, is_mobile, day < 2, day == 1]) @ [
            paid.expected[feature.name] for feature in FEATURES
        ]
        sold, revenue = sample.knots.acceptance, sample.knots.revenue
        total += (
            price["revenue"] * revenue + price["sold"] * sold + (1 - sold) * max(scores.max(), 0)
        ).max()
    assert sample.best_value(prices) == pytest.approx(total / len(qualities), rel=1e-12)


@given(st.integers(0, 999), st.sampled_from([1e-3, 0.05]), st.sampled_from([-0.5, 3.0]))
def test_a_short_list_gives_the_full_pass_wherever_it_claims_to(seed, temperature, bid):
    sample, _, prices, weights, generator = priced_sample(seed, contracts=12, rows=150, bid=bid)
    weights[0], weights[2:] = (
        generator.uniform(0.3, 1, 12),
        generator.choice([1, 1, 1, 0.1], weights[2:].shape),
    )
    # A numeric feature has no cells, so no weights.
    weights[2] = 1.0
    margins, moving = np.full(len(prices), 0.005), np.arange(len(prices))
    listed = Shortlist.of(sample, Rule(prices, temperature, weights), margins)
    moved = Rule(
        prices + 0.999 * margins * generator.choice([-1, 1], len(prices)), temperature, weights
    )
    short, full = listed.sample.sweep(moved, moving), sample.sweep(moved, moving)
    assert listed.covers(moved) and len(listed.sample.blocks.qualities) < 0.6 * len(
        sample.blocks.qualities
    )
    assert short.value == pytest.approx(full.value, rel=1e-12)
    np.testing.assert_allclose(short.totals, expected_totals(sample, moved), atol=1e-12)
    np.testing.assert_allclose(dense(short.hessian), dense(full.hessian), atol=1e-9)
    assert not listed.covers(Rule(prices + 2 * margins, temperature, weights))
    assert not listed.covers(Rule(prices, 2 * temperature, weights))


def test_a_hessian_that_outgrows_its_hash_table_is_the_dense_one(monkeypatch):
    sample, _, prices, weights, _ = priced_sample(0, contracts=12, rows=200, groups=40, bid=3.0)
    rule, moving = Rule(prices, 0.05, weights), np.arange(len(prices))
    whole = sample.sweep(rule, moving, entries=len(prices) ** 2).hessian
    monkeypatch.setattr(sweep, "_FIRST_ROOM", 16)
    hashed = sample.sweep(rule, moving).hessian
    assert sp.issparse(hashed) and not sp.issparse(whole)
    np.testing.assert_allclose(hashed.toarray(), whole, atol=1e-12)


def test_a_crowded_pools_hessian_is_near_the_exact_one_and_the_rest_is_exact(monkeypatch):
    sample, _, prices, weights, _ = priced_sample(
        0, contracts=12, rows=4000, bid=0.0, on_target=0.02
    )
    rule, moving = Rule(prices, 20.0, weights), np.arange(12)
    exact = sample.sweep(rule, moving)
    monkeypatch.setattr(sweep, "_MOST_POOL_PAIRS", 0)
    sampled = sample.sweep(rule, moving)
    ratios = np.linalg.eigvals(np.linalg.solve(exact.hessian, sampled.hessian)).real
    assert ratios.min() > 0.8 and 1.001 < ratios.max() < 3
    np.testing.assert_array_equal(sampled.totals, exact.totals)
