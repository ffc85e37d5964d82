"""The scripts in models/paper share no code with the package, and must agree with it."""

import runpy

import numpy as np
import pytest
from support import CURVE, ROOT, dense_qualities, publisher_of, random_scenarios, small_model

import cvxyield as cy

FOLDER = ROOT / "models" / "paper"


def script(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))[name]


def inputs(model):
    return dense_qualities(model.publisher, model.scenarios), model.publisher.shares


@pytest.mark.parametrize("seed", range(3))
def test_the_dap_dual(seed):
    model = small_model(rows=151, seed=seed)
    value, bid_prices = script("dap_dual")(*inputs(model), CURVE.acceptance, CURVE.revenue)
    plan = model.solve(method="fast", tolerance=1e-8)
    assert value == pytest.approx(plan.value, rel=1e-7)
    np.testing.assert_allclose(bid_prices, plan.bid_prices, atol=1e-4)


def test_the_target_quality_variant():
    model = small_model(0, rows=151)
    floors = 0.93 * small_model(rows=151).solve().totals.quality
    model.add(model.quality >= floors, "floors")
    value, gamma, _ = script("target_quality")(
        *inputs(model), floors, CURVE.acceptance, CURVE.revenue
    )
    plan = model.solve(method="fast")
    assert value == pytest.approx(plan.value, rel=2e-6) and gamma.min() > 0.01
    np.testing.assert_allclose(gamma, plan.shadow_prices["floors"], rtol=0.02)


def test_the_sample_average_lp():
    publisher = publisher_of([0.2, 0.15, 0.25], 1.0, None)
    model = cy.Model(publisher, random_scenarios(publisher, 401))
    value, bid_prices = script("sample_average_lp")(*inputs(model))
    plan = model.solve(method="fast", tolerance=1e-8)
    assert value == pytest.approx(plan.value, rel=1e-7)
    np.testing.assert_allclose(bid_prices, plan.bid_prices, atol=1e-4)


@pytest.mark.parametrize("curve", [None, cy.Curve.from_points([0.2], [50.0])])
def test_the_tie_flow_delivers_the_shares_and_the_products_yield(curve):
    publisher = publisher_of([0.2, 0.15, 0.25], 1.0, curve)
    model = cy.Model(publisher, random_scenarios(publisher, 201, discrete=True))
    plan, (qualities, shares), curve = (
        model.solve("HIGHS", "dual"),
        inputs(model),
        publisher.exchange.curves[0],
    )
    rule = script("tie_flow")(qualities, shares, plan.bid_prices, curve.sale_probability)
    delivered, earned = np.zeros(4), 0.0
    for row in np.c_[np.zeros(201), qualities]:
        scores = row - np.r_[0, plan.bid_prices]
        knot = curve.best_knot(scores.max())
        earned += curve.revenue[knot] / 201
        for option, part in rule[tuple(np.flatnonzero(scores > scores.max() - 1e-7))].items():
            delivered[option] += part * (1 - curve.acceptance[knot]) / 201
            earned += part * (1 - curve.acceptance[knot]) * row[option] / 201
    assert any(0.01 < part < 0.99 for split in rule.values() for part in split.values())
    np.testing.assert_allclose(delivered[1:], plan.totals.delivery, atol=1e-8)
    assert earned == pytest.approx(plan.value, rel=1e-7)


@pytest.mark.parametrize("name", ["dap_dual", "target_quality", "sample_average_lp"])
def test_run_by_itself_each_prints_its_optimum_and_the_products(name, capsys):
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    own, products = (float(line.split()[0]) for line in capsys.readouterr().out.splitlines())
    assert own == pytest.approx(products, rel=2e-6)


def test_run_by_itself_the_flow_prints_a_split_tie(capsys):
    runpy.run_path(str(FOLDER / "tie_flow.py"), run_name="__main__")
    assert any(line.count(": 0.") >= 2 for line in capsys.readouterr().out.splitlines())
