"""The fewest days by which a line's flight must grow for the line to be safe.

A line is safe if it ends short in at most a tenth of the futures. So the worst tenth are let go,
and the days are those that fill it in the worst of the rest. Past the model's end a flight has no
more traffic, but owes less within the model's dates, as any running flight does.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxyield.errors import collected_warnings
from cvxyield.market.publisher import Publisher
from cvxyield.market.times import DAY, in_words
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.studies.in_futures import FutureResult, InFutures, few_rows

# A line ends short if it lacks over this part, and is safe up to this chance of that.
SHORT = 0.01
SAFE_CHANCE = 0.1
# Few advertisers would wait longer.
MOST_DAYS = 28
# The futures are tried from the worst on, until so many in a row need no more days.
_CONFIRMATIONS = 3


@dataclass(frozen=True)
class Extension:
    """So many more `days`, up to the new `end`, which `passes_dates` if it is after the model's."""

    days: int
    end: str
    passes_dates: bool


class Extensions:
    """For a `model` with these `outcomes`, which were found on the rows of the `small` one."""

    def __init__(
        self, model: Model, small: InFutures, scale: float, outcomes: list[FutureResult]
    ) -> None:
        self._model = model
        self._small = small
        self._scale = scale
        self._outcomes = outcomes
        self._extended: dict[tuple[int, int], InFutures] = {}

    def least(self, line: int) -> Extension | None:
        """None if `MOST_DAYS` are not enough, or the model has no dates."""
        publisher = self._model.publisher
        if not publisher.horizon.is_dated or publisher.contracts[line].is_sponsorship:
            return None
        parts = np.array([outcome.short_parts[line] for outcome in self._outcomes])
        worst_first = np.argsort(-parts, kind="stable")[int(SAFE_CHANCE * len(parts)) :]
        days = 0
        confirmed = 0
        for future in worst_first[parts[worst_first] > SHORT].tolist():
            if days and self._is_filled(line, days, future):
                confirmed += 1
            else:
                days = self._days_needed(line, days + 1, future)
                confirmed = 0
            if days > MOST_DAYS or confirmed == _CONFIRMATIONS:
                break
        if days > MOST_DAYS:
            return None
        end = self._end(line, days)
        return Extension(days, in_words(end, is_end=True), end > publisher.horizon.end)

    def _days_needed(self, line: int, fewest: int, future: int) -> int:
        def is_enough(days: int) -> bool:
            return self._is_filled(line, days, future)

        return fewest + bisect_left(range(fewest, MOST_DAYS + 1), True, key=is_enough)

    def _end(self, line: int, days: int) -> float:
        publisher = self._model.publisher
        return (publisher.standings[line].end or publisher.horizon.end) + days * DAY

    def _is_filled(self, line: int, days: int, future: int) -> bool:
        publisher = self._model.publisher
        before = self._outcomes[future]
        if self._end(line, 0) >= publisher.horizon.end:
            # It has the same traffic, and gets as much of it as before.
            owes = self._publisher(line, days).shares[line] * (publisher.impressions or 0)
            return bool(before.owes[line] - before.short[line] >= (1 - SHORT) * owes)
        if (line, days) not in self._extended:
            with collected_warnings():
                model = Model(self._publisher(line, days), self._rows, self._model.gamma)
            self._extended[line, days] = InFutures(model, self._small.futures)
        extended = self._extended[line, days]
        is_alike = extended.model.layout.size == len(before.prices)
        outcome = extended.outcome(future, self._scale, before.prices if is_alike else None)
        return bool(outcome.short_parts[line] <= SHORT)

    def _publisher(self, line: int, days: int) -> Publisher:
        publisher = self._model.publisher
        contracts = list(publisher.contracts)
        contracts[line] = replace(contracts[line], end=in_words(self._end(line, days), is_end=True))
        with collected_warnings():
            return replace(publisher, contracts=contracts, log=None, keeps_shares=True)

    @cached_property
    def _rows(self) -> Scenarios:
        """A model's own rows have lost the qualities that lie outside each flight."""
        publisher = self._model.publisher
        rows = self._small.model.scenarios
        if publisher.log is None or rows.implied >= set(publisher.names):
            return rows
        return few_rows(publisher.log.at_hand, self._model)
