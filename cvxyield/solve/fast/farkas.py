"""Prices that grow without end are a sign of infeasibility. Only Farkas' lemma makes it a fact."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.sample import Sample
from cvxyield.solve.incumbent import Incumbent


class UnattainableError(Exception):
    """`prices` prove that the constraints cannot be met on the sample that was being swept."""

    def __init__(self, prices: Floats) -> None:
        self.prices = prices


def proves_infeasible(incumbent: Incumbent, sample: Sample, prices: Floats) -> bool:
    """At these prices the best policy earns less than any totals within the constraints cost."""
    program, cone = incumbent.program, incumbent.cone
    scaled = prices * program.units
    size = np.abs(scaled).sum()
    cost = -cone.best_in_box(scaled[cone.free], scale=size, with_objective=False)
    cost += float(prices[program.pinned] @ program.shares[program.pinned])
    return sample.best_value(prices) < cost - 1e-9 * size
