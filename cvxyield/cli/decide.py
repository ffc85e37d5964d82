"""cvxyield decide: JSON Lines in and out. The state is on disk before any answer leaves."""

from __future__ import annotations

import glob
import hashlib
import json
import math
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cvxyield.cli.output import Output
from cvxyield.errors import InputError, unknown
from cvxyield.files import check_writable, read_document, write_document
from cvxyield.limits import finite_number
from cvxyield.market.money import least_winning_bid
from cvxyield.policy.online import STATE_VERSION, Decision, Policy
from cvxyield.pricing.plan import Plan, load_plan

_KEYS = {
    "qualities": ("id", "qualities", "features", "time", "highest_bid"),
    "sold": ("id", "sold", "decision"),
    "status": ("id", "status"),
}


def run(arguments: Namespace, output: Output) -> None:
    plan = load_plan(arguments.plan)
    with ExitStack() as stack:
        if arguments.state:
            _take_over(Path(arguments.state), stack)
        server = _start(plan, arguments)
        for number, line in enumerate(sys.stdin.buffer, 1):
            if line.strip():
                answer, changed = server.answer(line, number)
                if changed and arguments.state:
                    # If this fails the command ends without an answer, and the old state still holds.
                    write_document(
                        arguments.state, "policy-state", STATE_VERSION, server.state(), durable=arguments.fsync
                    )
                print(json.dumps(answer), flush=True)


def _take_over(state: Path, stack: ExitStack) -> None:
    check_writable(state)
    # The lock is named after the file itself, whatever link leads to it.
    state = state.resolve()
    if state.exists() and state.stat().st_nlink > 1:
        raise InputError(f"{state}: has a second name, a hard link, which would keep old counts; remove one of them")
    try:
        stack.enter_context(FileLock(f"{state}.lock", timeout=0))
    except Timeout:
        raise InputError(f"{state}: another `cvxyield decide` is using this state; stop it first") from None
    except OSError as error:
        raise InputError(f"{state}: cannot write ({error.strerror}); choose another place") from None
    for half_written in state.parent.glob(f".{glob.escape(state.name)}.{'[0-9a-f]' * 8}.tmp"):
        half_written.unlink()


def _start(plan: Plan, arguments: Namespace) -> Server:
    if not (arguments.state and Path(arguments.state).exists()):
        if arguments.impressions is None and plan.impressions is None:
            raise InputError("a new policy needs its horizon; give --impressions N")
        return Server(plan.policy(arguments.impressions, arguments.seed or 0), None)

    def resume(state: dict[str, Any]) -> Server:
        for key in "impressions", "seed":
            if getattr(arguments, key) not in (None, state[key]):
                raise InputError(f"the state has {key} {state[key]}; leave out --{key}, or name a new state file")
        last = state.get("last")
        return Server(
            Policy.from_state(plan, state), last and {"request": str(last["request"]), "answer": dict(last["answer"])}
        )

    return read_document(arguments.state, "policy-state", STATE_VERSION, resume)


class Server:
    """`last` is the latest request for a decision and its answer, so that sending it again does no harm."""

    def __init__(self, policy: Policy, last: dict[str, Any] | None) -> None:
        self.policy, self.last = policy, last

    def state(self) -> dict[str, Any]:
        return self.policy.state() | {"last": self.last}

    def answer(self, line: bytes, number: int) -> tuple[dict[str, Any], bool]:
        """The answer, and whether the state changed. A bad line changes nothing."""
        echo = {}
        try:
            request = _parse(line)
            echo = {"id": request["id"]} if "id" in request else {}
            if request.keys() & {"features", "time"} and self.policy.plan.layout.book:
                request.setdefault("qualities", {})
            kind = next((kind for kind in _KEYS if kind in request), None)
            for key in request:
                if key not in (known := _KEYS[kind] if kind else ("id", *_KEYS)):
                    raise InputError(unknown("key", key, known))
            if kind is None:
                raise InputError('a line needs "qualities", "sold" or "status"')
            answer, changed = {"qualities": self._decide, "sold": self._record, "status": self._status}[kind](request)
        except InputError as error:
            return echo | {"error": str(error), "line": number}, False
        return echo | answer, changed

    def _decide(self, request: dict[str, Any]) -> tuple[dict[str, Any], bool]:
        policy, digest = self.policy, hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()
        if self.last and self.last["request"] == digest and (policy.pending or "id" in request):
            return self.last["answer"], False
        if policy.pending:
            raise InputError(
                f'decision {policy.pending.number} awaits its outcome; send {{"sold": true or false}} first'
            )
        qualities, features, bid = request["qualities"], request.get("features"), request.get("highest_bid")
        if not isinstance(qualities, dict) or any(isinstance(value, bool) for value in qualities.values()):
            raise InputError('"qualities" must be an object of contract names and numbers')
        if not isinstance(features, dict | None):
            raise InputError('"features" must be an object')
        bid = -math.inf if bid is None else finite_number('"highest_bid"', bid, 0)
        decision = policy.decide(qualities, features, time=request.get("time"))
        answer = _described(decision)
        if "highest_bid" in request:
            sold = bid >= least_winning_bid(decision.reserve)
            policy.record(decision, sold)
            answer |= {"sold": sold, "remaining": policy.remaining}
        self.last = {"request": digest, "answer": answer}
        return answer, True

    def _record(self, request: dict[str, Any]) -> tuple[dict[str, Any], bool]:
        policy, latest = self.policy, self.policy.state()["draws"]
        if not isinstance(request["sold"], bool):
            raise InputError('"sold" must be true or false')
        if not latest or request.get("decision", latest) != latest or not (policy.pending or "decision" in request):
            raise InputError("no such decision awaits its outcome; ask for a decision first")
        if pending := policy.pending:
            policy.record(pending, request["sold"])
        return {"recorded": latest, "remaining": policy.remaining}, pending is not None

    def _status(self, _: dict[str, Any]) -> tuple[dict[str, Any], bool]:
        policy = self.policy
        counts = {"remaining": policy.remaining, "booked": policy.booked, "delivered": policy.delivered}
        return counts | {"pending": policy.pending and _described(policy.pending)}, False


def _parse(line: bytes) -> dict[str, Any]:
    def refuse(constant: str) -> None:
        raise ValueError(f"{constant} is not a number")

    try:
        request = json.loads(line.decode("utf-8-sig"), parse_constant=refuse)
        json.dumps(request, allow_nan=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON in UTF-8 ({error}); send one object per line") from None
    if not isinstance(request, dict):
        raise InputError("each line must be a JSON object")
    return request


def _described(decision: Decision) -> dict[str, Any]:
    reserve = None if decision.reserve == math.inf else decision.reserve
    return {"decision": decision.number, "reserve": reserve, "contract": decision.contract}
