"""How widely the dual's corners are rounded off: a temperature, and wider ties for few rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.pricing.layout import FIRST_FEATURE, QUALITY
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import ON_TARGET
from cvxyield.solve.fast.dual import Dual

if TYPE_CHECKING:
    from cvxyield.solve.program import Program


@dataclass(frozen=True)
class Smoothing:
    """A temperature and a rule's `weights`, with the widths and the loss that they give.

    `loss` is what smoothing is expected to cost, in units of the objective. `widths` has, for each
    moving price, the range of scores over which its impressions are split.
    """

    temperature: float
    weights: Floats
    widths: Floats
    loss: float

    def rule(self, prices: Floats) -> Rule:
        return Rule(prices, self.temperature, self.weights)

    @classmethod
    def by_contract(cls, dual: Dual, temperature: float, weights: Floats, loss: float) -> Smoothing:
        widths = temperature / np.r_[weights[ON_TARGET], 1.0][dual.owners]
        return cls(temperature, weights, widths, loss)

    @classmethod
    def within(
        cls,
        loss: float,
        temperature: float,
        program: Program,
        dual: Dual,
        prices: Floats,
        masses: Floats | None,
    ) -> Smoothing:
        """Smooth each contract and each cell as widely as its part of `loss` allows.

        A *cell* is a contract within a group. A small contract or cell has next to no rows within a
        temperature of a tie, which leaves Newton without curvature. `masses` are the impressions
        behind each total. Without them, cells are smoothed as their contracts are.
        """
        layout = dual.layout
        shares = program.sample.delivery_units
        spreads = np.abs(layout.rows(prices * program.units)[QUALITY]) / shares
        contract_widths = _widths(loss, shares, spreads).clip(temperature)
        weights = np.array([temperature / contract_widths, shares])
        smoothing = cls.by_contract(dual, temperature, weights, loss)
        # A regulariser spreads a contract's impressions over this range of scores at least.
        fills = (shares / program.sample.qualities.supply.clip(1e-300)).clip(max=1)
        spread = np.r_[layout.stiffnesses(prices) * fills, 0.0][dual.owners]
        np.maximum(smoothing.widths, spread, out=smoothing.widths)
        places = layout.delivery_places()[dual.moving]
        if masses is None:
            return smoothing
        in_cell = np.flatnonzero(places >= 0)
        if not len(in_cell):
            return smoothing
        cells = places[in_cell]
        masses = masses[cells]
        widths = _widths(loss, masses, spreads[dual.owners[in_cell]]).clip(temperature)
        smoothing.widths[in_cell] = np.maximum(smoothing.widths[in_cell], widths)
        # A cell that needs only a part of one row is lighter by that part.
        by_place = np.ones(layout.size)
        by_place[cells] = np.minimum(1, masses * len(program.sample)) * temperature / widths
        weights = np.vstack([weights, layout.rows(by_place)[FIRST_FEATURE:]])
        return cls(temperature, weights, smoothing.widths, loss)


def _widths(loss: float, masses: Floats, spreads: Floats) -> Floats:
    """Return the widths of ties that each cost an equal part of `loss`.

    Ties of a width cost about mass * width^2 / (2 * spread), where the scores vary by `spread`.
    """
    return np.sqrt(2 * loss / len(masses) * spreads / masses)
