"""Instances and independent reference computations that several test files share."""

import json
import os
import warnings
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from reference import reference_optimum

import cvxyield as cy
from cvxyield.pricing.expectation import expected_totals
from cvxyield.pricing.passes.sample import Sample

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
DATA = Path(os.environ.get("CVXYIELD_DATA", ROOT.parent / "shared" / "data"))
HAS_DATA = (DATA / "reference.json").exists()
needs_data = pytest.mark.skipif(
    not HAS_DATA, reason="the real publishers are absent; set CVXYIELD_DATA to their folder"
)
SOLVERS = ["CLARABEL", "ECOS", "HIGHS", "SCS"]
CURVE = cy.Curve.from_points([0.1, 0.3, 0.6, 0.9], [8.0, 5.0, 3.0, 1.0])


def write(folder, content, name="table.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def references(kind):
    return json.loads((DATA / "reference.json").read_text())[kind] if HAS_DATA else []


@cache
def real_publisher(number, penalty=0, exchange=True):
    with warnings.catch_warnings():
        # A flaw of the published curves, which would otherwise fail whichever test loads one first.
        warnings.filterwarnings("ignore", "the exchange's curve sells at the one reserve")
        return cy.load(DATA / f"pub{number}-ads.txt", penalty, exchange=exchange)


def publisher_of(shares, penalty=0.0, curve=CURVE, **terms):
    contracts = [
        cy.Contract("abcdefghijkl"[index], float(share), penalty)
        for index, share in enumerate(shares)
    ]
    return cy.Publisher(
        contracts, **({"exchange": cy.Exchange.single(curve)} if curve else {}), **terms
    )


def random_scenarios(publisher, rows, seed=0, discrete=False, on_target=0.7):
    generator = np.random.default_rng(seed)
    qualities = np.exp(generator.normal(1.0, 0.6, (rows, len(publisher.names))))
    qualities = np.where(
        generator.random(qualities.shape) < on_target,
        qualities.round() if discrete else qualities,
        np.nan,
    )
    columns = {
        "device": np.resize(["mobile", "desktop", "mobile"], rows),
        "age": generator.uniform(18, 70, rows),
    }
    return cy.Scenarios.from_array(publisher.names, qualities, columns=columns)


def small_model(gamma=1.0, rows=300, shares=(0.2, 0.15, 0.25), penalty=1.0, seed=0, **options):
    publisher = publisher_of(shares, penalty)
    return cy.Model(publisher, random_scenarios(publisher, rows, seed, **options), gamma)


def dense_qualities(publisher, scenarios):
    dense = scenarios.to_array()
    return np.where(np.isnan(dense), -publisher.penalties, dense)


def textbook_optimum(publisher, scenarios, gamma):
    """The paper's primal typed straight into cvxpy, dense and unscaled, sharing no code with the
    package.
    """
    qualities, weights = dense_qualities(publisher, scenarios), scenarios.weights
    assigned = cp.Variable(qualities.shape, nonneg=True)
    sold = cp.Variable(len(weights), nonneg=True)
    earned = cp.Variable(len(weights))
    constraints = [cp.sum(assigned, axis=1) + sold <= 1, weights @ assigned == publisher.shares]
    for index, curve in enumerate(publisher.exchange.net_curves):
        rows = np.flatnonzero(publisher.exchange.curve_indices(scenarios) == index)
        constraints += [sold[rows] <= curve.acceptance[-1], earned[rows] <= curve.revenue.max()]
        lines = zip(curve.acceptance, curve.revenue, curve.slopes, strict=False)
        constraints += [
            earned[rows] <= revenue + slope * (sold[rows] - start)
            for start, revenue, slope in lines
        ]
    objective = weights @ earned + weights @ cp.multiply(qualities, assigned) @ publisher.gammas(
        gamma
    )
    return reference_optimum(cp.Problem(cp.Maximize(objective), constraints))


def assert_policy_matches(model, plan):
    """The online decision, averaged exactly over the scenarios, gives the plan's totals."""
    expected = expected_totals(Sample.of(model.publisher, model.scenarios, plan.layout), plan.rule)
    np.testing.assert_allclose(expected, plan.layout.pack(plan.totals), rtol=1e-7, atol=1e-9)


def impression(scenarios, row):
    entries = slice(scenarios.starts[row], scenarios.starts[row + 1])
    qualities = {
        scenarios.names[t]: float(q)
        for t, q in zip(scenarios.targets[entries], scenarios.qualities[entries], strict=True)
    }
    features = {
        name: c.names[c.codes[row]] if isinstance(c, tuple) else float(c[row])
        for name, c in scenarios.columns.items()
    }
    return qualities, features


def expecting(*messages):
    """A mark for the warnings that a test's inputs are bound to raise. Any other fails it."""
    return pytest.mark.filterwarnings(*(f"ignore:(?s).*{message}" for message in messages))
