"""The decision rule of a plan: prices, and a table that says how each tie set is split."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, Keys, frozen
from cvxyield.compiler import subroutine
from cvxyield.errors import InputError
from cvxyield.market.sales.book import NOWHERE
from cvxyield.pricing.layout import AMOUNT, DELIVERY, FIRST_FEATURE, OFF_TARGET, QUALITY, Layout
from cvxyield.pricing.scores import FIRST_GROUP, Knots, Pricing, Scoring


class TieTable(NamedTuple):
    """Tie set `i` has the key `keys[i]`, in rising order.

    With probability `keep[i]` it is split as the prices say. Otherwise a knot and an option are
    drawn from its rows of the two ragged lists; the option after the last contract is to discard.
    """

    keys: Keys
    keep: Floats
    knot_starts: Ints
    knots: Ints
    knot_parts: Floats
    option_starts: Ints
    options: Ints
    option_parts: Floats

    @classmethod
    def of(cls, *columns: Any) -> TieTable:
        types = (np.uint64, float, np.int64, np.int64, float, np.int64, np.int64, float)
        return cls(*(frozen(column, kind) for column, kind in zip(columns, types, strict=True)))


@subroutine
def find_tie(ties: TieTable, key: np.uint64) -> int:
    """Return the key's place in the table, or -1 if the key is not there."""
    low = 0
    high = len(ties.keys) if key else 0
    while low < high:
        middle = (low + high) >> 1
        if ties.keys[middle] == key:
            return middle
        if ties.keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return -1


NO_TIES = TieTable.of([], [], [0], [], [], [0], [], [])


@dataclass(frozen=True, eq=False)
class Rule:
    """A rule chooses an action from its `prices`, which are laid out like a vector of totals.

    See `choice` for `temperature` and `weights`.
    """

    prices: Floats
    temperature: float
    weights: Floats
    ties: TieTable = NO_TIES

    def __post_init__(self) -> None:
        object.__setattr__(self, "prices", frozen(self.prices))
        object.__setattr__(self, "weights", frozen(self.weights))
        object.__setattr__(self, "ties", TieTable.of(*self.ties))

    def pricing(
        self,
        layout: Layout,
        penalties: Floats,
        knots: Knots,
        ranges: Floats | None = None,
        moving: Ints | None = None,
    ) -> Pricing:
        """Return the rule in the form that the kernels read.

        `ranges` are those of `Layout.ranges`, where the impressions are known.
        """
        scoring = Scoring.of(layout, self.prices, penalties, self.weights, moving)
        if ranges is None:
            ranges = layout.ranges()
        rows = layout.rows(self.prices)
        factors = {DELIVERY: 1.0, QUALITY: -penalties, OFF_TARGET: 1.0, AMOUNT: 0.0}
        highest = rows[DELIVERY] + rows[OFF_TARGET] - rows[QUALITY] * penalties
        for lane, places in layout.lane_rows.items():
            scores = rows[places] * factors[layout.lanes[lane]["kind"]]
            least, most = ranges[lane]
            highest += np.maximum(least * scores.min(axis=0), most * scores.max(axis=0)).clip(0)
        highest[scoring.contracts["gate"] == NOWHERE] = -np.inf
        rounding = 1e-12 * np.abs(rows[:FIRST_FEATURE]).max(axis=0)
        contenders = np.flatnonzero(highest > -2 * self.temperature - rounding)
        ceiling = float(highest.max(initial=0) + self.temperature)
        return Pricing(
            scoring, float(self.temperature), contenders, ceiling, knots.starts, knots.records
        )

    def check(self, layout: Layout, knots: int) -> None:
        """Raise an `InputError` unless the rule fits the layout and the number of knots.

        The kernels do not check indices, so a rule from a file must pass here first.
        """
        ties = self.ties
        contracts = layout.contracts
        by_group = layout.first_exchange // contracts - FIRST_FEATURE
        sound = (
            self.prices.shape == (layout.size,)
            and self.weights.shape
            in ((FIRST_GROUP, contracts), (FIRST_GROUP + by_group, contracts))
            and np.isfinite(self.prices).all()
            and 0 < self.temperature < np.inf
            and ((self.weights > 0) & (self.weights <= 1)).all()
            and ties.keys.ndim == 1
            and ties.keep.shape == ties.keys.shape
            and (ties.keys[1:] > ties.keys[:-1]).all()
            and _is_ragged(len(ties.keys), ties.knot_starts, ties.knots, ties.knot_parts, knots)
            and _is_ragged(
                len(ties.keys), ties.option_starts, ties.options, ties.option_parts, contracts + 1
            )
        )
        if not sound:
            raise InputError(
                "the plan's rule does not fit its contracts and exchange; solve and save it again"
            )


def _is_ragged(rows: int, starts: Ints, items: Ints, parts: Floats, choices: int) -> bool:
    return bool(
        starts.shape == (rows + 1,)
        and starts[0] == 0
        and (np.diff(starts) > 0).all()
        and items.shape == parts.shape == (starts[-1],)
        and ((items >= 0) & (items < choices) & (parts >= 0)).all()
    )
