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
    """Sweeps long rows on a short list of their contracts, which changes no result.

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
        """Return the sweep with its Hessian. `radii` say how far the scores may move next."""
        # Under a regulariser, contracts far behind the best still share a row.
        is_long = sample.entries >= self.tuning.long_row * len(sample)
        if is_long and sample.layout.squares_row is None and self._needs_list(sample, rule):
            self._list = None
            margins = self._margins(sample, rule, radii)
            if sample.entries < self.tuning.dear_entries or _is_worth_listing(
                sample, rule, margins, self.tuning
            ):
                self._source = sample
                self._list = Shortlist.of(sample, rule, margins)
        self._last_prices = rule.prices
        swept = self.nearest(sample, rule).sweep(rule, self.dual.moving, self._entries)
        if sp.issparse(swept.hessian):
            self._entries = 2 * swept.hessian.nnz
        else:
            self._entries = 2 * int(np.count_nonzero(swept.hessian))
        return swept

    def totals(self, sample: Sample, rule: Rule) -> Floats:
        """Return the rule's totals, which cover at least those of the moving prices."""
        return self.nearest(sample, rule).priced_totals(rule, self.dual.moving)

    def nearest(self, sample: Sample, rule: Rule) -> Sample:
        """Return the short list of `sample` if it serves for this rule, and otherwise `sample`."""
        if self._list and self._source is sample and self._list.covers(rule):
            return self._list.sample
        return sample

    def _needs_list(self, sample: Sample, rule: Rule) -> bool:
        if self._list is None:
            return True
        listed = self.nearest(sample, rule)
        if listed is sample:
            return True
        is_long = 2 * listed.entries > self.tuning.long_row * len(sample)
        return is_long and self.tuning.relist * rule.temperature < self._list.rule.temperature

    def _margins(self, sample: Sample, rule: Rule, radii: Floats) -> Floats:
        """Return how far each price may move before the short list must be made anew.

        The margin is a part of the contract's bid price plus the width of its ties, or the radius
        if that is larger. The last step is added to it.
        """
        bids = np.r_[np.abs(sample.layout.rows(rule.prices)[DELIVERY]), 0.0][self.dual.owners]
        widths = np.r_[rule.temperature / rule.weights[ON_TARGET], 0.0][self.dual.owners]
        scores = np.maximum(
            self._of_bid * bids + widths, radii.clip(max=self.tuning.most_margin * bids)
        )
        last_step: Floats | int = 0
        if self._last_prices is not None:
            last_step = abs(rule.prices - self._last_prices)
        return self.dual.as_prices(scores) + last_step


def _is_worth_listing(sample: Sample, rule: Rule, margins: Floats, tuning: Tuning) -> bool:
    """Return whether a short list, tried on a subsample, drops enough of the qualities.

    It does not where most contracts tie, as they do if all have one quality.
    """
    trial = sample.thinned(tuning.first_rows)
    return Shortlist.of(trial, rule, margins).sample.entries < tuning.most_listed * trial.entries
