"""Nobody gains by overfilling, and the baselines are the published ones."""

import math
import warnings

import numpy as np
import pytest
from support import CURVE

import cvxyield as cy
from cvxyield.policy.controllers.contracts_first import contracts_first_plan


class Greedy:
    def __init__(self, model, impressions, seed):
        pass

    def decide(self, qualities, features):
        return cy.Decision(math.inf, max(qualities, key=qualities.get))

    def record(self, decision, sold):
        pass


def instance(rows=500):
    publisher = cy.Publisher([cy.Contract("a", 0.1), cy.Contract("b", 0.2)])
    qualities = np.random.default_rng(0).lognormal(0, 0.8, (rows, 2))
    log = cy.Scenarios.from_array(publisher.names, qualities)
    return cy.Model(publisher, log), qualities, cy.BidLog(np.zeros(rows), np.zeros(rows))


def test_only_a_contracts_best_impressions_count():
    model, qualities, bids = instance()
    found = cy.compare_policies(model, policies=[Greedy], log=model.scenarios, bids=bids)
    won = [np.sort(qualities[qualities.argmax(axis=1) == at, at])[::-1] for at in range(2)]
    run = found.simulations["Greedy"]
    assert (
        run.value.mean
        == run.quality.mean
        == pytest.approx((won[0][:50].sum() + won[1][:100].sum()) / 500)
    )
    assert run.over.sum() == 350 and found.records()[0]["loss"] >= 0


def test_weighted_prices_disposes_freely():
    model, qualities, bids = instance()
    held, prices = [[], []], np.zeros(2)
    for row in qualities:
        if (row - prices).max() >= 0:
            count = (50, 100)[best := int((row - prices).argmax())]
            held[best] = sorted([*held[best], row[best]], reverse=True)[:count]
            weights = (1 + 1 / count) ** np.arange(count)
            prices[best] = weights[: len(held[best])] @ held[best] / weights.sum()
    run = cy.replay(model, model.scenarios, bids, policy="weighted-prices")
    assert run.value.mean == pytest.approx(sum(map(sum, held)) / 500) and run.over.sum() > 0


def test_high_water_mark_has_the_rates_of_its_papers_figure():
    no, supply = np.nan, np.array([400, 400, 100, 100, 500, 300.0])
    booked = {"male": 200, "ca": 200, "age": 1000}
    publisher = cy.Publisher([cy.Contract(name, count / 1800) for name, count in booked.items()])
    rows = [[1, no, 1], [1, no, 1], [1, 1, 1], [no, 1, 1], [no, no, 1], [no, no, 1]]
    model = cy.Model(publisher, cy.Scenarios.from_array(publisher.names, rows, weights=supply))
    policy = cy.baselines.HighWaterMark(model, 1_800_000)
    chosen = [policy.decide({"male": 1.0, "age": 1.0}).contract for _ in range(20_000)]
    assert policy.fractions == pytest.approx({"ca": 1, "male": 1 / 4, "age": 5 / 8})
    assert [chosen.count(name) / 20_000 for name in ("male", "age")] == pytest.approx(
        [1 / 4, 5 / 8], abs=0.015
    )


@pytest.mark.parametrize(
    ("had", "rate"), [(0, 1.5 * 200 / 500), (100, 100 / 500), (150, 0.1 * 50 / 500)]
)
def test_high_water_mark_hurries_a_contract_that_is_behind_and_holds_back_one_ahead(had, rate):
    publisher = cy.Publisher([cy.Contract("a", 0.2)])
    policy = cy.baselines.HighWaterMark(
        cy.Model(publisher, cy.Scenarios.from_array(["a"], [[1.0]])), 1000
    )
    for at in range(500):
        policy.record(cy.Decision(math.inf, "a" if at < had else None), False)
    policy.decide({}), policy.decide({})
    policy._due = 0
    policy.decide({})
    assert policy.fractions["a"] == pytest.approx(rate)


@pytest.mark.parametrize("quality", [0.0, 2.0])
@pytest.mark.parametrize("shortfall", [None, 20.0])
def test_contracts_first_serves_without_regard_to_bids(quality, shortfall):
    publisher = cy.Publisher(
        [cy.Contract("a", 0.5, shortfall=shortfall)], exchange=cy.Exchange.single(CURVE)
    )
    model = cy.Model(publisher, cy.Scenarios.from_array(["a"], np.full((10, 1), quality)))
    assert contracts_first_plan(model).totals.revenue == pytest.approx(
        0.5 * CURVE.revenue.max(), rel=1e-5
    )
    made = cy.make_policy("contracts-first", model, 2000).run(
        model.scenarios.draw(2000), np.full(2000, 99.0)
    )
    assert np.isinf(made.reserves[made.contracts == 0]).all() and (made.contracts == 0).sum() >= 950
    assert set(made.reserves[made.contracts < 0]) == {CURVE.reserves[CURVE.revenue.argmax()]}


def test_no_penalty_is_blamed_where_there_is_none():
    publisher = cy.Publisher(
        [cy.Contract("a", 1e-4), cy.Contract("b", 1e-4)], exchange=cy.Exchange.single(CURVE)
    )
    model = cy.Model(
        publisher, cy.Scenarios.from_array(["a", "b"], np.random.default_rng(0).random((4000, 2)))
    )
    with warnings.catch_warnings(action="ignore"):
        assert not any("drowns" in message for message in model.solve().warnings)
