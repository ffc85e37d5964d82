"""Where each contract's goal is among the totals, and what each impression adds to it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, rows_by_group
from cvxyield.errors import InputError
from cvxyield.market.labels import matching_column
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.layout import DELIVERY, FIRST_FEATURE, QUALITY, Layout


def entry_amounts(layout: Layout, rows: Scenarios) -> Floats:
    """By stored quality, what its impression adds to its contract's goal."""
    goal_rows = layout.goal_rows
    sources = goal_rows[rows.targets]
    amounts = np.where(sources == QUALITY, rows.qualities, 1.0)
    features = np.unique(goal_rows[goal_rows >= FIRST_FEATURE])
    if len(features):
        entries = np.flatnonzero(sources >= FIRST_FEATURE)
        owners = rows.entry_rows()[entries]
        by_source = rows_by_group(sources[entries], features[-1] + 1)
        for feature in features:
            own = by_source[feature]
            values = layout.features[feature - FIRST_FEATURE].values(rows)
            amounts[entries[own]] = values[owners[own]]
    return amounts


def usual_amounts(layout: Layout, rows: Scenarios) -> Floats:
    """By contract, the mean amount of its impressions on target, or 1 if they have none."""
    usual = np.ones(layout.contracts)
    if not layout.book.measures:
        return usual
    weights = np.repeat(rows.weights, np.diff(rows.starts))
    supply = np.bincount(rows.targets, weights, layout.contracts)
    amounts = np.bincount(rows.targets, weights * entry_amounts(layout, rows), layout.contracts)
    return np.divide(
        amounts, supply, out=usual, where=(amounts > 0) & (layout.goal_rows != DELIVERY)
    )


def real_amounts(layout: Layout, rows: Scenarios, lots: Floats) -> Any:
    """Sparse, rows by contracts. An event happens if its row's lot is below its chance."""
    amounts = entry_amounts(layout, rows)
    happens = lots[rows.entry_rows()] < amounts
    real = np.where(layout.book.is_chance[rows.targets], happens, amounts)
    return sp.csr_array((real, rows.targets, rows.starts), (len(rows), layout.contracts))


def with_goal_columns(layout: Layout, rows: Scenarios) -> Scenarios:
    """Restricted rows, with each goal's amounts also under the column that the layout reads."""
    lacking: dict[str, Floats] = {}
    for place, column in layout.goal_columns.items():
        if matching_column(rows.columns, column) is None:
            name = rows.names[place]
            own = layout.book.measures[place].column(rows.columns, name)
            is_on_target = np.zeros(len(rows), bool)
            is_on_target[rows.entry_rows()[rows.targets == place]] = True
            amounts = rows.numbers(str(own))
            known = lacking.setdefault(column, amounts)
            if (known != amounts)[is_on_target].any():
                raise InputError(
                    f"the plan has one column {column!r} for all contracts, but these impressions "
                    f"have another for {name!r}; plan on a log that has such columns too"
                )
    return replace(rows, columns={**rows.columns, **lacking}) if lacking else rows
