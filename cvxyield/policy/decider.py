"""The bid-price policy: one impression at a time or a stream, with exact delivery on every path."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from cvxyield.arrays import Bools, Floats, Ints, run_bounds
from cvxyield.compiler import Specialised
from cvxyield.errors import InputError
from cvxyield.limits import MAX_HORIZON, finite_number, valid_seed, whole_number
from cvxyield.market.demand.money import as_written, least_winning_bid
from cvxyield.market.labels import Labels, folded
from cvxyield.market.sales.caps import READER, readers_of
from cvxyield.market.times import HOUR
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.accounts import Accounts, day_of
from cvxyield.policy.arrival import Arrival
from cvxyield.policy.background import BackgroundSolve
from cvxyield.policy.bookings import Bookings
from cvxyield.policy.clock import Clock
from cvxyield.policy.frequency import NO_LIMIT, Frequencies
from cvxyield.policy.in_flight import Decision, InFlight, Waiting
from cvxyield.policy.kernel import (
    DRAWS,
    HORIZON,
    OWED,
    SEED,
    SEEN,
    Ledger,
    Stream,
    choose,
    run_stream,
    settle,
)
from cvxyield.policy.urgency import catch_up_table
from cvxyield.pricing.choice import new_split
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Knots

# What some rows of a stream pay if they sell at these reserves.
Payments = Callable[[slice, Floats], Floats]
_NO_FEATURES: Mapping[str, Any] = {}
_NO_READER = (
    "an impression has no `user`, so no capped contract may have it; "
    "pass the reader's id among the features"
)
# Under caps a stream's table of readers by contracts is made for at most so many rows.
_CAPPED_STRETCH = 20_000
_CHOOSE, _SETTLE = Specialised(choose), Specialised(settle)


@dataclass(frozen=True, eq=False)
class Decisions:
    """The decisions for a stream.

    `contracts` holds indices in contract order, and -1 to discard.
    """

    reserves: Floats
    contracts: Ints
    sold: Bools


class Decider:
    """The part of a `Policy` that decides and counts. It does not save."""

    name: ClassVar[str] = "static"

    def __init__(self, plan: Plan, impressions: int | None = None, seed: int = 0) -> None:
        impressions = plan.impressions if impressions is None else impressions
        self.plan = plan
        self.impressions = whole_number("impressions", impressions, 0, MAX_HORIZON)
        contracts, self._knots = len(plan.names), Knots.of(plan.exchange.net_curves)
        self._arrival, self._catch_up = Arrival(plan), catch_up_table(plan, self.impressions)
        self._clock = Clock.of(plan.outlook)
        self._hour: float | None = None
        self._period, self._due_time = -1, math.inf
        self._flight, self._solving = InFlight(1, contracts), BackgroundSolve()
        self.warnings: tuple[str, ...] = ()
        # Counts the rules followed, so that a server can tell when to write the whole state.
        self.revision = 0
        # The knot and the option of the latest decision, and those that a journal dictates for the
        # next.
        self._choice: tuple[int, int] = (0, 0)
        self._dictated: tuple[int, int] | None = None
        self._receivers, self._reserves = (*plan.names, None), self._knots.reserves.tolist()
        self._accounts = Accounts.opened(plan)
        self._frequencies = Frequencies(plan.layout.book)
        self._goals, least, self._most = Bookings.of(plan, self.impressions)
        clock = np.zeros(5, np.int64)
        clock[HORIZON], clock[SEED] = self.impressions, valid_seed(seed)
        everyone, is_open, needy = np.ones((3, contracts + 1), dtype=bool)
        self._ledger = Ledger(
            clock,
            np.zeros_like(least),
            least,
            self._most.copy(),
            everyone,
            is_open,
            needy,
            self._catch_up[0].copy(),
            plan.outlook is not None,
            *self._descent(),
            self._remnant_knots(),
        )
        self._splits = new_split(contracts), new_split(contracts)
        self._overflows = plan.outlook is not None
        self._follow(plan.rule)
        self._recount()

    def overlapping(self, in_flight: int, *, background: bool = False) -> Self:
        """Let this many decisions await their outcome.

        With `background`, solves run beside the decisions.
        """
        self._flight.limit = InFlight(in_flight, 0).limit
        self._solving.in_background = background
        return self

    def without_caps(self) -> Self:
        """For impressions from which what the caps would bar is gone already."""
        self._frequencies = Frequencies(None)
        return self

    def __repr__(self) -> str:
        return f"Policy({self.name}, {self.remaining:,} of {self.impressions:,} impressions left)"

    @property
    def remaining(self) -> int:
        """The impressions of the horizon that are still to come."""
        return max(int(self._ledger.clock[HORIZON] - self._ledger.clock[SEEN]), 0)

    @property
    def booked(self) -> dict[str, int]:
        """By contract, the impressions that it owes within the horizon; with a range, the least."""
        book, ledger = self.plan.layout.book, self._ledger
        is_priced = (
            ~np.isnan(book.shortfalls) & (self.plan.most == self.plan.shares) if book else False
        )
        return dict(
            zip(
                self.plan.names, np.where(is_priced, self._most, ledger.least).tolist(), strict=True
            )
        )

    @property
    def allowed(self) -> dict[str, int]:
        """The most that each contract may receive."""
        return dict(zip(self.plan.names, self._most.tolist(), strict=True))

    @property
    def delivered(self) -> dict[str, int]:
        """By contract, the impressions that it has got within the horizon."""
        return dict(zip(self.plan.names, self._ledger.delivered.tolist(), strict=True))

    @property
    def lifetime(self) -> dict[str, int]:
        """By contract, all that it has had, before the model's start too.

        Those that left the book are kept.
        """
        return {
            name: round(each.before) + each.days.total()
            for name, each in self._accounts.by_name.items()
        }

    @property
    def in_flight(self) -> int:
        """How many decisions may await their outcome at once."""
        return self._flight.limit

    @property
    def waiting(self) -> list[Decision]:
        """The decisions that await `record`, oldest first."""
        with self._flight.lock:
            return [each.decision for each in self._flight.waiting.values()]

    @property
    def pending(self) -> Decision | None:
        """The latest decision, if it awaits `record`."""
        return self.awaiting(int(self._ledger.clock[DRAWS]))

    def awaiting(self, number: int) -> Decision | None:
        waiting = self._flight.waiting.get(number)
        return waiting.decision if waiting else None

    def decide(
        self,
        qualities: Mapping[str, float],
        features: Mapping[str, Any] | None = None,
        *,
        time: Any = None,
    ) -> Decision:
        """Decide one impression.

        If `in_flight` decisions await their outcome already, the oldest expires.

        Parameters
        ----------
        qualities : dict
            By contract that targets the impression, its quality.
        features : dict, optional
            Its values in the columns that the plan uses, and under caps its `user`.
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
        flight, clock = self._flight, self._ledger.clock
        with flight.lock:
            self._check_room(min(len(flight.waiting) + 1, flight.limit))
            impression = self._arrival.read(qualities, features or _NO_FEATURES, time)
            flight.keep_newest(flight.limit - 1, self._ledger)
            when, period = self._clock.tick(self._arrival.time)
            self._enter(period)
            self._update_prices()
            if extra := flight.limit > 1 and flight.extra_owed(self._ledger):
                clock[OWED] += extra
            if self._frequencies:
                reader = self._frequencies.reader(self._arrival.reader)
                chosen = self._choose_under_caps(impression, reader, when)
            else:
                reader, chosen = None, _CHOOSE.call(*self._context, *impression)
            if extra:
                clock[OWED] -= extra
            knot, option = self._choice = self._dictated or chosen
            decision = Decision(self._reserves[knot], self._receivers[option], int(clock[DRAWS]))
            flight.add(
                Waiting(decision, option, self._observation(impression, knot), when, reader),
                self._ledger,
            )
            return decision

    def _choose_under_caps(
        self, impression: tuple[Any, ...], reader: str | None, time: float | None
    ) -> Any:
        """With the contracts hidden that the reader may not see again, which are all capped ones if
        there is none.
        """
        names, hidden = self.plan.names, self._arrival.capped
        if reader is not None:
            is_full, held = self._frequencies.is_full, self._flight.times_held
            hidden = [
                at for at in hidden if is_full(reader, names[at], time, held(reader, names[at]))
            ]
        elif hidden:
            self._warn(_NO_READER)
        masks = self._ledger.everyone, self._ledger.open, self._ledger.needy
        kept = [mask[hidden] for mask in masks]
        for mask in masks:
            mask[hidden] = False
        try:
            return _CHOOSE.call(*self._context, *impression)
        finally:
            for mask, values in zip(masks, kept, strict=True):
                mask[hidden] = values

    @cached_property
    def hides_readers(self) -> bool:
        """Whether there are caps, and nothing else reads the ids."""
        layout = self.plan.layout
        used = [
            *(layout.book.conditions if layout.book else ()),
            *(reader.column for reader in layout.readers),
        ]
        return bool(self._frequencies) and READER not in map(
            folded, [*used, *self.plan.exchange.columns]
        )

    def hashed_reader(self, reader: Any) -> str | None:
        return self._frequencies.reader(reader)

    @contextmanager
    def _dictating(self, knot: int, option: int) -> Iterator[None]:
        """Decide as a journal says was answered.

        A new solve of the same model may break a tie another way.
        """
        knot = whole_number("a knot", knot, 0, len(self._reserves) - 1)
        option = whole_number("an option", option, 0, len(self.plan.names))
        if not self._ledger.open[option] and len(self._flight.waiting) < self._flight.limit:
            raise InputError(f"contract {self._receivers[option]!r} is full")
        self._dictated = knot, option
        try:
            yield
        finally:
            self._dictated = None

    def record(self, decision: Decision, sold: bool, *, price: float | None = None) -> None:
        """Count a decision's outcome.

        Parameters
        ----------
        decision : Decision
            One that awaits it.
        sold : bool
            Whether the exchange bought the impression. If not, its contract got it.
        price : float, optional
            The money that you got for it. By default the mean at its reserve is counted.

        Raises
        ------
        InputError
            If the decision awaits no outcome, or was sold without being offered.
        """
        with self._flight.lock:
            waiting = self._flight.find(decision)
            if sold not in (True, False):
                raise InputError(f"sold must be True or False, not {sold!r}")
            if sold and decision.reserve == math.inf:
                raise InputError(
                    "this impression was not to be offered, so it cannot be sold; record sold=False"
                )
            price = None if price is None else finite_number("the price", price, 0)
            _SETTLE.call(self._prices, self._ledger, waiting.option, bool(sold))
            self._flight.release(decision.number, self._ledger)
            self._accounts.count(day_of(waiting.time), None if sold else decision.contract)
            if waiting.reader and decision.contract and not sold:
                self._frequencies.count([waiting.reader], decision.contract, waiting.time)
            self._learn_one(waiting, bool(sold), price)
            if not self._overflows and self._ledger.clock[SEEN] == self._ledger.clock[HORIZON]:
                self._horizon_ended()

    def expire(self, decision: Decision) -> None:
        """Give up on an outcome.

        The decision counts as never made, and its contract's place is free again.

        Parameters
        ----------
        decision : Decision
            One that awaits `record`.

        Raises
        ------
        InputError
            If it does not.
        """
        with self._flight.lock:
            self._flight.release(self._flight.find(decision).decision.number, self._ledger)

    def run(
        self, impressions: Scenarios, highest_bids: ArrayLike, payments: Payments | None = None
    ) -> Decisions:
        """Decide and record a stream in compiled code, with the same decisions as `decide`.

        Parameters
        ----------
        impressions : Scenarios
            In the order of arrival.
        highest_bids : array
            By impression, in money. It sells if that reaches its reserve.
        payments : callable, optional
            Internal: what sales pay in a replay.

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
        signals = np.where(bids == np.inf, np.finfo(float).max, bids)
        reserves = self._knots.reserves
        knots, options, sold = self.run_on_signals(
            impressions, signals, least_winning_bid(reserves), payments
        )
        return Decisions(
            reserves[knots], np.where(options < len(self.plan.names), options, -1), sold
        )

    def run_on_signals(
        self,
        impressions: Scenarios,
        signals: Floats,
        thresholds: Floats,
        payments: Payments | None = None,
    ) -> tuple[Ints, Ints, Bools]:
        """Each impression's knot, option and sale.

        It sells if its signal reaches the threshold of its knot.
        """
        if impressions.names != self.plan.names:
            raise InputError(
                "the impressions are for other contracts than the plan's; "
                "read them with its publisher"
            )
        count, impressions = len(impressions), self._arrival.stream(impressions)
        traits = self.plan.layout.traits(impressions)
        curves = self.plan.exchange.curve_indices(impressions)
        entries = impressions.starts, impressions.targets, impressions.qualities
        stream = Stream(
            *entries,
            traits,
            curves,
            signals,
            thresholds,
            np.zeros(0, np.int64),
            np.zeros((0, 0), np.int32),
        )
        outcome = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, dtype=bool)
        with self._flight.lock:
            self._check_room(count)
            self._flight.keep_newest(0, self._ledger)
            readers = readers_of(impressions) if self._frequencies else None
            all_times = self._clock.times(impressions)
            for rows in self._stretches(impressions):
                times = None if all_times is None else all_times[rows]
                if self._frequencies:
                    self._run_under_caps(stream, readers, rows, times, outcome)
                else:
                    run_stream(*self._context, stream, rows.start, rows.stop, *outcome)
                receivers = np.where(outcome[2][rows], len(self.plan.names), outcome[1][rows])
                self._accounts.count_many(times, self.plan.names, receivers)
                self._learn_many(impressions, rows, outcome, payments)
            if not (self._overflows or self.remaining):
                self._horizon_ended()
        return outcome

    def _run_under_caps(
        self,
        stream: Stream,
        readers: Labels | None,
        rows: slice,
        times: Floats | None,
        outcome: tuple[Ints, Ints, Bools],
    ) -> None:
        """The rows lie in one hour, and so in one period of every cap."""
        names, time = self.plan.names, None if times is None else float(times[0])
        codes = np.full(rows.stop - rows.start, -1) if readers is None else readers.codes[rows]
        codes, places = np.unique(codes, return_inverse=True)
        hashes = [
            self._frequencies.reader(readers.names[code]) or "" if readers and code >= 0 else ""
            for code in codes.tolist()
        ]
        room = self._frequencies.room(hashes, names, time)
        if codes[0] < 0:
            room[0, room[0] < NO_LIMIT] = 0
            self._warn(_NO_READER)
        run_stream(
            *self._context,
            stream._replace(readers=places, room=room),
            rows.start,
            rows.stop,
            *outcome,
        )
        options = np.where(outcome[2][rows], len(names), outcome[1][rows])
        for option in np.unique(options[options < len(names)]).tolist():
            self._frequencies.count(
                [hashes[at] for at in places[options == option].tolist()], names[option], time
            )

    def _stretches(self, impressions: Scenarios) -> Iterator[slice]:
        """The runs of rows that one rule serves. The rule is in force when its run is given."""
        clock = self._clock
        times, readings = clock.times(impressions), clock.pass_stream(impressions)
        periods = clock.periods(readings if times is None else times)
        cuts = [periods, clock.periods(readings)]
        if self._frequencies:
            cuts.append(np.arange(len(periods)) // _CAPPED_STRETCH)
            cuts += [] if times is None else [(times // HOUR).astype(int)]
        for done, last in pairwise(run_bounds(*cuts).tolist()):
            while done < last:
                clock.now = float(readings[done])
                self._enter(int(periods[done]))
                stop = min(last, done + self._update_prices())
                if clock.now < self._due_time < math.inf:
                    stop = done + int(np.argmax(np.r_[readings[done:stop] >= self._due_time, True]))
                yield slice(done, stop)
                done = stop

    def _enter(self, period: int) -> None:
        """The period of the impression at hand, which is decided by its own time."""
        if self._frequencies.is_in_use and self._clock.hour != self._hour:
            self._hour = self._clock.hour
            self._frequencies.forget(
                self._clock.now, {name: each.end for name, each in self._accounts.by_name.items()}
            )
        if period != self._period:
            self._period, self._ledger.catch_up_rates[:] = period, self._catch_up[period]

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
        if self.plan.outlook:
            raise InputError(
                "a dated plan's horizon ends by the clock, whatever arrives; leave out finish_by"
            )
        with self._flight.lock:
            clock = self._ledger.clock
            left = whole_number("the impressions left", impressions, int(clock[OWED]), MAX_HORIZON)
            clock[HORIZON], self._overflows = clock[SEEN] + left, True
            if self.in_flight == 1:
                self._flight.keep_newest(0, self._ledger)

    def _check_room(self, count: int) -> None:
        if count > self.remaining and not self._overflows:
            raise InputError(
                f"only {self.remaining:,} of the policy's {self.impressions:,} "
                "impressions are left; "
                "start a new policy for the next horizon"
            )

    def _follow(self, rule: Rule) -> None:
        pricing = rule.pricing(self.plan.layout, self.plan.penalties, self._knots)
        if len(self._ledger.steps):
            # Prices that move in place can bring any contract into the pool.
            pricing = pricing._replace(contenders=np.arange(len(self.plan.names)))
        self._rule, self._prices, self.revision = rule, pricing.scoring.prices, self.revision + 1
        self._context = (pricing, rule.ties, self._ledger, *self._splits)

    def _recount(self) -> None:
        ledger = self._ledger
        ledger.needy[-1] = False
        ledger.clock[OWED] = (ledger.least - ledger.delivered).clip(0).sum()
        self._flight.set_masks(ledger)

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings += (message,)
            warnings.warn(message, stacklevel=2)

    def _adopt_finished(self, adopt: Callable[[Any], None]) -> bool:
        """Pass on the result of a solve that has ended.

        False if it failed, since the decisions must go on.
        """
        try:
            if solved := self._solving.finished():
                adopt(solved.result())
        except Exception as error:
            self._warn(
                "a replanning failed, so the last rule stays in force "
                f"({error or type(error).__name__})"
            )
            return False
        return True

    # The hooks of the other policies.

    def _update_prices(self) -> int:
        """Follow a new rule if one is due.

        Returns how many impressions the present one holds for.
        """
        return MAX_HORIZON

    def _horizon_ended(self) -> None:
        """By the count of impressions, or for a dated plan by the clock."""

    def _descent(self) -> tuple[Floats, Floats]:
        return np.zeros(0), np.zeros(0)

    def _remnant_knots(self) -> Ints:
        return np.zeros(0, np.int64)

    def _observation(self, impression: tuple[Any, ...], knot: int) -> Any:
        """What to keep of the impression at hand, for `_learn_one`."""

    def _learn_one(self, waiting: Waiting, sold: bool, price: float | None) -> None:
        pass

    def _learn_many(
        self,
        impressions: Scenarios,
        rows: slice,
        outcome: tuple[Ints, Ints, Bools],
        payments: Payments | None,
    ) -> None:
        pass
