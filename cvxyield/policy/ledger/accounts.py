"""Each contract's deliveries by day, kept so that they outlive any edit of the book.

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

from cvxyield.arrays import Floats, Ints, run_bounds, tidy
from cvxyield.market.horizon import Horizon
from cvxyield.market.sales.standing import Standing
from cvxyield.market.times import DAY
from cvxyield.policy.stored.schema import SavedAccount, written_days
from cvxyield.pricing.plan import Plan


def day_of(time: float) -> int:
    """Return the number of the time's day, counted from 1970."""
    return int(time // DAY)


@dataclass
class Account:
    """An account holds what one contract has had, before the model's start and since.

    `listed` is the list's `delivered` as the list last gave it, and `end` is the end of the whole
    flight.

    `before` is only what even delivery would have given if it `is_assumed`. `aliases` are the
    contract's earlier names. `days` has its impressions. If its goal is in another unit, `amounts`
    has what it got by day, and `before` and `listed` are in that unit too.
    """

    before: float = 0.0
    is_assumed: bool = False
    listed: float | None = None
    end: float | None = None
    id: str | None = None
    aliases: list[str] = field(default_factory=list)
    days: Counter[int] = field(default_factory=Counter)
    amounts: dict[int, float] | None = None

    @classmethod
    def opened(cls, standing: Standing) -> Account:
        account = cls(standing.had, standing.is_assumed, standing.listed, standing.end, standing.id)
        account.amounts = None if standing.is_whole else {}
        return account

    @property
    def consumed(self) -> float:
        """What the contract has got since the model's start, in the goal's unit."""
        if self.amounts is None:
            return self.days.total()
        return math.fsum(self.amounts.values())

    def add_amount(self, day: int, amount: float) -> None:
        if self.amounts is not None:
            self.amounts[day] = self.amounts.get(day, 0.0) + amount

    @property
    def lifetime(self) -> float:
        before = round(self.before) if self.amounts is None else self.before
        return tidy(before + self.consumed)

    def since(self, first_day: int) -> Account:
        """Return the account with the deliveries before `first_day` moved into `before`."""
        later = replace(self, days=_from_day(self.days, first_day))
        if self.amounts is not None:
            later.amounts = {day: each for day, each in self.amounts.items() if day >= first_day}
        earlier = self.consumed - later.consumed
        if earlier:
            later.before = max(self.before + earlier, 0.0)
        return later

    def state(self) -> dict[str, Any]:
        fields = vars(self) | {"days": written_days(self.days)}
        if self.amounts is None:
            del fields["amounts"]
            return fields
        return fields | {"amounts": written_days(self.amounts)}

    def is_renewed_by(self, standing: Standing, first_day: int) -> bool:
        """Return whether the line starts after its old flight ended, and has had nothing since."""
        if self.end is None or standing.start is None:
            return False
        return standing.start >= self.end and not self.since(first_day).days

    def carried(self, standing: Standing, first_day: int) -> tuple[Account, str | None]:
        """Return the account for a model that starts on `first_day`, and any guess in words."""
        account = replace(self.since(first_day), end=standing.end)
        if self.is_renewed_by(standing, first_day):
            fresh = replace(Account.opened(standing), aliases=self.aliases)
            return fresh, "starts after its old flight ended, so it counts from 0 as a new flight"
        if standing.is_whole != (self.amounts is None) and not standing.idle:
            fresh = replace(Account.opened(standing), aliases=self.aliases, days=account.days)
            return fresh, "has its goal in another unit, so it counts from its `delivered`"
        if standing.listed is None:
            return account, None
        if standing.listed != self.listed:
            return account._with_listed(standing.listed)
        if account.before > self.before:
            return account, (
                f"has had {account.before:,.0f} by the state's count, "
                "which goes over its unchanged `delivered`"
            )
        return account, None

    def _with_listed(self, listed: float) -> tuple[Account, str | None]:
        """Return the account under the list's new `delivered`, and any guess in words.

        A rise above what is known for the start is taken to include the deliveries since.

        Of an assumed count nothing is known, unless the list confirms that very count.
        """
        is_guess = self.is_assumed and listed != round(self.before)
        known = 0.0 if is_guess else self.before
        rise = listed - known
        if self.amounts is None:
            rise = round(rise)
        overlap = tidy(min(max(rise, 0), max(self.consumed, 0)))
        account = replace(self, before=listed - overlap, is_assumed=False, listed=listed)
        if overlap:
            return account, (
                f"has `delivered` {listed:,}, of which the state has counted "
                f"{overlap:,} since the start"
            )
        if listed < round(known):
            return account, (
                f"has `delivered` {listed:,}, which replaces the {known:,.0f} that the "
                "state had for the start"
            )
        return account, None


@dataclass
class Accounts:
    """The accounts of all contracts are kept by name.

    A contract that has left the book keeps its account, in case it comes back.

    `arrivals` are all impressions, by day.
    """

    by_name: dict[str, Account]
    arrivals: Counter[int] = field(default_factory=Counter)

    @classmethod
    def opened(cls, plan: Plan) -> Accounts:
        return cls({name: Account.opened(each) for name, each in standings_of(plan).items()})

    def count(self, time: float, contract: str | None, amount: float | None) -> None:
        day = int(time // DAY)
        self.arrivals[day] += 1
        if contract is not None:
            self.by_name[contract].days[day] += 1
            if amount is not None:
                self.by_name[contract].add_amount(day, amount)

    def count_many(
        self, times: Floats, names: tuple[str, ...], receivers: Ints, amounts: Floats
    ) -> None:
        """Count a stream's arrivals and deliveries, by day.

        `receivers` has the number after the last contract for an impression that no contract got.

        `amounts` is empty if all goals are in impressions.
        """
        bounds = [0, len(times)]
        if day_of(times.min()) != day_of(times.max()):
            bounds = run_bounds((times // DAY).astype(np.int64)).tolist()
        for first, stop in pairwise(bounds):
            day = day_of(times[first])
            self.arrivals[day] += stop - first
            counts = np.bincount(receivers[first:stop], minlength=len(names))[: len(names)]
            for place in np.flatnonzero(counts):
                self.by_name[names[place]].days[day] += int(counts[place])
            if len(amounts):
                sums = np.bincount(receivers[first:stop], amounts[first:stop])
                for place in np.flatnonzero(counts):
                    self.by_name[names[place]].add_amount(day, float(sums[place]))

    def consumed(self, names: tuple[str, ...]) -> Floats:
        return np.array([self.by_name[name].consumed for name in names], float)

    def delivered(self, names: tuple[str, ...]) -> Ints:
        """Return the impressions that each named contract has got since the model's start."""
        return np.array([self.by_name[name].days.total() for name in names], np.int64)

    def more_owed(self, plan: Plan) -> Floats:
        """Return, by contract, what it owes beyond the plan's booking.

        That is not 0 where a contract has not had what the plan took it to have.
        """
        more = np.zeros(len(plan.names))
        for place, (name, standing) in enumerate(standings_of(plan).items()):
            had = self.by_name[name].before
            if not math.isclose(had, standing.had):
                more[place] = standing.owed(had) - standing.owed(standing.had)
        return more

    def former_names(self, names: tuple[str, ...]) -> dict[str, str | None]:
        """Map each name that has left the book to its contract's present name, or to None."""
        current = set(names)
        former: dict[str, str | None] = {}
        for name, account in self.by_name.items():
            present_name = name if name in current else None
            former |= dict.fromkeys([*account.aliases, name], present_name)
        return {old: new for old, new in former.items() if old not in current}

    def renamed(self, names: Mapping[str, str], standings: Mapping[str, Standing]) -> Accounts:
        """Return the accounts under their new `names`, with the ids that the standings give."""
        by_name = {}
        for old, account in self.by_name.items():
            new = names[old]
            line_id = standings[new].id if new in standings else None
            aliases = [alias for alias in dict.fromkeys([*account.aliases, old]) if alias != new]
            by_name[new] = replace(account, id=line_id or account.id, aliases=aliases)
        return Accounts(by_name, self.arrivals)

    def carried(
        self, standings: Mapping[str, Standing], horizon: Horizon
    ) -> tuple[Accounts, list[str]]:
        """Return the accounts for a book of these contracts and dates, and the guesses in words."""
        first_day = day_of(horizon.time_of(horizon.start))
        by_name = {name: account.since(first_day) for name, account in self.by_name.items()}
        guesses = []
        for name, standing in standings.items():
            if name not in self.by_name:
                by_name[name] = Account.opened(standing)
                continue
            by_name[name], guess = self.by_name[name].carried(standing, first_day)
            if guess:
                guesses.append(f"{name!r} {guess}")
        return Accounts(by_name, _from_day(self.arrivals, first_day)), guesses

    def renewed(self, standings: Mapping[str, Standing], horizon: Horizon) -> list[str]:
        """Return the contracts that begin a new flight in a book of these contracts and dates."""
        first_day = day_of(horizon.time_of(horizon.start))
        known = standings.keys() & self.by_name.keys()
        return [
            name for name in known if self.by_name[name].is_renewed_by(standings[name], first_day)
        ]

    def state(self) -> dict[str, Any]:
        accounts = {name: account.state() for name, account in self.by_name.items()}
        return {"accounts": accounts, "arrivals": written_days(self.arrivals)}

    @classmethod
    def restored(cls, saved: Mapping[str, SavedAccount], arrivals: Mapping[int, int]) -> Accounts:
        by_name = {
            name: replace(Account(**dict(entry)), days=Counter(entry.days))
            for name, entry in saved.items()
        }
        return cls(by_name, Counter(arrivals))


def standings_of(plan: Plan) -> dict[str, Standing]:
    """Return each contract's standing, by name.

    A stored plan of a fresh book has no standings, and its contracts owe their whole goals.
    """
    fresh = (Standing(plan.impressions and share * plan.impressions) for share in plan.shares)
    return dict(zip(plan.names, plan.standings or fresh, strict=True))


def _from_day(days: Counter[int], first_day: int) -> Counter[int]:
    return Counter({day: count for day, count in days.items() if day >= first_day})
