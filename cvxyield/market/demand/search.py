"""Segments chosen by what their floors earn on held-out auctions.

They form a tree. A split gives each common value of one column a branch, and the other values a
last branch that keeps the parent's curve. The split that gains most is made first. Trees from
libraries fit a mean or a class, and so miss what a floor depends on: the shape of the bids, at each
opportunity cost.

Under first price the best floor is the opportunity cost in every segment, so no split gains by its
floors. A plan must still know which impressions are dear, so there a split is also made where the
mean bids plainly differ.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, rows_by_group
from cvxyield.market.demand.segments import Conditions
from cvxyield.market.demand.tally import FEWEST_AUCTIONS, Sales, Tally, ratio
from cvxyield.market.labels import Labels

# More folds would fit on more of the auctions, at a cost in time that grows with them.
FOLDS = 4
# A curve counts its parent's as this many auctions, which steadies a thin segment and leaves a
# thick one alone.
PARENT_AUCTIONS = 30.0
# As many as Prebid Server takes rules. It also bounds the size of a plan.
MOST_CURVES = 1000
# Floors are judged at these opportunity costs, as multiples of a typical payment.
_COSTS = np.array([0.0, 0.5, 1.0])
# A split must gain this part of what one curve earns in all, since each curve is one more for an
# analyst to read.
_LEAST_GAIN = 2e-4
# A mean bid plainly differs from its parent's by this part and by so many standard errors, which
# chance does not reach even among thousands of values. Beside such a value, one that differs by the
# lesser number of errors gets a curve too.
_PLAIN_PART = 0.1
_PLAIN_ERRORS = 5.0
_LIKELY_ERRORS = 3.0


@dataclass(eq=False)
class Node:
    """A segment in the tree. `rows` are the auctions that reach it.

    A last branch has no curve, and uses the curve of its `parent`. A node that `is_apart` has other
    prices than its parent, whose curve would only bias the node's own.
    """

    conditions: Conditions
    rows: Ints
    parent: Node | None = None
    has_curve: bool = True
    is_apart: bool = False
    branches: list[Node] = field(default_factory=list)

    @property
    def owner(self) -> Node:
        """Return the node whose curve serves this node."""
        if self.has_curve or self.parent is None:
            return self
        return self.parent.owner

    def with_curves(self) -> Iterator[Node]:
        """Yield the nodes that have curves, each before its parent.

        So an impression belongs to the first node whose conditions it meets.
        """
        for branch in self.branches:
            yield from branch.with_curves()
        if self.has_curve:
            yield self


class _Split(NamedTuple):
    gain: float
    column: str
    values: Ints
    is_by_price: bool = False


class Search:
    """The search for segments. `grow` makes the tree under `root`.

    `gains` then has each column's held-out gain, as a part of what a single curve earns.
    """

    def __init__(
        self,
        tally: Tally,
        columns: Mapping[str, Labels],
        folds: Ints,
        standard_errors: float,
        payments: Floats | None = None,
    ) -> None:
        """A split must gain so many `standard_errors`, or else part the first-price `payments`."""
        self._payments = payments
        self._standard_errors = standard_errors
        self._tally = tally
        self._columns = columns
        self._folds = folds
        self.root = Node((), np.arange(len(folds)))
        self.gains = dict.fromkeys(columns, 0.0)
        overall = tally.sales(tally.total())
        best = int(np.where(overall.is_known, overall.revenue, 0.0).argmax())
        typical_payment = overall.revenue[best] / (overall.acceptance[best] or np.nan)
        self._costs = _COSTS * np.nan_to_num(typical_payment)
        per_auction = self._gains_at(overall, self._choices(overall, overall)).mean()
        self._worth = float(per_auction * tally.sizes.sum())
        self._room = MOST_CURVES - 1
        self._training: dict[Node, tuple[Ints, Floats]] = {}

    def grow(self) -> Search:
        waiting: list[tuple[float, int, Node, _Split]] = []
        fresh = [self.root]
        count = 0
        while self._room > 0 and self._worth > 0:
            for node in fresh:
                if split := self._best_split(node) or self._split_by_price(node):
                    count += 1
                    heapq.heappush(waiting, (-split.gain, count, node, split))
            if not waiting:
                break
            node, split = heapq.heappop(waiting)[2:]
            # A split that no longer has room is judged again.
            fresh = [node] if len(split.values) > self._room else self._branch(node, split)
        return self

    def _branch(self, node: Node, split: _Split) -> list[Node]:
        groups = self._groups(node, split.column, split.values)
        names = self._columns[split.column].names
        parts = [node.rows[places] for places in rows_by_group(groups, len(split.values) + 1)]
        for value, rows in zip(split.values, parts, strict=False):
            conditions = (*node.conditions, (split.column, names[value]))
            node.branches.append(Node(conditions, rows, node, is_apart=split.is_by_price))
        rest = parts[len(split.values)]
        if len(rest):
            node.branches.append(Node(node.conditions, rest, node, has_curve=False))
        self._room -= len(split.values)
        self.gains[split.column] += split.gain / self._worth
        return node.branches

    def _groups(self, node: Node, column: str, values: Ints) -> Ints:
        """Return each row's place among the `values`, or the place after them for other values."""
        codes, names = self._columns[column]
        places = np.full(len(names), len(values))
        places[values] = np.arange(len(values))
        return places[codes[node.rows]]

    def _best_split(self, node: Node) -> _Split | None:
        sizes = self._tally.sizes[node.rows]
        splits = []
        for column, (codes, _) in self._columns.items():
            auctions = np.bincount(codes[node.rows], sizes)
            common = np.flatnonzero(auctions >= FEWEST_AUCTIONS)
            if len(common) and auctions.max() < sizes.sum():
                values = common[np.argsort(-auctions[common], kind="stable")[: self._room]]
                gains = self._held_out_gains(node, self._groups(node, column, values), len(values))
                error = np.sqrt(FOLDS * gains.var(axis=1, ddof=1).sum())
                if gains.sum() > max(self._standard_errors * error, _LEAST_GAIN * self._worth):
                    splits.append(_Split(float(gains.sum()), column, values))
        return max(splits, key=lambda split: split.gain, default=None)

    def _split_by_price(self, node: Node) -> _Split | None:
        """Return the split by mean payment that corrects the most money, or None.

        The money is the sum over the split's values of auctions * |own mean - parent's mean|.
        """
        if self._payments is None:
            return None
        paid = self._payments[node.rows]
        of_parent = self._payments[node.owner.rows]
        mean = of_parent.mean()
        variance = of_parent.var()
        best = None
        most_money = 0.0
        for column, labels in self._columns.items():
            codes = labels.codes[node.rows]
            auctions = np.bincount(codes)
            means = ratio(np.bincount(codes, paid), auctions)
            variances = ratio(np.bincount(codes, paid**2), auctions) - means**2
            # The larger variance, so that neither one huge bid nor the lack of one seems plain.
            errors = np.sqrt(ratio(variances.clip(min=variance), auctions))
            gaps = np.abs(means - mean) * (auctions >= FEWEST_AUCTIONS)
            is_plain = (gaps > _PLAIN_ERRORS * errors) & (gaps > _PLAIN_PART * mean)
            if not is_plain.any() or auctions.max() == len(paid):
                continue
            money = auctions * gaps
            likely = np.flatnonzero(gaps > _LIKELY_ERRORS * errors)
            values = likely[np.argsort(-money[likely], kind="stable")[: self._room]]
            if money[values].sum() > most_money:
                best = _Split(0.0, column, values, is_by_price=True)
                most_money = money[values].sum()
        return best

    def _held_out_gains(self, node: Node, groups: Ints, count: int) -> Floats:
        """Return, by group and fold, what the group's own floors earn beyond the parent's.

        Both sets of floors are fitted on the other folds.
        """
        tally = self._tally
        held_out, sizes = (part[:count] for part in self._by_fold(node, groups, count + 1))
        training = held_out.sum(axis=1, keepdims=True) - held_out
        parent, per_auction = self._parent(node.owner)
        own = self._choices(
            tally.sales(training + PARENT_AUCTIONS * per_auction), tally.sales(training)
        )
        tested = tally.sales(held_out)
        inherited = np.broadcast_to(parent, own.shape)
        gains = self._gains_at(tested, own) - self._gains_at(tested, inherited)
        return np.nan_to_num(gains).mean(axis=-1) * sizes

    def _by_fold(self, node: Node, groups: Ints, count: int) -> tuple[Floats, Floats]:
        """Return the tables of counts, and the numbers of auctions, by group and fold."""
        cells = groups * FOLDS + self._folds[node.rows]
        tables = self._tally.by_group(node.rows, cells, count * FOLDS)
        sizes = np.bincount(cells, self._tally.sizes[node.rows], count * FOLDS).astype(float)
        return tables.reshape(count, FOLDS, *tables.shape[1:]), sizes.reshape(count, FOLDS)

    def _parent(self, node: Node) -> tuple[Ints, Floats]:
        """Return the node's floors and its counts per auction, for each fold from the others."""
        if node not in self._training:
            (tables,), (sizes,) = self._by_fold(node, np.zeros(len(node.rows), np.int64), 1)
            training = tables.sum(axis=0) - tables
            sales = self._tally.sales(training)
            self._training[node] = (
                self._choices(sales, sales),
                training / (sizes.sum() - sizes).clip(1)[:, None, None],
            )
        return self._training[node]

    def _choices(self, sales: Sales, own: Sales) -> Ints:
        """Return, for each cost c, the place of the price with the most r - c s.

        r is the revenue and s the chance of a sale. Only the prices known in `own` count. The place
        is -1 where it is best to skip the exchange.
        """
        revenue = np.where(own.is_known, sales.revenue, -np.inf)[..., None, :]
        gains = np.nan_to_num(
            revenue - self._costs[:, None] * sales.acceptance[..., None, :], nan=-np.inf
        )
        return np.where(gains.max(axis=-1) > 0, gains.argmax(axis=-1), -1)

    def _gains_at(self, sales: Sales, choices: Ints) -> Floats:
        revenue, sold = (
            np.take_along_axis(values, choices, axis=-1)
            for values in (sales.revenue, sales.acceptance)
        )
        return np.where(choices < 0, 0.0, revenue - self._costs * sold)
