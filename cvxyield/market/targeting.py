"""Can the targeting fill the contracts? The paper's flow from user types to contracts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from cvxyield.arrays import Floats, Ints

# scipy's flow takes 32-bit capacities. It is used here because it runs before every solve.
_UNIT = 2**30
# Under one impression in ten million, a shortfall is rounding in the inputs.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Targeting:
    """How far the targeting can fill the contracts.

    `shortfall` is the least share of all impressions that must be delivered off target.

    `short` has the contracts that compete for too few impressions, each with its shortfall in one
    best flow. Only the sum is unique, since these contracts can pass a shortfall among themselves.
    """

    shortfall: float
    short: dict[str, float]

    @property
    def feasible(self) -> bool:
        return not self.short

    def __str__(self) -> str:
        if self.feasible:
            return "targeting can fill every contract"
        ranked = sorted(self.short.items(), key=lambda item: -item[1])
        listed = ", ".join(
            f"{name} ({100 * missing:.2g}%)" if missing > _NEGLIGIBLE else name
            for name, missing in ranked
        )
        return (
            "targeting cannot fill every contract: a shortfall of "
            f"{100 * self.shortfall:.3g}% of all "
            f"impressions goes off target, shared by contracts {listed}"
        )


def targeting_flow(
    names: Sequence[str], shares: Floats, starts: Ints, members: Ints, masses: Floats
) -> Targeting:
    """Find how far the targeting can fill the contracts, by a maximum flow.

    `masses[i]` of the impressions can go to `members[starts[i]:starts[i + 1]]`, the contracts that
    target them.
    """
    first_group = len(names) + 1
    sink = len(names) + len(masses) + 1
    # Rounding favours feasibility, so a contract that needs all of its supply is not reported.
    demand = np.floor(shares * _UNIT).astype(np.int64)
    supply = np.ceil(masses * _UNIT)
    groups = np.arange(first_group, sink)
    tails = np.r_[np.zeros(len(names)), groups, members + 1].astype(np.int32)
    heads = np.r_[
        np.arange(1, first_group), np.full(len(groups), sink), np.repeat(groups, np.diff(starts))
    ]
    heads = heads.astype(np.int32)
    capacities = np.r_[demand, supply, np.full(len(members), 2**31 - 1)].astype(np.int32)
    graph = sp.csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))
    flow = maximum_flow(graph, 0, sink).flow
    missing = (demand - flow[[0], 1:first_group].toarray()[0]) / _UNIT
    if missing.sum() <= _NEGLIGIBLE:
        return Targeting(0.0, {})
    reached = breadth_first_order((graph.astype(np.int64) - flow) > 0, 0, return_predecessors=False)
    short = sorted(node - 1 for node in reached if 0 < node < first_group and demand[node - 1])
    return Targeting(
        float(missing.sum()), {names[contract]: float(missing[contract]) for contract in short}
    )
