"""Can the targeting fill the contracts? The paper's flow from user types to contracts."""

from __future__ import annotations

from collections import defaultdict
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
    """`shortfall` is the least share of all impressions that must be delivered off target.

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
            f"{name} ({100 * missing:.2g}%)" if missing > _NEGLIGIBLE else name for name, missing in ranked
        )
        return (
            f"targeting cannot fill every contract: a shortfall of {100 * self.shortfall:.3g}% of all "
            f"impressions goes off target, shared by contracts {listed}"
        )


def targeting_flow(names: Sequence[str], shares: Floats, members: Sequence[Ints], masses: Floats) -> Targeting:
    """Route the `masses` of groups of impressions to the contracts that target them."""
    supply: dict[tuple[int, ...], float] = defaultdict(float)
    for contracts, mass in zip(members, masses, strict=True):
        supply[tuple(contracts.tolist())] += mass
    first_group, sink = len(names) + 1, len(names) + len(supply) + 1
    # Rounding favours feasibility, so a contract that needs all of its supply is not reported.
    demand = np.floor(shares * _UNIT).astype(np.int64)
    arcs = [(0, contract + 1, wanted) for contract, wanted in enumerate(demand.tolist())]
    for node, (group, mass) in enumerate(supply.items(), first_group):
        arcs.append((node, sink, int(np.ceil(mass * _UNIT))))
        arcs.extend((contract + 1, node, 2**31 - 1) for contract in group)
    tails, heads, capacities = np.array(arcs, dtype=np.int32).T
    graph = sp.csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))
    flow = maximum_flow(graph, 0, sink).flow
    missing = (demand - flow[[0], 1:first_group].toarray()[0]) / _UNIT
    if missing.sum() <= _NEGLIGIBLE:
        return Targeting(0.0, {})
    reached = breadth_first_order((graph.astype(np.int64) - flow) > 0, 0, return_predecessors=False)
    short = sorted(node - 1 for node in reached if 0 < node < first_group and demand[node - 1])
    return Targeting(float(missing.sum()), {names[contract]: float(missing[contract]) for contract in short})
