"""Guaranteed contracts, and the whole numbers of impressions that their shares come to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints, tidy
from cvxyield.errors import InputError, located, unknown
from cvxyield.identity import NO_IDENTITY, WHEN_SET
from cvxyield.internal import internal
from cvxyield.limits import MAX_CAP, MAX_CONTRACTS, MAX_HORIZON, finite_number, whole_number
from cvxyield.market.demand.money import as_written
from cvxyield.market.horizon import Horizon
from cvxyield.market.sales.line_caps import spelt_exclusion, spelt_frequency
from cvxyield.market.sales.line_types import (
    check_words,
    event_unit,
    is_extended,
    is_impressions,
    is_sold_by_thousand,
    is_sponsorship,
    why_idle,
)
from cvxyield.market.sales.measures import Measure
from cvxyield.market.sales.rules import parse_rule
from cvxyield.market.times import DAY
from cvxyield.market.traffic.event_rates import RateTable

SHARE_ROUNDING = 1e-9
# In place of a cost of shortfall: the rate that is lost, and no more.
AT_RATE = "rate"
# Ad Manager serves a line that is behind for up to this long after its end.
_EXTENSION = 7 * DAY


@dataclass(frozen=True)
class Contract:
    """A promise to deliver a number of impressions, or of what they add up to, such as clicks.

    Parameters
    ----------
    name : str
        Unique within the book.
    share : float, optional
        The goal of the whole flight, as a share of the publisher's `impressions`. Give this or
        `count`.
    penalty : float
        An impression that is off target has the quality `-penalty`.
    gamma : float, optional
        The worth in money of a unit of its quality. By default the model's.
    start, end : date, datetime or str, optional
        Its flight, outside which it is never served. An end without a time of day includes that
        day.
    targeting : str, optional
        A rule such as ``"device=mobile; hour=9..17"``, against which it is never served.
    shortfall : float or "rate", optional
        The whole cost of each impression left undelivered, with the lost rate in it. With it, the
        contract may end short and is never off target.
    rate : float, optional
        What the advertiser pays for a thousand impressions, viewable or not, or for one of any
        other unit. A publisher raises a lower cost of shortfall to it.
    count : float, optional
        The goal of the whole flight in impressions, or for a sponsorship the percentage of the
        requests that fit it, which it takes before any other line.
    delivered : int, optional
        The impressions that it had by the model's start. Without it, a flight that has begun is on
        schedule.
    type, status, unit : str, optional
        An ad server's words. A line that is not guaranteed or not live owes nothing. Nor does one
        in another unit than impressions, unless `consumes`, the log or its past gives its amounts.
    frequency_cap : str, optional
        How often one reader may see it, such as ``"3/day"`` or ``"1/hour; 5/flight"``.
    id : str or int, optional
        Its ad server's id. A policy's counts follow the id, so the contract may be renamed.
    daily_cap : int, optional
        The most impressions that it may get on one day.
    exclusion : str, optional
        Labels such as ``"cars; luxury"``. Contracts that share one get a `Cap` of 1 per `page`.
    consumes : str, optional
        What one impression adds to the goal: "quality", or a column of the log. The contract's own
        column, such as "ctr shoes" for "ctr", goes first. `share`, `count`, `budget`, `delivered`
        and `shortfall` are then in that unit, and the contract is never served off target.
    budget : float, optional
        In place of a count: the most that it may get, with no least.
    served : int, optional
        The impressions that it has had, where `delivered` is in another unit.
    day_rate : float, optional
        In place of a rate: what the advertiser pays for each day of the flight.
    on_target_only : bool, optional
        If true, it is never served off target, even if it cannot be filled otherwise.
    event_rates, is_estimated
        Internal: the amounts that a publisher found for it, and whether those gave `delivered`.

    Raises
    ------
    InputError
        If a number is out of range, a word is not known, or the rule cannot be parsed.

    Examples
    --------
    >>> terms = {"end": "2026-03-31", "targeting": "device=mobile"}
    >>> cy.Contract("cars", count=90_000, delivered=20_000, **terms).count
    90000
    """

    name: str
    share: float | None = None
    penalty: float = 0.0
    gamma: float | None = None
    _: KW_ONLY
    start: Any = field(default=None, metadata=WHEN_SET)
    end: Any = field(default=None, metadata=WHEN_SET)
    targeting: str | None = field(default=None, metadata=WHEN_SET)
    shortfall: float | None = field(default=None, metadata=WHEN_SET)
    rate: float | None = field(default=None, metadata=WHEN_SET)
    count: float | None = field(default=None, metadata=WHEN_SET)
    delivered: float | None = field(default=None, metadata=WHEN_SET)
    type: str | None = field(default=None, metadata=WHEN_SET)
    status: str | None = field(default=None, metadata=WHEN_SET)
    unit: str | None = field(default=None, metadata=WHEN_SET)
    frequency_cap: str | None = field(default=None, metadata=WHEN_SET)
    id: str | None = field(default=None, metadata=NO_IDENTITY)
    daily_cap: int | None = field(default=None, metadata=WHEN_SET)
    exclusion: str | None = field(default=None, metadata=WHEN_SET)
    consumes: str | None = field(default=None, metadata=WHEN_SET)
    budget: float | None = field(default=None, metadata=WHEN_SET)
    served: int | None = field(default=None, metadata=WHEN_SET)
    day_rate: float | None = field(default=None, metadata=WHEN_SET)
    on_target_only: bool | None = field(default=None, metadata=WHEN_SET)
    event_rates: RateTable | None = field(default=None, metadata=WHEN_SET, repr=False)
    is_estimated: bool = field(default=False, metadata=NO_IDENTITY, repr=False)

    def __post_init__(self) -> None:
        for name in "share", "penalty", "gamma", "shortfall", "rate":
            if isinstance(getattr(self, name), np.float32):
                object.__setattr__(self, name, float(as_written(getattr(self, name))))
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"a contract needs a name in text, not {self.name!r}")
        with located(f"contract {self.name!r}"):
            check_words(self.type, self.status, self.unit)
        self._check_caps()
        self._check_measure()
        self._read_shortfall()
        self._check_goal()
        self._check_id()
        finite_number(f"the penalty of contract {self.name!r}", self.penalty, 0)
        for name in "gamma", "shortfall", "rate", "day_rate":
            if getattr(self, name) is not None:
                finite_number(f"the {name} of contract {self.name!r}", getattr(self, name), 0)
        with located(f"the targeting of contract {self.name!r}"):
            if not isinstance(self.targeting, str | None):
                raise InputError(
                    f"must be a rule in text, such as 'device=mobile', not {self.targeting!r}"
                )
            parse_rule(self.targeting or "")

    def _read_shortfall(self) -> None:
        stated: object = self.shortfall
        if not (isinstance(stated, str) and stated.strip().lower() == AT_RATE):
            return
        if self.rate is None and self.day_rate is None:
            raise InputError(
                f"contract {self.name!r} has no rate to take as its shortfall cost; "
                "give it a `rate`, or state the cost as a number"
            )
        # A day rate becomes a cost once a publisher knows what the contract owes.
        finite_number(f"the rate of contract {self.name!r}", self.rate or 0.0, 0)
        object.__setattr__(self, "shortfall", self.unit_rate)

    def _check_measure(self) -> None:
        whose = f"contract {self.name!r}"
        if self.consumes is not None and not (
            isinstance(self.consumes, str) and self.consumes.strip()
        ):
            raise InputError(
                f'what {whose} consumes must be "quality" or a column, not {self.consumes!r}'
            )
        if self.consumes and is_sponsorship(self.type):
            raise InputError(f"{whose} is a sponsorship, whose goal is a percentage of impressions")
        if self.rate is not None and self.day_rate is not None:
            raise InputError(f"{whose} has both a rate and a day rate; give only one")
        if self.served is not None:
            served = whole_number(f"`served` of {whose}", self.served, 0, MAX_HORIZON)
            object.__setattr__(self, "served", served)

    def _check_caps(self) -> None:
        whose = f"contract {self.name!r}"
        if self.frequency_cap is not None:
            with located(f"the frequency cap of {whose}"):
                object.__setattr__(self, "frequency_cap", spelt_frequency(self.frequency_cap))
        if self.daily_cap is not None:
            most = whole_number(f"the daily cap of {whose}", self.daily_cap, 1, MAX_CAP)
            object.__setattr__(self, "daily_cap", most)
        if self.exclusion is not None:
            with located(f"the exclusion of {whose}"):
                object.__setattr__(self, "exclusion", spelt_exclusion(self.exclusion))

    def _check_id(self) -> None:
        if self.id is None:
            return
        if isinstance(self.id, bool) or not isinstance(self.id, str | Integral):
            raise InputError(
                f"the id of contract {self.name!r} must be text or a whole number, not {self.id!r}"
            )
        object.__setattr__(self, "id", str(self.id).strip() or None)

    def _check_goal(self) -> None:
        whose = f"contract {self.name!r}"
        amount = finite_number if self.measure or self.awaited_unit else whole_number
        if self.budget is not None:
            finite_number(f"the budget of {whose}", self.budget, 0, MAX_HORIZON)
            if self.count is not None:
                raise InputError(f"{whose} has both a count and a budget; give only one")
        elif self.share is None and self.count is None and not self.idle:
            raise InputError(f"{whose} needs a share, a count or a budget")
        if self.share is not None and self.count is not None and not self.is_sponsorship:
            raise InputError(f"{whose} has both a share and a count; give only one")
        if self.share is not None:
            most = MAX_HORIZON if self.may_pass_horizon else 1
            finite_number(f"the share of {whose}", self.share, 0, most)
        if self.count is not None and not self.is_sponsorship:
            amount(f"the count of {whose}", self.count, 0, MAX_HORIZON)
        if self.delivered is not None:
            had = amount(f"`delivered` of {whose}", self.delivered, 0, MAX_HORIZON)
            object.__setattr__(self, "delivered", tidy(had))

    @property
    @internal
    def measure(self) -> Measure | None:
        """Return how the goal is measured, or None for a goal in impressions."""
        unit = None if is_impressions(self.unit) else self.unit
        if self.consumes:
            return Measure(self.consumes, unit)
        if self.event_rates is None:
            return None
        return Measure(f"expected {event_unit(unit)}", unit, self.event_rates)

    def amount(self, quality: float, features: Mapping[str, Any] | None = None) -> float:
        """What an impression on target is expected to add to the goal.

        Parameters
        ----------
        quality : float
            The impression's, for this contract.
        features : dict, optional
            The impression's values by column.

        Returns
        -------
        float
            1 for a goal in impressions.

        Raises
        ------
        InputError
            If the features lack what the contract consumes.
        """
        measure = self.measure
        if measure:
            return measure.amount(quality, features or {}, self.name)
        return 1.0

    @property
    @internal
    def awaited_unit(self) -> str | None:
        """Return the unit of a live line that owes nothing only for lack of amounts in it."""
        if self.unit is None or self.measure or why_idle(self.type, self.status, None):
            return None
        return event_unit(self.unit)

    @property
    @internal
    def rate_basis(self) -> int:
        """Return how many units the rate is for."""
        is_impression = is_impressions(self.unit) and not self.consumes
        if is_impression or is_sold_by_thousand(self.unit) or self.is_sponsorship:
            return 1000
        return 1

    @property
    @internal
    def unit_rate(self) -> float:
        """Return what the advertiser pays for one unit of the goal."""
        return (self.rate or 0.0) / self.rate_basis

    @internal
    def flight(self, horizon: Horizon, zone: str | None) -> tuple[float, float]:
        """Return the contract's start and end, on the model's clock.

        A contract whose delivery is extended goes on past an end that has passed, and is due at
        once.
        """
        first, last = horizon.flight(self.start, self.end, zone, f"contract {self.name!r}")
        if last <= horizon.start and is_extended(self.status):
            last = min(last + _EXTENSION, horizon.end)
        return first, last

    @property
    def may_pass_horizon(self) -> bool:
        """Say whether the contract has terms that let it book more than the whole forecast.

        Such a contract then owes less, ends short or is infeasible.
        """
        terms = self.start, self.end, self.targeting, self.shortfall, self.delivered, self.idle
        return any(term is not None for term in (*terms, self.measure, self.budget))

    @property
    def idle(self) -> str | None:
        """Return why the type, the status or the unit makes the contract owe nothing, or None."""
        if self.type or self.status or self.unit:
            return why_idle(self.type, self.status, None if self.measure else self.unit)
        return None

    @property
    def is_sponsorship(self) -> bool:
        """Say whether `count` is a percentage. A count above 100 can only be impressions."""
        return isinstance(self.count, Real) and 0 <= self.count <= 100 and is_sponsorship(self.type)


def name_with_id(name: str, line_id: str) -> str:
    """Return what a line is called while its list has another line of the same name."""
    return f"{name} ({line_id})"


def check_names(names: Sequence[str]) -> None:
    if not 1 <= len(names) <= MAX_CONTRACTS:
        raise InputError(f"there must be 1 to {MAX_CONTRACTS:,} contracts, not {len(names):,}")
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise InputError(
            f"contract {name!r} is listed {uses} times; give each contract its own name"
        )


def check_ids(contracts: Sequence[Contract]) -> None:
    names_by_id: dict[str, str] = {}
    for contract in contracts:
        if contract.id in names_by_id:
            raise InputError(
                f"contracts {names_by_id[contract.id]!r} and {contract.name!r} have the same id, "
                f"{contract.id!r}; give each its own"
            )
        if contract.id:
            names_by_id[contract.id] = contract.name


def check_booked(booked: float) -> None:
    if booked > 1 + SHARE_ROUNDING:
        raise InputError(
            f"the contracts' shares sum to {booked:.10g}, above 1; "
            "book no more impressions than arrive, "
            "or let contracts fall short, with `shortfall` or a delivery_range among the "
            "publisher's constraints"
        )


def contract_index(names: Sequence[str], name: object) -> int:
    try:
        return names.index(str(name))
    except ValueError:
        raise InputError(unknown("contract", name, names)) from None


def booked_counts(shares: Floats, impressions: int) -> Ints:
    """Round each share to impressions. If that overbooks, those rounded up most give one back."""
    exact = shares * impressions
    counts = np.floor(exact + 0.5).astype(np.int64)
    while (excess := int(counts.sum()) - impressions) > 0:
        order = np.argsort(exact - counts, kind="stable")
        counts[order[counts[order] > 0][:excess]] -= 1
    return counts
