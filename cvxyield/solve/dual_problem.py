"""A model as a solver of one's own meets it: the dual function, and the data behind it."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.pricing.allocation import allocation_of
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.rule import Rule
from cvxyield.solve.incumbent import Incumbent


class DualProblem:
    """Its prices are a bid price for each contract, and then one for each other total that a
    constraint or a curved term is about.

    Attributes
    ----------
    start, sizes : array
        Prices to start from, which are all 0, and the usual size of each.
    values : scipy.sparse.csr_array
        Scenarios by contracts: gamma times the quality of each pair that is on target.
    weights, shares : array
        By scenario, and by contract its goal per arriving impression.
    tolerance : float
        The relative gap to reach.
    """

    def __init__(self, incumbent: Incumbent) -> None:
        program = incumbent.program
        cone = incumbent.cone
        if program.sample.has_cells:
            raise InputError("a solver of your own cannot take caps on readers or pages")
        self._incumbent = incumbent
        layout = self._layout = program.sample.layout
        self._places = np.r_[layout.goal_places, np.setdiff1d(cone.free, layout.goal_places)]
        # A price of ours is what a total earns, while a bid price is what it is charged.
        self._origin = cone.linear_prices.copy()
        self._origin[layout.goal_places] = program.gammas * (layout.goal_rows == QUALITY)
        score = incumbent.scale / max(program.shares.sum(), 0.1)
        self.start = np.zeros(len(self._places))
        self.sizes = score * (program.masses / program.units)[self._places]
        self.values = program.scenarios.to_sparse()
        self.values.data = self.values.data * program.gammas[self.values.indices]
        self.weights = program.scenarios.weights
        self.shares = program.goals
        self.tolerance = incumbent.tolerance

    def dual(self, prices: Any) -> tuple[float, Floats]:
        """The upper bound at these prices, which is to be minimised, and a subgradient.

        For a goal, the subgradient is the goal less what its contract gets at these prices.
        """
        incumbent = self._incumbent
        program = incumbent.program
        cone = incumbent.cone
        pinned = incumbent.program.pinned
        whole = self.all_prices(prices)
        units = program.units[cone.free]
        surplus, best = cone.best_at(whole[cone.free] * units, incumbent.scale)
        wanted = np.zeros(len(whole))
        wanted[pinned] = program.shares[pinned]
        wanted[cone.free] = best * units
        swept = program.sample.sweep(self._rule(whole))
        value = swept.value - float(whole[pinned] @ wanted[pinned]) + surplus
        return value, (wanted - swept.totals)[self._places]

    def allocation(self, prices: Any) -> Any:
        """The best one at these prices, in the form of `Plan.allocation`. Ties are not split."""
        program = self._incumbent.program
        rule = self._rule(self.all_prices(prices))
        exchange = program.publisher.exchange
        rows = self._layout.book.restricted(program.scenarios)
        return allocation_of(self._layout, rule, program.sample.penalties, exchange, rows)

    def all_prices(self, prices: Any) -> Floats:
        """Laid out like `Plan.prices`."""
        given = np.asarray(prices, float)
        if given.shape != self.start.shape or not np.isfinite(given).all():
            raise InputError(f"the prices must be {len(self.start)} finite numbers, like `start`")
        whole = self._origin.copy()
        whole[self._places] -= given
        return whole

    def _rule(self, prices: Floats) -> Rule:
        return Rule(prices, 0.0, np.ones((2, self._layout.contracts)))
