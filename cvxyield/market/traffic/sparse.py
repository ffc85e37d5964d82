"""Compressed rows.

Row `m` has the entries `starts[m] .. starts[m + 1] - 1` of `targets` and `qualities`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints, mix_hash, offsets, spans
from cvxyield.compiler import kernel, signed, unsigned
from cvxyield.errors import InputError

NO_TARGETS = np.zeros(0, np.int32)
# A dense array is compressed this many cells at a time, so that it is never copied whole.
_CELLS = 2**20


class Patterns(NamedTuple):
    """Row `m` is on target for `members[starts[k]:starts[k + 1]]`, where `k` is `codes[m]`."""

    codes: Ints
    starts: Ints
    members: Ints


def compressed(matrix: Any, contracts: int) -> tuple[Ints, Ints, Floats]:
    """Return a copy of a table of qualities as compressed rows.

    The entries are those that a scipy sparse matrix stores, or those of an array that are not NaN.
    """
    is_sparse = sp.issparse(matrix)
    if not is_sparse:
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[1] != contracts:
        raise InputError(
            f"qualities must have the shape (scenarios, {contracts}), not {matrix.shape}"
        )
    return _from_sparse(matrix) if is_sparse else _from_dense(matrix)


def _from_sparse(matrix: Any) -> tuple[Ints, Ints, Floats]:
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"qualities must be real numbers, not {matrix.dtype}")
    rows = matrix.tocsr(copy=True)
    try:
        rows.check_format()
    except ValueError as error:
        raise InputError(
            f"the sparse matrix of qualities is damaged ({error}); build it again"
        ) from None
    rows.sum_duplicates()
    # scipy would add them up, and the sum of two qualities is no quality.
    if matrix.format in ("coo", "csr", "csc") and rows.nnz < matrix.nnz:
        raise InputError(
            "the sparse matrix stores a scenario and contract twice; "
            "keep one entry, or call its sum_duplicates()"
        )
    return rows.indptr, rows.indices, rows.data


def _from_dense(dense: Any) -> tuple[Ints, Ints, Floats]:
    step = _CELLS // max(dense.shape[1], 1)
    firsts = range(0, len(dense), step)
    widths = np.zeros(len(dense), np.int64)
    if dense.dtype.kind != "f":
        dense = dense.astype(np.float64)
    for first in firsts:
        off_target = np.count_nonzero(np.isnan(dense[first : first + step]), axis=1)
        widths[first : first + step] = dense.shape[1] - off_target
    starts = offsets(widths)
    # The kernel writes each cell before it knows whether to keep it, so it needs a spare entry.
    targets = np.empty(starts[-1] + 1, np.int32)
    qualities = np.empty(starts[-1] + 1)
    for first in firsts:
        part = np.require(dense[first : first + step], np.float64, ["C", "W"])
        _drop_nan(part, targets[starts[first] :], qualities[starts[first] :])
    return starts, targets[:-1], qualities[:-1]


def gather(starts: Ints, targets: Ints, qualities: Floats, rows: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the chosen rows. With `NO_TARGETS`, only their qualities are gathered."""
    places = offsets(starts[rows + 1] - starts[rows])
    new_targets = np.empty(places[-1] if len(targets) else 0, np.int32)
    new_qualities = np.empty(places[-1])
    _gather(
        starts,
        targets,
        qualities,
        rows.astype(np.int64, copy=False),
        places,
        new_targets,
        new_qualities,
    )
    return places, new_targets, new_qualities


def find_patterns(starts: Ints, targets: Ints) -> Patterns:
    codes, examples = _numbered(starts, targets)
    widths = starts[examples + 1] - starts[examples]
    return Patterns(codes, offsets(widths), targets[spans(starts[examples], widths)])


def number_tuples(matrix: Ints) -> Ints:
    """Number the distinct rows of a matrix of 32-bit items in the order that they appear."""
    items = np.ascontiguousarray(matrix, np.int32).ravel()
    return _numbered(np.arange(len(matrix) + 1) * matrix.shape[1], items)[0]


def number_runs(starts: Ints, values: Floats) -> Ints:
    """Number the distinct rows of any length, whose values lie end to end."""
    return _numbered(2 * starts, values.view(np.int32))[0]


def _numbered(starts: Ints, items: Ints) -> tuple[Ints, Ints]:
    """The code of each row, and the first row with each code."""
    rows = len(starts) - 1
    codes = np.empty(rows, np.int32)
    examples = np.empty(rows, np.int64)
    table = np.zeros(2 << rows.bit_length(), np.int32)
    return codes, examples[: _number_rows(starts, items, table, codes, examples)].copy()


@kernel
def _drop_nan(dense: Floats, targets: Ints, qualities: Floats) -> None:
    stored = 0
    for row in range(dense.shape[0]):
        for contract in range(dense.shape[1]):
            value = dense[row, contract]
            targets[stored] = contract
            qualities[stored] = value
            stored += value == value


@kernel
def _gather(
    starts: Ints,
    targets: Ints,
    qualities: Floats,
    rows: Ints,
    places: Ints,
    new_targets: Ints,
    new_qualities: Floats,
) -> None:
    for index in range(len(rows)):
        source = unsigned(starts[rows[index]])
        place = unsigned(places[index])
        for entry in range(unsigned(places[index + 1] - places[index])):
            new_qualities[place + entry] = qualities[source + entry]
        if len(targets):
            for entry in range(unsigned(places[index + 1] - places[index])):
                new_targets[place + entry] = targets[source + entry]


@kernel
def _number_rows(starts: Ints, items: Ints, table: Ints, codes: Ints, examples: Ints) -> int:
    """Give like rows one code, keep an example of each code, and return the number of codes.

    `table` is an open hash table of the codes plus one. Rows are compared whole, so a collision is
    harmless.
    """
    count = 0
    for row in range(len(codes)):
        first = unsigned(starts[row])
        width = unsigned(starts[row + 1] - starts[row])
        key = np.uint32(0)
        # Each item is mixed by itself, so that the loop has no chain of dependent products.
        for entry in range(width):
            mixed = np.uint32(
                (np.uint32(items[first + entry]) + np.uint32(entry) * np.uint32(40503))
                * np.uint32(0x9E3779B1)
            )
            key = np.uint32(
                key + np.uint32((mixed ^ (mixed >> np.uint32(15))) * np.uint32(0x85EBCA6B))
            )
        slot = signed(mix_hash(np.uint64(key), signed(width))) & (len(table) - 1)
        while table[slot]:
            other = examples[table[slot] - 1]
            if starts[other + 1] - starts[other] == starts[row + 1] - starts[row]:
                other_first = unsigned(starts[other])
                differs = False
                for entry in range(width):
                    differs |= items[first + entry] != items[other_first + entry]
                if not differs:
                    break
            slot = (slot + 1) & (len(table) - 1)
        if not table[slot]:
            examples[count] = row
            count += 1
            table[slot] = count
        codes[row] = table[slot] - 1
    return count
