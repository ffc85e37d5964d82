"""Each contract's deliveries by day, kept by name, so that they outlive any edit of the book.

An account has what the contract had `before` the model's start, and its deliveries since. A list's
`delivered` is meant to be the first of these. One that is exported while the policy serves includes
some of the second, and that overlap must count once.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints, run_bounds
from cvxyield.limits import MAX_HORIZON, finite_number, whole_number
from cvxyield.market.sales.standing import Standing
from cvxyield.market.times import DAY, in_words, moment
from cvxyield.pricing.plan import Plan

# Without dates, all happens on this day.
NO_DAY = 0


def day_of(time: float | None) -> int:
    return NO_DAY if time is None else int(time // DAY)


@dataclass
class Account:
    """`listed` is the list's `delivered` as it was last read, and `end` that of the whole
    flight.
    """

    before: float = 0.0
    is_assumed: bool = False
    listed: int | None = None
    end: float | None = None
    days: Counter[int] = field(default_factory=Counter)

    @classmethod
    def opened(cls, standing: Standing) -> Account:
        return cls(standing.had, standing.is_assumed, standing.listed, standing.end)

    def since(self, first_day: int) -> Account:
        """With the deliveries of earlier days added to `before`."""
        earlier, days = _split(self.days, first_day)
        return replace(self, before=self.before + earlier, days=days)

    def carried(self, standing: Standing, first_day: int) -> tuple[Account, str | None]:
        """For a model that starts on `first_day`. With what was guessed, if anything."""
        account = replace(self.since(first_day), listed=standing.listed, end=standing.end)
        if (
            self.end is not None
            and standing.start is not None
            and standing.start >= self.end
            and not account.days
        ):
            return Account.opened(
                standing
            ), "starts after its old flight ended, so it counts from 0 as a new flight"
        if standing.listed is None or standing.listed == self.listed:
            is_stale = standing.listed is not None and account.before > self.before
            stale = (
                f"has had {account.before:,.0f} by the state's count, "
                "which goes over its unchanged `delivered`"
            )
            return account, stale if is_stale else None
        overlap = (
            0
            if self.is_assumed
            else min(max(standing.listed - account.before, 0), account.days.total())
        )
        note = (
            f"has `delivered` {standing.listed:,}, of which the state has counted "
            f"{overlap:,.0f} since the start"
        )
        return replace(
            account, before=standing.listed - overlap, is_assumed=False
        ), note if overlap else None


@dataclass
class Accounts:
    """A contract that has left the book keeps its account, in case it comes back.

    `arrivals` are all impressions.
    """

    by_name: dict[str, Account]
    arrivals: Counter[int] = field(default_factory=Counter)

    @classmethod
    def opened(cls, plan: Plan) -> Accounts:
        return cls(dict(zip(plan.names, map(Account.opened, standings_of(plan)), strict=True)))

    def count(self, day: int, contract: str | None) -> None:
        self.arrivals[day] += 1
        if contract is not None:
            self.by_name[contract].days[day] += 1

    def count_many(self, times: Floats | None, names: tuple[str, ...], receivers: Ints) -> None:
        """`receivers` has the number after the last contract for an impression that none got."""
        days = (
            np.zeros(len(receivers), np.int64) if times is None else (times // DAY).astype(np.int64)
        )
        for first, stop in pairwise(run_bounds(days).tolist()):
            counts = np.bincount(receivers[first:stop], minlength=len(names))
            day = int(days[first])
            self.arrivals[day] += stop - first
            for at in np.flatnonzero(counts[: len(names)]):
                self.by_name[names[at]].days[day] += int(counts[at])

    def delivered(self, names: tuple[str, ...]) -> list[int]:
        return [self.by_name[name].days.total() for name in names]

    def carried(
        self, standings: Mapping[str, Standing], horizon: tuple[float, float] | None
    ) -> tuple[Accounts, list[str]]:
        """For a book of these contracts and dates. With what was guessed."""
        first_day = day_of(horizon[0] if horizon else None)
        by_name = {name: account.since(first_day) for name, account in self.by_name.items()}
        notes = []
        for name, standing in standings.items():
            if name not in self.by_name:
                by_name[name] = Account.opened(standing)
                continue
            by_name[name], note = self.by_name[name].carried(standing, first_day)
            notes += [f"{name!r} {note}"] if note else []
        return Accounts(by_name, _split(self.arrivals, first_day)[1]), notes

    def state(self) -> dict[str, Any]:
        accounts = {
            name: vars(account) | {"days": _written(account.days)}
            for name, account in self.by_name.items()
        }
        return {"accounts": accounts, "arrivals": _written(self.arrivals)}

    @classmethod
    def read(cls, state: Mapping[str, Any]) -> Accounts:
        by_name = {
            name: Account(
                finite_number("a count before the start", entry["before"], 0),
                bool(entry["is_assumed"]),
                None
                if entry["listed"] is None
                else whole_number("a listed count", entry["listed"], 0, MAX_HORIZON),
                None if entry["end"] is None else finite_number("an end", entry["end"]),
                _read(entry["days"]),
            )
            for name, entry in state["accounts"].items()
        }
        return cls(by_name, _read(state["arrivals"]))


def standings_of(plan: Plan) -> tuple[Standing, ...]:
    """A stored plan of a fresh book has none, and owes its whole goals."""
    return plan.standings or tuple(
        Standing(plan.impressions and share * plan.impressions) for share in plan.shares
    )


def more_owed(plan: Plan, accounts: Accounts) -> Ints:
    """By contract, what it owes beyond the plan's booking, since it has not had what the plan took
    it to have.
    """
    pairs = zip(
        standings_of(plan), (accounts.by_name[name].before for name in plan.names), strict=True
    )
    return np.array(
        [0 if math.isclose(had, s.had) else s.owed(had) - s.owed(s.had) for s, had in pairs],
        np.int64,
    )


def _split(days: Counter[int], first_day: int) -> tuple[int, Counter[int]]:
    later = Counter({day: count for day, count in days.items() if day >= first_day})
    return days.total() - later.total(), later


def _written(days: Counter[int]) -> dict[str, int]:
    return {
        "undated" if day == NO_DAY else in_words(day * DAY): count
        for day, count in sorted(days.items())
    }


def _read(days: Mapping[str, Any]) -> Counter[int]:
    counts = {
        day: whole_number("a day's count", count, 0, MAX_HORIZON) for day, count in days.items()
    }
    return Counter(
        {
            NO_DAY if day == "undated" else day_of(moment(day, None)): count
            for day, count in counts.items()
        }
    )
