import json
import logging
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from clusters import local_cluster, on_cluster
from scipy import optimize, stats
from support import FIXTURES, publisher_of, small_model, textbook_optimum

import cvxyield as cy
from cvxyield.evaluate.tasks import Runner, open_executor
from cvxyield.solve import backends
from cvxyield.studies.isolation import run_isolated

SMALL_STUDY = {"sizes": [60, 400], "replications": 4, "samples": 4000}


def test_fitting_is_maximum_likelihood_even_for_one_or_two_rows():
    generator = np.random.default_rng(0)
    common = generator.lognormal([1, 2], [0.3, 0.6], (500, 2))
    rare = [[2.0, np.nan, np.nan], [np.nan, 3.0, 4.0], [np.nan, 5.0, 9.0], [np.nan] * 3]
    log = cy.Scenarios.from_array("abc", np.r_[np.c_[common, np.full(500, np.nan)], rare])
    fits = {fit.type.contracts: fit for fit in cy.fit_types(log)}
    mean, covariance = stats.multivariate_normal.fit(np.log(common))
    np.testing.assert_allclose(fits["a", "b"].type.mean, mean)
    np.testing.assert_allclose(fits["a", "b"].type.covariance, covariance)
    distances = [
        stats.kstest(stats.zscore(column), "norm").statistic for column in np.log(common).T
    ]
    assert fits["a", "b"].distance == pytest.approx(max(distances))
    assert {key: (fit.rows, fit.is_singular) for key, fit in fits.items()} == {
        ("a", "b"): (500, False), ("b", "c"): (2, True), ("a",): (1, True), (): (1, False)
    }  # fmt: skip
    publisher = publisher_of([0.2, 0.2, 0.001], types=[fit.type for fit in fits.values()])
    assert cy.Model(publisher, publisher.sample(2000)).solve().status == "optimal"
    with pytest.raises(cy.InputError, match="impression 2 has the quality 0 for contract 'a'"):
        cy.fit_types(cy.Scenarios.from_array("a", [[1.0], [0.0]]))


@pytest.mark.parametrize("split", [{"by": "type"}, {"bands": [1500.0, 3000.0]}])
def test_curves_fitted_to_user_information_earn_more_against_real_bids(example, split):
    log = example.draw(60_000)
    group = (
        log.labels("type").codes
        if "by" in split
        else np.digitize(log.best_quality(), split["bands"])
    )
    highest = 200 * 2.0**group * np.random.default_rng(0).lognormal(0, 0.2, 60_000)
    bids, yields = cy.BidLog(highest, np.zeros(60_000)), []
    for options in {}, split:
        model = cy.Model(
            replace(example, exchange=cy.fit_exchange(bids, log=log, **options)), log, 0.1
        )
        yields.append(cy.replay(model, log, bids).value.mean)
    assert yields[1] > 1.01 * yields[0]
    assert yields[1] == pytest.approx(cy.simulate(model).value.mean, rel=0.01)


def test_the_frontier_is_optimal_at_each_gamma_and_monotone():
    model, gammas = small_model(), [1.0, 0.0, np.inf, 0.03, 0.3, 3.0, 10.0]
    points = cy.frontier(model, gammas)
    assert [point.gamma for point in points] == gammas and model.gamma == 1.0
    for point in points[:2] + points[3:]:
        truth = textbook_optimum(model.publisher, model.scenarios, point.gamma)
        assert point.revenue + point.gamma * point.quality == pytest.approx(truth, rel=2e-6)
    points.sort(key=lambda point: point.gamma)
    assert (np.diff([p.quality for p in points]) > -1e-3).all() and (
        np.diff([p.revenue for p in points]) < 1e-3
    ).all()


@pytest.mark.parametrize(
    ("family", "share", "least"), [("exponential", 0.2032, 1.544), ("normal", 0.5, np.pi / 2)]
)
def test_relative_efficiency(family, share, least):
    best = optimize.minimize_scalar(
        cy.efficiency.relative_efficiency, bounds=(0.01, 0.99), args=(family,)
    )
    assert (best.x, best.fun) == pytest.approx((share, least), abs=2e-4)
    for rho in share, 0.8:
        assert cy.efficiency.simulated_efficiency(rho, family) == pytest.approx(
            cy.efficiency.relative_efficiency(rho, family), rel=0.08
        )


def test_the_sampling_interval_covers_the_true_optimum(example):
    error = cy.sampling_error(cy.Model(example, example.sample(100)), size=500, replications=12)
    assert error.low < cy.descend(example).value < error.high
    assert error.out_of_sample.mean < error.in_sample.mean


def test_resolving_halves_the_static_loss_and_contracts_first_loses_most(example):
    found = cy.compare_policies(
        cy.Model(example, example.sample(6000), 0.25), impressions=2000, runs=10
    )
    losses = {name: loss.mean for name, loss in found.losses.items()}
    assert all(run.is_exact for run in found.simulations.values())
    assert losses["resolve"] < 0.6 * losses["static"] and losses["contracts-first"] == max(
        losses.values()
    )


def test_results_do_not_depend_on_the_executor(example):
    model = small_model()
    model.add(model.expect("age") >= 45 * model.delivery)
    plan, results = model.solve(), []
    with ThreadPoolExecutor(2) as threads, open_executor(workers=2) as processes:
        for executor in None, threads, processes:
            runs = cy.simulate(
                model, plan, policy="resolve", impressions=500, runs=2, executor=executor
            ).values
            study = cy.estimation_study(example, [50], 2, samples=2000, executor=executor)
            results.append(
                (
                    cy.frontier(model, [0, 0.1, 0.3, 1, 3, 10], executor=executor),
                    study,
                    runs.tolist(),
                )
            )
    assert results[0] == results[1] == results[2]


