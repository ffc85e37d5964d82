"""The actions of the paper's deterministic approximation (DAP), for its primal and its dual.

Two things differ from the printed forms, and neither changes the optimum. Only on-target qualities
are stored, with off-target delivery summed over each block of like scenarios. And rows are weighted
by `size * weight`, which is near 1, so that a solver's absolute tolerances mean something.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints, spans
from cvxyield.errors import InputError
from cvxyield.pricing.caps.sample import CappedSample
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.ties.effects import delivery_effects, sale_effects
from cvxyield.solve.program import Program

MAX_VARIABLES = 50_000_000


class Answer(NamedTuple):
    """The totals and prices that a solved formulation gives.

    `overfill` is the mass of impressions that are used twice, or beyond a cap.
    """

    totals: Floats
    overfill: float
    prices: Floats
    multipliers: Floats


@dataclass(frozen=True)
class Formulation:
    """A cvxpy `problem`, and a function `read` that gives its answer once it is solved."""

    problem: cp.Problem
    read: Callable[[], Answer]


def count_variables(sample: Sample) -> int:
    if isinstance(sample, CappedSample):
        offers = np.diff(sample.knots.starts)[sample.options.curves].sum()
        return int(offers + len(sample.options.contracts))
    blocks = sample.blocks
    offers = np.diff(sample.knots.starts)[blocks.curves] @ np.diff(blocks.bounds)
    return int(offers + len(blocks.qualities) + len(blocks.curves) * sample.layout.contracts)


class Actions:
    """Every action open to every scenario, with what it adds to the scaled totals.

    `assign` is a scenario and a contract that targets it, `stray` a block and a contract that does
    not, and `offer` a scenario and a knot of its curve. The caps are the rows

        capped_assign @ assign + capped_stray @ stray <= cap_limits
    """

    def __init__(self, program: Program) -> None:
        sample = program.sample
        knots = sample.knots
        count = count_variables(sample)
        if count > MAX_VARIABLES:
            raise InputError(
                f"a direct formulation would have {count:,} variables, "
                f"above the limit of {MAX_VARIABLES:,}; "
                "use the method 'auto' or fewer scenarios"
            )
        blocks, capped_on, capped_off, limits = sample.cap_rows
        self.size = len(sample)
        self.units = program.units
        self.weights = blocks.weights * self.size
        row_blocks = blocks.row_blocks()
        assign_rows = np.repeat(np.arange(self.size), np.diff(blocks.starts))
        outside = sample.layout.may_go_off_target(blocks.traits)
        targets = blocks.entry_contracts()
        outside[row_blocks[assign_rows], targets] = False
        stray_blocks, stray_contracts = np.nonzero(outside)
        # Knot 0 skips the exchange, and takes whatever probability the other knots leave.
        curves = blocks.curves[row_blocks]
        counts = np.diff(knots.starts)[curves] - 1
        offer_knots = spans(knots.starts[curves] + 1, counts)

        self.in_block = _owners(row_blocks, len(blocks.curves))
        self.assigned = _owners(assign_rows, self.size)
        self.strayed = _owners(stray_blocks, len(blocks.curves))
        self.offered = _owners(np.repeat(np.arange(self.size), counts), self.size)
        self.cap_limits = limits * self.size
        self.capped_assign = capped_on if len(limits) else sp.csr_array((0, len(targets)))
        self.capped_stray = capped_off if len(limits) else sp.csr_array((0, len(stray_blocks)))
        self.assign_contracts = targets
        self.assign_weights = self.weights[assign_rows].clip(1e-300)
        self._layout = sample.layout
        self.stray_contracts = stray_contracts
        self.offer_knots = offer_knots
        self.sales = knots.acceptance[offer_knots]
        layout = sample.layout
        traits = blocks.traits
        scaled = sp.diags_array(1 / self.units).tocsr()
        on = np.ones(len(targets))
        off = np.ones(len(stray_blocks))
        self.assign = scaled @ delivery_effects(
            layout,
            traits,
            row_blocks[assign_rows],
            targets,
            on,
            blocks.qualities,
            0 * on,
            blocks.amounts,
        )
        self.stray = scaled @ delivery_effects(
            layout,
            traits,
            stray_blocks,
            stray_contracts,
            off,
            -sample.penalties[stray_contracts],
            off,
            0 * off,
        )
        self.offer = scaled @ sale_effects(
            layout, traits, np.repeat(row_blocks, counts), self.sales, knots.revenue[offer_knots]
        )

    def recompute(self, assign: Floats, stray: Floats, offer: Floats) -> tuple[Floats, float]:
        """Return the totals and the overfill, from the masses of the actions."""
        assign = assign.clip(0)
        stray = stray.clip(0)
        offer = offer.clip(0)
        left = self.weights - self.assigned @ assign - self.offered @ (self.sales * offer)
        overfill = (-left).clip(0).sum() + (self.offered @ offer - self.weights).clip(0).sum()
        overfill += (self.strayed @ stray - self.in_block @ left.clip(0)).clip(0).sum()
        capped = self.capped_assign @ assign + self.capped_stray @ stray
        overfill += (capped - self.cap_limits).clip(0).sum()
        scaled = self.assign @ assign + self.stray @ stray + self.offer @ offer
        totals = scaled * self.units / self.size
        layout = self._layout
        if layout.squares_row is not None:
            chances = assign / self.assign_weights
            contracts = self.assign_contracts
            squares = assign * (chances - 2 * layout.targets[contracts]) / self.size
            layout.rows(totals)[layout.squares_row] = np.bincount(
                contracts, squares, layout.contracts
            )
        return totals, float(overfill / self.size)


def _owners(owners: Ints, count: int) -> Any:
    return sp.csr_array(
        (np.ones(len(owners)), (owners, np.arange(len(owners)))), shape=(count, len(owners))
    )


def optional_variable(size: int, **attributes: Any) -> cp.Variable | None:
    """Return a variable, or None if `size` is 0, since cvxpy has no empty variables."""
    return cp.Variable(size, **attributes) if size else None


def times(matrix: Any, variable: cp.Variable | None) -> Any:
    if variable is None:
        return np.zeros(matrix.shape[0])
    return matrix @ variable
