"""Amounts of money that differ so much that one is likely in the wrong unit.

An example is a CPM in place of a price per impression.
"""

from __future__ import annotations

import numpy as np

from cvxyield.market.publisher import Publisher

# A thousandfold slip, less what two honest amounts may differ by.
_FAR = 150.0
# A cost of shortfall beyond this many times the rate is meant as a promise.
_MEANT = 2e4


def unit_doubts(publisher: Publisher, quality: float, gamma: float) -> list[str]:
    """Return a warning for each amount that seems to be in the wrong unit.

    `quality` is a usual quality, and `gamma` is what a unit of quality is worth. Either is 0 if
    qualities do not count.
    """
    price = max(float(curve.revenue.max()) for curve in publisher.exchange.curves)
    rated = [contract for contract in publisher.contracts if contract.rate]
    rated = [contract for contract in rated if contract.rate_basis > 1]
    rate = float(np.median([c.rate or 0 for c in rated])) / 1000 if rated else 0.0
    doubts = []
    if _is_far(price, rate):
        doubts.append(
            f"check the units: an offered impression earns {price:.3g}, "
            f"{_times(price / rate)} what the rates "
            f"pay for one ({rate:.3g}). Rates are CPM; if the exchange's prices are too, "
            'state price_unit = "cpm" (--price-unit cpm)'
        )
    # A gamma far from 1 may be what converts the qualities, or a deliberate weight on amounts that
    # agree.
    elif _is_far(price, quality) and _is_far(price, gamma * quality):
        doubts.append(
            f"check the units: an offered impression earns {price:.3g}, "
            f"{_times(price / (gamma * quality))} the worth "
            f"of a usual quality ({gamma * quality:.3g}). Both must be per impression; "
            "set `price_unit` "
            "(--price-unit) for the exchange, or `gamma` to what one unit of quality is worth"
        )
    if steep := [c for c in rated if _FAR < 1000 * (c.shortfall or 0) / (c.rate or 1) < _MEANT]:
        doubts.append(
            f"check the units: contract {steep[0].name!r} has a shortfall cost of "
            f"{steep[0].shortfall:g} for each "
            f"impression, and a rate of {steep[0].rate:g} for a thousand; "
            "if that cost is a CPM, divide it by 1,000"
        )
    return doubts


def _is_far(first: float, second: float) -> bool:
    return first > 0 and second > 0 and not 1 / _FAR < first / second < _FAR


def _times(ratio: float) -> str:
    return f"{ratio:,.0f} times" if ratio > 1 else f"1/{1 / ratio:,.0f} of"
