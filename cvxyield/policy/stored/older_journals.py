"""Journals of versions 2 to 4, which hold requests in place of events.

From version 3, a request that made a decision is written as [request, knot, option]. A journal of
version 2 does not say what was decided, so the state's own rule must decide again.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from typing import Any

from pydantic import Field

from cvxyield.errors import InputError
from cvxyield.market.demand.money import least_winning_bid
from cvxyield.market.sales.caps import READER
from cvxyield.policy import events
from cvxyield.policy.arrival import Arrival
from cvxyield.policy.events import Decided, Decision, Event, described
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.observations import Observations
from cvxyield.policy.requests import digest_of, with_qualities
from cvxyield.policy.stored.journal_lines import awaited, next_in_turn
from cvxyield.policy.stored.schema import Amount, Saved, Whole, checked
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.scores import Knots

# The knot and the option for the impression that has been read.
Choose = Callable[[Arrival], tuple[int, int]]


class _Request(Saved):
    qualities: dict[str, Any] | None = None
    features: dict[str, Any] | None = None
    time: Any = None
    highest_bid: Amount | None = None
    price: Amount | None = None
    sold: bool | None = None
    decision: Whole | None = None
    expire: Whole | None = None
    # Under caps, the hash of the reader and the digest of the request as it came.
    hidden: tuple[str | None, str] | None = Field(None, alias="reader and digest")


class _Line(Saved):
    request: _Request
    choice: tuple[Whole, Whole] | None


class RequestReader:
    """A `LineReader` for the ledger of this plan."""

    def __init__(self, plan: Plan, ledger: Ledger, choose: Choose | None = None) -> None:
        self._arrival = Arrival(plan, ledger.accounts.former_names(plan.names))
        self._observations = Observations(plan)
        self._reserves = Knots.of(plan.exchange.net_curves).reserves.tolist()
        self._receivers = (*plan.names, None)
        self._choose = choose

    def __call__(self, text: bytes, ledger: Ledger) -> Iterator[Event]:
        parsed = json.loads(text)
        written, *choice = parsed if isinstance(parsed, list) and parsed else [parsed]
        line = checked(_Line, {"request": written, "choice": choice or None})
        request = line.request
        if request.expire is not None:
            yield events.Expired(awaited(ledger, request.expire))
            yield events.Closed(request.expire, None)
        elif request.sold is not None:
            number = request.decision or ledger.draws
            yield events.Recorded(awaited(ledger, number), request.sold, request.price)
            yield events.Closed(number, request.sold)
        else:
            yield from self._impression(line, with_qualities(written), ledger)

    def _impression(self, line: _Line, written: dict[str, Any], ledger: Ledger) -> Iterator[Event]:
        request = line.request
        self._arrival.read(request.qualities or {}, request.features or {}, request.time)
        for oldest in ledger.flight.oldest_beyond(ledger.flight.limit - 1):
            yield events.Expired(oldest)
        yield events.Ticked(self._arrival.time)
        decided = next_in_turn(ledger, self._decided(line, ledger))
        yield decided
        answer = described(decided.decision)
        if "highest_bid" in written:
            bid = request.highest_bid
            sold = bid is not None and bool(bid >= least_winning_bid(decided.decision.reserve))
            yield events.Recorded(decided, sold, request.price)
            yield events.Closed(decided.decision.number, sold)
            answer |= {"sold": sold, "remaining": ledger.remaining}
        digest = request.hidden[1] if request.hidden else digest_of(written)
        yield events.Answered(digest, "id" in written, answer)

    def _decided(self, line: _Line, ledger: Ledger) -> Decided:
        arrival = self._arrival
        if line.choice:
            knot, option = line.choice
        elif self._choose:
            knot, option = self._choose(arrival)
        else:
            raise InputError("it does not say what was decided")
        if knot >= len(self._reserves) or option >= len(self._receivers):
            raise InputError("its knot or its option is not one of the plan's")
        hidden = line.request.hidden
        hashes = ledger.caps.hashes(arrival.keys)
        if hidden:
            hashes = {READER: hidden[0]} if hidden[0] else {}
        decision = Decision(self._reserves[knot], self._receivers[option], ledger.draws + 1)
        return Decided(decision, arrival.time, hashes, (knot, self._observations.one(arrival)))
