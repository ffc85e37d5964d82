"""Tiny work that compiles or loads the kernels, so that a timed solve measures only itself."""

from __future__ import annotations

from contextlib import suppress
from functools import cache

import numpy as np

from cvxyield.errors import CvxyieldError
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.pricing.passes.sample import Sample


def load_kernels(model: Model) -> None:
    """Make one pass over one row, which compiles all that most solves need."""
    sample = Sample.of(
        model.publisher, model.scenarios.at_hand.take(np.zeros(1, np.int64), np.ones(1))
    )
    sample.best_value(np.zeros(sample.layout.size))


@cache
def warm_up(solver: str | None = None) -> None:
    publisher = Publisher([Contract("a", 0.5)])
    model = Model(publisher, Scenarios.from_array(publisher.names, [[1.0], [float("nan")], [2.0]]))
    model.solve(method="fast", quiet=True)
    # A solver that cannot do even this will say so in the real solve.
    with suppress(CvxyieldError):
        model.solve(solver, "primal", quiet=True)
