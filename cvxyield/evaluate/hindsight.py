"""The optimum of one run, for someone who knows its impressions in advance but not its bids."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cvxyield.errors import InfeasibleError, SolverError
from cvxyield.evaluate.traffic import Recording, Traffic, arrivals
from cvxyield.market.sales.contracts import SHARE_ROUNDING, booked_counts

if TYPE_CHECKING:
    from cvxyield.model.model import Model


def hindsight(
    model: Model, traffic: Traffic | Recording, run: int, tolerance: float = 1e-6
) -> float:
    """Return the optimum for one run's impressions, or NaN if no plan keeps every promise."""
    exact = model.publisher.shares
    count = traffic.impressions
    is_measured = model.publisher.book.is_measured
    counted = exact * ~is_measured
    is_overbooked = counted.sum() > 1 + SHARE_ROUNDING
    counts = np.rint(counted * count) if is_overbooked else booked_counts(counted, count)
    shares = np.where(is_measured, exact, counts / count)
    rows = traffic.whole(run)
    try:
        known = model.with_scenarios(rows, shares).with_arrivals(rows, arrivals(traffic) / count)
        plan = known.solve(tolerance=tolerance, quiet=True)
        return plan.upper_bound if known.has_caps else plan.value
    except (InfeasibleError, SolverError):
        return np.nan
