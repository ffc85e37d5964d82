"""A certificate for anyone's prices and allocation. Nothing that they say is trusted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.market.alignment import by_contract
from cvxyield.market.traffic.partitions import Partitions, needs_rows
from cvxyield.pricing.allocation import totals_of
from cvxyield.pricing.layout import QUALITY
from cvxyield.solve.certificate import Bound, assess, upper_bound
from cvxyield.solve.incumbent import Incumbent


@dataclass(frozen=True)
class Certificate:
    """`value` and `residual` need an allocation, `upper_bound` needs prices, and `gap` both."""

    value: float | None
    upper_bound: float | None
    gap: float | None
    residual: float | None


def certify(incumbent: Incumbent, prices: Any, allocation: Any, sold: Any = None) -> Certificate:
    if prices is None and allocation is None:
        raise InputError("give prices, an allocation or both")
    totals = value = residual = bound = gap = None
    if allocation is not None:
        totals, value, residual = _judged(incumbent, allocation, sold)
    if prices is not None:
        bound = bound_at(incumbent, prices, totals).value
    if bound is not None and value is not None:
        gap = incumbent.relative_gap(bound, value)
    return Certificate(value, bound, gap, residual)


def _judged(incumbent: Incumbent, allocation: Any, sold: Any) -> tuple[Floats, float, float]:
    program = incumbent.program
    sample = program.sample
    exchange = program.publisher.exchange
    if isinstance(program.scenarios, Partitions):
        needs_rows()
    if sample.has_cells:
        raise InputError(
            "under caps on readers or pages, an allocation is of views and not of rows; "
            "certify prices alone"
        )
    sold = getattr(allocation, "sold", None) if sold is None else sold
    rows = sample.layout.book.restricted(program.scenarios)
    totals, fault = totals_of(sample.layout, sample.penalties, exchange, rows, allocation, sold)
    assessed = assess(program, totals, incumbent.scale)
    return totals, assessed.value, max(assessed.residual, fault)


def bound_at(incumbent: Incumbent, prices: Any, totals: Floats | None = None) -> Bound:
    program = incumbent.program
    return upper_bound(
        program, incumbent.cone, all_prices(incumbent, prices), incumbent.scale, totals
    )


def all_prices(incumbent: Incumbent, prices: Any) -> Floats:
    """Return a price for every total.

    `prices` has either all of them, or a bid price for each contract. In the second case the other
    totals get the objective's own prices.
    """
    program = incumbent.program
    layout = program.sample.layout
    names = program.publisher.names
    try:
        given = np.array(by_contract(prices, names, "the prices"), float)
    except (TypeError, ValueError):
        given = np.full(1, np.nan)
    if given.shape not in ((len(names),), (layout.size,)) or not (np.abs(given) < 1e100).all():
        raise InputError(
            f"give {len(names)} finite bid prices in the contracts' order, "
            f"or {layout.size} prices laid out like plan.prices"
        )
    if len(given) == layout.size:
        return given
    whole = incumbent.cone.linear_prices.copy()
    whole[layout.goal_places] = program.gammas * (layout.goal_rows == QUALITY) - given
    return whole
