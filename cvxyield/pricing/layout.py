"""The place of every total in the vectors that the methods work on.

Prices are laid out the same way.

A vector is *rows* of one entry per contract, then the exchange's totals:

    delivery, quality, off target | amount, if a goal needs it | a row per feature
    for each grouping: deliveries, qualities, off targets, any amounts
    for each grouping: revenues, sales | revenue, sold

Besides the common totals, an impression adds to at most one row in each *lane*. A numeric feature
is a lane of one row. A grouping has one lane for each kind of total, and indicators that exclude
each other share one. An impression's *traits* say which row, or how much, so a pass never visits
the rows that do not apply. A weighting, such as the futures, is laid out as a grouping is. Each of
its groups has a trait and lanes of its own, since an impression is in all of them.
After those traits come a book's gates, which say to which contracts the impression may go off
target.

An *amount* is what an impression adds to a contract's goal, such as a click rate. It differs by
contract as a quality does, so it is stored beside the quality and is no trait.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records, offsets
from cvxyield.compiler import inlined, record, signed
from cvxyield.errors import InputError
from cvxyield.identity import WHEN_SET
from cvxyield.market.horizon import Horizon
from cvxyield.market.sales.book import Book
from cvxyield.market.traffic.features import AMOUNTS, Coding, Feature, Squares
from cvxyield.market.traffic.groups import Grouping
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.weightings import Weighting
from cvxyield.pricing.totals import GroupTotals, Totals

# The kinds of total. Each is also the row, or the place from the end, of the common total of that
# kind.
DELIVERY = 0
QUALITY = 1
OFF_TARGET = 2
REVENUE = -2
SOLD = -1
FIRST_FEATURE = 3
# In a layout that has amounts, their total is the first feature.
AMOUNT = FIRST_FEATURE
KINDS = {
    "delivery": DELIVERY,
    "quality": QUALITY,
    "off_target": OFF_TARGET,
    "amount": AMOUNT,
    "revenue": REVENUE,
    "sold": SOLD,
}
# A *trait* is a number that the plan reads from an impression: a feature's value, or a group's
# code. A *lane* is the totals that one trait feeds, such as delivery by day.
# With a stride, the trait is a code that moves the place; without, it is a factor.
LANE = record(kind=np.int64, trait=np.int64, first=np.int64, stride=np.int64)


@inlined
def locate(lane: Records, traits: Floats) -> tuple[int, float]:
    """Return where the impression's row of this lane starts, and how much it adds there."""
    trait = traits[lane.trait]
    if lane.stride == 0:
        return lane.first, trait
    if trait < 0:
        return lane.first, 0.0
    return lane.first + signed(trait) * lane.stride, 1.0


def locate_all(lane: Records, traits: Floats) -> tuple[Ints, Floats]:
    """Do what `locate` does for many impressions, given each one's trait for this lane."""
    if lane["stride"] == 0:
        return np.full(len(traits), lane["first"]), traits
    codes = traits.clip(0).astype(np.int64)
    return lane["first"] + codes * lane["stride"], (traits >= 0).astype(np.float64)


