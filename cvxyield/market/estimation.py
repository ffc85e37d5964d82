"""Maximum-likelihood user types from an impression log, and exchange curves from a bid log."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr

from cvxyield.arrays import Floats, Ints, offsets
from cvxyield.errors import InputError
from cvxyield.limits import MAX_TYPES, whole_number
from cvxyield.market.auctions import BidLog, exchange_terms
from cvxyield.market.exchange import OTHER_SEGMENTS, Exchange
from cvxyield.market.labels import column_labels, find_column, folded
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.sparse import number_tuples
from cvxyield.market.supply import UserType

# A segment with fewer auctions than this uses the curve of all auctions.
FEWEST_AUCTIONS = 30


@dataclass(frozen=True, eq=False)
class TypeFit:
    """A fitted type and the evidence for it.

    `distance` is the largest Kolmogorov-Smirnov distance between a contract's log-qualities and its
    fitted normal. If the model is right, it is rarely above 1 / sqrt(`rows`).
    """

    type: UserType
    rows: int
    distance: float
    is_singular: bool


def fit_types(log: Scenarios, segments: Sequence[str] = ()) -> list[TypeFit]:
    """One type for each set of targeting contracts and each value of the `segments` columns, commonest first."""
    if (log.qualities <= 0).any():
        entry = int(np.argmax(log.qualities <= 0))
        raise InputError(
            f"impression {np.searchsorted(log.starts, entry, side='right')} has the quality "
            f"{log.qualities[entry]:g} for contract {log.names[log.targets[entry]]!r}, which no log-normal gives; "
            'if 0 means off target, state zeros = "off-target" for the log (--table-option zeros=off-target). '
            "Otherwise do not fit: name the log in a model file, as log = { file = ... }, and solve on it as it is"
        )
    labels = {log.column_name(name): log.labels(name) for name in segments}
    groups = _group(log, [codes for codes, _ in labels.values()])
    if groups.max() >= MAX_TYPES:
        raise InputError(f"the log has over {MAX_TYPES:,} user types; name it in a model file, and solve on it")
    order, bounds = np.argsort(groups, kind="stable"), offsets(np.bincount(groups))
    members = sorted((order[first:stop] for first, stop in pairwise(bounds)), key=lambda rows: -log.weights[rows].sum())
    return [
        _fit_type(log, rows, f"T{rank}", {name: names[codes[rows[0]]] for name, (codes, names) in labels.items()})
        for rank, rows in enumerate(members, 1)
        if log.weights[rows].sum() > 0
    ]


def _group(log: Scenarios, codes: list[Ints]) -> Ints:
    """Number the distinct rows of (targets, codes) in the order that they appear."""
    return number_tuples(np.column_stack([log.patterns.codes, *codes]))


def _fit_type(log: Scenarios, rows: Ints, name: str, features: dict[str, Any]) -> TypeFit:
    targets = log.targets[log.starts[rows[0]] : log.starts[rows[0] + 1]]
    values = np.log(log.qualities[log.starts[rows][:, None] + np.arange(len(targets))])
    weights = log.weights[rows] / log.weights[rows].sum()
    mean = weights @ values
    centred = np.where(np.ptp(values, axis=0) > 0, values - mean, 0.0)
    covariance = (centred.T * weights) @ centred
    kind = UserType(
        name, min(float(log.weights[rows].sum()), 1.0), tuple(log.names[t] for t in targets), mean, covariance, features
    )
    distances = [_distance(column, weights) for column in centred.T if column.any()]
    is_singular = bool(len(targets)) and np.linalg.matrix_rank(covariance, hermitian=True) < len(targets)
    return TypeFit(kind, len(rows), max(distances, default=0.0), bool(is_singular))


def _distance(centred: Floats, weights: Floats) -> float:
    order = np.argsort(centred)
    fitted, seen = ndtr(centred[order] / np.sqrt(weights @ centred**2)), np.cumsum(weights[order])
    return float(max((seen - fitted).max(), (fitted - seen + weights[order]).max()))


def fit_exchange(
    bids: BidLog,
    *,
    rule: str | None = None,
    grid: int = 100,
    reserve: float | None = None,
    revenue_share: float = 0.0,
    by: str | None = None,
    bands: int | Sequence[float] | None = None,
    log: Scenarios | None = None,
) -> Exchange:
    """One curve; or one for each value of the column `by`; or one for each band of best on-target quality.

    The `rule` is second price, unless the bids' file says otherwise.
    `bands` is their number, or their edges. It needs the `log` of the same impressions in the same order.
    """
    terms = exchange_terms([bids], rule, revenue_share)
    overall = bids.curve(rule, grid=grid, reserve=reserve)

    def curve_of(chosen: Any) -> Any:
        rows = np.flatnonzero(chosen)
        return bids.take(rows).curve(rule, grid=grid, reserve=reserve) if len(rows) >= FEWEST_AUCTIONS else overall

    if by and bands:
        raise InputError("curves go by segment or by quality band, not both; choose one")
    if (by or bands) and bids.answered < 1:
        warnings.warn("the requests without a bid were spread over the curves as the auctions are", stacklevel=2)
    if by:
        if log is not None and len(log) == len(bids) and folded(by) not in map(folded, bids.columns):
            codes, names = log.labels(by)
        else:
            codes, names = column_labels(bids.columns[find_column(bids.columns, by)])
        common = np.flatnonzero(np.bincount(codes) >= FEWEST_AUCTIONS)
        return Exchange.by_segment(
            by, {names[code]: curve_of(codes == code) for code in common} | {OTHER_SEGMENTS: overall}, **terms
        )
    if not bands:
        return Exchange.single(overall, **terms)
    if log is None or len(log) != len(bids):
        raise InputError(
            "quality bands need each auction's qualities; give logs with the same impressions in the same order"
        )
    best = log.best_quality()
    if isinstance(bands, int):
        bands = np.unique(
            np.quantile(best, np.linspace(0, 1, whole_number("bands", bands, 1, 1000) + 1)[1:-1])
        ).tolist()
    band = np.searchsorted(bands, best, side="right")
    return Exchange.by_quality(bands, [curve_of(band == index) for index in range(len(bands) + 1)], **terms)


def held_out_error(bids: BidLog, rule: str, grid: int) -> float | None:
    """Fit on every other auction; the largest miss of revenue on the rest, as a part of the best revenue."""
    if len(bids) < 4:
        return None
    curve = bids.take(np.arange(0, len(bids), 2)).curve(rule, grid=grid)
    rest = bids.take(np.arange(1, len(bids), 2))
    earned = np.array([rest.payments(reserve, rule).mean() * rest.answered for reserve in curve.reserves])
    return float(np.abs(earned - curve.revenue).max() / curve.revenue.max()) if curve.revenue.max() > 0 else None
