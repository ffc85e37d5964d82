"""Guaranteed contracts, and the whole numbers of impressions that their shares come to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, unknown
from cvxyield.limits import MAX_CONTRACTS, finite_number
from cvxyield.market.money import as_written

SHARE_ROUNDING = 1e-9


@dataclass(frozen=True)
class Contract:
    """A promise to deliver `share` of all impressions.

    An impression outside the targeting has quality `-penalty`. `gamma` is the contract's own weight
    on quality; without it the model's weight applies.
    """

    name: str
    share: float
    penalty: float = 0.0
    gamma: float | None = None

    def __post_init__(self) -> None:
        for name in "share", "penalty", "gamma":
            if isinstance(getattr(self, name), np.float32):
                object.__setattr__(self, name, float(as_written(getattr(self, name))))
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"a contract needs a name in text, not {self.name!r}")
        finite_number(f"the share of contract {self.name!r}", self.share, 0, 1)
        finite_number(f"the penalty of contract {self.name!r}", self.penalty, 0)
        if self.gamma is not None:
            finite_number(f"the gamma of contract {self.name!r}", self.gamma, 0)


def check_contracts(contracts: Sequence[Contract], *, may_fall_short: bool = False) -> None:
    if not 1 <= len(contracts) <= MAX_CONTRACTS:
        raise InputError(f"there must be 1 to {MAX_CONTRACTS:,} contracts, not {len(contracts):,}")
    name, uses = Counter(contract.name for contract in contracts).most_common(1)[0]
    if uses > 1:
        raise InputError(f"contract {name!r} is listed {uses} times; give each contract its own name")
    if not may_fall_short:
        check_booked(sum(contract.share for contract in contracts))


def check_booked(booked: float) -> None:
    if booked > 1 + SHARE_ROUNDING:
        raise InputError(
            f"the contracts' shares sum to {booked:.10g}, above 1; book no more impressions than arrive, "
            "or let contracts fall short with a delivery_range among the publisher's constraints"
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
