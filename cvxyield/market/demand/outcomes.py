"""Tests of floors: what each floor really sold and earned.

They hold however buyers react, and under any auction rule.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from cvxyield.arrays import Floats, Ints, rows_by_group
from cvxyield.errors import InputError
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.demand.money import as_written
from cvxyield.market.demand.tally import FEWEST_AUCTIONS, Sales, Tally, ratio
from cvxyield.market.labels import Column, Labels, column_labels, column_rows, matching_column
from cvxyield.market.traffic.scenarios import Scenarios

_Z_95 = 1.959964
# Floors that were drawn from a range are pooled into about 1.5 n^(1/5) steps, the rate at which the
# errors from noise and from the width of a step balance.
_STEPS = 1.5
_MOST_FLOORS = 1000
# Floors plainly follow a column if chance explains it less than once in a million, and Cramér's V
# is above 0.1.
_CHANCE = 1e-6
_CRAMER = 0.1
# A higher floor plainly sells more if it does so by this many standard errors.
_PLAINLY = 5.0


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The results of tests of floors.

    Row `i` offered `requests[i]` impressions at `floors[i]`. Of those, `sold[i]` sold, for
    `revenue[i]` in all.
    """

    floors: Floats
    requests: Floats
    sold: Floats
    revenue: Floats
    columns: Mapping[str, Column] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in "floors", "requests", "sold", "revenue":
            values = as_written(getattr(self, name))
            if (
                values.shape != np.shape(self.floors)
                or values.ndim != 1
                or not (np.isfinite(values) & (values >= 0)).all()
            ):
                raise InputError(
                    f"a test of floors needs {name} as one finite number of at least 0 for each row"
                )
            object.__setattr__(self, name, values)
        if (self.sold > self.requests).any():
            raise InputError("no row of a test of floors can sell more than its requests")

    def __len__(self) -> int:
        return len(self.floors)

    def take(self, rows: Ints) -> Outcomes:
        return Outcomes(self.floors[rows], self.requests[rows], self.sold[rows], self.revenue[rows])

    def pooled(self) -> Outcomes:
        """Pool floors that were drawn from a range into a few steps, each at its mean floor.

        Other floors stay as they are.
        """
        prices, codes = np.unique(self.floors, return_inverse=True)
        requests = np.bincount(codes, self.requests)
        steps = round(_STEPS * requests.sum() ** 0.2)
        is_thick = requests[requests >= FEWEST_AUCTIONS].sum() >= 0.9 * requests.sum()
        if len(prices) <= (_MOST_FLOORS if is_thick else steps):
            return self
        step = ((requests.cumsum() - requests / 2) / requests.sum() * steps).astype(np.int64)
        means = ratio(np.bincount(step, requests * prices), np.bincount(step, requests))
        return replace(self, floors=means[step][codes])

    def in_folds(self, count: int, random: np.random.Generator) -> tuple[Outcomes, Ints]:
        """Return the same requests in rows that each lie in one fold, and the fold of each row.

        The requests of a row that has several are dealt out at random.
        """
        if self.requests.max() <= 1:
            return self, random.integers(count, size=len(self))
        sold, unsold = (
            random.multinomial(np.rint(counts).astype(np.int64), np.full(count, 1 / count))
            .ravel()
            .astype(float)
            for counts in (self.sold, self.requests - self.sold)
        )
        kept = np.flatnonzero(sold + unsold)
        rows = kept // count
        columns = self.columns.items()
        revenue = ratio(self.revenue, self.sold)[rows] * sold[kept]
        described = {name: column_rows(column, rows) for name, column in columns}
        dealt = Outcomes(self.floors[rows], (sold + unsold)[kept], sold[kept], revenue, described)
        return dealt, kept % count

    def tally(self, prices: Floats | None = None) -> Tally:
        prices = np.unique(self.floors) if prices is None else prices
        codes = np.searchsorted(prices, self.floors)
        codes[prices[codes.clip(max=len(prices) - 1)] != self.floors] = len(prices)
        places = (codes[:, None] + np.arange(3) * (len(prices) + 1)).astype(np.int32)
        return Tally(
            prices,
            3,
            self.requests,
            places,
            np.column_stack([self.requests, self.sold, self.revenue]),
            _sales,
        )

    def by_floor(self, exchange: Exchange | None = None) -> list[dict[str, Any]]:
        """Return each floor's `requests`, and its `acceptance` and `revenue` for each request.

        The last two have 95% intervals, under keys that end in `_low` and `_high`.

        With an `exchange` whose curves go by columns of the tests, there is a record for each
        `segment` and floor. The interval of the acceptance is Wilson's, and that of the revenue is
        normal. Where a row has several sales, their payments are taken to have a standard deviation
        as large as their mean.
        """
        tests = self.pooled()
        if (
            not exchange
            or not exchange.columns
            or not all(matching_column(self.columns, c) for c in exchange.columns)
        ):
            return tests._intervals()
        rows = Scenarios.from_array(("any",), np.ones((len(self), 1)), columns=self.columns)
        curves = exchange.curve_indices(rows)
        names = exchange.curve_names()
        parts = rows_by_group(curves, len(names))
        return [
            {"segment": name, **record}
            for name, part in zip(names, parts, strict=True)
            if self.requests[part].any()
            for record in tests.take(part)._intervals()
        ]

    def _intervals(self) -> list[dict[str, Any]]:
        tally = self.tally()
        requests, sold, revenue = _sales(tally.total())
        squares = ratio(self.revenue**2, self.sold) * np.where(self.sold > 1, 2, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            prior = _Z_95**2 / requests
            middle = (sold + prior / 2) / (1 + prior)
            spread = np.sqrt(prior * sold * (1 - sold) + prior**2 / 4) / (1 + prior)
            variance = (np.bincount(tally.places[:, 0], squares) / requests - revenue**2).clip(0)
        # Few sales understate the variance, so the margin is at least what the doubt about their
        # number is worth.
        margin = np.maximum(
            np.sqrt(prior * variance),
            (middle + spread - sold) * np.maximum(ratio(revenue, sold), tally.prices),
        )
        columns = {
            "floor": tally.prices,
            "requests": requests,
            "acceptance": sold,
            "acceptance_low": (middle - spread).clip(0),
            "acceptance_high": (middle + spread).clip(max=1),
            "revenue": revenue,
            "revenue_low": (revenue - margin).clip(0),
            "revenue_high": revenue + margin,
        }
        return [
            {key: float(values[at]) for key, values in columns.items()}
            for at in np.flatnonzero(requests)
        ]

    def signs_of_bias(self, segmented: tuple[str, ...]) -> Iterator[str]:
        """Yield each sign that the floors were not assigned at random.

        The floors may follow the `segmented` columns.
        """
        tally = self.tally()
        within = np.zeros(len(self), np.int64)
        for name in segmented:
            codes, names = column_labels(self.columns[name])
            within = np.unique(within * len(names) + codes, return_inverse=True)[1]
        for name, column in self.columns.items():
            is_amount = not isinstance(column, Labels) and (np.nan_to_num(column) % 1).any()
            if (
                name not in segmented
                and not is_amount
                and self._follows(tally, column_labels(column), within)
            ):
                yield f"they follow the column {name!r}"
        requests, sold, _ = _sales(tally.total())
        variances = ratio((sold * (1 - sold)).clip(1 / requests.clip(4)), requests, np.inf)
        rises = (sold - sold[:, None]) / np.sqrt(variances + variances[:, None])
        if not segmented and (np.triu(np.nan_to_num(rises)) > _PLAINLY).any():
            yield "a higher floor sold more often than a lower one"

    def _follows(self, tally: Tally, column: Labels, within: Ints) -> bool:
        """Say whether the floors follow a column within the groups, by Pearson's chi-squared."""
        codes = column.codes.astype(np.int64)
        floors = tally.places[:, 0].astype(np.int64)
        if 2 * len(column.names) > len(self):
            return False

        def margins(keys: Ints) -> tuple[Any, Ints]:
            """Return the requests with each row's key and group, and each group's count of keys."""
            _, firsts, places = np.unique(
                keys * (within.max() + 1) + within, return_index=True, return_inverse=True
            )
            return np.bincount(places, self.requests)[places], np.bincount(within[firsts])

        by_value, values = margins(codes)
        by_floor, prices = margins(floors)
        both = margins(codes * len(tally.prices) + floors)[0]
        by_group = margins(0 * codes)[0]
        total = self.requests.sum()
        statistic = self.requests @ ratio(both * by_group, by_value * by_floor) - total
        freedom = (values - 1) @ (prices - 1)
        return bool(
            freedom
            and chdtrc(freedom, statistic) < _CHANCE
            and statistic - freedom > _CRAMER**2 * total
        )


def _sales(tables: Floats) -> Sales:
    requests, sold, revenue = (tables[..., kind, :-1] for kind in range(3))
    return Sales(requests, ratio(sold, requests, np.nan), ratio(revenue, requests, np.nan))
