"""What actions add to the totals, as sparse matrices with a column for each action."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints
from cvxyield.pricing.layout import (
    AMOUNT,
    DELIVERY,
    OFF_TARGET,
    QUALITY,
    REVENUE,
    SOLD,
    Layout,
    locate_all,
)


def delivery_effects(
    layout: Layout,
    traits: Floats,
    blocks: Ints,
    contracts: Ints,
    mass: Floats,
    quality: Floats,
    off_target: Floats,
    amount: Floats,
) -> Any:
    """Return a column of totals for each delivery.

    Action `i` gives `mass[i]` of block `blocks[i]` to `contracts[i]`, with these sums of the other
    totals. `amount` is read only if the layout has amounts.
    """
    sums = {DELIVERY: mass, QUALITY: quality, OFF_TARGET: off_target}
    if layout.has_amounts:
        sums[AMOUNT] = amount
    common = [(kind * layout.contracts + contracts, added) for kind, added in sums.items()]
    return _effects(layout, traits, blocks, contracts, sums, common)


def sale_effects(
    layout: Layout, traits: Floats, blocks: Ints, sold: Floats, revenue: Floats
) -> Any:
    amounts = {REVENUE: revenue, SOLD: sold}
    common = [
        (np.full(len(blocks), layout.size + kind), amount) for kind, amount in amounts.items()
    ]
    return _effects(layout, traits, blocks, 0, amounts, common)


def _effects(
    layout: Layout,
    traits: Floats,
    blocks: Ints,
    shift: Any,
    amounts: dict[int, Floats],
    terms: list[tuple[Any, Floats]],
) -> Any:
    for lane in layout.lanes:
        if lane["kind"] in amounts:
            firsts, factors = locate_all(lane, traits[blocks, lane["trait"]])
            terms.append((firsts + shift, factors * amounts[lane["kind"]]))
    places, values = (np.column_stack(part).ravel() for part in zip(*terms, strict=True))
    effects = sp.csc_array(
        (values, places, np.arange(len(blocks) + 1) * len(terms)), (layout.size, len(blocks))
    )
    effects.eliminate_zeros()
    return effects
