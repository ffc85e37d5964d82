"""What the outcomes of decisions add to the totals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records
from cvxyield.compiler import kernel, signed
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.goals import amount_at, stored_amounts
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.passes.sums import Sums, add_delivery, add_sales


class OutcomeBatch(NamedTuple):
    """A batch has the outcomes of some decisions, by impression.

    `options` says who gets the impression unless it is sold. The number after the last contract
    stands for nobody.
    """

    options: Ints
    sold: Bools
    payments: Floats


def tally(
    layout: Layout,
    penalties: Floats,
    impressions: Scenarios,
    outcomes: OutcomeBatch,
    batches: int = 1,
    real: Floats | None = None,
) -> Floats:
    """Return what the outcomes add to the totals, with a row of sums for each batch.

    The impressions are dealt to the batches in turn. `real` amounts replace the expected ones.
    """
    sums = Sums.of(batches, layout.size)
    if real is not None and layout.has_amounts:
        amounts = real
    else:
        amounts = stored_amounts(layout.book, impressions)
    rows = impressions.starts, impressions.targets, impressions.qualities, amounts
    _count(*rows, layout.traits(impressions), outcomes, layout.lanes, np.array(penalties), sums)
    return sums.matrix()


@kernel
def _count(
    starts: Ints,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
    outcomes: OutcomeBatch,
    lanes: Records,
    penalties: Floats,
    sums: Sums,
) -> None:
    for row in range(len(outcomes.sold)):
        contract = signed(outcomes.options[row])
        batch = signed(row % sums.height)
        if outcomes.sold[row]:
            add_sales(sums, batch, lanes, traits[row], 1.0, outcomes.payments[row])
        if outcomes.sold[row] or contract == len(penalties):
            continue
        quality = -penalties[contract]
        off_target = 1.0
        amount = 0.0
        for entry in range(starts[row], starts[row + 1]):
            if targets[entry] == contract:
                quality = qualities[entry]
                off_target = 0.0
                amount = amount_at(amounts, entry)
        add_delivery(
            sums,
            batch,
            lanes,
            traits[row],
            len(penalties),
            contract,
            1.0,
            quality,
            off_target,
            amount,
        )
