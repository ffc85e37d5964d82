"""The paper's tie-breaking rule: a maximum flow from the tie sets to the contracts."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from cvxyield.arrays import Floats, offsets
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.ties.sets import TieSets, find_ties

# networkx can return wrong cuts on floats, so masses become whole numbers of this many parts.
_UNIT = 2**56
_SOURCE = "source"
_SINK = "sink"
_RELEASED = "released"


def break_ties(
    sample: Sample, prices: Floats, shares: Floats, tolerance: float
) -> tuple[Rule, Floats]:
    """Return the argmax rule at `prices`, and the totals that the rule gives.

    Scores within `tolerance` are tied.

    At optimal prices the flow fills every contract. At others it routes what it can, and splits the
    rest of each tie evenly.
    """
    contracts = len(shares)
    sharp = Rule(prices, tolerance, np.ones((2, contracts)))
    ties = find_ties(sample, sharp, sample.sweep(sharp).totals)
    table, totals = ties.split(*_route(ties, shares - ties.untied[:contracts]), contracts)
    return Rule(prices, tolerance, sharp.weights, table), totals


def _route(ties: TieSets, wanted: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each set's parts: left to the prices, offered at each knot, and sent on each arc."""
    # Most solves never come here, and networkx is slow to import.
    import networkx as nx

    bounds = offsets(np.bincount(ties.offer_sets, minlength=len(ties.keys)))
    least = ties.offer_sales[bounds[:-1]]
    most = ties.offer_sales[bounds[1:] - 1]
    supply, sellable, demand = map(
        _whole, (ties.masses * (1 - least), ties.masses * (most - least), wanted.clip(0))
    )

    # Sets are the nodes 0, 1, ... and contracts the nodes -1, -2, ... What no contract takes is
    # *released*: sold at a lower reserve, as far as the knots tie, or discarded, if that ties.
    graph = nx.DiGraph()
    graph.add_node(_SOURCE)
    graph.add_edge(_RELEASED, _SINK, capacity=max(sum(supply) - sum(demand), 0))
    graph.add_edges_from(
        (-1 - contract, _SINK, {"capacity": need}) for contract, need in enumerate(demand)
    )
    for node, mass in enumerate(supply):
        graph.add_edge(_SOURCE, node, capacity=mass)
        graph.add_edge(node, _RELEASED, capacity=mass if ties.can_discard[node] else sellable[node])
    arcs = list(zip(ties.arc_sets.tolist(), (-1 - ties.arc_contracts).tolist(), strict=True))
    graph.add_edges_from(arcs, capacity=_UNIT)
    flow = nx.maximum_flow(graph, _SOURCE, _SINK, flow_func=nx.flow.boykov_kolmogorov)[1]

    sizes = np.maximum(ties.masses * _UNIT, 1)
    delivered = np.array([flow[node][contract] for node, contract in arcs]) / sizes[ties.arc_sets]
    routed = np.array(
        [flow[_SOURCE][node] / mass if mass else 0.0 for node, mass in enumerate(supply)]
    )
    released = np.array([flow[node][_RELEASED] for node in range(len(supply))]) / sizes
    sold = np.minimum(most, least + released / routed.clip(1e-300))
    offers = np.zeros(len(ties.offer_sets))
    for node, (first, stop) in enumerate(pairwise(bounds)):
        place = np.interp(sold[node], ties.offer_sales[first:stop], np.arange(stop - first))
        offers[first:stop] = routed[node] * (1 - np.abs(np.arange(stop - first) - place)).clip(0)
    return 1 - routed, offers, delivered


def _whole(masses: Floats) -> list[int]:
    return [round(mass * _UNIT) for mass in masses.tolist()]
