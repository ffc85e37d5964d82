"""Labels, copies, threads, every kind of cvxpy constraint, and limits on time."""

import copy
import os
import pickle
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import psutil
import pytest
import threadpoolctl
from reference import reference_optimum
from support import ROOT, small_model
from textbook import Textbook

import cvxyield as cy
from cvxyield.solve import deadline
from cvxyield.solve.backends import Settings

PUBLISHER = cy.Publisher([cy.Contract("cars", 0.1), cy.Contract("travel", 0.5)])
LOG = pd.DataFrame({"travel": [1.0] * 10, "cars": [10.0] * 10})


def test_frames_and_series_are_aligned_by_contract():
    model = cy.Model(PUBLISHER, cy.Scenarios.from_array(PUBLISHER.names, LOG))
    seen = model.expect(pd.DataFrame({"travel": [0.9] * 10, "cars": [0.2] * 10}), name="viewable")
    assert model.solve().value == pytest.approx(0.1 * 10 + 0.5 * 1)
    np.testing.assert_allclose(seen.value / PUBLISHER.shares, [0.2, 0.9])
    for shares in (
        pd.Series({"travel": 0.4, "cars": 0.2}),
        {"travel": 0.4, "cars": 0.2},
        pd.Series([0.2, 0.4]),
    ):
        assert model.with_scenarios(model.scenarios, shares).publisher.shares.tolist() == [0.2, 0.4]
    moments = (
        pd.Series({"b": 2.0, "a": 1.0}),
        pd.DataFrame([[4, 1], [1, 3]], index=list("ba"), columns=list("ba")),
    )
    kind = cy.UserType("T", 1, ("a", "b"), *moments)
    assert (kind.mean.tolist(), kind.covariance.tolist()) == ([1, 2], [[3, 1], [1, 4]])


def test_bid_prices_are_aligned_by_contract():
    model = small_model()
    prices = model.solve().to_frame()["bid_price"]
    assert (
        cy.fluid_limit(model, prices[::-1]).value == cy.fluid_limit(model, prices.to_numpy()).value
    )


@pytest.mark.parametrize(
    "state",
    [
        lambda model, caps: model.quality <= caps,
        lambda model, caps: caps >= model.quality,
        lambda model, caps: model.quality / caps <= 1,
        lambda model, caps: 2 * model.quality - caps <= caps,
        lambda model, caps: -caps + model.quality <= 0,
    ],
)
def test_a_series_in_a_constraint_is_aligned_with_the_total(state):
    model = small_model()
    model.add(state(model, pd.Series({"c": 0.9, "a": 0.7, "b": 0.5})))
    np.testing.assert_allclose(model.solve().totals.quality, [0.7, 0.5, 0.9], rtol=1e-5)


def test_a_frame_is_aligned_with_groups_and_contracts():
    model = small_model()
    floors = pd.DataFrame({"c": [0, 0.2], "b": [0.14, 0], "a": [0, 0]}, index=["mobile", "desktop"])
    model.add(model.by("device").delivery >= floors)
    model.add(model.quality @ pd.Series({"b": 1, "c": 0, "a": 0}) <= 0.4)
    totals = model.solve().totals
    assert totals.by("device").delivery[[0, 1], [2, 1]] == pytest.approx([0.2, 0.14], abs=0.011)
    assert totals.quality[1] == pytest.approx(0.4)


def test_rows_are_aligned_by_index():
    frame = pd.DataFrame(
        {"cars": [1.0, 2, 3], "travel": 1.0, "w": [1.0, 2, 5], "x": [10, 20, 30]}, index=list("pqr")
    )
    other = frame[::-1]
    log = cy.Scenarios.from_array(
        PUBLISHER.names, frame[["cars", "travel"]], weights=other["w"], columns=other[["x"]]
    )
    assert (log.weights.tolist(), log.numbers("x").tolist()) == ([0.125, 0.25, 0.625], [10, 20, 30])
    model = cy.Model(PUBLISHER, cy.read_scenarios(frame, PUBLISHER))
    model.expect(other["x"], name="y")
    assert model.scenarios.numbers("y").tolist() == [10, 20, 30]
    assert cy.BidLog(frame["x"], other["w"]).second.tolist() == [1, 2, 5]
    with pytest.raises(cy.InputError, match="not that of the impressions"):
        model.expect(pd.Series([1, 2, 3], index=list("pqz")))


