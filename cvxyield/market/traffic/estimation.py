"""Maximum-likelihood user types from an impression log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr

from cvxyield.arrays import Floats, Ints, offsets
from cvxyield.errors import InputError
from cvxyield.limits import MAX_TYPES
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.sparse import number_tuples
from cvxyield.market.traffic.supply import UserType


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
    """Fit log-normal user types to a log, by maximum likelihood.

    Parameters
    ----------
    log : Scenarios
        Impressions with positive qualities. Each set of targeting contracts becomes a type.
    segments : list of str
        Columns whose values split the types further.

    Returns
    -------
    list of TypeFit
        The commonest first. Each has its `type`, its `rows`, the `distance` of its fit, and whether
        it `is_singular`.

    Raises
    ------
    InputError
        If a quality is not positive, a column is missing, or there are too many types.
    """
    if (log.qualities <= 0).any():
        entry = int(np.argmax(log.qualities <= 0))
        raise InputError(
            f"impression {np.searchsorted(log.starts, entry, side='right')} has the quality "
            f"{log.qualities[entry]:g} for contract {log.names[log.targets[entry]]!r}, "
            "which no log-normal gives; "
            'if 0 means off target, state zeros = "off-target" for the log (--table-option '
            "zeros=off-target). "
            "Otherwise do not fit: name the log in a model file, as log = { file = ... "
            "}, and solve on it as it is"
        )
    labels = {log.column_name(name): log.labels(name) for name in segments}
    groups = _group(log, [codes for codes, _ in labels.values()])
    if groups.max() >= MAX_TYPES:
        raise InputError(
            f"the log has over {MAX_TYPES:,} user types; name it in a model file, and solve on it"
        )
    order = np.argsort(groups, kind="stable")
    bounds = offsets(np.bincount(groups))
    members = sorted(
        (order[first:stop] for first, stop in pairwise(bounds)),
        key=lambda rows: -log.weights[rows].sum(),
    )
    return [
        _fit_type(
            log,
            rows,
            f"T{rank}",
            {name: names[codes[rows[0]]] for name, (codes, names) in labels.items()},
        )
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
        name,
        min(float(log.weights[rows].sum()), 1.0),
        tuple(log.names[t] for t in targets),
        mean,
        covariance,
        features,
    )
    distances = [_distance(column, weights) for column in centred.T if column.any()]
    size = len(targets)
    is_singular = size > 0 and np.linalg.matrix_rank(covariance, hermitian=True) < size
    return TypeFit(kind, len(rows), max(distances, default=0.0), bool(is_singular))


def _distance(centred: Floats, weights: Floats) -> float:
    """Return the Kolmogorov-Smirnov distance of weighted values from their fitted normal."""
    order = np.argsort(centred)
    fitted = ndtr(centred[order] / np.sqrt(weights @ centred**2))
    seen = np.cumsum(weights[order])
    return float(max((seen - fitted).max(), (fitted - seen + weights[order]).max()))
