"""Seeded models of several kinds, on which to compare solvers."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxyield.io.models import load
from cvxyield.limits import MAX_SCENARIOS, whole_number
from cvxyield.model.graphs import from_graph
from cvxyield.model.model import Model

_CONTRACTS = 20
_EDGES_PER_NODE = 4


def suite_models(size: int = 2000) -> dict[str, Model]:
    """Models by name, for `compare_solvers`.

    Parameters
    ----------
    size : int
        The scenarios of each.

    Returns
    -------
    dict
        "plain" is the paper's example, and "grouped" adds a floor for each contract and user type.
        The others are on one graph with heavy-tailed supplies: exact demands in "transport", with
        SHALE's regulariser in "regularized", and budgets on the values in "budgeted".

    Raises
    ------
    InputError
        If the size is out of range.
    """
    size = whole_number("the size", size, 100, MAX_SCENARIOS)
    publisher = load("example")
    plain, grouped = (Model(publisher, publisher.sample(size)) for _ in range(2))
    types = grouped.by("type")
    floors = 0.5 * types.supply / types.supply.sum(axis=0) * publisher.shares[None]
    grouped.add(types.delivery >= floors, "spread")

    random = np.random.default_rng(0)
    has_edge = random.random((size, _CONTRACTS)) < _EDGES_PER_NODE / _CONTRACTS
    values = sp.csr_array(has_edge * random.lognormal(0, 0.7, has_edge.shape))
    supply = np.ceil(random.lognormal(3, 1.5, size))
    # An even split of each node among its edges meets these demands.
    parts = has_edge / has_edge.sum(axis=1, keepdims=True).clip(1) * supply[:, None]
    booked = random.uniform(0.3, 0.9, _CONTRACTS)
    transport, regularized = (
        from_graph(values, supply, booked * parts.sum(axis=0)) for _ in range(2)
    )
    regularized.regularize(1.0)
    budgets = 2 * booked * (parts * values.toarray()).sum(axis=0)
    return {
        "plain": plain,
        "grouped": grouped,
        "transport": transport,
        "regularized": regularized,
        "budgeted": from_graph(values, supply, budgets, "<=", values),
    }
