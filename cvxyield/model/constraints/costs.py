"""Terms that the objective pays for: fairness, ranges of delivery, and constraints made soft."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp

from cvxyield.errors import InputError
from cvxyield.model.constraints.arguments import (
    Contracts,
    checked_number,
    chosen_contracts,
    impression_shares,
)
from cvxyield.model.statement import Statement
from cvxyield.solve.program import has_sides, total_violation


def max_min_fairness(model: Statement, weight: float, contracts: Contracts = None) -> list[str]:
    """Add to the objective a weight times the lowest quality per booked impression among the
    contracts.

    Parameters
    ----------
    model : Model
        The model to add it to.
    weight : float or cvxpy.Parameter
        Money per arriving impression, for each unit of that quality.
    contracts : str or list of str, optional
        By default every contract that owes anything.

    Returns
    -------
    list of str
        Empty, as it adds no constraint.

    Raises
    ------
    InputError
        If a contract is not known, or the weight is negative.
    """
    indices = [index for _, index in chosen_contracts(model, contracts)]
    averages = model.quality[indices] / impression_shares(model)[indices]
    model.add_to_objective(checked_number(weight, 0) * cp.min(averages))
    return []


def delivery_range(
    model: Statement,
    at_least: float = 0.0,
    at_most: float = 1.0,
    penalty: float = 0.0,
    contracts: Contracts = None,
) -> list[str]:
    """Let contracts get less or more than their booking.

    Parameters
    ----------
    model : Model
        The model to add it to.
    at_least, at_most : float
        Multiples of the booking.
    penalty : float
        Money for each impression short of the booking.
    contracts : str or list of str, optional
        By default every contract that owes anything.

    Returns
    -------
    list of str
        The names added, two for each contract.

    Raises
    ------
    InputError
        If a contract is not known, or the range is empty.
    """
    names = []
    for name, index in chosen_contracts(model, contracts):
        share = model.publisher.shares[index]
        names += model.allow_delivery(
            name,
            min(share * checked_number(at_least, 0), model.most_possible[index]),
            min(share * checked_number(at_most, 0), model.most_possible[index]),
        )
        model.add_to_objective(
            -checked_number(penalty, 0) * share * cp.pos(1 - model.consumed[index] / share)
        )
    return names


def soft(model: Statement, names: str | Sequence[str], price: float) -> None:
    """Replace constraints by a cost of breaking them.

    Parameters
    ----------
    model : Model
        The model that has them.
    names : str or list of str
        As `add` or a ready constraint returned them.
    price : float or cvxpy.Parameter
        Per unit of violation, which is the unit of their shadow price.

    Raises
    ------
    InputError
        If a name is not known, or its constraint is not written with <=, >= or ==.
    """
    if isinstance(names, str):
        names = [names]
    for name in names:
        parts = model.remove(name)
        if not all(map(has_sides, parts)):
            model.add(parts, name)
            raise InputError(f"constraint {name!r} cannot be made soft; write it with <=, >= or ==")
        for part in parts:
            model.add_to_objective(-checked_number(price, 0) * total_violation(part))
