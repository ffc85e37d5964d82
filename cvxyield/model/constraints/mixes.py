"""Bounds on the mix of a contract's impressions over a column."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.market.labels import folded
from cvxyield.market.traffic.partitions import Partitions
from cvxyield.model.constraints.arguments import (
    Contracts,
    average_of,
    checked_number,
    chosen_contracts,
    impression_shares,
)
from cvxyield.model.statement import Statement

# Up to this many segments times contracts, representativeness is written on segments. Version 1
# checkpoints recognise their model by that form.
_FEW_SEGMENTS = 120


def segment_mix(
    model: Statement,
    column: str,
    segment: Any,
    at_least: float | None = None,
    at_most: float | None = None,
    contracts: Contracts = None,
) -> list[str]:
    """Bound the part of a contract's impressions that lie in a segment.

    Parameters
    ----------
    model : Model
        The model to add it to.
    column : str
        A column of the scenarios.
    segment : label or list
        Its value, or values, in the segment.
    at_least, at_most : float, optional
        Parts of the contract's impressions. Give one or both.
    contracts : str or list of str, optional
        By default every contract that owes anything.

    Returns
    -------
    list of str
        The names added, one for each contract and bound.

    Raises
    ------
    InputError
        If neither bound is given, or the column, a value or a contract is not known.
    """
    if at_least is None and at_most is None:
        raise InputError("segment_mix needs at_least, at_most or both")
    segments = list(segment) if isinstance(segment, list | tuple) else [segment]
    inside = model.expect(str(column), *segments)
    title = f"{column}={'|'.join(map(str, segments))}"
    names = []
    for name, index in chosen_contracts(model, contracts):
        phrase = f"the part of contract {name} with {title} can be"
        if at_least is not None:
            part = average_of(model, inside, index, checked_number(at_least, 0, 1))
            names.append(model.add(part >= at_least, f"{title} floor {name}", phrase=phrase))
        if at_most is not None:
            part = average_of(model, inside, index, checked_number(at_most, 0, 1))
            names.append(model.add(part <= at_most, f"{title} cap {name}", phrase=phrase))
    return names


def representativeness(
    model: Statement, column: str, at_most: float, contracts: Contracts = None
) -> list[str]:
    """Keep a contract's mix over a column near that of its targeted supply.

    Parameters
    ----------
    model : Model
        The model to add it to.
    column : str
        A column of the scenarios.
    at_most : float or cvxpy.Parameter
        The distance in total variation, from 0 to 1: half the sum of the differences between the
        two mixes.
    contracts : str or list of str, optional
        By default every contract that owes anything.

    Returns
    -------
    list of str
        The names added, one for each contract.

    Raises
    ------
    InputError
        If the column or a contract is not known, or no scenario targets a contract.
    """
    scenarios = model.scenarios
    chosen = chosen_contracts(model, contracts)
    limit = checked_number(at_most, 0, 1)
    if (
        not isinstance(scenarios, Partitions)
        and len(scenarios.labels(str(column)).names) * len(chosen) <= _FEW_SEGMENTS
    ):
        measure = _distances_by_segment
        supply = _supply_by_segment(model, column)
    else:
        measure = _distances_by_group
        supply = model.groups_of(column).supply
    untargeted = [name for name, index in chosen if not supply[:, index].any()]
    if untargeted:
        raise InputError(
            f"no scenario targets contract {untargeted[0]!r}, so it has no proportional mix; "
            "leave it out"
        )
    distances = measure(model, column, supply, [index for _, index in chosen], limit)
    names = []
    for (name, _), distance in zip(chosen, distances, strict=True):
        phrase = f"the distance of contract {name} from a proportional mix can be"
        names.append(
            model.add(distance <= at_most, f"representativeness {column} {name}", phrase=phrase)
        )
    return names


def _distances_by_segment(
    model: Statement, column: str, supply: Floats, indices: list[int], limit: Any
) -> Iterator[cp.Expression]:
    """Yield each contract's distance from a proportional mix, on a feature for each segment.

    Both mixes have the same total, so the shortfalls alone add up to the distance.
    """
    segments = model.scenarios.labels(str(column)).names
    for index in indices:
        present = np.flatnonzero(supply[:, index])
        delivered = cp.hstack([model.expect(column, segments[code])[index] for code in present])
        proportional = supply[present, index] / supply[:, index].sum() * model.delivery[index]
        yield average_of(model, cp.sum(cp.pos(proportional - delivered)), index, limit)


def _distances_by_group(
    model: Statement, column: str, supply: Floats, indices: list[int], limit: Any
) -> Iterator[cp.Expression]:
    """Return the same distances from one expression, which cvxpy compiles far sooner."""
    supply = supply[:, indices]
    shares = impression_shares(model)[indices]
    present, owners = np.nonzero(supply)
    own = np.array(indices)[owners]
    proportional = cp.multiply((supply / supply.sum(axis=0))[present, owners], model.delivery[own])
    shortfalls = cp.pos(proportional - model.groups_of(column).delivery[present, own])
    summed = sp.csr_array((1 / shares[owners], (owners, np.arange(len(owners))))) @ shortfalls
    distances = summed + limit * (1 - model.delivery[indices] / shares)
    return (distances[at] for at in range(len(indices)))


def restate_by_segment(model: Statement) -> None:
    """Write each `representativeness` on features again, as version 1 checkpoints digest it."""
    stated = model.stated
    requirements = dict(stated.requirements)
    for grouping in model.layout.groupings:
        column = grouping.column
        for index, contract in enumerate(model.publisher.names):
            title = folded(f"representativeness {column} {contract}")
            for name in (name for name in requirements if folded(name) == title):
                at_most = float(requirements[name].parts[0].args[1].value)
                supply = _supply_by_segment(model, column)
                (distance,) = _distances_by_segment(model, column, supply, [index], at_most)
                requirements[name] = replace(requirements[name], parts=(distance <= at_most,))
    model.adopt(replace(model.stated, requirements=requirements))


def _supply_by_segment(model: Statement, column: str) -> Floats:
    """Return the supply on target, as segments by contracts.

    It is summed row by row, since a checkpoint's digest has the rounding.
    """
    scenarios = model.scenarios
    codes, segments = scenarios.labels(str(column))
    supply = np.zeros((len(segments), len(scenarios.names)))
    rows = scenarios.entry_rows()
    np.add.at(supply, (codes[rows], scenarios.targets), scenarios.weights[rows])
    return supply
