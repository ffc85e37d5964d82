"""What a server has answered lately, so that a request which is sent again counts once."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

from cvxyield.policy.events import Answered, Closed
from cvxyield.policy.stored.schema import SavedReceipts

# So many of the latest impressions with an id, and so many outcomes, are known again.
WINDOW = 10_000
# So many digits of a request's digest are kept. Among those in the window they never collide.
_DIGITS = 24


class Receipts:
    def __init__(self) -> None:
        # The digest and the answer of the latest impression, with or without an id.
        self.last: tuple[str, dict[str, Any]] | None = None
        self._answers: OrderedDict[str, dict[str, Any]] = OrderedDict()
        # By decision, whether it sold, or None if it expired.
        self.outcomes: OrderedDict[int, bool | None] = OrderedDict()
        # {"recorded" or "expired": decision}. It is all that a state before version 3 knows.
        self._closed: dict[str, int] = {}

    def add_answer(self, event: Answered) -> None:
        if "decision" in event.answer:
            self.last = event.digest, event.answer
        if event.has_id:
            _remember(self._answers, event.digest[:_DIGITS], event.answer)

    def add_outcome(self, event: Closed) -> None:
        self._closed = {_how(event.sold): event.number}
        _remember(self.outcomes, event.number, event.sold)

    def answer_to(self, digest: str) -> dict[str, Any] | None:
        """Return the answer that a request with an id has had, or None if none is known."""
        return self._answers.get(digest[:_DIGITS]) or self.last_answer_to(digest)

    def last_answer_to(self, digest: str) -> dict[str, Any] | None:
        """Return the request's answer if the request was the latest impression, or else None."""
        if self.last and self.last[0] == digest:
            return self.last[1]
        return None

    def is_closed(self, number: int, how: str) -> bool:
        """Return whether the decision is known to have been "recorded", or to have "expired"."""
        if number in self.outcomes:
            return _how(self.outcomes[number]) == how
        if self.last and not self._closed:
            # A state of version 1 does not say, but it had only one decision in flight.
            return (how, number) == ("recorded", self.last[1]["decision"])
        return self._closed == {how: number}

    def state(self) -> dict[str, Any]:
        if self.last is None and not self._closed:
            return {}
        return {
            "last": self.last and {"request": self.last[0], "answer": self.last[1]},
            "closed": self._closed,
            "answers": list(self._answers.items()),
            "outcomes": list(self.outcomes.items()),
        }

    @classmethod
    def restored(cls, saved: SavedReceipts) -> Receipts:
        receipts = cls()
        if saved.last:
            receipts.last = saved.last.request, dict(saved.last.answer)
        receipts._answers.update((digest, dict(answer)) for digest, answer in saved.answers)
        receipts.outcomes.update(saved.outcomes)
        receipts._closed.update(saved.closed or {})
        return receipts


def _how(sold: bool | None) -> str:
    return "expired" if sold is None else "recorded"


def _remember(latest: OrderedDict[Any, Any], key: Any, value: Any) -> None:
    latest[key] = value
    if len(latest) > WINDOW:
        latest.popitem(last=False)
