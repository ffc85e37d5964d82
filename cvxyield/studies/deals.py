"""A signed book with unsigned deals: what fits them, what is left for them, and their cost."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import InputError, SolverError, collected_warnings
from cvxyield.market.demand.exchange import NO_EXCHANGE
from cvxyield.market.forecast.futures import Futures
from cvxyield.market.sales.book import NOWHERE, Book
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.pricing.goals import entry_amounts
from cvxyield.pricing.plan import Plan
from cvxyield.solve.capacity import Overbooked, overbooked_groups
from cvxyield.studies.in_futures import FUTURES, InFutures, able_to_end_short, futures_for
from cvxyield.studies.leftovers import leftovers
from cvxyield.studies.oversold import solved_even_if_oversold

# What the signed lines are delivered is known to this part.
LEEWAY = 1e-7
# The tolerance of a solve that finds what is available, and of the signed book's in a future.
_AVAILABLE_TOLERANCE = 1e-5
# What is safely available is lacking in this part of the futures.
_UNSAFE = 0.1
_OTHERS_KEEP = "others keep their deliveries"


@dataclass(frozen=True)
class Deal:
    """A contract, and the column of its `qualities`. Without one its quality is 0."""

    contract: Contract
    qualities: str | None = None


class SignedBook:
    """A model and its plan `before` any deal, solved to the `tolerance`."""

    def __init__(self, model: Model, tolerance: float, seed: int = 0) -> None:
        self.model = model
        self.tolerance = tolerance
        self._seed = seed
        self._in_future: dict[int | None, SignedBook | None] = {}
        self._whole = model

    @classmethod
    def ready_for(
        cls,
        model: Model,
        contracts: Sequence[Contract],
        tolerance: float,
        columns: Iterable[str] = (),
        seed: int = 0,
    ) -> SignedBook:
        """On as few rows as tell these contracts, and these columns' values, apart."""
        if not model.publisher.impressions:
            raise InputError(
                "a quote is in impressions, so it needs the horizon; set `impressions` in the model"
            )
        if model.gamma == np.inf:
            raise InputError("at gamma infinity the yield is not money; quote at a finite gamma")
        book = cls(model, tolerance, seed)
        columns = [*columns, *book.futures.uncertainty.segments.columns]
        book.model = model.condensed(contracts, columns)
        return book

    def add_column(self, name: str, values: Ints) -> None:
        """To the model's rows, before any future is solved."""
        self.model = self.model.with_scenarios(self.model.scenarios.with_columns({name: values}))

    @property
    def horizon(self) -> int:
        return self.model.publisher.impressions or 1

    @cached_property
    def before(self) -> Plan:
        return self._solve(self.model)

    def solve_even_if_oversold(self) -> None:
        """Find the plan `before`. If the book cannot be filled, its lines may lose their rates."""
        self.model, self.before = solved_even_if_oversold(self.model, self._solve)

    def _solve(self, model: Model) -> Plan:
        return model.solve(tolerance=self.tolerance, quiet=True)

    @cached_property
    def kept(self) -> Floats:
        """By signed line, what it must still get. A budget is promised nothing."""
        before = self.before
        delivered = np.where(before.short > 0, before.consumed, before.shares)
        return np.asarray(delivered.clip(0) * ~self.model.publisher.book.is_budget)

    @cached_property
    def futures(self) -> Futures:
        # A quote says by itself whether the spread is the default.
        with collected_warnings():
            return futures_for(self._whole, FUTURES, self._seed)

    @cached_property
    def small(self) -> InFutures:
        return InFutures.on_sample(self.model, self.futures)

    def in_future(self, place: int | None) -> SignedBook | None:
        """On the `small` model's rows, and for None on the forecast. None if it has no plan."""
        if place not in self._in_future:
            model = able_to_end_short(self.small.model_in(place))
            found = SignedBook(model, _AVAILABLE_TOLERANCE)
            plan = model.solve_if_feasible(found.tolerance, None)
            if plan is not None:
                found.before = plan
            self._in_future[place] = found if plan else None
        return self._in_future[place]


