"""Read impression logs.

A log is wide (a column per contract), long (a row per quality), or in the headerless sample format.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Floats, Ints, offsets
from cvxyield.errors import InputError, ignoring, listed, located, unknown
from cvxyield.io.log_columns import (
    UNFILLED,
    WEIGHT,
    common_quality,
    features_of,
    first_rows,
    weights_of,
)
from cvxyield.io.report_periods import by_day
from cvxyield.io.tabular.headers import header_key, whole_id
from cvxyield.io.tabular.numbers import Sparse, dense, sparse, without_nulls
from cvxyield.io.tabular.options import merged, stating, table_format
from cvxyield.io.tabular.reader import read_table
from cvxyield.io.tabular.roles import (
    Role,
    candidates,
    check_ids,
    lacks,
    mapped,
    named,
    names_of,
    require,
)
from cvxyield.io.tabular.summary_rows import without_totals
from cvxyield.io.tabular.table import Table
from cvxyield.io.time_columns import TIME, log_times
from cvxyield.market.alignment import has_labels
from cvxyield.market.labels import folded
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.caps import names_of_key
from cvxyield.market.traffic.scenarios import Scenarios

_IMPRESSION = Role(
    "impression",
    (
        "impression id, scenario",
        "request id, ad request id, auction id, event id",
        "request, auction, id",
    ),
)
_CONTRACT = Role(
    "contract",
    (
        "contract name, line item, line item name",
        "contract id, line item id",
        "campaign, campaign id",
        "advertiser",
    ),
)
_QUALITY = Role(
    "quality", ("pctr, predicted ctr, quality score, pcvr", "score, ctr"), is_amount=True
)
ROLES = (_IMPRESSION, _CONTRACT, _QUALITY, WEIGHT, UNFILLED, TIME)


def read_scenarios(source: Any, publisher: Publisher, **options: Any) -> Scenarios:
    """Read a log of impressions.

    Parameters
    ----------
    source : path or DataFrame
        A file or a folder of Parquet parts, wide (a column of qualities for each contract) or long.
        Other columns become features.
    publisher : Publisher
        Whose contracts and rules the columns are matched to.
    **options
        Table options, as in a model file: `columns`, `decimal`, `sheet` and so on. They go over the
        publisher's own.

    Returns
    -------
    Scenarios
        In the order of the rows.

    Raises
    ------
    InputError
        With the row and the column that cannot be read.

    Examples
    --------
    >>> import pandas as pd
    >>> log = pd.DataFrame({"1": [900, None], "2": [None, 700], "3": [50, 60]})
    >>> log["device"] = ["tv", "phone"]
    >>> cy.read_scenarios(log, cy.load("example"))
    Scenarios(2 rows, 3 contracts, columns=['device'])
    """
    part = read_part(source, publisher, options)
    publisher.book.rules.warn_of_doubts(part.rows)
    return part.rows


class LogPart(NamedTuple):
    """The rows that were read from a log, or from one part of a log.

    `mass` is the sum of the weights as they were written. `reading` says how the table was read.
    """

    rows: Scenarios
    mass: float
    reading: str


def read_part(source: Any, publisher: Publisher, options: Mapping[str, Any]) -> LogPart:
    names = publisher.names
    book = publisher.book
    format = table_format(merged(publisher.log_format, options))
    ruled = book.rules.columns.values()
    timed = names_of([TIME]) if publisher.horizon.is_dated else []
    table = read_table(source, [*names, *names_of(ROLES[:3]), *ruled, *timed], format)
    table = without_totals(table, {header_key(name) for name in (*names, *format.columns.values())})
    entries = _headerless(table, names) if table.header is None else _with_header(table, publisher)
    part = _scenarios(entries, publisher)
    scenarios = part.rows
    if has_labels(source) and entries.owners is None and len(source) == len(scenarios):
        scenarios = replace(scenarios, row_index=source.index)
    with located(table.source):
        scenarios = book.timed(scenarios)
        book.rules.check_columns(scenarios)
        # A log that is too large for its caps is refused later, unless a sample of it is taken.
        if scenarios.implied and not book.excess_pairs(scenarios, heeds_flights=False):
            scenarios = book.with_implied(scenarios)
    return part._replace(rows=scenarios)


class _Entries(NamedTuple):
    """A log's qualities as compressed rows, and the table that has the other columns.

    In long form, `owners` has the impression of each row. `absent` are the contracts that the log
    does not have.
    """

    table: Table
    matrix: tuple[Ints, Ints, Floats]
    used: Collection[int]
    owners: Ints | None = None
    absent: Collection[str] = ()


def _with_header(table: Table, publisher: Publisher) -> _Entries:
    names = publisher.names
    columns = _contract_columns(table, publisher.names)
    own = {column for column in columns if column is not None}
    contract, quality = (candidates(table, role, own) for role in (_CONTRACT, _QUALITY))
    is_stated = "quality" in table.format.columns or named(table, "quality") is not None
    if contract and quality and (None in columns or is_stated):
        consumed: list[int] = []
        if named(table, "quality") is not None:
            consumed = _consumed_columns(table, publisher)
        return _long(table.without_empty_rows(), names, {*own, *consumed})
    absent = [name for name, column in zip(names, columns, strict=True) if column is None]
    needed = [name for name in absent if not publisher.standings[publisher.index(name)].idle]
    has_terms = any(contract.targeting or contract.measure for contract in publisher.contracts)
    if needed and not (publisher.horizon.is_dated or has_terms):
        error = lacks(
            table, f"contract {needed[0]!r}, which needs one even if it is empty", needed[0]
        )
        long = (
            "A log with a row for each impression and contract needs the columns impression, "
            "contract and quality"
        )
        raise error if own else InputError(f"{error}. {long}")
    return _wide(table, names, columns)._replace(absent=absent)


def _contract_columns(table: Table, names: Sequence[str]) -> list[int | None]:
    """Return each contract's column, or None where the contract has no column.

    Names that differ only in case or punctuation must be spelt exactly.
    """
    uses = Counter(map(header_key, names))
    header = set(table.header or [])
    present = set(map(header_key, header))
    columns: list[int | None] = []
    for name in names:
        is_clear = name in header or (uses[header_key(name)] == 1 and header_key(name) in present)
        if name in table.format.columns:
            columns.append(mapped(table, name))
        elif is_clear:
            columns.append(named(table, name))
        else:
            columns.append(None)
    return columns


def _headerless(table: Table, names: Sequence[str]) -> _Entries:
    table = table.without_empty_rows()
    columns = [
        column
        for column in range(len(table.cells))
        if column < len(names) or len(table.cells[column])
    ]
    if len(columns) != len(names) or any(
        len(table.cells[column]) < len(table) for column in columns
    ):
        example = ",".join(names[:3]) + (",..." if len(names) > 3 else "")
        raise InputError(
            f"{table.source}: no row names the contracts, "
            f"and it is not a full table of {len(names)} "
            f"columns with 0 for off target; add a header such as {example}"
        )
    table.reading.remarks.append(
        "no header, so a column for each contract in order, with 0 for off target"
    )
    return _Entries(table, _compressed(len(table), _without_zeros(sparse(table, columns))), columns)


def _wide(table: Table, names: Sequence[str], found: Sequence[int | None]) -> _Entries:
    present = {
        name: column for name, column in zip(names, found, strict=True) if column is not None
    }
    columns = list(present.values())
    table = _without_padding(table, columns)
    # A % that is part of a contract's name says nothing of its qualities.
    in_percent = {
        at for name, at in present.items() if table.title(at).count("%") > name.count("%")
    }
    numbers = sparse(table, columns, in_percent)
    if table.format.zeros == "off-target":
        numbers = _without_zeros(numbers)
    is_full = table.format.zeros is None and all(len(rows) == len(table) for rows, _ in numbers)
    if is_full and (zeros := sum(int((values == 0).sum()) for _, values in numbers)):
        table.warn(
            f"no contract has an empty cell, and {zeros:,} cells of 0 were read as on "
            "target with quality 0; "
            f"if they mean off target, {stating('zeros', 'off-target')}, or else 'quality'"
        )
    if columns:
        table.reading.remarks.append(f"qualities from {listed(list(map(table.title, columns)), 3)}")
    numbers = [
        Sparse(np.zeros(0, np.int32), np.zeros(0)) if column is None else numbers.pop(0)
        for column in found
    ]
    return _Entries(table, _compressed(len(table), numbers), columns)


def _without_zeros(numbers: list[Sparse]) -> list[Sparse]:
    return [Sparse(rows[values != 0], values[values != 0]) for rows, values in numbers]


def _without_padding(table: Table, columns: Collection[int]) -> Table:
    """Drop the rows of empty cells that look like padding.

    Any other row of empty cells is an impression that no contract targets.
    """
    empty = table.empty_rows()
    choice = table.format.empty_rows
    has_others = any(
        len(cells) for column, cells in enumerate(table.cells) if column not in columns
    )
    # With one column, an untargeted impression is an empty line; at the end of the file it is just
    # that.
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
                f"{doubtful.sum():,} rows of empty cells, "
                f"from {table.row_word} {table.lines[doubtful][0]}, "
                f"were read as {reading}; {stating('empty_rows', 'keep')}, or 'skip'"
            )
        keep &= ~(doubtful & is_padding)
    if not keep.any():
        raise InputError(f"{table.source}: has no impressions below its header; check the export")
    return table.without(~keep, "empty")


def _compressed(count: int, numbers: list[Sparse]) -> tuple[Ints, Ints, Floats]:
    """Return the columns' numbers as compressed rows: starts, targets and qualities.

    Each column is taken out of `numbers` as it is placed, so that the qualities are never held
    three times.
    """
    widths = np.zeros(count, np.int32)
    for rows, _ in numbers:
        widths[rows] += 1
    starts = offsets(widths)
    ends = starts[1:].copy()
    targets = np.empty(starts[-1], np.int32)
    qualities = np.empty(starts[-1])
    while numbers:
        rows, values = numbers.pop()
        places = ends[rows] - 1
        ends[rows] = places
        targets[places] = len(numbers)
        qualities[places] = values
    return starts, targets, qualities


def _long(table: Table, names: Sequence[str], reserved: Collection[int]) -> _Entries:
    known = set(map(header_key, names))

    def names_contracts(column: int) -> bool:
        return not known.isdisjoint(map(header_key, table.cells[column].coded()[1]))

    contract = require(table, _CONTRACT, reserved=reserved, fits=names_contracts)
    key, quality = (require(table, role, reserved=reserved) for role in (_IMPRESSION, _QUALITY))
    check_ids(table, key)
    impressions, firsts = table.groups([key])
    contracts = _contract_indices(table, contract, names)
    numbers = sparse(table, [quality], _percent(table, quality))
    # A row without a quality only says that the impression arrived.
    if table.format.zeros == "off-target":
        numbers = _without_zeros(numbers)
    rows, qualities = numbers[0]
    table.refuse(
        contract,
        table.marked(rows[contracts[rows] < 0]),
        "is empty beside a quality; name the contract",
    )
    pairs = impressions[rows] * len(names) + contracts[rows]
    order = np.argsort(pairs, kind="stable")
    twice = rows[order[1:][np.diff(pairs[order]) == 0]]
    table.refuse(
        contract, table.marked(twice), "repeats this impression and contract; keep one row"
    )
    starts = offsets(np.bincount(impressions[rows], minlength=len(firsts)))
    mentions = np.bincount(contracts + 1, minlength=len(names) + 1)[1:]
    absent = [name for name, count in zip(names, mentions, strict=True) if not count]
    return _Entries(
        table,
        (starts, contracts[rows[order]], qualities[order]),
        (key, contract, quality),
        impressions,
        absent,
    )


def _percent(table: Table, column: int) -> list[int]:
    return [column] if "%" in table.title(column) else []


def _contract_indices(table: Table, column: int, names: Sequence[str]) -> Ints:
    """Return the index of the contract that each row names, or -1 where the cell is empty."""
    check_ids(table, column)
    uses = Counter(map(header_key, names))
    cells = table.cells[column]
    loosely = {
        header_key(name): index for index, name in enumerate(names) if uses[header_key(name)] == 1
    }
    exactly = {table.format.columns.get(name, name): index for index, name in enumerate(names)}
    exactly = {name: index for index, name in enumerate(names)} | exactly
    if not {"na", "none", "null"} & loosely.keys():
        cells = without_nulls(table, [column])[column]
    codes, given = cells.coded()
    lookup = np.zeros(len(given), np.int32)
    indices = np.full(len(table), -1, np.int32)
    for code, name in enumerate(given):
        index = exactly.get(name, loosely.get(header_key(name)))
        if index is None:
            raise table.error(
                cells.rows[np.argmax(codes == code)],
                column,
                unknown("contract", whole_id(name), names),
            )
        lookup[code] = index
    indices[cells.rows] = lookup[codes]
    return indices


def _scenarios(entries: _Entries, publisher: Publisher) -> LogPart:
    table, matrix, used, owners, absent = entries
    times = _times(table, publisher, used)
    if publisher.horizon.is_dated:
        by_role = table.reading.taken
        time_columns = [by_role[role] for role in ("time", "date", "hour") if role in by_role]
        used = [*used, *time_columns]
    weights, used = weights_of(table, used, owners)
    amounts, taken = _own_amounts(entries, publisher)
    columns = features_of(table, [*used, *taken], owners, _named_columns(publisher)) | amounts
    # A long log that never names a contract says that nothing targets it, unless a rule says
    # otherwise.
    ruled = [
        contract.name for contract in publisher.contracts if contract.targeting or owners is None
    ]
    if implied := [name for name in ruled if name in absent]:
        columns = {name: column for name, column in columns.items() if folded(name) != "quality"}
        quality = "0"
        reserved = [*used, *_consumed_columns(table, publisher)]
        if (common := common_quality(table, reserved, _QUALITY)) is not None:
            columns["quality"] = dense(table, [common], required=True)[0]
            quality = f"that of the column {table.title(common)}"
        table.reading.remarks.append(
            f"the quality of {len(implied):,} contracts without a column is {quality}"
        )
        owing = [
            repr(name) for name in implied if not publisher.standings[publisher.index(name)].idle
        ]
        if owing and len(implied) < len(publisher.names):
            table.warn(f"has nothing for {listed(owing)}, whose quality is taken to be {quality}")
    if weights is None:
        reading = table.report(f"{len(matrix[0]) - 1:,} impressions")
    else:
        reading = table.report(f"{len(weights):,} weighted rows")
    with located(table.source):
        scenarios = Scenarios.from_sparse(
            publisher.names, *matrix, weights=weights, columns=columns
        )
    if times is not None and owners is not None:
        times = times[first_rows(owners)]
    mass = len(scenarios) if weights is None else weights.sum()
    scenarios = replace(scenarios, times=times, implied=frozenset(implied), gaps=table.format.gaps)
    if publisher.horizon.is_dated:
        listed_impressions = scenarios.impressions
        scenarios = by_day(scenarios, table)
        mass *= scenarios.impressions / listed_impressions
    return LogPart(scenarios, float(mass), reading)


def _consumed_columns(table: Table, publisher: Publisher) -> list[int]:
    """Return the columns of the rates that goals consume, which are not taken for the quality.

    No column is held back if the user stated the column of the quality.
    """
    if "quality" in table.format.columns:
        return []
    book = publisher.book
    columns = (named(table, book.measures[place].consumes) for place in book.amount_places)
    return [column for column in columns if column is not None]


def _own_amounts(entries: _Entries, publisher: Publisher) -> tuple[dict[str, Floats], list[int]]:
    """Split each column of a long log that contracts consume into one column for each contract.

    Returns the new columns by name, and the places of the columns that were split.
    """
    table = entries.table
    owners = entries.owners
    amounts: dict[str, Floats] = {}
    by_column: dict[int, Floats] = {}
    if owners is None or not publisher.book.measures:
        return amounts, []
    contracts = _contract_indices(table, table.reading.taken["contract"], publisher.names)
    for place, measure in publisher.book.measures.items():
        column = None if measure.is_quality else named(table, measure.consumes)
        if column is not None and (is_own := contracts == place).any():
            if column not in by_column:
                (by_column[column],) = dense(table, [column])
            own = np.full(owners.max() + 1, np.nan)
            own[owners[is_own]] = by_column[column][is_own]
            amounts[measure.own_column(publisher.names[place])] = own
    return amounts, list(by_column)


def _named_columns(publisher: Publisher) -> list[str]:
    """Return the columns that a rule, an event, a cap, a constraint or the exchange names."""
    ruled = [*publisher.book.rules.columns, *publisher.method.event_book.rules.columns]
    constrained = [str(table["column"]) for table in publisher.constraints if "column" in table]
    capped = [name for key in publisher.book.keys for name in names_of_key(key)]
    return [*ruled, *capped, *constrained, *publisher.exchange.columns]


def _times(table: Table, publisher: Publisher, used: Collection[int]) -> Floats | None:
    """Return the time of each row, or None if an undated model's log has no readable times.

    An undated model can do without times, so there a column that cannot be read is only a feature.
    """
    if publisher.horizon.is_dated:
        if (times := log_times(table, publisher.timezone, used)) is None:
            raise lacks(table, "'time', which a dated model needs", "time")
        return times
    taken = dict(table.reading.taken)
    try:
        with ignoring(message="times with an offset"):
            return log_times(table, publisher.timezone, used)
    except InputError:
        table.reading.taken = taken
        return None
