"""The fluid limit: what a static policy yields as the horizon grows, at right or wrong prices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.evaluate.book_fluid import follow_book
from cvxyield.market.alignment import by_contract
from cvxyield.market.sales.book import ANYWHERE
from cvxyield.pricing.expectation import expected_totals
from cvxyield.pricing.layout import DELIVERY, QUALITY, REVENUE
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.ties.flow import break_ties
from cvxyield.pricing.totals import Totals

if TYPE_CHECKING:
    from cvxyield.model.model import Model

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class FluidLimit:
    """`value` is the objective at `totals`.

    `epochs` are the times, from 0 to 1, at which the rates change.
    """

    value: float
    totals: Totals
    epochs: Floats


def fluid_limit(model: Model, prices: Plan | ArrayLike) -> FluidLimit:
    """What a static policy yields as the horizon grows.

    On scenarios that a plan has not seen, that is out of sample.

    Parameters
    ----------
    model : Model
        Its scenarios are the traffic.
    prices : Plan or array
        A plan, or any bid prices by contract, in money per impression.

    Returns
    -------
    FluidLimit
        With the `value` and the `totals` per impression, and the `epochs` from 0 to 1 at which the
        rates change.

    Raises
    ------
    InputError
        If the model has dates or terms, or the prices are for other contracts.
    """
    publisher = model.publisher
    if isinstance(prices, Plan) and prices.names != publisher.names:
        raise InputError("the plan is for other contracts than the model's")
    if isinstance(prices, Plan) and (publisher.book.off_target_scopes != ANYWHERE).any():
        check_has_no_caps(model, "the fluid limit")
        totals, epochs = follow_book(publisher, model.scenarios, prices)
        reached = prices.layout.unpack(totals)
        return FluidLimit(model.evaluate(reached), reached, epochs)
    publisher.check_is_papers("the fluid limit of bid prices alone")
    if isinstance(prices, Plan):
        sample = Sample.of(publisher, model.scenarios, prices.layout)
        rule = prices.rule
        least = prices.least
        most = prices.most
    else:
        sample = Sample.of(publisher, model.scenarios, model.layout)
        rule = bid_price_rule(model, sample, prices)
        least = publisher.shares
        most = publisher.shares
    totals, epochs = follow(sample, rule, least, most)
    return FluidLimit(
        model.evaluate(sample.layout.unpack(totals)), sample.layout.unpack(totals), epochs
    )


def check_has_no_caps(model: Model, study: str) -> None:
    if not all(cap.is_on_totals for cap in model.publisher.book.caps):
        raise InputError(
            f"{study} takes impressions one by one, which caps on readers or pages tie together; "
            "for this model use simulate or replay"
        )


def bid_price_rule(model: Model, sample: Sample, bid_prices: ArrayLike) -> Rule:
    """Return the paper's rule at the model's gammas, with ties split by the flow where it helps."""
    values = np.asarray(
        by_contract(bid_prices, model.publisher.names, "the bid prices"), dtype=float
    )
    if values.shape != model.gammas.shape or not np.isfinite(values).all():
        raise InputError(f"give {len(model.gammas)} finite bid prices, in contract order")
    best_quality = (model.gammas * sample.qualities.mean).max()
    size = max(np.abs(values).max(), best_quality, sample.knots.revenue.max()) or 1.0
    prices = np.zeros(sample.layout.size)
    rows = sample.layout.rows(prices)
    rows[DELIVERY] = -values
    rows[QUALITY] = model.gammas
    prices[REVENUE] = 1.0 if model.gamma < np.inf else 1e-7
    return break_ties(sample, prices, model.publisher.shares, 1e-11 * size)[0]


def follow(sample: Sample, rule: Rule, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Return the rule's totals over the horizon, and the times at which the rates change.

    Rates are constant until a contract fills, or until all that is left is owed.
    """
    totals = np.zeros(sample.layout.size)
    epochs = [0.0]
    delivered = sample.layout.rows(totals)[DELIVERY]
    while (left := 1 - epochs[-1]) > 10 * _ROUNDING:
        is_owed = least - delivered > _ROUNDING
        spare = left - (least - delivered)[is_owed].sum()
        forced = bool(spare <= _ROUNDING and is_owed.any())
        is_open = is_owed if forced else most - delivered > _ROUNDING
        rates = expected_totals(sample, rule, is_open, forced=forced)
        filling = sample.layout.rows(rates)[DELIVERY]
        moving = filling > 0
        draining = 1 - filling[is_owed].sum()
        room = np.where(is_owed, least, most) - delivered
        waits = [left, *(room[moving] / filling[moving])]
        if not forced and draining > 0 and is_owed.any():
            waits.append(spare / draining)
        totals += min(waits) * rates
        epochs.append(epochs[-1] + min(waits))
    return totals, np.array(epochs)
