"""An allocation: the chance that each row ends with each contract. From a rule, and to totals."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints, rows_by_group
from cvxyield.errors import InputError
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.expectation import row_chances
from cvxyield.pricing.goals import some_amounts, stored_amounts
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.passes.blocks import block_for_each_row
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Knots
from cvxyield.pricing.ties.effects import delivery_effects, sale_effects


class Allocation(sp.csr_array):
    """Rows by contracts. By row, it also has the chance of being `sold`, and the `reserve`."""

    sold: Floats | None = None
    reserve: Floats | None = None


def allocation_of(
    layout: Layout, rule: Rule, penalties: Floats, exchange: Exchange, rows: Scenarios
) -> Allocation:
    """Return the rule's allocation of rows that are restricted to the layout's book."""
    traits = layout.traits(rows)
    curves = exchange.curve_indices(rows)
    entries = rows.starts, rows.targets, rows.qualities, stored_amounts(layout.book, rows)
    blocks = block_for_each_row(*entries, rows.weights, traits, curves)
    pricing = rule.pricing(layout, penalties, Knots.of(exchange.net_curves), layout.ranges(traits))
    chances, sold = row_chances(blocks, pricing, rule.ties)
    allocation = Allocation(chances)
    allocation.sold = sold
    allocation.reserve = _nearest_reserves(exchange, curves, sold)
    return allocation


def _nearest_reserves(exchange: Exchange, curves: Ints, sold: Floats) -> Floats:
    reserves = np.empty(len(sold))
    by_curve = rows_by_group(curves, len(exchange.net_curves))
    for curve, rows in zip(exchange.net_curves, by_curve, strict=True):
        middles = (curve.acceptance[1:] + curve.acceptance[:-1]) / 2
        reserves[rows] = curve.reserves[middles.searchsorted(sold[rows])]
    return reserves


def totals_of(
    layout: Layout,
    penalties: Floats,
    exchange: Exchange,
    rows: Scenarios,
    allocation: Any,
    sold: Any = None,
) -> tuple[Floats, float]:
    """Return the totals of any allocation, and the largest chance by which it is not possible.

    That is a chance below 0, one where the contract may not go, or a row's sum above 1. Without
    `sold`, the exchange earns what it can from the rest of each row.
    """
    chances = _checked(allocation, (len(rows), layout.contracts))
    traits = layout.traits(rows)
    curves = exchange.curve_indices(rows)
    used = np.bincount(chances.row, chances.data, len(rows)).astype(float)
    sold, revenue, unsaleable = _sales(exchange, curves, used, sold)
    everyone = np.arange(len(rows))
    sales = sale_effects(layout, traits, everyone, rows.weights * sold, rows.weights * revenue)

    entries = _entries_of(rows, chances)
    is_on = entries >= 0
    quality = -penalties[chances.col]
    quality[is_on] = rows.qualities[entries[is_on]]
    amount = np.zeros(len(entries))
    if layout.has_amounts:
        amount[is_on] = some_amounts(stored_amounts(layout.book, rows), entries[is_on])
    mass = rows.weights[chances.row] * chances.data
    sums = mass, mass * quality, mass * ~is_on, mass * amount
    deliveries = delivery_effects(layout, traits, chances.row, chances.col, *sums)
    totals = np.asarray(deliveries.sum(axis=1) + sales.sum(axis=1), float)
    if layout.squares_row is not None:
        squares = mass * (chances.data - 2 * layout.targets[chances.col]) * is_on
        layout.rows(totals)[layout.squares_row] = np.bincount(
            chances.col, squares, layout.contracts
        )

    strays = np.flatnonzero(~is_on)
    may_stray = layout.may_go_off_target(traits[chances.row[strays]])
    barred = strays[~may_stray[np.arange(len(strays)), chances.col[strays]]]
    faults = -chances.data, chances.data[barred], used + sold - 1, unsaleable
    return totals, max(float(fault.max(initial=0)) for fault in faults)


def _checked(allocation: Any, shape: tuple[int, int]) -> Any:
    try:
        chances = sp.coo_array(allocation, dtype=float, copy=True)
    except (TypeError, ValueError):
        raise InputError("an allocation is an array of numbers, dense or sparse") from None
    if chances.shape != shape:
        raise InputError(
            f"the allocation has the shape {chances.shape}; give {shape}, scenarios by contracts"
        )
    if not np.isfinite(chances.data).all():
        raise InputError("the allocation holds NaN or infinity; give chances from 0 to 1")
    chances.sum_duplicates()
    return chances


def _entries_of(rows: Scenarios, chances: Any) -> Ints:
    """Return the place of each stored chance's quality, or -1 if the chance is off target."""
    width = len(rows.names)
    keys = np.r_[rows.entry_rows().astype(np.int64) * width + rows.targets, len(rows) * width]
    wanted = chances.row.astype(np.int64) * width + chances.col
    places = keys.searchsorted(wanted)
    return np.where(keys[places] == wanted, places, -1)


def _sales(
    exchange: Exchange, curves: Ints, used: Floats, stated: Any
) -> tuple[Floats, Floats, Floats]:
    """Return each row's sale probability, its revenue, and how far `stated` is off the curve."""
    wanted = 1 - used if stated is None else np.asarray(stated, float)
    if wanted.shape != used.shape or not np.isfinite(wanted).all():
        raise InputError(f"`sold` must have a chance for each of the {len(used):,} scenarios")
    sold, revenue = np.zeros((2, len(used)))
    by_curve = rows_by_group(curves, len(exchange.net_curves))
    for curve, rows in zip(exchange.net_curves, by_curve, strict=True):
        most = curve.acceptance[curve.revenue.argmax() if stated is None else -1]
        sold[rows] = wanted[rows].clip(0, most)
        revenue[rows] = np.interp(sold[rows], curve.acceptance, curve.revenue)
    return sold, revenue, np.abs(wanted - sold) * (stated is not None)
