"""Array types, and the small helpers that every room shares."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxyield.compiler import inlined

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]
# A record array, whose fields kernels read by name.
Records = Any


@inlined
def mix_hash(state: np.uint64, value: int) -> np.uint64:
    """Fold `value` into a 64-bit hash (the splitmix64 finaliser).

    Saved plans depend on its bits.
    """
    z = state + np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


# The step whose multiples spread most evenly from 0 to 1.
GOLDEN = (5**0.5 - 1) / 2


def offsets(lengths: Any) -> Ints:
    """Where each of consecutive runs starts, followed by the total."""
    starts = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def spans(starts: Ints, lengths: Ints) -> Ints:
    """The concatenated ranges `starts[i] .. starts[i] + lengths[i]`."""
    ends = offsets(lengths)
    return np.repeat(starts - ends[:-1], lengths) + np.arange(ends[-1])


def frozen(values: Any, dtype: Any = np.float64) -> Any:
    """A read-only copy, for objects that promise to be immutable."""
    array = np.array(values, dtype=dtype)
    array.setflags(write=False)
    return array


def stable_order(codes: Ints) -> Ints:
    """The stable order of small non-negative numbers. numpy sorts narrow types by radix."""
    return np.argsort(codes.astype(np.min_scalar_type(codes.max(initial=0))), kind="stable")


def run_bounds(*columns: Ints) -> Ints:
    """Where each run of equal values starts, followed by the length."""
    changes = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(columns[0])]])


def numbered_together(*columns: Ints) -> Ints:
    """By row, the rank of its combination of whole numbers among the distinct ones."""
    ranks = np.zeros(len(columns[0]), np.int64)
    size = 1
    for column in columns:
        least = int(column.min())
        width = int(column.max()) - least + 1
        if size * width >= 2**62:
            distinct, ranks = np.unique(ranks, return_inverse=True)
            size = len(distinct)
        ranks = ranks * width + (column - least)
        size *= width
    if size > 4 * len(ranks):
        return np.unique(ranks, return_inverse=True)[1]
    return np.cumsum(np.bincount(ranks) > 0)[ranks] - 1


def ranks_within(groups: Ints) -> Ints:
    """By row, how many earlier rows are in its group."""
    order = np.argsort(groups, kind="stable")
    bounds = run_bounds(groups[order])
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.repeat(bounds[:-1], np.diff(bounds))
    return ranks


def golden_lots(numbers: Ints | Floats) -> Floats:
    """A lot from 0 to 1 for each number. Those of any run of numbers are evenly spread."""
    return np.asarray(numbers * GOLDEN % 1, float)


def rows_by_group(groups: Ints, count: int = 0) -> list[Ints]:
    """The rows of each group in their order, for at least `count` groups."""
    return np.split(stable_order(groups), offsets(np.bincount(groups, minlength=count))[1:-1])


def tidy(amounts: Any) -> Any:
    """Amounts as Python numbers for people and files: without rounding noise, and ints if whole."""
    if np.ndim(amounts):
        return [tidy(amount) for amount in amounts]
    amount = float(amounts)
    if not amount.is_integer():
        amount = float(f"{amount:.12g}")
    return int(amount) if amount.is_integer() else amount
