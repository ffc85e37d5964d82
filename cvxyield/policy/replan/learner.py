"""The part of `replan` that keeps what it sees, in memory and in its state. It solves nothing."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Ints
from cvxyield.errors import InputError
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.accounts import Accounts
from cvxyield.policy.decider import Payments
from cvxyield.policy.edits import saved_plan
from cvxyield.policy.in_flight import Waiting
from cvxyield.policy.online import Policy
from cvxyield.policy.replan.blind import Memory
from cvxyield.policy.replan.carried import carried_experience
from cvxyield.policy.replan.experience import Experience
from cvxyield.policy.replan.observations import Observations
from cvxyield.policy.tally import Outcomes
from cvxyield.pricing.plan import Plan

# Single outcomes are summed in batches of this many.
_BATCH = 4096


class Learner(Policy):
    """Without a forecast it also keeps a `Memory` of the impressions themselves."""

    name = "replan"

    def __init__(
        self, plan: Plan, impressions: int, seed: int, by_rule: Bools, *, has_forecast: bool
    ) -> None:
        super().__init__(plan, impressions, seed)
        self._experience = Experience(plan, self.impressions, by_rule)
        self._observations = Observations(plan)
        self._memory = None if has_forecast else Memory()
        self._unsummed: list[tuple[Any, ...]] = []

    @classmethod
    def _standing_in(cls, state: dict[str, Any]) -> Learner:
        learnt = state["learnt"]
        by_rule = np.array(learnt["experience"]["by_rule"], bool)
        has_forecast = learnt["memory"] is None
        return Learner(
            saved_plan(state["saved_under"]),
            state["impressions"],
            0,
            by_rule,
            has_forecast=has_forecast,
        )

    def _observation(self, impression: tuple[Any, ...], knot: int) -> Any:
        return [
            knot,
            self._observations.one(
                impression[0], impression[1], self._arrival.time, self._arrival.features
            ),
        ]

    def _learn_one(self, waiting: Waiting, sold: bool, price: float | None) -> None:
        # A decision that was made before an edit has no observation.
        if waiting.seen:
            self._unsummed.append(
                (*waiting.seen, waiting.option, sold, math.nan if price is None else price)
            )
        if len(self._unsummed) >= _BATCH:
            self._sum_up()

    def _sum_up(self) -> None:
        if self._unsummed:
            knots, observations, options, sold, prices = zip(*self._unsummed, strict=True)
            outcomes = Outcomes(np.array(options, np.int32), np.array(sold), np.array(prices))
            self._experience.add(
                self._observations.scenarios(list(observations)), np.array(knots), outcomes
            )
            if self._memory:
                self._memory.add(
                    [observations[at] for at in self._memory.wanted(len(observations))]
                )
            self._unsummed = []

    def _learn_many(
        self,
        impressions: Scenarios,
        rows: slice,
        outcome: tuple[Ints, Ints, Bools],
        payments: Payments | None,
    ) -> None:
        self._sum_up()
        knots, options, sold = outcome[0][rows], outcome[1][rows], outcome[2][rows]
        count = rows.stop - rows.start
        seen = impressions.take(np.arange(rows.start, rows.stop), np.full(count, 1 / count))
        paid = payments(rows, self._knots.reserves[knots]) if payments else np.full(count, np.nan)
        self._experience.add(seen, knots, Outcomes(options, sold, paid))
        if self._memory and (wanted := self._memory.wanted(count)):
            self._memory.add(self._observations.of_rows(seen[wanted]))

    def state(self) -> dict[str, Any]:
        with self._flight.lock:
            self._sum_up()
            learnt = {
                "experience": self._experience.state(),
                "memory": self._memory and dict(vars(self._memory)),
            }
            return super().state() | {"learnt": learnt}

    def _carried(self, state: dict[str, Any], old: Plan, notes: list[str]) -> dict[str, Any]:
        carried = super()._carried(state, old, notes)
        former = self._standing_in(state)
        memory = state["learnt"]["memory"]
        seen = former._experience.restored(state["learnt"]["experience"])
        blank = Experience(self.plan, self.impressions, self._experience.by_rule)
        experience = carried_experience(
            seen,
            old,
            self.plan,
            blank,
            Accounts.read(carried),
            carried["seen"] / max(state["seen"], 1),
        )
        if memory:
            kept = self._observations.carried(memory["kept"], old)
            memory = memory | {"kept": kept} if kept else vars(Memory())
        return carried | {"learnt": {"experience": experience.state(), "memory": memory}}

    def _restore(self, state: dict[str, Any]) -> None:
        learnt = state["learnt"]
        experience = self._experience.restored(learnt["experience"])
        memory = learnt["memory"]
        if (memory is None) != (self._memory is None):
            raise InputError(
                "only one of the state and the policy has a forecast; "
                "make the policy as it was made before"
            )
        if memory:
            stride = whole_number("stride", memory["stride"], 1, MAX_HORIZON)
            seen = memory["seen"]
            memory = Memory(
                list(memory["kept"]), stride, whole_number("seen", seen, 0, MAX_HORIZON)
            )
        waiting = [entry["seen"] for entry in state["in_flight"]["waiting"] if entry["seen"]]
        if observations := [observation for _, observation in waiting] + (
            memory.kept if memory else []
        ):
            self._observations.scenarios(observations)
        for knot, _ in waiting:
            whole_number("a knot", knot, 0, len(self._reserves) - 1)
        super()._restore(state)
        self._experience, self._memory, self._unsummed = experience, memory, []
