"""Read a pandas object or a dict by its labels, against contracts, groups or rows."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxyield.errors import InputError, unknown
from cvxyield.market.labels import label


class Axis(NamedTuple):
    """The `labels` along one axis. `kind` says in the singular what they name."""

    kind: str
    labels: Sequence[str]


def has_labels(value: Any) -> bool:
    """Say whether the value is a Series or a DataFrame, without the slow import of pandas."""
    return hasattr(value, "iloc") and hasattr(value, "axes")


def by_contract(values: Any, names: Sequence[str], what: str) -> Any:
    return aligned(values, Axis("contract", names), what=what)


def aligned(values: Any, *axes: Axis | None, what: str) -> Any:
    """Return the values as an array in the order of `axes`. None leaves an axis as it is.

    A value without labels passes through.
    """
    if isinstance(values, Mapping):
        given = [list(values)]
        array = np.array(list(values.values()))
    elif has_labels(values):
        given = values.axes
        array = plain(values)
    else:
        return values
    for dimension, (theirs, axis) in enumerate(zip(given, axes, strict=False)):
        if not axis or _counts_from_zero(theirs):
            continue
        order = _order(list(map(label, theirs)), axis, what)
        if order and order != sorted(order):
            array = np.take(array, order, axis=dimension)
    return array


def plain(values: Any) -> Any:
    """Return a pandas object as an array, with NaN for pandas' own kinds of missing number."""
    kinds = [dtype.kind for dtype in (values.dtypes if values.ndim == 2 else [values.dtype])]
    array = values.to_numpy()
    if array.dtype == object and set(kinds) <= set("biuf"):
        return values.to_numpy(float, na_value=np.nan)
    return array


def _counts_from_zero(index: Any) -> bool:
    """Say whether this is the index that pandas gives to data without labels."""
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _order(theirs: list[str], axis: Axis, what: str) -> list[int] | None:
    places = {name: at for at, name in enumerate(theirs)}
    ours = [label(name) for name in axis.labels]
    if places.keys().isdisjoint(ours):
        if len(theirs) == len(ours):
            warnings.warn(
                f"{what}: no label is a {axis.kind}'s name, so they were read in order, "
                f"with {theirs[0]!r} for "
                f"{ours[0]!r}; rename them, or pass .to_numpy()",
                stacklevel=4,
            )
        return None
    if len(places) < len(theirs):
        raise InputError(
            f"{what}: the label {Counter(theirs).most_common(1)[0][0]!r} is repeated; keep one"
        )
    if strangers := sorted(places.keys() - set(ours)):
        raise InputError(f"{what}: {unknown(axis.kind, strangers[0], ours)}")
    if absent := [name for name in ours if name not in places]:
        raise InputError(
            f"{what}: there is nothing for {axis.kind} {absent[0]!r}; give a value for each"
        )
    return [places[name] for name in ours]


def row_labels(*candidates: Any) -> Any:
    """Return the index of the first pandas object, or None."""
    return next((candidate.index for candidate in candidates if has_labels(candidate)), None)


def by_row(values: Any, index: Any, what: str) -> Any:
    """Return a pandas object with its rows in the order of `index`, if it has those labels.

    Any other value is returned as it is.
    """
    if not has_labels(values) or (index is not None and values.index.equals(index)):
        return values
    theirs = values.index
    if index is None:
        is_shuffled = theirs.dtype.kind == "i" and not theirs.is_monotonic_increasing
        if is_shuffled and np.array_equal(np.sort(theirs), np.arange(len(theirs))):
            warnings.warn(
                f"{what}: the index is shuffled, but the impressions have no labels, "
                "so the rows were read in order; "
                "pass .sort_index() or .to_numpy()",
                stacklevel=3,
            )
    elif theirs.is_unique and index.isin(theirs).all():
        return values.loc[index]
    elif index.isin(theirs).any() and not (_counts_from_zero(index) or _counts_from_zero(theirs)):
        raise InputError(
            f"{what}: the index is not that of the impressions; reindex it, or pass .to_numpy()"
        )
    return values
