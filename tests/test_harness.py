"""The tests' own tools: whose warnings fail a test, and references that a solver doubts."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import reference


def test_a_warning_of_ours_fails_a_test_and_a_librarys_does_not():
    with pytest.raises(UserWarning, match="ours"):
        warnings.warn("ours", stacklevel=1)
    library = compile("warnings.warn('theirs', stacklevel=2)", "/elsewhere/library.py", "exec")
    with warnings.catch_warnings(record=True) as shown:
        exec(library, {"warnings": warnings})
    assert [str(warning.message) for warning in shown] == ["theirs"]


def test_a_reference_that_one_solver_doubts_goes_to_the_next(monkeypatch):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    stopped_early = ("CLARABEL", {"max_iter": 2})
    monkeypatch.setattr(reference, "ATTEMPTS", [stopped_early, *reference.ATTEMPTS])
    assert reference.reference_optimum(problem) == pytest.approx(np.log(4), rel=1e-7)
    monkeypatch.setattr(reference, "ATTEMPTS", [stopped_early])
    with pytest.raises(AssertionError, match="no solver is sure"):
        reference.reference_optimum(problem)
