"""What a new contract would cost: the model solved again with that contract in it."""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InfeasibleError, InputError, SolverError
from cvxyield.evaluate.tasks import Progress
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.sales.event_lines import with_event_rates
from cvxyield.market.sales.line_types import is_impressions
from cvxyield.market.traffic.cap_support import cap_doubts
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.pricing.goals import usual_amounts
from cvxyield.pricing.plan import Plan
from cvxyield.solve.capacity import overbooked_groups

# Besides the size asked for, the curve has these parts of it, and these parts of what is available.
_OF_COUNT, _OF_AVAILABLE = (0.5,), (0.25, 0.5, 0.75, 0.95)
# What the others are delivered is known to this part.
_LEEWAY = 1e-7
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
    """Counts are of forecast impressions, and `cost` is the yield given up in all, certain to
    within `cost_error`.

    All are about what the booking `owes` within the model's dates, which is `count` unless its
    flight reaches beyond them. The cost is None if that cannot be delivered.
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

    Returns
    -------
    Quote
        In impressions: what it `owes` within the dates, what is `matched`, and what is `available`
        with no other contract falling further short. In money: its `cost` in all, and its
        `break_even_cpm`. Also a `curve` by size, and who is `contending`.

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
    count, publisher = whole_number("the count", count, 1, MAX_HORIZON), model.publisher
    if not (horizon := publisher.impressions):
        raise InputError(
            "a quote is in impressions, so it needs the horizon; set `impressions` in the model"
        )
    if model.gamma == np.inf:
        raise InputError("at gamma infinity the yield is not money; quote at a finite gamma")
    if (start is not None or end is not None) and not publisher.horizon.is_dated:
        raise InputError(
            "the model has no dates, so a quote cannot have any; give it a `start` and an `end`"
        )
    name = next(
        name
        for name in ("the quote" + "'" * marks for marks in range(2001))
        if name not in publisher.names
    )
    asked = Contract(
        name,
        count / horizon,
        start=start,
        end=end,
        targeting=targeting or "",
        frequency_cap=frequency_cap,
        consumes=consumes,
        unit=unit,
    )
    asked = _with_rates(asked, publisher)
    _check_within_dates(asked, publisher)
    wider = model.with_contract(asked)
    # A booking that owes less than one impression within the dates is priced as if it owed all.
    owes = round(wider.publisher.shares[-1] * horizon) or count
    shared = np.sum(wider.scenarios.each(_shared, wider.layout.book), axis=0) * horizon
    for doubt in cap_doubts(wider.layout.book, wider.scenarios, horizon):
        warnings.warn(doubt.replace("the plan", "the quote"), stacklevel=2)
    _warn_of_unused_revenue(model)
    before = model.solve(tolerance=tolerance, quiet=True)
    available = min(
        math.floor(_available(wider, before, shared[-1] / horizon) * horizon + 0.01),
        round(shared[-1]),
    )

    sizes = {
        owes,
        *(round(part * owes) for part in _OF_COUNT),
        *(round(p * available) for p in _OF_AVAILABLE),
    } - {0}
    plans: dict[int, Plan] = {}
    for done, size in enumerate(sorted(sizes)):
        if progress:
            progress(done, len(sizes))
        if size > shared[-1] + 0.01 or (plan := _solved(wider, size / horizon, tolerance)) is None:
            break
        plans[size] = plan
    curve = [_point(before, plan, size, horizon) for size, plan in plans.items()]
    after = plans.get(owes)
    if after is None:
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
    contending = [
        _contender(before, after, at, shared[at], horizon)
        for at in np.argsort(-shared[:-1])
        if shared[at]
    ]
    if after is None:
        return Quote(count, round(shared[-1]), available, None, None, None, curve, contending, owes)
    own = _point(before, after, owes, horizon)
    error = horizon * sum(abs(plan.upper_bound - plan.value) for plan in (before, after))
    return Quote(
        count,
        round(shared[-1]),
        available,
        own.cost,
        error,
        own.break_even_cpm,
        curve,
        contending,
        owes,
    )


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


def _shared(rows: Scenarios, book: Book) -> Floats:
    """By contract, its supply that fits the last contract's terms, be it a sponsorship's or not.

    The last contract's own is in its goal's unit.
    """
    classes, allowed = book.without_sponsors.eligibility(rows)
    fits = allowed[classes, -1]
    shared = rows.supply(fits.astype(np.int32), 2)[1]
    shared[-1] = rows.weights @ fits
    if book.is_measured[-1]:
        shared[-1] *= usual_amounts(book, rows)[-1]
    return shared


def _available(wider: Model, before: Plan, matched: float) -> float:
    """By a flow. Where the model has constraints, by a solve that books as much as they allow."""
    book = wider.publisher.book
    delivered = np.minimum(before.consumed, before.shares)
    kept = np.where(before.short > 0, delivered, before.shares) * ~book.is_budget[:-1]
    demands = np.r_[kept, matched] * ~book.is_measured
    found = overbooked_groups(wider.prepared_sample(), demands)
    missing = sum(demands[group.members].sum() - group.supply for group in found)
    most = matched if book.is_measured[-1] else max(matched - missing, 0.0)
    is_constrained = any(each.prices is None for each in wider.stated.requirements.values())
    if not (most and (is_constrained or wider.has_caps or book.measures)):
        return most
    greedy = wider.with_scenarios(wider.scenarios, np.r_[before.shares, most])
    free = [
        replace(c, shortfall=None if c.shortfall is None else 0.0, rate=None, day_rate=None)
        for c in greedy.publisher.contracts
    ]
    greedy.publisher, stated = replace(greedy.publisher, contracts=free), greedy.stated
    firm = {name: each for name, each in stated.requirements.items() if each.prices is None}
    greedy.adopt(replace(stated, rewards=(), requirements=firm))
    greedy.allow_delivery(greedy.publisher.names[-1], 0.0, most)
    greedy.add(greedy.consumed[:-1] >= kept * (1 - _LEEWAY), "others keep their deliveries")
    greedy.maximize(greedy.consumed[-1])
    return greedy.solve(tolerance=1e-5, quiet=True).value


def _solved(wider: Model, share: float, tolerance: float) -> Plan | None:
    """Each size starts from the prices of the one before."""
    if not wider.publisher.book.is_measured[-1]:
        share = min(share, 1)
    wider.publisher = wider.publisher.owing(np.r_[wider.publisher.shares[:-1], share])
    try:
        return wider.solve(tolerance=tolerance, quiet=True)
    except InfeasibleError:
        return None
    except SolverError as error:
        raise SolverError(f"the quote for {share:.3%} of all impressions: {error}") from None


def _point(before: Plan, after: Plan, count: int, horizon: int) -> QuotePoint:
    cost = max(before.value - after.value, 0.0) * horizon
    return QuotePoint(
        count, cost, 1000 * cost / count, max(-1000 * float(after.bid_prices[-1]), 0.0)
    )


def _contender(before: Plan, after: Plan | None, at: int, shared: float, horizon: int) -> Contender:
    if after is None:
        return Contender(before.names[at], round(shared), None, None)
    lost = float(before.totals.quality[at] - after.totals.quality[at]) * horizon
    more_short = round((after.short[at] - before.short[at]) * horizon)
    return Contender(before.names[at], round(shared), lost, more_short)
