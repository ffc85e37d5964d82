"""The controller of `replan`: it learns from events, and asks the planner for each rule."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cvxyield.arrays import frozen, tidy
from cvxyield.errors import InputError, listed
from cvxyield.files import json_ready
from cvxyield.market.demand.curves import Curve
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.controllers.base import Controller, Setting
from cvxyield.policy.controllers.solves import Solves
from cvxyield.policy.controllers.timetable import AT_ONCE, NEVER, Due
from cvxyield.policy.events import Event, Hurried, Recorded, Streamed
from cvxyield.policy.replan import timetable
from cvxyield.policy.replan.allowances import read_allowances, written_allowances
from cvxyield.policy.replan.carried import real_totals
from cvxyield.policy.replan.learning import Learning
from cvxyield.policy.replan.moment import Moment
from cvxyield.policy.replan.planner import Planner, Revision
from cvxyield.policy.replan.schema import SavedLearnt, SavedReplan, shaped
from cvxyield.policy.stored.history import Resumption
from cvxyield.policy.stored.schema import REMEDY, checked
from cvxyield.pricing.scores import Knots


class Replan(Controller):
    name = "replan"
    learns = True
    watches_views = True

    def __init__(self, setting: Setting, solver: Planner, *, background: bool = False) -> None:
        super().__init__(setting)
        self._planner = solver
        has_forecast = solver.has_forecast
        self._learning = Learning.blank(
            self.plan, self.ledger.impressions, solver.by_rule, has_forecast
        )
        self._course = timetable.Course(self.plan, self.ledger.impressions)
        self._timetable = timetable.timetable_for(self.plan, has_forecast=has_forecast)
        first = self._timetable.first_due(self.ledger, self._course)
        self._solves = Solves(setting, first, in_background=background)
        # The solves so far, and whether the next may start from the prices in force.
        self._turn = 0
        self._is_warm = has_forecast
        # After an edit the rule in force is the new plan's, which knows nothing of what happened.
        self._must_wait = False
        self._limits_until = math.inf
        self._beyond_reach: set[str] = set()

    def observe(self, event: Event) -> None:
        if type(event) in (Recorded, Streamed):
            self._learning.observe(event)
            if not (self.ledger.overflows or self.ledger.remaining):
                self._judge_the_end()
        elif type(event) is Hurried:
            self._solves.next = AT_ONCE

    def next_rule(self) -> Chooser:
        if self.ledger.clock.now >= self._limits_until:
            old = self.chooser
            self.chooser = Chooser(
                self.plan, old.rule, old.guide.catch_up, old.knots, None, old.allowances
            )
            self._limits_until = math.inf
        if self._solves.is_due:
            self._solves.next = self._timetable.after(self.ledger, self._course)
            self._start()
        if not self._solves.pass_on(self._adopt):
            self._is_warm = False
        return self.chooser

    @property
    def due(self) -> Due:
        due = self._solves.due
        return due._replace(time=min(due.time, self._limits_until))

    def _start(self) -> None:
        """Start a solve on a copy of the counts, unless nothing is left to plan."""
        ledger = self.ledger
        if ledger.clock.now >= ledger.book.horizon.end:
            self._judge_the_end()
        if ledger.is_over:
            return
        is_open = ledger.quotas.delivered < ledger.bookings.most
        if not (is_open.any() or self._planner.is_constrained or self._turn == 0):
            return
        horizon = ledger.book.horizon
        part_seen = ledger.seen / max(ledger.impressions, 1)
        slot = float(horizon.slot_at(ledger.clock.now, part_seen))
        experience, memory = self._learning.snapshot(slot)
        self._turn += 1
        moment = Moment(
            experience=experience,
            happened=real_totals(experience.totals, self.plan, ledger.accounts),
            memory=memory,
            impressions=ledger.impressions,
            time=max(ledger.clock.now, horizon.start),
            slot=slot,
            left=ledger.remaining,
            wait=self._solves.next.seen - ledger.seen,
            until=self._solves.next.time,
            goals=ledger.bookings.goals,
            delivered=ledger.quotas.delivered.copy(),
            is_open=is_open,
            rule=self.chooser.rule,
            allowances=self.chooser.allowances,
            is_warm=self._is_warm,
            turn=self._turn,
        )
        self._solves.start(lambda: self._planner.revise(moment), at_once=self._must_wait)
        self._must_wait = False

    def _adopt(self, revision: Revision) -> None:
        """Put a solve's rule in force, and warn of constraints that are out of reach or missed."""
        knots = Knots.of(revision.exchange.net_curves)
        revision.rule.check(self.plan.layout, len(knots.reserves))
        self.chooser = Chooser(
            self.plan, revision.rule, revision.catch_up, knots, revision.limits, revision.allowances
        )
        self._is_warm = True
        self._limit_until(revision.limits_until)
        new = [name for name in revision.beyond_reach if name not in self._beyond_reach]
        if new:
            self._beyond_reach.update(new)
            self.notices.warn(
                f"on the traffic now expected, {listed(new)} cannot be met; "
                "the policy comes as near as it can"
            )
        self._warn_of_misses(revision.missed)

    def _limit_until(self, time: float) -> None:
        """Keep the rule's limits until `time`.

        The next period needs its own limits, so a solve is due then at the latest.
        """
        self._limits_until = time
        due = self._solves.next
        self._solves.next = due._replace(time=min(due.time, time))

    def _judge_the_end(self) -> None:
        totals = self._learning.summed().totals / max(self.ledger.impressions, 1)
        self._warn_of_misses(self._planner.missed(totals))

    def _warn_of_misses(self, names: list[str]) -> None:
        for name in names:
            self.notices.warn(f"{name} was missed")

    def state(self) -> dict[str, Any]:
        learnt = self._learning.state() | {
            "turn": self._turn,
            "missed": sorted(self._beyond_reach),
            "warnings": list(self.notices.messages),
        }
        if not self._must_wait:
            due = self._solves.to_save
            learnt |= {
                "acceptance": self.chooser.knots.acceptance.tolist(),
                "revenue": self.chooser.knots.revenue.tolist(),
                "rescue": json_ready(self.chooser.guide.catch_up),
                "due": due.seen,
                "due_time": json_ready(due.time),
                "is_warm": self._is_warm,
                "limits": tidy(self.ledger.quotas.most),
                "limits_until": json_ready(self._limits_until),
            }
            if len(self.chooser.allowances):
                learnt["allowances"] = written_allowances(self.chooser.allowances)
        return super().state() | {"learnt": learnt}

    def restore(self, resumption: Resumption) -> None:
        saved = checked(SavedReplan, resumption.document).learnt
        self._learning = self._learning.restored(saved, resumption)
        if resumption.edit is None:
            self._turn = saved.turn
            self._beyond_reach = set(saved.missed)
            self.notices.messages = tuple(saved.warnings)
        if resumption.edit or saved.due is None:
            self._solves.next = AT_ONCE
            self._must_wait = True
            return
        rule = self.saved_rule(resumption) or self.plan.rule
        catch_up = self._saved_catch_up(saved)
        limits = None
        if saved.limits:
            limits = shaped(saved.limits, self.plan.shares.shape, "limits")
        allowances = read_allowances(saved.allowances, len(self.plan.layout.book.caps))
        self.chooser = Chooser(
            self.plan, rule, catch_up, self._saved_knots(saved), limits, allowances
        )
        self._is_warm = saved.is_warm
        # A policy whose horizon is over goes on if its clock turns out to have been wrong.
        if saved.due == NEVER.seen:
            self._solves.next = AT_ONCE
        else:
            self._solves.next = Due(saved.due, saved.due_time)
        self._limit_until(saved.limits_until)

    def _saved_knots(self, saved: SavedLearnt) -> Knots:
        planned = self.chooser.knots
        cuts = planned.starts[1:-1]
        chances = np.split(shaped(saved.acceptance, planned.revenue.shape, "acceptance"), cuts)
        revenues = np.split(shaped(saved.revenue, planned.revenue.shape, "revenue"), cuts)
        if any((np.diff(each) <= 0).any() for each in chances):
            raise InputError(f"the field 'acceptance' is damaged, as it does not rise; {REMEDY}")
        points = zip(chances, self.plan.exchange.curves, revenues, strict=True)
        return Knots.of(
            [
                Curve(frozen(chance), curve.reserves, frozen(revenue))
                for chance, curve, revenue in points
            ]
        )

    def _saved_catch_up(self, saved: SavedLearnt) -> Any:
        rows = min(len(saved.rescue[0]), 2) if saved.rescue else 0
        return shaped(saved.rescue, (len(self.plan.outlook), rows, len(self.plan.names)), "rescue")
