"""Decisions that await their outcome."""

from __future__ import annotations

from cvxyield.limits import MAX_IN_FLIGHT, whole_number
from cvxyield.policy.events import Decided


class InFlight:
    """At most `limit` decisions, by number and oldest first. The `peak` is the most so far."""

    def __init__(self, limit: int, peak: int = 0) -> None:
        self.limit = whole_number("in_flight", limit, 1, MAX_IN_FLIGHT)
        self.peak = peak
        self.waiting: dict[int, Decided] = {}
        self._by_reader: dict[str, list[Decided]] = {}

    def add(self, decided: Decided) -> None:
        self.waiting[decided.decision.number] = decided
        if decided.reader:
            self._by_reader.setdefault(decided.reader, []).append(decided)

    def remove(self, decided: Decided) -> None:
        del self.waiting[decided.decision.number]
        if decided.reader:
            self._by_reader[decided.reader].remove(decided)
            if not self._by_reader[decided.reader]:
                del self._by_reader[decided.reader]

    def oldest_beyond(self, count: int) -> list[Decided]:
        """Those that must go if only the newest `count` are to stay."""
        oldest = iter(self.waiting.values())
        return [next(oldest) for _ in range(len(self.waiting) - count)]

    def times_held(self, reader: str, contract: str) -> list[float]:
        """The times of this reader's decisions for this contract."""
        own = self._by_reader.get(reader, ())
        return [decided.time for decided in own if decided.decision.contract == contract]
