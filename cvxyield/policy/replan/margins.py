"""How much room to leave for what is uncertain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cvxyield.arrays import Floats
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.kernel import Quotas, new_turn
from cvxyield.policy.streams import stream_of, uncapped
from cvxyield.policy.tally import OutcomeBatch, tally
from cvxyield.pricing.plan import Plan

# A rule is tried on so many batches of so many draws, which gives a deviation to about 15%.
_BATCHES = 24
_BATCH = 2000
# In standard deviations: the margin of a contract that must be delivered, which no other's passes.
_MOST = 1.75
# The parts of the two uncertainties that later solves cannot make up for, fitted on real weeks.
_OF_NEXT = 0.6
_OF_SCARCE = 0.5


class SupplyAhead(NamedTuple):
    """The supply ahead is each contract's impressions on target.

    `left` are all of those impressions, and `soon` are those that come before the next solve.

    `variance` is that of a forecast made from the rows that come soon: the sum of their squared
    sizes.
    """

    left: Floats
    soon: Floats
    variance: Floats


def counted_parts(
    owed: Floats,
    events: Floats,
    supply: SupplyAhead,
    uncertainties: tuple[Floats, Floats],
    shortfalls: Floats,
    worths: Floats,
) -> Floats:
    """Return the part of its `supply` that each contract plans on: 1 / (1 + z * deviation).

    As for a newsvendor, z is the normal quantile of the cost of ending short over that of either
    error. Aiming too high wastes about half of an impression's `worths`. The deviation is that of
    counting the `events` that are owed, and of the part of the supply's error that no later solve
    makes up for: what comes before the next one, and more the more of it is owed.
    """
    critical_ratio = (shortfalls + worths / 2) / (shortfalls + worths).clip(1e-300)
    odds = np.where(np.isnan(shortfalls), 1.0, critical_ratio)
    quantiles = ndtri(odds.clip(0.5, 1)).clip(max=_MOST)
    left = supply.left.clip(1e-300)
    next_error = np.sqrt((_OF_NEXT * uncertainties[0] * supply.soon) ** 2 + supply.variance)
    part_owed = (owed / left).clip(max=1)
    beyond_repair = next_error / left + _OF_SCARCE * uncertainties[1] * np.sqrt(part_owed)
    deviations = np.sqrt(beyond_repair**2 + 1 / events.clip(1))
    return 1 / (1 + quantiles * deviations)


def trial(plan: Plan, rows: Scenarios, seed: int) -> Floats:
    """Return the mean totals of the plan's rule in each batch of draws from `rows`.

    No contract is ever full in the trial.
    """
    count = _BATCHES * _BATCH
    drawn = rows.draw(count, seed)
    never_behind = np.zeros((len(plan.outlook), 0, len(plan.names)))
    chooser = Chooser(plan, plan.rule, never_behind)
    nothing = np.zeros(len(plan.names), np.int64)
    quantiles = np.random.default_rng([seed, 1]).random(count)
    stream = stream_of(plan, drawn, quantiles, 1 - chooser.knots.acceptance)
    turn = new_turn(seed, draw=0, left=count, owed=0)
    chooser.serve(Quotas.of(nothing, nothing, nothing + np.inf), turn, stream, uncapped(0, count))
    outcomes = OutcomeBatch(stream.options, stream.sold, chooser.knots.payments[stream.knots])
    return tally(plan.layout, plan.penalties, drawn, outcomes, _BATCHES) / _BATCH


def surprises(
    plan: Plan, batches: Floats, impressions: float, uncertainties: Floats, seed: int
) -> Floats:
    """Return samples of how far sums over so many impressions may be from their mean.

    Each sample has an error of chance, from the `batches`, and one of a wrong forecast.
    """
    mean = batches.mean(axis=0)
    random = np.random.default_rng([seed, 2])
    errors = random.normal(0, 1, (_BATCHES, len(uncertainties) + 1))
    errors *= np.r_[uncertainties, np.median(uncertainties)] / errors.std(axis=0)
    wrong = errors[:, plan.layout.owners(np.arange(len(mean)))] * mean * impressions
    return (batches - mean) * np.sqrt(_BATCH * impressions) + wrong
