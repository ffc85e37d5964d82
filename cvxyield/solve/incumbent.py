"""The best rule and the best bound found so far, each judged by recomputation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.rule import Rule
from cvxyield.solve.certificate import Assessment, Bound, assess, relative_gap, upper_bound
from cvxyield.solve.cone import Cone
from cvxyield.solve.program import Program

# Constraints count as met within this part of the gap's tolerance.
FEASIBILITY = 0.1


@dataclass(frozen=True, eq=False)
class Candidate:
    rule: Rule
    totals: Floats
    assessment: Assessment


class Incumbent:
    def __init__(self, program: Program, tolerance: float) -> None:
        self.program, self.tolerance = program, tolerance
        self.cone = Cone(program)
        self.bound = Bound(np.inf, self.cone.linear_prices)
        self.best: Candidate | None = None

    @cached_property
    def scale(self) -> float:
        """The size of the objective's terms, by which every solver's objective is divided."""
        program, cone = self.program, self.cone
        typical = program.typical_totals()
        linear = np.abs(cone.linear_prices) * typical
        linear[cone.free] = 0.0
        coupled = 0.0 if cone.is_trivial else cone.objective_size((typical / program.units)[cone.free])
        return float(linear.sum() + coupled) or 1.0

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's problem: a linear objective and exact deliveries, nothing else."""
        return self.cone.is_trivial

    @property
    def gap(self) -> float:
        return relative_gap(self.bound.value, self.best.assessment.value, self.scale) if self.best else np.inf

    @property
    def is_feasible(self) -> bool:
        return self.best is not None and self._excess(self.best) == 0

    @property
    def is_certified(self) -> bool:
        return self.is_feasible and self.gap <= self.tolerance

    def offer_prices(self, prices: Floats) -> None:
        if not (np.abs(prices) < 1e100).all():
            return
        bound = upper_bound(self.program, self.cone, prices, self.scale)
        if bound.value < self.bound.value:
            self.bound = bound

    def offer_rule(self, rule: Rule, totals: Floats) -> bool:
        """Keep the rule if it is the best so far. Says whether it is feasible."""
        new, old = Candidate(rule, totals, assess(self.program, totals, self.scale)), self.best
        # Among near equals the later rule wins, since each step refines the one before.
        margin = 1e-3 * self.tolerance * self.scale
        if old is None or (self._excess(new), -new.assessment.value - margin) <= (
            self._excess(old),
            -old.assessment.value,
        ):
            self.best = new
        return self._excess(new) == 0

    def _excess(self, candidate: Candidate) -> float:
        return max(candidate.assessment.residual - max(FEASIBILITY * self.tolerance, 1e-8), 0.0)
