"""A goal is a range on any total of its contract, in every method and with every other feature."""

from dataclasses import replace

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest
from measured import model_of, optimum, random_book
from support import assert_policy_matches, expecting

import cvxyield as cy
from benchmarks.goals import ADWORDS, adwords_model

pytestmark = expecting("end short", "ends short")


def goals_of(book):
    return np.array([each.budget or each.count for each in book.contracts], float)


@pytest.mark.parametrize("seed", range(12))
def test_the_fast_method_finds_the_optimum_and_a_rule_that_gives_it(seed):
    book = random_book(seed, load=[0.3, 0.9][seed % 2], firm=0.4 * (seed % 2 == 0))
    gamma = [1.0, 0.3, 0.0][seed % 3]
    model = model_of(book, gamma)
    plan = model.solve(tolerance=1e-7)
    assert plan.status == "optimal"
    assert plan.value == pytest.approx(optimum(book, gamma), rel=1e-6, abs=1e-6)
    assert (plan.consumed * len(book.log) <= goals_of(book) * (1 + 1e-6)).all()
    assert_policy_matches(model, plan)


@pytest.mark.parametrize("method", ["primal", "dual"])
@pytest.mark.parametrize("solver", ["HIGHS", "CLARABEL"])
def test_the_direct_formulations_agree(solver, method):
    book = random_book(20)
    assert model_of(book).solve(solver, method).value == pytest.approx(optimum(book), rel=1e-6)


def test_the_exported_program_has_the_optimum(tmp_path):
    book = random_book(21)
    cy.export(model_of(book), tmp_path / "goals.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "goals.mps"))
    highs.run()
    assert abs(highs.getObjectiveValue()) == pytest.approx(abs(optimum(book)), rel=1e-6)


def test_a_large_log_is_solved_through_subsamples_and_short_lists():
    model = model_of(random_book(22, rows=40_000))
    plan = model.solve()
    assert plan.status == "optimal"
    assert model.prepared_sample().block_count <= 2**6
    assert_policy_matches(model, plan)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["auto", "primal"])
def test_goals_hold_under_caps(seed, method):
    book = random_book(seed, cap="1/flight", firm=0, load=0.6)
    assert model_of(book).solve(method=method).value == pytest.approx(
        optimum(book), rel=2e-6, abs=2e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_constraints_go_with_goals(seed):
    book = random_book(seed, firm=0)
    model = model_of(book)
    model.add(model.consumed[3] <= 0.5 * model.consumed[4])
    model.add(model.expect("age")[1] >= 50 * model.delivery[1])
    devices = model.by("device")
    model.add(devices.delivery[devices.groups.index("mobile"), 2] == 0)
    age, is_mobile = book.log.age.to_numpy(), (book.log.device == "mobile").to_numpy()

    def more(assigned):
        got = cp.sum(cp.multiply(book.amounts, assigned), axis=0)
        return [
            got[3] <= 0.5 * got[4],
            (age - 50) @ assigned[:, 1] >= 0,
            assigned[is_mobile, 2] == 0,
        ]

    plan = model.solve()
    assert plan.value == pytest.approx(optimum(book, more=more), rel=2e-6, abs=2e-6)
    assert_policy_matches(model, plan)


@pytest.mark.parametrize("method", ["auto", "primal"])
def test_even_delivery_is_in_each_goals_own_unit(method):
    log = pd.DataFrame({"time": pd.date_range("2026-03-09", periods=48, freq="h")})
    log["ctr"] = np.repeat([0.5, 0.25], 24)
    line = cy.Contract("a", count=8, consumes="ctr", targeting="hour>=0")
    exchange = cy.Exchange.single(cy.Curve.from_points([1.0], [1.0]))
    publisher = cy.Publisher([line], exchange=exchange, start="2026-03-09", end="2026-03-10")
    model = cy.Model(publisher, cy.read_scenarios(log, publisher))
    assert model.solve(method=method).totals.delivery * 48 == pytest.approx([16], rel=1e-5)
    cy.constraints.pacing(model, tolerance=0.0)
    plan = model.solve(method=method)
    assert plan.totals.by("day").delivery[:, 0] * 48 == pytest.approx([8, 16], rel=1e-4)
    assert_policy_matches(model, plan)


def two_rates(*contracts, impressions=1000):
    """Half the impressions have a click rate of 1%, and half of 4%. Each would sell for 0.002."""
    exchange = cy.Exchange.single(cy.Curve.from_points([1.0], [0.002]))
    publisher = cy.Publisher(contracts, exchange=exchange, impressions=impressions)
    log = pd.DataFrame({"section": ["a", "b"], "ctr": [0.01, 0.04]})
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def clicks(count, name="shoes", **terms):
    return cy.Contract(name, count=count, consumes="ctr", **{"targeting": "section=a|b"} | terms)


def test_clicks_come_from_the_likeliest_impressions_first():
    plan = two_rates(clicks(22)).solve()
    assert plan.totals.delivery * 1000 == pytest.approx([500 + 200], rel=1e-5)
    assert plan.consumed * 1000 == pytest.approx([22], rel=1e-6)
    assert plan.bid_prices == pytest.approx([-0.002 / 0.01], rel=1e-3)


def test_a_goal_that_cannot_be_filled_is_named():
    with pytest.raises(cy.InfeasibleError, match="shoes"):
        two_rates(clicks(26)).solve()
    with pytest.raises(cy.InfeasibleError, match=r"(?s)shoes.*hats|hats.*shoes") as raised:
        two_rates(clicks(15), clicks(15, "hats"), clicks(1, "free", shortfall=1)).solve()
    assert "free" not in str(raised.value)


@expecting("cannot be booked")
def test_a_quote_takes_the_impressions_that_clicks_need_least():
    model = two_rates(clicks(22, shortfall=1.0))
    assert cy.quote(model, 1000, "section=a").available == pytest.approx(300, abs=1)


@expecting("'ctr' is not used")
@pytest.mark.parametrize("is_first", [True, False])
def test_a_quote_may_be_for_clicks(is_first):
    """The other contract needs 400 of the likelier impressions, and so takes 16 clicks."""
    other = cy.Contract("other", count=400, targeting="section=b")
    model = two_rates(other if is_first else clicks(16, targeting="section=b"))
    model.add(model.sold >= 0)
    offer = cy.quote(model, 6, consumes="ctr")
    assert (offer.matched, offer.available) == (25, 9)
    assert offer.cost == pytest.approx((100 + 200) * 0.002, rel=1e-4)
    with pytest.raises(cy.InputError, match="does not count clicks"):
        cy.quote(model, 6, unit="clicks")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([0.01, -1], "has -1 in impression 2"),
        ([0.01, 7], "a chance from 0 to 1"),
        (None, "neither"),
    ],
)
def test_amounts_that_cannot_be_are_refused(cells, message):
    publisher = cy.Publisher([clicks(1)], impressions=1000)
    log = pd.DataFrame({"section": ["a", "b"]} | ({"ctr": cells} if cells else {}))
    with pytest.raises(cy.InputError, match=message):
        cy.Model(publisher, cy.read_scenarios(log, publisher))


