"""Publisher 7 from a folder of Parquet parts on a Dask cluster, beside one process."""

from __future__ import annotations

import json
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import psutil

import cvxyield as cy
from benchmarks.publishers import publisher
from benchmarks.solving import MILLION, Rows
from cvxyield.cluster import Shards, open_client
from cvxyield.io.export import write_scenarios

_PART = 500_000


def _write(folder: Path, part: int) -> None:
    write_scenarios(publisher(7).draw(_PART, part), folder / f"part-{part}.parquet")


def partitioned() -> Rows:
    from distributed import Client, LocalCluster

    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": 0,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        written = 0
        for rows in 10 * MILLION, 100 * MILLION:
            parts, written = range(written, rows // _PART), rows // _PART
            client.gather([client.submit(_write, Path(folder), part) for part in parts])
            for address in [""] * (rows == 10 * MILLION) + [cluster.scheduler_address]:
                client.restart()
                workers = [psutil.Process(pid) for pid in client.run(_process).values()]
                child = subprocess.Popen(
                    [sys.executable, "-m", __name__, folder, address], stdout=subprocess.PIPE
                )
                peaks = _peaks(child, workers)
                found = json.loads(child.communicate()[0])
                memory = {
                    "client (GB)": round(peaks[0], 2),
                    "workers (GB)": round(peaks[1], 1) if address else None,
                }
                yield (
                    {"rows": rows, "on": "2 workers" if address else "one process"} | found | memory
                )


def _process() -> int:
    return int(psutil.Process().pid)


def _peaks(child: subprocess.Popen[bytes], workers: list[Any]) -> tuple[float, float]:
    own, theirs, process = 0, 0, psutil.Process(child.pid)
    while child.poll() is None:
        own = max(own, process.memory_info().rss)
        theirs = max(theirs, sum(each.memory_info().rss for each in workers))
        time.sleep(0.02)
    return own / 1e9, theirs / 1e9


def _measured(folder: str, client: Any) -> dict[str, Any]:
    """The solve that is timed follows one that counts what is sent, and that loads the kernels."""
    market, started, sent, each = publisher(7), time.perf_counter(), [], Shards.each
    log = (
        cy.read_partitions(folder, market, client) if client else cy.read_scenarios(folder, market)
    )
    reading = time.perf_counter() - started

    def counting(shards: Shards, *arguments: Any) -> Any:
        results = each(shards, *arguments)
        sent.append(len(shards) * len(pickle.dumps(arguments)) + len(pickle.dumps(results)))
        return results

    Shards.each = counting  # type: ignore[method-assign,assignment]
    cy.Model(market, log).solve()
    Shards.each, started = each, time.perf_counter()  # type: ignore[method-assign]
    plan = cy.Model(market, log).solve()
    times = {"read (s)": round(reading), "solve (s)": round(time.perf_counter() - started, 1)}
    return times | {
        "yield": f"{plan.value:.4f}",
        "gap": plan.gap,
        "rounds": len(sent) or None,
        "sent (MB)": round(sum(sent) / 1e6) or None,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with open_client(sys.argv[2]) if sys.argv[2] else nullcontext() as connection:
        print(json.dumps(_measured(sys.argv[1], connection)))
