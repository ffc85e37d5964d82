"""All the rules of a book, arranged so that each column is read once."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import listed, located
from cvxyield.market.labels import Labels, folded
from cvxyield.market.sales.cell_values import CellValues, may_be_one_name
from cvxyield.market.sales.conditions import Choice, Condition
from cvxyield.market.sales.rules import parse_rule
from cvxyield.market.times import time_columns
from cvxyield.market.traffic.scenarios import Scenarios

_ABSENT = "the log never has {}; check the rules' spelling"
_PARENT = (
    "the log has values below {}, which `=` and `!=` do not reach; "
    "to include them, write `under` or `not under`, as in: ad unit under news"
)
_UNORDERED = "no range holds for a cell without a number, as with {}; list such values with |"
_ONE_NAME = (
    "cells were read as lists of several values, as with {}; if such a cell is one name, "
    "write it without the separator in the log"
)


class RuleTable:
    """A book's rules, with a slot for each alternative. Any of its slots allows a contract.

    A contract's first alternative has the contract's own place, and the other slots come after
    those. `conditions` has the slot of each condition, by the folded name of its column.
    """

    def __init__(self, texts: Mapping[str, str | None]) -> None:
        self._names = list(texts)
        rules = [parse_rule(text or "") for text in texts.values()]
        slots = [(place, rule[0]) for place, rule in enumerate(rules)]
        slots += [(place, other) for place, rule in enumerate(rules) for other in rule[1:]]
        self.owners = np.array([place for place, _ in slots], np.int64)
        self.conditions: dict[str, list[tuple[int, Condition]]] = {}
        for slot, (_, conditions) in enumerate(slots):
            for condition in conditions:
                self.conditions.setdefault(folded(condition.column), []).append((slot, condition))
        # By its folded name, each column as the first rule spells it.
        self.columns = {key: each[0][1].column for key, each in self.conditions.items()}

    @property
    def has_under(self) -> bool:
        return any(
            condition.choices[0].is_under
            for conditions in self.conditions.values()
            for _, condition in conditions
        )

    def readers(self, column: str) -> list[int]:
        """Return the contracts whose rules read the column."""
        return sorted({int(self.owners[slot]) for slot, _ in self.conditions.get(column, ())})

    def passing(self, column: str, values: CellValues) -> Bools:
        """Return, by cell and slot, whether the slot's conditions on the column hold."""
        passes = np.ones((values.cells, len(self.owners)), dtype=bool)
        for slot, condition in self.conditions[column]:
            passes[:, slot] &= condition.holds(values)
        return passes

    def by_contract(self, passes: Bools) -> Bools:
        """Turn the last axis from slots into contracts. A contract passes if any slot does."""
        count = len(self._names)
        if count == len(self.owners):
            return passes
        allowed = passes[..., :count].copy()
        np.logical_or.at(allowed.T, self.owners[count:], passes[..., count:].T)
        return allowed

    def open_hours(self, hours: Floats) -> Bools:
        """Return, by hour and contract, whether the rule's conditions on the clock hold."""
        passes = np.ones((len(hours), len(self.owners)), dtype=bool)
        for column, cells in time_columns(hours).items():
            if column in self.columns:
                values, codes = CellValues.of(cells, column)
                passes &= self.passing(column, values)[codes]
        return self.by_contract(passes)

    def values(self, scenarios: Scenarios, column: str) -> tuple[CellValues, Ints]:
        self.check_columns(scenarios)
        return CellValues.of(scenarios.column(self.columns[column]), self.columns[column])

    def check_columns(self, scenarios: Scenarios) -> None:
        for (slot, condition), *_ in self.conditions.values():
            with located(f"the rule of contract {self._names[self.owners[slot]]!r}"):
                scenarios.column_name(condition.column)

    def warn_of_doubts(self, scenarios: Scenarios) -> None:
        """Name the values of the rules that may not match what they are meant to."""
        found = scenarios.each(self._doubts)
        for doubt in _ABSENT, _PARENT, _UNORDERED, _ONE_NAME:
            merge = set.intersection if doubt == _ABSENT else set.union
            if named := sorted(merge(*(part[doubt] for part in found))):
                warnings.warn(doubt.format(listed(named, 3)), stacklevel=2)
        is_numbered = any(
            choice.written[-1:].isdigit()
            for _, condition in self.conditions.get("weekday", ())
            for choice in condition.choices
        )
        if is_numbered and scenarios.times is not None and "weekday" not in scenarios.columns:
            warnings.warn(
                "a weekday's number was read with Monday as 0; to be sure, write mon..fri",
                stacklevel=2,
            )

    def _doubts(self, scenarios: Scenarios) -> dict[str, set[str]]:
        doubts = {doubt: set[str]() for doubt in (_ABSENT, _PARENT, _UNORDERED, _ONE_NAME)}
        for column, conditions in self.conditions.items():
            cells = _Cells(self, scenarios, column)
            seen = set[Choice]()
            for slot, condition in conditions:
                whose = f"contract {self._names[self.owners[slot]]!r}"
                for choice in set(condition.choices) - seen:
                    for doubt, example in cells.doubts(choice).items():
                        doubts[doubt].add(
                            f"{condition.column} {choice.written!r}{example} ({whose})"
                        )
                seen.update(condition.choices)
        return doubts


class _Cells:
    """The cells that a log has in one column."""

    def __init__(self, table: RuleTable, scenarios: Scenarios, column: str) -> None:
        self._values, codes = table.values(scenarios, column)
        self._is_present = np.bincount(codes, minlength=self._values.cells) > 0
        cells = scenarios.column(table.columns[column])
        self._labels = cells.names if isinstance(cells, Labels) else ("",) * self._values.cells
        self._is_prose = np.array([may_be_one_name(label) for label in self._labels])
        # A word such as "unknown" is plainly outside every range, but "iOS 17" is not.
        has_digit = np.array([any(map(str.isdigit, label)) for label in self._labels])
        self._is_unordered = has_digit & ~self._values.by_cell(self._values.has_order)

    def doubts(self, choice: Choice) -> dict[str, str]:
        """Return each doubt about the choice, with the words that give an example of it."""
        is_found = choice.finds(self._values)
        matches = self._values.by_cell(is_found) & self._is_present
        doubts = {}
        if not matches.any():
            doubts[_ABSENT] = ""
        if not choice.is_under and (choice.children(self._values) & self._is_present).any():
            doubts[_PARENT] = ""
        is_missed = self._is_unordered & self._is_present & ~matches
        # A range that finds only text, such as the band 18-24, is that text's name.
        is_named = is_found.any() and not (is_found & self._values.has_order).any()
        if choice.is_range and not is_named and is_missed.any():
            doubts[_UNORDERED] = f" and {self._labels[is_missed.argmax()]!r}"
        is_by_item = matches & ~is_found[: self._values.cells] & self._is_prose
        if is_by_item.any():
            doubts[_ONE_NAME] = f" in {self._labels[is_by_item.argmax()]!r}"
        return doubts
