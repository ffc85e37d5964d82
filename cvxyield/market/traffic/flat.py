"""A forecast as a plain log, in which the ids alone say which rows a cap counts together."""

from __future__ import annotations

import warnings
from collections.abc import Container
from dataclasses import replace

import numpy as np

from cvxyield.arrays import numbered_together
from cvxyield.market.labels import folded
from cvxyield.market.sales.book import Book
from cvxyield.market.traffic.buckets import Views
from cvxyield.market.traffic.keys import Key, Kind, origins_of, with_keys
from cvxyield.market.traffic.scenarios import Scenarios


def flattened(rows: Scenarios, book: Book, read: Container[str]) -> Scenarios:
    """Renumber the keys: a reader for each world of the forecast, and a page also for each copy.

    A key whose values are apart already stays as it is. So does a segment, and a key whose column
    the model has `read`.
    """
    keys = book.keys_in(rows)
    if not keys or rows.origins is None:
        return rows
    views = Views.of(rows, keys)
    copies = rows.origins.copies()[views.rows]
    columns = {}
    for key in keys:
        codes = key.codes[views.rows]
        apart = numbered_together(codes, views.worlds, copies * (key.kind is Kind.PASSING))
        is_known = codes >= 0
        is_apart = len(np.unique(apart[is_known])) == len(np.unique(codes[is_known]))
        is_fixed = key.kind is Kind.SEGMENT or folded(key.column) in read
        if not (is_apart or is_fixed):
            columns[key.column] = np.where(is_known, apart, -1)
        if _is_spread(key) or (is_fixed and not is_apart):
            warnings.warn(
                f"the file cannot say how often each `{key.column}` comes, so a model of the file "
                "has other room under its caps; to solve this model again, use its own log",
                stacklevel=3,
            )
    if not columns:
        return rows
    cut = rows.take(views.rows, views.weights)
    return replace(with_keys(cut, columns), volume=rows.impressions)


def _is_spread(key: Key) -> bool:
    """Say whether a reader's one view has become a part of a view in each hour of its day."""
    return key.kind is Kind.LASTING and origins_of(key.rows).is_by_day
