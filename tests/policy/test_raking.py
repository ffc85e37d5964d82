"""The forecast's mix is raked to its goals with the least relative entropy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import reference_optimum

from cvxyield.policy.replan import raking
from cvxyield.policy.replan.counts import Mix


@pytest.mark.parametrize("sampled", [5, 1000])
def test_the_masses_are_those_of_the_primal_problem(sampled, monkeypatch):
    """The second contract is watched only in the second stage. Few sampled kinds only slow it."""
    monkeypatch.setattr(raking, "_SAMPLED_KINDS", sampled)
    random = np.random.default_rng(0)
    stages = np.arange(60) % 2
    watched = np.array([[1.0, 0, 1, 1], [1, 1, 1, 1]])
    matches = (random.random((60, 4)) < [0.5, 0.5, 0.1, 0.8]) * watched[stages]
    masses = random.dirichlet(np.ones(60))
    watching = masses @ watched[stages]
    goals = masses @ matches / watching * [1.3, 0.7, 1.5, 1.0]
    mix = Mix(np.arange(60), sp.csr_array(matches), stages, watched)

    new = cp.Variable(60)
    sizes = np.sqrt(np.maximum(goals, masses @ matches) * watching)
    misses = new @ (matches - watched[stages] * goals) / sizes
    cost = cp.sum(cp.rel_entr(new, masses)) + cp.sum_squares(misses) / (2 * raking._RIDGE)
    reference_optimum(cp.Problem(cp.Minimize(cost), [cp.sum(new) == 1]))
    found = masses * raking.raked(mix, masses, goals, watching)
    assert found == pytest.approx(new.value, rel=0.03) and np.abs(found / masses - 1).max() > 0.3
