"""A sales book's terms: which impressions each contract may receive, and what shortfall costs."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints, frozen
from cvxyield.errors import InputError, located, unknown
from cvxyield.identity import NO_IDENTITY, WHEN_SET
from cvxyield.limits import MAX_CAPPED_PAIRS, MAX_CAPS
from cvxyield.market.horizon import COUNTED, Horizon
from cvxyield.market.labels import folded
from cvxyield.market.sales.caps import FIRST_PERIODS, Cap, Scope
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.sales.line_caps import frequency_caps, rival_caps
from cvxyield.market.sales.measures import Measure, with_amounts
from cvxyield.market.sales.rule_table import RuleTable
from cvxyield.market.sales.rules import Rule, is_joined_by_words, parse_rule
from cvxyield.market.sales.sponsors import LOT, Sponsors, with_lots
from cvxyield.market.times import DAY, HOUR, TIME_PARTS, column_times, real_lengths, time_zone
from cvxyield.market.traffic.condensed import condensed
from cvxyield.market.traffic.keys import Key, Kind, of_some_parties
from cvxyield.market.traffic.partitions import Partitions
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.sparse import number_tuples

# Where a contract may go off target: anywhere, nowhere, or within its flight and rule.
ANYWHERE = -1
NOWHERE = -2
WITHIN = 0
# A gate says whether a contract may go off target. Kernels get gates as the bits of a float, which
# holds this many exactly.
GATES_PER_WORD = 52


@dataclass(frozen=True)
class Terms:
    """The terms of one contract.

    The flight is from `start` up to `end` on the wall clock, and lies within the book's dates.

    A contract that `is_idle` owes nothing and may receive nothing. It has no rule, so the log needs
    no column for it. A sponsorship takes a `percent` of the requests that fit it. A goal with a
    `measure` is not in impressions. A contract that `is_budget` loses only its rate by ending
    short.
    """

    name: str
    start: float = -math.inf
    end: float = math.inf
    targeting: str | None = None
    shortfall: float | None = None
    rate: float | None = None
    is_idle: bool = field(default=False, metadata=NO_IDENTITY)
    frequency_cap: str | None = field(default=None, metadata=WHEN_SET)
    percent: float | None = field(default=None, metadata=WHEN_SET)
    measure: Measure | None = field(default=None, metadata=WHEN_SET)
    is_budget: bool | None = field(default=None, metadata=WHEN_SET)
    on_target_only: bool | None = field(default=None, metadata=WHEN_SET)

    @classmethod
    def of(cls, contract: Contract, horizon: Horizon, zone: str | None) -> Terms:
        flight = contract.flight(horizon, zone)
        first, last = (float(min(max(side, horizon.start), horizon.end)) for side in flight)
        terms = cls(contract.name, first, last, None, contract.shortfall, contract.rate)
        if contract.budget is not None:
            terms = replace(
                terms, shortfall=contract.shortfall or contract.unit_rate, is_budget=True
            )
        if contract.idle or horizon.why_outside(*flight):
            return replace(terms, is_idle=True)
        return replace(
            terms,
            targeting=contract.targeting,
            frequency_cap=contract.frequency_cap,
            percent=float(contract.count or 0) if contract.is_sponsorship else None,
            measure=contract.measure,
            on_target_only=contract.on_target_only or None,
        )

    @property
    def rule(self) -> Rule:
        return parse_rule(self.targeting or "")

    @property
    def is_plain(self) -> bool:
        """Say whether this is one of the paper's contracts, which have only a share."""
        return self == Terms(self.name, rate=self.rate)

    @property
    def is_bound(self) -> bool:
        """Say whether a flight, a rule or a percentage keeps some impressions from the contract."""
        return bool(self.end < math.inf or self.targeting or self.percent is not None)


