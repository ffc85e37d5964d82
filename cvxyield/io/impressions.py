"""Impression logs: wide (a column per contract), long (a row per quality), or the headerless sample format."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints, offsets
from cvxyield.errors import InputError, located, unknown
from cvxyield.io.tabular.reader import read_table
from cvxyield.io.tabular.table import Sparse, Table, TableFormat, header_key
from cvxyield.market.publisher import Publisher
from cvxyield.market.scenarios import Labels, Scenarios, folded

_LONG_FORM = {
    "impression": ("impression id", "scenario"),
    "contract": ("contract id", "contract name", "advertiser", "line item"),
    "quality": (),
}


def read_scenarios(source: Any, publisher: Publisher, **options: Any) -> Scenarios:
    """Read a log from a file or a DataFrame. Other columns become features, and `weight` weights the rows.

    `options` are those of a table in a model file (`columns`, `decimal`, `sheet`, ...), and go over the
    publisher's own.
    """
    names, format = publisher.names, table_format({**publisher.log_format, **options})
    expected = [*names, *_LONG_FORM, *(alias for aliases in _LONG_FORM.values() for alias in aliases)]
    table = read_table(source, expected, format)
    if table.header is None:
        return _headerless(table, names)
    roles = {role: table.find(role, aliases) for role, aliases in _LONG_FORM.items() if role not in names}
    if roles.get("contract") is not None and roles.get("quality") is not None:
        return _long(table.without_empty_rows(), names)
    return _wide(table, names)


def table_format(options: dict[str, Any]) -> TableFormat:
    for key in options:
        if key not in TableFormat.__dataclass_fields__:
            raise InputError(unknown("table option", key, TableFormat.__dataclass_fields__))
    for key, choices in ("decimal", (".", ",")), ("empty_rows", ("keep", "skip")):
        if options.get(key) not in (None, *choices):
            raise InputError(f"{key} must be {choices[0]!r} or {choices[1]!r}, not {options[key]!r}")
    if len(options.get("separator") or ",") != 1:
        raise InputError(f"the separator must be one character, not {options['separator']!r}")
    return TableFormat(**options)


def _headerless(table: Table, names: Sequence[str]) -> Scenarios:
    table = table.without_empty_rows()
    columns = [column for column in range(len(table.cells)) if column < len(names) or table.filled(column).any()]
    if len(columns) != len(names) or not all(table.filled(column).all() for column in columns):
        raise InputError(
            f"{table.source}: no row names the contracts, and it is not a full table of {len(names)} "
            f"columns with 0 for off target; add a header such as {','.join(names[:3])}{',...' * (len(names) > 3)}"
        )
    numbers = [Sparse(rows[values != 0], values[values != 0]) for rows, values in table.numbers(columns)]
    return _assemble(table, names, numbers, columns)


def _wide(table: Table, names: Sequence[str]) -> Scenarios:
    # Names that differ only in case or punctuation must be spelt exactly.
    keys = [header_key(name) for name in names]
    columns = []
    for name, key in zip(names, keys, strict=True):
        is_clear = keys.count(key) == 1 or name in (table.header or []) or name in table.format.columns
        if not is_clear or (column := table.find(name)) is None:
            raise table.lacks(f"contract {name!r}, which needs one even if it is empty")
        columns.append(column)
    table = _without_padding(table, columns)
    return _assemble(table, names, table.numbers(columns, percent_headers=False), columns)


def _without_padding(table: Table, columns: Sequence[int]) -> Table:
    """A row of empty cells is an impression that no contract targets, unless it looks like padding."""
    empty, choice = table.empty_rows(), table.format.empty_rows
    others = [column for column in range(len(table.cells)) if column not in columns]
    # With one column, an untargeted impression is an empty line; at the end of the file it is just that.
    trailing = np.arange(len(table)) > np.flatnonzero(~empty).max(initial=-1)
    keep = ~table.blank | (len(table.cells) == 1) & ~trailing
    if choice == "skip" or (
        choice is None and table.hand_made and any(table.filled(column).any() for column in others)
    ):
        keep = ~empty
    elif choice is None and table.hand_made:
        doubtful = empty & keep
        is_padding = doubtful.sum() > 1 and trailing[doubtful].all()
        if doubtful.any():
            reading = "padding" if is_padding else "impressions that no contract targets"
            warnings.warn(
                f"{table.source}: {doubtful.sum():,} rows of empty cells, from {table.row_word} "
                f"{table.lines[doubtful][0]}, were read as {reading}; "
                'state empty_rows = "keep" or "skip" for this table',
                stacklevel=4,
            )
        keep &= ~(doubtful & is_padding)
    if not keep.any():
        raise InputError(f"{table.source}: has no impressions below its header; check the export")
    return table.filtered(keep)


def _assemble(table: Table, names: Sequence[str], numbers: Sequence[Sparse], used: Sequence[int]) -> Scenarios:
    rows, values = (np.concatenate(parts) for parts in zip(*numbers, strict=True))
    starts = offsets([len(column.rows) for column in numbers])
    matrix = sp.csc_array((values, rows, starts), shape=(len(table), len(names))).tocsr()
    return _scenarios(table, names, matrix.indptr, matrix.indices, matrix.data, used, None)


def _long(table: Table, names: Sequence[str]) -> Scenarios:
    used = key, contract, quality = [table.require(role, aliases) for role, aliases in _LONG_FORM.items()]
    impressions, firsts = table.groups([key])
    contracts, (qualities,) = _contract_indices(table, contract, names), table.dense([quality])
    if (orphans := (contracts < 0) & ~np.isnan(qualities)).any():
        raise table.error(int(orphans.argmax()), contract, "is empty beside a quality; name the contract")
    # A row without a quality only says that the impression arrived.
    rows = np.flatnonzero(~np.isnan(qualities))
    pairs = impressions[rows] * len(names) + contracts[rows]
    order = np.argsort(pairs, kind="stable")
    if (twice := np.diff(pairs[order]) == 0).any():
        raise table.error(
            rows[order[twice.argmax() + 1]], contract, "repeats this impression and contract; keep one row"
        )
    rows = rows[order]
    starts = offsets(np.bincount(impressions[rows], minlength=len(firsts)))
    scenarios = _scenarios(table, names, starts, contracts[rows], qualities[rows], used, firsts)
    return _without_row_level(scenarios, table, used, impressions)


def _without_row_level(scenarios: Scenarios, table: Table, used: Sequence[int], impressions: Ints) -> Scenarios:
    """A column that varies within an impression does not describe it, so it is no feature."""

    def is_constant(name: str, by_row: Any) -> bool:
        kept = scenarios.columns[name]
        if isinstance(kept, Labels):
            return np.array_equal(kept.codes[impressions], by_row.codes)
        return np.array_equal(kept[impressions], by_row, equal_nan=True)

    by_row = table.extra_columns(used)
    return replace(
        scenarios, columns={name: kept for name, kept in scenarios.columns.items() if is_constant(name, by_row[name])}
    )


def _contract_indices(table: Table, column: int, names: Sequence[str]) -> Ints:
    codes, given = table.labels(column)
    renamed = {theirs: ours for ours, theirs in table.format.columns.items() if ours in names}
    known = {folded(name): index for index, name in enumerate(names)} | {
        name: index for index, name in enumerate(names)
    }
    lookup = np.full(len(given), -1)
    for code, name in enumerate(given):
        index = known.get(renamed.get(name, name), known.get(folded(name)))
        if name and index is None:
            raise table.error(int(np.argmax(codes == code)), column, unknown("contract", name, names))
        lookup[code] = -1 if index is None else index
    return lookup[codes]


def _scenarios(
    table: Table,
    names: Sequence[str],
    starts: Ints,
    targets: Ints,
    qualities: Floats,
    used: Sequence[int],
    firsts: Ints | None,
) -> Scenarios:
    weights, column = None, None if "weight" in map(folded, names) else table.find("weight")
    if column is not None:
        (weights,) = table.dense([column], required=True)
        weights, used = weights if firsts is None else weights[firsts], [*used, column]
    columns = table.extra_columns(used, firsts)
    with located(table.source):
        return Scenarios.from_sparse(names, starts, targets, qualities, weights=weights, columns=columns)
