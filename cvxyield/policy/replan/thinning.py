"""Fewer rows that stand for a forecast."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import GOLDEN, Bools, Floats, golden_lots, run_bounds, stable_order
from cvxyield.market.traffic.scenarios import Scenarios


class Foresight(NamedTuple):
    """Foresight says what caps do to a forecast's qualities.

    `is_barred` marks the qualities that a cap bars, and `lowering` says how far each is lowered.

    `allowances` is the table that they are lowered by.
    """

    is_barred: Bools
    lowering: Floats
    allowances: Floats

    def applied_to(self, rows: Scenarios) -> Scenarios:
        lowered = replace(rows, qualities=rows.qualities - self.lowering)
        return lowered.without_entries(self.is_barred)


class Thinner:
    """A thinner keeps each row whose lot is under the row's chance.

    The rows of a stratified sample are kept from the front.
    """

    def __init__(self, rows: Scenarios) -> None:
        self._rows = rows
        self._lots = np.empty(len(rows))
        if rows.stratified:
            bounds = run_bounds(rows.patterns.codes)
            lengths = np.diff(bounds)
            firsts = np.repeat(bounds[:-1], lengths)
            sizes = np.repeat(lengths, lengths)
            self._lots[:] = (np.arange(len(rows)) - firsts + 0.5) / sizes
        else:
            self._lots[stable_order(rows.patterns.codes)] = golden_lots(np.arange(len(rows)))

    def thinned(
        self,
        weights: Floats,
        is_open: Bools,
        count: int,
        turn: int,
        foresight: Foresight | None = None,
    ) -> Scenarios:
        """Return at most about `count` rows that stand for all the rows under these weights.

        Half of the rows are drawn by weight, and half so that a contract with little supply has
        rows of its own.
        """
        rows = self._rows
        chances = 1.0 * (weights > 0)
        if chances.sum() > count:
            kinds, starts, members = rows.patterns
            masses = np.bincount(kinds, weights, len(starts) - 1)
            widths = np.diff(starts)
            supply = np.bincount(members, np.repeat(masses, widths), len(is_open))
            scarcity = is_open / supply.clip(1e-9 * weights.sum())
            scarcest = np.zeros(len(masses))
            scarcest[widths > 0] = np.maximum.reduceat(scarcity[members], starts[:-1][widths > 0])
            rare = weights * scarcest[kinds]
            blend = weights / weights.sum() + rare / (rare.sum() or 1.0)
            chances = (count / 2 * blend).clip(max=1.0)
        lots = self._lots if rows.stratified else (self._lots + turn * GOLDEN) % 1
        chosen = np.flatnonzero(lots < chances)
        masses = weights[chosen] / chances[chosen]
        source = foresight.applied_to(rows) if foresight else rows
        taken = source.take(chosen, masses / masses.sum())
        return replace(taken, stratified=rows.stratified, are_keys_whole=False)
