"""The further solves and simulations that a report shows, kept to a few times the cost of the plan."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cvxyield.errors import SolverError
from cvxyield.evaluate.tasks import Progress
from cvxyield.evaluate.traffic import Traffic
from cvxyield.evaluate.user_policies import Entry
from cvxyield.model.model import Model
from cvxyield.policy.catalogue import Recipe
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.totals import Totals
from cvxyield.studies.frontier import FrontierPoint, default_gammas, point_of, with_one_gamma
from cvxyield.studies.policies import PolicyComparison, compare_on

# Fine enough for a picture.
_TOLERANCE = 1e-4
# A point of the frontier is left out after this many seconds, or this many times as long as the plan took.
_SECONDS, _OF_PLAN = 3.0, 2.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """`baseline` are the totals of contracts-first. `points_left_out` of the frontier took too long."""

    baseline: Totals
    points: list[FrontierPoint]
    points_left_out: int
    policies: PolicyComparison


def gather(
    model: Model, plan: Plan, policies: Sequence[Entry], traffic: Traffic, runs: int, progress: Progress | None
) -> Evidence:
    gammas, tell = default_gammas(model)[::2], progress or (lambda done, total: None)
    total = 1 + len(gammas) + (len(policies) + 1) * runs
    tell(0, total)
    first = Recipe.of("contracts-first", model, plan)
    swept, points = with_one_gamma(model), []
    # Gamma 0 is a poor start for the others, so it comes last.
    for done, swept.gamma in enumerate([*gammas[1:], gammas[0]], 1):
        tell(done, total)
        with suppress(SolverError):
            found = swept.solve(tolerance=_TOLERANCE, time_limit=max(_SECONDS, _OF_PLAN * plan.seconds), quiet=True)
            if found.gap < 100 * _TOLERANCE:
                points.append(FrontierPoint(swept.gamma, **point_of(found)))
    entries = [first if entry == first.name else entry for entry in policies]
    compared = compare_on(
        model, plan, entries, traffic, runs, None, lambda done, _: tell(1 + len(gammas) + done, total), _TOLERANCE / 10
    )
    return Evidence(
        first.plan.totals, sorted(points, key=lambda point: point.gamma), len(gammas) - len(points), compared
    )


def plain_yield(plan: Plan, totals: Totals, *, counts_revenue: bool) -> float:
    """Revenue and weighted quality, less the cost of shortfall. Terms of the user's own are left out."""
    costs = np.nan_to_num(plan.layout.book.shortfalls) if plan.layout.book else 0 * plan.shares
    money = totals.revenue - costs @ (plan.shares - totals.delivery).clip(0)
    return float(plan.gammas @ totals.quality + counts_revenue * money)
