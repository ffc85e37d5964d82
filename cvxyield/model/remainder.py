"""What a model states, written again for the rest of its horizon.

The rest's totals x are per impression to come. What the model says of its totals, the rest says of

    happened + left * x

and its objective is divided by `left`, so that prices stay those of one impression.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.market.demand.exchange import Exchange
from cvxyield.model.stated import Stated
from cvxyield.model.statement import Statement
from cvxyield.pricing.layout import KINDS


@dataclass(frozen=True, eq=False)
class Aim:
    """By contract, the `shares` of the impressions to come that the rest is to aim at.

    A contract that keeps a margin aims at more than it owes, and stops when it is full. So only
    the part `counted` of its aim is delivered. The `exchange` is as it is now expected to be, and
    each expected amount really `yields` so much.
    """

    shares: Floats
    counted: Floats
    exchange: Exchange
    yields: Floats | float = 1.0


@dataclass(frozen=True, eq=False)
class Truncation:
    """Maps the totals x that a rule aims at to those that it gets, `(scaled - cut) @ x`.

    Stopping takes a like part from each of a contract's totals. In its totals by period it all
    comes off the last period, which is the `cut`. By contract, that period ends at `last_ends`.
    """

    scaled: Any
    cut: Any
    last_ends: Floats

    @classmethod
    def of(cls, rest: Statement, aim: Aim) -> Truncation:
        layout = rest.layout
        counted = aim.counted
        places = np.arange(layout.size)
        contracts = np.arange(layout.contracts)
        factors = np.r_[counted, 1.0][layout.owners(places)]
        cut = sp.csr_array((layout.size, layout.size))
        last_ends = np.full(layout.contracts, np.inf)
        for grouping, (_, ends) in layout.periods.items():
            has_supply = rest.groups_of(grouping.column).supply > 0
            last = np.where(has_supply, ends[:, None], -np.inf).argmax(axis=0)
            lost = (1 - counted) * has_supply.any(axis=0)
            last_ends = np.minimum(last_ends, np.where(has_supply.any(axis=0), ends[last], np.inf))
            for kind, cells in layout.group_views(places, grouping).items():
                if cells.ndim == 2:
                    factors[cells] = 1.0
                    common = layout.rows(places)[KINDS[kind]]
                    cut += sp.csr_array((lost, (cells[last, contracts], common)), cut.shape)
        real = layout.amount_factors(aim.yields)
        if layout.has_amounts:
            cut = sp.diags_array(real) @ cut
        return cls(sp.diags_array(factors * real).tocsr(), cut, last_ends)

    @property
    def kept(self) -> Any:
        return self.scaled - self.cut


def restated_for(rest: Statement, whole: Stated, happened: Floats, left: float, aim: Aim) -> Stated:
    """Return the statement `whole`, written on the totals of the `rest`.

    The objective values all that is aimed at, so that a margin changes no impression's worth.
    Added terms and constraints see only what will be delivered.
    """
    restated = replace(whole, ranges={})
    if whole.rewards or whole.requirements:
        kept = Truncation.of(rest, aim).kept
        known = whole.after(happened, left * kept, rest.stated)
        restated = replace(restated, objective=None).restated(known, left)
    if whole.objective is not None:
        known = whole.after(happened, left * sp.eye_array(len(happened)), rest.stated)
        alone = Stated(whole.totals, whole.objective, (), {}, {})
        restated = replace(restated, objective=alone.restated(known, left).objective)
    ranges = {}
    for contract, sides in whole.ranges.items():
        had = happened[rest.layout.goal_places[contract]]
        least, most = ((np.array(sides) - had) / left).clip(0, rest.most_possible[contract])
        ranges[contract] = least, most
    return replace(restated, ranges=ranges)
