"""Counts by scope, period, contract and value of a key, and which periods have been forgotten."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache

from cvxyield.market.sales.caps import PAGE, Scope, usual_name
from cvxyield.market.sales.periods import FLIGHT, ONE_DAY, Period
from cvxyield.market.times import HOUR

# In place of a contract's name, for the count of all impressions.
ALL_VIEWS = ""
# Counts outlast their period by this long, for impressions that come late.
_LATE = HOUR
# A day's pages are forgotten only once so many later ones are known.
_LEAST_PAGES = 100_000
# Views only guide prices, so those of a period are counted anew once they have so many values.
_MOST_VIEWED = 1_000_000
ByContract = dict[str, Counter[str]]


@lru_cache(maxsize=256)
def filed_by(scope: Scope) -> Period:
    """Return the period by which a scope's counts are filed.

    That is the scope's own period, except that pages are too many to keep for a whole flight, so
    they are filed by day.
    """
    is_of_pages = scope.period == FLIGHT and usual_name(scope.key) == PAGE
    return ONE_DAY if is_of_pages else scope.period


class Tallies:
    """`counts` are by scope, and then by the number of the period that they are filed by."""

    def __init__(self) -> None:
        self.counts: dict[Scope, dict[int, ByContract]] = {}
        self.forgotten: dict[Scope, set[int]] = {}

    def __iter__(self) -> Iterator[tuple[Scope, int, str, Counter[str]]]:
        for scope, periods in self.counts.items():
            for number, by_contract in periods.items():
                for contract, counter in by_contract.items():
                    yield scope, number, contract, counter

    def counter(self, scope: Scope, number: int, contract: str) -> Counter[str]:
        """Return the contract's counter in one period, for the caller to add to."""
        by_contract = self.counts.setdefault(scope, {}).setdefault(number, {})
        if contract not in by_contract or (
            contract == ALL_VIEWS and len(by_contract[contract]) > _MOST_VIEWED
        ):
            by_contract[contract] = Counter()
        return by_contract[contract]

    def add(self, scope: Scope, time: float, contract: str, value: str, change: int = 1) -> None:
        counter = self.counter(scope, filed_by(scope).number(time), contract)
        counter[value] += change
        if not counter[value]:
            del counter[value]

    def of_period(self, scope: Scope, number: int) -> Iterable[ByContract]:
        """Return all the counts that fall in the scope's period with this number."""
        periods = self.counts.get(scope, {})
        if filed_by(scope) != scope.period:
            return periods.values()
        return (periods[number],) if number in periods else ()

    def is_forgotten(self, scope: Scope, time: float) -> bool:
        numbers = self.forgotten.get(scope)
        if not numbers:
            return False
        period = filed_by(scope)
        # A page may have begun on the day before.
        began = time if period == scope.period else time - _LATE
        return period.number(time) in numbers or period.number(began) in numbers

    def forget(self, earliest: float, latest: float) -> None:
        """Drop the periods that are over, given that the present lies between these two times."""
        for scope, periods in self.counts.items():
            period = filed_by(scope)
            for number in [each for each in periods if period.end(each) + _LATE <= earliest]:
                if period == scope.period or _later_values(periods, number) >= _LEAST_PAGES:
                    del periods[number]
                    self.forgotten.setdefault(scope, set()).add(number)
        for scope, numbers in self.forgotten.items():
            # Only wrong times can have been counted in a period that has not begun.
            present = filed_by(scope).number(latest)
            if numbers and max(numbers) > present:
                self.forgotten[scope] = {number for number in numbers if number <= present}

    def rename(self, names: Mapping[str, str]) -> None:
        for periods in self.counts.values():
            for number, by_contract in periods.items():
                periods[number] = {names.get(old, old): each for old, each in by_contract.items()}

    def drop_flight(self, contract: str) -> None:
        for scope, periods in self.counts.items():
            if scope.period == FLIGHT:
                for by_contract in periods.values():
                    by_contract.pop(contract, None)

    def start_from_others(self, new: Scope, time: float, contract: str) -> None:
        """Start a scope that was not counted from the most that any scope with its key knows."""
        begins = new.period.start(new.period.number(time))
        for scope, periods in list(self.counts.items()):
            if usual_name(scope.key) != usual_name(new.key) or scope == new:
                continue
            known: Counter[str] = Counter()
            for number, by_contract in periods.items():
                if filed_by(scope).end(number) > begins:
                    known.update(by_contract.get(contract, ()))
            counter = self.counter(new, filed_by(new).number(time), contract)
            counter |= known


def _later_values(periods: dict[int, ByContract], number: int) -> int:
    later = (by_contract for other, by_contract in periods.items() if other > number)
    return sum(len(counter) for by_contract in later for counter in by_contract.values())
