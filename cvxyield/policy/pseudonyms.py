"""What is kept in place of a reader's id, where a rule, a group or the exchange reads that column.

A plan can tell only a few kinds of value apart. The pseudonym is one of the plan's own words, or a
number at the edge of one of its ranges, that is of the same kind as the id.
"""

from __future__ import annotations

import math

from cvxyield.market.labels import folded, label
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import READER, names_of_key
from cvxyield.market.sales.cell_values import CellValues
from cvxyield.pricing.plan import Plan

_ANOTHER = "(another)"


def id_columns(book: Book) -> set[str]:
    """Return the folded names of the columns that may tell who a reader is."""
    keys = {READER, *(cap.scope.key for cap in book.other_caps)}
    return {name for key in keys for name in names_of_key(key)}


class Pseudonyms:
    def __init__(self, plan: Plan, column: str) -> None:
        self._rules = plan.layout.book.rules
        self._column = folded(column)
        # These are in the plan's own file already.
        self._named = _values_named(plan, self._column)
        self._by_verdicts = {self._verdicts(text): text for text in reversed(self._candidates())}

    def of(self, text: str) -> str:
        if text in self._named:
            return text
        return self._by_verdicts.get(self._verdicts(text), _ANOTHER)

    def _verdicts(self, text: str) -> bytes:
        if self._column not in self._rules.columns:
            return b""
        values = CellValues.of_labels([text], self._rules.columns[self._column])
        return self._rules.passing(self._column, values).tobytes()

    def _candidates(self) -> list[str]:
        candidates = [_ANOTHER]
        for _, condition in self._rules.conditions.get(self._column, ()):
            for choice in condition.choices:
                edges = [edge for span in choice.spans for edge in span if math.isfinite(edge)]
                candidates += [label(edge + step) for edge in edges for step in (0.5, -0.5, 0)]
                candidates.append(choice.written)
        return candidates


def _values_named(plan: Plan, column: str) -> set[str]:
    layout = plan.layout
    exchange = plan.exchange
    named = {""}
    for feature in layout.features:
        if folded(feature.column) == column:
            named.update(feature.levels)
    for grouping in layout.groupings:
        if folded(grouping.column) == column:
            named.update(grouping.labels)
    for weighting, _ in layout.weightings:
        if column in map(folded, weighting.columns):
            named.update(value for values in weighting.segments.values for value in values)
    if column in map(folded, exchange.columns):
        named.update(exchange.segments)
        if exchange.where:
            for conditions in exchange.where.conditions:
                named.update(dict(conditions).values())
    return named
