"""Decisions that await their outcome. Where several may, each holds a place with its contract."""

from __future__ import annotations

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from cvxyield.errors import InputError
from cvxyield.limits import whole_number
from cvxyield.policy.kernel import Ledger

_MOST = 1_000_000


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


class Waiting(NamedTuple):
    """`seen` is what the policy wants to know again when the outcome comes, as JSON values."""

    decision: Decision
    option: int
    seen: Any
    time: float | None
    reader: str | None


class InFlight:
    """At most `limit` decisions, by number and oldest first."""

    def __init__(self, limit: int, contracts: int) -> None:
        self.limit, self.peak = whole_number("in_flight", limit, 1, _MOST), 0
        self.waiting: dict[int, Waiting] = {}
        self.lock = threading.RLock()
        self._by_reader: dict[str, list[Waiting]] = {}
        # By option: the places held, and those of them that no auction can take away.
        self._held, self._certain = np.zeros((2, contracts + 1), np.int64)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())

    def add(self, waiting: Waiting, ledger: Ledger) -> None:
        self.waiting[waiting.decision.number] = waiting
        if waiting.reader:
            self._by_reader.setdefault(waiting.reader, []).append(waiting)
        if self.limit > 1:
            self.peak = max(self.peak, len(self.waiting))
            self._hold(waiting, 1, ledger)

    def find(self, decision: Decision) -> Waiting:
        waiting = self.waiting.get(getattr(decision, "number", -1))
        if waiting is None or waiting.decision != decision:
            remedy = (
                "record each once, in turn"
                if self.limit == 1
                else f"at most {self.limit:,} may be in flight"
            )
            raise InputError(
                "this decision was already recorded, or has expired, or a later one replaced it; "
                f"{remedy}"
            )
        return waiting

    def release(self, number: int, ledger: Ledger) -> None:
        waiting = self.waiting.pop(number)
        if waiting.reader:
            self._by_reader[waiting.reader].remove(waiting)
            if not self._by_reader[waiting.reader]:
                del self._by_reader[waiting.reader]
        if self.limit > 1:
            self._hold(waiting, -1, ledger)

    def times_held(self, reader: str, contract: str) -> list[float | None]:
        return [
            each.time
            for each in self._by_reader.get(reader, ())
            if each.decision.contract == contract
        ]

    def keep_newest(self, count: int, ledger: Ledger) -> None:
        while len(self.waiting) > count:
            self.release(next(iter(self.waiting)), ledger)

    def extra_owed(self, ledger: Ledger) -> int:
        """What to add to the impressions owed, in the test of whether all that are left must go to
        contracts.

        Those in flight have gone by, and any that is offered may sell. While a contract's last
        places are held, the impressions that come cannot help it, so the end begins that much
        sooner.
        """
        owed = (ledger.least - ledger.delivered).clip(0)
        return len(self.waiting) + 2 * self.peak - int(np.minimum(owed, self._certain[:-1]).sum())

    def set_masks(self, ledger: Ledger) -> None:
        """Set the ledger's masks from its counts and the places that are held."""
        taken = ledger.delivered + self._held[:-1]
        ledger.open[:-1], ledger.needy[:-1] = taken < ledger.most, taken < ledger.least

    def _hold(self, waiting: Waiting, change: int, ledger: Ledger) -> None:
        option = waiting.option
        self._held[option] += change
        self._certain[option] += change * (waiting.decision.reserve == math.inf)
        if option < len(ledger.delivered):
            taken = ledger.delivered[option] + self._held[option]
            ledger.open[option] = taken < ledger.most[option]
            ledger.needy[option] = taken < ledger.least[option]
