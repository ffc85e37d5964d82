"""Newton's passes, which near given prices need only a part of the sample."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.pricing.layout import DELIVERY
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.shortlist import Shortlist
from cvxyield.pricing.passes.sweep import Sweep
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import ON_TARGET
from cvxyield.solve.fast.dual import Dual
from cvxyield.solve.fast.tuning import Tuning


class Passes:
    """Long rows are swept on a short list of their contracts, which changes no result.

    `masses` are the impressions that each moving price is for.
    """

    def __init__(self, dual: Dual, masses: Floats, tuning: Tuning) -> None:
        self.tuning = tuning
        self.dual = dual
        # The price of a few impressions moves further, and a wide margin for it lists few more.
        rarity = np.sqrt(np.median(masses) / masses) if len(masses) else masses
        self._of_bid = (self.tuning.margin * rarity).clip(
            self.tuning.margin / 2, self.tuning.most_margin
        )
        self._source: Sample | None = None
        self._list: Shortlist | None = None
        self._last_prices: Floats | None = None
        self._entries = 0

    def sweep(self, sample: Sample, rule: Rule, radii: Floats) -> Sweep:
        """With the Hessian. `radii` say how far the scores may move next."""
        # Under a regulariser, contracts far behind the best still share a row.
        is_long = sample.entries >= self.tuning.long_row * len(sample)
        if is_long and sample.layout.squares_row is None and self._needs_list(sample, rule):
            self._list, margins = None, self._margins(sample, rule, radii)
            if sample.entries < self.tuning.dear_entries or _is_worth_listing(
                sample, rule, margins, self.tuning
            ):
                self._source, self._list = sample, Shortlist.of(sample, rule, margins)
        self._last_prices = rule.prices
        swept = self.nearest(sample, rule).sweep(rule, self.dual.moving, self._entries)
        self._entries = 2 * (
            swept.hessian.nnz
            if sp.issparse(swept.hessian)
            else int(np.count_nonzero(swept.hessian))
        )
        return swept

    def totals(self, sample: Sample, rule: Rule) -> Floats:
        """Of the moving prices at least."""
        return self.nearest(sample, rule).priced_totals(rule, self.dual.moving)

    def nearest(self, sample: Sample, rule: Rule) -> Sample:
        """The short list of `sample` if it serves for this rule, and otherwise `sample`."""
        return (
            self._list.sample
            if self._list and self._source is sample and self._list.covers(rule)
            else sample
        )

    def _needs_list(self, sample: Sample, rule: Rule) -> bool:
        if self._list is None or (listed := self.nearest(sample, rule)) is sample:
            return True
        is_long = 2 * listed.entries > self.tuning.long_row * len(sample)
        return is_long and self.tuning.relist * rule.temperature < self._list.rule.temperature

    def _margins(self, sample: Sample, rule: Rule, radii: Floats) -> Floats:
        """A part of the contract's bid price and the width of its ties, or else the radius; and the
        last step.
        """
        bids = np.r_[np.abs(sample.layout.rows(rule.prices)[DELIVERY]), 0.0][self.dual.owners]
        widths = np.r_[rule.temperature / rule.weights[ON_TARGET], 0.0][self.dual.owners]
        scores = np.maximum(
            self._of_bid * bids + widths, radii.clip(max=self.tuning.most_margin * bids)
        )
        return self.dual.as_prices(scores) + (
            0 if self._last_prices is None else abs(rule.prices - self._last_prices)
        )


def _is_worth_listing(sample: Sample, rule: Rule, margins: Floats, tuning: Tuning) -> bool:
    """Not where most contracts tie, as they do if all have one quality."""
    trial = sample.thinned(tuning.first_rows)
    return Shortlist.of(trial, rule, margins).sample.entries < tuning.most_listed * trial.entries
