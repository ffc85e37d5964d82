"""The static policy, with the state that lets it go on in another process, and under an edited
book.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.errors import InputError
from cvxyield.files import PathLike
from cvxyield.limits import MAX_HORIZON, finite_number, whole_number
from cvxyield.policy.accounts import Accounts, more_owed, standings_of
from cvxyield.policy.bookings import Bookings
from cvxyield.policy.decider import Decider
from cvxyield.policy.edits import changes, check_same_book, saved_plan, terms_document
from cvxyield.policy.in_flight import InFlight
from cvxyield.policy.kernel import DRAWS, HORIZON, OWED, SEED, SEEN
from cvxyield.policy.older_states import with_accounts
from cvxyield.policy.protocol import Server
from cvxyield.policy.state import described, flight_state, read_state, read_waiting, write_state
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule

_CLOCK_KEYS = {"horizon": HORIZON, "seed": SEED, "seen": SEEN, "draws": DRAWS}


class Policy(Decider):
    """The paper's static policy. Get one from `Plan.policy`; others come from `make_policy`.

    Parameters
    ----------
    plan : Plan
        Whose prices it follows.
    impressions : int, optional
        The horizon. By default the plan's.
    seed : int
        Of its draws between ties.

    Attributes
    ----------
    warnings : tuple of str
        What it has warned of, such as a constraint that cannot be met.
    changes : tuple of str
        What the last `restore` found to differ from the book that the state was saved under.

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

    changes: tuple[str, ...] = ()
    _is_edited = False

    @cached_property
    def _terms(self) -> dict[str, Any]:
        return terms_document(self.plan)

    def state(self) -> dict[str, Any]:
        """Everything that `save` writes, as JSON values."""
        with self._flight.lock:
            clock, pending, rule = self._ledger.clock, self.pending, self._rule
            moved = {
                "prices": self._prices.tolist(),
                "temperature": rule.temperature,
                "weights": rule.weights.tolist(),
            }
            return {
                "policy": self.name,
                "impressions": self.impressions,
                **{key: int(clock[entry]) for key, entry in _CLOCK_KEYS.items()},
                "overflows": self._overflows,
                "delivered": self._ledger.delivered.tolist(),
                **self._accounts.state(),
                "is_edited": self._is_edited,
                "pending": pending
                and {key: described(pending)[key] for key in ("reserve", "contract")},
                "rule": None if rule is self.plan.rule else moved,
                **({"times": self._clock.last_times} if self._clock.last_times else {}),
                "in_flight": flight_state(self._flight),
                "frequencies": self._frequencies.state() if self._frequencies.is_in_use else None,
                "saved_under": self._terms,
            }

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
        read_state(path, self.serve_from)

    @classmethod
    def resume(cls, plan: Plan, path: PathLike) -> Policy:
        def build(state: dict[str, Any], journal: list[bytes]) -> Policy:
            return cls(plan, horizon_of(state, plan.impressions)).serve_from(state, journal).policy

        return read_state(path, build)

    def serve_from(self, state: dict[str, Any], journal: list[bytes]) -> Server:
        """Take on a state, and make the decisions of its journal again."""
        with self._flight.lock:
            self._check_kind(state)
            found = []
            if "saved_under" not in state:
                state = with_accounts(state, self.plan, self._ledger.least, self._most)
            else:
                old = saved_plan(state["saved_under"])
                check_same_book(old, self.plan)
                found = changes(old, self.plan)
                if not found and state["impressions"] != self.impressions:
                    found = [f"the horizon is now {self.impressions:,}"]
                if found:
                    state, journal = self._carried(self.settled(state, journal), old, found), []
            server = self._resumed(state, journal)
            self.changes = tuple(found)
        if found:
            warnings.warn(
                f"the state goes on with its counts under a changed book: {'; '.join(found)}",
                stacklevel=4,
            )
        if (
            found
            and not self.plan.outlook
            and (lacking := self._ledger.clock[OWED] - self.remaining) > 0
        ):
            self._warn(
                f"the edited book owes {lacking:,} more impressions than are left, "
                "so contracts will end short"
            )
        return server

    @classmethod
    def settled(cls, state: dict[str, Any], journal: list[bytes]) -> dict[str, Any]:
        """The state with its journal in it.

        That needs only what the state keeps of its own plan.
        """
        if not any(line.strip() for line in journal):
            return state
        server = cls._standing_in(state)._resumed(
            state | {"rule": None, "is_edited": True}, journal
        )
        return state | server.state() | {"policy": state["policy"]}

    @classmethod
    def _standing_in(cls, state: dict[str, Any]) -> Policy:
        """A policy that can count as the one that saved the state did.

        The journal dictates its decisions.
        """
        return Policy(saved_plan(state["saved_under"]), state["impressions"])

    def _resumed(self, state: dict[str, Any], journal: list[bytes]) -> Server:
        self._restore(state)
        server, self._solving.is_paused = Server(self, state), True
        try:
            server.repeat(journal)
        finally:
            self._solving.is_paused = False
        return server

    def _check_kind(self, state: dict[str, Any]) -> None:
        # A dated horizon ends by the clock, so its size may change with the forecast.
        may_differ = self.plan.outlook and "saved_under" in state
        if state["policy"] != self.name or (
            state["impressions"] != self.impressions and not may_differ
        ):
            raise InputError(
                f"the state is of a {state['policy']} policy over "
                f"{state['impressions']:,} impressions; "
                "restore it into one"
            )

    def _carried(self, state: dict[str, Any], old: Plan, notes: list[str]) -> dict[str, Any]:
        """The state as this policy would have saved it.

        What had to be guessed is added to the `notes`.
        """
        plan = self.plan
        standings = dict(zip(plan.names, standings_of(plan), strict=True))
        accounts, guesses = Accounts.read(state).carried(standings, plan.layout.horizon)
        notes += guesses
        waiting = [entry | {"seen": None} for entry in state["in_flight"]["waiting"]]
        return (
            state
            | accounts.state()
            | {
                "impressions": self.impressions,
                "horizon": self.impressions if plan.outlook else state["horizon"],
                "seen": accounts.arrivals.total(),
                "delivered": accounts.delivered(plan.names),
                "in_flight": state["in_flight"] | {"waiting": waiting},
                "is_edited": True,
                "rule": None,
                "due": 0,
            }
        )

    def _restore(self, state: dict[str, Any]) -> None:
        """Nothing changes unless the whole state is sound."""
        ledger, flight, rule, names = (
            self._ledger,
            state["in_flight"],
            self.plan.rule,
            self.plan.names,
        )
        clock = {
            entry: whole_number(key, state[key], 0, 2**63 - 1) for key, entry in _CLOCK_KEYS.items()
        }
        delivered = np.array(
            [whole_number("delivered", count, 0, MAX_HORIZON) for count in state["delivered"]]
        )
        accounts = Accounts.read(state)
        # A decision for a contract that has left the book holds no place, but still counts in its
        # account.
        options = dict.fromkeys(accounts.by_name, len(names)) | {
            name: at for at, name in enumerate(self._receivers)
        }
        waiting = [read_waiting(entry, clock[DRAWS], options) for entry in flight["waiting"]]
        bookings = Bookings.of(self.plan, self.impressions, more_owed(self.plan, accounts))
        held = np.bincount([each.option for each in waiting], minlength=len(names) + 1)[:-1]
        is_sound = (
            delivered.tolist() == accounts.delivered(names) and delivered.sum() <= clock[SEEN]
        )
        if is_sound and not state["is_edited"]:
            # Under flights and rules, or behind decisions in flight, what is owed may never arrive.
            left = (
                math.inf
                if self.plan.layout.book or flight["limit"] > 1
                else max(clock[HORIZON] - clock[SEEN], 0)
            )
            is_sound = (delivered + held <= bookings.most).all() and (
                bookings.least - delivered
            ).clip(0).sum() <= left
        if not is_sound:
            raise InputError(
                "the counts in the state are not possible for this plan; restore an undamaged copy"
            )
        if state["rule"]:
            rule = Rule(
                state["rule"]["prices"], state["rule"]["temperature"], state["rule"]["weights"]
            )
            rule.check(self.plan.layout, len(self._reserves))
        times = [
            finite_number("a time", time) for time in state.get("times", self._clock.last_times)
        ]
        if len(times) != len(self._clock.last_times):
            raise InputError("the times in the state are damaged; restore an undamaged copy")
        frequencies = self._frequencies.restored(state.get("frequencies"), max(times, default=0.0))
        restored = InFlight(flight["limit"] if flight["limit"] > 1 else self.in_flight, len(names))
        restored.peak = whole_number("the peak", flight["peak"], 0, restored.limit)
        restored.lock = self._flight.lock

        ledger.clock[list(clock)], ledger.delivered[:] = list(clock.values()), delivered
        self._goals, ledger.least[:], self._most = bookings
        ledger.most[:] = self._most
        self._overflows, self._period, self._flight = bool(state["overflows"]), -1, restored
        self._clock.last_times, self._accounts, self._is_edited = (
            times,
            accounts,
            bool(state["is_edited"]),
        )
        self._frequencies = frequencies
        self._arrival.departed = frozenset(accounts.by_name) - frozenset(names)
        self._solving.abandon()
        self._follow(rule)
        self._recount()
        for each in waiting:
            restored.add(each, ledger)


def horizon_of(state: Mapping[str, Any], forecast: int | None) -> int:
    """For a policy that is to go on from the state.

    One that was as long as its dated forecast follows the new one.
    """
    book = state.get("saved_under", {}).get("book")
    follows = book and book["start"] and book["impressions"] == state["impressions"]
    return forecast if follows and forecast else int(state["impressions"])
