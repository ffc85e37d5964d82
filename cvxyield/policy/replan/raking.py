"""Weights that give a forecast a wanted mix, with the least change in relative entropy.

A kind k of impression has the mass m[k], and x[k, a] is by how much it matches contract a more than
the goal asks. Its new mass is in proportion to m[k] exp(x[k] . t), where the tilts t minimise

    log(sum of m[k] exp(x[k] . t))  +  ridge / 2 * sum of (size[a] * t[a])^2

At that point the mean of x is nearly 0, so each contract has nearly its goal.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from cvxyield.arrays import Floats
from cvxyield.policy.replan.counts import Mix

# Goals that contradict each other are met only nearly, and not by extreme weights.
_RIDGE = 0.02
# The curvature is estimated on so many kinds, which cuts the search from 40 steps to about 12.
_SAMPLED_KINDS = 1000
# The search ends at this gradient, which is about the miss of a goal over the goal's root.
_MISS = 3e-3
_MOST_STEPS = 40


def raked(mix: Mix, masses: Floats, goals: Floats, watching: Floats) -> Floats:
    """Return the factor for each kind's mass. Each contract is watched in the mass `watching`."""
    from scipy.optimize import minimize

    present = np.flatnonzero(masses)
    log_masses = np.log(masses[present])
    matches = mix.matches[present]
    by_contract = matches.T.tocsr()
    stages = mix.stages[present]
    # By stage of the flights, what the goals take off the matches.
    asked = mix.watched * goals
    matched = by_contract @ masses[present]
    sizes = np.sqrt((np.maximum(goals, matched) * watching).clip(1e-6))

    some = slice(None, None, -(-len(present) // _SAMPLED_KINDS))
    features = matches[some].toarray() - asked[stages[some]]
    curvature = _covariance(features, masses[present][some])
    # A rare contract may be missing from the sample, but its own variance is known.
    variances = matched * (1 - goals) ** 2 + (watching - matched).clip(0) * goals**2
    lacking = (variances - curvature.diagonal()).clip(0)
    factor = cholesky(curvature + np.diag(lacking + _RIDGE * sizes**2), check_finite=False)
    # In the coordinates u, with t = to_tilts @ u, the curvature is near the identity.
    to_tilts = solve_triangular(factor, np.eye(len(goals)), check_finite=False)

    def weighed(tilts: Floats) -> tuple[Floats, float]:
        exponents = log_masses + matches @ tilts - (asked @ tilts)[stages]
        highest = exponents.max()
        weights = np.exp(exponents - highest)
        total = weights.sum()
        return weights / total, highest + np.log(total)

    def cost(coordinates: Floats) -> tuple[float, Floats]:
        tilts = to_tilts @ coordinates
        weights, value = weighed(tilts)
        gradient = by_contract @ weights - np.bincount(stages, weights, len(asked)) @ asked
        pull = _RIDGE * sizes**2 * tilts
        return value + float(pull @ tilts) / 2, (gradient + pull) @ to_tilts

    options = {"maxiter": _MOST_STEPS, "gtol": _MISS}
    best = minimize(cost, np.zeros(len(goals)), jac=True, method="L-BFGS-B", options=options).x
    factors = np.ones(len(masses))
    factors[present] = weighed(to_tilts @ best)[0] / masses[present]
    return factors


def _covariance(features: Floats, masses: Floats) -> Floats:
    parts = masses / masses.sum()
    centred = (features - parts @ features) * np.sqrt(parts)[:, None]
    return centred.T @ centred
