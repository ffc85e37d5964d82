"""The tie-breaking rule (the paper's section 3.4), as a feasible flow in plain networkx:

    sum_{S : a in S} y_a(S) = rho_a,    sum_{a in S} y_a(S) = P(S-tie),
    I_a(S) = y_a(S) / P(S-tie).

An S-tie is an unsold impression whose best score Q_a - v_a is shared by exactly the options in S.
Option 0 is to discard. As in the paper, the reserve is taken to be unique; the product also mixes
reserves that tie.
"""

from collections import Counter
from collections.abc import Callable

import networkx as nx
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Tie = tuple[int, ...]
# networkx is exact only on whole numbers, so probabilities are counted in this many parts.
PARTS = 10**12


def tie_flow(
    Q: Array, rho: Array, v: Array, s_star: Callable[[float], float]
) -> dict[Tie, dict[int, float]]:
    """I_a(S) for each tie S that occurs. At optimal bid prices `v` it fills every contract."""
    P: Counter[Tie] = Counter()
    for scores in np.c_[np.zeros(len(Q)), Q - v]:
        S = tuple(np.flatnonzero(scores > scores.max() - 1e-7).tolist())
        P[S] += round(PARTS * (1 - s_star(scores.max())) / len(Q))
    rho_0 = P.total() / PARTS - rho.sum()

    graph = nx.DiGraph()
    for S in P:
        graph.add_edge("source", S, capacity=P[S])
        graph.add_edges_from((S, a) for a in S)
    for a, demand in enumerate([rho_0, *rho]):
        graph.add_edge(a, "sink", capacity=max(round(PARTS * demand), 0))
    y = nx.maximum_flow(graph, "source", "sink")[1]
    return {S: {a: y[S][a] / P[S] for a in S} for S in P if P[S]}


if __name__ == "__main__":
    import cvxyield as cy

    publisher = cy.load("example", exchange=False)
    # Rounded qualities tie often.
    Q = np.nan_to_num(publisher.draw(300).to_array()).round(-3)
    plan = cy.Model(publisher, cy.Scenarios.from_array(publisher.names, Q)).solve("HIGHS", "dual")
    for S, split in tie_flow(Q, publisher.shares, plan.bid_prices, lambda c: 0.0).items():
        print(S, split)
