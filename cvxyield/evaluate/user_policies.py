"""Who takes part in a simulation: a built-in policy, or any object with `decide` and `record`."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.baselines import PUBLISHED
from cvxyield.errors import OWN_POLICY, InputError, unknown
from cvxyield.evaluate.auctions import Auctions, RealAuctions
from cvxyield.market.labels import column_cells
from cvxyield.market.times import as_datetime, time_features
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.catalogue import POLICIES, Recipe
from cvxyield.policy.events import Hashes
from cvxyield.policy.ledger.cap_counter import CapCounter
from cvxyield.policy.tally import OutcomeBatch
from cvxyield.pricing.goals import real_amounts
from cvxyield.pricing.plan import Plan

if TYPE_CHECKING:
    from cvxyield.model.model import Model

_NUMBERS = (float, int, np.number)
_PIECE = 10_000
Maker = Callable[["Model", int, int], Any]
# A policy's name, what makes one, or a pair of both; or a recipe that is ready.
Entry = str | Maker | tuple[str, Maker] | Recipe


def name_of(entry: Entry) -> str:
    if isinstance(entry, Recipe):
        return entry.name
    if isinstance(entry, tuple | list) and len(entry) == 2 and callable(entry[1]):
        return str(entry[0])
    if not (isinstance(entry, str) or callable(entry)):
        raise InputError(
            "a policy is a name, a function make(model, impressions, seed) or a pair of both, "
            f"not {entry!r}"
        )
    if isinstance(entry, str) and entry not in (*POLICIES, *PUBLISHED):
        raise InputError(unknown("policy", entry, (*POLICIES, *PUBLISHED)))
    if isinstance(entry, str):
        return entry
    return getattr(entry, "__name__", "own")


def prepared(entry: Entry, model: Model, plan: Plan) -> Recipe | UserPolicy:
    if isinstance(entry, Recipe):
        return entry
    name = name_of(entry)
    make = entry[1] if isinstance(entry, tuple | list) else entry
    if isinstance(make, str) and make in POLICIES:
        return Recipe.of(make, model, plan)
    booked = Recipe.of("static", model, plan).plan
    maker = PUBLISHED[make] if isinstance(make, str) else make
    return UserPolicy(name, booked, maker, model)


@dataclass(frozen=True, eq=False)
class UserPolicy:
    """A policy that `make` builds for each run. The `plan` only says what is booked."""

    name: str
    plan: Plan
    make: Maker
    model: Model

    def start(self, impressions: int, seed: int) -> Driver:
        try:
            policy = self.make(copy.copy(self.model), impressions, seed)
        except Exception as error:
            error.add_note(f"{OWN_POLICY} {self.name!r}, as it was made")
            raise
        missing = [
            method for method in ("decide", "record") if not callable(getattr(policy, method, None))
        ]
        if missing:
            raise InputError(
                f"policy {self.name!r} has no method {missing[0]}; it needs decide and record"
            )
        return Driver(self, policy)


def _takes_amount(record: Callable[..., Any]) -> bool:
    parameters = inspect.signature(record).parameters.values()
    return any(each.name == "amount" or each.kind is each.VAR_KEYWORD for each in parameters)


class Driver:
    """Takes a user's policy through impressions one by one.

    What it answers is checked for form, and never repaired.
    """

    def __init__(self, user_policy: UserPolicy, policy: Any) -> None:
        self._name = user_policy.name
        self._policy = policy
        self._horizon = user_policy.plan.layout.horizon
        self._seen = 0
        self._layout = user_policy.plan.layout
        self._book = self._layout.book
        self._counter = CapCounter(self._book)
        self._options = {
            name: option for option, name in enumerate((*user_policy.plan.names, None))
        }

    def run(self, impressions: Scenarios, auctions: Auctions, lots: Floats | None) -> OutcomeBatch:
        """Offer each impression as the policy decides, and return the outcomes.

        A `record` that takes an `amount` is told the real one, if the goal has such amounts.
        """
        real = None
        if lots is not None and _takes_amount(self._policy.record):
            real = real_amounts(self._layout.book, impressions, lots)
        if isinstance(auctions, RealAuctions):
            # A log often holds its own bids, which no policy may know beforehand.
            known = {
                name: column
                for name, column in impressions.columns.items()
                if not auctions.is_told_by(column)
            }
            impressions = replace(impressions, columns=known)
        count = len(impressions)
        offer = auctions.exchanger(impressions)
        policy = self._policy
        options = np.empty(count, np.int32)
        sold = np.zeros(count, dtype=bool)
        payments = np.zeros(count)
        book = self._book
        counter = self._counter
        keys = book.keys_in(impressions)
        values = {key.name: column_cells(impressions.column(key.column)) for key in keys}
        times = self._horizon.times_of(impressions)
        hashes: Hashes = {}
        try:
            for row, (qualities, features, timed) in enumerate(self._arrivals(impressions)):
                self._seen += 1
                time = float(times[row])
                if counter.has_caps:
                    hashes = counter.hashes({key: cells[row] for key, cells in values.items()})
                    qualities = self._under_caps(qualities, hashes, time)
                decision = policy.decide(qualities, features, **timed)
                reserve, options[row] = self._checked(decision)
                payment = None if reserve == math.inf else offer(row, reserve)
                if payment is not None:
                    sold[row] = True
                    payments[row] = payment
                elif options[row] < len(impressions.names):
                    counter.count_delivery(impressions.names[options[row]], hashes, time)
                told = {}
                if real is not None and payment is None and options[row] in book.measures:
                    told["amount"] = float(real[row, options[row]])
                policy.record(decision, payment is not None, **told)
        except Exception as error:
            error.add_note(f"{OWN_POLICY} {self._name!r}, at impression {self._seen:,}")
            raise
        return OutcomeBatch(options, sold, payments)

    def _under_caps(
        self, qualities: dict[str, float], hashes: Hashes, time: float
    ) -> dict[str, float]:
        places = self._book.places
        is_free = self._counter.admitted(hashes, map(places.__getitem__, qualities), time)
        return {name: quality for name, quality in qualities.items() if is_free[places[name]]}

    def _checked(self, decision: Any) -> tuple[float, int]:
        reserve = getattr(decision, "reserve", math.nan)
        contract = getattr(decision, "contract", None)
        if not (isinstance(reserve, _NUMBERS) and reserve >= 0):
            problem = (
                f"gave {decision!r}; return Decision(reserve, contract), "
                "with a reserve from 0 to infinity"
            )
        elif not isinstance(contract, str | None) or contract not in self._options:
            problem = f"chose an {unknown('contract', contract, filter(None, self._options))}"
        else:
            return float(reserve), self._options[contract]
        raise InputError(f"at impression {self._seen:,}, policy {self._name!r} {problem}")

    def _arrivals(
        self, rows: Scenarios
    ) -> Iterator[tuple[dict[str, float], dict[str, Any], dict[str, Any]]]:
        """Yield each impression's qualities, features and time, as `decide` takes them.

        Rows are converted a piece at a time, since Python's own numbers take far more room.
        """
        names = np.array(rows.names, dtype=object)
        for first in range(0, len(rows), _PIECE):
            piece = rows.take(
                np.arange(first, min(first + _PIECE, len(rows))),
                rows.weights[first : first + _PIECE],
            )
            starts = piece.starts.tolist()
            targets = names[piece.targets].tolist()
            qualities = piece.qualities.tolist()
            columns = {name: column_cells(column) for name, column in piece.columns.items()}
            for row in range(len(piece)):
                entries = slice(starts[row], starts[row + 1])
                features = {name: cells[row] for name, cells in columns.items()}
                timed = {}
                if piece.times is not None:
                    time = float(piece.times[row])
                    features = time_features(time) | features
                    if self._horizon.is_dated:
                        timed = {"time": as_datetime(time)}
                yield dict(zip(targets[entries], qualities[entries], strict=True)), features, timed
