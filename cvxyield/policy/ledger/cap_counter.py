"""The one counter of all caps.

Deliveries are counted by contract, and a cap adds up those of its own. So counts follow a contract
through a pause, a new name or a move to another cap. A value of a key is known only by its hash,
under a secret of the state's own.
"""

from __future__ import annotations

import hashlib
import math
import secrets
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, numbered_together, ranks_within, rows_by_group
from cvxyield.compiler import Specialised
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import NO_KEY, Scope, key_text
from cvxyield.market.sales.periods import FLIGHT
from cvxyield.market.times import DAY, HOUR
from cvxyield.policy.events import Decided, Hashes, StreamKeys
from cvxyield.policy.ledger.accounts import Account
from cvxyield.policy.ledger.tallies import ALL_VIEWS, Tallies, filed_by
from cvxyield.policy.room import Room, Wiring, mark_free
from cvxyield.policy.stored.schema import SavedCaps, read_scope, written_scope

# A time is believed only once so many impressions have come since, and the clock has moved on to
# another hour. So a burst of wrong times makes the counter forget nothing.
_CONFIRMING = 1000
# A flight's counts are kept until the model starts this long after it, in case it is extended.
_KEPT_AFTER_FLIGHT = 31 * DAY
_WHOLE_FLIGHT = Scope(NO_KEY, FLIGHT)
_MARK_FREE = Specialised(mark_free)


