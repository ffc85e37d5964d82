"""Totals as cvxpy expressions: a variable near 1 for the solver, times the total's usual size."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.alignment import Axis
from cvxyield.market.traffic.features import Coding, Feature, Squares
from cvxyield.market.traffic.groups import Grouping
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.labelled import Labelled

SCALED = " (scaled total)"
# No group's usual size is below this part of an even split, so that an empty group has a scale too.
_LEAST_PART = 0.002


@dataclass(frozen=True, eq=False)
class Total:
    """One kind of total, as a cvxpy variable near 1 with its scales.

    A unit of the variable is worth `units` of the total, and stands for `masses` of impressions.
    `usual` is the share of impressions that is likely to lie behind each entry. It differs from
    `masses` only for a segment.
    """

    variable: cp.Variable
    units: Floats
    masses: Floats
    usual: Floats

    @classmethod
    def of(
        cls, name: str, masses: Floats, size: Floats | float = 1.0, part: Floats | float = 1.0
    ) -> Total:
        variable = cp.Variable(masses.shape, name=name + SCALED)
        return cls(variable, masses * size, masses, masses * part)

    def expression(self, *axes: Axis) -> cp.Expression:
        scaled = cp.multiply(self.units, self.variable)
        return Labelled(scaled, axes[: scaled.ndim]) if axes else scaled


def feature_total(feature: Feature, scenarios: Scenarios, masses: Floats) -> Total:
    scenarios = scenarios.at_hand
    if isinstance(feature, Squares):
        # A chance is about its target, or without one up to 1.
        sizes = np.r_[feature.targets, np.zeros(len(masses) - len(feature.targets))]
        return Total.of(feature.name, masses, np.where(sizes > 0, sizes, 0.5))
    if not feature.levels:
        size = scenarios.weights @ np.abs(feature.values(scenarios))
        return Total.of(feature.name, masses, size or 1.0)
    inside = Coding(feature.column, dict.fromkeys(feature.levels, 0)).values(scenarios)
    supply = scenarios.supply((inside < 0).astype(np.int32), 2)
    part = supply[0] / supply.sum(axis=0).clip(1e-300)
    return Total.of(feature.name, masses, part=part.clip(_LEAST_PART / 20))


class Groups:
    """The totals of each group of a column, from `Model.by`. All are per arriving impression.

    `groups` are the labels, as text. `delivery`, `quality` and `off_target` are cvxpy expressions
    of groups by contracts, and `revenue` and `sold` are by group. `supply` holds numbers, groups by
    contracts: the share of all impressions that lie in the group and are on target.
    """

    def __init__(self, grouping: Grouping, scenarios: Scenarios, common: dict[str, Total]) -> None:
        self.grouping = grouping
        self.groups = grouping.labels
        masses, self.supply = grouping.measure(scenarios)
        self.masses = masses
        targeted = grouping.whole(self.supply)
        parts = np.where(targeted > 0, self.supply / targeted.clip(1e-300), masses[:, None])
        self.totals = {}
        for name, total in common.items():
            split = masses if name in ("revenue", "sold") else parts
            split = split.clip(_LEAST_PART / len(masses))
            self.totals[name] = Total.of(
                f"{name} by {grouping.column}", split * total.masses, total.units / total.masses
            )
        self.delivery, self.quality, self.off_target, self.revenue, self.sold = (
            total.expression(Axis("group", self.groups), Axis("contract", scenarios.names))
            for kind, total in self.totals.items()
            if kind != "amount"
        )

    def __repr__(self) -> str:
        return f"Groups({self.grouping.column!r}, {len(self.groups)} groups)"
