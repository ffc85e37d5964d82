"""Single impressions as JSON values, for a controller that must know them again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints, offsets
from cvxyield.errors import InputError
from cvxyield.market.labels import Column, Labels, column_cells, find_column, folded, label
from cvxyield.market.sales.sponsors import LOT
from cvxyield.market.traffic.features import Feature
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.arrival import Arrival
from cvxyield.policy.events import Observation
from cvxyield.policy.pseudonyms import Pseudonyms, id_columns
from cvxyield.policy.stored.edits import Edit
from cvxyield.policy.stored.schema import REMEDY
from cvxyield.pricing.goals import stored_amounts
from cvxyield.pricing.plan import Plan


class Observations:
    """An observation has the contracts on target, their qualities, the time and the cells.

    If the plan has a total of amounts, a last cell lists those of the contracts on target.
    It may be written to disk, so a reader's id is replaced by a pseudonym.
    """

    def __init__(self, plan: Plan) -> None:
        layout = plan.layout
        names = layout.read_columns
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
        self._pseudonyms = {
            name: Pseudonyms(plan, name) for name in self.columns if folded(name) in ids
        }

    def one(self, arrival: Arrival) -> Observation:
        targets = arrival.targets[: arrival.count].tolist()
        qualities = arrival.qualities[: arrival.count].tolist()
        cells = self._cells(arrival.features, arrival.entry_amounts[: arrival.count])
        return [targets, qualities, arrival.time, cells]

    def of_rows(self, rows: Scenarios) -> list[Observation]:
        columns = {
            name: rows.numbers(name) if name in self._numeric else column_cells(rows.labels(name))
            for name in self.columns
        }
        amounts = stored_amounts(self._plan.layout.book, rows)
        observations = []
        for row, time in enumerate(self._plan.layout.horizon.times_of(rows).tolist()):
            entries = slice(rows.starts[row], rows.starts[row + 1])
            features = {name: column[row] for name, column in columns.items()}
            cells = self._cells(features, amounts[entries])
            observations.append(
                [rows.targets[entries].tolist(), rows.qualities[entries].tolist(), time, cells]
            )
        return observations

    def _cells(self, features: Mapping[str, Any], amounts: Floats) -> list[Any]:
        cells: list[Any] = []
        for name in self.columns:
            value = features[find_column(features, name)]
            if name in self._numeric:
                cells.append(float(value))
                continue
            text = "" if value is None else label(value)
            if name in self._pseudonyms:
                text = self._pseudonyms[name].of(text)
            cells.append(text)
        if self._plan.layout.has_amounts:
            cells.append(amounts.tolist())
        return cells

    def scenarios(self, observations: Sequence[Observation]) -> Scenarios:
        plan = self._plan
        book = self._plan.layout.book
        targets, qualities, times, cells = zip(*observations, strict=True)
        all_targets = np.array([target for each in targets for target in each], np.int32)
        all_qualities = np.array([quality for each in qualities for quality in each], float)
        if all_qualities.shape != all_targets.shape or (all_targets >= len(plan.names)).any():
            raise InputError(f"an impression does not fit the plan's contracts; {REMEDY}")
        columns = {
            name: self._column(name, [row[place] for row in cells])
            for place, name in enumerate(self.columns)
        }
        starts = offsets([len(each) for each in targets])
        if plan.layout.has_amounts:
            columns |= self._amount_columns(starts, all_targets, [row[-1] for row in cells])
        return Scenarios(
            plan.names,
            starts,
            all_targets,
            all_qualities,
            np.full(len(observations), 1 / len(observations)),
            columns,
            times=np.array(times, float) if book.horizon.is_dated else None,
            implied=book.implied,
            restricted_to=book,
        )

    def _amount_columns(self, starts: Ints, targets: Ints, by_row: list[Any]) -> dict[str, Floats]:
        """Return a column of amounts for each contract that consumes a column."""
        names = self._plan.names
        book = self._plan.layout.book
        try:
            amounts = np.array([amount for row in by_row for amount in row], float)
        except (TypeError, ValueError):
            amounts = np.full(len(targets), np.nan)
        if amounts.shape != targets.shape or not (np.isfinite(amounts) & (amounts >= 0)).all():
            raise InputError(f"an impression's amounts do not fit the plan's contracts; {REMEDY}")
        table = np.zeros((len(names), len(by_row)))
        table[targets, np.repeat(np.arange(len(by_row)), np.diff(starts))] = amounts
        return {
            book.measures[place].own_column(names[place]): table[place]
            for place in book.amount_places
        }

    def carried(self, observations: list[Observation], edit: Edit) -> list[Observation]:
        """Return observations that were kept under the old plan, in the new plan's places.

        The list is empty if the old plan lacked a column or the amounts that the new plan reads.
        """
        old_columns = list(map(folded, Observations(edit.old).columns))
        if not set(map(folded, self.columns)) <= set(old_columns):
            return []
        has_amounts = self._plan.layout.has_amounts
        if has_amounts and not edit.old.layout.has_amounts:
            return []
        columns = [old_columns.index(folded(name)) for name in self.columns]
        kept = []
        for targets, qualities, time, cells in observations:
            moved = {edit.places[was]: at for at, was in enumerate(targets) if was in edit.places}
            places = sorted(moved)
            slots = [moved[place] for place in places]
            new_cells = [cells[place] for place in columns]
            if has_amounts:
                new_cells.append([cells[-1][slot] for slot in slots])
            kept.append([places, [qualities[slot] for slot in slots], time, new_cells])
        return kept

    def _column(self, name: str, cells: list[Any]) -> Column:
        if name in self._numeric:
            return np.array(cells, float)
        codes: dict[str, int] = {}
        by_row = [codes.setdefault(str(cell), len(codes)) for cell in cells]
        return Labels(np.array(by_row, np.int32), tuple(codes))
