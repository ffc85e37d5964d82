"""A sample whose passes keep the frequency caps.

To the solver's loop it is a sample like any other.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.pricing.caps.multipliers import (
    CELL,
    MOST_DENSE,
    ROW,
    Work,
    serve_in_order,
    settle_multipliers,
)
from cvxyield.pricing.caps.views import Views
from cvxyield.pricing.choice import new_split
from cvxyield.pricing.passes.blocks import Blocks
from cvxyield.pricing.passes.parallel import map_ranges
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.sweep import Sweep
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import FIRST_GROUP, ON_TARGET, spread_weights
from cvxyield.pricing.ties.effects import sale_effects

# A bound takes its multipliers from this part of the last temperature, or of the scores where there
# was none.
_COLDER, _OF_SCORES = 0.2, 1e-3
# The multipliers are eliminated from the Hessian for so many prices at a time.
_COLUMNS = 128


class CappedSample(Sample):
    """Its blocks are those of the sample without caps.

    Each pass starts from the multipliers of the last.
    """

    def __init__(self, plain: Sample, views: Views) -> None:
        super().__init__(*(getattr(plain, each.name) for each in fields(plain)))
        self.plain, self.views, self._owners = plain, views, views.owners()
        self._effects, self._counting = views.effects(self.layout), views.counting()
        rows, ones = np.arange(len(views.weights)), np.ones(len(views.weights))
        self._sold, self._revenue = (
            sale_effects(self.layout, views.traits, rows, *pair)
            for pair in ((ones, 0 * ones), (0 * ones, ones))
        )
        self._last: tuple[Floats, float] = np.zeros(len(views.limits)), 0.0

    @property
    def entries(self) -> int:
        """A short list would hide the options that a multiplier brings into play, so there is none
        to make.
        """
        return 0

    def thinned(self, size: int, *, every_block: bool = False) -> Sample:
        return self

    def with_blocks(self, blocks: Blocks) -> Sample:
        return self.plain.with_blocks(blocks)

    def afresh(self) -> CappedSample:
        """For one solve, whose result then depends on no other."""
        other = object.__new__(CappedSample)
        vars(other).update(vars(self), _last=(np.zeros(len(self.views.limits)), 0.0))
        return other

    def sweep(self, rule: Rule, moving: Ints | None = None, entries: int = 0) -> Sweep:
        value, work = self._settled(rule)
        self._last = work.multipliers, rule.temperature
        hessian = (
            np.zeros((0, 0)) if moving is None else self._hessian(work, rule.temperature, moving)
        )
        return Sweep(value, self._totals(work), hessian, 0.0)

    def priced_totals(self, rule: Rule, moving: Ints) -> Floats:
        return self._totals(self._settled(rule)[1])

    def best_value(self, prices: Floats) -> float:
        even, scores = np.ones((2, self.layout.contracts)), np.abs(prices @ self._effects)
        temperature = _COLDER * self._last[1] or _OF_SCORES * scores.mean() or 1.0
        multipliers = self._settled(Rule(prices, temperature, even))[1].multipliers
        return min(
            self._run(Rule(prices, 0.0, even), multipliers, moves_multipliers=False)[0],
            self.plain.best_value(prices),
        )

    def most_deliverable(self) -> Floats:
        """By contract, a bound on what it could get if it were alone: the least that any one of its
        caps allows.
        """
        views, masses = self.views, self.views.weights[self._owners]
        allowed = np.r_[(views.limits / (self._counting @ masses).clip(1e-300)).clip(max=1.0), 1.0]
        return np.min(
            [
                np.bincount(views.contracts, masses * allowed[cells], self.layout.contracts)
                for cells in views.cells.T
            ],
            axis=0,
        )

    def barred(self, rule: Rule, seed: int) -> Ints:
        """The stored qualities that a policy with this rule would find past a cap."""
        views, random = self.views, np.random.default_rng(seed)
        # The noise stands for the rule's own splitting of ties.
        scores = rule.prices @ self._effects + rule.temperature * random.uniform(
            -1, 1, len(views.contracts)
        ) / self._weights(rule)
        is_barred: Bools = np.zeros(len(scores), bool)
        serve_in_order(
            views,
            self.pricing(rule),
            scores,
            random.random(len(views.weights)),
            views.caps.copy(),
            is_barred,
        )
        return views.stored[is_barred & (views.stored >= 0)]

    def _weights(self, rule: Rule) -> Floats:
        weights = rule.weights[ON_TARGET][self.views.contracts]
        if len(rule.weights) > FIRST_GROUP and len(weights):
            by_place = spread_weights(rule.weights, self.layout.size)[self._effects.indices]
            weights = np.minimum(weights, np.minimum.reduceat(by_place, self._effects.indptr[:-1]))
        return weights

    def _settled(self, rule: Rule) -> tuple[float, Work]:
        return self._run(rule, self._last[0].copy(), moves_multipliers=True)

    def _run(
        self, rule: Rule, multipliers: Floats, *, moves_multipliers: bool
    ) -> tuple[float, Work]:
        views = self.views
        pricing = self.pricing(rule)
        none = np.zeros(0)
        head_starts = 0.5 * rule.temperature * (1 / rule.weights[ON_TARGET] - 1)
        scores = rule.prices @ self._effects + head_starts[views.contracts]
        rows, cells = np.zeros(len(views.weights), ROW), np.zeros(len(multipliers), CELL)
        work = Work(
            scores,
            self._weights(rule),
            np.zeros(len(scores)),
            multipliers,
            rows,
            cells,
            none,
            none,
            none,
        )
        most = int(np.diff(views.visit_cells).max())

        def part(first: int, stop: int) -> float:
            space = {"hessian": np.zeros((min(most, MOST_DENSE),) * 2), "steps": np.zeros(most)}
            own = work._replace(split=new_split(self.layout.contracts), **space)
            return settle_multipliers(views, first, stop, pricing, own, moves_multipliers)

        return sum(map_ranges(views.starts[views.visits] + views.visits, part)), work

    def _totals(self, work: Work) -> Floats:
        """What a multiplier has left above a cap is not delivered, so the totals keep every cap
        exactly.
        """
        views, rows = self.views, work.rows
        kept = np.r_[(views.limits / work.cells["used"].clip(1e-300)).clip(max=1.0), 1.0][
            views.cells
        ].min(axis=1)
        masses = (views.weights * (1 - rows["sold"]))[self._owners] * work.parts * kept
        return np.asarray(
            self._effects @ masses
            + self._sold @ (views.weights * rows["sold"])
            + self._revenue @ (views.weights * rows["revenue"])
        )

    def _hessian(self, work: Work, temperature: float, moving: Ints) -> Floats:
        """In prices and multipliers together; then the Schur complement, since the multipliers
        follow the prices.
        """
        views, rows, owners = self.views, work.rows, self._owners
        options = np.flatnonzero(
            (work.parts > 0) & ((rows["sharers"] > 1) | (rows["bend"] > 0))[owners]
        )
        bent, places = np.unique(owners[options], return_inverse=True)
        is_multipliered, count = work.multipliers > 0, len(moving)
        slopes = sp.vstack(
            [
                sp.csr_array(self._effects[:, options])[moving],
                -self._counting[is_multipliered][:, options],
            ],
            format="csr",
        )

        def by_row(values: Floats) -> Any:
            return slopes @ sp.csr_array(
                (values, (np.arange(len(options)), places)), (len(options), len(bent))
            )

        def outer(matrix: Any, weights: Floats) -> Any:
            return matrix @ sp.diags_array(weights) @ matrix.T

        unsold = views.weights * (1 - rows["sold"]) / temperature
        hessian = outer(slopes, unsold[owners[options]] * work.weights[options])
        hessian -= outer(by_row(work.weights[options]), (unsold / rows["sharing"])[bent])
        # Rows that no contract wants bend too, where the exchange's totals have prices.
        sales = sp.csr_array(self._sold + self._revenue @ sp.diags_array(rows["slope"]))[moving]
        sales.resize((slopes.shape[0], len(rows)))
        along = by_row(work.parts[options]) @ sp.eye_array(len(rows), format="csr")[bent] - sales
        hessian = sp.csc_array(hessian + outer(along, views.weights * rows["bend"]))
        prices = hessian[:count, :count].toarray()
        link = hessian[count:, :count]
        multipliers = hessian[count:, count:]
        if link.nnz:
            factor = splu(
                multipliers
                + sp.diags_array(
                    1e-9 * (multipliers.diagonal() + multipliers.diagonal().mean())
                ).tocsc()
            )
            for first in range(0, count, _COLUMNS):
                prices[:, first : first + _COLUMNS] -= link.T @ factor.solve(
                    link[:, first : first + _COLUMNS].toarray()
                )
        np.fill_diagonal(prices, prices.diagonal().clip(0))
        return np.asarray(prices)
