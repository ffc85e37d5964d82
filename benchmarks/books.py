"""Sales books over real traffic with their dates left out, or generated ones where that traffic is
absent.
"""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import cvxyield as cy
from benchmarks.publishers import DATA

BOOKS = Path(os.environ.get("CVXYIELD_BOOKS", DATA.parent / "books"))
HAS_TRAFFIC = (BOOKS / "make_book.py").exists()


def prepare(contracts: int, folder: Path, rows: int = 234_000) -> Path:
    """Make a book once, as arrays that each measurement's process loads quickly.

    `rows` is for a generated one.
    """
    path = folder / f"book-{contracts}.npz"
    if not path.exists():
        log, counts, columns = (
            _made(contracts, folder / str(contracts))
            if HAS_TRAFFIC
            else _generated(contracts, rows)
        )
        matrix = sp.hstack([_sparse_column(column) for column in columns], format="csr")
        attributes = {
            name: log[name].to_numpy() for name in ("day", "region", "user", "highest", "second")
        }
        np.savez(
            path,
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
            counts=counts,
            **attributes,
        )
    return path


def _sparse_column(values: Any) -> Any:
    rows = np.flatnonzero(~np.isnan(values)).astype(np.int32)
    return sp.csc_array(
        (values[rows].astype(float), rows, np.array([0, len(rows)], np.int32)), (len(values), 1)
    )


def make(folder: Path, *options: str) -> Path:
    subprocess.run([sys.executable, BOOKS / "make_book.py", folder, *options], check=True)
    return folder


def _made(contracts: int, folder: Path) -> tuple[pd.DataFrame, Any, Any]:
    make(folder, "--contracts", str(contracts))
    log, book = pd.read_parquet(folder / "past.parquet"), pd.read_csv(folder / "contracts.csv")
    return (
        log.assign(day=log.time.dt.day_of_week),
        book["count"].to_numpy(),
        (log[name].to_numpy() for name in book.name),
    )


def _generated(contracts: int, rows: int) -> tuple[pd.DataFrame, Any, Any]:
    """Each contract targets some regions and some sections, and books an even part of two fifths of
    the traffic.
    """
    generator = np.random.default_rng(contracts)
    region, section = (
        generator.choice(size, rows, p=generator.dirichlet(np.ones(size))) for size in (28, 200)
    )
    bids = np.sort(generator.lognormal(0.3, 0.6, (rows, 2)))
    log = pd.DataFrame(
        {"region": region, "highest": bids[:, 1], "second": bids[:, 0], "user": np.arange(rows)}
    )
    rules = (
        (generator.random(28) < 0.6)[region] & (generator.random(200) < 0.3)[section]
        for _ in range(contracts)
    )
    columns = (np.where(rule, generator.lognormal(0.6, 0.6, rows), np.nan) for rule in rules)
    return (
        log.assign(day=np.arange(rows) * 7 // rows),
        np.full(contracts, 0.4 * rows / contracts),
        columns,
    )


def load(path: Path, rows: int | None = None) -> tuple[cy.Publisher, Any, dict[str, Any]]:
    """The publisher, the sparse qualities and the columns, of all rows or of `rows` evenly spaced
    ones.

    The traffic has one week. For the column "day of 28", each reader's views are moved into one of
    four weeks.
    """
    stored = np.load(path)
    counts, day = stored["counts"], stored["day"]
    contracts = [
        cy.Contract(f"line {at + 1}", count / len(day)) for at, count in enumerate(counts.tolist())
    ]
    publisher = cy.Publisher(
        contracts, exchange=cy.fit_exchange(cy.BidLog(stored["highest"], stored["second"]))
    )
    matrix = sp.csr_array(
        (stored["data"], stored["indices"], stored["indptr"]), (len(day), len(counts))
    )
    columns = {"day": day, "region": stored["region"], "day of 28": day + 7 * (stored["user"] % 4)}
    if rows is None:
        return publisher, matrix, columns
    kept = np.linspace(0, len(day) - 1, rows).astype(int)
    return publisher, matrix[kept], {name: column[kept] for name, column in columns.items()}