@dataclass(frozen=True)
class Layout:
    contracts: int
    features: tuple[Feature, ...]
    groupings: tuple[Grouping, ...]
    book: Book = field(metadata=WHEN_SET)

    @classmethod
    def of(
        cls, book: Book, features: Iterable[Feature] = (), groupings: Iterable[Grouping] = ()
    ) -> Layout:
        amounts = [AMOUNTS] if book.amount_places else []
        others = (feature for feature in features if feature != AMOUNTS)
        return cls(len(book.terms), (*amounts, *others), tuple(groupings), book)

    @property
    def has_amounts(self) -> bool:
        return bool(self.book.amount_places)

    @cached_property
    def squares_row(self) -> int | None:
        """The row of the total that a regulariser prices, if there is one."""
        rows = enumerate(self.features, FIRST_FEATURE)
        return next((row for row, feature in rows if isinstance(feature, Squares)), None)

    @cached_property
    def targets(self) -> Floats:
        """By contract, the chance that the regulariser draws each of its pairs toward."""
        targets = np.zeros(self.contracts)
        for feature in self.features:
            if isinstance(feature, Squares):
                targets[: len(feature.targets)] = feature.targets
        return targets

    def stiffnesses(self, prices: Floats) -> Floats:
        """Return each contract's c in the regulariser c (x - t)^2 / 2, at these prices."""
        if self.squares_row is None:
            return np.zeros(self.contracts)
        return np.asarray((-2 * self.rows(prices)[self.squares_row]).clip(0))

    @property
    def horizon(self) -> Horizon:
        return self.book.horizon

    @cached_property
    def goal_rows(self) -> Ints:
        """By contract, the row of the total that its goal is a range on."""
        rows = np.full(self.contracts, DELIVERY)
        for place, measure in self.book.measures.items():
            rows[place] = QUALITY if measure.is_quality else AMOUNT
        return rows

    @cached_property
    def goal_places(self) -> Ints:
        return self.goal_rows * self.contracts + np.arange(self.contracts)

    @cached_property
    def periods(self) -> dict[Grouping, tuple[Floats, Floats]]:
        """The groupings whose groups are stretches of time, with when each opens and closes."""
        found = {grouping: self.horizon.periods(grouping) for grouping in self.groupings}
        return {grouping: sides for grouping, sides in found.items() if sides}

    @cached_property
    def closing_times(self) -> Floats:
        """By total, the time after which nothing adds to it: its period's end, or infinity."""
        times = np.full(self.size, np.inf)
        for grouping, (_, ends) in self.periods.items():
            for view in self.group_views(times, grouping).values():
                view.T[:] = ends
        return times

    @cached_property
    def _groups(self) -> int:
        return sum(len(grouping.labels) for grouping in self.groupings)

    @cached_property
    def _kinds_by_contract(self) -> list[str]:
        """The names of the kinds of per-contract total that a grouping splits."""
        return list(KINDS)[: FIRST_FEATURE + self.has_amounts]

    @cached_property
    def first_exchange(self) -> int:
        """The place at which the rows end and the exchange's totals begin."""
        by_group = len(self._kinds_by_contract) * self._groups
        return (FIRST_FEATURE + len(self.features) + by_group) * self.contracts

    @cached_property
    def size(self) -> int:
        return self.first_exchange + 2 * self._groups + 2

    def rows(self, vector: Any) -> Any:
        """Return a view of the vector's per-contract part, as rows by contracts."""
        return vector[: self.first_exchange].reshape(-1, self.contracts)

    def group_views(self, vector: Any, grouping: Grouping) -> dict[str, Any]:
        """Return views of one grouping's part of the vector, by the name of the kind."""
        earlier = self.groupings[: self.groupings.index(grouping)]
        before = sum(len(other.labels) for other in earlier)
        count = len(grouping.labels)
        kinds = self._kinds_by_contract
        first = FIRST_FEATURE + len(self.features) + len(kinds) * before
        rows = self.rows(vector)[first : first + len(kinds) * count]
        exchange = vector[self.first_exchange + 2 * before :][: 2 * count]
        views = [*rows.reshape(len(kinds), count, -1), *exchange.reshape(2, count)]
        return dict(zip([*kinds, "revenue", "sold"], views, strict=True))

    def amount_factors(self, by_contract: Floats | float) -> Floats:
        """Return a factor for each total: its contract's for a total of amounts, or else 1."""
        factors = np.ones(self.size)
        if self.has_amounts:
            self.rows(factors)[AMOUNT] = by_contract
            for grouping in self.groupings:
                self.group_views(factors, grouping)["amount"][:] = by_contract
        return factors

    def axis_labels(self, shape: tuple[int, ...], names: Sequence[str]) -> list[Sequence[str]]:
        """Return labels for the entries along each axis of a constraint.

        An axis gets the groups or the contracts that fit its size, and otherwise numbers.

        An axis that several could fit gets numbers too, unless it is one of a matrix of groups by
        contracts.
        """
        groups = [
            [f"{grouping.column}={label}" for label in grouping.labels]
            for grouping in self.groupings
        ]
        is_by_contract = len(shape) == 2 and shape[1] == len(names)
        axes: list[Sequence[str]] = []
        for axis, size in enumerate(shape):
            options: list[Sequence[str]]
            if not is_by_contract:
                options = [*groups, names]
            elif axis:
                options = [names]
            else:
                options = [*groups]
            fitting = [labels for labels in options if len(labels) == size]
            if len(fitting) == 1:
                axes.append(fitting[0])
            else:
                axes.append(list(map(str, range(size))))
        return axes

    def owners(self, places: Ints) -> Ints:
        """Return the contract of each place. The exchange has the number after the last one."""
        return np.where(places < self.first_exchange, places % self.contracts, self.contracts)

    def common_places(self) -> Ints:
        """Return, for each total of a group or segment, the place of the matching common total.

        Any other total keeps its own place.
        """
        places = np.arange(self.size)
        for (kind, _, _, stride), firsts in self._lanes:
            if stride and kind >= 0:
                self.rows(places)[firsts // self.contracts] = self.rows(places)[kind]
            elif stride:
                places[firsts] = places[kind]
        return places

    def delivery_places(self) -> Ints:
        """Return, for a contract's total in a group or segment, the place of its delivery there.

        Any other total gets -1.
        """
        places = np.full(self.size, -1)
        deliveries = {
            trait: firsts
            for (kind, trait, _, stride), firsts in self._lanes
            if stride and kind == DELIVERY
        }
        for (kind, trait, _, stride), firsts in self._lanes:
            if stride and kind >= 0:
                by_contract = deliveries[trait][:, None] + np.arange(self.contracts)
                self.rows(places)[firsts // self.contracts] = by_contract
        return places

    @cached_property
    def readers(self) -> tuple[Feature | Coding, ...]:
        """What reads each of the first traits. The weightings' factors follow those."""
        codings: list[Coding] = []
        for row, feature in enumerate(self.features, FIRST_FEATURE):
            if not feature.levels:
                continue
            codes = dict.fromkeys(feature.levels, row)
            apart = (
                coding
                for coding in codings
                if coding.column == feature.column and coding.codes.keys().isdisjoint(codes)
            )
            if shared := next(apart, None):
                shared.codes.update(codes)
            else:
                codings.append(Coding(feature.column, codes))
        numeric = [each for each in self.features if each.is_column and not each.levels]
        return (*numeric, *codings, *(grouping.coding for grouping in self._by_column))

    @cached_property
    def _by_column(self) -> list[Grouping]:
        return [each for each in self.groupings if not isinstance(each, Weighting)]

    @cached_property
    def weightings(self) -> list[tuple[Weighting, slice]]:
        """The weightings, each with the places of its factors among the traits."""
        found = [each for each in self.groupings if isinstance(each, Weighting)]
        edges = len(self.readers) + offsets([len(each.labels) for each in found])
        return list(zip(found, map(slice, edges[:-1], edges[1:]), strict=True))

    @cached_property
    def first_gate(self) -> int:
        return len(self.readers) + sum(len(each.labels) for each, _ in self.weightings)

    @property
    def read_columns(self) -> list[str]:
        """The names of the columns that the traits come from."""
        by_weightings = (name for each, _ in self.weightings for name in each.columns)
        return [*(reader.column for reader in self.readers), *by_weightings]

    @cached_property
    def _lanes(self) -> list[tuple[tuple[int, int, int, int], Ints]]:
        """Each lane, and the places at which its rows start."""
        lanes = []
        width = self.contracts
        first_grouping = len(self.readers) - len(self._by_column)
        for trait, reader in enumerate(self.readers[:first_grouping]):
            if isinstance(reader, Coding):
                rows = np.unique(list(reader.codes.values()))
                lanes.append(((DELIVERY, trait, 0, width), rows * width))
            else:
                first = (FIRST_FEATURE + self.features.index(reader)) * width
                lanes.append(((DELIVERY, trait, first, 0), np.array([first])))
        for trait, grouping in enumerate(self._by_column, first_grouping):
            for name, places in self.group_views(np.arange(self.size), grouping).items():
                if places.ndim == 2:
                    firsts = places[:, 0].copy()
                    stride = width
                else:
                    firsts = places.copy()
                    stride = 1
                lanes.append(((KINDS[name], trait, firsts[0], stride), firsts))
        for weighting, traits in self.weightings:
            for name, places in self.group_views(np.arange(self.size), weighting).items():
                firsts = places.reshape(len(places), -1)[:, :1]
                for trait, first in enumerate(firsts, traits.start):
                    lanes.append(((KINDS[name], trait, first[0], 0), first))
        return lanes

    @cached_property
    def lanes(self) -> Records:
        return np.array([lane for lane, _ in self._lanes], dtype=LANE)

    @cached_property
    def lane_rows(self) -> dict[int, Ints]:
        """The rows of each lane that is not the exchange's."""
        return {
            at: firsts // self.contracts
            for at, (lane, firsts) in enumerate(self._lanes)
            if lane[0] >= 0
        }

    def ranges(self, traits: Floats | None = None) -> Floats:
        """Return the least and the most that each lane's factor can be, with 0 in the range.

        The range holds for these traits, or for any impression if none are given.
        """
        ranges = np.tile([0.0, 1.0], (len(self.lanes), 1))
        numeric = self.lanes["stride"] == 0
        if not numeric.any():
            return ranges
        if traits is None:
            traits = np.outer([-1e150, 1e150], np.ones(self.trait_count))
            for weighting, places in self.weightings:
                traits[:, places] = weighting.factors.max(axis=(0, 1))
        read = self.lanes["trait"][numeric]
        ranges[numeric, 0] = traits.min(axis=0, initial=0)[read]
        ranges[numeric, 1] = traits.max(axis=0, initial=0)[read]
        return ranges

    @property
    def trait_count(self) -> int:
        return self.first_gate + self.book.words

    def traits(self, scenarios: Scenarios) -> Floats:
        matrix = np.empty((len(scenarios), self.trait_count))
        for trait, reader in enumerate(self.readers):
            matrix[:, trait] = reader.values(scenarios)
        for weighting, places in self.weightings:
            matrix[:, places] = weighting.values(scenarios)
        matrix[:, self.first_gate :] = self.book.gates(scenarios)
        return matrix

    def trait_sizes(self, traits: Floats) -> Floats:
        """Return the traits with each numeric feature's sign dropped.

        These sizes bound what a change in a feature's price can do.
        """
        sizes = traits.copy()
        numeric = [at for at, reader in enumerate(self.readers) if isinstance(reader, Feature)]
        sizes[:, numeric] = np.abs(sizes[:, numeric])
        return sizes

    def may_go_off_target(self, traits: Floats) -> Bools:
        """Return whether each contract may go off target, by row of traits and contract."""
        return self.book.unpacked(traits[:, self.first_gate :])

    def unpack(self, vector: Floats) -> Totals:
        """Return the totals that a vector holds.

        Each group's delivery is also among the features, under the name that `expect` would give
        it.
        """
        rows = self.rows(vector)
        grouped = {
            grouping.column: GroupTotals(
                groups=grouping.labels, **self.group_views(vector, grouping)
            )
            for grouping in self.groupings
        }
        expected = {
            Feature(column, (label,)).name: row
            for column, totals in grouped.items()
            for label, row in zip(totals.groups, totals.delivery, strict=True)
        }
        expected |= {
            feature.name: rows[row] for row, feature in enumerate(self.features, FIRST_FEATURE)
        }
        return Totals(
            rows[DELIVERY],
            rows[QUALITY],
            rows[OFF_TARGET],
            vector[REVENUE],
            vector[SOLD],
            expected,
            grouped,
        )

    def pack(self, totals: Totals) -> Floats:
        missing = [
            f"feature {feature.name!r}"
            for feature in self.features
            if feature.name not in totals.expected
        ]
        missing += [
            f"groups of {grouping.column!r}"
            for grouping in self.groupings
            if getattr(totals.grouped.get(grouping.column), "groups", None) != grouping.labels
        ]
        if missing:
            raise InputError(
                f"these totals lack the {missing[0]}; they are from another model, "
                "so solve this one"
            )
        vector = np.empty(self.size)
        rows = [
            totals.delivery,
            totals.quality,
            totals.off_target,
            *(totals.expected[f.name] for f in self.features),
        ]
        self.rows(vector)[: len(rows)] = rows
        vector[REVENUE:] = (totals.revenue, totals.sold)
        for grouping in self.groupings:
            for name, view in self.group_views(vector, grouping).items():
                view[:] = getattr(totals.grouped[grouping.column], name)
        return vector
