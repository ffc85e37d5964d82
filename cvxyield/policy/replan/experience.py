"""What a policy has seen of the impressions whose outcome it knows."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import InputError
from cvxyield.limits import finite_number
from cvxyield.market.times import HOUR
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.replan.counts import UNDATED_SLOTS, Mix, TrafficCounts
from cvxyield.policy.tally import Outcomes, tally
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.scores import Knots

# Traffic is remembered for so many slots, which is two weeks. An auction's weight falls by 1/e in
# so many.
_REMEMBERED, _AUCTIONS_FADE = 336, 72.0


class Experience:
    """`totals` are sums. `counts` has a row for each of the `slots`.

    `auctions` are by knot: the offers, the sales and what those paid, as they weigh at the slot
    `aged_to`. Arrays are replaced and never changed, so that a solve can read a shallow copy while
    decisions go on.
    """

    def __init__(self, plan: Plan, impressions: int, by_rule: Bools) -> None:
        self._plan, self._impressions, self.by_rule = plan, max(impressions, 1), by_rule
        self._payments = Knots.of(plan.exchange.net_curves).payments
        self.slots: Ints = np.zeros(0, np.int64)
        self.counts = TrafficCounts.empty(0, len(plan.names))
        self.totals = np.zeros(plan.layout.size)
        self.auctions, self.aged_to = np.zeros((3, len(self._payments))), 0.0

    def add(self, rows: Scenarios, knots: Ints, outcomes: Outcomes) -> None:
        """A payment that is NaN counts as the mean."""
        plan, horizon, weights = self._plan, self._plan.layout.horizon, np.ones(len(rows))
        paid = (
            np.where(np.isnan(outcomes.payments), self._payments[knots], outcomes.payments)
            * outcomes.sold
        )
        self.totals = (
            self.totals
            + tally(plan.layout, plan.penalties, rows, outcomes._replace(payments=paid))[0]
        )
        added = [
            np.bincount(knots, amounts, len(self._payments))
            for amounts in (None, outcomes.sold, paid)
        ]
        self.auctions = self.auctions + added
        if horizon and rows.times is not None:
            slots = (rows.times.clip(horizon[0], horizon[1] - 1) // HOUR).astype(np.int64)
            weights[(rows.times < horizon[0]) | (rows.times >= horizon[1])] = 0.0
        else:
            places = self.counts.counts.sum() + np.arange(len(rows))
            slots = (
                (places * UNDATED_SLOTS // self._impressions)
                .astype(np.int64)
                .clip(max=UNDATED_SLOTS - 1)
            )
        every = np.union1d(self.slots, slots)
        mix = Mix.of(rows, plan.layout.book, self.by_rule)
        counts = TrafficCounts.of(rows, mix, every.searchsorted(slots), len(every), weights)
        for new, old in zip(counts, self.counts, strict=True):
            new[every.searchsorted(self.slots)] += old
        self.slots, self.counts = every, counts

    def age(self, now: float) -> None:
        if now > self.aged_to:
            fading = np.exp((self.aged_to - now) / _AUCTIONS_FADE) if self.aged_to else 1.0
            self.auctions, self.aged_to = self.auctions * fading, now

    def forget_before(self, now: float) -> None:
        kept = self.slots > now - _REMEMBERED
        self.slots, self.counts = (
            self.slots[kept],
            TrafficCounts(*(part[kept] for part in self.counts)),
        )

    def state(self) -> dict[str, Any]:
        arrays = self.counts._asdict() | {
            "slots": self.slots,
            "totals": self.totals,
            "auctions": self.auctions,
        }
        by_rule = {"by_rule": self.by_rule.tolist(), "aged_to": self.aged_to}
        return {key: array.tolist() for key, array in arrays.items()} | by_rule

    def restored(self, state: dict[str, Any]) -> Experience:
        state = state if "slots" in state else self._from_version_2(state)
        other, slots = copy.copy(self), np.array(state["slots"], np.int64)
        if slots.ndim != 1 or (np.diff(slots) <= 0).any():
            raise InputError("'slots' are damaged; restore an undamaged copy")
        empty = TrafficCounts.empty(len(slots), len(self._plan.names))
        other.slots = slots
        other.counts = TrafficCounts(
            *(like(part, state, key) for key, part in empty._asdict().items())
        )
        other.totals = like(self.totals, state, "totals")
        other.auctions = like(self.auctions, state, "auctions")
        other.aged_to = finite_number("'aged_to'", state["aged_to"])
        return other

    def _from_version_2(self, state: dict[str, Any]) -> dict[str, Any]:
        """Its slots were the periods of the plan's outlook, and each is now shared among its
        hours.
        """
        outlook, counts = self._plan.outlook, np.array(state["counts"], float)
        hours, first = (
            (int(outlook.step // HOUR), int(outlook.start // HOUR)) if outlook else (1, 0)
        )
        seen = np.flatnonzero(counts)
        spread = {
            key: np.repeat(np.array(state[key], float)[seen], hours, 0) / hours
            for key in TrafficCounts._fields
        }
        slots = (first + hours * seen[:, None] + np.arange(hours)).ravel()
        return (
            state
            | spread
            | {"slots": slots, "auctions": np.sum(state["auctions"], axis=1), "aged_to": 0.0}
        )


def like(array: Floats, state: dict[str, Any], key: str) -> Floats:
    values = np.array(state[key], dtype=float)
    values = values if values.size or array.size else array
    if values.shape != array.shape or not np.isfinite(values).all():
        raise InputError(f"{key!r} does not fit the plan; restore an undamaged copy")
    return values
