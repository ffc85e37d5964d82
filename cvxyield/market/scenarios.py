"""Weighted impressions, stored sparsely: only on-target qualities take up space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError
from cvxyield.identity import NO_IDENTITY
from cvxyield.limits import MAX_SCENARIOS, valid_seed, whole_number
from cvxyield.market.alignment import Axis, aligned, by_row, has_labels, plain, row_labels
from cvxyield.market.labels import Column, Labels, as_column, column_labels, column_rows, find_column
from cvxyield.market.sparse import Patterns, compressed, find_patterns, gather


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """A sample of impressions. Build one with `from_array`, `Publisher.sample` or `read_scenarios`.

    Row `m` is on target for `targets[starts[m]:starts[m + 1]]`, in rising order, with the matching
    `qualities`. The weights sum to 1. `columns` holds features and segments by name.
    """

    names: tuple[str, ...]
    starts: Ints
    targets: Ints
    qualities: Floats
    weights: Floats
    columns: Mapping[str, Column] = field(default_factory=dict)
    # True when every leading part of a run of like rows is itself an even sample, as Sobol points are.
    stratified: bool = False
    # True when the rows were made from user types, so that fresh ones can be made.
    generated: bool = False
    # The index of the pandas object that the rows came from, by which later ones are aligned.
    row_index: Any = field(default=None, metadata=NO_IDENTITY)

    @classmethod
    def from_array(
        cls,
        names: Sequence[str],
        qualities: Any,
        *,
        weights: ArrayLike | None = None,
        columns: Mapping[str, Any] | None = None,
    ) -> Scenarios:
        """From a (scenarios, contracts) array in which NaN marks off target, or from a scipy sparse matrix.

        The stored entries of a sparse matrix are on target, stored zeros included. pandas objects are aligned by
        their labels.
        """
        columns = {} if columns is None else dict(columns.items())
        index = row_labels(qualities, weights, *columns.values())
        if has_labels(qualities):
            qualities = aligned(qualities, None, Axis("contract", tuple(map(str, names))), what="the qualities")
        weights = by_row(weights, index, "the weights")
        scenarios = cls.from_sparse(names, *compressed(qualities, len(names)), weights=weights)
        return replace(scenarios, row_index=index).with_columns(columns)

    @classmethod
    def from_sparse(
        cls,
        names: Sequence[str],
        starts: Ints,
        targets: Ints,
        qualities: Floats,
        *,
        weights: ArrayLike | None = None,
        columns: Mapping[str, Any] | None = None,
    ) -> Scenarios:
        """From the three arrays of a compressed sparse row matrix with sorted indices."""
        rows = whole_number("the number of scenarios", len(starts) - 1, 1, MAX_SCENARIOS)
        if not np.isfinite(qualities).all():
            row = np.searchsorted(starts, np.argmin(np.isfinite(qualities)), side="right") - 1
            raise InputError(f"scenario {row} has a quality that is not finite; correct or drop it")
        mass = np.ones(rows) if weights is None else np.asarray(weights, dtype=np.float64)
        if mass.shape != (rows,) or not (np.isfinite(mass).all() and mass.min() >= 0 and mass.sum() > 0):
            raise InputError("weights must be one finite, non-negative number per scenario, not all zero")
        scenarios = cls(
            tuple(map(str, names)),
            np.require(starts, np.int64, ["C", "W"]),
            np.require(targets, np.int32, ["C", "W"]),
            np.require(qualities, np.float64, ["C", "W"]),
            mass / mass.sum(),
        )
        return scenarios.with_columns(columns or {})

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"Scenarios({len(self):,} rows, {len(self.names)} contracts, columns={list(self.columns)})"

    def __getitem__(self, rows: slice | ArrayLike) -> Scenarios:
        """The chosen rows, with their weights scaled to sum to 1."""
        chosen = np.atleast_1d(np.arange(len(self))[rows])  # type: ignore[index]
        weights = self.weights[chosen]
        if not weights.sum() > 0:
            raise InputError("the selection holds no scenario with a positive weight")
        index = None if self.row_index is None else self.row_index[chosen]
        return replace(self.take(chosen, weights / weights.sum()), row_index=index)

    def take(self, rows: Ints, weights: Floats) -> Scenarios:
        starts, targets, qualities = gather(self.starts, self.targets, self.qualities, rows)
        columns = {name: column_rows(column, rows) for name, column in self.columns.items()}
        return Scenarios(self.names, starts, targets, qualities, weights, columns)

    def draw(self, count: int, seed: int = 0) -> Scenarios:
        """Independent draws from the rows, by weight."""
        count = whole_number("the number of draws", count, 1, MAX_SCENARIOS)
        generator = np.random.default_rng(valid_seed(seed))
        rows = np.repeat(np.arange(len(self)), generator.multinomial(count, self.weights))
        return self.take(generator.permutation(rows), np.full(count, 1 / count))

    def with_columns(self, columns: Mapping[str, Any]) -> Scenarios:
        added = {name: as_column(self.in_order(values, f"column {name!r}")) for name, values in columns.items()}
        for name, column in added.items():
            size = len(column.codes if isinstance(column, Labels) else column)
            if size != len(self):
                raise InputError(f"column {name!r} has {size:,} values for {len(self):,} scenarios")
        extended = replace(self, columns={**self.columns, **added})
        if "patterns" in vars(self):
            vars(extended)["patterns"] = self.patterns
        return extended

    def in_order(self, values: Any, what: str) -> Any:
        """A value for each row, with a pandas object aligned by its index."""
        return plain(by_row(values, self.row_index, what)) if has_labels(values) else values

    def column_name(self, name: str) -> str:
        """The column that `name` means; case and spacing do not matter."""
        return find_column(self.columns, name)

    def numbers(self, name: str) -> Floats:
        column = self.columns[self.column_name(name)]
        if isinstance(column, Labels):
            raise InputError(f"column {name!r} holds text; name one of its values to use it as a segment")
        if not np.isfinite(column).all():
            row = int(np.argmin(np.isfinite(column))) + 1
            raise InputError(f"column {name!r} has no number in impression {row}; fill it in")
        return column

    def labels(self, name: str) -> Labels:
        column = self.column_name(name)
        if column not in self._labels:
            self._labels[column] = column_labels(self.columns[column])
        return self._labels[column]

    @cached_property
    def _labels(self) -> dict[str, Labels]:
        return {}

    @cached_property
    def patterns(self) -> Patterns:
        """The distinct sets of contracts that target a row."""
        return find_patterns(self.starts, self.targets)

    def supply(self, groups: Ints, count: int) -> Floats:
        """By group and contract, the share of impressions on target. `groups` has each row's, or -1 for none."""
        (kinds, starts, members), known = self.patterns, groups >= 0
        masses = sp.csr_array((self.weights[known], (groups[known], kinds[known])), shape=(count, len(starts) - 1))
        targeted = sp.csr_array((np.ones(len(members)), members, starts), shape=(len(starts) - 1, len(self.names)))
        return (masses @ targeted).toarray()

    def entry_rows(self) -> Ints:
        """The row of each stored quality."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def best_quality(self) -> Floats:
        """Each row's highest on-target quality, or 0 where no contract targets it."""
        best = np.zeros(len(self))
        targeted = np.diff(self.starts) > 0
        if targeted.any():
            best[targeted] = np.maximum.reduceat(self.qualities, self.starts[:-1][targeted])
        return best

    def to_array(self) -> Floats:
        """The dense qualities, NaN where off target."""
        dense = np.full((len(self), len(self.names)), np.nan)
        dense[self.entry_rows(), self.targets] = self.qualities
        return dense
