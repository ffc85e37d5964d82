"""What `replan` has seen, carried over to an edited book."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats
from cvxyield.market.times import DAY, in_words
from cvxyield.policy.accounts import Accounts
from cvxyield.policy.edits import same_reserves
from cvxyield.policy.replan.counts import TrafficCounts
from cvxyield.policy.replan.experience import Experience
from cvxyield.pricing.layout import DELIVERY, FIRST_FEATURE, KINDS, REVENUE
from cvxyield.pricing.plan import Plan


def carried_experience(
    seen: Experience, old: Plan, new: Plan, blank: Experience, accounts: Accounts, part_kept: float
) -> Experience:
    """`blank` is for the new plan, and is filled in.

    `part_kept` of the impressions seen lie within the new dates.
    """
    mine, theirs = _shared(old, new)
    # A contract with another rule has another audience to watch.
    has_same_rule = np.array(
        [_rule(new, at) == _rule(old, was) for at, was in zip(mine, theirs, strict=True)], bool
    )
    is_same = has_same_rule & (blank.by_rule[mine] == seen.by_rule[theirs])
    counts = TrafficCounts.empty(len(seen.slots), len(new.names))._replace(
        counts=seen.counts.counts
    )
    for carried, known in zip(counts[1:], seen.counts[1:], strict=True):
        carried[:, mine[is_same]] = known[:, theirs[is_same]]
    blank.slots, blank.counts, blank.aged_to = seen.slots, counts, seen.aged_to
    blank.auctions = seen.auctions if same_reserves(old, new) else blank.auctions
    blank.totals = _carried_totals(seen.totals, old, new, accounts, part_kept)
    return blank


def _shared(old: Plan, new: Plan) -> Any:
    """The places of the contracts that both have, in the new plan and in the old."""
    places = {name: at for at, name in enumerate(old.names)}
    pairs = [(at, places[name]) for at, name in enumerate(new.names) if name in places]
    return np.array(pairs, np.int64).reshape(-1, 2).T


def _rule(plan: Plan, contract: int) -> Any:
    return plan.layout.book.terms[contract].conditions if plan.layout.book else ()


def _carried_totals(
    totals: Floats, old: Plan, new: Plan, accounts: Accounts, part_kept: float
) -> Floats:
    """Deliveries, in all and by day, are the accounts'.

    Any other total is the same for each delivery as it was.

    One that the old plan did not have is taken to be as the new one plans it. The exchange's go
    with the arrivals.
    """
    layout, (mine, theirs) = new.layout, _shared(old, new)
    planned = layout.pack(new.totals)
    delivered = np.array(accounts.delivered(new.names), float)
    carried = planned * accounts.arrivals.total()
    rows, was = layout.rows(carried), old.layout.rows(totals)
    rows[:] = (
        layout.rows(planned)
        * delivered
        / new.totals.delivery.clip(1e-300)
        * (new.totals.delivery > 0)
    )
    has_record: Bools = was[DELIVERY, theirs] > 0
    mine, theirs = mine[has_record], theirs[has_record]
    kept = delivered[mine] / was[DELIVERY, theirs]
    for row, name in enumerate([*range(FIRST_FEATURE), *layout.features]):
        if name in (known := [*range(FIRST_FEATURE), *old.layout.features]):
            rows[row, mine] = was[known.index(name), theirs] * kept
    rows[DELIVERY] = delivered
    carried[REVENUE:] = totals[REVENUE:] * part_kept
    for grouping in layout.groupings:
        views = layout.group_views(carried, grouping)
        if grouping.column == "day" and layout.horizon:
            _fill_days(views, grouping.labels, carried, new, accounts)
        elif former := next(
            (each for each in old.layout.groupings if each.column == grouping.column), None
        ):
            places = [
                former.labels.index(label) if label in former.labels else -1
                for label in grouping.labels
            ]
            for kind, before in old.layout.group_views(totals, former).items():
                values = (before[places].T * (np.array(places) >= 0)).T
                if before.ndim == 2:
                    views[kind][:, mine] = values[:, theirs] * kept
                else:
                    views[kind][:] = values * part_kept
    return carried


def _fill_days(
    views: dict[str, Floats],
    labels: tuple[str, ...],
    totals: Floats,
    plan: Plan,
    accounts: Accounts,
) -> None:
    """Each common total is shared among the days as the deliveries, or the arrivals, were."""
    counters = [*(accounts.by_name[name].days for name in plan.names), accounts.arrivals]
    parts = np.zeros((len(labels), len(counters)))
    places = {label: at for at, label in enumerate(labels)}
    for column, days in enumerate(counters):
        for day, count in days.items():
            if (label := in_words(day * DAY)) in places:
                parts[places[label], column] = count / max(days.total(), 1)
    for kind, view in views.items():
        view[:] = (
            parts[:, :-1] * plan.layout.rows(totals)[KINDS[kind]]
            if view.ndim == 2
            else parts[:, -1] * totals[KINDS[kind]]
        )
