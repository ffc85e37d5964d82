"""Ways in which traffic may differ from its forecast.

Each takes impressions, their places from 0 to 1, and a seed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.traffic.scenarios import Scenarios

_CHANGE = 0.2
_DAYS = 7
_MIX = 0.5


def lower(rows: Scenarios, places: Floats, seed: int) -> Scenarios:
    """Qualities are 20% under the forecast."""
    return _scaled(rows, np.full(len(places), 1 - _CHANGE))


def falling(rows: Scenarios, places: Floats, seed: int) -> Scenarios:
    """Qualities drift down by 20% over the horizon."""
    return _scaled(rows, 1 - _CHANGE * places)


def cycling(rows: Scenarios, places: Floats, seed: int) -> Scenarios:
    """Qualities rise and fall by 20% on each of seven days."""
    return _scaled(rows, 1 + _CHANGE * np.sin(2 * np.pi * _DAYS * places))


def shifting(rows: Scenarios, places: Floats, seed: int) -> Scenarios:
    """Every second user type grows by half over the horizon, and the others shrink by half, before
    rescaling.
    """
    random = np.random.default_rng(seed)
    ways = np.where(rows.labels("type").codes % 2, 1.0, -1.0)
    chosen = np.arange(len(rows))
    pending = np.arange(len(rows))
    while len(pending):
        chances = (1 + _MIX * ways[chosen[pending]] * places[pending]) / (1 + _MIX)
        pending = pending[random.random(len(pending)) > chances]
        chosen[pending] = random.integers(0, len(rows), len(pending))
    return rows.take(chosen, rows.weights)


def _scaled(rows: Scenarios, factors: Floats) -> Scenarios:
    return replace(rows, qualities=rows.qualities * np.repeat(factors, np.diff(rows.starts)))
