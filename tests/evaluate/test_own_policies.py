"""Anyone's policy in the simulator, which counts for itself; and the two published baselines."""

import json
import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from dated import RANDOM_BOOK, model_of, random_book
from support import ROOT, expecting, publisher_of, small_model

import cvxyield as cy
from cvxyield.evaluate import traffic

pytestmark = expecting(*RANDOM_BOOK)


def always(reserve, contract):
    class Always:
        def __init__(self, model, impressions, seed):
            pass

        def decide(self, qualities, features, time=None):
            return cy.Decision(reserve, contract)

        def record(self, decision, sold):
            pass

    return Always


@pytest.mark.parametrize("is_dated", [False, True])
def test_an_own_policy_meets_the_same_impressions_and_bids(is_dated, monkeypatch):
    monkeypatch.setattr(traffic, "CHUNK", 700)
    model = model_of(random_book(2, load=1.2)) if is_dated else small_model()
    model.by("device")
    plan = model.solve()
    policies = ["static", ("own", lambda _, impressions, seed: plan.policy(impressions, seed))]
    ours, theirs = cy.compare_policies(
        model, plan, policies=policies, impressions=2000, runs=2
    ).simulations.values()
    np.testing.assert_allclose(theirs.values, ours.values, rtol=1e-12)
    np.testing.assert_array_equal(theirs.timeline, ours.timeline)


@pytest.mark.parametrize(
    ("reserve", "sold", "revenue"), [(5, 0.3, 1.5), (4, 0.45, 1.65), (9, 0, 0), (0.25, 0.9, 0.225)]
)
def test_any_reserve_sells_as_the_curve_says(reserve, sold, revenue):
    totals = cy.simulate(small_model(), policy=always(reserve, None), impressions=30_000).totals
    assert (totals.sold, totals.revenue) == pytest.approx((sold, revenue), rel=0.03)


def test_a_replay_pays_the_real_bids_at_any_reserve():
    model, bids = small_model(rows=4), cy.BidLog([1, 2.5, 4, math.nan], [0, 1, 3, 0])
    run = cy.replay(model, model.scenarios, bids, policy=always(2.5, None))
    assert (run.totals.sold, run.totals.revenue) == (0.5, (2.5 + 3) / 4)


def test_a_replay_hides_the_bids_that_its_log_holds():
    model, bids, seen = small_model(rows=4), cy.BidLog([1, 2.5, 4, math.nan], [0, 1, 3, 0]), set()

    class Spy(always(1.0, None)):
        def decide(self, qualities, features):
            seen.update(features)
            return super().decide(qualities, features)

    columns = {"won": [1000, 2500, 4000, 0], "next": bids.second, "slot": [1, 2, 4, 0]}
    cy.replay(model, model.scenarios.with_columns(columns), bids, policy=Spy)
    assert seen == {*model.scenarios.columns, "slot"}


def test_broken_contracts_are_counted_and_not_repaired_or_rewarded():
    book = random_book(2, load=0.5, soft=1)
    model, allowed = model_of(book, 0), book.allowed[:, 1].sum()
    log, bids = cy.read_scenarios(book.log, book.publisher), cy.BidLog(np.zeros(250), np.zeros(250))
    run = cy.replay(model, log, bids, policy=always(math.inf, "c1"))
    assert run.delivered.tolist() == [[0, 250, 0, 0, 0]] and not run.is_exact
    assert (run.over[0, 1], run.against_terms[0, 1]) == (250 - run.booked[1], 250 - allowed)
    short = np.r_[run.booked[0], max(run.booked[1] - allowed, 0), run.booked[2:]]
    assert run.short[0].tolist() == short.tolist()
    assert run.value.mean * 250 == pytest.approx(
        -short @ [contract.shortfall for contract in book.publisher.contracts]
    )


def test_misses_and_pacing_are_those_of_the_counts():
    model = small_model(rows=100, shares=(0.5, 0.15, 0.25), penalty=0)
    model.add(model.revenue >= 0.2, "floor")
    model.add(model.off_target <= [0.9, 0.01, np.inf], "cap")
    model.add(model.sold <= 0.5, "slack")
    run = cy.replay(
        model,
        model.scenarios,
        cy.BidLog(np.zeros(100), np.zeros(100)),
        policy=always(math.inf, "b"),
    )
    astray = np.isnan(model.scenarios.to_array()[:, 1]).mean()
    found = {
        name: (misses.frequency, misses.amounts[0], misses.parts[0])
        for name, misses in run.misses.items()
    }
    assert found == {
        "floor": pytest.approx((1, 0.2, 1)),
        "cap": pytest.approx((1, astray - 0.01, astray / 0.01 - 1)),
        "slack": (0, 0, 0),
    }
    assert run.pacing[0] == pytest.approx([1, 85 / 15, 1])


