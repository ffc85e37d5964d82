"""Fit an exchange to a bid log or to tests of floors.

The exchange has one curve, or one for each segment or quality band.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints, rows_by_group
from cvxyield.errors import InputError, listed
from cvxyield.limits import whole_number
from cvxyield.market.demand.auctions import BidLog, exchange_terms
from cvxyield.market.demand.curves import Curve
from cvxyield.market.demand.exchange import OTHER_SEGMENTS, Exchange
from cvxyield.market.demand.outcomes import Outcomes
from cvxyield.market.demand.search import FOLDS, PARENT_AUCTIONS, Node, Search
from cvxyield.market.demand.segments import Segments
from cvxyield.market.demand.tally import FEWEST_AUCTIONS, Tally
from cvxyield.market.labels import Labels, column_labels, find_column, matching_column
from cvxyield.market.traffic.scenarios import Scenarios

# The prices at which segments are compared. Each chosen one then gets a full grid of its own.
_SEARCH_GRID = 48
# What a split must gain. Bids compare two floors on the same auctions, so a column of noise simply
# loses. A test compares them on different requests, where luck does more.
_STANDARD_ERRORS = {BidLog: 1.0, Outcomes: 2.5}
# So many of a parent's rows stand for it in its branches' curves.
_PARENT_ROWS = 500
# A log counts as sorted by a column that changes from row to row less than this part as often as by
# chance.
_SORTED = 0.25
# Fixed, so that a model has the same curves whenever it is read, and rare, so that no generated
# data follows the folds.
_SEED = 7_340_033
# The best floor is at the edge of what is known if it makes this part of the most sales that any
# floor made. A floor that this part of all requests meet hides too little to matter.
_NEARLY_ALL = 0.95


def fit_exchange(
    bids: BidLog | Outcomes,
    *,
    rule: str | None = None,
    grid: int = 100,
    reserve: float | None = None,
    revenue_share: float = 0.0,
    by: str | Sequence[str] | None = None,
    bands: int | Sequence[float] | None = None,
    log: Scenarios | None = None,
    shading: float | None = None,
) -> Exchange:
    """Fit the exchange's curves.

    Parameters
    ----------
    bids : BidLog or Outcomes
        Logged auctions, or tests of floors.
    rule : str, optional
        What a winner pays. By default the second price, unless the bids' file or `shading` says
        otherwise.
    grid : int
        The reserves that a curve from bids may choose from.
    reserve : float, optional
        The only reserve allowed, per impression.
    revenue_share : float
        The part of each payment that the exchange keeps.
    by : str or list of str, optional
        A column, for a curve for each of its values. Or candidate columns, from which the segments
        are chosen by revenue on held-out auctions; the result's `gains` says what each column
        gained.
    bands : int or list of float, optional
        The number or the edges of bands of the best on-target quality, for a curve each.
    log : Scenarios, optional
        The same impressions in the same order, for `bands` and for columns that the bids lack.
    shading : float, optional
        The part of its value that a first-price buyer keeps back, unless a floor makes it bid more.

    Returns
    -------
    Exchange

    Raises
    ------
    InputError
        If a column is missing, or the arguments do not go together.
    """
    if by and bands:
        raise InputError("curves go by segment or by quality band, not both; choose one")
    if isinstance(bids, Outcomes) and shading is not None:
        raise InputError("tests of floors already show how buyers react; leave out the shading")
    terms = exchange_terms([bids] if isinstance(bids, BidLog) else [], rule, revenue_share, shading)
    if isinstance(bids, Outcomes):
        demand = _Demand(bids.pooled(), grid, reserve)
    else:
        demand = _Demand(bids.priced(terms["rule"], shading), grid, reserve)
        if (by or bands) and bids.answered < 1:
            warnings.warn(
                "the requests without a bid were spread over the curves as the auctions are",
                stacklevel=2,
            )
    if by and isinstance(by, str):
        exchange = _by_column(demand, by, _labels(bids, by, log), terms)
    elif by:
        exchange = _by_columns(demand, {name: _labels(bids, name, log) for name in by}, terms)
    elif bands:
        exchange = _by_bands(demand, bands, log, terms)
    else:
        exchange = Exchange.single(demand.curve(), **terms)
    _advise(demand, exchange)
    return exchange


@dataclass(frozen=True, eq=False)
class _Demand:
    """Auctions of either kind, and the reserves that their curves may have."""

    auctions: BidLog | Outcomes
    grid: int
    reserve: float | None

    @property
    def sizes(self) -> Floats:
        if isinstance(self.auctions, Outcomes):
            return self.auctions.requests
        return np.ones(len(self.auctions))

    def tally(self, rows: Ints | None = None, prices: Floats | None = None) -> Tally:
        part = self.auctions if rows is None else self.auctions.take(rows)
        if isinstance(part, Outcomes):
            return part.tally(prices)
        return part.tally(part.prices(self.grid, self.reserve) if prices is None else prices)

    def curve(self, rows: Ints | None = None, parent: Ints | None = None) -> Curve:
        """Fit the curve of these rows, or of all rows.

        The rows of a `parent` count as `PARENT_AUCTIONS` more auctions.
        """
        if isinstance(self.auctions, BidLog) and parent is None:
            bids = self.auctions if rows is None else self.auctions.take(rows)
            return bids.curve(grid=self.grid, reserve=self.reserve)
        tally = self.tally(rows)
        if not len(tally.prices):
            return Curve.from_points([], [])
        table = tally.total()
        known = tally.sales(table).is_known
        if parent is not None:
            prior = self.tally(parent, tally.prices)
            table = table + PARENT_AUCTIONS * prior.total() / prior.sizes.sum()
        sales = tally.sales(table)
        if self.reserve is not None:
            known &= np.isclose(tally.prices, self.reserve, rtol=1e-9, atol=0)
            if rows is None and not known.any():
                raise InputError(
                    f"the fixed reserve {self.reserve:g} was not tested; "
                    "choose one of the tests' floors"
                )
        return Curve.from_points(sales.acceptance[known], tally.prices[known], sales.revenue[known])

    def curves(self, groups: Ints, count: int) -> tuple[list[Curve | None], Curve]:
        """Return each group's curve, or None for a thin group, and the curve of all auctions."""
        parts = rows_by_group(groups, count)
        is_thick = np.bincount(groups, self.sizes, count) >= FEWEST_AUCTIONS
        by_group = [
            self.curve(rows) if thick else None for rows, thick in zip(parts, is_thick, strict=True)
        ]
        return by_group, self.curve()


