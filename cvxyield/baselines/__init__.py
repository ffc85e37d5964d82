"""Published policies for guaranteed delivery.

They use only the public interface, so copy one to begin your own.
"""

from typing import Any

from cvxyield.baselines.budget_tradeoff import BudgetTradeoff
from cvxyield.baselines.high_water_mark import HighWaterMark
from cvxyield.baselines.weighted_prices import WeightedPrices

__all__ = ["BudgetTradeoff", "HighWaterMark", "WeightedPrices"]

PUBLISHED: dict[str, Any] = {
    "high-water-mark": HighWaterMark,
    "weighted-prices": WeightedPrices,
    "msvv": BudgetTradeoff,
}
