"""Many proposals at once: a quote for each, the best set, and why each other one was declined."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, collected_warnings, listed, located
from cvxyield.evaluate.tasks import Progress
from cvxyield.market.labels import Labels, matching_column
from cvxyield.market.sales.contracts import Contract, check_names
from cvxyield.market.sales.event_lines import with_event_rates
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.studies.deals import Deal, Deals, SignedBook, with_own_name
from cvxyield.studies.quotes import Quote, plans_by_size, quote_of, warn_of_doubts
from cvxyield.studies.selection import DealSet, Selection

if TYPE_CHECKING:
    import pandas as pd

MOST_PROPOSALS = 200
_COLUMNS = (
    *("name", "chosen", "unit", "count", "owes", "rate", "pays", "matched", "available"),
    *("safely_available", "cost", "break_even_cpm", "rate_needed", "reason"),
)
_NO_QUOTE = Quote(0, 0, 0, None, None, None, [], [])


@dataclass(frozen=True, kw_only=True)
class Proposal(Quote):
    """Its quote, as if it were the only one, and what it `pays` for what it owes.

    Counts are in its `unit`. If it is not `chosen`, the `reason` says why, and `rate_needed` is a
    rate at which it would be, in the unit of its own `rate`. That is None if no rate would do.
    """

    name: str
    unit: str
    rate: float | None
    pays: float
    chosen: bool
    reason: str | None
    rate_needed: float | None


@dataclass(frozen=True, repr=False)
class Proposals:
    """The chosen ones `gain` so much over the term, and no set gains over the `gain_bound`."""

    proposals: list[Proposal]
    gain: float
    gain_bound: float

    def __repr__(self) -> str:
        chosen = [each.name for each in self.proposals if each.chosen]
        return f"Proposals({len(self.proposals)}, chosen={chosen}, gain={self.gain:.6g})"

    def records(self) -> list[dict[str, Any]]:
        """A flat record for each proposal."""
        return [{key: getattr(each, key) for key in _COLUMNS} for each in self.proposals]

    def to_frame(self) -> pd.DataFrame:
        """The `records` as a table."""
        import pandas as pd

        return pd.DataFrame(self.records())


def choose_among(
    model: Model,
    contracts: Sequence[Contract],
    tolerance: float,
    progress: Progress | None,
    seed: int,
) -> Proposals:
    if not 1 <= len(contracts) <= MOST_PROPOSALS:
        raise InputError(f"give from 1 to {MOST_PROPOSALS} proposals, not {len(contracts):,}")
    check_names([contract.name for contract in contracts])
    publisher = model.publisher
    contracts = with_event_rates(contracts, publisher.log, publisher.book)
    passed_over = [_why_passed_over(contract, model) for contract in contracts]
    live = [each for each, reason in zip(contracts, passed_over, strict=True) if not reason]
    found = Proposals([], 0.0, 0.0)
    if live:
        found = _Desk(model, live, tolerance, progress, seed).proposals()
    judged = iter(found.proposals)
    everyone = [
        _unquoted(contract, reason) if reason else next(judged)
        for contract, reason in zip(contracts, passed_over, strict=True)
    ]
    return replace(found, proposals=everyone)


def _why_passed_over(contract: Contract, model: Model) -> str | None:
    publisher = model.publisher
    horizon = publisher.horizon
    if outside := horizon.why_outside(*contract.flight(horizon, publisher.timezone)):
        side = "start" if outside == "over" else "end"
        return (
            f"it is outside the model's dates, {horizon.in_words()}; "
            f"extend the model's `{side}` to cover it"
        )
    if contract.idle:
        return f"it owes nothing: {contract.idle}"
    if contract.budget is not None:
        return "a budget is not delivered whole; give it a count"
    return None


def _unquoted(contract: Contract, reason: str) -> Proposal:
    figures = _figures(replace(_NO_QUOTE, count=round(contract.count or 0)))
    figures |= {"name": contract.name, "unit": _unit(contract), "rate": _rate(contract)}
    return Proposal(**figures, pays=0.0, chosen=False, reason=reason, rate_needed=None)


def _figures(quote: Quote) -> dict[str, Any]:
    return {each.name: getattr(quote, each.name) for each in fields(quote)}


def _unit(contract: Contract) -> str:
    return contract.measure.in_words if contract.measure else "impressions"


def _rate(contract: Contract) -> float | None:
    return contract.rate if contract.day_rate is None else contract.day_rate


class _Desk:
    """The work on the proposals that owe something within the model's dates."""

    def __init__(
        self,
        model: Model,
        contracts: Sequence[Contract],
        tolerance: float,
        progress: Progress | None,
        seed: int,
    ) -> None:
        self._contracts = contracts
        self._progress = progress
        self._done = 0
        offers = [_as_deal(contract, model) for contract in contracts]
        columns = [offer.qualities for offer in offers if offer.qualities]
        asked = [offer.contract for offer in offers]
        signed = SignedBook.ready_for(model, asked, tolerance, columns, seed)
        signed.solve_even_if_oversold()
        # What a deal owes is among its figures, so it needs no note on being prorated.
        with collected_warnings() as said:
            self._deals = Deals(signed, offers)
            self._deals.wider.layout.book.rules.warn_of_doubts(self._deals.wider.scenarios)
        for message in said:
            if not message.startswith("prorated"):
                warnings.warn(message, stacklevel=3)
        warn_of_doubts(self._deals, model)
        owes = self._deals.shares * signed.horizon
        # A sponsorship owes all of its lots, so rounding up would ask for more than there is.
        is_sponsorship = [contract.is_sponsorship for contract in contracts]
        self._owes = np.where(is_sponsorship, np.floor(owes), np.round(owes))
        self._deals.shares = self._owes / signed.horizon

    def _tick(self) -> None:
        """Each deal takes a step alone, about one in the choice, and about one for its rate."""
        self._done += 1
        if self._progress:
            self._progress(self._done, max(3 * len(self._contracts), self._done + 1))

    def _units_paid(self) -> Floats:
        """By deal, what its rate is paid for within the dates: thousands, single events or days."""
        days = self._deals.wider.publisher.book.days_in_flight[self._deals.first :]
        bases = np.array([contract.rate_basis for contract in self._contracts])
        is_by_day = [contract.day_rate is not None for contract in self._contracts]
        return np.where(is_by_day, days, self._owes / bases)

    def proposals(self) -> Proposals:
        deals = self._deals
        quotes: list[Quote] = []
        alone: dict[int, Plan] = {}
        for deal, contract in enumerate(self._contracts):
            self._tick()
            owes = int(self._owes[deal])
            last = next(reversed(alone.values()), None)
            plans = plans_by_size(deals, deal, [owes] if owes else [], last=last)
            if contract.share is None:
                count = contract.count
            else:
                count = contract.share * deals.signed.horizon
            count = owes if contract.is_sponsorship else round(count or 0)
            quotes.append(quote_of(deals, deal, count, owes, deals.available(deal), plans))
            if owes in plans:
                alone[deal] = plans[owes]

        units = self._units_paid()
        rates = np.array([_rate(contract) or 0.0 for contract in self._contracts])
        if unrated := [repr(each.name) for each in self._contracts if _rate(each) is None]:
            warnings.warn(f"{listed(unrated)} has no rate, so it pays nothing", stacklevel=4)
        selection = Selection(deals, rates * units, self._owes > 0, self._tick)
        selection.begin(alone)
        best, bound = selection.best()
        assert best is not None
        rivals = {deal: selection.best(deal)[0] for deal in np.flatnonzero(~best.taken).tolist()}
        # The search for a rate may come upon a set that is better still, within the gap.
        while (better := max(selection.choices, key=lambda each: each.gain)) is not best:
            best = better
            rivals = {at: selection.best(at)[0] for at in np.flatnonzero(~best.taken).tolist()}

        judged = []
        for deal, (contract, quote) in enumerate(zip(self._contracts, quotes, strict=True)):
            pays = float(rates[deal] * units[deal])
            rival = rivals.get(deal)
            rate_needed = None
            if rival is not None:
                rate_needed = float(rates[deal] + (best.gain - rival.gain) / units[deal])
            judged.append(
                Proposal(
                    **_figures(quote),
                    name=contract.name,
                    unit=_unit(contract),
                    rate=_rate(contract),
                    pays=pays,
                    chosen=bool(best.taken[deal]),
                    reason=None if best.taken[deal] else self._reason(quote, pays, best, rival),
                    rate_needed=rate_needed,
                )
            )
        return Proposals(judged, best.gain, max(bound, best.gain))

    def _reason(self, quote: Quote, pays: float, best: DealSet, rival: DealSet | None) -> str:
        """`rival` is the best set that has the declined deal."""
        if not quote.owes:
            return "it owes nothing within the model's dates"
        if rival is None or quote.cost is None:
            return (
                f"it owes {quote.owes:,}, and only {quote.available:,} are available without a "
                "signed line falling further short"
            )
        if pays <= quote.cost:
            return f"it pays {pays:,.2f}, and even by itself it costs {quote.cost:,.2f}"
        displaced = [
            repr(self._contracts[at].name)
            for at in np.flatnonzero(best.taken & ~rival.taken).tolist()
        ]
        if displaced:
            gains = "gain" if len(displaced) > 1 else "gains"
            return f"it would take the place of {listed(displaced)}, which {gains} more"
        return "beside the other deals it costs more than it pays"


def _as_deal(contract: Contract, model: Model) -> Deal:
    """It must be delivered whole, and on target. A column of its name has its qualities."""
    publisher = model.publisher
    rows = model.scenarios
    column = matching_column(rows.columns, contract.name)
    if column is not None and isinstance(rows.columns[column], Labels):
        column = None
    with located(f"proposal {contract.name!r}"):
        firm = replace(contract, shortfall=None, id=None, on_target_only=True)
        if firm.count is not None and not firm.is_sponsorship and publisher.impressions:
            share = firm.count / publisher.impressions
            whole = {"start": publisher.start} if firm.start is None else {}
            firm = replace(firm, count=None, share=share, targeting=firm.targeting or "", **whole)
    return Deal(with_own_name(firm, publisher.names), column)
