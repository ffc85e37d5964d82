"""Futures: seeded draws of what may come, each a weighting of the forecast's own rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import InputError, located
from cvxyield.internal import internal
from cvxyield.limits import MAX_FUTURE_WEIGHTS
from cvxyield.market.forecast.errors import PARTS
from cvxyield.market.forecast.spread import Spread
from cvxyield.market.horizon import Horizon
from cvxyield.market.sales.book import Book
from cvxyield.market.times import DAY, HOUR
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.segments import TrafficSegments
from cvxyield.market.traffic.weightings import cells_of

# The logarithm of the most that any day of any future is off by.
_MOST_ERROR = 3.0
# So many factors take 80 MB.
_MOST_KEPT = 10_000_000


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The `spread` of a `forecast` of so many `impressions`, by its `segments` and days.

    A counted horizon is one day. A day that `has_come` is in the log, and has no error.
    """

    forecast: Scenarios
    impressions: float
    book: Book
    segments: TrafficSegments
    spread: Spread
    has_come: Bools

    @property
    def horizon(self) -> Horizon:
        return self.book.horizon

    @cached_property
    def intervals(self) -> Floats:
        """Each day's start and end, in slots."""
        edges = self.horizon.day_edges() / HOUR if self.horizon.is_dated else self.horizon.slots
        return np.column_stack([edges[:-1], edges[1:]]).astype(float)

    @property
    def first_day(self) -> int:
        return int(self.horizon.start // DAY) if self.horizon.is_dated else 0

    def cells_of(self, rows: Scenarios) -> Ints:
        """Each row's place in a flat table of segments by days."""
        return cells_of(rows, self.segments, self.first_day, len(self.intervals))

    @cached_property
    def expected(self) -> Floats:
        """The forecast's impressions by segment and day."""
        return self.cell_masses(self.forecast) * self.impressions

    def cell_masses(self, rows: Scenarios, contracts: Bools | None = None) -> Floats:
        """By segment and day, the weight of the rows, or of those that fit one of the contracts."""
        table = self.segments, self.first_day, len(self.intervals)
        return np.asarray(np.sum(rows.each(_cell_masses, *table, contracts), axis=0))

    @cached_property
    def _roots(self) -> Floats:
        """By part of the error, a matrix whose square is its covariance over the days."""
        sizes, vectors = np.linalg.eigh(self.spread.errors.part_covariances(self.intervals))
        # The symmetric root, since the signs of eigenvectors differ between processors.
        return np.asarray(vectors * np.sqrt(sizes.clip(0))[:, None] @ vectors.transpose(0, 2, 1))

    def drawn(self, seed: int, number: int) -> Floats:
        """One future's factors, by segment and day. An odd one mirrors the one before."""
        spread = self.spread
        random = np.random.default_rng([seed, number // 2])
        errors = np.zeros(self.expected.shape)
        for groups, shares in zip(spread.groupings, spread.shares.T, strict=True):
            count = groups.max() + 1
            hypotheses = random.choice(len(spread.errors.chances), count, p=spread.errors.chances)
            deviations = np.sqrt(spread.errors.variances[hypotheses] * shares)
            paths = random.standard_normal((len(PARTS), count, len(self.intervals))) @ self._roots
            errors += np.einsum("gp,pgd->gd", deviations, paths)[groups]
        errors *= spread.sizes[:, None] * (-1) ** number
        upward = spread.upward_stretches(random)[:, None]
        errors *= np.where(errors < 0, spread.stretches[0], upward)
        factors = np.exp(errors.clip(-_MOST_ERROR, _MOST_ERROR))
        if spread.unit is not None:
            # A gamma variable with a Poisson count's mean and variance.
            counts = (self.expected / spread.unit).clip(1e-3)
            factors *= np.random.default_rng([seed, number, 1]).gamma(counts, 1 / counts)
        factors[:, self.has_come] = 1.0
        if not self.horizon.is_dated:
            # Its count is given, so only the mix can differ.
            factors *= self.expected.sum() / (self.expected * factors).sum()
        return factors


@dataclass(frozen=True, eq=False, repr=False)
class Futures:
    """Weightings of one forecast's rows. Errors are shared between segments, and last over days.

    Make them with `Publisher.futures`. They are a sequence: each is a `Scenarios` with the
    forecast's rows and its own weights, and a slice is fewer futures.

    Attributes
    ----------
    weights : array
        Futures by rows of `publisher.log`, on the scale of its weights. So a future with a tenth
        more traffic sums to 1.1.
    impressions : array
        By future, all that comes.
    is_calibrated : bool
        Whether the log's own backtest gave the spread. Otherwise it is the default.
    uncertainty, seed, numbers
        Internal: what they are drawn from.
    """

    uncertainty: Uncertainty
    seed: int
    numbers: range

    def __len__(self) -> int:
        return len(self.numbers)

    def __repr__(self) -> str:
        spread = "calibrated" if self.is_calibrated else "default"
        return f"Futures({len(self)}, {self.uncertainty.segments.rest:,} segments, {spread} spread)"

    def __getitem__(self, place: int | slice) -> Scenarios | Futures:
        if isinstance(place, slice):
            return replace(self, numbers=self.numbers[place])
        rows = self.uncertainty.forecast
        weights = self.weights_of(rows, self.uncertainty.cells_of(rows), place)
        volume = self.uncertainty.impressions * weights.sum()
        return replace(rows, weights=weights / weights.sum(), volume=volume, source=None)

    def __iter__(self) -> Iterator[Scenarios | Futures]:
        return (self[place] for place in range(len(self)))

    @property
    def is_calibrated(self) -> bool:
        return self.uncertainty.spread.is_calibrated

    @property
    def weights(self) -> Floats:
        rows = self.uncertainty.forecast
        check_size(len(self), len(rows))
        cells = self.uncertainty.cells_of(rows)
        return np.array([self.weights_of(rows, cells, place) for place in range(len(self))])

    @property
    def impressions(self) -> Floats:
        return self.totals(self.uncertainty.expected)

    @internal
    def totals(self, by_cell: Floats) -> Floats:
        """By future, what these amounts of the forecast by segment and day come to."""
        return np.array([(by_cell * self.factors(place)).sum() for place in range(len(self))])

    @internal
    def check_fit(self, rows: Scenarios, horizon: Horizon) -> None:
        """Refuse rows of other dates, or without the segments' columns."""
        if horizon != self.uncertainty.horizon:
            raise InputError(
                f"the futures are {self.uncertainty.horizon.in_words()}, and the model is "
                f"{horizon.in_words()}; make them with this model's publisher"
            )
        with located("the futures are by segment"):
            for column in self.uncertainty.segments.columns:
                rows.column_name(column)

    @internal
    def factors(self, place: int) -> Floats:
        """One future's, by segment and day. They are kept, unless they would fill the memory."""
        number = self.numbers[place]
        if number in self._drawn:
            return self._drawn[number]
        factors = self.uncertainty.drawn(self.seed, number)
        if len(self) * factors.size <= _MOST_KEPT:
            self._drawn[number] = factors
        return factors

    @cached_property
    def _drawn(self) -> dict[int, Floats]:
        return {}

    @internal
    def weights_of(self, rows: Scenarios, cells: Ints, place: int) -> Floats:
        """One future's weights for any rows of the forecast, which lie in these cells."""
        return rows.weights * self.factors(place).ravel()[cells]


def _cell_masses(
    rows: Scenarios, segments: TrafficSegments, first_day: int, days: int, contracts: Bools | None
) -> Floats:
    weights = rows.weights
    if contracts is not None:
        weights = weights * (rows.matrices()[0] @ contracts > 0)
    cells = cells_of(rows, segments, first_day, days)
    return np.bincount(cells, weights, len(segments) * days).astype(float).reshape(-1, days)


def check_size(futures: int, rows: int) -> None:
    if futures * rows > MAX_FUTURE_WEIGHTS:
        raise InputError(
            f"{futures:,} futures of {rows:,} rows are above the limit of {MAX_FUTURE_WEIGHTS:,} "
            "weights; take fewer futures, or fewer rows"
        )
