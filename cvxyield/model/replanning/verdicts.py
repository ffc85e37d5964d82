"""Which constraints have been missed, and which can no longer be met."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Bools, Floats
from cvxyield.market.sales.book import ANYWHERE
from cvxyield.model.model import Model
from cvxyield.model.replanning.excess import Excess, size_of
from cvxyield.model.replanning.situation import Situation

# A constraint cannot be met once it is out of reach by this many standard deviations of all that
# is to come.
_CLEAR_DEVIATIONS = 3.0
# The part of a constraint's terms by which it must be missed to be worth a word.
NOTICED = 1e-3


class Verdicts:
    """Judges the constraints. Each verdict is a list of the constraints' names.

    Totals are per impression of the horizon.
    """

    def __init__(self, model: Model, excess: Excess) -> None:
        self._model = model
        self._excess = excess
        self._sizes = abs(excess.matrix)
        self._units = model.stated.units

    def missed(self, final: Floats) -> list[str]:
        """Return the constraints that the `final` totals miss at the end of the horizon."""
        linear = self._excess.names[self._passed(final, 0.0)]
        return _unique(*linear, *self._missed_curved(final, 0.0))

    def missed_by(self, now: float, final: Floats) -> list[str]:
        """Return the constraints past their deadline that the expected `final` totals miss."""
        is_settled = self._excess.deadlines <= now
        return _unique(*self._excess.names[self._passed(final, 0.0) & is_settled])

    def beyond_reach(self, situation: Situation, futures: list[Floats]) -> list[str]:
        """Return the constraints that are missed beyond doubt in all of the `futures`.

        The futures are the totals that a rough solve may come to. A curved constraint is judged in
        the last of them.
        """
        excess = self._excess
        layout = self._model.layout
        owners = layout.owners(np.arange(layout.size))
        uncertainties = np.r_[situation.uncertainties, np.median(situation.uncertainties)][owners]
        margins = np.r_[1 - situation.counted, 0][owners]
        deviations = situation.deviations(excess.matrix)
        is_beyond = excess.deadlines > situation.now
        for future in futures:
            final = situation.happened + future
            doubt = np.hypot(self._sizes @ (uncertainties * np.abs(future)), deviations)
            # What is aimed at beyond a booking is never delivered, so it breaks nothing.
            never_delivered = excess.matrix.maximum(0) @ (margins * np.abs(future))
            is_beyond &= self._passed(final, _CLEAR_DEVIATIONS * doubt + never_delivered)
        leeway = _CLEAR_DEVIATIONS * situation.left * float(uncertainties.max())
        return _unique(*excess.names[is_beyond], *self._missed_curved(final, leeway))

    def undeliverable(self, situation: Situation, delivery: Floats, is_firm: Bools) -> list[str]:
        """Return the firm contracts that `delivery` in the time to come leaves clearly short."""
        publisher = self._model.publisher
        most = delivery * (1 + _CLEAR_DEVIATIONS * situation.uncertainties)
        is_short = is_firm & (situation.owed - most > NOTICED * publisher.shares)
        # A contract that takes any impression is filled at the end, whatever the rule.
        is_short &= self._model.layout.book.off_target_scopes != ANYWHERE
        return [
            f"the delivery of contract {publisher.names[at]}" for at in np.flatnonzero(is_short)
        ]

    def _passed(self, totals: Floats, leeway: Floats | float) -> Bools:
        """Return which linear rows these totals pass noticeably, and by more than the leeway."""
        terms = np.maximum(self._sizes @ np.abs(totals), NOTICED * self._sizes @ self._units)
        return self._excess.matrix @ totals + self._excess.offsets > NOTICED * terms + leeway

    def _missed_curved(self, totals: Floats, leeway: float) -> list[str]:
        """Return the curved constraints that are missed. `leeway` is a part of their terms."""
        if not self._excess.curved:
            return []
        pairs = zip(self._excess.curved, self._excess.of_curved(totals, at_best=True), strict=True)
        return [
            curved.name
            for curved, values in pairs
            if curved.excess is not None
            and (values > (NOTICED + leeway) * size_of(curved.excess)).any()
        ]


def _unique(*names: str) -> list[str]:
    return list(dict.fromkeys(names))
