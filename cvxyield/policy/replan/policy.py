"""The policy `replan`: it asks the planner for a new rule when one is due, and follows it."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, frozen
from cvxyield.errors import InputError, listed
from cvxyield.files import json_ready
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.demand.curves import Curve
from cvxyield.market.times import HOUR
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.kernel import SEEN
from cvxyield.policy.replan.counts import UNDATED_SLOTS
from cvxyield.policy.replan.experience import like
from cvxyield.policy.replan.learner import Learner
from cvxyield.policy.replan.planner import Moment, Planner, Revision
from cvxyield.policy.replan.timetable import dated_wait, deadlines, overrun_wait, undated_wait
from cvxyield.policy.urgency import catch_up_table
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Knots

# While a solve runs beside a stream, it is looked for after this many impressions.
_LOOK = 1000


class ReplanPolicy(Learner):
    def __init__(self, planner: Planner, impressions: int, seed: int, first: Rule) -> None:
        super().__init__(
            planner.plan,
            impressions,
            seed,
            planner.by_rule,
            has_forecast=planner.forecast is not None,
        )
        self._follow(first)
        self._planner = planner
        self._turn, self._is_warm, self._missed = 0, self._memory is None, set[str]()
        self._due = 0 if self.plan.outlook else self._undated_wait()
        # After an edit the rule in force is the new plan's, which knows nothing of what has
        # happened.
        self._must_wait, self._limits_until = False, math.inf

    def finish_by(self, impressions: int) -> None:
        super().finish_by(impressions)
        self._due = int(self._ledger.clock[SEEN])

    def _update_prices(self) -> int:
        seen = int(self._ledger.clock[SEEN])
        if self._clock.now >= self._limits_until:
            self._limit(math.inf, math.inf)
        if (seen >= self._due or self._clock.now >= self._due_time) and self._solving.is_free:
            self._start(seen)
        if not self._adopt_finished(self._adopt):
            self._is_warm = False
        return (
            min(self._due - seen, MAX_HORIZON if self._solving.is_free else _LOOK)
            if seen < self._due
            else _LOOK
        )

    def _undated_wait(self) -> int:
        seen = int(self._ledger.clock[SEEN])
        return undated_wait(
            seen, self.remaining, self.impressions, has_forecast=self._memory is None
        )

    def _schedule_by_clock(
        self, seen: int, outlook: Outlook, horizon: tuple[float, float]
    ) -> tuple[float, float, bool]:
        """Set when the next solve is due.

        Gives now and that time, in slots, and whether any of the horizon is left.
        """
        time = max(self._clock.now, horizon[0])
        place = (time - outlook.start) / outlook.step
        due_place, expected = dated_wait(
            place, outlook.traffic * self.impressions, deadlines(self.plan)
        )
        due_time = outlook.start + due_place * outlook.step
        self._due = seen + overrun_wait(expected, self.impressions)
        self._due_time = due_time if due_place > place else math.inf
        return time / HOUR, due_time / HOUR, time < horizon[1]

    def _schedule_by_count(self, seen: int) -> tuple[float, float, bool]:
        """The same without dates, where equal parts of the impressions stand for the slots."""
        self._due = seen + self._undated_wait() if self.remaining else 2 * MAX_HORIZON
        impressions = max(self.impressions, 1)
        now = min(seen / impressions, 1 - 1e-9) * UNDATED_SLOTS
        return now, now + (self._due - seen) * UNDATED_SLOTS / impressions, self.remaining > 0

    def _start(self, seen: int) -> None:
        ledger, outlook, horizon = self._ledger, self.plan.outlook, self.plan.layout.horizon
        if outlook and horizon:
            now, due, has_future = self._schedule_by_clock(seen, outlook, horizon)
            if not has_future:
                self._horizon_ended()
        else:
            now, due, has_future = self._schedule_by_count(seen)
        is_open = ledger.delivered < self._most
        if not has_future or not (is_open.any() or self._planner.is_constrained or self._turn == 0):
            return
        self._sum_up()
        self._experience.age(now)
        self._experience.forget_before(now)
        memory, observations = copy.copy(self._memory), self._observations

        def remembered() -> Scenarios | None:
            return (
                replace(observations.scenarios(memory.kept), volume=memory.seen)
                if memory and memory.kept
                else None
            )

        self._turn += 1
        moment = Moment(
            experience=copy.copy(self._experience),
            memory=remembered,
            now=now,
            due=due,
            left=self.remaining,
            goals=self._goals.copy(),
            delivered=ledger.delivered.copy(),
            is_open=is_open,
            rule=self._rule,
            is_warm=self._is_warm,
            turn=self._turn,
        )
        self._solving.start(
            lambda: self._planner.revise(moment, self.impressions), at_once=self._must_wait
        )
        self._must_wait = False

    def _adopt(self, revision: Revision | None) -> None:
        if revision is None:
            return
        revision.rule.check(self.plan.layout, len(self._reserves))
        self._knots, self._is_warm = Knots.of(revision.exchange.net_curves), True
        self._watch(revision.catch_up)
        self._limit(revision.limits, revision.limits_until)
        self._follow(revision.rule)
        if new := [name for name in revision.beyond_reach if name not in self._missed]:
            self._missed.update(new)
            self._warn(
                f"on the traffic now expected, {listed(new)} cannot be met; "
                "the policy comes as near as it can"
            )
        for name in revision.missed:
            self._warn(f"{name} was missed")

    def _horizon_ended(self) -> None:
        self._sum_up()
        for name in self._planner.missed(self._experience.totals / max(self.impressions, 1)):
            self._warn(f"{name} was missed")

    def _limit(self, limits: Floats | float, until: float) -> None:
        """Stop contracts at these counts until then, when a solve is due."""
        self._limits_until, self._due_time = until, min(self._due_time, until)
        self._ledger.most[:] = np.minimum(self._most, limits)
        self._recount()

    def _watch(self, catch_up: Floats) -> None:
        self._catch_up = catch_up
        self._ledger = self._ledger._replace(catch_up_rates=catch_up[max(self._period, 0)].copy())

    def state(self) -> dict[str, Any]:
        with self._flight.lock:
            state = super().state()
            state["learnt"] |= {
                "turn": self._turn,
                "missed": sorted(self._missed),
                "warnings": list(self.warnings),
            }
            if not self._must_wait:
                state["learnt"] |= {
                    "acceptance": self._knots.acceptance.tolist(),
                    "revenue": self._knots.revenue.tolist(),
                    "rescue": json_ready(self._catch_up),
                    "due": 0 if self._solving.is_running else self._due,
                    "due_time": json_ready(self._due_time),
                    "is_warm": self._is_warm,
                    "limits": self._ledger.most.tolist(),
                    "limits_until": json_ready(self._limits_until),
                }
            return state

    def _restore(self, state: dict[str, Any]) -> None:
        knots = Knots.of(self.plan.exchange.net_curves)
        # What a state lacks, being older or edited, starts afresh.
        afresh: dict[str, Any] = {
            "acceptance": knots.acceptance,
            "revenue": knots.revenue,
            "rescue": catch_up_table(self.plan, self.impressions),
            "due": 0,
            "due_time": math.inf,
            "is_warm": self._memory is None,
            "turn": 0,
            "missed": [],
            "warnings": [],
            "limits": np.full(len(self._most), float(MAX_HORIZON)),
            "limits_until": math.inf,
        }
        learnt = afresh | state["learnt"]
        acceptance = np.split(like(knots.revenue, learnt, "acceptance"), knots.starts[1:-1])
        revenue = np.split(like(knots.revenue, learnt, "revenue"), knots.starts[1:-1])
        curves = [
            Curve(frozen(chances), curve.reserves, frozen(revenues))
            for curve, chances, revenues in zip(
                self.plan.exchange.curves, acceptance, revenue, strict=True
            )
        ]
        catch_up = np.array(learnt["rescue"], float).reshape(
            len(self._catch_up), -1, len(self.plan.names)
        )
        if catch_up.shape[1] > 2 or any((np.diff(each) <= 0).any() for each in acceptance):
            raise InputError("what the policy has learnt is damaged; restore an undamaged copy")
        due, turn = (whole_number(key, learnt[key], 0, 2 * MAX_HORIZON) for key in ("due", "turn"))
        due_time, limits_until = float(learnt["due_time"]), float(learnt["limits_until"])
        limits = like(afresh["limits"], learnt, "limits")
        missed = set(map(str, learnt["missed"]))
        said = tuple(map(str, learnt["warnings"]))
        super()._restore(state)
        self._must_wait = "due" not in state["learnt"]
        self._knots = Knots.of(curves)
        self._due = due
        self._due_time = due_time
        self._turn = turn
        self._is_warm = bool(learnt["is_warm"])
        self._missed, self.warnings = missed, said
        self._watch(catch_up)
        self._limit(limits, limits_until)
        self._follow(self._rule)
