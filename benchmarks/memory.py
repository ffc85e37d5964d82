"""The memory that reading a wide log takes, each reader in a process of its own."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet

import cvxyield as cy
from benchmarks.publishers import publisher
from benchmarks.solving import MILLION, Rows
from cvxyield.studies.isolation import run_isolated

_PIECE = 100_000


def ours(path: Path) -> Callable[[], int]:
    market, read = publisher(7), cy.read_scenarios
    return lambda: len(read(path, market))


def with_pandas(path: Path) -> Callable[[], int]:
    return lambda: len(pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path))


def _cost(reader: Any, path: Path) -> str:
    outcome = run_isolated(reader, (path,), 600)
    return (
        f"{outcome.seconds:.0f} s, {outcome.megabytes:,.0f} MB"
        if outcome.status == "done"
        else outcome.status
    )


def wide_logs() -> Rows:
    market = publisher(7)
    piece = pd.DataFrame(market.draw(_PIECE).to_array().round(4), columns=market.names)
    (header, body), table = piece.to_csv(index=False).split("\n", 1), pa.Table.from_pandas(piece)
    with tempfile.TemporaryDirectory() as folder:
        for form, rows in (
            ("CSV", 1),
            ("CSV, closing total", 1),
            ("Parquet", 1),
            ("CSV, closing total", 10),
            ("Parquet", 10),
        ):
            path = Path(folder, "log.parquet" if form == "Parquet" else "log.csv")
            copies = rows * MILLION // _PIECE
            if form == "Parquet":
                parquet.write_table(pa.concat_tables([table] * copies), path)
            else:
                with path.open("w") as stream:
                    stream.writelines(
                        [header, "\n", *[body] * copies, "Total,1\n" * ("total" in form)]
                    )
            yield {
                "file": form,
                "rows": rows * MILLION,
                "filled cells": int(piece.count().sum()) * copies,
                "cvxyield": _cost(ours, path),
                # At ten million rows the dense frame alone is 8 GB.
                "pandas": _cost(with_pandas, path) if rows == 1 else "",
            }