class Deals:
    """The `wider` model has the deals after the signed lines. Counts are over the model's dates."""

    def __init__(self, signed: SignedBook, deals: Sequence[Deal]) -> None:
        self.signed = signed
        self.deals = deals
        contracts = [deal.contract for deal in deals]
        self.wider = signed.model.with_contracts(contracts, [deal.qualities for deal in deals])
        self.first = len(signed.model.publisher.names)
        # What each owes within the dates, as a share of all impressions.
        self.shares = self.wider.publisher.shares[self.first :]

    @cached_property
    def shared(self) -> Floats:
        """By deal and contract, the supply that fits both. A deal's own is in its unit."""
        rows = self.wider.scenarios
        book = self.wider.layout.book
        return np.asarray(
            np.sum(rows.each(_shared, book, self.deals), axis=0) * self.signed.horizon
        )

    @property
    def is_network(self) -> bool:
        """Whether the model is a flow: goals in impressions, with no caps and no added terms."""
        wider = self.wider
        return not (wider.is_customised or wider.has_caps or wider.publisher.book.measures)

    def matched(self, deal: int) -> float:
        return float(self.shared[deal, self.first + deal])

    def model_with(self, shares: Floats) -> Model:
        """In which the deals owe these shares. One that owes nothing has no rows to slow a pass."""
        rows = self.wider.scenarios
        is_absent = np.r_[np.zeros(self.first, bool), shares == 0]
        if is_absent.any():
            rows = rows.mapped(_without, is_absent)
        return self.wider.with_scenarios(rows, np.r_[self.signed.before.shares, shares])

    def solved(
        self, shares: Floats, last: Plan | None = None, *, keeps_signed: bool = False
    ) -> Plan | None:
        """None if they cannot be delivered, or if it `keeps_signed`, not at no one's expense."""
        model = self.model_with(shares)
        if keeps_signed:
            self._keep_signed(model)
        try:
            return model.solve_if_feasible(self.signed.tolerance, last)
        except SolverError as error:
            names = (
                deal.contract.name for deal, share in zip(self.deals, shares, strict=True) if share
            )
            raise SolverError(f"with {', '.join(names)}: {error}") from None

    def _keep_signed(self, model: Model) -> None:
        least, _ = model.delivery_bounds()
        kept = self.signed.kept
        if len(places := np.flatnonzero(least[: self.first] < kept)):
            model.add(model.consumed[places] >= kept[places] * (1 - LEEWAY), _OTHERS_KEEP)

    def overbooked(self, shares: Floats) -> list[Overbooked]:
        """The groups that lack impressions if the deals owe these. Other units do not count."""
        demands = np.r_[self.signed.kept, shares] * ~self.wider.publisher.book.is_measured
        return overbooked_groups(self.wider.prepared_sample(), demands)

    def only(self, deal: int, share: float) -> Floats:
        """Shares for all the deals, of which only this one has any."""
        return np.where(np.arange(len(self.deals)) == deal, share, 0.0)

    def available(self, deal: int) -> int:
        """The most that it can book with no signed line falling further short."""
        horizon = self.signed.horizon
        matched = self.matched(deal)
        return min(math.floor(self._most(deal, matched / horizon) * horizon + 0.01), round(matched))

    def _most(self, deal: int, matched: float) -> float:
        """By a flow, or under further terms by a solve that books as much as they allow."""
        wider = self.wider
        place = self.first + deal
        book = wider.publisher.book
        most = matched
        if not book.is_measured[place]:
            shares = self.only(deal, matched)
            demands = np.r_[self.signed.kept, shares] * ~book.is_measured
            missing = (
                demands[group.members].sum() - group.supply for group in self.overbooked(shares)
            )
            most = max(matched - sum(missing), 0.0)
        has_amounts = book.is_measured[: self.first].any() or book.is_measured[place]
        if not (most and (wider.has_firm_constraints or wider.has_caps or has_amounts)):
            return most
        shares = self.only(deal, most)
        if not wider.has_firm_constraints:
            bare = self._bare(shares)
            bare.allow_at_most(np.array([place]), np.array([most]))
            bare.maximize(bare.consumed[place])
            return max(bare.linear_optimum(_AVAILABLE_TOLERANCE) or 0.0, 0.0)
        greedy = self.model_with(shares)
        greedy.forget_money()
        greedy.allow_delivery(greedy.publisher.names[place], 0.0, most)
        self._keep_signed(greedy)
        greedy.maximize(greedy.consumed[place])
        plan = greedy.solve_if_feasible(_AVAILABLE_TOLERANCE, None, is_thrifty=False)
        return max(plan.value, 0.0) if plan else 0.0

    def _bare(self, shares: Floats) -> Model:
        """With no money at all, and with each signed line firm at what it must keep."""
        book = self.wider.layout.book
        owed = np.r_[self.signed.kept * (1 - LEEWAY), shares]
        publisher = self.wider.publisher.owing(owed, exchange=NO_EXCHANGE)
        no_money: dict[str, Any] = dict.fromkeys(("shortfall", "rate", "day_rate", "budget"))
        lines = [
            replace(line, **no_money, on_target_only=bool(scope == NOWHERE))
            for line, scope in zip(publisher.contracts, book.off_target_scopes, strict=True)
        ]
        rows = self.wider.scenarios.mapped(_without, owed == 0)
        bare = Model(replace(publisher, contracts=lines), rows)
        is_signed = np.arange(len(owed)) < self.first
        if len(places := np.flatnonzero(book.is_measured & (is_signed | (owed == 0)))):
            bare.allow_at_least(places, owed[places])
        return bare

    def safely_available(self, deal: int, available: int) -> int:
        """What is available in nine futures of ten.

        The futures are ranked by their `leftovers`, and the one at the tenth is solved. Where a
        sample stands for the rows, only its fall from the forecast is taken.
        """
        signed = self.signed
        offer = self.deals[deal]
        if not available:
            return 0
        if signed.small.model is signed.model:
            estimates = self._leftovers(deal, signed.futures)
            on_forecast = available
        elif sampled := signed.in_future(None):
            on_sample = Deals(sampled, [offer])
            estimates = on_sample._leftovers(0, signed.futures)
            on_forecast = on_sample.available(0)
        else:
            return 0
        poor = int(np.argsort(estimates, kind="stable")[int(_UNSAFE * len(estimates))])
        book = signed.in_future(poor)
        fall = on_forecast - (Deals(book, [offer]).available(0) if book else 0)
        return int(np.clip(available - fall, 0, available))

    def _leftovers(self, deal: int, futures: Futures) -> Floats:
        wider = self.wider
        signed = self.signed
        unsigned = np.zeros(len(self.deals))
        demands = np.r_[signed.kept, unsigned] / wider.prepared_sample().usual_amounts
        follows_traffic = np.r_[signed.before.short, unsigned] > 0
        follows_traffic[wider.publisher.book.sponsors.places] = True
        rows = wider.scenarios.at_hand
        return leftovers(rows, demands, follows_traffic, self.first + deal, futures)


