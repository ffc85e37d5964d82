"""Single impressions as JSON values, for a policy that must know them again."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints, offsets
from cvxyield.errors import InputError
from cvxyield.market.labels import Column, Labels, column_cells, find_column, folded, label
from cvxyield.market.times import TIME_PARTS
from cvxyield.market.traffic.features import Feature
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.plan import Plan


class Observations:
    """An observation has the contracts on target, their qualities, the time and the columns
    used.
    """

    def __init__(self, plan: Plan) -> None:
        book, readers = plan.layout.book, plan.layout.readers
        names = [reader.column for reader in readers] + list(plan.exchange.columns)
        names += (
            [conditions[0][1].column for conditions in book.conditions.values()] if book else []
        )
        used = {folded(name): name for name in reversed(names) if name}
        self._plan = plan
        self._columns = [
            name for key, name in used.items() if not (plan.outlook and key in TIME_PARTS)
        ]
        self._numeric = {reader.column for reader in readers if isinstance(reader, Feature)}

    def one(self, targets: Ints, qualities: Floats, time: float | None, features: Any) -> list[Any]:
        cells = []
        for name in self._columns:
            value = features[find_column(features, name)]
            cells.append(
                float(value) if name in self._numeric else "" if value is None else label(value)
            )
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

    def scenarios(self, observations: list[list[Any]]) -> Scenarios:
        targets, qualities, times, cells = zip(*observations, strict=True)
        plan, starts = self._plan, offsets([len(each) for each in targets])
        flat = np.array([target for each in targets for target in each], np.int32)
        values = np.array([quality for each in qualities for quality in each], float)
        if values.shape != flat.shape or not (
            np.isfinite(values).all() and np.isin(flat, range(len(plan.names))).all()
        ):
            raise InputError(
                "an impression does not fit the plan's contracts; restore an undamaged copy"
            )
        columns = {
            name: self._column(name, [row[at] for row in cells])
            for at, name in enumerate(self._columns)
        }
        book = plan.layout.book
        return Scenarios(
            plan.names,
            starts,
            flat,
            values,
            np.full(len(observations), 1 / len(observations)),
            columns,
            times=np.array(times, float) if plan.outlook else None,
            implied=book.implied if book else frozenset(),
            restricted_to=book,
        )

    def carried(self, observations: list[list[Any]], old: Plan) -> list[list[Any]]:
        """Those that were kept under another plan.

        None is of use if it lacks a column that this plan needs.
        """
        columns = list(map(folded, Observations(old)._columns))
        if not set(map(folded, self._columns)) <= set(columns):
            return []
        places = {
            at: self._plan.names.index(name)
            for at, name in enumerate(old.names)
            if name in self._plan.names
        }
        kept = []
        for targets, qualities, time, cells in observations:
            pairs = sorted(
                (places[at], quality)
                for at, quality in zip(targets, qualities, strict=True)
                if at in places
            )
            cells = [cells[columns.index(folded(name))] for name in self._columns]
            kept.append([[at for at, _ in pairs], [quality for _, quality in pairs], time, cells])
        return kept

    def _column(self, name: str, cells: list[Any]) -> Column:
        if name in self._numeric:
            return np.array(cells, float)
        codes: dict[str, int] = {}
        return Labels(
            np.array([codes.setdefault(str(cell), len(codes)) for cell in cells], np.int32),
            tuple(codes),
        )
