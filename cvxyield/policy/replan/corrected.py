"""The impressions to come: the forecast, with its level, mix and qualities corrected.

Time is counted in slots: hours since 1970, or hundredths of an undated horizon.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.compiler import kernel, unsigned
from cvxyield.market.forecast.errors import ErrorModel
from cvxyield.market.sales.book import Book
from cvxyield.market.times import HOUR
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.replan.counts import Mix, TrafficCounts
from cvxyield.policy.replan.level import Level
from cvxyield.policy.replan.moment import Moment
from cvxyield.policy.replan.posterior import predicted
from cvxyield.policy.replan.raking import raked
from cvxyield.policy.replan.thinning import Foresight, Thinner
from cvxyield.policy.room import NO_ALLOWANCES

# A solve has about so many rows, out of at most so many that are kept.
ROWS = 60_000
MOST_KEPT = 400_000
# The forecast's mix is known for at most this many periods, so that each has rows enough.
_MOST_PERIODS = 504
# What has been seen is summed between these ages, and what is to come between these leads, in
# slots.
_AGES = np.array([0, 2, 6, 12, 24, 48, 96, 168, 336])
_LEADS = np.array([0, 3, 9, 27, 81, 243])
# No correction leaves less than this part of a forecast.
_LEAST_LEFT = 0.05
# A part that is expected to fall further than by this factor is taken to be no less sure for that.
_MOST_OFF = 3.0
# Qualities with no more values than this are not scaled, since scores that tie must stay equal.
_FEW_VALUES = 30


@dataclass(frozen=True, eq=False)
class Ahead:
    """The traffic ahead is some `rows`, which have their `volume`, and its uncertainties.

    The uncertainties are the relative standard deviations of each contract's supply: soon, and in
    all. Under caps, the rows' qualities are net of the `allowances`.
    """

    rows: Scenarios
    uncertainties_soon: Floats
    uncertainties: Floats
    allowances: Floats = field(default_factory=NO_ALLOWANCES.copy)


class _Supply(NamedTuple):
    """By stretch to come, the impressions; and by contract, those on target and their quality."""

    impressions: Floats
    on_target: Floats
    quality: Floats

    @property
    def mean_qualities(self) -> Floats:
        return self.quality.sum(axis=0) / self.on_target.sum(axis=0).clip(1e-300)


class CorrectedForecast:
    """A forecast that is corrected by what has been seen.

    `forecast` stands for so many `impressions`, and has these `errors`.

    `earlier` is what the same log says of the week before the horizon.
    """

    def __init__(
        self,
        forecast: Scenarios,
        impressions: float,
        book: Book,
        by_rule: Bools,
        errors: ErrorModel,
        earlier: Scenarios | None = None,
    ) -> None:
        self._horizon = book.horizon
        self._errors = errors
        known = [(forecast, impressions)]
        if earlier:
            known.insert(0, (earlier, earlier.impressions * impressions / forecast.impressions))
        first_slot, self._end = book.horizon.slots
        self._first = min(int(first_slot), *(int(self._slots(rows).min()) for rows, _ in known))
        self._level = None
        if book.horizon.is_dated:
            slots = math.ceil(self._end) - self._first
            by_hour = [
                np.bincount(self._slots(rows) - self._first, rows.weights * size, slots)
                for rows, size in known
            ]
            self._level = Level(self._first, np.sum(by_hour, axis=0), errors)
        else:
            # The level is the count, and every row stands for every slot.
            slots = 1
        self._width = math.ceil(slots / _MOST_PERIODS)
        periods = math.ceil(slots / self._width)
        counts = []
        # The forecast itself comes last, so its rows are those that stay.
        for rows, size in known:
            self._rows = _at_most(rows, MOST_KEPT)
            self._mix = Mix.of(self._rows, book, by_rule)
            self._weights = self._rows.weights * size
            self._row_slots = self._slots(self._rows)
            own = (self._row_slots - self._first) // self._width
            counts.append(TrafficCounts.of(self._rows, self._mix, own, periods, self._weights))
        self._counts = TrafficCounts(
            *(np.sum(parts, axis=0) for parts in zip(*counts, strict=True))
        )
        self._thinner = Thinner(self._rows)
        self._measure_qualities()

    def _slots(self, rows: Scenarios) -> Ints:
        return (self._horizon.times_of(rows) // HOUR).astype(np.int64)

    def _measure_qualities(self) -> None:
        rows = self._rows
        size = len(self._rows.names)
        masses = np.repeat(rows.weights, np.diff(rows.starts))
        powers = 1, rows.qualities, np.abs(rows.qualities), rows.qualities**2
        supply, first, sizes, second = (
            np.bincount(rows.targets, masses * power, size) for power in powers
        )
        self._sizes = sizes / supply.clip(1e-300)
        self._variances = (second * supply - first**2).clip(0) / (sizes**2).clip(1e-300)
        sampled = slice(None, None, max(len(rows.targets) // (1000 * size), 1))
        # As complex numbers, the pairs of a contract and a quality need only one `unique`.
        pairs = rows.targets[sampled] + 1j * rows.qualities[sampled]
        distinct = np.unique(pairs).real.astype(int)
        self._is_varied = np.bincount(distinct, minlength=size) > _FEW_VALUES

    def ahead(
        self, slots: Ints, seen: TrafficCounts, moment: Moment, foresight: Foresight | None = None
    ) -> Ahead | None:
        """Return the corrected traffic ahead, or None if nothing is to come.

        Only the open contracts are on target in its rows. `seen` is by the `slots`.
        """
        now = moment.slot
        is_known = (slots >= self._first) & (slots <= now) & (slots > now - _AGES[-1])
        slots = slots[is_known]
        seen = TrafficCounts(*(part[is_known] for part in seen))
        edges = np.array([now, self._end])
        plain = self._weights
        level_uncertainties = np.zeros(2)
        if self._level:
            edges = np.r_[now + _LEADS[now + _LEADS < self._end - 0.01], self._end]
            # The hour that has begun counts by the part of it that is left, since a report has no
            # times within it.
            plain = plain * (self._row_slots + 1 - now).clip(0, 1)
            factors, level_uncertainties = self._level.corrections(slots, seen.counts, now)
            plain = plain * factors[(self._row_slots - int(now)).clip(0)]
        if len(edges) < 2 or not plain.sum() > 0:
            return None
        stretches = edges[1:-1].searchsorted(self._row_slots + 0.5)
        blocks = _Blocks(slots, now, edges)
        tilts, mix_uncertainties = self._tilts(blocks, seen, plain, stretches)
        weights = plain * tilts
        supply = self._supply(weights, stretches, len(blocks.leads))
        plain_supply = self._supply(plain, stretches, len(blocks.leads))
        changes = self._quality_changes(blocks, seen, supply, plain_supply)
        parts = supply.on_target / supply.on_target.sum(axis=0).clip(1e-300)
        mean_uncertainties = (parts * mix_uncertainties).sum(axis=0)

        rows = self._thinner.thinned(weights, moment.is_open, ROWS, moment.turn, foresight)
        if not moment.is_open.all():
            rows = rows.without_entries(~moment.is_open[rows.targets])
        qualities = rows.qualities + changes[rows.targets] * np.abs(rows.qualities)
        return Ahead(
            replace(rows, qualities=qualities, volume=float(weights.sum())),
            np.hypot(mix_uncertainties[0], level_uncertainties[0]),
            np.hypot(mean_uncertainties, level_uncertainties[1]),
            foresight.allowances if foresight else NO_ALLOWANCES,
        )

    def _supply(self, weights: Floats, stretches: Ints, count: int) -> _Supply:
        rows = self._rows
        on_target, quality = np.zeros((2, count, len(rows.names)))
        _sum_entries(
            rows.starts, rows.targets, rows.qualities, weights, stretches, on_target, quality
        )
        traffic = np.bincount(stretches, weights, count).astype(float)
        return _Supply(traffic, on_target, quality)

    def _expected(self, sums: Floats, counts: Floats, slots: Ints) -> tuple[Floats, Floats]:
        """Return the forecast's ratios of `sums` to `counts` in these slots, and overall.

        A period with few impressions takes the overall ratios.
        """
        overall = sums.sum(axis=0) / counts.sum(axis=0).clip(1e-300)
        few = 1e-3 * counts.mean(axis=0) + 1e-300
        periods = ((slots - self._first) // self._width).clip(max=len(sums) - 1)
        return (sums[periods] + few * overall) / (counts[periods] + few), overall

    def _tilts(
        self, blocks: _Blocks, seen: TrafficCounts, weights: Floats, stretches: Ints
    ) -> tuple[Floats, Floats]:
        """Return a factor for each row, and the uncertainties by stretch and contract.

        After the factors, each contract matches the part of the traffic that is now expected.

        Errors are those of twice the root of that part, on which scale the noise is the same for
        any part.
        """
        mix = self._mix
        count = len(blocks.leads)
        ratios, usual = self._expected(self._counts.matched, self._counts.watched, blocks.slots)
        watched = blocks.summed(seen.watched)
        found = blocks.summed(seen.matched) / watched.clip(1e-300)
        expected = blocks.summed(seen.watched * ratios) / watched.clip(1e-300)
        cells = stretches * len(mix.stages) + mix.kinds
        masses = np.bincount(cells, weights, count * len(mix.stages)).reshape(count, -1)
        masses = masses / masses.sum(axis=1, keepdims=True).clip(1e-300)
        by_stage = np.array([np.bincount(mix.stages, each, len(mix.watched)) for each in masses])
        watching = by_stage @ mix.watched
        planned = masses @ mix.matches / watching.clip(1e-300)
        unit = np.sqrt(usual.clip(1e-9)) / 2
        # Most of what varies in a part near 1 is the rest.
        unit = unit * np.sqrt((1 - usual).clip(1e-3))
        with np.errstate(divide="ignore"):
            noise = (1 - usual).clip(1e-3) / (4 * watched * unit**2)
        anomalies = (np.sqrt(np.vstack([expected, planned])) - np.sqrt(usual)) / unit
        errors = (np.sqrt(found) - np.sqrt(expected)) / unit
        error_model = self._errors.seen_from(blocks.now)
        posterior = predicted(blocks.intervals, errors, noise, error_model, anomalies)
        roots = (np.sqrt(planned) + unit * posterior.mean).clip(0)
        goals = (roots**2).clip(_LEAST_LEFT * planned, 1) * (planned > 0)
        factors = np.ones_like(masses)
        has_moved = np.abs(goals - planned) * watching > 1e-4 * planned
        for stretch in np.flatnonzero(has_moved.any(axis=1)):
            factors[stretch] = raked(mix, masses[stretch], goals[stretch], watching[stretch])
        floored_goals = np.maximum(goals, usual / _MOST_OFF).clip(1e-9)
        uncertainties = posterior.deviation * 2 * unit / np.sqrt(floored_goals)
        return factors[stretches, mix.kinds], uncertainties

    def _quality_changes(
        self, blocks: _Blocks, seen: TrafficCounts, tilted: _Supply, plain: _Supply
    ) -> Floats:
        """Return the relative change in each contract's qualities, over all that is to come.

        The change is only what the new mix does not explain.
        """
        changes = np.zeros(len(self._sizes))
        varied = self._is_varied
        # The forecast has no qualities for the time before the horizon.
        is_within = (blocks.slots >= int(self._horizon.slots[0]))[:, None]
        targeted = blocks.summed(seen.targeted * is_within)[:, varied]
        if not targeted.any():
            return changes
        expected, _ = self._expected(self._counts.quality, self._counts.targeted, blocks.slots)
        excess = blocks.summed((seen.quality - seen.targeted * expected) * is_within)[:, varied]
        explained = (tilted.mean_qualities - plain.mean_qualities)[varied]
        errors = (excess / targeted.clip(1) - explained) / self._sizes[varied]
        with np.errstate(divide="ignore"):
            noise = (self._variances[varied] + 1e-9) / targeted
        posterior = predicted(blocks.intervals, errors, noise, self._errors.seen_from(blocks.now))
        changes[varied] = tilted.impressions @ posterior.mean / tilted.impressions.sum()
        return changes.clip(_LEAST_LEFT - 1)


def _at_most(rows: Scenarios, count: int) -> Scenarios:
    if len(rows) <= count:
        return rows
    return Thinner(rows).thinned(rows.weights, np.ones(len(rows.names), dtype=bool), count, 0)


@kernel
def _sum_entries(
    starts: Ints,
    targets: Ints,
    qualities: Floats,
    weights: Floats,
    stretches: Ints,
    on_target: Floats,
    quality: Floats,
) -> None:
    """Add up the supply and the quality by stretch and contract, skipping rows that have gone."""
    for row in range(len(weights)):
        weight = weights[row]
        if weight == 0:
            continue
        stretch = unsigned(stretches[row])
        for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
            contract = unsigned(targets[entry])
            on_target[stretch, contract] += weight
            quality[stretch, contract] += weight * qualities[entry]


class _Blocks:
    """Blocks are the spans of time over which errors are averaged, in slots from now.

    `intervals` has the spans of the past that have been seen, and then the `leads` to come.
    """

    def __init__(self, slots: Ints, now: float, edges: Floats) -> None:
        self.slots = slots
        self.now = now
        self.leads = np.array(list(pairwise(edges - now))).reshape(-1, 2)
        owners = _AGES.searchsorted(int(now) - slots, "right") - 1
        present = np.unique(owners)
        self._members = 1.0 * (owners == present[:, None])
        past = np.c_[1 - _AGES[present + 1], 1 - _AGES[present]] - now % 1
        past[:, 0] = past[:, 0].clip(slots.min(initial=int(now)) - now)
        past[:, 1] = past[:, 1].clip(max=0.01)
        self.intervals = np.vstack([past, self.leads])

    def summed(self, by_slot: Floats) -> Floats:
        return self._members @ by_slot
