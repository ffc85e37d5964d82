"""What `replan` keeps of the events that it has observed. It solves nothing."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Ints
from cvxyield.errors import InputError
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.listener import Described, Listener
from cvxyield.policy.replan.blind import Memory
from cvxyield.policy.replan.carried import carried_experience
from cvxyield.policy.replan.experience import Experience
from cvxyield.policy.replan.schema import SavedLearnt
from cvxyield.policy.stored.history import Resumption
from cvxyield.policy.tally import OutcomeBatch
from cvxyield.pricing.plan import Plan


class Learning(Listener):
    """Learning keeps the sums of the outcomes in an `Experience`.

    Without a forecast, it also keeps a `Memory` of the impressions themselves.
    """

    def __init__(self, plan: Plan, experience: Experience, memory: Memory | None) -> None:
        super().__init__(plan)
        self._experience = experience
        self._memory = memory

    @classmethod
    def blank(cls, plan: Plan, impressions: int, by_rule: Bools, has_forecast: bool) -> Learning:
        return cls(plan, Experience(plan, impressions, by_rule), None if has_forecast else Memory())

    def summed(self) -> Experience:
        """Return the experience, with every outcome so far in it."""
        self._flush()
        return self._experience

    def _add(
        self, rows: Scenarios, knots: Ints, outcomes: OutcomeBatch, described: Described
    ) -> None:
        self._experience.add(rows, knots, outcomes)
        if self._memory:
            self._memory.add(described(self._memory.wanted(len(rows))))

    def snapshot(self, slot: float) -> tuple[Experience, Callable[[], Scenarios | None]]:
        """Return copies of the experience and the memory, which later events do not disturb.

        The remembered impressions come from a function, so that the solve's thread builds them.
        """
        self.summed().age(slot)
        memory = copy.copy(self._memory)

        def remembered() -> Scenarios | None:
            if not (memory and memory.kept):
                return None
            return replace(self._observations.scenarios(memory.kept), volume=memory.seen)

        return copy.copy(self._experience), remembered

    def state(self) -> dict[str, Any]:
        experience = self.summed().state()
        return {"experience": experience, "memory": self._memory and dict(vars(self._memory))}

    def restored(self, saved: SavedLearnt, resumption: Resumption) -> Learning:
        """Return what a state and its journal have learnt, for this plan. `self` must be blank."""
        if (saved.memory is None) != (self._memory is None):
            raise InputError(
                "only one of the state and the policy has a forecast; "
                "make the policy as it was made before"
            )
        edit = resumption.edit
        blank = self._experience
        if edit:
            blank = Experience(
                edit.old, blank.impressions, np.array(saved.experience.by_rule, bool)
            )
        memory = None
        if saved.memory:
            kept = [list(observation) for observation in saved.memory.kept]
            memory = Memory(kept, saved.memory.stride, saved.memory.seen)
        saved_plan = edit.old if edit else self._plan
        learning = Learning(saved_plan, blank.restored(saved.experience), memory)
        learning._go_through(resumption, memory.kept if memory else ())
        if not edit:
            return learning
        experience = carried_experience(learning.summed(), self._experience, edit, resumption)
        if memory:
            memory.kept = self._observations.carried(memory.kept, edit)
        if memory and memory.kept:
            return Learning(self._plan, experience, memory)
        return Learning(self._plan, experience, self._memory)
