"""Newton's passes, on a short list of each impression's contracts for as long as the prices stay near."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
from cvxyield.pricing.layout import DELIVERY
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.scores import ON_TARGET
from cvxyield.pricing.shortlist import Shortlist
from cvxyield.pricing.sweep import Sweep, sweep

# These constants affect only speed. Rows narrower than this gain too little from a list.
_NARROW = 8
# A price may move by this part of its contract's bid price, or by this many widths of a tie.
_OF_BID, _MOST_OF_BID, _WIDTHS = 0.12, 0.5, 1.0
_RADII = 1.0
# A list is made anew once it could be this much tighter.
_LOOSE = 5.0


class Passes:
    """For each `moving` price: how much of it adds about 1 to a score, and the impressions that it is for."""

    def __init__(self, moving: Ints, per_score: Floats, masses: Floats) -> None:
        self._moving, self._per_score = moving, per_score
        # The price of a few impressions moves further, and a wide margin for it lists few more.
        self._of_bid = (_OF_BID * np.sqrt(np.median(masses) / masses if len(masses) else masses)).clip(
            _OF_BID / 2, _MOST_OF_BID
        )
        self._source: Sample | None = None
        self._list: Shortlist | None = None
        self._last_prices: Floats | None = None
        self._entries = 0

    def sweep(self, sample: Sample, rule: Rule, radii: Floats) -> Sweep:
        """As a pass over every entry, with the Hessian. `radii` say how far the scores may move next."""
        if sample.entries >= _NARROW * len(sample) and self._needs_list(sample, rule):
            self._list = None
            self._source, self._list = sample, Shortlist.of(sample, rule, self._margins(sample, rule, radii))
        self._last_prices = rule.prices
        swept = self.nearest(sample, rule).sweep(rule, self._moving, self._entries)
        self._entries = 2 * (swept.hessian.nnz if sp.issparse(swept.hessian) else int(np.count_nonzero(swept.hessian)))
        return swept

    def totals(self, sample: Sample, rule: Rule) -> Floats:
        """Of the moving prices at least."""
        return np.sum(self.nearest(sample, rule).each(_priced_totals, rule, self._moving), axis=0)

    def nearest(self, sample: Sample, rule: Rule) -> Sample:
        """The short list of `sample` if it serves for this rule, and otherwise `sample`."""
        return self._list.sample if self._list and self._source is sample and self._list.covers(rule) else sample

    def _needs_list(self, sample: Sample, rule: Rule) -> bool:
        if self._list is None or self.nearest(sample, rule) is sample:
            return True
        is_long = self._list.sample.entries > 4 * len(sample)
        return is_long and _LOOSE * rule.temperature < self._list.rule.temperature

    def _margins(self, sample: Sample, rule: Rule, radii: Floats) -> Floats:
        rows, margins = sample.layout.rows(rule.prices), np.zeros(len(rule.prices))
        owners = sample.layout.owners(self._moving)
        bids = np.r_[np.abs(rows[DELIVERY]), 0.0]
        widths = np.r_[rule.temperature / rule.weights[ON_TARGET], 0.0]
        usual = self._of_bid * bids[owners] + _WIDTHS * widths[owners]
        margins[self._moving] = (
            np.maximum(usual, _RADII * radii.clip(max=_MOST_OF_BID * bids[owners])) * self._per_score
        )
        if self._last_prices is not None:
            margins += np.abs(rule.prices - self._last_prices)
        return margins


def _priced_totals(sample: Sample, rule: Rule, moving: Ints) -> Floats:
    return sweep(sample.blocks, sample.pricing(rule, moving), np.zeros(0, np.int64)).totals
