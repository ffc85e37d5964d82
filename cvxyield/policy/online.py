"""A policy: a ledger that counts, and a controller that sets the prices."""

from __future__ import annotations

import math
import threading
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxyield.arrays import Bools, Floats, Ints, tidy
from cvxyield.errors import InputError
from cvxyield.files import PathLike
from cvxyield.internal import internal
from cvxyield.limits import MAX_HORIZON, finite_number, valid_seed, whole_number
from cvxyield.market.demand.money import as_written, least_winning_bid
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy import events
from cvxyield.policy.arrival import Arrival
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.controllers.base import Controller, ControllerMaker, Setting
from cvxyield.policy.events import Decided, Decision, Event, Hashes, Payments
from cvxyield.policy.kernel import Stream, new_turn
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.notices import Notices
from cvxyield.policy.observations import Observations
from cvxyield.policy.stored.edits import terms_document
from cvxyield.policy.stored.history import History
from cvxyield.policy.stored.state_file import read_state, write_state
from cvxyield.policy.streams import Cutter, stream_of, within_terms
from cvxyield.pricing.plan import Plan

_NO_FEATURES: Mapping[str, Any] = {}
# This makes a named tuple in half the time that its class takes, which matters in `decide`.
_new: Any = tuple.__new__


@dataclass(frozen=True, eq=False)
class Decisions:
    """The decisions for a stream. `contracts` are places in the plan's order, and -1 to discard."""

    reserves: Floats
    contracts: Ints
    sold: Bools