def _labels(bids: BidLog | Outcomes, name: str, log: Scenarios | None) -> Labels:
    if log is not None and len(log) == len(bids) and matching_column(bids.columns, name) is None:
        return log.labels(name)
    return column_labels(bids.columns[find_column(bids.columns, name)])


def _by_column(demand: _Demand, column: str, labels: Labels, terms: dict[str, Any]) -> Exchange:
    curves, overall = demand.curves(labels.codes, len(labels.names))
    own = {name: curve for name, curve in zip(labels.names, curves, strict=True) if curve}
    return Exchange.by_segment(column, own | {OTHER_SEGMENTS: overall}, **terms)


def _by_bands(
    demand: _Demand, bands: int | Sequence[float], log: Scenarios | None, terms: dict[str, Any]
) -> Exchange:
    if log is None or len(log) != len(demand.auctions):
        raise InputError(
            "quality bands need each auction's qualities; "
            "give logs with the same impressions in the same order"
        )
    best = log.best_quality()
    if isinstance(bands, int):
        levels = np.linspace(0, 1, whole_number("bands", bands, 1, 1000) + 1)[1:-1]
        bands = np.unique(np.quantile(best, levels)).tolist()
    curves, overall = demand.curves(np.searchsorted(bands, best, side="right"), len(bands) + 1)
    return Exchange.by_quality(bands, [curve or overall for curve in curves], **terms)


