"""The JSON Lines protocol of `cvxyield decide`: one request in, one answer out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from cvxyield.arrays import tidy
from cvxyield.errors import CvxyieldError, InputError
from cvxyield.limits import MAX_HORIZON, finite_number
from cvxyield.market.demand.money import least_winning_bid
from cvxyield.policy.events import Answered, Closed, Decision, described
from cvxyield.policy.online import Policy
from cvxyield.policy.requests import Request, digest_of, kind_of, parsed, with_qualities
from cvxyield.policy.stored.history import History
from cvxyield.policy.stored.state_file import history_of

Answer = dict[str, Any]


class Server:
    """A server answers requests for a policy.

    The ledger's receipts make a request that is sent again count once.

    `remake` gives a policy that has gone on from a history, under the source as it now is on disk.
    """

    def __init__(self, policy: Policy, remake: Callable[[History], Policy] | None = None) -> None:
        self.policy = policy
        self._remake = remake
        # The decision of the impression that was answered last, if that was one sent again.
        self._repeated: int | None = None
        self._kinds = {
            "qualities": self._decide,
            "sold": self._record,
            "credit": self._credit,
            "expire": self._expire,
            "status": self._status,
            "reload": self._reload,
        }

    def answer(self, line: bytes, number: int) -> Answer:
        """Return the answer to one line. A bad line gets an error, and changes nothing."""
        echo = {}
        try:
            request = parsed(line)
            if "id" in request:
                echo = {"id": request["id"]}
            return echo | self._answer(request)
        except InputError as error:
            return echo | {"error": str(error), "line": number}

    def _answer(self, request: Request) -> Answer:
        filled = request if "qualities" in request else with_qualities(request)
        if filled is not request:
            # A journal of version 4 has such a request's digest from before it was filled in.
            for form in request, filled:
                known = self._known(request, digest_of(form))
                if known:
                    return known
            if not self.policy.ledger.book.is_plain:
                request = filled
        return self._kinds[kind_of(request)](request)

    def _known(self, request: Request, digest: str) -> Answer | None:
        """Return the first answer if the impression is being sent again, or else None."""
        ledger = self.policy.ledger
        known = None
        if "id" in request:
            known = ledger.receipts.answer_to(digest)
        elif self._blocking():
            known = ledger.receipts.last_answer_to(digest)
        if known:
            self._repeated = known["decision"]
        return known

    def _blocking(self) -> Decision | None:
        """Return the decision whose outcome must come before the next impression, if any.

        A decision blocks only where no more than one may be in flight.
        """
        return self.policy.pending if self.policy.in_flight == 1 else None

    def _decide(self, request: Request) -> Answer:
        policy = self.policy
        digest = digest_of(request)
        if known := self._known(request, digest):
            return known
        if blocking := self._blocking():
            raise InputError(
                f"decision {blocking.number} awaits its outcome; "
                'send {"sold": true or false} first, or start with --in-flight N'
            )
        qualities, features, bid = _impression(request)
        decision = policy.decide(qualities, features, time=request.get("time"))
        self._repeated = None
        answer = described(decision)
        if "highest_bid" in request:
            sold = bool(bid >= least_winning_bid(decision.reserve))
            policy.record(decision, sold, price=request.get("price"), amount=request.get("amount"))
            policy.apply(Closed(decision.number, sold))
            answer |= {"sold": sold, "remaining": policy.remaining}
        policy.apply(Answered(digest, "id" in request, answer))
        return answer

    def _record(self, request: Request) -> Answer:
        policy = self.policy
        sold = request["sold"]
        if not isinstance(sold, bool):
            raise InputError('"sold" must be true or false')
        number = request["decision"] if "decision" in request else self._last_answered()
        if decision := self._awaited("recorded", number):
            policy.record(decision, sold, price=request.get("price"), amount=request.get("amount"))
            policy.apply(Closed(decision.number, sold))
        elif policy.ledger.receipts.outcomes.get(number, sold) != sold:
            recorded = "not sold" if sold else "sold"
            raise InputError(f"decision {number} was recorded as {recorded}, and stays so")
        self._repeated = None
        return {"recorded": int(number), "remaining": policy.remaining}

    def _last_answered(self) -> Any:
        """Return the number of the decision that an outcome is for if the outcome names none."""
        if self.policy.in_flight > 1:
            raise InputError(
                'several decisions may be in flight, so an outcome needs its "decision"'
            )
        pending = self.policy.pending
        return self._repeated or (pending and pending.number)

    def _credit(self, request: Request) -> Answer:
        """Apply a credit. A credit with an id counts once, however often it is sent."""
        policy = self.policy
        digest = digest_of(request)
        if "id" in request:
            known = policy.ledger.receipts.answer_to(digest)
            if known:
                return known
        amount = finite_number('"amount"', request.get("amount"), -MAX_HORIZON, MAX_HORIZON)
        event = policy.ledger.credited(request["credit"], amount)
        policy.apply(event)
        consumed = policy.ledger.accounts.by_name[event.contract].consumed
        answer = {"credited": event.contract, "delivered": tidy(consumed)}
        policy.apply(Answered(digest, "id" in request, answer))
        return answer

    def _expire(self, request: Request) -> Answer:
        if decision := self._awaited("expired", request["expire"]):
            self.policy.expire(decision)
            self.policy.apply(Closed(decision.number, None))
        self._repeated = None
        return {"expired": int(request["expire"]), "remaining": self.policy.remaining}

    def _awaited(self, how: str, number: Any) -> Decision | None:
        """Return the waiting decision, or None if it is known to have been closed in this way."""
        ledger = self.policy.ledger
        if isinstance(number, int | float) and not isinstance(number, bool) and number % 1 == 0:
            if decided := ledger.flight.waiting.get(int(number)):
                return decided.decision
            if ledger.receipts.is_closed(int(number), how):
                return None
        raise InputError(
            "no such decision awaits its outcome: it was never made, or was recorded, "
            "or has expired"
        )

    def _reload(self, request: Request) -> Answer:
        """Go on under the source as it now is on disk.

        The new policy takes over only once it is whole, so a bad edit changes nothing.
        """
        if request["reload"] is not True or self._remake is None:
            raise InputError('"reload" must be true, and needs a model or a plan on disk')
        try:
            policy = self._remake(history_of(self.policy.state()))
        except (CvxyieldError, MemoryError) as error:
            raise InputError(
                "the old model stays in force, since the new one failed: "
                f"{error or 'out of memory'}"
            ) from None
        self.policy = policy
        return {"reloaded": True, "changes": list(policy.changes), "remaining": policy.remaining}

    def _status(self, _: Request) -> Answer:
        policy = self.policy
        status: Answer = {
            "remaining": policy.remaining,
            "booked": policy.booked,
            "delivered": policy.delivered,
            "pending": policy.pending and described(policy.pending),
        }
        if policy.in_flight > 1:
            status["waiting"] = [decision.number for decision in policy.waiting]
        if policy.lifetime != policy.delivered:
            status["lifetime"] = policy.lifetime
        if policy.warnings:
            status["warnings"] = list(policy.warnings)
        return status


def _impression(request: Request) -> tuple[dict[str, Any], dict[str, Any] | None, float]:
    """Return the qualities, the features and the highest bid, which is -inf if there is none."""
    qualities = request["qualities"]
    features = request.get("features")
    bid = request.get("highest_bid")
    if not isinstance(qualities, dict) or bool in map(type, qualities.values()):
        raise InputError('"qualities" must be an object of contract names and numbers')
    if not isinstance(features, dict | None):
        raise InputError('"features" must be an object')
    if bid is None:
        return qualities, features, -math.inf
    return qualities, features, finite_number('"highest_bid"', bid, 0)
