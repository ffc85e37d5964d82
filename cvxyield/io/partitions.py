"""A folder of Parquet parts, read by the workers of a cluster, which then keep it."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cvxyield.cluster import Cluster, Shards
from cvxyield.errors import InputError, listed
from cvxyield.files import PathLike
from cvxyield.io.impressions import LogPart, read_part
from cvxyield.io.tabular.parquet import Parts, list_parts
from cvxyield.io.tabular.table import READING_LOG
from cvxyield.limits import MAX_PARTITIONED
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.partitions import Partitions
from cvxyield.market.traffic.scenarios import Scenarios

# A worker reads small files together, up to about this many rows, so that a round has few tasks.
_SHARD_ROWS = 5_000_000


def read_partitions(
    folder: PathLike, publisher: Publisher, client: Any, **options: Any
) -> Scenarios:
    """Like `read_scenarios`, but the workers of a Dask cluster read and keep the rows.

    Parameters
    ----------
    folder : path
        Of Parquet parts. Every worker must see it.
    publisher : Publisher
        Whose contracts and rules the columns are matched to.
    client : distributed.Client
        It must stay open while the scenarios are used.
    **options
        Table options, as in a model file: `columns`, `decimal`, `sheet` and so on.

    Returns
    -------
    Scenarios
        To solve on. `at_hand` is a sample of them in this process.

    Raises
    ------
    InputError
        With the part, the row and the column that cannot be read.
    SolverError
        If the cluster is lost.
    """
    cluster = Cluster(client)
    path = Path(folder).absolute()
    ((files, sizes),) = cluster.results([cluster.submit(list_parts, path)])
    (stamps,) = cluster.results([cluster.submit(_stamps, Parts(path, files, ""))])
    rows = sum(sizes)
    if not 0 < rows <= MAX_PARTITIONED:
        raise InputError(f"{folder}: has {rows:,} rows; give a log of 1 to {MAX_PARTITIONED:,}")
    with cluster.guarded():
        workers = max(len(client.nthreads()), 1)
    count = workers * math.ceil(rows / workers / _SHARD_ROWS)
    owners = ((np.cumsum(sizes) - np.array(sizes) / 2) * count / rows).astype(int)
    groups = (
        [file for file, own in zip(files, owners, strict=True) if own == owner]
        for owner in np.unique(owners)
    )
    bare = publisher.without_supply()
    shards = [
        (Parts(path, group, listed(list(map(str, group)), 1)), {f: stamps[f] for f in group})
        for group in groups
    ]
    read = Shards.made(cluster, _read_unchanged, [(*shard, bare, options) for shard in shards])
    masses, kinds, readings = zip(*read.each(_described), strict=True)
    if odd := sorted(set.union(*kinds) - set.intersection(*kinds)):
        raise InputError(f"{folder}: only some parts have {listed(odd)}; write every part alike")
    READING_LOG.info(
        f"{folder}: {rows:,} rows in {len(files):,} parts, on {workers:,} workers. {readings[0]}"
    )
    mass = sum(masses)
    log = Partitions(read.mapped(_weighed, mass))
    publisher.book.rules.warn_of_doubts(log)
    return log


def _stamps(parts: Parts) -> dict[Path, tuple[int, int] | None]:
    """Return each file's size and time of last change, or None for a file that has gone."""
    found = {file: file.stat() if file.exists() else None for file in parts.files}
    return {file: status and (status.st_size, status.st_mtime_ns) for file, status in found.items()}


def _read_unchanged(
    parts: Parts, stamps: dict[Path, Any], publisher: Publisher, options: dict[str, Any]
) -> LogPart:
    """Read a shard, and refuse it if its files have changed since the `stamps` were taken.

    Dask calls this again when a worker is lost, and the rows must then still go with those of the
    other shards.
    """

    def check() -> None:
        if changed := [file for file, stamp in _stamps(parts).items() if stamp != stamps[file]]:
            raise InputError(
                f"{changed[0]}: has changed since the log was read, and a worker needs it; "
                "read the log again"
            )

    check()
    part = read_part(parts, publisher, options)
    check()
    return part


def _described(part: LogPart) -> tuple[float, set[str], str]:
    rows = part.rows
    kinds = {f"the column {name!r}" for name in rows.columns}
    if rows.times is not None:
        kinds.add("times")
    return (
        part.mass,
        kinds | {f"no quality for contract {name!r}" for name in rows.implied},
        part.reading,
    )


def _weighed(part: LogPart, mass: float) -> Scenarios:
    return replace(
        part.rows,
        weights=part.rows.weights * (part.mass / mass),
        volume=mass if mass > 1.001 else None,
    )
