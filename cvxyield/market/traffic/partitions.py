"""A log whose parts stay on the workers of a cluster."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import numpy as np

from cvxyield.cluster import Shards
from cvxyield.errors import InputError
from cvxyield.market.traffic.scenarios import Scenarios, joined

_T = TypeVar("_T")
_AT_HAND = 200_000
_SHARED = ("names", "columns", "times", "implied", "volume", "placed_on", "restricted_to", "gaps")


def needs_rows() -> NoReturn:
    raise InputError(
        "this needs every row in this process, and the log is partitioned; "
        "solve by the method 'fast', or read a part of the log with read_scenarios"
    )


class Partitions(Scenarios):
    """Scenarios whose rows are all on the workers, and none in this process.

    `columns` and `times` are those of a single row, and only say what the parts have.
    """

    # One reader's views may lie in any of the parts.
    are_keys_whole = False
    _shards: Shards
    _count: int

    def __init__(self, shards: Shards) -> None:
        found = shards.each(_specimen)
        specimen = next(row for _, row in found if row is not None)
        vars(self).update({name: getattr(specimen, name) for name in _SHARED})
        vars(self).update(
            _shards=shards.among([size > 0 for size, _ in found]),
            _count=sum(size for size, _ in found),
        )

    def __len__(self) -> int:
        return self._count

    def __getattr__(self, name: str) -> Any:
        if name in ("starts", "targets", "qualities", "weights"):
            needs_rows()
        raise AttributeError(name)

    def column(self, name: str) -> NoReturn:
        needs_rows()

    def each(self, function: Callable[..., _T], *arguments: Any) -> list[_T]:
        return self._shards.each(function, *arguments)

    def mapped(self, function: Callable[..., Scenarios], *arguments: Any) -> Scenarios:
        return Partitions(self.kept(function, *arguments))

    def kept(self, function: Callable[..., Any], *arguments: Any) -> Shards:
        return self._shards.mapped(function, *arguments)

    @cached_property
    def at_hand(self) -> Scenarios:
        parts, masses = zip(*(pair for pair in self.each(_sampled) if pair), strict=True)
        return replace(joined(parts, masses), volume=self.impressions)


def _specimen(rows: Scenarios) -> tuple[int, Scenarios | None]:
    if not len(rows):
        return 0, None
    first_row = rows.take(np.zeros(1, np.int64), np.ones(1))
    return len(rows), replace(first_row, volume=rows.volume)


def _sampled(rows: Scenarios) -> tuple[Scenarios, float] | None:
    mass = float(rows.weights.sum())
    if not mass:
        return None
    return replace(rows, weights=rows.weights / mass).evenly(int(_AT_HAND * mass) + 1), mass
