"""Prices that grow without end are a sign of infeasibility. Only Farkas' lemma makes it a fact."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.pricing.layout import DELIVERY
from cvxyield.pricing.passes.sample import Sample
from cvxyield.solve.incumbent import Incumbent


class UnattainableError(Exception):
    """`prices` prove that the constraints cannot be met on the sample that was being swept.

    `reason` says why in words, where that is plain.
    """

    def __init__(self, prices: Floats, reason: str | None = None) -> None:
        self.prices = prices
        self.reason = reason


def check_group_sums(incumbent: Incumbent) -> None:
    """Raise if the constraints on a contract's groups cannot add up to its share.

    They may want more of the contract than it has, or less in all of its groups together. Prices
    would show that only slowly, since raising every group's price and lowering the common one
    changes no score.
    """
    program = incumbent.program
    cone = incumbent.cone
    sample = incumbent.program.sample
    layout = sample.layout
    columns = np.full(sample.layout.size, -1)
    columns[cone.free] = np.arange(len(cone.free))
    for lane, rows in layout.lane_rows.items():
        kind, trait, _, stride = layout.lanes[lane]
        cells = layout.rows(np.arange(layout.size))[rows][:, program.pinned]
        groups, owners = np.nonzero(columns[cells] >= 0)
        if kind != DELIVERY or not stride or not len(groups):
            continue
        places = cells[groups, owners]
        units = program.units[program.pinned]
        sums = sp.csr_array(
            (program.units[places] / units[owners], (owners, columns[places])),
            (len(units), len(cone.free)),
        )
        is_whole = (columns[cells] >= 0).all(axis=0) & all(sample.each(_is_all_coded, trait))
        shares = program.shares[program.pinned] / units
        weights = cone.refutation(
            sp.vstack([sums, -sums[is_whole]]), np.r_[shares, -shares[is_whole]]
        )
        if weights is not None:
            net = weights[: len(units)]
            prices = np.zeros(layout.size)
            net[is_whole] -= weights[len(units) :]
            prices[places] = (net / units)[owners]
            prices[program.pinned] = -net / units
            if proves_infeasible(incumbent, sample, prices):
                worst = int(np.argmax(np.abs(net)))
                name = program.publisher.names[program.pinned[worst]]
                column = layout.readers[trait].column
                side, than = ("least", "more") if net[worst] > 0 else ("most", "less")
                reason = (
                    f"the {side} that contract {name} may have, summed over {column!r}, "
                    f"is {than} than its share"
                )
                raise UnattainableError(
                    prices, f"{reason} of {program.shares[program.pinned[worst]]:.6g}"
                )


def _is_all_coded(sample: Sample, trait: int) -> bool:
    return bool((sample.blocks.traits[:, trait] >= 0).all())


def proves_infeasible(incumbent: Incumbent, sample: Sample, prices: Floats) -> bool:
    """Return whether the best policy at `prices` earns less than any allowed totals cost."""
    program = incumbent.program
    cone = incumbent.cone
    scaled = prices * program.units
    size = np.abs(scaled).sum()
    cost = -cone.best_in_box(scaled[cone.free], scale=size, with_objective=False)
    cost += float(prices[program.pinned] @ program.shares[program.pinned])
    return sample.best_value(prices) < cost - 1e-9 * size
