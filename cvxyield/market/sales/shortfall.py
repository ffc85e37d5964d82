"""What an undelivered impression costs. That is the whole cost, with the lost rate in it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cvxyield.errors import InputError, listed
from cvxyield.limits import finite_number
from cvxyield.market.sales.contracts import AT_RATE, Contract

# A cost that is this part below the rate is the rate, as another program has rounded it.
_ROUNDING = 1e-6


def checked_default(cost: Any) -> float | str:
    """Check the cost for lines that have none: a number, or the word for each line's own rate."""
    if not isinstance(cost, str):
        return finite_number("shortfall", cost, 0)
    if cost.strip().lower() != AT_RATE:
        raise InputError(f'shortfall must be "{AT_RATE}" or a cost per impression, not {cost!r}')
    return AT_RATE


def default_for(cost: float | str, rate: float | None) -> float | str | None:
    """Return the default cost for a line with this rate, or None if it needs a rate it lacks."""
    return None if cost == AT_RATE and rate is None else cost


def warn_of_unrated(contracts: Sequence[Contract]) -> None:
    """Warn of the lines that still lack a cost after a default, since they have no rate."""
    owing = (each for each in contracts if each.budget is None and not each.idle)
    if firm := [repr(each.name) for each in owing if each.shortfall is None]:
        warnings.warn(
            f"there is no rate to take as the shortfall cost of {listed(firm)}, "
            "which must so be delivered in full; give a rate or a `shortfall`",
            stacklevel=3,
        )


def at_least_rates(contracts: Sequence[Contract]) -> tuple[Contract, ...]:
    """Return the contracts with each cost of shortfall at least the rate that is lost."""
    raised = []
    names = []
    for contract in contracts:
        lost = contract.unit_rate
        if contract.shortfall is not None and contract.shortfall < lost:
            if contract.shortfall < lost * (1 - _ROUNDING) and not contract.idle:
                names.append(f"{contract.name!r} from {contract.shortfall:g} to {lost:g}")
            contract = replace(contract, shortfall=lost)
        raised.append(contract)
    if names:
        warnings.warn(
            "a shortfall cost is the whole cost of an undelivered impression, so it was raised to "
            f"the rate that is lost: {listed(names)}. If it was meant on top of the rate, "
            "state their sum",
            stacklevel=2,
        )
    return tuple(raised)
