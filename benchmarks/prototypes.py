"""The models that a researcher would try on a real book, as `prototypes.py` beside the traffic
states them.
"""

from __future__ import annotations

import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.books import BOOKS, HAS_TRAFFIC, make
from benchmarks.solving import Rows

_SIZES, _TIME_LIMIT = {"all rows": 10**9, "10,000 rows": 10_000, "2,000 rows": 2000}, 40
_LINE = re.compile(r"\s*\d+ (.+?) +([\d.]+) s  (\S+)")


def _run(folder: Path, rows: int, *kinds: str) -> list[tuple[str, float, str]]:
    command = [
        sys.executable,
        str(BOOKS / "prototypes.py"),
        str(folder),
        str(rows),
        str(_TIME_LIMIT),
        *kinds,
    ]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [(kind, float(seconds), status) for kind, seconds, status in _LINE.findall(lines)]


def prototypes() -> Rows:
    if not HAS_TRAFFIC:
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = make(Path(scratch))
        # The first run compiles the kernels.
        _run(folder, 2000, "region floors")
        plain = statistics.median(seconds for _, seconds, _ in _run(folder, 10**9, *["plain"] * 5))
        results = [_run(folder, rows) for rows in _SIZES.values()]
    for found in zip(*results, strict=True):
        row = {
            size: f"{seconds:.1f}" + f" ({status})" * (status != "optimal")
            for size, (_, seconds, status) in zip(_SIZES, found, strict=True)
        }
        yield {
            "model": found[0][0],
            **row,
            "most plain solves": round(max(each[1] for each in found) / plain, 1),
        }