class CapCounter:
    """The counter knows the deliveries and the decisions in flight in each bucket of each cap.

    If the counter `counts_views`, it also knows how many impressions each bucket has had.
    """

    def __init__(self, book: Book) -> None:
        self.counts_views = False
        self._secret = secrets.token_bytes(16)
        self._delivered = Tallies()
        self._in_flight = Tallies()
        # By contract, the scopes that it is counted in. One that is not live also keeps its last.
        self._counted: dict[str, list[Scope]] = {}
        # When the clock entered each of its latest hours: the decisions so far, and the time.
        self._hours: list[tuple[int, float]] = []
        self._take_book(book)

    def _take_book(self, book: Book) -> None:
        self._book = book
        self.has_caps = bool(book.caps)
        self._wiring = Wiring.of(book)
        for place, terms in enumerate(book.terms):
            last = self._counted.pop(terms.name, [])
            scopes = [book.caps[cap].scope for cap in self._caps_of([place])]
            if terms.is_idle:
                scopes = last + scopes
            if scopes:
                self._counted[terms.name] = list(dict.fromkeys(scopes))
        ones = np.ones(len(book.caps), np.int64)
        self.room_of_one = Room.of(self._wiring, np.zeros(1), len(book.scopes), ones)

    def _caps_of(self, contracts: Iterable[int]) -> list[int]:
        starts = self._wiring.starts
        caps = self._wiring.caps
        found = (caps[starts[contract] : starts[contract + 1]].tolist() for contract in contracts)
        return list(dict.fromkeys(cap for own in found for cap in own))

    @property
    def is_in_use(self) -> bool:
        return bool(self._counted or self._delivered.counts)

    def hashed(self, value: Any) -> str | None:
        """Return the hash of a key's value under the secret, or None if the value is empty."""
        text = key_text(value)
        if text is None:
            return None
        encoded = text.encode("utf-8", "surrogatepass")
        return hashlib.blake2b(encoded, digest_size=8, key=self._secret).hexdigest()

    def hashes(self, values: Mapping[str, Any]) -> Hashes:
        """Return the hashes of an impression's values, by key. Empty values are left out."""
        hashed = {key: self.hashed(value) for key, value in values.items()}
        return {key: text for key, text in hashed.items() if text}

    def admitted(self, hashes: Hashes, contracts: Iterable[int], time: float) -> Bools:
        """Return, by contract and for discarding, whether the caps have room for one impression.

        The answer holds only for the `contracts` that are asked about. The call leaves
        `room_of_one` filled in.
        """
        room = self.room_of_one
        book = self._book
        room.times[0] = time
        buckets: list[tuple[int, str] | None] = []
        for place, scope in enumerate(book.scopes):
            number = scope.period.number(time)
            value = _value_in(scope, hashes)
            if value is None or self._delivered.is_forgotten(scope, time):
                buckets.append(None)
                continue
            buckets.append((number, value))
            if self.counts_views:
                room.closes[0, place] = scope.period.end(number)
                views = self._counters(scope, number, [ALL_VIEWS])
                room.seen[0, place] = sum(counter.get(value, 0) for counter in views)
        for place in self._caps_of(contracts):
            cap = book.caps[place]
            left = 0
            bucket = buckets[self._wiring.scopes[place]]
            if bucket:
                counters = self._counters(cap.scope, bucket[0], cap.contracts)
                left = cap.at_most - sum(counter.get(bucket[1], 0) for counter in counters)
            room.left[place] = max(left, 0)
        is_free = np.ones(len(book.terms) + 1, bool)
        _MARK_FREE.call(room, is_free)
        return is_free

    def room_of_many(self, keys: StreamKeys, times: Floats) -> Room:
        book = self._book
        sorted_rows = [self._sorted(scope, keys, times) for scope in book.scopes]
        sizes = np.array([codes.max() + 1 for codes, _ in sorted_rows])[self._wiring.scopes]
        room = Room.of(self._wiring, times, len(book.scopes), sizes)
        for place, scope in enumerate(book.scopes):
            codes, buckets = sorted_rows[place]
            room.buckets[:, place] = codes
            if self.counts_views and buckets:
                room.closes[:, place] = scope.period.ends(times)
                earlier = self._used(scope, buckets, [ALL_VIEWS], codes.max() + 1)
                room.seen[:, place] = earlier[codes] + ranks_within(codes)
        for place, cap in enumerate(book.caps):
            _, buckets = sorted_rows[self._wiring.scopes[place]]
            used = self._used(cap.scope, buckets, cap.contracts, sizes[place])
            room.left[room.firsts[place] : room.firsts[place + 1]] = (cap.at_most - used).clip(0)
        return room

    def _sorted(
        self, scope: Scope, keys: StreamKeys, times: Floats
    ) -> tuple[Ints, dict[int, dict[str, int]]]:
        """Return each row's bucket or -1, and the buckets by their period's number and value."""
        values = _values_in(scope, keys, len(times))
        is_lost = np.zeros(len(times), bool)
        if self._delivered.forgotten.get(scope):
            # No period begins within a minute.
            minutes, places = np.unique(times // 60 * 60, return_inverse=True)
            lost = [self._delivered.is_forgotten(scope, time) for time in minutes.tolist()]
            is_lost = np.array(lost)[places]
        numbers = scope.period.numbers(times)
        codes = np.full(len(times), -1)
        buckets: dict[int, dict[str, int]] = {}
        count = 0
        for number in np.unique(numbers).tolist():
            rows = np.flatnonzero((numbers == number) & ~is_lost)
            own = [values[row] for row in rows.tolist()]
            distinct = (value for value in dict.fromkeys(own) if value is not None)
            places_of: dict[Any, int] = {value: at for at, value in enumerate(distinct, count)}
            codes[rows] = [places_of.get(value, -1) for value in own]
            count += len(places_of)
            if places_of:
                buckets[number] = places_of
        return codes, buckets

    def _used(
        self, scope: Scope, buckets: dict[int, dict[str, int]], names: Sequence[str], size: int
    ) -> Ints:
        """Return, by bucket, how many places the named contracts have taken."""
        used = np.zeros(size, np.int64)
        for number, places in buckets.items():
            for counter in self._counters(scope, number, names):
                for value in places.keys() & counter.keys():
                    used[places[value]] += counter[value]
        return used

    def _counters(self, scope: Scope, number: int, names: Sequence[str]) -> list[Counter[str]]:
        """Return these contracts' counters in one period: deliveries, and decisions in flight."""
        return [
            by_contract[name]
            for tallies in (self._delivered, self._in_flight)
            for by_contract in tallies.of_period(scope, number)
            for name in names
            if name in by_contract
        ]

    def count_view(self, hashes: Hashes | None, time: float) -> None:
        _add(self._delivered, self._book.scopes, ALL_VIEWS, hashes, time, 1)

    def count_delivery(self, contract: str, hashes: Hashes | None, time: float) -> None:
        if contract in self._counted:
            _add(self._delivered, self._counted[contract], contract, hashes, time, 1)

    def hold(self, decided: Decided, change: int) -> None:
        """Take a decision's place under its caps, or give the place back if `change` is -1."""
        contract = decided.decision.contract
        if contract in self._counted:
            scopes = self._counted[contract]
            _add(self._in_flight, scopes, contract, decided.hashes, decided.time, change)

    def count_stream(self, keys: StreamKeys, times: Floats, receivers: Ints) -> None:
        """Count a stream's deliveries in their buckets, and its views if those are counted.

        `receivers` has the number after the last contract for an impression that no contract got.
        """
        names = [terms.name for terms in self._book.terms]
        for scope in self._book.scopes:
            values = _values_in(scope, keys, len(times))
            numbers = filed_by(scope).numbers(times)
            is_counted = np.array([scope in self._counted.get(name, ()) for name in [*names, ""]])
            batches = [(np.flatnonzero(is_counted[receivers]), receivers, names)]
            if self.counts_views:
                batches.append((np.arange(len(times)), 0 * receivers, [ALL_VIEWS]))
            for rows, owners, titles in batches:
                for run in _runs(rows, numbers, owners):
                    title = titles[owners[run[0]]]
                    counter = self._delivered.counter(scope, int(numbers[run[0]]), title)
                    run_values = (values[row] for row in run)
                    counter.update(value for value in run_values if value is not None)

    def enter_hour(self, now: float, draws: int) -> None:
        """Note the clock's new hour after `draws` decisions, and forget what is surely over."""
        horizon = self._book.horizon
        if not horizon.start <= now < horizon.end:
            return
        self._hours.append((draws, now // HOUR * HOUR))
        while len(self._hours) > 1 and draws - self._hours[1][0] >= _CONFIRMING:
            del self._hours[0]
        if draws - self._hours[0][0] >= _CONFIRMING:
            times = [time for _, time in self._hours]
            self._delivered.forget(min(times), max(times) + HOUR)

    def rebook(
        self,
        book: Book,
        names: Mapping[str, str],
        accounts: Mapping[str, Account],
        days: Mapping[str, Counter[int]],
        renewed: Iterable[str],
        now: float,
    ) -> None:
        """Go on under another book. The `renewed` contracts have begun a new flight.

        `days` has each contract's deliveries by day, with those before the new book's start.
        The decisions in flight must then be held again.
        """
        before = {names.get(old, old): scopes for old, scopes in self._counted.items()}
        self._counted = dict(before)
        self._delivered.rename(names)
        self._in_flight = Tallies()
        self._take_book(book)
        for name in renewed:
            self._delivered.drop_flight(name)
        self._drop_what_is_long_over(accounts)
        for name, scopes in self._counted.items():
            for scope in set(scopes) - set(before.get(name, ())):
                if scope.key != NO_KEY or not scope.period.is_whole_days:
                    self._delivered.start_from_others(scope, float(book.horizon.nearest(now)), name)
                elif scope != _WHOLE_FLIGHT:
                    self._start_from_days(scope, name, days.get(name, Counter()))
        self.catch_up_with(accounts)

    def catch_up_with(self, accounts: Mapping[str, Account]) -> None:
        """Make each cap on all of a flight's impressions count what its contracts have had."""
        for name, scopes in self._counted.items():
            if _WHOLE_FLIGHT not in scopes:
                continue
            had = accounts[name].lifetime
            if had:
                counter = self._delivered.counter(_WHOLE_FLIGHT, FLIGHT.number(0.0), name)
                counter |= Counter({NO_KEY: had})

    def _start_from_days(self, scope: Scope, name: str, days: Counter[int]) -> None:
        by_period: Counter[int] = Counter()
        for day, count in days.items():
            by_period[scope.period.number(day * DAY)] += count
        for number, count in by_period.items():
            counter = self._delivered.counter(scope, number, name)
            counter |= Counter({NO_KEY: count})

    def _drop_what_is_long_over(self, accounts: Mapping[str, Account]) -> None:
        long_ago = self._book.horizon.start - _KEPT_AFTER_FLIGHT
        needed = {name for cap in self._book.caps for name in cap.contracts}
        for name, account in accounts.items():
            if name not in needed and (account.end or math.inf) < long_ago:
                self._delivered.drop_flight(name)
                self._counted.pop(name, None)
        for scope, numbers in self._delivered.forgotten.items():
            numbers -= {number for number in numbers if filed_by(scope).end(number) < long_ago}

    def state(self) -> dict[str, Any] | None:
        if not self.is_in_use:
            return None
        tallies = self._delivered
        return {
            "secret": self._secret.hex(),
            "counts_views": self.counts_views,
            "counted": {name: list(map(written_scope, own)) for name, own in self._counted.items()},
            "counts": [
                [written_scope(scope), number, name, dict(counter)]
                for scope, number, name, counter in tallies
                if counter
            ],
            "forgotten": [
                [written_scope(scope), sorted(numbers)]
                for scope, numbers in tallies.forgotten.items()
            ],
            "hours": list(self._hours),
        }

    @classmethod
    def restored(cls, saved: SavedCaps | None, book: Book) -> CapCounter:
        counter = cls(book)
        if saved is None:
            return counter
        counter._secret = bytes.fromhex(saved.secret)
        counter.counts_views = saved.counts_views
        counter._hours = list(saved.hours)
        counter._counted = {name: list(map(read_scope, own)) for name, own in saved.counted.items()}
        counter._take_book(book)
        for scope, number, name, counts in saved.counts:
            counter._delivered.counter(read_scope(scope), number, name).update(counts)
        for scope, numbers in saved.forgotten:
            counter._delivered.forgotten[read_scope(scope)] = set(numbers)
        return counter


def _value_in(scope: Scope, hashes: Hashes) -> str | None:
    return NO_KEY if scope.key == NO_KEY else hashes.get(scope.key)


def _values_in(scope: Scope, keys: StreamKeys, count: int) -> Sequence[str | None]:
    return [NO_KEY] * count if scope.key == NO_KEY else keys[scope.key]


def _add(
    tallies: Tallies,
    scopes: Iterable[Scope],
    name: str,
    hashes: Hashes | None,
    time: float,
    change: int,
) -> None:
    for scope in scopes:
        value = _value_in(scope, hashes or {})
        if value is not None:
            tallies.add(scope, time, name, value, change)


def _runs(rows: Ints, *columns: Ints) -> list[list[int]]:
    """Return the rows, split into groups by their values in the columns."""
    if not len(rows):
        return []
    groups = numbered_together(*(column[rows] for column in columns))
    return [rows[own].tolist() for own in rows_by_group(groups)]
