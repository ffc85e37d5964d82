"""The best rule and the best bound found so far, each judged by recomputation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings
from cvxyield.solve.certificate import Assessment, Bound, assess, upper_bound
from cvxyield.solve.cone import Cone
from cvxyield.solve.program import Program
from cvxyield.solve.scaling.steep import plain_size

# Constraints count as met within this part of the gap's tolerance.
FEASIBILITY = 0.1
# Penalties that cannot be avoided, and are this many times the rest, would lose ties in their
# rounding. A part of them then sets the scale.
_DWARFING = 1e10
_OF_PENALTIES = 1e-3


@dataclass(frozen=True, eq=False)
class Candidate:
    rule: Rule
    totals: Floats
    assessment: Assessment


class Incumbent:
    def __init__(self, program: Program, tolerance: float) -> None:
        self.program = program
        self.tolerance = tolerance
        self.cone = Cone(program)
        self.bound = Bound(np.inf, self.cone.linear_prices)
        self.best: Candidate | None = None
        # Those of a solver's own actions, which no rule has reproduced yet.
        self.direct_totals: Floats | None = None

    @cached_property
    def scale(self) -> float:
        """The size of the objective's terms, by which every solver's objective is divided."""
        program = self.program
        cone = self.cone
        typical = program.typical_totals()
        linear = np.abs(cone.linear_prices) * typical
        linear[cone.free] = 0.0
        coupled = 0.0
        if not cone.is_trivial:
            coupled = cone.objective_size((typical / program.units)[cone.free])
        size = float(linear.sum() + coupled) or 1.0
        quality_weights = np.abs(program.sample.layout.rows(cone.linear_prices)[QUALITY])
        penalties = quality_weights * program.sample.penalties
        if penalties.max() > _DWARFING * size:
            exact_shares = program.shares * program.exact
            short = program.sample.targeting(program.publisher.names, exact_shares).short
            forced = sum(
                penalties[program.publisher.index(name)] * part for name, part in short.items()
            )
            if forced > _DWARFING * size:
                size = forced * _OF_PENALTIES
        return size

    @cached_property
    def plain_size(self) -> float:
        """Like `scale`, but without any term that dwarfs the others."""
        return min(self.scale, plain_size(self.program) or np.inf)

    def gap_base(self, value: float) -> float:
        """Return what a gap is relative to.

        An optimum near zero counts as a thousandth of the objective's terms.
        """
        return max(abs(value), 1e-3 * self.plain_size)

    def relative_gap(self, bound: float, value: float) -> float:
        gap = abs(bound - value) / self.gap_base(value)
        return gap if np.isfinite(gap) else np.inf

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's problem: only a linear objective and exact deliveries."""
        return self.cone.is_trivial and not (self.program.sample.has_cells or self.is_regularized)

    @cached_property
    def is_regularized(self) -> bool:
        """Whether a regulariser shares the rows, by a formula that no split of ties improves."""
        return bool(self.program.sample.layout.stiffnesses(self.cone.linear_prices).any())

    @property
    def gap(self) -> float:
        if self.best:
            return self.relative_gap(self.bound.value, self.best.assessment.value)
        return np.inf

    @property
    def is_feasible(self) -> bool:
        return self.best is not None and self._excess(self.best) == 0

    @property
    def is_certified(self) -> bool:
        return self.best is not None and self._certifies(self.best)

    def _certifies(self, candidate: Candidate) -> bool:
        gap = self.relative_gap(self.bound.value, candidate.assessment.value)
        return self._excess(candidate) == 0 and gap <= self.tolerance

    def offer_prices(self, prices: Floats, totals: Floats | None = None) -> None:
        """Keep the bound that these prices prove, if it is the lowest so far."""
        if not (np.abs(prices) < 1e100).all():
            return
        bound = upper_bound(self.program, self.cone, prices, self.scale, totals)
        if bound.value < self.bound.value:
            self.bound = bound

    def offer_rule(self, rule: Rule, totals: Floats) -> bool:
        """Keep the rule if it is the best so far. Says whether it is feasible."""
        new = Candidate(rule, totals, assess(self.program, totals, self.scale))
        old = self.best
        # Among near equals the later rule wins, since each step refines the one before.
        margin = 1e-3 * self.tolerance * min(self.scale, 3 * self.gap_base(new.assessment.value))
        new_rank = self._excess(new), -new.assessment.value - margin
        is_better = old is None or new_rank <= (self._excess(old), -old.assessment.value)
        # A rule that spends its leeway in the constraints may lie too far above the bound.
        if is_better or (self._certifies(new) and not self.is_certified):
            self.best = new
        return self._excess(new) == 0

    def fall_back_on_solver(self) -> bool:
        """Take a solver's own totals, with a rule at its prices, if they are the best so far."""
        if self.direct_totals is None:
            return False
        weights = np.ones((2, len(self.program.shares)))
        rule = Rule(self.bound.prices, self.tolerance * self.scale, weights)
        self.offer_rule(rule, self.direct_totals)
        return self.best is not None and self.best.rule is rule

    def report(self, settings: Settings, step: str, temperature: float) -> None:
        if self.best:
            judged = self.best.assessment
            rows = len(self.program.sample)
            settings.report(
                step,
                rows,
                temperature,
                judged.value,
                self.bound.value,
                self.gap,
                residual=judged.residual,
            )

    @property
    def leeway(self) -> float:
        """The residual within which constraints count as met."""
        return max(FEASIBILITY * self.tolerance, 1e-8)

    def _excess(self, candidate: Candidate) -> float:
        return max(candidate.assessment.residual - self.leeway, 0.0)
