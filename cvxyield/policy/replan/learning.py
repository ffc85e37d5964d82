"""What `replan` keeps of the events that it has observed. It solves nothing."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxyield.arrays import Bools
from cvxyield.errors import InputError
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.events import Decided, Event, Recorded, Streamed
from cvxyield.policy.observations import Observations
from cvxyield.policy.replan.blind import Memory
from cvxyield.policy.replan.carried import carried_experience
from cvxyield.policy.replan.experience import Experience
from cvxyield.policy.replan.schema import SavedLearnt
from cvxyield.policy.stored.history import Resumption
from cvxyield.policy.stored.schema import REMEDY
from cvxyield.policy.tally import Outcomes
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.scores import Knots

# Single outcomes are summed in batches of this many.
_BATCH = 4096


class Learning:
    """Sums, in an `Experience`.

    Without a forecast, also a `Memory` of the impressions themselves.
    """

    def __init__(self, plan: Plan, experience: Experience, memory: Memory | None) -> None:
        self._plan = plan
        self._experience = experience
        self._memory = memory
        self._observations = Observations(plan)
        self._reserves = Knots.of(plan.exchange.net_curves).reserves
        self._options = {name: option for option, name in enumerate((*plan.names, None))}
        self._unsummed: list[Recorded] = []

    @classmethod
    def blank(cls, plan: Plan, impressions: int, by_rule: Bools, has_forecast: bool) -> Learning:
        return cls(plan, Experience(plan, impressions, by_rule), None if has_forecast else Memory())

    def observe(self, event: Event) -> None:
        if type(event) is Streamed:
            self._add_stream(event)
        # Nothing is known of the impression of a decision that was made before an edit.
        elif type(event) is Recorded and event.decided.seen:
            self._unsummed.append(event)
            if len(self._unsummed) >= _BATCH:
                self.summed()

    def summed(self) -> Experience:
        """With every outcome so far in it."""
        records, self._unsummed = self._unsummed, []
        if not records:
            return self._experience
        knots, observations = zip(*(record.decided.seen for record in records), strict=True)
        outcomes = Outcomes(
            np.array(
                [self._options[record.decided.decision.contract] for record in records], np.int32
            ),
            np.array([record.sold for record in records]),
            np.array([math.nan if record.price is None else record.price for record in records]),
        )
        self._experience.add(self._observations.scenarios(observations), np.array(knots), outcomes)
        if self._memory:
            self._memory.add([observations[row] for row in self._memory.wanted(len(records))])
        return self._experience

    def _add_stream(self, event: Streamed) -> None:
        count = len(event.knots)
        rows = event.impressions.take(
            np.arange(event.rows.start, event.rows.stop), np.full(count, 1 / count)
        )
        paid = np.full(count, np.nan)
        if event.payments:
            paid = event.payments(event.rows, self._reserves[event.knots])
        self.summed().add(rows, event.knots, Outcomes(event.options, event.sold, paid))
        if self._memory and (wanted := self._memory.wanted(count)):
            self._memory.add(self._observations.of_rows(rows[wanted]))

    def snapshot(self, slot: float) -> tuple[Experience, Callable[[], Scenarios | None]]:
        """For a solve at this slot, which later events do not disturb.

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
        """What a state and its journal have learnt, for this plan. This one must be blank."""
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
        learning = Learning(
            edit.old if edit else self._plan, blank.restored(saved.experience), memory
        )
        recorded = [event for event in resumption.events if type(event) is Recorded]
        learning._check(
            [*(event.decided for event in recorded), *resumption.ledger.flight.waiting.values()]
        )
        for event in recorded:
            learning.observe(event)
        if not edit:
            return learning
        experience = carried_experience(learning.summed(), self._experience, edit, resumption)
        if memory:
            memory.kept = self._observations.carried(memory.kept, edit)
        return Learning(self._plan, experience, memory if memory and memory.kept else self._memory)

    def _check(self, decisions: list[Decided]) -> None:
        """Compiled code will read what a file says was seen, and it checks no index."""
        seen = [decided.seen for decided in decisions if decided.seen]
        if any(knot >= len(self._reserves) for knot, _ in seen):
            raise InputError(f"a decision's knot is not one of the plan's; {REMEDY}")
        observations = [observation for _, observation in seen]
        if observations := observations + (self._memory.kept if self._memory else []):
            self._observations.scenarios(observations)
