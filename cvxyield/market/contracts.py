"""Guaranteed contracts, and the whole numbers of impressions that their shares come to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, located, unknown
from cvxyield.identity import WHEN_SET
from cvxyield.limits import MAX_CONTRACTS, finite_number
from cvxyield.market.audience import parse_rule
from cvxyield.market.money import as_written

SHARE_ROUNDING = 1e-9
_MOST_SHARE = 1000


@dataclass(frozen=True)
class Contract:
    """A promise to deliver `share` of all impressions.

    An impression outside the targeting has quality `-penalty`. `gamma` is the contract's own weight
    on quality; without it the model's weight applies.

    It is never served outside its flight, from `start` to `end`, or against its `targeting` rule. With `shortfall`,
    the cost of each impression left undelivered, it is never served off target and may end short. `rate` is what
    the advertiser pays, as CPM.
    """

    name: str
    share: float
    penalty: float = 0.0
    gamma: float | None = None
    _: KW_ONLY
    start: Any = field(default=None, metadata=WHEN_SET)
    end: Any = field(default=None, metadata=WHEN_SET)
    targeting: str | None = field(default=None, metadata=WHEN_SET)
    shortfall: float | None = field(default=None, metadata=WHEN_SET)
    rate: float | None = field(default=None, metadata=WHEN_SET)

    def __post_init__(self) -> None:
        for name in "share", "penalty", "gamma", "shortfall", "rate":
            if isinstance(getattr(self, name), np.float32):
                object.__setattr__(self, name, float(as_written(getattr(self, name))))
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"a contract needs a name in text, not {self.name!r}")
        # A contract with terms may book more than the whole forecast, and then ends short or is infeasible.
        has_terms = any(term is not None for term in (self.start, self.end, self.targeting, self.shortfall))
        finite_number(f"the share of contract {self.name!r}", self.share, 0, _MOST_SHARE if has_terms else 1)
        finite_number(f"the penalty of contract {self.name!r}", self.penalty, 0)
        for name in "gamma", "shortfall", "rate":
            if getattr(self, name) is not None:
                finite_number(f"the {name} of contract {self.name!r}", getattr(self, name), 0)
        with located(f"the targeting of contract {self.name!r}"):
            if not isinstance(self.targeting, str | None):
                raise InputError(f"must be a rule in text, such as 'device=mobile', not {self.targeting!r}")
            parse_rule(self.targeting or "")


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
            "or let contracts fall short, with `shortfall` or a delivery_range among the publisher's constraints"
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
