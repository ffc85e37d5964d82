"""How often each reader has seen each capped contract, in the periods that are not yet over.

A reader is known only by a hash of the id, under a key of the state's own.
"""

from __future__ import annotations

import hashlib
import math
import secrets
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Ints
from cvxyield.market.labels import label
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import period_end, period_number
from cvxyield.market.times import DAY, HOUR
from cvxyield.policy.stored.schema import SavedFrequencies

# Counts outlast their period by this long, for impressions that come late.
_LATE = HOUR
# A flight's counts wait this long for the flight to be extended.
_EXTENDED = DAY
_NO_LIMIT = np.iinfo(np.int32).max
_NOBODY: Counter[str] = Counter()


class Period(NamedTuple):
    contract: str
    unit: str
    number: int

    @property
    def end(self) -> float:
        return period_end(self.unit, self.number)


class Frequencies:
    def __init__(self, book: Book) -> None:
        self._key = secrets.token_bytes(16)
        self._counts: dict[Period, Counter[str]] = {}
        # Nothing is known any more of the periods that ended before this.
        self._forgotten = -math.inf
        self._take_caps(book)

    def _take_caps(self, book: Book) -> None:
        pairs = zip(book.terms, book.caps, strict=True)
        self._caps = {terms.name: caps for terms, caps in pairs if caps}
        self._end = book.horizon.end
        self.has_caps = bool(self._caps)

    @property
    def is_in_use(self) -> bool:
        """A paused line has no cap, but keeps its counts."""
        return bool(self._caps or self._counts)

    def reader(self, reader_id: Any) -> str | None:
        """The hash of an id, or None if the id is empty."""
        text = label(reader_id)
        if text in ("", "nan", "None"):
            return None
        encoded = text.encode("utf-8", "surrogatepass")
        return hashlib.blake2b(encoded, digest_size=8, key=self._key).hexdigest()

    def _periods(self, contract: str, time: float) -> list[tuple[Period, int]]:
        """With the limit in each, which is 0 where the counts have been forgotten."""
        limits = []
        for cap in self._caps.get(contract, ()):
            period = Period(contract, cap.period, int(period_number(cap.period, time)))
            limits.append((period, cap.limit if period.end > self._forgotten else 0))
        return limits

    def is_full(self, reader: str, contract: str, time: float, held: Sequence[float] = ()) -> bool:
        """`held` are the times of the reader's decisions for the contract that are in flight."""
        for period, limit in self._periods(contract, time):
            waiting = sum(period_number(period.unit, other) == period.number for other in held)
            if self._counts.get(period, _NOBODY)[reader] + waiting >= limit:
                return True
        return False

    def room(self, readers: Sequence[str], names: Sequence[str], time: float) -> Ints:
        """By reader and contract, how many more it may get in the hour of `time`.

        The reader "" stands for impressions without one, which no capped contract may have.
        """
        room = np.full((len(readers), len(names)), _NO_LIMIT, np.int32)
        places = {reader: place for place, reader in enumerate(readers)}
        has_reader = np.array(list(map(bool, readers)))
        for column, name in enumerate(names):
            for period, limit in self._periods(name, time):
                counts = self._counts.get(period, _NOBODY)
                left = limit * has_reader
                for reader in places.keys() & counts.keys():
                    left[places[reader]] -= counts[reader]
                room[:, column] = np.minimum(room[:, column], left)
        return room

    def count(self, readers: Sequence[str], contract: str, time: float) -> None:
        for period, _ in self._periods(contract, time):
            self._counts.setdefault(period, Counter()).update(readers)

    def forget(self, now: float, ends: Mapping[str, float | None]) -> None:
        """`ends` are those of the contracts' whole flights."""
        self._forgotten = max(self._forgotten, min(now, self._end) - _LATE)
        for period in list(self._counts):
            flight_end = (ends.get(period.contract) or math.inf) + _EXTENDED
            if min(period.end, flight_end) <= self._forgotten:
                del self._counts[period]

    def rebook(self, book: Book, names: Mapping[str, str], now: float) -> None:
        """Go on under another book's caps and names."""
        self._take_caps(book)
        self._counts = {
            period._replace(contract=names.get(period.contract, period.contract)): counts
            for period, counts in self._counts.items()
        }
        counted = list(self._counts)
        for name in self._caps:
            own = [period for period in counted if period.contract == name]
            for period, _ in self._periods(name, now):
                if own and all(other.unit != period.unit for other in own):
                    self._counts[period] = self._known_within(period, own)

    def _known_within(self, new: Period, counted: Iterable[Period]) -> Counter[str]:
        """A cap for a period that was not counted starts from the most that other caps know."""
        begins = -math.inf if new.unit == "flight" else period_end(new.unit, new.number - 1)
        by_unit: dict[str, Counter[str]] = {}
        for period in counted:
            if period.end > begins:
                by_unit.setdefault(period.unit, Counter()).update(self._counts[period])
        most: Counter[str] = Counter()
        for counts in by_unit.values():
            most |= counts
        return most

    def state(self) -> dict[str, Any] | None:
        if not self.is_in_use:
            return None
        return {
            "key": self._key.hex(),
            "forgotten": self._forgotten if self._forgotten > -math.inf else None,
            "counts": [[*period, dict(readers)] for period, readers in self._counts.items()],
        }

    @classmethod
    def restored(cls, saved: SavedFrequencies | None, book: Book) -> Frequencies:
        frequencies = cls(book)
        if saved is None:
            return frequencies
        frequencies._key = bytes.fromhex(saved.key)
        if saved.forgotten is not None:
            frequencies._forgotten = saved.forgotten
        for contract, unit, number, readers in saved.counts:
            frequencies._counts[Period(contract, unit, number)] = Counter(readers)
        return frequencies
