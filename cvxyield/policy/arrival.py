"""One impression, from what a caller says of it to what the compiled decision takes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cvxyield.arrays import Bools
from cvxyield.errors import InputError, unknown
from cvxyield.limits import finite_number
from cvxyield.market.labels import folded, label, matching_column
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import READER
from cvxyield.market.sales.rules import Values
from cvxyield.market.times import moment, time_features
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.plan import Plan

_MOST_REMEMBERED = 100_000


class Arrival:
    """Working space, which each `read` fills again."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._book = plan, plan.layout.book
        self.indices = {name: index for index, name in enumerate(plan.names)}
        self._targets = np.zeros(len(plan.names), np.int32)
        self._qualities = np.zeros(len(plan.names))
        self.traits = np.zeros(plan.layout.trait_count)
        self._implied = np.array(
            [self._book is not None and name in self._book.implied for name in plan.names]
        )
        self._expects_quality = bool(plan.totals.quality[self._implied].any())
        self._passing: dict[tuple[str, str], Bools] = {}
        # Contracts that an edit has taken out of the book, which callers may go on naming for a
        # while.
        self.departed: frozenset[str] = frozenset()
        self.time: float | None = None
        self.features: Mapping[str, Any] = {}
        # Under caps: the id of the impression's reader, and the capped contracts that its other
        # terms allow.
        self.reader: Any = None
        self.capped: list[int] = []
        self._has_caps = bool(self._book and self._book.is_capped.any())

    def read(
        self, qualities: Any, features: Mapping[str, Any], time: Any
    ) -> tuple[Any, Any, Any, int]:
        """The contracts on target, their qualities, the traits and the exchange's curve."""
        book, entries = self._book, self._entries(qualities)
        self.time = None if time is None else moment(time, book.zone if book else None)
        if book and book.horizon and self.time is None:
            raise InputError("the plan is dated, so it needs each impression's time")
        if self.time is not None:
            derived = time_features(self.time)
            features = {**features, **derived} if book and book.horizon else {**derived, **features}
        if book:
            entries = self._within_terms(book, entries, features)
        for place, (index, quality) in enumerate(entries):
            self._targets[place], self._qualities[place] = index, quality
        for place, reader in enumerate(self._plan.layout.readers):
            self.traits[place] = reader.value(features)
        self.features, count = features, len(entries)
        curve = self._plan.exchange.curve_index((quality for _, quality in entries), features)
        return self._targets[:count], self._qualities[:count], self.traits, curve

    def stream(self, impressions: Scenarios) -> Scenarios:
        """Many impressions, each on target only where the contracts' terms allow."""
        if (book := self._book) is None:
            return impressions
        if unstated := book.implied - impressions.implied:
            stated = {impressions.names[index] for index in np.unique(impressions.targets)}
            impressions = replace(
                impressions, implied=impressions.implied | (unstated - stated), restricted_to=None
            )
        impressions = book.restricted(impressions)
        if book.horizon and impressions.times is not None:
            outside = int(
                (
                    (impressions.times < book.horizon[0]) | (impressions.times >= book.horizon[1])
                ).sum()
            )
            if outside:
                warnings.warn(
                    f"{outside:,} impressions lie outside the plan's dates, "
                    "so no contract gets them",
                    stacklevel=4,
                )
        return impressions

    def _entries(self, qualities: Any) -> list[tuple[int, float]]:
        try:
            indices = self.indices
            entries = [
                (indices[name], quality)
                for name, quality in qualities.items()
                if math.isfinite(quality)
            ]
            if len(entries) == len(qualities):
                return sorted(entries)
        except (KeyError, TypeError, AttributeError, OverflowError):
            pass
        if not hasattr(qualities, "items"):
            raise InputError(f"qualities must map contract names to numbers, not {qualities!r}")
        checked = {}
        for name, quality in qualities.items():
            if str(name) in self.departed:
                continue
            if str(name) not in self.indices:
                raise InputError(unknown("contract", name, self._plan.names))
            if quality is not None:
                checked[self.indices[str(name)]] = finite_number(
                    f"the quality for contract {name!r}", quality
                )
        return sorted(checked.items())

    def _within_terms(
        self, book: Book, entries: list[tuple[int, float]], features: Mapping[str, Any]
    ) -> list[tuple[int, float]]:
        changes, flying = book.flights
        allowed = flying[changes.searchsorted(self.time or 0.0, "right")]
        given = (
            features
            if book.conditions.keys() <= features.keys()
            else {folded(str(k)): v for k, v in features.items()}
        )
        for column, conditions in book.conditions.items():
            if column not in given:
                name = conditions[0][1].column
                raise InputError(
                    f"a rule depends on {name!r}; pass it among the impression's features"
                )
            key = column, "" if given[column] is None else label(given[column])
            if key not in self._passing:
                if len(self._passing) > _MOST_REMEMBERED:
                    self._passing.clear()
                self._passing[key] = book.passing(column, Values.of_labels(key[1:]))[0]
            allowed = allowed & self._passing[key]
        if self._has_caps:
            self.reader = features.get(matching_column(features, READER) or READER)
            self.capped = np.flatnonzero(allowed & book.is_capped).tolist()
        if book.words:
            self.traits[-book.words :] = book.packed(allowed[None])[0]
        is_allowed = allowed.tolist()
        entries = [entry for entry in entries if is_allowed[entry[0]]]
        if not book.implied:
            return entries
        stated = dict(entries)
        if others := [
            index
            for index in np.flatnonzero(allowed & self._implied).tolist()
            if index not in stated
        ]:
            stated |= dict.fromkeys(others, self._common_quality(features))
        return sorted(stated.items())

    def _common_quality(self, features: Mapping[str, Any]) -> float:
        if (key := matching_column(features, "quality")) is not None:
            return finite_number("the feature 'quality'", features[key])
        if self._expects_quality:
            self._expects_quality = False
            warnings.warn(
                "the plan was made on a column 'quality', but an impression has none, "
                "so 0 was taken; "
                "pass it among the features",
                stacklevel=6,
            )
        return 0.0
