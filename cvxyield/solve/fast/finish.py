"""From the stages of a descent to a certified plan.

Each stage goes to the finishers in turn, until one answers with more than *cool*. Rules and bounds
are judged without any bonus.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum

import numpy as np

from cvxyield.pricing.caps.sample import CappedSample
from cvxyield.pricing.passes.sweep import Sweep
from cvxyield.solve.certificate import assess
from cvxyield.solve.fast.descent import Descent, Stage
from cvxyield.solve.fast.master import offer_capped_master, offer_master, sharpen
from cvxyield.solve.fast.newton import StoppingRule
from cvxyield.solve.fast.sifting import sifting_for


class Outcome(Enum):
    CERTIFIED = "certified"
    # Let the next finisher try, and after the last one go on at a lower temperature.
    COOL = "cool"
    # This descent will do no better.
    GIVE_UP = "give up"


@dataclass
class Attempt:
    """The finishers' work on one stage.

    `failures` counts the earlier cold stages that gave no certified plan. `swept` is the sweep at
    Newton's present prices. An attempt `is_feasible` once a finisher has offered a feasible rule.
    """

    stage: Stage
    is_whole: bool
    failures: int
    swept: Sweep
    is_feasible: bool = False

    @property
    def is_ripe(self) -> bool:
        """Whether smoothing costs less than the target, on the whole sample."""
        return self.is_whole and self.stage.is_cold


class Finisher(ABC):
    """One way to make a plan of a stage. It passes over the stages that are not for it."""

    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        self.incumbent = descent.incumbent
        self.tuning = descent.tuning

    @abstractmethod
    def finish(self, attempt: Attempt) -> Outcome: ...

    def _verdict(self, is_feasible: bool) -> Outcome:
        """Return the outcome of the offers so far.

        A bonus is only a preference. So a descent with a bonus gives up once it has a feasible
        rule, or when its cells do not settle.
        """
        descent = self.descent
        if self.incumbent.is_certified:
            return Outcome.CERTIFIED
        is_lost = descent.has_many_cells and not descent.newton.is_settled
        if descent.bonus.any() and (is_feasible or is_lost):
            return Outcome.GIVE_UP
        return Outcome.COOL

    def _is_last(self, attempt: Attempt) -> bool:
        """Whether no colder stage is to follow, if this one fails."""
        failures = attempt.failures + attempt.is_ripe
        return failures >= self.tuning.finishes or self.descent.is_coldest

    def _made_feasible(self, known: Sweep | None) -> Sweep:
        """Take Newton steps on the whole sample, until the user's own constraints are met."""
        program = self.incumbent.program
        scale = self.descent.dual.scale
        aim = StoppingRule(
            self.tuning.no_miss, measure=lambda totals: assess(program, totals, scale).residual
        )
        return self.descent.settle(self.descent.sample, aim, known)

    def _offer_rule(self, swept: Sweep) -> bool:
        """Offer the descent's rule, and return whether a feasible rule was offered.

        Unless the rule is certified as it is, the master mends it. With many cells, the master is
        skipped for a rule that is feasible or beyond repair.
        """
        descent = self.descent
        incumbent = self.incumbent
        is_feasible = incumbent.offer_rule(descent.rule, descent.all_totals(swept))
        incumbent.report(descent.settings, "rule", descent.smoothing.temperature)
        best = incumbent.best
        is_beyond_repair = best is not None and best.assessment.residual > self.tuning.repairable
        if incumbent.is_certified or (descent.has_many_cells and (is_feasible or is_beyond_repair)):
            return is_feasible
        return self._offer_master(swept) or is_feasible

    def _offer_master(self, swept: Sweep) -> bool:
        descent = self.descent
        if self.incumbent.is_regularized:
            return False
        if isinstance(descent.sample, CappedSample):
            return offer_capped_master(descent, descent.sample, swept.totals)
        sample = descent.newton.passes.nearest(descent.sample, descent.rule)
        return offer_master(descent, sample, descent.rule, descent.all_totals(swept))


class Secure(Finisher):
    """When time runs short, a warm stage gives a feasible rule and a bound to fall back on."""

    # The part of the time limit that had been used when it last did so.
    _secured = 0.0

    def finish(self, attempt: Attempt) -> Outcome:
        if attempt.is_ripe:
            return Outcome.COOL
        descent = self.descent
        tuning = self.tuning
        stage = attempt.stage
        first = tuning.secure if attempt.is_whole else tuning.secure_from_subsample
        if descent.settings.part_used() > max(first, tuning.secure_again * self._secured):
            # It steps on a copy, so that the descent goes on undisturbed.
            newton = descent.newton
            descent.newton = copy.copy(newton)
            self.incumbent.offer_prices(stage.frozen.prices, stage.swept.totals)
            self._offer_rule(self._made_feasible(stage.swept if attempt.is_whole else None))
            descent.newton = newton
            self._secured = descent.settings.part_used()
        return self._verdict(False)


