"""The further solves and simulations of a report, kept to a few times the plan's cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from cvxyield.errors import SolverError
from cvxyield.evaluate.simulation import Simulation
from cvxyield.evaluate.tasks import Progress
from cvxyield.evaluate.traffic import Traffic
from cvxyield.evaluate.user_policies import Entry
from cvxyield.model.model import Model
from cvxyield.policy.catalogue import Recipe
from cvxyield.pricing.plan import Plan
from cvxyield.studies.frontier import FrontierPoint, default_gammas, point_of, with_one_gamma
from cvxyield.studies.policies import PolicyComparison, compare_on

# Fine enough for a picture.
_TOLERANCE = 1e-4
# A point of the frontier is left out after this many seconds, or this many times as long as the
# plan took.
_SECONDS, _OF_PLAN = 3.0, 2.0


RECOMMENDED = "replan"
# Runs of the recommended policy would take many times as long as all the rest of a report.
DEFAULT_POLICIES = ("static", "mirror-descent", "contracts-first")


@dataclass(frozen=True, eq=False)
class Evidence:
    """`baseline` is the plan of contracts-first.

    `points_left_out` of the frontier took too long.
    """

    baseline: Plan
    has_quality: bool
    points: list[FrontierPoint]
    points_left_out: int
    policies: PolicyComparison

    @property
    def shown(self) -> Simulation:
        """The runs whose delivery is drawn."""
        runs = self.policies.simulations
        return runs.get(RECOMMENDED) or next(iter(runs.values()))


def gather(
    model: Model,
    plan: Plan,
    policies: Sequence[Entry],
    traffic: Traffic,
    runs: int,
    progress: Progress | None,
) -> Evidence:
    has_quality = bool(model.scenarios.at_hand.qualities.any())
    gammas = default_gammas(model)[::2] if has_quality else []
    total = 1 + len(gammas) + (len(policies) + 1) * runs

    def tell(done: int) -> None:
        if progress:
            progress(done, total)

    tell(0)
    first = Recipe.of("contracts-first", model, plan)
    points = _frontier(model, gammas, max(_SECONDS, _OF_PLAN * plan.seconds), tell)
    entries = [first if entry == first.name else entry for entry in policies]
    compared = compare_on(
        model,
        plan,
        entries,
        traffic,
        runs,
        None,
        lambda done, _: tell(1 + len(gammas) + done),
        _TOLERANCE / 10,
    )
    return Evidence(first.plan, has_quality, points, len(gammas) - len(points), compared)


def _frontier(
    model: Model, gammas: list[float], seconds: float, tell: Callable[[int], None]
) -> list[FrontierPoint]:
    swept = with_one_gamma(model)
    points = []
    # Gamma 0 is a poor start for the others, so it comes last.
    for done, gamma in enumerate(gammas[1:] + gammas[:1], 1):
        tell(done)
        swept.gamma = gamma
        with suppress(SolverError):
            found = swept.solve(tolerance=_TOLERANCE, time_limit=seconds, quiet=True)
            if found.gap < 100 * _TOLERANCE:
                points.append(FrontierPoint(gamma, **point_of(found)))
    return sorted(points, key=lambda point: point.gamma)
