"""What the exchange answers to a reserve, by real bids or by random ones from its curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.market.demand.auctions import BidLog
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.demand.money import least_winning_bid
from cvxyield.market.labels import Column, Labels
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.online import Policy
from cvxyield.policy.tally import OutcomeBatch
from cvxyield.pricing.scores import Knots

# From an impression's row and any finite reserve to what its sale pays, or None if it does not
# sell.
Exchanger = Callable[[int, float], float | None]


@dataclass(frozen=True, eq=False)
class RealAuctions:
    """Auctions with a log's real bids. The publisher gets the part `kept` of each payment."""

    bids: BidLog
    rule: str
    kept: float

    def run(self, policy: Policy, impressions: Scenarios, lots: Floats | None) -> OutcomeBatch:
        def payments(rows: slice, reserves: Floats) -> Floats:
            return self.bids.take(rows).payments(reserves, self.rule) * self.kept

        made = policy.run(impressions, self.bids.highest, payments, lots)
        discard = len(impressions.names)
        options = np.where(made.contracts < 0, discard, made.contracts).astype(np.int32)
        return OutcomeBatch(options, made.sold, payments(slice(None), made.reserves))

    def exchanger(self, impressions: Scenarios) -> Exchanger:
        highest = self.bids.highest
        second = self.bids.second
        is_first = self.rule == "first-price"

        def offer(row: int, reserve: float) -> float | None:
            if not highest[row] >= least_winning_bid(reserve):
                return None
            return self.kept * (highest[row] if is_first else max(second[row], reserve))

        return offer

    def is_told_by(self, column: Column) -> bool:
        """Whether a column of the log is one of these bids, in any unit."""
        if isinstance(column, Labels):
            return False
        values = np.nan_to_num(column)
        total = values.sum()
        if not total:
            return False
        bids = np.nan_to_num(self.bids.highest), self.bids.second
        return any(
            np.ptp(each) > 0 and np.allclose(values * (each.sum() / total), each, 1e-6, 0)
            for each in bids
        )


@dataclass(frozen=True, eq=False)
class SimulatedAuctions:
    """Auctions that follow the exchange's curves.

    Each impression has the `quantile` of its highest bid, and a sale earns the curve's mean
    payment.
    """

    exchange: Exchange
    quantiles: Floats

    def run(self, policy: Policy, impressions: Scenarios, lots: Floats | None) -> OutcomeBatch:
        knots = Knots.of(self.exchange.net_curves)
        made = policy.run_on_signals(impressions, self.quantiles, 1 - knots.acceptance, None, lots)
        return OutcomeBatch(made.options, made.sold, knots.payments[made.knots])

    def exchanger(self, impressions: Scenarios) -> Exchanger:
        indices = self.exchange.curve_indices(impressions).tolist()
        known = {}

        def offer(row: int, reserve: float) -> float | None:
            key = (indices[row], reserve)
            if key not in known:
                known[key] = [
                    float(each[0])
                    for each in self.exchange.at_reserves(key[0], np.array([reserve]))
                ]
            chance, revenue = known[key]
            return revenue / chance if chance and self.quantiles[row] >= 1 - chance else None

        return offer


Auctions = RealAuctions | SimulatedAuctions
