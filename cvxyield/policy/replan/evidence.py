"""How far to believe what has been seen."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats

# A difference counts only beyond this many times the variance that chance would give it.
_CHANCE = 2.0
# Traffic some way ahead is taken to be like that of a stretch this many times as long before now.
_MEMORY = 2.5
# The least such stretch, as a part of the horizon.
_SHORTEST = 0.15


def recency(slots: int, now: float, lead: float) -> Floats:
    """The weight of each slot as evidence about traffic `lead` slots ahead."""
    ages = now - np.arange(slots)
    return np.exp(-ages.clip(0) / max(_MEMORY * lead, _SHORTEST * slots)) * (ages >= 0)


def real_spread(differences: Floats, variances: Floats) -> float:
    """The mean square of the differences that chance does not explain. A precise one counts for more."""
    weights = 1 / (variances + np.median(variances)) if len(variances) else variances
    return max(float(weights @ (differences**2 - _CHANCE * variances)) / (weights.sum() or 1.0), 0.0)


def believed(differences: Floats, variances: Floats) -> Floats:
    """Empirical Bayes: what the differences have in common, and then what is each one's own."""
    precision = 1 / (variances + real_spread(differences - np.median(differences), variances))
    mean, variance = float(precision @ differences / precision.sum()), 1 / precision.sum()
    common = mean * max(1 - 2 * _CHANCE * variance / (mean**2 or 1.0), 0.0)
    spread = real_spread(differences - common, variances)
    return common + spread / (spread + variances) * (differences - common)
