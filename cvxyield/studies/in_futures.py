"""A model as it would be in each future, and what a publisher who adapts would make of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InfeasibleError, SolverError
from cvxyield.market.forecast.futures import Futures
from cvxyield.market.forecast.reweighting import with_whole_readers
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.policy.replan.thinning import Thinner
from cvxyield.pricing.layout import REVENUE
from cvxyield.solve.backends import Settings
from cvxyield.solve.farkas import UnattainableError
from cvxyield.studies.cash import Money

FUTURES = 100
# Each future is solved on about so many rows at most, and under caps on fewer.
_MOST_ROWS, _MOST_CAPPED_ROWS = 20_000, 6000
# A future's gap, as a part of the yield. A line's delivery is then right to a small part of 1%.
_TOLERANCE = 2e-5
_TIME_LIMIT = 60.0
# A line that must be delivered is charged this many times what any impression could earn.
_STEEP = 10.0
# Where the horizon is not known, amounts are for this many impressions.
NOMINAL_IMPRESSIONS = 1_000_000


@dataclass(frozen=True, eq=False)
class FutureResult:
    """By contract, in its goal's unit over the term: what it `owes`, and how far it ends `short`.

    The `prices` are those of its solve. It `breaks_constraints` if it had to do without them.
    """

    owes: Floats
    short: Floats
    cash: float
    prices: Floats
    breaks_constraints: bool

    @property
    def short_parts(self) -> Floats:
        return np.asarray(self.short / self.owes.clip(1e-300))


class InFutures:
    """One model, on rows that are few enough to solve again and again."""

    def __init__(self, model: Model, futures: Futures) -> None:
        self.model = model
        self.futures = futures
        self._rows = model.scenarios.at_hand
        self._cells = futures.uncertainty.cells_of(self._rows)
        self._has_whole_readers = model.publisher.book.ties_rows(self._rows)

    @classmethod
    def on_sample(cls, model: Model, futures: Futures) -> InFutures:
        """On a sample of the model's rows, if those are many."""
        rows = few_rows(model.scenarios.at_hand, model)
        return cls(model if rows is model.scenarios else model.with_scenarios(rows), futures)

    def weights(self, place: int) -> Floats:
        """Of the model's rows in one future, on the scale of the forecast."""
        rows = self._rows
        factors = self.futures.factors(place).ravel()[self._cells]
        if self._has_whole_readers and rows.times is not None:
            segments = self._cells // len(self.futures.uncertainty.intervals)
            factors = with_whole_readers(rows, factors, segments, self.model.publisher.book)[0]
        return np.asarray(rows.weights * factors)

    def model_in(self, place: int | None) -> Model:
        """In one future, or for None on the forecast.

        Bookings stay the amounts they were, and a sponsorship has its percentage of what comes.
        """
        if place is None:
            return self.model.with_scenarios(self._rows)
        weights = self.weights(place)
        ratio = float(weights.sum())
        volume = ratio * self._rows.impressions
        rows = replace(self._rows, weights=weights / ratio, volume=volume, source=None)
        return self.model.with_arrivals(rows, ratio, resizes_sponsors=True)

    def outcome(
        self, place: int | None, scale: float, prices: Floats | None = None
    ) -> FutureResult:
        """`scale` is the size of the yield, and `prices` are those of a similar solve."""
        model = able_to_end_short(self.model_in(place))
        settings = Settings(tolerance=_TOLERANCE, time_limit=_TIME_LIMIT)
        breaks_constraints = False
        try:
            rule, totals, wanted, _ = model.solve_roughly(scale, settings, prices)
        except (UnattainableError, InfeasibleError, SolverError):
            if not model.has_firm_constraints:
                raise
            model.drop_firm_constraints()
            breaks_constraints = True
            settings = Settings(tolerance=_TOLERANCE, time_limit=_TIME_LIMIT)
            rule, totals, wanted, _ = model.solve_roughly(scale, settings, None)
        publisher = model.publisher
        impressions = publisher.impressions or NOMINAL_IMPRESSIONS
        consumed = wanted[model.layout.goal_places]
        money = Money.of_totals(consumed, totals[REVENUE], 0.0, publisher, impressions)
        short = (publisher.shares - consumed).clip(0) * ~publisher.book.is_budget
        owes = publisher.shares * impressions
        return FutureResult(owes, short * impressions, money.cash, rule.prices, breaks_constraints)


def futures_for(model: Model, count: int, seed: int) -> Futures:
    """Those of the publisher's log, which the model's rows may only be a part of."""
    publisher = model.publisher
    rows = model.scenarios
    if publisher.horizon.is_dated and publisher.log is not None:
        rows = publisher.log
    return publisher.futures_of(rows, count, seed)


def few_rows(rows: Scenarios, model: Model) -> Scenarios:
    """A sample with whole readers under caps, and otherwise with rows for each small contract."""
    book = model.publisher.book
    if book.ties_rows(rows):
        return book.fewer_rows(rows, _MOST_CAPPED_ROWS)
    if len(rows) <= 2 * _MOST_ROWS:
        return rows
    everyone = np.ones(len(rows.names), bool)
    return replace(
        Thinner(rows).thinned(rows.weights, everyone, _MOST_ROWS, 0), volume=rows.impressions
    )


def able_to_end_short(model: Model) -> Model:
    """A line that must be delivered comes before all money, but ends short where it cannot be."""
    publisher = model.publisher
    book = publisher.book
    least, _ = model.delivery_bounds()
    if book.is_plain or not len(firm := np.flatnonzero(least > 0)):
        return model
    sample = model.prepared_sample()
    reserves = sample.knots.reserves[np.isfinite(sample.knots.reserves)]
    qualities = model.gammas * (sample.qualities.greatest + publisher.penalties)
    shortfalls = np.nan_to_num(book.shortfalls) * sample.usual_amounts
    rates = publisher.unit_rates
    dearest = max(reserves.max(initial=0), qualities.max(), shortfalls.max()) or 1.0
    costs = _STEEP * max(dearest, (rates * sample.usual_amounts).max()) / sample.usual_amounts
    model.let_end_short(firm, (costs + rates)[firm])
    return model