def _by_columns(demand: _Demand, columns: dict[str, Labels], terms: dict[str, Any]) -> Exchange:
    random = np.random.default_rng(_SEED)
    overall = demand.curve()
    if isinstance(demand.auctions, Outcomes):
        dealt, folds = replace(demand.auctions, columns=columns).in_folds(FOLDS, random)
        demand = replace(demand, auctions=dealt)
        columns = {name: column_labels(dealt.columns[name]) for name in columns}
    else:
        folds = _folds(demand.auctions, columns, random)
    if len(overall.acceptance) == 1:
        return Exchange.single(overall, **terms)
    tally = replace(demand, grid=min(demand.grid, _SEARCH_GRID)).tally()
    auctions = demand.auctions
    payments = None
    if isinstance(auctions, BidLog) and terms["rule"] == "first-price":
        payments = np.nan_to_num(auctions.highest)
    search = Search(tally, columns, folds, _STANDARD_ERRORS[type(auctions)], payments).grow()
    subsamples: dict[Node, Ints] = {}

    def curve(node: Node) -> Curve:
        if node.parent is None:
            return overall
        if node.is_apart:
            return demand.curve(node.rows)
        parent = node.parent.owner
        if parent not in subsamples:
            size = min(len(parent.rows), _PARENT_ROWS)
            subsamples[parent] = random.choice(parent.rows, size, replace=False)
        return demand.curve(node.rows, subsamples[parent])

    nodes = list(search.root.with_curves())
    where = Segments(tuple(node.conditions for node in nodes)) if len(nodes) > 1 else None
    return Exchange(tuple(map(curve, nodes)), where=where, gains=search.gains, **terms)


def _folds(bids: BidLog, columns: dict[str, Labels], random: np.random.Generator) -> Ints:
    """Return each auction's fold.

    The folds are stretches of the log, so that in time order a split is judged on other hours. A
    log that is sorted by its bids or by a column is dealt at random.
    """
    values = np.nan_to_num(bids.highest)
    for codes in (
        (values > np.median(values)).astype(np.int64),
        *(column.codes for column in columns.values()),
    ):
        changes_by_chance = len(codes) - (np.bincount(codes) ** 2).sum() / len(codes)
        if np.count_nonzero(np.diff(codes)) < _SORTED * changes_by_chance:
            return random.integers(FOLDS, size=len(bids))
    return np.arange(len(bids)) * FOLDS // len(bids)


def _advise(demand: _Demand, exchange: Exchange) -> None:
    """Warn where the floors in force may hide the best floor, or were not assigned at random."""
    auctions = demand.auctions
    if auctions.floors is not None and demand.reserve is None:
        lowest = [
            f"{name} (below {curve.reserves.min():.4g})"
            for name, curve in zip(exchange.curve_names(), exchange.curves, strict=True)
            if 0 < curve.reserves.min() <= auctions.floors.max() / _NEARLY_ALL
            and _NEARLY_ALL * curve.acceptance[-1] <= curve.sale_probability(0.0)
            and curve.acceptance[-1] < _NEARLY_ALL
        ]
        if lowest:
            message = "no auction shows the demand under the lowest floor, which is about the best"
            warnings.warn(f"{message}; test a lower floor for {listed(lowest)}", stacklevel=3)
    if isinstance(auctions, Outcomes):
        segmented = tuple(
            filter(None, (matching_column(auctions.columns, name) for name in exchange.columns))
        )
        if signs := list(auctions.signs_of_bias(segmented)):
            warnings.warn(
                f"the floors were not assigned at random: {listed(signs)}. "
                "The curves then mix a floor's effect with "
                "that of its traffic; go `by` the column that set the floors, "
                "or test again with random floors",
                stacklevel=3,
            )


def held_out_error(bids: BidLog, grid: int) -> float | None:
    """Fit a curve on every other auction, and return its largest miss of revenue on the rest.

    The miss is a part of the curve's best revenue. It is None with under 4 auctions, or no revenue.
    """
    if len(bids) < 4:
        return None
    curve = bids.take(np.arange(0, len(bids), 2)).curve(grid=grid)
    if curve.revenue.max() <= 0:
        return None
    rest = bids.take(np.arange(1, len(bids), 2)).tally(np.unique(curve.reserves[1:]))
    earned = rest.sales(rest.total()).revenue[np.searchsorted(rest.prices, curve.reserves[1:])]
    return float(np.abs(earned - curve.revenue[1:]).max() / curve.revenue.max())
