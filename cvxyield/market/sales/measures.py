"""What a goal is counted in, where that is not impressions: clicks, viewable impressions or money.

Each impression adds an *amount* to such a goal. The amount is the impression's quality, or its
value in a column that all contracts share, or in the contract's own column, such as `ctr shoes`.
"""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.limits import finite_number
from cvxyield.market.labels import Labels, folded, matching_column
from cvxyield.market.traffic.event_rates import RateTable
from cvxyield.market.traffic.scenarios import Scenarios

# An amount of such a name is the chance of an event, which happens or does not.
_EVENTS = re.compile(
    r"click|ctr|cvr|conver|view|action|install|lead|complet|target|chance|prob", re.IGNORECASE
)
_MONEY = re.compile(r"cost|price|bid|spend|revenue|value|budget", re.IGNORECASE)


@dataclass(frozen=True)
class Measure:
    """How a goal is counted: the contract `consumes` amounts, and its goal is in the `unit`.

    Where the impressions do not state the amounts, a table of `rates` gives them by segment.
    """

    consumes: str
    unit: str | None = None
    rates: RateTable | None = None

    @property
    def most(self) -> float:
        """Return the most that one impression can add."""
        return 1.0 if self.is_chance else math.inf

    @cached_property
    def is_quality(self) -> bool:
        return folded(self.consumes) == "quality"

    @cached_property
    def is_chance(self) -> bool:
        """Say whether an impression really adds 1 or 0, so that its amount is only a chance."""
        words = self.unit or self.consumes
        return bool(_EVENTS.search(words)) and not _MONEY.search(words)

    @property
    def in_words(self) -> str:
        return (self.unit or f"units of {self.consumes}").replace("_", " ").lower()

    def own_column(self, contract: str) -> str:
        return f"{self.consumes} {contract}"

    def column(self, columns: Collection[str], contract: str) -> str | None:
        """Return the contract's own column among these, or else the one that contracts share."""
        own = matching_column(columns, self.own_column(contract))
        return own or (None if self.rates else matching_column(columns, self.consumes))

    def amount(self, quality: float, features: Mapping[str, Any], contract: str) -> float:
        """Return what one impression that is on target adds to the goal."""
        if self.is_quality:
            return finite_number(f"the quality that contract {contract!r} consumes", quality, 0)
        column = self.column(features, contract)
        if column is not None and features[column] is not None:
            return finite_number(f"the feature {column!r}", features[column], 0, self.most)
        if self.rates is None:
            raise InputError(
                f"contract {contract!r} consumes {self.consumes!r}; pass that, or "
                f"{self.own_column(contract)!r}, among the impression's features"
            )
        return self.rates.value(features)


def with_amounts(rows: Scenarios, measures: Mapping[int, Measure]) -> Scenarios:
    """Return the rows with a checked column of amounts for each contract that needs one.

    `measures` are by the contract's place. A cell may be empty where no contract that consumes it
    is on target.
    """
    columns = dict(rows.columns)
    users: dict[str, list[int]] = {}
    for place, measure in measures.items():
        name = rows.names[place]
        if measure.is_quality:
            continue
        column = measure.column(columns, name)
        if column is None and measure.rates is None:
            raise InputError(
                f"contract {name!r} consumes {measure.consumes!r}, but the log has neither that "
                f"column nor {measure.own_column(name)!r}; add one"
            )
        if column is None and measure.rates is not None:
            column = measure.own_column(name)
            columns[column] = measure.rates.values(rows)
        users.setdefault(str(column), []).append(place)
    rows = replace(rows, columns=columns)
    for column, places in users.items():
        columns[column] = _checked(rows, column, places, measures)
    of_quality = [place for place, measure in measures.items() if measure.is_quality]
    if of_quality and len(negative := np.intersect1d(rows.targets[rows.qualities < 0], of_quality)):
        raise InputError(
            f"contract {rows.names[negative[0]]!r} consumes its quality, which is negative in some "
            "impression; put it off target there"
        )
    return rows


def _checked(
    rows: Scenarios, column: str, places: list[int], measures: Mapping[int, Measure]
) -> Floats:
    cells = rows.columns[column]
    amounts = rows.numbers(column) if isinstance(cells, Labels) else cells
    most = min(measures[place].most for place in places)
    if amounts.min(initial=0) >= 0 and amounts.max(initial=0) <= min(most, sys.float_info.max):
        return amounts
    is_sound = (amounts >= 0) & (amounts <= most) & np.isfinite(amounts)
    is_user = np.zeros(len(rows.names), bool)
    is_user[places] = True
    needed = rows.starts.searchsorted(np.flatnonzero(is_user[rows.targets]), "right") - 1
    wrong = needed[~is_sound[needed]]
    if len(wrong):
        wanted = "a chance from 0 to 1" if most == 1 else "a number of at least 0"
        raise InputError(
            f"column {column!r} has {amounts[wrong[0]]:g} in impression {wrong[0] + 1:,}, where a "
            f"contract that consumes it is on target; give {wanted} for one impression"
        )
    return np.where(is_sound, amounts, 0.0)
