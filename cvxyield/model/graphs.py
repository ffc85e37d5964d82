"""A model from a bipartite graph of supply nodes and contracts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, rows_by_group
from cvxyield.errors import InputError, unknown
from cvxyield.market.alignment import by_contract
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.sparse import compressed
from cvxyield.model.model import Model

SENSES = ("==", "<=")
_AMOUNT = "amount"
# Each contract's amounts become a column with a cell for every node. These many take 4 GB.
_MOST_CELLS = 500_000_000


def from_graph(
    values: Any,
    supply: Any,
    demand: Any,
    sense: str = "==",
    amounts: Any = None,
    shortfall: Any = None,
    names: Sequence[str] | None = None,
) -> Model:
    """The model that sends supply along a graph's edges for the most value.

    With x the part of a node that goes along an edge, and each node's parts summing to at most 1:

        maximise    sum of supply[m] * values[m, a] * x[m, a], per unit of supply
        subject to  sum over m of supply[m] * amounts[m, a] * x[m, a]  ==  or  <=  demand[a]

    Parameters
    ----------
    values : sparse array
        Nodes by contracts. A stored entry is an edge, zeros included. In a dense array, any entry
        but NaN is one. Nothing is sent where there is no edge.
    supply : array
        By node.
    demand : array
        By contract.
    sense : str
        "==" or "<=".
    amounts : sparse array, optional
        What a unit along each edge adds to the demand, by default 1. It has the edges of `values`.
    shortfall : float or array, optional
        With "==", the cost of each unit of demand that is not met. Without it, all must be met.
    names : list of str, optional
        Of the contracts. By default a DataFrame's columns, or else "0", "1" and so on.

    Returns
    -------
    Model
        Its scenarios are the nodes, and its totals are per unit of supply.

    Raises
    ------
    InputError
        If a shape does not fit, or a number is out of range.

    Examples
    --------
    >>> model = cy.from_graph([[3.0, 1.0], [2.0, np.nan]], supply=[10, 10], demand=[10, 5])
    >>> round(model.solve().value * 20, 3)
    30.0
    """
    if sense not in SENSES:
        raise InputError(unknown("sense", sense, SENSES))
    if sense == "<=" and shortfall is not None:
        raise InputError('a demand that is only a most has no shortfall; use the sense "=="')
    if np.ndim(values) != 2:
        raise InputError("`values` must be a table of nodes by contracts, sparse or dense")
    labels: Any = getattr(values, "columns", range(np.shape(values)[1]))
    names = list(map(str, labels if names is None else names))
    rows = Scenarios.from_array(names, values, weights=supply)
    total = float(np.sum(supply))
    consumes = None
    if amounts is not None:
        consumes, columns = _consumed(rows, amounts)
        rows = rows.with_columns(columns)

    impressions = max(round(total), 1)
    shares = _by_contract(demand, names, "the demand") / total
    costs = np.full(len(names), np.nan)
    if shortfall is not None:
        costs = _by_contract(shortfall, names, "the shortfall")
    contracts = []
    for name, share, cost in zip(names, shares.tolist(), costs.tolist(), strict=True):
        terms: dict[str, Any] = {}
        if sense == "==":
            terms["share"] = share
        else:
            terms["budget"] = share * impressions
        if not np.isnan(cost):
            terms["shortfall"] = cost
        contracts.append(Contract(name, consumes=consumes, on_target_only=True, **terms))
    return Model(Publisher(contracts, impressions=impressions), rows)


def _by_contract(numbers: Any, names: list[str], what: str) -> Floats:
    try:
        return np.broadcast_to(np.asarray(by_contract(numbers, names, what), float), len(names))
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must have a number for each of the {len(names)} contracts"
        ) from None


def _consumed(rows: Scenarios, amounts: Any) -> tuple[str, dict[str, Floats]]:
    """Return what the contracts consume, and the columns that hold it."""
    if np.shape(amounts) != (len(rows), len(rows.names)):
        raise InputError("`amounts` must have the shape of `values`")
    by_edge = _on_edges(rows, amounts)
    if np.array_equal(by_edge, rows.qualities):
        return "quality", {}
    if len(rows) * len(rows.names) > _MOST_CELLS:
        raise InputError(
            f"a graph with amounts may have {_MOST_CELLS:,} nodes times contracts; merge some nodes"
        )
    nodes = rows.entry_rows()
    columns = {}
    for name, edges in zip(rows.names, rows_by_group(rows.targets, len(rows.names)), strict=True):
        column = columns[f"{_AMOUNT} {name}"] = np.zeros(len(rows))
        column[nodes[edges]] = by_edge[edges]
    return _AMOUNT, columns


def _on_edges(rows: Scenarios, amounts: Any) -> Floats:
    """Return the amount on each edge, which is 0 where a sparse array does not store one."""
    starts, targets, stored = compressed(amounts, len(rows.names))
    if np.array_equal(starts, rows.starts) and np.array_equal(targets, rows.targets):
        return np.asarray(stored, float)
    table = sp.csr_array((stored, targets, starts), (len(rows), len(rows.names)), float)
    by_edge = table[rows.entry_rows(), rows.targets]
    if sp.issparse(amounts) and np.count_nonzero(by_edge) < table.count_nonzero():
        raise InputError(
            "`amounts` has an entry where `values` has no edge; store a value there too"
        )
    return np.asarray(by_edge)
