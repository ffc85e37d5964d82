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
from cvxyield.errors import InputError
from cvxyield.limits import finite_number, whole_number
from cvxyield.market.labels import label
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import PERIODS, period_end, period_number
from cvxyield.market.times import DAY, HOUR

# Counts outlast their period by this long, for impressions that come late. A flight's wait for it
# to be extended.
_LATE, _EXTENDED = HOUR, DAY
NO_LIMIT = np.iinfo(np.int32).max


class Reader(str):
    """A hash, which is not to be hashed again."""


class Period(NamedTuple):
    contract: str
    unit: str
    number: int


class Frequencies:
    def __init__(self, book: Book | None) -> None:
        self._book, self._key = book, secrets.token_bytes(16)
        pairs = zip(book.terms, book.caps, strict=True) if book else ()
        self._caps = {terms.name: caps for terms, caps in pairs if caps}
        self._counts: dict[Period, Counter[str]] = {}
        # Nothing is known any more of the periods that ended before this.
        self._forgotten = -math.inf

    def __bool__(self) -> bool:
        return bool(self._caps)

    @property
    def is_in_use(self) -> bool:
        """A paused line has no cap, but keeps its counts."""
        return bool(self._caps or self._counts)

    def reader(self, value: Any) -> Reader | None:
        if isinstance(value, Reader) or value is None:
            return value
        if (text := label(value)) in ("", "nan", "None"):
            return None
        return Reader(
            hashlib.blake2b(
                text.encode("utf-8", "surrogatepass"), digest_size=8, key=self._key
            ).hexdigest()
        )

    def _periods(self, contract: str, time: float | None) -> list[tuple[Period, int]]:
        """With the limit in each, which is 0 where the counts have been forgotten."""
        periods = [
            (Period(contract, cap.period, int(period_number(cap.period, time or 0.0))), cap.limit)
            for cap in self._caps.get(contract, ())
        ]
        return [
            (period, limit * (period_end(*period[1:]) > self._forgotten))
            for period, limit in periods
        ]

    def is_full(
        self, reader: str, contract: str, time: float | None, held: Iterable[float | None] = ()
    ) -> bool:
        """`held` are the times of this reader's decisions for this contract that await their
        outcome.
        """
        for period, limit in self._periods(contract, time):
            waiting = sum(
                period_number(period.unit, other or 0.0) == period.number for other in held
            )
            if self._counts.get(period, _NOBODY)[reader] + waiting >= limit:
                return True
        return False

    def room(self, readers: Sequence[str], names: Sequence[str], time: float | None) -> Ints:
        """By reader and contract, how many more it may get in the hour of `time`."""
        room = np.full((len(readers), len(names)), NO_LIMIT, np.int32)
        places = {r: at for at, r in enumerate(readers)}
        for column, name in enumerate(names):
            for period, limit in self._periods(name, time):
                left, counts = np.full(len(readers), limit), self._counts.get(period, _NOBODY)
                known = list(places.keys() & counts.keys())
                left[[places[reader] for reader in known]] -= np.array(
                    [counts[reader] for reader in known], int
                )
                room[:, column] = np.minimum(room[:, column], left)
        return room

    def count(self, readers: Iterable[str], contract: str, time: float | None) -> None:
        for period, _ in self._periods(contract, time):
            self._counts.setdefault(period, Counter()).update(readers)

    def forget(self, now: float, ends: Mapping[str, float | None]) -> None:
        """`ends` are those of the contracts' whole flights."""
        if not (self._book and self._book.horizon):
            return
        self._forgotten = max(self._forgotten, min(now, self._book.horizon[1]) - _LATE)
        for period in list(self._counts):
            flight_end = (ends.get(period.contract) or math.inf) + _EXTENDED
            if min(period_end(*period[1:]), flight_end) <= self._forgotten:
                del self._counts[period]

    def state(self) -> dict[str, Any]:
        counts = [[*period, dict(readers)] for period, readers in self._counts.items()]
        return {
            "key": self._key.hex(),
            "forgotten": self._forgotten if self._forgotten > -math.inf else None,
            "counts": counts,
        }

    def restored(self, state: Mapping[str, Any] | None, now: float) -> Frequencies:
        """A cap for a period that was not counted starts from all that is known of it."""
        other = Frequencies(self._book)
        if not state:
            return other
        other._key = bytes.fromhex(state["key"])
        other._forgotten = (
            -math.inf if state["forgotten"] is None else finite_number("a time", state["forgotten"])
        )
        for contract, unit, number, readers in state["counts"]:
            if unit not in PERIODS:
                raise InputError(f"{unit!r} is no period of a cap; restore an undamaged copy")
            counts = {
                str(reader): whole_number("a reader's count", count, 0, 2**31)
                for reader, count in readers.items()
            }
            other._counts[Period(str(contract), unit, int(number))] = Counter(counts)
        stored = dict(other._counts)
        for new, _ in (pair for name in self._caps for pair in other._periods(name, now)):
            own = [period for period in stored if period.contract == new.contract]
            if all(period.unit != new.unit for period in own):
                begins = -math.inf if new.unit == "flight" else period_end(new.unit, new.number - 1)
                for unit in {period.unit for period in own}:
                    within = (
                        stored[p] for p in own if p.unit == unit and period_end(*p[1:]) > begins
                    )
                    other._counts[new] = other._counts.get(new, Counter()) | sum(within, Counter())
        return other


_NOBODY: Counter[str] = Counter()
