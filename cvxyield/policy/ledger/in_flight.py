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

    def add(self, decided: Decided) -> None:
        self.waiting[decided.decision.number] = decided

    def remove(self, decided: Decided) -> None:
        del self.waiting[decided.decision.number]

    def oldest_beyond(self, count: int) -> list[Decided]:
        """Return the decisions that must go if only the newest `count` are to stay."""
        oldest = iter(self.waiting.values())
        return [next(oldest) for _ in range(len(self.waiting) - count)]