def test_labels_that_do_not_fit_are_never_read_silently():
    with pytest.raises(cy.InputError, match="did you mean 'travel'"):
        cy.Scenarios.from_array(PUBLISHER.names, LOG.rename(columns={"travel": "travl"}))
    with pytest.warns(UserWarning, match="read in order, with 'x' for 'cars'"):
        assert (
            cy.Scenarios.from_array(PUBLISHER.names, LOG.set_axis(["x", "y"], axis=1)).qualities[0]
            == 1
        )


COPIES = {
    "shallow": copy.copy,
    "deep": copy.deepcopy,
    "pickle": lambda item: pickle.loads(pickle.dumps(item)),
}


@pytest.mark.parametrize("way", COPIES)
def test_a_model_is_copied_before_and_after_a_solve(way):
    model, slack = small_model(), cp.Variable(nonneg=True)
    model.add(model.by("device").revenue + slack >= 0.6)
    model.add_to_objective(-slack)
    before, value = COPIES[way](model), model.solve().value
    reference_optimum(model.problem())
    after = COPIES[way](COPIES[way](model))
    assert [
        before.solve().value,
        after.solve().value,
        reference_optimum(after.problem()),
    ] == pytest.approx([value] * 3, 3e-6)
    after.add(after.sold <= 0.1)
    assert after.solve().value < 0.99 * value < model.solve().value


@pytest.mark.parametrize("way", ["deep", "pickle"])
@pytest.mark.parametrize("name", ["static", "resolve", "mirror-descent"])
@pytest.mark.usefixtures("short_timetable")
def test_a_copied_policy_goes_on_alike(way, name):
    model = small_model()
    policy, log, bids = (
        cy.make_policy(name, model, 2001),
        model.scenarios.draw(1000),
        np.full(1000, 4.0),
    )
    policy.run(log, bids)
    twin = COPIES[way](policy)
    assert twin.decide({"a": 3.0}) == policy.decide({"a": 3.0})
    np.testing.assert_array_equal(
        twin.run(COPIES[way](log), bids).contracts, policy.run(log, bids).contracts
    )


def test_a_variable_with_the_number_of_a_pickled_total_stays_apart():
    model = small_model()
    packed, slack = pickle.dumps(model), cp.Variable(nonneg=True)
    # As in a new process, where cvxpy counts from 1 again.
    slack.id = model.revenue.variables()[0].id
    loaded, truth = pickle.loads(packed), Textbook(model.publisher, model.scenarios, 1.0, {})
    for each in loaded, truth:
        each.add(each.revenue + slack >= 1.3)
        each.add_to_objective(-2 * slack)
    assert [loaded.solve().value, reference_optimum(loaded.problem())] == pytest.approx(
        [truth.optimum()] * 2, 2e-6
    )


def test_threads_share_a_model_and_leave_the_process_as_it_was():
    model = small_model(rows=3000)
    model.add(model.revenue >= 1.1)
    models = [
        model,
        model,
        *(model.with_scenarios(model.scenarios.draw(2000, seed)) for seed in range(6)),
    ]
    alone = [each.solve().value for each in models]

    def process():
        return list(warnings.filters), [
            library["num_threads"] for library in threadpoolctl.threadpool_info()
        ]

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = process()
        with ThreadPoolExecutor(4) as executor:
            assert [plan.value for plan in executor.map(cy.Model.solve, models)] == pytest.approx(
                alone, 2e-6
            )
        assert process() == before


def own_matrix(model):
    matrix = cp.Variable((2, 2), PSD=True)
    return [matrix[0, 0] == model.revenue, matrix[1, 1] == model.quality[1], matrix[0, 1] == 0.9]


def own_bounds(model):
    return model.revenue == cp.Variable(bounds=[1.1, 2])


