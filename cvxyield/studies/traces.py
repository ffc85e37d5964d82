"""What a solver reports as it goes, and the bounds and values that those reports are worth.

Reports go to a file, so that they outlive a process that crashes or is stopped. They are judged
afterwards, in no solver's time.
"""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxyield.errors import InputError
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.judging import certify

# After so many reports of a kind, one is kept only if it comes this many times later than the last.
_ALL_KEPT, _LATER = 200, 1.02


class TracePoint(NamedTuple):
    """The best bound, and the best value of a feasible allocation, up to that time."""

    seconds: float
    upper_bound: float | None
    value: float | None


class Recorder:
    """Its clock stops while it writes."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._started = time.perf_counter()
        self._counts = {"prices": 0, "allocation": 0}
        self._kept_at = dict.fromkeys(self._counts, 0.0)
        self._skipped: dict[str, tuple[float, Any]] = {}

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def note(self, kind: str, answer: Any) -> None:
        seconds = self.seconds
        self._counts[kind] += 1
        self._skipped[kind] = seconds, _copied(answer)
        if self._counts[kind] <= _ALL_KEPT or seconds > _LATER * self._kept_at[kind]:
            self._write(kind)
        self._started += self.seconds - seconds

    def close(self) -> None:
        """The last report of each kind always counts."""
        for kind in list(self._skipped):
            self._write(kind)

    def _write(self, kind: str) -> None:
        seconds, answer = self._skipped.pop(kind)
        self._kept_at[kind] = seconds
        with self._path.open("ab") as file:
            pickle.dump((seconds, kind, answer), file)


def _copied(answer: Any) -> tuple[Any, Any]:
    """The numbers, and those of any sales. A solver may go on to change its arrays in place."""
    numbers = sp.csr_array(answer, copy=True) if sp.issparse(answer) else np.array(answer, float)
    sold = getattr(answer, "sold", None)
    return numbers, None if sold is None else np.array(sold, float)


def _reports(path: Path) -> Iterator[tuple[float, str, Any]]:
    """Of a file that this process's own child wrote. Its last one may be cut short."""
    if not path.exists():
        return
    with path.open("rb") as file:
        while True:
            try:
                yield pickle.load(file)
            except (EOFError, pickle.UnpicklingError):
                return


@dataclass
class Verdict:
    """The judgement on all of a solver's reports.

    `value` is that of the best feasible allocation, or else of the most nearly feasible one.
    `nonsense` says why a report could not be judged.
    """

    trace: list[TracePoint] = field(default_factory=list)
    upper_bound: float | None = None
    prices: Any = None
    value: float | None = None
    residual: float | None = None
    nonsense: str | None = None

    @classmethod
    def of(cls, incumbent: Incumbent, path: Path) -> Verdict:
        verdict = cls()
        latest = 0.0
        for seconds, kind, (numbers, sold) in _reports(path):
            try:
                if kind == "prices":
                    verdict._take_prices(incumbent, numbers)
                else:
                    verdict._take_allocation(incumbent, numbers, sold)
            except InputError as error:
                verdict.nonsense = verdict.nonsense or str(error)
                continue
            latest = max(latest, seconds)
            is_feasible = verdict.residual is not None and verdict.residual <= incumbent.tolerance
            value = verdict.value if is_feasible else None
            verdict.trace.append(TracePoint(latest, verdict.upper_bound, value))
        return verdict

    def _take_prices(self, incumbent: Incumbent, prices: Any) -> None:
        bound = certify(incumbent, prices, None).upper_bound
        if bound is not None and bound < (
            math.inf if self.upper_bound is None else self.upper_bound
        ):
            self.upper_bound = bound
            self.prices = prices

    def _take_allocation(self, incumbent: Incumbent, allocation: Any, sold: Any) -> None:
        found = certify(incumbent, None, allocation, sold)

        def rank(value: float | None, residual: float | None) -> tuple[float, float]:
            if value is None or residual is None:
                return math.inf, math.inf
            return max(residual, incumbent.tolerance), -value

        if rank(found.value, found.residual) < rank(self.value, self.residual):
            self.value = found.value
            self.residual = found.residual
