"""What can happen to a policy. An event changes the ledger, and the controller observes it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.plan import Plan

# What some rows of a stream pay if they sell at these reserves.
Payments = Callable[[slice, Floats], Floats]
# An impression as JSON values: the contracts on target, their qualities, the time, and some cells.
Observation = list[Any]
# By each key of the caps that an impression has a value of, the hash of that value.
Hashes = dict[str, str]
# The same by key and row, with None for no value.
StreamKeys = dict[str, list[str | None]]


class Decision(NamedTuple):
    """Offer the impression at `reserve`; if it is not sold, give it to `contract`.

    Parameters
    ----------
    reserve : float
        In money per impression. If it is infinite, do not offer the impression.
    contract : str or None
        None means: discard it.
    number : int
        By which its policy knows it again.
    """

    reserve: float
    contract: str | None
    number: int = 0


def described(decision: Decision) -> dict[str, Any]:
    """Return the decision as JSON values, in which an infinite reserve becomes None."""
    reserve = None if decision.reserve == math.inf else decision.reserve
    return {"decision": decision.number, "reserve": reserve, "contract": decision.contract}


class Ticked(NamedTuple):
    """An impression has come with this time."""

    time: float


class Decided(NamedTuple):
    """The decision now awaits its outcome.

    Under caps it has `hashes`. For a controller that learns, `seen` has the knot that was offered
    and the impression. A goal that is not in impressions expects an `amount` of it.
    """

    decision: Decision
    time: float
    hashes: Hashes | None
    seen: tuple[int, Observation] | None
    amount: float | None = None


class Recorded(NamedTuple):
    """A decision has had its outcome. `amount` is the real amount, if that is known."""

    decided: Decided
    sold: bool
    price: float | None
    amount: float | None = None

    @property
    def consumed(self) -> float | None:
        """What its contract got, if it was delivered and its goal is not in impressions."""
        if self.sold or self.decided.amount is None:
            return None
        if self.amount is None:
            return self.decided.amount
        return self.amount


class Credited(NamedTuple):
    """A contract has got so much more than was recorded, such as a click that came late."""

    contract: str
    amount: float


class Expired(NamedTuple):
    decided: Decided


class Streamed(NamedTuple):
    """Some `rows` of the `impressions` were decided and recorded at once. The arrays are by row.

    `options` are contracts by their place, with the number after the last for discarding.
    `consumed` is empty if all goals are in impressions.
    """

    impressions: Scenarios
    rows: slice
    knots: Ints
    options: Ints
    sold: Bools
    consumed: Floats
    keys: StreamKeys
    payments: Payments | None


class Hurried(NamedTuple):
    """A counted horizon is to end within so many impressions, and any later ones are sold."""

    left: int


class Limited(NamedTuple):
    """Each contract stops at this count of deliveries, if that is below its booking."""

    limits: Floats


class Watched(NamedTuple):
    """From now on the counter of caps counts every view, for a controller that prices by them."""


class Rebooked(NamedTuple):
    """The counts go on under another plan, over so many impressions.

    `names` gives each account its name in that plan. Unless the book `is_edited`, the plan is
    another solve of the same model.
    """

    plan: Plan
    impressions: int
    names: Mapping[str, str]
    is_edited: bool


class Answered(NamedTuple):
    """A server answered the impression whose request has this `digest`."""

    digest: str
    has_id: bool
    answer: dict[str, Any]


class Closed(NamedTuple):
    """A server took the outcome of a decision. `sold` is None if the decision expired."""

    number: int
    sold: bool | None


Event = (
    Ticked
    | Decided
    | Recorded
    | Credited
    | Expired
    | Streamed
    | Hurried
    | Limited
    | Watched
    | Rebooked
    | Answered
    | Closed
)
