"""A publisher's scenarios made ready for passes, with the scales that keep every method well conditioned."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxyield.arrays import Floats, Ints, compiled
from cvxyield.market.features import Feature, feature_matrix
from cvxyield.market.publisher import Publisher
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.targeting import Targeting, targeting_flow
from cvxyield.pricing.blocks import Blocks, group_rows, thinned
from cvxyield.pricing.choice import Knots
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.sweep import Sweep, sweep
from cvxyield.pricing.totals import Layout


@dataclass(eq=False)
class Sample:
    blocks: Blocks
    layout: Layout
    penalties: Floats
    delivery_units: Floats
    knots: Knots
    stratified: bool
    _thinned: dict[int, Sample] = field(default_factory=dict)

    @classmethod
    def of(cls, publisher: Publisher, scenarios: Scenarios, features: tuple[Feature, ...] = ()) -> Sample:
        exchange = publisher.exchange
        blocks = group_rows(scenarios, feature_matrix(features, scenarios), exchange.curve_indices(scenarios))
        layout, shares = Layout(len(publisher.names), features), publisher.shares
        units = np.where(shares > 0, shares, shares[shares > 0].min(initial=1.0))
        return cls(blocks, layout, publisher.penalties, units, Knots.of(exchange.net_curves), scenarios.stratified)

    def __len__(self) -> int:
        return len(self.blocks.weights)

    def thinned(self, size: int) -> Sample:
        """A smaller stand-in, or the sample itself where that would save little."""
        if 2 * size >= len(self):
            return self
        if size not in self._thinned:
            blocks = thinned(self.blocks, size, stratified=self.stratified)
            self._thinned[size] = replace(self, blocks=blocks, _thinned={})
        return self._thinned[size]

    def sweep(self, rule: Rule, moving: Ints | None = None) -> Sweep:
        """The rule's value and totals, without its tie table."""
        return sweep(self.blocks, rule.pricing(self.penalties, self.knots), moving)

    def best_value(self, prices: Floats) -> float:
        """The most that any policy can earn when its totals are paid at `prices`."""
        return self.sweep(Rule(prices, 0.0, np.ones((2, self.layout.contracts)))).value

    @cached_property
    def qualities(self) -> Floats:
        """Rows by contract: on-target supply, mean size of a quality, the least and the greatest one."""
        supply, size, least, greatest = _quality_moments(self.blocks, self.layout.contracts)
        overall = size.sum() / supply.sum() if size.sum() > 0 else self.penalties.max() or 1.0
        mean = np.divide(size, supply, out=np.full(len(size), overall), where=size > 0)
        return np.array([supply, mean, least, greatest])

    def targeting(self, names: tuple[str, ...], shares: Floats) -> Targeting:
        blocks = self.blocks
        if len(blocks.curves) > 1000 and self.layout.features:
            # A continuous feature makes a block of every row; targeting does not care.
            rows = Scenarios(names, blocks.starts, blocks.targets, blocks.qualities, blocks.weights)
            blocks = group_rows(rows, np.empty((len(rows), 0)), np.zeros(len(rows), np.int32))
        return targeting_flow(names, shares, [blocks.members(b) for b in range(len(blocks.curves))], blocks.masses())


@compiled
def _quality_moments(blocks: Blocks, contracts: int) -> Floats:
    moments = np.zeros((4, contracts))
    for block in range(len(blocks.curves)):
        first, stop = blocks.bounds[block], blocks.bounds[block + 1]
        width = blocks.starts[first + 1] - blocks.starts[first]
        for slot in range(width):
            entry = blocks.starts[first] + slot
            contract = blocks.targets[entry]
            supply, size, least, greatest = moments[:, contract]
            for row in range(first, stop):
                quality = blocks.qualities[entry + (row - first) * width]
                supply += blocks.weights[row]
                size += blocks.weights[row] * abs(quality)
                least, greatest = min(least, quality), max(greatest, quality)
            moments[0, contract], moments[1, contract] = supply, size
            moments[2, contract], moments[3, contract] = least, greatest
    return moments
