"""The baseline `resolve`: it solves again, from the last prices, for the rest of the horizon."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.files import json_ready
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.controllers.base import Controller, Setting
from cvxyield.policy.controllers.solves import Solves
from cvxyield.policy.controllers.timetable import AT_ONCE, NEVER, Due
from cvxyield.policy.events import Event, Hurried
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.listener import RunningTotals
from cvxyield.policy.replan.carried import assumed_totals
from cvxyield.policy.stored.history import Resumption
from cvxyield.policy.stored.schema import Saved, Whole, checked
from cvxyield.pricing.rule import Rule


class Progress(NamedTuple):
    """How far a policy is, in shares of some count of impressions.

    So much of that count is `left`, unless the clock's `period` says otherwise.
    """

    owed: Floats
    totals: Floats
    left: float
    period: int


class Solver(Protocol):
    """A solver gives the next rule. It needs the totals so far if it `holds_constraints`."""

    holds_constraints: bool

    def __call__(self, rule: Rule, progress: Progress) -> Rule | None: ...


@dataclass(frozen=True)
class EvenTimetable:
    """This timetable goes by the count in a counted horizon, and by periods in a calendar."""

    # A wait is at most this part of the count, and this part of what is left of it.
    longest: float = 0.1
    of_left: float = 0.25
    # The last few impressions are the end game's, whatever the prices.
    last: int = 10
    # A calendar is solved this many times, which is every four hours of a week.
    by_clock: int = 42

    def after(self, ledger: Ledger, outlook: Outlook) -> Due:
        left = ledger.last_count - ledger.seen
        wait = min(self.longest * ledger.last_count, self.of_left * left, NEVER.seen)
        count = NEVER.seen
        if left > self.last:
            count = min(ledger.seen + int(wait) + 1, NEVER.seen)
        return self.from_period(outlook.period_at(ledger.clock.now), outlook)._replace(seen=count)

    def from_period(self, period: int, outlook: Outlook) -> Due:
        # The first period has all earlier times too, and the last all later ones.
        edges = np.r_[-math.inf, outlook.edges[1:-1], math.inf]
        stop = min(period + self.periods_between(outlook), len(outlook))
        return Due(NEVER.seen, float(edges[stop]), float(edges[period]))

    def periods_between(self, outlook: Outlook) -> int:
        return max(len(outlook) // self.by_clock, 1)


TIMETABLE = EvenTimetable()


class _SavedDue(Saved):
    """Until version 5 there is no `due_times`, and under dates `due` is the number of a period."""

    due: Whole
    due_times: tuple[float, float] | None = None


class Resolve(Controller):
    name = "resolve"

    def __init__(self, setting: Setting, solver: Solver, *, background: bool = False) -> None:
        super().__init__(setting)
        self._resolver = solver
        self.learns = solver.holds_constraints
        self._totals = RunningTotals(self.plan) if self.learns else None
        first = TIMETABLE.after(self.ledger, self.plan.outlook)
        self._solves = Solves(setting, first, in_background=background)

    def observe(self, event: Event) -> None:
        if self._totals:
            self._totals.observe(event)
        if type(event) is Hurried:
            self._solves.next = AT_ONCE

    def next_rule(self) -> Chooser:
        if self._solves.is_due:
            self._solves.next = TIMETABLE.after(self.ledger, self.plan.outlook)
            self._start()
        self._solves.pass_on(self._adopt)
        return self.chooser

    @property
    def due(self) -> Due:
        return self._solves.due

    def _start(self) -> None:
        ledger = self.ledger
        is_dated = ledger.book.horizon.is_dated
        if not (ledger.impressions and (is_dated or ledger.remaining)):
            return
        period = self.plan.outlook.period_at(ledger.clock.now)
        if self._totals:
            whole = ledger.impressions
            sums = self._totals.sums
            goals = ledger.bookings.goals.astype(float)
        else:
            whole = ledger.impressions if is_dated else ledger.remaining
            sums = np.zeros(self.plan.layout.size)
            goals = self._planned()
        owed = (goals - ledger.quotas.delivered).clip(0)
        left = 1.0 if is_dated else ledger.remaining / whole
        progress = Progress(owed / whole, sums / whole, left, period)
        rule = self.chooser.rule
        self._solves.start(lambda: self._resolver(rule, progress))

    def _planned(self) -> Floats:
        """Return each contract's planned delivery, or its booking if it may end short."""
        bookings = self.ledger.bookings
        planned = np.rint(self.plan.totals.delivery * self.ledger.impressions)
        planned = planned.clip(bookings.least, bookings.most)
        return np.where(np.isnan(self.ledger.book.shortfalls), planned, bookings.booked)

    def _adopt(self, rule: Rule) -> None:
        self.chooser = self.chooser_for(rule)

    def state(self) -> dict[str, Any]:
        due = self._solves.to_save
        own = {"due": due.seen, "due_times": json_ready([due.time, due.since])}
        state = super().state() | own
        if self._totals:
            state |= self._totals.state()
        return state

    def restore(self, resumption: Resumption) -> None:
        self._totals = None
        super().restore(resumption)
        if self.learns:
            assumed = RunningTotals(self.plan, assumed_totals(self.plan, self.ledger.accounts))
            self._totals = RunningTotals.restored(self.plan, resumption) or assumed
        saved = checked(_SavedDue, resumption.document)
        outlook = self.plan.outlook
        if resumption.edit or not saved.due:
            self._solves.next = AT_ONCE
        elif saved.due_times or not self.ledger.book.horizon.is_dated:
            self._solves.next = Due(saved.due, *saved.due_times or ())
        else:
            period = np.clip(saved.due - TIMETABLE.periods_between(outlook), 0, len(outlook) - 1)
            self._solves.next = TIMETABLE.from_period(int(period), outlook)
