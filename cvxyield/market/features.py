"""Features: numbers that describe an impression, read from a scenario column or a mapping."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.limits import finite_number
from cvxyield.market.scenarios import Scenarios, label


@dataclass(frozen=True)
class Feature:
    """A numeric column, or with `levels` the indicator that the column has one of those values."""

    column: str
    levels: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.column}={'|'.join(self.levels)}" if self.levels else self.column

    def values(self, scenarios: Scenarios) -> Floats:
        if not self.levels:
            return scenarios.numbers(self.column)
        codes, names = scenarios.labels(self.column)
        return np.array([name in self.levels for name in names], dtype=np.float64)[codes]

    def value(self, features: Mapping[str, Any]) -> float:
        given = required(features, self.column)
        if self.levels:
            return float(label(given) in self.levels)
        return finite_number(f"feature {self.column!r}", given)


def required(features: Mapping[str, Any], column: str) -> Any:
    if features.get(column) is None:
        raise InputError(f"the plan depends on {column!r}; pass it among the impression's features")
    return features[column]


def feature_matrix(features: Sequence[Feature], scenarios: Scenarios) -> Floats:
    matrix = np.empty((len(scenarios), len(features)))
    for index, feature in enumerate(features):
        matrix[:, index] = feature.values(scenarios)
    return matrix
