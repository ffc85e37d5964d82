"""Fewer rows that stand for a forecast."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import GOLDEN, Bools, Floats, golden_lots, run_bounds, stable_order
from cvxyield.market.traffic.scenarios import Scenarios


class Foresight(NamedTuple):
    """What caps do to a forecast's qualities: which `is_barred`, and how far each is lowered.

    `allowances` is the table that they are lowered by.
    """

    is_barred: Bools
    lowering: Floats
    allowances: Floats

    def applied_to(self, rows: Scenarios) -> Scenarios:
        lowered = replace(rows, qualities=rows.qualities - self.lowering)
        return lowered.without_entries(self.is_barred)


class Thinner:
    """A row is kept while its lot is under its chance.

    Those of a stratified sample are kept from the front.
    """

    def __init__(self, rows: Scenarios) -> None:
        self._rows, self._lots = rows, np.empty(len(rows))
        if rows.stratified:
            bounds = run_bounds(rows.patterns.codes)
            firsts, sizes = (
                np.repeat(values, np.diff(bounds)) for values in (bounds[:-1], np.diff(bounds))
            )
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
        """Half of the rows are drawn by weight, and half so that a contract with little supply has
        its own.
        """
        rows, chances = self._rows, 1.0 * (weights > 0)
        if chances.sum() > count:
            kinds, starts, members = rows.patterns
            masses, widths = np.bincount(kinds, weights, len(starts) - 1), np.diff(starts)
            supply = np.bincount(members, np.repeat(masses, widths), len(is_open))
            scarcity = is_open / supply.clip(1e-9 * weights.sum())
            scarcest = np.zeros(len(masses))
            scarcest[widths > 0] = np.maximum.reduceat(scarcity[members], starts[:-1][widths > 0])
            rare = weights * scarcest[kinds]
            chances = (count / 2 * (weights / weights.sum() + rare / (rare.sum() or 1.0))).clip(
                max=1.0
            )
        lots = self._lots if rows.stratified else (self._lots + turn * GOLDEN) % 1
        chosen = np.flatnonzero(lots < chances)
        masses = weights[chosen] / chances[chosen]
        taken = (foresight.applied_to(rows) if foresight else rows).take(
            chosen, masses / masses.sum()
        )
        return replace(taken, stratified=rows.stratified, are_keys_whole=False)
