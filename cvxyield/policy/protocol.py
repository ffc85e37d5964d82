"""The JSON Lines protocol of `cvxyield decide`: one request in, one answer out."""

from __future__ import annotations

import hashlib
import json
import math
from codecs import BOM_UTF8
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO

from cvxyield.errors import CvxyieldError, InputError, unknown
from cvxyield.limits import finite_number
from cvxyield.market.demand.money import least_winning_bid
from cvxyield.market.labels import matching_column
from cvxyield.market.sales.caps import READER
from cvxyield.policy.frequency import Reader
from cvxyield.policy.in_flight import Decision
from cvxyield.policy.state import described

_KEYS = {
    "qualities": ("id", "qualities", "features", "time", "highest_bid", "price"),
    "sold": ("id", "sold", "decision", "price"),
    "expire": ("id", "expire"),
    "status": ("id", "status"),
    "reload": ("id", "reload"),
}
_HIDDEN = "reader and digest"
Answer = tuple[dict[str, Any], bool]
# So many of the latest impressions with an id, and so many outcomes, are known when they are sent
# again.
WINDOW = 10_000
# Of a request's digest. Among those in the window, so many never collide.
_DIGITS = 24
# A line for 2,000 contracts with long names is a small part of this.
LONGEST_LINE = 8 * 2**20


def read_lines(stream: BinaryIO) -> Iterator[bytes]:
    """Of a line that is too long, only enough to show that is kept."""
    while line := stream.readline(LONGEST_LINE + 1):
        rest = line
        while len(line) > LONGEST_LINE and rest and not rest.endswith(b"\n"):
            rest = stream.readline(LONGEST_LINE)
        yield line


