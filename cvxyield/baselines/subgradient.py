"""A first-order method on the dual, as the example of a solver of one's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

# Of a price's usual size. It did best of 0.1, 0.3 and 1 on `suite_models`.
_STEP = 0.3


def subgradient_descent(problem: Any, report: Callable[..., None], steps: int = 1000) -> None:
    """AdaGrad (Duchi, Hazan and Singer, 2011) on the prices. With g the subgradient, each step is

        prices -= 0.3 * sizes * g / sqrt(the sum of g^2 so far)

    Parameters
    ----------
    problem, report
        As `compare_solvers` gives them.
    steps : int
        How many.
    """
    prices = problem.start
    squares = np.full(len(prices), 1e-300)
    for _ in range(steps):
        _, subgradient = problem.dual(prices)
        squares += subgradient**2
        prices = prices - _STEP * problem.sizes * subgradient / np.sqrt(squares)
        report(prices=prices)
