"""How often an impression of each segment is clicked or seen, from a report's counts.

A rate is shrunk toward what was expected of it, as if that had been seen over a few more events:

    rate = expected * (events + k) / (expected * impressions + k)

Each column's values get a factor in this way, one column after another. The product of its factors
is what is expected of a cell, whose own counts then correct that in the same way.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.market.labels import Labels, label, loose, matching_column
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.segments import MOST_VALUES, combinations

# The k of the formula. It says that rates of like segments differ by about a fifth.
_PRIOR_EVENTS = 25.0
# A table of more cells would weigh on a stored plan.
_MOST_CELLS = 20_000
_WHOSE = r"(column\.)?(total |ad server )?(line item level |inventory level )?"
_ACTIVE = r"(active view )?"
_SERVED = rf"{_WHOSE}(impressions|imps)"
# By unit, the headers of a row's count of events, and of their rate.
_HEADERS = {
    "clicks": (rf"{_WHOSE}(clicks?|clicked|click count)", rf"{_WHOSE}(ctr|click (through )?rate)"),
    "viewable impressions": (
        rf"{_WHOSE}{_ACTIVE}(viewable( impressions)?|is viewable)",
        rf"{_WHOSE}{_ACTIVE}(% viewable( impressions)?|viewable( impressions)? rate|viewability)",
    ),
}
EVENT_UNITS = tuple(_HEADERS)


@dataclass(frozen=True)
class RateTable:
    """Rates of an event by segment.

    Each of the `cells` has its values in the `columns`, and its rate. Any other segment has the
    `usual` rate.
    """

    usual: float
    columns: tuple[str, ...] = ()
    cells: tuple[tuple[tuple[str, ...], float], ...] = ()

    @cached_property
    def _by_values(self) -> dict[tuple[str, ...], float]:
        return {tuple(map(loose, values)): rate for values, rate in self.cells}

    def value(self, features: Mapping[str, Any]) -> float:
        cells = (features.get(matching_column(features, name) or name) for name in self.columns)
        values = tuple("" if cell is None else loose(label(cell)) for cell in cells)
        return self._by_values.get(values, self.usual)

    def values(self, rows: Scenarios) -> Floats:
        if not (self.columns and all(matching_column(rows.columns, name) for name in self.columns)):
            return np.full(len(rows), self.usual)
        cells, values = combinations([rows.labels(name) for name in self.columns], len(rows))
        rates = [self._by_values.get(tuple(map(loose, each)), self.usual) for each in values]
        return np.array(rates)[cells]

    def scaled(self, factor: float) -> RateTable:
        cells = tuple((values, min(factor * rate, 1.0)) for values, rate in self.cells)
        return replace(self, usual=min(factor * self.usual, 1.0), cells=cells)


def shrunk_ratio(events: Any, expected: Any) -> Any:
    """Return (events + k) / (expected + k): their ratio, as far as so many events show it."""
    return (events + _PRIOR_EVENTS) / (expected + _PRIOR_EVENTS)


def fit_rates(log: Scenarios, unit: str) -> RateTable | None:
    """Fit the rates of the unit's events by segment, or return None if the log counts none."""
    impressions = log.weights * log.impressions
    served = _numbers(log, _SERVED)
    counts, rates = (_numbers(log, header) for header in _HEADERS[unit])
    if counts is not None:
        rates = counts if served is None else counts / served.clip(1e-300)
    if rates is None:
        return None
    events = impressions * rates.clip(0, 1)
    if not events.sum() > 0:
        return None

    usual = float(events.sum() / impressions.sum())
    expected = np.full(len(log), usual)
    segments: dict[str, Labels] = {}
    for name, column in log.columns.items():
        if not isinstance(column, Labels) or not 1 < len(column.names) <= MOST_VALUES:
            continue
        if len(combinations([*segments.values(), column], len(log))[1]) <= _MOST_CELLS:
            segments[name] = column
            expected *= _ratios(column.codes, events, expected * impressions)[column.codes]
    if not segments:
        return RateTable(usual)
    cells, values = combinations(list(segments.values()), len(log))
    by_cell = _ratios(cells, events, expected * impressions)
    by_cell *= np.bincount(cells, expected) / np.bincount(cells)
    return RateTable(
        usual, tuple(segments), tuple(zip(values, by_cell.clip(max=1).tolist(), strict=True))
    )


def _ratios(codes: Ints, events: Floats, expected: Floats) -> Floats:
    return np.asarray(shrunk_ratio(np.bincount(codes, events), np.bincount(codes, expected)))


def _numbers(log: Scenarios, header: str) -> Floats | None:
    for name, column in log.columns.items():
        words = " ".join(re.split(r"[\s_-]+", name.casefold())).removesuffix(" (%)")
        if re.fullmatch(header, words) and not isinstance(column, Labels):
            return np.nan_to_num(column)
    return None
