"""Futures, or anyone's weights, as a weighting of a model's rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.errors import InputError
from cvxyield.limits import MAX_GROUPS, MAX_GROUPS_TIMES_CONTRACTS
from cvxyield.market.forecast.futures import Futures, check_size
from cvxyield.market.horizon import Horizon
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.weightings import Weighting, weighting_of


def weighting_for(
    name: str, futures: Any, rows: Scenarios, horizon: Horizon
) -> tuple[Weighting, Scenarios]:
    """Return the futures as a weighting, and the rows, which may have gained a column."""
    if isinstance(futures, Futures):
        futures.check_fit(rows, horizon)
        uncertainty = futures.uncertainty
        _check_count(len(futures), max(len(rows), uncertainty.expected.size), rows)
        factors = np.stack(list(map(futures.factors, range(len(futures)))), axis=-1)
        return Weighting.named(name, uncertainty.segments, uncertainty.first_day, factors), rows
    weights = _checked_weights(futures, rows)
    factors = np.divide(weights, rows.weights, out=np.ones_like(weights), where=rows.weights > 0)
    return weighting_of(name, rows, factors.T)


def _checked_weights(stated: Any, rows: Scenarios) -> Any:
    wanted = f"futures by the model's {len(rows):,} scenarios"
    try:
        weights = np.array(stated, float)
    except (TypeError, ValueError):
        raise InputError(f"give publisher.futures(), or an array of weights, {wanted}") from None
    if weights.ndim != 2 or weights.shape[1] != len(rows):
        raise InputError(f"the weights have the shape {weights.shape}; give {wanted}")
    _check_count(len(weights), len(rows), rows)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any(axis=1).all()):
        raise InputError("weights must be finite and at least 0, and each future needs some")
    if weights[:, rows.weights == 0].any():
        raise InputError(
            "a future weighs a scenario whose own weight is 0; give that scenario a small weight"
        )
    return weights


def _check_count(futures: int, size: int, rows: Scenarios) -> None:
    most = min(MAX_GROUPS, MAX_GROUPS_TIMES_CONTRACTS // len(rows.names))
    if not 1 <= futures <= most:
        raise InputError(f"this model takes from 1 to {most:,} futures, not {futures:,}")
    check_size(futures, size)
