"""The result of a simulation or a replay, from the counts of its runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.arrays import Floats, Ints, tidy
from cvxyield.evaluate.counts import STEPS, Counts, even_goals
from cvxyield.evaluate.estimate import Estimate
from cvxyield.policy.ledger.bookings import Bookings
from cvxyield.pricing.goals import entry_amounts
from cvxyield.pricing.layout import DELIVERY, Layout
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.totals import Totals

if TYPE_CHECKING:
    from cvxyield.model.model import Model


@dataclass(frozen=True, eq=False)
class Misses:
    """How far a constraint's worst entry was missed in each run.

    `amounts` are in the constraint's own units, and `parts` are parts of what it asks.

    Both are 0 where it was met. A part is NaN where 0 was asked.
    """

    amounts: Floats
    parts: Floats

    @property
    def frequency(self) -> float:
        """The part of the runs that missed it."""
        return float((self.amounts > 0).mean())


@dataclass(frozen=True, eq=False)
class Simulation:
    """The results of a simulation or a replay, per impression of the planned horizon.

    `value` is the model's objective at each run's totals. In `value` and in `quality`, a contract
    that got too many impressions counts only its best ones. `totals` count all.

    `delivered` has the counts by run and contract. `timeline` has the first run's cumulative
    deliveries at even steps. Contracts with a range may receive from `booked` to `most`. These are
    in each goal's own unit, with real clicks in place of expected ones, and so are `by_day`,
    `short` and `over`. Nothing beyond a goal or a budget earns anything.
    """

    policy: str
    impressions: int
    names: tuple[str, ...]
    upper_bound: float
    values: Floats
    value: Estimate
    revenue: Estimate
    quality: Estimate
    totals: Totals
    booked: Ints
    most: Ints
    delivered: Ints
    timeline: Floats
    # By run, day and contract.
    by_day: Ints
    # These two are by run and contract. `pacing` is how far the part of the booking that was
    # delivered ever lay from that of even delivery: at the end of each day, or without dates at
    # each step.
    against_terms: Ints
    pacing: Floats
    misses: Mapping[str, Misses]
    warnings: tuple[str, ...]
    # By run and contract: the deliveries past a frequency cap, which are among those against the
    # terms; and how many readers saw it, which is NaN unless the run had caps or was a replay of a
    # log with readers.
    over_cap: Ints
    reach: Floats
    # By run and contract, how much of its booking it did not get within its terms. A budget is
    # never short. By contract, the miss that a whole impression may leave in a goal of
    # another unit.
    short: Ints
    leeway: Floats
    # By run and contract.
    impressions_delivered: Ints
    solves_in_hindsight: tuple[Callable[[], float], ...] = field(default=(), repr=False)

    @cached_property
    def hindsight(self) -> Floats:
        """By run, the optimum for its impressions, or NaN. It is solved on first use."""
        return np.array([solve() for solve in self.solves_in_hindsight])

    @property
    def frequency(self) -> Floats:
        """By run and contract, how often those who saw it did so on average."""
        return self.impressions_delivered / np.where(self.reach > 0, self.reach, np.nan)

    @property
    def share_of_bound(self) -> float | None:
        return self.value.mean / self.upper_bound if self.upper_bound > 0 else None

    @property
    def over(self) -> Ints:
        """By run and contract, what was delivered beyond the most that it may get."""
        return (self.delivered - self.most).clip(0)

    @property
    def is_exact(self) -> bool:
        """Whether every contract received what it booked, within its terms, in every run."""
        is_off = np.maximum(self.short, self.over) > self.leeway
        return not (is_off.any() or self.against_terms.any())


_BY_RUN = (
    *("values", "delivered", "by_day", "against_terms", "pacing"),
    *("over_cap", "reach", "short", "impressions_delivered"),
)


def joined_runs(runs: Sequence[Simulation], layout: Layout) -> Simulation:
    """Join simulations of one run each, under the same bookings, into one."""
    if len(runs) == 1:
        return runs[0]
    arrays = {key: np.concatenate([getattr(run, key) for run in runs]) for key in _BY_RUN}
    estimates = {
        key: Estimate.of([getattr(run, key).mean for run in runs])
        for key in ("value", "revenue", "quality")
    }
    misses = {
        name: Misses(*np.hstack([astuple(run.misses[name]) for run in runs]))
        for name in runs[0].misses
    }
    fields: dict[str, Any] = arrays | estimates
    return replace(
        runs[0],
        totals=layout.unpack(np.mean([layout.pack(run.totals) for run in runs], axis=0)),
        misses=misses,
        warnings=tuple(dict.fromkeys(message for run in runs for message in run.warnings)),
        solves_in_hindsight=tuple(run.solves_in_hindsight[0] for run in runs),
        **fields,
    )


def summarise(
    name: str, model: Model, plan: Plan, bookings: Bookings, runs: Sequence[Counts], arrived: int
) -> Simulation:
    """Turn the counts of the runs into a `Simulation`.

    Totals are per impression of `arrived`, which is what `model` must be stated for.
    """
    layout = plan.layout
    sums = np.array([run.sums for run in runs])
    booked = bookings.booked
    most = bookings.most
    book = layout.book
    impressions = np.array([layout.rows(run.sums)[DELIVERY] for run in runs]).astype(np.int64)
    delivered = np.array(tidy([run.by_step.sum(axis=0) for run in runs]), booked.dtype)
    within_terms = np.array(tidy([run.credited for run in runs]), booked.dtype)
    against_terms = np.array([run.against_terms for run in runs])
    surplus = np.array([run.surplus(plan, most) for run in runs])
    sums[:, layout.goal_places] = delivered
    credited = sums - surplus
    # An impression against the terms does not lessen a cost of shortfall.
    priced = np.flatnonzero(~np.isnan(book.shortfalls) | book.is_measured)
    credited[:, layout.goal_places[priced]] = np.minimum(within_terms, most)[:, priced]
    measured = layout.goal_places[book.is_measured]
    surplus[:, measured] = (sums - credited)[:, measured]
    # A range of deliveries is judged in whole impressions, as `short` and `over`.
    ranges = {name for at in model.stated.ranges for name in model.range_names(at)}
    verdicts = model.judged(map(layout.unpack, credited / arrived))
    values, gaps = zip(*((value, gaps()) for value, gaps in verdicts), strict=True)
    if surplus.any():
        # What earns nothing still counts against a cap.
        verdicts = model.judged(map(layout.unpack, (credited + surplus) / arrived))
        gaps = tuple(gaps() for _, gaps in verdicts)
    totals = [layout.unpack(vector) for vector in credited / arrived]
    return Simulation(
        policy=name,
        impressions=arrived,
        names=plan.names,
        upper_bound=plan.upper_bound,
        values=np.array(values),
        value=Estimate.of(values),
        revenue=Estimate.of([each.revenue for each in totals]),
        quality=Estimate.of([each.quality.sum() for each in totals]),
        totals=layout.unpack(sums.mean(axis=0) / arrived),
        booked=booked,
        most=most,
        delivered=delivered,
        timeline=np.vstack([np.zeros(len(booked)), runs[0].by_step.cumsum(axis=0)]),
        by_day=np.array([run.by_day for run in runs]),
        against_terms=against_terms,
        pacing=np.array([_off_pace(plan, run, booked) for run in runs]),
        misses={
            key: Misses(*np.transpose([run[key] for run in gaps]))
            for key in gaps[0]
            if key not in ranges
        },
        over_cap=np.array([0 * booked if run.over_cap is None else run.over_cap for run in runs]),
        reach=np.array(
            [np.nan * booked if run.reach is None else run.reach for run in runs], dtype=float
        ),
        short=(booked * ~book.is_budget - within_terms).clip(0),
        leeway=_largest_amounts(model) * (book.is_measured & ~book.is_budget),
        impressions_delivered=impressions,
        warnings=tuple(dict.fromkeys(message for run in runs for message in run.warnings)),
    )


def _largest_amounts(model: Model) -> Floats:
    layout = model.layout
    rows = model.scenarios.at_hand
    largest = layout.book.is_chance.astype(float)
    if layout.book.measures:
        np.maximum.at(largest, rows.targets, entry_amounts(layout.book, rows))
    return largest


def _off_pace(plan: Plan, run: Counts, booked: Ints) -> Floats:
    """Return each contract's largest distance from even delivery, as a part of its booking."""
    if plan.layout.horizon.is_dated:
        counts = run.by_day
        goals = even_goals(plan)
    else:
        counts = run.by_step
        goals = np.arange(1, STEPS + 1)[:, None] / STEPS
    distances = np.abs(counts.cumsum(axis=0) - goals * booked).max(axis=0)
    return distances / np.where(booked > 0, booked, 1)
