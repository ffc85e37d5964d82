"""Weighted impressions, stored sparsely: only on-target qualities take up space."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxyield.arrays import Bools, Floats, Ints, offsets
from cvxyield.errors import InputError
from cvxyield.identity import NO_IDENTITY, WHEN_SET
from cvxyield.internal import internal
from cvxyield.limits import MAX_SCENARIOS, valid_seed, whole_number
from cvxyield.market.alignment import Axis, aligned, by_row, has_labels, plain, row_labels
from cvxyield.market.labels import (
    Column,
    Labels,
    as_column,
    column_labels,
    column_rows,
    find_column,
    folded,
    joined_columns,
)
from cvxyield.market.times import TIME_PARTS, time_columns
from cvxyield.market.traffic.origins import Origins
from cvxyield.market.traffic.sparse import NO_TARGETS, Patterns, compressed, find_patterns, gather

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """A weighted sample of impressions.

    Build one with `from_array`, `Publisher.sample` or `read_scenarios`.

    Index it like an array for some of its rows.

    Attributes
    ----------
    names : tuple of str
        The contracts.
    weights : array
        By row. They sum to 1.
    columns : dict
        Features and segments by name.
    times : array or None
        By row, in seconds since 1970 on the model's clock.
    starts, targets, qualities : array
        Internal. Row `m` is on target for `targets[starts[m]:starts[m + 1]]`, rising, with the
        matching `qualities`.
    stratified, generated, row_index, implied, volume
        Internal: where the rows came from.
    placed_on, restricted_to, gaps, source, forecast_by, origins, are_keys_whole
        Internal: what has been done to them.
    """

    names: tuple[str, ...]
    starts: Ints
    targets: Ints
    qualities: Floats
    weights: Floats
    columns: Mapping[str, Column] = field(default_factory=dict)
    # True when every leading part of a run of like rows is itself an even sample, as Sobol points
    # are.
    stratified: bool = False
    # True when the rows were made from user types, so that fresh ones can be made.
    generated: bool = False
    # The index of the pandas object that the rows came from, by which later ones are aligned.
    row_index: Any = field(default=None, metadata=NO_IDENTITY)
    # Each row's time on the wall clock, which gives the columns day, hour and weekday.
    times: Floats | None = field(default=None, metadata=WHEN_SET)
    # The contracts that the log had no column for.
    implied: frozenset[str] = field(default=frozenset(), metadata=WHEN_SET)
    # How many impressions the rows stand for, if their weights were counts.
    volume: float | None = field(default=None, metadata=NO_IDENTITY)
    # The horizon that the times are known to lie in, and the book whose terms the qualities are
    # known to meet.
    placed_on: Any = field(default=None, metadata=NO_IDENTITY)
    restricted_to: Any = field(default=None, metadata=NO_IDENTITY)
    # The log's option of that name, and for a forecast the log that it was made of. That log has
    # the method which it was `forecast_by`.
    gaps: str | None = field(default=None, metadata=NO_IDENTITY)
    source: Scenarios | None = field(default=None, metadata=NO_IDENTITY)
    forecast_by: Any = field(default=None, metadata=NO_IDENTITY)
    origins: Origins | None = field(default=None, metadata=NO_IDENTITY)
    # False once rows have been drawn apart from the other views of their readers or pages.
    are_keys_whole: bool = field(default=True, metadata=NO_IDENTITY)

    @classmethod
    def from_array(
        cls,
        names: Sequence[str],
        qualities: Any,
        *,
        weights: ArrayLike | None = None,
        columns: Mapping[str, Any] | None = None,
    ) -> Scenarios:
        """Scenarios from a table of qualities. pandas objects are aligned by their labels.

        Parameters
        ----------
        names : sequence of str
            The contracts, in the publisher's order.
        qualities : array, DataFrame or scipy sparse matrix
            Scenarios by contracts, with NaN for off target. In a sparse matrix the stored entries,
            zeros included, are on target.
        weights : array, optional
            By row, how many impressions it stands for, or any multiple of that. By default all are
            alike.
        columns : dict or DataFrame, optional
            By name, a number or a label for each row.

        Returns
        -------
        Scenarios
            With weights that sum to 1.

        Raises
        ------
        InputError
            If a shape or a label does not fit, or a number is not finite.

        Examples
        --------
        >>> qualities = [[1.0, np.nan], [2.0, 3.0]]
        >>> cy.Scenarios.from_array(["a", "b"], qualities, weights=[30, 10]).weights.tolist()
        [0.75, 0.25]
        """
        columns = {} if columns is None else dict(columns.items())
        index = row_labels(qualities, weights, *columns.values())
        if has_labels(qualities):
            qualities = aligned(
                qualities, None, Axis("contract", tuple(map(str, names))), what="the qualities"
            )
        weights = by_row(weights, index, "the weights")
        scenarios = cls.from_sparse(names, *compressed(qualities, len(names)), weights=weights)
        return replace(scenarios, row_index=index).with_columns(columns)

    @classmethod
    @internal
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
        """Make scenarios from the arrays of a compressed sparse row matrix with sorted indices."""
        rows = whole_number("the number of scenarios", len(starts) - 1, 1, MAX_SCENARIOS)
        if not np.isfinite(qualities).all():
            row = np.searchsorted(starts, np.argmin(np.isfinite(qualities)), side="right") - 1
            raise InputError(f"scenario {row} has a quality that is not finite; correct or drop it")
        mass = np.ones(rows) if weights is None else np.asarray(weights, dtype=np.float64)
        if mass.shape != (rows,) or not (
            np.isfinite(mass).all() and mass.min() >= 0 and mass.sum() > 0
        ):
            raise InputError(
                "weights must be one finite, non-negative number per scenario, not all zero"
            )
        scenarios = cls(
            tuple(map(str, names)),
            np.require(starts, np.int64, ["C", "W"]),
            np.require(targets, np.int32, ["C", "W"]),
            np.require(qualities, np.float64, ["C", "W"]),
            mass / mass.sum(),
            volume=float(mass.sum()) if weights is not None and mass.sum() > 1.001 else None,
        )
        return scenarios.with_columns(columns or {})

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return (
            f"Scenarios({len(self):,} rows, {len(self.names)} contracts, "
            f"columns={list(self.columns)})"
        )

    def __getitem__(self, rows: slice | ArrayLike) -> Scenarios:
        """Return the chosen rows, with their weights scaled to sum to 1."""
        chosen = np.atleast_1d(np.arange(len(self))[rows])  # type: ignore[index]
        weights = self.weights[chosen]
        if not weights.sum() > 0:
            raise InputError("the selection holds no scenario with a positive weight")
        index = None if self.row_index is None else self.row_index[chosen]
        return replace(self.take(chosen, weights / weights.sum()), row_index=index)

    @internal
    def take(self, rows: Ints, weights: Floats) -> Scenarios:
        starts, targets, qualities = gather(self.starts, self.targets, self.qualities, rows)
        columns = {name: column_rows(column, rows) for name, column in self.columns.items()}
        times = None if self.times is None else self.times[rows]
        marks = {
            name: getattr(self, name)
            for name in ("implied", "placed_on", "restricted_to", "gaps", "are_keys_whole")
        }
        marks["origins"] = self.origins and self.origins.take(rows)
        return Scenarios(
            self.names, starts, targets, qualities, weights, columns, times=times, **marks
        )

    # Whatever must also serve a partitioned log goes through these three. There the weights sum to
    # 1 over all parts.

    @internal
    def each(self, function: Callable[..., _T], *arguments: Any) -> list[_T]:
        """Return the function's result on each part of the rows."""
        return [function(self, *arguments)]

    @internal
    def mapped(self, function: Callable[..., Scenarios], *arguments: Any) -> Scenarios:
        return function(self, *arguments)

    @property
    def at_hand(self) -> Scenarios:
        """The rows, or where they are kept elsewhere a sample of them."""
        return self

    @internal
    def marked(self, **marks: Any) -> Scenarios:
        return self.mapped(partial(replace, **marks))

    @internal
    def known_labels(self, name: str) -> set[str]:
        return {label for part in self.each(_label_names, name) for label in part}

    @property
    @internal
    def impressions(self) -> float:
        return len(self) if self.volume is None else self.volume

    @internal
    def evenly(self, count: int) -> Scenarios:
        """Return at most `count` rows that stand for all.

        The rows are spread evenly over time, or without times over the order of the rows.
        """
        if count >= len(self):
            return self
        midpoints = (np.arange(count) + 0.5) / count
        rows, repeats = np.unique(self.at_quantiles(midpoints), return_counts=True)
        return replace(
            self.take(rows, repeats / count), volume=self.impressions, are_keys_whole=False
        )

    @internal
    def at_quantiles(self, quantiles: Floats) -> Ints:
        """Return the rows at these parts of the whole weight, in the order of time."""
        order: Ints
        if self.times is None:
            order = np.arange(len(self))
        else:
            order = np.argsort(self.times, kind="stable")
        return order[np.cumsum(self.weights[order])[:-1].searchsorted(quantiles, "right")]

    def draw(self, count: int, seed: int = 0) -> Scenarios:
        """Independent draws from the rows, by weight.

        Parameters
        ----------
        count : int
            How many impressions.
        seed : int
            Of the draws.

        Returns
        -------
        Scenarios
            With equal weights.
        """
        rows = self.drawn_rows(count, seed)
        return self.take(rows, np.full(len(rows), 1 / len(rows))).without_keys()

    @internal
    def drawn_rows(self, count: int, seed: int) -> Ints:
        count = whole_number("the number of draws", count, 1, MAX_SCENARIOS)
        generator = np.random.default_rng(valid_seed(seed))
        repeats = generator.multinomial(count, self.weights)
        return generator.permutation(np.repeat(np.arange(len(self)), repeats))

    def with_columns(self, columns: Mapping[str, Any]) -> Scenarios:
        """A copy with more columns, or with some replaced.

        Parameters
        ----------
        columns : dict or DataFrame
            By name, a number or a label for each row.

        Returns
        -------
        Scenarios
            These scenarios stay as they are.

        Raises
        ------
        InputError
            If a column has another length, or labels that do not fit.
        """
        added = {
            name: as_column(self.in_order(values, f"column {name!r}"))
            for name, values in columns.items()
        }
        for name, column in added.items():
            size = len(column.codes if isinstance(column, Labels) else column)
            if size != len(self):
                raise InputError(f"column {name!r} has {size:,} values for {len(self):,} scenarios")
        # A rule may read a column that is replaced.
        marks: dict[str, Any] = {}
        if added.keys() & self.columns.keys():
            marks["restricted_to"] = None
        extended = replace(self, columns={**self.columns, **added}, source=None, **marks)
        if "patterns" in vars(self):
            vars(extended)["patterns"] = self.patterns
        return extended

    @internal
    def without_qualities(self) -> Scenarios:
        return replace(
            self,
            starts=np.zeros_like(self.starts),
            targets=NO_TARGETS,
            qualities=np.zeros(0),
            source=None,
        )

    @internal
    def without_entries(self, places: Ints | Bools) -> Scenarios:
        """Return a copy in which these stored qualities are off target."""
        kept = np.ones(len(self.targets), dtype=bool)
        kept[places] = False
        starts = np.r_[0, np.cumsum(kept)][self.starts]
        return replace(
            self,
            starts=starts,
            targets=self.targets[kept],
            qualities=self.qualities[kept],
            source=None,
        )

    @internal
    def without_keys(self) -> Scenarios:
        """Return the rows for a solve that is to take no notice of caps on readers or pages."""
        return replace(self, are_keys_whole=False, source=None, origins=None)

    @internal
    def with_contracts(self, added: Mapping[str, str | None]) -> Scenarios:
        """Return a copy with more contracts, each with the qualities of the column given for it.

        A contract is off target where its column is empty. Given None, a contract has the quality 0
        in every row.
        """
        table = np.zeros((len(self), len(added)))
        for place, column in enumerate(added.values()):
            if column is not None:
                table[:, place] = self.column(column)
        owners, places = np.nonzero(~np.isnan(table))
        ends = self.starts[1:][owners]
        entries: dict[str, Any] = {
            "starts": self.starts + offsets(np.bincount(owners, minlength=len(self))),
            "targets": np.insert(self.targets, ends, len(self.names) + places),
            "qualities": np.insert(self.qualities, ends, table[owners, places]),
        }
        # Only a compact forecast may have to be made again, for a new contract's cap.
        source = None
        if self.source and not self.origins:
            source = self.source.with_contracts(added)
        names = (*self.names, *added)
        return replace(self, names=names, restricted_to=None, source=source, **entries)

    @internal
    def in_order(self, values: Any, what: str) -> Any:
        """Return the values in the order of the rows. A pandas object is aligned by its index."""
        if has_labels(values):
            return plain(by_row(values, self.row_index, what))
        return values

    @internal
    def column_name(self, name: str) -> str:
        """Return the name of the column that `name` means. Case and spacing do not matter."""
        is_derived = self.times is not None and folded(name) not in map(folded, self.columns)
        return find_column([*self.columns, *TIME_PARTS * is_derived], name)

    @internal
    def column(self, name: str) -> Column:
        name = self.column_name(name)
        if name in self.columns:
            return self.columns[name]
        return self._time_columns[name]

    @cached_property
    def _time_columns(self) -> dict[str, Column]:
        assert self.times is not None
        return time_columns(self.times)

    @internal
    def numbers(self, name: str) -> Floats:
        column = self.column(name)
        if isinstance(column, Labels):
            try:
                # A reader keeps the text of numbers that are spelt in two ways.
                column = np.array([float(text or "nan") for text in column.names])[column.codes]
            except ValueError:
                raise InputError(
                    f"column {name!r} holds text; name one of its values to use it as a segment"
                ) from None
        if not np.isfinite(column).all():
            row = int(np.argmin(np.isfinite(column))) + 1
            raise InputError(f"column {name!r} has no number in impression {row}; fill it in")
        return column

    @internal
    def labels(self, name: str) -> Labels:
        column = self.column_name(name)
        if column not in self._labels:
            self._labels[column] = column_labels(self.column(column))
        return self._labels[column]

    @cached_property
    def _labels(self) -> dict[str, Labels]:
        return {}

    @cached_property
    @internal
    def patterns(self) -> Patterns:
        """Return the distinct sets of contracts that target a row."""
        return find_patterns(self.starts, self.targets)

    @internal
    def supply(self, groups: Ints, count: int) -> Floats:
        """Return, by group and contract, the share of impressions on target.

        `groups` has each row's group, or -1 for none.
        """
        kinds, starts, members = self.patterns
        known = groups >= 0
        masses = sp.csr_array(
            (self.weights[known], (groups[known], kinds[known])), shape=(count, len(starts) - 1)
        )
        targeted = sp.csr_array(
            (np.ones(len(members)), members, starts), shape=(len(starts) - 1, len(self.names))
        )
        return (masses @ targeted).toarray()

    @internal
    def matrices(self) -> tuple[Any, Any]:
        """Return two sparse matrices, rows by contracts: 1 where on target, and the qualities."""
        ones = np.ones(len(self.targets))
        shape = (len(self), len(self.names))
        targeted = sp.csr_array((ones, self.targets, self.starts), shape)
        return targeted, sp.csr_array((self.qualities, targeted.indices, targeted.indptr), shape)

    @internal
    def entry_rows(self) -> Ints:
        """Return the row of each stored quality."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @internal
    def best_quality(self) -> Floats:
        """Return each row's highest on-target quality, or 0 where no contract targets the row."""
        best = np.zeros(len(self))
        targeted = np.diff(self.starts) > 0
        if targeted.any():
            best[targeted] = np.maximum.reduceat(self.qualities, self.starts[:-1][targeted])
        return best

    @internal
    def mean_best_quality(self) -> float:
        return float(self.weights @ np.abs(self.best_quality()))

    def to_sparse(self) -> Any:
        """The qualities as a sparse table.

        Returns
        -------
        scipy.sparse.csr_array
            Scenarios by contracts. Its stored entries are on target.
        """
        return self.matrices()[1].copy()

    def to_array(self) -> Floats:
        """The qualities as a dense table.

        Returns
        -------
        array
            Scenarios by contracts, with NaN where off target.
        """
        dense = np.full((len(self), len(self.names)), np.nan)
        dense[self.entry_rows(), self.targets] = self.qualities
        return dense


def _label_names(rows: Scenarios, name: str) -> tuple[str, ...]:
    return rows.labels(name).names


def joined(parts: Sequence[Scenarios], masses: Sequence[float]) -> Scenarios:
    """Join the parts in order, with each part's weights scaled in proportion to its mass."""
    first = parts[0]
    weights = [
        part.weights * (mass / part.weights.sum()) for part, mass in zip(parts, masses, strict=True)
    ]
    starts = offsets(np.concatenate([np.diff(part.starts) for part in parts]))
    targets = np.concatenate([part.targets for part in parts])
    qualities = np.concatenate([part.qualities for part in parts])
    all_weights = np.concatenate(weights) / sum(masses)
    columns = {
        name: joined_columns([part.columns[name] for part in parts]) for name in first.columns
    }
    times = None
    if first.times is not None:
        times = np.concatenate([np.asarray(part.times) for part in parts])
    return replace(
        first,
        starts=starts,
        targets=targets,
        qualities=qualities,
        weights=all_weights,
        columns=columns,
        times=times,
        stratified=False,
        row_index=None,
        source=None,
        origins=None,
    )
