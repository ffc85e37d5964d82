"""The quadratic regulariser of SHALE and of DuaLip, as a price on one more total."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, unknown
from cvxyield.market.alignment import by_contract
from cvxyield.market.traffic.features import Squares
from cvxyield.pricing.passes.sample import Sample

TARGETS = ("even", "zero")


@dataclass(frozen=True, eq=False)
class Regularizer:
    """The sum of w c (x - t)^2 / 2 over the pairs on target, as `prices` . squares + `constant`."""

    squares: Squares
    prices: Floats
    constant: float

    @classmethod
    def of(cls, weight: Any, target: str, shares: Floats, sample: Sample) -> Regularizer:
        """Return the regulariser for contracts whose goals are `shares`.

        For the target "even", t = share / supply and c = weight / t.
        """
        if target not in TARGETS:
            raise InputError(unknown("target", target, TARGETS))
        if sample.has_cells:
            raise InputError(
                "a regulariser does not go with caps on readers or pages; leave out one of them"
            )
        stiffnesses = _weights(weight, [terms.name for terms in sample.layout.book.terms])
        supply = sample.qualities.supply
        targets = np.zeros(len(shares))
        if target == "even":
            np.divide(shares / sample.usual_amounts, supply, out=targets, where=supply > 0)
            # A contract that owes nothing, or has no pairs, has no term.
            stiffnesses = np.divide(stiffnesses, targets, out=0 * targets, where=targets > 0)
        constant = float(stiffnesses @ (supply * targets**2)) / 2
        return cls(Squares(targets=tuple(targets.tolist())), stiffnesses / 2, constant)


def _weights(weight: Any, names: list[str]) -> Floats:
    problem = f"the weight must be a number of at least 0, or {len(names)} of them, one by contract"
    try:
        weights = np.asarray(by_contract(weight, names, "the weights"), float)
    except (TypeError, ValueError):
        raise InputError(problem) from None
    if (
        weights.shape not in ((), (len(names),))
        or not (np.isfinite(weights) & (weights >= 0)).all()
    ):
        raise InputError(problem)
    return weights * np.ones(len(names))
