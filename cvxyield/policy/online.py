"""The bid-price policy: one impression at a time or a stream, with exact delivery on every path."""

from __future__ import annotations

import hashlib
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxyield.arrays import Bools, Floats, Ints, run_bounds
from cvxyield.compiler import Specialised
from cvxyield.errors import InputError, unknown
from cvxyield.files import PathLike, read_document, write_document
from cvxyield.limits import MAX_HORIZON, finite_number, valid_seed, whole_number
from cvxyield.market.contracts import booked_counts
from cvxyield.market.money import as_written, least_winning_bid
from cvxyield.market.scenarios import Scenarios
from cvxyield.policy.arrival import Arrival
from cvxyield.policy.kernel import DRAWS, HORIZON, OWED, SEED, SEEN, Ledger, Stream, choose, run_stream, settle
from cvxyield.policy.urgency import parts_to_come, rescue_rates
from cvxyield.pricing.choice import new_split
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Knots

STATE_VERSION = 1
_NO_FEATURES: Mapping[str, Any] = {}
_CHOOSE, _SETTLE = Specialised(choose), Specialised(settle)


class Decision(NamedTuple):
    """Offer the impression at `reserve`; if it is not sold, give it to `contract`.

    An infinite reserve means: do not offer it. A contract of None means: discard it.
    """

    reserve: float
    contract: str | None
    number: int


@dataclass(frozen=True, eq=False)
class Decisions:
    """The decisions for a stream. `contracts` holds indices in contract order, and -1 to discard."""

    reserves: Floats
    contracts: Ints
    sold: Bools