class Server:
    """Answers for a `Policy`.

    Sending a request again does no harm, as long as it is within the `WINDOW`.

    `remake` gives a new policy for a state, from the source as it now is on disk.
    """

    def __init__(self, policy: Any, state: Mapping[str, Any] | None = None) -> None:
        state = state or {}
        self._known_digest: str | None = None
        self.remake: Callable[[dict[str, Any]], Any] | None = None
        self.policy, self._closed = policy, dict(state.get("closed") or {})
        self._last = (last := state.get("last")) and {
            "request": str(last["request"]),
            "answer": dict(last["answer"]),
        }
        # The answers to impressions with an id, by digest; and by decision whether it sold, or None
        # if it expired.
        self._answers = OrderedDict(
            (str(digest), dict(answer)) for digest, answer in state.get("answers", ())
        )
        self._outcomes = OrderedDict(
            (int(number), sold) for number, sold in state.get("outcomes", ())
        )
        self._kinds = {
            "qualities": self._decide,
            "sold": self._record,
            "expire": self._expire,
            "status": self._status,
            "reload": self._reload,
        }

    def state(self) -> dict[str, Any]:
        return self.policy.state() | {
            "last": self._last,
            "closed": self._closed,
            "answers": list(self._answers.items()),
            "outcomes": list(self._outcomes.items()),
        }

    def journal_line(self, line: bytes, answer: Mapping[str, Any]) -> bytes:
        """The request that was just answered.

        One that made a decision is written as [request, knot, option].
        """
        request = line.strip().removeprefix(BOM_UTF8)
        knot, option = self.policy._choice
        if "reserve" in answer and self.policy.hides_readers:
            request = json.dumps(self._without_reader(_parse(request))).encode()
        return b"[%b,%d,%d]\n" % (request, knot, option) if "reserve" in answer else request + b"\n"

    def _without_reader(self, request: dict[str, Any]) -> dict[str, Any]:
        """With a hash in place of the reader's id, and the digest by which the request will be
        known again.
        """
        features = dict(request.get("features") or {})
        reader = self.policy.hashed_reader(
            features.pop(matching_column(features, READER) or READER, None)
        )
        kept = {key: value for key, value in request.items() if key != "id"} | (
            {"id": 0} if "id" in request else {}
        )
        return kept | {"features": features, _HIDDEN: [reader, _digest(request)]}

    def repeat(self, journal: Sequence[bytes]) -> None:
        for number, line in enumerate(journal, 2):
            try:
                if line.strip():
                    self._repeat_line(line, number)
            except (InputError, ValueError) as error:
                raise InputError(
                    f"line {number} does not follow from those before ({error}); "
                    "restore an undamaged copy"
                ) from None

    def _repeat_line(self, line: bytes, number: int) -> None:
        if line.startswith(b"["):
            request, knot, option = line.strip()[1:-1].rsplit(b",", 2)
            with self.policy._dictating(int(knot), int(option)):
                answer, changed = self.answer(request, number, is_repeat=True)
        else:
            answer, changed = self.answer(line, number)
        if not changed:
            raise InputError(answer.get("error", "it changes nothing"))

    def answer(self, line: bytes, number: int, *, is_repeat: bool = False) -> Answer:
        """The answer, and whether the state changed. A bad line changes nothing."""
        echo = {}
        try:
            request = _parse(line)
            echo = {"id": request["id"]} if "id" in request else {}
            if request.keys() & {"features", "time"} and self.policy.plan.layout.book:
                request.setdefault("qualities", {})
            self._known_digest = None
            if is_repeat and _HIDDEN in request:
                reader, self._known_digest = request.pop(_HIDDEN)
                request["features"][READER] = reader and Reader(reader)
            kind = next((kind for kind in _KEYS if kind in request), None)
            for key in request:
                if key not in (known := _KEYS[kind] if kind else ("id", *_KEYS)):
                    raise InputError(unknown("key", key, known))
            if kind is None:
                raise InputError('a line needs "qualities", "sold", "expire", "status" or "reload"')
            if request.get("price") is not None:
                finite_number('"price"', request["price"], 0)
            answer, changed = self._kinds[kind](request)
        except InputError as error:
            return echo | {"error": str(error), "line": number}, False
        return echo | answer, changed

    def _decide(self, request: dict[str, Any]) -> Answer:
        policy = self.policy
        digest = self._known_digest or _digest(request)
        if "id" in request and (known := self._answers.get(digest[:_DIGITS])):
            return known, False
        blocking = policy.pending if policy.in_flight == 1 else None
        if self._last and self._last["request"] == digest and (blocking or "id" in request):
            return self._last["answer"], False
        if blocking:
            raise InputError(
                f"decision {blocking.number} awaits its outcome; "
                f'send {{"sold": true or false}} first, '
                "or start with --in-flight N"
            )
        qualities = request["qualities"]
        features = request.get("features")
        bid = request.get("highest_bid")
        if not isinstance(qualities, dict) or any(
            isinstance(value, bool) for value in qualities.values()
        ):
            raise InputError('"qualities" must be an object of contract names and numbers')
        if not isinstance(features, dict | None):
            raise InputError('"features" must be an object')
        bid = -math.inf if bid is None else finite_number('"highest_bid"', bid, 0)
        decision = policy.decide(qualities, features, time=request.get("time"))
        answer = described(decision)
        if "highest_bid" in request:
            sold = bid >= least_winning_bid(decision.reserve)
            policy.record(decision, sold, price=request.get("price"))
            answer |= {"sold": sold, "remaining": policy.remaining}
            self._close(decision.number, sold)
        self._last = {"request": digest, "answer": answer}
        if "id" in request:
            _remember(self._answers, digest[:_DIGITS], answer)
        return answer, True

    def _record(self, request: dict[str, Any]) -> Answer:
        policy = self.policy
        if not isinstance(request["sold"], bool):
            raise InputError('"sold" must be true or false')
        if "decision" not in request and policy.in_flight > 1:
            raise InputError(
                'several decisions may be in flight, so an outcome needs its "decision"'
            )
        number = request.get("decision", policy.pending and policy.pending.number)
        if decision := self._awaited("recorded", number):
            policy.record(decision, request["sold"], price=request.get("price"))
            self._close(decision.number, request["sold"])
        elif self._outcomes.get(number, request["sold"]) != request["sold"]:
            raise InputError(
                f"decision {number} was recorded as {'not sold' if request['sold'] else 'sold'}, "
                "and stays so"
            )
        return {"recorded": int(number), "remaining": policy.remaining}, decision is not None

    def _expire(self, request: dict[str, Any]) -> Answer:
        if decision := self._awaited("expired", request["expire"]):
            self.policy.expire(decision)
            self._close(decision.number, None)
        return {
            "expired": int(request["expire"]),
            "remaining": self.policy.remaining,
        }, decision is not None

    def _close(self, number: int, sold: bool | None) -> None:
        self._closed = {"expired" if sold is None else "recorded": number}
        _remember(self._outcomes, number, sold)

    def _awaited(self, how: str, number: Any) -> Decision | None:
        """None if it is known to have been closed in this way."""
        if isinstance(number, int | float) and not isinstance(number, bool):
            decision = self.policy.awaiting(number)
            # A state of version 1 does not say which that was, but it had only one decision in
            # flight.
            closed = self._closed or (self._last and {"recorded": self._last["answer"]["decision"]})
            is_known = number in self._outcomes and (self._outcomes[int(number)] is None) == (
                how == "expired"
            )
            if decision or is_known or closed == {how: number}:
                return decision
        raise InputError(
            "no such decision awaits its outcome: it was never made, or was recorded, "
            "or has expired"
        )

    def _reload(self, request: dict[str, Any]) -> Answer:
        """The new policy takes over only once it is whole, so a bad edit leaves the old one in
        force.
        """
        if request["reload"] is not True or self.remake is None:
            raise InputError('"reload" must be true, and needs a model or a plan on disk')
        state = self.state()
        try:
            policy = self.remake(state)
            policy.serve_from(state, [])
        except (CvxyieldError, MemoryError) as error:
            raise InputError(
                "the old model stays in force, since the new one failed: "
                f"{error or 'out of memory'}"
            ) from None
        self.policy = policy
        return {
            "reloaded": True,
            "changes": list(policy.changes),
            "remaining": policy.remaining,
        }, True

    def _status(self, _: dict[str, Any]) -> Answer:
        policy = self.policy
        counts = {
            "remaining": policy.remaining,
            "booked": policy.booked,
            "delivered": policy.delivered,
        }
        extras = (
            {"waiting": [each.number for each in policy.waiting]} if policy.in_flight > 1 else {}
        )
        extras |= {"lifetime": policy.lifetime} if policy.lifetime != policy.delivered else {}
        extras |= {"warnings": list(policy.warnings)} if policy.warnings else {}
        return counts | {"pending": policy.pending and described(policy.pending)} | extras, False


def _digest(request: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()


def _remember(latest: OrderedDict[Any, Any], key: Any, value: Any) -> None:
    latest[key] = value
    if len(latest) > WINDOW:
        latest.popitem(last=False)


def _parse(line: bytes) -> dict[str, Any]:
    if len(line) > LONGEST_LINE:
        raise InputError(
            f"the line is longer than {LONGEST_LINE:,} bytes; send one impression per line"
        )
    try:
        request = _DECODER.decode(line.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON in UTF-8 ({error}); send one object per line") from None
    if not isinstance(request, dict):
        raise InputError("each line must be a JSON object")
    return request


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


_DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)
