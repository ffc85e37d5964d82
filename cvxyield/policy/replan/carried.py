"""What `replan` has seen, carried over to an edited book."""

from __future__ import annotations

import copy
from functools import partial

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.market.times import DAY
from cvxyield.market.traffic.groups import Grouping
from cvxyield.policy.ledger.accounts import Accounts
from cvxyield.policy.replan.counts import TrafficCounts
from cvxyield.policy.replan.experience import Experience
from cvxyield.policy.stored.edits import Edit
from cvxyield.policy.stored.history import Resumption
from cvxyield.pricing.layout import AMOUNT, DELIVERY, FIRST_FEATURE, KINDS, REVENUE
from cvxyield.pricing.plan import Plan


def carried_experience(
    seen: Experience, blank: Experience, edit: Edit, resumption: Resumption
) -> Experience:
    """Return a copy of the new plan's `blank`, filled with what was `seen` under the old plan."""
    old_terms = edit.old.layout.book.terms
    new_terms = edit.new.layout.book.terms
    empty = TrafficCounts.empty(len(seen.slots), len(new_terms))
    counts = empty._replace(counts=seen.counts.counts)
    for was, now in edit.places.items():
        # A contract with another rule has another audience to watch.
        has_same_rule = old_terms[was].rule == new_terms[now].rule
        if has_same_rule and seen.by_rule[was] == blank.by_rule[now]:
            for new, old in zip(counts[1:], seen.counts[1:], strict=True):
                new[:, now] = old[:, was]
    carried = copy.copy(blank)
    carried.slots = seen.slots
    carried.counts = counts
    carried.aged_to = seen.aged_to
    if edit.keeps_reserves:
        carried.auctions = seen.auctions
    carried.totals = _Totals(seen.totals, edit, resumption).carried()
    return carried


def real_totals(totals: Floats, plan: Plan, accounts: Accounts) -> Floats:
    """Return the totals with the accounts' real amounts in place of the expected ones.

    The amounts of whole days are known. Any other group keeps its part of its contract's amount.
    """
    layout = plan.layout
    if not layout.has_amounts:
        return totals
    owners = [accounts.by_name[name] for name in plan.names]
    expected = layout.rows(totals)[AMOUNT]
    consumed = np.array([account.consumed for account in owners], float)
    ratios = np.divide(consumed, expected, out=np.ones(len(owners)), where=expected > 0)
    real = totals * layout.amount_factors(ratios)
    layout.rows(real)[AMOUNT] = consumed
    for grouping in filter(partial(_is_of_whole_days, plan), layout.groupings):
        by_day = layout.group_views(real, grouping)["amount"]
        for place in layout.book.amount_places:
            amounts = owners[place].amounts or {}
            by_day[:, place] = [amounts.get(day, 0.0) for day in _days(plan, grouping)]
    return real


def assumed_totals(plan: Plan, accounts: Accounts) -> Floats:
    """Return the sums so far, as if each delivery and arrival had brought what the plan has."""
    layout = plan.layout
    planned = layout.pack(plan.totals)
    delivery = plan.totals.delivery
    ratios = (delivery > 0) * accounts.delivered(plan.names) / delivery.clip(1e-300)
    totals = planned * accounts.arrivals.total()
    layout.rows(totals)[:] = layout.rows(planned) * ratios
    layout.rows(totals)[DELIVERY] = accounts.delivered(plan.names)
    for grouping in layout.groupings:
        if _is_of_whole_days(plan, grouping):
            _fill_periods(totals, grouping, plan, accounts)
    return totals


class _Totals:
    """This carries the sums of the totals over an edit.

    Deliveries, in all and by period, are taken from the accounts.

    Any other total of a contract stays the same for each delivery, and one of the exchange for each
    arrival. A total that the old plan did not have is taken to be as the new plan has it.
    """

    def __init__(self, totals: Floats, edit: Edit, resumption: Resumption) -> None:
        self._before = totals
        self._old = edit.old.layout
        self._plan = edit.new
        self._accounts = resumption.ledger.accounts
        self._part_kept = resumption.part_kept
        self._delivered = self._accounts.delivered(edit.new.names)
        had = self._old.rows(totals)[DELIVERY]
        shared = {was: now for was, now in edit.places.items() if had[was] > 0}
        # The places, in the old plan and in the new, of the contracts that have a record.
        self._was: Ints = np.array(list(shared), np.int64)
        self._now: Ints = np.array(list(shared.values()), np.int64)
        self._ratios = self._delivered[self._now] / had[self._was]

    def carried(self) -> Floats:
        layout = self._plan.layout
        totals = assumed_totals(self._plan, self._accounts)
        rows = layout.rows(totals)
        old_rows = self._old.rows(self._before)
        old_kinds = [*range(FIRST_FEATURE), *self._old.features]
        for row, kind in enumerate([*range(FIRST_FEATURE), *layout.features]):
            if kind in old_kinds:
                rows[row, self._now] = old_rows[old_kinds.index(kind), self._was] * self._ratios
        rows[DELIVERY] = self._delivered
        totals[REVENUE:] = self._before[REVENUE:] * self._part_kept
        old_groupings = {grouping.column: grouping for grouping in self._old.groupings}
        for grouping in layout.groupings:
            if _is_of_whole_days(self._plan, grouping):
                _fill_periods(totals, grouping, self._plan, self._accounts)
            elif grouping.column in old_groupings:
                self._fill_groups(totals, grouping, old_groupings[grouping.column])
        return totals

    def _fill_groups(self, totals: Floats, grouping: Grouping, former: Grouping) -> None:
        """Carry over a grouping's totals by their labels. A group that is new has had nothing."""
        old_places = {label: place for place, label in enumerate(former.labels)}
        places = np.array([old_places.get(label, -1) for label in grouping.labels])
        views = self._plan.layout.group_views(totals, grouping)
        for kind, before in self._old.group_views(self._before, former).items():
            values = (before[places].T * (places >= 0)).T
            if kind not in views:
                continue
            if before.ndim == 2:
                views[kind][:, self._now] = values[:, self._was] * self._ratios
            else:
                views[kind][:] = values * self._part_kept


def _is_of_whole_days(plan: Plan, grouping: Grouping) -> bool:
    """Return whether the groups are periods that the accounts, which count by day, can fill."""
    if grouping not in plan.layout.periods:
        return False
    starts, _ = plan.layout.periods[grouping]
    return len(np.unique(starts // DAY)) == len(starts)


def _days(plan: Plan, grouping: Grouping) -> list[int]:
    return list((plan.layout.periods[grouping][0] // DAY).astype(int).tolist())


def _fill_periods(totals: Floats, grouping: Grouping, plan: Plan, accounts: Accounts) -> None:
    """Share each common total among the days as the deliveries, or the arrivals, were shared."""
    layout = plan.layout
    days = _days(plan, grouping)
    counters = [*(accounts.by_name[name].days for name in plan.names), accounts.arrivals]
    parts = np.array([[counter[day] for counter in counters] for day in days], float)
    parts /= np.array([max(counter.total(), 1) for counter in counters])
    for kind, view in layout.group_views(totals, grouping).items():
        if view.ndim == 2:
            view[:] = parts[:, :-1] * layout.rows(totals)[KINDS[kind]]
        else:
            view[:] = parts[:, -1] * totals[KINDS[kind]]
