"""The primal with totals by group, typed straight into cvxpy.

It is dense and shares no code with the package.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from reference import reference_optimum
from support import dense_qualities


class Textbook:
    """Has a model's totals, `by`, `add` and `add_to_objective`, so that one function can constrain
    both.
    """

    def __init__(self, publisher, scenarios, gamma, columns):
        curve, weights = publisher.exchange.net_curves[0], scenarios.weights
        self.publisher, self._columns, self._weights = publisher, columns, weights
        self._qualities, self._off = (
            dense_qualities(publisher, scenarios),
            np.isnan(scenarios.to_array()),
        )
        self._assigned = cp.Variable(self._qualities.shape, nonneg=True)
        offered = cp.Variable((len(weights), len(curve.acceptance)), nonneg=True)
        self._sold, self._earned = offered @ curve.acceptance, offered @ curve.revenue
        vars(self).update(self._totals(weights))
        self.objective = self.revenue + gamma * cp.sum(self.quality)
        self.constraints = [
            cp.sum(offered, axis=1) == 1,
            cp.sum(self._assigned, axis=1) + self._sold <= 1,
        ]
        self.constraints.append(self.delivery == publisher.shares)

    def _totals(self, weights):
        return {
            "delivery": weights @ self._assigned,
            "quality": weights @ cp.multiply(self._qualities, self._assigned),
            "off_target": weights @ cp.multiply(1.0 * self._off, self._assigned),
            "revenue": weights @ self._earned,
            "sold": weights @ self._sold,
            "supply": weights @ ~self._off,
        }

    def by(self, column):
        values, labels = self._columns[column]
        return SimpleNamespace(
            groups=labels, **self._totals((np.array(labels)[:, None] == values) * self._weights)
        )

    def add(self, constraint, name=None):
        self.constraints.append(constraint)

    def add_to_objective(self, term):
        self.objective += term

    def optimum(self):
        """Minus infinity if it is infeasible."""
        return reference_optimum(cp.Problem(cp.Maximize(self.objective), self.constraints))
