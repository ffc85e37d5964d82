"""Single impressions as JSON values, for a controller that must know them again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvxyield.arrays import offsets
from cvxyield.errors import InputError
from cvxyield.market.labels import Column, Labels, column_cells, find_column, folded, label
from cvxyield.market.sales.sponsors import LOT
from cvxyield.market.traffic.features import Feature
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.arrival import Arrival
from cvxyield.policy.events import Observation
from cvxyield.policy.stand_ins import StandIns, id_columns
from cvxyield.policy.stored.edits import Edit
from cvxyield.policy.stored.schema import REMEDY
from cvxyield.pricing.plan import Plan


class Observations:
    """An observation has the contracts on target, their qualities, the time and the cells.

    It may be written to disk, so a reader's id is replaced by a stand-in.
    """

    def __init__(self, plan: Plan) -> None:
        layout = plan.layout
        names = [reader.column for reader in layout.readers]
        names += plan.exchange.columns
        names += layout.book.rules.columns.values()
        names += [LOT] * bool(layout.book.sponsors)
        used = {folded(name): name for name in reversed(names) if name}
        self._plan = plan
        # The columns that the plan reads, but for those that the time gives.
        self.columns = [
            name for key, name in used.items() if key not in layout.horizon.clock_columns
        ]
        self._numeric = {reader.column for reader in layout.readers if isinstance(reader, Feature)}
        self._numeric.add(LOT)
        ids = id_columns(layout.book)
        self._stand_ins = {
            name: StandIns(plan, name) for name in self.columns if folded(name) in ids
        }

    def one(self, arrival: Arrival) -> Observation:
        targets = arrival.targets[: arrival.count].tolist()
        qualities = arrival.qualities[: arrival.count].tolist()
        return [targets, qualities, arrival.time, self._cells(arrival.features)]

    def of_rows(self, rows: Scenarios) -> list[Observation]:
        columns = {
            name: rows.numbers(name) if name in self._numeric else column_cells(rows.labels(name))
            for name in self.columns
        }
        observations = []
        for row, time in enumerate(self._plan.layout.horizon.times_of(rows).tolist()):
            entries = slice(rows.starts[row], rows.starts[row + 1])
            cells = self._cells({name: column[row] for name, column in columns.items()})
            observations.append(
                [rows.targets[entries].tolist(), rows.qualities[entries].tolist(), time, cells]
            )
        return observations

    def _cells(self, features: Mapping[str, Any]) -> list[Any]:
        cells: list[Any] = []
        for name in self.columns:
            value = features[find_column(features, name)]
            if name in self._numeric:
                cells.append(float(value))
            elif name in self._stand_ins:
                cells.append(self._stand_ins[name].of("" if value is None else label(value)))
            else:
                cells.append("" if value is None else label(value))
        return cells

    def scenarios(self, observations: Sequence[Observation]) -> Scenarios:
        plan, book = self._plan, self._plan.layout.book
        targets, qualities, times, cells = zip(*observations, strict=True)
        all_targets = np.array([target for each in targets for target in each], np.int32)
        all_qualities = np.array([quality for each in qualities for quality in each], float)
        if all_qualities.shape != all_targets.shape or (all_targets >= len(plan.names)).any():
            raise InputError(f"an impression does not fit the plan's contracts; {REMEDY}")
        columns = {
            name: self._column(name, [row[place] for row in cells])
            for place, name in enumerate(self.columns)
        }
        return Scenarios(
            plan.names,
            offsets([len(each) for each in targets]),
            all_targets,
            all_qualities,
            np.full(len(observations), 1 / len(observations)),
            columns,
            times=np.array(times, float) if book.horizon.is_dated else None,
            implied=book.implied,
            restricted_to=book,
        )

    def carried(self, observations: list[Observation], edit: Edit) -> list[Observation]:
        """Those that were kept under the old plan. None is of use if a column is lacking."""
        old_columns = list(map(folded, Observations(edit.old).columns))
        if not set(map(folded, self.columns)) <= set(old_columns):
            return []
        columns = [old_columns.index(folded(name)) for name in self.columns]
        kept = []
        for targets, qualities, time, cells in observations:
            entries = zip(targets, qualities, strict=True)
            moved = dict(
                sorted(
                    (edit.places[was], quality) for was, quality in entries if was in edit.places
                )
            )
            kept.append(
                [list(moved), list(moved.values()), time, [cells[place] for place in columns]]
            )
        return kept

    def _column(self, name: str, cells: list[Any]) -> Column:
        if name in self._numeric:
            return np.array(cells, float)
        codes: dict[str, int] = {}
        by_row = [codes.setdefault(str(cell), len(codes)) for cell in cells]
        return Labels(np.array(by_row, np.int32), tuple(codes))
