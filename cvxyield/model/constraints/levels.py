"""Floors and caps on quality, revenue, sales and delivery off target."""

from __future__ import annotations

import cvxpy as cp

from cvxyield.model.constraints.arguments import (
    Contracts,
    average_of,
    checked_number,
    chosen_contracts,
)
from cvxyield.model.statement import Statement


def quality_floor(model: Statement, at_least: float, contracts: Contracts = None) -> list[str]:
    """Keep up the average quality of the impressions that a contract receives.

    Parameters
    ----------
    model : Model
        The model to add it to.
    at_least : float or cvxpy.Parameter
        Quality per delivered impression.
    contracts : str or list of str, optional
        By default every contract that owes anything.

    Returns
    -------
    list of str
        The names added, one for each contract. They key `plan.shadow_prices`.

    Raises
    ------
    InputError
        If a contract is not known, or has a share of 0.

    Examples
    --------
    >>> publisher = cy.load("example")
    >>> cy.constraints.quality_floor(cy.Model(publisher, publisher.sample(1000)), 1500, "2")
    ['quality floor 2']
    """
    names = []
    for name, index in chosen_contracts(model, contracts):
        average = average_of(model, model.quality, index, checked_number(at_least))
        phrase = f"contract {name} can average"
        names.append(model.add(average >= at_least, f"quality floor {name}", phrase=phrase))
    return names


def total_quality_floor(model: Statement, at_least: float) -> list[str]:
    """Keep up the quality over all contracts.

    At gamma 0 its shadow price is the gamma that it implies.

    Parameters
    ----------
    model : Model
        The model to add it to.
    at_least : float or cvxpy.Parameter
        Quality per arriving impression.

    Returns
    -------
    list of str
        The one name added.
    """
    floor = cp.sum(model.quality) >= checked_number(at_least)
    return [model.add(floor, "total quality floor", phrase="total quality can be")]


def revenue_floor(model: Statement, at_least: float) -> list[str]:
    """Keep up the exchange's revenue.

    Parameters
    ----------
    model : Model
        The model to add it to.
    at_least : float or cvxpy.Parameter
        Money per arriving impression.

    Returns
    -------
    list of str
        The one name added.
    """
    floor = model.revenue >= checked_number(at_least)
    return [model.add(floor, "revenue floor", phrase="revenue can be")]


def sell_through_cap(model: Statement, at_most: float) -> list[str]:
    """Limit what is sold on the exchange.

    Parameters
    ----------
    model : Model
        The model to add it to.
    at_most : float or cvxpy.Parameter
        A share of all impressions.

    Returns
    -------
    list of str
        The one name added.

    Raises
    ------
    InputError
        If it is not from 0 to 1.
    """
    cap = model.sold <= checked_number(at_most, 0, 1)
    return [model.add(cap, "sell-through cap", phrase="the part sold can be")]


def off_target_cap(
    model: Statement, at_most: float = 0.0, contracts: Contracts = None
) -> list[str]:
    """Limit a contract's impressions off target.

    Parameters
    ----------
    model : Model
        The model to add it to.
    at_most : float or cvxpy.Parameter
        A part of the contract's impressions. The default, 0, is a ban.
    contracts : str or list of str, optional
        By default every contract that owes anything.

    Returns
    -------
    list of str
        The names added, one for each contract.

    Raises
    ------
    InputError
        If a contract is not known, or the part is not from 0 to 1.
    """
    names = []
    for name, index in chosen_contracts(model, contracts):
        part = average_of(model, model.off_target, index, checked_number(at_most, 0, 1))
        phrase = f"the off-target part of contract {name} can be"
        names.append(model.add(part <= at_most, f"off-target cap {name}", phrase=phrase))
    return names