def test_a_dated_replay_judges_pacing_in_impressions_whatever_arrives():
    book = random_book(2, rows=3000, load=0.3, soft=0)
    cy.constraints.pacing(model := model_of(book), 0.1)
    log = cy.read_scenarios(book.log[::2], book.publisher)
    run = cy.replay(model, log, cy.BidLog(np.zeros(1500), np.zeros(1500)))
    flying = model.by("day").supply > 0
    assert run.misses["pacing floor"].parts[0] == pytest.approx(
        (1 - run.by_day[0] * flying.sum(axis=0) / (0.9 * run.booked))[flying].max()
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (always(-1, None), "at impression 1, policy 'Always' gave .* a reserve from 0"),
        (always(math.nan, None), "a reserve from 0"),
        (always(1, "A"), "did you mean 'a'"),
        (lambda *_: object(), "has no method decide"),
        ("replann", "did you mean 'replan'"),
        (3, "a policy is a name"),
    ],
)
def test_a_malformed_policy_is_an_error(policy, message):
    with pytest.raises(cy.InputError, match=message):
        cy.simulate(small_model(), policy=policy, impressions=10)


def test_a_policy_that_cannot_reach_another_process_is_refused():
    with ProcessPoolExecutor(1) as pool, pytest.raises(cy.InputError, match="top of a module"):
        cy.simulate(small_model(), policy=always(1, None), impressions=10, executor=pool)


def test_the_command_line_loads_module_and_name(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    source = (ROOT / "cvxyield/baselines/weighted_prices.py").read_text()
    (tmp_path / "my_copy.py").write_text(source + "\n\ndef broken(*_):\n    return 1 / 0\n")
    options = "example", "--samples", 2000, "--impressions", 2000, "--runs", 2
    out = cli(
        "study",
        *options,
        "--kind",
        "policies",
        "--policies",
        "weighted-prices,my_copy:WeightedPrices",
        "--json",
    )[1]
    first, second = json.loads(out)["rows"]
    assert first["yield"] == second["yield"] and second["policy"] == "my_copy:WeightedPrices"
    for name, message in (
        ("my_copy.py:broken", "my_copy.py, line"),
        ("my_copy:absent", "cannot load"),
    ):
        code, _, errors = cli("simulate", *options, "--policy", name)
        assert code == 2 and message in errors and "Traceback" not in errors


@pytest.mark.parametrize("has_types", [True, False])
def test_hindsight_covers_a_horizon_of_many_chunks(has_types, example, monkeypatch):
    monkeypatch.setattr(traffic, "CHUNK", 900)
    model = cy.Model(example, example.sample(1000)) if has_types else small_model()
    chunks = traffic.Traffic.of(model, 2500, 0).chunks(0, model.publisher.exchange)
    everything = cy.Scenarios.from_array(
        model.publisher.names, np.vstack([rows.to_array() for rows, _ in chunks])
    )
    found = cy.compare_policies(model, policies=["static"], impressions=2500, runs=1)
    assert found.hindsight.mean == pytest.approx(
        model.with_scenarios(everything).solve().value, rel=2e-6
    )


def test_the_high_water_marks_fractions_by_hand():
    publisher = publisher_of([0.3, 0.1, 0.2])
    rows = [[1, 1, np.nan], [1, np.nan, 1], [1, np.nan, 1], [1, np.nan, np.nan]]
    model = cy.Model(publisher, cy.Scenarios.from_array("abc", rows))
    policy = cy.baselines.HighWaterMark(model, 1000, 0)
    assert policy.decide({}, {}) == cy.Decision(3.0, None)
    assert policy.fractions == pytest.approx({"b": 0.1 / 0.25, "c": 0.2 / 0.5, "a": 0.3})
    run = cy.simulate(model, policy="high-water-mark", impressions=20_000)
    assert not run.over.any() and run.short.sum() < 30 and run.pacing.max() < 0.05


def test_the_weighted_prices_by_hand():
    policy = cy.baselines.WeightedPrices(
        cy.Model(publisher_of([0.3]), cy.Scenarios.from_array("a", [[1.0]])), 10, 0
    )
    for quality in 2.0, 5.0:
        policy.record(policy.decide({"a": quality}, {}), False)
    price = np.average([5, 2, 0], weights=[1, 4 / 3, 16 / 9])
    assert policy.prices["a"] == pytest.approx(price) and policy.decide(
        {"a": price - 0.01}, {}
    ) == cy.Decision(3.0, None)
    policy.record(policy.decide({"a": price + 0.01}, {}), False)
    policy.record(policy.decide({"a": 99.0}, {}), False)
    kept = [99, 5, max(2, price + 0.01)]
    assert policy.prices["a"] == pytest.approx(np.average(kept, weights=[1, 4 / 3, 16 / 9]))


@pytest.mark.parametrize("name", ["high-water-mark", "weighted-prices"])
def test_the_published_baselines_keep_to_a_books_terms(name):
    run = cy.simulate(
        model_of(random_book(4, rows=2000, load=0.3, soft=1)), policy=name, impressions=10_000
    )
    assert not run.against_terms.any() and run.short.sum() < 0.03 * run.booked.sum()
    assert run.over.any() == (name == "weighted-prices")