@dataclass(frozen=True)
class Book:
    """The terms of all contracts, with their horizon and caps. Every model has a book.

    An `implied` contract is on target wherever its terms allow. `other_caps` are all caps but the
    contracts' own frequency caps.
    """

    terms: tuple[Terms, ...]
    horizon: Horizon = COUNTED
    zone: str | None = None
    implied: frozenset[str] = frozenset()
    other_caps: tuple[Cap, ...] = field(default=(), metadata=WHEN_SET)

    @classmethod
    def of(
        cls,
        contracts: Sequence[Contract],
        start: Any,
        end: Any,
        zone: str | None,
        caps: Sequence[Cap] = (),
    ) -> Book:
        time_zone(zone)
        horizon = Horizon.of(start, end, zone)
        terms = tuple(Terms.of(contract, horizon, zone) for contract in contracts)
        daily = [
            Cap(each.name, each.daily_cap, None, "day") for each in contracts if each.daily_cap
        ]
        rivals = rival_caps((each.name, each.exclusion) for each in contracts)
        book = cls(terms, horizon, zone, other_caps=tuple(dict.fromkeys([*caps, *daily, *rivals])))
        book._check_caps()
        # No plan depends on a rate, and a stored plan of the paper's book has none.
        if book.is_plain:
            return cls.plain(contract.name for contract in contracts)
        return book

    @classmethod
    def plain(cls, names: Iterable[str]) -> Book:
        return cls(tuple(map(Terms, names)))

    @cached_property
    def is_plain(self) -> bool:
        """Say whether this is the paper's book, in which any impression can go to any contract."""
        has_more = self.zone or self.implied or self.other_caps
        return not has_more and all(terms.is_plain for terms in self.terms)

    @property
    def recorded_as(self) -> Book | None:
        """Return the book as a fingerprint records it. The paper's book leaves no mark."""
        return None if self.is_plain else self

    @cached_property
    def shortfalls(self) -> Floats:
        """Return each contract's cost of shortfall, or NaN if the contract must be delivered."""
        return frozen([np.nan if each.shortfall is None else each.shortfall for each in self.terms])

    @cached_property
    def off_target_scopes(self) -> Ints:
        """Return where each contract may go off target: `ANYWHERE`, `NOWHERE` or `WITHIN`."""
        is_bound = self.is_capped | [each.is_bound for each in self.terms]
        is_barred = [
            each.shortfall is not None
            or each.name in self.implied
            or each.is_idle
            or bool(each.measure or each.on_target_only)
            for each in self.terms
        ]
        return frozen(np.where(is_barred, NOWHERE, np.where(is_bound, WITHIN, ANYWHERE)), np.int64)

    @cached_property
    def amount_places(self) -> list[int]:
        """Return the places of the contracts whose amounts come from a column."""
        return [place for place, measure in self.measures.items() if not measure.is_quality]

    @cached_property
    def is_live(self) -> Bools:
        return frozen([not each.is_idle for each in self.terms], bool)

    @cached_property
    def measures(self) -> dict[int, Measure]:
        """Return, by place, the measures of the live contracts whose goals are not impressions."""
        return {at: terms.measure for at, terms in enumerate(self.terms) if terms.measure}

    @cached_property
    def is_measured(self) -> Bools:
        return frozen([terms.measure is not None for terms in self.terms], bool)

    @cached_property
    def is_chance(self) -> Bools:
        return frozen([bool(each.measure and each.measure.is_chance) for each in self.terms], bool)

    @cached_property
    def is_budget(self) -> Bools:
        return frozen([bool(terms.is_budget) for terms in self.terms], bool)

    @cached_property
    def days_in_flight(self) -> Floats:
        """Return, by contract, how many days of the horizon its flight and its rule let it run."""
        edges = self.horizon.day_edges()
        if not len(edges):
            return np.zeros(len(self.terms))
        starts, ends = self.sides
        overlaps = np.minimum(edges[1:, None], ends) - np.maximum(edges[:-1, None], starts)
        is_open = self.parts_by_day(edges[:-1] // DAY * DAY, True) > 0
        return np.asarray((overlaps.clip(0) * is_open).sum(axis=0) / DAY)

    @cached_property
    def places(self) -> dict[str, int]:
        return {terms.name: place for place, terms in enumerate(self.terms)}

    @cached_property
    def caps(self) -> tuple[Cap, ...]:
        """Return every cap that is on some live contract."""
        own = [cap for each in self.terms for cap in frequency_caps(each.name, each.frequency_cap)]
        others = [cap for cap in self.other_caps if self.is_live[self.members(cap)].any()]
        return tuple(dict.fromkeys([*own, *others]))

    @cached_property
    def scopes(self) -> tuple[Scope, ...]:
        return tuple(dict.fromkeys(cap.scope for cap in self.caps))

    def in_words(self, contract: int, amount: float) -> str:
        """Write an amount of a contract's goal, with its unit."""
        if measure := self.terms[contract].measure:
            return f"{amount:,.{0 if amount >= 100 else 2}f} {measure.in_words}"
        return f"{amount:,.0f} impressions"

    def members(self, cap: Cap) -> list[int]:
        return [self.places[name] for name in cap.contracts]

    def _check_caps(self) -> None:
        if len(self.other_caps) > MAX_CAPS:
            raise InputError(f"{len(self.other_caps):,} caps are above the limit of {MAX_CAPS:,}")
        for cap in self.other_caps:
            if strangers := [name for name in cap.contracts if name not in self.places]:
                raise InputError(
                    f"the cap of {cap}: {unknown('contract', strangers[0], self.places)}"
                )
        timed = [cap for cap in self.caps if cap.period]
        if timed and not self.horizon.is_dated:
            raise InputError(
                f"the cap of {timed[0]} cannot be kept without dates; "
                "give the model a `start` and an `end`, or cap the whole flight"
            )

    @cached_property
    def is_capped(self) -> Bools:
        return self._marked(self.caps)

    @cached_property
    def keys(self) -> dict[str, Bools]:
        """Return, for each key that caps count by, the contracts that need the key."""
        names = dict.fromkeys(cap.scope.key for cap in self.caps if cap.per)
        return {
            name: self._marked(cap for cap in self.caps if cap.scope.key == name) for name in names
        }

    def _marked(self, caps: Iterable[Cap]) -> Bools:
        """Return, by contract, whether it is live and under one of these caps."""
        is_member = np.zeros(len(self.terms), bool)
        for cap in caps:
            is_member[self.members(cap)] = True
        return frozen(is_member & self.is_live, bool)

    def keys_in(self, scenarios: Scenarios) -> list[Key]:
        """Return those of the caps' keys that the rows have."""
        found = (Key.of(scenarios, name) for name in self.keys)
        return [key for key in found if key is not None]

    def ties_rows(self, scenarios: Scenarios) -> bool:
        """Say whether a plan on these rows must keep caps that are not constraints on totals."""
        by_hours = any(cap.per is None and not cap.is_on_totals for cap in self.caps)
        return bool(self.keys_in(scenarios)) or (by_hours and scenarios.are_keys_whole)

    def fewer_rows(self, scenarios: Scenarios, count: int) -> Scenarios:
        """Return about `count` of the rows.

        Under caps that tie rows, readers are kept whole. Otherwise a dated book takes rows from all
        dates, and an undated book takes the first rows.
        """
        if self.ties_rows(scenarios):
            return of_some_parties(scenarios, self.keys_in(scenarios), count)
        if self.horizon.is_dated:
            return scenarios.evenly(count)
        return scenarios[:count]

    def condensed(self, scenarios: Scenarios, columns: Iterable[str] = ()) -> Scenarios:
        """Merge the rows that neither these terms nor these columns can tell apart."""
        if isinstance(scenarios, Partitions) or self.ties_rows(scenarios.source or scenarios):
            return scenarios
        read = {*columns, *self.rules.columns}
        for place, measure in self.measures.items():
            read |= {measure.consumes, measure.own_column(self.terms[place].name)}
        return condensed(scenarios, read, np.concatenate(self.sides))

    def count_pairs(self, scenarios: Scenarios, *, heeds_flights: bool = True) -> int:
        """Return an upper bound on the pairs of a row and a contract that may take the row.

        The bound is found in little memory.
        """
        classes, allowed = self.eligibility(scenarios, heeds_flights=heeds_flights)
        sizes = np.bincount(classes)
        is_implied = np.array([name in scenarios.implied for name in scenarios.names])
        takes_any = is_implied | (self.off_target_scopes != NOWHERE)
        by_contract = sizes @ allowed
        stored = np.bincount(scenarios.targets, minlength=len(self.terms))
        return int(np.where(takes_any, by_contract, np.minimum(stored, by_contract)).sum())

    def excess_pairs(self, scenarios: Scenarios, *, heeds_flights: bool = True) -> int:
        """Return `count_pairs` if the pairs are too many to plan on under the caps, or else 0."""
        if len(scenarios) * len(self.terms) <= MAX_CAPPED_PAIRS or not self.ties_rows(scenarios):
            return 0
        pairs = self.count_pairs(scenarios, heeds_flights=heeds_flights)
        return pairs if pairs > MAX_CAPPED_PAIRS else 0

    def check_size(self, scenarios: Scenarios) -> None:
        """Refuse rows that are too many for the caps, before their qualities are filled in."""
        if pairs := self.excess_pairs(scenarios):
            raise InputError(
                f"under caps a log may have {MAX_CAPPED_PAIRS:,} pairs of an impression and a "
                f"contract, not {pairs:,}; use fewer rows (--samples keeps each reader's views "
                "together)"
            )

    @cached_property
    def words(self) -> int:
        """Return how many traits of a row hold its gates, or 0 if no contract needs a gate."""
        needs_gates = bool((self.off_target_scopes == WITHIN).any())
        return math.ceil(len(self.terms) / GATES_PER_WORD) if needs_gates else 0

    @cached_property
    def rules(self) -> RuleTable:
        return RuleTable({terms.name: terms.targeting for terms in self.terms})

    @cached_property
    def sponsors(self) -> Sponsors:
        return Sponsors([terms.percent for terms in self.terms], self.is_capped)

    @property
    def without_sponsors(self) -> Book:
        """Return the book in which a sponsorship may have all that fits it, as any line may."""
        if not self.sponsors:
            return self
        return replace(self, terms=tuple(replace(terms, percent=None) for terms in self.terms))

    @property
    def has_joined_rules(self) -> bool:
        """Say whether a rule has `or`, `and` or brackets, which earlier formats do not hold."""
        return any(is_joined_by_words(terms.targeting or "") for terms in self.terms)

    @property
    def has_later_caps(self) -> bool:
        """Say whether the book has caps besides frequency caps by the hour, day, week or flight."""
        return bool(self.other_caps) or any(cap.period not in FIRST_PERIODS for cap in self.caps)

    @cached_property
    def sides(self) -> tuple[Floats, Floats]:
        """Return the start and the end of each flight."""
        starts = frozen([terms.start for terms in self.terms])
        ends = frozen([terms.end for terms in self.terms])
        return starts, ends

    def parts_by_day(self, mornings: Floats, has_supply: Bools | bool) -> Floats:
        """Return, by day and contract, the day's part of the time that the contract may run.

        That time is what the flight and the rule allow, on the days with supply.
        """
        hours = (mornings[:, None] + np.arange(0, DAY, HOUR)).ravel()
        starts, ends = self.sides
        within = np.minimum(hours[:, None] + HOUR, ends) - np.maximum(hours[:, None], starts)
        allowed = within.clip(0) * self.rules.open_hours(hours)
        allowed *= real_lengths(hours, HOUR, self.zone)[:, None]
        lengths = allowed.reshape(len(mornings), -1, len(self.terms)).sum(axis=1) * has_supply
        return lengths / lengths.sum(axis=0).clip(1e-300)

    @cached_property
    def flights(self) -> tuple[Floats, Bools]:
        """Return the times at which a flight starts or ends, and the contracts in flight.

        The contracts have a row for the stretch before each time, and one for after the last time.
        """
        starts, ends = self.sides
        changes = np.unique(np.r_[starts, ends])
        since = np.r_[-np.inf, changes][:, None]
        return changes, (since >= starts) & (since < ends) & self.is_live

    def timed(self, scenarios: Scenarios) -> Scenarios:
        """Return the rows with `times`, read from the column "time" if need be.

        In a dated book the times replace any column of days or hours.
        """
        own = set(map(folded, scenarios.columns))
        ruled_parts = (set(TIME_PARTS) - own) & set(self.rules.columns)
        if scenarios.times is None and "time" in own and (self.horizon.is_dated or ruled_parts):
            with located("column 'time'"):
                scenarios = scenarios.mapped(with_times, self.zone)
        self.horizon.check_times(scenarios)
        if not own.isdisjoint(self.horizon.clock_columns):
            return scenarios.mapped(_without_time_columns)
        return scenarios

    def eligibility(
        self, scenarios: Scenarios, *, heeds_flights: bool = True, ignores: Container[str] = ()
    ) -> tuple[Ints, Bools]:
        """Return each row's class, and by class and contract whether the terms allow the pair.

        A sponsorship's percentage is heeded only along with the flights, and for rows that have
        lots.
        """
        tables = [(np.zeros(len(scenarios), np.int32), self.is_live[None])]
        if heeds_flights and scenarios.times is not None:
            changes, flying = self.flights
            stages = changes.searchsorted(self.horizon.times_of(scenarios), "right")
            tables = [(stages.astype(np.int32), flying)]
        for key in self.keys_in(scenarios) if heeds_flights else ():
            # A cap cannot be kept for an impression with no value of its key.
            needs_key = self.keys[key.name]
            tables.append((key.has_value.astype(np.int32), np.array([~needs_key, self.is_live])))
        rules = self.rules
        tables = [(codes, allowed[:, rules.owners]) for codes, allowed in tables]
        for column in (column for column in rules.columns if column not in ignores):
            values, codes = rules.values(scenarios, column)
            passes = rules.passing(column, values)
            _, firsts, kinds = np.unique(
                np.packbits(passes, axis=1), axis=0, return_index=True, return_inverse=True
            )
            tables.append((kinds.ravel().astype(np.int32)[codes], passes[firsts]))
        classes = number_tuples(np.column_stack([codes for codes, _ in tables]))
        examples = np.flatnonzero(np.diff(np.maximum.accumulate(classes), prepend=-1))
        by_slot = np.ones((len(examples), len(rules.owners)), dtype=bool)
        for codes, passes in tables:
            by_slot &= passes[codes[examples]]
        allowed = rules.by_contract(by_slot)
        if heeds_flights and self.sponsors and LOT in scenarios.columns:
            return self.sponsors.eligibility(scenarios, classes, allowed)
        return classes, allowed

    def cut_by_lots(self, rows: Scenarios) -> Scenarios:
        """Return a forecast in which each sponsorship has its own part of every row that fits it.

        A reader's or a page's views are single requests, and stay whole.
        """
        if any(key.kind is not Kind.SEGMENT for key in self.keys_in(rows)):
            return with_lots(rows)
        return self.sponsors.cut(rows, *self.without_sponsors.eligibility(rows))

    def sponsored(self, rows: Scenarios) -> Floats:
        """Return, by contract, a sponsorship's percentage of the restricted rows that fit it."""
        classes, allowed = self.without_sponsors.eligibility(rows)
        booked = rows.weights * self.sponsors.crowding(allowed)[classes]
        return np.bincount(rows.targets, booked[rows.entry_rows()], len(self.terms)).astype(float)

    def restricted(self, scenarios: Scenarios) -> Scenarios:
        """Drop the qualities that the terms rule out, and add those that the terms imply."""
        # Rows that no book has touched meet the paper's, which rules nothing out.
        if scenarios.restricted_to == self or (self.is_plain and scenarios.restricted_to is None):
            return scenarios
        return self.timed(scenarios).mapped(self._restricted)

    def _restricted(self, scenarios: Scenarios) -> Scenarios:
        if self.sponsors:
            scenarios = with_lots(scenarios)
        classes, allowed = self.eligibility(scenarios)
        entries = _entries(scenarios, classes, allowed, allowed)
        rows = replace(scenarios, **entries, restricted_to=self)
        return with_amounts(rows, self.measures) if self.measures else rows

    def with_implied(self, scenarios: Scenarios) -> Scenarios:
        """Give each implied contract its qualities wherever its rule holds, at any time."""
        classes, allowed = self.eligibility(scenarios, heeds_flights=False)
        return replace(scenarios, **_entries(scenarios, classes, np.ones_like(allowed), allowed))

    def without_implied(self, scenarios: Scenarios) -> Scenarios:
        """Return the log without the qualities that `restricted` can give it again."""
        classes = np.zeros(len(scenarios), np.int32)
        everyone = np.ones((1, len(self.terms)), dtype=bool)
        return replace(scenarios, **_entries(scenarios, classes, everyone, ~everyone))

    def gates(self, scenarios: Scenarios) -> Floats:
        """Return, by row, the words whose bits say which contracts may have the row off target."""
        if not self.words:
            return np.zeros((len(scenarios), 0))
        classes, allowed = self.eligibility(scenarios)
        return self.packed(allowed)[classes]

    def packed(self, allowed: Bools) -> Floats:
        """Pack a table of classes by contracts into words of gates. `unpacked` reads the words."""
        bits = np.zeros((len(allowed), self.words * GATES_PER_WORD), dtype=bool)
        bits[:, : len(self.terms)] = allowed & (self.off_target_scopes == WITHIN)
        return np.einsum(
            "rwb,b->rw",
            bits.reshape(len(allowed), self.words, -1),
            2.0 ** np.arange(GATES_PER_WORD),
        )

    def unpacked(self, words: Floats) -> Bools:
        """Return, by row of gates and contract, whether the contract may go off target there."""
        may = np.tile(self.off_target_scopes == ANYWHERE, (len(words), 1))
        for index in np.flatnonzero(self.off_target_scopes == WITHIN):
            word, bit = divmod(index, GATES_PER_WORD)
            may[:, index] = (words[:, word].astype(np.int64) >> bit) & 1
        return may


def with_times(rows: Scenarios, zone: str | None) -> Scenarios:
    return replace(rows, times=column_times(rows.column("time"), zone))


def _without_time_columns(rows: Scenarios) -> Scenarios:
    kept = {
        name: column
        for name, column in rows.columns.items()
        if folded(name) not in (*TIME_PARTS, "time")
    }
    return replace(rows, columns=kept)


def _entries(scenarios: Scenarios, classes: Ints, keeps: Bools, implies: Bools) -> dict[str, Any]:
    """Return the sparse arrays of the qualities that are kept and of those that are implied.

    A stored quality stays where `keeps` allows it. An implied contract gets a quality wherever
    `implies` says. Both tables are by class and contract.
    """
    is_implied = np.array([name in scenarios.implied for name in scenarios.names])
    cells = np.repeat(classes.astype(np.int64) * len(is_implied), np.diff(scenarios.starts))
    cells += scenarios.targets
    kept = np.flatnonzero((keeps & ~is_implied).take(cells))
    starts = kept.searchsorted(scenarios.starts)
    targets = scenarios.targets[kept]
    qualities = scenarios.qualities[kept]
    if is_implied.any():
        added = sp.csr_array(implies & is_implied)[classes]
        shape = (len(scenarios), len(is_implied))
        has_quality = "quality" in map(folded, scenarios.columns)
        by_row = scenarios.numbers("quality") if has_quality else np.zeros(len(scenarios))
        # Each entry is numbered from 1, since a sum would drop a quality of 0.
        numbers = np.repeat(len(targets) + 1 + np.arange(len(scenarios)), np.diff(added.indptr))
        both = sp.csr_array((np.arange(1, len(targets) + 1), targets, starts), shape)
        both += sp.csr_array((numbers, added.indices, added.indptr), shape)
        starts = both.indptr
        targets = both.indices
        qualities = np.r_[qualities, by_row][both.data - 1]
    return {
        "starts": starts.astype(np.int64),
        "targets": targets.astype(np.int32),
        "qualities": qualities,
    }
