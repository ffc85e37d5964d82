"""Peers that need an environment of their own. Run as a script, with numpy and scipy alone:

    python flow_peers.py PEER PROBLEM.npz

It prints the optimum per unit of supply, and the seconds. OR-Tools and highspy each bring a copy of
HiGHS, which cannot share a process.
"""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np
import scipy.sparse as sp

# Min-cost flow takes whole numbers. Values keep about nine digits, and a unit of supply has parts.
_LARGEST_COST, _PARTS = 1e9, 10


def _network(problem: Any) -> tuple[Any, ...]:
    """Tails, heads, costs, capacities and balances, and what a unit of cost is worth.

    Nodes feed contracts and a sink. With a `pool`, they reach all contracts through one more node.
    """
    supply, demand = (
        np.rint(_PARTS * problem[key]).astype(np.int64) for key in ("supply", "demand")
    )
    nodes, contracts = np.arange(len(supply)), len(supply) + np.arange(len(demand))
    rest = np.full(len(supply), len(supply) + len(demand))
    tails, heads = np.r_[problem["nodes"], nodes], np.r_[contracts[problem["contracts"]], rest]
    if problem["pool"]:
        tails, heads = np.r_[tails, np.full(len(demand), rest[0])], np.r_[heads, contracts]
    unit = np.abs(problem["values"]).max() / _LARGEST_COST
    costs = np.zeros(len(tails), np.int64)
    costs[: len(problem["values"])] = -np.rint(problem["values"] / unit)
    capacities = np.r_[supply, np.zeros(len(demand), np.int64), supply.sum()][tails]
    balances = np.r_[supply, -demand, demand.sum() - supply.sum()]
    return tails, heads, costs, capacities, balances, -unit / supply.sum()


def min_cost_flow(problem: Any) -> float:
    from ortools.graph.python import min_cost_flow

    tails, heads, costs, capacities, balances, worth = _network(problem)
    flow = min_cost_flow.SimpleMinCostFlow()
    arcs = flow.add_arcs_with_capacity_and_unit_cost(tails, heads, capacities, costs)
    flow.set_nodes_supplies(np.arange(len(balances)), balances)
    is_solved = flow.solve() == flow.OPTIMAL
    return float(worth * flow.flows(arcs) @ costs) if is_solved else np.nan


def lemon(problem: Any) -> float:
    import pylmcf

    tails, heads, costs, capacities, balances, worth = _network(problem)
    order = np.lexsort((heads, tails))
    graph = pylmcf.Graph(len(balances), tails[order], heads[order])
    graph.set_node_supply(balances)
    # It takes no negative cost. Each unit of supply leaves its node once, so all can be raised.
    raised = costs - costs.min() * (tails < len(problem["supply"]))
    graph.set_edge_costs(raised[order])
    graph.set_edge_capacities(capacities[order])
    graph.solve()
    return float(worth * graph.result() @ costs[order])


def _program(problem: Any) -> tuple[Any, ...]:
    """Minimise x'Px / 2 + cost.x + constant over the edges' parts, in units of a mean node."""
    supply, nodes, contracts = problem["supply"], problem["nodes"], problem["contracts"]
    weights, edges = supply[nodes] / supply.mean(), np.arange(len(nodes))
    by_node = sp.csc_matrix((np.ones(len(edges)), (nodes, edges)), (len(supply), len(edges)))
    by_contract = sp.csc_matrix((weights * problem["amounts"], (contracts, edges)))
    demand = problem["demand"] / supply.mean()
    even = (demand / np.bincount(contracts, weights))[contracts]
    squares = problem["weight"] * weights / even
    cost = -weights * problem["values"] - squares * even
    return (
        sp.diags(squares, format="csc"),
        cost,
        squares @ even**2 / 2,
        by_node,
        by_contract,
        demand,
    )


def pdlp(problem: Any) -> float:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    squares, cost, constant, by_node, by_contract, demand = _program(problem)
    program, size = pdlp.QuadraticProgram(), by_node.shape[0]
    program.objective_vector = cost
    if problem["weight"]:
        program.set_objective_matrix_diagonal(squares.diagonal())
    program.constraint_matrix = sp.vstack([by_node, by_contract], format="csc")
    least = demand if problem["is_exact"] else np.full(len(demand), -np.inf)
    program.constraint_lower_bounds = np.r_[np.full(size, -np.inf), least]
    program.constraint_upper_bounds = np.r_[np.ones(size), demand]
    program.variable_lower_bounds, program.variable_upper_bounds = 0 * cost, 0 * cost + 1
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=2)
    x = pdlp.primal_dual_hybrid_gradient(program, settings).primal_solution
    return -float(x @ squares @ x / 2 + cost @ x + constant) / size


def piqp(problem: Any) -> float:
    import piqp

    squares, cost, constant, by_node, by_contract, demand = _program(problem)
    solver, size = piqp.SparseSolver(), by_node.shape[0]
    solver.settings.eps_duality_gap_rel = solver.settings.eps_rel = 1e-7
    rows = {"A": by_contract, "b": demand, "G": by_node, "h_u": np.ones(size)}
    if not problem["is_exact"]:
        both = sp.vstack([by_node, by_contract], format="csc")
        rows = {"G": both, "h_u": np.r_[np.ones(size), demand]}
    solver.setup(squares, cost, x_l=0 * cost, **rows)
    solver.solve()
    return -float(solver.result.info.primal_obj + constant) / size


PEERS = {"min-cost flow": min_cost_flow, "LEMON": lemon, "PDLP": pdlp, "PIQP": piqp}

if __name__ == "__main__":
    arrays = dict(np.load(sys.argv[2]))
    started = time.perf_counter()
    print(PEERS[sys.argv[1]](arrays), time.perf_counter() - started)
