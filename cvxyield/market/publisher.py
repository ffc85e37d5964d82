"""A publisher: its contracts, its supply of impressions and its exchange."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from cvxyield.arrays import Floats, frozen
from cvxyield.errors import InputError
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.contracts import Contract, check_contracts, contract_index
from cvxyield.market.exchange import NO_EXCHANGE, Exchange
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.supply import Supply, UserType


@dataclass(frozen=True, eq=False, repr=False)
class Publisher:
    """Everything that a model file says.

    Supply comes from user `types`, from a `log` of impressions, or from neither when scenarios are
    given to the model. `gamma`, `impressions` (the horizon) and `constraints` (tables that name ready
    constraints) are defaults for models of this publisher. `log_format` and `bid_format` hold the
    options for reading its impression logs and bid logs.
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
    supply: Supply | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        for name in "contracts", "types", "constraints":
            object.__setattr__(self, name, tuple(getattr(self, name)))
        # A constraint may let contracts fall short, which only a model can tell.
        check_contracts(self.contracts, may_fall_short=bool(self.constraints))
        if not isinstance(self.exchange, Exchange):
            raise InputError("exchange must be an Exchange; wrap a curve as Exchange.single(curve)")
        if self.impressions is not None:
            whole_number("impressions", self.impressions, 1, MAX_HORIZON)
        if self.types:
            object.__setattr__(self, "supply", Supply(self.names, self.types))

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
        return source.draw(count, seed)

    def plain(self) -> Publisher:
        """Without constraints. If it is overbooked, every contract falls short by the same part."""
        booked = max(float(self.shares.sum()), 1.0)
        return replace(self, contracts=[replace(c, share=c.share / booked) for c in self.contracts], constraints=())

    def with_penalty(self, penalty: float) -> Publisher:
        return replace(self, contracts=[replace(contract, penalty=penalty) for contract in self.contracts])

    def without_exchange(self) -> Publisher:
        return replace(self, exchange=NO_EXCHANGE)
