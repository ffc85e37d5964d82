"""What a policy has seen of the impressions whose outcome it knows."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import InputError
from cvxyield.market.times import HOUR
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.replan.counts import Mix, TrafficCounts
from cvxyield.policy.replan.schema import SavedExperience, shaped
from cvxyield.policy.stored.schema import REMEDY
from cvxyield.policy.tally import OutcomeBatch, tally
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.scores import Knots

# Traffic is remembered for so many slots, which is two weeks.
_REMEMBERED = 336
# An auction's weight falls by 1/e in so many slots.
_AUCTIONS_FADE = 72.0


class Experience:
    """The experience holds the sums of the `totals`, and `counts` for each of the `slots`.

    `auctions` are by knot: the offers, the sales and what those paid, as they weigh at the slot
    `aged_to`. Arrays are replaced and never changed, so that a solve can read a shallow copy while
    decisions go on.
    """

    def __init__(self, plan: Plan, impressions: int, by_rule: Bools) -> None:
        self._plan = plan
        self._payments = Knots.of(plan.exchange.net_curves).payments
        self.impressions = max(impressions, 1)
        self.by_rule = by_rule
        self.slots: Ints = np.zeros(0, np.int64)
        self.counts = TrafficCounts.empty(0, len(plan.names))
        self.totals = np.zeros(plan.layout.size)
        self.auctions = np.zeros((3, len(self._payments)))
        self.aged_to = 0.0

    def add(self, rows: Scenarios, knots: Ints, outcomes: OutcomeBatch) -> None:
        plan = self._plan
        paid = outcomes.payments
        added = tally(plan.layout, plan.penalties, rows, outcomes)[0]
        self.totals = self.totals + added
        by_knot = [
            np.bincount(knots, each, len(self._payments)) for each in (None, outcomes.sold, paid)
        ]
        self.auctions = self.auctions + by_knot
        self._add_traffic(rows)

    def _add_traffic(self, rows: Scenarios) -> None:
        """Add the rows to the counts by slot.

        An impression whose time lies outside the horizon says nothing of the horizon's traffic.
        """
        horizon = self._plan.layout.horizon
        times = horizon.times_of(rows)
        parts_seen = (self.counts.counts.sum() + np.arange(len(rows))) / self.impressions
        slots = horizon.slot_at(horizon.nearest(times), parts_seen).astype(np.int64)
        every = np.union1d(self.slots, slots)
        mix = Mix.of(rows, self._plan.layout.book, self.by_rule)
        weights = horizon.holds(times).astype(float)
        counts = TrafficCounts.of(rows, mix, every.searchsorted(slots), len(every), weights)
        for new, old in zip(counts, self.counts, strict=True):
            new[every.searchsorted(self.slots)] += old
        self.slots = every
        self.counts = counts

    def age(self, now: float) -> None:
        """Let the auctions fade up to this slot, and forget old traffic."""
        if now > self.aged_to:
            if self.aged_to:
                self.auctions = self.auctions * np.exp((self.aged_to - now) / _AUCTIONS_FADE)
            self.aged_to = now
        is_kept = self.slots > now - _REMEMBERED
        self.slots = self.slots[is_kept]
        self.counts = TrafficCounts(*(part[is_kept] for part in self.counts))

    def state(self) -> dict[str, Any]:
        sums = self.counts._asdict() | {"totals": self.totals, "auctions": self.auctions}
        return {
            # Absurd qualities can overflow a sum, and a state must open all the same.
            **{key: np.nan_to_num(array).tolist() for key, array in sums.items()},
            "slots": self.slots.tolist(),
            "by_rule": self.by_rule.tolist(),
            "aged_to": self.aged_to,
        }

    def restored(self, saved: SavedExperience) -> Experience:
        fields = dict(saved) if saved.slots is not None else self._from_version_2(saved)
        other = copy.copy(self)
        other.slots = np.array(fields["slots"], np.int64)
        if (np.diff(other.slots) <= 0).any() or self.by_rule.shape != self._plan.shares.shape:
            raise InputError(f"the field 'slots' or 'by_rule' is damaged; {REMEDY}")
        empty = TrafficCounts.empty(len(other.slots), len(self._plan.names))._asdict()
        other.counts = TrafficCounts(
            *(shaped(fields[key], part.shape, key) for key, part in empty.items())
        )
        other.totals = shaped(saved.totals, self.totals.shape, "totals")
        other.auctions = shaped(fields["auctions"], self.auctions.shape, "auctions")
        other.aged_to = saved.aged_to
        return other

    def _from_version_2(self, saved: SavedExperience) -> dict[str, Any]:
        """Return the fields of a state of version 2, by slot.

        Under dates, such a state counts by the outlook's periods, so each period's counts are
        shared among its hours.
        """
        outlook = self._plan.outlook
        hours = int(outlook.step // HOUR) if self._plan.layout.horizon.is_dated else 1
        seen = np.flatnonzero(saved.counts)
        fields: dict[str, Floats] = {
            key: np.repeat(np.array(getattr(saved, key), float)[seen], hours, 0) / hours
            for key in TrafficCounts._fields
        }
        slots = int(outlook.start // HOUR) + hours * seen[:, None] + np.arange(hours)
        return fields | {"slots": slots.ravel(), "auctions": np.sum(saved.auctions, axis=1)}
