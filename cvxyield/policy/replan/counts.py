"""Traffic summed by slot, in the same way for the forecast and for what has been seen."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.market.sales.book import Book
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.sparse import number_tuples


class Mix(NamedTuple):
    """A mix says which contracts each row *matches*.

    Rows of one `kind` match the same, and lie in the same `stage` of flights.

    A contract whose rule says it all matches by that rule, so its audience can be watched before
    its flight. Any other matches where it is on target, and is `watched` only during its flight.
    """

    kinds: Ints
    matches: Any
    stages: Ints
    watched: Floats

    @classmethod
    def of(cls, rows: Scenarios, book: Book, by_rule: Bools) -> Mix:
        size = len(rows.names)
        classes: Ints = np.zeros(len(rows), np.int32)
        watched: Any = np.ones((1, size))
        allowed = np.zeros((1, size), dtype=bool)
        if by_rule.any():
            classes, allowed = book.eligibility(
                rows, heeds_flights=False, ignores=book.horizon.clock_columns
            )
        if by_rule.all():
            return cls(
                classes,
                sp.csr_array(allowed, dtype=float),
                np.zeros(len(allowed), np.int32),
                watched,
            )
        changes, flying = book.flights
        stages = changes.searchsorted(book.horizon.times_of(rows), "right")
        watched = 1.0 * (flying | by_rule)
        patterns, starts, members = rows.patterns
        kinds = number_tuples(np.column_stack([classes, patterns, stages]))
        examples = np.unique(kinds, return_index=True)[1]
        targeted = sp.csr_array((1.0 * ~by_rule[members], members, starts), (len(starts) - 1, size))
        ruled = sp.csr_array(allowed & by_rule, dtype=float)
        matches = targeted[patterns[examples]] + ruled[classes[examples]]
        return cls(kinds, matches, stages[examples], watched)


class TrafficCounts(NamedTuple):
    """The counts of traffic are by slot, and all but `counts` are by contract too.

    `counts` has all impressions. The others have the impressions that were `watched`, `matched` and
    `targeted`, and the sum of the targeted ones' `quality`.
    """

    counts: Floats
    watched: Floats
    matched: Floats
    targeted: Floats
    quality: Floats

    @classmethod
    def empty(cls, slots: int, contracts: int) -> TrafficCounts:
        return cls(np.zeros(slots), *np.zeros((4, slots, contracts)))

    @classmethod
    def of(
        cls, rows: Scenarios, mix: Mix, slots: Ints, count: int, weights: Floats
    ) -> TrafficCounts:
        kinds = len(mix.stages)
        by_kind = sp.csr_array((weights, (slots, mix.kinds)), (count, kinds))
        stage_of_kind = sp.csr_array(
            (np.ones(kinds), (np.arange(kinds), mix.stages)), (kinds, len(mix.watched))
        )
        by_stage = by_kind @ stage_of_kind
        by_row = sp.csr_array((weights, (slots, np.arange(len(rows)))), (count, len(rows)))
        targeted, quality = ((by_row @ matrix).toarray() for matrix in rows.matrices())
        return cls(
            by_kind.sum(axis=1),
            by_stage @ mix.watched,
            (by_kind @ mix.matches).toarray(),
            targeted,
            quality,
        )


def told_by_rule(rows: Scenarios, book: Book) -> Bools:
    """Return, by contract, whether it is on target wherever its terms allow."""
    if book.is_plain:
        return np.zeros(len(rows.names), dtype=bool)
    classes, allowed = book.eligibility(rows)
    on_target = np.bincount(rows.targets, minlength=len(rows.names))
    eligible = np.bincount(classes) @ allowed
    return on_target >= 0.999 * eligible
