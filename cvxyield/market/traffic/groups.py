"""Groupings: a column whose every value is a group, so that each impression lies in exactly one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, frozen
from cvxyield.errors import InputError
from cvxyield.limits import MAX_GROUPS, MAX_GROUPS_TIMES_CONTRACTS
from cvxyield.market.labels import Labels
from cvxyield.market.traffic.features import Coding
from cvxyield.market.traffic.scenarios import Scenarios


@dataclass(frozen=True)
class Grouping:
    column: str
    labels: tuple[str, ...]

    @classmethod
    def of(cls, scenarios: Scenarios, column: str) -> Grouping:
        """Make a group of each label: in numeric order if all are whole numbers, else by text."""
        labels = sorted(scenarios.known_labels(column))
        contracts = len(scenarios.names)
        if len(labels) > min(MAX_GROUPS, MAX_GROUPS_TIMES_CONTRACTS // contracts):
            raise InputError(
                f"column {column!r} has too many groups: {len(labels):,}, "
                f"for {contracts:,} contracts. The limit is "
                f"{MAX_GROUPS:,} groups and {MAX_GROUPS_TIMES_CONTRACTS:,} groups times contracts; "
                "merge rare values"
            )
        if all(label.removeprefix("-").isdecimal() for label in labels):
            labels.sort(key=int)
        return cls(column, tuple(labels))

    @cached_property
    def coding(self) -> Coding:
        return Coding(
            self.column, {label: code for code, label in enumerate(self.labels)}, is_complete=True
        )

    def whole(self, by_group: Floats) -> Floats:
        """Return the total of all impressions that goes with these totals of the groups."""
        return np.asarray(by_group.sum(axis=0))

    def measure(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return each group's share of all impressions, and by contract the share on target."""
        masses, supply = map(sum, zip(*scenarios.each(self._measured), strict=True))
        return frozen(masses), frozen(supply)

    def _measured(self, scenarios: Scenarios) -> tuple[Any, Floats]:
        codes = self.coding.values(scenarios).astype(np.int32)
        masses = np.bincount(codes + 1, scenarios.weights, len(self.labels) + 1)[1:]
        return masses, scenarios.supply(codes, len(self.labels))


def check_groupable(scenarios: Scenarios, column: str) -> None:
    if isinstance(scenarios.column(column), Labels):
        return
    values = scenarios.numbers(column)
    fractional = np.flatnonzero(values % 1)
    if fractional.size:
        raise InputError(
            f"column {column!r} has {values[fractional[0]]:g} in impression {fractional[0] + 1}, "
            "but groups need text "
            f"or whole numbers; cut it into bands, or use expect({column!r}) for its average"
        )
