"""Numbers for reading: no more digits than mean something, and never an exponent."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

# A price has three digits, as its sample's error is about a percent. A sum has five, so that small
# parts still show.
_PRICE_DIGITS, _SUM_DIGITS = 3, 5
_MOST_DECIMALS = 9
# Below this, money is shown with its cents.
_WITH_CENTS = 1000


@dataclass(frozen=True)
class Digits:
    """One precision for figures that are read together.

    Negative `decimals` round to tens, hundreds and so on. A figure is shown over the `divisor`.
    """

    decimals: int
    divisor: float = 1.0

    @classmethod
    def of_prices(cls, values: Iterable[float | None], decimals: int = 2) -> Digits:
        """With these decimals, or as many more as the largest needs. None from a thousand on."""
        largest = _largest(values)
        if largest >= _WITH_CENTS:
            return cls(min(0, _decimals(largest, _SUM_DIGITS)))
        return cls(
            max(decimals, _decimals(largest, _PRICE_DIGITS - 1 if decimals else _PRICE_DIGITS))
        )

    @classmethod
    def of_sums(cls, values: Iterable[float | None]) -> Digits:
        largest = _largest(values)
        if largest >= _WITH_CENTS:
            return cls(min(0, _decimals(largest, _SUM_DIGITS)))
        return cls.of_prices([largest])

    def rounded(self, number: float) -> float:
        return round(float(number), self.decimals) + 0.0

    def __call__(self, number: float | None) -> str:
        if number is None or not math.isfinite(number):
            return ""
        return f"{self.rounded(number / self.divisor):,.{max(self.decimals, 0)}f}"


def _largest(values: Iterable[float | None]) -> float:
    return max(
        (abs(value) for value in values if value is not None and math.isfinite(value)), default=0.0
    )


def _decimals(number: float, digits: int) -> int:
    return min(digits - 1 - math.floor(math.log10(number)), _MOST_DECIMALS) if number else 0


def rounded(number: float | None, decimals: int) -> str:
    """One number with these decimals, or as many more as three digits need."""
    if number is None or not math.isfinite(number):
        return ""
    places = max(decimals, _decimals(abs(number), _PRICE_DIGITS))
    return Digits(places if round(number, places) else decimals)(number)


def percent(part: float | None) -> str:
    if part is None or not math.isfinite(part):
        return ""
    return "0%" if abs(part) < 5e-4 else f"{part:.1%}".replace(".0%", "%")
