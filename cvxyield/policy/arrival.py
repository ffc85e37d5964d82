"""One impression, from what a caller says of it to what the compiled decision takes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxyield.arrays import GOLDEN, Bools
from cvxyield.errors import InputError, unknown
from cvxyield.limits import finite_number
from cvxyield.market.horizon import NO_TIME
from cvxyield.market.labels import EXACT_WHOLE, folded, label, matching_column
from cvxyield.market.sales.caps import key_column
from cvxyield.market.sales.cell_values import CellValues
from cvxyield.market.sales.sponsors import LOT
from cvxyield.market.times import moment, time_features
from cvxyield.pricing.plan import Plan

# So many values of the rules' columns are remembered with the contracts that they pass.
_MOST_REMEMBERED = 100_000
_NUMBERS = (int, float, np.integer, np.floating)
# By contract on target, its place and its quality.
Entries = list[tuple[int, float]]


class Arrival:
    """An arrival is the working space for one impression, which each `read` fills again.

    `former_names` are names that an edit has taken out of the book, which callers may go on using
    for a while. Each leads to its contract's name today, or to None if the contract has gone.
    """

    def __init__(self, plan: Plan, former_names: Mapping[str, str | None]) -> None:
        self._plan = plan
        self._book = book = plan.layout.book
        self._places = {name: place for place, name in enumerate(plan.names)}
        self._former_names = former_names
        self._implied = np.array([name in book.implied for name in plan.names])
        self._expects_quality = bool(plan.totals.quality[self._implied].any())
        self._has_caps = bool(book.is_capped.any())
        self._chooses_curve = bool(plan.exchange.columns or plan.exchange.edges)
        self._passing: dict[tuple[str, str, bool], Bools] = {}
        self._every_slot = np.ones(len(book.rules.owners), dtype=bool)
        # The first `count` targets, qualities and stored amounts are the impression's.
        self.count = 0
        self.targets = np.zeros(len(plan.names), np.int32)
        self.qualities = np.zeros(len(plan.names))
        self.entry_amounts = np.zeros(len(plan.names) * plan.layout.has_amounts)
        self.traits = np.zeros(plan.layout.trait_count)
        self.curve = 0
        self.time = NO_TIME
        self.period = 0
        self.features: Mapping[str, Any] = {}
        # Under caps: its value of each key, and the capped contracts that their other terms allow.
        self.keys: dict[str, Any] = {}
        self.capped: list[int] = []
        # By the place of each contract on target whose goal is not in impressions.
        self.amounts: dict[int, float] = {}

    def read(self, qualities: Any, features: Mapping[str, Any], time: Any, number: int = 0) -> None:
        """Fill the working space with one impression.

        `number` is how many impressions came before, from which a sponsorship's lot is made.
        """
        plan = self._plan
        entries = self._entries(qualities)
        if time is None:
            self.time = self._book.horizon.time_of(None)
        else:
            features = self._read_time(time, features)
        if self._book.sponsors and LOT not in features:
            features = {**features, LOT: number * GOLDEN % 1}
        if not self._book.is_plain:
            entries = self._within_terms(entries, features)
        if self._book.measures:
            self._read_amounts(entries, features)
        for slot, (place, quality) in enumerate(entries):
            self.targets[slot] = place
            self.qualities[slot] = quality
        self.count = len(entries)
        for trait, reader in enumerate(plan.layout.readers):
            self.traits[trait] = reader.value(features)
        for weighting, places in plan.layout.weightings:
            self.traits[places] = weighting.value(features)
        self.features = features
        if self._chooses_curve:
            self.curve = plan.exchange.curve_index((quality for _, quality in entries), features)

    def _read_amounts(self, entries: Entries, features: Mapping[str, Any]) -> None:
        measures = self._book.measures
        self.amounts = {
            place: measures[place].amount(quality, features, self._plan.names[place])
            for place, quality in entries
            if place in measures
        }
        if len(self.entry_amounts):
            for slot, (place, _) in enumerate(entries):
                self.entry_amounts[slot] = self.amounts.get(place, 1.0)

    def _read_time(self, time: Any, features: Mapping[str, Any]) -> Mapping[str, Any]:
        """Set the time and the period, and return the features with the day, hour and weekday."""
        horizon = self._book.horizon
        stated = moment(time, self._book.zone)
        self.time = horizon.time_of(stated)
        self.period = self._plan.outlook.period_at(self.time)
        derived = time_features(stated)
        by_clock = {name: derived[name] for name in derived if name in horizon.clock_columns}
        return {**derived, **features, **by_clock}

    def _entries(self, qualities: Any) -> Entries:
        """Return the place and the quality of each contract on target, in the contracts' order.

        Unusual input goes to the slower `_checked_entries`, which says what is wrong with it.
        """
        entries = []
        try:
            for name, quality in qualities.items():
                if not math.isfinite(quality):
                    return self._checked_entries(qualities)
                entries.append((self._places[name], quality))
        except (KeyError, TypeError, AttributeError, OverflowError):
            return self._checked_entries(qualities)
        entries.sort()
        return entries

    def _checked_entries(self, qualities: Any) -> Entries:
        if not hasattr(qualities, "items"):
            raise InputError(f"qualities must map contract names to numbers, not {qualities!r}")
        checked = {}
        for given, quality in qualities.items():
            name = self._former_names.get(str(given), str(given))
            if name is None:
                continue
            if name not in self._places and label(name) in self._places:
                name = label(name)
            if name not in self._places:
                raise InputError(unknown("contract", given, self._plan.names))
            if quality is not None:
                what = f"the quality for contract {given!r}"
                checked[self._places[name]] = finite_number(what, quality)
        return sorted(checked.items())

    def _within_terms(self, entries: Entries, features: Mapping[str, Any]) -> Entries:
        """Return the entries that flights and rules allow, and those of implied contracts."""
        book = self._book
        allowed = self._allowed(features)
        if book.sponsors:
            allowed = self._after_sponsors(allowed, entries, features[LOT])
        if self._has_caps:
            self.keys = {key: features.get(key_column(features, key) or key) for key in book.keys}
            self.capped = np.flatnonzero(allowed & book.is_capped).tolist()
        if book.words:
            self.traits[-book.words :] = book.packed(allowed[None])[0]
        is_allowed = allowed.tolist()
        stated = {place: quality for place, quality in entries if is_allowed[place]}
        if not book.implied:
            return list(stated.items())
        implied = np.flatnonzero(allowed & self._implied).tolist()
        unstated = [place for place in implied if place not in stated]
        if unstated:
            stated |= dict.fromkeys(unstated, self._common_quality(features))
        return sorted(stated.items())

    def _after_sponsors(self, allowed: Bools, entries: Entries, lot: Any) -> Bools:
        sponsors = self._book.sponsors
        lots = np.array([finite_number(f"the feature {LOT!r}", lot, 0, 1)])
        holders = sponsors.holders(np.zeros(1, np.int32), allowed[None], lots)
        is_on_target = self._implied[holders] | any(place == holders[0] for place, _ in entries)
        return np.asarray(sponsors.narrowed(allowed[None], holders, is_on_target)[0])

    def _allowed(self, features: Mapping[str, Any]) -> Bools:
        """Return, by contract, whether its flight and its rule allow the impression."""
        book = self._book
        changes, flying = book.flights
        allowed = flying[changes.searchsorted(self.time, "right")]
        rules = book.rules
        if not rules.columns:
            return allowed
        if not rules.columns.keys() <= features.keys():
            features = {folded(str(name)): value for name, value in features.items()}
        by_slot = self._every_slot
        for column, name in rules.columns.items():
            if column not in features:
                raise InputError(
                    f"a rule depends on {name!r}; pass it among the impression's features"
                )
            by_slot = by_slot & self._passes(column, features[column])
        return allowed & rules.by_contract(by_slot)

    def _passes(self, column: str, value: Any) -> Bools:
        """Return, by slot of the rules, whether the column's value passes.

        A number has lost its spelling, so it is matched as a log's column of numbers is.
        """
        is_number = bool(isinstance(value, _NUMBERS) and -EXACT_WHOLE < value < EXACT_WHOLE)
        text = "" if value is None else label(value)
        key = column, text, is_number
        if key not in self._passing:
            if len(self._passing) > _MOST_REMEMBERED:
                self._passing.clear()
            rules = self._book.rules
            if is_number:
                values = CellValues.of_numbers(np.array([value], dtype=float))
            else:
                values = CellValues.of_labels([text], rules.columns[column])
            self._passing[key] = rules.passing(column, values)[0]
        return self._passing[key]

    def _common_quality(self, features: Mapping[str, Any]) -> float:
        """Return the feature `quality`, or 0, for implied contracts that were given no quality."""
        key = matching_column(features, "quality")
        if key is not None:
            return finite_number("the feature 'quality'", features[key])
        if self._expects_quality:
            self._expects_quality = False
            warnings.warn(
                "the plan was made on a column 'quality', but an impression has none, "
                "so 0 was taken; pass it among the features",
                stacklevel=6,
            )
        return 0.0
