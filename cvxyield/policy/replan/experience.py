"""What a policy has seen of the impressions whose outcome it knows."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, offsets
from cvxyield.errors import InputError
from cvxyield.market.features import Feature
from cvxyield.market.labels import Column, Labels, column_cells, find_column, folded, label
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.times import TIME_PARTS
from cvxyield.policy.replan.census import Census, Mix
from cvxyield.policy.tally import Outcomes, tally
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.scores import Knots

# An undated horizon has this many slots. A dated one has its plan's periods.
_SLOTS = 100


class Experience:
    """`totals` are sums. `auctions` are by slot and knot: the offers, the sales and what those paid."""

    def __init__(self, plan: Plan, impressions: int, by_rule: Bools) -> None:
        self._plan, self._impressions, self.by_rule = plan, max(impressions, 1), by_rule
        slots = len(plan.outlook or range(_SLOTS))
        self._payments = Knots.of(plan.exchange.net_curves).payments
        self.census, self.totals = Census.empty(slots, len(plan.names)), np.zeros(plan.layout.size)
        self.auctions = np.zeros((3, slots, len(self._payments)))

    def add(self, rows: Scenarios, knots: Ints, outcomes: Outcomes) -> None:
        """A payment that is NaN counts as the mean."""
        plan, count = self._plan, len(self.census.counts)
        if plan.outlook:
            slots = plan.outlook.period(rows.times)
        else:
            slots = ((self.census.counts.sum() + np.arange(len(rows))) * count // self._impressions).astype(int)
            slots = slots.clip(max=count - 1)
        paid = np.where(np.isnan(outcomes.payments), self._payments[knots], outcomes.payments) * outcomes.sold
        self.totals = self.totals + tally(plan.layout, plan.penalties, rows, outcomes._replace(payments=paid))[0]
        cells, shape = slots * len(self._payments) + knots, self.auctions.shape
        added = [np.bincount(cells, amounts, shape[1] * shape[2]) for amounts in (None, outcomes.sold, paid)]
        self.auctions = self.auctions + np.reshape(added, shape)
        book, weights = plan.layout.book, np.ones(len(rows))
        if book and book.horizon and rows.times is not None:
            weights[(rows.times < book.horizon[0]) | (rows.times >= book.horizon[1])] = 0.0
        new = Census.of(rows, Mix.of(rows, book, self.by_rule), slots, count, weights)
        self.census = Census(*map(np.add, self.census, new))

    def state(self) -> dict[str, Any]:
        arrays = self.census._asdict() | {"totals": self.totals, "auctions": self.auctions}
        return {key: array.tolist() for key, array in arrays.items()}

    def restored(self, state: dict[str, Any]) -> Experience:
        other = Experience(self._plan, self._impressions, self.by_rule)
        other.census = Census(*(like(array, state, key) for key, array in self.census._asdict().items()))
        other.totals = like(self.totals, state, "totals")
        other.auctions = like(self.auctions, state, "auctions")
        return other


def like(array: Floats, state: dict[str, Any], key: str) -> Floats:
    values = np.array(state[key], dtype=float)
    if values.shape != array.shape or not np.isfinite(values).all():
        raise InputError(f"{key!r} does not fit the plan; restore an undamaged copy")
    return values


class Glimpses:
    """Single impressions as JSON values: the contracts on target, their qualities, the time and the columns used."""

    def __init__(self, plan: Plan) -> None:
        book, readers = plan.layout.book, plan.layout.readers
        names = [reader.column for reader in readers] + [plan.exchange.column or ""]
        names += [conditions[0][1].column for conditions in book.conditions.values()] if book else []
        used = {folded(name): name for name in reversed(names) if name}
        self._plan = plan
        self._columns = [name for key, name in used.items() if not (plan.outlook and key in TIME_PARTS)]
        self._numeric = {reader.column for reader in readers if isinstance(reader, Feature)}

    def one(self, targets: Ints, qualities: Floats, time: float | None, features: Any) -> list[Any]:
        cells = []
        for name in self._columns:
            value = features[find_column(features, name)]
            cells.append(float(value) if name in self._numeric else "" if value is None else label(value))
        return [targets.tolist(), qualities.tolist(), time if self._plan.outlook else None, cells]

    def of_rows(self, rows: Scenarios) -> list[list[Any]]:
        columns = {
            name: rows.numbers(name) if name in self._numeric else column_cells(rows.labels(name))
            for name in self._columns
        }
        return [
            self.one(
                rows.targets[rows.starts[row] : rows.starts[row + 1]],
                rows.qualities[rows.starts[row] : rows.starts[row + 1]],
                None if rows.times is None else float(rows.times[row]),
                {name: column[row] for name, column in columns.items()},
            )
            for row in range(len(rows))
        ]

    def scenarios(self, glimpses: list[list[Any]]) -> Scenarios:
        targets, qualities, times, cells = zip(*glimpses, strict=True)
        plan, starts = self._plan, offsets([len(each) for each in targets])
        flat = np.array([target for each in targets for target in each], np.int32)
        values = np.array([quality for each in qualities for quality in each], float)
        if values.shape != flat.shape or not (
            np.isfinite(values).all() and np.isin(flat, range(len(plan.names))).all()
        ):
            raise InputError("an impression does not fit the plan's contracts; restore an undamaged copy")
        columns = {name: self._column(name, [row[at] for row in cells]) for at, name in enumerate(self._columns)}
        book = plan.layout.book
        return Scenarios(
            plan.names,
            starts,
            flat,
            values,
            np.full(len(glimpses), 1 / len(glimpses)),
            columns,
            times=np.array(times, float) if plan.outlook else None,
            implied=book.implied if book else frozenset(),
            restricted_to=book,
        )

    def _column(self, name: str, cells: list[Any]) -> Column:
        if name in self._numeric:
            return np.array(cells, float)
        codes: dict[str, int] = {}
        return Labels(np.array([codes.setdefault(str(cell), len(codes)) for cell in cells], np.int32), tuple(codes))