class Policy:
    """An online policy. `Plan.policy` gives the paper's static one, and `make_policy` any other.

    Parameters
    ----------
    plan : Plan
        Whose prices it begins with.
    impressions : int, optional
        The horizon. By default the plan's.
    seed : int
        Of its draws between ties.
    in_flight : int
        How many decisions may await their outcome at once.
    controller : callable, optional
        Internal: makes what sets its prices. By default they stay the plan's.

    Attributes
    ----------
    warnings : tuple of str
        What it has warned of, such as a constraint that cannot be met.
    changes : tuple of str
        What the last `restore` found to differ from the book that the state was saved under.
    plan, ledger, controller, chooser
        Internal: its parts, and the rule in force.

    Examples
    --------
    >>> publisher = cy.Publisher([cy.Contract("a", 0.5)])
    >>> plan = cy.Model(publisher, cy.Scenarios.from_array(["a"], [[1.0], [3.0]])).solve()
    >>> policy = plan.policy(impressions=100)
    >>> decision = policy.decide({"a": 5.0})
    >>> policy.record(decision, sold=False)
    >>> decision.contract, policy.delivered, policy.remaining
    ('a', {'a': 1}, 99)
    """

    def __init__(
        self,
        plan: Plan,
        impressions: int | None = None,
        seed: int = 0,
        *,
        in_flight: int = 1,
        controller: ControllerMaker = Controller,
    ) -> None:
        stated = plan.impressions if impressions is None else impressions
        ledger = Ledger(
            plan, whole_number("impressions", stated, 0, MAX_HORIZON), valid_seed(seed), in_flight
        )
        self.plan = plan
        self.changes: tuple[str, ...] = ()
        self._make_controller = controller
        self._lock = threading.RLock()
        self._observations = Observations(plan)
        self._receivers = (*plan.names, None)
        self._take_on(controller(Setting(plan, ledger, Notices())))

    def _take_on(self, controller: Controller) -> None:
        self.controller = controller
        self.ledger = controller.ledger
        if controller.watches_views:
            self.ledger.apply(events.Watched())
        self._arrival = Arrival(self.plan, self.ledger.accounts.former_names(self.plan.names))
        self._reserves = controller.chooser.knots.reserves.tolist()
        self._follow(controller.chooser)

    def _follow(self, chooser: Chooser) -> None:
        self.chooser = chooser
        self.ledger.apply(events.Limited(chooser.limits))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __repr__(self) -> str:
        return f"Policy({self.name}, {self.remaining:,} of {self.impressions:,} impressions left)"

    @property
    @internal
    def name(self) -> str:
        return self.controller.name

    @property
    @internal
    def impressions(self) -> int:
        return self.ledger.impressions

    @property
    @internal
    def in_flight(self) -> int:
        """How many decisions may await their outcome at once."""
        return self.ledger.flight.limit

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.controller.notices.messages

    @property
    def remaining(self) -> int:
        """The impressions of the horizon that are still to come."""
        return self.ledger.remaining

    @property
    def booked(self) -> dict[str, float]:
        """By contract, what it owes within the horizon, or its budget; with a range, the least."""
        return dict(zip(self.plan.names, tidy(self.ledger.bookings.booked), strict=True))

    @property
    def delivered(self) -> dict[str, float]:
        """By contract, what it has got within the horizon, in its goal's unit."""
        return dict(zip(self.plan.names, tidy(self.ledger.quotas.delivered), strict=True))

    @property
    def lifetime(self) -> dict[str, float]:
        """By contract, all that it has had, before the model's start too.

        Contracts that have left the book are kept.
        """
        with self._lock:
            return {
                name: account.lifetime for name, account in self.ledger.accounts.by_name.items()
            }

    @property
    def waiting(self) -> list[Decision]:
        """The decisions that await `record`, oldest first."""
        with self._lock:
            return [decided.decision for decided in self.ledger.flight.waiting.values()]

    @property
    def pending(self) -> Decision | None:
        """The latest decision, if it awaits `record`."""
        return self.ledger.pending

    @internal
    def apply(self, event: Event) -> None:
        self.ledger.apply(event)
        self.controller.observe(event)

    def decide(
        self,
        qualities: Mapping[str, float],
        features: Mapping[str, Any] | None = None,
        *,
        time: Any = None,
    ) -> Decision:
        """Decide one impression. If `in_flight` decisions await their outcome, the oldest expires.

        Parameters
        ----------
        qualities : dict
            By contract that targets the impression, its quality.
        features : dict, optional
            Its values in the columns that the plan uses, and in those that caps count by.
        time : datetime, str or float, optional
            When it came. A dated plan needs it.

        Returns
        -------
        Decision
            Pass it to `record` once the auction is over.

        Raises
        ------
        InputError
            If a contract is not known, a feature or the time is missing, or an undated horizon has
            ended.
        """
        with self._lock:
            ledger = self.ledger
            arrival = self._arrival
            staying = len(ledger.flight.waiting)
            is_crowded = staying == ledger.flight.limit
            self._check_room(staying + 1 - is_crowded)
            arrival.read(qualities, features or _NO_FEATURES, time, ledger.draws)
            if is_crowded:
                self._keep_newest(staying - 1)
            chooser = self._rule_at(arrival.time)

            # What is learnt from is the impression as it came, before any allowance.
            observation = None
            if self.controller.learns:
                observation = self._observations.one(arrival)
            quotas = ledger.quotas
            hashes = None
            if ledger.caps.has_caps:
                hashes = ledger.caps.hashes(arrival.keys)
                quotas = quotas.showing(self._admitted(hashes, chooser))
            if arrival.amounts:
                quotas = quotas.showing(ledger.fitting(arrival.amounts))
            knot, option = chooser.choose(ledger, quotas, arrival)

            decision = _new(
                Decision, (self._reserves[knot], self._receivers[option], ledger.draws + 1)
            )
            seen = observation and (knot, observation)
            amount = arrival.amounts.get(option)
            self.apply(_new(Decided, (decision, arrival.time, hashes, seen, amount)))
            return decision

    def _admitted(self, hashes: Hashes, chooser: Chooser) -> Bools:
        """Return, by option, whether the caps let the option have the impression.

        The caps' allowances are also taken off the arrival's qualities, in place.
        """
        arrival = self._arrival
        for key in arrival.keys.keys() - hashes.keys():
            if self.ledger.book.keys[key][arrival.capped].any():
                self._warn_of_no_value(key)
        is_free = self.ledger.caps.admitted(hashes, arrival.capped, arrival.time)
        chooser.make_allowances(self.ledger.caps.room_of_one, arrival)
        return is_free

    def _warn_of_no_value(self, key: str) -> None:
        column = next(cap.per for cap in self.ledger.book.caps if cap.scope.key == key)
        self.controller.notices.warn(
            f"an impression has no `{column}`, so no contract that is capped by it may have the "
            "impression; pass it among the features"
        )

    def _rule_at(self, time: float) -> Chooser:
        """Let the clock take an impression's time, and follow a new rule if one is ready."""
        if self.ledger.clock != (time, (time, time)):
            self.apply(events.Ticked(time))
        chooser = self.controller.next_rule()
        if chooser is not self.chooser:
            self._follow(chooser)
        return chooser

    def _keep_newest(self, count: int) -> None:
        """Expire the oldest decisions in flight, until at most `count` are left."""
        for oldest in self.ledger.flight.oldest_beyond(count):
            self.apply(events.Expired(oldest))

    def _check_room(self, count: int) -> None:
        """Raise an error if `count` more impressions would pass a horizon that cannot overflow."""
        ledger = self.ledger
        if ledger.seen + count > ledger.size and not ledger.overflows:
            raise InputError(
                f"only {self.remaining:,} of the policy's {self.impressions:,} impressions are "
                "left; start a new policy for the next horizon"
            )

    def record(
        self,
        decision: Decision,
        sold: bool,
        *,
        price: float | None = None,
        amount: float | None = None,
    ) -> None:
        """Count a decision's outcome.

        Parameters
        ----------
        decision : Decision
            One that awaits it.
        sold : bool
            Whether the exchange bought the impression. If not, its contract got it.
        price : float, optional
            The money that you got for it. By default the mean at its reserve is counted.
        amount : float, optional
            What the impression really added to a goal that is not in impressions, such as 1 for a
            click. By default what was expected. It is not used for any other outcome.

        Raises
        ------
        InputError
            If the decision awaits no outcome, or was sold without being offered.
        """
        with self._lock:
            decided = self.ledger.awaited(decision)
            if sold not in (True, False):
                raise InputError(f"sold must be True or False, not {sold!r}")
            if sold and decision.reserve == math.inf:
                raise InputError(
                    "this impression was not to be offered, so it cannot be sold; record sold=False"
                )
            if price is not None:
                price = finite_number("the price", price, 0)
            if amount is not None:
                amount = finite_number("the amount", amount, 0, MAX_HORIZON)
            self.apply(_new(events.Recorded, (decided, bool(sold), price, amount)))

    def credit(self, contract: str, amount: float) -> None:
        """Correct what a contract has got, as for a click that comes after its impression's record.

        Parameters
        ----------
        contract : str
            One whose goal is not in impressions. It may have been paused or renamed since.
        amount : float
            What to add, or if negative to take off.

        Raises
        ------
        InputError
            If the contract is not known or counts impressions, or would have less than nothing.
        """
        amount = finite_number("the amount", amount, -MAX_HORIZON, MAX_HORIZON)
        with self._lock:
            self.apply(self.ledger.credited(contract, amount))

    def expire(self, decision: Decision) -> None:
        """Give up on an outcome. The decision counts as never made, and frees its contract's place.

        Parameters
        ----------
        decision : Decision
            One that awaits `record`.

        Raises
        ------
        InputError
            If it does not.
        """
        with self._lock:
            self.apply(events.Expired(self.ledger.awaited(decision)))

    def run(
        self,
        impressions: Scenarios,
        highest_bids: ArrayLike,
        payments: Payments | None = None,
        lots: Floats | None = None,
    ) -> Decisions:
        """Decide and record a stream in compiled code, with the same decisions as `decide`.

        Parameters
        ----------
        impressions : Scenarios
            In the order of arrival.
        highest_bids : array
            By impression, in money. It sells if that reaches its reserve.
        payments, lots : optional
            Internal: what sales pay in a replay, and the simulator's draws of events. Without
            those, each impression adds its expected amount to its contract's goal.

        Returns
        -------
        Decisions
            With arrays by impression: `reserves`, `contracts` as indices (-1: discard), and `sold`.

        Raises
        ------
        InputError
            If the bids or the contracts do not fit, or the stream passes an undated horizon.
        """
        bids = as_written(impressions.in_order(highest_bids, "the bids"))
        if bids.shape != (len(impressions),):
            raise InputError(
                f"{len(impressions):,} impressions need as many bids, not the shape {bids.shape}"
            )
        # Not even an infinite bid buys an impression that is not offered.
        signals = np.where(bids == np.inf, np.finfo(float).max, bids)
        reserves = self.chooser.knots.reserves
        thresholds = least_winning_bid(reserves)
        made = self.run_on_signals(impressions, signals, thresholds, payments, lots)
        contracts = np.where(made.options < len(self.plan.names), made.options, -1)
        return Decisions(reserves[made.knots], contracts, made.sold)

    @internal
    def run_on_signals(
        self,
        impressions: Scenarios,
        signals: Floats,
        thresholds: Floats,
        payments: Payments | None = None,
        lots: Floats | None = None,
    ) -> Stream:
        """Decide and record a stream, in which a signal stands for each highest bid.

        An impression sells if its signal reaches the threshold of its knot.
        """
        impressions = within_terms(self.plan.layout, impressions, self.ledger.draws)
        stream = stream_of(self.plan, impressions, signals, thresholds, lots)
        with self._lock:
            ledger = self.ledger
            self._check_room(len(impressions))
            self._keep_newest(0)
            cutter = Cutter(ledger, impressions)
            first = 0
            while first < len(impressions):
                chooser = self._rule_at(float(cutter.times[first]))
                stop = cutter.stop(first, self.controller.due)
                stretch, keys = cutter.stretch(first, stop, chooser.allowances)
                for key in (key for key, hashes in keys.items() if None in hashes):
                    self._warn_of_no_value(key)
                turn = new_turn(ledger.seed, ledger.draws, ledger.size - ledger.seen, ledger.owed)
                chooser.serve(ledger.quotas.copy(), turn, stream, stretch)
                rows = slice(first, stop)
                outcomes = stream.knots[rows], stream.options[rows], stream.sold[rows]
                consumed = stream.consumed[rows]
                self.apply(events.Streamed(impressions, rows, *outcomes, consumed, keys, payments))
                first = stop
        return stream

    def finish_by(self, impressions: int) -> None:
        """For a horizon that is not known: deliver the bookings soon, and sell whatever comes
        later.

        Parameters
        ----------
        impressions : int
            Within how many more.

        Raises
        ------
        InputError
            If more than that is owed, or the plan is dated.
        """
        if self.plan.layout.horizon.is_dated:
            raise InputError(
                "a dated plan's horizon ends by the clock, whatever arrives; leave out finish_by"
            )
        with self._lock:
            left = whole_number("the impressions left", impressions, self.ledger.owed, MAX_HORIZON)
            self.apply(events.Hurried(left))
            if self.in_flight == 1:
                self._keep_newest(0)

    @cached_property
    def _terms(self) -> dict[str, Any]:
        return terms_document(self.plan)

    @internal
    def state(self) -> dict[str, Any]:
        """Return everything that `save` writes, as JSON values."""
        with self._lock:
            parts = self.ledger.state() | self.controller.state()
            return {"policy": self.name, **parts, "saved_under": self._terms}

    def save(self, path: PathLike) -> None:
        """Write the state as versioned JSON, atomically.

        Parameters
        ----------
        path : path
            `Plan.resume`, or `restore` on a like policy, reads it.
        """
        write_state(path, self.state())

    def restore(self, path: PathLike) -> None:
        """Go on from a state that the same kind of policy saved.

        If the book was edited since, a warning says how.

        Parameters
        ----------
        path : path
            It is only read.

        Raises
        ------
        InputError
            If the state is damaged, or is of another book or kind of policy. This policy then stays
            as it was.
        """
        read_state(path, self.go_on_from)

    @classmethod
    @internal
    def resume(cls, plan: Plan, path: PathLike) -> Policy:
        """Return the static policy that goes on from the state at `path`."""

        def build(history: History) -> Policy:
            return cls(plan, history.horizon_for(plan.impressions)).go_on_from(history)

        return read_state(path, build)

    @internal
    def go_on_from(self, history: History) -> Policy:
        """Replace the ledger and the controller with those that the history leads to.

        The old ones stay in force until both of the new ones are whole.
        """
        with self._lock:
            resumption = history.resumed(self.name, self.plan, self.impressions, self.in_flight)
            ledger = resumption.ledger
            controller = self._make_controller(Setting(self.plan, ledger, Notices()))
            controller.restore(resumption)

            def choose(arrival: Arrival) -> tuple[int, int]:
                return controller.chooser.choose(ledger, ledger.quotas, arrival)

            for event in history.decided_again(self.plan, ledger, choose):
                controller.observe(event)
            self._take_on(controller)
            self.changes = resumption.changes
        if self.changes:
            self._warn_of_changes()
        return self

    def _warn_of_changes(self) -> None:
        changes = "; ".join(self.changes)
        warnings.warn(
            f"the state goes on with its counts under a changed book: {changes}", stacklevel=2
        )
        ledger = self.ledger
        lacking = ledger.owed - max(ledger.last_count - ledger.seen, 0)
        if lacking > 0:
            self.controller.notices.warn(
                f"the edited book owes {lacking:,} more impressions than are left, "
                "so contracts will end short"
            )