def _without(rows: Scenarios, is_absent: Bools) -> Scenarios:
    return rows.without_entries(is_absent[rows.targets])


def _shared(rows: Scenarios, book: Book, deals: Sequence[Deal]) -> Floats:
    """What fits a deal's terms counts, be it a sponsorship's or not."""
    classes, allowed = book.without_sponsors.eligibility(rows)
    first = len(rows.names) - len(deals)
    shared = np.zeros((len(deals), len(rows.names)))
    amounts = entry_amounts(book, rows) if book.is_measured[first:].any() else None
    for place, deal in enumerate(deals, first):
        fits = allowed[classes, place]
        if deal.qualities is not None:
            fits &= ~np.isnan(np.asarray(rows.column(deal.qualities)))
        shared[place - first] = rows.supply(fits.astype(np.int32), 2)[1]
        shared[place - first, place] = rows.weights @ fits
        if amounts is not None and (is_own := rows.targets == place).any():
            weights = rows.weights[rows.entry_rows()[is_own]]
            shared[place - first, place] *= weights @ amounts[is_own] / max(weights.sum(), 1e-300)
    return shared


def with_own_name(contract: Contract, taken: Sequence[str]) -> Contract:
    """With marks after its name, if a signed line has it."""
    name = contract.name
    while name in taken:
        name += "'"
    return replace(contract, name=name)
