"""Published policies for guaranteed delivery, and a solver.

They use only the public interface, so copy one to begin your own.
"""

from typing import Any

from cvxyield.baselines.budget_tradeoff import BudgetTradeoff
from cvxyield.baselines.high_water_mark import HighWaterMark
from cvxyield.baselines.subgradient import subgradient_descent
from cvxyield.baselines.weighted_prices import WeightedPrices

__all__ = ["BudgetTradeoff", "HighWaterMark", "WeightedPrices", "subgradient_descent"]

PUBLISHED: dict[str, Any] = {
    "high-water-mark": HighWaterMark,
    "weighted-prices": WeightedPrices,
    "msvv": BudgetTradeoff,
}
