"""Each impression's opportunity cost under a plan: what the contract that wants it most would gain
from it.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records
from cvxyield.compiler import kernel, signed
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.choice import new_split, share_pool, share_top
from cvxyield.pricing.goals import stored_amounts
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.scores import Knots, Pricing, offer_for


def offer_terms(plan: Plan, scenarios: Scenarios) -> tuple[Floats, Floats]:
    """For each row, the price a of revenue and the cost c: an offer that sells s and earns r gains
    a r - c s.

    Unless a constraint or an objective prices revenue or sales, a is 1 and c is the paper's
    opportunity cost.
    """
    layout = plan.layout
    rows = layout.book.restricted(scenarios)
    pricing = plan.rule.pricing(layout, plan.penalties, Knots.of(plan.exchange.net_curves))
    terms = np.empty((2, len(rows)))
    (pool, top) = (new_split(layout.contracts) for _ in range(2))
    allowed = np.ones(layout.contracts + 1, dtype=bool)
    _fill_terms(
        pricing,
        rows.starts,
        rows.targets,
        rows.qualities,
        stored_amounts(layout.book, rows),
        layout.traits(rows),
        plan.exchange.curve_indices(rows),
        allowed,
        pool,
        top,
        terms,
    )
    return terms[0], terms[1]


@kernel
def _fill_terms(
    pricing: Pricing,
    starts: Ints,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
    curves: Ints,
    allowed: Bools,
    pool: Records,
    top: Records,
    terms: Floats,
) -> None:
    for row in range(len(starts) - 1):
        entries = slice(starts[row], starts[row + 1])
        own, worths, consumed = targets[entries], qualities[entries], amounts[entries]
        offer = offer_for(pricing.scoring, pricing.curve_starts, signed(curves[row]), traits[row])
        pool_value = share_pool(pricing, own, traits[row], allowed, pool)[1]
        cost = share_top(
            pricing, offer, True, own, worths, consumed, traits[row], allowed, pool_value, top
        )[1]
        terms[0, row], terms[1, row] = offer.revenue_price, cost - offer.sold_price
