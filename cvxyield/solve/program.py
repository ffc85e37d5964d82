"""A model frozen for one solve: an objective and named constraints on scaled totals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.weightings import Weighting
from cvxyield.pricing.layout import AMOUNT, DELIVERY, KINDS, OFF_TARGET, QUALITY, REVENUE, SOLD
from cvxyield.pricing.passes.sample import Sample
from cvxyield.solve.internals import set_value

# It keeps the box from sharing a multiplier with a user's constraint, such as a ban.
_BOX_MARGIN = 0.25
# How the name of a firm goal's requirement begins.
GOAL_OF = "the goal of contract"


def has_sides(constraint: cp.Constraint) -> bool:
    """Whether it is written with <=, >= or ==, and not as a cone."""
    return isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality)


def total_violation(constraint: cp.Constraint) -> cp.Expression:
    """Return by how much a constraint with sides is missed, summed over its entries."""
    if isinstance(constraint, cp.constraints.Equality):
        return cp.sum(cp.abs(constraint.expr))
    return cp.sum(cp.pos(constraint.expr))


class Link(NamedTuple):
    """A variable that the user holds is `size` times the `private` one of this solve."""

    stated: cp.Variable
    private: cp.Variable
    size: float


@dataclass(frozen=True, eq=False)
class Part:
    """One `stated` constraint of the user, rewritten as `constraint` and divided by `units`.

    The constant terms then come to `bound`. `phrase` opens the sentence that explains a conflict.
    No plan can break an entry that `is_slack`.
    """

    stated: cp.Constraint
    constraint: cp.Constraint
    units: Floats
    bound: Floats
    phrase: str | None = None
    is_slack: Any = False

    @property
    def is_idle(self) -> bool:
        return bool(np.all(self.is_slack))


@dataclass(frozen=True, eq=False)
class Program:
    """`variables`, end to end, are the totals divided by `units`, so a solver sees numbers near 1.

    A matrix among them is read by rows. `masses` and `usual` are those of the model's `Total`s.
    Contracts get their share exactly, except those with `ranges`, which are among the constraints.
    `bookings` are the nameless ones that hold a contract with a shortfall cost to its booking.
    A firm goal in another unit than impressions is among the requirements, under its `goal_names`.
    `aims` are not enforced, as the objective pays for missing them.
    `domain` is where the objective has a value. Plans are valued by the user's `stated_objective`,
    if the program is the user's. `objective` equals that, or if it `is_relaxed` only bounds it.
    """

    publisher: Publisher
    scenarios: Scenarios
    sample: Sample
    gammas: Floats
    ranges: Mapping[int, tuple[float, float]]
    units: Floats
    masses: Floats
    usual: Floats
    variables: tuple[cp.Variable, ...]
    objective: cp.Expression
    requirements: Mapping[str, tuple[Part, ...]]
    aims: Mapping[str, tuple[Part, ...]] = field(default_factory=dict)
    links: tuple[Link, ...] = ()
    domain: tuple[Part, ...] = ()
    bookings: tuple[Part, ...] = ()
    stated_objective: cp.Expression | None = None
    is_relaxed: bool = False
    goal_names: frozenset[str] = frozenset()

    @property
    def goals(self) -> Floats:
        """Each contract's goal, in that contract's own unit."""
        return self.publisher.shares

    @cached_property
    def shares(self) -> Floats:
        """Each contract's share of all impressions.

        For a goal in another unit, this is about the share that the goal takes.
        """
        return np.asarray(self.goals / self.sample.usual_amounts)

    @cached_property
    def exact(self) -> Bools:
        has_range = np.isin(np.arange(len(self.goals)), list(self.ranges))
        return ~(has_range | self.sample.layout.book.is_measured)

    @property
    def goal_ranges(self) -> tuple[Floats, Floats]:
        sides = [self.ranges.get(index, (goal, goal)) for index, goal in enumerate(self.goals)]
        least, most = np.transpose(sides)
        return least, most

    @property
    def least(self) -> Floats:
        """The share of all impressions that each contract is known to need."""
        return np.where(self.sample.layout.book.is_measured, 0.0, self.goal_ranges[0])

    @property
    def shortfalls(self) -> Floats:
        """Each contract's cost of shortfall, or NaN for a contract without that cost."""
        return self.sample.layout.book.shortfalls

    @property
    def parts(self) -> list[Part]:
        return [
            part
            for parts in (*self.requirements.values(), self.bookings)
            for part in parts
            if not part.is_idle
        ]

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [part.constraint for part in self.parts]

    @cached_property
    def scaled(self) -> cp.Expression:
        return _stacked(self.variables)

    @property
    def pinned(self) -> Ints:
        """The places of the exact deliveries among the totals."""
        return np.flatnonzero(self.exact)

    def deliveries(self) -> list[cp.Constraint]:
        pinned = self.pinned
        if len(pinned):
            return [self.variables[DELIVERY][pinned] == self.shares[pinned] / self.units[pinned]]
        return []

    @cached_property
    def mentioned(self) -> dict[int, cp.Variable]:
        return {v.id: v for term in (self.objective, *self.constraints) for v in term.variables()}

    @cached_property
    def used_totals(self) -> Ints:
        """The places of the deliveries, and of every kind of total that the model mentions."""
        used = [variable.id in self.mentioned for variable in self.variables]
        used[DELIVERY] = True
        return np.flatnonzero(np.repeat(used, [variable.size for variable in self.variables]))

    @cached_property
    def used(self) -> cp.Expression:
        """The scaled totals at `used_totals`."""
        return _stacked(
            [self.variables[DELIVERY], *(v for v in self.variables[1:] if v.id in self.mentioned)]
        )

    def assign(self, totals: Floats) -> None:
        """Make every cvxpy expression of the model evaluate at `totals`."""
        pieces = self.by_variable(totals / self.units)
        for variable, values in zip(self.variables, pieces, strict=True):
            set_value(variable, values)

    def by_variable(self, vector: Floats) -> list[Floats]:
        pieces = np.split(vector, np.cumsum([variable.size for variable in self.variables])[:-1])
        return [
            piece.reshape(variable.shape)
            for piece, variable in zip(pieces, self.variables, strict=True)
        ]

    def publish(self) -> None:
        """Make the user's expressions and variables evaluate as this program's do."""
        for stated, private, size in self.links:
            if private.value is not None and stated is not private:
                set_value(stated, size * private.value)

    @cached_property
    def own_variables(self) -> list[cp.Variable]:
        """The user's auxiliary variables."""
        totals = {variable.id for variable in self.variables}
        return [variable for key, variable in self.mentioned.items() if key not in totals]

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """Bounds on the scaled totals that no plan can reach, let alone pass."""
        sample = self.sample
        low, high = np.zeros((2, sample.layout.size))
        most = np.where(self.exact, self.shares, 1.0)
        lows = sample.layout.rows(low)
        highs = sample.layout.rows(high)
        _, _, least, greatest, greatest_amount = sample.qualities
        highs[DELIVERY] = highs[OFF_TARGET] = most
        lows[QUALITY] = most * np.minimum(least, -sample.penalties)
        highs[QUALITY] = most * greatest
        if sample.layout.has_amounts:
            highs[AMOUNT] = most * greatest_amount
        squares = sample.layout.squares_row
        if squares is not None:
            lows[squares] = -2 * sample.layout.targets * most
            highs[squares] = most
        high[REVENUE] = sample.knots.revenue.max()
        high[SOLD] = 1.0
        for lane, rows in sample.layout.lane_rows.items():
            kind = sample.layout.lanes[lane]["kind"]
            least_factor, most_factor = sample.lane_ranges[lane]
            lows[rows] = least_factor * highs[kind] + most_factor * lows[kind]
            highs[rows] = most_factor * highs[kind]
        for grouping in sample.layout.groupings:
            factors = grouping.factors.max(axis=(0, 1)) if isinstance(grouping, Weighting) else 1.0
            for name in "revenue", "sold":
                sample.layout.group_views(high, grouping)[name][:] = factors * high[KINDS[name]]
        return low / self.units - _BOX_MARGIN, high / self.units + _BOX_MARGIN

    @property
    def never_negative(self) -> list[cp.Variable]:
        lows = self.by_variable(self.box[0])
        return [
            variable
            for variable, low in zip(self.variables, lows, strict=True)
            if low.min() >= -_BOX_MARGIN
        ]

    def boxed_constraints(self) -> list[cp.Constraint]:
        """Every constraint on the totals, with the box in place of the scenarios."""
        return [
            *self.constraints,
            *self.deliveries(),
            self.scaled >= self.box[0],
            self.scaled <= self.box[1],
        ]

    @cached_property
    def usual_sizes(self) -> dict[int, Floats]:
        """The usual size of each variable of totals, by its `id()`.

        The sizes are 1, except for a segment, which is a part of its contract.
        """
        sizes = self.by_variable(self.usual / self.masses)
        return dict(zip(map(id, self.variables), sizes, strict=True))

    def typical_totals(self) -> Floats:
        """Return totals of the right size, which need not be attainable."""
        typical = self.units * self.usual / self.masses
        typical[self.pinned] = self.shares[self.pinned]
        self.sample.layout.rows(typical)[OFF_TARGET] *= 0.1
        typical[REVENUE:] = (
            0.5 * self.sample.knots.revenue.max(),
            0.5 * self.sample.knots.acceptance.max(),
        )
        for grouping in self.sample.layout.groupings:
            for name, view in self.sample.layout.group_views(typical, grouping).items():
                if view.ndim == 2:
                    common = self.sample.layout.rows(typical)[KINDS[name]]
                else:
                    common = typical[KINDS[name]]
                view *= common / grouping.whole(view)
        return typical


def _stacked(variables: Sequence[cp.Variable]) -> cp.Expression:
    return cp.hstack(
        [variable if variable.ndim == 1 else cp.vec(variable, order="C") for variable in variables]
    )
