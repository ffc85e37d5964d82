"""A publisher: its contracts, its supply of impressions and its exchange."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, frozen
from cvxyield.errors import InputError, collected_warnings
from cvxyield.identity import NO_IDENTITY, WHEN_SET
from cvxyield.internal import internal
from cvxyield.limits import MAX_FUTURES, MAX_HORIZON, finite_number, valid_seed, whole_number
from cvxyield.market.demand.exchange import NO_EXCHANGE, Exchange
from cvxyield.market.forecast.futures import Futures
from cvxyield.market.forecast.method import Event, Method, checked_events
from cvxyield.market.forecast.placing import check_horizon, forecast
from cvxyield.market.forecast.study import study_of, uncertainty_of
from cvxyield.market.horizon import Horizon
from cvxyield.market.sales.book import ANYWHERE, Book
from cvxyield.market.sales.caps import Cap
from cvxyield.market.sales.contracts import (
    Contract,
    check_booked,
    check_ids,
    check_names,
    contract_index,
)
from cvxyield.market.sales.event_lines import with_event_rates
from cvxyield.market.sales.shortfall import (
    at_least_rates,
    checked_default,
    default_for,
    warn_of_unrated,
)
from cvxyield.market.sales.standing import NOTE_OPENINGS, Standing, standing_notes, standing_of
from cvxyield.market.traffic.buckets import CappedRows
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.supply import Supply, UserType

# A contract that owes more than this many times the forecast can only be a mistake.
_MOST_SHARE = 1000
# So many rows of user types show their segments.
_TYPED_ROWS = 10_000
# Beyond so many rows, merging those that are alike takes less time than it saves.
_MANY_ROWS = 50_000


@dataclass(frozen=True, eq=False, repr=False)
class Publisher:
    """Everything that a model file says.

    Parameters
    ----------
    contracts : sequence of Contract
        The book.
    types : sequence of UserType
        The supply as a distribution. Give these, or a `log`, or neither and pass scenarios to the
        model.
    exchange : Exchange
        By default nothing can be sold.
    name : str
        For reports.
    gamma : float
        The worth in money of a unit of quality, for models that do not set their own.
    impressions : int, optional
        The horizon. For a dated publisher it is by default the size of the forecast.
    constraints : sequence of dict
        Ready constraints for every model of this publisher, each with its `kind` and its arguments.
    log : Scenarios, optional
        Impressions. For a dated publisher the attribute is the forecast that is made of them.
    log_format, bid_format : dict
        Table options for reading its impression logs and its bid logs.
    start, end : date, datetime or str, optional
        With both, it is dated.
    timezone : str, optional
        The clock of times without an offset, such as ``"Europe/Paris"``.
    currency : str, optional
        It labels money. A table in another currency needs a rate.
    first : {"delivery", "constraints"}
        What `replan` keeps where it cannot keep both, for models that do not set their own.
    warnings, counted
        Internal: what has been said already, and by name what a policy knows contracts to have had.
    caps : sequence of Cap
        Limits that contracts share, besides those that each states for itself.
    keeps_shares
        Internal: whether sponsorships keep their shares, whatever the traffic.
    forecast_method : {"level", "average"}, optional
        How a log becomes the forecast. By default the level, if the log has three weeks or more.
    holidays : str, optional
        A country's code such as ``"US"``, or one with a region such as ``"DE-BY"``.
    events : sequence of Event
        What is known to come, or to have come, beyond the usual traffic.

    Attributes
    ----------
    names, shares, penalties
        By contract. `shares` are what each owes within the horizon, for each of its impressions.
    warnings : tuple of str
        What was guessed, prorated, assumed and left out as it was made.
    supply, book, standings
        Internal: the types' distribution, the contracts' terms, and where each contract stands.

    Raises
    ------
    InputError
        If two contracts have one name, the book cannot fit into the horizon, or the dates are not
        usable.
    """

    contracts: Sequence[Contract]
    types: Sequence[UserType] = ()
    exchange: Exchange = NO_EXCHANGE
    name: str = "publisher"
    gamma: float = 1.0
    impressions: int | None = None
    constraints: Sequence[Mapping[str, Any]] = ()
    log: Scenarios | None = None
    log_format: Mapping[str, Any] = field(default_factory=dict)
    bid_format: Mapping[str, Any] = field(default_factory=dict)
    start: Any = field(default=None, metadata=WHEN_SET)
    end: Any = field(default=None, metadata=WHEN_SET)
    timezone: str | None = field(default=None, metadata=WHEN_SET)
    currency: str | None = field(default=None, metadata=NO_IDENTITY)
    first: str = field(default="delivery", metadata=NO_IDENTITY)
    warnings: tuple[str, ...] = field(default=(), metadata=NO_IDENTITY)
    # By name, what a policy knows contracts to have had by the start. It goes over their own
    # `delivered`.
    counted: Mapping[str, float] | None = field(default=None, metadata=WHEN_SET)
    caps: Sequence[Cap] = field(default=(), metadata=WHEN_SET)
    keeps_shares: bool = field(default=False, metadata=NO_IDENTITY)
    forecast_method: str | None = field(default=None, metadata=NO_IDENTITY)
    holidays: str | None = field(default=None, metadata=NO_IDENTITY)
    events: Sequence[Event] = field(default=(), metadata=NO_IDENTITY)
    supply: Supply | None = field(init=False, default=None)
    book: Book = field(init=False)
    standings: tuple[Standing, ...] = field(init=False, default=())
    shares: Floats = field(init=False, default_factory=lambda: frozen([]))

    def __post_init__(self) -> None:
        self._set(
            contracts=tuple(self.contracts),
            types=tuple(self.types),
            constraints=tuple(self.constraints),
            caps=_checked_caps(self.caps),
            events=checked_events(self.events),
        )
        with collected_warnings() as raised:
            self._take(at_least_rates(self.contracts))
        if any(contract.awaited_unit for contract in self.contracts):
            self._take(with_event_rates(self.contracts, self.log, self.book))
        check_names(self.names)
        check_ids(self.contracts)
        checked_first(self.first)
        if not isinstance(self.exchange, Exchange):
            raise InputError("exchange must be an Exchange; wrap a curve as Exchange.single(curve)")
        if self.impressions is not None:
            whole_number("impressions", self.impressions, 1, MAX_HORIZON)
        if self.horizon.is_dated and self.types:
            raise InputError(
                "user types have no times, so a dated model needs a log in their place"
            )
        if (self.method.events or self.method.holidays) and not self.horizon.is_dated:
            raise InputError(
                "events and holidays need dates; give the model a `start` and an `end`"
            )
        if self.types:
            self._set(supply=Supply(self.names, self.types))
        with collected_warnings() as said:
            check_horizon(self.horizon)
            if self.horizon.is_dated and self.log is not None:
                log = forecast(self.log, self.book, self.method)
                self._set(log=log, impressions=self.impressions or max(round(log.impressions), 1))
        self._set(contracts=self._with_shares(self.log))
        self._find_standings()
        self._charge_day_rates()
        notes = standing_notes(self.contracts, self.standings, self.horizon)
        self._warn([*raised, *said], notes)

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _take(self, contracts: Sequence[Contract]) -> None:
        book = Book.of(contracts, self.start, self.end, self.timezone, self.caps)
        self._set(contracts=tuple(contracts), book=book)

    def _charge_day_rates(self) -> None:
        """Raise the cost of shortfall of a contract with a day rate to at least its unit rate."""
        if self.keeps_shares or not any(contract.day_rate for contract in self.contracts):
            return
        charged = []
        for contract, rate in zip(self.contracts, self.unit_rates.tolist(), strict=True):
            if contract.day_rate and contract.shortfall is not None:
                contract = replace(contract, shortfall=max(contract.shortfall, rate))
            charged.append(contract)
        self._take(charged)

    @property
    @internal
    def unit_rates(self) -> Floats:
        """Return what each contract pays for one unit.

        A day rate is spread over what the contract owes: day rate * days in flight / units owed.
        """
        rates = np.array([contract.unit_rate for contract in self.contracts])
        day_rates = np.array([contract.day_rate or 0.0 for contract in self.contracts])
        if day_rates.any() and self.impressions:
            owed = self.shares * self.impressions
            pay = day_rates * self.book.days_in_flight
            np.divide(pay, owed, out=rates, where=(day_rates > 0) & (owed > 0))
        return rates

    def _with_shares(self, rows: Scenarios | None) -> tuple[Contract, ...]:
        """Return the contracts with their goals as shares, where those can be known.

        A count or a budget becomes a share once the horizon's size is known. A sponsorship's
        percentage becomes a share once there are `rows`.
        """
        sized = list(self.contracts)
        for at, contract in enumerate(self.contracts):
            if contract.count is not None and not contract.is_sponsorship and self.impressions:
                sized[at] = self._at_share(contract, contract.count / self.impressions, count=None)
            elif contract.budget is not None and self.impressions and not self.keeps_shares:
                sized[at] = replace(contract, share=contract.budget / self.impressions)
        if rows is not None and self.book.sponsors and not self.keeps_shares:
            shares = self.sponsored_shares(rows)
            for at in self.book.sponsors.places.tolist():
                sized[at] = replace(sized[at], share=float(shares[at]))
        return tuple(sized)

    @internal
    def sponsored_shares(self, rows: Scenarios) -> Floats:
        """Return, by contract, the share of these rows that a sponsorship gets within its caps."""
        if len(rows) > _MANY_ROWS and rows.placed_on == self.horizon:
            rows = self.book.condensed(rows)
        rows = self.placed(rows)
        shares: Floats = np.sum(rows.each(self.book.sponsored), axis=0).clip(max=1.0)
        for at in self.book.sponsors.places.tolist():
            if self.book.is_capped[at]:
                shares[at] = min(shares[at], self._within_caps(rows.at_hand, at))
        return shares

    def _within_caps(self, rows: Scenarios, contract: int) -> float:
        """Return the most that a sponsorship's caps let it have."""
        fits = np.zeros(len(rows), bool)
        fits[rows.entry_rows()[rows.targets == contract]] = True
        return CappedRows(self.book, rows, self.impressions).deliverable(self.names[contract], fits)

    def _at_share(self, contract: Contract, share: float, **changes: Any) -> Contract:
        """Return the contract with this share and these changes.

        In a dated book every contract has a flight, and so its share may be above the forecast.
        """
        if share > 1 and changes.get("start", contract.start) is None:
            changes["start"] = self.start
        return replace(contract, share=share, **changes)

    def _find_standings(self) -> None:
        counted = self.counted or {}
        found = [
            standing_of(c, self.horizon, self.timezone, self.impressions, counted.get(c.name))
            for c in self.contracts
        ]
        self._set(
            standings=tuple(standing for standing, _ in found),
            shares=frozen([share for _, share in found]),
        )
        for contract, share in zip(self.contracts, self.shares, strict=True):
            most = MAX_HORIZON if contract.measure else _MOST_SHARE
            finite_number(f"the share that contract {contract.name!r} owes", share, 0, most)
        # Terms or a constraint may let contracts fall short, which only a model can tell.
        if self.book.is_plain and not self.constraints:
            check_booked(sum(self.shares))

    def _warn(self, said: list[str], notes: list[str]) -> None:
        """Issue the warnings that are new, and record them all.

        So a copy with changes repeats no warning. The notes on contracts are replaced, so that none
        remains on a contract that the copy no longer has.
        """
        for message in dict.fromkeys([*said, *notes]):
            if message not in self.warnings:
                warnings.warn(message, stacklevel=4)
        kept = [message for message in self.warnings if not message.startswith(NOTE_OPENINGS)]
        self._set(warnings=tuple(dict.fromkeys([*kept, *said, *notes])))

    @internal
    def rated_by(self, scenarios: Scenarios) -> Publisher:
        """Return the publisher with amounts from these scenarios for the lines that await some."""
        contracts = with_event_rates(self.contracts, scenarios, self.book)
        if contracts == tuple(self.contracts):
            return self
        return replace(self, contracts=contracts)

    @internal
    def sized_for(self, scenarios: Scenarios) -> Publisher:
        """Return the publisher with every goal as a share.

        `scenarios` size the sponsorships, and a dated horizon if nothing has.
        """
        waiting = [
            c.name
            for c in self.contracts
            if (c.count is not None and not c.is_sponsorship) or c.delivered or c.budget is not None
        ]
        waiting += [cap.contracts[0] for cap in self.book.caps if cap.per is None]
        if waiting and not self.impressions:
            if not self.horizon.is_dated:
                raise InputError(
                    f"contract {waiting[0]!r} has a count or a budget, "
                    "so set the publisher's `impressions`"
                )
            return replace(self, log=scenarios)
        if self.book.sponsors and not self.keeps_shares and scenarios is not self.log:
            return replace(self, log=scenarios)
        return self

    @internal
    def owing(self, shares: Floats, **changes: Any) -> Publisher:
        """Return a fresh book with the same terms, in which the contracts owe these shares.

        The shares are owed within the model's dates.
        """
        contracts = []
        for contract, standing, share in zip(
            self.contracts, self.standings, shares.tolist(), strict=True
        ):
            fresh: dict[str, Any] = {"delivered": None}
            if not contract.is_sponsorship:
                fresh["count"] = None
            if not standing.idle:
                if standing.start is not None and standing.start < self.horizon.start:
                    fresh["start"] = self.start
                if standing.end is not None and standing.end > self.horizon.end:
                    fresh["end"] = self.end
            contracts.append(self._at_share(contract, share, **fresh))
        return replace(self, contracts=contracts, counted=None, keeps_shares=True, **changes)

    @property
    @internal
    def horizon(self) -> Horizon:
        return self.book.horizon

    @cached_property
    @internal
    def method(self) -> Method:
        """Return the method by which a log becomes the forecast."""
        return Method(self.forecast_method, self.holidays, tuple(self.events), self.timezone)

    def futures(self, count: int = 100, seed: int = 0) -> Futures:
        """Draws of the traffic that may come, as weightings of the forecast's rows.

        Their errors are shared between segments and last over days. With three weeks of log they
        are calibrated on its own backtest. Otherwise they have a default spread, with a warning.

        Parameters
        ----------
        count : int
            How many. The first of many are the same as the first of few.
        seed : int
            Of the draws.

        Returns
        -------
        Futures
            For `risk` and `Model.across`.

        Raises
        ------
        InputError
            If the publisher has neither a log nor types.

        Examples
        --------
        >>> len(cy.load("example").futures(20))
        20
        """
        rows = self.log if self.log is not None else self.sample(_TYPED_ROWS)
        return self.futures_of(rows, count, seed)

    @internal
    def futures_of(self, rows: Scenarios, count: int, seed: int) -> Futures:
        """Return draws of the traffic that may come, with these rows as the forecast."""
        numbers = range(whole_number("the number of futures", count, 1, MAX_FUTURES))
        impressions = self.impressions or rows.impressions
        uncertainty = uncertainty_of(rows, impressions, self.book, study_of(rows, self.book))
        return Futures(uncertainty, valid_seed(seed), numbers)

    @internal
    def book_for(self, scenarios: Scenarios) -> Book:
        """Return the book, marked with the contracts that these scenarios have no column for."""
        if not scenarios.implied:
            return self.book
        return replace(self.book, implied=scenarios.implied)

    @internal
    def placed(self, scenarios: Scenarios) -> Scenarios:
        """Return the scenarios as a model solves on them.

        The rows lie on the horizon, and have only the qualities that the terms allow.
        """
        book = self.book_for(scenarios)
        rows = forecast(scenarios, book, self.method)
        if rows.restricted_to != book:
            book.check_size(rows)
            if book.sponsors:
                rows = book.timed(rows).mapped(book.cut_by_lots)
        return book.restricted(rows)

    @internal
    def check_is_papers(self, study: str) -> None:
        if (self.book.off_target_scopes != ANYWHERE).any():
            raise InputError(
                f"{study} assumes the paper's model, which has no dates, "
                "targeting rules, caps or shortfall; "
                "for this one use simulate or replay"
            )

    def __repr__(self) -> str:
        return (
            f"Publisher({self.name!r}, {len(self.contracts)} contracts, "
            f"{self.shares.sum():.1%} booked, "
            f"{len(self.types)} types, {'with' if self.exchange.is_open else 'no'} exchange)"
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The contracts' names, in the order of every total."""
        return tuple(contract.name for contract in self.contracts)

    @cached_property
    def penalties(self) -> Floats:
        """By contract, the quality that an impression off target costs."""
        return frozen([contract.penalty for contract in self.contracts])

    @internal
    def gammas(self, gamma: float | None = None) -> Floats:
        """Return each contract's weight on quality: its own, else `gamma`, else the publisher's."""
        common = self.gamma if gamma is None else gamma
        return frozen(
            [common if contract.gamma is None else contract.gamma for contract in self.contracts]
        )

    def index(self, name: str) -> int:
        """The place of a contract in every total.

        Parameters
        ----------
        name : str
            The contract's.

        Returns
        -------
        int
            From 0.

        Raises
        ------
        InputError
            If there is no such contract.
        """
        return contract_index(self.names, name)

    def sample(self, count: int, seed: int = 0) -> Scenarios:
        """Weighted scenarios to solve on: stratified by type and quasi-random.

        Without types, draws from the log.

        Parameters
        ----------
        count : int
            About how many rows.
        seed : int
            Of the sample.

        Returns
        -------
        Scenarios
            Their order is not one of arrival.

        Raises
        ------
        InputError
            If the publisher has neither types nor a log.
        """
        if self.supply:
            return self.supply.sample(count, seed)
        return self.draw(count, seed)

    def draw(self, count: int, seed: int = 0) -> Scenarios:
        """Independent impressions in arrival order, to simulate on.

        Parameters
        ----------
        count : int
            How many impressions.
        seed : int
            Of the draws.

        Returns
        -------
        Scenarios
            With equal weights.

        Raises
        ------
        InputError
            If the publisher has neither types nor a log.
        """
        source = self.supply or self.log
        if source is None:
            raise InputError(
                f"{self.name} has no user types and no impression log to sample from; "
                "give scenarios (--scenarios FILE), or fit types with `cvxyield fit`"
            )
        if isinstance(source, Scenarios):
            drawn = source.at_hand.draw(count, seed)
        else:
            drawn = source.draw(count, seed)
        if self.horizon.is_dated:
            return drawn[drawn.at_quantiles((np.arange(count) + 0.5) / count)]
        return drawn

    @internal
    def plain(self) -> Publisher:
        """Return a copy without constraints.

        If the book is overbooked and has no terms, every contract falls short by the same part.
        """
        if not self.book.is_plain or self.shares.sum() <= 1:
            return replace(self, constraints=())
        return self.owing(self.shares / float(self.shares.sum()), constraints=())

    def with_penalty(self, penalty: float) -> Publisher:
        """A copy in which every contract has one penalty.

        Parameters
        ----------
        penalty : float
            In units of quality, for each impression off target.

        Returns
        -------
        Publisher
            This one stays as it is.
        """
        return replace(
            self, contracts=[replace(contract, penalty=penalty) for contract in self.contracts]
        )

    def with_shortfall(self, cost: float | str) -> Publisher:
        """A copy in which each contract without a cost of shortfall has this one.

        Parameters
        ----------
        cost : float or "rate"
            In money for each impression undelivered, or each contract's own rate. Under "rate", a
            contract that has no rate must still be delivered, and a warning names it.

        Returns
        -------
        Publisher
            This one stays as it is.
        """
        cost = checked_default(cost)
        contracts = list(self.contracts)
        for place, contract in enumerate(contracts):
            if contract.shortfall is None:
                default: Any = default_for(cost, contract.day_rate or contract.rate)
                contracts[place] = replace(contract, shortfall=default)
        warn_of_unrated(contracts)
        return replace(self, contracts=contracts)

    @internal
    def without_supply(self, **changes: Any) -> Publisher:
        """Return a copy without the log and the types, which is light enough to send elsewhere."""
        return replace(self, log=None, types=(), **changes)

    def without_exchange(self) -> Publisher:
        """A copy that can sell nothing.

        Returns
        -------
        Publisher
            This one stays as it is.
        """
        return replace(self, exchange=NO_EXCHANGE)


def _checked_caps(caps: Any) -> tuple[Cap, ...]:
    listed = tuple(caps) if isinstance(caps, Iterable) else (caps,)
    for cap in listed:
        if not isinstance(cap, Cap):
            raise InputError(f"caps must be a list of Cap(contracts, at_most, ...), not {cap!r}")
    return listed


def checked_first(first: str) -> str:
    if first not in ("delivery", "constraints"):
        raise InputError(f'`first` must be "delivery" or "constraints", not {first!r}')
    return first