class Master(Finisher):
    """Offers the stage's bound, and a nearly feasible rule with its ties split by the master.

    A small master repairs a rule sooner than Newton does. A large one is slow, a tie set cannot
    steer the average of a feature, and under caps a small one moves too little of a large sample.
    In those cases only the bound is offered.
    """

    def finish(self, attempt: Attempt) -> Outcome:
        descent = self.descent
        if not attempt.is_ripe:
            return Outcome.COOL
        offer_bound(descent, attempt.stage)
        has_many_ties = descent.sample.has_cells and len(descent.sample) > self.tuning.most_moves
        if descent.newton.steps.is_sparse or descent.has_large_pools or has_many_ties:
            return Outcome.COOL
        if self._is_certified_soon(attempt):
            return Outcome.CERTIFIED
        attempt.swept = descent.settle(
            descent.sample, StoppingRule(self.tuning.near_miss), attempt.swept
        )
        attempt.is_feasible = self._offer_master(attempt.swept)
        if self.incumbent.is_certified:
            return Outcome.CERTIFIED
        return Outcome.COOL

    def _is_certified_soon(self, attempt: Attempt) -> bool:
        """Take a few more Newton steps, and return whether the incumbent is then certified.

        The steps are tried only under the simplest terms, where they cost less than the master.
        """
        descent = self.descent
        cone = self.descent.cone
        sample = descent.sample
        tuning = self.tuning
        if sample.has_cells or not (cone.is_trivial or cone.form.bounds):
            return False
        if len(sample) <= tuning.rows_for_master or sample.entries >= tuning.cheap_entries:
            return False
        aim = StoppingRule(self.tuning.no_miss, self.tuning.steps_before_master)
        attempt.swept = descent.settle(descent.sample, aim, attempt.swept)
        attempt.is_feasible = self.incumbent.offer_rule(
            descent.rule, descent.all_totals(attempt.swept)
        )
        self.incumbent.report(descent.settings, "rule", descent.smoothing.temperature)
        return self.incumbent.is_certified


class SmoothRule(Finisher):
    """Offers the rule at the stage's temperature, once Newton has made it meet the constraints."""

    def finish(self, attempt: Attempt) -> Outcome:
        descent = self.descent
        if not attempt.is_ripe:
            return Outcome.COOL
        attempt.swept = self._made_feasible(attempt.swept)
        attempt.is_feasible |= self._offer_rule(attempt.swept)
        if attempt.is_feasible and not self.incumbent.is_certified:
            offer_bound(descent, descent.judged(descent.sample, attempt.swept))
        return self._verdict(attempt.is_feasible)


class Sift(Finisher):
    """Finds exact prices by `sifting`. Being last, it gives up where cooling can go no further.

    It is tried where it is cheap and Newton is slow, as with many cells, under caps or after a
    failure. Once the gap has stopped falling, or steps were dear, it is tried at a higher cost.
    """

    def __init__(self, descent: Descent) -> None:
        super().__init__(descent)
        self._siftings = 0
        self._gaps = [np.inf, np.inf]

    def finish(self, attempt: Attempt) -> Outcome:
        descent = self.descent
        tuning = self.tuning
        stage = attempt.stage
        if not attempt.is_whole:
            return Outcome.COOL
        failures = attempt.failures + attempt.is_ripe
        is_last = self._is_last(attempt)
        has_stalled = is_last or failures > 1 or stage.gap > self._gaps[-2] / 2
        if descent.newton.steps.has_been_dear and stage.swept.tied < tuning.mostly_tied:
            has_stalled = True
        self._gaps.append(stage.gap)
        is_called_for = not descent.bonus.any() and (failures or has_stalled)
        if descent.sample.has_cells:
            # The rule stays the stage's, so a warm stage is sifted only if Newton is stuck there.
            is_called_for = stage.gap < tuning.capped_sifting_gap or not descent.newton.is_settled
        else:
            is_called_for = is_called_for or descent.has_many_cells
        if self._siftings < tuning.siftings and is_called_for and not self.incumbent.is_regularized:
            most_moves = tuning.most_moves if has_stalled else tuning.few_moves
            sifting = sifting_for(descent, stage.frozen.prices, most_moves)
            if sifting.moves:
                self._siftings += 1
                outcome = self._verdict(sifting.finish())
                if outcome is not Outcome.COOL:
                    return outcome
        return Outcome.GIVE_UP if is_last else Outcome.COOL


FINISHERS: tuple[type[Finisher], ...] = (Secure, Master, SmoothRule, Sift)


def finish(descent: Descent) -> Outcome:
    """Cool until a finisher has certified the incumbent, or has given up."""
    finishers = [kind(descent) for kind in FINISHERS]
    failures = 0
    outcome = Outcome.COOL
    for stage in descent.stages(len(descent.sample)):
        attempt = Attempt(stage, stage.sample is descent.sample, failures, stage.swept)
        answers = (finisher.finish(attempt) for finisher in finishers)
        outcome = next((answer for answer in answers if answer is not Outcome.COOL), Outcome.COOL)
        if outcome is not Outcome.COOL:
            break
        if attempt.is_ripe:
            failures += 1
            descent.target /= descent.tuning.tightening
    if outcome is Outcome.CERTIFIED:
        _prefer_the_papers_rule(descent, stage)
    return outcome


def _prefer_the_papers_rule(descent: Descent, stage: Stage) -> None:
    """At exact prices of the paper's problem, the rule is the argmax with ties split by flow."""
    incumbent = descent.incumbent
    if not (incumbent.is_plain and incumbent.best):
        return
    value = incumbent.best.assessment.value + descent.bonus @ incumbent.best.totals
    if stage.bound - value < descent.tuning.coldest * incumbent.scale:
        width = descent.tuning.exact_tie * descent.smoothing.temperature
        sharpen(incumbent, stage.frozen.prices, width)


def offer_bound(descent: Descent, stage: Stage) -> None:
    """Offer the stage's frozen prices as a bound, with any bonus taken out of them."""
    frozen = stage.frozen
    if descent.bonus.any():
        cone = descent.incumbent.cone
        frozen = descent.newton.frozen(descent.sample, stage.swept, descent.smoothing, cone)
    descent.incumbent.offer_prices(frozen.prices, stage.swept.totals)
