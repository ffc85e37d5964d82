"""A journal's lines.

Each holds the events of one request, so a request counts whole or not at all.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from cvxyield.errors import InputError, unknown
from cvxyield.policy import events
from cvxyield.policy.events import Decided, Event
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.stored.schema import REMEDY, SavedLine, checked, read_decided, written_decided

# From a line to its events. Each must have been applied to the ledger before the next is asked for.
LineReader = Callable[[bytes, Ledger], Iterator[Event]]


def written_line(happened: Iterable[Event]) -> bytes:
    line: dict[str, Any] = {}
    for event in happened:
        match event:
            case events.Expired(decided):
                line.setdefault("expired", []).append(decided.decision.number)
            case events.Ticked(time):
                line["ticked"] = time
            case Decided():
                line["decided"] = written_decided(event)
            case events.Recorded(decided, sold, price, amount):
                line["recorded"] = decided.decision.number, sold, price
                if amount is not None:
                    line["amount"] = amount
            case events.Credited():
                line["credited"] = event
            case events.Closed():
                line["closed"] = event
            case events.Answered():
                line["answered"] = event
            case _:
                raise TypeError(f"a journal has no line for {type(event).__name__}")
    return json.dumps(line, separators=(",", ":")).encode() + b"\n"


def read_line(text: bytes, ledger: Ledger) -> Iterator[Event]:
    line = checked(SavedLine, json.loads(text))
    for number in line.expired:
        yield events.Expired(awaited(ledger, number))
    if line.ticked is not None:
        yield events.Ticked(line.ticked)
    if line.decided:
        yield next_in_turn(ledger, read_decided(line.decided))
    if line.recorded:
        number, sold, price = line.recorded
        yield events.Recorded(awaited(ledger, number), sold, price, line.amount)
    if line.credited:
        yield ledger.credited(*line.credited)
    if line.closed:
        yield events.Closed(*line.closed)
    if line.answered:
        digest, has_id, answer = line.answered
        yield events.Answered(digest, has_id, dict(answer))


def awaited(ledger: Ledger, number: Any) -> Decided:
    if number not in ledger.flight.waiting:
        raise InputError(f"decision {number} awaits no outcome")
    return ledger.flight.waiting[number]


def next_in_turn(ledger: Ledger, decided: Decided) -> Decided:
    """Return the decision, or raise an error if it cannot be the ledger's next."""
    _, contract, number = decided.decision
    if contract is not None and contract not in ledger.names:
        raise InputError(unknown("contract", contract, ledger.names))
    if number != ledger.draws + 1 or len(ledger.flight.waiting) >= ledger.flight.limit:
        raise InputError(f"decision {number} is out of turn")
    return decided


def replayed(journal: Sequence[bytes], ledger: Ledger, read: LineReader) -> Iterator[Event]:
    """Apply the journal's events to the ledger, and give each one once it is applied."""
    # The state itself is the file's first line.
    for number, line in enumerate(journal, 2):
        if not line.strip():
            continue
        try:
            for event in read(line, ledger):
                ledger.apply(event)
                yield event
        except (InputError, ValueError, RecursionError) as error:
            reason = str(error).removesuffix(f"; {REMEDY}")
            raise InputError(
                f"line {number} does not follow from those before ({reason}); {REMEDY}"
            ) from None
