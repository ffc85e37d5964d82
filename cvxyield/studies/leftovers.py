"""A quick estimate of what each future leaves for a deal, by which the futures are ranked.

For any set S of signed lines, a deal can have at most

    (the traffic that fits the deal or a line of S) - (what the lines of S must get)

That is linear in a future's weights. The estimate is the least over a few sets: those that lack
impressions if the deal books all that fits it. A sponsorship, or a line that is short already, gets
more when more comes. So such a line is in no set, and its part is taken off the traffic.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxyield.arrays import Bools, Floats
from cvxyield.market.forecast.futures import Futures
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.solve.capacity import overbooked_among

# The sets are found with the demands times each of these, as other sets lack in a poor future.
_STRESSES = (1.0, 1.15)


def leftovers(
    rows: Scenarios, demands: Floats, follows_traffic: Bools, deal: int, futures: Futures
) -> Floats:
    """By future. The signed lines' `demands` and the result are shares of the forecast."""
    fits = rows.matrices()[0]
    supplies = (rows.weights @ fits).clip(1e-300)
    taken = fits @ np.where(follows_traffic, demands / supplies, 0.0)
    rest = replace(rows, weights=rows.weights * (1 - taken).clip(0))
    fixed = np.where(follows_traffic, 0.0, demands)
    is_deal = np.arange(len(demands)) == deal

    sets = [is_deal]
    for stress in _STRESSES:
        wanted = np.where(is_deal, supplies, stress * fixed)
        asking = np.flatnonzero(wanted)
        for group in overbooked_among(fits[:, asking] > 0, rest.weights, wanted[asking]):
            if deal in asking[group.members]:
                sets.append(np.isin(np.arange(len(demands)), asking[group.members]))

    def left_by(members: Bools) -> Floats:
        traffic = futures.totals(futures.uncertainty.cell_masses(rest, members))
        return np.asarray(traffic - fixed[members].sum())

    return np.asarray(np.min([left_by(members) for members in sets], axis=0))
