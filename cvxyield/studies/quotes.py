"""What a new contract would cost: the model solved again with that contract in it."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxyield.errors import InputError
from cvxyield.evaluate.tasks import Progress
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.sales.event_lines import with_event_rates
from cvxyield.market.sales.line_types import is_impressions
from cvxyield.market.traffic.cap_support import cap_doubts
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.studies.deals import Deal, Deals, SignedBook, with_own_name

# Besides the size asked for, the curve has these parts of it, and these parts of what is available.
_OF_COUNT, _OF_AVAILABLE = (0.5,), (0.25, 0.5, 0.75, 0.95)
_EARNINGS = re.compile("revenue|earnings|ecpm|rpm", re.IGNORECASE)


@dataclass(frozen=True)
class QuotePoint:
    """`marginal_cpm` is the cost of a thousand more impressions at this size."""

    count: int
    cost: float
    break_even_cpm: float
    marginal_cpm: float


@dataclass(frozen=True)
class Contender:
    """`shared` of the matched impressions are on target for it.

    The booking costs it quality, and perhaps delivery.
    """

    name: str
    shared: int
    quality_lost: float | None
    more_short: int | None


@dataclass(frozen=True)
class Quote:
    """The figures of one more contract.

    Counts are of forecast impressions. `cost` is the yield given up in all, certain to within
    `cost_error`.

    All are about what the booking `owes` within the model's dates, which is `count` unless its
    flight reaches beyond them. The cost is None if that cannot be delivered.

    What is `safely_available` is available in nine futures of ten. Their spread `is_calibrated` on
    the log, or is else the default.
    """

    count: int
    matched: int
    available: int
    cost: float | None
    cost_error: float | None
    break_even_cpm: float | None
    curve: list[QuotePoint]
    contending: list[Contender]
    owes: int = 0
    safely_available: int = 0
    is_calibrated: bool = False


def quote(
    model: Model,
    count: int,
    targeting: str | None = None,
    start: Any = None,
    end: Any = None,
    *,
    frequency_cap: str | None = None,
    consumes: str | None = None,
    unit: str | None = None,
    tolerance: float = 1e-7,
    progress: Progress | None = None,
    seed: int = 0,
) -> Quote:
    """What one more contract would cost, by solving the model again with it. Its own quality is 0.

    Parameters
    ----------
    model : Model
        With a horizon and a finite gamma. Its constraints stay in force for its own contracts.
    count : int
        The impressions of the whole flight.
    targeting : str, optional
        A rule such as ``"device=mobile"``.
    start, end : date, datetime or str, optional
        Its flight. By default the model's dates.
    frequency_cap : str, optional
        Such as ``"3/day"``.
    consumes, unit : str, optional
        As for a `Contract`, such as ``consumes="ctr"`` or ``unit="clicks"``. The count and the
        quote's own counts are then in that unit, and a CPM is the price of a thousand of it.
    tolerance : float
        Of each solve. A cost is a difference of two yields, so it is finer than usual.
    progress : callable, optional
        Called as ``progress(done, total)``.
    seed : int
        Of the futures.

    Returns
    -------
    Quote
        In impressions: what it `owes` within the dates, what is `matched`, and what is `available`
        with no other contract falling further short, and `safely_available` in nine futures of ten.
        In money: its `cost` in all, and its `break_even_cpm`. Also a `curve` by size, and who is
        `contending`.

    Raises
    ------
    InputError
        If the model has no horizon, or the rule or the dates do not fit it.

    Examples
    --------
    >>> exchange = cy.Exchange.single(cy.Curve.from_points([1.0], [0.002]))
    >>> publisher = cy.Publisher([cy.Contract("a", 0.5)], exchange=exchange, impressions=1000)
    >>> scenarios = cy.Scenarios.from_array(["a"], [[0.001], [0.003]])
    >>> found = cy.quote(cy.Model(publisher, scenarios), 100)
    >>> found.available, round(found.break_even_cpm, 2)
    (500, 2.0)
    """
    count = whole_number("the count", count, 1, MAX_HORIZON)
    publisher = model.publisher
    if (start is not None or end is not None) and not publisher.horizon.is_dated:
        raise InputError(
            "the model has no dates, so a quote cannot have any; give it a `start` and an `end`"
        )
    asked = Contract(
        "the quote",
        count / (publisher.impressions or count),
        start=start,
        end=end,
        targeting=targeting or "",
        frequency_cap=frequency_cap,
        consumes=consumes,
        unit=unit,
    )
    asked = _with_rates(with_own_name(asked, publisher.names), publisher)
    _check_within_dates(asked, publisher)
    deals = Deals(SignedBook.ready_for(model, [asked], tolerance, seed=seed), [Deal(asked)])
    warn_of_doubts(deals, model)
    available = deals.available(0)
    # A booking that owes less than one impression within the dates is priced as if it owed all.
    owes = round(deals.shares[0] * deals.signed.horizon) or count

    sizes = {round(part * owes) for part in _OF_COUNT}
    sizes |= {round(part * available) for part in _OF_AVAILABLE}
    plans = plans_by_size(deals, 0, sorted((sizes | {owes}) - {0}), progress)
    if owes not in plans:
        counted = asked.measure.in_words if asked.measure else "impressions"
        warnings.warn(
            f"{owes:,} {counted} cannot be booked, so they have no cost; {available:,} can",
            stacklevel=2,
        )
    elif owes > available:
        warnings.warn(
            f"only {available:,} are available, so the cost includes others' shortfall",
            stacklevel=2,
        )
    return quote_of(deals, 0, count, owes, available, plans)


def plans_by_size(
    deals: Deals,
    deal: int,
    sizes: Sequence[int],
    progress: Progress | None = None,
    last: Plan | None = None,
) -> dict[int, Plan]:
    """With one deal at each of the rising sizes, up to the first that cannot be delivered.

    The first solve starts from the prices of the `last` plan.
    """
    is_measured = deals.wider.publisher.book.is_measured[deals.first + deal]
    plans: dict[int, Plan] = {}
    for done, size in enumerate(sizes):
        if progress:
            progress(done, len(sizes))
        share = size / deals.signed.horizon
        if size > deals.matched(deal) + 0.01:
            break
        last = deals.solved(deals.only(deal, share if is_measured else min(share, 1)), last)
        if last is None:
            break
        plans[size] = last
    return plans


def quote_of(
    deals: Deals, deal: int, count: int, owes: int, available: int, plans: Mapping[int, Plan]
) -> Quote:
    """From the `plans` by size, which lack the size that it `owes` if that cannot be delivered."""
    before = deals.signed.before
    horizon = deals.signed.horizon
    after = plans.get(owes)
    shared = deals.shared[deal, : deals.first]
    points = {size: point_of(deals, deal, plan, size) for size, plan in plans.items()}
    gaps = [abs(each.upper_bound - each.value) for each in (before, after) if each]
    return Quote(
        count=count,
        matched=round(deals.matched(deal)),
        available=available,
        cost=points[owes].cost if after else None,
        cost_error=horizon * sum(gaps) if after else None,
        break_even_cpm=points[owes].break_even_cpm if after else None,
        curve=list(points.values()),
        contending=[
            _contender(before, after, place, shared[place], horizon)
            for place in np.argsort(-shared, kind="stable")
            if shared[place]
        ],
        owes=owes,
        safely_available=deals.safely_available(deal, available),
        is_calibrated=deals.signed.futures.is_calibrated,
    )


def warn_of_doubts(deals: Deals, model: Model) -> None:
    wider = deals.wider
    for doubt in cap_doubts(wider.layout.book, wider.scenarios, deals.signed.horizon):
        warnings.warn(doubt.replace("the plan", "the quote"), stacklevel=3)
    _warn_of_unused_revenue(model)


def _with_rates(asked: Contract, publisher: Publisher) -> Contract:
    (rated,) = with_event_rates([asked], publisher.log, publisher.book)
    if not (rated.measure or is_impressions(asked.unit)):
        raise InputError(
            f"the model's log does not count {asked.unit}; name the column that has each "
            "impression's amount as `consumes`, or quote in impressions"
        )
    return rated


def _check_within_dates(asked: Contract, publisher: Publisher) -> None:
    horizon = publisher.horizon
    if reason := horizon.why_outside(*asked.flight(horizon, publisher.timezone)):
        side = "start" if reason == "over" else "end"
        raise InputError(
            f"the quote's flight is outside the model's dates, {horizon.in_words()}, so nothing "
            f"is known of its traffic; extend the model's `{side}` to cover it"
        )


def _warn_of_unused_revenue(model: Model) -> None:
    columns = [name for name in model.scenarios.columns if _EARNINGS.search(name)]
    if columns and not model.publisher.exchange.is_open:
        warnings.warn(
            "the model has no exchange, so the cost counts an unbooked impression as worth "
            f"nothing, though the log has the column {columns[0]!r}; add an [exchange] with bids, "
            "or with the one price that such impressions earn, as in "
            "curve = { acceptance = [1.0], reserve = [PRICE] }",
            stacklevel=3,
        )


def point_of(deals: Deals, deal: int, after: Plan, count: int) -> QuotePoint:
    """A deal with qualities of its own may add to the yield, and then costs less than nothing."""
    cost = (deals.signed.before.value - after.value) * deals.signed.horizon
    marginal = -1000 * float(after.bid_prices[deals.first + deal])
    if deals.deals[deal].qualities:
        return QuotePoint(count, cost, 1000 * cost / count, marginal)
    cost = max(cost, 0.0)
    return QuotePoint(count, cost, 1000 * cost / count, max(marginal, 0.0))


def _contender(before: Plan, after: Plan | None, at: int, shared: float, horizon: int) -> Contender:
    if after is None:
        return Contender(before.names[at], round(shared), None, None)
    lost = float(before.totals.quality[at] - after.totals.quality[at]) * horizon
    more_short = round((after.short[at] - before.short[at]) * horizon)
    return Contender(before.names[at], round(shared), lost, more_short)