def test_an_interrupted_study_resumes(example, tmp_path):
    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    path, seen = tmp_path / "study.json", []
    with pytest.raises(KeyboardInterrupt):
        cy.estimation_study(example, **SMALL_STUDY, checkpoint=path, progress=interrupt)
    resumed = cy.estimation_study(
        example, **SMALL_STUDY, checkpoint=path, progress=lambda done, _: seen.append(done)
    )
    assert seen == [3, 4, 5, 6, 7, 8]
    assert resumed == cy.estimation_study(example, **SMALL_STUDY)
    assert resumed.rows[0].est.mean < resumed.rows[1].est.mean < resumed.optimum
    with pytest.raises(cy.InputError, match="another model or other settings"):
        cy.estimation_study(example, **SMALL_STUDY, seed=1, checkpoint=path)


def test_a_version_1_checkpoint_opens(tmp_path):
    path = tmp_path / "checkpoint.json"
    path.write_bytes((FIXTURES / "checkpoint-v1.json").read_bytes())
    with pytest.warns(UserWarning, match="version 1 checkpoint"):
        results = Runner(checkpoint=path).map(
            abs, {"kept": (0,), "new": (-2,)}, lambda _: ["fixture"]
        )
    assert results == {"kept": 1.5, "new": 2} and json.loads(path.read_text())["version"] == 2


@on_cluster
def test_a_dask_cluster_gives_the_same_study_with_a_worker_killed_midway(example, workers):
    victim, killed = next(iter(workers.workers.values())).pid, []

    def kill_one(done, total):
        if done == 2:
            os.kill(victim, signal.SIGKILL)
            killed.append(total - done)

    with open_executor(scheduler=workers.scheduler_address) as executor:
        remote = cy.estimation_study(example, **SMALL_STUDY, executor=executor, progress=kill_one)
    assert killed == [6]
    assert remote == cy.estimation_study(example, **SMALL_STUDY)


def test_solver_rows_are_recomputed_and_failures_stay_rows(example):
    model = cy.Model(example, example.sample(150))
    cy.constraints.revenue_floor(model, 140)
    options = {"scs": {"max_iters": 40}}
    comparison = cy.compare_solvers(model, ["ecos", "SCS"], ["dual"], options=options)
    good, stopped = comparison.rows
    (fast,) = cy.compare_solvers(model, ["ecos"], ["fast"]).rows
    assert (good.status, stopped.status, fast.status) == ("optimal", "inaccurate", "optimal")
    assert good.value == pytest.approx(model.solve().value, rel=2e-6) == fast.value
    assert "gap" in stopped.reason and stopped.price_distance > fast.price_distance
    assert 0.9 * good.value < good.out_of_sample < 1.1 * good.value
    assert (
        min(good.build_seconds, good.compile_seconds, good.solve_seconds, good.peak_megabytes) > 0
    )
    assert {"cpu", "cvxpy", "ecos"} <= set(comparison.environment)


def test_ecos_is_stopped_at_the_time_limit(example):
    (row,) = cy.compare_solvers(
        cy.Model(example, example.sample(20_000)), ["ECOS"], ["primal"], time_limit=1
    ).rows
    assert (row.status, row.value) == ("timeout", None) and "1 s" in row.reason


def test_a_crash_is_an_outcome():
    from functools import partial

    outcome = run_isolated(partial, (os._exit, 9), 30)
    assert (outcome.status, outcome.reason) == ("crashed", "the process ended with code 9")


def test_a_version_2_checkpoint_opens(tmp_path):
    path = tmp_path / "checkpoint.json"
    path.write_bytes((FIXTURES / "checkpoint-v2.json").read_bytes())
    publisher = publisher_of([0.5])
    model = cy.Model(publisher, cy.Scenarios.from_array(["a"], [[1.0], [2.0]]))
    model.add(model.revenue <= 0.5)
    told = []
    (point,) = cy.frontier(model, [1.0], checkpoint=path, progress=lambda *done: told.append(done))
    assert told == [(1, 1)] and (point.revenue, point.quality) == pytest.approx((0.5, 1), rel=1e-5)


def test_a_default_solver_that_is_missing_is_a_row(monkeypatch):
    monkeypatch.setattr(backends, "installed_solvers", lambda: ("CLARABEL",))
    rows = cy.compare_solvers(small_model(rows=20), methods=["primal"]).rows
    assert [(row.solver, row.status) for row in rows if row.status != "unsupported"] == [
        ("CLARABEL", "optimal")
    ]
    assert rows[0].reason == "ECOS is not installed"


@pytest.mark.parametrize("lost", ["workers", "scheduler"])
def test_a_lost_cluster_is_an_error_and_finished_work_is_kept(lost, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    logged = []
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handle", logged.append)
    monkeypatch.setattr("cvxyield.cluster.PATIENCE", 0.3)
    monkeypatch.setattr("cvxyield.cluster.WATCH", 0.2)
    with (
        local_cluster(n_workers=1, processes=False, protocol="tcp") as cluster,
        open_executor(scheduler=cluster.scheduler_address) as executor,
    ):

        def lose(done, total):
            if done == 1:
                cluster.scale(0) if lost == "workers" else cluster.close()

        runner = Runner(executor, tmp_path / "kept.json", lose)
        with pytest.raises(cy.SolverError, match=r"was lost .*kept\.json has the finished work"):
            runner.map(time.sleep, {str(at): (0.2,) for at in range(1000)})
    assert json.loads((tmp_path / "kept.json").read_text())["results"] and not logged