KINDS = {
    "NonNeg": lambda model: cp.NonNeg(model.revenue - 1.1),
    "NonPos": lambda model: cp.constraints.NonPos(model.quality - 0.9),
    "Zero": lambda model: cp.Zero(model.sold - 0.2),
    "SOC": lambda model: cp.SOC(cp.Constant(1.5), model.quality),
    "SOC by column": lambda model: cp.SOC(
        np.array([1.0, 1.1]), cp.vstack([model.quality[:2], model.quality[1:]])
    ),
    "ExpCone": lambda model: cp.ExpCone(cp.Constant(0.1), cp.Constant(1), model.revenue),
    "PowCone3D": lambda model: cp.PowCone3D(model.revenue, model.quality[1], cp.Constant(0.9), 0.5),
    "PowConeND": lambda model: cp.PowConeND(
        model.quality, cp.Constant(1.05), np.array([0.3, 0.4, 0.3])
    ),
    "PSD": lambda model: cp.bmat([[model.revenue, 0.9], [0.9, model.quality[1]]]) >> 0,
    "PSD variable": own_matrix,
    "bounded variable": own_bounds,
    "entropy": lambda model: cp.sum(cp.entr(model.quality)) >= 0.4,
    "huber": lambda model: cp.sum(cp.huber(model.quality - 0.7, 0.1)) <= 0.05,
    "inverse": lambda model: cp.inv_pos(model.revenue) <= 0.9,
    "geometric mean": lambda model: cp.geo_mean(model.quality) >= 1.05,
    "indicator": lambda model: cp.transforms.indicator([model.revenue >= 1.1]) <= 1,
}


@pytest.mark.filterwarnings("ignore:(?s).*NonPos")
@pytest.mark.parametrize("method", ["fast", "primal"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_constraint_gives_the_textbook_optimum(kind, method):
    model = small_model(rows=120)
    truth = Textbook(model.publisher, model.scenarios, 1.0, {})
    free, stated = truth.optimum(), KINDS[kind](truth)
    truth.constraints += stated if isinstance(stated, list) else [stated]
    model.add(KINDS[kind](model))
    plan = model.solve(method=method)
    assert (
        plan.status == "optimal"
        and plan.value == pytest.approx(truth.optimum(), rel=3e-6)
        and plan.value < free
    )


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda model: cp.FiniteSet(model.sold, [0.05, 0.19]), "not convex: FiniteSet"),
        (
            lambda model: cp.RelEntrConeQuad(model.sold, model.sold, model.revenue, 2, 2),
            "is a RelEntrConeQuad",
        ),
        (lambda model: cp.abs(model.sold + 1j) <= 2, "complex numbers"),
        (lambda model: model.revenue <= np.nan, "NaN"),
    ],
)
def test_any_other_constraint_is_refused_by_name(state, message):
    model = small_model()
    with pytest.raises((cy.InputError, ValueError), match=message):
        model.add(state(model))
        model.solve()


@pytest.mark.skipif(not deadline.CAN_STOP, reason="only a fork can be stopped")
def test_work_that_never_ends_is_stopped_with_its_process():
    children = psutil.Process().children()
    with pytest.raises(cy.SolverError, match="time limit"):
        deadline.stoppable(lambda: time.sleep(1e6), Settings(time_limit=0.2))
    assert psutil.Process().children() == children
    assert deadline.stoppable(os.getpid, Settings(time_limit=600)) != os.getpid()


@pytest.mark.parametrize("solver", ["CLARABEL", "ECOS", "HIGHS", "SCS", "SCIPY"])
def test_a_generous_time_limit_changes_no_direct_answer(solver):
    model = small_model(rows=500)
    assert model.solve(solver, "primal").value == pytest.approx(
        model.solve(solver, "primal", time_limit=600).value, 2e-6
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (
            lambda model: model.add(model.revenue <= 1.1),
            lambda model: model.add(model.revenue == 1.1),
        ),
        (
            lambda model: model.add(model.quality[0] <= 0.9),
            lambda model: model.add(model.quality[2] <= 0.9),
        ),
        (
            lambda model: model.add(cp.norm(model.quality, 3) <= 1),
            lambda model: model.add(cp.norm(model.quality, 4) <= 1),
        ),
        (
            lambda model: model.add_to_objective(model.sold),
            lambda model: model.add_to_objective(-model.sold),
        ),
    ],
)
def test_a_checkpoint_belongs_to_one_model(first, second, tmp_path):
    def traced(state):
        state(model := small_model(gamma=np.inf))
        return cy.frontier(model, [1.0], checkpoint=tmp_path / "kept.json")

    assert traced(first) == traced(first)
    with pytest.raises(cy.InputError, match="another model"):
        traced(second)


def test_the_package_alone_serves_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(
        ROOT / "cvxyield", tmp_path / "cvxyield", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in (
        *(package.parent / "__pycache__" for package in tmp_path.rglob("__init__.py")),
        tmp_path / "home",
    ):
        blocked.touch()
    code = "import cvxyield as cy; print(cy.__file__, len(cy.load('example').draw(5)))"
    environment = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout.split(), done.stderr) == (
        [str(tmp_path / "cvxyield" / "__init__.py"), "5"],
        "",
    )