def test_a_long_log_gives_each_contract_its_own_amounts():
    publisher = cy.Publisher([clicks(1, name, targeting=None) for name in "ab"], impressions=100)
    rows = [(1, "a", 1.0, 0.1), (1, "b", 1.0, 0.5), (2, "a", 1.0, 0.2)]
    log = pd.DataFrame(rows, columns=["impression", "contract", "quality", "ctr"])
    plan = cy.Model(publisher, cy.read_scenarios(log, publisher)).solve()
    assert plan.totals.delivery * 100 == pytest.approx([10, 2], rel=1e-4)


def test_a_saved_model_and_plan_keep_their_goals(tmp_path):
    book = random_book(24)
    model = model_of(book)
    plan = model.solve()
    cy.save_model(book.publisher, tmp_path / "model.toml")
    again = cy.load(tmp_path / "model.toml")
    assert again.book.measures == book.publisher.book.measures
    assert cy.Model(again, cy.read_scenarios(book.log, again)).solve().value == pytest.approx(
        plan.value
    )
    plan.save(tmp_path / "plan.json")
    loaded = cy.load_plan(tmp_path / "plan.json")
    assert loaded.consumed == pytest.approx(plan.consumed)
    bids = np.random.default_rng(0).uniform(0, 8, len(book.log))
    first, second = (each.policy().run(model.scenarios, bids) for each in (plan, loaded))
    assert (first.contracts == second.contracts).all()


@pytest.mark.skipif(not ADWORDS.exists(), reason="the AdWords instance is absent")
@pytest.mark.parametrize(("policy", "least"), [("msvv", 17_671.3), ("mirror-descent", 17_700)])
def test_adwords(policy, least):
    model = adwords_model()
    plan, count = model.solve(), len(model.scenarios)
    assert plan.value * count == pytest.approx(17_843.8294, rel=1e-6)
    replayed = cy.replay(model, model.scenarios, None, plan, policy=policy)
    assert replayed.value.mean * count >= least
    assert policy != "msvv" or replayed.value.mean * count == pytest.approx(17_671.4)
    assert not replayed.over.any()


def test_a_contract_says_what_an_impression_adds():
    line = clicks(5)
    assert line.amount(2.0, {"ctr": 0.1}) == 0.1
    assert line.amount(2.0, {"ctr": 0.1, "ctr shoes": 0.3}) == 0.3
    assert replace(line, consumes="quality").amount(2.0) == 2.0
    assert replace(line, consumes=None).amount(2.0) == 1.0
