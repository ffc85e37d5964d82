"""Features: numbers that describe an impression, read from a scenario column or a mapping."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.limits import finite_number
from cvxyield.market.labels import ByLabel, label, matching_column
from cvxyield.market.traffic.scenarios import Scenarios


@dataclass(frozen=True)
class Feature:
    """A numeric column, or with `levels` the indicator that the column has one of those values.

    It reads only numbers itself; a `Coding` reads many indicators at once.
    """

    column: str
    levels: tuple[str, ...] = ()
    # Whether it is read from the impression, and is the same for every contract.
    is_column: ClassVar[bool] = True

    @property
    def name(self) -> str:
        if self.levels:
            return f"{self.column}={'|'.join(self.levels)}"
        return self.column

    def values(self, scenarios: Scenarios) -> Floats:
        return scenarios.numbers(self.column)

    def value(self, features: Mapping[str, Any]) -> float:
        return finite_number(f"feature {self.column!r}", required(features, self.column))


@dataclass(frozen=True)
class _Amounts(Feature):
    is_column: ClassVar[bool] = False


# What an impression adds to its contract's goal. It is stored with the entries, not read by row.
AMOUNTS: Feature = _Amounts("(amount)")


@dataclass(frozen=True)
class Squares(Feature):
    """x^2 - 2 t x, for the chance x of each pair that is on target, and its contract's target t."""

    column: str = "(squares)"
    targets: tuple[float, ...] = ()
    is_column: ClassVar[bool] = False


@dataclass(frozen=True, eq=False)
class Coding:
    """Reads a column as the number that `codes` gives its label, or as -1.

    If `is_complete`, the codes were meant to cover every label, so that a new one is worth a
    warning.
    """

    column: str
    codes: dict[str, int]
    is_complete: bool = False

    def values(self, scenarios: Scenarios) -> Floats:
        codes, names = scenarios.labels(self.column)
        lookup = np.array([self._code(name) for name in names], dtype=np.float64)
        values = lookup[codes]
        if self.is_complete and values.min() < 0:
            self._warn(names[codes[values.argmin()]])
        return values

    def value(self, features: Mapping[str, Any]) -> float:
        name = label(required(features, self.column))
        code = self._code(name)
        if self.is_complete and code < 0:
            self._warn(name)
        return code

    def _code(self, name: str) -> int:
        """Return a label's code, or -1.

        Where the codes cover every label, a label that is spelt otherwise is surely among them.
        """
        code = self._exact.get(name, -1)
        if code < 0 and self.is_complete:
            return self._loose.get(name, -1)
        return code

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {label(name): code for name, code in self.codes.items()}

    @cached_property
    def _loose(self) -> ByLabel[int]:
        return ByLabel(self.codes)

    def _warn(self, name: str) -> None:
        warnings.warn(
            f"{self.column} = {name!r} is none of the model's groups, "
            "so such impressions count in no group and "
            "follow the contracts' common prices; make the model from scenarios "
            "that have this value",
            stacklevel=2,
        )


def required(features: Mapping[str, Any], column: str) -> Any:
    """Return the feature with this name, spelt exactly or else in any case and spacing."""
    value = features.get(matching_column(features, column) or column)
    if value is None:
        raise InputError(f"the plan depends on {column!r}; pass it among the impression's features")
    return value
