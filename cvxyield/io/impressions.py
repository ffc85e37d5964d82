"""Impression logs: wide (a column per contract), long (a row per quality), or the headerless sample format."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints, offsets
from cvxyield.errors import InputError, listed, located, unknown
from cvxyield.io.log_columns import WEIGHT, features_of, weights_of
from cvxyield.io.tabular.furniture import without_totals
from cvxyield.io.tabular.headers import header_key, whole_id
from cvxyield.io.tabular.numbers import Sparse, sparse, without_nulls
from cvxyield.io.tabular.options import merged, stating, table_format
from cvxyield.io.tabular.reader import read_table
from cvxyield.io.tabular.roles import Role, candidates, check_ids, lacks, mapped, named, names_of, require
from cvxyield.io.tabular.table import Table
from cvxyield.market.alignment import has_labels
from cvxyield.market.publisher import Publisher
from cvxyield.market.scenarios import Scenarios

_IMPRESSION = Role(
    "impression", ("impression id, scenario", "request id, ad request id, auction id, event id", "request, auction, id")
)
_CONTRACT = Role(
    "contract",
    ("contract name, line item, line item name", "contract id, line item id", "campaign, campaign id", "advertiser"),
)
_QUALITY = Role("quality", ("pctr, predicted ctr, quality score, pcvr", "score, ctr"), is_amount=True)
ROLES = (_IMPRESSION, _CONTRACT, _QUALITY, WEIGHT)


def read_scenarios(source: Any, publisher: Publisher, **options: Any) -> Scenarios:
    """Read a log from a file, a Parquet folder or a DataFrame. Other columns become features.

    `options` are those of a table in a model file (`columns`, `decimal`, `sheet`, ...), and go over the
    publisher's own.
    """
    names, format = publisher.names, table_format(merged(publisher.log_format, options))
    table = read_table(source, [*names, *names_of(ROLES[:3])], format)
    table = without_totals(table, {header_key(name) for name in (*names, *format.columns.values())})
    if table.header is None:
        return _headerless(table, names)
    columns = _contract_columns(table, names)
    own = {column for column in columns if column is not None}
    contract, quality = (candidates(table, role, own) for role in (_CONTRACT, _QUALITY))
    if contract and quality and (None in columns or "quality" in format.columns or named(table, "quality") is not None):
        return _long(table.without_empty_rows(), names, own)
    if None in columns:
        absent = names[columns.index(None)]
        error = lacks(table, f"contract {absent!r}, which needs one even if it is empty", absent)
        long = "A log with a row for each impression and contract needs the columns impression, contract and quality"
        raise error if own else InputError(f"{error}. {long}")
    scenarios = _wide(table, names, [column for column in columns if column is not None])
    return (
        replace(scenarios, row_index=source.index)
        if has_labels(source) and len(source) == len(scenarios)
        else scenarios
    )


def _contract_columns(table: Table, names: Sequence[str]) -> list[int | None]:
    """Names that differ only in case or punctuation must be spelt exactly."""
    uses, header = Counter(map(header_key, names)), set(table.header or [])
    present = set(map(header_key, header))
    columns = []
    for name in names:
        is_clear = name in header or (uses[header_key(name)] == 1 and header_key(name) in present)
        is_mapped = name in table.format.columns
        columns.append(mapped(table, name) if is_mapped else named(table, name) if is_clear else None)
    return columns


def _headerless(table: Table, names: Sequence[str]) -> Scenarios:
    table = table.without_empty_rows()
    columns = [column for column in range(len(table.cells)) if column < len(names) or len(table.cells[column])]
    if len(columns) != len(names) or any(len(table.cells[column]) < len(table) for column in columns):
        raise InputError(
            f"{table.source}: no row names the contracts, and it is not a full table of {len(names)} "
            f"columns with 0 for off target; add a header such as {','.join(names[:3])}{',...' * (len(names) > 3)}"
        )
    table.reading.remarks.append("no header, so a column for each contract in order, with 0 for off target")
    return _assemble(table, names, _without_zeros(sparse(table, columns)), columns)


def _wide(table: Table, names: Sequence[str], columns: Sequence[int]) -> Scenarios:
    table = _without_padding(table, columns)
    # A % that is part of a contract's name says nothing of its qualities.
    in_percent = {at for at, name in zip(columns, names, strict=True) if table.title(at).count("%") > name.count("%")}
    numbers = sparse(table, columns, in_percent)
    if table.format.zeros == "off-target":
        numbers = _without_zeros(numbers)
    is_full = table.format.zeros is None and all(len(rows) == len(table) for rows, _ in numbers)
    if is_full and (zeros := sum(int((values == 0).sum()) for _, values in numbers)):
        table.warn(
            f"no contract has an empty cell, and {zeros:,} cells of 0 were read as on target with quality 0; "
            f"if they mean off target, {stating('zeros', 'off-target')}, or else 'quality'"
        )
    table.reading.remarks.append(f"qualities from {listed([table.title(column) for column in columns], 3)}")
    return _assemble(table, names, numbers, columns)


def _without_zeros(numbers: list[Sparse]) -> list[Sparse]:
    return [Sparse(rows[values != 0], values[values != 0]) for rows, values in numbers]


def _without_padding(table: Table, columns: Collection[int]) -> Table:
    """A row of empty cells is an impression that no contract targets, unless it looks like padding."""
    empty, choice = table.empty_rows(), table.format.empty_rows
    has_others = any(len(cells) for column, cells in enumerate(table.cells) if column not in columns)
    # With one column, an untargeted impression is an empty line; at the end of the file it is just that.
    trailing = np.logical_and.accumulate(empty[::-1])[::-1]
    keep = ~table.blank | (len(table.cells) == 1) & ~trailing
    if choice == "skip" or (choice is None and table.hand_made and has_others):
        keep = ~empty
    elif choice is None and table.hand_made:
        doubtful = empty & keep
        is_padding = doubtful.sum() > 1 and trailing[doubtful].all()
        if doubtful.any():
            reading = "padding" if is_padding else "impressions that no contract targets"
            table.warn(
                f"{doubtful.sum():,} rows of empty cells, from {table.row_word} {table.lines[doubtful][0]}, "
                f"were read as {reading}; {stating('empty_rows', 'keep')}, or 'skip'"
            )
        keep &= ~(doubtful & is_padding)
    if not keep.any():
        raise InputError(f"{table.source}: has no impressions below its header; check the export")
    return table.without(~keep, "empty")


def _assemble(table: Table, names: Sequence[str], numbers: list[Sparse], used: Collection[int]) -> Scenarios:
    """Column by column, each freed once it is placed, so that the qualities are never held three times."""
    widths = np.zeros(len(table), np.int32)
    for rows, _ in numbers:
        widths[rows] += 1
    starts = offsets(widths)
    ends, targets, qualities = starts[1:].copy(), np.empty(starts[-1], np.int32), np.empty(starts[-1])
    while numbers:
        rows, values = numbers.pop()
        ends[rows] = places = ends[rows] - 1
        targets[places], qualities[places] = len(numbers), values
    return _scenarios(table, names, (starts, targets, qualities), used, None)


def _long(table: Table, names: Sequence[str], reserved: Collection[int]) -> Scenarios:
    known = set(map(header_key, names))

    def names_contracts(column: int) -> bool:
        return not known.isdisjoint(map(header_key, table.cells[column].coded()[1]))

    contract = require(table, _CONTRACT, reserved=reserved, fits=names_contracts)
    key, quality = (require(table, role, reserved=reserved) for role in (_IMPRESSION, _QUALITY))
    check_ids(table, key)
    impressions, firsts = table.groups([key])
    contracts, numbers = _contract_indices(table, contract, names), sparse(table, [quality], _percent(table, quality))
    # A row without a quality only says that the impression arrived.
    ((rows, qualities),) = _without_zeros(numbers) if table.format.zeros == "off-target" else numbers
    table.refuse(contract, table.marked(rows[contracts[rows] < 0]), "is empty beside a quality; name the contract")
    pairs = impressions[rows] * len(names) + contracts[rows]
    order = np.argsort(pairs, kind="stable")
    twice = rows[order[1:][np.diff(pairs[order]) == 0]]
    table.refuse(contract, table.marked(twice), "repeats this impression and contract; keep one row")
    starts = offsets(np.bincount(impressions[rows], minlength=len(firsts)))
    entries = starts, contracts[rows[order]], qualities[order]
    return _scenarios(table, names, entries, (key, contract, quality), impressions)


def _percent(table: Table, column: int) -> list[int]:
    return [column] * ("%" in table.title(column))


def _contract_indices(table: Table, column: int, names: Sequence[str]) -> Ints:
    """-1 where the cell is empty."""
    check_ids(table, column)
    uses, cells = Counter(map(header_key, names)), table.cells[column]
    loosely = {header_key(name): index for index, name in enumerate(names) if uses[header_key(name)] == 1}
    exactly = {table.format.columns.get(name, name): index for index, name in enumerate(names)}
    exactly = {name: index for index, name in enumerate(names)} | exactly
    if not {"na", "none", "null"} & loosely.keys():
        cells = without_nulls(table, [column])[column]
    codes, given = cells.coded()
    lookup, indices = np.zeros(len(given), np.int32), np.full(len(table), -1, np.int32)
    for code, name in enumerate(given):
        if (index := exactly.get(name, loosely.get(header_key(name)))) is None:
            raise table.error(cells.rows[np.argmax(codes == code)], column, unknown("contract", whole_id(name), names))
        lookup[code] = index
    indices[cells.rows] = lookup[codes]
    return indices


def _scenarios(
    table: Table, names: Sequence[str], entries: tuple[Ints, Ints, Floats], used: Collection[int], owners: Ints | None
) -> Scenarios:
    """In long form, `owners` has the impression of each row."""
    weights, used = weights_of(table, used, owners)
    columns = features_of(table, used, owners)
    table.report(f"{len(entries[0]) - 1:,} impressions")
    with located(table.source):
        return Scenarios.from_sparse(names, *entries, weights=weights, columns=columns)
