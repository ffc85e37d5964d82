"""Baselines hold a model's constraints, and a study says what it could not do."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from support import impression

import cvxyield as cy
from cvxyield.identity import fingerprint
from cvxyield.model.constraints import mixes
from cvxyield.solve import pipeline
from cvxyield.solve.backends import TimeLimitError

BUDGETS = np.array([0.1, 0.2, 0.3])
ADAPTIVE = ["resolve", "mirror-descent"]


def budgeted():
    random = np.random.default_rng(0)
    bids = np.where(random.random((1500, 3)) < 0.5, random.lognormal(0, 0.6, (1500, 3)), np.nan)
    publisher = cy.Publisher([cy.Contract(name, 0.3, shortfall=0) for name in "abc"])
    model = cy.Model(publisher, cy.Scenarios.from_array("abc", bids))
    model.add(model.quality <= BUDGETS, "budget")
    return model


@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_baseline_spends_its_budgets(name, short_timetable):
    run = cy.simulate(budgeted(), policy=name, impressions=20_000, runs=2)
    assert run.totals.quality == pytest.approx(BUDGETS, rel=0.02)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_baseline_holds_floors_where_quality_has_no_weight(name, example, short_timetable):
    model = cy.Model(example, example.sample(5000), gamma=0)
    cy.constraints.quality_floor(model, 2000)
    run = cy.simulate(model, policy=name, impressions=30_000, runs=2)
    assert run.totals.average_quality.min() > 0.985 * 2000


@pytest.mark.parametrize("name", ADAPTIVE)
def test_a_baseline_goes_on_from_its_state_with_its_totals(name, short_timetable, tmp_path):
    model = budgeted()
    plan, rows = model.solve(), model.scenarios.draw(600, 1)

    def serve(policy, numbers):
        receivers = []
        for row in numbers:
            decision = policy.decide(*impression(rows, row))
            policy.record(decision, sold=False)
            receivers.append(decision.contract)
        return receivers

    first, resumed, streaming = (cy.make_policy(name, model, 600, plan=plan) for _ in range(3))
    early = serve(first, range(290))
    first.save(tmp_path / "state.json")
    resumed.restore(tmp_path / "state.json")
    late = serve(first, range(290, 600))
    assert serve(resumed, range(290, 600)) == late
    streamed = streaming.run(rows, np.zeros(600)).contracts
    assert [[*"abc", None][at] for at in streamed] == early + late


def test_resolve_serves_a_range_whose_shortfall_is_free(short_timetable):
    qualities = np.random.default_rng(0).lognormal(0, 0.5, (1000, 2))
    publisher = cy.Publisher([cy.Contract("a", 0.1, shortfall=0), cy.Contract("b", 0.2)])
    model = cy.Model(publisher, cy.Scenarios.from_array("ab", qualities))
    model.allow_delivery("a", 0, 0.5)
    run = cy.simulate(model, policy="resolve", impressions=5000)
    assert run.totals.delivery == pytest.approx([0.5, 0.2], rel=0.02)


def test_the_former_suite_keeps_its_baselines():
    former, current = (
        cy.run_suite(
            ["mirror-descent"], ["instance-1", "floors"], runs=1, suite=f"cvxyield-suite-{at}"
        )
        for at in (2, 3)
    )
    assert (former.suite, current.suite) == ("cvxyield-suite-2", "cvxyield-suite-3")
    are_alike = [
        old["yield"] == new["yield"] for old, new in zip(former.rows, current.rows, strict=True)
    ]
    assert are_alike == [True, False]
    with pytest.raises(cy.InputError, match="unknown suite"):
        cy.run_suite(suite="mine")


def test_a_finished_direct_solve_outlives_the_time_limit(monkeypatch):
    model = budgeted()

    def too_late(*_):
        raise TimeLimitError

    monkeypatch.setattr(pipeline, "polish", too_late)
    with pytest.warns(UserWarning, match="CLARABEL's own answer"):
        plan = model.solve(method="primal", tolerance=1e-5)
    assert (plan.status, plan.value) == ("optimal", pytest.approx(BUDGETS.sum(), rel=1e-5))


def on_the_edge():
    """A sample of 20 has under 8 impressions on target with the chance 0.13."""
    publisher = cy.Publisher([cy.Contract("a", 0.4)])
    model = cy.Model(publisher, cy.Scenarios.from_array("a", [[1.0], [np.nan]]))
    model.add(model.quality >= 0.399, "floor")
    return model


def test_runs_without_hindsight_are_counted_and_left_out():
    with pytest.warns(UserWarning, match="hindsight found no plan .* of 30 runs") as caught:
        found = cy.compare_policies(on_the_edge(), policies=["static"], impressions=20, runs=30)
    assert f"in {found.runs_without_hindsight} of 30" in str(caught[0].message)
    assert 0 < found.runs_without_hindsight < 15 and found.hindsight.mean == pytest.approx(0.4)


def test_replications_without_a_plan_are_counted_and_left_out():
    with pytest.warns(UserWarning, match="of 16 replications have no plan"):
        found = cy.sampling_error(on_the_edge(), size=10, replications=16)
    assert 0 < found.unsolved < 10 and found.in_sample.mean == pytest.approx(0.4)


def test_arguments_of_python_work_or_say_what_to_pass():
    model = budgeted()
    with pytest.raises(cy.InputError, match="gamma must be a number"):
        model.gamma = cp.Parameter(nonneg=True, value=1.0)
    costs = model.expect(sp.csr_matrix(model.scenarios.to_sparse()), name="cost")
    plan = model.solve()
    assert costs.value == pytest.approx(plan.totals.quality)
    assert cy.replay(model, model.scenarios[:200], None, plan).impressions == 200


def test_an_undated_replay_says_that_it_scales_the_goals():
    publisher = cy.Publisher([cy.Contract("a", count=80, shortfall=3)], impressions=200)
    model = cy.Model(publisher, cy.Scenarios.from_array("a", np.ones((200, 1))))
    with pytest.warns(UserWarning, match="each goal was scaled to 50.0%"):
        assert cy.replay(model, model.scenarios[:100], None).booked.tolist() == [40]


def test_a_large_representativeness_has_the_digest_that_version_1_gave_it(example, monkeypatch):
    digests = []
    for most in 0, 1000:
        monkeypatch.setattr(mixes, "_FEW_SEGMENTS", most)
        model = cy.Model(example, example.sample(500))
        cy.constraints.representativeness(model, "type", 0.1)
        assert bool(model.layout.groupings) == (not most)
        digests.append(fingerprint(model.identity(1), version=1))
    assert digests[0] == digests[1]
