"""The fluid limit of a book, whose contracts have rules, flights, shortfall or other units.

Time goes by in stretches, each with its own rows. A contract stops when it is full. One that must
be delivered *catches up* once its need passes its part of what is still open to it, which is
halfway from the planned part to all. It then takes every impression that it may.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.expectation import expected_totals
from cvxyield.pricing.goals import entry_amounts
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.plan import Plan

# Within a stretch, the order of the rows is ignored.
_STRETCHES = 42
_ROUNDING = 1e-12
# A contract that catches up outbids any score and any sale by this factor.
_OUTBIDDING = 1e4


def follow_book(publisher: Publisher, scenarios: Scenarios, plan: Plan) -> tuple[Floats, Floats]:
    """Return the plan's totals over the horizon, and the times at which the rates change."""
    layout = plan.layout
    stretches = _stretches(layout.book.restricted(scenarios))
    open_rates = [_open_to(plan, rows) for rows, _ in stretches]
    to_come = np.array([mass for _, mass in stretches]) @ np.array(open_rates)
    parts = (1 + np.minimum(plan.consumed / to_come.clip(1e-300), 1)) / 2
    is_behind = np.zeros(layout.contracts, bool)
    totals = np.zeros(layout.size)
    epochs = [0.0]
    for (rows, left), open_rate in zip(stretches, open_rates, strict=True):
        sample = Sample.of(publisher, rows, layout, plan.usual_amounts)
        score = sample.knots.revenue.max() + np.abs(plan.bid_prices * plan.usual_amounts).max()
        score += (plan.quality_weights * sample.qualities.greatest).max()
        while left > _ROUNDING:
            got = totals[layout.goal_places]
            need = plan.least - got
            room = plan.most - got
            slack = parts * to_come - need
            is_behind = (is_behind | (slack <= _ROUNDING)) & (need > _ROUNDING)
            prices = plan.rule.prices.copy()
            prices[layout.goal_places] += _OUTBIDDING * score / plan.usual_amounts * is_behind
            rates = expected_totals(sample, replace(plan.rule, prices=prices), room > _ROUNDING)

            filling = rates[layout.goal_places]
            falling = (parts * open_rate - filling) * (need > _ROUNDING) * ~is_behind
            until_full = np.where(is_behind, need, room)[filling > 0] / filling[filling > 0]
            wait = min([left, *until_full, *(slack[falling > 0] / falling[falling > 0])])
            totals += wait * rates
            to_come = to_come - wait * open_rate
            left -= wait
            epochs.append(epochs[-1] + wait)
    return totals, np.array(epochs)


def _stretches(rows: Scenarios) -> list[tuple[Scenarios, float]]:
    """Cut the rows into stretches in order of time, each with its share of all impressions."""
    if rows.times is None or not rows.restricted_to.horizon.is_dated:
        return [(rows, 1.0)]
    edges = np.unique(rows.times[rows.at_quantiles(np.arange(1, _STRETCHES) / _STRETCHES)])
    numbers = edges.searchsorted(rows.times, "right")
    masses = np.bincount(numbers, rows.weights)
    return [(rows[numbers == at], float(masses[at])) for at in np.flatnonzero(masses)]


def _open_to(plan: Plan, rows: Scenarios) -> Floats:
    """Return all that each contract may take of these rows, in its goal's unit."""
    layout = plan.layout
    owners = rows.entry_rows()
    may_stray = layout.may_go_off_target(layout.traits(rows))
    may_stray[owners, rows.targets] = False
    on_target = rows.weights[owners] * entry_amounts(layout.book, rows)
    return np.asarray(
        np.bincount(rows.targets, on_target, layout.contracts) + rows.weights @ may_stray
    )
