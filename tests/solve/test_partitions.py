"""A real Dask cluster on loopback gives the one-machine optimum."""

import json
import os
import signal
import sys
import time
from dataclasses import replace

import cvxpy as cp
import measured
import numpy as np
import pandas as pd
import pytest
from clusters import local_cluster, on_cluster
from dated import model_of, optimum, random_book
from support import assert_policy_matches, expecting, publisher_of, random_scenarios

import cvxyield as cy
from cvxyield import cluster
from cvxyield.io import partitions
from cvxyield.pricing.passes import partitioned
from cvxyield.solve.backends import Settings

distributed = pytest.importorskip("distributed")
pytestmark = [on_cluster, expecting("unclosed <socket")]
PUBLISHER = publisher_of([0.2, 0.15, 0.25], 1.0)


@pytest.fixture(scope="module")
def client(workers):
    with distributed.Client(workers, set_as_default=False) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(partitions, "_SHARD_ROWS", 10_000)
    monkeypatch.setattr(partitioned, "_MOST_ROWS", 10_000)


def log_of(rows, **options):
    """Sorted, so that no part is like the whole."""
    drawn = random_scenarios(PUBLISHER, rows, **options)
    log = pd.DataFrame(drawn.to_array(), columns=list("abc")).assign(
        age=drawn.numbers("age"), weight=1 + np.arange(rows) % 3
    )
    return log.assign(region=(log.age // 15).astype(int)).sort_values(["region", "a"])


def in_parts(log, folder, cuts=(0, 0, 0.001, 0.45, 0.5, 0.5, 0.8, 1)):
    """Uneven, and two of them empty."""
    bounds = (np.array(cuts) * len(log)).astype(int)
    for at in range(len(cuts) - 1):
        log[bounds[at] : bounds[at + 1]].to_parquet(folder / f"part-{at}.parquet", index=False)
    return folder


def by_region(model):
    region = model.by("region")
    model.add(
        region.delivery >= 0.95 * region.supply / region.supply.sum(axis=0) * PUBLISHER.shares[None]
    )


STATEMENTS = {
    "nothing": lambda model: None,
    "groups": by_region,
    "feature and cone": lambda model: model.add(
        [model.expect("age") <= 40 * model.delivery, cp.norm(model.quality) <= 1.5]
    ),
    "ban and mix": lambda model: (
        cy.constraints.off_target_cap(model),
        cy.constraints.representativeness(model, "region", 0.001),
    ),
}


@pytest.mark.parametrize(
    ("name", "rows", "discrete"),
    [
        ("nothing", 35_000, False),
        ("nothing", 3000, True),
        *((name, 3000, False) for name in list(STATEMENTS)[1:]),
    ],
)
def test_the_optimum_is_that_of_one_machine(client, tmp_path, name, rows, discrete):
    log = log_of(rows, discrete=discrete)
    here, there = (
        cy.Model(PUBLISHER, each)
        for each in (
            cy.read_scenarios(log, PUBLISHER),
            cy.read_partitions(in_parts(log, tmp_path), PUBLISHER, client),
        )
    )
    for model in here, there:
        STATEMENTS[name](model)
    plan = there.solve()
    assert (plan.status, plan.scenarios) == ("optimal", rows) and plan.value == pytest.approx(
        here.solve().value, rel=2e-6
    )
    assert_policy_matches(here, plan)


def test_wide_rows_get_short_lists_on_the_workers(client, tmp_path):
    publisher = publisher_of([0.05] * 12)
    log = pd.DataFrame(
        random_scenarios(publisher, 3000, on_target=0.9).to_array(), columns=publisher.names
    )
    plan = cy.Model(
        publisher, cy.read_partitions(in_parts(log, tmp_path), publisher, client)
    ).solve()
    assert plan.value == pytest.approx(
        cy.Model(publisher, cy.read_scenarios(log, publisher)).solve().value, rel=2e-6
    )


@expecting("has nothing for 'c")
def test_a_dated_book_from_an_earlier_week(client, tmp_path):
    book = random_book(4, rows=1200, load=0.4)
    earlier = book.log.assign(time=book.log.time - pd.Timedelta(days=7))
    model = cy.Model(
        book.publisher, cy.read_partitions(in_parts(earlier, tmp_path), book.publisher, client)
    )
    plan = model.solve()
    assert plan.value == pytest.approx(optimum(book), rel=2e-6)
    np.testing.assert_allclose(plan.outlook.eligible, model_of(book).solve().outlook.eligible)
    assert cy.simulate(model, plan, impressions=2000).value.mean == pytest.approx(
        plan.value, rel=0.1
    )
    crowded = replace(
        book.publisher,
        contracts=[replace(c, share=5 * c.share, shortfall=None) for c in book.publisher.contracts],
    )
    with pytest.raises(cy.InfeasibleError, match="fit on 2026-03"):
        cy.Model(crowded, model.scenarios).solve()


def test_the_command_line_and_what_it_refuses(client, tmp_path, cli):
    (folder := tmp_path / "log").mkdir()
    cy.save_model(PUBLISHER, tmp_path / "model.toml")
    arguments = (
        "solve",
        tmp_path / "model.toml",
        "--scenarios",
        in_parts(log_of(500), folder),
        "--json",
    )
    remote = *arguments, "--scheduler", client.scheduler.address
    assert json.loads(cli(*remote)[1])["yield"] == pytest.approx(
        json.loads(cli(*arguments)[1])["yield"], rel=2e-6
    )
    assert "needs every row in this process" in cli(*remote, "--method", "primal")[2]
    log_of(300).assign(b="high").to_parquet(folder / "part-9.parquet")
    code, _, errors = cli(*remote)
    assert code == 2 and "parquet" in errors and "'high'" in errors and "Traceback" not in errors


def test_a_killed_workers_parts_are_read_again(client, tmp_path, monkeypatch):
    log, each, rounds = log_of(3000), cluster.Shards.each, []
    model = cy.Model(PUBLISHER, cy.read_partitions(in_parts(log, tmp_path), PUBLISHER, client))
    holder = next(address for address, keys in client.has_what().items() if keys)

    def killing(self, function, *arguments):
        rounds.append(function)
        if len(rounds) == 6:
            os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        return each(self, function, *arguments)

    monkeypatch.setattr(cluster.Shards, "each", killing)
    assert model.solve().value == pytest.approx(
        cy.Model(PUBLISHER, cy.read_scenarios(log, PUBLISHER)).solve().value, rel=2e-6
    )
    assert len(rounds) > 6 and holder not in client.nthreads()


@pytest.mark.parametrize("lost", ["workers", "scheduler"])
def test_a_lost_cluster_is_a_clear_error(tmp_path, monkeypatch, lost):
    monkeypatch.setattr(cluster, "PATIENCE", 0.3)
    monkeypatch.setattr(cluster, "WATCH", 0.2)
    with (
        local_cluster(n_workers=1, processes=False, protocol="tcp://") as workers,
        distributed.Client(workers, set_as_default=False, timeout=1) as client,
    ):
        model = cy.Model(
            PUBLISHER, cy.read_partitions(in_parts(log_of(300), tmp_path), PUBLISHER, client)
        )
        workers.scale(0) if lost == "workers" else workers.close()
        with pytest.raises(cy.SolverError, match="the Dask cluster was lost"):
            for _ in range(50):
                model.solve()


def test_a_lone_worker_that_restarts_reads_its_parts_again_unless_they_have_changed(
    example, tmp_path
):
    rows = pd.DataFrame(example.sample(500).to_array(), columns=example.names)
    rows.to_parquet(tmp_path / "0.parquet")
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(n_workers=1, **options) as own,
        distributed.Client(own, set_as_default=False) as dask,
    ):

        def restart():
            ((old, process),) = dask.run(os.getpid).items()
            os.kill(process, signal.SIGKILL)
            while not set(dask.nthreads()) - {old}:
                time.sleep(0.1)

        model = cy.Model(example, cy.read_partitions(tmp_path, example, dask))
        before = model.solve().value
        restart()
        assert model.solve(time_limit=100).value == pytest.approx(before, rel=2e-6)
        (rows * 0.9).to_parquet(tmp_path / "0.parquet")
        restart()
        with pytest.raises(cy.InputError, match=r"0\.parquet: has changed since the log was read"):
            model.solve(time_limit=100)

        dask.run(lambda: sys.modules.update(cvxyield=None))
        with pytest.raises(cy.InputError, match=r"the worker .* cannot import cvxyield"):
            cy.read_partitions(tmp_path, example, dask)


def test_a_wait_for_the_cluster_ends_at_the_time_limit(monkeypatch):
    monkeypatch.setattr(cluster, "WATCH", 0.05)
    options = {
        "n_workers": 1,
        "processes": False,
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(**options) as own,
        distributed.Client(own, set_as_default=False) as dask,
    ):
        watched = cluster.Cluster(dask)
        never = watched.submit(abs, 1, resources={"absent": 1})
        with (
            pytest.raises(cy.SolverError, match="time limit"),
            cluster.watching(Settings(time_limit=0.2).seconds_left),
        ):
            watched.results([never])


@expecting("end short", "ends short")
def test_goals_in_other_units_give_the_same_plan(client, tmp_path):
    book = measured.random_book(23, rows=3000)
    parts = cy.read_partitions(in_parts(book.log, tmp_path), book.publisher, client)
    whole = measured.model_of(book).solve().value
    assert cy.Model(book.publisher, parts).solve().value == pytest.approx(whole, rel=3e-6)
