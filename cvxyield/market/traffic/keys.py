"""The keys that caps count by, as the rows of a log have them, and the rows that they tie."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxyield.arrays import Bools, Ints, golden_lots
from cvxyield.market.labels import Column, Labels
from cvxyield.market.sales.caps import NO_VALUES, PAGE, READER, key_column, names_of_key
from cvxyield.market.times import DAY, TIME_PARTS
from cvxyield.market.traffic.origins import Origins
from cvxyield.market.traffic.scenarios import Scenarios

# A column with no more values than this describes impressions, and does not name their readers.
_MOST_SEGMENTS = 100
# A key is passing even if this part of its values last longer, as a tab that is left open does.
_STRAGGLERS = 0.01


class Kind(Enum):
    """What a value stands for, which decides what becomes of it in a forecast."""

    # A reader, who comes back when the log is repeated. A row's weight multiplies the readers.
    LASTING = "lasting"
    # A page or a session. A row's weight multiplies those too, and each copy is a new one.
    PASSING = "passing"
    # A section or a region, of which there is only one whatever the weights.
    SEGMENT = "segment"


@dataclass(frozen=True, eq=False)
class Key:
    """The key `name` is in the `column` of these `rows`."""

    name: str
    column: str
    rows: Scenarios

    @classmethod
    def of(cls, rows: Scenarios, name: str) -> Key | None:
        """Return the key of this name in these rows.

        Returns None if the rows lack the column, or have been parted from other rows with the same
        values.
        """
        derived = TIME_PARTS if rows.times is not None else ()
        column = key_column([*rows.columns, *derived], name)
        if column is None or not rows.are_keys_whole:
            return None
        return cls(name, column, rows)

    @property
    def has_value(self) -> Bools:
        cells = self.rows.column(self.column)
        if not isinstance(cells, Labels):
            return ~np.isnan(cells)
        return np.array([name not in NO_VALUES for name in cells.names])[cells.codes]

    @cached_property
    def codes(self) -> Ints:
        """Return, by row, the number of the row's value, or -1 if the row has no value."""
        return np.where(self.has_value, _numbered(self.rows.column(self.column)), -1)

    @cached_property
    def kind(self) -> Kind:
        if self.name in names_of_key(READER):
            return Kind.LASTING
        if self.name in names_of_key(PAGE) or self._is_short_lived():
            return Kind.PASSING
        if len(np.unique(self.codes)) <= _MOST_SEGMENTS:
            return Kind.SEGMENT
        return Kind.LASTING

    def _is_short_lived(self) -> bool:
        """Say whether the values each last under a day in the log, and under half of the log."""
        is_known = self.codes >= 0
        if self.rows.times is None or self.column in TIME_PARTS or not is_known.any():
            return False
        in_log = self.rows.times - origins_of(self.rows).of_rows("shift")
        times = in_log[is_known]
        codes = np.unique(self.codes[is_known], return_inverse=True)[1]
        firsts = np.full(codes.max() + 1, np.inf)
        lasts = -firsts
        np.minimum.at(firsts, codes, times)
        np.maximum.at(lasts, codes, times)
        lifetime = np.quantile(lasts - firsts, 1 - _STRAGGLERS)
        return bool(lifetime < min(DAY, np.ptp(times) / 2))


def _numbered(cells: Column) -> Ints:
    if not isinstance(cells, Labels):
        return np.unique(cells, return_inverse=True)[1]
    if len(set(cells.names)) == len(cells.names):
        return cells.codes.astype(np.int64)
    # Two cells that differ only in their spaces have one label.
    return np.unique(cells.names, return_inverse=True)[1][cells.codes]


def origins_of(rows: Scenarios) -> Origins:
    return rows.origins or Origins.unmoved(len(rows))


def with_keys(rows: Scenarios, values: Mapping[str, Ints]) -> Scenarios:
    """Return the rows with these numbers in the keys' columns, and no value for -1."""
    columns = {name: np.where(codes < 0, np.nan, codes) for name, codes in values.items()}
    return replace(rows, columns={**rows.columns, **columns}, are_keys_whole=True, origins=None)


def parties(keys: Sequence[Key], count: int) -> Ints:
    """Return each row's *party*.

    A party is the rows that share a value of any key, directly or through other rows.
    """
    return linked([key.codes for key in keys], count)


def linked(columns: Sequence[Ints], count: int) -> Ints:
    """Number the sets of rows that the columns' codes link. A code of -1 links nothing."""
    owners = [np.flatnonzero(codes >= 0) for codes in columns]
    leaders = []
    for codes, rows in zip(columns, owners, strict=True):
        leader_of_code = np.zeros(codes.max(initial=0) + 1, np.int64)
        leader_of_code[codes[rows]] = rows
        leaders.append(leader_of_code[codes[rows]])
    none = np.zeros(0, np.int64)
    ends = np.concatenate([none, *owners]), np.concatenate([none, *leaders])
    links = sp.coo_array((np.ones(len(ends[0]), bool), ends), (count, count))
    return np.asarray(connected_components(links, directed=False)[1], np.int64)


def of_some_parties(rows: Scenarios, keys: Sequence[Key], count: int) -> Scenarios:
    """Return about `count` rows that stand for all.

    A reader or a page is kept whole or not at all.
    """
    if count >= len(rows):
        return rows
    lots = golden_lots(parties([key for key in keys if key.kind is not Kind.SEGMENT], len(rows)))
    return replace(rows[lots <= np.quantile(lots, count / len(rows))], volume=rows.impressions)
