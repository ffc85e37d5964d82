"""Prices as people wrote them, so that a bid that equals the reserve sells in every unit."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxyield.arrays import Floats

# A bid this little below a reserve is the same price after another conversion.
_ROUNDING = 1e-15
# Larger powers of ten are not exact.
_MOST_DECIMALS = 22


def least_winning_bid(reserves: Any) -> Any:
    return reserves * (1 - _ROUNDING)


def as_written(values: Any) -> Floats:
    """Convert to double precision, so that a single-precision 0.45 is 0.45, not 0.449999988."""
    narrow = np.asarray(values)
    wide = narrow.astype(np.float64)
    if narrow.dtype != np.float32:
        return wide
    written = wide
    for digits in 7, 6:
        whole, power = _decimal(wide, digits, _MOST_DECIMALS)
        written = np.where((whole / power).astype(np.float32) == narrow, whole / power, written)
    return written


def shifted(values: Any, places: int) -> Floats:
    """Move the decimal point `places` to the left, so that 0.45 CPM is exactly 0.00045."""
    wide = as_written(values)
    if not places:
        return wide
    whole, power = _decimal(wide, 15, _MOST_DECIMALS - places)
    return np.where(whole / power == wide, whole / (power * 10.0**places), wide / 10.0**places)


def _decimal(values: Floats, digits: int, most_decimals: int) -> tuple[Floats, Floats]:
    """Return each value to so many digits, as a whole number and the power of ten to divide by."""
    with np.errstate(all="ignore"):
        magnitudes = np.floor(np.log10(np.abs(values)))
        decimals = np.nan_to_num(digits - 1 - magnitudes).clip(0, most_decimals)
        exact_powers = (10 ** np.arange(most_decimals + 1, dtype=object)).astype(float)
        power = exact_powers[decimals.astype(int)]
        return np.rint(values * power), power
