"""The model: a statement on totals that can be solved, evaluated and copied."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.lin_ops import lin_utils
from numpy.typing import ArrayLike

from cvxyield.errors import InputError, TargetingWarning, unknown
from cvxyield.limits import finite_number
from cvxyield.market.publisher import Publisher
from cvxyield.market.scenarios import Scenarios
from cvxyield.model import constraints
from cvxyield.model.statement import Statement, checked_scenarios
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.totals import Totals
from cvxyield.solve import pipeline
from cvxyield.solve.backends import Settings, solver_name
from cvxyield.solve.certificate import objective_at
from cvxyield.solve.direct.judge import FORMULATIONS
from cvxyield.solve.incumbent import Incumbent


class Model(Statement):
    """Maximise `revenue + gamma * sum(quality)` while every contract receives its share.

    `delivery`, `quality` and `off_target` (by contract), `revenue` and `sold` are cvxpy expressions per
    arriving impression. With `gamma=math.inf` only quality counts, and revenue breaks ties.
    """

    def __init__(self, publisher: Publisher, scenarios: Scenarios, gamma: float | None = None) -> None:
        super().__init__(publisher, scenarios, gamma)
        self._last: Plan | None = None
        for table in publisher.constraints:
            constraints.add_from_table(self, table)

    def problem(self, formulation: str = "primal") -> cp.Problem:
        """The whole "primal" or "dual" as a `cvxpy.Problem`. Its optimal value is the model's."""
        if formulation not in FORMULATIONS:
            raise InputError(unknown("formulation", formulation, FORMULATIONS))
        incumbent = Incumbent(self._program(), 1.0)
        scaled = FORMULATIONS[formulation](incumbent.program, incumbent.cone, incumbent.scale).problem
        return cp.Problem(scaled.objective * (incumbent.scale / len(self.scenarios)), scaled.constraints)

    def evaluate(self, totals: Totals) -> float:
        """The objective at any totals, such as those of a simulation. Constraints are not checked."""
        program = self._program()
        scale = Incumbent(program, 1.0).scale if program.own_variables else 1.0
        return objective_at(program, program.sample.layout.pack(totals), scale)

    def solve(
        self,
        solver: str | None = None,
        method: str = "auto",
        *,
        tolerance: float = 1e-6,
        time_limit: float | None = None,
        options: Mapping[str, Any] | None = None,
        quiet: bool = False,
    ) -> Plan:
        """Return a plan whose recomputed relative gap is within `tolerance`, or marked inaccurate.

        `method` is "fast" (the large-sample method), "primal", "dual" or "auto". `solver` solves the
        direct formulation or the fast method's master, and `options` go to it. A second call starts
        from the last prices. `quiet` leaves the warnings in `plan.warnings` without issuing them.
        Raises `InfeasibleError` with the conflict, or `SolverError`.
        """
        settings = Settings(
            solver_name(solver),
            finite_number("the tolerance", tolerance, 1e-10, 0.1),
            None if time_limit is None else finite_number("the time limit", time_limit, 0),
            dict(options or {}),
        )
        self._last = pipeline.solve(self._program(), method, settings, self._last)
        for message in () if quiet else self._last.warnings:
            warnings.warn(message, TargetingWarning if message.startswith("targeting") else UserWarning, stacklevel=2)
        return self._last

    def with_scenarios(self, scenarios: Scenarios, shares: ArrayLike | None = None) -> Model:
        """The same objective and constraints on other scenarios, and perhaps for other shares."""
        other = copy.copy(self)
        other.scenarios = checked_scenarios(self.publisher, scenarios)
        if shares is not None:
            contracts = zip(self.publisher.contracts, np.asarray(shares, dtype=float).tolist(), strict=True)
            other.publisher = replace(self.publisher, contracts=[replace(c, share=share) for c, share in contracts])
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A copy has its own containers, and prepares its own sample."""
        state = {key: copy.copy(item) if isinstance(item, dict | list) else item for key, item in vars(self).items()}
        return state | {"_prepared": None, "_last": None, "_next_id": lin_utils.get_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # cvxpy tells its objects apart by a counter, so in another process new ones must count on from ours.
        lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, state.pop("_next_id") + 1)
        vars(self).update(state)

    def _identity(self) -> list[Any]:
        """What the results depend on, for a checkpoint."""
        problem = cp.Problem(cp.Maximize((program := self._program()).objective), program.constraints)
        data = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
        numbers = [data["c"], data["b"], *(data[key].data for key in "AP" if key in data)]
        return [self.publisher, self.scenarios, self.layout.features, numbers, *self.layout.groupings]
