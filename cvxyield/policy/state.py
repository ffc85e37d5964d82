"""A policy's state on disk: one line of JSON, which the requests that a server has answered since
may follow.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from cvxyield.errors import InputError, unknown
from cvxyield.files import PathLike, parsed_document, read_bytes, write_document
from cvxyield.limits import MAX_MODEL_BYTES, finite_number, whole_number
from cvxyield.policy.in_flight import Decision, InFlight, Waiting

# Version 2 adds decisions in flight, what `replan` has learnt, and the journal.
# Version 3 adds the digest of the `terms`, and each decision to its line of the journal.
# Version 4 has `accounts` by contract, and in place of digests the plan that it was `saved_under`.
STATE_VERSION = 4
_KIND = "policy-state"
_T = TypeVar("_T")


def write_state(path: PathLike, state: dict[str, Any], *, durable: bool = True) -> None:
    write_document(path, _KIND, STATE_VERSION, state, durable=durable)


def read_state(path: PathLike, build: Callable[[dict[str, Any], list[bytes]], _T]) -> _T:
    """`build` gets the state and the journal.

    A last line without its end was never answered, and is left out.
    """
    content = read_bytes(path, MAX_MODEL_BYTES)
    first, *journal = content.split(b"\n")
    if not first.rstrip().endswith(b'"journal": true}'):
        first, journal = content, []
    return parsed_document(
        path, first, _KIND, STATE_VERSION, lambda state: build(state, journal[:-1])
    )


def described(decision: Decision) -> dict[str, Any]:
    reserve = None if decision.reserve == math.inf else decision.reserve
    return {"decision": decision.number, "reserve": reserve, "contract": decision.contract}


def flight_state(flight: InFlight) -> dict[str, Any]:
    waiting = [
        described(each.decision) | {"seen": each.seen, "time": each.time, "reader": each.reader}
        for each in flight.waiting.values()
    ]
    return {"limit": flight.limit, "peak": flight.peak, "waiting": waiting}


def read_waiting(
    entry: Mapping[str, Any], draws: int, options: Mapping[str | None, int]
) -> Waiting:
    if entry["contract"] not in options:
        raise InputError(unknown("contract", entry["contract"], filter(None, options)))
    reserve = (
        math.inf if entry["reserve"] is None else finite_number("the reserve", entry["reserve"], 0)
    )
    number = whole_number("a decision's number", entry.get("decision", draws), 1, draws)
    time = None if entry["time"] is None else finite_number("a decision's time", entry["time"])
    return Waiting(
        Decision(reserve, entry["contract"], number),
        options[entry["contract"]],
        entry.get("seen"),
        time,
        entry.get("reader") and str(entry["reader"]),
    )
