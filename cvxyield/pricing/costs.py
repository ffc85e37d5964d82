"""Each impression's opportunity cost: what the contract that wants it most would gain."""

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
    """Return each row's price of revenue a, and its cost c.

    An offer that sells s and earns r gains a r - c s.

    Unless a constraint or an objective prices revenue or sales, a is 1 and c is the paper's
    opportunity cost.
    """
    layout = plan.layout
    rows = layout.book.restricted(scenarios)
    pricing = plan.rule.pricing(layout, plan.penalties, Knots.of(plan.exchange.net_curves))
    terms = np.empty((2, len(rows)))
    pool = new_split(layout.contracts)
    top = new_split(layout.contracts)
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
        own = targets[entries]
        row_qualities = qualities[entries]
        row_amounts = amounts[entries]
        row_traits = traits[row]
        offer = offer_for(pricing.scoring, pricing.curve_starts, signed(curves[row]), row_traits)
        pool_value = share_pool(pricing, own, row_traits, allowed, pool)[1]
        cost = share_top(
            pricing,
            offer,
            True,
            own,
            row_qualities,
            row_amounts,
            row_traits,
            allowed,
            pool_value,
            top,
        )[1]
        terms[0, row] = offer.revenue_price
        terms[1, row] = cost - offer.sold_price
