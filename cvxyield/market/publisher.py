"""A publisher: its contracts, its supply of impressions and its exchange."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, frozen
from cvxyield.errors import InputError, ignoring, listed
from cvxyield.identity import NO_IDENTITY, WHEN_SET
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.book import ANYWHERE, Book, flight
from cvxyield.market.contracts import Contract, check_contracts, contract_index
from cvxyield.market.exchange import NO_EXCHANGE, Exchange
from cvxyield.market.forecast import forecast
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.supply import Supply, UserType


@dataclass(frozen=True, eq=False, repr=False)
class Publisher:
    """Everything that a model file says.

    Supply comes from user `types`, from a `log` of impressions, or from neither when scenarios are
    given to the model. `gamma`, `impressions` (the horizon) and `constraints` (tables that name ready
    constraints) are defaults for models of this publisher. `log_format` and `bid_format` hold the
    options for reading its impression logs and bid logs.

    With `start` and `end` it is dated. Then `log` becomes the forecast for those dates, and `impressions`
    defaults to its size. Times without an offset are on the clock of `timezone`. `currency` only labels money.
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
    supply: Supply | None = field(init=False, default=None)
    book: Book | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        for name in "contracts", "types", "constraints":
            object.__setattr__(self, name, tuple(getattr(self, name)))
        object.__setattr__(self, "book", Book.of(self.contracts, self.start, self.end, self.timezone))
        # Terms or a constraint may let contracts fall short, which only a model can tell.
        check_contracts(self.contracts, may_fall_short=bool(self.constraints or self.book))
        if not isinstance(self.exchange, Exchange):
            raise InputError("exchange must be an Exchange; wrap a curve as Exchange.single(curve)")
        if self.impressions is not None:
            whole_number("impressions", self.impressions, 1, MAX_HORIZON)
        if self.types:
            object.__setattr__(self, "supply", Supply(self.names, self.types))
        if self.is_dated and self.types:
            raise InputError("user types have no times, so a dated model needs a log in their place")
        if self.book and self.is_dated and self.log is not None:
            object.__setattr__(self, "log", log := forecast(self.log, self.book))
            object.__setattr__(self, "impressions", self.impressions or max(round(log.impressions), 1))
        self._warn_of_flights()

    def _warn_of_flights(self) -> None:
        flown = [c for c in self.contracts if c.start is not None or c.end is not None]
        if self.book and self.book.horizon:
            start, end = self.book.horizon
            sides = ((c, *flight(c.start, c.end, self.timezone, c.name)) for c in flown)
            if beyond := [repr(c.name) for c, first, last in sides if -np.inf < first < start or end < last < np.inf]:
                warnings.warn(
                    f"the flight of {listed(beyond)} reaches beyond the model's dates, but the whole booking is due "
                    "within them; book only what is to be delivered there",
                    stacklevel=1,
                )
        elif flown:
            warnings.warn(
                f"the dates of {listed([repr(c.name) for c in flown])} are not used, since the model has none; "
                "give it a `start` and an `end`, and a log with a column `time`",
                stacklevel=1,
            )

    @property
    def is_dated(self) -> bool:
        return self.start is not None

    def book_for(self, scenarios: Scenarios) -> Book | None:
        return self.book and (replace(self.book, implied=scenarios.implied) if scenarios.implied else self.book)

    def placed(self, scenarios: Scenarios) -> Scenarios:
        """As a model solves on them: on the horizon, and with only the qualities that the terms allow."""
        book = self.book_for(scenarios)
        return book.restricted(forecast(scenarios, book)) if book else scenarios

    def check_is_papers(self, study: str) -> None:
        if self.book and (self.book.horizon or (self.book.strays != ANYWHERE).any()):
            raise InputError(
                f"{study} assumes the paper's model, which has no dates, targeting rules or shortfall; "
                "for this one use simulate or replay"
            )

    def __repr__(self) -> str:
        return (
            f"Publisher({self.name!r}, {len(self.contracts)} contracts, {self.shares.sum():.1%} booked, "
            f"{len(self.types)} types, {'with' if self.exchange.is_open else 'no'} exchange)"
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(contract.name for contract in self.contracts)

    @cached_property
    def shares(self) -> Floats:
        return frozen([contract.share for contract in self.contracts])

    @cached_property
    def penalties(self) -> Floats:
        return frozen([contract.penalty for contract in self.contracts])

    def gammas(self, gamma: float | None = None) -> Floats:
        """Each contract's weight on quality: its own, or else `gamma`, or else the publisher's."""
        common = self.gamma if gamma is None else gamma
        return frozen([common if contract.gamma is None else contract.gamma for contract in self.contracts])

    def index(self, name: str) -> int:
        """The place of a contract in every total."""
        return contract_index(self.names, name)

    def sample(self, count: int, seed: int = 0) -> Scenarios:
        """Weighted scenarios to solve on: stratified by type and quasi-random."""
        return self.supply.sample(count, seed) if self.supply else self.draw(count, seed)

    def draw(self, count: int, seed: int = 0) -> Scenarios:
        """Independent impressions in arrival order, to simulate on."""
        source = self.supply or self.log
        if source is None:
            raise InputError(
                f"{self.name} has no user types and no impression log to sample from; "
                "give scenarios (--scenarios FILE), or fit types with `cvxyield fit`"
            )
        drawn = (source.at_hand if isinstance(source, Scenarios) else source).draw(count, seed)
        return drawn[drawn.at_quantiles((np.arange(count) + 0.5) / count)] if self.is_dated else drawn

    def plain(self) -> Publisher:
        """Without constraints. If it is overbooked and has no terms, every contract falls short by the same part."""
        booked = 1.0 if self.book else max(float(self.shares.sum()), 1.0)
        return replace(self, contracts=[replace(c, share=c.share / booked) for c in self.contracts], constraints=())

    def with_penalty(self, penalty: float) -> Publisher:
        return replace(self, contracts=[replace(contract, penalty=penalty) for contract in self.contracts])

    def without_supply(self, **changes: Any) -> Publisher:
        """Light enough to send elsewhere."""
        # The user has been told of these already.
        with ignoring(message="the (flight|dates) of"):
            return replace(self, log=None, types=(), **changes)

    def without_exchange(self) -> Publisher:
        return replace(self, exchange=NO_EXCHANGE)