class Policy:
    """The paper's static policy. Get one from `Plan.policy`; others come from `make_policy`."""

    name: ClassVar[str] = "static"

    def __init__(self, plan: Plan, impressions: int | None = None, seed: int = 0) -> None:
        impressions = plan.impressions if impressions is None else impressions
        self.plan, self.impressions = plan, whole_number("impressions", impressions, 0, MAX_HORIZON)
        contracts, self._knots = len(plan.names), Knots.of(plan.exchange.net_curves)
        self._arrival, self._rescue_rates, self._period = Arrival(plan), rescue_rates(plan), -1
        self._indices = self._arrival.indices
        self._receivers, self._reserves = (*plan.names, None), self._knots.reserves.tolist()
        least = booked_counts(plan.least, self.impressions)
        most = np.where(plan.most > plan.least, np.maximum(least, np.rint(plan.most * self.impressions)), least)
        clock = np.zeros(5, np.int64)
        clock[HORIZON], clock[SEED] = self.impressions, valid_seed(seed)
        everyone, is_open, needy = np.ones((3, contracts + 1), dtype=bool)
        self._ledger = Ledger(
            clock,
            np.zeros_like(least),
            least,
            most.astype(np.int64),
            everyone,
            is_open,
            needy,
            self._rescue_rates.copy(),
            plan.outlook is not None,
            *self._descent(),
        )
        self._splits = new_split(contracts), new_split(contracts)
        self._pending: Decision | None = None
        self._overflows = plan.outlook is not None
        self._follow(plan.rule)
        self._recount()

    def __repr__(self) -> str:
        return f"Policy({self.name}, {self.remaining:,} of {self.impressions:,} impressions left)"

    @property
    def remaining(self) -> int:
        return max(int(self._ledger.clock[HORIZON] - self._ledger.clock[SEEN]), 0)

    @property
    def booked(self) -> dict[str, int]:
        """What each contract is due; for a contract with a range, the least."""
        book, ledger = self.plan.layout.book, self._ledger
        is_priced = ~np.isnan(book.shortfalls) & (self.plan.most == self.plan.shares) if book else False
        return dict(zip(self.plan.names, np.where(is_priced, ledger.most, ledger.least).tolist(), strict=True))

    @property
    def allowed(self) -> dict[str, int]:
        """The most that each contract may receive."""
        return dict(zip(self.plan.names, self._ledger.most.tolist(), strict=True))

    @property
    def delivered(self) -> dict[str, int]:
        return dict(zip(self.plan.names, self._ledger.delivered.tolist(), strict=True))

    @property
    def pending(self) -> Decision | None:
        """The decision that awaits `record`."""
        return self._pending

    def decide(
        self, qualities: Mapping[str, float], features: Mapping[str, Any] | None = None, *, time: Any = None
    ) -> Decision:
        """`qualities` has the contracts that target the impression; `features` the columns that the plan uses.

        A dated plan also needs the `time`. Record each decision before the next; one that is not counts as never made.
        """
        self._check_room(1)
        impression = self._arrival.read(qualities, features or _NO_FEATURES, time)
        if self.plan.outlook:
            self._enter(int(self.plan.outlook.period(self._arrival.time)))
        self._update_prices()
        knot, option = _CHOOSE.call(*self._context, *impression)
        self._pending = Decision(self._reserves[knot], self._receivers[option], int(self._ledger.clock[DRAWS]))
        return self._pending

    def record(self, decision: Decision, sold: bool) -> None:
        """Say whether the exchange bought the impression."""
        if decision is None or decision != self._pending:
            raise InputError(
                "this decision was already recorded, or a later one replaced it; record each once, in turn"
            )
        if sold not in (True, False):
            raise InputError(f"sold must be True or False, not {sold!r}")
        if sold and decision.reserve == math.inf:
            raise InputError("this impression was not to be offered, so it cannot be sold; record sold=False")
        option = len(self._indices) if decision.contract is None else self._indices[decision.contract]
        _SETTLE.call(self._prices, self._ledger, option, bool(sold))
        self._pending = None

    def run(self, impressions: Scenarios, highest_bids: ArrayLike) -> Decisions:
        """Decide and record a stream in compiled code. An impression sells if its bid reaches the reserve."""
        bids = as_written(impressions.in_order(highest_bids, "the bids"))
        if bids.shape != (len(impressions),):
            raise InputError(f"{len(impressions):,} impressions need as many bids, not the shape {bids.shape}")
        knots, options, sold = self.run_on_signals(
            impressions, np.where(bids == np.inf, np.finfo(float).max, bids), least_winning_bid(self._knots.reserves)
        )
        return Decisions(self._knots.reserves[knots], np.where(options < len(self._indices), options, -1), sold)

    def run_on_signals(self, impressions: Scenarios, signals: Floats, thresholds: Floats) -> tuple[Ints, Ints, Bools]:
        """Each impression's knot, option and sale. It sells if its signal reaches the threshold of its knot."""
        if impressions.names != self.plan.names:
            raise InputError("the impressions are for other contracts than the plan's; read them with its publisher")
        count, impressions = len(impressions), self._within_terms(impressions)
        self._check_room(count)
        traits, curves = self.plan.layout.traits(impressions), self.plan.exchange.curve_indices(impressions)
        stream = Stream(
            impressions.starts, impressions.targets, impressions.qualities, traits, curves, signals, thresholds
        )
        outcome = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, dtype=bool)
        self._pending = None
        periods = self.plan.outlook.period(impressions.times) if self.plan.outlook else np.zeros(count, np.int64)
        for done, last in pairwise(run_bounds(periods).tolist()):
            if self.plan.outlook:
                self._enter(int(periods[done]))
            while done < last:
                stop = min(last, done + self._update_prices())
                run_stream(*self._context, stream, done, stop, *outcome)
                done = stop
        return outcome

    def _within_terms(self, impressions: Scenarios) -> Scenarios:
        if (book := self.plan.layout.book) is None:
            return impressions
        if unstated := book.implied - impressions.implied:
            stated = {impressions.names[index] for index in np.unique(impressions.targets)}
            impressions = replace(impressions, implied=impressions.implied | (unstated - stated), restricted_to=None)
        impressions = book.restricted(impressions)
        if book.horizon and impressions.times is not None:
            outside = int(((impressions.times < book.horizon[0]) | (impressions.times >= book.horizon[1])).sum())
            if outside:
                warnings.warn(
                    f"{outside:,} impressions lie outside the plan's dates, so no contract gets them", stacklevel=4
                )
        return impressions

    def _enter(self, period: int) -> None:
        """A dated policy's clock is the time of the impression at hand."""
        if period != self._period:
            self._period, rates = period, self._rescue_rates
            self._ledger.rescue_rates[:] = self.impressions * rates * parts_to_come(self.plan, period)[: len(rates)]

    def finish_by(self, impressions: int) -> None:
        """For a horizon that is not known: deliver the bookings within this many more impressions.

        Any that arrive later go to the exchange.
        """
        if self.plan.outlook:
            raise InputError("a dated plan's horizon ends by the clock, whatever arrives; leave out finish_by")
        clock = self._ledger.clock
        clock[HORIZON] = clock[SEEN] + whole_number("the impressions left", impressions, int(clock[OWED]), MAX_HORIZON)
        self._overflows, self._pending = True, None

    def _check_room(self, count: int) -> None:
        if count > self.remaining and not self._overflows:
            raise InputError(
                f"only {self.remaining:,} of the policy's {self.impressions:,} impressions are left; "
                "start a new policy for the next horizon"
            )

    def _follow(self, rule: Rule) -> None:
        pricing = rule.pricing(self.plan.layout, self.plan.penalties, self._knots)
        if len(self._ledger.steps):
            # Prices that move in place can bring any contract into the pool.
            pricing = pricing._replace(contenders=np.arange(len(self.plan.names)))
        self._rule, self._prices = rule, pricing.tariff.prices
        self._context = (pricing, rule.ties, self._ledger, *self._splits)

    def _recount(self) -> None:
        ledger = self._ledger
        ledger.open[:-1], ledger.needy[:-1], ledger.needy[-1] = (
            ledger.delivered < ledger.most,
            ledger.delivered < ledger.least,
            False,
        )
        ledger.clock[OWED] = (ledger.least - ledger.delivered).clip(0).sum()

    # The two hooks of the other policies.

    def _update_prices(self) -> int:
        """Follow a new rule if one is due. Returns how many impressions the present one holds for."""
        return MAX_HORIZON

    def _descent(self) -> tuple[Floats, Floats]:
        return np.zeros(0), np.zeros(0)

    @cached_property
    def _fingerprint(self) -> str:
        plan = self.plan
        numbers = np.concatenate([plan.least, plan.most, plan.rule.prices]).astype("<f8")
        return hashlib.sha256("\0".join(plan.names).encode() + numbers.tobytes()).hexdigest()

    def state(self) -> dict[str, Any]:
        """Everything that `save` writes, as JSON values."""
        clock, pending, rule = self._ledger.clock, self._pending, self._rule
        moved = None
        if rule is not self.plan.rule:
            moved = {"prices": self._prices.tolist(), "temperature": rule.temperature, "weights": rule.weights.tolist()}
        return {
            "policy": self.name,
            "plan": self._fingerprint,
            "impressions": self.impressions,
            **{key: int(clock[entry]) for key, entry in _CLOCK_KEYS.items()},
            "overflows": self._overflows,
            "delivered": self._ledger.delivered.tolist(),
            "pending": pending
            and {"reserve": None if pending.reserve == math.inf else pending.reserve, "contract": pending.contract},
            "rule": moved,
        }

    def save(self, path: PathLike) -> None:
        """Write the state as versioned JSON. `Plan.resume`, or `restore` on a like policy, reads it."""
        write_document(path, "policy-state", STATE_VERSION, self.state())

    def restore(self, path: PathLike) -> None:
        """Continue from a state that the same kind of policy saved, for the same plan and horizon."""
        read_document(path, "policy-state", STATE_VERSION, self._restore)

    @classmethod
    def resume(cls, plan: Plan, path: PathLike) -> Policy:
        return read_document(path, "policy-state", STATE_VERSION, lambda state: cls.from_state(plan, state))

    @classmethod
    def from_state(cls, plan: Plan, state: dict[str, Any]) -> Policy:
        policy = Policy(plan, state["impressions"])
        policy._restore(state)
        return policy

    def _restore(self, state: dict[str, Any]) -> None:
        if state["plan"] != self._fingerprint:
            raise InputError("the state belongs to another plan; use the plan that it was saved from")
        if (state["policy"], state["impressions"]) != (self.name, self.impressions):
            raise InputError(
                f"the state is of a {state['policy']} policy over {state['impressions']:,} impressions; "
                "restore it into one"
            )
        ledger, pending, rule = self._ledger, state["pending"], self.plan.rule
        clock = {entry: whole_number(key, state[key], 0, 2**63 - 1) for key, entry in _CLOCK_KEYS.items()}
        delivered = np.array([whole_number("delivered", count, 0, MAX_HORIZON) for count in state["delivered"]])
        left = max(clock[HORIZON] - clock[SEEN], 0)
        fits = (
            delivered.shape == ledger.most.shape and (delivered <= ledger.most).all() and delivered.sum() <= clock[SEEN]
        )
        # Under flights and rules, what is owed may never arrive.
        if not fits or ((ledger.least - delivered).clip(0).sum() > left and not self.plan.layout.book):
            raise InputError("the counts in the state are not possible for this plan; restore an undamaged copy")
        if pending:
            if pending["contract"] is not None and pending["contract"] not in self._indices:
                raise InputError(unknown("contract", pending["contract"], self.plan.names))
            reserve = math.inf if pending["reserve"] is None else finite_number("the reserve", pending["reserve"], 0)
            pending = Decision(reserve, pending["contract"], clock[DRAWS])
        if state["rule"]:
            rule = Rule(state["rule"]["prices"], state["rule"]["temperature"], state["rule"]["weights"])
            rule.check(self.plan.layout, len(self._reserves))
        ledger.clock[list(clock)], ledger.delivered[:] = list(clock.values()), delivered
        self._pending, self._overflows = pending, bool(state["overflows"])
        self._follow(rule)
        self._recount()


_CLOCK_KEYS = {"horizon": HORIZON, "seed": SEED, "seen": SEEN, "draws": DRAWS}
