"""The ledger: every count of a policy. Only events change it, so a journal can rebuild it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from cvxyield.arrays import Bools, Floats
from cvxyield.compiler import Specialised
from cvxyield.errors import InputError, unknown
from cvxyield.market.times import HOUR
from cvxyield.policy import events, kernel
from cvxyield.policy.events import Decided, Decision, Event, described
from cvxyield.policy.kernel import Quotas
from cvxyield.policy.ledger.accounts import Accounts, day_of, standings_of
from cvxyield.policy.ledger.bookings import Bookings, gauges_of
from cvxyield.policy.ledger.cap_counter import CapCounter
from cvxyield.policy.ledger.clock import Clock
from cvxyield.policy.ledger.in_flight import InFlight
from cvxyield.policy.ledger.receipts import Receipts
from cvxyield.policy.stored.older_caps import upgraded_caps
from cvxyield.policy.stored.schema import IMPOSSIBLE, SavedLedger, read_decided, written_decided
from cvxyield.pricing.plan import Plan

_DELIVER = Specialised(kernel.deliver)
_FITS = Specialised(kernel.fits)


class Ledger:
    """The counts under one plan's book.

    Attributes
    ----------
    impressions, size
        The horizon that the bookings are shares of, and the one in force, which `Hurried` shortens.
    seen, draws
        The outcomes so far, and the decisions, of which some may never get an outcome.
    quotas, owed
        The deliveries as the compiled decision reads them, and the impressions that are lacking.
    caps
        The counts under the caps.
    reserved
        What the decisions in flight add to `owed`, in the test of whether the end game has begun.
    recent
        If it is a list, the events are added to it.
    """

    def __init__(self, plan: Plan, impressions: int, seed: int = 0, in_flight: int = 1) -> None:
        self.seed = seed
        self.seen = 0
        self.draws = 0
        self.size = impressions
        self.overflows = plan.layout.horizon.is_dated
        self.is_edited = False
        self.clock = Clock.at(plan.outlook.start, plan.outlook.start)
        self.accounts = Accounts.opened(plan)
        self.caps = CapCounter(plan.layout.book)
        self.caps.catch_up_with(self.accounts.by_name)
        self.flight = InFlight(in_flight)
        self.receipts = Receipts()
        self.recent: list[Event] | None = None
        self._open(plan, impressions)

    def _open(self, plan: Plan, impressions: int) -> None:
        """Derive the quotas from the plan's bookings, the accounts and the decisions in flight."""
        self.book = plan.layout.book
        self.names = plan.names
        self.impressions = impressions
        self.bookings = Bookings.of(plan, impressions, self.accounts.more_owed(plan))
        self.places: dict[str | None, int] = {name: at for at, name in enumerate(plan.names)}
        self._gauges = gauges_of(plan)
        self._set_quotas(self.bookings.most)
        if self.flight.limit > 1:
            for decided in self.flight.waiting.values():
                self.caps.hold(decided, 1)

    def _set_quotas(self, most: Any) -> None:
        self.quotas = Quotas.of(
            self.accounts.consumed(self.names), self.bookings.least, most, self._gauges
        )
        self.owed = int(self._lacking().sum())
        # By contract, the places that decisions in flight hold, and those that no auction can take.
        self._held = np.zeros(len(self.names))
        self._certain = np.zeros(len(self.names), np.int64)
        self.reserved = 0
        if self.flight.limit > 1:
            for decided in self.flight.waiting.values():
                self._hold(decided, 1)
            self._reserve()

    def _lacking(self) -> Floats:
        """Return the impressions that each contract must still get, or 0 for another unit."""
        return (self.quotas.least - self.quotas.delivered).clip(0) * ~self.book.is_measured

    def fitting(self, amounts: Mapping[int, float]) -> Bools:
        """Return, by option, whether its goal has room for its amount of an impression."""
        fits = np.ones(len(self.names) + 1, bool)
        for place, amount in amounts.items():
            fits[place] = _FITS.call(self.quotas, place, float(self._held[place]), amount)
        return fits

    def credited(self, contract: str, amount: float) -> events.Credited:
        """Return the event of a correction, or raise an error if the contract cannot have it."""
        accounts = self.accounts.by_name
        name: str | None = contract
        if not (isinstance(contract, str) and contract in accounts):
            named = (known for known, account in accounts.items() if contract in account.aliases)
            name = next(named, None)
        if name is None:
            raise InputError(unknown("contract", contract, self.names))
        if accounts[name].amounts is None:
            raise InputError(f"contract {name!r} counts impressions, so it takes no credit")
        if accounts[name].lifetime + amount < -kernel.ROUNDING * abs(amount):
            had = accounts[name].lifetime
            raise InputError(f"contract {name!r} has had only {had:,}, so {-amount:,g} cannot go")
        return events.Credited(name, amount)

    @property
    def remaining(self) -> int:
        return max(self.size - self.seen, 0)

    @property
    def last_count(self) -> float:
        """The count of impressions at which the horizon ends. A calendar has none."""
        return math.inf if self.book.horizon.is_dated else self.size

    @property
    def is_over(self) -> bool:
        return self.seen >= self.last_count or self.clock.now >= self.book.horizon.end

    @property
    def pending(self) -> Decision | None:
        """The latest decision, if it awaits its outcome."""
        decided = self.flight.waiting.get(self.draws)
        return decided and decided.decision

    @property
    def keeps_bookings(self) -> bool:
        """Whether no contract is overfilled, and all can be filled if they are sure to be."""
        # Real amounts may pass any goal, however well it was kept on the expected ones.
        taken = (self.quotas.delivered + self._held) * ~self.book.is_measured
        is_within = (taken <= self.bookings.most).all()
        # Under flights and rules, or behind decisions in flight, what is owed may never arrive.
        is_sure = self.book.is_plain and self.flight.limit == 1
        return bool(is_within and not (is_sure and self.owed > self.remaining))

    def awaited(self, decision: Decision) -> Decided:
        """Return the waiting decision as it was made. Its contract may have been renamed since."""
        decided = self.flight.waiting.get(getattr(decision, "number", -1))
        if decided and (decided.decision == decision or self._is_renamed(decision, decided)):
            return decided
        remedy = f"at most {self.flight.limit:,} may be in flight"
        if self.flight.limit == 1:
            remedy = "record each once, in turn"
        raise InputError(
            "this decision was already recorded, or has expired, or a later one replaced it; "
            + remedy
        )

    def _is_renamed(self, decision: Decision, decided: Decided) -> bool:
        reserve, contract, _ = decided.decision
        aliases = self.accounts.by_name[contract].aliases if contract else []
        return decision.reserve == reserve and decision.contract in aliases

    def apply(self, event: Event) -> None:
        self._HANDLERS[type(event)](self, event)
        if self.recent is not None:
            self.recent.append(event)

    def _ticked(self, event: events.Ticked) -> None:
        hour = self.clock.now // HOUR
        self.clock = self.clock.after(event.time)
        if self.clock.now // HOUR != hour and self.caps.is_in_use:
            self.caps.enter_hour(self.clock.now, self.draws)

    def _decided(self, decided: Decided) -> None:
        flight = self.flight
        self.draws = decided.decision.number
        flight.add(decided)
        if self.caps.counts_views:
            self.caps.count_view(decided.hashes, decided.time)
        # A lone decision needs no place held, since the next one cancels it.
        if flight.limit > 1:
            flight.peak = max(flight.peak, len(flight.waiting))
            self._hold(decided, 1)
            self.caps.hold(decided, 1)
            self._reserve()

    def _recorded(self, event: events.Recorded) -> None:
        decided = event.decided
        receiver = None if event.sold else decided.decision.contract
        self.seen += 1
        consumed = None if decided.amount is None else event.consumed
        self.accounts.count(decided.time, receiver, consumed)
        # A contract that has left the book has no place, but its account still counts.
        if receiver and receiver in self.places:
            place = self.places[receiver]
            self.owed -= _DELIVER.call(self.quotas, place, self._in_unit(receiver, consumed))
        if receiver:
            self.caps.count_delivery(receiver, decided.hashes, decided.time)
        self._released(event)

    def _in_unit(self, contract: str, amount: float | None) -> float:
        """Return what a delivery adds to a goal, whose unit may have changed since the decision."""
        if self.accounts.by_name[contract].amounts is None:
            return 1.0
        return amount or 0.0

    def _credited(self, event: events.Credited) -> None:
        day = day_of(self.book.horizon.nearest(self.clock.now))
        self.accounts.by_name[event.contract].add_amount(day, event.amount)
        self._set_quotas(self.quotas.most)

    def _released(self, event: events.Recorded | events.Expired) -> None:
        self.flight.remove(event.decided)
        if self.flight.limit > 1:
            self._hold(event.decided, -1)
            self.caps.hold(event.decided, -1)
            self._reserve()

    def _hold(self, decided: Decided, change: int) -> None:
        """Take a decision's place with its contract, or give the place back if `change` is -1."""
        decision = decided.decision
        if decision.contract not in self.places:
            return
        place = self.places[decision.contract]
        amount = self._in_unit(self.names[place], decided.amount)
        self._held[place] += change * max(amount, self._gauges[place]["least_room"])
        if decision.reserve == math.inf:
            self._certain[place] += change
        quotas = self.quotas
        taken = quotas.delivered[place] + self._held[place]
        quotas.open[place] = taken < quotas.most[place]
        quotas.is_owed[place] = taken < quotas.least[place]

    def _reserve(self) -> None:
        """Work out how much the decisions in flight bring the end game forward.

            reserved = in flight + 2 * peak - the owed places that are certain to be filled

        The impressions in flight have gone by, and any that is offered may sell. While a contract's
        last places are held, the impressions that come cannot help it, so the end begins sooner.
        """
        certain = int(np.minimum(self._lacking(), self._certain).sum())
        self.reserved = len(self.flight.waiting) + 2 * self.flight.peak - certain

    def _streamed(self, event: events.Streamed) -> None:
        """Count a stretch of a stream.

        The first row has been `Ticked` already. Under caps, all rows lie in one hour.
        """
        times = self.book.horizon.times_of(event.impressions)[event.rows]
        receivers = np.where(event.sold, len(self.names), event.options)
        self.seen += len(times)
        self.draws += len(times)
        self.accounts.count_many(times, self.names, receivers, event.consumed)
        if self.caps.has_caps:
            self.caps.count_stream(event.keys, times, receivers)
        # Only the last three times bear on the clock.
        for time in times[1:][-3:].tolist():
            self._ticked(events.Ticked(time))
        self._set_quotas(self.quotas.most)

    def _hurried(self, event: events.Hurried) -> None:
        self.size = self.seen + event.left
        self.overflows = True

    def _limited(self, event: events.Limited) -> None:
        self._set_quotas(np.minimum(self.bookings.most, event.limits))

    def _watched(self, _: events.Watched) -> None:
        self.caps.counts_views = self.caps.has_caps

    def _rebooked(self, event: events.Rebooked) -> None:
        plan = event.plan
        standings = standings_of(plan)
        self.accounts = self.accounts.renamed(event.names, standings)
        days = {name: account.days for name, account in self.accounts.by_name.items()}
        renewed = []
        if event.is_edited:
            renewed = self.accounts.renewed(standings, plan.layout.horizon)
            self.accounts, _ = self.accounts.carried(standings, plan.layout.horizon)
            self.seen = self.accounts.arrivals.total()
            self.size += event.impressions - self.impressions
            self.is_edited = True
        latest = max(self.clock.last_times)
        self.caps.rebook(
            plan.layout.book, event.names, self.accounts.by_name, days, renewed, latest
        )
        waiting = list(self.flight.waiting.values())
        self.flight = InFlight(self.flight.limit, self.flight.peak)
        for decided in waiting:
            self.flight.add(_rebooked_decision(decided, event))
        self._open(plan, event.impressions)

    def _answered(self, event: events.Answered) -> None:
        self.receipts.add_answer(event)

    def _closed(self, event: events.Closed) -> None:
        self.receipts.add_outcome(event)

    _HANDLERS: ClassVar[dict[type, Callable[[Any, Any], None]]] = {
        events.Ticked: _ticked,
        events.Decided: _decided,
        events.Recorded: _recorded,
        events.Credited: _credited,
        events.Expired: _released,
        events.Streamed: _streamed,
        events.Hurried: _hurried,
        events.Limited: _limited,
        events.Watched: _watched,
        events.Rebooked: _rebooked,
        events.Answered: _answered,
        events.Closed: _closed,
    }

    def state(self) -> dict[str, Any]:
        pending = self.pending and described(self.pending)
        flight = self.flight
        return {
            "impressions": self.impressions,
            "horizon": self.size,
            "overflows": self.overflows,
            "seed": self.seed,
            "seen": self.seen,
            "draws": self.draws,
            "delivered": self.accounts.delivered(self.names).tolist(),
            **self.accounts.state(),
            "is_edited": self.is_edited,
            "pending": pending and {key: pending[key] for key in ("reserve", "contract")},
            "times": list(self.clock.last_times),
            "in_flight": {
                "limit": flight.limit,
                "peak": flight.peak,
                "waiting": list(map(written_decided, flight.waiting.values())),
            },
            "caps": self.caps.state(),
            **self.receipts.state(),
        }

    @classmethod
    def restored(cls, saved: SavedLedger, plan: Plan, in_flight: int = 1) -> Ledger:
        """Return the saved ledger, under the plan that it was saved with.

        A saved limit of more than one decision in flight takes precedence over `in_flight`.
        """
        ledger = cls(plan, saved.impressions, saved.seed)
        ledger.seen = saved.seen
        ledger.draws = saved.draws
        ledger.size = saved.horizon
        ledger.overflows = saved.overflows
        ledger.is_edited = saved.is_edited
        if saved.times:
            ledger.clock = Clock.at(*saved.times)
        ledger.accounts = Accounts.restored(saved.accounts, saved.arrivals)
        caps = saved.caps
        if saved.frequencies:
            caps = upgraded_caps(saved.frequencies, plan.layout.book, ledger.clock.now)
        ledger.caps = CapCounter.restored(caps, plan.layout.book)
        ledger.receipts = Receipts.restored(saved)
        limit = saved.in_flight.limit if saved.in_flight.limit > 1 else in_flight
        ledger.flight = InFlight(limit, saved.in_flight.peak)
        for entry in saved.in_flight.waiting:
            ledger.flight.add(read_decided(entry))
        if [saved.accounts[name].total for name in plan.names] != saved.delivered:
            raise InputError(IMPOSSIBLE)
        ledger._open(plan, saved.impressions)
        return ledger


def _rebooked_decision(decided: Decided, event: events.Rebooked) -> Decided:
    """Return a decision in flight with its contract's new name.

    What was seen of the impression is in the places of the old book, so an edit drops it.
    """
    contract = decided.decision.contract
    decision = decided.decision._replace(contract=contract and event.names[contract])
    seen = None if event.is_edited else decided.seen
    return decided._replace(decision=decision, seen=seen)
